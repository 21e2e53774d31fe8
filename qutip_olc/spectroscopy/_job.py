"""What is averaged, and the pieces of work into which that is cut."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..clock._sampling import TRAJECTORIES, quasi_block_size, quasi_random_sites, stream
from ..engines._base import Physics
from ..spins._sites import SiteBatch
from ._ensemble import Stratum

_BATCH_BYTES = 2**24
_TASK_SECONDS = 0.1
_LONGEST_CONTROL_PULSE = 4  # relative to one calibrated on the thermal mean
Seeds = Sequence[np.random.SeedSequence]


class Observable(abc.ABC):
    """Features of a site that average linearly, and the outputs that follow from their means.

    They come in groups. Correlations are tracked within each group only.
    """

    width: int  # features in each group

    @abc.abstractmethod
    def features(self, sites: SiteBatch, seeds: Seeds) -> Array:
        """Return an array (sites, groups, features)."""

    @abc.abstractmethod
    def outputs(self, mean: Array) -> tuple[Array, Array]:
        """Return the outputs (groups, outputs) and their derivatives by the mean features."""

    @abc.abstractmethod
    def cost(self, n_atoms: int) -> float:
        """Return the modelled seconds per site."""

    @abc.abstractmethod
    def memory(self, n_atoms: int) -> float:
        """Return the bytes per site of a batch."""

    def engine_name(self, n_atoms: int) -> str:
        """Return what solves sites of this atom number."""
        return "first_order"


@dataclass(frozen=True)
class Moments:
    """The count, mean and summed squared deviations of feature vectors."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, features: Array) -> "Moments":
        with np.errstate(invalid="ignore"):  # an observable can be infinite
            mean = features.mean(axis=0)
            deviations = (features - mean).transpose(1, 0, 2)
            return cls(len(features), mean, deviations.swapaxes(1, 2) @ deviations)

    def merged(self, other: "Moments") -> "Moments":
        if not self.count:
            return other
        count = self.count + other.count
        with np.errstate(invalid="ignore"):
            gap = other.mean - self.mean
            between = gap[:, :, None] * gap[:, None, :] * (self.count * other.count / count)
            mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.scatter + other.scatter + between)

    def first(self, width: int) -> "Moments":
        """Return the moments of the leading features."""
        return Moments(self.count, self.mean[:, :width], self.scatter[:, :width, :width])


NOTHING = Moments(0, np.zeros((0, 0)), np.zeros((0, 0, 0)))


class Task(NamedTuple):
    """Samples ``start`` to ``stop`` of a stage."""

    stage: int
    start: int
    stop: int
    with_control: bool


@dataclass(frozen=True)
class Job:
    """An average in stages: one solved stage for each stratum, then one cheap stage for each.

    A sample of a solved stage is a site, with the features of ``main`` and then of ``control``.
    A sample of a cheap stage is the mean of ``control`` over a quasi-random block of sites.
    """

    strata: list[Stratum]
    physics: Physics
    main: Observable
    control: Observable | None

    def size(self, stage: int) -> int | None:
        """Return how many samples a stage has, if they are not endless."""
        endless = stage >= len(self.strata) or self.physics.solver.ntraj
        return None if endless else self.strata[stage].size

    def sites_per_sample(self, stage: int) -> int:
        """Listed sites are passed through again and again if each pass has new trajectories."""
        stratum = self.strata[stage % len(self.strata)]
        if stage >= len(self.strata):
            return quasi_block_size(stratum.n_atoms)
        return (stratum.size or 1) if self.physics.solver.ntraj else 1

    def cost(self, stage: int, with_control: bool) -> float:
        """Return the modelled seconds per sample."""
        stratum = self.strata[stage % len(self.strata)]
        n, cheap = stratum.n_atoms, stage >= len(self.strata)
        per_site = stratum.clock._site_cost(n) + (0 if cheap else self.main.cost(n))
        if self.control is not None and with_control:
            per_site += self.control.cost(n)
        return per_site * self.sites_per_sample(stage) + 3e-4 * cheap

    def task_size(self, stage: int, with_control: bool) -> int:
        """Return the samples in one task. Results depend on this, so the workers must not."""
        return int(np.clip(_TASK_SECONDS / self.cost(stage, with_control), 1, 2048))

    def __call__(self, task: Task) -> Moments:
        stratum = self.strata[task.stage % len(self.strata)]
        if task.stage >= len(self.strata):
            assert self.control is not None
            levels, blocks = stratum.clock._levels, range(task.start, task.stop)
            modes = [quasi_random_sites(levels, stratum.n_atoms, stratum.seed, b) for b in blocks]
            listed = Stratum(stratum.clock, stratum.n_atoms, 1, stratum.seed, np.concatenate(modes))
            features = self._features([self.control], listed, 0, len(modes) * len(modes[0]), 0)
            return Moments.of(features.reshape(len(modes), -1, *features.shape[1:]).mean(axis=1))
        observables = [self.main]
        if self.control is not None and task.with_control:
            observables.append(self.control)
        if stratum.size and self.physics.solver.ntraj:
            passes = [
                self._features(observables, stratum, 0, stratum.size, index).mean(axis=0)
                for index in range(task.start, task.stop)
            ]
            return Moments.of(np.array(passes))
        return Moments.of(self._features(observables, stratum, task.start, task.stop, 0))

    def _features(
        self, observables: list[Observable], stratum: Stratum, start: int, stop: int, repeat: int
    ) -> Array:
        n = stratum.n_atoms
        size = max(1, int(_BATCH_BYTES / (120 * n**2 + sum(o.memory(n) for o in observables))))
        batches = []
        for first in range(start, stop, size):
            last = min(first + size, stop)
            sites = stratum.sites(first, last, self.physics.noise.pair_loss)
            random = self.physics.solver.ntraj and self.main in observables
            numbers = range(first, last) if random else ()
            seeds = [stream(stratum.seed, TRAJECTORIES, n, k, repeat) for k in numbers]
            parts = [
                o.features(
                    _with_short_pulses(sites, stratum) if o is self.control else sites, seeds
                )
                for o in observables
            ]
            batches.append(np.concatenate(parts, axis=2))
        return np.concatenate(batches)


def _with_short_pulses(sites: SiteBatch, stratum: Stratum) -> SiteBatch:
    """First order grows without bound with a pulse's length, and a control needs a variance."""
    least = abs(stratum.clock.mean_rabi_factor) / _LONGEST_CONTROL_PULSE
    return replace(sites, reference_rabi_factor=np.maximum(sites.reference_rabi_factor, least))
