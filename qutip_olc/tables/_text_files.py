"""Tables in text, as people and their programs write them."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ._columns import UNIT_COLUMN
from ._grid import COMMENT, Grid, Remark, Row, is_note, read_places, starts_the_data
from ._headers import is_header, joined_header, recognised, spaced_headers
from ._kinds import Kind
from ._numbers import PLUS_MINUS, parse_number

Line = tuple[int, list[Any]]  # its number, and the texts of its cells

LONGEST_PREAMBLE = 1000  # lines before the header
_DELIMITERS = "\t;,|"
_SPACES = " "  # as a delimiter, any run of them
_LONGEST_HEADER = 10_000  # characters
_MOST_WRAPPED = 12  # lines over which the quoted cells of a header may run
_TELLING_ROWS = 20  # from which the delimiter of the rows is found
_TELLING_TIMES = 5  # ascending values that show a column to hold times


@dataclass(frozen=True)
class _Header:
    """The header of a text. Lines are counted from 1.

    With spaces as the delimiter there can be several ``readings``, ways to cut it into cells.
    """

    kind: Kind
    line: int
    last_line: int
    text: str
    delimiter: str
    readings: list[list[str]]


def grid_of_text(kind: Kind, lines: list[str], path: Path) -> Grid:
    """Return the header and the rows of the table in a text."""
    header = _with_delimiter_of_rows(_find_header(kind, lines, path), lines)
    data = _data_lines(list(_cells_of_lines(lines, header, path)), header)
    if not data:
        raise ValueError(f"{path} has no data rows below its header in line {header.line}")
    row_numbers = {line: k for k, (line, _) in enumerate(data, 1)}

    def place_of(line: int, place: int | None) -> str:
        return f"{path}, line {line} (row {row_numbers[line]})"

    names = _column_names(header, data)
    # Without any decimal point, a surplus cell may be what follows a decimal comma.
    has_whole_cells = header.delimiter != "," or any("." in c for _, cells in data for c in cells)
    for line, cells in data:
        if not _fits(cells, names, header, has_whole_cells):
            raise _wrong_width(place_of(line, None), len(cells), len(names), header.delimiter)
    rows = [Row(line, dict(enumerate(cells))) for line, cells in data]
    remarks = list(_remarks(lines, header, names, data))
    return Grid(path.name, "line", f"{path}, line {header.line}", place_of, names, rows, remarks)


def _fits(cells: list[str], names: list[str], header: _Header, has_whole_cells: bool) -> bool:
    """Tell whether it is certain under which name each cell of a row stands."""
    if header.delimiter == _SPACES:
        return len(cells) == len(names)
    if len(cells) <= len(names):
        return True
    is_note = not any(map(parse_number, cells[len(names) :]))
    return has_whole_cells and (is_note or len(cells) <= _full_width(header))


def _full_width(header: _Header) -> int:
    """Return how many cells a header has, with the empty ones at its end."""
    return len(next(csv.reader([header.text], delimiter=header.delimiter), []))


def _wrong_width(place: str, n_cells: int, n_names: int, delimiter: str) -> ValueError:
    remedy = "give every column a name"
    if delimiter == ",":
        remedy += " or, with decimal commas, separate the columns by semicolons"
    elif delimiter == _SPACES:
        remedy += ", and put a name with spaces in quotes or into columns="
    return ValueError(f"{place} has {n_cells} cells, but the header has {n_names}; {remedy}")


# Finding the header


def _find_header(kind: Kind, lines: list[str], path: Path) -> _Header:
    """Return the last header before the data, since a title can name the columns too."""
    header = None
    header_is_comment = True
    for index, text in enumerate(lines[:LONGEST_PREAMBLE]):
        if header and index < header.last_line:
            continue
        is_comment = bool(COMMENT.match(text))
        candidate = _as_header(kind, lines, index)
        if candidate:
            is_clearer = header and header.delimiter == _SPACES != candidate.delimiter
            if header_is_comment or not is_comment or is_clearer:
                header = candidate
                header_is_comment = is_comment
        elif header and not is_comment and _delimiter_of(text, header):
            break
    if header is None:
        first = next((text.strip() for text in lines if text.strip()), "")
        seen = f"its line 1 of text is {first[:60]!r}" if first else "it is empty"
        raise ValueError(
            f"{path} has no header line that names {kind.wanted}; {seen}. If a column has another "
            f"name, {kind.how_to_name(kind.measured)}"
            + kind.hint_at_log(re.split("[\t;,| ]", first))
        )
    return header


def _as_header(kind: Kind, lines: list[str], index: int) -> _Header | None:
    """Return the header that starts in this line, if one does."""
    text, last_line = _unwrapped(lines, index)
    if len(text) > _LONGEST_HEADER:
        return None
    following = lines[last_line] if last_line < len(lines) else ""
    for delimiter in _DELIMITERS:
        cells = _split(text, delimiter)
        joined = joined_header(kind, cells, _split(following, delimiter))
        if joined is not None and not COMMENT.match(following):
            if is_header(kind, joined):
                return _Header(kind, index + 1, last_line + 1, text, delimiter, [joined])
        elif is_header(kind, cells):
            return _Header(kind, index + 1, last_line, text, delimiter, [cells])

    comment = COMMENT.match(text)
    bare = text[comment.end() :] if comment else text
    readings = [cells for cells in spaced_headers(kind, bare) if is_header(kind, cells)]
    if not readings or _has_wider_gaps(bare, lines[last_line:], readings):
        return None
    return _Header(kind, index + 1, last_line, text, _SPACES, readings)


def _unwrapped(lines: list[str], index: int) -> tuple[str, int]:
    """Return a line joined with those over which its quoted cells run, and the last's number."""
    text = lines[index]
    last_line = index + 1
    while text.count('"') % 2 and last_line < min(index + _MOST_WRAPPED, len(lines)):
        text = f"{text} {lines[last_line]}"
        last_line += 1
    return (lines[index], index + 1) if text.count('"') % 2 else (text, last_line)


