"""The public averages over an ensemble."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._checks import Array, finite, finite_array
from ..dynamics._noise import Noise
from ..dynamics._operators import Operators
from ..dynamics._walk import boundaries, checked_times
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..results._results import ExpectResult, FitResult, ShiftResult, SpectrumResult
from ..sequences._segments import Segment
from ..sequences._sequence import PulseSequence, segments_of
from ._expect import STATE_ENGINES, ExpectMeasurement
from ._outcome import measured
from ._settings import METHODS, Tolerance, documents_run, parse_settings
from ._shift_run import shift_run
from ._spectrum import SpectrumMeasurement


@documents_run()
def density_shift(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment | Iterable[PulseSequence],
    *,
    lock: str | float = "peak",
    fit: FitResult | None = None,
    method: str = "exact",
    truncation: int | str | None = None,
    n_samples: int | None = None,
    target_tol: Tolerance = None,
    timeout: float | None = None,
    noise: Noise | None = None,
    c_ops: Operators = None,
    extra_hamiltonian: Operators = None,
    options: Mapping[str, Any] | None = None,
) -> ShiftResult:
    """Return the centre of the ensemble-averaged line in Hz, with its standard error.

    Of the Ramsey fringes, the one that grows out of weak collisions is taken. With no stopping
    rule, sampling goes on to an error of 0.3% of the largest shift.

    Parameters
    ----------
    ensemble : Ensemble
    sequence : PulseSequence or list of PulseSequence
        A list is solved on the same sites, at little extra cost.
    lock : {"peak", "fwhm"} or float
        The maximum; the midpoint of the two half-maximum points; or the detuning δ at which
        δ − lock and δ + lock, in Hz, give equal excitation.
    fit : FitResult, optional
        Use its scattering lengths in place of the clock's, and carry its covariance into
        ``fit_error``.
    {run}

    Returns
    -------
    ShiftResult

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.NTSC, n_atoms=5, seed=1)
    >>> result = olc.density_shift(atoms, olc.ramsey(0.12, first_area=1.0))
    >>> round(result.shift, 2)
    -0.05
    """
    settings = parse_settings(locals(), "Hz")
    return shift_run(ensemble, sequence, lock, fit, settings).result


@documents_run()
def spectrum(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    detunings: Any,
    *,
    method: str = "exact",
    truncation: int | str | None = None,
    n_samples: int | None = None,
    target_tol: Tolerance = None,
    timeout: float | None = None,
    noise: Noise | None = None,
    c_ops: Operators = None,
    extra_hamiltonian: Operators = None,
    options: Mapping[str, Any] | None = None,
) -> SpectrumResult:
    """Return the excited fraction after a sequence, against the detuning.

    With no stopping rule, sampling goes on to an error of 0.001.

    Parameters
    ----------
    ensemble : Ensemble
    sequence : PulseSequence
    detunings : array_like
        δ = laser − atom, in Hz.
    {run}

    Returns
    -------
    SpectrumResult
    """
    settings = parse_settings(locals())
    measurement = SpectrumMeasurement(
        [segments_of(sequence)], finite_array("detunings", detunings, 1, "Hz", points=True)
    )
    outcome = measured(measurement, ensemble, settings)
    estimate = outcome.average.estimate
    return SpectrumResult(
        **outcome.record,
        sequence=PulseSequence(segments_of(sequence)),
        **outcome.errors_of_method(np.asarray),
        detunings=measurement.detunings,
        excitation=estimate.values[:, 0],
        excitation_error=estimate.errors[:, 0],
        atom_number=estimate.values[:, 1],
        atom_number_error=estimate.errors[:, 1],
    )


@documents_run([method for method in METHODS.values() if not method.is_linear], STATE_ENGINES)
def expect(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    e_ops: Any,
    *,
    times: Any = None,
    detuning: float = 0,
    method: str = "exact",
    truncation: int | str | None = None,
    n_samples: int | None = None,
    target_tol: Tolerance = None,
    timeout: float | None = None,
    noise: Noise | None = None,
    c_ops: Operators = None,
    extra_hamiltonian: Operators = None,
    options: Mapping[str, Any] | None = None,
) -> ExpectResult:
    """Return estimators against time, averaged over the occupied sites.

    With no stopping rule, sampling goes on to an error of 0.003, or 0.3% of a larger value.

    Parameters
    ----------
    ensemble : Ensemble
    sequence : PulseSequence
    e_ops : observable, or a list or dict of them
        An observable is an operator, a name, or a function of ``(site, basis)`` that returns an
        operator or a function of ``(t, state)``. From moments summed over all sites come
        "excitation", N_e/(N_e + N_g), and "contrast", 2|S⁺|/N. Found on each site and then
        averaged are "atom_number", "ramsey_contrast", "spin_squeezing" and
        "entanglement_entropy", which is that of the first half of the atoms. Mean field and
        the cumulant method give only names: neither the entropy, nor mean field the squeezing.
    times : array_like, optional
        In s, as for `evolve`. With ``calibration="site"``, a site whose pulses end early keeps its
        final state.
    detuning : float
        In Hz.
    {run}

    Returns
    -------
    ExpectResult
    """
    settings = parse_settings(locals())
    segments = segments_of(sequence)
    edges = boundaries(segments, checked_ensemble(ensemble)._strata()[0].rabi_factor)
    stops = None if times is None else checked_times(times, edges)
    labels = edges if stops is None else stops
    measurement = ExpectMeasurement(
        [segments], e_ops, stops, labels, finite("detuning", detuning, "Hz")
    )
    outcome = measured(measurement, ensemble, settings)
    estimate = outcome.average.estimate

    def by_observable(pairs: Array) -> Array:
        return pairs.reshape(len(labels), -1, 2).transpose(1, 2, 0)

    def sizes(pairs: Array) -> list[Array]:
        return [np.hypot(*parts) for parts in by_observable(pairs)]

    series = [
        real + 1j * imaginary
        if np.abs(imaginary).max() > 1e-12 * max(1, np.abs(real).max())
        else real
        for real, imaginary in by_observable(estimate.values)
    ]
    return ExpectResult(
        **outcome.record,
        sequence=PulseSequence(segments),
        **outcome.errors_of_method(sizes),
        times=labels,
        expect=series,
        expect_error=sizes(estimate.errors),
        labels=measurement.keys,
        e_ops=e_ops,
        detuning=measurement.detuning,
    )
