"""Values in set-up files and flags: numbers in SI, or text with a unit."""

import math
import re
from decimal import Decimal
from typing import Any

from .._checks import finite, non_negative
from .._units import UNITS
from ..tables._decoding import plain_characters
from ..tables._numbers import require_clear_exponent, value_and_error

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_QUANTITY = re.compile(rf"([+-]?{_NUMBER})\s*(.*)")
_MULTIPLE_OF_PI = re.compile(rf"([+-]?)({_NUMBER})?\s*\*?\s*pi\s*(?:/\s*([1-9]\d*))?")


class Uncertain(float):
    """A value that was given with its standard error."""

    error: float


def quantity(name: str, value: Any, unit: str) -> float:
    """Return a number, or a text such as "3 µK" or "3.0(3) µK", in one of the keys of `UNITS`."""
    texts = value_and_error(plain_characters(value).strip()) if isinstance(value, str) else [value]
    if len(texts) == 1:
        return _plain(name, value, unit)
    require_clear_exponent(name, plain_characters(value))
    symbols = (match[2] for text in texts if (match := _QUANTITY.fullmatch(text.strip())))
    symbol = next(filter(None, symbols), "")  # one unit may stand for both
    number, error = (
        _plain(
            name, f"{text} {symbol}" if re.fullmatch(rf"\s*[+-]?{_NUMBER}\s*", text) else text, unit
        )
        for text in texts
    )
    result = Uncertain(number)
    result.error = non_negative(f"the error of {name}", error)
    if texts[1].rstrip().endswith("%") and not texts[0].rstrip().endswith("%"):
        raise ValueError(
            f"{name} is {value!r}, where % may be relative or not; write it as 0.50(2)"
        )
    return result


def _plain(name: str, value: Any, unit: str) -> float:
    units = UNITS[unit]
    if not isinstance(value, str):
        return finite(name, value, unit)
    text = plain_characters(value).strip().replace("µ", "u").replace("π", "pi")
    if unit == "rad" and (turns := _MULTIPLE_OF_PI.fullmatch(text)):
        return float(turns[1] + (turns[2] or "1")) * math.pi / int(turns[3] or 1)
    match = _QUANTITY.fullmatch(text)
    if match is None or (match[2] and match[2] not in units):
        raise ValueError(
            f"{name} must be a finite number, with a decimal point and optionally a unit "
            f"({', '.join(filter(None, units))}); got {value!r}"
        )
    # In decimal arithmetic "3 uK" is exactly the float 3e-6.
    return finite(name, float(Decimal(match[1]) * Decimal(repr(units.get(match[2], 1.0)))))
