"""Shifts of several ensembles on common random numbers, with their covariance.

Ensembles that differ little then have nearly the same sampling error, which drops out of their
difference. Budgets, sweeps and interleaved shifts are built on this.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import Array
from ..._memory import require_memory
from ...averaging._estimate import Effort, Estimate
from ...averaging._job import Job, Sampler
from ...averaging._joint import estimators_of, features_of, joint_job
from ...engines._base import Equations
from ...ensembles._ensemble import Ensemble
from ...ensembles._integral import partners
from ...ensembles._strata import Stratum, actual_strata, is_integral
from .._methods import Method
from .._question import NET_PARTS, OF_POINTS, Question, Replan
from .._resuming import described, for_cases
from .._sampling import SearchFailed
from .._settings import Settings
from .._solve import Outcome, solve
from ._line_centres import ShiftMeasurement, least_tolerance
from ._plan import ShiftPlan

_FEWEST_SAMPLES = 6  # sites, and nets, over all strata; each stratum has at least two
_SWEEP_NET_PARTS = 2
_BYTES_PER_COVARIANCE = 50  # of one pair of features in one stratum, with all copies
_FEWEST_FEATURES = 10  # of one point
_SAME_WIDTH = 0.02  # relative
_SAME_CROWD = 0.5
_FEW_LISTED = 32  # So few sites are all solved, which leaves no sampling error.


@dataclass(frozen=True)
class Case:
    """One of the shifts that are compared. ``settings`` has the method's choices made."""

    ensemble: Ensemble
    measurement: ShiftMeasurement
    strata: list[Stratum]
    settings: Settings


def _free_line_of(run: Case | Outcome, measurement: ShiftMeasurement) -> Hashable:
    """Return what integrals share if one plan serves them all, or None for a sampled run.

    First order looks only at the line without collisions, whose width goes with the Rabi factor.
    """
    if not run.settings.method.is_integrated:
        return None
    (stratum,) = run.strata
    width = round(math.log(abs(stratum.rabi_factor)) / _SAME_WIDTH)
    crowd = round(math.log1p(partners(actual_strata(run.strata))) / _SAME_CROWD)
    return tuple(measurement.scan), measurement.lock, run.settings.equations.start, width, crowd


def _plans_of_integrals(outcome: Outcome) -> dict[Hashable, ShiftPlan]:
    """Return the plans that a finished run has for the free lines of its integrals."""
    if isinstance(outcome.question, _Comparison):
        return dict(zip(outcome.question.free_lines, outcome.plan, strict=True))
    return {_free_line_of(outcome, outcome.question): outcome.plan}


class _Comparison(Question[list[ShiftPlan]]):
    """The question for the shifts of all cases, in their order. Each case has its own plan."""

    precision = ShiftMeasurement.precision
    drowning_scatter = ShiftMeasurement.drowning_scatter
    outputs_per_sequence = 1  # of a shift's three

    def __init__(self, cases: list[Case], net_parts: int) -> None:
        self._cases = cases
        self._net_parts = net_parts
        self.scan = cases[0].measurement.scan
        self.free_lines = [_free_line_of(case, case.measurement) for case in cases]
        self.known_plans: dict[Hashable, ShiftPlan] = {}

    @property
    def described_cases(self) -> list[Any]:
        """The cases as a checkpoint knows them."""
        return [[c.ensemble, list(c.measurement.scan), c.measurement.lock] for c in self._cases]

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        inputs: dict[str, Any] = {"function": "comparison", "cases": self.described_cases}
        noises = [case.settings.equations.noise for case in self._cases]
        return inputs | {"noises": noises} if len(set(noises)) > 1 else inputs

    def primary(self, values: Array) -> Array:
        return values[0]

    def scale(self, plan: list[ShiftPlan], values: Array) -> Array:
        return np.abs(values).max()

    def plan(
        self, strata: list[Stratum], settings: Settings, quick: bool = False
    ) -> list[ShiftPlan]:
        plans = dict(self.known_plans)
        keys = [free_line or k for k, free_line in enumerate(self.free_lines)]
        for key, case in zip(keys, self._cases, strict=True):
            if key not in plans:
                plans[key] = case.measurement.plan(case.strata, case.settings, quick)
        return [plans[key] for key in keys]

    def pair_phase(self, strata: list[Stratum]) -> float:
        return max(case.measurement.pair_phase(case.strata) for case in self._cases)

    def stored_plan(self, plan: list[ShiftPlan]) -> Any:
        return [own_plan.stored() for own_plan in plan]

    def restored_plan(self, stored: Any) -> list[ShiftPlan]:
        return list(map(ShiftPlan.restored, stored))

    def job(self, plan: list[ShiftPlan], strata: list[Stratum], settings: Settings) -> Job:
        jobs = []
        # For each atom number, the sampler of each case that has it.
        samplers: dict[int, dict[int, Sampler]] = {stratum.n_atoms: {} for stratum in strata}
        for k, (case, own_plan) in enumerate(zip(self._cases, plan, strict=True)):
            own = replace(case.settings, may_weigh_sites=settings.may_weigh_sites)
            job = case.measurement.job(own_plan, case.strata, own, self._net_parts)
            if case.settings.method.is_integrated and not is_integral(strata):
                job = _beside_sampled_jobs(job)
            jobs.append(job)
            for stratum, sampler in zip(case.strata, job.samplers, strict=True):
                samplers[stratum.n_atoms][k] = sampler
        return joint_job(jobs, list(samplers.values()), self.outputs_per_sequence * len(self.scan))

    def recover(self, plan: list[ShiftPlan], job: Job, error: SearchFailed) -> list[ShiftPlan]:
        recovered = list(plan)
        for k, case in enumerate(self._cases):
            if error.estimator in estimators_of(job, k):
                recovered[k] = case.measurement.recover(plan[k], job, error)
        return recovered

    def warn_of_limits(
        self, plan: list[ShiftPlan], strata: list[Stratum], job: Job, estimate: Estimate
    ) -> None:
        shifts = self.primary(estimate.values).reshape(len(self._cases), -1)
        for k, case in enumerate(self._cases):
            mean = estimate.mean[:, features_of(job, k)]
            case.measurement.warn_of_line(plan[k], estimators_of(job, k)[0], mean, shifts[k])


