"""Numbers and tables for people to read."""

import math
from typing import Any

import numpy as np

ROUNDING_NOISE = 1e-12  # of a shift in Hz, or of an excitation


def with_error(value: float, error: float, noise: float = ROUNDING_NOISE) -> str:
    """Write a value to the digits that two digits of its error allow.

    Anything up to ``noise`` is written as 0. An input, which no solver has rounded, has none.
    """
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.6g} ± ?"
    size = max(abs(value), error)
    if size <= noise:
        return "0"
    if error <= 1e-9 * abs(value):
        return f"{value:.6g}"
    power = 0 if 1e-5 < size < 1e6 else math.floor(math.log10(size))
    value /= 10**power
    error /= 10**power
    digits = max(0, 1 - math.floor(math.log10(error)))
    text = f"{value:.{digits}f} ± {error:.{digits}f}"
    return f"({text})e{power}" if power else text


def in_fixed_point(value: float, error: float, digits: int) -> str:
    """Write a value without an exponent: to two digits of its error, or else to so many."""
    if not math.isfinite(value):
        return str(value)
    if math.isfinite(error) and error > 1e-9 * abs(value):
        decimals = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    text = np.format_float_positional(value, digits, fractional=False, trim="-")
    return text if math.isfinite(error) else f"{text} ± ?"


def widening_note(widening: float) -> str:
    """Return the end of a sentence on χ², if that has widened the errors."""
    return f", so the errors were widened {widening:.2g} times" if widening > 1 else ""


def with_errors(values: Any, errors: Any) -> list[str]:
    """Write each of several values with its error."""
    pairs = zip(np.atleast_1d(values).tolist(), np.atleast_1d(errors).tolist(), strict=True)
    return [
        "0" if max(abs(value), error) <= ROUNDING_NOISE else in_fixed_point(value, error, 6)
        for value, error in pairs
    ]


def plain(values: Any, digits: int = 6) -> list[str]:
    """Write each of several values."""
    return [in_fixed_point(float(value), 0, digits) for value in np.atleast_1d(values)]
