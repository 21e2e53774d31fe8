"""Following a Ramsey fringe from weak collisions to the real ones.

Fringes repeat, so a line alone does not tell which of them is the shifted central one. While the
atoms gather nearly equal phases, first order tells. Beyond that, we scale all couplings by a
factor λ, raise it from 0 to 1 in steps, and keep hold of the peak on a few solved sites.

The fringe is in doubt if it fades on the way, because it could then come back as either neighbour.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array, Refusal
from ..._interpolation import coefficient_matrix
from ...dynamics._noise import Noise
from ...dynamics._options import SolverChoice
from ...engines._base import Equations, Scan
from ...engines._engine_choice import Choice, choose_engine
from ...engines._spaces import Cumulants
from ...ensembles._strata import Stratum
from ...lines._line import CentreMissed, find_peak
from ...lines._windows import Search, windows_for
from ...sequences._base import Segments
from ...sequences._sequence import colliding_time
from .._settings import Settings
from ._plan import Pilot, ShiftPlan, unlikeness

# Phases are in rad. One fringe is 2π.
_SAFE_SPREAD = 1.0  # of the atoms' phases; up to here first order is within a small part of π
_STEP_SPREAD = 0.6  # what one step adds to that spread, at most
_LARGEST_MISS = 0.8  # between the predicted peak and the real one, beyond which a step is halved
_NEAR = 1.2  # a first-order estimate this near the fringe needs no correction
_WINDOW = 3.5  # to either side of the predicted peak
_REACH = 1.8  # of the search around a followed fringe
_LEAST_CONTRAST = 0.01  # relative to that without collisions
_LEAST_SIGNAL = 3.0  # the contrast, in its own standard errors
_SHORTEST_STEP = 1 / 64  # of the longest
_MOST_SOLVES = 120
_MOST_SITES = 256
_MOST_ATOMS = 512  # on all those sites; large ones scatter little
_MORE_SITES = 4  # times as many are taken if their scatter hides the fringe
_SECONDS = 1.0  # modelled, for all steps of a scan; this only sets how many sites begin
_MEAN_FIELD_LIMIT = 2.0  # of Σⱼ(Xᵢⱼτ)², up to which mean field keeps the contrast about right


def with_followed_fringes(
    plan: ShiftPlan, scan: Scan, pilots: list[Pilot], settings: Settings
) -> ShiftPlan:
    """Return the plan with each search moved to the fringe that grows out of weak collisions."""
    solved = list(plan.solved)
    doubtful = []
    for index, free in enumerate(plan.free):
        if not free.fringes:
            continue
        spread = _unpredicted_phase(pilots, scan[index], settings.equations.noise)
        if settings.equations.lacks_first_order(scan):
            # No first order accounts for the common phase.
            time = colliding_time(scan[index], pilots[0].stratum.rabi_factor)
            spread += 2 * math.pi * plan.mean_field * time
        if spread <= _SAFE_SPREAD:
            continue
        search = solved[index]
        try:
            tracker = _Tracker(scan[index], free, pilots, settings, spread, _SECONDS / len(scan))
            peak = tracker.follow(first_order_slope=search.guess - free.guess)
        except (_FringeLost, Refusal):
            doubtful.append(index)
            continue
        hertz_per_radian = 1 / (2 * math.pi * search.duration)
        if abs(peak - search.guess) > _NEAR * hertz_per_radian:
            solved[index] = replace(search, guess=peak, reach=_REACH * hertz_per_radian)
    return replace(plan, solved=solved, doubtful=tuple(doubtful))


def quantum_variance(pilot: Pilot) -> float:
    """Return the mean Σⱼ Xᵢⱼ², the variance of an atom's frequency from its partners' states."""
    # The partners on a pilot site stand for all N − 1, even if they are fewer.
    partners_for_one = max(pilot.stratum.n_atoms - 1, 1) / max(pilot.sites.n_atoms - 1, 1)
    return float((pilot.sites.X**2).sum(axis=2).mean()) / partners_for_one


def _unpredicted_phase(pilots: list[Pilot], segments: Segments, noise: Noise) -> float:
    """Return the rms phase that first order does not account for, over all atoms.

    A phase that all atoms share only moves the fringe, and first order has it right. What counts
    is the scatter of the mean fields within and between sites, the quantum noise of the partners,
    exchange between unlike spins, and the change of the mean field through decay and loss.
    """
    time = colliding_time(segments, pilots[0].stratum.rabi_factor)
    means = np.zeros(2)  # of the mean fields of C and of X, in rad/s
    mean_square = 0.0
    for pilot in pilots:
        sites = pilot.sites
        fields = np.array([sites.C.sum(axis=2), sites.X.sum(axis=2)])  # (2, sites, atoms)
        means += pilot.weight * fields.mean(axis=(1, 2))
        field_square = (fields**2).sum(axis=0).mean()
        exchange = sites.J.sum(axis=2) * min(1, unlikeness(sites, time))
        decay_rate = noise.decay
        if noise.pair_loss and pilot.stratum.n_atoms > 1:
            decay_rate += _loss_rate(pilot.stratum)
        drift_square = field_square * min(1, decay_rate * time) ** 2
        own_square = quantum_variance(pilot) + (exchange**2).mean() + drift_square
        mean_square += pilot.weight * (field_square + own_square)
    return time * math.sqrt(max(float(mean_square - means @ means), 0.0))


def _loss_rate(stratum: Stratum) -> float:
    """Return the rate in 1/s at which an atom leaves a fully excited site."""
    rates = stratum.sites(0, 1, loss=True).loss_rates
    return 0.0 if rates is None else float(rates.sum()) / stratum.n_atoms


class _FringeLost(Exception):
    """The fringe has faded, or changes too quickly to be followed."""


class _Peak(NamedTuple):
    """A fringe's detuning in Hz, and its curvature, which measures its contrast."""

    detuning: float
    curvature: float


