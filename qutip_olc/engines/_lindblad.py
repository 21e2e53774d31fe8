"""Density matrices under the built-in noise.

Few atoms without loss are solved in batches with dense matrices. All else goes through the blocks
of `dynamics._block_motion`, one site at a time.

As without noise, the head and the tail of a sequence act on single atoms, and the detuning
commutes with the dark time. Density matrices are (sites, detunings, 2^N, 2^N). That of one atom is
the vector (ρ_ee, ρ_ge, ρ_eg, ρ_gg), and a 4 × 4 "channel" takes it through a segment.
"""

import cmath
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import qutip
from scipy import linalg

from .. import _costs
from .._checks import Array
from .._interpolation import thin_out
from .._memory import saturated
from .._profile import Profile
from ..dynamics._block_layout import atom_matrices, n_entries, product_state
from ..dynamics._block_motion import COMPILED_FROM, BlockMotion, block_bytes
from ..dynamics._block_system import BlockSystem
from ..dynamics._noise import Noise
from ..kernels._backend import has_numba
from ..kernels._levels import atom_spins
from ..kernels._taylor import COPIES, Derivative, followed, n_products
from ..sequences._controls import QUADRATURES
from ..sequences._segments import Drive, Segment, Segments
from ..sequences._sequence import total_duration
from ..spins._model import site_at
from ..spins._product import FullBasis
from ._base import Engine, Equations, Scan, has_shaped_pulse
from ._dense import collision_matrices, drive_matrices
from ._parts import Parts, detunings_after, split
from ._spaces import WHOLE
from ._turns import angles

_EXCITED, _GROUND = 0, 3  # the places of ρ_ee and ρ_gg in one atom's vector
_STEP = 6.0  # norm × time of one Taylor series, which loses about e^6 roundings
_TOLERANCE = 1e-12
_DENSITY_COPIES = 10
_MOST_DENSE_ATOMS = 5
_IN_CACHE = 2**15  # entries of the lanes that go through the blocks together


def _split_with_noise(segments: Segments, noise: Noise) -> Parts:
    """Return the parts of a sequence. Laser noise correlates the atoms in any pulse of the head."""
    head, body, tail = split(segments)
    if not noise.laser_dephasing or not body:
        return Parts(head, body, tail)
    instant = tuple(itertools.takewhile(lambda segment: segment._drive.is_instant, head))
    return Parts(instant, head[len(instant) :] + body, tail)


class _AtomGenerators(NamedTuple):
    """One atom's superoperators: of turns about x, y and z per angle, and of noise per second."""

    x: Array
    y: Array
    z: Array
    damping: Array

    def about(self, phase: float) -> Array:
        """Return the generator of turns about the axis of a drive with this phase."""
        return math.cos(phase) * self.x + math.sin(phase) * self.y


@functools.lru_cache(maxsize=16)
def _atom_generators(noise: Noise) -> _AtomGenerators:
    atom = FullBasis(1)
    x, y, z = (qutip.liouvillian(-atom.spin(axis)).full() for axis in "xyz")
    damping = qutip.liouvillian(0 * atom.spin("z"), noise._decoherence(atom))
    return _AtomGenerators(x, y, z, damping.full())


