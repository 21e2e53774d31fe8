"""Copies of users' objects that later changes to the originals cannot reach.

Arrays and operators are simply copied. A function of (site, basis) has to be called for each site,
long after it was given. By then the variable of the loop in which it was made has moved on. So it
is kept together with the values that its outside names have now.
"""

import contextlib
import copy
import dis
import functools
import io
import pickle
import sysconfig
import types
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import qutip

from ..storage._classes import Stored

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_CHANGING_METHODS = {"append", "add", "extend", "update", "setdefault", "pop", "insert"}
_PLAIN_VALUES = (str, bytes, int, float, complex, np.number, type(None))


def frozen(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Return a value that acts as this one does now. ``within`` are the objects that hold it."""
    if any(value is outer for outer in within):
        return value
    freeze = functools.partial(frozen, within=(*within, value))
    if isinstance(value, np.ndarray | qutip.Qobj):
        return value.copy()
    if isinstance(value, qutip.QobjEvo | qutip.Coefficient):
        return _with_frozen_functions(value, freeze)
    if type(value) in (list, tuple):
        return type(value)(map(freeze, value))
    if type(value) is dict:
        return {key: freeze(item) for key, item in value.items()}
    if type(value) is functools.partial:
        return functools.partial(freeze(value.func), *freeze(value.args), **freeze(value.keywords))
    if isinstance(value, types.FunctionType):
        return _frozen_function(value, freeze)
    if isinstance(value, types.MethodType) and _is_users_instance(value.__self__):
        return types.MethodType(value.__func__, freeze(value.__self__))
    if _is_users_instance(value):
        other = copy.copy(value)
        vars(other).update(freeze(vars(value)))
        return other
    return value


def content_of(value: Any, within: tuple[Any, ...] = ()) -> Hashable:
    """Return what tells one frozen value from another: its numbers, or else its identity."""
    if any(value is outer for outer in within):
        return None
    content = functools.partial(content_of, within=(*within, value))
    if isinstance(value, FrozenFunction):
        return value.content
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, qutip.Qobj):
        matrix = value.to("csr").data_as("csr_matrix").sorted_indices()
        matrix.eliminate_zeros()
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        return str(value.dims), value.superrep, *(array.tobytes() for array in arrays)
    if isinstance(value, qutip.QobjEvo | qutip.Coefficient):
        packed = _packed(value)
        return id(value) if packed is None else (packed[0], content(packed[1]))
    if isinstance(value, list | tuple):
        return tuple(map(content, value))
    if isinstance(value, dict):
        return content(list(value.items()))
    if isinstance(value, functools.partial):
        return content([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return content([value.__func__, value.__self__])
    if _is_users_instance(value):
        return id(type(value)), content(vars(value))
    is_compared_by_value = isinstance(value, (*_PLAIN_VALUES, Stored)) and value.__hash__
    return value if is_compared_by_value else id(value)


class FrozenFunction:
    """A user's function with fixed values for its enclosed variables and its global names."""

    def __init__(self, original: Any, enclosed: dict[str, Any], named: dict[str, Any]) -> None:
        self.__wrapped__ = original  # `inspect.signature` follows this.
        self.__name__ = original.__name__
        self.__qualname__ = original.__qualname__
        self._enclosed = enclosed
        self._named = named

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._function(*arguments, **keywords)

    @functools.cached_property
    def _function(self) -> types.FunctionType:
        """The copy. It is made at the first call, when any helper further down exists too."""
        original = self.__wrapped__
        code = original.__code__
        cells = [
            types.CellType(self._enclosed[name]) if name in self._enclosed else cell
            for name, cell in zip(code.co_freevars, original.__closure__ or (), strict=True)
        ]
        namespace = original.__globals__ | self._named
        function = types.FunctionType(code, namespace, None, original.__defaults__, tuple(cells))
        function.__kwdefaults__ = original.__kwdefaults__
        return function

    @functools.cached_property
    def content(self) -> Hashable:
        """What tells it from the same function at another time."""
        return id(self.__wrapped__), content_of([self._enclosed, self._named])

    def __eq__(self, other: object) -> bool:
        return self.content == content_of(frozen(other))

    def __hash__(self) -> int:
        return hash(self.content)

    def __reduce__(self) -> tuple[Any, ...]:
        # What is still bound to its name, such as a lock, reaches a worker with the function.
        now = self.__wrapped__.__globals__
        named = {k: value for k, value in self._named.items() if now.get(k) is not value}
        return FrozenFunction, (self.__wrapped__, self._enclosed, named)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


def _frozen_function(function: types.FunctionType, freeze: Any) -> Any:
    if not _is_users_code(function):
        return function
    code = function.__code__
    instructions = list(_instructions(code))
    assigned = {i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    if assigned & {*code.co_freevars, *function.__globals__}:  # It keeps a state of its own.
        return function
    keeps_records = _keeps_records(function)

    def kept(value: Any) -> Any:
        # A log or a cache has to stay the user's own object.
        is_empty = isinstance(value, list | dict) and not value
        return value if is_empty or (keeps_records and not callable(value)) else freeze(value)

    enclosed = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell is a variable that is yet to be set.
            enclosed[name] = kept(cell.cell_contents)
    named = {}
    for name in sorted({i.argval for i in instructions if i.opname == "LOAD_GLOBAL"}):
        if name in function.__globals__:
            named[name] = kept(function.__globals__[name])
    named = {k: value for k, value in named.items() if not isinstance(value, types.ModuleType)}
    return FrozenFunction(function, enclosed, named) if enclosed or named else function


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _keeps_records(function: types.FunctionType) -> bool:
    """Tell whether a function writes into a list, a dict or an object, as a log or cache does."""
    return any(
        i.opname in ("STORE_SUBSCR", "STORE_ATTR")
        or (i.opname in ("LOAD_METHOD", "LOAD_ATTR") and i.argval in _CHANGING_METHODS)
        for i in _instructions(function.__code__)
    )


def _is_users_code(function: types.FunctionType) -> bool:
    package = (function.__module__ or "").partition(".")[0]
    is_installed = function.__code__.co_filename.startswith((*_LIBRARY_FOLDERS, "<frozen"))
    return not is_installed and package not in ("qutip_olc", "qutip")


def _is_users_instance(value: Any) -> bool:
    """Tell whether a value is a holder of settings, of a class that the user has written."""
    if isinstance(value, types.SimpleNamespace):
        return True
    if isinstance(value, Stored | type) or not hasattr(value, "__dict__"):
        return False
    members = vars(type(value))
    methods = {k: m for k, m in members.items() if isinstance(m, types.FunctionType)}
    has_users_code = "__dataclass_fields__" in members or any(map(_is_users_code, methods.values()))
    changes_itself = any(_keeps_records(m) for k, m in methods.items() if "init" not in k)
    return has_users_code and not changes_itself and not isinstance(value, FrozenFunction)


def _packed(term: Any) -> tuple[bytes, list[Any]] | None:
    """Return one of QuTiP's compiled objects as bytes, and the functions that it holds."""
    functions: list[Any] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, types.FunctionType | FrozenFunction):
                return None
            functions.append(item)
            return len(functions) - 1

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(term)
    except (pickle.PicklingError, AttributeError, TypeError):  # One of its args cannot be copied.
        return None
    return buffer.getvalue(), functions


def _with_frozen_functions(term: Any, freeze: Any) -> Any:
    """Return a copy of a `QobjEvo` or a coefficient. Only pickling reaches all that it holds."""
    packed = _packed(term)
    if packed is None:
        return term.copy()
    data, functions = packed

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return freeze(functions[place])

    return Unpickler(io.BytesIO(data)).load()
