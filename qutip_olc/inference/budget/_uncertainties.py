"""The uncertain inputs of a budget or a sweep, and what each of them varies.

Beside a fit there are three kinds. An input in ``errors`` varies in the prediction alone, one in
``measured`` in the fitted measurement alone, and one in ``common`` in both, by the same factor. A
length that was not fitted is a constant of nature, so it always varies in both.
"""

import functools
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...clock.lattice._clock import RAMP_ERROR
from ...clock.lattice._warnings import OTHER_CUTOFF
from ...results._fit import FitResult
from ...spectroscopy._settings import Settings
from .._inputs import (
    Change,
    Experiment,
    Input,
    checked_errors,
    inputs_of,
    notes_on_held,
    require_rising_flop,
    with_change,
)
from ..scattering._refit import Refits, experiment_of, missing_code, ramps_of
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
    """The checked errors of a prediction, under the names of their rows.

    The inputs that are ``swept`` have the values that the user gave, and no error of their own.
    """

    def __init__(
        self,
        central: Experiment,
        given: GivenErrors,
        fit: FitResult | None,
        settings: Settings,
        swept: Collection[str] = (),
    ) -> None:
        self._fit = fit
        errors = {} if given.errors is None else given.errors
        mappings = [m for m in (errors, given.common, given.measured) if isinstance(m, Mapping)]
        self._named = {name for mapping in mappings for name in mapping}
        self._inputs = inputs_of(central, self._named)
        self._measured = {} if fit is None else inputs_of(experiment_of(fit), self._named)
        if fit is None:
            self.rows = self._rows_without_fit(errors, given)
        else:
            self.rows = self._rows_beside_fit(errors, given, fit)
        for row in self._rows_that_nobody_named(central):
            if row.name not in (*self._named, *swept):
                self.rows[row.name] = row
        if "ramp" not in self._named:
            self.rows |= self._rows_of_ramps(central, swept)
        if any(row.name == "excitation" and row.in_prediction for row in self.rows.values()):
            require_rising_flop(central)
        self.correlations = checked_correlations(given.correlations, list(self.rows))
        self.refits: Refits | None = None
        refitted = [label for label, row in self.rows.items() if row.in_measurement and row.error]
        if fit is not None and refitted:
            if remedy := missing_code(fit):
                raise ValueError(f"{remedy}; or give {', '.join(refitted)} an error of 0")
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
            for name in fit._free_lengths:
                if isinstance(mapping, Mapping) and name in mapping:
                    raise ValueError(
                        f"{argument} has {name!r}, whose error comes from the fit; leave it out"
                    )
        measured = self._measured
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
            _require_no_shared_input(rows.values(), measured)
        return rows

    def _rows_that_nobody_named(self, central: Experiment) -> Iterator[Uncertainty]:
        """Yield the errors that we know of: of the built-in lengths, and of the cutoff."""
        inputs = self._measured | self._inputs
        for name, error in built_in_errors(central, self._fit).items():
            yield Uncertainty(
                name, error, inputs[name], name in self._inputs, name in self._measured
            )
        # A cutoff of 1 keeps all the barely bound atoms, of which a real loading leaves fewer.
        in_prediction = "cutoff" in self._inputs and self._inputs["cutoff"].value == 1
        in_measurement = False
        if self._fit is not None and "cutoff" in self._measured:
            cutoffs = self._fit.data.get("cutoff", self._measured["cutoff"].value)
            in_measurement = bool(np.any(cutoffs == 1))
        if in_prediction or in_measurement:
            given = replace(inputs["cutoff"], value=1.0)
            error = round(1 - OTHER_CUTOFF, 9)
            yield Uncertainty("cutoff", error, given, in_prediction, in_measurement)

    def _rows_of_ramps(self, central: Experiment, swept: Collection[str]) -> dict[str, Uncertainty]:
        """Return the error of the rule for ramps, which cancels only between equal ones."""
        clock = central.ensemble.clock
        own = () if clock is None else clock._ramp
        has_fixed_depths = getattr(clock, "loading_depth", None) or getattr(
            clock, "lowest_depth", None
        )
        is_swept = bool({"loading_depth", "lowest_depth"} & set(swept)) or bool(
            has_fixed_depths and {"depth", "nu_z"} & set(swept)
        )
        measured = set() if self._fit is None else ramps_of(self._fit)
        is_shared = measured == {own} and not is_swept
        rows = {}
        if own or is_swept:
            rows["ramp"] = Uncertainty("ramp", RAMP_ERROR, self._inputs["ramp"], True, is_shared)
        if any(measured) and not is_shared:
            given = self._measured["ramp"]
            rows["measured ramp"] = Uncertainty("ramp", RAMP_ERROR, given, False, True)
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
    for ensemble, _, _, noise, *_ in experiments:
        if ensemble.clock is not None:
            errors |= ensemble.clock._published_errors(noise.pair_loss)
    return {name: error for name, error in errors.items() if fit is None or name not in fit.free}


def _require_no_shared_input(rows: Iterable[Uncertainty], measured: dict[str, Input]) -> None:
    """Refuse an error of the prediction alone, if the fitted measurement has that input too."""
    for row in rows:
        if row.name in measured and row.error and not row.in_measurement:
            raise ValueError(
                f"errors has {row.name}, on which the fitted measurement depends too. If both "
                "share that error, it mostly cancels: move it to common= (--common). If not, "
                f"give the measurement's own, as in measured={{{row.name!r}: 0}} "
                f"(--measured {row.name}=0)"
            )
