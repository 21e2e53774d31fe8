"""What a workbook's number format makes of a stored number: a cell counts as it is shown.

A format has up to four sections, parted by semicolons. The value's sign, or a condition such as
[>=1000], picks one. A section can print a unit, multiply by 100 for a percentage, divide by 1,000
for each comma after its digits, or show a number of days as a time.
"""

import functools
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

from .._decoding import plain_characters
from .._numbers import Cell, Number

_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|(?i:general|am/pm|e[+-])|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
_SECONDS_IN_A_DAY = 86_400
_LONGEST_PULSE = 1 / 24  # days; a longer time is that of the day
_NO_PART_OF_A_UNIT = " ()+-±–—~≈$€£"


class _Section(NamedTuple):
    """One section of a format. ``shows`` is "number", "percent", "duration" or "date"."""

    condition: Callable[[float], bool] | None
    shows: str
    unit: str
    divisor: float
    has_minus: bool = False  # whether it prints a minus sign of its own


def _section(tokens: list[str]) -> _Section:
    condition = None
    printed = ""  # the text that stands beside the number
    code = ""  # all that shapes the number itself
    for token in tokens:
        if match := _CONDITION.fullmatch(token):
            limit = float(match[2])
            condition = functools.partial(_compare, _COMPARISONS[match[1]], limit)
        elif token[0] == '"':
            printed += token[1:-1]
        elif token[0] == "\\":
            printed += token[1:]
        elif token.startswith("[$"):  # This is how a currency is written, and so any unit can be.
            printed += token[2:-1].partition("-")[0]
        elif re.fullmatch(r"(?i)\[(h+|m+|s+)\]", token):
            code += token.lower()
        elif len(token) == 1:
            code += token
    if re.search("(?i)[dy]|[hms]", code) and not re.search(r"(?<![s.0])[0#?]", code):
        is_duration = re.search(r"(?i)s\.0|\[", code) and not re.search("(?i)[dy]", code)
        return _Section(condition, "duration" if is_duration else "date", "", 1.0)
    printed += re.sub(r"[\d#?.,%/@ ]", "", code)  # Some programs leave out the quotes.
    unit = plain_characters(printed).replace("+/-", "").strip(_NO_PART_OF_A_UNIT)
    has_minus = plain_characters(printed).replace("+/-", "").lstrip(" (").startswith("-")
    commas = re.search(r"[0#?](,+)(?![,0#?])", code)
    divisor = 1000.0 ** len(commas[1]) if commas else 1.0
    return _Section(condition, "percent" if "%" in code else "number", unit, divisor, has_minus)


def _compare(comparison: Callable[[float, float], bool], limit: float, value: float) -> bool:
    return comparison(value, limit)


@functools.lru_cache(maxsize=256)
def _sections(number_format: str) -> list[_Section]:
    groups: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            groups.append([])
        else:
            groups[-1].append(token)
    return [_section(tokens) for tokens in groups[:3]]  # The fourth is for text.


def _section_for(sections: list[_Section], value: float) -> _Section:
    if any(section.condition for section in sections):
        applying = (s for s in sections if s.condition is None or s.condition(value))
        return next(applying, sections[-1])
    # A section of its own for zero shows a dash, say. That has no bearing on the unit.
    return sections[1] if value < 0 and len(sections) > 1 else sections[0]


def is_plain(number_format: str) -> bool:
    """Tell whether a format leaves every number as it is, and gives it no unit."""
    return all(section[1:] == ("number", "", 1.0, False) for section in _sections(number_format))


def as_shown(value: float, number_format: str) -> Cell:
    """Return a stored number as its format shows it, but at full precision."""
    section = _section_for(_sections(number_format), value)
    if section.has_minus and value > 0:
        return f"{value:g}, shown with a minus sign"
    if section.shows == "percent":
        return Number(float(f"{100 * value:.15g}"), "%")
    if section.shows == "duration" and abs(value) < _LONGEST_PULSE:
        return Number(float(f"{value * _SECONDS_IN_A_DAY:.12g}"), "s")
    if section.shows != "number":
        return f"a date or a time of day (day {value:g})"
    if section.divisor != 1:
        return Number(value / section.divisor, section.unit, stored=value)
    return Number(value, section.unit) if section.unit else value
