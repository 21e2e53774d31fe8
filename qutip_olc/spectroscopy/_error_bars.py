"""Warnings of error bars that are larger than was asked, or rest on too few samples."""

from .._checks import warn
from ..averaging._allocation import MIN_SAMPLES
from ..averaging._ending import Ending
from ._solve import Outcome


def warn_of_error_bars(outcome: Outcome) -> None:
    """Say if the error bars of a finished run may mislead."""
    if outcome.ending is Ending.DEFAULT_TIME_SPENT:
        warn(
            "the default precision would take long, so sampling ended after "
            f"{outcome.n_samples:,} sites with larger error bars; give target_tol, n_samples or "
            "timeout to go on"
        )
    elif outcome.ending is Ending.ALL_SITES_SOLVED:
        if outcome.strata[0].is_random and outcome.n_samples < MIN_SAMPLES:
            warn(
                f"a term draws from site.rng(), but only {outcome.n_samples} sites are listed, so "
                "the error bars are rough or missing; list each site many times"
            )
    elif outcome.n_samples < MIN_SAMPLES:
        warn(
            f"the error bars rest on only {outcome.n_samples} sites and are rough themselves; "
            f"solve at least {MIN_SAMPLES}"
        )
