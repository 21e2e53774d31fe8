"""The Chebyshev series of a propagator."""

import math

import numpy as np
from scipy import special

from .._checks import Array

TOLERANCE = 1e-11
_POWERS_OF_MINUS_I = np.array([1, -1j, -1, 1j])


def n_terms(phase: float) -> int:
    """Return a number of terms that reaches rounding for half-width × time = ``phase``."""
    return math.ceil(phase + 11 * math.cbrt(phase) + 4)


def coefficients(phases: Array, tolerance: float = TOLERANCE) -> Array:
    """Return cₙ with exp(−i·phase·x) = Σ cₙ Tₙ(x) on −1..1. The terms are the first axis."""
    distinct, places = np.unique(phases, return_inverse=True)
    orders = np.arange(n_terms(distinct[-1]))
    bessel = 2 * special.jv(orders[:, None], distinct)
    bessel[0] /= 2
    needed = np.flatnonzero(np.abs(bessel).max(axis=1) > tolerance / 2)
    count = needed[-1] + 1 if needed.size else 1
    series = _POWERS_OF_MINUS_I[orders[:count, None] % 4] * bessel[:count]
    return series[:, places.reshape(phases.shape)]
