"""What is asked of an ensemble: a shift, a spectrum or observables."""

import abc
from typing import Any, ClassVar

import numpy as np

from .._checks import Array
from ..averaging._estimate import Estimate
from ..averaging._job import Job
from ..averaging._runner import Stop
from ..engines._base import Equations, Scan
from ..ensembles._strata import Stratum
from ..sequences._sequence import preparation, simplified
from ._centres import SearchFailed
from ._methods import Method
from ._sampling import SiteEstimator, SiteSampler
from ._settings import Settings


class Replan(Exception):
    """The samples so far are of no use, and the run starts again with this plan."""


class Measurement(abc.ABC):
    """What one ensemble function asks. A plan is plain data that fixes the features."""

    scan: Scan
    unit: ClassVar[str] = ""
    precision: ClassVar[float]  # the default standard error, relative to `scale`
    whole_line: ClassVar[bool] = True  # whether the line's shape matters, or only its centre

    as_given: Scan = ()

    def simplify(self) -> None:
        """Give the sequences their one form. A checkpoint of format 1 may hold another."""
        given, self.scan = list(self.scan), [simplified(segments) for segments in self.scan]
        pairs = zip(given, self.scan, strict=True)
        if all(simplified(preparation(a)) == preparation(b) for a, b in pairs):
            self.as_given = given

    @abc.abstractmethod
    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        """Return what a checkpoint has to agree in."""

    @abc.abstractmethod
    def estimators(
        self, plan: Any, strata: list[Stratum], settings: Settings
    ) -> tuple[SiteEstimator, SiteEstimator | None]:
        """Return the main estimator and, if there is one, its control variate."""

    @abc.abstractmethod
    def scale(self, plan: Any, values: Array) -> Array:
        """Return the natural size of the `primary` outputs."""

    @abc.abstractmethod
    def primary(self, values: Array) -> Array:
        """Return a view of the outputs to which tolerances apply."""

    @abc.abstractmethod
    def typical_detunings(self, values: Array) -> list[float]:
        """Return for each sequence a detuning at which its state is worth a look."""

    def job(self, plan: Any, strata: list[Stratum], settings: Settings) -> Job:
        """Return the work of a run."""
        main, control = self.estimators(plan, strata, settings)
        for chosen in main.choices.values():
            chosen.engine.load()
        reduces = settings.variance_reduction and settings.method.solves_each_site
        control = control if reduces and strata[0].size is None else None
        return Job([SiteSampler(stratum, main, control) for stratum in strata], main, control)

    def require(self, method: Method) -> None:  # noqa: B027
        """Refuse a method that cannot give what is asked."""

    @property
    def is_smooth(self) -> bool:
        """Whether the features depend on the atom number only through the collisional phase."""
        return True

    def suits(self, stratum: Stratum, equations: Equations) -> bool:
        """Tell whether it can be measured in a symmetric basis as well as in the whole space."""
        return True

    def plan(self, strata: list[Stratum], settings: Settings, quick: bool = False) -> Any:
        """Return the first plan. A ``quick`` one, for trials on the side, solves no site."""
        return None

    def stored_plan(self, plan: Any) -> Any:
        """Return a plan as plain data, for a checkpoint."""
        return None

    def restored_plan(self, stored: Any, strata: list[Stratum], settings: Settings) -> Any:
        """Return the plan that a checkpoint holds."""
        return None

    def review(self, plan: Any, job: Job, estimate: Estimate) -> None:  # noqa: B027
        """Raise `Replan` if the plan has proved too coarse."""

    def recover(self, plan: Any, job: Job, error: SearchFailed) -> Any:
        """Return a new plan after an estimator has failed, or raise."""
        raise error

    def warn_of_limits(self, plan: Any, strata: list[Stratum], values: Array) -> None:  # noqa: B027
        """Say if the outputs of a finished run, or their error bars, may mislead."""

    def tolerance(self, plan: Any, stop: Stop, values: Array) -> Array:
        """Return the standard error to reach in each output."""
        tolerance, wanted = np.full(values.shape, np.inf), self.primary(values)
        if stop.tolerance is None:
            self.primary(tolerance)[...] = np.maximum(
                self.precision * self.scale(plan, values), 1e-6
            )
        else:
            atol, rtol = stop.tolerance
            self.primary(tolerance)[...] = np.maximum(atol + rtol * np.abs(wanted), 1e-12)
        return tolerance
