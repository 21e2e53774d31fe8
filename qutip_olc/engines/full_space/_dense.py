"""Batched exact diagonalisation, for few atoms. States are (sites, 2^N, sequences, detunings)."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._memory import saturated
from ...kernels._levels import atom_spins
from ...kernels._series import coefficients, n_terms
from ...kernels._taylor import COPIES, taylor_states
from ...sequences._base import Segment
from ...sequences._modulations import Modulations
from ...sequences._repeats import Run, runs_of
from ...spins._product import raisings, swaps
from ...spins._sites import diagonal_energies
from .._base import Equations, Scan, Slot, has_shaped_pulse
from .._turns import apply_turns
from ._head_and_tail import FullSpaceEngine, product_kets

_TERMS_PER_EIGENSYSTEM = 300  # Chebyshev terms that cost as much as one diagonalisation
_STATE_COPIES = 6.25
_SHAPED_COPIES = COPIES + 2  # more: those of the series, its diagonal and its factors


def _real_product(matrix: Array, state: Array) -> Array:
    """Multiply complex columns by a real matrix, at half the cost of a complex product."""
    return (matrix @ np.ascontiguousarray(state).view(float)).view(complex)


def collision_matrices(J: Array, C: Array, X: Array) -> Array:
    """Return the dense collision Hamiltonian of each site, as (sites, 2^N, 2^N)."""
    n_atoms = J.shape[1]
    rows, slots, i, j = swaps(n_atoms)
    states = np.arange(2**n_atoms)
    matrices = np.zeros((len(J), len(states), len(states)))
    matrices[:, rows, slots] = -J[:, i, j]
    matrices[:, states, states] = diagonal_energies(atom_spins(n_atoms), J, C, X)
    return matrices


def drive_matrices(rabi_factors: Array) -> Array:
    """Return Σᵢ fᵢ S⁺ᵢ of each site, as (sites, 2^N, 2^N)."""
    n_sites, n_atoms = rabi_factors.shape
    rows, slots, atoms = raisings(n_atoms)
    matrices = np.zeros((n_sites, 2**n_atoms, 2**n_atoms))
    matrices[:, rows, slots] = rabi_factors[:, atoms]
    return matrices


def _collides_in_light(segment: Segment) -> bool:
    return segment._drive.is_driven and segment._drive.collides


def _gains_by_power(run: Run, n_atoms: int) -> bool:
    """Tell whether a pattern's propagator, which costs as much as 2^N kets, repays itself."""
    return run.count > 1.5 * 2**n_atoms


class _Block(NamedTuple):
    """The states of one Sᶻ, and the dark Hamiltonian's eigensystem among them on each site."""

    magnetisation: float
    states: Array
    energies: Array
    vectors: Array


