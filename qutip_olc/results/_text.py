"""Numbers and tables for people to read."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_MAX_ROWS = 40
_ROUNDING_NOISE = 1e-12  # of a shift in Hz, or of an excitation


def with_error(value: float, error: float, noise: float = _ROUNDING_NOISE) -> str:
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


def widening_note(widening: float) -> str:
    """Return the end of a sentence on χ², if that has widened the errors."""
    return f", so the errors were widened {widening:.2g} times" if widening > 1 else ""


def with_errors(values: Any, errors: Any) -> list[str]:
    """Write each of several values with its error."""
    pairs = zip(np.atleast_1d(values).tolist(), np.atleast_1d(errors).tolist(), strict=True)
    return [with_error(value, error) for value, error in pairs]


def plain(values: Any, digits: int = 6) -> list[str]:
    """Write each of several values."""
    return [f"{value:.{digits}g}" for value in np.atleast_1d(values)]


def _shortened(columns: dict[str, Sequence[str]]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = list(zip(*columns.values(), strict=True))
    if len(rows) > _MAX_ROWS:
        rows = [*rows[:10], ["..."] * len(columns), *rows[-10:]]
    return [list(columns), *rows]


def as_text(title: str, columns: dict[str, Sequence[str]], notes: list[str]) -> str:
    """Return an aligned table."""
    rows = _shortened(columns)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([title, *lines, *notes])


def as_html(title: str, columns: dict[str, Sequence[str]], notes: list[str]) -> str:
    """Return the same for a notebook."""

    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    header, *rows = _shortened(columns)
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    table = f"<table><tr>{tagged('th', header)}</tr>{body}</table>"
    return f"<div class='tex2jax_ignore'>{tagged('b', [title])}{table}{tagged('div', notes)}</div>"
