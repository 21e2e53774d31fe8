"""The choice that "auto" made up to checkpoint format 2, which such a run needs again to resume."""

from ..._checks import Array
from ...ensembles._strata import Stratum
from .._methods import AUTO, CUMULANT, MEAN_FIELD, Method
from .._solve import MethodError
from ._closure_error import LONGEST_ESTIMATE, ClosureErrors
from ._trials import LONGEST_SITE, Trials

_PILOT_SITES = 4


def as_chosen_before(exact: Method, trials: Trials) -> tuple[Method, MethodError | None]:
    """Return for each atom number the cheapest method that meets its own part of the tolerance."""
    closures = [method for method in (MEAN_FIELD, CUMULANT) if trials.accepts(method)]
    if not closures or trials.cost(exact) < trials.cost(closures[0]):
        return exact, None
    n_pilots = _PILOT_SITES if MEAN_FIELD in closures else 1
    errors = ClosureErrors(trials, trials.outcome(closures[0], range(n_pilots)), LONGEST_ESTIMATE)
    parts = {}
    total_error = 0 * errors.tolerance
    for stratum in trials.strata:
        method, own_error = _cheapest_for(stratum, [*closures, exact], errors)
        parts[stratum.n_atoms] = method
        total_error = total_error + own_error
    return AUTO.with_parts(parts), MethodError(total_error, errors.tolerance)


def _cheapest_for(
    stratum: Stratum, candidates: list[Method], errors: ClosureErrors
) -> tuple[Method, Array]:
    """Return the cheapest method that will do for one stratum, or the best one, with its error."""
    costs = {method: errors.cost(method, stratum.n_atoms) for method in candidates}
    longest = max(LONGEST_SITE, min(costs.values()))
    affordable = [method for method in candidates if costs[method] <= longest]
    tried = {}
    for method in sorted(affordable, key=lambda method: costs[method]):
        tried[method] = errors.of_stratum(method, stratum)
        if (tried[method] <= errors.allowed(stratum)).all():
            return method, tried[method]
    best = min(tried, key=lambda method: (tried[method] / errors.tolerance).max())
    return best, tried[best]