class _Sweep(_Comparison):
    """The question for all three outputs of each case, to a stopping rule of its own."""

    unit = ShiftMeasurement.unit
    outputs_per_sequence = 3
    has_chosen = False  # whether the cases' methods were left open

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        inputs = super().inputs(stratum, equations)
        if self.has_chosen:
            inputs[OF_POINTS] = [described(case.settings.method) for case in self._cases]
        return inputs

    def primary(self, values: Array) -> Array:
        return values[0, ::3]

    def scale(self, plan: list[ShiftPlan], values: Array) -> Array:
        # The floor keeps a sweep around a zero from asking for endless precision.
        return np.array(max(*np.abs(self.primary(values)), *(own.mean_field / 3 for own in plan)))

    def least_tolerance(self, plan: list[ShiftPlan]) -> float:
        return min(map(least_tolerance, plan))

    def job(self, plan: list[ShiftPlan], strata: list[Stratum], settings: Settings) -> Job:
        job = super().job(plan, strata, settings)
        require_room_for_sweep(len(self._cases), len(strata), job.width)
        return job

    def review(self, plan: list[ShiftPlan], job: Job, estimate: Estimate) -> None:
        """Let each case ask for more detunings, as it would in a run of its own."""
        reviewed = list(plan)
        for k, case in enumerate(self._cases):
            main = estimators_of(job, k)[0]
            outputs = slice(3 * k, 3 * k + 3)
            own = replace(
                estimate,
                mean=estimate.mean[:, features_of(job, k)],
                values=estimate.values[:, outputs],
                covariance=estimate.covariance[:, outputs, outputs],
            )
            try:
                case.measurement.review(plan[k], Job([], main), own)
            except Replan as replan:
                reviewed[k] = replan.plan
        if reviewed != plan:
            raise Replan(reviewed)

    def engine_names(self, job: Job) -> list[str]:
        """Return the engines that the cases use."""
        mains: list[Any] = [estimators_of(job, k)[0] for k in range(len(self._cases))]
        return list({c.engine.name: 0 for main in mains for c in main.choices.values()})


def require_room_for_sweep(n_points: int, n_strata: int = 1, width: int | None = None) -> None:
    """Refuse a sweep whose covariance does not fit. ``width`` counts the features of all points."""
    width = width or _FEWEST_FEATURES * n_points
    what = f"the correlations of a sweep of {n_points} points"
    require_memory(_BYTES_PER_COVARIANCE * n_strata * width**2, what, "use fewer points")


def _beside_sampled_jobs(integral: Job) -> Job:
    """Return an integral as a job that has any number of equal samples, and a control."""
    (sampler,) = integral.samplers
    sampler.size = None
    mean = sampler.share * sampler.samples(0, 1, False)[0]
    return replace(integral, control=integral.main, control_mean=mean)


