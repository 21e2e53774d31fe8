"""Fitting scattering lengths to measured shifts.

First order, which is linear, gives the start whatever the ensemble's own lengths. `least_squares`
refines it on a cheap model. The full model, always on the same sites, then takes the last steps.
"""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize

from .._checks import Array, choice, integer, warn
from ..averaging._goodness import is_poor, least_chi2, widening_for
from ..averaging._pools import WorkersLost
from ..clock._scattering import Lengths
from ..ensembles._ensemble import Ensemble
from ..lines._line import Lock
from ..results._results import FitResult
from ..sequences._segments import Segments
from ..sequences._sequence import PulseSequence
from ..spectroscopy._outcome import Outcome, measured, trials_for
from ..spectroscopy._response import Response, parameter_slopes, with_parameters
from ..spectroscopy._run import Average, solve
from ..spectroscopy._settings import Settings
from ..spectroscopy._shift import ShiftMeasurement
from ..tables._columns import Table
from ._terms import Term, terms_of

_MAX_STEPS = 12
_SETTLED = 1.5  # a step of this many errors is taken on trust, being accurate to a few percent
_DEGENERATE = 1e-3


@dataclass
class _Group:
    """The terms that are simulated in one run."""

    terms: list[Term]
    response: Response
    first: Outcome | None = None

    def solved(self, parameters: Array | None, tag: str) -> Average:
        """Run the full model. The first run chooses the sites, and the others keep them."""
        response = self.response
        settings = response.settings if self.first is None else self.first.settings
        settings = replace(settings, checkpoint=response.settings.checkpoint).tagged(tag)
        ensemble = response.ensemble_at(parameters)
        if self.first is None:
            self.first = measured(response.measurement, ensemble, settings)
            return self.first.average
        strata = settings.method.solved_sites(ensemble._strata(self.first.shares))
        return solve(response.measurement, strata, settings, effort=self.first.average.tally.effort)


def _checked_free(free: Any, lengths: Lengths) -> tuple[str, ...]:
    free = lengths._usually_free if free is None else free
    names = (free,) if isinstance(free, str) else tuple(free)
    for name in names:
        choice(f"each of free, for a {type(lengths).__name__},", name, lengths._elastic)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"free must name one or two different lengths, got {free!r}")
    return names


def _require_distinct(slopes: Array, free: Sequence[str], lengths: Lengths) -> None:
    sizes = np.linalg.norm(slopes, axis=0)
    if (sizes <= 1e-7 * max(sizes.max(), 1e-2)).any():
        raise ValueError(
            f"these shifts do not depend on {free[int(np.argmin(sizes))]}, so it cannot be fitted; "
            "take it out of free"
        )
    _, values, directions = np.linalg.svd(slopes / sizes, full_matrices=len(slopes) < len(free))
    if len(free) > 2 or values[-1] < _DEGENERATE * values[0]:
        blind = np.abs(directions[min(2, len(free) - 1) :]).max(axis=0)
        names = [name for name, part in zip(free, blind, strict=True) if part > 0.05]
        cause = (
            f"a shift curve fixes only two combinations of the lengths, {lengths._combinations}"
            if len(free) > 2
            else "they change these rows in the same way"
        )
        raise ValueError(
            f"{' and '.join(names if len(names) > 1 else free)} cannot be told apart: {cause}. "
            f"Free fewer lengths, such as free={lengths._usually_free}, with data at several "
            "excitations"
        )


