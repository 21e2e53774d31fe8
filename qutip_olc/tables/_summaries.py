"""Rows that sum up the others, such as their mean. They are no data, and must not be fitted."""

import math
import re
from dataclasses import replace

from ._grid import Grid, Row
from ._numbers import Cell, parse_number

_OF_ALL = (
    r"(?:(?:grand|weighted|overall|sub)[ -]?)?(?:means?|averages?|avg|totals?|sum|median|"
    r"mittelwert|summe|gesamt|moyenne|somme|media|promedio|σ|ø)\.?"
)
_OF_SPREAD = (
    r"std|st\.? ?dev\.?|standard (?:deviation|error)|sd|sem|count|min(?:imum)?|max(?:imum)?"
)
_SUMMARY = re.compile(rf"\W*({_OF_ALL})\W*", re.IGNORECASE)
_SPREAD = re.compile(rf"\W*({_OF_SPREAD})\W*", re.IGNORECASE)
_MAYBE_SUMMARY = re.compile(rf"{_OF_ALL}\b", re.IGNORECASE)
_SAME = 0.01  # the relative difference up to which a value counts as the others' mean or sum


def _is_word(cell: Cell | None) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(r"[^\W\d][^\d]*", cell))


def _label(row: Row) -> str:
    """Return the text in a row's first filled cell, or nothing if that holds a number."""
    first = next((cell for cell in row.cells.values() if cell != ""), "")
    return first if isinstance(first, str) and first[:1] not in "+-.0123456789" else ""


def without_summaries(grid: Grid, read_places: list[int], measured_place: int) -> Grid:
    """Return the grid without the rows that say they are summaries, and refuse doubtful ones."""
    labels = [_label(row) for row in grid.rows]
    is_summary = [bool(label and _SUMMARY.fullmatch(label)) for label in labels]
    words = [k for k, label in enumerate(labels) if _is_word(label) and not is_summary[k]]
    # Among names such as "low" and "high", "max" is one more name.
    if all(_SPREAD.fullmatch(labels[k]) for k in words):
        for k in words:
            is_summary[k] = True
    if all(is_summary):  # Then the word only says how each row was found.
        return grid

    kept = [row for row, summary in zip(grid.rows, is_summary, strict=True) if not summary]
    notes = [
        f"left out {grid.row_word} {row.number} ({label})"
        for row, label, summary in zip(grid.rows, labels, is_summary, strict=True)
        if summary
    ]
    grid = replace(grid, rows=kept, notes=[*grid.notes, *notes])
    doubtful = _doubtful_row(kept, read_places, measured_place)
    if doubtful is not None:
        raise ValueError(
            f"{grid.place_of(doubtful.number, None)} looks like a summary of the other rows; leave "
            "it out (with # in its first cell), or label it as the others are"
        )
    return grid


def _doubtful_row(rows: list[Row], read_places: list[int], measured_place: int) -> Row | None:
    """Return a row that may be a summary or may be data, if there is one."""
    if len(rows) < 3:
        return None
    labelled = [row for row in rows if _MAYBE_SUMMARY.match(_label(row))]
    if 0 < len(labelled) < len(rows):
        return labelled[0]

    *others, last = rows
    for place, cell in last.cells.items():
        if (
            isinstance(cell, str)
            and _SUMMARY.fullmatch(cell)
            and others[-1].cells.get(place) != cell
        ):
            return last
    first_place = min(others[0].cells)
    other_labels = [row.cells.get(first_place, "") for row in others]
    if first_place in read_places or "" in other_labels:
        return None
    label = last.cells.get(first_place, "")
    if _is_word(label) and not any(map(_is_word, other_labels)):
        return last
    if label == "" and _is_mean_or_sum(last, others, measured_place):
        return last
    return None


def _is_mean_or_sum(row: Row, others: list[Row], place: int) -> bool:
    numbers = [parse_number(each.cells.get(place, "")) for each in (row, *others)]
    if None in numbers:
        return False
    value, *values = (number.value for number in numbers if number)
    summaries = (sum(values), sum(values) / len(values))
    return any(math.isclose(value, summary, rel_tol=_SAME) for summary in summaries)
