"""Reading measured shifts from tables as people save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from .._checks import Array, warn
from .._files import PathLike, checked_path
from ..spectroscopy._data import COLUMNS, checked_data
from ._decoding import plain_characters, read_text
from ._headers import Column, columns_of, is_header, spaced_headers, unit_factor, unread_errors
from ._numbers import Number, parse_number

_SPACES = " "
_LONGEST_PREAMBLE = 1000  # lines before the header
_LONGEST_HEADER = 10_000
# A spreadsheet's error values, such as #N/A, are bad data and no comment.
_COMMENT = re.compile(
    r"\s*\"?(#(?!N/A|DIV/0|VALUE|REF!|NUM!|NAME\?|NULL|##+[,;\t])|//|%(?![,;\t]|\s+\w?Hz))+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Header:
    line: int  # counted from 1
    delimiter: str
    readings: list[list[str]]  # with spaces as the delimiter, there can be several


def read_shifts(path: PathLike) -> dict[str, Array]:
    """Read a table of measured density shifts, of up to 2 MB.

    The header names the columns ``excitation`` and ``shift``, and optionally ``shift_error`` and
    ``n_atoms``: in any order and letter case, or by a usual synonym, with an optional unit as in
    "Shift (mHz)" or "Excitation (%)". Other columns are ignored. The delimiter, decimal mark and
    encoding are detected; title lines, comments and empty rows are skipped.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    dict of str to ndarray
        The columns that are present. Shifts are in Hz, and excitations are fractions.

    Raises
    ------
    ValueError
        With the line and the cause, wherever the file is wrong or could be read in two ways.
    """
    return read_table(path)[0]


def read_table(path: PathLike) -> tuple[dict[str, Array], list[str]]:
    """Return the columns, and a name for each row."""
    source = checked_path("path", path)
    lines = plain_characters(read_text(source)).split("\n")
    header = _find_header(lines, source)
    rows = list(_rows(lines, header, source))
    width = len(rows[0][1]) if rows else 0
    cells = next((cells for cells in header.readings if len(cells) == width), header.readings[0])
    try:
        columns = columns_of(cells)
        if rows and not any(parse_number(cell) for cell in rows[0][1] if cell != "1"):
            columns, rows = _with_unit_row(columns, rows)
        factors = _factors(columns)
    except ValueError as error:
        raise ValueError(f"{source}, line {header.line}: {error}") from None
    for cell in unread_errors(cells, columns):
        warn(
            f"{source}: the column {cell!r} is ignored; name it shift_error to use it", UserWarning
        )
    rows = [(line, row) for line, row in rows if row != cells and not _is_note(row)]
    if not rows:
        raise ValueError(f"{source} has no data rows below its header in line {header.line}")
    names = [f"{source}, line {line} (row {index + 1})" for index, (line, _) in enumerate(rows)]
    numbers = [
        _numbers(row, len(cells), header.delimiter, columns, name)
        for (_, row), name in zip(rows, names, strict=True)
    ]
    _require_one_mark(numbers, names)
    table = {
        name: [
            _scaled(row[name], columns[name], factors[name], at)
            for row, at in zip(numbers, names, strict=True)
        ]
        for name in COLUMNS
        if name in columns
    }
    return checked_data(table, names), names


def _as_header(text: str, line: int) -> _Header | None:
    if len(text) > _LONGEST_HEADER:
        return None
    comment = _COMMENT.match(text)
    bare = text[comment.end() :] if comment else text
    for delimiter in "\t;,|":
        # A lone "#" heads a column of row numbers.
        source = text if text.strip().startswith("#" + delimiter) else bare
        cells = _cells(next(csv.reader([source], delimiter=delimiter, skipinitialspace=True), []))
        if is_header(cells):
            return _Header(line, delimiter, [cells])
    readings = [cells for cells in spaced_headers(bare) if is_header(cells)]
    return _Header(line, _SPACES, readings) if readings else None


def _find_header(lines: list[str], source: Path) -> _Header:
    """Return the last header before the data, since a title can name the columns too."""
    header, is_comment = None, True
    for index, text in enumerate(lines[:_LONGEST_PREAMBLE]):
        commented = bool(_COMMENT.match(text))
        if found := _as_header(text, index + 1):
            if (
                is_comment
                or not commented
                or (header and header.delimiter == _SPACES != found.delimiter)
            ):
                header, is_comment = found, commented
        elif header and not commented:
            cells = re.split(r"[\s;|]+" if header.delimiter != "," else ",", text[:_LONGEST_HEADER])
            if sum(parse_number(cell.strip('" ')) is not None for cell in cells) >= 2:
                break
    if header is None:
        first = next((text.strip() for text in lines if text.strip()), "")
        raise ValueError(
            f"{source} has no header line that names the columns 'excitation' and 'shift'; "
            + (f"its line 1 of text is {first[:60]!r}" if first else "it is empty")
        )
    return header


def _cells(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: list[str], header: _Header, source: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row that is not empty or a comment."""
    body = [_without_comment(text, header.delimiter) for text in lines[header.line :]]
    if header.delimiter == _SPACES:
        body = [" ".join(text.split()) for text in body]
    feed = (text + "\n" for text in body)
    reader = csv.reader(feed, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for row in reader:
            if cells := _cells(row):
                yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{source}, line {line}: unbalanced quotes or a huge cell ({error})"
        ) from None


