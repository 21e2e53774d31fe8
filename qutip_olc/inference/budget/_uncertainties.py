"""The uncertain inputs of a budget or a sweep, and what each of them varies.

Beside a fit there are three kinds. An input in ``errors`` varies in the prediction alone, one in
``measured`` in the fitted measurement alone, and one in ``common`` in both, by the same factor. A
length that was not fitted is a constant of nature, so it always varies in both.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._checks import warn
from ...results._fit import FitResult
from ...spectroscopy._settings import Settings
from .._inputs import (
    Change,
    Experiment,
    Input,
    checked_errors,
    inputs_of,
    notes_on_held,
    published_errors,
    with_change,
)
from ..scattering._refit import Refits, experiment_of, missing_code
from ._correlations import checked_correlations
from ._rows import Sides, sides_of


class GivenErrors(NamedTuple):
    """The user's keywords, not yet checked."""

    errors: Any
    common: Any
    measured: Any
    correlations: Any


class Uncertainty(NamedTuple):
    """One row: an input's ``name``, where it varies, and its ``error`` at the ``given`` value."""

    name: str
    error: float
    given: Input
    in_prediction: bool = True
    in_measurement: bool = False
    is_relative: bool = False  # whether other values than the given one change by the same factor


class Uncertainties:
    """The checked errors of a prediction, under the names of their rows."""

    def __init__(
        self, central: Experiment, given: GivenErrors, fit: FitResult | None, settings: Settings
    ) -> None:
        self._fit = fit
        errors = _default_errors(central, fit) if given.errors is None else given.errors
        mappings = [m for m in (errors, given.common, given.measured) if isinstance(m, Mapping)]
        self._named = {name for mapping in mappings for name in mapping}
        self._inputs = inputs_of(central, self._named)
        if fit is None:
            self.rows = self._rows_without_fit(errors, given)
        else:
            self.rows = self._rows_beside_fit(errors, given, fit)
        self.correlations = checked_correlations(given.correlations, list(self.rows))
        self.refits: Refits | None = None
        if fit is not None and any(row.in_measurement and row.error for row in self.rows.values()):
            if remedy := missing_code(fit):
                raise ValueError(remedy)
            self.refits = Refits(fit, self._named, settings)

    def _rows_without_fit(self, errors: Any, given: GivenErrors) -> dict[str, Uncertainty]:
        for argument in ("common", "measured"):
            if getattr(given, argument):
                raise ValueError(
                    f"{argument}={getattr(given, argument)!r:.60} holds errors of a fitted "
                    "measurement, but there is no fit; give fit=, or put them into errors"
                )
        checked = checked_errors("errors", errors, self._inputs, "this ensemble")
        return {name: Uncertainty(name, e, self._inputs[name]) for name, e in checked.items()}

    def _rows_beside_fit(
        self, errors: Any, given: GivenErrors, fit: FitResult
    ) -> dict[str, Uncertainty]:
        for argument, mapping in zip(
            given._fields, (errors, given.common, given.measured), strict=False
        ):
            for name in fit.free:
                if isinstance(mapping, Mapping) and name in mapping:
                    raise ValueError(
                        f"{argument} has {name!r}, whose error comes from the fit; leave it out"
                    )
        measured = inputs_of(experiment_of(fit), self._named)
        lengths = {name: item for name, item in measured.items() if hasattr(fit.scattering, name)}
        own = lengths | self._inputs
        shared = {name: item for name, item in self._inputs.items() if name in measured}
        rows = {}
        for name, error in checked_errors("errors", errors, own, "this ensemble").items():
            rows[name] = Uncertainty(name, error, own[name], name in self._inputs, name in lengths)
        both = "both this ensemble and the fit's"
        for name, error in checked_errors("common", given.common or {}, shared, both).items():
            rows[f"common {name}"] = Uncertainty(name, error, shared[name], True, True, True)
        for name, error in checked_errors(
            "measured", given.measured or {}, measured, "the fit"
        ).items():
            rows[f"measured {name}"] = Uncertainty(name, error, measured[name], False, True, True)
        if given.common is None and given.measured is None:
            _warn_of_shared_values(rows.values(), measured, fit)
        return rows

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each input that holds another number fixed."""
        inputs = {row.name: row.given for row in self.rows.values()}
        return notes_on_held(inputs, inputs)

    def sides_at(self, experiment: Experiment) -> dict[str, Sides]:
        """Return each row's experiments above and below this one, before any refit."""
        inputs = inputs_of(experiment, self._named)
        sides = {}
        for label, row in self.rows.items():
            if not row.in_measurement:
                sides[label] = sides_of(label, inputs[row.name], row.error)
                continue
            at_value = functools.partial(self._in_both, experiment, row)
            item = replace(row.given, experiment_at=at_value, is_whole=False)
            sides[label] = sides_of(label, item, row.error)
        return sides

    def _in_both(self, experiment: Experiment, row: Uncertainty, value: float) -> Experiment:
        """Return the experiment for which a row's input has another value than the given one."""
        if row.is_relative and row.given.value:
            change = Change(row.name, factor=value / row.given.value)
        else:
            change = Change(row.name, offset=value - row.given.value)
        assert self.refits is not None
        self.refits.terms(change)  # This refuses a value that a row of the fit cannot have.
        if row.in_prediction:
            experiment = with_change(experiment, change, self._named)
        return experiment._replace(remeasured=change)


def built_in_errors(experiment: Experiment, fit: FitResult | None) -> dict[str, float]:
    """Return the published errors of the built-in lengths that act and were not fitted."""
    experiments = [experiment] if fit is None else [experiment, experiment_of(fit)]
    errors: dict[str, float] = {}
    for ensemble, _, _, noise, _ in experiments:
        if ensemble.clock is not None:
            errors |= published_errors(ensemble.clock, noise.pair_loss)
    return {name: error for name, error in errors.items() if fit is None or name not in fit.free}


def _default_errors(central: Experiment, fit: FitResult | None) -> dict[str, float]:
    published = built_in_errors(central, fit)
    if fit is not None:
        if published and (remedy := missing_code(fit)):
            warn(
                f"the lengths that were not fitted are taken as exact, since {remedy}", UserWarning
            )
            return {}
        return published
    clock = central.ensemble.clock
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


def _warn_of_shared_values(
    rows: Iterable[Uncertainty], measured: dict[str, Input], fit: FitResult
) -> None:
    """Say where an error of the prediction alone looks like that of a shared calibration."""
    names = []
    for row in rows:
        if row.name in measured and row.error and not row.in_measurement:
            values = fit.data.get(row.name, measured[row.name].value)
            if np.isclose(values, row.given.value, rtol=1e-6, atol=0).any():
                names.append(row.name)
    if names:
        warn(
            f"errors has {', '.join(names)} at the same value as in the fit, but varies only the "
            "prediction. An error that the measurement shares mostly cancels, so give it in "
            "common=; or pass common={} if there is none",
            UserWarning,
        )
