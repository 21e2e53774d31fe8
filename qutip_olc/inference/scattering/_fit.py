"""Fitting scattering lengths to measured shifts.

First order, which is linear, gives the start whatever the ensemble's own lengths. `least_squares`
refines it on a cheap model. The full model then takes the last Gauss–Newton steps, with the cheap
model's derivatives.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..._checks import Array, choice, integer, warn
from ...averaging._ending import Ending
from ...averaging._workers import WorkersLost
from ...clock._scattering import Lengths
from ...ensembles._ensemble import Ensemble
from ...results._chi2 import is_poor, least_chi2, widening_for
from ...results._fit import OFFSET, FitResult
from ...sequences._base import Segments
from ...sequences._sequence import PulseSequence
from ...spectroscopy._result_fields import common_fields
from ...spectroscopy._settings import Settings
from ...spectroscopy.shift._lock import lock_or_peak, stated_lock
from ...spectroscopy.shift._response import parameter_slopes, with_parameters
from ...tables._columns import Table
from .._inputs import Experiment
from ._model import RowModel, groups_of
from ._terms import Measured, checked_measurement, first_areas, with_separate_seeds

_MAX_STEPS = 12
# A step is accurate to a few percent, so one below this many errors needs no further check.
_SETTLED = 1.5
_LEAST_STEP = 1e-5  # of the parameters; exact data, whose errors vanish, settle at this
_ROUGH_STEP = 5e-3  # of the parameters, at which the cheap model has done its part
_SAME_SLOPES = 0.02  # The derivatives are kept over relative steps up to this.
_DEGENERATE = 1e-3  # the least singular value of the normalised slopes
_INVOLVED = 0.05  # a length's part in a direction that the data cannot fix


class _Data(NamedTuple):
    """The measured shifts in Hz. Without errors of their own, ``errors`` are all 1."""

    shifts: Array
    errors: Array
    has_errors: bool

    def gain(self, jacobian: Array) -> Array:
        """Return the matrix that takes residuals to the least-squares step of the parameters."""
        return linalg.pinv(jacobian / self.errors[:, None]) / self.errors


class _Solution(NamedTuple):
    """The best parameters and the rows' shifts, each with its covariance.

    ``stop`` is set if the user or the loss of the workers has ended the fit.
    """

    parameters: Array
    covariance: Array
    shifts: Array
    sampling_covariance: Array
    stop: Ending | None


def fit(
    ensemble: Ensemble,
    segments: Segments,
    table: Table,
    free: Any,
    rescale_from: int | None,
    lock: Any,
    settings: Settings,
) -> FitResult:
    """Return the result of `fit_scattering`."""
    started = time.monotonic()
    given_lengths = ensemble._clock_for("a fit")._used_lengths
    all_free = _checked_free(free, given_lengths, table)
    free = tuple(name for name in all_free if name != OFFSET)
    if rescale_from is not None:
        rescale_from = integer("rescale_from", rescale_from, 2)
    data = _checked_data(table, len(free), OFFSET in all_free)
    is_lock_stated = lock is not None
    if "lock" in table.columns:
        lock = lock_or_peak(lock, None)
    else:
        lock = stated_lock(lock, [segments], settings)
    given = Experiment(ensemble, segments, lock, settings.equations.noise, settings.equations.start)
    measured = checked_measurement(given, table, rescale_from, free)
    table = measured.table
    terms = with_separate_seeds(measured.terms())
    areas = first_areas(measured, terms)
    # In this unit the offset is about 1, as the other parameters are.
    offset_unit = float(np.abs(data.shifts).max() or 1.0) if OFFSET in all_free else 0.0
    model = RowModel(groups_of(terms, settings, free), len(table.rows), offset_unit)

    first_order = model.first_order()
    _require_distinct(first_order.slopes[:, : len(free)], free, given_lengths)
    if offset_unit:
        _require_distinct_offset(first_order.slopes, free)
    start = data.gain(first_order.slopes) @ (data.shifts - first_order.offset)
    model.choose_methods(start)
    near_best, jacobian = _fit_cheap_model(model, data, start)
    if measured.uncertain_conditions:
        data = _with_errors_of_conditions(data, measured, settings, free, near_best[: len(free)])
        near_best, jacobian = _fit_cheap_model(model, data, near_best)
    solution = _fit_full_model(model, data, near_best, jacobian)

    fields = _merged_fields(model, ensemble, time.monotonic() - started, solution.stop)
    method_error = fields.get("method_error", np.zeros(len(data.shifts)))
    widening = _widening(data, solution, jacobian, method_error)
    # The method's errors of n rows may conspire, which makes their variance at most n times larger.
    moves = data.gain(jacobian) * method_error  # (parameters, rows)
    covariance = widening**2 * solution.covariance + len(data.shifts) * moves @ moves.T
    parameters, offset = model.split(solution.parameters)
    lengths = with_parameters(given_lengths, free, parameters)
    slopes = parameter_slopes(lengths, free)
    if offset_unit:
        slopes = np.append(slopes, 1 / offset_unit)
    return FitResult(
        **fields,
        sequence=PulseSequence(segments),
        scattering=lengths,
        free=all_free,
        offset=offset if offset_unit else None,
        model_slopes=jacobian * slopes,
        covariance=covariance / np.outer(slopes, slopes),
        chi2=float((((data.shifts - solution.shifts) / data.errors) ** 2).sum()),
        data=table.columns,
        model=solution.shifts,
        model_error=np.sqrt(np.abs(np.diag(solution.sampling_covariance))),
        lock=lock,
        is_lock_stated=is_lock_stated,
        row_errors=data.errors if data.has_errors else None,
        rescale_from=rescale_from,
        source=table.source,
        widening=widening,
        areas=areas,
    )


def _checked_free(free: Any, lengths: Lengths, table: Table) -> tuple[str, ...]:
    """Return the names to fit, with the offset last."""
    if free is None:
        return lengths._usually_free
    names = (free,) if isinstance(free, str) else tuple(free)
    for name in names:
        choice(f"each of free, for a {type(lengths).__name__},", name, [*lengths._elastic, OFFSET])
    if not set(names) - {OFFSET} or len(set(names)) < len(names):
        raise ValueError(f"free must name one or two different lengths, got {free!r}")
    if OFFSET in names and table.shift_name != "shift":
        raise ValueError(f"an offset drops out of {table.shift_name}; take it out of free")
    return tuple(sorted(names, key=lambda name: name == OFFSET))


def _checked_data(table: Table, n_free: int, has_offset: bool) -> _Data:
    error = f"{table.shift_name}_error"
    has_errors = error in table.columns
    n_rows = len(table.rows)
    n_needed = min(n_free, 2) + has_offset  # More than two lengths get a message of their own.
    condition = " with an offset" if has_offset else ""
    if not has_errors:  # One more row has to tell the error.
        n_needed += 1
        condition += f" without {error}"
    if n_rows < n_needed:
        raise ValueError(
            f"fitting {n_free} lengths needs at least {n_needed} rows{condition}, but the data "
            f"has {n_rows}, and ends with {table.rows[-1]}; add rows or free fewer lengths"
        )
    errors = table.columns.get(error, np.ones(n_rows))
    return _Data(table.columns[table.shift_name], errors, has_errors)


def _require_distinct(slopes: Array, free: Sequence[str], lengths: Lengths) -> None:
    """Refuse lengths that the rows cannot fix. ``slopes`` is (rows, parameters), in Hz."""
    sizes = np.linalg.norm(slopes, axis=0)
    if (sizes <= 1e-7 * max(sizes.max(), 1e-2)).any():  # The slope is only rounding.
        raise ValueError(
            f"these shifts do not depend on {free[int(np.argmin(sizes))]}, so it cannot be fitted; "
            "take it out of free"
        )
    has_few_rows = len(slopes) < len(free)
    _, singular_values, directions = np.linalg.svd(slopes / sizes, full_matrices=has_few_rows)
    if len(free) > 2:
        cause = f"a shift curve fixes only two combinations of the lengths, {lengths._combinations}"
    elif singular_values[-1] < _DEGENERATE * singular_values[0]:
        cause = "they change these rows in the same way"
    else:
        return
    unfixed_directions = directions[min(2, len(free) - 1) :]
    parts = np.abs(unfixed_directions).max(axis=0)
    involved = [name for name, part in zip(free, parts, strict=True) if part > _INVOLVED]
    raise ValueError(
        f"{' and '.join(involved if len(involved) > 1 else free)} cannot be told apart: {cause}. "
        f"Free fewer lengths, such as free={lengths._usually_free}, with data at several "
        "excitations"
    )


def _require_distinct_offset(slopes: Array, free: Sequence[str]) -> None:
    """Refuse an offset that a change of the lengths would imitate."""
    singular_values = linalg.svdvals(slopes / np.linalg.norm(slopes, axis=0))
    if singular_values[-1] < _DEGENERATE * singular_values[0]:
        raise ValueError(
            f"the offset cannot be told from {' and '.join(free)}, which can move all these rows "
            "alike; add rows at other atom numbers, or take the offset out of free"
        )


def _with_errors_of_conditions(
    data: _Data, measured: Measured, settings: Settings, free: Sequence[str], parameters: Array
) -> _Data:
    """Return the data with each error of a row's conditions carried over to its shift."""
    if not data.has_errors:  # One common error is estimated from the scatter, whatever causes it.
        return data

    def shifts(stepped: str | None) -> Array:
        # All rows keep the ensemble's seed, so that a difference is free of sampling noise.
        model = RowModel(
            groups_of(measured.terms(stepped=stepped), settings.unsaved, free), len(data.shifts)
        )
        model.choose_methods(parameters)
        return model.cheap_shifts(parameters)

    central = shifts(None)
    variances = data.errors**2
    for name in measured.uncertain_conditions:
        slopes = (shifts(name) - central) / measured.steps_of(name)
        variances = variances + (slopes * measured.table.columns[f"{name}_error"]) ** 2
    return data._replace(errors=np.sqrt(variances))


