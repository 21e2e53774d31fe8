"""The excitation at which the shift changes sign."""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from .._checks import Array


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
    distance = np.abs(excitation - bracket.mean())
    nearest = np.argsort(distance)[:4]
    root, gradient = _root(excitation[nearest], shift[nearest], bracket)
    places = np.concatenate([nearest, len(shift) + nearest])
    variance = abs(gradient @ covariance[np.ix_(places, places)] @ gradient)
    # How far the root moves when an outer point is left out tells the error of interpolating.
    fewer = (nearest[nearest != point] for point in nearest if excitation[point] not in bracket)
    moves = [root - _root(excitation[kept], shift[kept], bracket)[0] for kept in fewer]
    variance += max((move**2 for move in moves), default=0.0)
    return root, math.sqrt(variance)
