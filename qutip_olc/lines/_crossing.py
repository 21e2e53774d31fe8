"""Where a shift changes sign, against the excitation or any other input."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from .._checks import Array, first_of_each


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
    order = _without_repeats(excitation, shift)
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
    crossing = _within(bracket, order, excitation, shift, covariance)
    return crossing.place, crossing.error


def along_axis(name: str, points: Array, shift: Array, covariance: Array) -> Crossing:
    """Return the first crossing against an input that is exact. ``covariance`` is the shifts'."""
    order = _without_repeats(points, shift)
    x = points[order]
    y = shift[order]
    changes = np.flatnonzero((y[:-1] * y[1:] <= 0) & (np.abs(np.diff(y)) > 1e-11))
    if not changes.size:
        raise ValueError(
            f"the shift has no zero crossing for {name} from {x[0]:.4g} to {x[-1]:.4g}; sweep "
            "another range"
        )
    if len(first_of_each(x)) < len(x):
        raise ValueError(f"a zero crossing needs a different {name} for each point of the sweep")
    span = np.ptp(x)  # The root is found to an absolute precision, so the axis is made about 1.
    bracket = x[changes[0] : changes[0] + 2]
    with_exact_axis = np.pad(covariance, (0, len(shift)))
    found = _within(bracket / span, order, points / span, shift, with_exact_axis)
    return Crossing(*map(float, np.multiply(found, [span, span, 1 / span, 1 / span])))


def _without_repeats(x: Array, shift: Array) -> Array:
    """Return the places of the points in ascending order. One that was given twice counts once."""
    kept = first_of_each(x)
    shift_of_kept = np.interp(x, x[kept], shift[kept])
    is_repeat = np.abs(shift - shift_of_kept) <= 1e-4 * np.ptp(shift)
    return kept if is_repeat.all() else np.argsort(x)


def _within(bracket: Array, used: Array, x: Array, shift: Array, covariance: Array) -> Crossing:
    """Return the crossing between two points, from the polynomial through the four nearest."""
    ranked = used[np.argsort(np.abs(x[used] - bracket.mean()))]
    nearest = ranked[:4]
    root, gradient = _root(x[nearest], shift[nearest], bracket)
    places = np.concatenate([nearest, len(shift) + nearest])
    variance = abs(gradient @ covariance[np.ix_(places, places)] @ gradient)
    weights = _slope_weights(x[nearest], root)
    slope = float(weights @ shift[nearest])
    slope_variance = abs(weights @ covariance[np.ix_(nearest, nearest)] @ weights)

    # How far they move with one point fewer, or one more, tells the error of interpolating.
    fewer = [nearest[nearest != point] for point in nearest if x[point] not in bracket]
    others = [*fewer, ranked[:5]]
    moves = [root - _root(x[kept], shift[kept], bracket)[0] for kept in others]
    turns = [slope - _slope_weights(x[kept], root) @ shift[kept] for kept in others]
    if len(nearest) < 4:
        # So few points cannot show the next term. It is taken to change the slope by its own size
        # across their range.
        next_term = Polynomial.fromroots(x[nearest] - root) / np.ptp(x[nearest]) ** (
            len(nearest) - 1
        )
        moves.append(next_term(0))
        turns.append(slope * np.abs(next_term.deriv()(bracket - root)).mean())
    variance += max(np.square(moves), default=0.0)
    slope_variance += max(np.square(turns), default=0.0)
    return Crossing(root, math.sqrt(variance), slope, math.sqrt(slope_variance))


def _slope_weights(x: Array, place: float) -> Array:
    """Return the weights of the values at x that give the slope of the polynomial through them."""
    return np.array([Polynomial.fit(x, row, len(x) - 1).deriv()(place) for row in np.eye(len(x))])