def _fit_cheap_model(model: RowModel, data: _Data, start: Array) -> tuple[Array, Array]:
    """Return the best parameters of the cheap model, and its Jacobian near them."""
    anchor = start  # where the Jacobian was taken
    jacobian = model.cheap_jacobian(start)

    def residuals(parameters: Array) -> Array:
        return (model.cheap_shifts(parameters) - data.shifts) / data.errors

    def slopes_of_residuals(parameters: Array) -> Array:
        nonlocal anchor, jacobian
        # The shift is nearly linear, so the derivatives hold over small steps.
        if np.linalg.norm(parameters - anchor) > _SAME_SLOPES * np.linalg.norm(parameters):
            anchor = parameters.copy()
            jacobian = model.cheap_jacobian(parameters)
        return jacobian / data.errors[:, None]

    best = optimize.least_squares(
        residuals,
        start,
        slopes_of_residuals,
        xtol=_ROUGH_STEP,
        ftol=None,
        gtol=None,
        max_nfev=_MAX_STEPS,
    )
    return best.x, jacobian


def _fit_full_model(model: RowModel, data: _Data, parameters: Array, jacobian: Array) -> _Solution:
    """Step with the full model, until a step is no larger than about its own error."""
    gain = data.gain(jacobian)
    solution = None
    for count in range(_MAX_STEPS):
        parameters = model.resumed(parameters, count)
        try:
            full = model.full_shifts(parameters, count)
        except (KeyboardInterrupt, WorkersLost) as stop:
            if solution is None:
                raise
            return solution._replace(stop=Ending.caused_by(stop))  # The step before stands.
        step = gain @ (data.shifts - full.shifts)
        parameters = parameters + step
        shifts = full.shifts + jacobian @ step
        variances = data.errors**2
        if not data.has_errors:
            variances *= ((data.shifts - shifts) ** 2).sum() / (len(shifts) - len(step))
        covariance = gain @ (np.diag(variances) + full.covariance) @ gain.T
        stopped_by = full.ending if full.ending.is_stop else None
        solution = _Solution(parameters, covariance, shifts, full.covariance, stopped_by)
        if stopped_by or _is_small(step, solution):
            return solution
    raise ValueError(
        f"the fit did not settle in {_MAX_STEPS} steps, so the model does not suit these data; "
        "check the trap, the sequence, the lock and the unit of the shifts"
    )


