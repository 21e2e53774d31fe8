"""A data layer for QuTiP that stores a spin Hamiltonian's couplings in place of its matrix.

Importing this registers the layer, so that is left to the first use.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from qutip import data
from scipy import sparse

from .._checks import Array
from .._memory import require_memory, saturated
from ..kernels._couplings import Couplings
from ._bases import require_entries

Parts = tuple[tuple[complex, Couplings], ...]

_REMEDY = "keep to sesolve, mcsolve, expect and sums, which need no matrix, or use fewer atoms"


class MatrixFree(data.Data):
    """An operator for QuTiP's data layer that holds couplings in place of a matrix.

    It is Σ weight·couplings + constant + rest, where ``rest`` is any sparse matrix that was added.
    """

    def __init__(
        self, shape: tuple[int, int], parts: Parts = (), constant: complex = 0, rest: Any = None
    ) -> None:
        super().__init__(shape)
        self.parts = _merged(parts)
        self.constant = complex(constant)
        self.rest = rest

    def __reduce__(self) -> tuple[Any, ...]:
        return MatrixFree, (self.shape, self.parts, self.constant, self.rest)

    def __repr__(self) -> str:
        return f"MatrixFree(shape={self.shape})"

    def copy(self) -> "MatrixFree":
        return MatrixFree(*self.__reduce__()[1])

    def conj(self) -> "MatrixFree":
        parts = tuple((np.conj(w), replace(c, drive=c.drive.conj())) for w, c in self.parts)
        rest = None if self.rest is None else self.rest.conj()
        return MatrixFree(self.shape, parts, np.conj(self.constant), rest)

    def adjoint(self) -> "MatrixFree":
        parts = tuple((np.conj(weight), couplings) for weight, couplings in self.parts)
        rest = None if self.rest is None else self.rest.conj().T.tocsr()
        return MatrixFree(self.shape[::-1], parts, np.conj(self.constant), rest)

    def transpose(self) -> "MatrixFree":
        return self.adjoint().conj()

    def trace(self) -> complex:
        return self.constant * self.shape[0] + (0 if self.rest is None else self.rest.trace())

    def to_array(self) -> Array:
        what = f"the dense matrix of an operator on {self.shape[0]:,} states"
        require_memory(32 * saturated(self.shape[0] * self.shape[1]), what, _REMEDY)
        return self.matrix().toarray()

    def matrix(self) -> sparse.csr_matrix:
        entries = sum(couplings.n_entries for _, couplings in self.parts) + self.shape[0]
        require_entries(entries, f"the matrix of an operator on {self.shape[0]:,} states", _REMEDY)
        total = self.constant * sparse.eye_array(*self.shape, format="csr")
        total = sum((weight * couplings.matrix() for weight, couplings in self.parts), total)
        total = sparse.csr_matrix(total if self.rest is None else total + self.rest)
        total.eliminate_zeros()
        return total

    def times(self, kets: Array) -> Array:
        """Return the products with kets (kets, states)."""
        kets = np.ascontiguousarray(kets, complex)
        total = None if self.rest is None else (self.rest @ kets.T).T
        for weight, couplings in self.parts:
            part = couplings.product(kets, np.empty_like(kets))
            part *= weight
            total = part if total is None else total + part
        if total is None:
            return self.constant * kets
        return total + self.constant * kets if self.constant else total

    @property
    def largest(self) -> float:
        """The largest coupling or entry. Terms that cancel between the parts are overlooked."""
        sizes = [abs(w) * np.abs(array).max() for w, c in self.parts for array in c.arrays]
        return max([*sizes, abs(self.constant), 0 if self.rest is None else abs(self.rest).max()])


def _merged(parts: Parts) -> Parts:
    """Any sum is one Hermitian operator plus i times another."""
    parts = tuple((complex(weight), couplings) for weight, couplings in parts if weight)
    if len(parts) < 2:
        return parts
    unit = parts[0][0] / abs(parts[0][0])
    ratios = [(weight / unit, couplings) for weight, couplings in parts]
    sums = (
        (unit * axis, functools.reduce(Couplings.__add__, ((r / axis).real * c for r, c in ratios)))
        for axis in (1, 1j)
    )
    return tuple((w, c) for w, c in sums if any(array.any() for array in c.arrays))


def as_qobj(parts: Parts, hermitian: bool) -> qutip.Qobj:
    """Return an operator of `FullBasis`."""
    n = parts[0][1].n_atoms
    return qutip.Qobj(MatrixFree((2**n, 2**n), parts), dims=[[2] * n] * 2, isherm=hermitian or None)


def _mul(matrix: MatrixFree, value: complex) -> MatrixFree:
    parts = tuple((value * weight, couplings) for weight, couplings in matrix.parts)
    rest = None if matrix.rest is None else value * matrix.rest
    return MatrixFree(matrix.shape, parts, value * matrix.constant, rest)


def _add(left: MatrixFree, right: MatrixFree, scale: complex = 1) -> MatrixFree:
    if left.shape != right.shape:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    right = _mul(right, scale)
    rests = [rest for rest in (left.rest, right.rest) if rest is not None]
    rest = sum(rests[1:], rests[0]) if rests else None
    return MatrixFree(left.shape, left.parts + right.parts, left.constant + right.constant, rest)


def _iszero(matrix: MatrixFree, tol: float = -1) -> bool:
    tol = qutip.settings.core["atol"] if tol < 0 else tol
    if matrix.rest is None or not abs(matrix.rest).max() > tol:
        return matrix.largest <= tol
    # A sparse term may cancel couplings, which only a product shows.
    probe = np.exp(2j * np.pi * np.random.default_rng(0).random((1, matrix.shape[1])))
    return bool(np.abs(matrix.times(probe)).max() <= tol * (1 + matrix.largest))


def _isequal(A: MatrixFree, B: MatrixFree, atol: float = -1, rtol: float = -1) -> bool:
    atol, rtol = (
        qutip.settings.core[k] if v < 0 else v for k, v in (("atol", atol), ("rtol", rtol))
    )
    return A.shape == B.shape and _iszero(_add(A, B, -1), atol + rtol * B.largest)


def _matmul(left: MatrixFree, right: data.Data, scale: complex = 1) -> data.Data:
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if not isinstance(right, data.Dense) and right.shape[1] > 1:
        return data.matmul(data.to(data.CSR, left), data.to(data.CSR, right), scale)
    product = left.times(data.to(data.Dense, right).as_ndarray().T)
    if scale != 1:
        product *= scale
    return data.Dense(product.T, copy=False)


def _sparse_matmul(left: MatrixFree, right: data.Data, scale: complex = 1) -> data.Data:
    return data.to(data.CSR, _matmul(left, right, scale))


def _from_left(left: data.Dense, right: MatrixFree, scale: complex = 1) -> data.Data:
    return _matmul(right.transpose(), left.transpose(), scale).transpose()


def _into_output(product: Any) -> Any:
    """Return a product that also takes the ``out`` to which QuTiP's own products add."""

    def added(left: data.Data, right: data.Data, scale: complex = 1, out: Any = None) -> data.Data:
        result = product(left, right, scale)
        if out is None:
            return result
        if not (isinstance(out, data.Dense) and isinstance(result, data.Dense)):
            return data.add(out, result)
        out.as_ndarray()[...] += result.as_ndarray()
        return out

    return added