def _has_wider_gaps(text: str, below: list[str], readings: list[list[str]]) -> bool:
    """Tell whether something else than single spaces parts the cells of a line and its rows.

    Its spaces then belong to names, and cutting at them would move the columns over.
    """
    row = next((line for line in below[:_TELLING_ROWS] if re.match(r"\s*[-+.]?\d", line)), "")
    for gap in (*map(re.escape, _DELIMITERS), r" {2,}"):
        cells = re.split(gap, text.strip())
        if len(cells) > 1 and len(cells) == len(re.split(gap, row.strip())):
            return cells not in readings
    return False


# Cutting lines into cells


def _split(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line, which may be commented out."""
    comment = COMMENT.match(text)
    heads_row_numbers = delimiter != _SPACES and text.strip().startswith("#" + delimiter)
    if comment and not heads_row_numbers:
        text = text[comment.end() :]
    if delimiter == _SPACES:
        text = _single_spaced(text)
    reader = csv.reader([text[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True)
    return _trimmed(next(reader, []))


def _single_spaced(text: str) -> str:
    """Return a line with one space between its cells, and none around a ±."""
    return re.sub(f" ?({PLUS_MINUS}) ?", r"\1", " ".join(text.split()))


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter_of(text: str, header: _Header) -> str | None:
    """Return the delimiter that makes a line a row of numbers: if possible, the header's."""
    widths = [len(reading) for reading in header.readings]
    for delimiter in header.delimiter + _DELIMITERS + _SPACES:
        cells = _split(text, delimiter)
        n_numbers = sum(parse_number(cell) is not None for cell in cells)
        if n_numbers >= 2 and (delimiter == header.delimiter or len(cells) in widths):
            return delimiter
    return None


def _with_delimiter_of_rows(header: _Header, lines: list[str]) -> _Header:
    """Return the header with its rows' delimiter. numpy.savetxt writes any text above them."""
    body = lines[header.last_line : header.last_line + LONGEST_PREAMBLE]
    of_each_row = (_delimiter_of(text, header) for text in body if not COMMENT.match(text))
    delimiters = set(itertools.islice(filter(None, of_each_row), _TELLING_ROWS))
    return replace(header, delimiter=delimiters.pop()) if len(delimiters) == 1 else header


def _cells_of_lines(lines: list[str], header: _Header, path: Path) -> Iterator[Line]:
    """Yield each line below the header that is not empty or a comment."""
    body = [_without_comment(text, header.delimiter) for text in lines[header.last_line :]]
    if header.delimiter == _SPACES:
        body = [_single_spaced(text) for text in body]
        if not any(UNIT_COLUMN.fullmatch(cell) for cell in header.readings[0]):
            space_before_unit = r"(?<=[\d)]) (?=([kmuµ]?Hz|[muµn]?s|%)( |$))"
            body = [re.sub(space_before_unit, "", text) for text in body]
    feed = (text + "\n" for text in body)
    reader = csv.reader(feed, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.last_line + 1
    try:
        for row in reader:
            if cells := _trimmed(row):
                yield line, cells
            line = header.last_line + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line}: unbalanced quotes or a huge cell ({error})"
        ) from None