class LindbladEngine(Engine):
    """The engine for every built-in noise, with any sequence of built-in segments."""

    name = "lindblad"

    @classmethod
    def handles(cls, equations: Equations, scan: Scan) -> bool:
        has_noise = equations.noise != Noise()
        return equations.space == WHOLE and has_noise and not equations.needs_qutip

    @classmethod
    def cost(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        if _takes_blocks(equations.noise, n_atoms, scan):
            return _cost_of_blocks(equations.noise, n_atoms, scan, n_detunings)
        dim = saturated(2**n_atoms)
        per_term = dim**2 * (_costs.DENSITY_ENTRY + _costs.DENSITY_PRODUCT * dim)
        total = 0.0
        for segments in scan:
            head, body, _ = _split_with_noise(segments, equations.noise)
            n_solved = n_detunings
            if _collides_only_in_last_dark(body):
                n_solved = detunings_after(head + body, n_detunings)
            terms = sum(
                15 if s._drive.is_idle else 20 * n_atoms + 2 * n_products(s._profile, 0)
                for s in body
            )
            total += _costs.CHANNEL * n_atoms * n_detunings + n_solved * terms * per_term
        return total

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        noise = equations.noise
        if _takes_blocks(noise, n_atoms, scan):
            of_lane = max(
                block_bytes(n_atoms, noise, _split_with_noise(s, noise).body) for s in scan
            )
            return (
                of_lane * min(n_detunings, _lanes_at_once(n_atoms, noise))
                + 2000 * n_atoms * n_detunings
            )
        copies = _DENSITY_COPIES + COPIES if has_shaped_pulse(scan) else _DENSITY_COPIES
        return copies * (16 * saturated(4**n_atoms) + 200 * n_atoms) * n_detunings

    def signals(self, scan: Scan, detunings: Array) -> Array:
        excited = np.empty((len(self.sites), len(scan), len(detunings)))
        alive = np.empty_like(excited)
        readout = functools.cache(lambda tail: self._channel(tail, detunings)[..., _EXCITED, :])
        for index, segments in enumerate(scan):
            head, body, tail = _split_with_noise(segments, self.equations.noise)
            if not body:
                atoms = self._atoms_after(head, detunings)
            elif _collides_only_in_last_dark(body):
                atoms = self._after_dark(head, body, detunings)
            else:
                atoms = self._after_body(head, body, detunings)
            excited[:, index] = (readout(tail) * atoms).real.sum(axis=(1, 3))
            alive[:, index] = atoms[..., [_EXCITED, _GROUND]].real.sum(axis=(1, 3))
        if not self.equations.noise.pair_loss:
            return self._signals_without_loss(excited)
        return np.stack([excited, alive], axis=-1)

    def system_and_start(self, index: int, scan: Scan) -> tuple[BlockSystem, Array]:
        """Return the equations of motion of one site, and its first state."""
        site = site_at(self.sites, index)
        system = BlockSystem(site, self.equations.basis(site.n_atoms), self.equations.noise, scan)
        return system, system.first_state(self.equations.start)

    def _after_body(
        self, head: Segments, body: Segments, detunings: Array, last_precesses: bool = True
    ) -> Array:
        """Return each atom's vector after a body. Its last segment may be left to detune later."""
        if _takes_blocks(self.equations.noise, self.sites.n_atoms, [head + body]):
            return self._by_blocks(head, body, detunings, last_precesses)
        density = self._evolved(head, body[:-1], detunings)
        felt = detunings if last_precesses else np.zeros(1)
        return _atom_states(self._advanced(density, body[-1], felt))

    def _by_blocks(
        self, head: Segments, body: Segments, detunings: Array, last_precesses: bool
    ) -> Array:
        noise = self.equations.noise
        shape = (len(self.sites), self.sites.n_atoms, len(detunings), 2, 2)
        vectors = self._atoms_after(head, detunings)
        before = np.broadcast_to(vectors.reshape(*vectors.shape[:3], 2, 2).swapaxes(3, 4), shape)
        after = np.empty(shape, complex)
        step = _lanes_at_once(self.sites.n_atoms, noise)
        for k, factor in enumerate(self.sites.reference_rabi_factor):
            motion = BlockMotion(self.sites[k : k + 1], noise)
            for lanes in (slice(first, first + step) for first in range(0, len(detunings), step)):
                state = product_state(before[k, :, lanes], noise.pair_loss)
                own = detunings[lanes]
                for place, segment in enumerate(body, 1):
                    felt = own if last_precesses or place < len(body) else 0 * own
                    end = np.array([segment._extent(factor)])
                    state = next(motion.advanced(state, segment, felt, end))
                after[k, :, lanes] = atom_matrices(state, motion.levels, len(own))
        return after.swapaxes(3, 4).reshape(*shape[:3], 4)

    def _atoms_after(self, head: Segments, detunings: Array) -> Array:
        """Return each atom's vector after a head, as (sites, atoms, detunings, 4)."""
        level = _EXCITED if self.equations.start.is_excited else _GROUND
        return self._channel(head, detunings)[..., level]

    def _after_dark(self, head: Segments, body: Segments, detunings: Array) -> Array:
        """Return each atom's vector after a body whose collisions are all in its last dark time."""
        *pulses, dark = body
        before = total_duration((*head, *pulses), self.sites.reference_rabi_factor.min())
        nodes, weights = thin_out(detunings, before)
        atoms = weights.T @ self._after_body(head, body, nodes, last_precesses=False)
        angle = 2 * math.pi * self._durations([dark])[..., None, None] * detunings[:, None]
        return atoms * np.exp(angle * np.diag(_atom_generators(self.equations.noise).z))

    def _channel(self, segments: Segments, detunings: Array) -> Array:
        """Return each atom's channel without collisions, as (sites, atoms, detunings, 4, 4)."""
        generators = _atom_generators(self.equations.noise)
        total = np.broadcast_to(np.eye(4), (len(self.sites), self.sites.n_atoms, 1, 4, 4))
        for segment in segments:
            drive = segment._drive
            about_z, about_drive = angles(segment, self.sites, detunings)
            axis = generators.about(drive.phase)
            duration = self._durations([segment])[..., None, None, None]
            steady = about_z[..., None, None] * generators.z + duration * generators.damping
            if segment._profile:
                peak = drive.rabi_frequency * self.sites.rabi_factors[..., None, None, None]
                in_hertz = {
                    k: peak * generators.about(drive.phase + v) for k, v in QUADRATURES.items()
                }
                in_hertz["z"] = generators.z
                terms = [2 * math.pi * duration * in_hertz[name] for name in segment._controls]
                channel = _shaped_channel(steady, terms, segment._controls.values())
            else:
                channel = linalg.expm(steady + about_drive[..., None, None] * axis)
            total = channel @ total
        return total

    def _evolved(self, head: Segments, body: Segments, detunings: Array) -> Array:
        """Return the density matrix after a head and a body."""
        vectors = self._atoms_after(head, detunings)
        atoms = vectors.reshape(*vectors.shape[:3], 2, 2).swapaxes(3, 4).astype(complex)
        density = atoms[:, 0]
        for index in range(1, self.sites.n_atoms):  # This is the Kronecker product, atom by atom.
            density = density[..., :, None, :, None] * atoms[:, index, :, None, :, None, :]
            size = 2 ** (index + 1)
            density = density.reshape(*density.shape[:2], size, size)
        for segment in body:
            density = self._advanced(density, segment, detunings)
        return density

    @functools.cached_property
    def _collisions(self) -> Array:
        return collision_matrices(self.sites.J, self.sites.C, self.sites.X)

    @functools.cached_property
    def _damping(self) -> Array:
        """The rate at which each entry of the density matrix decays."""
        noise = self.equations.noise
        spins = atom_spins(self.sites.n_atoms)
        magnetisation = spins.sum(axis=1)
        half = self.sites.n_atoms / 2
        # The row and the column of an entry differ in this many atoms.
        n_differing = half - 2 * spins @ spins.T
        mean_excited = half + (magnetisation + magnetisation[:, None]) / 2
        return (
            noise.dephasing * n_differing
            + noise.laser_dephasing * (magnetisation - magnetisation[:, None]) ** 2
            + noise.decay * mean_excited
        )

    def _term_of(self, axis: str, drive: Drive) -> Array:
        """Return the Hamiltonian that one control multiplies, shaped as a density matrix."""
        if axis == "z":
            return -2 * math.pi * np.diag(atom_spins(self.sites.n_atoms).sum(axis=1))[None, None]
        phasor = cmath.exp(-1j * (drive.phase + QUADRATURES[axis]))
        raising = drive_matrices(self.sites.rabi_factors) * phasor
        return -math.pi * drive.rabi_frequency * (raising + raising.conj().swapaxes(1, 2))[:, None]

    def _steady_hamiltonian(self, segment: Segment, detunings: Array) -> Array:
        """Return the constant part of a segment's Hamiltonian, shaped as a density matrix."""
        drive = segment._drive
        spins = atom_spins(self.sites.n_atoms)
        at_resonance = self._collisions * complex(drive.collides)
        at_resonance += (self.sites.offsets @ spins.T)[:, None] * np.eye(len(spins))
        felt = (detunings + drive.detuning)[:, None, None]
        total = at_resonance[:, None] + felt * self._term_of("z", drive)
        if drive.is_pulse and not segment._profile:
            total += self._term_of("x", drive)
        return total

    def _advanced(self, density: Array, segment: Segment, detunings: Array) -> Array:
        """Return the density matrix after one segment."""
        hamiltonian = self._steady_hamiltonian(segment, detunings)
        durations = self._durations([segment])[..., None, None]
        norm = 2 * np.abs(hamiltonian).sum(axis=3).max() + self._damping.max()
        norm += self.equations.noise.decay * self.sites.n_atoms
        if segment._profile:
            terms = [self._term_of(axis, segment._drive) for axis in segment._controls]
            norms = [norm * durations.max()]
            norms += [2 * np.abs(durations * term).sum(axis=3).max() for term in terms]
            start = np.broadcast_to(density, np.broadcast_shapes(density.shape, hamiltonian.shape))
            derivative = self._master_equation(hamiltonian, terms, durations)
            return next(followed(derivative, norms, segment._controls.values(), start))

        n_steps = max(1, math.ceil(norm * durations.max() / _STEP))
        derivative = self._master_equation(hamiltonian, [], durations / n_steps)
        for _ in range(n_steps):
            term = density
            for order in itertools.count(1):
                term = derivative(term)
                term *= 1 / order
                density = density + term
                if np.vdot(term, term).real < _TOLERANCE**2:
                    break
        return density

    def _master_equation(self, hamiltonian: Array, terms: list[Array], step: Array) -> Derivative:
        """Return step·dρ/dt as a function of ρ, and of ρ times the control of each of the terms.

        ρ is Hermitian, so half of the change is computed, and its adjoint is added.
        """
        decay = self.equations.noise.decay
        generator = -1j * step * hamiltonian
        controlled = [-1j * step * term for term in terms]
        damping = step * self._damping / 2

        def derivative(density: Array, *times_controls: Array) -> Array:
            half = generator @ density
            half -= damping * density
            for term, part in zip(controlled, times_controls, strict=True):
                half += term @ part
            if decay:
                _add_decays(half, density * (step * decay / 2))
            return half + half.conj().swapaxes(2, 3)

        return derivative


def _takes_blocks(noise: Noise, n_atoms: int, scan: Scan) -> bool:
    """Tell whether the blocks are quicker than dense matrices, or needed for loss or a rotation."""
    bodies = [_split_with_noise(segments, noise).body for segments in scan]
    has_rotation = any(segment._drive.is_instant for segment in itertools.chain(*bodies))
    return noise.pair_loss or has_rotation or n_atoms > _MOST_DENSE_ATOMS


def _lanes_at_once(n_atoms: int, noise: Noise) -> int:
    return max(1, int(_IN_CACHE // n_entries(n_atoms, noise.pair_loss)))


def _cost_of_blocks(noise: Noise, n_atoms: int, scan: Scan, n_detunings: int) -> float:
    size = n_entries(n_atoms, noise.pair_loss)
    per_entry = _costs.BLOCK_ENTRY + _costs.BLOCK_PAIR * n_atoms**2
    if size < COMPILED_FROM or not has_numba():
        per_entry *= _costs.WITHOUT_NUMBA
    n_levels = 1 + n_atoms // 2 if noise.pair_loss else 1
    total = 0.0
    for segments in scan:
        head, body, _ = _split_with_noise(segments, noise)
        n_solved = n_detunings
        if _collides_only_in_last_dark(body):
            n_solved = detunings_after(head + body, n_detunings)
        terms = sum(
            4 * n_atoms + (10 if s._drive.is_dark else 20 + 2 * n_products(s._profile, 0))
            for s in body
        )
        total += _costs.CHANNEL * n_atoms * n_detunings
        total += terms * (_costs.BLOCK_CALL * n_levels + n_solved * size * per_entry)
    return total


def _shaped_channel(steady: Array, terms: list[Array], controls: Iterable[Profile]) -> Array:
    """Return the channel of the generator ``steady`` + Σ control · term."""
    generators = [steady, *terms]
    norms = [np.abs(generator).sum(axis=-1).max() for generator in generators]
    start = np.broadcast_to(np.eye(4), np.broadcast_shapes(*(g.shape for g in generators)))

    def derivative(*channels: Array) -> Array:
        return sum(map(np.matmul, generators, channels), np.zeros(start.shape))

    return next(followed(derivative, norms, controls, start))


def _collides_only_in_last_dark(body: Segments) -> bool:
    if not body or not body[-1]._drive.is_idle:
        return False
    return not any(segment._drive.collides for segment in body[:-1])


def _n_atoms_of(density: Array) -> int:
    return density.shape[-1].bit_length() - 1


def _by_atom(density: Array, atom: int) -> Array:
    """Return a view in which one atom's row and column are the axes 3 and 6."""
    side = (2**atom, 2, density.shape[-1] // 2 ** (atom + 1))  # (before, this atom, after)
    return density.reshape(*density.shape[:2], *side, *side)


def _add_decays(change: Array, density: Array) -> None:
    """Add Σᵢ S⁻ᵢ ρ S⁺ᵢ, which moves each atom's ee part to its gg part."""
    for atom in range(_n_atoms_of(density)):
        _by_atom(change, atom)[:, :, :, 1, :, :, 1] += _by_atom(density, atom)[:, :, :, 0, :, :, 0]


def _atom_states(density: Array) -> Array:
    """Return each atom's vector, by tracing out the others, as (sites, atoms, detunings, 4)."""
    traced = [
        np.einsum("skaibajb->skji", _by_atom(density, atom)) for atom in range(_n_atoms_of(density))
    ]
    matrices = np.stack(traced, axis=1)
    return matrices.reshape(*matrices.shape[:3], 4)
