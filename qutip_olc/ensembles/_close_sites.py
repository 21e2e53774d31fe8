"""Sites that each have a close pair, and the weights that make them stand for a stratum.

What collisions do beyond first order goes with the squares of the couplings, and in a shift with
their cubes. So it hangs on rare pairs that overlap strongly. A few hundred sites miss those, and
then their mean is off and their scatter too small.

The cure is importance sampling. With h the mean closeness of a site's pairs, and a constant H, any
thermal mean is split in two:

    E[f] = E[f H/(H + h)] + E[h f/(H + h)]

A sample's own site gives the first part, in which close pairs weigh little. The second comes from a
site that is built around a pair of `close_pairs`, whose weight holds the factor h. Only sites of
two atoms need both. Larger ones have ordinary pairs beside the close one, so their H is 0.
"""

import functools
from dataclasses import replace
from typing import cast

import numpy as np

from .._checks import Array
from .._streams import CLOSE_SITES, sample_numbers
from ..clock._close_pairs import N_NUMBERS, close_pairs, closeness
from ..clock._trap import Neighbours, Trap
from ._strata import Stratum

KURTOSIS = 12.0  # about the excess that weighted samples keep; plain ones have thousands
_EVEN_CLOSENESS = 3.0  # H of two atoms, which is about the thermal mean of h
_MOST_ATOMS = 64  # Larger sites have so many pairs that they meet the close ones by themselves.
_MOSTLY_ALLOWED = 0.9  # Atoms that often meet in one mode have too few for any pair to stand out.
_FIRST_NUMBER = 2**39  # Close sites are numbered from here, beyond any others that are solved.
_SAMPLES_AT_ONCE = 32


def usual_phase(stratum: Stratum, seconds: float) -> float:
    """Return the phase in rad that a usual pair of a trap gathers in so long a time."""
    trap = cast(Trap, stratum.source)
    pair = trap._pair_couplings(trap._mean_strengths(1))
    return float(seconds * np.hypot(pair.C, pair.X))


def has_rare_pairs(stratum: Stratum) -> bool:
    """Tell whether a stratum's sites are thermal, and would mostly miss the close pairs."""
    trap = stratum.source
    if not isinstance(trap, Trap) or stratum.size is not None or stratum.repeated is not None:
        return False
    if trap.calibration == "site":  # Hot atoms, which get large weights, then make the tail.
        return False
    has_few_pairs = 2 <= stratum.n_atoms <= _MOST_ATOMS
    return has_few_pairs and trap._allowed_share(stratum.n_atoms) > _MOSTLY_ALLOWED


def sites_per_sample(n_atoms: int) -> int:
    """Return how many sites of this size a sample has."""
    return 2 if n_atoms == 2 else 1


def _close_sites(trap: Trap, n_atoms: int, seed: int, samples: range) -> tuple[Array, Array]:
    """Return the uniform numbers of each sample's close site, and the weight of its pair."""
    random = sample_numbers(4 * n_atoms + N_NUMBERS, seed, samples, CLOSE_SITES, n_atoms)
    for_site, for_pair = np.split(random, [4 * n_atoms], axis=1)
    uniform, for_order = np.split(for_site.reshape(-1, n_atoms, 4), [3], axis=2)
    uniform[:, :2], weights = close_pairs(trap, for_pair)
    # A user's state or operator may tell the atoms apart, so the pair can be any two of them.
    uniform = np.take_along_axis(uniform, np.argsort(for_order, axis=1), axis=1)
    # These atoms are independent. A site that Pauli's rule forbids gives its weight to the others.
    is_allowed = trap._are_allowed(trap._atoms(uniform))
    if not is_allowed.all():  # No user's function should see such a site.
        allowed = trap._site_numbers(n_atoms, seed, samples.start, samples.stop)
        uniform = np.where(is_allowed[:, None, None], uniform, allowed)
    return uniform, weights * is_allowed / trap._allowed_share(n_atoms)


@functools.lru_cache(maxsize=16)  # The rows of a budget and the steps of a fit share most of them.
def _weighted_draws(trap: Trap, n_atoms: int, seed: int, samples: range) -> tuple[Array, Array]:
    """Return the draws and the weights of some samples' close sites, and then of their own."""
    # Under gravity, closeness has to count the same neighbours in a pool as on a site.
    trap = trap._among_neighbours(lambda distances, _: Neighbours(1.0, np.ones(len(distances))))
    parts = [
        _close_sites(trap, n_atoms, seed, samples[first : first + _SAMPLES_AT_ONCE])
        for first in range(0, len(samples), _SAMPLES_AT_ONCE)
    ]
    uniform, weights = map(np.concatenate, zip(*parts, strict=True))
    even = 0.0
    if sites_per_sample(n_atoms) == 2:
        even = _EVEN_CLOSENESS
        own = trap._site_numbers(n_atoms, seed, samples.start, samples.stop)
        uniform = np.concatenate([uniform, own])
        weights = np.concatenate([weights, np.full(len(samples), even)])
    return trap._atoms(uniform), weights / (even + closeness(trap, uniform).mean(axis=1))


def weighted_samples(stratum: Stratum, samples: range) -> tuple[Stratum, Array]:
    """Return the sites of these samples, and their weights as (sites per sample, samples)."""
    trap = cast(Trap, stratum.source)._without_collisions()
    draws, weights = _weighted_draws(trap, stratum.n_atoms, stratum.seed, samples)
    numbers = np.concatenate([_FIRST_NUMBER + np.array(samples), samples])[: len(draws)]
    return replace(stratum, draws=draws, numbers=numbers), weights.reshape(-1, len(samples))


def typical_site(stratum: Stratum) -> Stratum:
    """Return one site whose atoms lie at even quantiles of the gas. No seed changes it."""
    quantiles = (np.arange(stratum.n_atoms) + 0.5) / stratum.n_atoms
    uniform = np.random.default_rng(0).permuted(np.tile(quantiles, (3, 1)), axis=1).T
    draws = cast(Trap, stratum.source)._atoms(uniform[None])
    return replace(stratum, draws=draws, numbers=np.array([_FIRST_NUMBER - 1]))
