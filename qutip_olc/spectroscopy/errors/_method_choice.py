"""Making the choices that a method leaves open, from trials on a few sites.

"auto" tries in this order: the integral alone; a mixture of the closures and the exact method, from
`_ladder`; and, if that falls short, two spin sectors.
"""

import math
from dataclasses import replace

from ..._memory import TooLargeError
from ...averaging._allocation import MIN_SAMPLES
from ...averaging._stopping import if_time_allows
from .._methods import (
    AUTO,
    AUTO_INTEGRAL,
    CUMULANT,
    EXACT,
    INTEGRAL,
    MEAN_FIELD,
    TWO_SECTORS,
    Method,
    OpenChoice,
    truncated,
)
from .._solve import MethodError
from ._first_order_error import error_on_small_sites, may_integrate
from ._ladder import cheapest_mixture
from ._trials import Trials
from ._truncation_error import truncation_error

_LONGEST_TRUNCATED_SITE = 600.0  # modelled seconds; truncation="auto" looks no further
# Up to so many atoms the rest is quickly sampled, so the integral alone has to be far better.
_QUICKLY_EXACT = 8
_SHARE_BESIDE_EXACT = 0.25  # of the default tolerance
_PATIENCE_FOR_TRUNCATION = 60.0  # modelled seconds of the first round, where closures fall short


def chosen_method(
    method: Method, trials: Trials, is_final: bool = False
) -> tuple[Method, MethodError | None]:
    """Return a method with all its choices made, and its error if that came with them.

    A run that ``is_final`` is one result, and not one of many that a fit or a sweep compares. Its
    caller adds the known part of that error to the outputs.
    """
    if method.open_choice is OpenChoice.SYMMETRY:
        return trials.exact, None
    if method.open_choice is OpenChoice.INTEGRAL:
        is_integrable = trials.measurement.is_integrable(trials.sampled, trials.settings)
        return INTEGRAL if is_integrable else method, None
    if method.open_choice is OpenChoice.TRUNCATION:
        return _cheapest_truncation(trials)
    if method.open_choice is OpenChoice.METHOD:
        return _cheapest_methods(trials, is_final)
    return method, None


def _cheapest_truncation(trials: Trials) -> tuple[Method, MethodError | None]:
    """Return the cheapest space that meets the tolerance, the whole one included."""
    if not _keeps_total_spin(trials):
        return trials.exact, None
    exact_cost = trials.cost(trials.exact)
    best: tuple[Method, MethodError] | None = None
    for truncation in range(trials.strata[-1].n_atoms // 2):
        method = replace(truncated(truncation), aims_at_tolerance=True)
        if trials.cost(method) >= min(exact_cost, _LONGEST_TRUNCATED_SITE):
            break
        if best is None:
            best = method, truncation_error(truncation, trials)
        elif error := _error_if_in_reach(truncation, trials):
            best = method, error
        else:
            return best
        if best[1].is_within_tolerance:
            return best
    if best is not None and not _is_allowed(exact_cost, trials):
        return best
    if math.isinf(exact_cost):
        raise _no_space_fits(best, trials.measurement.unit)
    return trials.exact, None


def _no_space_fits(best: tuple[Method, MethodError] | None, unit: str) -> TooLargeError:
    nearest = "none can be built"
    if best is not None:
        method, error = best
        nearest = (
            f"a truncation of {method.truncation}, the largest within reach, has an estimated "
            f"error of {error.size.max():.2g}{unit} against a tolerance of "
            f"{error.tolerance.min():.2g}"
        )
    return TooLargeError(
        f"the automatic truncation found no space that fits and meets the tolerance: {nearest}",
        "raise target_tol",
    )


def _is_allowed(site_cost: float, trials: Trials) -> bool:
    """Tell whether the stopping rule leaves room for two sites of each stratum."""
    return 2 * site_cost <= trials.settings.allowance.first_round


def _error_if_in_reach(truncation: int, trials: Trials) -> MethodError | None:
    """Return the error of a truncation, or None if there is no room for it or for its run."""
    if _is_allowed(trials.cost(truncated(truncation)), trials):
        with if_time_allows(is_choice=True):
            return truncation_error(truncation, trials)
    return None


def _cheapest_methods(trials: Trials, is_final: bool) -> tuple[Method, MethodError | None]:
    """Return "auto" with the cheapest method that meets the tolerance for each atom number."""
    if may_integrate(trials):
        is_exact_quick = trials.strata[-1].n_atoms <= _QUICKLY_EXACT
        is_strict = is_final and is_exact_quick and trials.settings.stop.is_default
        share = _SHARE_BESIDE_EXACT if is_strict else 1.0
        error = error_on_small_sites(trials, share)
        if error is not None and (error.size <= share * error.tolerance).all():
            return AUTO_INTEGRAL, error
    method, error = cheapest_mixture(trials, is_final)
    if error is None or error.is_within_tolerance:
        return method, error
    return _better_truncation(error, trials) or (method, error)


def _better_truncation(to_beat: MethodError, trials: Trials) -> tuple[Method, MethodError] | None:
    """Return the rung above the closures, if it is within reach and has the smaller error."""
    if not _keeps_total_spin(trials) or not trials.accepts(TWO_SECTORS):
        return None
    n_sites = trials.settings.stop.n_samples or MIN_SAMPLES
    if n_sites * trials.cost(TWO_SECTORS) / len(trials.strata) > _PATIENCE_FOR_TRUNCATION:
        return None
    try:
        error = _error_if_in_reach(1, trials)
    except ValueError:  # A user's state or observable may need more than these sectors.
        return None
    if error is None:
        return None
    if (error.size / to_beat.tolerance).max() >= (to_beat.size / to_beat.tolerance).max():
        return None
    method = AUTO.with_parts({stratum.n_atoms: TWO_SECTORS for stratum in trials.strata})
    return method, MethodError(error.size, error.tolerance)


def _keeps_total_spin(trials: Trials) -> bool:
    noise = trials.settings.equations.noise
    return not (noise._acts_on_single_atoms or noise.pair_loss)


def auto_is_quicker(method: Method, trials: Trials) -> bool:
    """Tell whether "auto" has a closure to offer in place of this method."""
    is_exact = method.name == EXACT.name and method.truncation is None
    return is_exact and any(map(trials.accepts, (MEAN_FIELD, CUMULANT)))