def _without_comment(text: str, delimiter: str) -> str:
    if COMMENT.match(text):
        return ""
    if '"' in text:
        if delimiter == _SPACES:
            return text
        # The csv module allows no space after a closing quote.
        return re.sub(f'" +(?=[{delimiter}]|$)', '"', text)
    start = r"\s#\s" if delimiter == _SPACES else r"(?<=\d) +#"
    comment = re.search(start, text[:_LONGEST_HEADER])
    return text[: comment.start()] if comment else text


# Telling data from the rest


def _data_lines(lines: list[Line], header: _Header) -> list[Line]:
    """Return the lines from the first row of data on, without notes and repeated headers."""
    places = read_places(header.kind, header.readings[0])

    def is_further_header(line: Line) -> bool:
        _, cells = line
        if header.delimiter != _SPACES:
            cells = [cells[place] for place in places if place < len(cells)]
        return not starts_the_data(cells)

    return [
        (number, cells)
        for number, cells in itertools.dropwhile(is_further_header, lines)
        if cells not in header.readings and not is_note(cells)
    ]


def _column_names(header: _Header, data: list[Line]) -> list[str]:
    """Return the header's cells. R and pandas leave out the one above their row names."""
    width = len(data[0][1])
    for names in header.readings:
        if len(names) == width:
            return names
    for names in header.readings:
        lacks_one = len(data) > 1 and all(len(cells) == len(names) + 1 for _, cells in data)
        ends_in_empty_name = header.delimiter != _SPACES and _full_width(header) > len(names)
        if lacks_one and not ends_in_empty_name and _starts_with_row_names(header, names, data):
            return ["", *names]
    return header.readings[0]


def _starts_with_row_names(header: _Header, names: list[str], data: list[Line]) -> bool:
    """Tell whether the first cell of each row is certain to be its name, and no value."""
    labels = [cells[0] for _, cells in data]
    if len(set(labels)) < len(labels):
        return False
    if not any(map(parse_number, labels)):
        return True
    if not all(map(str.isdecimal, labels)) or labels != sorted(labels, key=int):
        return False
    counts_rows = int(labels[0]) <= 1 and int(labels[-1]) - int(labels[0]) == len(labels) - 1
    heading = recognised(header.kind, names[0])
    is_from_r = header.text.startswith('"')
    if heading is None or heading.name.startswith("n_"):  # That column may count by itself.
        return counts_rows and is_from_r
    if heading.name == "excitation":
        # A fraction has no whole values, and a percentage does not run 0, 1, 2.
        return counts_rows or not heading.unit
    if heading.name == "time":
        # Whole milliseconds do run 0, 1, 2. But the excitation after them would not keep rising.
        seconds = [parse_number(cells[1]) for _, cells in data]
        values = [number.value for number in seconds if number]
        return len(values) >= _TELLING_TIMES and values == sorted(values)
    return counts_rows and heading.name == header.kind.measured


def _remarks(
    lines: list[str], header: _Header, names: list[str], data: list[Line]
) -> Iterator[Remark]:
    """Yield all the text that is not read as the header or as a number."""
    rows = dict(data)
    first_data_line = data[0][0]
    # A unit among a row's ignored cells is theirs, unless their name says that it is a unit.
    unit_places = [place for place, name in enumerate(names) if "unit" in name.lower()]
    for line, text in enumerate(lines, 1):
        if line in rows:
            unit_cells = [cell for place, cell in enumerate(rows[line]) if place in unit_places]
            text = " ".join([*unit_cells, text.partition("#")[2]])
        if not text.strip() or header.line <= line <= header.last_line:
            continue
        is_near_header = header.line - 2 <= line < first_data_line
        cells = _cells_under_names(text, header.delimiter, len(names)) if is_near_header else []
        yield Remark(line, text, cells, is_below_header=line > header.line)


def _cells_under_names(text: str, delimiter: str, width: int) -> list[str] | None:
    """Return the cells of a line near the header, as far as they stand in its columns."""
    cells = _split(text, delimiter)
    if cells and (delimiter == _SPACES or len(cells) == 1):
        cuts = [_split(text, mark) for mark in _DELIMITERS + _SPACES]
        cuts += [cut[1:] for cut in cuts if cut and re.fullmatch("(?i)units?:?", cut[0])]
        return next((cut for cut in cuts if len(cut) == width), [])
    return cells if len(cells) <= width else None
