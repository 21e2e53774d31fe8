"""The kinds of segment. Everything else knows a segment only by the answers of `Segment`."""

import abc
import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import Parameters, finite, flag, non_negative, positive
from .._profile import Profile
from ._envelopes import (
    Envelope,
    TabulatedEnvelope,
    checked_envelope,
    equivalent_steps,
    profile_of,
    tabulate,
)

if TYPE_CHECKING:
    from ._sequence import PulseSequence


class Drive(NamedTuple):
    """What acts during a segment. Segments that differ in length alone share it."""

    rabi_frequency: float = 0.0  # bare, in Hz; infinite for a turn that takes no time
    phase: float = 0.0
    detuning: float = 0.0  # in Hz, added to the laser's
    collides: bool = True

    # What a segment is for the experiment: a dark time, a pulse, or a turn that takes no time.

    @property
    def is_dark(self) -> bool:
        """Whether no light acts, so that the line gets Ramsey fringes."""
        return not self.rabi_frequency

    @property
    def is_pulse(self) -> bool:
        """Whether light acts for some time."""
        return not (self.is_dark or self.is_instant)

    @property
    def is_instant(self) -> bool:
        """Whether it takes no time."""
        return self.rabi_frequency == math.inf

    # What a segment that takes time is for the engines: idle, or driven.

    @property
    def is_idle(self) -> bool:
        """Whether only the collisions and the laser's own detuning act. Engines have a shortcut."""
        return self.is_dark and self.collides and not self.detuning

    @property
    def is_driven(self) -> bool:
        """Whether it takes time and is not idle. It is then solved as a pulse, even if dark."""
        return not (self.is_idle or self.is_instant)


class Joinable(Parameters):
    """The base of segments and sequences, which ``+`` joins into a sequence."""

    def __add__(self, other: Any) -> "PulseSequence":
        from ._sequence import PulseSequence

        if not isinstance(other, Joinable):
            return NotImplemented
        parts: list[Any] = [self, other]
        return PulseSequence(parts)


class Segment(Joinable, abc.ABC):
    """The base of the parts of a sequence.

    A subclass is a frozen dataclass. It owes `_drive`, what acts, and `_seconds`, for how long. If
    its Rabi frequency varies, it also sets ``_profile`` and overrides `_steps`.

    In all methods, ``mean_rabi_factor`` is the f̄ of one site, or an array of them.
    """

    _profile: Profile | None = None  # multiplies the Rabi frequency, if that is not constant

    @property
    @abc.abstractmethod
    def _drive(self) -> Drive:
        """What acts during the segment."""

    @abc.abstractmethod
    def _seconds(self, mean_rabi_factor: Any) -> Any:
        """The duration, with the shape of ``mean_rabi_factor``."""

    def _angle(self, mean_rabi_factor: Any) -> Any:
        """The angle by which a resonant atom with f = 1 turns."""
        return self._mean_rate * self._seconds(mean_rabi_factor)

    def _extent(self, mean_rabi_factor: Any) -> Any:
        """The seconds or, if it takes none, the angle."""
        if self._drive.is_instant:
            return self._angle(mean_rabi_factor)
        return self._seconds(mean_rabi_factor)

    @property
    def _mean_rate(self) -> float:
        """The mean bare Rabi frequency, in rad/s."""
        mean_envelope = self._profile.mean if self._profile else 1
        return 2 * math.pi * self._drive.rabi_frequency * mean_envelope

    @property
    def _is_empty(self) -> bool:
        return not self._extent(1.0)

    def _steps(self, count: int) -> "Segments":
        """About ``count`` constant segments that stand in for this one, if it is shaped."""
        return (self,)

    def _with_area(self, area: float) -> "Segment":
        return self.replace(area=area)

    def _joined(self, later: "Segment") -> "Segment | None":
        """The one segment that does the work of both, if there is one."""
        if type(later) is not type(self) or later._drive != self._drive:
            return None
        if self._profile or later._profile:
            return None
        for name in ("area", "duration"):
            own_length = getattr(self, name, None)
            later_length = getattr(later, name, None)
            if own_length is not None and later_length is not None:
                return self.replace(**{name: own_length + later_length})
        return None


Segments = tuple[Segment, ...]


def _calibrated(area: float, mean_rabi_factor: Any) -> Any:
    if np.any(mean_rabi_factor == 0):
        raise ValueError(
            f"a pulse of area {area:g} cannot be calibrated on a mean Rabi factor of 0; "
            "set reference_rabi_factor, or give the pulse a duration"
        )
    return area / mean_rabi_factor


