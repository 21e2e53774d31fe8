"""The paired difference of two methods, from which every method's error is estimated.

Both methods solve the same few sites, so nearly all of the sites' scatter cancels. The other files
of this folder say which methods are compared, on which sites, and what margin is due.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._checks import Array
from ...averaging._job import Job
from ...ensembles._strata import Stratum
from ...spins._sites import shrunk
from .._methods import Method
from .._sampling import SearchFailed, SiteEstimator, SiteSampler
from ._trials import Trials

# A difference that a few sites show is multiplied by this. They tend to miss the rare sites that
# have the largest errors.
MARGIN = 1.5
_CONFIDENCE = 0.95  # of the bound on a mean over few sites
_LARGEST_STUDENT_FACTOR = 3.0  # With two sites, the true factor would be uselessly large.
_ROUNDING = 1e-7  # relative, of a difference between two methods
_PAIRS_AT_ONCE = 2**13  # of the sites that are drawn to be shrunk
_HUGE = 1e9  # stands in for an infinite difference


class Sample(NamedTuple):
    """The first ``n_sites`` of some strata, in groups that each give one difference.

    Sites of over ``most_atoms`` are shrunk to that size, at the same mean field. Others may come
    ``with_close_sites``, as those of a run do.
    """

    strata: Sequence[Stratum]
    n_sites: int
    most_atoms: float = math.inf
    group_size: int = 1
    with_close_sites: bool = False

    @property
    def unseen_share(self) -> float:
        """The share of the largest stratum's sites that are left out."""
        return max(0.0, 1 - self.n_sites / max(stratum.size or math.inf for stratum in self.strata))


class Difference(NamedTuple):
    """What one method has to be ``added`` to give another, in all outputs.

    ``size`` is its magnitude in the primary outputs, and ``noise`` a bound on its sampling error.
    """

    added: Array
    size: Array
    noise: Array

    @property
    def upper(self) -> Array:
        """An upper estimate of the true size."""
        if not self.noise.any():  # No site is unseen.
            return self.size * (1 + _ROUNDING)
        return MARGIN * (self.size + self.noise)

    def times(self, factor: float) -> "Difference":
        """Return it scaled, as for another atom number."""
        return Difference(*(factor * part for part in self))


