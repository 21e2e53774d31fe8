"""What the ensemble functions return."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array
from ..clock._nuclear_spin import channel_means
from ..clock._scattering import Lengths
from ..lines import _crossing
from ._base import Columns, EnsembleResult
from ._scales import Scale
from ._text import plain, widening_note, with_error, with_errors

# What a row of measured shifts may depend on, and its title.
CONDITIONS = {
    "n_atoms": "atoms",
    "n_high": "high",
    "n_low": "low",
    "lock": "lock (Hz)",
    "excitation": "excitation",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ShiftResult(EnsembleResult):
    """The result of `density_shift`: floats for one sequence, arrays for a list.

    It also has the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    shift, shift_error : float or ndarray
        Line centre in Hz, and its sampling error.
    excitation, excitation_error : float or ndarray
        Excited fraction at that detuning, where the first dark time starts or else at the end.
    atom_number, atom_number_error : float or ndarray
        Atoms per occupied site that are left at the end.
    covariance : ndarray
        Of all shifts and then all excitations, which come from the same sites.
    lock : str or float
        As given.
    fit_error : float, ndarray or None
        In Hz, from the covariance of the ``fit`` that gave the scattering lengths.

    See Also
    --------
    density_shift : The centre of the averaged line.
    EnsembleResult : What all results of an ensemble share.
    """

    shift: Any
    shift_error: Any
    excitation: Any
    excitation_error: Any
    atom_number: Any
    atom_number_error: Any
    covariance: Array
    lock: str | float
    fit_error: Any = None

    _unit = " Hz"

    @property
    def fractional_shift(self) -> Any:
        """Δν/ν₀."""
        return self.shift / self._clock_frequency

    @property
    def fractional_shift_error(self) -> Any:
        """Sampling error of Δν/ν₀."""
        return self.shift_error / self._clock_frequency

    def zero_crossing(self) -> tuple[float, float]:
        """Return the excitation at which the shift first changes sign, and its error.

        A polynomial is laid through the four nearest points. The error holds their sampling
        errors, with correlations, and that of interpolating, which is generous for two or three.
        """
        points = np.atleast_1d(self.excitation), np.atleast_1d(self.shift)
        return _crossing.zero_crossing(*points, self.covariance)

    def _numbers(self) -> dict[str, Any]:
        sampled = bool(np.all(self.shift_error > 0))
        columns = {
            "excitation": self.excitation,
            "shift (Hz)": self.shift,
            "shift_error (Hz)": self.shift_error if sampled else None,
            "excitation_error": self.excitation_error if sampled else None,
            "fractional_shift": self.fractional_shift if self.ensemble.clock else None,
            "n_atoms": self.ensemble.n_atoms if isinstance(self.ensemble.n_atoms, int) else None,
            "surviving_atoms": self.atom_number if self._loses_atoms else None,
            "truncation_error (Hz)": self.truncation_error,
            "fit_error (Hz)": self.fit_error,
            "method_error (Hz)": self.method_error if self._has_method_error else None,
        }
        return {name: values for name, values in columns.items() if values is not None}

    def _table(self) -> tuple[str, Columns, list[str]]:
        columns: Columns = {
            "excitation": [f"{value:.4f}" for value in np.atleast_1d(self.excitation)],
            **self._shift_columns(self.shift, self.shift_error, self.fit_error),
        }
        if self._loses_atoms:
            columns["atoms left"] = with_errors(self.atom_number, self.atom_number_error)
        notes = []
        with contextlib.suppress(ValueError):
            notes.append(f"zero crossing at excitation {with_error(*self.zero_crossing())}")
        lock = "" if self.lock == "peak" else f" with lock={self.lock}"
        return f"Density shift{lock}", columns, notes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpectrumResult(EnsembleResult):
    """The result of `spectrum`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    detunings : ndarray
        In Hz.
    excitation, excitation_error : ndarray
        N_e/(N_e + N_g) at the end of the sequence, each summed over the sites.
    atom_number, atom_number_error : ndarray
        Atoms per occupied site that are left at the end.

    See Also
    --------
    spectrum : The whole averaged line.
    EnsembleResult : What all results of an ensemble share.
    """

    detunings: Array
    excitation: Array
    excitation_error: Array
    atom_number: Array
    atom_number_error: Array

    def _numbers(self) -> dict[str, Any]:
        return {
            "detuning (Hz)": self.detunings,
            "excitation": self.excitation,
            "excitation_error": self.excitation_error,
            "surviving_atoms": self.atom_number,
            "surviving_atoms_error": self.atom_number_error,
        } | ({"method_error": self.method_error} if self._has_method_error else {})

    def _table(self) -> tuple[str, Columns, list[str]]:
        columns: Columns = {
            "detuning (Hz)": plain(self.detunings),
            "excitation": with_errors(self.excitation, self.excitation_error),
        }
        if self._loses_atoms:
            columns["atoms left"] = with_errors(self.atom_number, self.atom_number_error)
        return "Spectrum", columns, []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectResult(EnsembleResult):
    """The result of `expect`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    times : ndarray
        In s.
    expect, expect_error : list of ndarray
        One array over the times for each observable. The error of a complex value is the root of
        the summed variances of its parts.
    labels : list
        The key, name or index of each observable.
    e_ops : observable, list or dict
        As given.
    detuning : float
        In Hz.

    See Also
    --------
    expect : Averaged observables against time.
    EnsembleResult : What all results of an ensemble share.
    """

    times: Array
    expect: list[Array]
    expect_error: list[Array]
    labels: list[Any]
    e_ops: Any
    detuning: float

    @property
    def e_data(self) -> dict[Any, Array]:
        """The expectation values under their labels."""
        return dict(zip(self.labels, self.expect, strict=True))

    def _series(self) -> list[tuple[str, Array, Array, Any]]:
        """Each observable's real series, with a name, its errors and those of the method."""
        series = []
        of_method = self.method_error or [None] * len(self.labels)
        for label, y, *errors in zip(
            self.labels, self.expect, self.expect_error, of_method, strict=True
        ):
            name = label if isinstance(label, str) else f"e_ops[{label}]"
            parts = (
                {f"Re {name}": y.real, f"Im {name}": y.imag} if np.iscomplexobj(y) else {name: y}
            )
            series += [(key, part, errors[0], errors[1]) for key, part in parts.items()]
        return series

    def _numbers(self) -> dict[str, Any]:
        columns = {"time (s)": self.times}
        for name, values, errors, of_method in self._series():
            while name in columns or f"{name}_error" in columns:
                name += "'"
            columns |= {name: values, f"{name}_error": errors}
            if self._has_method_error:
                columns[f"{name}_method_error"] = of_method
        return columns

    def _table(self) -> tuple[str, Columns, list[str]]:
        series = {name: with_errors(values, errors) for name, values, errors, _ in self._series()}
        return "Expectation values", {"time (s)": plain(self.times), **series}, []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(EnsembleResult):
    """The result of `fit_scattering`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    scattering : Scattering or BosonScattering
        The fitted and the fixed lengths, in the convention of the ensemble's.
    free : tuple of str
        The names of the fitted parameters.
    covariance : ndarray
        Of the free lengths in that order, in Bohr radii squared, with the errors of
        sampling and of the method included.
    chi2 : float
        Σ (residual/error)². For data without errors, the summed squares in Hz².
    data : dict
        The columns that were fitted.
    model, model_error : ndarray
        The fitted shift of each row in Hz, and its sampling error.
    lock : str or float
        As given.
    rescale_from : int or None
        As given.
    source : str
        Which columns, units and rows were read.
    widening : float or None
        The factor by which a poor χ² has widened the errors; 1 if it is not poor. It is None in
        a result of an earlier release, whose covariance holds neither this nor the method's error.

    See Also
    --------
    fit_scattering : Scattering lengths from measured shifts.
    EnsembleResult : What all results of an ensemble share.
    """

    scattering: Lengths
    free: tuple[str, ...]
    covariance: Array
    chi2: float
    data: dict[str, Array]
    model: Array
    model_error: Array
    lock: str | float
    rescale_from: int | None
    source: str = ""
    widening: float | None = None

    _unit = " Hz"

    @property
    def errors(self) -> dict[str, float]:
        """Standard error of each free length, in Bohr radii."""
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def residuals(self) -> Array:
        """Data minus model, in Hz."""
        return self.data["shift"] - self.model

    @property
    def dof(self) -> int:
        """Rows less free lengths."""
        return len(self.model) - len(self.free)

    def _numbers(self) -> dict[str, Any]:
        data = {
            f"{k} (Hz)" if k.startswith(("shift", "lock")) else k: v for k, v in self.data.items()
        }
        fitted = {"model": self.model, "model_error": self.model_error, "residual": self.residuals}
        if self._has_method_error:
            fitted["method_error"] = self.method_error
        return data | {f"{name} (Hz)": values for name, values in fitted.items()}

    def _notes_on_channels(self) -> list[str]:
        """Say which lengths were found, where the clock also sees their means with others."""
        clock = self.ensemble._clock_for("a fit").replace(scattering=self.scattering)
        if not clock._spin_lengths:
            return []
        lengths = clock._all_lengths
        held = ", ".join(f"{name} = {getattr(lengths, name):g}" for name in clock._spin_lengths)
        means = channel_means(lengths)
        return [
            f"a_eg and b_eg are each channel's own lengths, with {held} held fixed",
            f"between nuclear spins their means act: a = {means.a_eg:.4g}, b = {means.b_eg:.4g}",
        ]

    def _table(self) -> tuple[str, Columns, list[str]]:
        errors = self.data.get("shift_error")
        hertz = Scale.of_shifts(self.data["shift"])
        columns: Columns = {
            **{
                title: plain(self.data[k], 4 if k == "excitation" else 6)
                for k, title in CONDITIONS.items()
                if k in self.data
            },
            hertz.heading("data"): hertz.cells(self.data["shift"], 0 if errors is None else errors),
            hertz.heading("model"): hertz.cells(self.model, self.model_error),
            hertz.heading("residual"): hertz.cells(self.residuals, digits=2),
        }
        notes = [
            f"{name} = {with_error(getattr(self.scattering, name), error)} "
            f"{self.scattering._unit_text}"
            for name, error in self.errors.items()
        ]
        notes += self._notes_on_channels()
        if len(self.free) == 2 and (product := np.prod(list(self.errors.values()))):
            notes.append(f"correlation {self.covariance[0, 1] / product:.3f}")
        if errors is None:
            notes.append("the data have no errors, so they were estimated from the residuals")
        else:
            quality = f"chi2 = {self.chi2:.3g} for {self.dof} degrees of freedom"
            notes.append(quality + widening_note(self.widening or 1))
        if self._has_method_error and self.widening is not None:
            notes.append("the errors of the lengths include that of the method")
        if self.source:
            notes.append(self.source)
        if self.rescale_from:
            notes.append(
                f"{self.rescale_from} atoms were simulated, and the shift rescaled by N - 1"
            )
        return "Fit", columns, notes
