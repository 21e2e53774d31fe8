"""The shift as a lab measures it: from the difference between two atom numbers."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from .._checks import Array
from ..averaging._ending import Ending
from ..averaging._stopping import if_time_allows
from ..ensembles._cloud import Cloud
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..ensembles._occupation import size_of
from ..results._interleaved import InterleavedResult
from ..spectroscopy._measure import measure
from ..spectroscopy._settings import Settings
from ..spectroscopy._solve import Outcome
from ..spectroscopy.shift._comparison import Case, solve_together
from ..spectroscopy.shift._lock import stated_lock
from ..spectroscopy.shift._result import (
    checked_sequences,
    one_or_all,
    shift_measurement,
    shift_result,
)

_N_RUNS = 4  # Each ensemble is solved alone, and perhaps again beside the other.


def interleaved(
    high: Ensemble, low: Ensemble, sequence: Any, lock: Any, settings: Settings
) -> InterleavedResult:
    """Return the result of `interleaved_shift`."""
    started = time.monotonic()
    lever = _lever(high, low)
    sequences = checked_sequences(sequence)
    scan = sequences if isinstance(sequences, list) else [sequences]
    lock = stated_lock(lock, [each.segments for each in scan], settings)
    measurement = shift_measurement(sequences, lock, settings)
    settings = settings.shared_among(_N_RUNS)
    of_high = measure(measurement, high, settings.for_part("high"))
    if of_high.ending.is_stop:
        settings = settings.hurried
    if not of_high.settings.method.is_integrated:  # Like errors cancel in the difference.
        settings = replace(settings, may_integrate=False)
    of_low = measure(measurement, low, settings.for_part("low"))
    shifts, covariance, ending = _joint_shifts([high, low], [of_high, of_low])

    # Each quantity is a weighted sum of the high shift and the low one.
    weights = {
        "high_shift": (1, 0),
        "low_shift": (0, 1),
        "difference": (1, -1),
        "extrapolated": (lever, -lever),
        "bias": (lever, -lever - 1),
    }
    quantities = {}
    for name, pair in weights.items():
        matrix = np.kron(pair, np.eye(len(measurement.scan)))  # (sequences, both ensembles' shifts)
        errors = np.sqrt(np.abs(np.diag(matrix @ covariance @ matrix.T)))
        quantities[name] = one_or_all(matrix @ shifts, sequences)
        quantities[f"{name}_error"] = one_or_all(errors, sequences)

    high_result = shift_result(of_high, high, sequences)
    low_result = shift_result(of_low, low, sequences)
    method_error = None
    if high_result.method_error is not None and low_result.method_error is not None:
        method_error = high_result.method_error + low_result.method_error
    stats = high_result.stats | {
        "methods": low_result.stats["methods"] | high_result.stats["methods"],
        "run_time": time.monotonic() - started,
        "end_condition": ending.value,
    }
    common = high_result._common_fields(
        n_samples=of_high.n_samples + of_low.n_samples, stats=stats, method_error=method_error
    )
    return InterleavedResult(
        **common, **quantities, low=low, excitation=high_result.excitation, lock=high_result.lock
    )


def _lever(high: Ensemble, low: Ensemble) -> float:
    """Return N_low/(N_high − N_low), by which a lab scales the difference to the low shift."""
    occupations = [checked_ensemble(ensemble).n_atoms for ensemble in (high, low)]
    if isinstance(occupations[0], Cloud) != isinstance(occupations[1], Cloud):
        raise ValueError(
            f"high has {occupations[0]} and low has {occupations[1]}, but a cloud's total and "
            "the atoms per site cannot be compared; give two clouds, or none"
        )
    n_high, n_low = map(size_of, occupations)
    if n_high <= n_low:
        raise ValueError(f"high must have more atoms than low, got {n_high:g} and {n_low:g}")
    return n_low / (n_high - n_low)


def _joint_shifts(
    ensembles: list[Ensemble], outcomes: list[Outcome]
) -> tuple[Array, Array, Ending]:
    """Return the shifts of both runs in one array, their covariance, and how the work ended."""
    streams = [
        {(stratum.seed, stratum.n_atoms) for stratum in outcome.strata if stratum.size is None}
        for outcome in outcomes
    ]
    share_sites = bool(streams[0] & streams[1])
    endings = [outcome.ending for outcome in outcomes]
    ending = min(endings, key=lambda ending: ending.is_complete)
    if share_sites and not any(ending.is_stop for ending in endings):
        cases = [
            Case(ensemble, outcome.question, outcome.strata, outcome.settings)
            for ensemble, outcome in zip(ensembles, outcomes, strict=True)
        ]
        with if_time_allows():
            together = solve_together(cases, outcomes)
            if together.ending.is_stop:
                ending = together.ending
            return together.primary, together.estimate.covariance[0], ending
        ending = Ending.TIMEOUT

    count = len(outcomes[0].primary)
    covariance = linalg.block_diag(*(o.estimate.covariance[0, :count, :count] for o in outcomes))
    if share_sites:  # Shared sites can at worst double the variance of a sum or a difference.
        covariance *= 2
    return np.concatenate([outcome.primary for outcome in outcomes]), covariance, ending
