"""The built-in kinds of segment: pulses, turns that take no time, and dark times."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .. import _limits
from .._checks import finite, flag, non_negative, positive
from .._profile import Profile
from ..intake._courses import (
    Envelope,
    TabulatedEnvelope,
    checked_course,
    checked_envelope,
    profile_of,
    tabulate,
)
from ._base import Drive, Segment, Segments
from ._modulations import Modulations, chirp_steps, equivalent_steps, largest_sweep, modulations_of

_COURSES = {"envelope": "", "phase": "rad", "detuning": "Hz"}  # what may vary, with its unit


def _calibrated(area: float, mean_rabi_factor: Any) -> Any:
    if np.count_nonzero(mean_rabi_factor == 0):
        raise ValueError(
            f"a pulse of area {area:g} cannot be calibrated on a mean Rabi factor of 0; "
            "set reference_rabi_factor, or give the pulse a duration"
        )
    return area / mean_rabi_factor


@dataclass(frozen=True, eq=False, repr=False)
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
    phase : float, callable or array_like
        Laser phase in radians: 0 drives about x, π/2 about y. Like the envelope, it may be a
        function of the share of the pulse that has passed, or samples.
    detuning : float, callable or array_like
        Added to the laser's detuning during this pulse alone, in Hz. It may vary in the same way.
    envelope : str, callable or array_like, optional
        A real function on 0..1, read when the pulse is made, with features down to 1e-4; or
        evenly spaced samples from start to end, joined by a cubic spline; or "square", "sine",
        "triangle", "hann", "hamming", "blackman" or "gaussian", which all peak at 1. The pulse is
        lengthened to keep its ``area``.
    collisions : bool
        Whether the atoms collide, elastically or not, during the pulse.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.

    See Also
    --------
    Rotation : An ideal pulse.
    PulseSequence : Segments in a row.

    Examples
    --------
    >>> half = olc.Pulse(500, area=np.pi / 2, envelope="hann")
    >>> len(half + olc.Dark(0.1) + half.replace(phase=np.pi / 2))
    3
    >>> passage = olc.Pulse(20, duration=0.3, envelope="hann", detuning=lambda x: 60 * (x - 0.5))
    """

    rabi_frequency: float
    _: KW_ONLY
    area: float | None = None
    duration: float | None = None
    phase: Any = 0
    detuning: Any = 0
    envelope: Envelope = None
    collisions: bool = True

    if TYPE_CHECKING:
        _courses: ClassVar[dict[str, Profile | None]]  # what each of `_COURSES` computes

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
            phase=checked_course("phase", self.phase, "rad"),
            detuning=checked_course("detuning", self.detuning, "Hz"),
            collisions=flag("collisions", self.collisions),
            envelope=checked_envelope(self.envelope),
        )
        courses = {name: profile_of(getattr(self, name)) for name in _COURSES}
        self._require_within_limits(courses["detuning"])
        profile = courses["envelope"]
        if profile is None and any(courses.values()):
            profile = Profile.constant(1.0)
        self._store(_courses=courses, _profile=profile)
        if self.area is not None and profile and profile.mean <= 1e-9 * abs(profile.series).max():
            raise ValueError(
                f"envelope must have a positive area, but its integral over 0..1 is "
                f"{profile.mean:.3g}; give the pulse a duration in place of its area, or reverse "
                "the drive with phase=π"
            )

    def _require_within_limits(self, sweep: Profile | None) -> None:
        _limits.FREQUENCY.checked("rabi_frequency", self.rabi_frequency)
        detunings = sweep.at(np.linspace(0, 1, 33)) if sweep else self.detuning
        _limits.FREQUENCY.checked("detuning", detunings)
        rate = 2 * math.pi * self.rabi_frequency
        if self.area is not None:
            _limits.TURN.checked("area", self.area)
            _limits.DURATION.checked("area over rabi_frequency", self.area / rate)
        elif self.duration is not None:
            _limits.DURATION.checked("duration", self.duration)
            _limits.TURN.checked("rabi_frequency times duration", rate * self.duration)

    @functools.cached_property
    def _drive(self) -> Drive:
        sweep = self._courses["detuning"]
        phase = 0.0 if self._courses["phase"] else self.phase
        detuning = sweep.mean if sweep else self.detuning
        return Drive(self.rabi_frequency, phase, detuning, self.collisions)

    @functools.cached_property
    def _modulations(self) -> Modulations:
        return modulations_of(*self._courses.values())

    def _with_phase_step(self, step: float) -> Segment:
        varying = self._courses["phase"]
        return self.replace(phase=varying.raised(step) if varying else self.phase + step)

    def _seconds_at(self, mean_rabi_factor: Any) -> Any:
        if self.area is None:
            return self.duration + 0.0 * mean_rabi_factor
        return _calibrated(self.area, mean_rabi_factor) / self._mean_rate

    def _with_area(self, area: float) -> Segment:
        return self.replace(area=area, duration=None)

    def _steps(self, count: int) -> Segments:
        if self._profile is None:
            return (self,)
        drive = self._drive
        if not self._is_chirped:
            widths, heights = equivalent_steps(self._profile, count)
            phases = np.where(heights < 0, drive.phase + math.pi, drive.phase)
            detunings = np.full(len(widths), drive.detuning)
        else:
            seconds = self._seconds_at(1.0)
            hertz = self.rabi_frequency + largest_sweep(self._modulations, seconds)
            widths, by_axis = chirp_steps(self._modulations, count, 2 * math.pi * hertz * seconds)
            heights = by_axis["x"] + 1j * by_axis.get("y", 0)
            phases = drive.phase + np.angle(heights)
            detunings = drive.detuning + by_axis.get("z", np.zeros(len(widths)))
        return tuple(map(self._square_step, widths, np.abs(heights), phases, detunings))

    def _square_step(self, width: float, height: float, phase: float, detuning: float) -> "Pulse":
        """Return a constant pulse that lasts for this share of the whole."""
        assert self._profile is not None
        height = max(height, 1e-12)
        if self.area is None:
            length = {"duration": self._seconds_at(1.0) * width}
        else:
            length = {"area": self.area * height * width / self._profile.mean}
        light = {"rabi_frequency": self.rabi_frequency * height, "phase": phase}
        return self.replace(envelope=None, detuning=detuning, **light, **length)

    def _record(self, brief: bool) -> dict[str, Any]:
        """A function is stored as what it computes."""
        fields = super()._record(brief)
        for name, unit in _COURSES.items():
            given = fields[name]
            if callable(given) and not isinstance(given, TabulatedEnvelope):
                fields[name] = tabulate(given, name, unit) if brief else self._courses[name]
        return fields

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        return self._drive, self.area, self.duration, *self._courses.values()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pulse) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass(frozen=True, repr=False)
class Rotation(Segment):
    """An instantaneous pulse, which turns atom i by area·fᵢ/f̄.

    Parameters
    ----------
    area : float
        Pulse area in radians.
    phase : float
        Laser phase in radians: 0 turns about x, π/2 about y.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.

    See Also
    --------
    Pulse : A pulse that takes time.
    Gate : An instant operation of your own.

    Examples
    --------
    >>> site, flip = olc.NTSC.collective_site(2), olc.Rotation(np.pi)
    >>> olc.evolve(site, flip, e_ops=[olc.FullBasis(2).excitation()]).expect[0].round(9)
    array([0., 1.])
    """

    area: float
    phase: float = 0

    def __post_init__(self) -> None:
        self._store(
            area=non_negative("area", self.area, "rad"), phase=finite("phase", self.phase, "rad")
        )
        _limits.TURN.checked("area", self.area)

    @functools.cached_property
    def _drive(self) -> Drive:
        return Drive(math.inf, self.phase, collides=False)

    def _seconds_at(self, mean_rabi_factor: Any) -> Any:
        return 0.0 * mean_rabi_factor

    def _angle_at(self, mean_rabi_factor: Any) -> Any:
        return _calibrated(self.area, mean_rabi_factor)


@dataclass(frozen=True, repr=False)
class Dark(Segment):
    """Free evolution, with detuning and collisions but no drive.

    Parameters
    ----------
    duration : float
        Length in s.
    detuning : float
        A step of the laser's frequency in Hz, during this segment alone.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.

    See Also
    --------
    Evolution : A dark time with terms of your own.
    Pulse : A pulse that takes time.

    Examples
    --------
    >>> olc.Rotation(1.5) + olc.Dark(0.1) + olc.Rotation(1.5)
    Rotation(1.5) + Dark(0.1) + Rotation(1.5)
    """

    duration: float
    detuning: float = 0

    def __post_init__(self) -> None:
        self._store(
            duration=non_negative("duration", self.duration, "s"),
            detuning=finite("detuning", self.detuning, "Hz"),
        )
        _limits.DURATION.checked("duration", self.duration)
        _limits.FREQUENCY.checked("detuning", self.detuning)

    @property
    def _drive(self) -> Drive:
        return Drive(detuning=self.detuning)

    def _seconds_at(self, mean_rabi_factor: Any) -> Any:
        return self.duration + 0.0 * mean_rabi_factor
