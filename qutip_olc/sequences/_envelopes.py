"""Users' functions on 0..1, the course of a pulse: its envelope, and also its phase or detuning."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from .._checks import Array, Parameters, choice, finite_array, warn
from .._display import shown
from .._profile import Profile, own_grid
from .._units import in_unit

Shape = Callable[[float], float]
Envelope = str | Shape | Sequence[float] | Array | None

_TABLE = np.linspace(0, 1, 1025)
_TRIAL_POINTS = np.linspace(0.03, 0.98, 9)
_MOST_SHOWN = 12  # samples, in a repr


def _cosine_sum(*weights: float) -> Shape:
    return lambda x: sum(w * math.cos(2 * math.pi * k * x) for k, w in enumerate(weights))


WINDOWS: dict[str, Shape] = {
    "square": lambda x: 1.0,
    "sine": lambda x: math.sin(math.pi * x),
    "triangle": lambda x: 1 - abs(2 * x - 1),
    "hann": _cosine_sum(0.5, -0.5),
    "hamming": _cosine_sum(0.54, -0.46),
    "blackman": _cosine_sum(0.42, -0.5, 0.08),
    "gaussian": lambda x: math.exp(-18 * (x - 0.5) ** 2),  # cut at three standard deviations
}


@dataclass(frozen=True, repr=False)
class TabulatedEnvelope(Parameters):
    """A cubic spline through evenly spaced samples, as QuTiP lays through an array."""

    values: tuple[float, ...]

    @property
    def x(self) -> Array:
        return np.linspace(0, 1, len(self.values))

    @functools.cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.x, self.values)

    def __call__(self, x: Any) -> Any:
        return self._spline(x)[()]

    def __repr__(self) -> str:
        if len(self.values) <= _MOST_SHOWN:
            return shown(list(self.values))
        return f"<spline through {len(self.values)} points>"


def checked_envelope(envelope: Any, name: str = "envelope", unit: str = "") -> str | Shape | None:
    """Return a window's name, a function, or the spline through samples."""
    if envelope is None or callable(envelope):
        return envelope
    if isinstance(envelope, str) or not hasattr(envelope, "__len__"):
        return choice(f"{name}, unless it is a function or samples,", envelope, WINDOWS)
    is_boolean = getattr(envelope, "dtype", None) == np.dtype(bool)
    samples = finite_array(name, 1 * envelope if is_boolean else envelope, 1, unit)
    if len(samples) < 2:
        raise ValueError(f"{name} needs two or more samples, from start to end; got {samples}")
    return TabulatedEnvelope(tuple(samples.tolist()))


def profile_of(envelope: Any, name: str = "envelope", unit: str = "") -> Profile | None:
    """Return what a checked envelope, phase or detuning computes, or None if it is constant."""
    if isinstance(envelope, Profile):
        return envelope
    if isinstance(envelope, str):
        return None if envelope == "square" else _window_profile(envelope)
    if not callable(envelope):
        return None
    grid = own_grid(envelope)
    if grid.size and not (-0.5 < grid.min() < 0.01 and 0.99 < grid.max() < 1.5):
        warn(
            f"{name} was sampled from {grid.min():g} to {grid.max():g}, but it is read from 0, "
            "the start of the pulse, to 1, its end; scale its times, or pass the samples alone",
            UserWarning,
        )
    values = _UsersFunction(envelope, name, unit)
    values(_TABLE)  # The ends and the round numbers have to be valid too.
    return Profile.of(values, grid)


@functools.cache
def _window_profile(name: str) -> Profile | None:
    return profile_of(WINDOWS[name])


def tabulate(shape: Shape, name: str = "envelope", unit: str = "") -> TabulatedEnvelope:
    """Return the values by which a checkpoint recognises a function."""
    if isinstance(shape, TabulatedEnvelope):
        return shape
    return TabulatedEnvelope(tuple(_UsersFunction(shape, name, unit).one_by_one(_TABLE).tolist()))


class _UsersFunction:
    """A user's function on 0..1, whose values are checked. ``name`` is the argument of `Pulse`."""

    def __init__(self, function: Any, name: str, unit: str) -> None:
        self._function = function
        self._name = name
        self._unit = unit
        self._at_trial_points = self.one_by_one(_TRIAL_POINTS)

    def __call__(self, x: Array) -> Array:
        """Call it with a whole array if that gives the same values, since it is far faster."""
        points = np.append(x, _TRIAL_POINTS)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = self._checked(points, self._function(points))
            if np.allclose(values[len(x) :], self._at_trial_points, rtol=1e-6, atol=0):
                return values[: len(x)]
        return self.one_by_one(x)

    def one_by_one(self, x: Array) -> Array:
        """Call it with single numbers."""
        return self._checked(x, [self._function(point) for point in x.tolist()])

    def _checked(self, x: Array, values: Any) -> Array:
        values = np.asarray(in_unit(self._name, values, self._unit))
        is_wrong = np.ones(len(x), bool)
        if values.shape == x.shape and values.dtype.kind in "biufc":
            is_complex = np.abs(values.imag) > 1e-12 * np.abs(values).max()
            is_wrong = ~np.isfinite(values) | is_complex
        if is_wrong.any():
            first = np.argmax(is_wrong)
            raise ValueError(
                f"a Pulse's {self._name} must return a finite real number on all of 0..1, but "
                f"{self._name}({x[first]:g}) is {values[first]}"
            )
        return values.real.astype(float)


def equivalent_steps(profile: Profile, count: int) -> tuple[Array, Array]:
    """Return the widths and heights of square steps that follow an envelope."""
    if profile.is_smooth:
        grid = (np.arange(8 * count) + 0.5) / (8 * count)
        heights = np.reshape([profile(x) for x in grid.tolist()], (count, 8)).mean(axis=1)
        return np.full(count, 1 / count), heights
    # Time, area and change get a third of the steps each, and every step keeps its area.
    x, y = profile.outline()
    shares = (np.diff(x), np.diff(x) * np.abs(y[1:] + y[:-1]), np.abs(np.diff(y)))
    progress = np.append(0, np.cumsum(sum(s / (s.sum() or 1) for s in shares)))
    edges = np.interp(np.linspace(0, progress[-1], 3 * count + 1), progress, x)
    edges = np.unique(np.append(edges.round(12), [0, 1]))
    return np.diff(edges), np.diff(profile.integral(edges)) / np.diff(edges)
