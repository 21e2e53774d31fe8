"""What all pictures share."""

from typing import Any

from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers differ as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX"
GREY = "#777777"
_FIGURE_SIZE = (6.4, 4.2)


def axes(fig: Figure | None, ax: Axes | None) -> tuple[Figure, Axes]:
    """Return the figure and axes to draw on, as QuTiP's plots do."""
    if ax is not None:
        figure: Any = ax.figure
        return fig or figure, ax
    fig = fig or pyplot.figure(figsize=_FIGURE_SIZE, layout="constrained")
    return fig, fig.gca()


def new_figure() -> Figure:
    """Return a figure for a file, which needs no screen."""
    return Figure(_FIGURE_SIZE, layout="constrained")


def style(index: int) -> dict[str, Any]:
    """Return the colour and marker of a series."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as a formula, or from hiding it."""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def with_power_of_ten(axis: Axis) -> None:
    """Write small ticks with a common power of ten. The data keep their unit, for overlays."""
    formatter = axis.get_major_formatter()
    if isinstance(formatter, ticker.ScalarFormatter):  # A user's logarithmic axis has another.
        formatter.set_powerlimits((-3, 5))
        formatter.set_useMathText(True)


def zero_line(ax: Axes) -> None:
    """Mark zero on the vertical axis."""
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