def _all_strata(cases: list[Case]) -> list[Stratum]:
    """Return a stratum for each atom number that any case has, that of the first such case."""
    strata = [stratum for case in reversed(cases) for stratum in case.strata]
    if not is_integral(strata):  # Sampled ones come first, and the integrals count as sampled.
        integrals = [replace(stratum, stands_for=()) for stratum in strata if stratum.stands_for]
        strata = integrals + [stratum for stratum in strata if not stratum.stands_for]
    by_atom_number = {stratum.n_atoms: stratum for stratum in strata}
    return [by_atom_number[n_atoms] for n_atoms in sorted(by_atom_number)]


def solve_each(cases: list[Case], named: Method, started: float) -> Outcome:
    """Return the shift, the excitation and the atom number of each case, by one stopping rule.

    The cases' methods were chosen for the one that the user has ``named``.
    """
    sweep = _Sweep(cases, _SWEEP_NET_PARTS)
    sweep.has_chosen = named.is_automatic
    strata = _all_strata(cases)
    # The first case's method is the one that suits its strata, by which a checkpoint is known.
    outcome = solve(sweep, strata, cases[0].settings, started=started)
    sweep.warn_of_limits(outcome.plan, strata, outcome.job, outcome.estimate)
    return outcome


def solve_together(cases: list[Case], earlier: list[Outcome], share: float = 1.0) -> Outcome:
    """Return the shifts of all cases, from a share of the sites that earlier runs needed."""
    net_parts = 1
    if share < 1:  # Only slopes are wanted, and they need less.
        net_parts = NET_PARTS
    strata = _all_strata(cases)
    most_sites, most_nets = _most_spent(strata, earlier)
    counts = _site_counts(most_sites, share, strata, cases[0].settings)
    uses_control = any(outcome.estimate.controlled for outcome in earlier)
    if most_nets.any():
        counts += _reduced(most_nets, share * net_parts, strata)
    n_shifts = len(cases) * len(cases[0].measurement.scan)
    effort = Effort(counts, np.full((1, n_shifts), uses_control))

    cases = [
        replace(case, settings=replace(case.settings, variance_reduction=uses_control))
        for case in cases
    ]
    comparison = _Comparison(cases, net_parts)
    comparison.known_plans = _plans_of_integrals(earlier[0])
    settings = cases[0].settings.for_part(f"differences.{sum(counts)}")
    # If the shifts themselves have resumed, other cases are the same run with other rows.
    settings = for_cases(settings, comparison.described_cases)
    outcome = solve(comparison, strata, settings, effort=effort)
    comparison.warn_of_limits(outcome.plan, strata, outcome.job, outcome.estimate)
    return outcome


def _most_spent(strata: list[Stratum], earlier: list[Outcome]) -> Array:
    """Return the most sites and nets that a run spent on the atom number nearest each stratum."""
    most = np.zeros((2, len(strata)))
    for outcome in earlier:
        atom_numbers = np.array(list(outcome.shares))
        nearest = [np.abs(atom_numbers - stratum.n_atoms).argmin() for stratum in strata]
        spent = outcome.tally.counts.reshape(-1, len(atom_numbers))  # sites, and perhaps nets
        most[: len(spent)] = np.maximum(most[: len(spent)], spent[:, nearest])
    return most


def _site_counts(
    spent: Array, share: float, strata: list[Stratum], settings: Settings
) -> list[int]:
    """Return how many sites of each stratum to solve, where earlier runs have ``spent`` so many."""
    counts = _reduced(spent, share, strata)
    if settings.equations.solver.ntraj:  # Trajectories pass through listed sites again and again.
        return counts
    sizes = np.array([stratum.size or np.inf for stratum in strata])
    # Once a tolerance has used up a list, a lower one could not resolve a share of it any better.
    is_used_up = settings.stop.tolerance is not None and (spent >= sizes).all()
    if is_used_up:
        return sizes.astype(int).tolist()
    return np.minimum(counts, sizes).astype(int).tolist()


def _reduced(counts: Array, share: float, strata: list[Stratum]) -> list[int]:
    """Return a share of each stratum's count, but enough for an error bar."""
    are_few_listed = strata[0].size is not None and counts.sum() <= _FEW_LISTED
    if not are_few_listed:
        share = max(share, _FEWEST_SAMPLES / counts.sum())
        counts = np.maximum(np.ceil(counts * share), 2)
    return counts.astype(int).tolist()
