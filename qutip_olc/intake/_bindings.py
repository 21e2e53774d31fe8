"""The values that a Python function reads beside its arguments, and that function with others."""

import contextlib
import dis
import types
from collections.abc import Iterator
from typing import Any


def names_in(function: types.FunctionType, operation: str) -> list[str]:
    """Return the names on which a function's bytecode does an operation, such as "LOAD_GLOBAL"."""
    instructions = _instructions(function.__code__)
    return sorted({step.argval for step in instructions if step.opname == operation})


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def global_values(function: types.FunctionType) -> dict[str, Any]:
    """Return the global variables that a function reads, but never assigns to."""
    assigned = names_in(function, "STORE_GLOBAL")
    names = [name for name in names_in(function, "LOAD_GLOBAL") if name not in assigned]
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def enclosed_values(function: types.FunctionType) -> dict[str, Any]:
    """Return the variables of outer functions that a function reads, but never assigns to."""
    assigned = names_in(function, "STORE_DEREF")
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell is a variable that is yet to be set.
            if name not in assigned:
                values[name] = cell.cell_contents
    return values


def default_values(function: types.FunctionType) -> dict[str, Any]:
    """Return the default of each argument that has one, with the positional ones first."""
    code = function.__code__
    positional = function.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(positional) : code.co_argcount]
    return dict(zip(names, positional, strict=True)) | (function.__kwdefaults__ or {})


def with_values(function: types.FunctionType, values: dict[str, Any]) -> types.FunctionType:
    """Return a function that reads these values by their names, and all else as this one does."""
    code = function.__code__
    cells = tuple(
        types.CellType(values[name]) if name in values else cell
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    own_globals = {k: values[k] for k in names_in(function, "LOAD_GLOBAL") if k in values}
    namespace = function.__globals__ | own_globals if own_globals else function.__globals__
    defaults = [values.get(name, value) for name, value in default_values(function).items()]
    n_positional = len(function.__defaults__ or ())
    other = types.FunctionType(code, namespace, None, tuple(defaults[:n_positional]), cells)
    keyword_only = function.__kwdefaults__ or {}
    other.__kwdefaults__ = dict(zip(keyword_only, defaults[n_positional:], strict=True))
    return other
