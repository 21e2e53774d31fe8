"""Formulas whose stored values are no data: summaries of other rows, and placeholders."""

import re
from xml.etree.ElementTree import Element

from ._grid import Row
from ._numbers import Cell, Number
from ._xlsx import Sheet, area_of, cell_name, openpyxl_module

_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_RANGE = re.compile(rf"(?<![!\w$]){_CELL}:{_CELL}")
_SINGLE_CELL = re.compile(rf"(?<![!:\w$]){_CELL}(?![:(\w])")
_SUMS_UP = re.compile(r"\b(AVERAGE|SUM|SUBTOTAL|AGGREGATE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT)[\w.]*\(")


class Formulas:
    """The formulas of a sheet whose rows have all been read."""

    def __init__(self, sheet: Sheet, rows: list[Row], asks_for_calculation: bool) -> None:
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
        text = self.text(row, place)
        for area in map(area_of, _RANGE.findall(text)):
            if area.first_place <= place <= area.last_place and area.first_row < area.last_row:
                return True
        return False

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
