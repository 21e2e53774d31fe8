"""The terms of a spin Hamiltonian, by SciPy's sparse products."""

import functools

import numpy as np
from scipy import sparse

from ..._checks import Array
from .._layout import LANES, Layout
from .._series import negligible_squares
from .._single import RAISING, magnetisation, summed_over_atoms

_BLOCK_BITS = 11  # The states of so many atoms make a block of hubs that fits in the cache.


@functools.lru_cache(maxsize=64)
def _neighbours(layout: Layout, hub_block: int, block: int) -> sparse.csr_array:
    """Return the matrix that picks, for each atom and hub, the state with that atom flipped."""
    hubs = layout.states[layout.block(hub_block)]
    bits = 1 << np.arange(layout.n_atoms - 1, -1, -1, dtype=np.int32)[:, None]
    reaches = ((hubs & bits) == 0) == (block > hub_block)
    columns = layout.rows[(hubs ^ bits)[reaches]] - layout.starts[block]
    starts = np.concatenate([[0], np.cumsum(reaches)])
    shape = (reaches.size, layout.starts[block + 1] - layout.starts[block])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=shape)


def _exchanged(layout: Layout, k: int, exchange: Array, x: Array) -> Array:
    """Return the exchange term times x, within the block of k atoms in |g⟩."""
    hub_block = k - 1 if 0 < 2 * k <= layout.n_atoms else k + 1
    picking = _neighbours(layout, hub_block, k)
    picked = (picking @ x).reshape(layout.n_atoms, -1)  # (atoms, hubs × lanes)
    return picking.T @ (exchange @ picked).reshape(-1, LANES)


def _driven(layout: Layout, exchange: Array, drive: Array, x: Array) -> Array:
    """Return the exchange and the drive times x, on the whole space."""
    out = np.zeros_like(x)
    for k in range(1, layout.n_atoms + 1):
        hubs = layout.block(k - 1)
        block = layout.block(k)
        picking = _neighbours(layout, k - 1, k)
        picked = (picking @ x[block]).reshape(layout.n_atoms, -1)
        out[hubs] += (drive @ picked).reshape(-1, LANES)
        out[block] += picking.T @ (exchange @ picked + np.outer(drive, x[hubs])).reshape(-1, LANES)
    return out


def add_series(layout: Layout, *terms: Array) -> None:
    """Add a Chebyshev series over the whole space."""
    _add_series(layout, None, *terms)


def add_block_series(
    layout: Layout, exchange: Array, diagonal: Array, centres: Array, radii: Array, x: Array,
    coefficients: Array, out: Array,
) -> None:  # fmt: skip
    """Add a Chebyshev series on each block."""
    for k, (centre, scale) in enumerate(zip(centres, 2 / radii, strict=True)):
        block = layout.block(k)
        terms = (
            scale * exchange,
            0 * exchange[0],
            scale * (diagonal[block] - centre),
            np.zeros(LANES),
        )
        _add_series(layout, k, *terms, x[block], coefficients[k], out)


def _add_series(
    layout: Layout, k: int | None, exchange: Array, drive: Array, diagonal: Array, field: Array,
    x: Array, coefficients: Array, out: Array,
) -> None:  # fmt: skip
    """Add the series on block k, or on the whole space if k is None."""
    block = slice(None) if k is None else layout.block(k)
    energies = diagonal[:, None] + layout.magnetisation[block, None] * field
    previous = np.zeros_like(x)
    current = x
    limits = negligible_squares(coefficients)
    for term, weights in enumerate(coefficients):
        out[:, 0, block] += weights.real[:, None] * current
        out[:, 1, block] += weights.imag[:, None] * current
        if np.einsum("rl,rl->l", current, current).max() < limits[term]:
            break
        following = energies * current - previous
        if k is None:
            following += _driven(layout, exchange, drive, current)
        elif 0 < k < layout.n_atoms:
            following += _exchanged(layout, k, exchange, current)
        previous = current
        current = following if term else following / 2


