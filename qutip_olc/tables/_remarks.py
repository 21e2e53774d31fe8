"""Units in the text around a table's numbers, which must not be dropped with that text."""

import re
from typing import NamedTuple

from ._grid import COMMENT, Grid, Remark
from ._headers import BARE_ERROR, Column, Heading, is_header, recognised, spaced_headers
from ._kinds import Kind
from ._units import (
    OTHER_UNIT,
    POWER_OF_TEN,
    fraction_scale,
    is_unit,
    unit_factor,
    without_superscripts,
)

_FILLERS = re.compile(
    r"\b(units?|name|in|is|are|all|the|of|given|values?|column|and|label)\b", re.IGNORECASE
)
_SCALES = re.compile(r"unit|scale|multipl|[×*]|\b(x|per) ?\d", re.IGNORECASE)
_SCALE_IN_PROSE = re.compile(
    rf"(?:units?(?: of|:)?|scaled?(?: by|:)?|multiplied by|\bin|(?<![\d.])(?<![\d.] )[x×(\[])\s*"
    rf"({POWER_OF_TEN})",
    re.IGNORECASE,
)
_FRACTIONAL_SHIFTS = re.compile(
    r"fractional(\W+\w+){0,2}\W+shift|shifts?(\W+\w+){0,2}\W+fractional"
)
_LONGEST_CLAUSE = 100  # characters before a unit that are searched for its column
_LONGEST_HEADER = 1000  # characters
_IGNORED = "a column that is not read"


class _Mention(NamedTuple):
    """A unit in prose, and the column that the words before it name. That may be empty."""

    line: int
    column: str
    unit: str


def with_unit_rows(
    kind: Kind, columns: dict[str, Column], remarks: list[Remark]
) -> tuple[dict[str, Column], list[Remark]]:
    """Return the columns with the units that rows of units give, and the other remarks."""
    columns = dict(columns)
    prose = []
    for remark in remarks:
        units = _unit_row(kind, columns, remark)
        if units is None:
            prose.append(remark)
            continue
        for name, unit in units.items():
            earlier = columns[name].unit
            if earlier and unit_factor(kind, name, earlier) != unit_factor(kind, name, unit):
                raise ValueError(
                    f"{name} is in {earlier} here, but in {unit} in line {remark.line}"
                )
            columns[name] = columns[name]._replace(unit=unit)
    return columns, prose


def _unit_row(kind: Kind, columns: dict[str, Column], remark: Remark) -> dict[str, str] | None:
    """Return the units in a row of units or a further row of names, or None for other text."""
    original_cells = remark.cells or []
    cells = [
        re.sub(r"^in |^-+$|^unnamed.*", "", cell.strip("()[]/ "), flags=re.IGNORECASE)
        for cell in original_cells
    ]
    units = {}
    for name, column in columns.items():
        cell = cells[column.place] if column.place < len(cells) else ""
        if not cell:
            continue
        if heading := recognised(kind, original_cells[column.place]):
            cell = heading.unit
        elif not is_unit(kind, name, cell) and not (OTHER_UNIT.search(cell) and " " not in cell):
            is_label = column.place == 0 or not name.startswith(kind.scaled)  # such as "units"
            if remark.is_below_header and is_label:
                continue
            return None
        if cell:
            units[name] = cell
    if any(name.startswith(kind.scaled) for name in units):
        return units
    # Units that fill a cell of their own belong to the ignored column above it.
    n_in_cells = sum(bool(kind.unit_in_prose.fullmatch(cell)) for cell in cells[1:])
    has_loose_units = len(kind.unit_in_prose.findall(remark.text)) != n_in_cells
    return units if remark.is_below_header and cells and not has_loose_units else None


def with_units_from_prose(
    kind: Kind, columns: dict[str, Column], header: list[str], prose: list[Remark]
) -> dict[str, Column]:
    """Return the columns with the units that prose gives them, or refuse one without a place.

    This is for a table whose scaled column, the shift or the time, has no unit of its own.
    """
    columns = dict(columns)
    ignored_titles = {_words(cell) for cell in header if not recognised(kind, cell)} - {""}
    mentions = [mention for remark in prose for mention in _mentions(kind, remark, ignored_titles)]
    for mention in mentions:
        name = mention.column
        if name in columns and name.startswith(kind.scaled) and not columns[name].unit:
            columns[name] = columns[name]._replace(unit=mention.unit)

    placed_units = {m.unit for m in mentions if m.column and columns[kind.scaled].unit}
    for mention in mentions:
        if mention.column == _IGNORED or (not mention.column and mention.unit in placed_units):
            continue
        is_its_own = mention.column.startswith(kind.scaled) and mention.column in columns
        used_unit = columns[mention.column if is_its_own else kind.scaled].unit
        if not _is_same_unit(kind, mention.unit, used_unit):
            raise _unplaced(kind, mention.line, mention.unit)
    if not columns[kind.scaled].unit and kind.fields[kind.scaled].may_be_fractional:
        columns[kind.scaled] = _with_fraction_from_prose(kind, columns[kind.scaled], prose)
    return columns


