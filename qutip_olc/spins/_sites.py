"""The coefficients of many sites at once, and the diagonal of their Hamiltonian."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array


@dataclass(frozen=True)
class SiteBatch:
    """The fields of `SpinModel`, each with a leading axis over sites. Not validated."""

    J: Array
    C: Array
    X: Array
    rabi_factors: Array
    reference_rabi_factor: Array
    loss_rates: Array | None = None

    def __len__(self) -> int:
        return len(self.rabi_factors)

    def __getitem__(self, part: slice) -> "SiteBatch":
        loss = None if self.loss_rates is None else self.loss_rates[part]
        factors = self.rabi_factors[part], self.reference_rabi_factor[part]
        return SiteBatch(self.J[part], self.C[part], self.X[part], *factors, loss)

    @property
    def n_atoms(self) -> int:
        return self.rabi_factors.shape[1]


def pair_sum(left: Array, coupling: Array, right: Array) -> Array:
    """Return Σᵢⱼ leftᵢ couplingᵢⱼ rightⱼ for each row of ``left`` and ``right``."""
    return np.einsum("...si,si->...s", left @ coupling, right)


def diagonal_energies(z: Array, J: Array, C: Array, X: Array) -> Array:
    """Return the collision energy of each row of ``z``: ±½ for e and g, 0 for an empty mode.

    The rest of the collision Hamiltonian swaps an e at i with a g at j, with amplitude −Jᵢⱼ.
    """
    return -pair_sum(z, C, 2 * np.abs(z)) - pair_sum(z, X + J, z)


def pair_mean(coupling: Array) -> Array:
    """Return the mean over the pairs i ≠ j of each matrix, or 0 for one atom."""
    n = coupling.shape[-1]
    return coupling.sum(axis=(-2, -1)) / max(n * (n - 1), 1)


def uniform_pairs(value: float, n_atoms: int) -> Array:
    """Return the matrix with ``value`` off the diagonal, as a read-only view of O(N) memory."""
    line = np.full(2 * n_atoms - 1, float(value))
    line[n_atoms - 1] = 0
    return np.lib.stride_tricks.sliding_window_view(line, n_atoms)[::-1]
