"""Compiled matrix-free kernels. `_kernels_scipy` has the same three functions.

Σ Aᵢⱼ S⁺ᵢS⁻ⱼ connects the states that differ from one "hub" state by one flip. So each hub's
neighbours are read once, multiplied by a small dense matrix in the cache, and added back: about
N memory accesses per state instead of N²/4.
"""

import numba
import numpy as np

from .._checks import Array
from ._layout import LANES, Layout, aligned_zeros
from ._simd import fma, load, lowest_bit, negated, splat, store

_WIDTH = 32  # of the padded coupling matrix; its last row couples the hub itself
_HUB = _WIDTH - 1

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@_compiled
def _add_couplings(
    hubs: Array, flip: int, mask: int, rows: Array, offset: int, matrix: Array,
    driven: bool, x: Array, out: Array, bits: Array, places: Array, local: Array,
) -> None:  # fmt: skip
    for index in range(len(hubs)):
        hub = np.int64(hubs[index])
        free, count = (hub ^ flip) & mask, np.uint64(0)
        while free:
            bit = lowest_bit(free)
            place = rows[np.uint64(hub ^ (1 << bit))] - offset
            bits[count], places[count] = bit, place
            store(local, count, load(x, place))
            free &= free - 1
            count += np.uint64(1)
        if driven:
            bits[count], places[count] = _HUB, index
            store(local, count, load(x, index))
            count += np.uint64(1)
        size = np.int64(count)
        for first in range(0, size, 4):
            i = np.uint64(first)
            b0, b1 = bits[i], bits[i + np.uint64(1)]
            b2, b3 = bits[i + np.uint64(2)], bits[i + np.uint64(3)]
            s0 = s1 = s2 = s3 = splat(0.0)
            for j in range(count):
                value, row = load(local, j), bits[j] * np.uint64(_WIDTH)
                s0 = fma(splat(matrix[row + b0]), value, s0)
                s1 = fma(splat(matrix[row + b1]), value, s1)
                s2 = fma(splat(matrix[row + b2]), value, s2)
                s3 = fma(splat(matrix[row + b3]), value, s3)
            one = splat(1.0)
            place = places[i]
            store(out, place, fma(one, s0, load(out, place)))
            if first + 1 < size:
                place = places[i + np.uint64(1)]
                store(out, place, fma(one, s1, load(out, place)))
            if first + 2 < size:
                place = places[i + np.uint64(2)]
                store(out, place, fma(one, s2, load(out, place)))
            if first + 3 < size:
                place = places[i + np.uint64(3)]
                store(out, place, fma(one, s3, load(out, place)))


@_compiled
def _series(
    hubs: Array, flip: int, mask: int, rows: Array, offset: int, matrix: Array, driven: bool,
    diagonal: Array, magnetisation: Array, field: Array, x: Array, real: Array, imaginary: Array,
    out: Array, work: Array,
) -> None:  # fmt: skip
    size, n_outputs, stride = len(x), real.shape[1], out.shape[2]
    bits, places = np.zeros(_WIDTH + 4, np.uint64), np.zeros(_WIDTH + 4, np.int64)
    current, other, local = work[:size], work[size : 2 * size], work[2 * size :]
    for row in range(size):
        store(current, row, load(x, row))
    for term in range(len(real)):
        for output in range(n_outputs):
            a, b = load(real, term * n_outputs + output), load(imaginary, term * n_outputs + output)
            first = 2 * output * stride + offset
            for row in range(size):
                value = load(current, row)
                store(out, first + row, fma(a, value, load(out, first + row)))
                store(out, first + stride + row, fma(b, value, load(out, first + stride + row)))
        if term == len(real) - 1:
            break
        lane_field = load(field, 0)
        for row in range(size):
            energy = fma(splat(magnetisation[row]), lane_field, splat(diagonal[row]))
            store(other, row, fma(energy, load(current, row), negated(load(other, row))))
        _add_couplings(
            hubs, flip, mask, rows, offset, matrix, driven, current, other, bits, places, local
        )
        if term == 0:
            other *= 0.5
        current, other = other, current


