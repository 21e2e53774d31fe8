"""The general engine, through QuTiP's solvers, and its matrix-free twin.

Both take one site at a time through `dynamics`, as `evolve` does.
"""

import functools
import itertools
from typing import Any

import numpy as np
import qutip

from .._checks import Array
from .._memory import saturated
from ..dynamics._jumps import JumpSystem, NoJumpSystem, eigenkets
from ..dynamics._kernel import KernelSystem, kernel_bytes
from ..dynamics._noise import Noise
from ..dynamics._system import BYTES_PER_AMPLITUDE, BYTES_PER_ENTRY, System, density_bytes
from ..dynamics._walk import final_states, states_after
from ..intake._operators import Operators
from ..sequences._base import Segments
from ..spins._model import site_at
from ._base import Engine, Equations, Scan
from ._spaces import WHOLE
from .full_space._one_ket import OneKet


class QutipEngine(Engine):
    """The engine that runs every sequence, basis and noise. All others are tested against it."""

    name = "qutip"
    takes_own_states = True

    @classmethod
    def handles(cls, equations: Equations, scan: Scan) -> bool:
        return equations.space.closure_order is None

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        basis = equations.basis(n_atoms)
        dim = saturated(basis.dim)
        if follows_density_matrices(equations, scan):
            return density_bytes(basis) + 64 * dim**2 * n_detunings
        # Trajectories solve all detunings in one larger space.
        n_operators = n_detunings if equations.solver.ntraj else 1
        of_operators = BYTES_PER_ENTRY * basis._n_entries * n_operators
        return of_operators + BYTES_PER_AMPLITUDE * dim * n_detunings

    def _system(self, *arguments: Any, index: int) -> System:
        if self.equations.solver.ntraj:
            return JumpSystem(*arguments, seed=self.seeds[index])
        return System(*arguments)

    def _arguments_and_start(
        self, index: int, scan: Scan, noise: Noise, c_ops: Operators
    ) -> tuple[tuple[Any, ...], qutip.Qobj]:
        """Return the arguments of one site's `System`, and the state in which it starts."""
        equations = self.equations
        site = site_at(self.sites, index)
        basis = self._basis
        state = equations.start.on(site, basis)
        terms = (noise, c_ops, equations.extra_hamiltonian)
        return (site, basis, *terms, equations.solver, equations.probes, state.isoper, scan), state

    def system_and_start(self, index: int, scan: Scan) -> tuple[System, Array]:
        """Return the equations of motion of one site, and its first state as a column."""
        equations = self.equations
        arguments, state = self._arguments_and_start(index, scan, equations.noise, equations.c_ops)
        system = self._system(*arguments, index=index)
        return system, system.vector(state)

    def jump_probability(self, segments: Segments, noise: Noise, c_ops: Operators) -> float:
        """Return the chance that these alone make a resonant trajectory of the first site jump."""
        arguments, state = self._arguments_and_start(0, [segments], noise, c_ops)
        system = NoJumpSystem(*arguments)
        chances, kets = eigenkets(state)
        without_jumps = final_states(system, segments, np.hstack(list(kets)), np.zeros(1))
        return 1 - float(system.populations(without_jumps).sum(axis=0) @ chances)

    def signals(self, scan: Scan, detunings: Array) -> Array:
        signals = np.zeros((len(self.sites), len(scan), len(detunings), 2))
        for site in range(len(self.sites)):
            system, start = self.system_and_start(site, scan)
            follow = functools.partial(_signals_along, system, scan=scan, detunings=detunings)
            signals[site] = system.mean(start, follow)
        return signals


def follows_density_matrices(equations: Equations, scan: Scan) -> bool:
    """Tell whether density matrices are followed, as far as that is known before the run."""
    by_segments = any(segment._surely_mixes for segment in itertools.chain(*scan))
    by_start = getattr(equations.start.own, "isoper", False)
    return equations.is_mixed or ((by_segments or by_start) and not equations.solver.ntraj)


def _signals_along(system: System, start: Array, scan: Scan, detunings: Array) -> Array:
    """Return the signals after each sequence. One that begins another is solved with it."""
    counts = np.stack([system.basis._n_excited, system.basis._occupation], axis=1)  # (states, 2)
    after: dict[Segments, Array] = {}
    for segments in sorted(scan, key=len, reverse=True):
        if segments in after:
            continue
        lengths = sorted({len(other) for other in scan if other == segments[: len(other)]})
        states = states_after(system, segments, start, detunings, lengths)
        for length, state in zip(lengths, states, strict=True):
            after[segments[:length]] = system.populations(state).T @ counts
    shape = (len(detunings), 2)
    return np.array([np.broadcast_to(after[segments], shape) for segments in scan])


class KernelEngine(QutipEngine):
    """The engine that takes matrix-free kets along the same walk.

    Unlike the batched engines, it also takes a user's constant Hamiltonian, and gives states.
    """

    name = "kernel"

    @classmethod
    def handles(cls, equations: Equations, scan: Scan) -> bool:
        is_steady = not isinstance(equations.extra_hamiltonian, qutip.QobjEvo | list)
        is_pure = equations.space == WHOLE and not follows_density_matrices(equations, scan)
        return is_pure and is_steady and equations.solver.is_default

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        if OneKet.handles(equations, scan):
            return OneKet.memory(equations, n_atoms, scan, n_detunings)
        return max(kernel_bytes(n_atoms, segments, n_detunings) for segments in scan)

    def signals(self, scan: Scan, detunings: Array) -> Array:
        if OneKet.handles(self.equations, scan):
            return OneKet(self.sites, self.equations).signals(scan, detunings)
        return super().signals(scan, detunings)

    def _system(self, *arguments: Any, index: int) -> System:
        return KernelSystem(*arguments)