def _is_small(step: Array, solution: _Solution) -> bool:
    floor = _LEAST_STEP * np.linalg.norm(solution.parameters)
    allowed = _SETTLED**2 * np.nan_to_num(solution.covariance) + floor**2 * np.eye(len(step))
    return bool(step @ linalg.pinvh(allowed) @ step <= len(step))


def _widening(data: _Data, solution: _Solution, jacobian: Array, method_error: Array) -> float:
    """Return the factor by which a poor χ² widens the errors, and warn if it is very poor.

    The model's own errors explain a part of the residuals, so this χ² counts them too.
    """
    covariance = np.diag(data.errors**2 + method_error**2) + solution.sampling_covariance
    if not data.has_errors or not np.isfinite(covariance).all():
        return 1.0
    chi2 = least_chi2(data.shifts - solution.shifts, jacobian, covariance)
    dof = len(data.shifts) - len(solution.parameters)
    widening = widening_for(chi2, dof)
    if is_poor(chi2, dof):
        warn(
            f"chi2 is {chi2:.4g} for {dof} degrees of freedom, with the model's own errors "
            f"counted, so the model does not describe these shifts. The errors were widened "
            f"{widening:.2g} times, but the lengths may be further off; check the trap, the "
            "sequence and the data's errors"
        )
    return widening