class Reading:
    """Solves sites for the features of one estimator, and reads the outputs off near one mean."""

    mean: Array
    values: Array
    _jacobian: Array

    def __init__(self, trials: Trials, main: SiteEstimator, plan: Any) -> None:
        self.trials = trials
        self.plan = plan
        self._main = main
        # The features of each solved site, by method, atom number, given size and way of drawing.
        self._solved: dict[tuple[Method, int, int, bool], list[Array]] = {}

    @classmethod
    def of_sample(cls, trials: Trials, method: Method, sample: Sample) -> "Reading":
        """Return the reading around the mean that a method gives on a sample of all strata."""
        measurement = trials.measurement
        settings = trials.settings.with_method(method)
        plan = trials.plan
        while True:
            main, _ = measurement.estimators(plan, trials.sampled, settings)
            reading = cls(trials, main, plan)
            try:
                return reading.around(reading.features(method, sample).mean(axis=0))
            except SearchFailed as failure:
                plan = measurement.recover(plan, Job([], main), failure)

    def around(self, mean: Array) -> "Reading":
        """Read the outputs off near this mean from now on."""
        self.values, self._jacobian = self._main.outputs(mean)
        self.mean = mean
        return self

    def estimator(self, method: Method, n_atoms: int) -> SiteEstimator:
        """Return the estimator of the same features, for one atom number by any method."""
        if method.is_linear:  # Its features are its own, so the reading was made for it.
            return self._main
        trials = self.trials
        equations = trials.settings.with_method(method.rough).equations_of(n_atoms)
        if n_atoms not in (stratum.n_atoms for stratum in trials.sampled):
            equations = replace(equations, start=trials.start_of_smaller_sites)
        return self._main.with_equations(equations, n_atoms)

    def features(self, method: Method, sample: Sample) -> Array:
        """Return for each group of a sample what its strata add to the mean features."""
        parts = [
            stratum.share * self._by_group(method, stratum, sample) for stratum in sample.strata
        ]
        return np.sum(parts, axis=0)

    def outputs(self, method: Method, sample: Sample) -> Array:
        """Return the outputs of each group, to first order in its distance from the mean."""
        with np.errstate(invalid="ignore"):
            distances = self.features(method, sample) - self.mean
            return self.values + np.einsum("gvf,sgf->sgv", self._jacobian, distances)

    def finite_change(self, change: Array) -> Array:
        """Return how far the outputs move with the mean features, without linearising."""
        moved, _ = self._main.outputs(self.mean + np.nan_to_num(change, posinf=_HUGE, neginf=_HUGE))
        return moved - self.values

    def _by_group(self, method: Method, stratum: Stratum, sample: Sample) -> Array:
        n_groups = sample.n_sites // sample.group_size
        if stratum.size and stratum.size <= sample.n_sites:  # Each group has all its sites.
            whole = self._of_group(method, stratum, range(stratum.size), sample)
            return np.array([whole] * n_groups)
        size = sample.group_size
        if size == 1 and method.solves_each_site:
            return np.array(self._of_sites(method, stratum, sample)[:n_groups])
        groups = [range(k * size, (k + 1) * size) for k in range(n_groups)]
        return np.array([self._of_group(method, stratum, group, sample) for group in groups])

    def _of_group(self, method: Method, stratum: Stratum, sites: range, sample: Sample) -> Array:
        """Return the mean features of the sites with these numbers."""
        if method.solves_each_site:
            solved = self._of_sites(method, stratum, sample)
            return np.mean(solved[sites.start : sites.stop], axis=0)
        mean_site = stratum.listed(sites.start, sites.stop).collective()
        return self._solve(method, mean_site, sample, range(1))[0]

    def _of_sites(self, method: Method, stratum: Stratum, sample: Sample) -> list[Array]:
        """Return the features of at least the sample's sites. None is solved twice."""
        n_atoms = int(min(stratum.n_atoms, sample.most_atoms))
        key = method, stratum.n_atoms, n_atoms, sample.with_close_sites
        solved = self._solved.setdefault(key, [])
        if lacking := range(len(solved), min(sample.n_sites, stratum.size or sample.n_sites)):
            solved.extend(self._solve(method, stratum, sample, lacking))
        return solved

    def _solve(self, method: Method, stratum: Stratum, sample: Sample, sites: range) -> Array:
        n_atoms = int(min(stratum.n_atoms, sample.most_atoms))
        estimator = self.estimator(method, n_atoms)
        if n_atoms == stratum.n_atoms:
            sampler = SiteSampler(stratum, estimator, None, is_weighted=sample.with_close_sites)
            return sampler.of_sites(sites)
        has_loss = self.trials.settings.equations.noise.pair_loss
        at_once = max(1, _PAIRS_AT_ONCE // stratum.n_atoms**2)
        batches = [sites[k : k + at_once] for k in range(0, len(sites), at_once)]
        drawn = (stratum.sites(batch.start, batch.stop, has_loss) for batch in batches)
        features = np.concatenate([estimator.features(shrunk(each, n_atoms)) for each in drawn])
        return features * stratum.n_atoms / n_atoms


Side = tuple[Method, Reading]


def paired_difference(one: Side, other: Side, sample: Sample) -> Difference:
    """Return how the outputs change if the sample's strata are solved by the other method."""
    (method, reading), (other_method, other_reading) = one, other
    with np.errstate(invalid="ignore"):
        gaps = other_reading.outputs(other_method, sample) - reading.outputs(method, sample)
    gaps = np.nan_to_num(gaps, posinf=_HUGE, neginf=_HUGE)
    primary = reading.trials.measurement.primary
    added = gaps.mean(axis=0)
    size = np.abs(primary(added))
    # One site gives no scatter. But such slow sites are large, and differ little.
    if len(gaps) == 1:
        return Difference(added, size, size * sample.unseen_share)
    standard_error = primary(gaps.std(axis=0, ddof=1)) * math.sqrt(sample.unseen_share / len(gaps))
    student_factor = min(special.stdtrit(len(gaps) - 1, _CONFIDENCE), _LARGEST_STUDENT_FACTOR)
    return Difference(added, size, student_factor * standard_error)


def whole_difference(
    trials: Trials, one: Method, other: Method, sample: Sample
) -> tuple[Difference, Reading]:
    """Return the difference over all strata, each method on its own line, and one's reading."""
    reading = Reading.of_sample(trials, one, sample)
    other_reading = Reading.of_sample(trials, other, sample)
    return paired_difference((one, reading), (other, other_reading), sample), reading