class DenseEngine(FullSpaceEngine):
    """The engine for few atoms, which solves all sites of a batch at once with dense matrices.

    It diagonalises the dark Hamiltonian once per site. All lengths of a pulse with collisions come
    from one Chebyshev recurrence or, for long pulses, from one diagonalisation per detuning.
    """

    name = "dense"

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._spins = atom_spins(self.sites.n_atoms)  # (states, atoms)
        self._magnetisation = self._spins.sum(axis=1)

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        dim = saturated(2**n_atoms)
        n_columns = 3 * dim  # of real matrices with ``dim`` rows
        if any(_collides_in_light(segment) for segments in scan for segment in segments):
            n_columns += n_detunings * (3 * dim + _TERMS_PER_EIGENSYSTEM)
        copies = _STATE_COPIES + _SHAPED_COPIES if has_shaped_pulse(scan) else _STATE_COPIES
        n_kets = len(scan)
        if any(_gains_by_power(run, n_atoms) for segments in scan for run in runs_of(segments)):
            n_kets += 2**n_atoms
        return 8 * dim * n_columns + 16 * copies * (dim + n_atoms) * n_kets * n_detunings

    def _mean_spins(
        self, e: Array, g: Array, body: list[Slot], detunings: Array
    ) -> tuple[Array, Array]:
        state = product_kets(e, g)
        for run in runs_of(body):
            if _gains_by_power(run, self.sites.n_atoms):
                state = self._by_power(state, body[run.pattern], run.count, detunings)
            else:
                state = self._through(state, run.count * body[run.pattern], detunings)
        return self._spins_of(state)

    def _by_power(self, state: Array, pattern: list[Slot], count: int, detunings: Array) -> Array:
        """Take a state through a repeated pattern, by a power of each sequence's propagator."""
        n_sites, dim, n_starts, _ = state.shape
        # The basis states take the place of the sequences.
        identity = np.broadcast_to(np.eye(dim, dtype=complex)[:, :, None], (n_sites, dim, dim, 1))
        evolved = []
        for k in range(len(pattern[0])):
            slots: list[Slot] = [dim * [slot[k]] for slot in pattern]
            propagators = self._through(identity, slots, detunings).transpose(0, 3, 1, 2)
            kets = state[:, :, min(k, n_starts - 1)].swapaxes(1, 2)[..., None]
            evolved.append((np.linalg.matrix_power(propagators, count) @ kets)[..., 0])
        return np.stack(evolved, axis=1).transpose(0, 3, 1, 2)

    def _through(self, state: Array, slots: list[Slot], detunings: Array) -> Array:
        for slot in slots:
            if slot[0]._drive.is_idle:
                state = self._dark(state, self._durations(slot), detunings)
            elif _collides_in_light(slot[0]):
                state = self._pulse(state, slot[0], self._durations(slot), detunings)
            else:
                state = apply_turns(state, self._slot_turns(slot, detunings))
        return state

    def _spins_of(self, state: Array) -> tuple[Array, Array]:
        """Return ⟨S⁺ᵢ⟩ and ⟨Sᶻᵢ⟩ of a many-body state."""
        n_sites, dim, *lanes = state.shape
        n_atoms = self.sites.n_atoms
        kets = state.reshape(n_sites, dim, -1)
        bras = kets.conj()
        plus = np.empty((n_sites, n_atoms, kets.shape[2]), complex)
        for atom in range(n_atoms):
            # The axes are (sites, atoms before, this atom, atoms after, lanes).
            by_atom = (n_sites, 2**atom, 2, -1, kets.shape[2])
            excited_bras = bras.reshape(by_atom)[:, :, 0]
            ground_kets = kets.reshape(by_atom)[:, :, 1]
            plus[:, atom] = np.einsum("sabl,sabl->sl", excited_bras, ground_kets)
        z = self._spins.T @ (bras * kets).real
        return plus.reshape(n_sites, n_atoms, *lanes), z.reshape(n_sites, n_atoms, *lanes)

    @functools.cached_property
    def _collisions(self) -> Array:
        """The dark Hamiltonian at δ = 0: the collisions, and the atoms' own offsets."""
        matrices = collision_matrices(self.sites.J, self.sites.C, self.sites.X)
        diagonals = np.einsum("sii->si", matrices)  # This is a view.
        diagonals += self.sites.offsets @ self._spins.T
        return matrices

    @functools.cached_property
    def _dark_blocks(self) -> list[_Block]:
        blocks = []
        for magnetisation in np.unique(self._magnetisation):
            states = np.flatnonzero(self._magnetisation == magnetisation)
            energies, vectors = np.linalg.eigh(self._collisions[:, states[:, None], states])
            blocks.append(_Block(magnetisation, states, energies, vectors))
        return blocks

    def _dark(self, state: Array, durations: Array, detunings: Array) -> Array:
        """Apply V exp(−iEτ) Vᵀ · exp(2πiδτSᶻ), block by block."""
        n_sites, dim, _, n_lanes = state.shape
        evolved = np.empty(
            (n_sites, dim, durations.shape[1], max(n_lanes, len(detunings))), complex
        )
        if (durations == durations[:, :1]).all():  # Equal dark times share their exponentials.
            durations = durations[:, :1]
        times = durations[:, None, :, None]
        for magnetisation, states, energies, vectors in self._dark_blocks:
            block = state[:, states]
            as_columns = (n_sites, len(states), -1)
            modes = _real_product(vectors.swapaxes(1, 2), block.reshape(as_columns))
            modes = modes.reshape(block.shape) * np.exp(-1j * energies[:, :, None, None] * times)
            block = _real_product(vectors, modes.reshape(as_columns)).reshape(modes.shape)
            evolved[:, states] = block * np.exp(2j * math.pi * magnetisation * times * detunings)
        return evolved

    def _pulse(self, state: Array, segment: Segment, durations: Array, detunings: Array) -> Array:
        """Apply a pulse with collisions, whose Hamiltonian is ``resonant`` + fields·Sᶻ."""
        drive = segment._drive
        fields = -2 * math.pi * (detunings + drive.detuning)
        raising = math.pi * drive.rabi_frequency * drive_matrices(self.sites.rabi_factors)
        resonant = self._collisions - raising - raising.swapaxes(1, 2)
        # Turning about z by the laser's phase keeps the Hamiltonian real.
        gauge = np.exp(1j * drive.phase * self._magnetisation)[:, None, None]
        state = state * gauge

        # Each site's spectrum lies within ± its radius.
        rates = 2 * math.pi * drive.rabi_frequency * self.sites.rabi_factors
        radius = np.abs(self._collisions).sum(axis=2).max(axis=1)
        radius += np.hypot(np.abs(fields).max(), rates).sum(axis=1) / 2
        phases = radius[:, None] * durations
        if segment._profile:
            state = self._by_taylor(state, raising, fields, durations, segment._modulations)
        elif n_terms(phases.max()) * state.shape[2] < _TERMS_PER_EIGENSYSTEM:
            state = self._by_series(state, resonant, fields, radius + 1e-300, phases)
        else:
            state = self._by_eigensystem(state, resonant, fields, durations)
        return state * gauge.conj() if drive.phase else state

    def _by_taylor(
        self,
        state: Array,
        raising: Array,
        fields: Array,
        durations: Array,
        modulations: Modulations,
    ) -> Array:
        """Follow a shaped pulse, in time that runs from 0 to 1. With R for ``raising``,

        H = collisions + fields·Sᶻ − x (R + Rᵀ) + i y (R − Rᵀ) − 2π z Sᶻ.
        """
        shape = (*state.shape[:2], durations.shape[1], len(fields))
        as_columns = (*shape[:2], -1)
        diagonal = np.outer(self._magnetisation, fields)[:, None]
        # These two are written out in full, since NumPy is slow to broadcast along short axes.
        full_diagonal = np.broadcast_to(diagonal, shape).astype(complex).reshape(as_columns)
        factors = np.broadcast_to(-1j * durations[:, None, :, None], shape).reshape(as_columns)
        in_phase = raising + raising.swapaxes(1, 2)
        quadrature = raising - raising.swapaxes(1, 2)
        sweep = 2 * math.pi * self._magnetisation[:, None]

        def derivative(kets: Array, times_x: Array, *of_chirp: Array) -> Array:
            total = _real_product(self._collisions, kets)
            total -= _real_product(in_phase, times_x)
            if "y" in modulations:
                total += 1j * _real_product(quadrature, of_chirp[0])
            if "z" in modulations:
                total -= sweep * of_chirp[-1]
            total += full_diagonal * kets
            total *= factors
            return total

        steady_norm = np.abs(self._collisions).sum(axis=2).max() + np.abs(diagonal).max()
        light_norm = np.abs(in_phase).sum(axis=2).max()
        rates = [steady_norm, *(sweep.max() if axis == "z" else light_norm for axis in modulations)]
        norms = [durations.max() * rate for rate in rates]
        start = np.broadcast_to(state, shape).reshape(as_columns)
        return next(taylor_states(derivative, norms, modulations.values(), start)).reshape(shape)

    def _by_eigensystem(
        self, state: Array, resonant: Array, fields: Array, durations: Array
    ) -> Array:
        """Diagonalise the Hamiltonian at each detuning."""
        offsets = fields[:, None, None] * np.diag(self._magnetisation)
        energies, vectors = np.linalg.eigh(resonant[:, None] + offsets)
        by_detuning = state.transpose(0, 3, 1, 2)  # (sites, detunings, states, sequences)
        modes = _real_product(vectors.swapaxes(2, 3), by_detuning)
        modes = modes * np.exp(-1j * energies[..., None] * durations[:, None, None, :])
        return _real_product(vectors, modes).transpose(0, 2, 3, 1)

    def _by_series(
        self, state: Array, resonant: Array, fields: Array, radius: Array, phases: Array
    ) -> Array:
        """Sum Σ cₙ(radius·t) Tₙ(H/radius) ψ. The terms serve every length t of the pulse."""
        n_sites, dim, n_starts, _ = state.shape
        # Sites share one interval if they share the durations, and so the Bessel functions.
        if (self.sites.reference_rabi_factor == self.sites.reference_rabi_factor[0]).all():
            phases = phases[[np.argmax(radius)]]
            radius = radius.max(keepdims=True)
        series = coefficients(phases)  # (terms, sites, sequences)
        terms = self._chebyshev_terms(state, resonant, fields, radius, len(series))

        # One matrix product for each start: (its pulse lengths, terms) times (terms, amplitudes).
        by_start = terms.transpose(1, 3, 0, 2, 4).reshape(n_sites, n_starts, len(series), -1)
        weights = series.transpose(1, 2, 0).reshape(len(phases), n_starts, -1, len(series))
        summed = weights.real.copy() @ by_start + 1j * (weights.imag.copy() @ by_start)
        return summed.reshape(n_sites, -1, dim, len(fields)).swapaxes(1, 2)

    def _chebyshev_terms(
        self, state: Array, resonant: Array, fields: Array, radius: Array, count: int
    ) -> Array:
        """Return Tₙ(H/radius) ψ for n below ``count``, as (terms, sites, states, starts, fields).

        The recurrence Tₙ = 2x Tₙ₋₁ − Tₙ₋₂ is real, so a complex ψ counts as two real slots.
        """
        n_sites, dim, n_starts, _ = state.shape
        is_real = not state.imag.any()
        terms = np.empty(
            (count, n_sites, dim, n_starts, len(fields)), float if is_real else complex
        )
        terms[0] = state.real if is_real else state
        slots = terms.view(float).reshape(count, n_sites, dim, -1)
        column_fields = np.tile(np.repeat(fields, 1 if is_real else 2), n_starts)
        scale = (2 / radius)[:, None, None]
        matrix = scale * resonant
        diagonal = scale * np.outer(self._magnetisation, column_fields)
        for order in range(1, count):
            np.matmul(matrix, slots[order - 1], out=slots[order])
            slots[order] += diagonal * slots[order - 1]
            if order == 1:
                slots[order] /= 2
            else:
                slots[order] -= slots[order - 2]
        return terms
