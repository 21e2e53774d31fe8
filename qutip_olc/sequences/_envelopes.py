"""Pulse shapes: functions on 0..1 that multiply the Rabi frequency."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from .._checks import Array, choice

Shape = Callable[[float], float]
Envelope = str | Shape | None

_TABLE_POINTS = 1025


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
class TabulatedEnvelope:
    """Stands in for a user's function in a saved result: a spline through its values."""

    values: tuple[float, ...]

    @functools.cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(np.linspace(0, 1, len(self.values)), self.values)

    def __call__(self, x: float) -> float:
        return float(self._spline(x))

    def __repr__(self) -> str:
        return f"<envelope through {len(self.values)} points>"


def shape_of(envelope: Envelope) -> Shape:
    """Return the function that an envelope stands for."""
    if callable(envelope):
        return envelope
    return WINDOWS[choice("envelope", "square" if envelope is None else envelope, WINDOWS)]


def tabulate(envelope: Envelope) -> Array:
    """Return an envelope's values on an even grid, having checked each."""
    shape = shape_of(envelope)
    grid = np.linspace(0, 1, _TABLE_POINTS).tolist()
    return np.array([checked_value(shape, x) for x in grid])


def checked_value(shape: Shape, x: float) -> float:
    """Evaluate a shape, refusing anything but a finite real number."""
    value = np.asarray(shape(x))
    if value.ndim or value.dtype.kind not in "biuf" or not np.isfinite(value):
        raise ValueError(
            f"envelope must return a finite real number on all of 0..1, but envelope({x:g}) "
            f"is {value}"
        )
    return float(value)


def mean_value(envelope: Envelope) -> float:
    """Return the integral of an envelope over 0..1."""
    if envelope is None:
        return 1.0
    shape, peak = shape_of(envelope), np.abs(tabulate(envelope)).max()
    # The break points keep the quadrature from stepping over a narrow feature.
    breaks = np.linspace(0, 1, 33)[1:-1]
    mean = quad(shape, 0, 1, points=breaks, epsabs=1e-13, epsrel=1e-12, limit=1000)[0]
    if not mean > 1e-9 * peak:
        raise ValueError(
            f"envelope must have a positive area, but its integral over 0..1 is {mean:.3g}; "
            "to reverse the drive, use phase=π"
        )
    return mean
