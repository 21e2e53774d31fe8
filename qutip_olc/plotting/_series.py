"""Curves with their errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import Array
from ._style import style, with_power_of_ten, zero_line

_DENSE = 25  # points beyond which a band replaces markers and error bars
_SERIES = "qutip-olc series"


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


def beside(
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


def label_shift_axes(ax: Axes) -> None:
    zero_line(ax)
    ax.set(xlabel="excitation fraction", ylabel="density shift (Hz)")
    with_power_of_ten(ax.yaxis)
