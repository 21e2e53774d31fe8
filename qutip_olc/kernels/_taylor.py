"""Shaped pulses: the Taylor series of dy/dt = (A + f(t)·B) y, for a piecewise polynomial f.

With f = Σ fⱼtʲ, the terms obey (k + 1) yₖ₊₁ = A yₖ + B Σ fⱼ yₖ₋ⱼ. So each order costs one product,
and a step takes as many orders as its error bound asks for.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from .._checks import Array
from .._profile import Profile

# It maps (x, y) to A·x + B·y, in an array that it may use again.
Derivative = Callable[[Array, Array], Array]

COPIES = 16  # of the state, most of them the earlier terms
_REACH = 9.0  # norm × time of one step, which loses at most e⁹ roundings
_TOLERANCE = 2e-10


def _about(powers: Array, start: float, length: float) -> Array:
    """Return the coefficients in s of a polynomial at start + length·s."""
    k = np.arange(len(powers))
    moved = special.comb(k, k[:, None]) * start ** np.maximum(k - k[:, None], 0)
    return length**k * (moved @ powers)


@functools.lru_cache(maxsize=64)
def _steps(
    profile: Profile, steady: float, shaped: float, span: tuple[float, float]
) -> list[tuple[float, Array]]:
    """Return the length and the polynomial of each step, for norms ``steady`` and ``shaped``."""
    steps = []
    cells = zip(itertools.pairwise(profile.edges), profile.powers, strict=True)
    for (left, right), powers in cells:
        half_width = (right - left) / 2
        start = max(left, span[0])
        end = min(right, span[1])
        while end - start > 1e-15:
            # What is left of the cell is cut into ever more parts, until the first is within reach.
            for attempt in itertools.count():
                count = math.ceil(1.3**attempt)
                length = (end - start) / count
                polynomial = _about(powers, (start - left) / half_width - 1, length / half_width)
                if length * (steady + shaped * np.abs(polynomial).sum()) <= _REACH:
                    break
            felt = np.flatnonzero(length * shaped * np.abs(polynomial) > _TOLERANCE / 100)
            steps.append((length, polynomial[: 1 + felt.max(initial=0)]))
            start = end if count == 1 else start + length
    return steps


def _rounded_up(norm: float) -> float:
    """Round up to a power of 2^¼, so that similar sites share their cached steps."""
    return 2 ** (math.ceil(4 * math.log2(norm + 1e-9)) / 4)


def followed(
    derivative: Derivative, norms: tuple[float, float], profile: Profile, y: Array,
    stops: Sequence[float] = (1.0,), factor: complex = 1,
) -> Iterator[Array]:  # fmt: skip
    """Yield y at these times, which run from 0 to 1. ``norms`` bound those of A and B.

    A ``factor`` of size 1 multiplies the derivative, which then needs no pass of its own.
    """
    steady, shaped = map(_rounded_up, norms)
    y = np.array(y, complex, order="C")
    terms = np.zeros((profile.series.shape[1], *y.shape), complex)
    for span in itertools.pairwise([0.0, *stops]):
        for length, powers in _steps(profile.coarser, steady, shaped, span):
            _step(derivative, factor * length, powers, steady, shaped, y, terms[: len(powers)])
        yield y.copy()


def _step(
    derivative: Derivative, length: complex, powers: Array, steady: float, shaped: float, y: Array,
    terms: Array,
) -> None:  # fmt: skip
    """Advance y in place by one step.

    Only as many earlier terms are needed as the polynomial has powers. ``terms`` is a ring of
    them, with term k in row k modulo their number.
    """
    count = len(terms)
    flat = terms.reshape(count, -1).view(float)
    # Row r holds the weights that give Σ fⱼ yₖ₋ⱼ when term k is in row r.
    weights = powers[(np.arange(count)[:, None] - np.arange(count)) % count]
    # Its product with the norms of the latest terms bounds all that they can still add.
    growth = abs(length) * shaped * np.cumsum(np.abs(powers[::-1]))
    growth[-1] += abs(length) * steady

    terms[0] = y
    norms = [0.0] * (count - 1) + [math.sqrt(flat[0] @ flat[0])]
    allowed = _TOLERANCE * norms[-1]
    k = 1
    while growth @ norms[-count:] > allowed * k:
        last_row = (k - 1) % count
        row = k % count
        n_filled = min(k, count)
        shaped_sum = (weights[last_row, :n_filled] @ flat[:n_filled]).view(complex).reshape(y.shape)
        np.multiply(derivative(terms[last_row], shaped_sum), length / k, out=terms[row])
        y += terms[row]
        norms.append(math.sqrt(flat[row] @ flat[row]))
        k += 1


def n_products(profile: Profile | None, radians: float) -> float:
    """Return about how many products a pulse takes, for the cost models."""
    cells = len(profile.coarser.series) if profile else 0
    return 4 * radians + 5 * cells + 8 * min(cells, 12)
