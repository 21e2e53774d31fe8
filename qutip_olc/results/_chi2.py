"""Whether a model describes its data, and what that means for the errors of a fit."""

import math

import numpy as np
from scipy import linalg, special

from .._checks import Array

_DOUBTFUL = 1e-2  # the chance of so large a χ², below which the errors are widened
_POOR = 1e-4  # the chance below which a model counts as wrong


def is_poor(chi2: float, dof: int) -> bool:
    """Tell whether a χ² is too large for the model and the data's errors to be right."""
    return dof > 0 and special.chdtrc(dof, chi2) < _POOR


def widening_for(chi2: float, dof: int) -> float:
    """Return the factor for a fit's errors: the Birge ratio √(χ²/dof), or 1 if χ² is fine."""
    if dof > 0 and special.chdtrc(dof, chi2) < _DOUBTFUL:
        return math.sqrt(chi2 / dof)
    return 1.0


def _unexplained(residuals: Array, directions: Array) -> float:
    """Return the summed squares that are left when the columns of ``directions`` are fitted."""
    sizes = np.linalg.norm(directions, axis=0)
    normalised = directions[:, sizes > 0] / sizes[sizes > 0]
    left = residuals - normalised @ np.linalg.lstsq(normalised, residuals, rcond=1e-8)[0]
    return float(left @ left)


def least_chi2(residuals: Array, jacobian: Array, covariance: Array) -> float:
    """Return the smallest χ² of a linear model, for residuals that have this covariance."""
    root = linalg.cholesky(covariance, lower=True)
    return _unexplained(
        linalg.solve_triangular(root, residuals, lower=True),
        linalg.solve_triangular(root, jacobian, lower=True),
    )


def follows_shapes(residuals: Array, jacobian: Array, shapes: Array, has_errors: bool) -> bool:
    """Tell whether further terms would explain more of the residuals than chance allows.

    The arrays are (rows,), (rows, parameters) and (rows, terms), each divided by the errors if
    the data ``has_errors``. Without errors this is an F test, which needs none.
    """
    n_terms = shapes.shape[1]
    dof = len(residuals) - jacobian.shape[1] - n_terms
    if dof < 1:
        return False
    remaining = _unexplained(residuals, np.hstack([jacobian, shapes]))
    gain = max(_unexplained(residuals, jacobian) - remaining, 0.0)
    if has_errors:
        return special.chdtrc(n_terms, gain) < _POOR
    ratio = (gain / n_terms) / (remaining / dof + 1e-300)
    return special.fdtrc(n_terms, dof, ratio) < _POOR


def neighbours_agree(residuals: Array) -> bool:
    """Tell whether each residual resembles the next one more than chance allows.

    For n independent ones, that correlation is normal with the standard deviation 1/√n.
    """
    correlation = (residuals[1:] @ residuals[:-1]) / (residuals @ residuals + 1e-300)
    return special.ndtr(-correlation * math.sqrt(len(residuals))) < _POOR
