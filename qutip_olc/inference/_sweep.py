"""The shift against inputs of an experiment, all points in one run on the same random numbers."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _limits
from .._checks import Array, finite_array, instance, suggest, warn
from ..averaging._ending import Ending
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..results._fit import FitResult
from ..results._sweep import SweepResult
from ..sequences._base import Segments
from ..sequences._sequence import PulseSequence
from ..spectroscopy._measure import trials_for, warn_of_error_bars, warn_of_sites
from ..spectroscopy._methods import AUTO_INTEGRAL, ErrorFrom, Method
from ..spectroscopy._result_fields import versions
from ..spectroscopy._resuming import RunMethod, begun_methods, for_choices_among
from ..spectroscopy._settings import Settings
from ..spectroscopy._solve import MethodError, Outcome
from ..spectroscopy.errors._first_order_error import may_integrate
from ..spectroscopy.errors._method_choice import chosen_method
from ..spectroscopy.errors._method_error import error_after_the_run, error_before_the_run
from ..spectroscopy.errors._remedies import offering_remedies
from ..spectroscopy.errors._trials import Trials
from ..spectroscopy.shift._comparison import Case, require_room_for_sweep, solve_each
from ..spectroscopy.shift._from_fit import carried_changes, with_fitted_lengths
from ..spectroscopy.shift._line_centres import ShiftMeasurement
from ..spectroscopy.shift._lock import lock_or_peak
from ._inputs import Experiment, inputs_of, notes_on_held, require_independent, with_values
from .budget._contributions import all_sides, contributions, settings_for_sides
from .budget._correlations import covariance_between
from .budget._rows import Sides
from .budget._uncertainties import GivenErrors, Uncertainties

_TIME_WITH_SIDES = 3  # about so many times that of the points alone
_TRIED_STEPS = 5  # into which a fine sweep is cut at least, to try the integral
_PILOT_SITES = 4  # on whose line a method's error is judged


def sweep(
    ensemble: Ensemble,
    segments: Segments,
    values: Any,
    errors: GivenErrors,
    lock: Any,
    fit: FitResult | None,
    settings: Settings,
) -> SweepResult:
    """Return the result of `shift_sweep`."""
    started = time.monotonic()
    ensemble = checked_ensemble(ensemble) if fit is None else with_fitted_lengths(ensemble, fit)
    given = Experiment(
        ensemble,
        segments,
        lock_or_peak(lock, fit),
        settings.equations.noise,
        settings.equations.start,
    )
    values, units = _checked_values(values, given)
    count = len(next(iter(values.values())))
    _limits.SWEPT.checked("values", count)
    require_room_for_sweep(count)
    experiments = [
        with_values(given, {name: x[k] for name, x in values.items()}, f"values['{{name}}'][{k}]")
        for k in range(count)
    ]
    for_sides = settings.shared_among(_TIME_WITH_SIDES)
    uncertainties = Uncertainties(given, errors, fit, for_sides, swept=values)
    sides = [uncertainties.sides_at(experiment) for experiment in experiments]
    if all_sides(sides[0]):
        settings = settings_for_sides(experiments[0], sides[0], for_sides)

    for_choice = for_choices_among(settings, count)
    all_trials = [
        trials_for(e.measurement(settings), e.ensemble, e.in_settings(for_choice))
        for e in experiments
    ]
    fresh = _methods_and_errors(all_trials, values)
    begun = begun_methods(settings, all_trials)
    methods, known_errors, _ = zip(*map(RunMethod.unless_begun, fresh, begun), strict=True)
    chosen = zip(experiments, all_trials, methods, strict=True)
    cases = tuple(_case(*point, settings) for point in chosen)
    outcome = solve_each(list(cases), settings.method, started)

    shift, excitation, atoms = outcome.estimate.values.reshape(count, 3).T
    method_error = fit_covariance = input_covariance = None
    if not outcome.ending.is_stop:
        with contextlib.suppress(KeyboardInterrupt):  # The shifts stand without these.
            method_error = _method_errors(cases, all_trials, known_errors)
            if fit is not None:
                fit_covariance = _fit_covariance(fit, cases, all_trials, shift)
            if uncertainties.rows:
                points = zip(experiments, sides, cases, strict=True)
                input_covariance, ending = _input_covariance(uncertainties, points, outcome)
                outcome = replace(outcome, ending=ending)
    _warn(outcome, cases, method_error)
    truncations = [case.settings.method.truncation for case in cases]
    notes = notes_on_held(values, inputs_of(given, values)) + uncertainties.notes
    return SweepResult(
        ensemble=ensemble,
        sequence=PulseSequence(segments),
        settings=settings.record,
        n_samples=outcome.n_samples,
        stats=_stats(outcome, cases, time.monotonic() - started),
        versions=versions(),
        truncation=max((m for m in truncations if m is not None), default=None),
        method_error=method_error,
        values=values,
        units=units,
        shift=shift,
        shift_error=outcome.estimate.errors[0, ::3],
        covariance=outcome.estimate.covariance[0, ::3, ::3],
        excitation=excitation,
        atom_number=atoms,
        lock=given.lock,
        fit_error=_errors_in(fit_covariance),
        fit_covariance=fit_covariance,
        input_error=_errors_in(input_covariance),
        input_covariance=input_covariance,
        errors={label: row.error for label, row in uncertainties.rows.items()},
        notes=tuple(dict.fromkeys(notes)),
    )


def _checked_values(values: Any, given: Experiment) -> tuple[dict[str, Array], dict[str, str]]:
    """Return the values of each swept input, and its unit."""
    instance("values", values, Mapping, "{'depth': [8, 10, 12]}")
    inputs = inputs_of(given)
    checked = {}
    for name, points in values.items():
        if name not in inputs:
            raise ValueError(
                f"values has {name!r}, which is no input of this ensemble; {suggest(name, inputs)}"
            )
        checked[name] = finite_array(f"values[{name!r}]", points, 1, inputs[name].unit)
    require_independent("values", checked, inputs)
    lengths = {name: len(points) for name, points in checked.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(
            f"values must map inputs to lists of one length, which are stepped together; got the "
            f"lengths {lengths}"
        )
    return checked, {name: inputs[name].unit for name in checked}


def _method_and_error(trials: Trials) -> RunMethod:
    with offering_remedies(trials):
        method, error = chosen_method(trials.settings.method, trials)
        if error is None and method.is_truncated:
            # The checkpoint is that of the whole sweep, and not of this point.
            unsaved = Trials(trials.measurement, trials.sampled, trials.settings.unsaved)
            error = error_before_the_run(method, unsaved)
        return RunMethod(method, error)


def _methods_and_errors(all_trials: list[Trials], values: dict[str, Array]) -> list[RunMethod]:
    """Return each point's method, and its error if that is known before the run.

    Along a fine sweep the integral is tried only at some points. Where it will do at two of them,
    it does in between, and the larger of their errors holds there.
    """
    tried = _tried_points(values)
    chosen = {point: _method_and_error(all_trials[point]) for point in tried}
    for before, after in itertools.pairwise(tried):
        ends = chosen[before], chosen[after]
        errors = [end.error for end in ends if end.method == AUTO_INTEGRAL and end.error]
        for point in range(before + 1, after):
            if len(errors) == 2 and may_integrate(all_trials[point]):
                larger = max(errors, key=lambda error: error.size[0])
                chosen[point] = RunMethod(AUTO_INTEGRAL, larger)
            else:
                chosen[point] = _method_and_error(all_trials[point])
    return [chosen[point] for point in range(len(all_trials))]


def _tried_points(values: dict[str, Array]) -> list[int]:
    """Return a few evenly spaced points, with both ends; or all, if an input turns back."""
    last = len(next(iter(values.values()))) - 1
    is_ordered = all(len(set(np.sign(np.diff(points)))) == 1 for points in values.values())
    stride = max(last // _TRIED_STEPS, 1) if is_ordered else 1
    return [*range(0, last, stride), last]


def _case(experiment: Experiment, trials: Trials, method: Method, of_sweep: Settings) -> Case:
    """Return a point with its chosen method, to be run as the whole sweep is."""
    assert isinstance(trials.measurement, ShiftMeasurement)
    strata = method.solved_strata(trials.sampled)
    settings = trials.settings.with_method(method).run_as(of_sweep)
    return Case(experiment.ensemble, trials.measurement, strata, settings)


def _method_errors(
    cases: tuple[Case, ...], all_trials: list[Trials], known: tuple[MethodError | None, ...]
) -> Array | None:
    sizes = []
    for case, trials, error in zip(cases, all_trials, known, strict=True):
        if error is None and case.settings.method.error_from is ErrorFrom.NOTHING:
            sizes.append(0.0)
            continue
        if error is None and case.settings.method_error:
            error = error_after_the_run(trials, trials.outcome(case.settings.method, _PILOT_SITES))
        if error is None:
            return None
        sizes.append(float(error.size[0]))
    return np.array(sizes)


def _fit_covariance(
    fit: FitResult, cases: tuple[Case, ...], all_trials: list[Trials], shifts: Array
) -> Array:
    changes = []
    for case, trials, shift in zip(cases, all_trials, shifts, strict=True):
        pilot = trials.outcome(case.settings.method, _PILOT_SITES)
        values = np.append(shift, pilot.estimate.values[0, 1:])[None]
        with_shift = replace(pilot, estimate=replace(pilot.estimate, values=values))
        changes.append(carried_changes(fit, case.ensemble, with_shift)[0])
    return np.array(changes) @ np.transpose(changes)


def _input_covariance(
    uncertainties: Uncertainties,
    points: Iterable[tuple[Experiment, dict[str, Sides], Case]],
    finished: Outcome,
) -> tuple[Array, Ending]:
    """Return the covariance that uncertain inputs give the points, and how their budgets ended."""
    all_rows = []
    for index, (experiment, sides, case) in enumerate(points):
        settings = case.settings.for_part(f"point.{index}")
        rows, ending = contributions(experiment, sides, uncertainties, finished, settings)
        finished = replace(finished, ending=ending)
        all_rows.append(rows)
    return covariance_between(all_rows, uncertainties.correlations), finished.ending


def _errors_in(covariance: Array | None) -> Array | None:
    return None if covariance is None else np.sqrt(np.abs(np.diag(covariance)))


def _warn(outcome: Outcome, cases: tuple[Case, ...], method_error: Array | None) -> None:
    for case in cases:
        warn_of_sites(case.strata, case.measurement.scan, case.settings)
    warn_of_error_bars(outcome)
    question = outcome.question
    tolerance = question.primary(
        question.tolerance(outcome.plan, outcome.settings.stop, outcome.estimate.values)
    )
    allowed = np.fmax(tolerance, question.primary(outcome.estimate.errors))
    if method_error is not None and (method_error > allowed).any():
        warn(
            f"method={outcome.settings.method.name!r} has an estimated error of up to "
            f"{method_error.max():.2g} Hz, above the tolerance and the error bars. It is in "
            "method_error; method='auto' without a truncation looks for a better one"
        )


def _stats(outcome: Outcome, cases: tuple[Case, ...], seconds: float) -> dict[str, Any]:
    methods = {}
    for case in cases:
        for stratum in case.strata:
            for actual in stratum.stands_for or [stratum]:
                methods[actual.n_atoms] = case.settings.method.for_atoms(actual.n_atoms).name
    return {
        "engine": "+".join(outcome.question.engine_names(outcome.job)),
        "methods": dict(sorted(methods.items())),
        "end_condition": outcome.ending.value,
        "run_time": seconds,
        "variance_reduction": outcome.estimate.controlled,
        "n_cheap_samples": outcome.n_cheap_samples,
    }
