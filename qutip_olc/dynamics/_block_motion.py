"""One site's master equation with all built-in noise, on the blocks of `_block_layout`.

A constant segment is summed as a Chebyshev series. For a generator L whose frequencies and rates
stay below R, it has real coefficients, so that every term is a Hermitian matrix:

    exp(tL) = Σₙ (2 − δₙ₀) Jₙ(Rt) Pₙ,    P₀ = 1,    P₁ = L/R,    Pₙ₊₁ = (2L/R) Pₙ + Pₙ₋₁

Damping makes the Pₙ grow, which costs digits. So a long segment is cut into steps.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._checks import Array
from ..kernels import _taylor
from ..kernels._backend import density_kernels, has_numba
from ..kernels._density import Rates, RealMatrices
from ..kernels._levels import atom_spins
from ..kernels._series import n_terms
from ..sequences._segments import Segment, Segments
from ..spins._sites import SiteBatch, diagonal_energies
from ._block_layout import Level, levels_of, lost_pairs, n_entries, pattern_of
from ._noise import Noise

COMPILED_FROM = 1000  # entries of a state
_TOLERANCE = 1e-10
_MOST_GROWTH = 150.0  # of (R·t)(damping·t) in one step; the terms grow by about e to its root
_LONGEST_PHASE = 200.0  # R·t of one step
_COPIES = 4.5  # of the state: the caller's, the sum, two terms, and the operators
_COPIES_WITHOUT_NUMBA = 5  # more


def block_bytes(n_atoms: int, noise: Noise, segments: Segments) -> float:
    """Return the memory for one lane of one site."""
    copies = _COPIES if has_numba() else _COPIES + _COPIES_WITHOUT_NUMBA
    if any(segment._profile for segment in segments):
        copies += _taylor.COPIES
    return 16 * copies * n_entries(n_atoms, noise.pair_loss)


class _LevelTerms(NamedTuple):
    """A segment's generator on one level.

    ``controlled`` has the matrices that each control multiplies, with their factor in
    `add_commutator`. ``pair_rates`` (blocks, pairs) is None where nothing is lost.
    """

    steady: RealMatrices
    controlled: list[tuple[RealMatrices, complex]]
    rates: Rates
    pair_rates: Array | None


class BlockMotion:
    """The evolution of one site, which is given as a batch of one."""

    def __init__(self, site: SiteBatch, noise: Noise) -> None:
        self.site = site
        self.noise = noise
        self.levels = levels_of(site.n_atoms, noise.pair_loss)
        self.size = int(n_entries(site.n_atoms, noise.pair_loss))
        self.kernels = density_kernels(self.size >= COMPILED_FROM)

    def advanced(
        self, state: Array, segment: Segment, detunings: Array, offsets: Array
    ) -> Iterator[Array]:
        """Yield the state at ascending offsets into a segment: seconds, or a rotation's angle.

        The state has one lane for each detuning.
        """
        drive = segment._drive
        felt = 0 * detunings if drive.is_instant else detunings + drive.detuning
        # In the dark the detuning commutes with all else, and is added afterwards.
        is_added_later = drive.is_dark
        generator = _Generator(self, segment, -2 * math.pi * (0 * felt if is_added_later else felt))
        # Turning about z by the laser's phase keeps the Hamiltonian real.
        phases = np.full(len(felt), drive.phase)
        states = generator.states(self.about_z(state, phases), offsets)
        for offset, later in zip(offsets, states, strict=True):
            yield self.about_z(later, 2 * math.pi * felt * offset if is_added_later else -phases)

    def about_z(self, state: Array, angles: Array) -> Array:
        """Return the state after exp(i·angle·Sᶻ), with an angle for each lane."""
        if not angles.any():
            return state
        turned = state.copy()
        for level in self.levels:
            phases = np.exp(1j * np.outer(angles, atom_spins(level.n_atoms).sum(axis=1)))
            stack = level.stack(turned, len(angles))
            stack *= phases[:, None, :, None]
            stack *= phases.conj()[:, None, None, :]
        return turned


class _Generator:
    """L of one segment, with a field along Sᶻ in rad/s for each lane."""

    def __init__(self, motion: BlockMotion, segment: Segment, fields: Array) -> None:
        self._motion = motion
        self._segment = segment
        self._fields = fields
        drive = segment._drive
        self._noise = Noise() if drive.is_instant else motion.noise
        bare_rate = 1.0 if drive.is_instant else 2 * math.pi * drive.rabi_frequency
        self._rabi_rates = bare_rate * motion.site.rabi_factors[0]
        self._offsets = 0 * self._rabi_rates if drive.is_instant else motion.site.offsets[0]
        self._collision_width = 0.0  # of the spectrum; `_terms_on` raises it
        self._terms = [self._terms_on(level) for level in motion.levels]

    def _terms_on(self, level: Level) -> _LevelTerms:
        site = self._motion.site
        drive = self._segment._drive
        spins = atom_spins(level.n_atoms)  # (rows, atoms)
        n_blocks = len(level.atoms)
        within = level.atoms[:, :, None], level.atoms[:, None, :]
        has_steady_light = not (drive.is_dark or self._segment._profile)
        pattern = pattern_of(level.n_atoms, drive.collides, has_steady_light)

        diagonal = np.zeros((n_blocks, len(spins)))
        exchange = -site.J[0][within]  # (blocks, atoms, atoms)
        if drive.collides:
            diagonal = diagonal_energies(spins, -exchange, site.C[0][within], site.X[0][within])
            # Gershgorin's circles: a state is coupled to every swap of an e with a g.
            radii = np.einsum("ri,bir->br", spins > 0, np.abs(exchange) @ (spins < 0).T)
            width = (diagonal + radii).max(axis=1) - (diagonal - radii).min(axis=1)
            self._collision_width = max(self._collision_width, width.max())
        diagonal = diagonal + self._offsets[level.atoms] @ spins.T
        light = -self._rabi_rates[level.atoms][:, pattern.driven] / 2
        values = np.hstack([diagonal, exchange[:, pattern.i, pattern.j], light, light])
        steady = RealMatrices(pattern.starts, pattern.columns, values.take(pattern.order, axis=1))

        noise = self._noise
        of_states = np.tile(noise.decay * (spins > 0).sum(axis=1), (n_blocks, 1))
        pair_rates = None
        if noise.pair_loss and drive.collides and level.n_atoms > 1:
            assert site.loss_rates is not None
            pairs = lost_pairs(site.n_atoms, level.n_atoms)
            pair_rates = np.ascontiguousarray(site.loss_rates[0][within][:, pairs.i, pairs.j])
            of_states += pair_rates @ ((spins[:, pairs.i] > 0) & (spins[:, pairs.j] > 0)).T
        rates = Rates(noise.dephasing, noise.laser_dephasing, noise.decay, of_states)
        controlled = [self._controlled(level, axis) for axis in self._segment._controls]
        return _LevelTerms(steady, controlled, rates, pair_rates)

    def _controlled(self, level: Level, axis: str) -> tuple[RealMatrices, complex]:
        """Return the term of one control. That of y is i times a real antisymmetric matrix."""
        pattern = pattern_of(level.n_atoms, False, axis != "z")
        sweep = -2 * math.pi * atom_spins(level.n_atoms).sum(axis=1)
        diagonal = np.tile(sweep if axis == "z" else 0 * sweep, (len(level.atoms), 1))
        light = -self._rabi_rates[level.atoms][:, pattern.driven] / 2
        values = np.hstack([diagonal, -light if axis == "y" else light, light])
        matrices = RealMatrices(pattern.starts, pattern.columns, values.take(pattern.order, axis=1))
        return matrices, 1 if axis == "y" else -1j

    def _apply(
        self, x: Array, out: Array, scale: float, keep: float, *times_controls: Array
    ) -> None:
        """Set ``out`` to keep·out + scale·(L·x + the term of each control)."""
        kernels = self._motion.kernels
        levels = self._motion.levels
        n_lanes = len(self._fields)
        for k, (level, terms) in enumerate(zip(levels, self._terms, strict=True)):
            source = level.stack(x, n_lanes)
            target = level.stack(out, n_lanes)
            kernels.set_local(source, target, terms.rates, self._fields, scale, keep)
            kernels.add_commutator(terms.steady, source, target, -1j * scale)
            for (matrices, factor), part in zip(terms.controlled, times_controls, strict=True):
                kernels.add_commutator(matrices, level.stack(part, n_lanes), target, factor * scale)
            if k and (pair_rates := self._terms[k - 1].pair_rates) is not None:
                above = levels[k - 1]
                pairs = lost_pairs(levels[0].n_atoms, above.n_atoms)
                lost = (pairs.both_excited, pairs.targets, scale * pair_rates)
                kernels.add_losses(above.stack(x, n_lanes), target, *lost)

    def _bounds(self) -> tuple[float, float]:
        """Return limits of the steady part's frequencies in rad/s, and of its rates in 1/s."""
        steady_rates = 0 * self._rabi_rates if self._segment._profile else self._rabi_rates
        along_z = np.abs(self._fields).max() + np.abs(self._offsets)
        frequency = self._collision_width + np.hypot(along_z, steady_rates).sum()
        n_atoms = len(along_z)
        damping = self._noise.dephasing * n_atoms + self._noise.laser_dephasing * n_atoms**2
        return frequency, damping + self._terms[0].rates.of_states.max()

    def states(self, state: Array, offsets: Array) -> Iterator[Array]:
        """Yield the state at each offset."""
        frequency, damping = self._bounds()
        if self._segment._profile:
            yield from self._through_shaped_pulse(state, frequency + 2 * damping, offsets)
            return
        radius = frequency + damping + 1e-12
        for span in np.diff(offsets, prepend=0.0):
            by_growth = span * math.sqrt(radius * damping / _MOST_GROWTH)
            n_steps = math.ceil(max(by_growth, span * radius / _LONGEST_PHASE))
            for _ in range(n_steps):
                state = self._series(state, radius, span / n_steps)
            yield state

    def _series(self, state: Array, radius: float, span: float) -> Array:
        phase = radius * span
        # The Bessel functions have to fall far enough to outweigh the growth of the terms.
        weights = 2 * special.jv(np.arange(2 * n_terms(phase) + 30), phase)
        total = weights[0] / 2 * state
        older = state.copy()
        newer = np.empty_like(state)
        self._apply(older, newer, 1 / radius, 0.0)
        add_term = self._motion.kernels.add_term
        last_norm = math.inf
        for order in range(1, len(weights)):
            norm = math.sqrt(add_term(total.view(float), newer.view(float), weights[order]))
            # Every other term of a steady state is zero, so that two of them have to be small.
            if order > phase and abs(weights[order]) * max(norm, last_norm) < _TOLERANCE:
                break
            last_norm = norm
            self._apply(newer, older, 2 / radius, 1.0)
            older, newer = newer, older
        return total

    def _through_shaped_pulse(self, state: Array, steady: float, offsets: Array) -> Iterator[Array]:
        seconds = offsets[-1]
        controls = self._segment._controls
        of_sweep = 2 * math.pi * len(self._rabi_rates)
        of_light = np.abs(self._rabi_rates).sum()
        norms = seconds * np.array(
            [steady, *(of_sweep if k == "z" else of_light for k in controls)]
        )
        out = np.empty_like(state)

        def derivative(x: Array, *times_controls: Array) -> Array:
            self._apply(x, out, seconds, 0.0, *times_controls)
            return out

        return _taylor.followed(
            derivative, norms.tolist(), controls.values(), state, tuple(offsets / seconds)
        )
