"""Matrix-free Chebyshev propagation in the full space, for up to about 24 atoms.

A state is a real array (real and perhaps imaginary part, rows, lanes). The lanes hold pulse areas
and detunings side by side. The Hamiltonian is kept real, so a real state costs half.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._interpolation import interpolation
from .._memory import saturated
from ..dynamics._kernel import product_cost, shaped
from ..kernels._backend import has_numba, kernels
from ..kernels._couplings import exchange_bounds
from ..kernels._layout import LANES, aligned_zeros, layout_of
from ..kernels._series import coefficients, n_terms
from ..kernels._taylor import n_products
from ..sequences._segments import Drive, Segment, Segments
from ..spins._sites import SiteBatch, couplings_of, pair_mean
from . import _costs
from ._base import Equations, Scan, grouped
from ._dense import turned
from ._full_space import Column, FullSpaceEngine, body_shape, head_lanes, is_dark, split
from ._turns import Turn

_SHARED_BYTES = 2**28  # for the pulse lengths that come out of one recurrence
_FEWER_NODES_FROM = 12  # atoms; for fewer, checking that three will do costs as much as it saves
_SMOOTH = 5e-8  # the error allowed in each atom's spin
_NARROWING = 0.5
_NARROW_BELOW = 24.0  # rad across the spectrum; beyond, terms outside the interval grow too large


class _Propagator:
    """The propagators of one site."""

    def __init__(self, site: SiteBatch) -> None:
        self._layout = layout = layout_of(site.n_atoms)
        self._site, self._factors, dark = site, site.rabi_factors[0], couplings_of(site)
        self._exchange, self._energies = dark.exchange, dark.diagonal[layout.states]
        low, high = exchange_bounds(self._exchange)
        self._low = low + np.minimum.reduceat(self._energies, layout.starts[:-1])
        self._high = high + np.maximum.reduceat(self._energies, layout.starts[:-1])
        n, flips = site.n_atoms, np.arange(site.n_atoms + 1)
        means = np.add.reduceat(self._energies, layout.starts[:-1]) / np.diff(layout.starts)
        self._symmetric = means + pair_mean(self._exchange) * flips * (n - flips)  # its energy

    def dark(self, state: Array, durations: Array, detunings: Array, twins: bool) -> Array:
        """Return the evolved state and, with ``twins``, its evolved complex conjugate too."""
        layout, n = self._layout, self._layout.n_atoms
        out = aligned_zeros(1 + twins, 2, 2**n)
        units = np.array([[1, 1], [1j, -1j]])[:, : len(out), None]
        low, high = self._low, self._high
        widest = (high - low).max() * durations.max()
        if widest < _NARROW_BELOW:
            # Little of the state lies far from the symmetric one, so a series for just that part
            # of the spectrum ends sooner. It still converges for the rest, only later.
            low, high = (self._symmetric + _NARROWING * (e - self._symmetric) for e in (low, high))
        centres, radii = (
            (high + low) / 2,
            (high - low) / 2 + 1e-3 * (self._high - self._low) + 1e-12,
        )
        precession = 2 * math.pi * np.outer(n / 2 - np.arange(n + 1), detunings)
        count = 2 + n_terms(widest * (1.4 if widest < _NARROW_BELOW else 0.501))
        series = coefficients(np.outer(radii, durations), count)
        series *= np.exp(-1j * (centres[:, None] - precession) * durations)
        operator = self._exchange, self._energies, centres, radii
        for part, unit in zip(state, units, strict=False):
            kernels().add_block_series(
                layout, *operator, part, unit * series.swapaxes(0, 1)[:, :, None], out
            )
        return out

    def pulse(self, state: Array, pulse: Drive, durations: Array, detunings: Array) -> Array:
        """Return one state for each row of ``durations``."""
        layout = self._layout
        field = -2 * math.pi * (detunings + pulse.detuning)
        drive = -math.pi * pulse.rabi_frequency * self._factors
        centre = (self._high.max() + self._low.min()) / 2
        radius = self._high.max() - centre + np.hypot(np.abs(field).max() / 2, drive).sum() + 1e-12
        series = coefficients(radius * durations, 2 + n_terms(radius * durations.max()))
        series *= np.exp(-1j * centre * durations)
        terms = (self._exchange, drive, self._energies - centre, field)
        operator = [2 / radius * term for term in terms]
        out = aligned_zeros(len(durations), 2, len(layout.states))
        for part, unit in zip(self._about_z(state, pulse.phase), (1, 1j), strict=False):
            kernels().add_series(layout, *operator, part, unit * series, out)
        return np.array([self._about_z(one, -pulse.phase) for one in out]) if pulse.phase else out

    def shaped(self, state: Array, pulse: Segment, durations: Array, detunings: Array) -> Array:
        """Lanes beyond ``durations`` repeat the last one."""
        drive, layout = pulse._drive, self._layout
        couplings = couplings_of(self._site, drive.detuning, drive.rabi_frequency, drive.phase)
        kets, fields = _joined(state)[layout.rows].T.copy(), -2 * math.pi * detunings
        used = slice(len(durations))
        kets[used] = next(shaped(couplings, pulse, durations, fields[used], kets[used]))
        kets[len(durations) :] = kets[len(durations) - 1]
        return _parts(kets.T[layout.states])

    def turn(self, state: Array, turns: Turn) -> Array:
        amplitudes = _joined(state)[self._layout.rows][None, :, None]
        amplitudes = turned(amplitudes, Turn(*(part[None, :, None] for part in turns)))
        return _parts(amplitudes[0, self._layout.states, 0])

    def _about_z(self, state: Array, angle: float) -> Array:
        if not angle:
            return state
        return _parts(_joined(state) * np.exp(1j * angle * self._layout.magnetisation)[:, None])


def _joined(state: Array) -> Array:
    return state[0] + (1j * state[1] if len(state) == 2 else 0j)


def _parts(amplitudes: Array) -> Array:
    return np.array([amplitudes.real, amplitudes.imag], order="C")


def _product_state(e: Array, g: Array) -> Array:
    spinors = np.stack([e, g], axis=1)
    left, right = (
        functools.reduce(
            lambda state, atom: (state[:, None] * atom).reshape(-1, LANES),
            half,
            np.ones((1, LANES), complex),
        )
        for half in (spinors[: len(e) // 2], spinors[len(e) // 2 :])
    )
    is_real = np.abs(spinors.imag).max() < 1e-14
    return kernels().product_state(layout_of(len(e)), left, right, is_real)


class ChebyshevEngine(FullSpaceEngine):
    """Propagates one site at a time, `LANES` vectors at once."""

    name = "chebyshev"

    @classmethod
    def load(cls) -> None:
        kernels()

    @classmethod
    def cost(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        product = saturated(2**n_atoms) * (_costs.KERNEL_STATE + _costs.KERNEL_PAIR * n_atoms**2)
        total = _costs.KERNEL_SITE
        for indices in grouped(scan, body_shape):
            head, body, _ = split(scan[indices[0]])
            lanes = len(indices) * (head_lanes(head, n_detunings) if is_dark(body) else n_detunings)
            if not head and len(body) == 1:
                lanes = n_detunings
            parts = 1 if lanes in (len(indices), n_detunings) and len(body) == 1 else 2
            if is_dark(body) and _is_mirrored(head):
                lanes = max(len(indices), lanes // 2)
            square = (s for s in body if not s._profile)
            terms = sum(n_atoms if s._drive.is_dark else 20 + 3 * n_atoms for s in square)
            products = sum(n_products(s._profile, 1.6 * n_atoms) for s in body if s._profile)
            total += products * product_cost(n_atoms, len(indices) * n_detunings)
            total += math.ceil(lanes / LANES) * (
                parts * terms * product + _costs.KERNEL_SEGMENT * len(body)
            )
        return total

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        vectors = 7 if all(is_dark(split(s)[1]) or not split(s)[1] for s in scan) else 14
        vectors += 6 * any(s._profile for segments in scan for s in split(segments)[1])
        if not has_numba():
            vectors += 12
        size = saturated(2**n_atoms) * (8 * LANES * vectors + 40)
        return size + 100 * n_atoms * len(scan) * n_detunings

    def _head_nodes(self, heads: Sequence[Segments], detunings: Array) -> tuple[Array, Array]:
        """Prefer nodes in pairs ±δ, which give conjugate states and so cost half."""
        plain = super()._head_nodes(heads, detunings)
        nodes, weights = super()._head_nodes(heads, np.concatenate([detunings, -detunings[::-1]]))
        if all(map(_is_mirrored, heads)) and len(nodes) + 1 < 2 * len(plain[0]):
            return nodes, weights[:, : len(detunings)]
        return plain

    def _after_dark(
        self, heads: Sequence[Segments], darks: Column, detunings: Array
    ) -> tuple[Array, Array]:
        """Apart from a common turn about z, brief pulses hardly feel the detuning.

        Then a pair ±δ and δ = 0, whose state is real, fix all others: three real vectors.
        """
        is_worthwhile = self.sites.n_atoms >= _FEWER_NODES_FROM and all(map(_is_mirrored, heads))
        if not is_worthwhile or len(self._head_nodes(heads, detunings)[0]) < 4:
            return super()._after_dark(heads, darks, detunings)
        nodes, weights = interpolation(np.concatenate([detunings, -detunings]), 3)
        weights = weights[:, : len(detunings)]
        (e, g, _), (*wanted, gauge) = (self._real_spinors(heads, at) for at in (nodes, detunings))
        known, exact = (np.array([a.conj() * b, abs(a) ** 2]) for a, b in ((e, g), wanted))
        if np.abs(known @ weights - exact).max() > _SMOOTH:
            return super()._after_dark(heads, darks, detunings)
        plus, z = self._mean_spins(e, g, [darks], np.zeros(1))
        return plus @ weights / gauge * self._precession(darks, detunings), z @ weights

    def _mean_spins(
        self, e: Array, g: Array, body: list[Column], detunings: Array
    ) -> tuple[Array, Array]:
        n_sites, n_atoms, n_starts, n_lanes = e.shape
        shape = (n_sites, n_atoms, len(body[0]), max(n_lanes, len(detunings)))
        e, g = np.broadcast_to(e, shape), np.broadcast_to(g, shape)
        detunings = np.broadcast_to(detunings, shape[3])
        plus, z = np.empty(shape, complex), np.empty(shape)
        durations = [self._durations(column) for column in body]
        turns = [None if c[0]._drive.collides else self._column_turns(c, detunings) for c in body]
        one_pulse = n_starts == 1 and len(body) == 1 and body[0][0]._drive.is_pulse
        one_pulse = one_pulse and not body[0][0]._profile
        twins = len(body) == 1 and body[0][0]._drive.is_dark and _are_twins(e, g, detunings)
        shared = _SHARED_BYTES // (16 * LANES << n_atoms) if one_pulse else 0
        panels = _panels(shape[2], (shape[3] + 1) // 2 if twins else shape[3], shared)
        for site in range(n_sites):
            propagator = _Propagator(self.sites[site : site + 1])
            for sequences, nodes in panels:
                lanes = (slice(None), sequences[0], nodes)
                outputs = [_product_state(e[site][lanes], g[site][lanes])]
                for column, times, turn in zip(body, durations, turns, strict=True):
                    state, lengths, first = outputs[0], times[site, sequences], column[0]
                    if turn is not None:
                        parts = (np.broadcast_to(part, shape)[site][lanes] for part in turn)
                        outputs = [propagator.turn(state, Turn(*parts))]
                    elif first._profile:
                        used = len(set(zip(sequences[0], nodes, strict=True)))
                        outputs = [
                            propagator.shaped(state, first, lengths[0, :used], detunings[nodes])
                        ]
                    elif first._drive.is_pulse:
                        outputs = list(
                            propagator.pulse(state, first._drive, lengths, detunings[nodes])
                        )
                    else:
                        outputs = list(propagator.dark(state, lengths[0], detunings[nodes], twins))
                places = [(row, nodes) for row in sequences] + [(sequences[0], -1 - nodes)] * twins
                for (row, lane), state in zip(places, outputs, strict=True):
                    spins = kernels().mean_spins(layout_of(n_atoms), state)
                    plus[site][:, row, lane], z[site][:, row, lane] = spins
        return plus, z


def _is_mirrored(head: Segments) -> bool:
    """Tell whether opposite detunings leave the atoms in mirror images of one state."""
    turns = [s for s in head if not s._drive.is_dark]
    return len({s._drive.phase for s in turns}) < 2 and not any(s._drive.detuning for s in turns)


def _are_twins(e: Array, g: Array, detunings: Array) -> bool:
    """Tell whether the lanes, read backwards, hold the conjugate states."""
    gap = max(np.abs(part[..., ::-1] - part.conj()).max() for part in (e, g))
    return bool(e.shape[3] > 1 and gap < 1e-13 and not detunings.any())


def _panels(n_sequences: int, n_detunings: int, shared: int) -> list[tuple[Array, Array]]:
    """Deal the work into lanes: the sequence (outputs, lanes) and the detuning (lanes) of each.

    Up to ``shared`` pulses that differ in length alone are outputs of one recurrence.
    """

    def padded(count: int) -> Array:
        return np.minimum(np.arange(-(-count // LANES) * LANES), count - 1).reshape(-1, LANES)

    if shared < 2:
        return [
            (lanes[None] % n_sequences, lanes // n_sequences)
            for lanes in padded(n_sequences * n_detunings)
        ]
    groups = np.array_split(np.arange(n_sequences), math.ceil(n_sequences / shared))
    return [
        (np.repeat(group[:, None], LANES, axis=1), lanes)
        for group in groups
        for lanes in padded(n_detunings)
    ]
