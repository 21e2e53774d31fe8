"""The public averages over an ensemble."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._checks import Array, finite, finite_array
from ..averaging._guard import guarded
from ..dynamics._noise import Noise
from ..dynamics._walk import boundaries, checked_times
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..intake._freezing import frozen
from ..intake._operators import Operators
from ..results._expect import ExpectResult
from ..results._fit import FitResult
from ..results._shift import ShiftResult
from ..results._spectrum import SpectrumResult
from ..sequences._base import Segment
from ..sequences._sequence import PulseSequence, segments_of
from ._e_ops import orders_needed
from ._expect import STATE_ENGINES, ExpectMeasurement, require_noise_of_single_sites
from ._measure import measure
from ._methods import METHODS
from ._result_fields import common_fields
from ._run_doc import documents_run
from ._settings import Tolerance, parse_settings
from ._spectrum import SpectrumMeasurement
from ._time_series import TimeSeries
from .shift._from_fit import with_fitted_lengths
from .shift._lock import lock_or_peak
from .shift._result import checked_sequences, shift_measurement, shift_result


@documents_run()
def density_shift(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment | Iterable[PulseSequence],
    *,
    lock: str | float | None = None,
    extremum: str | None = None,
    fit: FitResult | None = None,
    state: Any = "g",
    method: str | None = None,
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

    With E for the mean over the sites, and δ for the laser's detuning, the shift Δν solves::

        p(δ) = E[N_e(δ)] / E[N(δ)]
        p′(Δν) = 0                  at a peak
        p(Δν − d) = p(Δν + d)       with a lock at the offset d

    Of the Ramsey fringes, the one that grows out of weak collisions is taken. With no stopping
    rule, sampling goes on to an error of 0.3% of the largest shift.

    Parameters
    ----------
    ensemble : Ensemble
        The trap, the atom numbers and the seed.
    sequence : PulseSequence or list of PulseSequence
        A list is solved on the same sites, at little extra cost.
    lock : {"peak", "fwhm", "phase"} or float, optional
        The extremum itself; the midpoint of the two points at half its height; the detuning at
        which steps of ±π/2 in the phase of all that follows the last dark time give equal
        excitation; or the δ at which δ − lock and δ + lock, in Hz, do. By default the lock of
        the ``fit``, and without one the peak.
    extremum : {"peak", "dip"}, optional
        Which kind of feature is locked to. By default a peak, but a dip with ``state="e"``, and
        with ``lock="phase"`` whichever is at the centre of the line.
    fit : FitResult, optional
        Use its scattering lengths in place of the clock's, and carry its covariance into
        ``fit_error``.
    {run}

    Returns
    -------
    ShiftResult
        With ``shift`` and ``shift_error`` in Hz, and the ``excitation``; arrays for a list.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.
    TooLargeError
        If the job would not fit in memory. The message names what would.

    Warns
    -----
    ApproximationWarning
        If the model, the method or the error bar is used outside its range.

    See Also
    --------
    spectrum : The whole averaged line.
    shift_budget : What each uncertain input adds to the error.
    shift_sweep : The shift against any input.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.NTSC, n_atoms=5, seed=1)
    >>> result = olc.density_shift(atoms, olc.ramsey(0.12, first_area=1.0))
    >>> round(result.shift, 2)
    -0.05
    """
    settings = parse_settings(locals(), "Hz")
    sequences = checked_sequences(sequence)
    if fit is not None:
        ensemble = with_fitted_lengths(ensemble, fit)
    measurement = shift_measurement(sequences, lock_or_peak(lock, fit), settings)
    with guarded(settings.stop, settings.checkpoint):
        outcome = measure(measurement, ensemble, settings)
        return shift_result(outcome, ensemble, sequences, fit)


