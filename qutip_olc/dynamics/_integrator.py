"""``options={"method": "chebyshev"}``: an integrator of QuTiP for constant Hamiltonians."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import qutip
from qutip import data
from qutip.solver.integrator import Integrator
from scipy import sparse

from .._checks import Array, positive
from .._foreign import IntegratorBase
from ..kernels._couplings import DENSE_UP_TO, Couplings
from ..kernels._series import Recurrence, chebyshev_states

_HERMITIAN = 1e-10  # the asymmetry that rounding may leave, relative to the largest entry


def recurrence(
    couplings: Couplings | None, matrix: Any, fields: Any = 0.0
) -> tuple[Recurrence, tuple[float, float]]:
    """Return the product with H = couplings + matrix + fields·Sᶻ, and limits of its spectrum."""
    bounds = np.array(couplings.bounds(np.abs(fields).max()) if couplings else (0.0, 0.0))
    if matrix is not None:  # Gershgorin's circles
        centres = matrix.diagonal().real
        radii = np.ravel(abs(matrix).sum(axis=1)) - np.abs(centres)
        bounds += (centres - radii).min(), (centres + radii).max()

    # A partial function can be pickled with the integrator that holds it, and a closure cannot.
    if couplings and couplings.n_atoms <= DENSE_UP_TO:
        recur = functools.partial(_recur_densely, *dense_parts(couplings, matrix, fields))
    else:
        recur = functools.partial(_recur, couplings, matrix, fields)
    return recur, (bounds[0], bounds[1])


def dense_parts(couplings: Couplings, matrix: Any, fields: Any) -> tuple[Array, Array]:
    """Return the transpose of couplings + matrix, and the diagonal that each field adds."""
    conserving, driving, z = couplings.dense
    transposed = conserving + driving
    if matrix is not None:
        transposed += (matrix.toarray() if sparse.issparse(matrix) else matrix).T
    return transposed, np.outer(fields, z)


def _recur_densely(
    transposed: Array, diagonals: Array, kets: Array, out: Array, scale: float, shift: float,
    keep: float,
) -> None:  # fmt: skip
    """Do the work of `_recur` for few atoms, with one matrix and each ket's own diagonal."""
    product = kets @ transposed
    product += (diagonals - shift) * kets
    product *= scale
    if keep:
        product += keep * out
    out[...] = product


def _recur(
    couplings: Couplings | None,
    matrix: Any,
    fields: Any,
    kets: Array,
    out: Array,
    scale: float,
    shift: float,
    keep: float,
) -> None:
    """Set ``out`` to keep·out + scale·(H − shift)·kets, for arrays (kets, states)."""
    if couplings:
        couplings.product(kets, out, scale, shift=shift, fields=fields, keep=keep)
    else:
        kept = keep * out if keep else 0  # Without ``keep``, out may hold anything, NaN too.
        out[...] = kept - scale * shift * kets
    if matrix is not None:
        out += scale * (matrix @ kets.T).T


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"method='chebyshev' needs a constant Hermitian Hamiltonian, but {reason}; use another "
        "method, such as 'vern9'"
    )


def _parts(H: Any) -> tuple[Couplings | None, Any]:
    """Return the couplings of a matrix-free operator, and whatever of it is a matrix."""
    if hasattr(H, "parts"):
        matrix = None
        if not data.isherm(H, _HERMITIAN * H.largest):
            raise _refusal("this one is not Hermitian, or comes with collapse operators")
        real = [weight.real * part for weight, part in H.parts]
        couplings = sum(real[1:], real[0]) if real else None
        if H.rest is not None or H.constant:
            matrix = H.constant * sparse.eye_array(H.shape[0]) + (0 if H.rest is None else H.rest)
            matrix = sparse.csr_array(matrix + matrix.conj().T) / 2
        return couplings, matrix
    matrix = H.as_ndarray() if isinstance(H, data.Dense) else data.to(data.CSR, H).as_scipy()
    if not np.isfinite(largest := abs(matrix).max()):
        raise _refusal("this one has entries that are not finite")
    if abs(matrix - matrix.conj().T).max() > _HERMITIAN * largest:
        raise _refusal("this one is not Hermitian, or comes with collapse operators")
    return None, matrix


class ChebyshevIntegrator(IntegratorBase):
    """An integrator that sums the Chebyshev series of the propagator, for a state of any norm."""

    integrator_options: ClassVar[dict[str, Any]] = {"atol": 1e-12, "rtol": 1e-12}
    support_time_dependant = False
    supports_blackbox = False
    name = "Chebyshev series"
    method = "chebyshev"

    @property
    def options(self) -> dict[str, Any]:
        """The options: the series ends below both ``atol`` and ``rtol``."""
        return self.stored_options

    @options.setter
    def options(self, new_options: dict[str, Any]) -> None:
        Integrator.options.fset(self, new_options)

    def prepare(self) -> None:
        if not self.system.isconstant:
            raise _refusal("this one depends on time")
        self._tolerance = min(positive("atol", self.options["atol"]), self.options["rtol"] or 1)
        self._recurrence = recurrence(*_parts(data.mul(self.system(0).data, 1j)))

    def set_state(self, t: float, state0: data.Data) -> None:
        self._time = t
        self._kets = state0.to_array().T
        self.note_that_state_is_set()

    def get_state(self, copy: bool = True) -> tuple[float, data.Data]:
        return self._time, data.Dense(self._kets.T, copy=copy)

    def integrate(self, t: float, copy: bool = True) -> tuple[float, data.Data]:
        next(self.run([self._time, t]))
        return self.get_state(copy)

    def run(self, tlist: Any) -> Iterator[tuple[float, data.Data]]:
        spans = [t - self._time for t in tlist[1:]]
        states = chebyshev_states(*self._recurrence, self._kets, spans, self._tolerance)
        for t, kets in zip(tlist[1:], states, strict=True):
            self._time = t
            self._kets = kets
            yield self.get_state(copy=False)


# The other two get it so that they can say why it does not suit them.
for _solver in (qutip.SESolver, qutip.MESolver, qutip.MCSolver):
    _solver.add_integrator(ChebyshevIntegrator, ChebyshevIntegrator.method)