def product_state(layout: Layout, left: Array, right: Array, is_real: bool) -> Array:
    """Return left ⊗ right in each lane."""
    state = (left[:, None] * right).reshape(-1, LANES)[layout.states]
    return np.array([state.real] if is_real else [state.real, state.imag])


def mean_spins(layout: Layout, state: Array) -> tuple[Array, Array]:
    """Return ⟨S⁺ᵢ⟩ and ⟨Sᶻᵢ⟩ as (atoms, lanes)."""
    amplitudes = (state[0] + 1j * state[1])[layout.rows]
    plus = np.empty((layout.n_atoms, LANES), complex)
    z = np.empty((layout.n_atoms, LANES))
    for atom in range(layout.n_atoms):
        e, g = amplitudes.reshape(2**atom, 2, -1, LANES).swapaxes(0, 1)
        conjugate = e.conj()
        plus[atom] = np.einsum("abl,abl->l", conjugate, g)
        z[atom] = np.einsum("abl,abl->l", conjugate, e).real - 0.5
    return plus, z


def ket_terms(exchange: Array, drive: Array, diagonal: Array) -> tuple[Array, ...]:
    """Return a Hamiltonian as `add_product` takes it."""
    return exchange, drive, diagonal


def add_product(
    hamiltonian: tuple[Array, ...], shift: float, fields: Array, scales: Array, keep: float,
    x: Array, y: Array, out: Array,
) -> None:  # fmt: skip
    """Do the work of `Couplings.product`, for a block of hubs at a time."""
    exchange, drive, diagonal = hamiltonian
    energies = diagonal - shift
    if fields.any():
        energies = energies + np.outer(fields, magnetisation(len(drive)))
    total = energies * x
    if drive.any():
        weights = drive[:, None, None]
        total += summed_over_atoms(weights * RAISING + weights.conj() * RAISING.T, y)
    if exchange.any():
        _add_exchange(exchange, x, total)
    total *= scales[:, None]
    out[...] = total + keep * out if keep else total


def _add_exchange(exchange: Array, x: Array, total: Array) -> None:
    """Add the exchange term times x to ``total``.

    The first, "outer" atoms number the blocks, so flipping one leads to another block. Flipping an
    "inner" atom stays within the block.
    """
    n = len(exchange)
    n_inner = min(n, _BLOCK_BITS)
    n_outer = n - n_inner
    sources = x.reshape(len(x), -1, 2**n_inner)  # (kets, blocks, states of a block)
    targets = total.reshape(sources.shape)
    outer_bits = [1 << (n_outer - 1 - atom) for atom in range(n_outer)]
    for block in range(sources.shape[1]):
        excited = [atom for atom, bit in enumerate(outer_bits) if not block & bit]
        other_blocks = [block | outer_bits[atom] for atom in excited]
        atoms = [*excited, *range(n_outer, n)]

        picked = np.zeros((len(atoms), len(x), 2**n_inner), complex)  # S⁺ of each atom, times x
        picked[: len(excited)] = sources[:, other_blocks].swapaxes(0, 1)
        for k, part in enumerate(picked[len(excited) :]):
            _halves(part, k)[0][...] = _halves(sources[:, block], k)[1]

        mixed = exchange[np.ix_(atoms, atoms)] @ picked.reshape(len(atoms), -1).view(float)
        mixed = mixed.view(complex).reshape(picked.shape)

        targets[:, other_blocks] += mixed[: len(excited)].swapaxes(0, 1)
        for k, part in enumerate(mixed[len(excited) :]):
            _halves(targets[:, block], k)[1][...] += _halves(part, k)[0]


def _halves(kets: Array, atom: int) -> Array:
    """View the amplitudes with this atom in |e⟩, and in |g⟩."""
    return np.moveaxis(kets.reshape(len(kets), 2**atom, 2, -1), 2, 0)
