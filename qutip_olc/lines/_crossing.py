"""Where a shift changes sign, against the excitation or any other input."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from .._checks import Array


class Crossing(NamedTuple):
    """A zero crossing and the slope there, each with its error."""

    place: float
    error: float
    slope: float
    slope_error: float


def _root(excitation: Array, shift: Array, bracket: Array) -> tuple[float, Array]:
    """Return the zero of the polynomial through the points, and its gradient by their y and x."""
    basis = [Polynomial.fit(excitation, row, len(row) - 1) for row in np.eye(len(shift))]
    curve = sum((value * part for value, part in zip(shift, basis, strict=True)), 0 * basis[0])
    low, high = bracket
    root = min(bracket, key=lambda x: abs(curve(x)))
    if curve(low) * curve(high) < 0:
        root = optimize.brentq(curve, low, high, xtol=1e-14)
    slope = curve.deriv()
    by_shift = -np.array([part(root) for part in basis]) / slope(root)
    return float(root), np.concatenate([by_shift, -by_shift * slope(excitation)])


def zero_crossing(excitation: Array, shift: Array, covariance: Array) -> tuple[float, float]:
    """Return the first crossing and its error. ``covariance`` covers shifts, then excitations."""
    order = np.argsort(excitation)
    x = excitation[order]
    y = shift[order]
    changes = np.flatnonzero((y[:-1] * y[1:] <= 0) & (np.abs(np.diff(y)) > 1e-9))
    if not changes.size:
        raise ValueError(
            f"the shift has no zero crossing between the excitations {x[0]:.3g} and {x[-1]:.3g}; "
            "scan first-pulse areas on both sides of it (a Rabi shift may have none)"
        )
    if np.diff(x).min() < 1e-4:
        raise ValueError(
            "a zero crossing needs a different excitation for each sequence, but two have "
            f"{x[np.argmin(np.diff(x))]:.4f}; scan the first pulse's area alone"
        )
    bracket = x[changes[0] : changes[0] + 2]
    crossing = _within(bracket, excitation, shift, covariance)
    return crossing.place, crossing.error


def along_axis(name: str, points: Array, shift: Array, covariance: Array) -> Crossing:
    """Return the first crossing against an input that is exact. ``covariance`` is the shifts'."""
    order = np.argsort(points)
    x = points[order]
    y = shift[order]
    changes = np.flatnonzero((y[:-1] * y[1:] <= 0) & (np.abs(np.diff(y)) > 1e-11))
    if not changes.size:
        raise ValueError(
            f"the shift has no zero crossing for {name} from {x[0]:.4g} to {x[-1]:.4g}; sweep "
            "another range"
        )
    if not np.diff(x).all():
        raise ValueError(f"a zero crossing needs a different {name} for each point of the sweep")
    span = np.ptp(x)  # The root is found to an absolute precision, so the axis is made about 1.
    bracket = x[changes[0] : changes[0] + 2]
    found = _within(bracket / span, points / span, shift, np.pad(covariance, (0, len(shift))))
    return Crossing(*map(float, np.multiply(found, [span, span, 1 / span, 1 / span])))


def _within(bracket: Array, x: Array, shift: Array, covariance: Array) -> Crossing:
    """Return the crossing between two points, from the polynomial through the four nearest."""
    nearest = np.argsort(np.abs(x - bracket.mean()))[:4]
    root, gradient = _root(x[nearest], shift[nearest], bracket)
    places = np.concatenate([nearest, len(shift) + nearest])
    variance = abs(gradient @ covariance[np.ix_(places, places)] @ gradient)
    weights = _slope_weights(x[nearest], root)
    slope = float(weights @ shift[nearest])
    slope_variance = abs(weights @ covariance[np.ix_(nearest, nearest)] @ weights)

    # How far they move when an outer point is left out tells the error of interpolating.
    fewer = [nearest[nearest != point] for point in nearest if x[point] not in bracket]
    moves = [root - _root(x[kept], shift[kept], bracket)[0] for kept in fewer]
    turns = [slope - _slope_weights(x[kept], root) @ shift[kept] for kept in fewer]
    variance += max(np.square(moves), default=0.0)
    slope_variance += max(np.square(turns), default=0.0)
    return Crossing(root, math.sqrt(variance), slope, math.sqrt(slope_variance))


def _slope_weights(x: Array, place: float) -> Array:
    """Return the weights of the values at x that give the slope of the polynomial through them."""
    return np.array([Polynomial.fit(x, row, len(x) - 1).deriv()(place) for row in np.eye(len(x))])
