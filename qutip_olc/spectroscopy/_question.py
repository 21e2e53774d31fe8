"""What is asked of an ensemble: a shift, a spectrum or observables."""

import abc
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .._checks import Array
from ..averaging._estimate import Estimate
from ..averaging._job import Job
from ..averaging._stopping import Stop
from ..engines._base import Equations, Scan
from ..engines.first_order._engine import phase_spread_of
from ..ensembles._close_sites import has_rare_pairs, usual_phase
from ..ensembles._integral import has_integral, needs_integral
from ..ensembles._strata import Stratum
from ..sequences._sequence import colliding_time, simplified
from ._methods import Method
from ._sampling import SearchFailed, SiteEstimator, SiteSampler
from ._settings import Settings

# A plan is what is decided before sampling and fixes the features, such as a line's detunings.
Plan = TypeVar("Plan")

LEAST_DEFAULT_TOLERANCE = 1e-6  # The solvers are no more accurate.
_LEAST_TOLERANCE = 1e-12
_SATURATED = 1.5  # rad of a usual pair, beyond which a closer one can do no more
_SITES_FOR_PHASE = 16
OF_POINTS = "methods of the points"  # the input of a sweep that has had to choose them
NET_PARTS = 4  # The first quarter of a quasi-random net is as even as the whole.


def _net_parts(strata: list[Stratum]) -> int:
    """Each stratum has a few nets at least, so many strata need smaller ones."""
    return NET_PARTS if len(strata) > NET_PARTS else 1


class Replan(Exception):
    """The samples so far are of no use, and the run starts again with this plan."""

    def __init__(self, plan: Any) -> None:
        super().__init__(plan)
        self.plan = plan


class Question(abc.ABC, Generic[Plan]):
    """Whatever `solve` can answer by sampling.

    Its outputs are an array (groups, outputs), of which the "primary" ones have to meet the
    tolerance. A subclass owes the abstract methods. If it has a plan, it also owes the three
    methods that make, store and restore one.
    """

    scan: Scan
    unit: ClassVar[str] = ""  # of the primary outputs, with a space before it
    precision: ClassVar[float]  # the default standard error, relative to `scale`
    # Close pairs scatter plain sites by two to four times a usual pair's squared phase, relative to
    # `scale`. Beside a scatter of so many times that square, their tail bends no error bar.
    drowning_scatter: ClassVar[float] = 6.0
    given_scan: Scan = ()  # as the user wrote it

    @abc.abstractmethod
    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        """Return its own part of what a checkpoint has to agree in."""

    @abc.abstractmethod
    def job(self, plan: Plan, strata: list[Stratum], settings: Settings) -> Job:
        """Return the work of a run."""

    @abc.abstractmethod
    def primary(self, values: Array) -> Array:
        """Return a view of the outputs to which tolerances apply."""

    @abc.abstractmethod
    def scale(self, plan: Plan, values: Array) -> Array:
        """Return the natural size of the primary outputs."""

    def effect_of_a_jump(self, plan: Plan, values: Array) -> Array:
        """Return about how far one quantum jump moves the primary outputs of its trajectory."""
        return self.scale(plan, values)

    def plan(self, strata: list[Stratum], settings: Settings, quick: bool = False) -> Any:
        """Return the first plan. A ``quick`` one, for trials on the side, solves no site."""
        return None

    def stored_plan(self, plan: Plan) -> Any:
        """Return a plan as plain data, for a checkpoint."""
        return plan

    def restored_plan(self, stored: Any) -> Any:
        """Return the plan that a checkpoint holds."""
        return stored

    def review(self, plan: Plan, job: Job, estimate: Estimate) -> None:
        """Raise `Replan` if the plan has proved too coarse."""

    def recover(self, plan: Plan, job: Job, error: SearchFailed) -> Plan:
        """Return a new plan after an estimator has failed, or raise."""
        raise error

    def warn_of_limits(
        self, plan: Plan, strata: list[Stratum], job: Job, estimate: Estimate
    ) -> None:
        """Say if the outputs of a finished run, or their error bars, may mislead."""

    def pair_phase(self, strata: list[Stratum]) -> float:
        """Return the phase in rad that a usual pair of a trap gathers in the longest sequence."""
        seconds = max(colliding_time(segments, strata[0].rabi_factor) for segments in self.scan)
        return usual_phase(strata[0], seconds)

    def least_tolerance(self, plan: Plan) -> float:
        """Return the error below which a run without a stopping rule does not go."""
        return LEAST_DEFAULT_TOLERANCE

    def tolerance(self, plan: Plan, stop: Stop, values: Array) -> Array:
        """Return the standard error to reach in each output. It is infinite but for the primary."""
        if stop.tolerance is None:
            wanted = np.maximum(
                self.precision * self.scale(plan, values), self.least_tolerance(plan)
            )
        else:
            atol, rtol = stop.tolerance
            wanted = np.maximum(atol + rtol * np.abs(self.primary(values)), _LEAST_TOLERANCE)
        tolerance = np.full(values.shape, np.inf)
        self.primary(tolerance)[...] = wanted
        return tolerance


