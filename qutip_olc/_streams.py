"""Random numbers that a seed fixes, whoever draws them and in whatever order."""

import functools
import secrets
from typing import Any

import numpy as np

from ._checks import Array, integer

# The purposes for which a seed has a stream.
SITES, EVEN_SITES, EVEN_REDRAW, OCCUPATION, TRAJECTORIES, FIT_GROUP, CROWDED = range(7)
SITE_TERMS = 8  # the random numbers of users' terms
CLOSE_SITES = 9
_FRACTION_BITS = 53


def checked_seed(seed: Any) -> int:
    """Return the seed, or a fresh one that can be written down."""
    return secrets.randbits(48) if seed is None else integer("seed", seed, 0)


def stream(seed: int, *purpose: int) -> np.random.SeedSequence:
    """Return the independent stream that a seed has for one purpose."""
    return np.random.SeedSequence(seed, spawn_key=purpose)


def sample_numbers(width: int, seed: int, samples: range, *purpose: int) -> Array:
    """Return numbers in [0, 1), as (samples, width). Each has a fixed place in the stream."""
    bits = np.random.PCG64(stream(seed, *purpose))
    bits.advance(width * samples.start)
    return np.random.Generator(bits).random((len(samples), width))


def site_numbers(
    n_atoms: int, seed: int, start: int, stop: int, *purpose: int, attempt: int = 0
) -> Array:
    """Return the `sample_numbers` of sites, as (sites, atoms, 3)."""
    numbers = sample_numbers(3 * n_atoms, seed, range(start, stop), *purpose, n_atoms, attempt)
    return numbers.reshape(-1, n_atoms, 3)


def even_net_size(n_atoms: int) -> int:
    """Return the sites in an `even_net`. Large sites average themselves."""
    return 256 if n_atoms <= 24 else 64 if n_atoms <= 64 else 16


@functools.lru_cache(maxsize=64)
def _sobol_net(n_atoms: int) -> Array:
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(3 * n_atoms, rng=0).random(even_net_size(n_atoms))
    # The first dimensions are the most even, and go to each atom's first number.
    return (points * 2**_FRACTION_BITS).astype(np.int64).reshape(-1, 3, n_atoms).swapaxes(1, 2)


def even_net(n_atoms: int, seed: int, net: int) -> Array:
    """Return a "net": numbers in [0, 1), as (sites, atoms, 3), that cover that cube evenly.

    This is randomised quasi-Monte Carlo: a random digital shift of a scrambled Sobol net makes
    each site exactly uniform, and the nets independent of each other.
    """
    rng = np.random.default_rng(stream(seed, EVEN_SITES, n_atoms, net))
    shift = rng.integers(2**_FRACTION_BITS, size=(n_atoms, 3))
    return (_sobol_net(n_atoms) ^ shift) / 2**_FRACTION_BITS
