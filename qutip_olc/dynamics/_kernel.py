"""One site's ket through the matrix-free kernel, without QuTiP's solvers."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import qutip

from .. import _costs
from .._checks import Array
from .._memory import require_memory, saturated
from ..kernels import _taylor
from ..kernels._backend import has_numba
from ..kernels._couplings import DENSE_UP_TO, Couplings
from ..kernels._series import MOST_OUTPUTS, OUTPUT_BYTES, evolved, n_terms
from ..kernels._single import on_each_atom
from ..sequences._segments import Segment, Segments
from ..spins._model import SpinModel
from ..spins._sites import couplings_of
from ._flows import LARGEST_DENSE, as_sparse, is_hermitian
from ._integrator import recurrence
from ._system import System

_IN_CACHE = 2**13  # amplitudes of the kets that a shaped pulse takes at once
_COPIES = 7  # of the state, in a Chebyshev series
_COPIES_WITHOUT_NUMBA = 4  # more, for SciPy's products


def product_cost(n_atoms: int, n_kets: int = 1) -> float:
    """Return the modelled seconds of one H·ψ."""
    per_ket = saturated(2**n_atoms) * (_costs.KET_STATE + _costs.KET_PAIR * n_atoms**2)
    if n_atoms > DENSE_UP_TO and not has_numba():
        per_ket *= _costs.WITHOUT_NUMBA
    return _costs.KET_CALL + n_kets * per_ket


def kernel_bytes(n_atoms: int, segments: Segments, n_kets: int = 1) -> float:
    """Return the memory that a `KernelSystem` needs."""
    copies = _COPIES
    if any(segment._profile for segment in segments):
        copies += _taylor.COPIES
    if not has_numba():
        copies += _COPIES_WITHOUT_NUMBA
    size = 16 * saturated(2**n_atoms) * n_kets
    return min(OUTPUT_BYTES, MOST_OUTPUTS * size) + copies * size


def through_shaped_pulse(
    couplings: Couplings, segment: Segment, seconds: Array, fields: Array, kets: Array,
    stops: tuple[float, ...] = (1.0,),
) -> Iterator[Array]:  # fmt: skip
    """Yield kets at fractions of a shaped pulse. Each has its own length, and field along z."""
    profile = segment._profile
    assert profile is not None
    undriven = replace(couplings, drive=np.zeros_like(couplings.drive))
    lowest, highest = undriven.bounds(np.abs(fields).max())
    centre = (highest + lowest) / 2  # Taking it out of H shortens the series.
    steady_norm = seconds.max() * (highest - centre)
    drive_norm = seconds.max() * np.abs(couplings.drive).sum()
    norms = steady_norm, drive_norm

    def history(some: slice) -> Iterator[Array]:
        out = np.empty(kets[some].shape, complex)
        own_seconds = seconds[some]
        own_fields = fields[some]

        def derivative(x: Array, y: Array) -> Array:
            return couplings.product(x, out, own_seconds, shift=centre, fields=own_fields, driven=y)

        return _taylor.followed(derivative, norms, profile, kets[some], stops, factor=-1j)

    if len(stops) > 1:
        states = history(slice(None))
    else:
        step = max(1, _IN_CACHE >> couplings.n_atoms)
        parts = (next(history(slice(k, k + step))) for k in range(0, len(kets), step))
        states = iter([np.concatenate(list(parts))])
    for stop, y in zip(stops, states, strict=True):
        yield y * np.exp(-1j * centre * stop * seconds)[:, None]


class KernelSystem(System):
    """A system for kets of `FullBasis` without noise, which needs no matrices.

    A segment that the kernel cannot take, or for which it would be dearer, is left to `System`.
    """

    def require_room(self, segments: Segments) -> None:
        """Refuse a site whose kets do not fit."""
        what = f"evolving a state of {self.basis._described}"
        require_memory(kernel_bytes(self.basis.n, segments), what, self.basis._smaller)

    def _require_operators(self) -> None:
        """Refuse nothing here, since matrices are built only for a segment that needs them."""

    @functools.cached_property
    def _extra_matrix(self) -> object:
        """The user's Hamiltonian, if the series can take it."""
        is_plain = isinstance(self._extra, qutip.Qobj) and is_hermitian(self._extra)
        return as_sparse(self._extra) if is_plain else None

    def _run(
        self, segment: Segment, start: float, y: Array, detunings: Array, offsets: Array
    ) -> Iterator[Array]:
        drive = segment._drive
        site = self.site
        if drive.is_instant:
            turns = _rotations(site, drive.phase, offsets[-1])
            return iter([on_each_atom(turns, y.T).T])
        if self._extra is not None and (segment._profile or self._extra_matrix is None):
            return super()._run(segment, start, y, detunings, offsets)
        couplings = couplings_of(
            site._batch, drive.detuning, drive.rabi_frequency, drive.phase, drive.collides
        )
        fields = -2 * math.pi * detunings
        if segment._profile:
            seconds, fields = np.broadcast_arrays(offsets[-1], fields, y[0])[:2]
            stops = tuple(offsets / offsets[-1])
            return (
                kets.T
                for kets in through_shaped_pulse(couplings, segment, seconds, fields, y.T, stops)
            )
        recur, bounds = recurrence(couplings, self._extra_matrix, fields)
        if self._is_stiff(segment, (bounds[1] - bounds[0]) / 2 * offsets[-1], y.shape[1]):
            return super()._run(segment, start, y, detunings, offsets)
        return (kets.T for kets in evolved(recur, bounds, y.T, offsets.tolist()))

    def _is_stiff(self, segment: Segment, phase: float, n_kets: int) -> bool:
        """Tell whether so many terms are needed that diagonalising is cheaper."""
        n = self.basis.n
        size = saturated(self.basis.dim)
        if segment._drive.is_idle:  # Only the largest block of equal Sᶻ counts.
            size /= math.sqrt(n)
        assembling = _costs.SPARSE_START + _costs.SPARSE_ENTRY * self.basis._entries
        diagonalising = n_kets * _costs.COMPLEX_EIGH_CUBE * size**3
        series = n_terms(phase) * product_cost(n, n_kets)
        return size <= LARGEST_DENSE and assembling + diagonalising < series


def _rotations(site: SpinModel, phase: float, angle: float) -> Array:
    """Return each atom's unitary exp(iθfᵢ(cos φ Sˣ + sin φ Sʸ)), as (atoms, 2, 2)."""
    halves = angle * site.rabi_factors[:, None, None] / 2
    axis = np.array([[0, np.exp(-1j * phase)], [np.exp(1j * phase), 0]])
    return np.cos(halves) * np.eye(2) + 1j * np.sin(halves) * axis
