"""The terms of a master equation on stacks of density matrices, in NumPy.

`_numba_density` has the same functions, compiled. A stack is a contiguous complex array
(lanes, blocks, rows, columns) of Hermitian matrices of m atoms. Bit m − 1 − i of a row or a column
is set if atom i is in |g⟩. No superoperator is ever formed.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._checks import Array

_LARGEST_DENSE = 128  # rows; up to here a dense product beats SciPy's sparse one


class RealMatrices(NamedTuple):
    """One real sparse matrix for each block, in the CSR format. ``values`` is (blocks, entries)."""

    starts: Array
    columns: Array
    values: Array


class Rates(NamedTuple):
    """The noise of single atoms, and each state's own rate of decay, as (blocks, rows), in 1/s."""

    dephasing: float
    laser_dephasing: float
    decay: float
    of_states: Array


@functools.lru_cache(maxsize=16)
def _differences(size: int) -> tuple[Array, Array]:
    """Return for each entry in how many atoms its row and column differ, and their gap in Sᶻ."""
    states = np.arange(size)
    in_ground = np.bitwise_count(states).astype(np.int8)
    return np.bitwise_count(states[:, None] ^ states), in_ground - in_ground[:, None]


def set_local(x: Array, out: Array, rates: Rates, fields: Array, scale: float, keep: float) -> None:
    """Set ``out`` to keep·out + scale·(all of dρ/dt but the commutator and the gain from loss).

    Each entry decays and precesses by itself, in each lane with its field in rad/s along Sᶻ. Decay
    also moves each atom's ee part to its gg part.
    """
    size = x.shape[-1]
    n_differing, gaps = _differences(size)
    damping = rates.dephasing * n_differing + rates.laser_dephasing * gaps.astype(float) ** 2
    damping = damping + (rates.of_states[:, :, None] + rates.of_states[:, None, :]) / 2
    change = (-scale * damping - 1j * scale * fields[:, None, None, None] * gaps) * x
    out[...] = change + keep * out if keep else change
    if not rates.decay:
        return
    for atom in range(size.bit_length() - 1):
        side = (2**atom, 2, size >> (atom + 1))  # (atoms before, this atom, atoms after)
        shape = (-1, *side, *side)
        out.reshape(shape)[:, :, 1, :, :, 1] += (
            scale * rates.decay * x.reshape(shape)[:, :, 0, :, :, 0]
        )


def add_commutator(matrices: RealMatrices, x: Array, out: Array, factor: complex) -> None:
    """Add K + K† for K = factor·A·ρ. With the factor −i, that is −i[A, ρ] for a symmetric A."""
    size = x.shape[-1]
    starts, columns, values = matrices
    if size <= _LARGEST_DENSE:
        dense = np.zeros((len(values), size, size))
        dense[:, np.repeat(np.arange(size), np.diff(starts)), columns] = values
        half = (dense @ x.view(float)).view(complex)
    else:
        half = np.empty_like(x)
        for block, own_values in enumerate(values):
            matrix = sparse.csr_array((own_values, columns, starts), shape=(size, size))
            for lane in range(len(x)):
                half[lane, block] = (matrix @ x[lane, block].view(float)).view(complex)
    half *= factor
    out += half
    out += half.conj().swapaxes(2, 3)


def add_losses(x: Array, out: Array, both_excited: Array, targets: Array, rates: Array) -> None:
    """Add what lost pairs bring to the stack ``out``, of two atoms fewer than ``x``.

    For each pair, ``both_excited`` lists the rows with it in |ee⟩. ``targets`` and ``rates`` are
    (blocks, pairs): the block that is left when that pair is lost, and how fast.
    """
    for rows, own_targets, own_rates in zip(both_excited, targets.T, rates.T, strict=True):
        gain = own_rates[:, None, None] * x[:, :, rows[:, None], rows]
        np.add.at(out.swapaxes(0, 1), own_targets, gain.swapaxes(0, 1))


def add_term(total: Array, term: Array, weight: float) -> float:
    """Add weight·term to a sum, and return the term's squared norm. Both are flat and real."""
    # BLAS would start threads for this, which cost more than they gain on a busy machine.
    total += weight * term
    return float(np.einsum("i,i->", term, term))
