"""The public fits, budgets and interleaved shifts."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..averaging._guard import guarded
from ..clock._readout import Readout
from ..clock._trap import Trap
from ..dynamics._noise import Noise
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..intake._operators import Operators
from ..results._budget import BudgetResult
from ..results._fit import FitResult
from ..results._flop import FlopResult
from ..results._interleaved import InterleavedResult
from ..results._sweep import SweepResult
from ..sequences._base import Segment
from ..sequences._sequence import PulseSequence, segments_of
from ..spectroscopy._run_doc import documents_run
from ..spectroscopy._settings import Tolerance, parse_settings
from ..storage._files import PathLike
from ..tables._kinds import FLOP, SHIFTS
from ..tables._reader import ColumnNames, table_of
from ._interleaved import interleaved
from ._sweep import sweep
from .budget._budget import budget
from .budget._uncertainties import GivenErrors
from .flop._fit import fit_flop
from .scattering._fit import fit


@documents_run()
def fit_scattering(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    data: PathLike | Mapping[str, Any],
    *,
    free: Sequence[str] | None = None,
    rescale_from: int | None = None,
    lock: str | float | None = None,
    extremum: str | None = None,
    sheet: str | None = None,
    columns: ColumnNames = None,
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
) -> FitResult:
    """Fit scattering lengths to measured density shifts.

    The free lengths b minimise, with Δν from `density_shift` at each row's conditions::

        χ² = Σ [(shift − Δν(b)) / shift_error]²

    The result does not depend on the starting values of the free lengths. The stopping rule
    applies to the first model curve; later steps solve the same sites again.

    Parameters
    ----------
    ensemble : Ensemble
        Its clock gives the convention, and the lengths that stay fixed.
    sequence : PulseSequence
        A row's excitation sets the area of its first pulse. Without that column it is taken as it
        is, which data from a ``state`` of your own needs.
    data : path, mapping, data frame or structured array
        A file for `read_shifts`, or columns in memory with the same names: "shift" and
        "shift_error" in Hz, and what was varied, such as "excitation", "n_atoms", "depth" or
        "state". "shift_per_atom" may stand in place of "shift". The manual's page on fitting
        says what each column does.
    free : sequence of str, optional
        One or two of the elastic lengths. By default "b_eg" and "b_ee", or for bosons "a_eg" and
        "a_ee". Beside them, "offset" fits a frequency that is common to all rows.
    rescale_from : int, optional
        Simulate this many atoms, and scale what collisions add by N − 1, as the paper does.
    lock : {"peak", "fwhm", "phase"} or float, optional
        The point of the line that the clock follows, as for `density_shift`. A sequence without
        a dark time needs it, unless the data has a column of lock offsets.
    extremum : {"peak", "dip"}, optional
        Which kind of feature is locked to, as for `density_shift`.
    sheet : str, optional
        The sheet of a workbook, if several have the columns.
    columns : dict, optional
        The header of a column by its name, as for `read_shifts`.
    {run}

    Returns
    -------
    FitResult
        Pass it as ``density_shift(..., fit=result)`` to predict a shift with its error.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.
    TooLargeError
        If the job would not fit in memory. The message names what would.

    Warns
    -----
    ApproximationWarning
        If χ² is poor, or as for `density_shift`.

    See Also
    --------
    read_shifts : The reader of tables.
    density_shift : The centre of the averaged line.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.JILA, n_atoms=2, seed=1)
    >>> scan = [olc.ramsey(0.08, first_area=olc.JILA.pulse_area(p)) for p in (0.2, 0.5, 0.8)]
    >>> shifts = olc.density_shift(atoms, scan).shift
    >>> synthetic = {"excitation": [0.2, 0.5, 0.8], "shift": shifts, "shift_error": 0.001}
    >>> fit = olc.fit_scattering(atoms, olc.ramsey(0.08), synthetic)
    >>> round(fit.scattering.b_eg, -1)
    -170.0
    """
    settings = parse_settings(locals(), "Hz")
    clock = checked_ensemble(ensemble)._clock_for("a fit of scattering lengths")
    table = table_of(data, SHIFTS, sheet, columns, clock.species)
    segments = segments_of(sequence)
    with guarded(settings.stop, settings.checkpoint):
        return fit(ensemble, segments, table, free, rescale_from, lock, settings)


def fit_rabi_flop(
    clock: Trap,
    data: PathLike | Mapping[str, Any],
    *,
    free: Sequence[str] = ("rabi_frequency", "misalignment"),
    rabi_frequency: float | None = None,
    state: str = "g",
    contrast: float = 1,
    offset: float = 0,
    detuning: float = 0,
    dead_time: float = 0,
    sheet: str | None = None,
    columns: ColumnNames = None,
) -> FlopResult:
    """Fit a Rabi flop, whose decay shows the spread of the atoms' Rabi frequencies.

    With ⟨ ⟩ for the thermal mean over the Rabi factors f, and all frequencies in Hz::

        p(t) = offset + contrast · ⟨(Ω₀f/W)² sin² πW(t − dead_time)⟩,    W² = (Ω₀f)² + detuning²

    No starting guess is needed. Collisions and laser noise are left out, so take a fast flop.

    Parameters
    ----------
    clock : Clock, LatticeClock or TriaxialClock
        It gives all that is not free.
    data : path, mapping, data frame or structured array
        The columns "time" (s), "excitation" and optionally "excitation_error", under the rules of
        `read_shifts`. Without errors, one common error is estimated from the residuals.
    free : sequence of str
        Any of "rabi_frequency", "misalignment", the clock's temperatures, "contrast", "offset",
        "detuning" and "dead_time" that the flop can tell apart.
    rabi_frequency : float, optional
        The bare one in Hz, if it is not free.
    state : {"g", "e"}
        The state of all atoms before the pulse.
    contrast : float
        The data is offset + contrast × the model's excitation.
    offset : float
        The excitation that is read from atoms in |g⟩.
    detuning : float
        In Hz. A flop tells only its size, not its sign.
    dead_time : float
        The pulse is shorter than the listed time by this, in s.
    sheet : str, optional
        The sheet of a workbook, if several have the columns.
    columns : dict, optional
        The header of a column by its name, as for `read_shifts`.

    Returns
    -------
    FlopResult
        With the fitted ``clock`` and ``rabi_frequency``, and their ``errors``.

    Raises
    ------
    ValueError
        If the table is wrong, no curve fits it, another frequency fits about as well, or the flop
        cannot tell the free parameters apart.

    Warns
    -----
    ApproximationWarning
        If the residuals show an effect that the model lacks. The errors then hold it.

    See Also
    --------
    fit_scattering : Scattering lengths from measured shifts.

    Examples
    --------
    >>> times = np.linspace(0, 0.02, 41)
    >>> cold = olc.JILA.replace(misalignment=0, T_z=1e-7)
    >>> flop = np.sin(np.pi * 150 * cold.mean_rabi_factor * times) ** 2
    >>> synthetic = {"time": times, "excitation": flop, "excitation_error": 0.02}
    >>> round(olc.fit_rabi_flop(cold, synthetic, free=["rabi_frequency"]).rabi_frequency)
    150
    """
    if not isinstance(clock, Trap):
        raise TypeError(
            f"clock must be a Clock or a LatticeClock, or a TriaxialClock; got {clock!r:.80}"
        )
    given = Readout.checked(state, contrast, offset, detuning, dead_time)
    return fit_flop(clock, table_of(data, FLOP, sheet, columns), free, rabi_frequency, given)


@documents_run()
def shift_budget(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    errors: Mapping[str, float] | None = None,
    *,
    lock: str | float | None = None,
    extremum: str | None = None,
    fit: FitResult | None = None,
    common: Mapping[str, float] | None = None,
    measured: Mapping[str, float] | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    labels: Mapping[str, str] | None = None,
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
) -> BudgetResult:
    """Return a shift with what each uncertain input contributes to its error.

    An input x with the standard error σ contributes c. With correlations ρ::

        c = [Δν(x + σ) − Δν(x − σ)] / 2
        total² = Σ ρᵢⱼcᵢcⱼ + sampling² + method² + fit²

    The stopping rule applies to the shift; each side of each input then takes about a seventh of
    its sites.

    Parameters
    ----------
    ensemble : Ensemble
        The trap, the atom numbers and the seed.
    sequence : PulseSequence
        The pulses and dark times, such as `ramsey` or `rabi` make.
    errors : dict, optional
        Standard errors, in the units of the inputs: any number of the clock; "temperature", which
        is T_r (or T_x) with the others in proportion; any scattering length that acts;
        "n_atoms", the mean or a cloud's total; a cloud's "width", or "width_1" and so on; "area",
        relative and common to all pulses; "dark_time", the sum of all; "rabi_frequency", that of
        the first pulse with the others in proportion; "first_area", "excitation" and "pulse_time"
        of the first pulse; "ramp", relative; "lock", if it is an offset; and the rates
        "dephasing", "laser_dephasing" and "decay".
        Built-in lengths that were not fitted have their published errors, unless you give others;
        0 makes one exact. A ``cutoff`` of 1 has the error 0.2 in the same way. Beside a ``fit``
        those vary in both. All other ``errors`` vary the prediction alone, and need ``common`` or
        ``measured`` beside them if the fit has that input too.
    lock : {"peak", "fwhm", "phase"} or float, optional
        The point of the line that the clock follows, as for `density_shift`. By default that
        of the ``fit``. Without one, a sequence that has no dark time needs it.
    extremum : {"peak", "dip"}, optional
        Which kind of feature is locked to, as for `density_shift`.
    fit : FitResult, optional
        Use its scattering lengths, and carry its covariance into ``fit_error``.
    common : dict, optional
        Errors that the fitted measurement and the prediction share, as of one calibration. Each
        is given at its value in ``ensemble``, and changes both by the same factor. Its row is
        called as in "common waist".
    measured : dict, optional
        Errors of the measurement's conditions alone, at their values in ``fit.ensemble``. All its
        rows change by the same factor. The budget's row is called as in "measured T_r".
    correlations : dict, optional
        Coefficients from −1 to 1 for pairs of inputs, as in ``{("T_r", "depth"): 0.8}``. Other
        pairs count as independent.
    labels : dict, optional
        Your names for the rows.
    {run}

    Returns
    -------
    BudgetResult
        With the ``shift`` and the ``contributions`` in Hz. It prints as a table.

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
    shift_sweep : The shift against any input.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.JILA, olc.Poisson(1), seed=1)
    >>> budget = olc.shift_budget(atoms, olc.ramsey(0.1, first_area=1.0), {"n_atoms": 0.1})
    >>> round(budget.contributions["n_atoms"] / budget.shift, 2)
    0.1
    """
    settings = parse_settings(locals(), "Hz")
    given = GivenErrors(errors, common, measured, correlations)
    with guarded(settings.stop, settings.checkpoint):
        return budget(ensemble, segments_of(sequence), given, labels, lock, fit, settings)


@documents_run()
def shift_sweep(
    ensemble: Ensemble,
    sequence: PulseSequence | Segment,
    values: Mapping[str, Any],
    *,
    lock: str | float | None = None,
    extremum: str | None = None,
    fit: FitResult | None = None,
    errors: Mapping[str, float] | None = None,
    common: Mapping[str, float] | None = None,
    measured: Mapping[str, float] | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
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
) -> SweepResult:
    """Return the shift against any input of a budget, or several that are stepped together.

    All points are sampled side by side on the same random numbers, so the curve is smooth, and a
    run that is stopped early has all of them. Each follows the fringe that grows out of weak
    collisions. With no stopping rule, sampling goes on to an error of 0.3% of the largest shift.

    Parameters
    ----------
    ensemble : Ensemble
        The trap, the atom numbers and the seed.
    sequence : PulseSequence
        The pulses and dark times, such as `ramsey` or `rabi` make.
    values : dict
        From inputs, named as in `shift_budget`, to lists of one length. The first is the axis.
    lock : {"peak", "fwhm", "phase"} or float, optional
        The point of the line that the clock follows, as for `density_shift`.
    extremum : {"peak", "dip"}, optional
        Which kind of feature is locked to, as for `density_shift`.
    fit : FitResult, optional
        Use its scattering lengths, and carry its covariance into ``fit_error``.
    errors : dict, optional
        Standard errors of inputs, as for `shift_budget`. They give each point its ``input_error``,
        which always holds the published errors of built-in lengths too.
    common : dict, optional
        Errors that the fitted measurement shares, as for `shift_budget`.
    measured : dict, optional
        Errors of the fitted measurement alone, as for `shift_budget`.
    correlations : dict, optional
        Coefficients for pairs of those inputs, as for `shift_budget`.
    {run}

    Returns
    -------
    SweepResult
        With a ``shift`` for each point, and its ``zero_crossing()`` and ``slope()``.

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
    shift_budget : What each uncertain input adds to the error.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.JILA, 2, seed=1)
    >>> sweep = olc.shift_sweep(atoms, olc.ramsey(0.1), {"area": [0.8, 1.0, 1.2, 1.4]})
    >>> round(sweep.zero_crossing()[0], 1)
    1.2
    """
    settings = parse_settings(locals(), "Hz")
    given = GivenErrors(errors, common, measured, correlations)
    with guarded(settings.stop, settings.checkpoint):
        return sweep(ensemble, segments_of(sequence), values, given, lock, fit, settings)


@documents_run()
def interleaved_shift(
    high: Ensemble,
    low: Ensemble,
    sequence: PulseSequence | Segment | Iterable[PulseSequence],
    *,
    lock: str | float | None = None,
    extremum: str | None = None,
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
) -> InterleavedResult:
    """Return the difference between two ensembles' shifts, and how well it extrapolates.

    With Δν from `density_shift`::

        difference = Δν(high) − Δν(low)

    The stopping rule applies to each of the two shifts.

    Parameters
    ----------
    high : Ensemble
        The sites at the high atom number. That is the mean over all sites, or the total of a cloud.
    low : Ensemble
        The sites at the low one. With one seed the two may share sites, and are then solved again
        together for their correlation.
    sequence : PulseSequence or list of PulseSequence
        A list is solved on the same sites.
    lock : {"peak", "fwhm", "phase"} or float, optional
        The point of the line that the clock follows, as for `density_shift`. A sequence without
        a dark time needs it.
    extremum : {"peak", "dip"}, optional
        Which kind of feature is locked to, as for `density_shift`.
    {run}

    Returns
    -------
    InterleavedResult
        With the ``difference``, the ``extrapolated`` low shift and its ``bias``, in Hz.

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
    fit_scattering : Scattering lengths from measured shifts.

    Examples
    --------
    Three atoms have twice the shift of two, so that scaling by the atom number is off by 100%.

    >>> high, low = (olc.Ensemble(olc.JILA, n, seed=1) for n in (3, 2))
    >>> result = olc.interleaved_shift(high, low, olc.ramsey(0.1, first_area=1.0))
    >>> round(result.bias / result.low_shift, 1)
    1.0
    """
    settings = parse_settings(locals(), "Hz")
    with guarded(settings.stop, settings.checkpoint):
        return interleaved(high, low, sequence, lock, settings)
