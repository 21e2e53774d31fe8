"""The states along the lattice, at given local depths.

Energies are in recoils, and the position is x = kz, so that sites are π apart. A state is sampled
at the midpoints of equal steps, as an array (depths, bands, sites, points in a site).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._checks import Array


class States(NamedTuple):
    """Wave functions and their slopes. The atom's own site is the middle one."""

    values: Array
    slopes: Array

    @property
    def step(self) -> float:
        return math.pi / self.values.shape[3]

    @property
    def positions(self) -> Array:
        sites, points = self.values.shape[2:]
        return math.pi * (np.arange(sites) - sites // 2)[:, None] + _midpoints(points)


def _midpoints(count: int) -> Array:
    return math.pi * ((np.arange(count) + 0.5) / count - 0.5)


def basis_size(depth: float) -> int:
    """Return how many sine waves hold every bound state."""
    return math.ceil(1.2 * math.sqrt(depth)) + 14


def _well(depths: Array, size: int, parity: int) -> Array:
    """Return p² − depth·cos²x among the sine waves that vanish at the edges of a site.

    The potential is even, so the waves of odd and of even order do not mix. Band n has the
    ``parity`` of n.
    """
    orders = np.arange(1.0 + parity, size + 1, 2)
    count = len(orders)
    shape = (np.eye(count, k=1) + np.eye(count, k=-1)) / 4 - np.eye(count) / 2
    shape[0, 0] -= 0 if parity else 0.25
    return np.diag(orders**2) + np.multiply.outer(depths, shape)


def well_energies(depths: Array, size: int) -> Array:
    """Return the ascending energies of one well, as (depths, bands)."""
    energies = np.empty((*depths.shape, size))
    for parity in (0, 1):
        energies[..., parity::2] = np.linalg.eigvalsh(_well(depths, size, parity))
    return energies


def band_widths(depths: Array, size: int, n_bands: int) -> Array:
    """Return the width of each Bloch band, as (bands, depths).

    A band runs between its energies at the quasi-momenta 0 and 1.
    """
    orders = np.arange(size) - size // 2
    hopping = -(np.eye(size, k=1) + np.eye(size, k=-1)) / 4
    potential = np.multiply.outer(depths, hopping)
    centre = np.linalg.eigvalsh(np.diag((2.0 * orders) ** 2) + potential)
    edge = np.linalg.eigvalsh(np.diag((2.0 * orders + 1) ** 2) + potential)
    return np.abs(edge - centre)[:, :n_bands].T


def well_states(depths: Array, size: int, n_bands: int) -> States:
    """Return the lowest states of one well."""
    vectors = np.zeros((len(depths), size, size))  # (depths, bands, sine waves)
    for parity in (0, 1):
        _, of_parity = np.linalg.eigh(_well(depths, size, parity))
        vectors[:, parity::2, parity::2] = of_parity.swapaxes(1, 2)
    orders = np.arange(1, size + 1)[:, None]
    phases = orders * (_midpoints(2 * size) + math.pi / 2)  # (sine waves, points)
    amplitudes = math.sqrt(2 / math.pi) * vectors[:, :n_bands]
    values = amplitudes @ np.sin(phases)
    slopes = amplitudes @ (orders * np.cos(phases))
    return States(values[:, :, None], slopes[:, :, None])


def wannier_stark_states(depths: Array, size: int, tilt: float) -> States:
    """Return the ground band's eigenstate in a potential that rises by ``tilt`` from site to site.

    It sums the Bloch waves, each with the phase that it gathers in a Bloch oscillation.
    """
    sites = 2 * math.ceil(0.5 / tilt + 5) + 1  # No band is wider than one recoil.
    momenta = 2 * fft.fftfreq(2 * size * sites, 1 / (2 * size))
    quasi = 2 * fft.fftfreq(sites)  # the quasi-momenta q, within ±1
    orders = np.arange(size // 2 * 2 + 1) - size // 2
    waves = quasi[:, None] + 2 * orders  # the momenta of each Bloch wave, as (q, orders)
    kinetic = waves[..., None] ** 2 * np.eye(len(orders))
    hopping = -(np.eye(len(orders), k=1) + np.eye(len(orders), k=-1)) / 4
    places = np.rint(waves * sites / 2).astype(int)
    amplitudes = np.zeros((len(depths), len(momenta)), complex)
    harmonics = np.arange(1, sites // 2 + 1)[:, None]
    for row, depth in zip(amplitudes, depths, strict=True):
        energies, vectors = np.linalg.eigh(kinetic + depth * hopping)
        # The phase is the integral of the band's energy over q, taken from its cosine series.
        series = 2 * fft.rfft(energies[:, 0]).real[1:] / sites
        phases = series @ (np.sin(math.pi * harmonics * quasi) / harmonics) / tilt
        row[places] = np.abs(vectors[..., 0]) * np.exp(1j * phases)[:, None]
    first = _midpoints(2 * size)[0] - math.pi * (sites // 2)
    amplitudes *= np.exp(1j * momenta * first) / (sites * math.sqrt(math.pi))
    shape = (len(depths), 1, sites, -1)
    values = fft.ifft(amplitudes, norm="forward").real.reshape(shape)
    slopes = fft.ifft(1j * momenta * amplitudes, norm="forward").real.reshape(shape)
    return States(values, slopes)


def pair_overlaps(one: States, other: States, distance: int) -> Array:
    """Return s = ∫Z²Z² and w = ∫(Z′Z − ZZ′)², as (2, bands, bands, depths).

    ``other`` belongs to an atom that is ``distance`` sites further on.
    """
    count = one.values.shape[2]
    other_count = other.values.shape[2]
    # In the sites of ``one``, the other state begins at ``start``, and both exist from low to high.
    start = count // 2 - other_count // 2 + distance
    low = max(start, 0)
    high = max(low, min(start + other_count, count))

    def products(states: States, first: int) -> list[Array]:
        """Return Z², ZZ′ and Z′² where both exist, as (depths, bands, points)."""
        shape = (*states.values.shape[:2], (high - low) * states.values.shape[3])
        z, slope = (part[:, :, first : first + high - low].reshape(shape) for part in states)
        return [z * z, z * slope, slope * slope]

    square, mixed, slope_square = products(one, low)
    other_square, other_mixed, other_slope_square = (
        part.swapaxes(1, 2) for part in products(other, low - start)
    )
    s = square @ other_square
    w = slope_square @ other_square - 2 * mixed @ other_mixed + square @ other_slope_square
    overlaps = np.array([s, w])
    return one.step * np.moveaxis(overlaps, 1, -1)


def carriers(states: States, wave_number: float) -> Array:
    """Return ∫Z² cos(wave_number·x), as (bands, depths)."""
    weights = states.step * np.cos(wave_number * states.positions)
    return np.einsum("dbsp,sp->bd", states.values**2, weights)
