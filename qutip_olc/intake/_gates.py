"""Checks of an operation that takes no time: a unitary, or a map of density matrices."""

import numpy as np
import qutip
from scipy import linalg, sparse

from ._matrices import as_sparse, trace_after

_ROUNDING = 1e-8  # the error in an entry of U†U that needs no mending
_SOLVER_ERROR = 1e-4  # the error that `qutip.propagator` can leave at its default tolerances
_LARGEST_CHOI = 32  # states; for more, checking that a map is completely positive takes too long
_TIGHTEN = "If it comes from qutip.propagator, lower atol and rtol in its options"


def checked_gate(name: str, operator: qutip.Qobj) -> qutip.Qobj:
    """Return a gate without the small error of the solver that made it, or say why it is none."""
    if not (operator.isoper or operator.issuper) or operator.dims[0] != operator.dims[1]:
        raise ValueError(
            f"{name} is a {operator.type} with dims {operator.dims}; give a unitary or a "
            "superoperator"
        )
    return _checked_map(name, operator) if operator.issuper else _checked_unitary(name, operator)


def _checked_unitary(name: str, operator: qutip.Qobj) -> qutip.Qobj:
    is_dense = isinstance(operator.data, qutip.data.Dense)
    matrix = operator.data_as() if is_dense else as_sparse(operator)
    error = abs(matrix.conj().T @ matrix - sparse.eye_array(operator.shape[0])).max()
    if not error < _SOLVER_ERROR:
        raise ValueError(
            f"{name} is not unitary: U†U differs from 1 by {error:.2g}. For a Hamiltonian H, give "
            f"(-1j * H * t).expm(), or use Evolution. {_TIGHTEN}"
        )
    if error > _ROUNDING:
        for _ in range(2):  # Each step of Newton's method squares the distance from a unitary.
            operator = (3 * operator - operator @ operator.dag() @ operator) / 2
    return operator


def _checked_map(name: str, given: qutip.Qobj) -> qutip.Qobj:
    superoperator = qutip.to_super(given)
    weights = trace_after(superoperator)
    error = np.abs(weights - np.eye(len(weights))).max()
    if not error < _SOLVER_ERROR:
        raise ValueError(
            f"{name} changes the trace of a state by up to {error:.2g}. For a Liouvillian L, give "
            f"(L * t).expm(), or use Evolution. {_TIGHTEN}"
        )
    if len(weights) <= _LARGEST_CHOI:
        choi = qutip.to_choi(superoperator).full()
        is_hermitian = np.abs(choi - choi.conj().T).max() < _SOLVER_ERROR
        if not is_hermitian or np.linalg.eigvalsh(choi)[0] < -_SOLVER_ERROR:
            raise ValueError(
                f"{name} is not completely positive; build it with qutip.kraus_to_super. {_TIGHTEN}"
            )
    if error < _ROUNDING:
        return given
    root = qutip.Qobj(linalg.inv(linalg.sqrtm(weights)), dims=superoperator.dims[0])
    return superoperator @ qutip.sprepost(root, root.dag())