@documents_run()
def spectrum(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    detunings: Any,
    *,
    state: Any = "g",
    method: str | None = None,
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

    With E for the mean over the sites, each of which evolves as in `evolve`::

        p(δ) = E[N_e(δ)] / E[N(δ)]

    With no stopping rule, sampling goes on to an error of 0.001.

    Parameters
    ----------
    ensemble : Ensemble
        The trap, the atom numbers and the seed.
    sequence : PulseSequence
        The pulses and dark times, such as `ramsey` or `rabi` make.
    detunings : array_like
        δ = laser − atom, in Hz.
    {run}

    Returns
    -------
    SpectrumResult
        With ``excitation`` and ``excitation_error`` for each detuning.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.
    TooLargeError
        If the job would not fit in memory. The message names what would.

    Warns
    -----
    ApproximationWarning
        If the model, the method or the error bar is used outside its range.

    See Also
    --------
    density_shift : The centre of the averaged line.
    expect : Averaged observables against time.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.JILA, n_atoms=2, seed=1)
    >>> line = olc.spectrum(atoms, olc.ramsey(0.01, pulses="ideal"), [0, 25, 50])
    >>> line.excitation.round(1)
    array([1. , 0.5, 0. ])
    """
    settings = parse_settings(locals())
    segments = segments_of(sequence)
    detunings = finite_array("detunings", detunings, 1, "Hz", points=True)
    _limits.FREQUENCY.checked("detunings", detunings)
    _limits.POINTS.checked("detunings", len(detunings))
    with guarded(settings.stop, settings.checkpoint):
        outcome = measure(SpectrumMeasurement(segments, detunings), ensemble, settings)
    estimate = outcome.estimate
    return SpectrumResult(
        **common_fields(outcome, ensemble),
        sequence=PulseSequence(segments),
        detunings=detunings,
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
    state: Any = "g",
    method: str | None = None,
    truncation: int | str | None = None,
    n_samples: int | None = None,
    target_tol: Tolerance = None,
    timeout: float | None = None,
    noise: Noise | None = None,
    c_ops: Operators = None,
    extra_hamiltonian: Operators = None,
    options: Mapping[str, Any] | None = None,
) -> ExpectResult:
    """Return observables against time, averaged over the occupied sites.

    With E for that mean, and each site's state ρ as in `evolve`, an operator O gives::

        O(t) = E[Tr O ρ(t)]

    With no stopping rule, sampling goes on to an error of 0.003, or 0.3% of a larger value.

    Parameters
    ----------
    ensemble : Ensemble
        The trap, the atom numbers and the seed.
    sequence : PulseSequence
        The pulses and dark times, such as `ramsey` or `rabi` make.
    e_ops : observable, or a list or dict of them
        An observable is an operator, a name, or a function of ``(site, basis)`` that returns an
        operator or a function of ``(t, state)``. That may give a number, or an array or a `Qobj` of
        fixed shape. These names come from moments that are summed over all sites, with E their
        mean::

            "excitation"          p = E[N_e]/E[N]
            "contrast"            2|E[S⁺]|/E[N]
            "projection_noise"    E[(N_e − pN)²]/E[N]
            "cloud_squeezing"     E[N]·min E[S⊥²]/|E[S]|²

        "Sx", "Sy", "Sz" and "atom_number" are means over the occupied sites. So are
        "ramsey_contrast", "spin_squeezing" and "entanglement_entropy", which are found on each
        site; the last is that of the first half of the atoms. The cumulant method gives all names
        but the entropy, and mean field neither that nor a noise or a squeezing.
    times : array_like, optional
        In s, as for `evolve`. With ``calibration="site"``, a site whose pulses end early keeps its
        final state.
    detuning : float
        δ = laser − atom, in Hz.
    {run}

    Returns
    -------
    ExpectResult
        With ``expect`` and ``expect_error``: an array for each observable, with the times first.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.
    TooLargeError
        If the job would not fit in memory. The message names what would.

    Warns
    -----
    ApproximationWarning
        If the model, the method or the error bar is used outside its range.

    See Also
    --------
    evolve : One site through a sequence.
    spectrum : The whole averaged line.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.JILA, n_atoms=2, seed=1)
    >>> olc.expect(atoms, olc.rabi(50), "excitation", n_samples=32).expect[0].round(1)
    array([0., 1.])
    """
    settings = parse_settings(locals())
    segments = segments_of(sequence)
    edges = boundaries(segments, checked_ensemble(ensemble)._strata()[0].rabi_factor)
    stops = None if times is None else checked_times(times, edges)
    reported_times = edges if stops is None else stops
    detuning = _limits.FREQUENCY.checked("detuning", finite("detuning", detuning, "Hz"))
    e_ops = frozen(e_ops)
    require_noise_of_single_sites(e_ops, ensemble, settings.equations.noise)
    orders = orders_needed(e_ops, ensemble._strata()[-1].first_site)
    measurement = ExpectMeasurement(segments, e_ops, stops, reported_times, detuning, orders)
    with guarded(settings.stop, settings.checkpoint):
        outcome = measure(measurement, ensemble, settings)
    assert isinstance(outcome.main, TimeSeries)

    by_observable = outcome.main.by_observable

    def sizes(errors: Array) -> list[Array]:
        return [np.hypot(real, imaginary) for real, imaginary in by_observable(errors)]

    return ExpectResult(
        **common_fields(outcome, ensemble, sizes),
        sequence=PulseSequence(segments),
        times=reported_times,
        expect=[_real_if_possible(*parts) for parts in by_observable(outcome.estimate.values)],
        expect_error=sizes(outcome.estimate.errors),
        part_errors=by_observable(outcome.estimate.errors),
        labels=outcome.main.labels,
        dims=[form.dims for form in outcome.main.forms],
        e_ops=e_ops,
        detuning=detuning,
    )


def _real_if_possible(real: Array, imaginary: Array) -> Array:
    """Return complex values, or real ones if their imaginary part is only rounding."""
    if np.abs(imaginary).max() > 1e-12 * max(1, np.abs(real).max()):
        return real + 1j * imaginary
    return real