class _Fit:
    def __init__(self, groups: list[_Group], data: dict[str, Array]) -> None:
        self._groups, self._shifts = groups, data["shift"]
        self._weighted = "shift_error" in data
        self._errors = data.get("shift_error", np.ones(len(self._shifts)))
        self._cheap = functools.cache(lambda point: [g.response(np.array(point)) for g in groups])
        terms = [term for group in groups for term in group.terms]
        in_row = np.equal.outer(np.arange(len(self._shifts)), [term.row for term in terms])
        self.factors, self._signs = (
            in_row * [t.factor for t in terms],
            in_row * [t.sign for t in terms],
        )
        self._free: list[Average] = []
        self._offsets = np.zeros(len(terms))  # what no collision made, and so is not rescaled
        if (self.factors != self._signs).any():
            self._offsets = np.concatenate([g.response.without_collisions() for g in groups])

    def by_row(self, parts: Sequence[Array]) -> Array:
        """Sum the groups' arrays over the terms of each row."""
        return self.factors @ np.concatenate(parts)

    def _model(self, parts: Sequence[Array]) -> Array:
        return self.by_row(parts) + (self._signs - self.factors) @ self._offsets

    def start(self, free: Sequence[str], lengths: Lengths) -> Array:
        slopes = self.by_row([group.response.slopes for group in self._groups])
        _require_distinct(slopes, free, lengths)
        offset = self._model([group.response.offset for group in self._groups])
        return self._gain(slopes) @ (self._shifts - offset)

    def _gain(self, jacobian: Array) -> Array:
        """The matrix that takes residuals to the least-squares step."""
        return linalg.pinv(jacobian / self._errors[:, None]) / self._errors

    def refined(self, start: Array) -> tuple[Array, Array]:
        """Return the best parameters of the cheap model, and its Jacobian near them."""
        latest: list[Array] = []

        def residuals(x: Array) -> Array:
            return (self._model(self._cheap(tuple(x))) - self._shifts) / self._errors

        def jacobian(x: Array) -> Array:
            # The shift is nearly linear, so the derivatives hold over small steps.
            if not latest or np.linalg.norm(x - latest[0]) > 0.02 * np.linalg.norm(x):
                pairs = zip(self._groups, self._cheap(tuple(x)), strict=True)
                latest[:] = x.copy(), self.by_row([g.response.jacobian(x, v) for g, v in pairs])
            return latest[1] / self._errors[:, None]

        found = optimize.least_squares(
            residuals, start, jacobian, xtol=5e-3, ftol=None, gtol=None, max_nfev=_MAX_STEPS
        )
        return found.x, latest[1]

    def _full_model(self, parameters: Array, count: int) -> tuple[Array, Array, str]:
        """Return the shifts, their sampling covariance, and what stopped the run, if any."""
        averages = []
        for index, group in enumerate(self._groups):
            averages.append(average := group.solved(parameters, f"{index}.{count}"))
            if average.was_stopped and (count or group is not self._groups[-1]):
                lost = average.end_condition == "workers_lost"
                raise WorkersLost("the workers were lost") if lost else KeyboardInterrupt
        shifts, covariance = self._estimates(averages)
        sampling = self.factors @ covariance @ self.factors.T
        if self._offsets.any() and not average.was_stopped:
            self._free = self._free or [
                g.solved(None, "free" + f".{k}" * bool(k)) for k, g in enumerate(self._groups)
            ]
            self._offsets, covariance = self._estimates(self._free)
            # The offsets' noise is in the solved shifts too, where it was scaled with them.
            missing = np.sqrt(np.maximum(self._signs - self.factors**2, 0))
            sampling += missing @ covariance @ missing.T
        return self._model([shifts]), sampling, average.stopped_by

    def _estimates(self, averages: list[Average]) -> tuple[Array, Array]:
        """The shifts of all terms, and their covariance."""
        parts = [(a.estimate, len(g.terms)) for a, g in zip(averages, self._groups, strict=True)]
        shifts = np.concatenate([estimate.values[0, :n] for estimate, n in parts])
        return shifts, linalg.block_diag(*(estimate.covariance[0, :n, :n] for estimate, n in parts))

    def finished(
        self, parameters: Array, jacobian: Array
    ) -> tuple[Array, Array, Array, Array, str]:
        """Return the parameters, their covariance, the model, its covariance and what ended it."""
        gain, ending = self._gain(jacobian), ""
        for count in range(_MAX_STEPS):
            try:
                model, sampling, ending = self._full_model(parameters, count)
            except (KeyboardInterrupt, WorkersLost) as error:
                if not count:
                    raise
                ending = "workers_lost" if isinstance(error, WorkersLost) else "interrupted"
                break  # the step before stands
            step = gain @ (self._shifts - model)
            parameters, model = parameters + step, model + jacobian @ step
            variances = self._errors**2
            if not self._weighted:
                variances *= ((self._shifts - model) ** 2).sum() / (len(model) - len(step))
            covariance = gain @ (np.diag(variances) + sampling) @ gain.T
            floor = 1e-5 * np.linalg.norm(parameters)
            allowed = _SETTLED**2 * np.nan_to_num(covariance) + floor**2 * np.eye(len(step))
            if ending or step @ linalg.pinvh(allowed) @ step <= len(step):
                break
        else:
            warn(f"the fit did not settle in {_MAX_STEPS} steps; the model may not suit these data")
        return parameters, covariance, model, sampling, ending