def add_series(
    layout: Layout, k: int | None, exchange: Array, drive: Array, diagonal: Array, field: Array,
    x: Array, coefficients: Array, out: Array,
) -> None:  # fmt: skip
    """Add Σₙ cₙ Tₙ(A/2)·x to ``out``, on the block with k flips or, for None, everywhere.

    A = Σ exchangeᵢⱼ S⁺ᵢS⁻ⱼ + Σ driveᵢ (S⁺ᵢ + S⁻ᵢ) + diagonal + field·Sᶻ, with one field per lane.
    ``x`` is real, ``coefficients`` is (terms, outputs, lanes), and ``out`` is (outputs, real or
    imaginary, all rows, lanes).
    """
    n = layout.n_atoms
    matrix = np.zeros((_WIDTH, _WIDTH))
    matrix[:n, :n] = exchange[::-1, ::-1]
    matrix[_HUB, :n] = matrix[:n, _HUB] = drive[::-1]
    if k is None:
        block, hubs, flip = slice(0, 2**n), layout.states, -1
    elif 2 * k <= n:  # take the hubs from the side that has fewer
        block, hubs, flip = (
            layout.block(k),
            layout.states[layout.block(k - 1) if k else slice(0)],
            -1,
        )
    else:
        block, hubs, flip = (
            layout.block(k),
            layout.states[layout.block(k + 1) if k < n else slice(0)],
            0,
        )
    _series(
        hubs, flip, 2**n - 1, layout.rows, block.start, matrix.ravel(), k is None,
        diagonal, layout.magnetisation[block], field, x,
        np.ascontiguousarray(coefficients.real), np.ascontiguousarray(coefficients.imag),
        out, aligned_zeros(2 * len(x) + _WIDTH),
    )  # fmt: skip


@_compiled
def _product(states: Array, shift: int, left: Array, right: Array, out: Array) -> None:
    size, n_left, n_right = len(states), left.shape[1], right.shape[1]
    for row in range(size):
        i, j = states[row] >> shift, states[row] & (n_right - 1)
        a, b, c, d = load(left, i), load(left, n_left + i), load(right, j), load(right, n_right + j)
        store(out, row, fma(a, c, fma(negated(b), d, splat(0.0))))
        if len(out) == 2:
            store(out, size + row, fma(a, d, fma(b, c, splat(0.0))))


def product_state(layout: Layout, left: Array, right: Array, is_real: bool) -> Array:
    """Return left ⊗ right in each lane, as (real and perhaps imaginary part, rows, lanes)."""
    out = aligned_zeros(1 if is_real else 2, len(layout.states))
    left_parts, right_parts = (np.array([half.real, half.imag]) for half in (left, right))
    _product(layout.states, len(right).bit_length() - 1, left_parts, right_parts, out)
    return out


@_compiled
def _spins(states: Array, rows: Array, n: int, state: Array, sums: Array) -> None:
    size = len(states)
    for row in range(size):
        hub = np.int64(states[row])
        a, b = load(state, row), load(state, size + row)
        weight = fma(a, a, fma(b, b, splat(0.0)))
        free = ~hub & (size - 1)
        while free:
            bit = lowest_bit(free)
            other = rows[np.uint64(hub ^ (1 << bit))]
            c, d = load(state, other), load(state, size + other)
            store(sums, bit, fma(a, c, fma(b, d, load(sums, bit))))
            store(sums, n + bit, fma(a, d, fma(negated(b), c, load(sums, n + bit))))
            store(sums, 2 * n + bit, fma(splat(1.0), weight, load(sums, 2 * n + bit)))
            free &= free - 1


def mean_spins(layout: Layout, state: Array) -> tuple[Array, Array]:
    """Return ⟨S⁺ᵢ⟩ and ⟨Sᶻᵢ⟩ as (atoms, lanes)."""
    sums = np.zeros((3, layout.n_atoms, LANES))
    _spins(layout.states, layout.rows, layout.n_atoms, state, sums)
    real, imaginary, excited = sums[:, ::-1]
    return real + 1j * imaginary, excited - 0.5
