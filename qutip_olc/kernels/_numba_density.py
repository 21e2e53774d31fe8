"""The functions of `_density`, compiled.

Inner loops count from zero over plain slices, which lets the compiler use vector instructions.

The commutator goes through a matrix M in panels. A panel holds a few columns of M beside the same
columns of Mᵀ, so that one pass over the sparse H multiplies both. It is a copy in contiguous
memory, since rows that lie a power of two apart would evict each other from the cache.
"""

import functools

import numpy as np

from .._checks import Array
from ._density import Hamiltonians, Losses, Rates
from ._layout import LANES, aligned_zeros
from ._simd import bit_count, compiled, fma, load, splat, store, transposed

_VECTORS = 4  # in one row of a panel; so many independent sums keep the processor busy
_HALF = _VECTORS // 2  # the vectors of M, and those of Mᵀ
_WIDTH = _HALF * LANES  # the columns of each


@functools.lru_cache(maxsize=16)
def _is_ground(size: int) -> Array:
    """Return for each bit 1 where a state has it set, and else 0, as (bits, states)."""
    bits = np.arange(size.bit_length() - 1)
    return (np.arange(size) >> bits[:, None] & 1).astype(float)


@compiled
def _noise(
    x: Array, out: Array, dephasing: Array, laser_dephasing: Array, decay: Array, of_states: Array,
    is_ground: Array, scale: float, keep: bool,
) -> None:  # fmt: skip
    n_lanes, n_blocks, size, _ = x.shape
    n_ground = is_ground.sum(axis=0)
    n_differing = np.empty(size)  # between this row and each column
    for lane in range(n_lanes):
        per_atom = dephasing[lane]
        per_gap = laser_dephasing[lane]
        gain = scale * decay[lane]
        for block in range(n_blocks):
            own_rates = of_states[lane, block]
            for row in range(size):
                source = x[lane, block, row]
                target = out[lane, block, row]
                _count_differences(row, n_ground, n_differing)
                row_ground = n_ground[row]
                row_rate = own_rates[row]
                for column in range(size):
                    gap = n_ground[column] - row_ground
                    rate = per_atom * n_differing[column] + per_gap * gap * gap
                    rate += 0.5 * (row_rate + own_rates[column])
                    kept = target[column] if keep else 0.0
                    target[column] = kept - scale * rate * source[column]
                if gain:
                    _add_decays(x[lane, block], row, target, is_ground, gain)


