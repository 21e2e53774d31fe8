"""Formulas whose stored values are no data: summaries of other rows, and placeholders."""

import re
from xml.etree.ElementTree import Element

from .._grid import Row
from .._numbers import Cell, Number
from ._xlsx import Sheet, Workbook, area_of, cell_name, openpyxl_module

_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_RANGE = re.compile(rf"(?<![!\w$]){_CELL}:{_CELL}")
_SINGLE_CELL = re.compile(rf"(?<![!:\w$]){_CELL}(?![:(\w])")
_WHOLE_COLUMNS = re.compile(r"(?<![!\w$])(\$?[A-Z]{1,3}):(\$?[A-Z]{1,3})(?![\w$])")
_SUMS_UP = re.compile(
    r"\b(AVERAGE|SUM|SUBTOTAL|AGGREGATE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|TRIMMEAN)[\w.]*\(",
    re.IGNORECASE,
)


class Formulas:
    """The formulas of a sheet whose rows have all been read. ``name`` is the sheet's."""

    def __init__(self, book: Workbook, name: str, sheet: Sheet, rows: list[Row]) -> None:
        asks_for_calculation = book.asks_for_calculation
        self._named_ranges = book.named_ranges(name) if sheet.formulas else {}
        self._own_sheet = re.compile(rf"(?<![\w'])'?{re.escape(name)}'?!")
        self._elements = sheet.formulas
        self._cells = {row.number: row.cells for row in rows}
        # A formula that was filled down is stored once, in its first cell.
        self._shared: dict[str | None, tuple[tuple[int, int], Element]] = {
            element.get("si"): (position, element)
            for position, element in sheet.formulas.items()
            if element.text and element.get("t") == "shared"
        }
        # A library that writes formulas cannot calculate them, and may store 0 for all.
        all_zero = all(_is_zero(self._value(*position)) for position in sheet.formulas)
        self._are_uncalculated = all_zero and (asks_for_calculation or len(sheet.formulas) > 1)

    def _value(self, row: int, place: int) -> Cell | None:
        return self._cells.get(row, {}).get(place)

    def has(self, row: int, place: int) -> bool:
        """Tell whether a cell holds a formula."""
        return (row, place) in self._elements

    def text(self, row: int, place: int) -> str:
        """Return the formula of a cell, without its equals sign, or nothing."""
        element = self._elements.get((row, place))
        if element is None:
            return ""
        if element.text or element.get("si") not in self._shared:
            return element.text or ""
        first_position, first = self._shared[element.get("si")]
        translator = openpyxl_module("formula.translate").Translator
        moved = translator(f"={first.text}", cell_name(*first_position))
        return moved.translate_formula(cell_name(row, place))[1:]

    def is_summary(self, row: int, place: int) -> bool:
        """Tell whether a cell sums up other rows of its own column."""
        element = self._elements.get((row, place))
        if element is None:
            return False
        original = self._shared.get(element.get("si"), (None, element))[1]
        if not _SUMS_UP.search(original.text or ""):
            return False
        return self.uses_other_rows(row, place)

    def uses_other_rows(self, row: int, place: int) -> bool:
        """Tell whether a formula takes several rows of its own column, however it names them."""
        text = self.text(row, place)
        for name, cells in self._named_ranges.items():
            if name in text:
                text = cells.join(re.split(rf"(?<![\w\[]){re.escape(name)}(?![\w(])", text))
        text = _WHOLE_COLUMNS.sub(r"\g<1>1:\g<2>1048576", self._own_sheet.sub("", text))
        areas = map(area_of, {*_RANGE.findall(text), *_SINGLE_CELL.findall(text)})
        in_column = [area for area in areas if area.first_place <= place <= area.last_place]
        return sum(1 + area.last_row - area.first_row for area in in_column) > 1

    def may_sum_up(self, row: int, place: int) -> bool:
        """Tell whether a formula combines rows of its column, or cells that it does not name."""
        if not self.has(row, place):
            return False
        hides_its_cells = re.search(r"\b(INDIRECT|OFFSET|INDEX)\(", self.text(row, place))
        if hides_its_cells and _SUMS_UP.search(self.text(row, place)):
            return True
        return self.uses_other_rows(row, place)

    def is_placeholder(self, row: int, place: int, depth: int = 3) -> bool:
        """Tell whether a formula's 0 only stands in for a value that does not exist."""
        if (row, place) not in self._elements or not _is_zero(self._value(row, place)):
            return False
        if self._are_uncalculated:
            return True
        for area in map(area_of, _SINGLE_CELL.findall(self.text(row, place))):
            used = area.first_row, area.first_place
            if self._value(*used) is None or (depth and self.is_placeholder(*used, depth - 1)):
                return True
        return False


def _is_zero(cell: Cell | None) -> bool:
    return (cell.value if isinstance(cell, Number) else cell) == 0
