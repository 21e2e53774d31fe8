"""A few atom numbers that stand for many.

A site's signal is N times a sum of terms exp(iωN), whose phases collisions build up. So the sum
over N is replaced by a Gaussian quadrature, with nodes rounded to whole numbers, that is checked on
all such terms up to the largest phase.
"""

import numpy as np
from numpy.polynomial import chebyshev

from .._checks import Array

_TOLERANCE = 1e-5  # relative to what collisions change
_LEAST_NODES = 5  # for the slow change of the couplings themselves, as in a crowded trap
_MOST_NODES = 60
_SEPARATE = 2  # sites of up to this many atoms are cheap, and stay as they are


def fewer_atom_numbers(shares: dict[int, float], phase_per_atom: float) -> dict[int, float]:
    """Return shares that average any signal as these do, if each atom adds at most this phase.

    If no quadrature with at most half as many nodes is good enough, they are the given ones.
    """
    small = {n: share for n, share in shares.items() if n <= _SEPARATE}
    numbers, weights = np.array([item for item in shares.items() if item[0] > _SEPARATE]).T
    middle = (numbers[-1] + numbers[0]) / 2
    half_range = np.ptp(numbers) / 2
    phases = np.linspace(0, phase_per_atom, 17 + int(4 * phase_per_atom * half_range))[1:]
    change = weights @ numbers * np.minimum(1, phases * numbers.mean()) + 1e-9

    def signals(nodes: Array, node_weights: Array) -> Array:
        return np.exp(1j * np.outer(phases, nodes)) @ (nodes * node_weights)

    def polynomials(nodes: Array, count: int) -> Array:
        return chebyshev.chebvander((nodes - middle) / half_range, count - 1)

    most_nodes = min(len(numbers) // 2, _MOST_NODES)
    if most_nodes < _LEAST_NODES:
        return shares
    wanted = signals(numbers, weights)
    table = polynomials(numbers, most_nodes)  # (atom numbers, polynomials)
    moments = weights @ table
    orthonormal, _ = np.linalg.qr(np.sqrt(weights)[:, None] * table)
    number_operator = orthonormal.T * numbers @ orthonormal
    for count in range(_LEAST_NODES, most_nodes + 1):
        # Golub and Welsch: the nodes are the eigenvalues of N among the first polynomials.
        nodes = np.unique(np.linalg.eigvalsh(number_operator[:count, :count]).round())
        node_weights = np.linalg.solve(polynomials(nodes, len(nodes)).T, moments[: len(nodes)])
        if node_weights.min() <= 0:
            continue
        if (np.abs(signals(nodes, node_weights) - wanted) < _TOLERANCE * change).all():
            return small | dict(zip(nodes.astype(int).tolist(), node_weights.tolist(), strict=True))
    return shares
