"""The thermal gas of one site, after Beloy et al. (Phys. Rev. A 101, 053416, 2020).

Energies are in recoils. The radius enters as u = 2ρ²/w², which is proportional to the area inside
it. An atom is a band, its energy E above that band's bottom, and ℓ, which is proportional to its
squared angular momentum. Its density in u is proportional to 1/√(u(E − V(u)) − ℓ).
"""

import functools
import math

import numpy as np
from scipy import integrate, interpolate, optimize, special

from ..._checks import Array
from ._axial import basis_size, well_energies

CELLS = 80  # rings of equal width; twice as many change no mean coupling by 1e-3
_RADIAL_TAIL = 16.0  # in kT; under 2e-6 of the atoms lie beyond
_AXIAL_TAIL = 30.0  # in kT; under 1e-13 of the atoms lie beyond
_TABLE = 1024  # points in each band's distribution of energies
_ENERGY_NODES = 64  # of the quadrature, in each band
_OTHER_NODES = 6  # of the quadrature, for the radius and for the direction
_LEAST_SHARE = 1e-8  # of the atoms, in a band of the quadrature
_WIDEST = 12.0  # the u at which the deepest lattice binds no more


class NoBoundBand(ValueError):
    """The lattice is too shallow, or the cutoff too low, to hold an atom."""


