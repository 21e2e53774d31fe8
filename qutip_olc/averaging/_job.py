"""What is averaged, and the pieces of work into which that is cut.

A population falls into "strata", each sampled on its own. A sample gives "features", numbers that
average linearly, and an `Estimator` turns their mean into the outputs that are wanted.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array

_TASK_SECONDS = 0.1  # modelled
_NET_SECONDS = 3e-4  # modelled, to set up a quasi-random net
_LARGEST_TASK = 2048  # samples


class Estimator(abc.ABC):
    """A way from the means of features to outputs. A subclass owes ``width`` and `outputs`.

    Features and outputs come in groups. Correlations are tracked within each group only.
    """

    width: int  # features in each group

    @abc.abstractmethod
    def outputs(self, mean: Array) -> tuple[Array, Array]:
        """Return the outputs (groups, outputs), and derivatives (groups, outputs, features)."""


class Sampler(abc.ABC):
    """The numbered samples of one stratum. Features are arrays (samples, groups, features).

    A subclass sets its ``share`` and owes the three methods. A sample must depend on its number
    alone, so that any worker can compute it.
    """

    share: float  # of the whole population
    spread: float = 1.0  # a guess at the features' scatter, relative to other strata
    size: int | None = None  # of a finite population
    is_weighted: bool = False  # whether rare members are drawn more often, and weighted down
    kurtosis: float = 0.0  # by how much that of the samples exceeds a normal distribution's
    is_noisy: bool = False  # whether even all of a finite population leave an error
    units: int = 1  # members of the population in one sample
    net_units: int = 1  # and in one net
    reproducibility: float = 3e-8  # the relative change of a sample on another machine

    @abc.abstractmethod
    def samples(self, start: int, stop: int, with_control: bool) -> Array:
        """Return the main features, followed if asked by those of the control."""

    @abc.abstractmethod
    def nets(self, start: int, stop: int) -> Array:
        """Return the control's features, averaged over each of these independent nets."""

    @abc.abstractmethod
    def cost(self, with_main: bool, with_control: bool) -> float:
        """Return the modelled seconds for one member."""


@dataclass(frozen=True)
class SampleSummary:
    """All that is kept of some samples, so that memory does not grow with their number.

    ``mean`` is (groups, features). ``scatter`` is the sum of the products of their deviations from
    it, as (groups, features, features).
    """

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, features: Array) -> "SampleSummary":
        """Return the moments of samples, which are (samples, groups, features)."""
        with np.errstate(invalid="ignore"):  # An observable can be infinite.
            mean = features.mean(axis=0)
            deviations = (features - mean).transpose(1, 0, 2)  # (groups, samples, features)
            return cls(len(features), mean, deviations.swapaxes(1, 2) @ deviations)

    def merged(self, other: "SampleSummary") -> "SampleSummary":
        """Return the moments of both sets of samples, by the update of Chan, Golub and LeVeque."""
        if not self.count:
            return other
        if other.mean.shape != self.mean.shape:  # Features that were dropped stay so.
            other = other.first(self.mean.shape[1])
        count = self.count + other.count
        with np.errstate(invalid="ignore"):
            gap = other.mean - self.mean
            between = gap[:, :, None] * gap[:, None, :] * (self.count * other.count / count)
            mean = self.mean + gap * (other.count / count)
            mean = np.where(np.isinf(self.mean), self.mean, mean)
        return SampleSummary(count, mean, self.scatter + other.scatter + between)

    def first(self, width: int) -> "SampleSummary":
        """Return the moments of the leading features."""
        return SampleSummary(self.count, self.mean[:, :width], self.scatter[:, :width, :width])


NOTHING = SampleSummary(0, np.zeros((0, 0)), np.zeros((0, 0, 0)))


class Task(NamedTuple):
    """One piece of work: the samples ``start`` to ``stop`` of a stage."""

    stage: int
    start: int
    stop: int
    with_control: bool


@dataclass(frozen=True)
class Job:
    """An average in numbered "stages": a solved one for each stratum, then a cheap one for each.

    ``control`` is a cheap model of ``main``, which serves as a control variate. The samples of a
    cheap stage are nets, which have the features of ``control`` alone. If their mean is known, it
    is the ``control_mean``, and there are no cheap stages. A job that ``needs_control`` would be
    wrong without it.
    """

    samplers: Sequence[Sampler]
    main: Estimator
    control: Estimator | None = None
    control_mean: Array | None = None
    needs_control: bool = False

    @property
    def has_nets(self) -> bool:
        """Whether the control's mean has to be sampled."""
        return self.control is not None and self.control_mean is None

    @property
    def width(self) -> int:
        """The features of both estimators."""
        return self.main.width + (self.control.width if self.control else 0)

    @property
    def n_stages(self) -> int:
        """The number of solved and cheap stages."""
        return 2 * self.n_strata if self.has_nets else self.n_strata

    @property
    def n_strata(self) -> int:
        """The number of strata, and so of solved stages."""
        return len(self.samplers)

    def _sampler(self, stage: int) -> Sampler:
        return self.samplers[stage % self.n_strata]

    def is_cheap(self, stage: int) -> bool:
        """Tell whether a stage's samples are nets of the control."""
        return stage >= self.n_strata

    def size(self, stage: int) -> int | None:
        """Return how many samples a stage has, if they are not endless."""
        return None if self.is_cheap(stage) else self._sampler(stage).size

    def size_without_error(self, stage: int) -> float:
        """Return after how many samples a stage has no error left."""
        return math.inf if self._sampler(stage).is_noisy else self.size(stage) or math.inf

    def units(self, stage: int) -> int:
        """Return the members of the population in one sample."""
        sampler = self._sampler(stage)
        return sampler.net_units if self.is_cheap(stage) else sampler.units

    def cost(self, stage: int, with_control: bool) -> float:
        """Return the modelled seconds per sample."""
        with_main = not self.is_cheap(stage)
        per_member = self._sampler(stage).cost(with_main, with_control and self.control is not None)
        setup = 0.0 if with_main else _NET_SECONDS
        return per_member * self.units(stage) + setup

    def task_size(self, stage: int, with_control: bool) -> int:
        """Return the samples in one task. Results depend on this, so the workers must not."""
        return int(np.clip(_TASK_SECONDS / self.cost(stage, with_control), 1, _LARGEST_TASK))

    def __call__(self, task: Task) -> SampleSummary:
        """Do one task."""
        sampler = self._sampler(task.stage)
        if self.is_cheap(task.stage):
            return SampleSummary.of(sampler.nets(task.start, task.stop))
        return SampleSummary.of(sampler.samples(task.start, task.stop, task.with_control))
