"""The samplers and estimators through which `averaging` gets at sites and engines.

An engine gives a site's "signals": its numbers of excited and surviving atoms. An estimator turns
those into "features", numbers that may be averaged over sites, and their mean into the outputs.
"""

import abc
import copy
import functools
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._checks import Array
from .._streams import TRAJECTORIES, even_net_size, stream
from ..averaging._job import Estimator, Sampler
from ..averaging._stopping import look_at_clock
from ..dynamics._noise import Noise
from ..engines._base import Engine, Equations, Scan, Seeds
from ..engines._engine_choice import Choice, choose_engine
from ..ensembles._close_sites import (
    KURTOSIS,
    has_rare_pairs,
    sites_per_sample,
    typical_site,
    weighted_samples,
)
from ..ensembles._integral import weighted_site
from ..ensembles._sources import OwnSites
from ..ensembles._strata import Stratum
from ..intake._start import Start
from ..spins._sites import BYTES_PER_PAIR, SiteBatch

_BATCH_BYTES = 2**24
_SECONDS_PER_CLOSE_PAIR = 2e-4
_SECONDS_PER_PAIR = 1e-7
_SECONDS_PER_OWN_SITE = 2e-4  # to call a user's function, and check its SpinModel
_LONGEST_CONTROL_PULSE = 4  # relative to that of a typical site
_TRAJECTORY_REPRODUCIBILITY = 1e-5  # Jumps are located to 1e-7 in the norm.
_ROUGH_REPRODUCIBILITY = 3e-6  # Another processor may take other steps.
_SPREAD_OF_SINGLE_ATOMS = 1e-6  # First order is exact for them, so the samples go to the pairs.
SPREAD_EXPONENT = 1.5  # A site's signal changes as N², and scatters relatively as 1/√N.


class Request(NamedTuple):
    """Sequences, and the detunings in Hz at which the signals of all of them are wanted."""

    scan: Scan
    detunings: Array


class SearchFailed(Exception):
    """An estimator did not find the centres of the sequences with these numbers."""

    def __init__(self, estimator: Estimator, indices: list[int]) -> None:
        super().__init__(indices)
        self.estimator = estimator
        self.indices = indices


class SiteEstimator(Estimator):
    """An estimator whose features come from the signals of engines.

    ``choices`` has the engine of each atom number, and ``requests`` what is asked of it. A subclass
    owes `_features`, beside the ``width`` and ``outputs`` of any `Estimator`.
    """

    is_first_order = False

    def __init__(self, choices: dict[int, Choice], requests: list[Request]) -> None:
        self.choices = choices
        self.requests = requests

    @abc.abstractmethod
    def _features(self, engine: Any) -> Array:
        """Return the features of an engine's sites, as (sites, groups, features)."""

    def features(self, sites: SiteBatch, seeds: Seeds = ()) -> Array:
        """Solve a batch of sites, and return their features, as (sites, groups, features)."""
        look_at_clock()
        scan, detunings = self.requests[0]
        engines = self.choices[sites.n_atoms].engines(sites, seeds, scan, len(detunings))
        return np.concatenate([self._features(engine) for engine in engines])

    def integral(self, strata: list[Stratum]) -> Array:
        """Return the mean features of all sites, for an estimator of first order."""
        engine, equations = next(iter(self.choices.values()))
        scan = [segments for request in self.requests for segments in request.scan]
        return self._features(engine(weighted_site(strata, scan), equations))[0]

    def with_equations(self, equations: Equations, n_atoms: int) -> Self:
        """Return the estimator of the same features, for one atom number by other equations."""
        scan, detunings = max(self.requests, key=lambda request: len(request.detunings))
        other = copy.copy(self)
        other.choices = {n_atoms: choose_engine(equations, n_atoms, scan, len(detunings))}
        return other

    def cost(self, n_atoms: int) -> float:
        """Return the modelled seconds per site."""
        choice = self.choices[n_atoms]
        return sum(choice.seconds(n_atoms, scan, len(points)) for scan, points in self.requests)

    def memory(self, n_atoms: int) -> float:
        """Return the bytes per site of a batch."""
        engine, equations = self.choices[n_atoms]
        return max(
            engine.memory(equations, n_atoms, scan, len(detunings))
            for scan, detunings in self.requests
        )


def same_engine_for_all(
    engine: type[Engine], strata: list[Stratum], start: Start, loss: bool = False
) -> dict[int, Choice]:
    """Return the choices of an estimator that uses one closed formula for every atom number."""
    return {
        stratum.n_atoms: Choice(engine, Equations(noise=Noise(pair_loss=loss), start=start))
        for stratum in strata
    }


def _seconds_to_draw(stratum: Stratum) -> float:
    """Return the modelled time to draw a site and find its couplings."""
    seconds = _SECONDS_PER_PAIR * stratum.n_atoms**2
    if not isinstance(stratum.source, OwnSites):
        return seconds
    n_calls = even_net_size(stratum.n_atoms) if stratum.source.pooled else 1
    return n_calls * (_SECONDS_PER_OWN_SITE + seconds)


