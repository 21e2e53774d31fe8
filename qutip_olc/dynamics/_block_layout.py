"""A density matrix as one block for each set of modes that still hold their atoms.

Loss makes no coherence between an empty mode and a full one, and takes atoms in pairs. So with loss
there are about 5ᴺ/2 numbers in place of 9ᴺ. Without it there is one block, of 4ᴺ.

Blocks of equally many atoms form a "level". A state is a flat array, level after level, each of
them a stack (lanes, blocks, rows, columns) as in `kernels._density`.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._memory import saturated
from ..kernels._levels import atom_spins
from ..spins._product import raisings, swaps


def n_entries(n_atoms: int, with_loss: bool) -> float:
    """Return how many complex numbers a state has."""
    if not with_loss:
        return saturated(4**n_atoms)
    return saturated((5**n_atoms + 3**n_atoms) // 2)


class Level(NamedTuple):
    """The blocks of m atoms. ``atoms`` is (blocks, m), and ``start`` is their first entry."""

    atoms: Array
    start: int

    @property
    def n_atoms(self) -> int:
        """The atoms in each block."""
        return self.atoms.shape[1]

    def stack(self, state: Array, n_lanes: int) -> Array:
        """Return this level's part of a state, as a view."""
        size = 2**self.n_atoms
        shape = (n_lanes, len(self.atoms), size, size)
        return state[n_lanes * self.start :][: math.prod(shape)].reshape(shape)


@functools.lru_cache(maxsize=32)
def levels_of(n_atoms: int, with_loss: bool) -> tuple[Level, ...]:
    """Return the levels, from that of all atoms down."""
    levels = []
    start = 0
    for count in range(n_atoms, -1, -2) if with_loss else [n_atoms]:
        sets = list(itertools.combinations(range(n_atoms), count))
        levels.append(Level(np.array(sets, int).reshape(len(sets), count), start))
        start += len(sets) * 4**count
    return tuple(levels)


class LostPairs(NamedTuple):
    """How the blocks of one level lose a pair.

    ``i`` and ``j`` are each pair's places within a block, ``both_excited`` the rows that have it in
    |ee⟩, and ``targets`` (blocks, pairs) the block of the next level that is left.
    """

    i: Array
    j: Array
    both_excited: Array
    targets: Array


@functools.lru_cache(maxsize=64)
def lost_pairs(n_atoms: int, count: int) -> LostPairs:
    """Return the losses of the blocks that hold ``count`` of N atoms."""
    i, j = np.triu_indices(count, 1)
    is_excited = atom_spins(count) > 0
    rows = np.nonzero((is_excited[:, i] & is_excited[:, j]).T)[1].reshape(len(i), -1)
    fewer = {atoms: k for k, atoms in enumerate(itertools.combinations(range(n_atoms), count - 2))}
    targets = [
        [fewer[atoms[:a] + atoms[a + 1 : b] + atoms[b + 1 :]] for a, b in zip(i, j, strict=True)]
        for atoms in itertools.combinations(range(n_atoms), count)
    ]
    return LostPairs(i, j, rows.astype(np.uint32), np.array(targets))


class Pattern(NamedTuple):
    """Where the Hamiltonian of m atoms has entries, in the CSR format.

    They are listed as the diagonal, the swaps of the atoms ``i`` and ``j``, and then S⁺ and S⁻ of
    the ``driven`` atoms. ``order`` sorts that list by rows.
    """

    starts: Array
    columns: Array
    order: Array
    i: Array
    j: Array
    driven: Array


@functools.lru_cache(maxsize=64)
def pattern_of(count: int, has_swaps: bool, has_drive: bool) -> Pattern:
    """Return the pattern of a block's Hamiltonian, with or without exchange and light."""
    none = np.zeros(0, int)
    swap_rows, swap_columns, i, j = swaps(count) if has_swaps and count > 1 else (none,) * 4
    raised, lowered, driven = raisings(count) if has_drive and count else (none,) * 3
    states = np.arange(2**count)
    rows = np.concatenate([states, swap_rows, raised, lowered])
    columns = np.concatenate([states, swap_columns, lowered, raised])
    order = np.argsort(rows, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(rows)))
    return Pattern(starts.astype(np.uint32), columns[order].astype(np.uint32), order, i, j, driven)


def product_state(atoms: Array, with_loss: bool) -> Array:
    """Return the state of atoms with these density matrices, which are (atoms, lanes, 2, 2)."""
    n_atoms, n_lanes = atoms.shape[:2]
    density = np.ones((n_lanes, 1, 1), complex)
    for atom in atoms:  # This is the Kronecker product.
        size = 2 * density.shape[1]
        density = (density[:, :, None, :, None] * atom[:, None, :, None, :]).reshape(-1, size, size)
    if not with_loss:
        return density.ravel()
    state = np.zeros(n_lanes * int(n_entries(n_atoms, with_loss)), complex)
    state[: density.size] = density.ravel()
    return state


def atom_matrices(state: Array, levels: tuple[Level, ...], n_lanes: int) -> Array:
    """Return each atom's density matrix, as (atoms, lanes, 2, 2). Its trace is its survival."""
    matrices = np.zeros((levels[0].n_atoms, n_lanes, 2, 2), complex)
    for level in levels:
        stack = level.stack(state, n_lanes)
        for place in range(level.n_atoms):
            side = (2**place, 2, 2 ** (level.n_atoms - place - 1))  # (before, this atom, after)
            traced = np.einsum("lkaibajb->klij", stack.reshape(*stack.shape[:2], *side, *side))
            np.add.at(matrices, level.atoms[:, place], traced)
    return matrices