class _Tracker:
    """Solves one sequence on a few sites of each stratum, with their couplings scaled."""

    def __init__(
        self,
        segments: Segments,
        free: Search,
        pilots: list[Pilot],
        settings: Settings,
        spread: float,
        seconds: float,
    ) -> None:
        self._scan = [segments]
        self._pilots = pilots
        self._spread = spread
        self._hertz_per_radian = 1 / (2 * math.pi * free.duration)
        self._search = replace(free, reach=_WINDOW * self._hertz_per_radian, sides=0.0)
        (self._window,) = windows_for([self._search], shared=False, rough=True)
        expected_solves = 2 + spread / _STEP_SPREAD
        self._choices = self._affordable_choices(settings, seconds / expected_solves)

        if expected_solves > _MOST_SOLVES:
            raise _FringeLost
        self._solves_left = _MOST_SOLVES
        self._has_loss = settings.equations.noise.pair_loss
        weights = np.array([pilot.weight for pilot in pilots])
        seconds_per_site = weights @ self._site_costs(self._choices)
        self._n_sites = float(np.clip(seconds / expected_solves / seconds_per_site, 2, _MOST_SITES))
        n_atoms = weights @ [pilot.stratum.n_atoms for pilot in pilots]
        self._most_sites = min(_MOST_ATOMS / n_atoms, _MOST_SITES)

    def _counts(self, n_sites: float) -> list[int]:
        """Return each stratum's part of about so many sites."""
        return [
            min(max(round(n_sites * pilot.weight), 2), pilot.stratum.size or _MOST_SITES)
            for pilot in self._pilots
        ]

    def _affordable_choices(self, settings: Settings, seconds: float) -> list[Choice]:
        """Return the run's own engines or, if those are slow and it will do, mean field."""
        strata = [pilot.stratum for pilot in self._pilots]
        own = [self._choice(settings.equations_of(s.n_atoms), s.n_atoms) for s in strata]
        own_cost = self._site_costs(own).sum()
        time = colliding_time(self._scan[0], strata[0].rabi_factor)
        variance = sum(pilot.weight * quantum_variance(pilot) for pilot in self._pilots)
        equations = settings.equations
        needs_states = equations.has_user_terms or equations.lacks_first_order(self._scan)
        has_states_only = needs_states or strata[0].model is not None
        if 2 * own_cost < seconds or has_states_only or variance * time**2 > _MEAN_FIELD_LIMIT:
            return own
        mean_field = Equations(
            Cumulants(1),
            equations.noise,
            start=equations.start,
            is_rough=True,
        )
        cheaper = [self._choice(mean_field, s.n_atoms) for s in strata]
        return cheaper if self._site_costs(cheaper).sum() < own_cost else own

    def _choice(self, equations: Equations, n_atoms: int) -> Choice:
        if equations.solver.ntraj:  # The noise of trajectories would hide the fringe.
            equations = replace(equations, noise=Noise(), c_ops=None, solver=SolverChoice())
        equations = replace(equations, engine="auto")
        return choose_engine(equations, n_atoms, self._scan, self._window.count)

    def _site_costs(self, choices: list[Choice]) -> Array:
        """Return the modelled seconds for one site of each stratum."""
        pairs = zip(choices, self._pilots, strict=True)
        count = self._window.count
        return np.array([c.seconds(pilot.stratum.n_atoms, self._scan, count) for c, pilot in pairs])

    def follow(self, first_order_slope: float) -> float:
        """Return the fringe's detuning at the full couplings, or raise `_FringeLost`.

        Slopes are in Hz per unit of λ.
        """
        start = self._peak_near(self._search.guess, 0.0)
        longest_step = _STEP_SPREAD / self._spread
        # Near a minimum of the contrast the peak moves quickly, which says nothing of later steps.
        slope_range = 2 * self._spread * self._hertz_per_radian * np.array([-1, 1])
        detuning = start.detuning
        slope = first_order_slope
        scale = 0.0
        step = longest_step
        while scale < 1:
            next_scale = min(scale + step, 1.0)
            predicted = detuning + slope * (next_scale - scale)
            peak = self._peak_near(predicted, next_scale)
            if abs(peak.curvature) < _LEAST_CONTRAST * abs(start.curvature):
                raise _FringeLost
            if abs(peak.detuning - predicted) > _LARGEST_MISS * self._hertz_per_radian:
                step /= 2
                if step < _SHORTEST_STEP * longest_step:
                    raise _FringeLost
                continue
            secant = (peak.detuning - detuning) / (next_scale - scale)
            slope = float(np.clip(secant, *(first_order_slope + slope_range)))
            detuning = peak.detuning
            scale = next_scale
            step = min(2 * step, longest_step)
        return detuning

    def _peak_near(self, detuning: float, scale: float) -> _Peak:
        """Return the nearest peak of the mean line, with all couplings times ``scale``."""
        self._solves_left -= 1
        if self._solves_left < 0:
            raise _FringeLost
        while (peak := self._clear_peak(detuning, scale)) is None:
            if self._n_sites >= self._most_sites:
                raise _FringeLost
            self._n_sites = min(_MORE_SITES * self._n_sites, self._most_sites)
        return peak

    def _clear_peak(self, detuning: float, scale: float) -> _Peak | None:
        """Return that peak from the present sites, or None if their scatter may hide it."""
        counts = self._counts(self._n_sites)
        window = replace(self._window, centre=detuning)
        strata = [pilot.stratum for pilot in self._pilots]
        series = [  # for each stratum (sites, coefficients)
            stratum.share * self._site_lines(stratum, choice, count, scale, window.detunings)
            for stratum, choice, count in zip(strata, self._choices, counts, strict=True)
        ]
        mean = np.sum([part.mean(axis=0) for part in series], axis=0)
        line = window.line(-mean if self._search.dip else mean)
        try:
            peak = find_peak(line, detuning, self._search.reach, fringes=True)
        except CentreMissed:
            raise _FringeLost from None

        # The curvature and the scaled slope are the two quadratures of the fringe.
        quadratures = np.array(
            [line.weights(peak, 2), line.weights(peak, 1) / self._hertz_per_radian]
        )
        variances = np.zeros(2)
        for stratum, part in zip(strata, series, strict=True):
            unseen_share = 1 - len(part) / (stratum.size or math.inf)
            if unseen_share > 0:
                variances += unseen_share * (part @ quadratures.T).var(axis=0, ddof=1) / len(part)
        curvature = line(peak, 2)
        is_clear = abs(curvature) >= _LEAST_SIGNAL * math.sqrt(variances.max())
        return _Peak(peak, curvature) if is_clear else None

    def _site_lines(
        self, stratum: Stratum, choice: Choice, count: int, scale: float, detunings: Array
    ) -> Array:
        """Return each site's number of excited atoms as a Chebyshev series, (sites, terms)."""
        sites = replace(stratum, coupling_factor=scale).sites(0, count, self._has_loss)
        engines = choice.engines(sites, (), self._scan, len(detunings))
        excited = np.concatenate([e.signals(self._scan, detunings)[:, 0, :, 0] for e in engines])
        return excited @ coefficient_matrix(len(detunings)).T
