"""Estimating the error of a finished run's method, and warning if it matters."""

import contextlib
from dataclasses import replace

import numpy as np

from ..._checks import Array, Refusal, warn
from ...clock._trap import Trap
from ...engines.first_order._engine import phase_spread_of
from ...ensembles._strata import actual_strata
from ...lines._windows import PRECISION
from .._e_ops import ShapeChanged
from .._methods import AUTO, CUMULANT, EXACT, FIRST_ORDER, MEAN_FIELD, ErrorFrom, Method
from .._solve import MethodError, Outcome
from ._closure_error import ClosureErrors
from ._difference import Reading, Sample, whole_difference
from ._first_order_error import error_on_small_sites
from ._trials import LONGEST_SITE, Trials
from ._truncation_error import truncation_error

FIRST_ORDER_LIMIT = 0.7  # rad of phase spread, at which first order can be off by 1%
_SHARE_OF_RUN = 0.4  # of its modelled time, that the estimate of a closure's error gets
_QUICK_SECONDS = 1.0  # modelled; a method that is meant to be quick is checked no longer
_MOST_QUICK_SITES = 512  # Rare close pairs make much of the error, and 64 sites often miss them.
_MOST_QUICK_ATOMS = 2000  # Even to plan for larger sites would take too long.
_GROUPS = 4
_OTHER_DETUNINGS = 1e-4  # relative; the comparison does not look at those of the run
_NEGLIGIBLE = 5 * PRECISION  # The solvers are no more accurate.


def error_before_the_run(method: Method, trials: Trials) -> MethodError | None:
    """Return the error of a method if it needs nothing of the run itself, as for a truncation."""
    if method.truncation is None or not trials.settings.method_error:
        return None
    trials.refuse_early(method)
    try:
        return truncation_error(method.truncation, trials)
    except ShapeChanged:  # The state itself is asked for, and another space cannot be compared.
        return None


def error_after_the_run(trials: Trials, outcome: Outcome) -> MethodError | None:
    """Return the error of a finished run's method, or None if it is unwanted or too slow."""
    method = outcome.settings.method
    if method.error_from is ErrorFrom.NOTHING:
        nothing = np.zeros(outcome.primary.shape)
        return MethodError(nothing, nothing + np.inf)
    if outcome.ending.is_stop or not outcome.settings.method_error:
        return None
    with contextlib.suppress(KeyboardInterrupt, Refusal):  # The result stands without it.
        is_of_centre = method.is_integrated and not trials.measurement.whole_line
        if is_of_centre and (error := error_on_small_sites(trials)):
            return error
        if method.error_from is ErrorFrom.EACH_STRATUM:
            checked = [s for s in trials.strata if method.for_atoms(s.n_atoms).closure_order]
            if method.for_atoms(trials.strata[-1].n_atoms).truncation:
                return replace(truncation_error(1, trials), last_weight=None)
            seconds = _SHARE_OF_RUN * outcome.modelled_seconds
            reading = Reading(trials, outcome.main, outcome.plan).around(outcome.estimate.mean)
            return ClosureErrors(reading, seconds, checked).of_ensemble(method)
        sampled = trials.sampled
        if method.is_integrated:  # No seed changes the result, so none should change its error.
            method = FIRST_ORDER
            sampled = [replace(stratum, seed=0) for stratum in sampled]
        on_real_sites = Trials(trials.measurement, sampled, trials.settings.with_method(EXACT))
        size = _against_better_method(method, on_real_sites)
        if size is not None:
            tolerance = trials.tolerance(outcome.estimate.values, outcome.plan)
            return MethodError(size * (1 + _OTHER_DETUNINGS), tolerance)
    return None


def error_of_integral(outcome: Outcome) -> Array | float:
    """Return the error that a trap's quadrature gives the primary outputs."""
    trap = actual_strata(outcome.strata)[0].source
    is_used = outcome.settings.method.is_integrated or outcome.job.control_mean is not None
    if not (is_used and isinstance(trap, Trap)):
        return 0.0
    return trap._integral_error * outcome.question.scale(outcome.plan, outcome.estimate.values)


