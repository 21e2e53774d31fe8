"""Narrowing a wide search for a Rabi peak, from the line that mean field gives on a few sites.

Where collisions are strong, first order cannot tell the main lobe from the side lobes, so the plan
searches many line widths. Every site would then be solved at several times as many detunings.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from ..._checks import Array
from ..._interpolation import coefficient_matrix
from ...engines._base import Equations, Scan
from ...engines._spaces import Cumulants
from ...engines.closures._engines import MeanFieldEngine
from ...ensembles._strata import telling_strata
from ...lines._line import Lock
from ...lines._windows import Search, windows_for
from ...sequences._base import Segments
from ...spins._sites import shrunk
from .._settings import Settings
from ._fringes import quantum_variance
from ._plan import Pilot, ShiftPlan

# Frequencies that are given in cycles are divided by the sequence's duration.
_WIDE = 0.4  # cycles
_NARROW = 0.15  # cycles
_FINER = 1.5  # Strong collisions give a line finer structure than its duration suggests.
_FEWEST_ATOMS = 7  # on the largest site; with fewer, the wide search is cheap
_MOST_ATOMS = 16  # Larger sites are shrunk, at the same mean field.
_SITES = 2
_MEAN_FIELD_LIMIT = 1.0  # of Σⱼ(Xᵢⱼτ)², up to which mean field has the line's shape right
_HIGHEST_RIVAL = 0.6  # of the peak; another one that is higher might be the true highest
_ROOM_AT_SIDES = 1.15
_GRID = 801


def with_narrowed_searches(
    plan: ShiftPlan, scan: Scan, lock: Lock, pilots: list[Pilot], settings: Settings
) -> ShiftPlan:
    """Return the plan with each wide search of a Rabi line narrowed, if its peak is clear."""
    equations = settings.equations
    largest = pilots[-1].stratum
    needs_states = equations.has_user_terms or equations.lacks_first_order(scan)
    if needs_states or largest.model is not None or largest.n_atoms < _FEWEST_ATOMS:
        return plan
    if not plan.free:
        return plan
    variance = sum(pilot.weight * quantum_variance(pilot) for pilot in pilots)
    solved = list(plan.solved)
    for index, (segments, search) in enumerate(zip(scan, plan.solved, strict=True)):
        is_wide = not search.fringes and search.reach * search.duration > _WIDE
        if is_wide and variance * search.duration**2 < _MEAN_FIELD_LIMIT:
            detunings, line = _mean_field_line(segments, search, pilots, equations)
            as_peak = 1 - line if search.dip else line
            solved[index] = _around_peak(search, lock, detunings, as_peak)
    return replace(plan, solved=solved)


def _mean_field_line(
    segments: Segments, search: Search, pilots: list[Pilot], equations: Equations
) -> tuple[Array, Array]:
    """Return even detunings across a search, and the excited fraction there."""
    (window,) = windows_for([search], shared=False, rough=True)
    mean_field = Equations(Cumulants(1), equations.noise, start=equations.start, is_rough=True)
    counts = np.zeros((window.count, 2))
    for stratum in telling_strata([pilot.stratum for pilot in pilots]):
        n_atoms = min(stratum.n_atoms, _MOST_ATOMS)
        n_sites = min(_SITES, stratum.size or _SITES)
        sites = stratum.with_few_atoms().sites(0, n_sites, equations.noise.pair_loss)
        engine = MeanFieldEngine(shrunk(sites, n_atoms), mean_field)
        per_atom = engine.signals([segments], window.detunings)[:, 0].mean(axis=0) / n_atoms
        counts += stratum.share * stratum.n_atoms * per_atom
    excited, alive = counts.T
    series = coefficient_matrix(window.count) @ (excited / alive)
    grid = np.linspace(-1, 1, _GRID)
    return window.centre + window.half_width * grid, chebyshev.chebval(grid, series)


def _around_peak(search: Search, lock: Lock, detunings: Array, line: Array) -> Search:
    """Return the search around the line's one tall peak, or as it is if there is no such peak."""
    top = int(np.argmax(line))
    is_tall = line > _HIGHEST_RIVAL * line[top]
    is_peak = np.r_[True, line[1:] >= line[:-1]] & np.r_[line[:-1] > line[1:], True]
    below_half = np.flatnonzero(line < line[top] / 2)
    left = below_half[below_half < top]
    right = below_half[below_half > top]
    if np.count_nonzero(is_tall & is_peak) != 1 or not (left.size and right.size):
        return search
    peak = float(detunings[top])
    sides = search.sides
    if lock == "fwhm":
        sides = _ROOM_AT_SIDES * max(peak - detunings[left[-1]], detunings[right[0]] - peak)
    return replace(
        search,
        guess=peak,
        reach=_NARROW / search.duration,
        sides=float(sides),
        duration=_FINER * search.duration,
    )
