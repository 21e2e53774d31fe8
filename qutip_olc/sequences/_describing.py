"""A sequence in words: as a sum that can be pasted back, and as the rows of a table."""

import math
from collections.abc import Sequence
from typing import Any

from .._display import changed_fields, shown
from ._base import Segments
from ._repeats import runs_of

# The fields that have a column of their own, with its heading.
_COLUMNS = {
    "duration": "duration (s)",
    "area": "area (rad)",
    "rabi_frequency": "Rabi frequency (Hz)",
    "phase": "phase (rad)",
    "detuning": "detuning (Hz)",
}


def sum_of(segments: Segments) -> str:
    """Return the expression that makes these segments, with repeated patterns as products."""
    terms: list[str] = []
    for run in runs_of(segments):
        pattern = segments[run.pattern]
        if run.count == 1:
            terms += map(repr, pattern)
        elif len(pattern) == 1:
            terms.append(f"{run.count} * {pattern[0]!r}")
        else:
            terms.append(f"{run.count} * ({sum_of(pattern)})")
    return " + ".join(terms)


def columns_of(segments: Segments) -> dict[str, Sequence[str]]:
    """Return the columns that are not empty, with a row for each segment of each pattern."""
    rows = []
    for run in runs_of(segments):
        for index, segment in enumerate(segments[run.pattern], run.start):
            fields = changed_fields(segment)
            row = {"index": str(index), "segment": type(segment).__name__}
            row |= {head: _cell(name, fields.pop(name, None)) for name, head in _COLUMNS.items()}
            row["also"] = ", ".join(f"{name}={shown(value)}" for name, value in fields.items())
            row["block repeats"] = f"{run.count} times" if run.count > 1 else ""
            rows.append(row)
    columns: dict[str, Sequence[str]] = {name: [row[name] for row in rows] for name in rows[0]}
    return {name: cells for name, cells in columns.items() if any(cells)}


def _cell(name: str, value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return "varies"
    return f"{value / math.pi:.4g}π" if name in ("area", "phase") else f"{value:.6g}"
