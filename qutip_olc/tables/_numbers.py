"""Numbers in table cells, with a decimal point or comma, and perhaps a unit and an error."""

import re
from typing import NamedTuple

PLUS_MINUS = r"±|\+/?-"
_LONGEST_NUMBER = 60  # characters
_CELL = re.compile(
    r"(?P<sign>[+-]?) ?"
    r"(?P<digits>(?:\d[\d.,' ]*)?\d[.,]?|[.,]\d+)"
    r"(?:(?:[eEdD]| ?[x×*] ?10\^)(?P<exponent>[+-]?\d+))?"
    r" ?(?P<unit>%|[^\W\d]+)?",
    re.ASCII | re.IGNORECASE,
)
_WHOLE_PART = re.compile(r"\d*|[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")  # 1234567 or 1,234,567
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_CONCISE = re.compile(r"([+-]? ?\d*[.,]?(\d*)) ?\(([\d.,]+)\)(.*)")  # -41.3(12)e-3 Hz
_BRACKETED = re.compile(rf"\((.+?)(?:{PLUS_MINUS})(.+?)\)(.*)")  # (-41.3 ± 1.2)e-3 Hz
_ONE_EXPONENT = re.compile(  # -41.3 ± 1.2e-3
    rf"[+-]? ?(\d*[.,]?(\d*)) ?(?:{PLUS_MINUS}) ?(\d+[.,]?\d*)(?:[eEdD]| ?[x×*] ?10\^)([+-]?\d\d?)"
)


class Number(NamedTuple):
    """What a cell says.

    Attributes
    ----------
    value : float
        If its ``mark``, a point or a comma, is a decimal mark.
    unit : str
        The one in the cell itself, if any.
    mark : str
    is_certain : bool
        False if the mark could also group thousands, as in 1,234.
    error : float or None
        The one in the cell itself, if any.
    stored : float or None
        What a workbook holds, if its format shows that divided by thousands.
    """

    value: float
    unit: str = ""
    mark: str = ""
    is_certain: bool = True
    error: float | None = None
    stored: float | None = None


# A text, or what a workbook stores as a number: bare, or with what its format says.
Cell = str | float | Number


def value_and_error(text: str) -> list[str]:
    """Return the text of a value and, if it carries one, that of its error."""
    if match := _CONCISE.fullmatch(text):
        number, decimals, digits, rest = match.groups()
        if digits.isdigit() and re.search("[.,]", number):  # They count in the last places.
            digits = f"{int(digits) / 10 ** len(decimals):.{len(decimals)}f}"
        return [number + rest, digits + rest]
    if match := _BRACKETED.fullmatch(text):
        value, error, rest = match.groups()
        return [value.strip() + rest, error.strip() + rest]
    return re.split(PLUS_MINUS, text, maxsplit=1)


def require_clear_exponent(name: str, text: str) -> None:
    """Refuse a value whose error's exponent may be meant for both, as siunitx would read it.

    That is so if the two fit each other without the exponent, and do not with it.
    """
    match = _ONE_EXPONENT.match(text.strip())
    if match is None or not re.search(r"\d", match[1]):
        return
    size = float(match[1].replace(",", "."))
    mantissa = float(match[3].replace(",", "."))
    error = mantissa * 10.0 ** int(match[4])
    last_place = 10.0 ** -len(match[2])
    if 0 < mantissa < size and not last_place * (1 - 1e-9) <= error <= size:
        raise ValueError(
            f"{name} is {text!r}, whose exponent may belong to the error alone or to both; write "
            "it as in (1.5 +- 0.2)e-3, or as in 1.5e0 +- 0.2e-3"
        )


def parse_number(cell: Cell) -> Number | None:
    """Return the number in a cell, or None if it holds something else."""
    if isinstance(cell, float):
        return Number(cell)
    if isinstance(cell, Number):
        return cell
    text = cell.strip()
    if len(text) > 2 * _LONGEST_NUMBER:
        return None
    value, *errors = map(_plain_number, value_and_error(text))
    if value is None or not errors:
        return value
    error = errors[0]
    if error is None or (value.unit and error.unit and value.unit != error.unit):
        return None
    return value._replace(unit=value.unit or error.unit, error=error.value)


def _plain_number(cell: str) -> Number | None:
    text = cell.strip().removeprefix("'").replace("µ", "u")
    match = _CELL.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if match is None:
        return None
    sign, digits, exponent, unit = match.groups("")
    marks = re.findall("[.,]", digits)
    if marks and marks.count(marks[-1]) == 1:  # A mark that comes twice groups thousands.
        whole, mark, fraction = digits.rpartition(marks[-1])
    else:
        whole, mark, fraction = digits, "", ""
    if not _WHOLE_PART.fullmatch(whole) or (fraction and not fraction.isdigit()):
        return None
    value = float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}0e{exponent or 0}")
    is_certain = bool(exponent) or not _MAY_BE_THOUSANDS.fullmatch(digits)
    return Number(value, unit, mark, is_certain)
