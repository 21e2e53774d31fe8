"""How objects show: tables as text and for notebooks, and calls that can be pasted back."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence
from typing import Any

import qutip

_MAX_ROWS = 40
_WIDTH = 100  # characters
_GAP = "   "
_MOST_REPEATED = 3  # columns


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
    lines = wrapped(title.splitlines())
    first, *others = (
        [cell.rjust(max(map(len, cells))) for cell in cells]
        for cells in zip(*_shortened(columns), strict=True)
    )
    # Columns that do not fit go into a further table. That repeats as many of the first columns as
    # it takes to tell the rows apart.
    repeated = [first]
    for column in others[: _MOST_REPEATED - 1]:
        if len(set(zip(*repeated, strict=True))) < len(first):
            repeated.append(column)
    tables = [[first]]
    for column in others:
        width = len(_GAP.join(cells[0] for cells in [*tables[-1], column]))
        if width > _WIDTH and len(tables[-1]) > 1:
            tables.append([cells for cells in repeated if any(cells is c for c in tables[0])])
        tables[-1].append(column)
    for table in tables:
        lines += [_GAP.join(row).rstrip() for row in zip(*table, strict=True)]
    return "\n".join([*lines, *wrapped(notes)])


def wrapped(texts: list[str]) -> list[str]:
    """Return each text broken into lines that fit a terminal."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return [textwrap.fill(text, _WIDTH, subsequent_indent="  ", **options) for text in texts]


def as_html(title: str, columns: dict[str, Sequence[str]], notes: list[str]) -> str:
    """Return the same for a notebook."""

    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    header, *rows = _shortened(columns)
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    table = f"<table><tr>{tagged('th', header)}</tr>{body}</table>"
    content = f"{tagged('b', [title])}{table}{tagged('div', notes)}"
    return f"<div class='tex2jax_ignore' style='overflow-x: auto'>{content}</div>"
