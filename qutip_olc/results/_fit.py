"""Fitted scattering lengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import interpolate

from .._checks import Array
from ..clock._nuclear_spin import channel_means
from ..clock._scattering import Lengths
from ..plotting._series import beside, series
from ..plotting._style import set_title, symbol, with_unit
from ..tables._kinds import PER_ATOM, ROW_INPUTS
from ._axes import label_shift_axis, residual_axes, value_text
from ._base import Columns, EnsembleResult
from ._scales import Scale
from ._text import plain, widening_note, with_error

# What a row of measured shifts may depend on, with its unit. A plot takes the last one that varies.
_CONDITIONS = {
    **{"state": "", "n_atoms": "", "n_high": "", "n_low": "", "lock": "Hz"},
    **{name: column.units.base for name, column in ROW_INPUTS.items()},
    "excitation": "",
}
OFFSET = "offset"
_CURVE_POINTS = 200
_TITLES = {"n_atoms": "atoms", "n_high": "high", "n_low": "low"}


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
        As given, or else "peak".
    rescale_from : int or None
        As given.
    source : str
        Which columns, units and rows were read.
    widening : float or None
        The factor by which a poor χ² has widened the errors; 1 if it is not poor, and None if it
        was not judged.
    missing_widening : float
        The factor for what ``covariance`` lacks of χ² and the method's error; predictions apply
        it. It is 1 unless ``widening`` is None.
    areas : ndarray or None
        The area in rad that each row's excitation gave its first pulse.
    is_lock_stated : bool
        Whether ``lock`` was given, and is not just the default.
    row_errors : ndarray or None
        The errors in Hz by which the rows were weighted: ``shift_error``, with what the errors of a
        row's own conditions add.
    offset : float or None
        The fitted frequency in Hz that is common to all rows. It comes last in ``free``.
    model_slopes : ndarray or None
        The derivatives of ``model`` by what is free, as (rows, free).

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
    areas: Array | None = None
    is_lock_stated: bool = False
    row_errors: Array | None = None
    offset: float | None = None
    model_slopes: Array | None = None
    missing_widening: float = 1.0

    _unit = " Hz"

    @property
    def errors(self) -> dict[str, float]:
        """Standard error of each free length, in Bohr radii, and of the offset, in Hz."""
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def residuals(self) -> Array:
        """Data minus model, in Hz."""
        return self.data[self._shift_name] - self.model

    @property
    def dof(self) -> int:
        """Rows less free parameters."""
        return len(self.model) - len(self.free)

    @property
    def _free_lengths(self) -> tuple[str, ...]:
        return tuple(name for name in self.free if name != OFFSET)

    @property
    def _shift_name(self) -> str:
        return PER_ATOM if PER_ATOM in self.data else "shift"

    @property
    def _errors_of_rows(self) -> Array | None:
        """The errors by which the rows were weighted, or None for data that has none."""
        return (
            self.data.get(f"{self._shift_name}_error")
            if self.row_errors is None
            else self.row_errors
        )

    @property
    def _rough_chi2(self) -> float:
        """χ² with the model's own errors counted, or 0 for data without errors."""
        if self._errors_of_rows is None:
            return 0.0
        variances = self._errors_of_rows**2 + np.nan_to_num(self.model_error) ** 2
        return float((self.residuals**2 / variances).sum())

    @property
    def _lock_text(self) -> str:
        return "each row's offset" if "lock" in self.data else super()._lock_text

    def _csv_columns(self) -> dict[str, Any]:
        units = _CONDITIONS | {self._shift_name: "Hz", "depth": "Er"}
        units |= {f"{name}_error": unit for name, unit in units.items()}
        data = {Scale(units[name], 1).heading(name): column for name, column in self.data.items()}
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

    def _condition_columns(self) -> Columns:
        columns: Columns = {}
        if "state" in self.data:
            columns["state"] = list(map(str, self.data["state"]))
        for name in (name for name in _CONDITIONS if name in self.data and name != "state"):
            scale = Scale.natural(_CONDITIONS[name], self.data[name])
            digits = 4 if name == "excitation" else 6
            columns[scale.heading(_TITLES.get(name, name))] = plain(
                self.data[name] / scale.size, digits
            )
        if self.areas is not None:
            columns["first area (π)"] = plain(self.areas / np.pi, 3)
        return columns

    def _table(self) -> tuple[str, Columns, list[str]]:
        errors = self._errors_of_rows
        hertz = Scale.of_shifts(self.data[self._shift_name])
        columns: Columns = {
            **self._condition_columns(),
            hertz.heading("data per atom" if PER_ATOM in self.data else "data"): hertz.cells(
                self.data[self._shift_name], 0 if errors is None else errors
            ),
            hertz.heading("model"): hertz.cells(self.model, self.model_error),
            hertz.heading("residual"): hertz.cells(self.residuals, digits=2),
        }
        notes = [
            f"{name} = {with_error(getattr(self.scattering, name), error)} "
            f"{self.scattering._unit_text}"
            for name, error in self.errors.items()
            if name != OFFSET
        ]
        if self.offset is not None:
            offset = with_error(self.offset / hertz.size, self.errors[OFFSET] / hertz.size)
            notes.append(f"offset = {offset} {hertz.symbol}, which no prediction includes")
        notes += self._notes_on_channels()
        if len(self.free) == 2 and (product := np.prod(list(self.errors.values()))):
            notes.append(f"correlation {self.covariance[0, 1] / product:.3f}")
        if errors is None:
            notes.append("the data have no errors, so they were estimated from the residuals")
        else:
            quality = f"chi2 = {self.chi2:.3g} for {self.dof} degrees of freedom"
            notes.append(quality + widening_note(self.widening or 1))
        if uncertain := [name for name in _CONDITIONS if f"{name}_error" in self.data]:
            notes.append(f"the data's errors include those of {', '.join(uncertain)}")
        if self._has_method_error and self.missing_widening == 1:
            notes.append("the errors of the lengths include that of the method")
        if self.source:
            notes.append(self.source)
        if self.rescale_from:
            notes.append(
                f"{self.rescale_from} atoms were simulated, and the shift rescaled by N - 1"
            )
        return "Fit", columns, notes

    def _draw(self, ax: Axes, label: str | None, look: dict[str, Any]) -> None:
        data = self.data
        count = len(self.model)
        errors = np.zeros(count) if self._errors_of_rows is None else self._errors_of_rows
        axis, *others = self._varied_conditions()
        scale = Scale.natural(_CONDITIONS.get(axis, ""), data.get(axis, 1))
        along = data.get(axis, np.arange(1, count + 1)) / scale.size
        below = residual_axes(ax, Scale.of_shifts(np.abs(self.residuals) + errors))

        # Each setting of the other conditions gets a curve.
        settings = self._settings_of_rows(others)
        for index, setting in enumerate(sorted(set(settings))):
            rows = np.flatnonzero([own == setting for own in settings])
            rows = rows[np.argsort(along[rows])]
            named = [
                f"from {value}" if name == "state" else value_text(name, value, _CONDITIONS[name])
                for name, value in zip(others, setting, strict=True)
            ]
            x = along[rows]
            name = ", ".join([label or "data", *named])
            colour = series(ax, x, data[self._shift_name][rows], errors[rows], name, "", look)
            self._draw_model(ax, x, rows, colour, None if index else "fit")
            series(below, x, self.residuals[rows], errors[rows], None, "", look | {"color": colour})
            if self.method_error is not None:
                beside(ax, x, self.model[rows], self.method_error[rows], colour)

        lengths = [
            value_text(name, getattr(self.scattering, name), "Bohr radii", self.errors[name])
            for name in self._free_lengths
        ]
        set_title(ax, lengths)
        title = "excitation fraction" if axis == "excitation" else symbol(axis)
        for panel in (ax, below):
            panel.set_xlabel(with_unit(title, scale.symbol))
        quantity = "high $-$ low" if "n_high" in data else "density shift"
        label_shift_axis(ax, self.ensemble, "shift per atom" if PER_ATOM in data else quantity)

    def _draw_model(self, ax: Axes, x: Array, rows: Array, colour: Any, label: str | None) -> None:
        """Draw a spline through the model of these rows, with the band of the fit's errors."""
        places, first = np.unique(x, return_index=True)
        model = self.model[rows[first]]
        if len(places) == 1:
            ax.plot(places, model, "_", color=colour, label=label, markersize=20)
            return
        fine = np.linspace(places[0], places[-1], _CURVE_POINTS)
        curve = interpolate.CubicSpline(places, model)(fine)
        ax.plot(fine, curve, "-", color=colour, label=label)
        if self.model_slopes is not None:
            slopes = interpolate.CubicSpline(places, self.model_slopes[rows[first]])(fine)
            errors = np.sqrt(np.abs(np.einsum("pi,ij,pj->p", slopes, self.covariance, slopes)))
            ax.fill_between(
                fine, curve - errors, curve + errors, color=colour, alpha=0.2, linewidth=0
            )

    def _varied_conditions(self) -> list[str]:
        """Return the condition to plot against, and those that vary at a fixed value of it."""
        present = [name for name in reversed(_CONDITIONS) if name in self.data and name != "n_low"]
        varied = [name for name in present if self._n_settings([name]) > 1] or present[:1]
        if "depth" in varied and "excitation" not in varied:  # The temperatures follow the depth.
            varied.sort(key=lambda name: name != "depth")
        if varied[:1] in ([], ["state"]):
            return ["row", *varied]
        telling: list[str] = []
        for name in varied:
            is_new = self._n_settings([*telling, name]) > self._n_settings(telling)
            if not telling or is_new or name == "state":
                telling.append(name)
        return telling

    def _settings_of_rows(self, names: list[str]) -> list[tuple[Any, ...]]:
        return [tuple(self.data[name][row] for name in names) for row in range(len(self.model))]

    def _n_settings(self, names: list[str]) -> int:
        return len(set(self._settings_of_rows(names)))
