"""Numbers in table cells, with a decimal point or comma."""

import re
from dataclasses import dataclass

_CELL = re.compile(
    r"([+-]?) ?((?:\d[\d.,' ]*)?\d[.,]?|[.,]\d+)"
    r"(?:(?:[eEdD]| ?[x×*] ?10\^)([+-]?\d+))? ?(%|[^\W\d]+)?",
    re.ASCII | re.IGNORECASE,
)
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LONGEST_NUMBER = 60


@dataclass(frozen=True)
class Number:
    """A cell's value if its ``mark`` is a decimal mark, and whether it has to be one."""

    value: float
    unit: str
    mark: str
    certain: bool


def parse_number(cell: str) -> Number | None:
    """Return the number in a cell, or None if it holds something else."""
    text = cell.strip().removeprefix("'").replace("µ", "u")
    match = _CELL.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if match is None:
        return None
    sign, digits, exponent, unit = match.groups("")
    marks = re.findall("[.,]", digits)
    mark = marks[-1] if marks and marks.count(marks[-1]) == 1 else ""
    whole, _, fraction = digits.rpartition(mark) if mark else (digits, "", "")
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole) or not re.fullmatch(
        r"\d*", fraction
    ):
        return None
    value = float(f"{sign}{re.sub(r'[^0-9]', '', whole)}.{fraction}0e{exponent or 0}")
    return Number(value, unit, mark, bool(exponent) or not _MAY_BE_THOUSANDS.fullmatch(digits))
