"""The plan of a shift with a user's own state or segments, for which there is no first order.

One site is solved without its collisions, which shows the central feature. The collisions can move
that by about their mean field, so the search reaches as far.
"""

import contextlib
from dataclasses import replace

import numpy as np

from ..._checks import Array, Refusal
from ..._streams import TRAJECTORIES, stream
from ...dynamics._noise import Noise
from ...engines._base import Equations, Scan
from ...engines._engine_choice import choose_engine
from ...ensembles._strata import Stratum
from ...lines._line import Lock
from ...lines._windows import MOST_CYCLES
from ...sequences._base import Segments
from .._methods import EXACT, MEAN_FIELD, OpenChoice, require_suitable, truncated
from .._settings import Settings
from ._plan import Pilot, ShiftPlan, mean_field_of, telling_pilots
from ._survey import survey

_DETUNINGS_AT_ONCE = 32


def plan_from_states(scan: Scan, lock: Lock, pilots: list[Pilot], settings: Settings) -> ShiftPlan:
    """Return the plan that looks for each feature around its place without collisions."""
    telling = telling_pilots(pilots)
    sites = [pilot.sites for pilot in telling]
    equations = [_quiet_equations(pilot.stratum, scan, settings) for pilot in telling]

    def mean_line(segments: Segments, detunings: Array) -> Array:
        lines = [
            pilot.weight * _line_without_collisions(pilot.stratum, own, segments, detunings)
            for pilot, own in zip(telling, equations, strict=True)
        ]
        return np.sum(lines, axis=0)

    mean_field = sum(pilot.weight * mean_field_of(pilot.sites, "CX") for pilot in pilots)
    surveys = [survey(mean_line, one, k, lock, sites, settings) for k, one in enumerate(scan)]
    solved = []
    for search, has_feature, _ in surveys:
        if not search.fringes:
            affordable = MOST_CYCLES / search.duration - search.sides
            limit = max(search.limit, min(search.limit + mean_field, affordable))
            search = replace(search, limit=limit)
        reach = search.reach + mean_field if has_feature else search.limit
        solved.append(replace(search, reach=min(reach, search.limit)))
    free = [found.search for found in surveys] if all(s.has_feature for s in surveys) else []
    dips = tuple(
        (k, found.opposite) for k, found in enumerate(surveys) if found.opposite is not None
    )
    return ShiftPlan(mean_field, free, solved, dips=dips)


def _quiet_equations(stratum: Stratum, scan: Scan, settings: Settings) -> Equations:
    """Return the run's equations without decoherence, by a cheap method if that is still open."""
    method = settings.method
    if method.open_choice is OpenChoice.TRUNCATION and not settings.equations.noise.pair_loss:
        method = truncated(1)
    elif method.open_choice is OpenChoice.METHOD:
        method = EXACT
        with contextlib.suppress(Refusal):
            require_suitable(MEAN_FIELD, settings.equations, stratum, scan)
            method = MEAN_FIELD
    equations = settings.with_method(method).equations_of(stratum.n_atoms)
    # Loss fixes the basis that the user's operators are made for, and its rates will be zero.
    noise = Noise(pair_loss=equations.noise.pair_loss)
    return replace(equations, noise=noise, c_ops=None, engine="auto")


def _line_without_collisions(
    stratum: Stratum, equations: Equations, segments: Segments, detunings: Array
) -> Array:
    """Return the excited fraction of a stratum's first site."""
    site = replace(stratum, coupling_factor=0.0).sites(0, 1, equations.noise.pair_loss)
    choice = choose_engine(equations, stratum.n_atoms, [segments], _DETUNINGS_AT_ONCE)
    seeds = [stream(stratum.seed, TRAJECTORIES)]
    (engine,) = choice.engines(site, seeds, [segments], _DETUNINGS_AT_ONCE)
    fractions = 0 * detunings
    for first in range(0, len(detunings), _DETUNINGS_AT_ONCE):
        some = slice(first, first + _DETUNINGS_AT_ONCE)
        excited, alive = engine.signals([segments], detunings[some])[0, 0].T
        fractions[some] = excited / alive
    return fractions
