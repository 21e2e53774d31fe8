"""Operators on the multiplets of S = N/2 − k, by the Wigner–Eckart theorem.

Between two sectors an operator is a sum of Kronecker products: a reduced matrix over the
multiplets, which depends on the site, times an angular matrix over M, which does not. The reduced
matrices are found at M = S of the smaller spin, among the C(N, k) states with k atoms in |g⟩. There
an angular factor vanishes only if it does so at every M.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._checks import Array
from ._bases import ladder, projections
from ._sites import SiteBatch, pair_sum


class Term(NamedTuple):
    """A block of an operator: kron(reduced, angular), from sector ``column`` to sector ``row``."""

    row: int
    column: int
    reduced: Array  # (sites, multiplets of row, multiplets of column)
    angular: sparse.csr_array


def multiplicity(n_atoms: int, k: int) -> int:
    """Return the number of multiplets with S = N/2 − k."""
    return math.comb(n_atoms, k) - (math.comb(n_atoms, k - 1) if k else 0)


def sector_sizes(n_atoms: int, truncation: int) -> list[int]:
    """Return the number of states in each kept sector."""
    return [(n_atoms - 2 * k + 1) * multiplicity(n_atoms, k) for k in range(truncation + 1)]


@dataclass(frozen=True)
class FlipSpace:
    """The states with k atoms in |g⟩."""

    z: Array  # Sᶻ of each atom (columns) in each state (rows)
    swaps: tuple[Array, Array, Array, Array]  # row, column, i and j of Σ_{i≠j} S⁺ᵢS⁻ⱼ
    multiplets: tuple[Array, ...]  # for each sector up to k, its states of this M as columns


@functools.lru_cache(maxsize=32)
def flip_space(n_atoms: int, k: int) -> FlipSpace:
    """Return the states with k flips, resolved into multiplets."""
    if k == 0:
        none = np.zeros(0, int)
        return FlipSpace(np.full((1, n_atoms), 0.5), (none,) * 4, (np.ones((1, 1)),))
    index = {c: row for row, c in enumerate(itertools.combinations(range(n_atoms), k))}
    z = np.full((len(index), n_atoms), 0.5)
    np.put_along_axis(z, np.array(list(index)), -0.5, axis=1)
    fewer = flip_space(n_atoms, k - 1)
    # A "parent" has k − 1 flips. Flipping one more of its ``atoms`` gives its "children".
    atoms = np.nonzero(fewer.z > 0)[1].reshape(len(fewer.z), -1)
    parents = itertools.combinations(range(n_atoms), k - 1)
    children = np.array(
        [
            [index[tuple(sorted((*parent, atom)))] for atom in free]
            for parent, free in zip(parents, atoms.tolist(), strict=True)
        ]
    )
    lowering = np.zeros((len(z), len(fewer.z)))
    np.put_along_axis(lowering.T, children, 1.0, axis=1)
    lowered = [lowering @ states for states in fewer.multiplets]
    # What S⁻ does not reach is the kernel of S⁺: the top states of the new multiplets.
    tops = linalg.qr(lowering)[0][:, len(fewer.z) :]
    a, b = np.nonzero(~np.eye(atoms.shape[1], dtype=bool))
    swaps = (children[:, a], children[:, b], atoms[:, a], atoms[:, b])
    return FlipSpace(
        z,
        (swaps[0].ravel(), swaps[1].ravel(), swaps[2].ravel(), swaps[3].ravel()),
        (*(states / np.linalg.norm(states, axis=0) for states in lowered), tops),
    )


@functools.lru_cache(maxsize=512)
def _angular(rank: int, two_s: int, drop: int) -> sparse.csr_array | None:
    """⟨S, M|T₀|S − drop, M⟩ of a tensor, over its value at the top M. None if it is forbidden."""
    if drop > rank or two_s - drop < rank:
        return None
    s = two_s / 2
    m = projections(two_s - 2 * drop)
    values = np.ones_like(m)
    for step in range(drop):
        values = values * np.sqrt((s - step) ** 2 - m**2)
    if rank - drop == 1:
        values = values * m
    elif rank - drop == 2:
        values = 3 * m**2 - s * (s + 1)
    return sparse.diags_array(values / values[0], offsets=-drop, shape=(two_s + 1, len(m))).tocsr()


def _tensor_terms(
    n_atoms: int, k: int, rank: int, diagonal: Array, swapping: Array | None = None
) -> list[Term]:
    """Return the terms between sector k and those above, of a Hermitian tensor.

    It is given among the states with k flips: by its ``diagonal`` (sites, states), and by the
    amplitudes (sites, i, j) of ``swapping`` two atoms.
    """
    space = flip_space(n_atoms, k)
    tops = space.multiplets[k]
    image = diagonal[:, :, None] * tops
    if swapping is not None and k > 0:
        rows, columns, i, j = space.swaps
        matrix = np.zeros((len(diagonal), len(tops), len(tops)))
        matrix[:, rows, columns] = swapping[:, i, j]
        image += matrix @ tops
    terms = []
    for row in range(max(0, k - rank), k + 1):
        angular = _angular(rank, n_atoms - 2 * row, k - row)
        if angular is not None:
            reduced = space.multiplets[row].T @ image
            terms.append(Term(row, k, reduced, angular))
            if row != k:
                terms.append(Term(k, row, reduced.swapaxes(1, 2), angular.T.tocsr()))
    return terms


def spin_z_terms(weights: Array, truncation: int) -> list[Term]:
    """Return Σᵢ wᵢ Sᶻᵢ for each row of ``weights``."""
    n = weights.shape[1]
    return [
        term
        for k in range(truncation + 1)
        for term in _tensor_terms(n, k, 1, weights @ flip_space(n, k).z.T)
    ]


def raising_terms(z_terms: list[Term], n_atoms: int) -> list[Term]:
    """Return V⁺ = [Vᶻ, S⁺] of a vector operator."""
    return [
        term._replace(
            angular=term.angular @ ladder(n_atoms - 2 * term.column)
            - ladder(n_atoms - 2 * term.row) @ term.angular
        )
        for term in z_terms
    ]


def collision_terms(sites: SiteBatch, truncation: int) -> list[Term]:
    """Return the collision Hamiltonian of each site, as tensors of rank 0, 1 and 2."""
    n = sites.n_atoms
    scalar = -(sites.J + sites.X / 3)  # the coupling of Sᵢ·Sⱼ
    terms = spin_z_terms(-sites.C.sum(axis=2), truncation)
    for k in range(truncation + 1):
        z = flip_space(n, k).z
        terms += _tensor_terms(n, k, 0, pair_sum(z, scalar, z), scalar)
        # −X (SᶻSᶻ − S·S/3)
        terms += _tensor_terms(n, k, 2, -2 / 3 * pair_sum(z, sites.X, z), sites.X / 3)
    return terms
