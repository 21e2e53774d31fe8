"""An uncertainty budget."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..plotting._latex import as_latex
from ..plotting._style import GREY, literal, number_text, set_title, style, symbol
from ..sequences._sequence import segments_of
from ..storage._files import PathLike, write_atomically
from ._axes import label_shift_axis
from ._base import Columns, EnsembleResult
from ._scales import Scale

_REMARKS = {
    "unresolved": "under two of its own sampling errors; lower target_tol to resolve it",
    "not linear": "the row holds the second order too, and its sign means little",
    "one-sided": "the input has no valid value on the other side",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BudgetResult(EnsembleResult):
    """The result of `shift_budget`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    shift, shift_error : float
        The line centre in Hz, and its sampling error alone.
    excitation : float
        As in `ShiftResult`.
    lock : str or float
        As given.
    fit_error : float, ndarray or None
        In Hz, from the covariance of the ``fit`` that gave the scattering lengths.
    values, errors, units : dict
        Each input's value, standard error and unit.
    contributions, contribution_errors : dict
        The change of the shift in Hz when an input rises by its error, and the sampling error of
        that change.
    remarks : dict
        "unresolved", "not linear" or "one-sided", for the inputs to which one applies.
    labels : dict
        Your names for the rows.
    fitted : tuple of str
        The lengths whose errors are in ``fit_error``.
    notes : tuple of str
        What the total leaves out of a ``fit`` or holds beyond its covariance, and which numbers
        stay fixed while an input varies.
    correlations : dict
        The coefficients of pairs of inputs.
    correlation_variance : float
        What they add to the square of the total, in Hz². Its root, with its sign, is a row.

    See Also
    --------
    shift_budget : What each uncertain input adds to the error.
    EnsembleResult : What all results of an ensemble share.
    """

    shift: float
    shift_error: float
    excitation: float
    lock: str | float
    fit_error: float | None
    values: dict[str, float]
    errors: dict[str, float]
    units: dict[str, str]
    contributions: dict[str, float]
    contribution_errors: dict[str, float]
    remarks: dict[str, str]
    labels: dict[str, str]
    fitted: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    correlations: dict[tuple[str, str], float] = field(default_factory=dict)
    correlation_variance: float = 0.0

    _unit = " Hz"

    @property
    def total_error(self) -> float:
        """The contributions and the sampling, method and fit errors in quadrature, in Hz.

        Its square also holds ``correlation_variance``.
        """
        return self._rows["total"]

    @property
    def fractional_shift(self) -> float:
        """Δν/ν₀."""
        return self.shift / self._clock_frequency

    @property
    def fractional_total_error(self) -> float:
        """The total error of Δν/ν₀."""
        return self.total_error / self._clock_frequency

    def to_latex(self, path: PathLike | None = None) -> str:
        """Return the table as a LaTeX tabular, and write it to ``path`` if that is given.

        Parameters
        ----------
        path : str or path, optional
            The file, which is replaced.

        Returns
        -------
        str
            The table.
        """
        title, columns, notes = self._layout()
        hertz = Scale.of_shifts(self.total_error)
        shift_row = {
            "input": "shift",
            hertz.heading("contribution"): hertz.cell(self.shift, self.total_error),
        }
        if self.ensemble.clock:
            fraction = Scale.fractional(self.total_error, self._clock_frequency)
            shift_row[fraction.heading("fractional")] = fraction.cell(self.shift, self.total_error)
        columns = {name: [*cells, shift_row.get(name, "")] for name, cells in columns.items()}
        notes[0] = f"excitation {self.excitation:.4f}"  # The shift has moved from it to its row.
        text = as_latex(title, columns, notes)
        if path is not None:
            write_atomically(path, text)
        return text

    @property
    def _rows(self) -> dict[str, float]:
        own = {"sampling": self.shift_error, "method": self.method_error, "fit": self.fit_error}
        rows = self.contributions | {k: float(v) for k, v in own.items() if v is not None}
        total = math.hypot(*rows.values())
        if self.correlations:
            variance = self.correlation_variance
            rows["correlations"] = math.copysign(math.sqrt(abs(variance)), variance)
            total = math.sqrt(max(total**2 + variance, 0))
        return rows | {"total": total}

    @property
    def _names(self) -> list[str]:
        return [self.labels.get(name, name) for name in self._rows]

    @property
    def _exact_lengths(self) -> list[str]:
        """The lengths that act, but have no error in the total."""
        if self.ensemble.clock is None:
            return []
        names = self.ensemble.clock._acting_lengths(self._loses_atoms)
        return [name for name in names if name not in self.fitted and not self._has_error(name)]

    def _has_error(self, name: str) -> bool:
        return bool(self.errors.get(name) or self.errors.get(f"common {name}"))

    @property
    def _note_on_pulses(self) -> str:
        """What the pulses keep when an input changes the mean Rabi factor."""
        pulses = [
            s
            for s in segments_of(self.sequence)
            if s._drive.rabi_frequency and not s._drive.has_own_terms
        ]
        keep_area = {getattr(pulse, "area", None) is not None for pulse in pulses}
        if keep_area == {True}:
            return "each pulse keeps its area when an input changes, as if calibrated again"
        if keep_area == {False}:
            return "each pulse keeps its duration when an input changes, and so not its area"
        return "when an input changes, a pulse keeps its area or its duration, whichever was given"

    def _csv_columns(self) -> dict[str, Any]:
        rows = self._rows | {"shift": self.shift}

        def column(entries: dict[str, Any]) -> list[Any]:
            return [entries.get(name) for name in rows]

        fractions = {k: v / self._clock_frequency for k, v in rows.items() if self.ensemble.clock}
        return {
            "input": [*self._names, "shift"],
            "value": column(self.values),
            "standard_error": column(self.errors),
            "unit": column(self.units),
            "contribution (Hz)": column(rows),
            "contribution_error (Hz)": column(self.contribution_errors),
            "fractional": column(fractions),
            "remark": column(self.remarks),
        }

    def _cells(self, scale: Scale) -> list[str]:
        """Return the rows in one unit, all to the decimal place of the total's fourth digit."""
        total = self.total_error / scale.size
        is_finite = math.isfinite(total) and self.total_error > scale.noise
        decimals = max(0, 3 - math.floor(math.log10(total))) if is_finite else 0
        cells = []
        for name, value in self._rows.items():
            error = self.contribution_errors.get(name, 0.0) / scale.size
            cell = f"{round(value / scale.size, decimals) + 0.0:.{decimals}f}"
            cells.append(f"{cell} ± {error:.{decimals}f}" if round(error, decimals) else cell)
        return cells

    def _table(self) -> tuple[str, Columns, list[str]]:
        rows = self._rows
        values = {
            name: Scale.natural(self.units[name], value or self.errors[name]).text(
                value, self.errors[name]
            )
            for name, value in self.values.items()
        }
        hertz = Scale.of_shifts(self.total_error)
        columns: Columns = {
            "input": self._names,
            "value": [values.get(name, "") for name in rows],
            hertz.heading("contribution"): self._cells(hertz),
        }
        notes = [
            f"shift {hertz.text(self.shift, self.total_error)} at excitation {self.excitation:.4f}"
        ]
        if self.ensemble.clock:
            fraction = Scale.fractional(self.total_error, self._clock_frequency)
            columns[fraction.heading("fractional")] = self._cells(fraction)
            notes[0] += (
                f"; fractional ({fraction.cell(self.shift, self.total_error)}) × {fraction.symbol}"
            )
        if self.correlations:
            pairs = (
                f"{one} and {other} {rho:g}" for (one, other), rho in self.correlations.items()
            )
            notes.append(
                f"correlations: {', '.join(pairs)}; their row's square counts with its sign"
            )
        if self._exact_lengths:
            notes.append(f"scattering lengths taken as exact: {', '.join(self._exact_lengths)}")
        notes += [*self.notes, self._note_on_pulses]
        if self.remarks:
            columns["remark"] = [self.remarks.get(name, "") for name in rows]
            notes += [
                f"{word}: {text}"
                for word, text in _REMARKS.items()
                if word in self.remarks.values()
            ]
        if self.method_error is None:
            notes.append("the method's error was not estimated, and is not in the total")
        return "Uncertainty budget", columns, notes

    @property
    def _has_method_error(self) -> bool:
        return False  # it is a row, and needs no note

    def _draw(self, ax: Axes, label: str | None, look: dict[str, Any]) -> None:
        rows = self._rows
        colours = [style(0)["color"] if name in self.contributions else GREY for name in rows]
        colours[-1] = style(1)["color"]
        errors = [self.contribution_errors.get(name, np.nan) for name in rows]
        own: dict[str, Any] = {"xerr": errors, "color": colours, "label": label}
        ax.barh(range(len(rows)), list(rows.values()), **own | look)
        names = [
            literal(self.labels[name]) if name in self.labels else symbol(name) for name in rows
        ]
        remarks = [f" ({self.remarks[name]})" if name in self.remarks else "" for name in rows]
        ax.set_yticks(range(len(rows)), [a + b for a, b in zip(names, remarks, strict=True)])
        ax.axvline(0, color=GREY, linewidth=0.6)
        ax.set_ylim(len(rows) - 0.4, -0.6)
        label_shift_axis(ax, self.ensemble, "contribution", axis="x")
        hertz = Scale.of_shifts(self.shift)
        set_title(ax, [number_text(f"shift {hertz.text(self.shift, self.total_error)}")])