def _without_comment(text: str, delimiter: str) -> str:
    if _COMMENT.match(text):
        return ""
    if '"' in text:  # the csv module allows no space after a closing quote
        return re.sub(f'" +(?=[{delimiter}]|$)', '"', text) if delimiter != _SPACES else text
    remark = re.search(r"(?<=\d) +#" if delimiter != _SPACES else r"\s#\s", text[:_LONGEST_HEADER])
    return text[: remark.start()] if remark else text


def _is_note(row: list[str]) -> bool:
    """A line of words, such as a subtitle or a footer, has one cell and starts with no number."""
    return len(row) == 1 and not re.match(r"[-+.,\d]|nan|inf", row[0], re.IGNORECASE)


def _with_unit_row(
    columns: dict[str, Column], rows: list[tuple[int, list[str]]]
) -> tuple[dict[str, Column], list[tuple[int, list[str]]]]:
    units = [re.sub("^-$", "", cell.strip("()[] ")) for cell in rows[0][1]]
    if not any(re.search("hz$|^%$", unit, re.IGNORECASE) for unit in units):
        return columns, rows
    merged = {}
    for name, column in columns.items():
        unit = units[column.index] if column.index < len(units) else ""
        if unit and column.unit and unit != column.unit:
            raise ValueError(f"{name} is in {column.unit} here, but in {unit} in the next row")
        merged[name] = replace(column, unit=unit or column.unit)
    return merged, rows[1:]


def _factors(columns: dict[str, Column]) -> dict[str, float]:
    factors = {n: unit_factor(n, c.unit) if c.unit else 1.0 for n, c in columns.items()}
    error = columns.get("shift_error")
    if error and not error.unit:
        factors["shift_error"] = factors["shift"]
    elif error and not columns["shift"].unit and factors["shift_error"] != 1:
        raise ValueError(f"the error is in {error.unit}, but the shift has no unit; give it one")
    return factors


def _numbers(
    row: list[str], width: int, delimiter: str, columns: dict[str, Column], place: str
) -> dict[str, Number]:
    if len(row) > width or (delimiter == _SPACES and len(row) < width):
        hint = "; with decimal commas, separate the columns by semicolons" * (delimiter == ",")
        raise ValueError(f"{place} has {len(row)} cells, but the header has {width}{hint}")
    numbers = {}
    for name, column in columns.items():
        cell = row[column.index] if column.index < len(row) else ""
        number = parse_number(cell)
        if number is None:
            problem = f"is {cell[:40]!r}, not a finite number" if cell else "is missing"
            raise ValueError(f"{place}: {name} {problem}; correct the row, or start it with #")
        numbers[name] = number
    return numbers


def _require_one_mark(numbers: list[dict[str, Number]], names: list[str]) -> None:
    """In 1,234 or 1.234 the mark may group thousands, so the other cells must vouch for it."""
    certain = {n.mark for row in numbers for n in row.values() if n.certain and n.mark} or {"."}
    for row, place in zip(numbers, names, strict=True):
        for name, number in row.items():
            if not number.certain and certain != {number.mark}:
                raise ValueError(
                    f"{place}: in {name}, {number.mark!r} may be a decimal mark or group "
                    "thousands; use one decimal mark throughout, and no grouping"
                )


def _scaled(number: Number, column: Column, factor: float, place: str) -> float:
    if number.unit:
        try:
            own = unit_factor(column.name, number.unit)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        if column.unit and own != factor:
            raise ValueError(
                f"{place}: {column.name} is in {number.unit}, but the header says {column.unit}"
            )
        factor = own
    # Rounding away the last bit gives the number that the same value in Hz would.
    return number.value * factor if factor >= 1 else float(f"{number.value * factor:.15g}")
