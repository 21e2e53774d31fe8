"""The parts of an .xlsx file: a zip archive of XML, with one part for each sheet.

Only the parts that are asked for are unpacked, and a sheet is read row by row. openpyxl takes two
passes for values and formulas, makes an object of every empty cell, and cannot open Strict Open
XML. So it only supplies the built-in number formats and the arithmetic of cell names.
"""

import functools
import importlib
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from xml.etree import ElementTree

from .._decoding import plain_characters
from .._grid import Row
from .._numbers import Cell
from ._number_formats import as_shown, is_plain

MAX_UNPACKED = 20_000_000  # bytes, of the parts that are read
MAX_CELLS = 250_000  # that are filled, on the sheet that is read
_CHUNK = 2**16  # bytes that are parsed at once

# The font Symbol shows Greek letters for Latin ones, and has private codes for them as well.
_SYMBOL_LETTERS = str.maketrans(
    "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ",
    "αβχδεφγηιϕκλµνοπθρστυϖωξψζΑΒΧΔΕΦΓΗΙϑΚΛΜΝΟΠΘΡΣΤΥςΩΞΨΖ",
)
_SYMBOL_CODES = {0xF000 + latin: greek for latin, greek in _SYMBOL_LETTERS.items()}
_RAISED = str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻")


class TooLargeWorkbook(ValueError):
    """The needed parts of a workbook exceed `MAX_UNPACKED` or `MAX_CELLS`."""


class Area(NamedTuple):
    """A rectangle of cells, both ends included. Rows count from 1, and places in a row from 0."""

    first_place: int
    first_row: int
    last_place: int
    last_row: int


@functools.cache
def _place_of_letters(letters: str) -> int:
    return openpyxl_module("utils.cell").column_index_from_string(letters) - 1


def openpyxl_module(name: str) -> Any:
    """Return a module of openpyxl, or say which extra brings it."""
    try:
        importlib.import_module("openpyxl")
        return importlib.import_module(f"openpyxl.{name}")
    except ImportError:
        raise ImportError(
            "reading a workbook needs openpyxl; install qutip-olc with the 'excel' extra, or save "
            "the sheet as CSV"
        ) from None


def area_of(reference: str) -> Area:
    """Return the cells of a reference such as "B2" or "$B$2:C9"."""
    first_column, first_row, last_column, last_row = openpyxl_module("utils.cell").range_boundaries(
        reference
    )
    return Area(first_column - 1, first_row, last_column - 1, last_row)


def cell_name(row: int, place: int) -> str:
    """Return a name such as "B2"."""
    return f"{openpyxl_module('utils.cell').get_column_letter(place + 1)}{row}"


@dataclass
class Sheet:
    """One sheet. Its other fields fill up while ``rows``, of the filled cells, are taken."""

    rows: Iterator[Row]
    formulas: dict[tuple[int, int], ElementTree.Element] = field(default_factory=dict)
    merged: list[Area] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)


def _unescaped(text: str) -> str:
    """Return a text in which a code such as _x000D_ has become its character."""
    return re.sub("_x([0-9A-Fa-f]{4})_", lambda code: chr(int(code[1], 16)), text)


class _Font(NamedTuple):
    """What a font does to the meaning of a text."""

    is_symbol: bool = False
    is_raised: bool = False

    @classmethod
    def of(cls, element: ElementTree.Element) -> Self:
        settings = {child.tag.rpartition("}")[2]: child.get("val", "") for child in element}
        name = settings.get("rFont") or settings.get("name", "")
        return cls(name.lower() == "symbol", settings.get("vertAlign") == "superscript")

    def shows(self, text: str) -> str:
        """Return the characters that a reader sees."""
        text = plain_characters(_unescaped(text)).translate(_SYMBOL_CODES)
        if self.is_symbol:
            text = text.translate(_SYMBOL_LETTERS)
        return text.translate(_RAISED) if self.is_raised else text