def fit(
    ensemble: Ensemble,
    segments: Segments,
    table: Table,
    free: Any,
    rescale_from: int | None,
    lock: Lock,
    settings: Settings,
) -> FitResult:
    """Return the fit of `fit_scattering`."""
    started = time.monotonic()
    given = ensemble._clock_for("a fit")._lengths
    data, rows, free = table.columns, table.rows, _checked_free(free, given)
    rescale_from = None if rescale_from is None else integer("rescale_from", rescale_from, 2)
    needed = min(len(free), 2) + ("shift_error" not in data)
    if len(rows) < needed:
        raise ValueError(
            f"fitting {len(free)} lengths needs at least {needed} rows"
            f"{' without shift_error' * ('shift_error' not in data)}, but the data has "
            f"{len(rows)}, and ends with {rows[-1]}; add rows or free fewer lengths"
        )
    terms, groups = terms_of(ensemble, segments, table, lock, rescale_from), []
    runs = [(term.ensemble, term.lock) for term in terms]
    for leader in sorted(set(map(runs.index, runs))):
        members = [term for term, run in zip(terms, runs, strict=True) if run == runs[leader]]
        measurement = ShiftMeasurement([term.segments for term in members], members[0].lock)
        trials_for(measurement, members[0].ensemble, settings)  # refuses what cannot be done
        groups.append(_Group(members, Response(members[0].ensemble, measurement, settings, free)))
    fitter = _Fit(groups, data)
    start = fitter.start(free, given)
    for response in (group.response for group in groups if settings.method.is_automatic):
        trials = trials_for(response.measurement, response.ensemble_at(start), settings)
        response.settings = settings.by(settings.method.settled(trials)[0])
    near_best, jacobian = fitter.refined(start)
    parameters, covariance, model, sampling, ending = fitter.finished(near_best, jacobian)
    lengths = with_parameters(given, free, parameters)
    slopes = parameter_slopes(lengths, free)
    errors = data.get("shift_error", 1.0)
    record = _merged_records(groups, fitter, time.monotonic() - started, ending)
    record["ensemble"] = ensemble
    method_error = record.get("method_error", np.zeros(len(model)))
    widening = _widening(data, model, jacobian, sampling, method_error)
    # The method's errors of n rows may conspire, which makes their variance at most n times larger.
    moves = fitter._gain(jacobian) * method_error
    covariance = widening**2 * covariance + len(model) * moves @ moves.T
    return FitResult(
        **record,
        sequence=PulseSequence(segments),
        scattering=lengths,
        free=free,
        covariance=covariance / np.outer(slopes, slopes),
        chi2=float((((data["shift"] - model) / errors) ** 2).sum()),
        data=data,
        model=model,
        model_error=np.sqrt(np.abs(np.diag(sampling))),
        lock=lock,
        rescale_from=rescale_from,
        source=table.source,
        widening=widening,
    )


def _widening(
    data: dict[str, Array], model: Array, jacobian: Array, sampling: Array, method_error: Array
) -> float:
    """Return the factor by which a poor χ² widens the errors, and warn if it is very poor.

    The model's own errors explain a part of the residuals, so this χ² counts them too.
    """
    if "shift_error" not in data or not np.isfinite([*sampling.ravel(), *method_error]).all():
        return 1.0
    covariance = np.diag(data["shift_error"] ** 2 + method_error**2) + sampling
    chi2 = least_chi2(data["shift"] - model, jacobian, covariance)
    dof = len(model) - jacobian.shape[1]
    widening = widening_for(chi2, dof)
    if is_poor(chi2, dof):
        warn(
            f"chi2 is {chi2:.4g} for {dof} degrees of freedom, with the model's own errors "
            f"counted, so the model does not describe these shifts. The errors were widened "
            f"{widening:.2g} times, but the lengths may be further off; check the trap, the "
            "sequence and the data's errors"
        )
    return widening


def _merged_records(
    groups: list[_Group], fitter: _Fit, seconds: float, ending: str
) -> dict[str, Any]:
    outcomes = [group.first for group in groups if group.first is not None]
    cut_short = [a for a in outcomes if a.average.end_condition in ("timeout", "budget")]
    record = dict((cut_short or outcomes)[-1].record)
    record["n_samples"] = sum(a.average.n_samples for a in outcomes)
    record["stats"] = record["stats"] | {
        "methods": {n: m for a in outcomes for n, m in a.record["stats"]["methods"].items()},
        "run_time": seconds,
        "end_condition": ending or record["stats"]["end_condition"],
        "n_cheap_samples": sum(a.average.n_cheap_samples for a in outcomes),
    }
    if None not in (checks := [outcome.check for outcome in outcomes]):
        record["method_error"] = abs(fitter.factors) @ np.concatenate(
            [c.error for c in checks if c]
        )
    if weights := [float(c.weight.max()) for c in checks if c and c.weight is not None]:
        record["truncation"] = max(outcome.record["truncation"] or 0 for outcome in outcomes)
        record["truncation_weight"] = max(weights)
        record["truncation_error"] = record.get("method_error")
    return record
