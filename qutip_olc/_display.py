"""How objects show: tables as text and for notebooks, and calls that can be pasted back."""

import dataclasses
import html
from collections.abc import Sequence
from typing import Any

import qutip

_MAX_ROWS = 40


def shown(value: Any) -> str:
    """Return a short text for a value, which gives it back exactly unless it is code or large."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, qutip.Qobj | qutip.QobjEvo):
        return f"<{type(value).__name__} {value.shape[0]}x{value.shape[1]}>"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    return repr(value)


def changed_fields(instance: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults."""
    changed = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        is_plain = value is None or isinstance(value, str | int | float)
        if value is not field.default and not (is_plain and value == field.default):
            changed[field.name] = value
    return changed


def as_call(instance: Any, n_positional: int = 0) -> str:
    """Return the call that makes a dataclass, without the arguments that have their defaults."""
    arguments = [
        shown(value) if place < n_positional else f"{name}={shown(value)}"
        for place, (name, value) in enumerate(changed_fields(instance).items())
    ]
    return f"{type(instance).__name__}({', '.join(arguments)})"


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