def _text_of(item: ElementTree.Element, cells_font: _Font) -> str:
    """Return the text of a string, which may consist of runs in several fonts."""
    text = cells_font.shows(item.findtext("{*}t") or "")
    for run in item.iterfind("{*}r"):
        own_font = run.find("{*}rPr")
        font = cells_font if own_font is None else _Font.of(own_font)
        text += font.shows(run.findtext("{*}t") or "")
    return " ".join(text.split())


class Workbook:
    """An open .xlsx file. Elements are found by their names alone, in any namespace."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._unpacked = 0
        self._built_in_formats = openpyxl_module("styles.numbers").BUILTIN_FORMATS
        main = next(iter(self._related("", "officeDocument").values()))
        self._main = main
        root = self._parsed(main)
        sheet_parts = self._related(main, "worksheet")
        self.parts: dict[str, str] = {}  # of each sheet, by its name
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            key = next(value for name, value in sheet.items() if name.endswith("}id"))
            if key in sheet_parts:  # Others are charts.
                self.parts[sheet.get("name", "")] = sheet_parts[key]
        defined = root.iterfind("{*}definedNames/{*}definedName")
        self._defined_names = {entry.get("name", ""): entry.text or "" for entry in defined}
        settings = root.find("{*}calcPr")
        wanted = "" if settings is None else settings.get("fullCalcOnLoad")
        self.asks_for_calculation = wanted in ("1", "true")

    def require_room(self, parts: list[str]) -> None:
        """Count these parts as unpacked. An archive never gives more than it declares."""
        self._unpacked += sum(self._archive.getinfo(part).file_size for part in parts)
        if self._unpacked > MAX_UNPACKED:
            raise TooLargeWorkbook(
                f"unpacks to {self._unpacked / 1e6:.0f} MB, over the limit of "
                f"{MAX_UNPACKED // 10**6} MB"
            )

    def _xml(self, part: str) -> bytes:
        xml = self._archive.read(part)
        # No workbook declares entities, which could unfold to any size.
        if b"<!DOCTYPE" in xml:
            raise ValueError("it declares a document type")
        return xml

    def _parsed(self, part: str) -> ElementTree.Element:
        self.require_room([part])
        return ElementTree.fromstring(self._xml(part))

    def _related(self, part: str, kind: str) -> dict[str, str]:
        """Return the parts of one kind to which a part refers, by their keys."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        if listing not in self._archive.namelist():
            return {}
        return {
            link.attrib["Id"]: posixpath.normpath(
                posixpath.join("/", folder, link.attrib["Target"])
            )[1:]
            for link in self._parsed(listing)
            if link.attrib["Type"].endswith(f"/{kind}")
        }

    @functools.cached_property
    def _strings(self) -> list[ElementTree.Element]:
        """The texts that all sheets share. Each is decoded only when a cell needs it."""
        parts = self._related(self._main, "sharedStrings").values()
        return [item for part in parts for item in self._parsed(part)]

    @functools.cached_property
    def _formats(self) -> dict[str, str]:
        """The number format of each style that changes the meaning of a number."""
        formats = {}
        for part in self._related(self._main, "styles").values():
            root = self._parsed(part)
            codes = dict(self._built_in_formats)
            for entry in root.iterfind("{*}numFmts/{*}numFmt"):
                codes[int(entry.attrib["numFmtId"])] = entry.attrib["formatCode"]
            for index, style in enumerate(root.iterfind("{*}cellXfs/{*}xf")):
                code = codes.get(int(style.get("numFmtId", 0)), "General")
                if not is_plain(code):
                    formats[str(index)] = code
        return formats

    @functools.cached_property
    def _fonts(self) -> dict[str, _Font]:
        """The font of each style."""
        fonts: dict[str, _Font] = {}
        for part in self._related(self._main, "styles").values():
            root = ElementTree.fromstring(self._xml(part))
            listed = dict(enumerate(map(_Font.of, root.iterfind("{*}fonts/{*}font"))))
            for index, style in enumerate(root.iterfind("{*}cellXfs/{*}xf")):
                fonts[str(index)] = listed.get(int(style.get("fontId", 0)), _Font())
        return fonts

    def named_ranges(self, name: str) -> dict[str, str]:
        """Return what the workbook's names and the columns of a sheet's tables stand for."""
        ranges = dict(self._defined_names)
        for part in self._related(self.parts[name], "table").values():
            table = self._parsed(part)
            area = area_of(table.attrib["ref"])
            columns = table.iterfind("{*}tableColumns/{*}tableColumn")
            for place, column in enumerate(columns, area.first_place):
                cells = f"{cell_name(area.first_row, place)}:{cell_name(area.last_row, place)}"
                ranges[f"{table.get('displayName')}[{column.get('name')}]"] = cells
        return ranges

    def total_rows(self, name: str) -> list[Area]:
        """Return the rows of totals at the foot of a sheet's tables."""
        areas = []
        for part in self._related(self.parts[name], "table").values():
            table = self._parsed(part)
            if count := int(table.get("totalsRowCount", 0)):
                area = area_of(table.attrib["ref"])
                areas.append(area._replace(first_row=area.last_row - count + 1))
        return areas

    def sheet(self, name: str) -> Sheet:
        """Return a sheet, of which nothing is read until its rows are taken."""
        sheet = Sheet(iter(()))
        sheet.rows = self._rows(self.parts[name], sheet)
        return sheet

    def _rows(self, part: str, sheet: Sheet) -> Iterator[Row]:
        parser: Any = ElementTree.XMLPullParser(["end"])
        number = 0
        n_cells = 0
        xml = self._xml(part)
        for start in range(0, len(xml), _CHUNK):
            parser.feed(xml[start : start + _CHUNK])
            for _, element in parser.read_events():
                tag = element.tag
                if tag.endswith("}row"):
                    number = int(element.get("r", number + 1))
                    cells = self._cells(element, number, sheet)
                    if element.get("hidden") in ("1", "true"):
                        sheet.hidden_rows.add(number)
                    element.clear()
                    n_cells += len(cells)
                    if n_cells > MAX_CELLS:
                        raise TooLargeWorkbook(f"has a sheet of over {MAX_CELLS:,} filled cells")
                    if cells:
                        yield Row(number, cells)
                elif tag.endswith("}mergeCell"):
                    sheet.merged.append(area_of(element.attrib["ref"]))
        parser.close()

    def _cells(self, row: ElementTree.Element, number: int, sheet: Sheet) -> dict[int, Cell]:
        """Return the filled cells of a row, by their places."""
        namespace = row.tag.removesuffix("row")
        value_tag = namespace + "v"
        formula_tag = namespace + "f"
        formats = self._formats
        cells: dict[int, Cell] = {}
        place = -1
        for cell in row:
            name = cell.get("r")
            place = _place_of_letters(name.rstrip("0123456789")) if name else place + 1
            stored = cell.findtext(value_tag)
            kind = cell.get("t", "n")
            formula = cell.find(formula_tag)
            if formula is not None:
                sheet.formulas[number, place] = formula
            if kind == "n" and stored:
                number_format = formats.get(cell.get("s", "0"))
                value = float(stored)
                cells[place] = as_shown(value, number_format) if number_format else value
            elif kind == "n" and formula is not None:  # It was never calculated.
                cells[place] = "=" + (formula.text or "…")
            elif text := self._text(cell, kind, stored or ""):
                cells[place] = text
        return cells

    def _text(self, cell: ElementTree.Element, kind: str, stored: str) -> str:
        font = self._fonts.get(cell.get("s", "0"), _Font())
        if kind == "s":
            return _text_of(self._strings[int(stored)], font)
        if kind == "inlineStr":
            return "".join(_text_of(item, font) for item in cell.findall("{*}is"))
        if kind == "b":
            return "TRUE" if stored == "1" else "FALSE"
        return " ".join(font.shows(stored).split())