def require_one_header(kind: Kind, columns: dict[str, Column], grid: Grid) -> None:
    """Refuse text among the rows that gives the columns another order or another unit."""
    first_headings = [recognised(kind, cell) for cell in grid.header]
    ignored_titles = {_words(cell) for cell in grid.header if not recognised(kind, cell)} - {""}
    for remark in grid.remarks:
        if not grid.rows[0].number < remark.line < grid.rows[-1].number:
            continue
        text = COMMENT.sub("", remark.text, count=1) if COMMENT.match(remark.text) else remark.text
        readings = [re.split("[\t;,|]", text), *spaced_headers(kind, text[:_LONGEST_HEADER])]
        headers = [
            [recognised(kind, c) for c in cells] for cells in readings if is_header(kind, cells)
        ]
        is_header_again = any(_named(header) == _named(first_headings) for header in headers)
        has_all_names = any(len(_named(header)) >= len(columns) for header in headers)
        differs = has_all_names and not is_header_again
        for mention in [] if is_header_again else _mentions(kind, remark, ignored_titles):
            is_bare = not mention.column and not _words(kind.unit_in_prose.sub("", text))
            name = kind.scaled if is_bare else mention.column
            if name in columns and name.startswith(kind.scaled):
                own_unit = columns[name].unit or columns[kind.scaled].unit
                differs |= not _is_same_unit(kind, mention.unit, own_unit)
        if differs:
            raise ValueError(
                f"{grid.row_word} {remark.line} is {text.strip()[:60]!r}, which gives the rows "
                "below it other columns or units than this header; make all rows follow one header"
            )


def _named(headings: list[Heading | None]) -> list[Heading]:
    return [heading for heading in headings if heading is not None]


def _is_same_unit(kind: Kind, mentioned: str, used: str) -> bool:
    used_factor = unit_factor(kind, kind.scaled, used)
    if not is_unit(kind, kind.scaled, mentioned) or mentioned[0] == "M":
        return False
    return unit_factor(kind, kind.scaled, mentioned) == used_factor


def _unplaced(kind: Kind, line: int, unit: str) -> ValueError:
    plain, milli = kind.fields[kind.scaled].units.listed.split(", ")[:2]
    return ValueError(
        f"the {kind.scaled} has no unit of its own, but line {line} names {unit}; write the right "
        f"one into the header or into columns=, as in '{kind.scaled} ({milli})' or "
        f"'{kind.scaled} ({plain})'"
    )


def _with_fraction_from_prose(kind: Kind, column: Column, prose: list[Remark]) -> Column:
    """Return the column of shifts with a power of ten, as in "shifts in units of 1e-19"."""
    for remark in prose:
        text = without_superscripts(remark.text).lower()
        if _FRACTIONAL_SHIFTS.search(text):
            column = column._replace(is_fractional=True)
        for scale in _SCALE_IN_PROSE.finditer(text):
            is_about_shifts = "shift" in text[: scale.start()].rpartition(";")[2]
            is_fraction = fraction_scale(scale[1]) is not None
            is_new = column.unit and fraction_scale(column.unit) != fraction_scale(scale[1])
            if is_new or not (is_about_shifts and is_fraction):
                raise _unplaced(kind, remark.line, f"the scale {scale[1]}")
            column = column._replace(unit=scale[1])
    return column


def _words(text: str) -> str:
    """Return the words of a text in lower case, without those that name nothing."""
    meaningful = _FILLERS.sub(" ", text.replace("_", " "))
    return " ".join(re.findall(r"[^\W_]+", meaningful)).lower()


def _mentions(kind: Kind, remark: Remark, ignored_titles: set[str]) -> list[_Mention]:
    """Return each unit in a remark, unless it belongs to a value such as "80 kHz"."""
    text = remark.text
    mentions = []
    end = 0
    for match in kind.unit_in_prose.finditer(text):
        before = text[max(end, match.start() - _LONGEST_CLAUSE) : match.start()]
        end = match.end()
        subject = _words(before)
        last_clause = _words(re.split("[,;]", before)[-1])
        heading = recognised(kind, subject) or recognised(kind, last_clause)
        follows_number = re.search(r"\d[\s,;\"]*$", before)
        precedes_number = re.match(r"[\s)\]:=,;\"]+[-+]?\d", text[end:])
        is_value = follows_number or precedes_number
        if heading and not is_value:
            column = kind.error if heading.name == BARE_ERROR else heading.name
            mentions.append(_Mention(remark.line, column, match[0]))
        elif subject in ignored_titles:
            mentions.append(_Mention(remark.line, _IGNORED, match[0]))
        elif not is_value or _SCALES.search(before):
            mentions.append(_Mention(remark.line, "", match[0]))
    return mentions
