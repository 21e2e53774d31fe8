"""Old results. Each format only added fields, which are filled in here where a default won't do."""

import math
from dataclasses import replace

import numpy as np

from ..results._base import Result
from ..results._budget import BudgetResult
from ..results._chi2 import widening_for
from ..results._expect import ExpectResult
from ..results._fit import FitResult
from ..results._sweep import SweepResult


def migrate(result: Result) -> Result:
    """Return a result with what its release did not store, as far as that can be told."""
    if isinstance(result, ExpectResult) and result.part_errors is None:
        # Only the error of the real and the imaginary part together is known.
        return replace(result, part_errors=[np.array([e, e]) for e in result.expect_error])
    if isinstance(result, SweepResult) and result.fit_covariance is None:
        errors = result.fit_error
        return replace(result, fit_covariance=None if errors is None else np.outer(errors, errors))
    if isinstance(result, BudgetResult) and result.fit_error is not None and not result.fitted:
        lengths = result.ensemble._clock_for("a fit")._used_lengths
        return replace(result, fitted=lengths._usually_free)
    if isinstance(result, FitResult) and result.widening is None:
        return replace(result, missing_widening=_missing_widening(result))
    return result


def _missing_widening(fit: FitResult) -> float:
    """Return the factor for a fit of format 2, whose errors hold neither χ² nor its method's error.

    Rows that are off by k of their errors in all move the lengths by at most k of theirs.
    """
    errors = fit._errors_of_rows
    if errors is None:
        errors = np.sqrt(fit.chi2 / fit.dof)
    of_method = np.linalg.norm(fit.method_error / errors) if fit._has_method_error else 0.0
    return math.hypot(widening_for(fit._rough_chi2, fit.dof), of_method)