class SiteSampler(Sampler):
    """The samples of one stratum.

    A sample is one site. If it ``is_weighted`` and the stratum has rare pairs, it is one of
    `weighted_samples`. But listed sites that are solved by trajectories are never used up, so
    there a sample is one more pass through them all. A net of the control has only the first
    ``1 / net_parts`` of the sites of a quasi-random net.
    """

    def __init__(
        self,
        stratum: Stratum,
        main: SiteEstimator,
        control: SiteEstimator | None,
        net_parts: int = 1,
        is_weighted: bool = False,
    ) -> None:
        self._stratum = stratum
        self._main = main
        self._control = control
        self._equations = main.choices[stratum.n_atoms].equations
        # Trajectories scatter more than any rare pair.
        is_deterministic = not self._equations.solver.ntraj
        self.is_weighted = is_weighted and is_deterministic and has_rare_pairs(stratum)
        self._of_typical_site: dict[int, Array] = {}  # by the number of estimators
        is_rest = control is not None and control.is_first_order  # It has a tail at any size.
        self.kurtosis = KURTOSIS if self.is_weighted or is_rest else 0.0
        self.share = stratum.share
        self.spread = stratum.n_atoms**SPREAD_EXPONENT
        if stratum.n_atoms == 1 and control is not None and control.is_first_order:
            self.spread = _SPREAD_OF_SINGLE_ATOMS
        self.size = stratum.size
        self.is_noisy = stratum.is_random
        self.net_units = even_net_size(stratum.n_atoms) // net_parts
        if self._equations.is_rough:
            self.reproducibility = _ROUGH_REPRODUCIBILITY
        if self._equations.solver.ntraj:
            self.size = None
            self.units = stratum.size or 1
            self.reproducibility = _TRAJECTORY_REPRODUCIBILITY

    def _estimators(self, with_main: bool, with_control: bool) -> list[SiteEstimator]:
        estimators = []
        if with_main:
            estimators.append(self._main)
        if with_control and self._control is not None:
            estimators.append(self._control)
        return estimators

    def cost(self, with_main: bool, with_control: bool) -> float:
        n_atoms = self._stratum.n_atoms
        seconds = _seconds_to_draw(self._stratum)
        for estimator in self._estimators(with_main, with_control):
            seconds += estimator.cost(n_atoms)
        if with_main and self.is_weighted:
            return sites_per_sample(n_atoms) * seconds + _SECONDS_PER_CLOSE_PAIR
        return seconds

    def samples(self, start: int, stop: int, with_control: bool) -> Array:
        estimators = self._estimators(True, with_control)
        if self._stratum.stands_for:
            return np.tile(self._integral, (stop - start, 1, 1 + with_control))
        if self._stratum.size == self.size:
            return self._of_samples(estimators, range(start, stop))
        passes = [
            self._features(estimators, self._stratum, range(self.units), repeat)
            for repeat in range(start, stop)
        ]
        return np.array([features.mean(axis=0) for features in passes])

    def of_sites(self, numbers: range) -> Array:
        """Return the main features of single sites, whatever a sample is."""
        return self._of_samples([self._main], numbers)

    def _of_samples(self, estimators: list[SiteEstimator], samples: range) -> Array:
        if self.is_weighted:
            return self._weighted_features(estimators, samples)
        return self._features(estimators, self._stratum, samples)

    def _weighted_features(self, estimators: list[SiteEstimator], samples: range) -> Array:
        """Return the features of samples that have close sites.

        The weights of a sample sum to 1 only on average. So they act on the distance from a
        typical site, lest their own scatter be taken for that of the signal.
        """
        if len(estimators) not in self._of_typical_site:
            typical = self._features(estimators, typical_site(self._stratum), range(1))
            self._of_typical_site[len(estimators)] = np.nan_to_num(typical, posinf=0, neginf=0)
        typical = self._of_typical_site[len(estimators)]
        sites, weights = weighted_samples(self._stratum, samples)
        distances = self._features(estimators, sites, range(weights.size)) - typical
        distances[weights.ravel() == 0] = 0  # An observable can be infinite.
        by_sample = distances.reshape(*weights.shape, *typical.shape[1:])
        return typical + np.einsum("ks,ksgf->sgf", weights, by_sample)

    @functools.cached_property
    def _integral(self) -> Array:
        """The one sample of an integral. Beside sampled ensembles, it is its own control."""
        return self._main.integral([self._stratum]) / self.share

    def nets(self, start: int, stop: int) -> Array:
        if self._stratum.stands_for:
            return self.samples(start, stop, False)
        listed = self._stratum.even_nets(start, stop, self.net_units)
        features = self._features(self._estimators(False, True), listed, range(listed.size or 0))
        by_net = features.reshape(stop - start, -1, *features.shape[1:])  # (nets, sites, …)
        return by_net.mean(axis=1)

    def _features(
        self, estimators: list[SiteEstimator], stratum: Stratum, numbers: range, repeat: int = 0
    ) -> Array:
        """Return the estimators' features side by side, for the sites of these numbers."""
        n_atoms = stratum.n_atoms
        bytes_per_site = BYTES_PER_PAIR * n_atoms**2 + sum(e.memory(n_atoms) for e in estimators)
        batch_size = max(1, int(_BATCH_BYTES / bytes_per_site))
        batches = [
            self._features_of_batch(
                estimators, stratum, numbers[first : first + batch_size], repeat
            )
            for first in range(0, len(numbers), batch_size)
        ]
        return np.concatenate(batches)

    def _features_of_batch(
        self, estimators: list[SiteEstimator], stratum: Stratum, numbers: range, repeat: int
    ) -> Array:
        sites = stratum.sites(numbers.start, numbers.stop, self._equations.noise.pair_loss)
        seeds = []
        if self._equations.solver.ntraj and self._main in estimators:
            seeds = [
                stream(stratum.seed, TRAJECTORIES, stratum.n_atoms, k, repeat) for k in numbers
            ]
        # A site whose f̄ is near zero has a very long pulse, in which first order grows without
        # bound. That would make the control variate noisy, so its pulses are cut short.
        least_factor = stratum.rabi_factor / _LONGEST_CONTROL_PULSE
        brief = replace(sites, reference_rabi_factor=sites.reference_rabi_factor.clip(least_factor))
        parts = [
            estimator.features(sites if estimator is self._main else brief, seeds)
            for estimator in estimators
        ]
        return np.concatenate(parts, axis=2)
