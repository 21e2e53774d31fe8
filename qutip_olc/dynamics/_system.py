"""The equations of motion of one site, segment by segment."""

import functools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from .._checks import Array
from .._memory import require_memory, saturated
from ..sequences._envelopes import checked_value, shape_of
from ..sequences._segments import (
    Dark,
    Pulse,
    Rotation,
    Segment,
    bare_angle,
    collides,
    duration_of,
    is_shaped,
)
from ..spins._bases import Basis
from ..spins._model import SpinModel, detuning_energies
from ._flows import Flow, Operator
from ._noise import Noise
from ._operators import Operators, collapse_operators, extra_term
from ._options import SolverChoice

_STEPS_PER_SEGMENT = 100  # at least, under a time-dependent term, so that no feature is skipped


def density_bytes(basis: Basis) -> float:
    """Return the memory that a master equation needs, most of it for the Liouvillian."""
    return saturated(basis.dim) * (160 * basis._entries + 600 * saturated(basis.dim))


def require_density(basis: Basis) -> None:
    """Refuse a density matrix that is too large."""
    require_memory(
        density_bytes(basis),
        f"the density matrix of {basis._described}",
        "use options={'solver': 'mcsolve'}, fewer atoms or method='collective'",
    )


class System:
    """A site in a basis, with its noise and the user's terms.

    States are the columns of an array: kets or, if ``mixed``, column-stacked density matrices.
    """

    def __init__(
        self,
        site: SpinModel,
        basis: Basis,
        noise: Noise,
        c_ops: Operators,
        extra_hamiltonian: Operators,
        solver: SolverChoice,
        mixed: bool = False,
    ) -> None:
        self.site, self.basis, self.solver = site, basis, solver
        basis._require_entries(basis._entries)
        own_collapse = collapse_operators(c_ops, site, basis)
        self._extra = extra_term(extra_hamiltonian, site, basis)
        # Detuning commutes with all that is built in, which cannot be assumed of a user's terms.
        self._detuning_commutes = not own_collapse and self._extra is None
        self.mixed = mixed or (bool(own_collapse or noise != Noise()) and not solver.ntraj)
        if self.mixed:
            require_density(basis)
        self._decoherence = own_collapse + noise._decoherence(basis)
        self._loss = noise._loss(site, basis)
        self._flows: dict[Hashable, Flow] = {}

    def vector(self, state: qutip.Qobj) -> Array:
        """Return a state as a column."""
        if self.mixed and state.isket:
            state = qutip.ket2dm(state)
        return state.full().reshape(-1, 1, order="F")

    def state(self, column: Array) -> qutip.Qobj:
        """Return a column as a `Qobj`."""
        if not self.mixed:
            return self.basis._ket(column)
        matrix = column.reshape(self.basis.dim, self.basis.dim).T
        return qutip.Qobj((matrix + matrix.conj().T) / 2, dims=[self.basis._factors] * 2)

    def populations(self, y: Array) -> Array:
        """Return the probability of each basis state, for each column."""
        return y[:: self.basis.dim + 1].real if self.mixed else np.abs(y) ** 2

    def length(self, segment: Segment) -> float:
        """Return how long `hamiltonian` acts: seconds, or the angle of a rotation."""
        measure = bare_angle if isinstance(segment, Rotation) else duration_of
        return measure(segment, self.site.reference_rabi_factor)

    def hamiltonian(self, segment: Segment, start: float) -> Operator:
        """Return the Hamiltonian of a segment that begins at ``start``, at zero laser detuning."""
        basis = self.basis
        if isinstance(segment, Rotation):
            return basis._operator(self.site._drive(basis, segment.phase), hermitian=True)
        offset = segment.detuning if isinstance(segment, Pulse) else 0.0
        matrix = sparse.diags_array(detuning_energies(basis, offset))
        total = basis._operator(matrix + self._collisions if collides(segment) else matrix, True)
        if isinstance(segment, Pulse):
            rate = 2 * math.pi * segment.rabi_frequency
            drive = basis._operator(rate * self.site._drive(basis, segment.phase), hermitian=True)
            total += self._shaped(drive, segment, start) if is_shaped(segment) else drive
        return total if self._extra is None else total + self._extra

    def collapse(self, segment: Segment) -> list[Operator]:
        """Return the collapse operators that act during a segment."""
        if isinstance(segment, Rotation):
            return []
        return self._decoherence + (self._loss if collides(segment) else [])

    def advance(
        self, segment: Segment, start: float, y: Array, detunings: Array, offsets: Array
    ) -> Iterator[Array]:
        """Yield the states at ``offsets`` into a segment.

        With several detunings, y has one column for each, or one that stands for all.
        """
        if isinstance(segment, Rotation):
            return self._run(segment, 0.0, y, np.zeros(1), offsets)
        if isinstance(segment, Dark) and self._detuning_commutes:
            energies = np.outer(self._slope(self.mixed), detunings)
            states = self._run(segment, start, y, np.zeros(1), offsets)
            return (s * np.exp(-1j * t * energies) for t, s in zip(offsets, states, strict=True))
        if len(detunings) > 1:
            y = np.broadcast_to(y, (len(y), len(detunings)))
        return self._run(segment, start, y, detunings, offsets)

    def _run(
        self, segment: Segment, start: float, y: Array, detunings: Array, offsets: Array
    ) -> Iterator[Array]:
        if len(detunings) > 1:
            runs = [
                self._run(segment, start, y[:, [k]], detunings[[k]], offsets)
                for k in range(len(detunings))
            ]
            return (np.hstack(columns) for columns in zip(*runs, strict=True))
        flow = self._flow(segment, start)
        if not self.mixed or self.collapse(segment):
            return flow.run(y, detunings[0], start, offsets)
        identity = np.eye(self.basis.dim, dtype=complex)
        return (_conjugated(u, y) for u in flow.run(identity, detunings[0], start, offsets))

    def _max_step(self, segment: Segment) -> float | None:
        terms = [] if isinstance(segment, Rotation) else [self._extra, *self._decoherence]
        varies = is_shaped(segment) or any(isinstance(term, qutip.QobjEvo) for term in terms)
        return self.length(segment) / _STEPS_PER_SEGMENT if varies else None

    def _flow(self, segment: Segment, start: float) -> Flow:
        max_step = self._max_step(segment)
        key = (id(segment), start) if max_step else drive_of(segment)
        if key not in self._flows:
            generator, collapse = self.hamiltonian(segment, start), self.collapse(segment)
            if collapse:
                generator = qutip.liouvillian(generator, [c for c in collapse if not c.issuper])
                generator = sum((c for c in collapse if c.issuper), generator)
            flow = Flow(generator, self._slope(bool(collapse)), self.solver, max_step)
            if len(self._flows) > 3:
                self._flows.clear()
            self._flows[key] = flow
        return self._flows[key]

    def _slope(self, of_density: bool) -> Array:
        energies = detuning_energies(self.basis, 1.0)
        return (energies - energies[:, None]).ravel() if of_density else energies

    @functools.cached_property
    def _collisions(self) -> sparse.sparray:
        return self.basis._collisions(self.site._batch)

    def _shaped(self, drive: qutip.Qobj, pulse: Pulse, start: float) -> qutip.QobjEvo:
        shape, duration = shape_of(pulse.envelope), self.length(pulse)

        def height(t: float) -> float:
            # Integrators look a little past the end, where a user's function may be undefined.
            return checked_value(shape, min(max((t - start) / duration, 0.0), 1.0))

        return qutip.QobjEvo([drive, height])


def drive_of(segment: Segment) -> tuple[Any, ...]:
    """Return what a constant segment shares with those that differ in length alone."""
    if isinstance(segment, Pulse):
        return Pulse, segment.rabi_frequency, segment.phase, segment.detuning, segment.collisions
    return (Rotation, segment.phase) if isinstance(segment, Rotation) else (Dark,)


def _conjugated(unitary: Array, y: Array) -> Array:
    dim = len(unitary)
    left = unitary @ y.reshape(dim, dim, -1).transpose(2, 1, 0)
    return (left @ unitary.conj().T).transpose(2, 1, 0).reshape(y.shape)
