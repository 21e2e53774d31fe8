"""Curves with their errors, and a legend that tells them apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._checks import Array
from ._style import style

_DENSE = 25  # points beyond which a band replaces markers and error bars
_SERIES = "qutip-olc series"
_VISIBLE = 0.01  # of the range of a curve; a smaller error hides behind its line
_OF_BARS = ("capsize", "capthick", "ecolor", "elinewidth", "errorevery")
# A legend has these after its curves, since they belong to all of them.
_MARKS = ("zero crossing", "method error", "error from the inputs")
_MOST_TRAITS = 3  # in the name of a curve


def series(
    ax: Axes,
    x: Any,
    y: Any,
    errors: Any,
    label: str | None,
    line: str = "-",
    look: Mapping[str, Any] | None = None,
    traits: dict[str, str] | None = None,
) -> Any:
    """Draw one series with its errors, and return its colour.

    ``look`` has the user's keywords for Matplotlib. Without a label, `add_legend` names the series
    by those of its ``traits`` in which it differs from others.
    """
    own = style(sum(drawn.get_gid() == _SERIES for drawn in ax.lines))
    own |= {"linestyle": line, "markersize": 4, "label": label}
    given = cbook.normalize_kwargs(dict(look or {}), Line2D)
    x, y, errors = np.array(np.broadcast_arrays(*map(np.atleast_1d, (x, y, errors))))
    named: Any
    if len(x) > _DENSE and line:
        of_line: dict[str, Any] = own | {"marker": ""}
        of_line |= {key: value for key, value in given.items() if key not in _OF_BARS}
        named = drawn = ax.plot(x, y, **of_line)[0]
        ax.fill_between(x, y - errors, y + errors, color=drawn.get_color(), alpha=0.3, linewidth=0)
    else:
        keywords: dict[str, Any] = own | {"capsize": 2} | given
        named = ax.errorbar(x, y, errors if errors.any() else None, **keywords)
        drawn = named[0]
    drawn.set_gid(_SERIES)
    named.traits = traits if label is None else None
    return drawn.get_color()


def beside(
    ax: Axes, x: Any, y: Any, errors: Any, colour: Any, label: str = "method error", width: int = 3
) -> None:
    """Draw an error that is not in the error bars as pale thick bars, if it can be seen."""
    if _can_be_seen(y, errors):
        finite = np.where(np.isfinite(errors), errors, np.nan)
        look: dict[str, Any] = {"fmt": "none", "alpha": 0.3, "elinewidth": width, "color": colour}
        ax.errorbar(x, y, finite, label=_once(ax, label), **look)


def band(ax: Axes, x: Array, y: Array, errors: Any, colour: Any, label: str) -> None:
    """Draw an error that all points share as a band, if it can be seen."""
    if _can_be_seen(y, errors):
        look: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0}
        ax.fill_between(x, y - errors, y + errors, label=_once(ax, label), **look)


def mark_crossing(ax: Axes, place: float, error: float, colour: Any) -> None:
    """Mark a zero crossing, with its error."""
    look: dict[str, Any] = {"fmt": "D", "markerfacecolor": "white", "capsize": 4, "zorder": 5}
    ax.errorbar(place, 0, xerr=error, color=colour, label=_once(ax, "zero crossing"), **look)


def _can_be_seen(y: Any, errors: Any) -> bool:
    if errors is None:
        return False
    size = np.max(errors, where=np.isfinite(errors), initial=0)
    return bool(size > _VISIBLE * np.ptp(np.append(np.real(y), 0), axis=0))


def _once(ax: Axes, label: str) -> str | None:
    return None if label in ax.get_legend_handles_labels()[1] else label


def add_legend(ax: Axes) -> None:
    """Name each unlabelled series by what sets it apart, and show a legend if anything is named."""
    artists: list[Any] = [*ax.lines, *ax.containers]
    unnamed = [artist for artist in artists if getattr(artist, "traits", None)]
    keys = dict.fromkeys(key for artist in unnamed for key in artist.traits)
    differing = [key for key in keys if len({artist.traits.get(key) for artist in unnamed}) > 1]
    for artist in unnamed:
        words = [artist.traits[key] for key in differing[:_MOST_TRAITS] if key in artist.traits]
        artist.set_label(", ".join(words) or "_nolegend_")
    entries = list(zip(*ax.get_legend_handles_labels(), strict=True))
    entries.sort(key=lambda entry: entry[1] in _MARKS)
    if entries:
        ax.legend(*zip(*entries, strict=True))