@dataclass(frozen=True, eq=False)
class Pulse(Segment):
    """A laser pulse of finite length.

    Parameters
    ----------
    rabi_frequency : float
        Bare Rabi frequency Ω₀ in Hz. Atom i is driven at Ω₀·fᵢ·envelope.
    area : float, optional
        Pulse area θ in radians. A square pulse then lasts θ / (2π Ω₀ f̄).
    duration : float, optional
        Length in s. Give either this or ``area``.
    phase : float
        Laser phase in radians: 0 drives about x, π/2 about y.
    detuning : float
        Added to the laser's detuning during this pulse alone, in Hz.
    envelope : str, callable or array_like, optional
        A real function on 0..1, read when the pulse is made, with features down to 1e-4; or
        evenly spaced samples from start to end, joined by a cubic spline; or "square", "sine",
        "triangle", "hann", "hamming", "blackman" or "gaussian", which all peak at 1. The pulse is
        lengthened to keep its ``area``.
    collisions : bool
        Whether the atoms collide, elastically or not, during the pulse.

    Examples
    --------
    >>> half = olc.Pulse(500, area=np.pi / 2, envelope="hann")
    >>> len(half + olc.Dark(0.1) + half.replace(phase=np.pi / 2))
    3
    """

    rabi_frequency: float
    _: KW_ONLY
    area: float | None = None
    duration: float | None = None
    phase: float = 0
    detuning: float = 0
    envelope: Envelope = None
    collisions: bool = True

    def __post_init__(self) -> None:
        if (self.area is None) == (self.duration is None):
            raise ValueError(
                f"give a Pulse either area or duration, got area={self.area} and "
                f"duration={self.duration}; for example Pulse(500, area=np.pi)"
            )
        self._store(
            rabi_frequency=positive("rabi_frequency", self.rabi_frequency, "Hz"),
            area=None if self.area is None else non_negative("area", self.area, "rad"),
            duration=None if self.duration is None else positive("duration", self.duration, "s"),
            phase=finite("phase", self.phase, "rad"),
            detuning=finite("detuning", self.detuning, "Hz"),
            collisions=flag("collisions", self.collisions),
            envelope=checked_envelope(self.envelope),
        )
        profile = profile_of(self.envelope)
        self._store(_profile=profile)
        if self.area is not None and profile and profile.mean <= 1e-9 * abs(profile.series).max():
            raise ValueError(
                f"envelope must have a positive area, but its integral over 0..1 is "
                f"{profile.mean:.3g}; give the pulse a duration in place of its area, or reverse "
                "the drive with phase=π"
            )

    @functools.cached_property
    def _drive(self) -> Drive:
        return Drive(self.rabi_frequency, self.phase, self.detuning, self.collisions)

    def _seconds(self, mean_rabi_factor: Any) -> Any:
        if self.area is None:
            return self.duration + 0.0 * mean_rabi_factor
        return _calibrated(self.area, mean_rabi_factor) / self._mean_rate

    def _with_area(self, area: float) -> Segment:
        return self.replace(area=area, duration=None)

    def _steps(self, count: int) -> Segments:
        if self._profile is None:
            return (self,)
        steps = []
        for width, height in zip(*equivalent_steps(self._profile, count), strict=True):
            size = max(abs(height), 1e-12)
            if self.area is None:
                length = {"duration": self._seconds(1.0) * width}
            else:
                length = {"area": self.area * size * width / self._profile.mean}
            phase = self.phase + math.pi if height < 0 else self.phase
            rabi_frequency = self.rabi_frequency * size
            steps.append(
                self.replace(envelope=None, rabi_frequency=rabi_frequency, phase=phase, **length)
            )
        return tuple(steps)

    def _record(self, brief: bool) -> dict[str, Any]:
        """A function is stored as what it computes."""
        fields = super()._record(brief)
        if callable(self.envelope) and not isinstance(self.envelope, TabulatedEnvelope):
            fields["envelope"] = tabulate(self.envelope) if brief else self._profile
        return fields

    @property
    def _content(self) -> tuple[Any, ...]:
        return self._drive, self.area, self.duration, self._profile

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pulse) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass(frozen=True)
class Rotation(Segment):
    """An instantaneous pulse, which turns atom i by area·fᵢ/f̄.

    Parameters
    ----------
    area : float
        Pulse area in radians.
    phase : float
        Laser phase in radians: 0 turns about x, π/2 about y.
    """

    area: float
    phase: float = 0

    def __post_init__(self) -> None:
        self._store(
            area=non_negative("area", self.area, "rad"), phase=finite("phase", self.phase, "rad")
        )

    @functools.cached_property
    def _drive(self) -> Drive:
        return Drive(math.inf, self.phase, collides=False)

    def _seconds(self, mean_rabi_factor: Any) -> Any:
        return 0.0 * mean_rabi_factor

    def _angle(self, mean_rabi_factor: Any) -> Any:
        return _calibrated(self.area, mean_rabi_factor)


@dataclass(frozen=True)
class Dark(Segment):
    """Free evolution, with detuning and collisions but no drive.

    Parameters
    ----------
    duration : float
        Length in s.
    """

    duration: float

    def __post_init__(self) -> None:
        self._store(duration=non_negative("duration", self.duration, "s"))

    @property
    def _drive(self) -> Drive:
        return Drive()

    def _seconds(self, mean_rabi_factor: Any) -> Any:
        return self.duration + 0.0 * mean_rabi_factor