def _against_better_method(method: Method, trials: Trials) -> Array | None:
    """Return the difference of a quick method from the best one that is affordable, if any is."""
    if trials.settings.equations.solver.ntraj:  # The noise of trajectories would hide it.
        return None
    if trials.sampled[-1].n_atoms > _MOST_QUICK_ATOMS:
        return None
    for better in filter(trials.accepts, (EXACT, CUMULANT, MEAN_FIELD)):
        with contextlib.suppress(ValueError):  # A few sites may have no peak, for one.
            cost = trials.cost(better)
            if 2 * cost < _QUICK_SECONDS:
                count = int(np.clip(_QUICK_SECONDS / 4 / cost, 2, _MOST_QUICK_SITES))
                # The collective model has one site for a whole group.
                group_size = 1 if method.solves_each_site else max(count // _GROUPS, 1)
                sample = Sample(trials.sampled, count, group_size=group_size)
                return whole_difference(trials, method, better, sample)[0].upper
    return None


def typical_phase_spread(trials: Trials) -> float:
    """Return the phase in rad that first order takes to be small, on the sites of most pairs."""
    stratum = max(trials.strata, key=lambda stratum: stratum.share * stratum.n_atoms**2)
    sites = stratum.pilot_sites()
    measurement = trials.measurement
    return max(
        phase_spread_of(sites, segments, measurement.whole_line) for segments in measurement.scan
    )


def warn_of_method(trials: Trials, outcome: Outcome, is_kept: bool) -> None:
    """Say if the method's own error matters. It ``is_kept`` if an earlier call has chosen it."""
    method = outcome.settings.method
    error = outcome.method_error
    if (
        method.name == FIRST_ORDER.name
        and (phase := typical_phase_spread(trials)) > FIRST_ORDER_LIMIT
    ):
        warn(
            f"the collisions are too strong for method='first_order': their phase spread is about "
            f"{phase:.2g} rad, above {FIRST_ORDER_LIMIT}. The error bar leaves out the higher "
            "orders; use method='auto'"
        )
    elif error is None:
        return
    elif method.error_from is ErrorFrom.OTHER_SPACE:
        _warn_of_truncation(error, outcome)
    elif method.error_from is not ErrorFrom.BETTER_METHOD or outcome.settings.stop.tolerance:
        # The other methods are known to be rough, and warn only of a tolerance that was given.
        _warn_if_beyond_tolerance(error, trials, outcome, is_kept)


def _worst_place(excess: Array) -> tuple[np.intp, ...]:
    return np.unravel_index(np.argmax(excess), excess.shape)


def _remedy_for_auto(trials: Trials) -> str:
    if trials.accepts(EXACT) and trials.cost(EXACT) < LONGEST_SITE:
        return "method='exact' takes longer, and has no such error"
    if trials.settings.stop.timeout is not None:
        return "the timeout may have left no time for a better method"
    if trials.settings.stop.is_default:
        return "with a target_tol, it spends more time on better methods where there are any"
    return "no better method is within reach for these atom numbers"


def _warn_if_beyond_tolerance(
    error: MethodError, trials: Trials, outcome: Outcome, is_kept: bool
) -> None:
    excess = error.size / error.tolerance
    if not excess.max() > 1:
        return
    name = outcome.settings.method.name
    if outcome.settings.method.is_integrated and name == AUTO.name:
        remedy = "that is the accuracy of the thermal integral"
    elif is_kept:
        remedy = "a checkpoint keeps the methods that it began with, so start a new one"
    elif name == AUTO.name:
        remedy = _remedy_for_auto(trials)
    else:
        remedy = "method='auto' looks for a better one"
    worst = _worst_place(excess)
    unit = outcome.question.unit
    warn(
        f"method={name!r} has an estimated error of {error.size[worst]:.2g}{unit}, above the "
        f"tolerance of {error.tolerance[worst]:.2g}{unit}. It is in method_error, not in the "
        f"error bar; {remedy}"
    )


def _warn_of_truncation(error: MethodError, outcome: Outcome) -> None:
    assert error.last_weight is not None and error.likely is not None
    method = outcome.settings.method
    sampling_error = outcome.question.primary(outcome.estimate.errors)
    if method.aims_at_tolerance:
        excess = error.size - np.fmax(sampling_error, error.tolerance)
    else:  # The margins of the estimate alone are no cause to warn.
        excess = error.likely - np.fmax(sampling_error, _NEGLIGIBLE)
    if excess.max() > 0:
        worst = _worst_place(excess)
        unit = outcome.question.unit
        warn(
            f"truncation={method.truncation} causes an estimated error of "
            f"{error.size[worst]:.2g}{unit}, above the statistical error of "
            f"{sampling_error[worst]:.2g}{unit}; the last kept sector holds up to "
            f"{error.last_weight.max():.2%} of the state. Raise it, or use truncation='auto'"
        )