def _merged_fields(
    model: RowModel, ensemble: Ensemble, seconds: float, stop: Ending | None
) -> dict[str, Any]:
    """Return the fields of `EnsembleResult`, from the first full run of every group."""
    outcomes = []
    records = []
    for group in model.groups:
        assert group.first_run is not None
        outcomes.append(group.first_run)
        records.append(
            common_fields(group.first_run, group.terms[0].experiment.ensemble, is_scan=True)
        )
    # The last run that was cut short, or else the last of all, tells how the fit ended.
    cut_short = [k for k, outcome in enumerate(outcomes) if not outcome.ending.is_complete]
    telling = cut_short[-1] if cut_short else -1
    fields = {name: records[telling][name] for name in ("settings", "versions")}
    fields["ensemble"] = ensemble
    fields["n_samples"] = sum(outcome.n_samples for outcome in outcomes)
    fields["stats"] = records[telling]["stats"] | {
        "methods": {
            n: name for record in records for n, name in record["stats"]["methods"].items()
        },
        "run_time": seconds,
        "end_condition": (stop or outcomes[telling].ending).value,
        "n_cheap_samples": sum(outcome.n_cheap_samples for outcome in outcomes),
    }
    if all("method_error" in record for record in records):
        of_terms = np.concatenate([record["method_error"] for record in records])
        fields["method_error"] = np.abs(model.factors) @ of_terms
    of_truncations = [record for record in records if record["truncation"] is not None]
    if of_truncations:
        fields["truncation"] = max(record["truncation"] for record in of_truncations)
        fields["truncation_weight"] = max(
            float(r["truncation_weight"].max()) for r in of_truncations
        )
        fields["truncation_error"] = fields.get("method_error")
    return fields
