"""The centre of a line that is known as a Chebyshev series, and how it moves with the line."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .. import _limits
from .._checks import Array, choice, positive

Lock = str | float
_FLAT = 1e-10  # a line whose features are lower than this is rounding noise
_TRUSTED = 0.97  # the share of a window's width in which its series is used
_NEWTON_STEPS = 50


class CentreMissed(Exception):
    """The line centre is not in the range that was searched."""


@functools.cache
def _derivative_matrix(size: int, order: int) -> Array:
    return chebyshev.chebder(np.eye(size), order)


@functools.lru_cache(maxsize=64)
def _real_roots(coefficients: bytes) -> Array:
    """Return the ascending zeros of a series. All rows of a budget share their free line's."""
    series = np.frombuffer(coefficients)
    found = chebyshev.chebroots(chebyshev.chebtrim(series, 1e-14 * np.abs(series).max()))
    return np.sort(found.real[(np.abs(found.imag) < 1e-9) & (np.abs(found.real) < _TRUSTED)])


@dataclass(frozen=True)
class Line:
    """A function of the detuning in Hz, on ``centre ± half_width``."""

    coefficients: Array
    centre: float
    half_width: float

    def weights(self, detuning: float, order: int = 0) -> Array:
        """Return the vector whose product with the coefficients is a derivative of the line."""
        series = _derivative_matrix(len(self.coefficients), order)
        x = min(max((detuning - self.centre) / self.half_width, -1), 1)
        return np.cos(np.arange(len(series)) * math.acos(x)) @ series / self.half_width**order

    def __call__(self, detuning: float, order: int = 0) -> float:
        return float(self.weights(detuning, order) @ self.coefficients)

    def holds(self, detuning: float) -> bool:
        """Tell whether the series can be trusted at a detuning."""
        return abs(detuning - self.centre) <= _TRUSTED * self.half_width

    def upside_down(self, top: float) -> "Line":
        """Return ``top`` minus the line, in which a dip is a peak."""
        series = -self.coefficients
        series[0] += top
        return Line(series, self.centre, self.half_width)

    def roots(self, order: int, level: float = 0.0) -> list[float]:
        """Return the ascending detunings at which a derivative has a value."""
        series = _derivative_matrix(len(self.coefficients), order) @ self.coefficients
        series /= self.half_width**order
        series[0] -= level
        rough = (self.centre + self.half_width * _real_roots(series.tobytes())).tolist()
        # One step of Newton's method polishes each.
        return [x - (self(x, order) - level) / (self(x, order + 1) or 1.0) for x in rough]

    def interpolation_error(self, peak: float) -> float:
        """Estimate, from how the series falls off, by how many Hz the missing terms move a peak."""
        size = len(self.coefficients)
        tail = np.abs(self.coefficients[-4:])
        ratio = min(1.0, math.sqrt((tail[2] + tail[3]) / (tail[0] + tail[1] + 1e-300)))
        missing = max(tail[3] * ratio, tail[2] * ratio**2)
        if missing < _FLAT / 10:
            return 0.0
        return 1.5 * size * missing / (self.half_width * abs(self(peak, 2)))


def find_peak(line: Line, guess: float, reach: float, fringes: bool) -> float:
    """Return the fringe nearest the guess, or else the highest point, within ``reach`` of it."""
    if np.abs(line.coefficients[1:]).max() < _FLAT:
        raise CentreMissed
    peaks = [x for x in line.roots(1) if abs(x - guess) <= reach and line(x, 2) < 0]
    if not peaks:
        raise CentreMissed
    if fringes:
        return min(peaks, key=lambda x: abs(x - guess))
    peak = max(peaks, key=line)
    if line(peak) < max(line(guess - reach), line(guess + reach)):
        raise CentreMissed
    return peak


def lock_point(line: Line, peak: float, lock: Lock, fringes: bool) -> tuple[float, Array]:
    """Return the detuning to which a clock locks, and its gradient by the coefficients."""
    if lock == "peak":
        return peak, -line.weights(peak, 1) / line(peak, 2)
    if isinstance(lock, str):
        return _half_maximum(line, peak, fringes)
    return _balance_point(line, peak, lock)


def zero_near(signal: Line, detuning: float, reach: float) -> tuple[float, Array]:
    """Return the nearest zero of an error signal, and its gradient by the coefficients."""
    if np.abs(signal.coefficients[1:]).max() < _FLAT:
        raise CentreMissed
    zeros = [x for x in signal.roots(0) if abs(x - detuning) <= reach]
    if not zeros:
        raise CentreMissed
    zero = min(zeros, key=lambda x: abs(x - detuning))
    return zero, -signal.weights(zero) / signal(zero, 1)


def _balance_point(line: Line, peak: float, lock: float) -> tuple[float, Array]:
    """Return the δ near a peak at which P(δ + lock) = P(δ − lock), and its gradient."""
    centre = peak
    for _ in range(_NEWTON_STEPS):
        low = centre - lock
        high = centre + lock
        if not (line.holds(low) and line.holds(high)):
            raise CentreMissed
        imbalance = line.weights(high) - line.weights(low)
        slope = line(high, 1) - line(low, 1)
        if abs(slope) < 1e-6 * abs(line(peak, 2)) * lock:
            break
        step = imbalance @ line.coefficients / slope
        centre -= step
        if abs(step) < 1e-10 * line.half_width:
            return centre, -imbalance / slope
    raise ValueError(
        f"lock={lock:g} Hz probes the line where it has no slope; use an offset near the half "
        "width of the line, or lock='fwhm'"
    )


def _sides(points: list[float], peak: float) -> tuple[float, float]:
    """Return the nearest of the ascending points on either side of a peak."""
    below = [x for x in points if x < peak]
    above = [x for x in points if x > peak]
    if not (below and above):
        raise CentreMissed
    return below[-1], above[0]


def _half_maximum(line: Line, peak: float, fringes: bool) -> tuple[float, Array]:
    """Return the middle between the two points at half height, and its gradient."""
    level = line.weights(peak) / 2
    if fringes:  # A fringe rises from the troughs beside it, not from zero.
        troughs = _sides([x for x in line.roots(1) if line(x, 2) > 0], peak)
        level += (line.weights(troughs[0]) + line.weights(troughs[1])) / 4
    low, high = _sides(line.roots(0, float(level @ line.coefficients)), peak)
    moves = [(level - line.weights(side)) / line(side, 1) for side in (low, high)]
    return (low + high) / 2, (moves[0] + moves[1]) / 2


def checked_lock(lock: Any) -> Lock:
    """Return "peak", "fwhm", "phase" or an offset in Hz."""
    if isinstance(lock, str):
        return choice("lock (unless it is an offset in Hz)", lock, ("peak", "fwhm", "phase"))
    return _limits.FREQUENCY.checked("lock", positive("lock", lock, "Hz"))
