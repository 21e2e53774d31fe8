"""A whole measurement: choose the method, sample, estimate the method's error, and warn."""

import time
from dataclasses import replace
from typing import Any

from .._checks import warn
from ..averaging._allocation import MIN_SAMPLES
from ..averaging._ending import Ending
from ..clock._trap import Trap
from ..engines._base import Scan
from ..ensembles._cloud import Cloud
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..ensembles._occupation import occupied_shares
from ..ensembles._quadrature import fewer_atom_numbers
from ..ensembles._strata import Stratum, actual_strata
from ..sequences._sequence import colliding_time, total_duration
from ._methods import FEW_STRATA, ErrorFrom
from ._question import Measurement
from ._random_terms import strata_of
from ._resuming import RunMethod, begun_method, has_begun_with
from ._settings import Settings
from ._solve import MethodError, Outcome, solve
from .errors._method_choice import auto_is_quicker, chosen_method
from .errors._method_error import (
    error_after_the_run,
    error_before_the_run,
    error_of_integral,
    warn_of_method,
)
from .errors._remedies import offering_remedies
from .errors._trials import Trials

_SITES_FOR_LIMITS = 12  # A warning needs the mean field only roughly.
_LARGEST_OVER_MEAN_FIELD = 2  # The coldest atoms feel up to so many times the mean field.


def measure(
    measurement: Measurement[Any],
    ensemble: Ensemble,
    settings: Settings,
    known_error: MethodError | None = None,
) -> Outcome:
    """Run a measurement, and warn of every error that the error bars leave out.

    The method's error is estimated, unless the caller has it from choosing the method.
    """
    started = time.monotonic()
    trials = trials_for(measurement, ensemble, settings)
    settings = trials.settings
    with offering_remedies(trials):
        method, error, is_kept = method_of_run(trials, is_final=True)
        error = error or known_error or error_before_the_run(method, trials)
        strata = method.solved_strata(trials.sampled) if method.is_integrated else trials.strata
        chosen = settings.with_method(method)
        outcome = solve(
            measurement,
            strata,
            chosen,
            started=started,
            may_use_auto=auto_is_quicker(method, trials),
        )
    if error is None:
        error = error_after_the_run(trials, outcome)
    elif method.parts and not method.is_integrated:
        # "auto" took its tolerance from a few sites, and the run knows it better.
        error = replace(error, tolerance=trials.tolerance(outcome.estimate.values, outcome.plan))
    if error is not None:
        error = replace(error, size=error.size + error_of_integral(outcome))
        corrected = replace(outcome.estimate, values=outcome.estimate.values + error.added)
        outcome = replace(outcome, estimate=corrected)
    outcome = replace(outcome, method_error=error)
    _warn_of_model(outcome)
    warn_of_error_bars(outcome)
    warn_of_method(trials, outcome, is_kept)
    return replace(outcome, run_time=time.monotonic() - started)


def method_of_run(trials: Trials, is_final: bool = False) -> RunMethod:
    """Return what `chosen_method` does, unless a stored run has begun with other methods."""
    chosen = RunMethod(*chosen_method(trials.settings.method, trials, is_final))
    return chosen.unless_begun(begun_method(trials))


def trials_for(measurement: Measurement[Any], ensemble: Ensemble, settings: Settings) -> Trials:
    """Return the trials of a run, having refused at once what cannot be done."""
    shares = shares_to_solve(measurement, checked_ensemble(ensemble), settings)
    has_rate_in_costs = settings.method.error_from is ErrorFrom.EACH_STRATUM or len(shares) > 1
    if ensemble.clock is not None and has_rate_in_costs:
        rate = _collision_rate(ensemble.clock, settings.equations.noise.pair_loss)
        settings = replace(settings, equations=replace(settings.equations, collision_rate=rate))
    trials = Trials(measurement, strata_of(ensemble, shares, measurement, settings), settings)
    with offering_remedies(trials):
        trials.require(settings.method)
    largest = trials.strata[-1]
    if settings.equations.noise.pair_loss and largest.n_atoms > 1:
        rates = largest.first_site().loss_rates
        if rates is None or not rates.any():
            if ensemble.clock is None:
                cause = "sites have no loss_rates"
            else:
                cause = f"the scattering has {ensemble.clock._used_lengths._inelastic}=0"
            warn(f"pair_loss=True loses no atoms here, because {cause}", UserWarning)
    return trials


def shares_to_solve(
    measurement: Measurement[Any], ensemble: Ensemble, settings: Settings
) -> dict[int, float]:
    """Return the atom numbers to solve, with their shares: all, or a few that stand for many."""
    shares = occupied_shares(ensemble._occupation)
    clock = ensemble.clock
    most = settings.method.most_strata
    if isinstance(ensemble.n_atoms, Cloud):
        most = FEW_STRATA
    # A user's own sites, terms or observables may depend on the atom number in any way.
    equations = settings.equations
    has_terms = equations.has_user_terms or settings.term is not None
    has_own_parts = has_terms or equations.lacks_first_order(measurement.scan)
    is_smooth = measurement.is_smooth and not has_own_parts
    if len(shares) <= most or clock is None or not is_smooth:
        return shares
    if has_begun_with(settings, shares):
        return shares
    rate = _collision_rate(clock, settings.equations.noise.pair_loss)
    duration = max(total_duration(s, abs(clock.mean_rabi_factor)) for s in measurement.scan)
    return fewer_atom_numbers(shares, _LARGEST_OVER_MEAN_FIELD * rate * duration)


def _collision_rate(clock: Trap, with_loss: bool) -> float:
    """Return the sum of a typical pair's couplings, in rad/s."""
    pair = clock._pair_couplings(clock._mean_strengths(1))
    rate = abs(pair.J) + abs(pair.C) + abs(pair.X)
    return float(rate + pair.loss_rates if with_loss else rate)


def _warn_of_model(outcome: Outcome) -> None:
    """Say if the model of the sites, or the reading of their line, is outside its range."""
    warn_of_sites(outcome.strata, outcome.question.scan, outcome.settings)
    outcome.question.warn_of_limits(outcome.plan, outcome.strata, outcome.job, outcome.estimate)


def warn_of_sites(strata: list[Stratum], scan: Scan, settings: Settings) -> None:
    """Say if the model of the largest sites is outside its range, for these sequences."""
    largest = actual_strata(strata)[-1]
    if largest.model is None:
        largest.source._warn_of_limits(largest.pilot_sites(_SITES_FOR_LIMITS))
    else:
        largest.source._warn_of_mean_site(largest.model)
    seconds = max(colliding_time(segments, largest.rabi_factor) for segments in scan)
    has_loss = settings.equations.noise.pair_loss
    largest.source._warn_of_long_collisions(largest.n_atoms, seconds, has_loss)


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
