"""The three kinds of segment, and sequences of them."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .._checks import Parameters, finite, flag, non_negative, positive
from ._envelopes import Envelope, mean_value, shape_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Joinable(Parameters):
    def __add__(self, other: Any) -> "PulseSequence":
        if not isinstance(other, _Joinable):
            return NotImplemented
        parts: list[Any] = [self, other]
        return PulseSequence(parts)


@dataclass(frozen=True)
class Pulse(_Joinable):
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
    envelope : str or callable, optional
        A real function on 0..1, or "square", "sine", "triangle", "hann", "hamming", "blackman"
        or "gaussian", which all peak at 1. The pulse is lengthened to keep its ``area``.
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
        )
        _ = self._mean_envelope  # checks the envelope

    @functools.cached_property
    def _mean_envelope(self) -> float:
        return mean_value(self.envelope)


@dataclass(frozen=True)
class Rotation(_Joinable):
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


@dataclass(frozen=True)
class Dark(_Joinable):
    """Free evolution, with detuning and collisions but no drive.

    Parameters
    ----------
    duration : float
        Length in s.
    """

    duration: float

    def __post_init__(self) -> None:
        self._store(duration=non_negative("duration", self.duration, "s"))


Segment = Pulse | Rotation | Dark
Segments = tuple[Segment, ...]


@dataclass(frozen=True, init=False)
class PulseSequence(_Joinable):
    """Segments that follow one another. Join segments and sequences with ``+``.

    Parameters
    ----------
    segments : iterable of Pulse, Rotation, Dark or PulseSequence
        In the order of time.
    """

    segments: Segments

    def __init__(self, segments: "Iterable[Segment | PulseSequence]") -> None:
        if not isinstance(segments, Iterable):
            raise TypeError(f"segments must be a list of Pulse, Rotation or Dark, got {segments!r}")
        flat = tuple(part for item in segments for part in segments_of(item, "each of segments"))
        if not flat:
            raise ValueError("segments is empty; give at least one Pulse, Rotation or Dark")
        self._store(segments=flat)

    def __len__(self) -> int:
        return len(self.segments)

    def __iter__(self) -> Iterator[Segment]:
        return iter(self.segments)

    @overload
    def __getitem__(self, index: int) -> Segment: ...
    @overload
    def __getitem__(self, index: slice) -> "PulseSequence": ...
    def __getitem__(self, index: int | slice) -> "Segment | PulseSequence":
        if isinstance(index, slice):
            return PulseSequence(self.segments[index])
        return self.segments[index]

    def duration(self, mean_rabi_factor: float) -> float:
        """Return the length in s, for pulses whose areas are calibrated on this f̄.

        Use ``clock.mean_rabi_factor`` or ``site.reference_rabi_factor``.
        """
        factor = positive("mean_rabi_factor", mean_rabi_factor)
        return total_duration(self.segments, factor)

    def plot(
        self,
        mean_rabi_factor: float = 1.0,
        *,
        fig: "Figure | None" = None,
        ax: "Axes | None" = None,
    ) -> "tuple[Figure, Axes]":
        """Draw the timeline, for pulses calibrated on this f̄, and return ``(fig, ax)``."""
        from ..plotting import _timeline

        return _timeline.plot_sequence(self, mean_rabi_factor, fig, ax)


def segments_of(sequence: Any, name: str = "sequence") -> Segments:
    """Return the segments of a sequence, or of a lone segment."""
    if isinstance(sequence, PulseSequence):
        return sequence.segments
    if isinstance(sequence, Segment):
        return (sequence,)
    raise TypeError(
        f"{name} must be a PulseSequence, Pulse, Rotation or Dark, such as ramsey(0.1); "
        f"got {sequence!r:.80}"
    )


def _calibrated(area: float, mean_rabi_factor: Any) -> Any:
    if np.any(mean_rabi_factor == 0):
        raise ValueError(
            f"a pulse of area {area:g} cannot be calibrated on a mean Rabi factor of 0; "
            "set reference_rabi_factor, or give the pulse a duration"
        )
    return area / mean_rabi_factor


def duration_of(segment: Segment, mean_rabi_factor: Any) -> Any:
    """Return a segment's length in s, with the shape of ``mean_rabi_factor``."""
    if isinstance(segment, Pulse) and segment.area is not None:
        rate = 2 * math.pi * segment.rabi_frequency * segment._mean_envelope
        return _calibrated(segment.area, mean_rabi_factor) / rate
    return getattr(segment, "duration", 0.0) + 0.0 * mean_rabi_factor


def bare_angle(segment: Segment, mean_rabi_factor: Any) -> Any:
    """Return the angle by which a segment turns a resonant atom with f = 1."""
    if isinstance(segment, Rotation):
        return _calibrated(segment.area, mean_rabi_factor)
    rate = segment.rabi_frequency * segment._mean_envelope if isinstance(segment, Pulse) else 0.0
    return 2 * math.pi * rate * duration_of(segment, mean_rabi_factor)


def total_duration(segments: Segments, mean_rabi_factor: Any) -> Any:
    """Return the summed length in s."""
    return sum((duration_of(s, mean_rabi_factor) for s in segments), 0.0 * mean_rabi_factor)


def collides(segment: Segment) -> bool:
    """Tell whether collisions act during a segment."""
    return isinstance(segment, Dark) or (isinstance(segment, Pulse) and segment.collisions)


def is_shaped(segment: Segment) -> bool:
    """Tell whether a segment's drive changes with time."""
    return isinstance(segment, Pulse) and segment.envelope not in (None, "square")


def has_dark_time(segments: Segments) -> bool:
    """Tell whether the line has Ramsey fringes."""
    return any(isinstance(s, Dark) and s.duration > 0 for s in segments)


def preparation(segments: Segments) -> Segments:
    """Return the segments before the first dark time, after which the excitation is quoted."""
    for index, segment in enumerate(segments):
        if isinstance(segment, Dark):
            return segments[:index]
    return segments


def with_first_area(segments: Segments, area: float) -> Segments:
    """Return the segments with another area for the first pulse."""
    for index, segment in enumerate(segments):
        if not isinstance(segment, Dark):
            changes = {"duration": None} if isinstance(segment, Pulse) else {}
            first = segment.replace(area=area, **changes)
            return (*segments[:index], first, *segments[index + 1 :])
    raise ValueError("sequence has no pulse whose area could be set; use ramsey(...) or rabi(...)")


def staircase(segments: Segments, steps: int = 48) -> Segments:
    """Approximate shaped pulses by square steps, for engines that only need to be close."""
    result: list[Segment] = []
    for segment in segments:
        if not (isinstance(segment, Pulse) and is_shaped(segment)):
            result.append(segment)
            continue
        shape = shape_of(segment.envelope)
        grid = (np.arange(8 * steps) + 0.5) / (8 * steps)
        heights = np.array([shape(x) for x in grid.tolist()], float).reshape(steps, 8).mean(axis=1)
        for height in heights:
            size = max(abs(height), 1e-12)
            length = (
                {"duration": duration_of(segment, 1.0) / steps}
                if segment.area is None
                else {"area": segment.area * size / (steps * segment._mean_envelope)}
            )
            result.append(
                segment.replace(
                    rabi_frequency=segment.rabi_frequency * size,
                    phase=segment.phase + math.pi * (height < 0),
                    envelope=None,
                    **length,
                )
            )
    return tuple(result)