@compiled
def _count_differences(row: int, n_ground: Array, counts: Array) -> None:
    """Count for each column the atoms in which it differs from a row."""
    if len(counts) < LANES:
        for column in range(len(counts)):
            counts[column] = bit_count(row ^ column)
        return
    for lane in range(LANES):
        counts[lane] = n_ground[(row % LANES) ^ lane]
    of_last_atoms = load(counts, 0)
    for vector in range(len(counts) // LANES):
        of_others = n_ground[np.uint64((row // LANES) ^ vector)]
        store(counts, vector, fma(splat(1.0), splat(of_others), of_last_atoms))


@compiled
def _add_decays(matrix: Array, row: int, target: Array, is_ground: Array, gain: float) -> None:
    """Add to one row what each of its atoms in |g⟩ gains from the entries with it in |e⟩."""
    for bit in range(len(is_ground)):
        step = 1 << bit
        if row & step:
            source = matrix[row - step]
            gaining = target[step:]
            has_atom_in_ground = is_ground[bit, step:]
            for k in range(len(gaining)):
                gaining[k] += gain * has_atom_in_ground[k] * source[k]


def set_noise(x: Array, out: Array, rates: Rates, scale: float, keep: bool) -> None:
    """Do the work of `_density.set_noise`."""
    of_atoms = (rates.dephasing, rates.laser_dephasing, rates.decay)
    _noise(x, out, *of_atoms, rates.of_states, _is_ground(x.shape[-1]), scale, keep)


@compiled
def _panel_product(starts: Array, columns: Array, values: Array, panel: Array, out: Array) -> None:
    """Multiply a panel by a sparse matrix. s0 … s3 are the sums of the four vectors of a row."""
    for row in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = splat(0.0)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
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
def _fill_panel(matrix: Array, first: int, panel: Array, plain_at: int, mirrored_at: int) -> None:
    """Copy the columns of M and of Mᵀ from vector ``first`` on, to these vectors of each row."""
    stride = len(matrix) // LANES  # the vectors in a row of M
    for row in range(len(matrix)):
        for k in range(_HALF):
            store(panel, _VECTORS * row + plain_at + k, load(matrix, stride * row + first + k))
    for k in range(_HALF):
        for tile in range(stride):
            source = LANES * (first + k) * stride + tile
            target = LANES * tile * _VECTORS + mirrored_at + k
            for place, vector in enumerate(transposed(matrix, source, stride)):
                store(panel, target + _VECTORS * place, vector)


@compiled
def _add_panel(product: Array, first: int, out: Array, straight: float, mirrored: float) -> None:
    """Add a product's left half to columns of ``out``, and its right half to the same rows."""
    stride = len(out) // LANES
    for row in range(len(out)):
        for k in range(_HALF):
            at = stride * row + first + k
            store(out, at, fma(splat(straight), load(product, _VECTORS * row + k), load(out, at)))
    for k in range(_HALF):
        for tile in range(stride):
            source = LANES * tile * _VECTORS + _HALF + k
            target = LANES * (first + k) * stride + tile
            for place, vector in enumerate(transposed(product, source, _VECTORS)):
                at = target + stride * place
                store(out, at, fma(splat(mirrored), vector, load(out, at)))


@compiled
def _commutator(
    starts: Array, columns: Array, values: Array, is_imaginary: bool, x: Array, out: Array,
    scale: float, panel: Array, product: Array,
) -> None:  # fmt: skip
    """Add B·M + (B·Mᵀ)ᵀ or −H·Mᵀ + (H·M)ᵀ. The first term comes from a panel's left half."""
    n_lanes, n_blocks, size, _ = x.shape
    plain_at = 0 if is_imaginary else _HALF
    of_first_term = scale if is_imaginary else -scale
    for lane in range(n_lanes):
        for block in range(n_blocks):
            for first in range(0, size // LANES, _HALF):
                _fill_panel(x[lane, block], first, panel, plain_at, _HALF - plain_at)
                _panel_product(starts, columns, values[lane, block], panel, product)
                _add_panel(product, first, out[lane, block], of_first_term, scale)


@compiled
def _small_commutator(
    starts: Array, columns: Array, values: Array, is_imaginary: bool, x: Array, out: Array,
    scale: float,
) -> None:  # fmt: skip
    """Do the same entry by entry, for matrices that are narrower than a panel."""
    n_lanes, n_blocks, size, _ = x.shape
    for lane in range(n_lanes):
        for block in range(n_blocks):
            source = x[lane, block]
            target = out[lane, block]
            for row in range(size):
                for entry in range(starts[row], starts[row + 1]):
                    other = columns[entry]
                    weight = scale * values[lane, block, entry]
                    for k in range(size):
                        if is_imaginary:
                            target[row, k] += weight * source[other, k]
                            target[k, row] += weight * source[k, other]
                        else:
                            target[row, k] -= weight * source[k, other]
                            target[k, row] += weight * source[other, k]


def add_commutator(hamiltonians: Hamiltonians, x: Array, out: Array, scale: float) -> None:
    """Do the work of `_density.add_commutator`."""
    matrices = (hamiltonians.starts, hamiltonians.columns, hamiltonians.values)
    size = x.shape[-1]
    if size < _WIDTH:
        _small_commutator(*matrices, hamiltonians.is_imaginary, x, out, scale)
    else:
        panel, product = aligned_zeros(2, size, _VECTORS)
        _commutator(*matrices, hamiltonians.is_imaginary, x, out, scale, panel, product)


@compiled
def _losses(sources: Array, rows: Array, rates: Array, x: Array, out: Array, scale: float) -> None:
    n_lanes, n_blocks, size, _ = out.shape
    for lane in range(n_lanes):
        for block in range(n_blocks):
            for way in range(sources.shape[1]):
                both_excited = rows[block, way]
                rate = scale * rates[lane, block, way]
                for row in range(size):
                    source = x[lane, sources[block, way], both_excited[row]]
                    target = out[lane, block, row]
                    for column in range(size):
                        target[column] += rate * source[both_excited[column]]


def add_losses(losses: Losses, x: Array, out: Array, scale: float) -> None:
    """Do the work of `_density.add_losses`."""
    _losses(*losses, x, out, scale)


@compiled
def add_term(total: Array, term: Array, weight: float) -> float:
    """Do the work of `_density.add_term`."""
    n_vectors = len(term) // LANES
    squares = splat(0.0)
    for vector in range(n_vectors):
        value = load(term, vector)
        store(total, vector, fma(splat(weight), value, load(total, vector)))
        squares = fma(value, value, squares)
    of_lanes = np.empty(LANES)
    store(of_lanes, 0, squares)
    squared_norm = of_lanes.sum()
    for k in range(LANES * n_vectors, len(term)):
        total[k] += weight * term[k]
        squared_norm += term[k] * term[k]
    return squared_norm
