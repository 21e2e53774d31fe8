"""The shift against an input of the experiment."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import Array, flag
from ..lines import _crossing
from ..plotting._series import band, beside, mark_crossing
from ..plotting._style import symbol, with_unit
from ._axes import label_shift_axis
from ._base import Columns, EnsembleResult
from ._scales import Scale
from ._text import plain, with_error


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SweepResult(EnsembleResult):
    """The result of `shift_sweep`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    values, units : dict
        The points and the unit of each input that was stepped. The first is the axis.
    shift, shift_error : ndarray
        In Hz, for each point.
    covariance : ndarray
        Of the shifts, which come from the same random numbers.
    excitation, atom_number : ndarray
        As in `ShiftResult`, for each point.
    lock : str or float
        As given.
    fit_error : float, ndarray or None
        In Hz, from the covariance of the ``fit`` that gave the scattering lengths.
    input_error : ndarray or None
        In Hz, from the errors of the inputs, as a budget of each point would total them.
    fit_covariance, input_covariance : ndarray or None
        Of the shifts, from the fit and from the inputs.
    errors : dict
        The standard errors of those inputs, under the names of a budget's rows.
    notes : tuple of str
        Which numbers stay fixed while an input varies.

    See Also
    --------
    shift_sweep : The shift against any input.
    EnsembleResult : What all results of an ensemble share.
    """

    values: dict[str, Array]
    units: dict[str, str]
    shift: Array
    shift_error: Array
    covariance: Array
    excitation: Array
    atom_number: Array
    lock: str | float
    fit_error: Array | None = None
    input_error: Array | None = None
    fit_covariance: Array | None = None
    input_covariance: Array | None = None
    errors: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _unit = " Hz"

    @property
    def fractional_shift(self) -> Array:
        """Δν/ν₀."""
        return self.shift / self._clock_frequency

    @property
    def fractional_shift_error(self) -> Array:
        """Sampling error of Δν/ν₀."""
        return self.shift_error / self._clock_frequency

    def zero_crossing(self, total: bool = False) -> tuple[float, float]:
        """Return the value of the first input at which the shift first changes sign, and its error.

        A polynomial is laid through the four nearest points. The error holds their sampling
        errors, with correlations, and that of interpolating.

        Parameters
        ----------
        total : bool
            Whether it also holds the errors of the inputs, of the fit and of the method.

        Returns
        -------
        tuple of float
            In the unit of the axis.
        """
        if flag("total", total) and self.input_error is None and self._has_uncertain_inputs:
            raise ValueError(
                "total=True needs the errors of the inputs and lengths, which this sweep did not "
                "find; run it again, and let it finish"
            )
        crossing = self._crossing(total)
        return crossing.place, crossing.error

    def slope(self) -> tuple[float, float]:
        """Return the slope at the zero crossing, in Hz per unit of the axis, and its error."""
        crossing = self._crossing()
        return crossing.slope, crossing.slope_error

    @property
    def _has_uncertain_inputs(self) -> bool:
        clock = self.ensemble.clock
        published = {} if clock is None else clock._published_errors(self._loses_atoms)
        return bool(self.errors or published.keys() - self.values.keys())

    @property
    def _axis(self) -> str:
        return next(iter(self.values))

    @property
    def _further_covariances(self) -> dict[str, Array]:
        """What is known beside the sampling errors, under its name in a sentence."""
        parts = {}
        if self.input_covariance is not None and self.errors:
            parts[", ".join(self.errors)] = self.input_covariance
        if self.fit_covariance is not None:
            parts["the fit"] = self.fit_covariance
        if self._has_method_error:
            parts["the method"] = np.outer(self.method_error, self.method_error)
        return parts

    def _crossing(self, total: bool = False) -> _crossing.Crossing:
        covariance = self.covariance + (sum(self._further_covariances.values()) if total else 0)
        return _crossing.along_axis(self._axis, self.values[self._axis], self.shift, covariance)

    def _notes_on_crossing(self, axis: Scale) -> list[str]:
        try:
            crossing = self._crossing()
        except ValueError as reason:
            return [str(reason).partition(";")[0]] if len(self.shift) > 1 else []
        start = f"zero crossing at {self._axis} = "
        notes = [f"{start}{axis.text(*crossing[:2])} from sampling and interpolating alone"]
        if further := self._further_covariances:
            total = axis.text(*self._crossing(total=True)[:2])
            *sources, last = ["sampling", *further]
            notes = [f"{start}{total}, with the errors of {', '.join(sources)} and {last}"]
        if self.input_error is None:
            notes[0] += "; no error of an input or a length is in it"
        hertz = Scale.natural("Hz", self.shift)
        slope = np.array([crossing.slope, crossing.slope_error]) * axis.size / hertz.size
        return [
            *notes,
            f"slope there: {with_error(*slope)} {hertz.symbol} per {axis.symbol or 'unit'}",
        ]

    def _csv_columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {
            f"{name} ({self.units[name]})" if self.units[name] else name: points
            for name, points in self.values.items()
        }
        columns |= {
            "shift (Hz)": self.shift,
            "shift_error (Hz)": self.shift_error,
            "excitation": self.excitation,
            "fractional_shift": self.fractional_shift if self.ensemble.clock else None,
            "surviving_atoms": self.atom_number if self._loses_atoms else None,
            "input_error (Hz)": self.input_error,
            "fit_error (Hz)": self.fit_error,
            "method_error (Hz)": self.method_error if self._has_method_error else None,
        }
        return {name: values for name, values in columns.items() if values is not None}

    def _table(self) -> tuple[str, Columns, list[str]]:
        scales = {name: Scale.natural(self.units[name], x) for name, x in self.values.items()}
        columns: Columns = {
            scales[name].heading(name): plain(points / scales[name].size)
            for name, points in self.values.items()
        }
        columns |= self._shift_columns(self.shift, self.shift_error, self.fit_error)
        if self.input_error is not None:
            hertz = Scale.of_shifts(self.shift)
            columns[hertz.heading("input error")] = hertz.cells(self.input_error, digits=2)
        notes = self._notes_on_crossing(scales[self._axis])
        return f"Density shift against {self._axis}", columns, [*notes, *self.notes]

    def _draw(self, ax: Axes, label: str | None, look: dict[str, Any]) -> None:
        points = self.values[self._axis]
        scale = Scale.natural(self.units[self._axis], points)
        order = np.argsort(points)
        x = points[order] / scale.size
        y = self.shift[order]
        colour = self._curve(ax, x, y, self.shift_error[order], label, look)
        if self.input_error is not None:
            band(ax, x, y, self.input_error[order], colour, "error from the inputs")
        if self.fit_error is not None:
            beside(ax, x, y, self.fit_error[order], colour, "error from the fit", 6)
        if self.method_error is not None:
            beside(ax, x, y, self.method_error[order], colour)
        with contextlib.suppress(ValueError):
            crossing = self._crossing(total=True)
            mark_crossing(ax, crossing.place / scale.size, crossing.error / scale.size, colour)
        ax.set_xlabel(with_unit(symbol(self._axis), scale.symbol))
        label_shift_axis(ax, self.ensemble)
