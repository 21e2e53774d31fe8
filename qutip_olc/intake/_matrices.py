"""What can be read off a `Qobj` or a `QobjEvo`."""

import math
from typing import Any, TypeAlias

import numpy as np
import qutip
from scipy import sparse

from .._checks import Array
from .._profile import own_grid

Operator: TypeAlias = qutip.Qobj | qutip.QobjEvo


def as_sparse(operator: qutip.Qobj) -> sparse.csr_array:
    """Return the matrix of an operator."""
    return sparse.csr_array(operator.to("csr").data_as("csr_matrix", copy=False))


def is_hermitian(operator: qutip.Qobj) -> bool:
    """Tell whether an operator is Hermitian, relative to its size, which QuTiP's test is not."""
    matrix = operator.to("csr").data
    # QuTiP drops small entries from a difference, so the matrix is first scaled to a size of 1.
    scaled = matrix * (1 / (qutip.data.norm.max(matrix) or 1))
    return bool(qutip.data.norm.max(scaled - scaled.adjoint()) <= 1e-10)


def parts_of(term: Operator) -> list[tuple[qutip.Qobj, Any]] | None:
    """Return a term's operators with their coefficients, unless a function hides them."""
    parts = [term] if isinstance(term, qutip.Qobj) else term.to_list()
    pairs = [(part[0], part[1]) if isinstance(part, list) else (part, None) for part in parts]
    return pairs if all(isinstance(operator, qutip.Qobj) for operator, _ in pairs) else None


def sampled_times(term: Operator) -> list[Array]:
    """Return the times of each coefficient that interpolates samples."""
    grids = (own_grid(c) for _, c in parts_of(term) or [] if c is not None)
    return [grid for grid in grids if grid.size]


def trace_after(superoperator: qutip.Qobj) -> Array:
    """Return the matrix M for which the image of any ρ has the trace tr(Mρ)."""
    dim = math.isqrt(superoperator.shape[0])
    return (np.eye(dim).ravel() @ as_sparse(superoperator)).reshape(dim, dim)
