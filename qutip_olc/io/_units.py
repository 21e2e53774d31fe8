"""Values in set-up files and flags: numbers in SI, or text with a unit."""

import math
import re
from decimal import Decimal
from typing import Any

from .._checks import finite
from ..clock._species import BOHR_RADIUS
from ._decoding import plain_characters

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "k": 1e3, "M": 1e6}


def _prefixed(unit: str, prefixes: str) -> dict[str, float]:
    return {prefix + unit: _PREFIXES[prefix] for prefix in ["", *prefixes]}


# The first unit of each kind is that of a bare number.
UNITS = {
    "frequency": _prefixed("Hz", "kMmu"),
    "temperature": _prefixed("K", "mun"),
    "time": _prefixed("s", "mun") | {"min": 60.0, "h": 3600.0},
    "angle": _prefixed("rad", "mu") | {"deg": math.pi / 180, "°": math.pi / 180, "pi": math.pi},
    "rate": {"1/s": 1.0, "/s": 1.0, "s^-1": 1.0, "1/ms": 1e3, "/ms": 1e3},
    "length": {"a0": 1.0, "bohr": 1.0, "nm": 1e-9 / BOHR_RADIUS},
    "depth": {"Er": 1.0, "recoils": 1.0},
    "fraction": {"": 1.0, "%": 0.01},
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_QUANTITY = re.compile(rf"([+-]?{_NUMBER})\s*(.*)")
_MULTIPLE_OF_PI = re.compile(rf"([+-]?)({_NUMBER})?\s*\*?\s*pi\s*(?:/\s*([1-9]\d*))?")


def quantity(name: str, value: Any, kind: str) -> float:
    """Return a number, or a text such as "3 µK", in the first unit of its kind."""
    units = UNITS[kind]
    if not isinstance(value, str):
        return finite(name, value, next(iter(units)))
    text = plain_characters(value).strip().replace("µ", "u").replace("π", "pi")
    if kind == "angle" and (turns := _MULTIPLE_OF_PI.fullmatch(text)):
        return float(turns[1] + (turns[2] or "1")) * math.pi / int(turns[3] or 1)
    match = _QUANTITY.fullmatch(text)
    if match is None or (match[2] and match[2] not in units):
        raise ValueError(
            f"{name} must be a finite number, with a decimal point and optionally a unit "
            f"({', '.join(filter(None, units))}); got {value!r}"
        )
    # In decimal arithmetic "3 uK" is exactly the float 3e-6.
    return finite(name, float(Decimal(match[1]) * Decimal(repr(units.get(match[2], 1.0)))))
