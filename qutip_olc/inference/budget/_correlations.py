"""Correlations between the inputs of a budget."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import Array, finite, instance, suggest
from ._rows import Row

Correlations = dict[tuple[str, str], float]
_ROUNDING = 1e-6  # of a coefficient, which may have been computed in single precision


def checked_correlations(correlations: Any, names: list[str]) -> Correlations:
    """Return the coefficients of pairs of these inputs, if some distribution can have them."""
    if correlations is None:
        return {}
    instance("correlations", correlations, Mapping, "{('T_r', 'depth'): 0.8}")
    checked: Correlations = {}
    matrix = np.eye(len(names))
    for pair, given in correlations.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
            raise ValueError(
                f"each key of correlations is two different inputs, such as ('T_r', 'depth'); got "
                f"{pair!r}"
            )
        for name in pair:
            if name not in names:
                raise ValueError(
                    f"correlations has {name!r}, which has no error in this budget; give it one, "
                    f"or {suggest(name, names)}"
                )
        if pair[::-1] in checked:
            raise ValueError(f"correlations has {pair!r} in both orders; leave one out")
        coefficient = finite(f"correlations[{pair!r}]", given)
        if abs(coefficient) > 1 + _ROUNDING:
            raise ValueError(f"correlations[{pair!r}] must be from -1 to 1, got {coefficient}")
        coefficient = min(max(coefficient, -1.0), 1.0)
        checked[pair] = coefficient
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = coefficient
    if checked and (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            f"no inputs can have these correlations: their matrix is not positive (it has the "
            f"eigenvalue {least:.2g}). Pairs that are left out count as 0, so give those too, or "
            "weaken the others"
        )
    return checked


def added_variance(correlations: Correlations, rows: dict[str, Row]) -> float:
    """Return what correlations add to the variance of the shift, in Hz². It may be negative.

    For normal inputs x and y of unit variance, ax + bx² and cy + dy² have the covariance
    ρac + 2ρ²bd.
    """
    total = 0.0
    for (one, other), rho in correlations.items():
        of_slopes = rho * rows[one].slope * rows[other].slope
        of_curves = 2 * rho**2 * rows[one].curve * rows[other].curve
        total += 2 * (of_slopes + of_curves)
    return total


def covariance_between(points: list[dict[str, Row]], correlations: Correlations) -> Array:
    """Return the covariance in Hz² that the inputs give several shifts, from the rows of each."""
    names = list(points[0])
    matrix = np.eye(len(names))
    for pair, coefficient in correlations.items():
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = coefficient
    slopes = np.array([[row.slope for row in rows.values()] for rows in points])
    curves = np.array([[row.curve for row in rows.values()] for rows in points])
    return slopes @ matrix @ slopes.T + 2 * curves @ matrix**2 @ curves.T
