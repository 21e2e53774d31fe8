"""The uncertainty budget of a shift.

Each input is stepped to both sides. All those shifts are found in one run, on the same random
numbers, which also gives the sampling error of every difference.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import instance, suggest, warn
from ...averaging._ending import Ending
from ...averaging._executors import WorkersLost
from ...averaging._workers import Workers
from ...ensembles._ensemble import Ensemble, checked_ensemble
from ...lines._line import checked_lock
from ...results._budget import BudgetResult
from ...results._fit import FitResult
from ...sequences._base import Segments
from ...sequences._sequence import PulseSequence
from ...spectroscopy._measure import measure, shares_to_solve, trials_for
from ...spectroscopy._methods import FIRST_ORDER
from ...spectroscopy._settings import Settings
from ...spectroscopy._solve import Outcome
from ...spectroscopy.errors._method_choice import chosen_method
from ...spectroscopy.errors._trials import Trials
from ...spectroscopy.shift._comparison import Case, solve_together
from ...spectroscopy.shift._from_fit import faults_of, omissions_of, with_fitted_lengths
from ...spectroscopy.shift._line_centres import ShiftMeasurement
from ...spectroscopy.shift._response import to_first_order
from ...spectroscopy.shift._result import shift_measurement, shift_result
from .._inputs import Experiment, Input, checked_errors, inputs_of, notes_on_held, published_errors
from ._correlations import added_variance, checked_correlations
from ._rows import RESOLVED, Row, Sides, row_of, sides_of

# A slope needs less precision than the shift, so each side gets this share of the shift's sites.
_SHARE = 0.15
# The remark on a row becomes a warning if the row is above this share of the total.
_MATTERS = 0.25
# When one atom changes its band, the shift of its site changes by about this fraction.
_SHIFT_CHANGE_PER_MOVED_ATOM = 0.25
_OWN_ROWS = ("sampling", "method", "fit", "correlations", "total")


def budget(
    ensemble: Ensemble,
    segments: Segments,
    errors: Any,
    correlations: Any,
    labels: Any,
    lock: Any,
    fit: FitResult | None,
    settings: Settings,
) -> BudgetResult:
    """Return the result of `shift_budget`."""
    started = time.monotonic()
    ensemble = checked_ensemble(ensemble) if fit is None else with_fitted_lengths(ensemble, fit)
    central = Experiment(ensemble, segments, checked_lock(lock), settings.equations.noise)
    inputs = inputs_of(central)
    errors = checked_errors(_given_or_published(errors, ensemble, fit, settings), inputs)
    inputs = inputs_of(central, errors)
    correlations = checked_correlations(correlations, list(errors))
    labels = _checked_labels(labels or {}, [*errors, *_OWN_ROWS])
    sides = {name: sides_of(name, inputs[name], error) for name, error in errors.items()}
    experiments = [central]
    for own_sides in sides.values():
        experiments += own_sides.experiments.values()

    for experiment in experiments:  # A method that cannot take a side's noise says so at once.
        if experiment.noise != central.noise:
            measurement = ShiftMeasurement([segments], central.lock, settings)
            trials_for(measurement, ensemble, experiment.in_settings(settings))
    if settings.stop.timeout:  # The sides need their part of the time.
        settings = settings.with_timeout(settings.stop.timeout / (1 + _SHARE * len(experiments)))
    if any(experiment.noise != central.noise for experiment in experiments):
        settings = replace(settings, may_pool=False)  # First order has no noise.
    sequence = PulseSequence(segments)
    outcome = measure(shift_measurement(sequence, lock, settings), ensemble, settings)
    shift = shift_result(outcome, ensemble, sequence, fit)
    rows = dict.fromkeys(sides, Row(0.0, 0.0, ""))
    ending = outcome.ending
    if len(experiments) > 1:
        is_enlarged = any(own_sides.is_enlarged for own_sides in sides.values())
        of_all, ending = _solve_all(experiments, outcome, is_enlarged)
        rows = _rows(inputs, sides, of_all)

    stats = shift.stats | {"run_time": time.monotonic() - started, "end_condition": ending.value}
    notes_on_fit = () if fit is None else (*faults_of(fit, ensemble), *omissions_of(fit))
    result = BudgetResult(
        **shift.common_fields(stats=stats),
        shift=shift.shift,
        shift_error=shift.shift_error,
        excitation=shift.excitation,
        lock=shift.lock,
        fit_error=shift.fit_error,
        errors=errors,
        values={name: inputs[name].value for name in errors},
        units={name: inputs[name].unit for name in errors},
        contributions={name: row.contribution for name, row in rows.items()},
        contribution_errors={name: row.error for name, row in rows.items()},
        remarks={name: row.remark for name, row in rows.items() if row.remark},
        labels=labels,
        correlations=correlations,
        correlation_variance=added_variance(correlations, rows),
        fitted=() if fit is None else fit.free,
        notes=(*notes_on_fit, *notes_on_held(errors, inputs)),
    )
    _warn_of_rough_rows(result)
    return result


def _given_or_published(
    errors: Any, ensemble: Ensemble, fit: FitResult | None, settings: Settings
) -> Any:
    """Return the user's errors or, without those and without a fit, the published ones."""
    if fit is not None:
        for name in fit.free:
            if isinstance(errors, Mapping) and name in errors:
                raise ValueError(
                    f"errors has {name!r}, whose error comes from the fit; leave it out"
                )
        return {} if errors is None else errors
    if errors is not None:
        return errors
    clock = ensemble.clock
    with_loss = settings.equations.noise.pair_loss
    published = {} if clock is None else published_errors(clock, with_loss)
    if clock is None or not published:
        raise ValueError(
            "this ensemble has no built-in lengths with published errors; give a fit, or errors "
            "such as {'T_r': 0.3e-6}, which a set-up writes as T_r = '3.0(3) uK'"
        )
    if unpublished := [name for name in clock.used_lengths.usually_free if name not in published]:
        warn(
            f"the budget takes {' and '.join(unpublished)} as exact, because only built-in lengths "
            "have published errors. They make most of the shift, so give their errors, or a fit"
        )
    return published


