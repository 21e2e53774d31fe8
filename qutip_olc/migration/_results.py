"""Old results. Each format only added fields, which are filled in here where a default won't do."""

from dataclasses import replace

import numpy as np

from ..results._base import Result
from ..results._budget import BudgetResult
from ..results._expect import ExpectResult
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
    return result
