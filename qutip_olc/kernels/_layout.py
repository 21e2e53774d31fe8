"""The full space, ordered by the number of atoms in |g⟩, for the matrix-free kernels."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._checks import Array

LANES = 8  # vectors that are propagated side by side
_CACHE_LINE = 64  # bytes


@dataclass(frozen=True, eq=False)
class Layout:
    """An order of the 2^N states in which those with equal Sᶻ form a block of rows.

    A state is a number, whose bit N − 1 − i is set if atom i is in |g⟩. Collisions conserve Sᶻ, so
    without a drive each block evolves by itself.
    """

    n_atoms: int
    states: Array  # the state in each row
    rows: Array  # the row of each state
    starts: tuple[int, ...]  # the first row with k atoms in |g⟩, for k = 0 … N + 1

    def block(self, k: int) -> slice:
        """Return the rows with k atoms in |g⟩."""
        return slice(self.starts[k], self.starts[k + 1])

    @functools.cached_property
    def magnetisation(self) -> Array:
        """Sᶻ of each row."""
        return self.n_atoms / 2 - np.bitwise_count(self.states)


@functools.lru_cache(maxsize=4)
def layout_of(n_atoms: int) -> Layout:
    """Return the layout of N atoms."""
    numbers = np.arange(2**n_atoms, dtype=np.int32)
    states = np.argsort(np.bitwise_count(numbers), kind="stable").astype(np.int32)
    rows = np.empty_like(states)
    rows[states] = numbers
    sizes = (math.comb(n_atoms, k) for k in range(n_atoms + 1))
    return Layout(n_atoms, states, rows, (0, *itertools.accumulate(sizes)))


def aligned_zeros(*shape: int) -> Array:
    """Return zeros of shape (*shape, LANES), with each row in one cache line."""
    size = math.prod(shape) * LANES
    raw = np.zeros(size + LANES)
    address = raw.__array_interface__["data"][0]
    skip = (-address % _CACHE_LINE) // raw.itemsize
    return raw[skip : skip + size].reshape(*shape, LANES)