def _expect(op: MatrixFree, state: data.Data) -> complex:
    image = _matmul(op, state)
    return data.inner(state, image) if state.shape[1] == 1 else data.trace(image)


def _register() -> None:
    # The weights keep other types from being made ours, and ours from being made a matrix.
    data.to.add_conversions(
        [
            (MatrixFree, data.CSR, lambda m: MatrixFree(m.shape, rest=m.as_scipy().copy()), 30),
            (data.CSR, MatrixFree, lambda m: data.CSR(m.matrix()), 1000),
            (data.Dense, MatrixFree, lambda m: data.Dense(m.to_array(), copy=False), 1000.5),
        ]
    )
    ours = MatrixFree
    others = (data.Dense, data.CSR, data.Dia, MatrixFree)
    for operation, function in (
        (data.mul, _mul),
        (data.imul, _mul),
        (data.neg, lambda matrix: _mul(matrix, -1)),
        (data.adjoint, ours.adjoint),
        (data.conj, ours.conj),
        (data.transpose, ours.transpose),
        (data.zeros_like, lambda data: ours(data.shape)),
        (data.identity_like, lambda data: ours(data.shape, constant=1)),
    ):
        operation.add_specialisations([(*[ours] * (1 + operation.output), function)])
    data.add.add_specialisations([(ours, ours, ours, _add)])
    data.sub.add_specialisations([(ours, ours, ours, lambda left, right: _add(left, right, -1))])
    data.trace.add_specialisations([(ours, ours.trace)])
    data.iszero.add_specialisations([(ours, _iszero)])
    data.isequal.add_specialisations([(ours, ours, _isequal)])
    data.isherm.add_specialisations([(ours, lambda m, tol=-1: _isequal(m, m.adjoint(), tol))])
    data.tidyup.add_specialisations([(ours, lambda matrix, tol, inplace=True: matrix)])
    data.expect.add_specialisations([(ours, kind, _expect) for kind in others])
    data.matmul.add_specialisations([(ours, data.Dense, data.Dense, _into_output(_matmul))])
    data.matmul.add_specialisations([(data.Dense, ours, data.Dense, _into_output(_from_left))])
    sparse_product = _into_output(_sparse_matmul)
    data.matmul.add_specialisations([(ours, kind, data.CSR, sparse_product) for kind in others[1:]])


def _show_without_matrix() -> None:
    """Make a matrix-free `Qobj` print and show in a notebook as a summary.

    QuTiP builds the whole matrix to show its corners. Sums and multiples are plain `Qobj`, so a
    subclass would not do. All other objects are shown as before.
    """

    def with_summary(original: Any) -> Any:
        @functools.wraps(original)
        def show(operator: qutip.Qobj) -> str:
            if not isinstance(operator.data, MatrixFree):
                return original(operator)
            return (
                f"Quantum object: dims={operator.dims}, shape={operator.shape}, "
                f"type={operator.type!r}, dtype=MatrixFree, isherm={operator.isherm}\n"
                "Its matrix is not stored; full() builds it."
            )

        return show

    for name in ("__str__", "_repr_latex_"):
        setattr(qutip.Qobj, name, with_summary(getattr(qutip.Qobj, name)))


_show_without_matrix()
_register()
