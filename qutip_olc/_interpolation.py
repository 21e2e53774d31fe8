"""Chebyshev interpolation of lines, which are band-limited functions of the detuning."""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from ._checks import Array


def unit_nodes(count: int) -> Array:
    """Return the ascending Chebyshev nodes on -1..1."""
    return chebyshev.chebpts1(count)


@functools.cache
def coefficient_matrix(count: int) -> Array:
    """Return the matrix that takes values at `unit_nodes` to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(unit_nodes(count), count - 1))


def nodes_needed(phase: float, tolerance: float) -> int:
    """Return how many nodes interpolate exp(i·phase·x) on -1..1 within ``tolerance``."""
    if phase <= 0:
        return 1
    count = max(1, int(phase))
    while count * math.log(phase / 2) - math.lgamma(count + 1) > math.log(tolerance / 2):
        count += 1
    return count


def thin_out(detunings: Array, duration: float, accuracy: float = 1e-8) -> tuple[Array, Array]:
    """Return fewer detunings that fix the outcome of an evolution of this duration.

    The second array, of shape (nodes, detunings), interpolates from them to all.
    """
    phase = np.pi * np.ptp(detunings) * duration
    count = nodes_needed(phase, accuracy) if phase < len(detunings) else len(detunings)
    if count >= len(detunings):
        return detunings, np.eye(len(detunings))
    return interpolation(detunings, count)


def interpolation(detunings: Array, count: int) -> tuple[Array, Array]:
    """Return this many nodes that span the detunings, and the weights from them to all."""
    centre = (detunings.max() + detunings.min()) / 2
    half = np.ptp(detunings) / 2
    scaled = (detunings - centre) / (half or 1.0)
    weights = chebyshev.chebvander(scaled, count - 1) @ coefficient_matrix(count)
    return centre + half * unit_nodes(count), weights.T
