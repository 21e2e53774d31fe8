"""One run for shifts, from the user's arguments to the result."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._checks import Array
from ..ensembles._ensemble import Ensemble
from ..lines._line import checked_lock
from ..results._results import FitResult, ShiftResult
from ..sequences._segments import Segment
from ..sequences._sequence import PulseSequence, segments_of
from ._comparison import Case
from ._from_fit import carried_error, with_fitted_lengths
from ._outcome import Outcome, measured
from ._settings import Settings
from ._shift import ShiftMeasurement


class ShiftRun(NamedTuple):
    """A result, and what further runs on the same sites need."""

    result: ShiftResult
    outcome: Outcome
    case: Case


def shift_run(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment | Iterable[PulseSequence],
    lock: str | float,
    fit: FitResult | None,
    settings: Settings,
) -> ShiftRun:
    """Do the work of `density_shift`."""
    is_scan = isinstance(sequence, Iterable) and not isinstance(sequence, PulseSequence | str)
    given: Any = sequence if is_scan else [sequence]
    sequences = [PulseSequence(segments_of(item)) for item in given]
    measurement = ShiftMeasurement([item.segments for item in sequences], checked_lock(lock))
    if not measurement.scan:
        raise ValueError("sequence is an empty list; give at least one sequence")
    if fit is not None:
        ensemble = with_fitted_lengths(ensemble, fit)
    outcome = measured(measurement, ensemble, settings)
    estimate, count = outcome.average.estimate, len(measurement.scan)

    def shaped(values: Array) -> Any:
        return values if is_scan else float(values[0])

    shift, excitation, atoms = map(shaped, estimate.values.reshape(3, count))
    shift_error, excitation_error, atoms_error = map(shaped, estimate.errors.reshape(3, count))
    result = ShiftResult(
        **outcome.record,
        sequence=sequences if is_scan else sequences[0],
        **outcome.errors_of_method(shaped, is_scan),
        shift=shift,
        shift_error=shift_error,
        excitation=excitation,
        excitation_error=excitation_error,
        atom_number=atoms,
        atom_number_error=atoms_error,
        covariance=estimate.covariance[0, : 2 * count, : 2 * count],
        lock=measurement.lock,
        fit_error=fit and shaped(carried_error(fit, ensemble, measurement, outcome)),
    )
    return ShiftRun(result, outcome, Case(measurement, ensemble, outcome.strata, outcome.settings))
