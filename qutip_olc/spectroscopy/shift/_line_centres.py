"""The measurement of density shifts: the centre of each line of a scan."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array, warn
from ...averaging._estimate import Estimate
from ...averaging._job import Job
from ...clock._trap import Trap
from ...engines._base import Equations, Scan
from ...engines.first_order._ising import IsingEngine, stand_in
from ...ensembles._integral import needs_integral
from ...ensembles._strata import Stratum, actual_strata, mean_atoms
from ...lines._line import Lock
from ...lines._windows import ONE_FRINGE, PRECISION, refined, widened, windows_for
from ...sequences._sequence import colliding_time, has_dark_time, interferometer, total_duration
from .._question import LEAST_DEFAULT_TOLERANCE, Measurement, Replan
from .._sampling import SearchFailed, SiteEstimator, same_engine_for_all
from .._settings import Settings
from ._estimators import FirstOrderCentres, SolvedCentres
from ._fringes import with_followed_fringes
from ._narrowing import with_narrowed_searches
from ._plan import Pilot, ShiftPlan, first_order_plan, pilots_of
from ._plan_from_states import plan_from_states
from ._survey import without_outer_waits

_MAX_REFINEMENTS = 4
_ROUGH_PRECISION = 3e-5  # of a shift for which closures were chosen, which are no better
_SHALLOW = 0.01  # the depth of a feature, in the excitation, below which its shift gets a warning
_LEAST_SHARE_OF_WIDTH = 1e-7
# Frequencies that are given in cycles are divided by the sequence's duration.
_BETWEEN_FRINGES = 0.45  # cycles; a fringe this far from its guess has a rival that is as near
_OUTLIER_LENGTH = 10  # times the median length of a sequence
_OUTLIER_SHARE = 1e-4  # of the sites; above it the error bars were seen to cover too little


class ShiftMeasurement(Measurement[ShiftPlan]):
    """The line centres of a scan, as a clock with this ``lock`` finds them.

    Its outputs are all shifts, then all excitations, then all surviving atom numbers.
    """

    unit = " Hz"
    precision = 3e-3
    whole_line = False
    weak_phase = 0.4
    drowning_scatter = 20.0  # A shift goes with the cubes of the couplings, whose tail is longer.

    def __init__(self, scan: Scan, lock: Lock, settings: Settings) -> None:
        self._store_simplified(scan)
        self.scan = [without_outer_waits(s, settings.equations) for s in self.scan]
        self.lock = lock
        self._planned_for: tuple[Any, ...] = ()
        self._planned: ShiftPlan

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        return {"function": "density_shift", "lock": self.lock}

    def primary(self, values: Array) -> Array:
        return values[0, : len(self.scan)]

    def scale(self, plan: ShiftPlan, values: Array) -> Array:
        largest_shift = np.abs(self.primary(values)).max()
        # The floor keeps a point at the zero crossing from asking for endless precision.
        return np.array(max(largest_shift, plan.mean_field / 3))

    def least_tolerance(self, plan: ShiftPlan) -> float:
        return least_tolerance(plan)

    def typical_detunings(self, values: Array) -> list[float]:
        return self.primary(values).tolist()

    def plan(self, strata: list[Stratum], settings: Settings, quick: bool = False) -> ShiftPlan:
        if not quick:
            self._require_valid_sites(strata, settings)
        pilots = pilots_of(strata, settings.stop.n_samples)
        plan = self._first_plan(strata, pilots, settings)
        if not quick:  # A few sites alone may have another line than the ensemble.
            self._require_central_features(plan)
        if quick or settings.method.is_linear:
            return plan
        plan = replace(plan, ising=self.wants_ising(strata, settings))
        plan = with_followed_fringes(plan, self.scan, pilots, settings)
        if plan.doubtful:
            raise _lost_fringe(plan, plan.doubtful[0])
        return plan

    def _first_plan(
        self, strata: list[Stratum], pilots: list[Pilot], settings: Settings
    ) -> ShiftPlan:
        """Return the plan that the choice of a method needs, and that its run then starts from."""
        equations = settings.equations
        needs_states = equations.lacks_first_order(self.scan)
        key = (self.scan, strata, settings.method.is_linear, settings.stop.n_samples, equations)
        if needs_states or equations.has_user_terms or key != self._planned_for:
            planner = plan_from_states if needs_states else first_order_plan
            plan = planner(self.scan, self.lock, pilots, settings)
            if not settings.method.is_linear:
                plan = with_narrowed_searches(plan, self.scan, self.lock, pilots, settings)
            self._planned_for, self._planned = key, plan
        return self._planned

    def _require_valid_sites(self, strata: list[Stratum], settings: Settings) -> None:
        """Refuse sites whose model lacks a part of the shift."""
        largest = actual_strata(strata)[-1]
        seconds = max(colliding_time(segments, largest.rabi_factor) for segments in self.scan)
        if settings.method.is_linear:  # Its signal never saturates.
            seconds = 0.0
        if isinstance(largest.source, Trap):
            has_loss = settings.equations.noise.pair_loss
            largest.source._require_whole_shift(largest.n_atoms, seconds, has_loss)

    def stored_plan(self, plan: ShiftPlan) -> Any:
        return plan.stored()

    def restored_plan(self, stored: Any) -> ShiftPlan:
        return ShiftPlan.restored(stored)

    def estimators(
        self, plan: ShiftPlan, strata: list[Stratum], settings: Settings
    ) -> tuple[SiteEstimator, SiteEstimator | None]:
        start = settings.equations.start
        loss = settings.equations.noise.pair_loss
        linear = functools.partial(
            FirstOrderCentres, self.scan, plan.free, self.lock, strata, start, loss=loss
        )
        if settings.method.is_linear:
            return linear(rough=False), None
        # A rough count of the detunings is enough to choose the engine.
        n_detunings = max(window.count for window in windows_for(plan.solved, shared=False))
        choices = settings.choices(strata, self.scan, n_detunings)
        main = SolvedCentres(self.scan, plan.solved, self.lock, mean_atoms(strata), choices)
        if not plan.free or settings.equations.lacks_first_order(self.scan):
            return main, None
        simpler_scan = stand_in(self.scan, strata[0].rabi_factor) if plan.ising else None
        if simpler_scan is None:
            # The control's own error cancels only in what the solved sites have too.
            return main, linear(rough=not needs_integral(strata))
        near = [replace(s, reach=min(s.reach, ONE_FRINGE / s.duration)) for s in plan.solved]
        choices = same_engine_for_all(IsingEngine, strata, start)
        return main, SolvedCentres(
            simpler_scan, near, self.lock, mean_atoms(strata), choices, is_control=True
        )

    def recover(self, plan: ShiftPlan, job: Job, error: SearchFailed) -> ShiftPlan:
        if isinstance(error.estimator, FirstOrderCentres):
            return replace(plan, free=widened(plan.free, error.indices))
        if isinstance(error.estimator, SolvedCentres) and error.estimator.is_control:
            return replace(plan, ising=False)
        return replace(plan, solved=widened(plan.solved, error.indices))

    def review(self, plan: ShiftPlan, job: Job, estimate: Estimate) -> None:
        """Ask for more detunings where a line has finer structure than its duration suggests.

        Strong collisions cause that, and so do sites with very long pulses.
        """
        if not isinstance(job.main, SolvedCentres):
            return
        errors = job.main.interpolation_errors(estimate.mean)
        allowed = np.fmax(2.5 * PRECISION, 0.2 * self.primary(estimate.errors))
        if any(choice.equations.is_rough for choice in job.main.choices.values()):
            allowed = np.fmax(allowed, _ROUGH_PRECISION * self.scale(plan, estimate.values))
        too_coarse = errors > allowed
        if not too_coarse.any():
            return
        if plan.refinements >= _MAX_REFINEMENTS:
            raise ValueError(
                "the line has such fine structure that its centre cannot be found to better than "
                f"{errors.max():.1g} Hz; use a shorter sequence, or look at it with spectrum()"
            )
        peaks = self.primary(estimate.values)
        finer = [
            refined(search, peak) if is_coarse else search
            for search, peak, is_coarse in zip(plan.solved, peaks, too_coarse, strict=True)
        ]
        raise Replan(replace(plan, solved=finer, refinements=plan.refinements + 1))

    def warn_of_limits(
        self, plan: ShiftPlan, strata: list[Stratum], job: Job, estimate: Estimate
    ) -> None:
        self.warn_of_line(plan, job.main, estimate.mean, self.primary(estimate.values))
        self._warn_of_long_pulses(strata)

    def warn_of_line(self, plan: ShiftPlan, main: Any, mean: Array, shifts: Array) -> None:
        """Say where a shift may mislead. ``mean`` has the features of the estimator ``main``."""
        self._require_followed_fringes(plan, shifts)
        for index, segments in enumerate(self.scan):
            inner = segments[interferometer(segments)]
            darks = [segment._seconds_at(1.0) for segment in inner if segment._drive.is_dark]
            # A dark time that is longer than all that makes the line is a wait.
            darks = [seconds for seconds in darks if seconds <= plan.solved[index].duration]
            depth = main.depth(mean, index, max(darks, default=0.0))
            if depth < _SHALLOW:
                warn(
                    f"the feature of sequence {index} is only {100 * depth:.1g}% deep, so no clock "
                    "could lock to it, and the least effect that the model lacks moves it far; "
                    "change the pulse areas, or look at the line with spectrum()"
                )

    def _require_central_features(self, plan: ShiftPlan) -> None:
        """Refuse a line whose centre is the other kind of feature than the one to lock to."""
        for index, dip in plan.dips:
            search = plan.solved[index]
            if has_dark_time(self.scan[index][interferometer(self.scan[index])]):
                remedy = "add π to the phases of the pulses after the last dark time"
            else:
                remedy = "use a smaller pulse area"
            raise ValueError(
                f"the line of sequence {index} has a {search.opposite} at its centre, near "
                f"{dip:.2g} Hz, so a {search.feature} is only a side lobe; lock to the "
                f"centre with extremum={search.opposite!r} or, to make it a {search.feature}, "
                f"{remedy}"
            )

    def _require_followed_fringes(self, plan: ShiftPlan, shifts: Array) -> None:
        """Refuse a shift that lies midway between the fringe that was followed and the next."""
        for index, free in enumerate(plan.free):
            miss = abs(shifts[index] - plan.solved[index].guess) * free.duration
            if free.fringes and miss > _BETWEEN_FRINGES and self.lock in ("peak", "phase"):
                raise _lost_fringe(plan, index)

    def _warn_of_long_pulses(self, strata: list[Stratum]) -> None:
        """Say if rare sites, whose f̄ is near zero, dominate the error.

        The slope of a site's line grows with the length of its pulse, which has no limit there.
        """
        long_shares = np.zeros(len(self.scan))
        for stratum in strata:
            if stratum.size is not None:
                continue
            factors = stratum.source._reference_factors(stratum.n_atoms)
            if factors is None:
                continue
            lengths = np.array([total_duration(segments, factors) for segments in self.scan])
            usual = np.median(lengths, axis=1, keepdims=True)
            long_shares += stratum.share * (lengths > _OUTLIER_LENGTH * usual).mean(axis=1)
        if long_shares.max() > _OUTLIER_SHARE:
            warn(
                f"with calibration='site', a share of {long_shares.max():.1g} of the sites "
                "has a mean Rabi factor so near zero that its sequence is over "
                f"{_OUTLIER_LENGTH} times longer than usual. Such sites dominate the shift's "
                "error, and the error bar can be far too small; compare several seeds, or use "
                "calibration='thermal'"
            )


def _lost_fringe(plan: ShiftPlan, index: int) -> ValueError:
    spacing = 1 / plan.free[index].duration
    return ValueError(
        f"the fringe of sequence {index} could not be followed from weak collisions, because they "
        f"wash it out, so the shift is open by whole fringes of {spacing:.3g} "
        "Hz; use a shorter dark time, or look at the line with spectrum()"
    )


def least_tolerance(plan: ShiftPlan) -> float:
    """Return the error in Hz below which no default run goes. It is less for a narrow line."""
    narrowest = 1 / max(search.duration for search in plan.free or plan.solved)
    return min(LEAST_DEFAULT_TOLERANCE, _LEAST_SHARE_OF_WIDTH * narrowest)
