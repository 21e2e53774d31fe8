"""A gas as the probe sees it: its Rabi factors, and the weights of the thermal integral."""

import functools

import numpy as np
from scipy import special

from ..._checks import Array
from .._weighted import RabiNodes
from ._couplings import Overlaps, orbit_means
from ._gas import LEAST_SHARE, WEIGHTS_IN_A_CELL, Gas

_FEWEST_POINTS = 12  # radii, and speeds at each, of the orbits that give the weights
_MOST_POINTS = 48
_RARE_BAND = 1e-3  # A band with less than this share of the atoms gets half as many.


class DrivenGas:
    """The probe's wave number is ``along`` the lattice in its k_L, and ``across`` it in 1/waist."""

    def __init__(self, gas: Gas, overlaps: Overlaps, along: float, across: float) -> None:
        self._gas = gas
        phases = (across + 1e-9) * np.sqrt(gas.edges / 2)
        self.phase = float(phases[-1])  # of the probe, across the gas
        # The integral of J₀(x) over a disc is 2π·x·J₁(x), which averages it exactly over each ring.
        in_rings = np.diff(2 * phases * special.j1(phases)) / np.diff(phases**2)
        at_nodes = special.j0(across * np.sqrt(gas.nodes / 2))
        uneven = np.vecdot(gas.profiles - WEIGHTS_IN_A_CELL, at_nodes)  # Atoms favour the inside.
        self.cell_factors = overlaps.carriers(along) * (in_rings + uneven)  # (bands, cells)
        self._passing = functools.cache(self._driven_orbits)
        self.node_weights = functools.cache(self._node_weights)

    def factors(self, atoms: Array) -> Array:
        """Return the Rabi factor of each atom."""
        return orbit_means(self._gas, self.cell_factors, atoms)

    @functools.cached_property
    def distribution(self) -> tuple[Array, Array]:
        """The Rabi factors and weights of the gas's quadrature."""
        atoms, weights = self._gas.quadrature()
        return self.factors(atoms), weights

    @functools.cached_property
    def factor_range(self) -> tuple[float, float]:
        """The lowest and the highest Rabi factor."""
        by_band = [factors for factors, _, _ in self._passing(self._points(0))]
        factors = np.concatenate(by_band, axis=None)
        return float(factors.min()), float(factors.max())

    def _points(self, n_nodes: int) -> int:
        """Return the size of the quadrature. A tilted probe and a long drive need a finer one."""
        return int(np.clip(max(3 * self.phase + 9, 0.75 * n_nodes), _FEWEST_POINTS, _MOST_POINTS))

    def _driven_orbits(self, count: int) -> list[tuple[Array, Array, Array]]:
        """Return `Gas.passing` for the bands that hold atoms, with Rabi factors for the atoms."""
        n_bands = np.count_nonzero(self._gas.shares > LEAST_SHARE)
        counts = np.where(self._gas.shares[:n_bands] < _RARE_BAND, count // 2, count).tolist()
        passing = [self._gas.passing(band, own) for band, own in enumerate(counts)]
        return [(self.factors(atoms), weights, to_cells) for atoms, weights, to_cells in passing]

    def _node_weights(self, nodes: RabiNodes) -> Array:
        """Return `Gas.thermal_cells` split over the nodes, as (2, nodes, bands, cells)."""
        split = np.zeros((2, nodes.size, *self.cell_factors.shape))
        for band, (factors, weights, to_cells) in enumerate(
            self._passing(self._points(nodes.size))
        ):
            at_radii = np.einsum("kra,ran->knr", weights, nodes.polynomials(factors))
            split[:, :, band] = at_radii @ to_cells
        return split * self._gas.thermal_cells[:, None]


driven_gas = functools.lru_cache(maxsize=96)(DrivenGas)


def weighted_integrals(split_cells: Array, tables: Array) -> Array:
    """Return `mean_integrals` for each pair of nodes, as (2, tables, nodes, nodes)."""
    atoms, kinetic = split_cells  # (nodes, bands, cells)
    s, w = np.einsum("tkabc,nbc->ktnac", tables, atoms)  # what the atoms of each node present

    def summed(one: Array, other: Array) -> Array:
        return np.tensordot(other, one, axes=([2, 3], [1, 2]))

    flow = summed(kinetic, s)
    return np.array([summed(atoms, s), flow + flow.swapaxes(1, 2) + summed(atoms, w)])
