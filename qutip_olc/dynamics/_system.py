"""The equations of motion of one site, segment by segment."""

import functools
import math
from collections.abc import Hashable, Iterator

import numpy as np
import qutip
from scipy import sparse

from .._checks import Array
from .._memory import require_memory, saturated
from ..sequences._segments import Segment
from ..spins._bases import Basis
from ..spins._model import SpinModel, detuning_energies
from ._flows import Flow, is_hermitian
from ._noise import Noise
from ._operators import Operators, collapse_operators, extra_term
from ._options import SolverChoice
from ._pace import Operator, Pace, Probes

BYTES_PER_ENTRY = 160  # of a sparse operator, with the copies that a solver makes
BYTES_PER_AMPLITUDE = 600  # of a state, with the stages of an integrator
_CACHED_FLOWS = 4


def density_bytes(basis: Basis) -> float:
    """Return the memory that a master equation needs, most of it for the Liouvillian."""
    dim = saturated(basis.dim)
    return dim * (BYTES_PER_ENTRY * basis._entries + BYTES_PER_AMPLITUDE * dim)


def require_density(basis: Basis) -> None:
    """Refuse a density matrix that is too large."""
    require_memory(
        density_bytes(basis),
        f"the density matrix of {basis._described}",
        "use fewer atoms or, from a ket in evolve, options={'solver': 'mcsolve'}",
    )