def _checked_labels(labels: Any, names: list[str]) -> dict[str, str]:
    instance("labels", labels, Mapping, "{'T_r': 'Radial temperature'}")
    for name, label in labels.items():
        if name not in names:
            raise ValueError(
                f"labels has {name!r}, which is no row of this budget; {suggest(name, names)}"
            )
        instance(f"labels[{name!r}]", label, str, "'Radial temperature'")
    return dict(labels)


def _case_of(experiment: Experiment, central: Outcome, settings: Settings) -> Case:
    """Return what has to be solved for one experiment, by the method of the central run."""
    measurement = experiment.measurement(settings)
    ensemble = experiment.ensemble
    if experiment.noise != central.settings.equations.noise and settings.method != FIRST_ORDER:
        settings = experiment.in_settings(settings)
    strata = ensemble.strata(shares_to_solve(measurement, ensemble, settings))
    # The exact method looks again, since other atom numbers may be uniform too.
    method, _ = chosen_method(settings.method, Trials(measurement, strata, settings))
    return Case(ensemble, measurement, method.solved_strata(strata), settings.with_method(method))


def _solve_all(
    experiments: list[Experiment], central: Outcome, is_enlarged: bool
) -> tuple[Outcome, Ending]:
    """Return the shifts of all experiments, and how the whole budget ended."""
    settings = central.settings
    if is_enlarged:  # Earlier releases took smaller steps, whose checkpoint is of no use here.
        settings = settings.with_checkpoint_suffix("enlarged")
    ending = central.ending
    if not ending.is_stop:
        try:
            cases = [_case_of(experiment, central, settings) for experiment in experiments]
            outcome = solve_together(cases, [central], _SHARE)
            return outcome, outcome.ending if outcome.ending.is_stop else ending
        except (KeyboardInterrupt, WorkersLost) as stop:
            ending = Ending.caused_by(stop)
    quick = to_first_order(settings, central.question.scan)
    rough = "those of first order" if quick.method.is_linear else "from only a few sites"
    warn(f"the run was stopped, so the contributions are {rough}")
    quick = replace(quick, checkpoint=None, workers=Workers())
    cases = [_case_of(experiment, central, quick) for experiment in experiments]
    return solve_together(cases, [central], 0), ending


def _rows(inputs: dict[str, Input], sides: dict[str, Sides], outcome: Outcome) -> dict[str, Row]:
    """Return each input's row. The outcome has the central shift, and then all sides in order."""
    shifts = outcome.primary
    covariance = outcome.estimate.covariance[0]
    # Each sampled site makes about 1/n_sites of the shift, and one moved atom a part of that.
    n_sites = max(outcome.n_samples, outcome.n_cheap_samples)
    of_one_atom = (
        _SHIFT_CHANGE_PER_MOVED_ATOM * abs(shifts[0]) / n_sites if covariance.any() else 0.0
    )
    rows = {}
    next_place = 1
    for name, own_sides in sides.items():
        places = [0, *range(next_place, next_place + len(own_sides.experiments))]
        next_place += len(own_sides.experiments)
        unseen = of_one_atom if inputs[name].moves_atoms else 0.0
        rows[name] = row_of(own_sides, shifts[places], covariance[np.ix_(places, places)], unseen)
    return rows


def _warn_of_rough_rows(result: BudgetResult) -> None:
    for name, remark in result.remarks.items():
        upper_limit = RESOLVED * result.contribution_errors[name]
        matters = abs(result.contributions[name]) > _MATTERS * result.total_error
        if remark == "unresolved" and upper_limit > result.total_error:
            warn(f"the contribution of {name} is unresolved, and may matter; lower target_tol")
        elif remark == "not linear" and matters:
            warn(
                f"the shift is not linear in {name} over its error. Its row holds the second order "
                "too, but the total is then no normal error"
            )
