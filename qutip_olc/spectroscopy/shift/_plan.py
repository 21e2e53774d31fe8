"""Where the centre of each line of a scan is looked for.

The plan is made before sampling, from a few "pilot" sites of each atom number. Their line without
collisions gives the central peak, and first order tells about where the collisions move it.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qutip

from ..._checks import Array
from ...engines._base import Scan
from ...engines.first_order._engine import free_line, phase_spread_of
from ...ensembles._strata import Stratum, mean_atoms
from ...intake._operators import extra_term
from ...intake._start import Start
from ...lines._line import Lock
from ...lines._windows import MOST_CYCLES, Search, flat_line, widened
from ...sequences._base import Segments
from ...sequences._sequence import interferometer
from ...spins._sites import SiteBatch
from .._sampling import SearchFailed
from .._settings import Settings
from ._estimators import FirstOrderCentres
from ._survey import survey

# Frequencies that are given in cycles are divided by the sequence's duration.
_FREE_REACH = 0.005  # cycles around the peak without collisions
_FAR_MOVE = 0.25  # cycles; a Rabi peak that may move so far can be confused with a side lobe
_HIGHER_ORDERS = 0.3  # the part of the collisional scale by which first order may miss
_STRONG_PHASE = 2.0  # rad; beyond this a site's Rabi line can have several peaks
_STRONG_SHARE = 0.05  # of the atoms; fewer cannot outweigh the others' peak
_MOST_ATOMS = 0.9  # the share of the atoms whose lines a wide search takes in
_ALIKE = 0.01  # rad between the atoms' spins, below which exchange counts less
_FREE_LINE_POINTS = 10_000  # atoms times detunings, for the line without collisions
_TERM_SAMPLES = 9  # times at which the size of a user's Hamiltonian is looked at


@dataclass(frozen=True)
class ShiftPlan:
    """A search for each line of a scan, and what is known of its risks.

    Attributes
    ----------
    mean_field : float
        The size of the mean fields of C and X, in Hz.
    free, solved : list of Search
        For the lines without collisions and with them. ``free`` is empty if a line has no peak
        without the user's terms.
    refinements : int
        How often the lines have been sampled more finely.
    ising : bool
        Whether `IsingEngine` may serve as the control variate, in place of first order.
    doubtful : list of int
        The sequences whose fringe could not be followed from weak collisions.
    dips : list
        For each sequence whose centre is the other kind of feature than the wanted one, its number
        and that feature's detuning in Hz.
    """

    mean_field: float
    free: list[Search]
    solved: list[Search]
    refinements: int = 0
    ising: bool = True
    doubtful: tuple[int, ...] = ()
    dips: tuple[tuple[int, float], ...] = ()

    def stored(self) -> dict[str, Any]:
        """Return the plan as the plain data of a checkpoint."""
        return vars(self) | {
            "free": [vars(search) for search in self.free],
            "solved": [vars(search) for search in self.solved],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "ShiftPlan":
        """Return the plan that `stored` has written."""
        searches: dict[str, Any] = {
            key: [Search(**fields) for fields in stored[key]] for key in ("free", "solved")
        }
        return cls(**stored | searches)


class Pilot(NamedTuple):
    """A few sites of one stratum. ``weight`` is the stratum's share of all atoms."""

    stratum: Stratum
    weight: float
    sites: SiteBatch


def pilots_of(strata: list[Stratum], n_samples: int | None) -> list[Pilot]:
    """Return the pilot sites of each stratum, at most ``n_samples`` of each."""
    atoms = mean_atoms(strata)
    return [
        Pilot(s, s.share * s.n_atoms / atoms, s.with_few_atoms().pilot_sites(n_samples))
        for s in strata
    ]


def unlikeness(sites: SiteBatch, duration: float) -> float:
    """Return the angle in rad by which the spins of a site part, for unequal drives and offsets."""
    relative_drives = sites.rabi_factors / sites.reference_rabi_factor[:, None]
    by_drive = relative_drives.std(axis=1).mean()
    by_offsets = duration * sites.offsets.std(axis=1).mean()
    return float(by_drive + by_offsets)


def first_order_plan(scan: Scan, lock: Lock, pilots: list[Pilot], settings: Settings) -> ShiftPlan:
    """Return the plan that looks for each peak around its first-order estimate."""
    mean_field = sum(pilot.weight * mean_field_of(pilot.sites, "CX") for pilot in pilots)
    start = settings.equations.start
    telling = telling_pilots(pilots)
    sites = [pilot.sites for pilot in telling]
    line_of = functools.partial(_free_line, telling, start)
    lines = [survey(line_of, segments, k, lock, sites, settings) for k, segments in enumerate(scan)]
    searches = [line.search for line in lines]
    flat = [index for index, line in enumerate(lines) if not line.has_feature]
    if flat and not settings.equations.has_user_terms:
        raise flat_line(flat[0])
    if flat:
        return ShiftPlan(mean_field, [], [replace(s, reach=s.limit) for s in searches])

    peaks, centres = _first_order_peaks(scan, searches, pilots, start)
    free = []
    solved = []
    for segments, search, peak, centre in zip(scan, searches, peaks, centres, strict=True):
        least_reach = _FREE_REACH / search.duration
        free.append(replace(search, guess=peak, reach=least_reach))
        reach = least_reach + _HIGHER_ORDERS * max(abs(centre - peak), mean_field / 2)
        narrow = replace(search, guess=centre, reach=reach)
        if not search.fringes:
            narrow = _rabi_search(
                narrow, peak, segments[interferometer(segments)], pilots, settings
            )
        solved.append(replace(narrow, reach=min(narrow.reach, narrow.limit)))
    dips = tuple((k, line.opposite) for k, line in enumerate(lines) if line.opposite is not None)
    return ShiftPlan(mean_field, free, solved, dips=dips)


