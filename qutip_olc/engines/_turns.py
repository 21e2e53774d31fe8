"""Single atoms without collisions, whose evolution is a rotation of their spin: a "turn".

Arrays are (sites, atoms, detunings). Any of those axes may have length 1.
"""

import cmath
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..kernels._taylor import taylor_states
from ..sequences._base import Segment, Segments
from ..sequences._repeats import Run, runs_of
from ..spins._sites import SiteBatch


class Turn(NamedTuple):
    """The unitary [[a, −b*], [b, a*]] on the amplitudes of (e, g)."""

    a: Array
    b: Array

    def then(self, later: "Turn") -> "Turn":
        """Return the turn of this one followed by another."""
        a, b = later
        return Turn(a * self.a - b.conj() * self.b, b * self.a + a.conj() * self.b)

    def repeated(self, count: int) -> "Turn":
        """Return the turn of so many repetitions, by squaring."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        return half.then(half).then(self) if count % 2 else half.then(half)

    def rotate(self, plus: Array, z: Any) -> tuple[Array, Array]:
        """Return ⟨S⁺⟩ and ⟨Sᶻ⟩ after the turn, from those before."""
        a = self.a.conj()
        b = self.b
        plus_after = 2 * a * b * z + a * a * plus - b * b * plus.conj()
        weight, height = self.readout()
        return plus_after, height * z + (weight * plus).real

    def readout(self) -> tuple[Array, Array]:
        """Return (w, h) such that ⟨Sᶻ⟩ after the turn is Re(w⟨S⁺⟩) + h⟨Sᶻ⟩ before it."""
        return -2 * (self.a * self.b).conj(), 1 - 2 * self.excited()

    def excited(self) -> Array:
        """Return the probability that the turn excites an atom from |g⟩."""
        return self.b.real**2 + self.b.imag**2

    def from_ground(self) -> tuple[Array, Array]:
        """Return ⟨S⁺⟩ and ⟨Sᶻ⟩ of an atom that started in |g⟩."""
        return -self.a.conj() * self.b, self.excited() - 0.5

    def spinor(self) -> tuple[Array, Array]:
        """Return the amplitudes of e and g of an atom that started in |g⟩."""
        e, g = np.broadcast_arrays(-self.b.conj(), self.a.conj())
        return e, g


IDENTITY = Turn(np.ones((1, 1, 1), complex), np.zeros((1, 1, 1), complex))
FLIP = Turn(IDENTITY.b, -IDENTITY.a)  # It takes |g⟩ to |e⟩, so a start in |e⟩ is one more turn.


def angles(segment: Segment, sites: SiteBatch, detunings: Array) -> tuple[Array, Array]:
    """Return the angles about z, and about the drive's axis, that act together in a segment."""
    reference = sites.reference_rabi_factor[:, None, None]
    about_drive = segment._angle_at(reference) * sites.rabi_factors[:, :, None]
    if segment._drive.is_instant:
        felt = np.zeros(1)
    else:
        felt = detunings + segment._drive.detuning
    if sites.detunings is not None:
        felt = felt - sites.detunings[:, :, None]
    return 2 * math.pi * felt * segment._seconds_at(reference), about_drive


def turn_of(
    segment: Segment, sites: SiteBatch, detunings: Array, fraction: Array | float = 1.0
) -> Turn:
    """Return the turn of a segment, or of the first part of a constant one.

    With θ² = θ_z² + θ_d², it is

        a = cos(θ/2) + i (θ_z/θ) sin(θ/2),    b = i e^{iφ} (θ_d/θ) sin(θ/2).
    """
    about_z, about_drive = angles(segment, sites, detunings)
    if segment._profile:
        return _shaped_turn(segment, sites, about_z)
    if segment._drive.is_idle:
        return Turn(np.exp(0.5j * fraction * about_z), IDENTITY.b)
    angle = np.sqrt(about_z**2 + about_drive**2) + 1e-300
    sine_over_angle = np.sin(fraction / 2 * angle) / angle
    a = np.cos(fraction / 2 * angle) + 1j * (about_z * sine_over_angle)
    b = 1j * cmath.exp(1j * segment._drive.phase) * (about_drive * sine_over_angle)
    return Turn(a, b)


def _shaped_turn(segment: Segment, sites: SiteBatch, about_z: Array) -> Turn:
    """Return the turn of a shaped pulse, by the Taylor series of its two amplitudes."""
    modulations = segment._modulations
    seconds = segment._seconds_at(sites.reference_rabi_factor[:, None, None])
    rate = 2 * math.pi * segment._drive.rabi_frequency * sites.rabi_factors[:, :, None]
    # The drive would turn by this angle if the envelope were 1 throughout.
    about_z, full_angle = np.broadcast_arrays(about_z, rate * seconds)
    signs = np.array([1, -1]).reshape(2, 1, 1, 1)  # This is σᶻ.
    steady = 0.5j * signs * about_z
    # iσˣ/2 and iσʸ/2 are these factors times the amplitudes in reverse order.
    factors = {"x": 0.5j * full_angle, "y": 0.5 * signs * full_angle}
    factors["z"] = 1j * math.pi * signs * seconds

    def derivative(amplitudes: Array, *times_modulations: Array) -> Array:
        total = steady * amplitudes
        for axis, part in zip(modulations, times_modulations, strict=True):
            total += factors[axis] * (part if axis == "z" else part[::-1])
        return total

    norms = [np.abs(steady).max(), *(np.abs(factors[axis]).max() for axis in modulations)]
    start = np.array([np.ones(about_z.shape), np.zeros(about_z.shape)])
    a, b = next(taylor_states(derivative, norms, modulations.values(), start))
    return Turn(a, cmath.exp(1j * segment._drive.phase) * b)


def turn_through(segments: Segments, sites: SiteBatch, detunings: Array) -> Turn:
    """Return the turn of several segments."""
    if not segments:
        return IDENTITY

    def of_run(run: Run) -> Turn:
        turns = (turn_of(segment, sites, detunings) for segment in segments[run.pattern])
        return functools.reduce(Turn.then, turns).repeated(run.count)

    return functools.reduce(Turn.then, map(of_run, runs_of(segments)))


def apply_turns(state: Array, turns: Turn) -> Array:
    """Apply each atom's turn to a many-body state.

    The state is (sites, 2^N, sequences, detunings), and the turns are (sites, atoms, the same).
    """
    n_sites, dim = state.shape[:2]
    for atom in range(turns.a.shape[1]):
        a = turns.a[:, atom, None, None]
        b = turns.b[:, atom, None, None]
        # The axes are (sites, atoms before, this atom, atoms after, sequences, detunings).
        by_atom = state.reshape(n_sites, 2**atom, 2, -1, *state.shape[2:])
        e = by_atom[:, :, 0]
        g = by_atom[:, :, 1]
        state = np.stack([a * e - b.conj() * g, b * e + a.conj() * g], axis=2)
        state = state.reshape(n_sites, dim, *state.shape[-2:])
    return state