class Gas:
    """The thermal distribution of atoms over the bands and radial orbits of one site.

    ``kT_z`` and ``kT_r`` are in recoils. The radius is cut into rings, the "cells", and arrays
    over them are (bands, cells or edges). The potential V(u) of a band is its energy at the local
    depth, depth·exp(−u), above its bottom on the axis.
    """

    def __init__(self, depth: float, kT_z: float, kT_r: float, cutoff: float, cells: int) -> None:
        self.depth = depth
        self.size = basis_size(depth)
        self._kT = kT_r
        bottoms = self._energies(np.array(0.0))
        highest = -(1 - cutoff) * depth
        bottoms = bottoms[(bottoms < highest - 1e-6) & (bottoms - bottoms[0] < _AXIAL_TAIL * kT_z)]
        if not len(bottoms):
            raise NoBoundBand
        self.bottoms = bottoms  # of the bands, in recoils above the lattice's rim; all negative
        self.n_bands = n = len(bottoms)
        self._tops = np.minimum(highest - bottoms, _RADIAL_TAIL * kT_r)
        reach = optimize.brentq(
            lambda u: (self._energies(np.array(u))[:n] - bottoms - self._tops).min(), 0, _WIDEST
        )
        self.edges = 1.001 * reach * np.linspace(0, 1, cells + 1) ** 2
        self.widths = np.diff(self.edges)
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2
        heights = self._energies(self.edges)[:, :n] - bottoms
        self._potential = interpolate.CubicSpline(self.edges, heights.T, axis=1)
        self._barriers = self.edges * heights.T  # u·V(u)
        self._floors = self._potential(self.middles)
        self._tabulate(np.exp((bottoms[0] - bottoms) / kT_z))

    def _energies(self, u: Array) -> Array:
        """Return the energies of all bands at these radii, as (radii, bands)."""
        return well_energies(self.depth * np.exp(-u), self.size)

    def _tabulate(self, axial_weights: Array) -> None:
        """Tabulate the cumulative distribution over the bands and energies, to be inverted.

        An energy has as many states as there is area inside its turning point. A "place" in the
        table is 2·band + √(u/reach) of that turning point.
        """
        fine = self.edges[-1] * np.linspace(0, 1, 4 * _TABLE) ** 2
        rows = zip(self._tops, self._potential(fine), strict=True)
        self._reaches = np.array([np.interp(top, heights, fine) for top, heights in rows])
        steps = np.linspace(0, 1, _TABLE)
        turning = self._reaches[:, None] * steps**2
        heights = np.array([self._potential(row)[band] for band, row in enumerate(turning)])
        states = turning * np.exp(-heights / self._kT)
        below = axial_weights[:, None] * integrate.cumulative_trapezoid(states, heights, initial=0)
        self.states = below[:, -1].sum()  # the partition function, in units of u times recoils
        self.shares = below[:, -1] / self.states  # of the atoms, in each band
        self._axial = axial_weights / self.states
        in_lower_bands = np.cumsum(self.shares) - self.shares
        self._cumulative = (below / self.states + in_lower_bands[:, None]).ravel()
        self._places = (2 * np.arange(self.n_bands)[:, None] + steps).ravel()  # bands kept apart
        self._heights = heights.ravel()

    def atoms(self, uniform: Array) -> Array:
        """Map triples of numbers in [0, 1) to thermal atoms."""
        places = np.interp(uniform[..., 0], self._cumulative, self._places)
        return self._orbits(places, uniform[..., 1], uniform[..., 2])

    def _orbits(self, places: Array, inside: Array, direction: Array) -> Array:
        """Return atoms (band, E, ℓ) from their places in the table and two uniform numbers.

        At one energy, an atom is anywhere inside the turning point, moving in any direction.
        """
        bands = (places + 0.5) // 2
        radius = (places - 2 * bands).clip(0, 1) * np.sqrt(inside)
        energy, height = np.interp([places, 2 * bands + radius], self._places, self._heights)
        u = self._reaches[bands.astype(int)] * radius**2
        spin = u * (energy - height) * np.sin(math.pi / 2 * direction) ** 2
        return np.stack([bands, energy, spin], axis=-1)

    @functools.cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Atoms and weights that stand for the whole gas."""
        energies, by_energy = special.roots_sh_legendre(_ENERGY_NODES)
        others, by_other = special.roots_sh_legendre(_OTHER_NODES)
        bands = np.flatnonzero(self.shares > _LEAST_SHARE)[:, None]
        places = (2 * bands + energies).ravel()
        slopes = np.gradient(self._cumulative.reshape(self.n_bands, -1), axis=1).ravel()
        density = np.interp(places, self._places, slopes) * np.tile(by_energy, len(bands))
        weights = np.einsum("e,i,d->eid", density, by_other, by_other).ravel()
        grid = np.meshgrid(places, others, others, indexing="ij")
        return self._orbits(*grid).reshape(-1, 3), weights / weights.sum()

    def at_finer_energies(self, values: Array) -> tuple[Array, Array]:
        """Return values of the atoms of `quadrature` at many more energies, with their weights."""
        nodes, _ = special.roots_sh_legendre(_ENERGY_NODES)
        _, by_other = special.roots_sh_legendre(_OTHER_NODES)
        by_band = values.reshape(-1, _ENERGY_NODES, _OTHER_NODES**2)
        midpoints = (np.arange(_TABLE - 1) + 0.5) / (_TABLE - 1)
        finer = interpolate.CubicSpline(nodes, by_band, axis=1)(midpoints)
        cumulative = self._cumulative.reshape(self.n_bands, _TABLE)[self.shares > _LEAST_SHARE]
        weights = np.diff(cumulative, axis=1)[:, :, None] * np.outer(by_other, by_other).ravel()
        return finer.ravel(), weights.ravel() / weights.sum()

    @functools.cached_property
    def thermal_cells(self) -> Array:
        """The share of all atoms in each band and cell, and that times their kinetic energy."""
        nodes, weights = special.roots_sh_legendre(4)
        heights = self._potential(self.edges[:-1, None] + self.widths[:, None] * nodes) / self._kT
        room = (self._tops[:, None, None] / self._kT - heights).clip(0)
        moments = [self._kT**k * np.exp(-heights) * special.gammainc(k, room) for k in (1, 2)]
        return np.array(moments) @ weights * self.widths * self._axial[:, None]

    def presence(self, atoms: Array) -> Array:
        """Return the share of its time that each atom spends in each cell.

        The square of the radial velocity is taken as linear across a cell, which integrates the
        turning points exactly.
        """
        speeds = atoms[..., 1, None] * self.edges
        speeds -= self._barriers[atoms[..., 0].astype(int)]
        # An orbit that lies between two edges is widened until it touches one.
        speeds -= np.minimum(atoms[..., 2], speeds.max(axis=-1) * (1 - 1e-9) - 1e-100)[..., None]
        # With v² going from a to b across a cell, the time in it is proportional to
        # (a₊ + b₊) / ((|a| + |b|)(√a₊ + √b₊)), where a₊ = max(a, 0). It is worked out in place.
        sizes = np.abs(speeds)
        allowed = np.maximum(speeds, 0, out=speeds)
        times = allowed[..., 1:] + allowed[..., :-1]
        roots = np.sqrt(allowed, out=allowed)
        spans = sizes[..., 1:] + sizes[..., :-1]
        spans *= roots[..., 1:] + roots[..., :-1]
        spans += 1e-300
        times /= spans
        times *= self.widths
        times /= times.sum(axis=-1, keepdims=True)
        return times

    def kinetic(self, atoms: Array) -> Array:
        """Return each atom's radial kinetic energy in each cell."""
        return np.maximum(atoms[..., 1, None] - self._floors[atoms[..., 0].astype(int)], 0)


thermal_gas = functools.lru_cache(maxsize=96)(Gas)
