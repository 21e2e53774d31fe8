"""What the fast engines of the full space share: all but the body of a sequence (see `_parts`)."""

import abc
import math
from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from ..._interpolation import thin_out
from ...sequences._base import Segments
from ...sequences._sequence import total_duration
from .._base import Engine, Equations, Scan, Slot, grouped
from .._parts import body_shape, is_one_dark_time, split
from .._spaces import WHOLE
from .._turns import FLIP, Turn, turn_of, turn_through


class FullSpaceEngine(Engine):
    """The base of the engines that take kets through the body of a sequence.

    It turns the single atoms through the head and the tail. A subclass owes `_mean_spins`, which
    solves the body. Arrays over single atoms are (sites, atoms, sequences, detunings).
    """

    @classmethod
    def handles(cls, equations: Equations, scan: Scan) -> bool:
        return equations.space == WHOLE and equations.is_unitary and not equations.needs_qutip

    @abc.abstractmethod
    def _mean_spins(
        self, e: Array, g: Array, body: list[Slot], detunings: Array
    ) -> tuple[Array, Array]:
        """Return ⟨S⁺ᵢ⟩ and ⟨Sᶻᵢ⟩ after a body, from each atom's amplitudes before it.

        In ``e`` and ``g``, the axis of sequences or of detunings may have length 1.
        """

    def signals(self, scan: Scan, detunings: Array) -> Array:
        excited = np.empty((len(self.sites), len(scan), len(detunings)))
        for indices in grouped(scan, body_shape):
            heads, bodies, tails = zip(*(split(scan[index]) for index in indices), strict=True)
            slots: list[Slot] = list(zip(*bodies, strict=True))
            if not slots:
                plus, z = self._head_turns(heads, detunings).from_ground()
            elif is_one_dark_time(bodies[0]):
                plus, z = self._after_dark(heads, slots[0], detunings)
            else:
                e, g = self._head_turns(heads, detunings).spinor()
                plus, z = self._mean_spins(e, g, slots, detunings)
            if any(tails):
                weight, height = self._turns(tails, detunings).readout()
                z = (weight * plus).real + height * z
            excited[:, indices] = z.sum(axis=1) + self.sites.n_atoms / 2
        return self._signals_without_loss(excited)

    def _turns(self, parts: Sequence[Segments], detunings: Array) -> Turn:
        """Return the turns through the heads, or the tails, of several sequences."""
        distinct = parts[:1] if len(set(parts)) == 1 else parts
        return self._stacked([turn_through(part, self.sites, detunings) for part in distinct])

    def _head_turns(self, heads: Sequence[Segments], detunings: Array) -> Turn:
        """Return the turns that take an atom from |g⟩ to its state after each head."""
        turns = self._turns(heads, detunings)
        return FLIP.then(turns) if self.equations.start.is_excited else turns

    def _slot_turns(self, slot: Slot, detunings: Array) -> Turn:
        turns = {segment: turn_of(segment, self.sites, detunings) for segment in set(slot)}
        return self._stacked([turns[segment] for segment in slot])

    def _stacked(self, turns: list[Turn]) -> Turn:
        """Return the turns of several sequences as one, with an axis of sequences."""
        template = self.sites.rabi_factors[:, :, None]
        _, *arrays = np.broadcast_arrays(template, *(array for turn in turns for array in turn))
        return Turn(np.stack(arrays[0::2], axis=2), np.stack(arrays[1::2], axis=2))

    def _head_nodes(self, heads: Sequence[Segments], detunings: Array) -> tuple[Array, Array]:
        """Return the detunings at which to solve, and the weights that interpolate from them."""
        slowest = self.sites.reference_rabi_factor.min()
        return thin_out(detunings, max(total_duration(head, slowest) for head in heads))

    def _after_dark(
        self, heads: Sequence[Segments], darks: Slot, detunings: Array
    ) -> tuple[Array, Array]:
        """Return ⟨S⁺ᵢ⟩ and ⟨Sᶻᵢ⟩ after one dark time.

        Its collisions feel the detuning only through the brief head, so a few nodes fix them.
        """
        nodes, weights = self._head_nodes(heads, detunings)
        e, g, gauge = self._real_spinors(heads, nodes)
        plus, z = self._mean_spins(e, g, [darks], np.zeros(1))
        plus = _interpolated(plus / gauge, weights) * self._precession(darks, detunings)
        return plus, _interpolated(z, weights)

    def _real_spinors(
        self, heads: Sequence[Segments], detunings: Array
    ) -> tuple[Array, Array, Array]:
        """Return e and g after a common turn about z, and the factor that it gives ⟨S⁺⟩.

        That turn commutes with the dark time, and makes the state real, or nearly so. A real state
        costs half.
        """
        e, g = self._head_turns(heads, detunings).spinor()
        gauge = np.exp(1j * np.angle((e * g.conj()).sum(axis=1, keepdims=True)))
        # Each atom's overall phase has no effect, and is chosen to the same end.
        own_phase = np.exp(-0.5j * np.angle(g * g + (e / gauge) ** 2))
        return e * own_phase / gauge, g * own_phase, gauge

    def _precession(self, darks: Slot, detunings: Array) -> Array:
        """Return exp(−2πiδτ), the factor that the detuning gives ⟨S⁺⟩ in the dark."""
        return np.exp(-2j * math.pi * self._durations(darks)[:, None, :, None] * detunings)


def _interpolated(values: Array, weights: Array) -> Array:
    """Return values at all detunings, from those at the nodes along the last axis."""
    flat = values.reshape(-1, values.shape[-1]) @ weights
    return flat.reshape(*values.shape[:-1], -1)


def product_kets(e: Array, g: Array) -> Array:
    """Return the kets (sites, states, …) of atoms with these amplitudes (sites, atoms, …)."""
    n_sites, n_atoms, *lanes = e.shape
    spinors = np.stack([e, g], axis=2)
    kets = spinors[:, -1]
    for atom in reversed(range(n_atoms - 1)):  # From the last, each copy is one long stretch.
        kets = (spinors[:, atom, :, None] * kets[:, None]).reshape(n_sites, -1, *lanes)
    return kets
