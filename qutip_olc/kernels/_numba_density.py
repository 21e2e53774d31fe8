"""The functions of `_density`, compiled.

The commutator goes through a matrix in panels of a few columns. A panel is copied into contiguous
memory, since rows that lie a power of two apart would evict each other from the cache.
"""

import numpy as np

from .._checks import Array
from ._density import Rates, RealMatrices
from ._layout import LANES, aligned_zeros
from ._simd import bit_count, compiled, fma, load, splat, store

_VECTORS = 4  # in one row of a panel; so many independent sums keep the processor busy
_PANEL = _VECTORS * LANES // 2  # complex columns


@compiled
def _local(
    x: Array, out: Array, dephasing: float, laser: float, decay: float, of_states: Array,
    fields: Array, scale: float, keep: float,
) -> None:  # fmt: skip
    n_lanes, n_blocks, size, _ = x.shape
    in_ground = np.array([float(bit_count(state)) for state in range(size)])
    gain = scale * decay
    for lane in range(n_lanes):
        field = scale * fields[lane]
        for block in range(n_blocks):
            halves = of_states[block] / 2
            for row in range(size):
                source = x[lane, block, row]
                target = out[lane, block, row]
                own_ground = in_ground[row]
                own_half = halves[row]
                for column in range(size):
                    gap = in_ground[column] - own_ground
                    rate = dephasing * in_ground[np.uint64(row ^ column)] + laser * gap * gap
                    rate = scale * (rate + own_half + halves[column])
                    change = complex(-rate, -field * gap) * source[column]
                    target[column] = change + target[column] if keep else change
                ground_bits = row if decay else 0
                while ground_bits:
                    bit = ground_bits & -ground_bits
                    ground_bits ^= bit
                    # This adds to the columns with that atom in |g⟩ those with it in |e⟩. Unsigned
                    # indices spare numba's test for negative ones.
                    for k in range(size // 2):
                        column = k + (k & -bit)  # k, with a zero put in at this bit
                        value = x[lane, block, np.uint64(row ^ bit), np.uint64(column)]
                        gained = complex(gain * value.real, gain * value.imag)
                        target[np.uint64(column + bit)] += gained


def set_local(x: Array, out: Array, rates: Rates, fields: Array, scale: float, keep: float) -> None:
    """Do the work of `_density.set_local`, for a ``keep`` of 0 or 1."""
    _local(x, out, *rates, fields, scale, keep)


@compiled
def _panel_product(starts: Array, columns: Array, values: Array, panel: Array, out: Array) -> None:
    """Multiply a panel by a sparse matrix. s0 … s3 are the sums of the four vectors of a row."""
    for row in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = splat(0.0)
        for entry in range(starts[row], starts[row + 1]):
            weight = splat(values[entry])
            first = _VECTORS * np.int64(columns[entry])
            s0 = fma(weight, load(panel, first), s0)
            s1 = fma(weight, load(panel, first + 1), s1)
            s2 = fma(weight, load(panel, first + 2), s2)
            s3 = fma(weight, load(panel, first + 3), s3)
        store(out, _VECTORS * row, s0)
        store(out, _VECTORS * row + 1, s1)
        store(out, _VECTORS * row + 2, s2)
        store(out, _VECTORS * row + 3, s3)


@compiled
def _commutator(
    starts: Array, columns: Array, values: Array, x: Array, out: Array, factor: complex,
    panel: Array, product: Array,
) -> None:  # fmt: skip
    n_lanes, n_blocks, size, _ = x.shape
    width = min(size, _PANEL)
    for lane in range(n_lanes):
        for block in range(n_blocks):
            source = x[lane, block]
            target = out[lane, block]
            for first in range(0, size, width):
                for row in range(size):
                    part = source[row, first : first + width]
                    for k in range(width):
                        panel[row, k] = part[k]
                _panel_product(starts, columns, values[block], panel, product)
                for row in range(size):
                    part = target[row, first : first + width]
                    for k in range(width):
                        product[row, k] *= factor
                        part[k] += product[row, k]
                for k in range(width):
                    mirrored = target[first + k]
                    for row in range(size):
                        mirrored[row] += product[row, k].conjugate()


def add_commutator(matrices: RealMatrices, x: Array, out: Array, factor: complex) -> None:
    """Do the work of `_density.add_commutator`."""
    panel, product = (
        aligned_zeros(2, x.shape[-1], _VECTORS).reshape(2, x.shape[-1], -1).view(complex)
    )
    _commutator(*matrices, x, out, complex(factor), panel, product)


@compiled
def add_losses(x: Array, out: Array, both_excited: Array, targets: Array, rates: Array) -> None:
    """Do the work of `_density.add_losses`."""
    size = out.shape[2]
    for lane in range(x.shape[0]):
        for block in range(x.shape[1]):
            for pair in range(len(both_excited)):
                rows = both_excited[pair]
                rate = rates[block, pair]
                for row in range(size):
                    source = x[lane, block, rows[row]]
                    target = out[lane, targets[block, pair], row]
                    for column in range(size):
                        value = source[rows[column]]
                        target[column] += complex(rate * value.real, rate * value.imag)


@compiled
def add_term(total: Array, term: Array, weight: float) -> float:
    """Do the work of `_density.add_term`."""
    squared_norm = 0.0
    for k in range(len(term)):
        total[k] += weight * term[k]
        squared_norm += term[k] * term[k]
    return squared_norm
