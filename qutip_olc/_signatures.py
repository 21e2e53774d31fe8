"""Signatures as `help` shows them: with public names in place of paths and long defaults."""

import inspect
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

_PRIVATE_TYPES = {
    "Trap": "Clock | LatticeClock | TriaxialClock",
    "Lengths": "Scattering | BosonScattering",
    "Segment": "Pulse | Rotation | Dark | Gate | Evolution",
}
_ANGLES = {math.pi: "π", math.pi / 2: "π/2"}


class _Text(str):
    """An annotation that is shown without quotes."""

    def __repr__(self) -> str:
        return str(self)


class _Angle(float):
    """A default that is shown as a fraction of π."""

    def __repr__(self) -> str:
        return _ANGLES[self]


def _short(annotation: Any) -> Any:
    if annotation is inspect.Parameter.empty:
        return annotation
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    text = re.sub(r"\b(\w+\.)+(?=\w)", "", text)  # This removes the paths of modules.
    text = re.sub(r"ndarray\[.*?dtype\[Any\]\]", "ndarray", text)
    return _Text(re.sub(r"\w+", lambda word: _PRIVATE_TYPES.get(word[0], word[0]), text))


def _shorten(function: Any) -> None:
    signature = inspect.signature(function)
    parameters = []
    for parameter in signature.parameters.values():
        default = parameter.default
        if isinstance(default, float) and default in _ANGLES:
            default = _Angle(default)
        annotation = _short(parameter.annotation)
        parameters.append(parameter.replace(default=default, annotation=annotation))
    returned = _short(signature.return_annotation)
    function.__signature__ = signature.replace(parameters=parameters, return_annotation=returned)


def _functions_of(item: Any) -> list[Callable[..., Any]]:
    """Return a function itself, or the constructor and the public methods of a class."""
    if not inspect.isclass(item):
        return [item] if inspect.isfunction(item) else []
    names = [name for name in dir(item) if name == "__init__" or not name.startswith("_")]
    members = [inspect.getattr_static(item, name) for name in names]
    functions = [getattr(member, "__func__", member) for member in members]
    return [f for f in functions if inspect.isfunction(f) and f.__module__.startswith("qutip_olc")]


def shorten_signatures(items: Iterable[Any]) -> None:
    """Change how these functions and classes are shown. Calls and type checks are not affected."""
    for function in {function for item in items for function in _functions_of(item)}:
        _shorten(function)
