"""The public fit, which takes its data from a file or from memory."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from .._checks import instance
from .._files import PathLike
from ..dynamics._noise import Noise
from ..dynamics._operators import Operators
from ..sequences._segments import PulseSequence, Segment, segments_of
from ..spectroscopy._ensemble import Ensemble
from ..spectroscopy._fit import fit
from ..spectroscopy._results import FitResult
from ..spectroscopy._settings import Tolerance, documents_run, parse_settings
from ..spectroscopy._shift import checked_lock
from ._tables import read_table


@documents_run
def fit_scattering(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    data: PathLike | Mapping[str, Any],
    *,
    free: Sequence[str] = ("b_eg", "b_ee"),
    rescale_from: int | None = None,
    lock: str | float = "peak",
    method: str = "exact",
    truncation: int | str | None = None,
    n_samples: int | None = None,
    target_tol: Tolerance = None,
    timeout: float | None = None,
    noise: Noise | None = None,
    c_ops: Operators = None,
    extra_hamiltonian: Operators = None,
    options: Mapping[str, Any] | None = None,
) -> FitResult:
    """Fit scattering lengths to measured density shifts.

    The result does not depend on the starting values of the free lengths. The stopping rule
    applies to the first model curve; later steps solve the same sites again.

    Parameters
    ----------
    ensemble : Ensemble
        Its clock gives the convention, and the lengths that stay fixed.
    sequence : PulseSequence
        The area of its first pulse is set from each row's excitation, by `Clock.pulse_area`.
    data : path or mapping
        A file for `read_shifts`, or the columns "excitation", "shift" (Hz) and optionally
        "shift_error" (Hz) and "n_atoms". A row's atom number replaces the ensemble's, or the mean
        of its `Poisson`. Without errors, one common error is estimated from the residuals.
    free : sequence of str
        One or two of "a_eg", "b_gg", "b_eg" and "b_ee".
    rescale_from : int, optional
        Simulate this many atoms, and scale the shift in proportion to N − 1, as the paper does.
    lock : {"peak", "fwhm"} or float
        As for `density_shift`.
    {run}

    Returns
    -------
    FitResult
        Pass it as ``density_shift(..., fit=result)`` to predict a shift with its error.
    """
    settings = parse_settings(
        method, truncation, n_samples, target_tol, timeout, noise, c_ops, extra_hamiltonian, options
    )
    instance("ensemble", ensemble, Ensemble, "Ensemble(clock, n_atoms=5)")
    table: Any = data
    rows = None
    if isinstance(data, str | os.PathLike):
        table, rows = read_table(data)
    elif not hasattr(data, "keys"):
        raise TypeError(f"data must be a file name or a mapping of columns, got {data!r:.80}")
    segments = segments_of(sequence)
    return fit(ensemble, segments, table, rows, free, rescale_from, checked_lock(lock), settings)
