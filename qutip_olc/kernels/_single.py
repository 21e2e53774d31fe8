"""Operators of single atoms on kets (kets, 2^N), a few atoms at a time by a small dense matrix."""

import functools
from collections.abc import Iterator

import numpy as np

from .._checks import Array

RAISING = np.array([[0.0, 1.0], [0.0, 0.0]])
_GROUP = 4  # atoms


def magnetisation(n_atoms: int) -> Array:
    """Return Sᶻ of each state."""
    return n_atoms / 2 - np.bitwise_count(np.arange(2**n_atoms))


def _groups(operators: Array) -> Iterator[tuple[int, Array]]:
    """Yield how many atoms follow each group, and the group's operators."""
    for after in range(0, len(operators), _GROUP):
        stop = len(operators) - after
        yield after, operators[max(stop - _GROUP, 0) : stop]


def _applied(matrix: Array, kets: Array, after: int) -> Array:
    """Apply a matrix to the group of atoms that has so many atoms after it."""
    if not after:
        return (kets.reshape(-1, len(matrix)) @ matrix.T).reshape(kets.shape)
    return (matrix @ kets.reshape(-1, len(matrix), 2**after)).reshape(kets.shape)


def _kron(a: Array, b: Array) -> Array:
    """Return the Kronecker product, without the overhead of `numpy.kron`."""
    return (a[:, None, :, None] * b[:, None]).reshape(len(a) * len(b), -1)


def summed_over_atoms(operators: Array, kets: Array) -> Array:
    """Apply Σᵢ Oᵢ, for ``operators`` of shape (atoms, 2, 2)."""

    def added(total: Array, one: Array) -> Array:
        return _kron(total, np.eye(2)) + _kron(np.eye(len(total)), one)

    total = None
    for after, group in _groups(operators):
        part = _applied(functools.reduce(added, group), kets, after)
        total = part if total is None else np.add(total, part, out=total)
    assert total is not None
    return total


def on_each_atom(operators: Array, kets: Array) -> Array:
    """Apply ∏ᵢ Oᵢ, for ``operators`` of shape (atoms, 2, 2)."""
    for after, group in _groups(operators):
        kets = _applied(functools.reduce(_kron, group), kets, after)
    return kets