class System:
    """A site in a basis, with its noise and the user's terms.

    States are the columns of an array: kets or, if ``mixed``, column-stacked density matrices.
    A site of an average comes with that run's ``probes``.
    """

    def __init__(
        self,
        site: SpinModel,
        basis: Basis,
        noise: Noise,
        c_ops: Operators,
        extra_hamiltonian: Operators,
        solver: SolverChoice,
        probes: Probes | None = None,
        mixed: bool = False,
    ) -> None:
        self.site = site
        self.basis = basis
        self.solver = solver
        self._require_operators()
        own_collapse = collapse_operators(c_ops, site, basis)
        self._extra = extra_term(extra_hamiltonian, site, basis)
        # Detuning commutes with all that is built in, which cannot be assumed of a user's terms.
        self._detuning_commutes = not own_collapse and self._extra is None
        is_noisy = bool(own_collapse) or noise != Noise()
        self.mixed = mixed or (is_noisy and not solver.ntraj)
        if self.mixed:
            require_density(basis)
        self._decoherence = own_collapse + noise._decoherence(basis)
        self._loss = noise._loss(site, basis)
        self._flows: dict[Hashable, Flow] = {}
        self._paces: dict[Hashable, Pace] = {}
        self._probes = probes or Probes()
        self._keeps_norm = bool(probes or solver.ntraj)  # Averages and trajectories rely on it.
        self._hermitian_state = True

    def _require_operators(self) -> None:
        """Refuse a basis whose sparse operators do not fit."""
        self.basis._require_entries(self.basis._entries)

    def vector(self, state: qutip.Qobj) -> Array:
        """Return a state as a column."""
        self._hermitian_state = state.isket or is_hermitian(state)
        if self.mixed and state.isket:
            state = qutip.ket2dm(state)
        return state.full().reshape(-1, 1, order="F")

    def state(self, column: Array) -> qutip.Qobj:
        """Return a column as a `Qobj`."""
        if not self.mixed:
            return self.basis._ket(column)
        matrix = column.reshape(self.basis.dim, self.basis.dim).T
        if self._hermitian_state:  # Rounding would make expectation values complex.
            matrix = (matrix + matrix.conj().T) / 2
        return qutip.Qobj(matrix, dims=[self.basis._factors] * 2)

    def populations(self, y: Array) -> Array:
        """Return the probability of each basis state, for each column."""
        return y[:: self.basis.dim + 1].real if self.mixed else np.abs(y) ** 2

    def length(self, segment: Segment) -> float:
        """Return how long `hamiltonian` acts: seconds, or the angle of a rotation."""
        return segment._extent(self.site.reference_rabi_factor)

    def hamiltonian(self, segment: Segment, start: float) -> Operator:
        """Return the Hamiltonian of a segment that begins at ``start``, at zero laser detuning."""
        basis = self.basis
        drive = segment._drive
        pace = self.pace(segment, start)
        if drive.is_instant:
            return basis._operator(self.site._drive(basis, drive.phase), hermitian=True)
        matrix = self.site._precession(basis, drive.detuning)
        if drive.collides:
            matrix = matrix + self._collisions
        total = basis._operator(matrix, hermitian=True)
        if drive.is_driven:
            rate = 2 * math.pi * drive.rabi_frequency
            shape = segment._profile
            term = basis._operator(rate * self.site._drive(basis, drive.phase), hermitian=True)
            if shape:
                length = self.length(segment)
                height = pace.confined(lambda t: shape((t - start) / length))
                term = qutip.QobjEvo([term, height], function_style="pythonic")
            total += term
        return total if self._extra is None else total + pace.confined_term(self._extra)

    def collapse(self, segment: Segment) -> list[Operator]:
        """Return the collapse operators that act during a segment."""
        if segment._drive.is_instant:
            return []
        return self._decoherence + (self._loss if segment._drive.collides else [])

    def pace(self, segment: Segment, start: float) -> Pace:
        """Return how finely a segment has to be stepped through."""
        if (segment, start) not in self._paces:
            length = self.length(segment)
            profiles = [segment._profile] if segment._profile else []
            terms = [] if segment._drive.is_instant else [self._extra, *self._decoherence]
            for term in (term for term in terms if isinstance(term, qutip.QobjEvo)):
                profiles += self._probes.profiles(term, start, length)
            self._paces[segment, start] = Pace(profiles, start, length)
            if self._keeps_norm and self._extra is not None and terms:
                _require_hermitian(self._extra, self._paces[segment, start])
        return self._paces[segment, start]

    def advance(
        self, segment: Segment, start: float, y: Array, detunings: Array, offsets: Array
    ) -> Iterator[Array]:
        """Yield the states at ``offsets`` into a segment.

        With several detunings, y has one column for each, or one that stands for all.
        """
        if segment._drive.is_instant:
            return self._run(segment, 0.0, y, np.zeros(1), offsets)
        if segment._drive.is_idle and self._detuning_commutes:
            energies = np.outer(self._slope(self.mixed), detunings)
            states = self._run(segment, start, y, np.zeros(1), offsets)
            return (s * np.exp(-1j * t * energies) for t, s in zip(offsets, states, strict=True))
        if len(detunings) > 1:
            y = np.broadcast_to(y, (len(y), len(detunings)))
        return self._run(segment, start, y, detunings, offsets)

    def _run(
        self, segment: Segment, start: float, y: Array, detunings: Array, offsets: Array
    ) -> Iterator[Array]:
        """Do the work of `advance`, without its shortcuts. Subclasses solve in their own way."""
        if len(detunings) > 1:
            runs = [
                self._run(segment, start, y[:, [k]], detunings[[k]], offsets)
                for k in range(len(detunings))
            ]
            return (np.hstack(columns) for columns in zip(*runs, strict=True))
        flow = self._flow(segment, start)
        pace = self.pace(segment, start)
        if not self.mixed or self.collapse(segment):
            return flow.run(y, detunings[0], pace, offsets)
        # Without collapse operators, a density matrix is cheaper to turn by the propagator.
        identity = np.eye(self.basis.dim, dtype=complex)
        return (_conjugated(u, y) for u in flow.run(identity, detunings[0], pace, offsets))

    def _flow(self, segment: Segment, start: float) -> Flow:
        """Return the evolution in a segment. Constant segments with one drive share it."""
        pace = self.pace(segment, start)
        key = (segment, start) if pace.varies else segment._drive
        if key not in self._flows:
            generator = self.hamiltonian(segment, start)
            if collapse := [pace.confined_term(c) for c in self.collapse(segment)]:
                generator = qutip.liouvillian(generator, [c for c in collapse if not c.issuper])
                generator = sum((c for c in collapse if c.issuper), generator)
            if len(self._flows) >= _CACHED_FLOWS:
                self._flows.clear()
            self._flows[key] = Flow(generator, self._slope(bool(collapse)), self.solver)
        return self._flows[key]

    def _slope(self, of_density: bool) -> Array:
        """Return the energy in rad/s that a detuning of 1 Hz adds to each entry of a state."""
        energies = detuning_energies(self.basis, 1.0)
        return (energies - energies[:, None]).ravel() if of_density else energies

    @functools.cached_property
    def _collisions(self) -> sparse.sparray:
        return self.basis._collisions(self.site._batch)


def _require_hermitian(term: Operator, pace: Pace) -> None:
    """Refuse a user's Hamiltonian that is not Hermitian, at up to 200 times in a segment."""
    samples = [term]
    if isinstance(term, qutip.QobjEvo):
        stretches = pace.stretches[:: 1 + len(pace.stretches) // 100]
        samples = [term(s.start + x * (s.end - s.start)) for s in stretches for x in (0.13, 0.71)]
    if not all(map(is_hermitian, samples)):
        raise ValueError(
            "extra_hamiltonian is not Hermitian, so states would lose their norm, which averages "
            "and mcsolve rely on; add its adjoint, or describe losses by c_ops or Noise"
        )


def _conjugated(unitary: Array, y: Array) -> Array:
    """Return UρU† for each column-stacked ρ in y."""
    dim = len(unitary)
    left = unitary @ y.reshape(dim, dim, -1).transpose(2, 1, 0)
    return (left @ unitary.conj().T).transpose(2, 1, 0).reshape(y.shape)