class Measurement(Question[Plan]):
    """A question to one ensemble, as `density_shift`, `spectrum` and `expect` ask it.

    A subclass owes its estimators and typical detunings, from which any method can be tried on it.
    """

    whole_line: ClassVar[bool] = True  # whether the line's shape matters, or only its centre
    has_first_order: ClassVar[bool] = True
    fewest_weighted: ClassVar[int] = 2  # samples; one alone has no error bar to be wrong
    weak_phase: ClassVar[float] = 0.15  # rad; up to here first order leaves little to sample

    @abc.abstractmethod
    def estimators(
        self, plan: Plan, strata: list[Stratum], settings: Settings
    ) -> tuple[SiteEstimator, SiteEstimator | None]:
        """Return the main estimator and, if there is one, its control variate."""

    @abc.abstractmethod
    def typical_detunings(self, values: Array) -> list[float]:
        """Return for each sequence a detuning at which its state is worth a look."""

    def job(
        self, plan: Plan, strata: list[Stratum], settings: Settings, net_parts: int | None = None
    ) -> Job:
        """Return the work of a run, or with ``net_parts`` that of one among several."""
        main, control = self.estimators(plan, strata, settings)
        for choice in main.choices.values():
            choice.engine.load()
        is_sampled = strata[0].size is None and settings.method.solves_each_site
        if not (settings.variance_reduction and is_sampled):
            control = None
        control_mean = None
        if control is not None and control.is_first_order and has_integral(strata, self.scan):
            control_mean = control.integral(strata)
        # First order has no long tail, so only what lies beyond it needs close sites.
        is_beyond_first_order = control is not None or not self.has_first_order
        is_weighted = is_beyond_first_order and self._wants_close_sites(strata, settings)
        parts = net_parts or _net_parts(strata)
        samplers = [SiteSampler(s, main, control, parts, is_weighted) for s in strata]
        return Job(samplers, main, control, control_mean, needs_integral(strata))

    def _wants_close_sites(self, strata: list[Stratum], settings: Settings) -> bool:
        are_few = (settings.stop.n_samples or self.fewest_weighted) < self.fewest_weighted
        is_allowed = settings.variance_reduction and settings.may_weigh_sites and not are_few
        if not (is_allowed and any(map(has_rare_pairs, strata))):
            return False
        collides = any(colliding_time(segments, strata[0].rabi_factor) for segments in self.scan)
        return collides and self.pair_phase(strata) < _SATURATED

    def is_integrable(self, strata: list[Stratum], settings: Settings) -> bool:
        """Tell whether its first order exists, is wanted, and can be integrated."""
        return (
            self.has_first_order
            and settings.variance_reduction
            and settings.method.solves_each_site
            and not settings.equations.lacks_first_order(self.scan)
            and has_integral(strata, self.scan)
        )

    def wants_ising(self, strata: list[Stratum], settings: Settings) -> bool:
        """Tell whether `IsingEngine` would be a better control variate than the integral."""
        if not self.is_integrable(strata, settings):
            return True
        if needs_integral(strata):
            return False
        fullest = max(strata, key=lambda stratum: stratum.share * stratum.n_atoms**2)
        sites = replace(fullest, seed=0).pilot_sites(_SITES_FOR_PHASE)  # All seeds choose alike.
        without_exchange = replace(sites, J=0 * sites.J)  # It has that only to first order too.
        phases = (phase_spread_of(without_exchange, s, self.whole_line) for s in self.scan)
        return max(phases) > self.weak_phase

    def _store_simplified(self, scan: Scan) -> None:
        """Keep the sequences in their one form, so that equal experiments give equal results."""
        self.scan = [simplified(segments) for segments in scan]
        self.given_scan = scan

    def require(self, method: Method) -> None:
        """Refuse a method that cannot give what is asked."""

    def call_functions(self, stratum: Stratum, equations: Equations) -> None:
        """Call those of the user's functions that only this measurement has, on one site."""

    @property
    def is_smooth(self) -> bool:
        """Whether the features depend on the atom number only through the collisional phase."""
        return True

    def suits_symmetric_basis(self, stratum: Stratum, equations: Equations) -> bool:
        """Tell whether it can be measured in a symmetric basis as well as in the whole space."""
        return True
