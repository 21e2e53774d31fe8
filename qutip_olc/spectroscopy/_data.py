"""Checking a table of measured shifts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import Array, suggest

COLUMNS = ("excitation", "shift", "shift_error", "n_atoms")
_RULES: dict[str, tuple[Callable[[Array], Array], str]] = {
    "excitation": (
        lambda x: (x >= 0) & (x <= 1),
        "a fraction from 0 to 1 (for percent, put (%) in a file's header)",
    ),
    "shift": (np.isfinite, "a finite number"),
    "shift_error": (lambda x: np.isfinite(x) & (x > 0), "above zero (or leave the column out)"),
    "n_atoms": (lambda x: np.isfinite(x) & (x > 0), "above zero"),
}


def row_names(count: int) -> list[str]:
    """Return how messages refer to the rows of a mapping."""
    return [f"row {index + 1} of data" for index in range(count)]


def checked_data(data: Mapping[str, Any], rows: Sequence[str] | None = None) -> dict[str, Array]:
    """Return the known columns as arrays. ``rows`` names each row for the messages."""
    given = list(data.keys())
    for name in given:
        if name not in COLUMNS:
            raise ValueError(f"data has the unknown column {name!r}; {suggest(name, COLUMNS)}")
    for name in COLUMNS[:2]:
        if name not in given:
            raise ValueError(f"data needs the column {name!r}, but has only {given}")
    columns = {}
    for name in (name for name in COLUMNS if name in given):
        try:
            values = np.array(data[name], float)
        except (TypeError, ValueError):
            raise TypeError(f"data[{name!r}] must hold numbers, got {data[name]!r:.80}") from None
        count = np.size(data["excitation"])
        if values.shape != (count,) and (values.ndim or name in COLUMNS[:2]):
            raise ValueError(f"data[{name!r}] must have {count} rows, got shape {values.shape}")
        values = np.broadcast_to(values, count).copy()
        is_valid, rule = _RULES[name]
        for row in np.flatnonzero(~is_valid(values))[:1]:
            place = (rows or row_names(count))[row]
            raise ValueError(f"{place}: {name} must be {rule}, got {values[row]:g}")
        columns[name] = values
    if (
        "n_atoms" in columns
        and (columns["n_atoms"] % 1 == 0).all()
        and (columns["n_atoms"] < 1e9).all()
    ):
        columns["n_atoms"] = columns["n_atoms"].astype(int)
    return columns
