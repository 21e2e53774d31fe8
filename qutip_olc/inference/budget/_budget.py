"""The uncertainty budget of a shift."""

import time
from collections.abc import Mapping
from typing import Any

from ..._checks import instance, suggest, warn
from ...ensembles._ensemble import Ensemble, checked_ensemble
from ...results._budget import BudgetResult
from ...results._fit import FitResult
from ...sequences._base import Segments
from ...sequences._sequence import PulseSequence
from ...spectroscopy._measure import measure
from ...spectroscopy._settings import Settings
from ...spectroscopy.shift._from_fit import faults_of, omissions_of, with_fitted_lengths
from ...spectroscopy.shift._lock import stated_lock
from ...spectroscopy.shift._result import shift_measurement, shift_result
from .._inputs import Experiment
from ._contributions import SHARE_OF_SITES, contributions, settings_for_sides
from ._correlations import added_variance
from ._rows import RESOLVED
from ._uncertainties import GivenErrors, Uncertainties, built_in_errors

# The remark on a row becomes a warning if the row is above this share of the total.
_MATTERS = 0.25
_SHIFTS_PER_REFITTED_ROW = 3  # about so many times the work of the prediction
_OWN_ROWS = ("sampling", "method", "fit", "correlations", "total")


def budget(
    ensemble: Ensemble,
    segments: Segments,
    given: GivenErrors,
    labels: Any,
    lock: Any,
    fit: FitResult | None,
    settings: Settings,
) -> BudgetResult:
    """Return the result of `shift_budget`."""
    started = time.monotonic()
    ensemble = checked_ensemble(ensemble) if fit is None else with_fitted_lengths(ensemble, fit)
    lock = stated_lock(lock, [segments], settings, fit)
    central = Experiment(
        ensemble, segments, lock, settings.equations.noise, settings.equations.start
    )
    if fit is None and given.errors is None and not built_in_errors(central, fit):
        raise ValueError(
            "this ensemble has no built-in lengths with published errors; give a fit, or errors "
            "such as {'T_r': 0.3e-6}, which a set-up writes as T_r = '3.0(3) uK'"
        )
    n_rows = sum(len(errors) for errors in given[:3] if isinstance(errors, Mapping))
    n_rows += len(built_in_errors(central, fit))
    n_shifts = 1 + SHARE_OF_SITES * (1 + 2 * n_rows)  # as which the work of the sides counts
    if fit is not None:
        n_shifts *= 1 + _SHIFTS_PER_REFITTED_ROW * len(fit.model)
    settings = settings.shared_among(n_shifts)
    uncertainties = Uncertainties(central, given, fit, settings)
    uncertain = uncertainties.rows
    labels = _checked_labels(labels or {}, [*uncertain, *_OWN_ROWS])
    sides = uncertainties.sides_at(central)
    settings = settings_for_sides(central, sides, settings)

    sequence = PulseSequence(segments)
    outcome = measure(shift_measurement(sequence, lock, settings), ensemble, settings)
    shift = shift_result(outcome, ensemble, sequence, fit)
    rows, ending = contributions(central, sides, uncertainties, outcome, outcome.settings)

    stats = shift.stats | {"run_time": time.monotonic() - started, "end_condition": ending.value}
    notes_on_fit = () if fit is None else (*faults_of(fit, ensemble), *omissions_of(fit))
    result = BudgetResult(
        **shift._common_fields(stats=stats),
        shift=shift.shift,
        shift_error=shift.shift_error,
        excitation=shift.excitation,
        lock=shift.lock,
        fit_error=shift.fit_error,
        errors={label: row.error for label, row in uncertain.items()},
        values={label: row.given.value for label, row in uncertain.items()},
        units={label: row.given.unit for label, row in uncertain.items()},
        contributions={name: row.contribution for name, row in rows.items()},
        contribution_errors={name: row.error for name, row in rows.items()},
        remarks={name: row.remark for name, row in rows.items() if row.remark},
        labels=labels,
        correlations=uncertainties.correlations,
        correlation_variance=added_variance(uncertainties.correlations, rows),
        fitted=() if fit is None else fit._free_lengths,
        notes=(*notes_on_fit, *uncertainties.notes),
    )
    _warn_of_rough_rows(result)
    return result


def _checked_labels(labels: Any, names: list[str]) -> dict[str, str]:
    instance("labels", labels, Mapping, "{'T_r': 'Radial temperature'}")
    for name, label in labels.items():
        if name not in names:
            raise ValueError(
                f"labels has {name!r}, which is no row of this budget; {suggest(name, names)}"
            )
        instance(f"labels[{name!r}]", label, str, "'Radial temperature'")
    return dict(labels)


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
