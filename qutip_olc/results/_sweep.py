"""The shift against an input of the experiment."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import Array
from ..lines import _crossing
from ..plotting._series import beside, label_shift_axes, series
from ..plotting._style import literal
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

    def zero_crossing(self) -> tuple[float, float]:
        """Return the value of the first input at which the shift first changes sign, and its error.

        A polynomial is laid through the four nearest points. The error holds their sampling
        errors, with correlations, and that of interpolating; but not those of the method or a fit.
        """
        crossing = self._crossing()
        return crossing.place, crossing.error

    def slope(self) -> tuple[float, float]:
        """Return the slope at the zero crossing, in Hz per unit of the axis, and its error."""
        crossing = self._crossing()
        return crossing.slope, crossing.slope_error

    @property
    def _axis(self) -> str:
        return next(iter(self.values))

    def _crossing(self) -> _crossing.Crossing:
        return _crossing.along_axis(
            self._axis, self.values[self._axis], self.shift, self.covariance
        )

    def csv_columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {
            f"{name} ({self.units[name]})" if self.units[name] else name: points
            for name, points in self.values.items()
        }
        columns |= {
            "shift (Hz)": self.shift,
            "shift_error (Hz)": self.shift_error,
            "excitation": self.excitation,
            "fractional_shift": self.fractional_shift if self.ensemble.clock else None,
            "surviving_atoms": self.atom_number if self.loses_atoms else None,
            "fit_error (Hz)": self.fit_error,
            "method_error (Hz)": self.method_error if self.has_method_error else None,
        }
        return {name: values for name, values in columns.items() if values is not None}

    def _table(self) -> tuple[str, Columns, list[str]]:
        scales = {name: Scale.natural(self.units[name], x) for name, x in self.values.items()}
        columns: Columns = {
            scales[name].heading(name): plain(points / scales[name].size)
            for name, points in self.values.items()
        }
        columns |= self._shift_columns(self.shift, self.shift_error, self.fit_error)
        notes = []
        with contextlib.suppress(ValueError):
            crossing = self._crossing()
            axis = scales[self._axis]
            hertz = Scale.natural("Hz", self.shift)
            slope = np.array([crossing.slope, crossing.slope_error]) * axis.size / hertz.size
            notes.append(f"zero crossing at {self._axis} = {axis.text(*crossing[:2])}")
            notes.append(
                f"slope there: {with_error(*slope)} {hertz.symbol} per {axis.symbol or 'unit'}"
            )
        return f"Density shift against {self._axis}", columns, [*notes, *self.notes]

    def _draw(self, ax: Axes, label: str | None) -> None:
        points = self.values[self._axis]
        scale = Scale.natural(self.units[self._axis], points)
        x = points / scale.size
        label = label or self._name_of_method
        order = np.argsort(x)
        colour = series(
            ax, x[order], self.shift[order], self.shift_error[order], label, self._line_style
        )
        beside(ax, x, self.shift, self.fit_error, colour, "error from the fit", 6)
        beside(ax, x, self.shift, self.method_error, colour)
        label_shift_axes(ax)
        ax.set_xlabel(literal(scale.heading(self._axis)))
