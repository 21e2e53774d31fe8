"""Pictures of ensemble results."""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._checks import Array
from ..ensembles._occupation import size_of
from ..results._base import EnsembleResult, Result
from ..results._budget import BudgetResult
from ..results._flop import FlopResult
from ..results._interleaved import InterleavedResult
from ..results._results import CONDITIONS, ExpectResult, FitResult, ShiftResult, SpectrumResult
from ..results._scales import Scale
from ..results._sweep import SweepResult
from ..results._text import with_error
from ..spectroscopy._methods import METHODS
from ._style import GREY, axes, literal, style, with_power_of_ten, zero_line

_DENSE = 25  # points beyond which a band replaces markers and error bars
_SERIES = "qutip-olc series"


def plot_result(
    result: Result, fig: Figure | None, ax: Axes | None, label: str | None
) -> tuple[Figure, Axes]:
    """Draw any result, in the next colour if the axes already hold others."""
    fig, ax = axes(fig, ax)
    _draw(result, ax, label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return fig, ax


def series(ax: Axes, x: Array, y: Array, errors: Array, label: str | None, line: str = "-") -> str:
    """Draw one series with its errors, and return its colour."""
    look = style(sum(drawn.get_gid() == _SERIES for drawn in ax.lines))
    x, y, errors = np.array(np.broadcast_arrays(*map(np.atleast_1d, (x, y, errors))))
    if len(x) > _DENSE and line:
        drawn = ax.plot(x, y, line, color=look["color"], label=label)[0]
        ax.fill_between(x, y - errors, y + errors, color=look["color"], alpha=0.3, linewidth=0)
    else:
        bars = errors if errors.any() else None
        drawn = ax.errorbar(
            x, y, bars, linestyle=line, markersize=4, capsize=2, label=label, **look
        )[0]
    drawn.set_gid(_SERIES)
    return look["color"]


def _beside(
    ax: Axes, x: Any, y: Any, errors: Any, colour: str, label: str = "method error", width: int = 3
) -> None:
    """Draw an error that is not in the error bars, as pale thick bars."""
    if errors is not None and np.any(errors):
        is_new = label not in ax.get_legend_handles_labels()[1]
        look: dict[str, Any] = {"fmt": "none", "alpha": 0.3, "elinewidth": width, "color": colour}
        ax.errorbar(
            x,
            y,
            np.where(np.isfinite(errors), errors, np.nan),
            label=label if is_new else None,
            **look,
        )


def _label_shift_axes(ax: Axes) -> None:
    zero_line(ax)
    ax.set(xlabel="excitation fraction", ylabel="density shift (Hz)")
    with_power_of_ten(ax.yaxis)


def _name_of_method(result: EnsembleResult) -> str:
    return result.settings["method"].replace("_", " ")


def _line_of(result: EnsembleResult) -> str:
    return "-" if METHODS[result.settings["method"]].solves_each_site else "--"


@functools.singledispatch
def _draw(result: Result, ax: Axes, label: str | None) -> None:
    raise TypeError(f"cannot plot a {type(result).__name__}")


@_draw.register
def _shift(result: ShiftResult, ax: Axes, label: str | None) -> None:
    label = label or _name_of_method(result)
    scan = result.sequence if isinstance(result.sequence, list) else [result.sequence]
    # The excitation falls again beyond the top of the flop, so the line follows the pulse area.
    order = np.argsort([sequence[0]._angle(1.0) for sequence in scan], kind="stable")
    x, y, errors = (
        np.atleast_1d(v)[order] for v in (result.excitation, result.shift, result.shift_error)
    )
    colour = series(ax, x, y, errors, label, _line_of(result))
    _beside(ax, result.excitation, result.shift, result.fit_error, colour, "error from the fit", 6)
    _beside(ax, result.excitation, result.shift, result.method_error, colour)
    _label_shift_axes(ax)


@_draw.register
def _sweep(result: SweepResult, ax: Axes, label: str | None) -> None:
    points = result.values[result._axis]
    scale = Scale.natural(result.units[result._axis], points)
    x = points / scale.size
    label = label or _name_of_method(result)
    order = np.argsort(x)
    colour = series(
        ax, x[order], result.shift[order], result.shift_error[order], label, _line_of(result)
    )
    _beside(ax, x, result.shift, result.fit_error, colour, "error from the fit", 6)
    _beside(ax, x, result.shift, result.method_error, colour)
    _label_shift_axes(ax)
    ax.set_xlabel(literal(scale.heading(result._axis)))


@_draw.register
def _spectrum(result: SpectrumResult, ax: Axes, label: str | None) -> None:
    order = np.argsort(result.detunings)
    x, y, errors = (
        v[order] for v in (result.detunings, result.excitation, result.excitation_error)
    )
    colour = series(ax, x, y, errors, label, _line_of(result))
    _beside(ax, result.detunings, result.excitation, result.method_error, colour)
    ax.set(xlabel="detuning (Hz)", ylabel="excitation fraction")


@_draw.register
def _expect(result: ExpectResult, ax: Axes, label: str | None) -> None:
    parts = result._series()
    for name, values, errors, of_method in parts:
        if label is None:
            text = literal(name)
        elif len(parts) == 1:
            text = label
        else:
            text = f"{label}: {literal(name)}"
        colour = series(ax, result.times, values, errors, text, _line_of(result))
        _beside(ax, result.times, values, of_method, colour)
    ax.set(xlabel="time (s)", ylabel=literal(parts[0][0]) if len(parts) == 1 else "mean value")


@_draw.register
def _fit(result: FitResult, ax: Axes, label: str | None) -> None:
    data = result.data
    count = len(result.model)
    errors = data.get("shift_error", np.zeros(count))
    # The last condition that varies is the axis. Each setting of the others gets a curve.
    present = [k for k in CONDITIONS if k in data]
    varied = [k for k in present if np.ptp(data[k]) and k != "n_low"] or present or ["row"]
    along = data.get(varied[-1], np.arange(1, count + 1))
    curves = np.array([np.zeros(count), *(data[k] for k in varied[:-1])]).T
    for index, values in enumerate(np.unique(curves, axis=0)):
        rows = np.flatnonzero((curves == values).all(axis=1))
        rows = rows[np.argsort(along[rows])]
        named = (
            f"{'lock' if k == 'lock' else 'N'} = {v:g}"
            for k, v in zip(varied, values[1:], strict=False)
        )
        name = ", ".join([label or "data", *named])
        x = along[rows]
        colour = series(ax, x, data["shift"][rows], errors[rows], name, line="")
        ax.plot(x, result.model[rows], "_-", color=colour, label=None if index else "fit")
        if result.method_error is not None:
            _beside(ax, x, result.model[rows], result.method_error[rows], colour)
    lengths = (
        f"{name} = {with_error(getattr(result.scattering, name), error)} a₀"
        for name, error in result.errors.items()
    )
    ax.set_title(", ".join(lengths), fontsize="medium")
    _label_shift_axes(ax)
    if varied[-1] != "excitation":
        ax.set_xlabel({"lock": "lock offset (Hz)", "row": "row"}.get(varied[-1], "atom number"))
    if "n_high" in data:
        ax.set_ylabel("high − low (Hz)")


@_draw.register
def _budget(result: BudgetResult, ax: Axes, label: str | None) -> None:
    rows = result._rows
    colours = [style(0)["color"] if name in result.contributions else GREY for name in rows]
    colours[-1] = style(1)["color"]
    errors = [result.contribution_errors.get(name, np.nan) for name in rows]
    ax.barh(range(len(rows)), list(rows.values()), xerr=errors, color=colours, label=label)
    remarks = (f" ({result.remarks[name]})" if name in result.remarks else "" for name in rows)
    names = [literal(name) + remark for name, remark in zip(result._names, remarks, strict=True)]
    ax.set_yticks(range(len(rows)), names)
    ax.axvline(0, color=GREY, linewidth=0.6)
    ax.set(xlabel="change of the shift per standard error (Hz)", ylim=(len(rows) - 0.4, -0.6))
    with_power_of_ten(ax.xaxis)
    ax.set_title(f"shift {with_error(result.shift, result.total_error)} Hz", fontsize="medium")


@_draw.register
def _interleaved(result: InterleavedResult, ax: Axes, label: str | None) -> None:
    x = result.excitation
    true = result.low_shift
    errors = result.low_shift_error
    start = f"{label}: " if label else ""
    line = "-"
    lower = size_of(result.low.n_atoms)
    upper = size_of(result.high.n_atoms)
    _label_shift_axes(ax)
    if np.size(x) == 1:  # One sequence is drawn against the atom number.
        x = lower
        at_high = result.extrapolated * upper / lower
        ax.plot(
            [0, upper], np.append(0, at_high), "--", color=GREY, label="slope of the difference"
        )
        series(
            ax,
            np.array([x, upper]),
            np.append(true, result.high_shift),
            np.append(errors, result.high_shift_error),
            start + "true",
            "",
        )
        ax.set_xlabel("atom number")
        line = ""
    else:
        series(ax, x, true, errors, start + "true, low")
    inferred = result.extrapolated
    colour = series(ax, x, inferred, result.extrapolated_error, start + "extrapolated", line)
    if result.method_error is not None:  # it is that of the difference
        _beside(ax, x, inferred, result.method_error * lower / (upper - lower), colour)


@_draw.register
def _flop(result: FlopResult, ax: Axes, label: str | None) -> None:
    figure: Any = ax.figure
    if (place := ax.get_subplotspec()) is None:
        below = ax.inset_axes((0, -0.35, 1, 0.3), sharex=ax)
    else:
        grid = place.subgridspec(2, 1, height_ratios=(3, 1))
        ax.set_subplotspec(grid[0])
        below = figure.add_subplot(grid[1], sharex=ax)
    times = result.data["time"]
    errors = result.data.get("excitation_error", np.zeros(1))
    colour = series(ax, 1e3 * times, result.data["excitation"], errors, label or "data", line="")
    fine = np.linspace(0, times.max(), 200 + int(20 * result.rabi_frequency * times.max()))
    ax.plot(1e3 * fine, result._curve(fine), color=colour, label="fit")
    series(below, 1e3 * times, result.residuals, errors, None, line="")
    zero_line(below)
    below.set(xlabel="pulse time (ms)", ylabel="residual")
    ax.tick_params(labelbottom=False)
    ax.set_ylabel("excitation fraction")
    ax.set_title(
        ", ".join(f"{k} = {text}" for k, text in result._fitted.items()), fontsize="medium"
    )