def _commonest(pilots: list[Pilot]) -> SiteBatch:
    """Return the pilot sites of the stratum that holds the most atoms."""
    return max(pilots, key=lambda pilot: pilot.weight).sites


def mean_field_of(sites: SiteBatch, names: str) -> float:
    """Return the summed size of the mean fields of the named couplings, in Hz."""
    sizes = [np.abs(getattr(sites, name).sum(axis=2)).mean() for name in names]
    return float(sum(sizes)) / (2 * math.pi)


def telling_pilots(pilots: list[Pilot]) -> list[Pilot]:
    """Return the pilots that show the line without collisions, the commonest first.

    That line is the same for all atom numbers, unless the atoms have offsets of their own.
    """
    ranked = sorted(pilots, key=lambda pilot: -pilot.weight)
    if any(pilot.sites.offsets.any() for pilot in pilots):
        return ranked
    return [ranked[0]._replace(weight=1.0)]


def _free_line(pilots: list[Pilot], start: Start, segments: Segments, detunings: Array) -> Array:
    """Return the mean excited fraction of some of the pilots' sites, without collisions."""
    line = np.zeros(len(detunings))
    for _, weight, sites in pilots:
        n_sites = max(1, _FREE_LINE_POINTS // (len(detunings) * sites.n_atoms))
        used = sites if sites.offsets.any() else sites[:n_sites]
        line += weight * free_line(used, segments, detunings, start).mean(axis=0) / sites.n_atoms
    return line


def _first_order_peaks(
    scan: Scan, searches: list[Search], pilots: list[Pilot], start: Start
) -> tuple[list[float], list[float]]:
    """Return the pilots' peaks without collisions, and to first order in them."""
    searches = [replace(search, sides=0.0) for search in searches]
    # A pilot's sites may have fewer atoms than its stratum.
    strata = [replace(pilot.stratum, n_atoms=pilot.sites.n_atoms) for pilot in pilots]
    while True:
        estimator = FirstOrderCentres(scan, searches, "peak", strata, start, rough=True)
        parts = [
            pilot.weight * estimator.features(pilot.sites).mean(axis=0) / pilot.sites.n_atoms
            for pilot in pilots
        ]
        # The features are for one atom, and the estimator's lines for the mean atom number.
        mean = np.sum(parts, axis=0) * mean_atoms(strata)
        try:
            outputs, _ = estimator.outputs(mean)
        except SearchFailed as failure:
            searches = widened(searches, failure.indices)
            continue
        free_peaks = [estimator.free_peak(mean, index) for index in range(len(scan))]
        return free_peaks, outputs[0, : len(scan)].tolist()


def _rabi_search(
    narrow: Search, free_peak: float, segments: Segments, pilots: list[Pilot], settings: Settings
) -> Search:
    """Return the narrow search if it must hold the line's highest point, and else a wide one.

    A narrow search that lies beside the main lobe would take a side lobe for the peak.
    """
    duration = narrow.duration
    fields = [mean_field_of(pilot.sites, "JCX") for pilot in pilots]
    weights = [pilot.weight for pilot in pilots]
    mean_field = sum(weight * field for weight, field in zip(weights, fields, strict=True))
    users_offset = _size_of_users_term(pilots[0].stratum, settings, duration)
    limit = narrow.limit + mean_field + users_offset

    strong_share = sum(
        pilot.weight for pilot in pilots if _is_strong(pilot.sites, segments, duration)
    )
    # A few strongly colliding sites hardly change the line, but spoil its first-order estimate.
    is_misled = strong_share > 0 and abs(narrow.guess - free_peak) * duration > _FAR_MOVE
    is_strong = strong_share > _STRONG_SHARE or _is_strong(_commonest(pilots), segments, duration)
    if not (is_strong or is_misled or users_offset * duration > _FAR_MOVE):
        return replace(narrow, limit=limit)

    # The highest point may be that of the larger sites, whose mean field is above the average.
    large_field = float(np.quantile(fields, _MOST_ATOMS, weights=weights, method="inverted_cdf"))
    affordable = MOST_CYCLES / duration - narrow.sides
    limit = max(limit, min(limit + large_field - mean_field, affordable))
    return replace(narrow, guess=free_peak, reach=limit, limit=limit)


def _is_strong(sites: SiteBatch, segments: Segments, duration: float) -> bool:
    """Tell whether collisions can give the Rabi line of these sites several peaks."""
    # Exchange does nothing to atoms that all move alike.
    felt_exchange = sites.J * min(1, unlikeness(sites, duration) / _ALIKE)
    phase = phase_spread_of(replace(sites, J=felt_exchange), segments, whole_line=False)
    # An envelope that fills only a part of its pulse has the broader line of a shorter pulse.
    if len(segments) == 1 and segments[0]._profile:
        phase *= min(1.0, segments[0]._profile.width)
    return phase > _STRONG_PHASE


def _size_of_users_term(stratum: Stratum, settings: Settings, duration: float) -> float:
    """Return about how many Hz the user's Hamiltonian can move the line of an atom."""
    equations = settings.equations_of(stratum.n_atoms)
    if equations.extra_hamiltonian is None:
        return 0.0
    basis = equations.basis(stratum.n_atoms)
    term = extra_term(equations.extra_hamiltonian, stratum.first_site(), basis)
    if term is None:
        return 0.0
    times = duration * (np.arange(_TERM_SAMPLES) + 0.5) / _TERM_SAMPLES
    operators = [term] if isinstance(term, qutip.Qobj) else [term(time) for time in times]
    diagonal = np.mean([operator.diag().real for operator in operators], axis=0)
    return float(np.ptp(diagonal)) / (2 * math.pi * stratum.n_atoms)
