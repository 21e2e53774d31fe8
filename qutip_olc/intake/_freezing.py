"""Copies of users' objects that later changes to the originals cannot reach.

Arrays and operators are simply copied. A function of (site, basis) has to be called for each site,
long after it was given. By then the variable of the loop in which it was made has moved on. So it
is kept together with copies of what its outside names hold now.
"""

import contextlib
import copy
import functools
import io
import numbers
import pickle
import types
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._checks import warn
from ._bindings import default_values, enclosed_values, global_values, names_in, with_values
from ._contents import PLAIN_VALUES, FunctionWithContent, content_of, packed
from ._ownership import (
    holds_settings,
    is_table_of_pandas,
    is_users_class,
    is_users_function,
    is_users_module,
)

_ITSELF = "<itself>"  # the name of a callable object's own copy, which no variable can have


def frozen(value: Any) -> Any:
    """Return a value that acts as this one does now."""
    if type(value) in (list, tuple):
        return type(value)(map(frozen, value))
    if type(value) is dict:
        return {key: frozen(item) for key, item in value.items()}
    other = _Copier().copy_of(value)
    is_callable_object = isinstance(value, functools.partial | types.MethodType) or (
        callable(value) and holds_settings(value)
    )
    if is_callable_object and other is not value:
        return FrozenFunction(value, {_ITSELF: other})
    return other


class Watched(NamedTuple):
    """A number that a function reads from a class or a module, neither of which can be copied."""

    namespace: Any
    name: str
    label: str
    value: Any


class FrozenFunction(FunctionWithContent):
    """A user's function or callable object, with ``copies`` of the values that it reads."""

    def __init__(
        self, original: Any, copies: dict[str, Any], watched: tuple[Watched, ...] = ()
    ) -> None:
        self.__wrapped__ = original  # `inspect.signature` follows this.
        self.__name__ = getattr(original, "__name__", type(original).__name__)
        self.__qualname__ = getattr(original, "__qualname__", self.__name__)
        self._copies = copies
        self._watched = watched
        self._function: Any = None
        self._contents = {name: content_of(value) for name, value in copies.items()}
        identity = id(original) if isinstance(original, types.FunctionType) else None
        numbers_read = tuple(number.value for number in watched)
        self.content = identity, tuple(self._contents.items()), numbers_read

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        for number in self._watched:
            self._warn_if_changed(number)
        if self._function is not None:
            return self._function(*arguments, **keywords)
        # What a function writes into, such as a log or a cache, has to stay the user's own object.
        # The first call is made on the copies, and shows which those are.
        function = self._on_copies()
        result = function(*arguments, **keywords)
        unchanged = {k: v for k, v in self._copies.items() if self._is_unchanged(k, v)}
        if len(unchanged) < len(self._copies):
            self._copies = unchanged
            function = self._on_copies()
            result = function(*arguments, **keywords)
        self._function = function
        return result

    def _on_copies(self) -> Any:
        if isinstance(self.__wrapped__, types.FunctionType):
            return with_values(self.__wrapped__, self._copies)
        return self._copies.get(_ITSELF, self.__wrapped__)

    def _is_unchanged(self, name: str, value: Any) -> bool:
        """Tell whether a value is what this name held when the function was frozen."""
        # Unlike ==, this takes a NaN for itself.
        return content_of(value) in [self._contents[name]]

    def _warn_if_changed(self, number: Watched) -> None:
        if number.namespace.get(number.name) not in [number.value]:
            warn(
                f"{self.__name__} reads {number.label}, which was {number.value} when the function "
                "was given, but it gets the value of now. To keep the old one, pass it as the "
                f"default of a further argument, as in x={number.label}",
                UserWarning,
            )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __eq__(self, other: object) -> bool:
        return self.content == content_of(frozen(other))

    def __hash__(self) -> int:
        return hash(self.content)

    def __reduce__(self) -> tuple[Any, ...]:
        to_send = {k: value for k, value in self._copies.items() if not self._worker_has(k, value)}
        return FrozenFunction, (self.__wrapped__, to_send)

    def _worker_has(self, name: str, value: Any) -> bool:
        """Tell whether a worker is to take a global from its own module, as it must a lock."""
        now = getattr(self.__wrapped__, "__globals__", {})
        if name not in now or isinstance(value, PLAIN_VALUES):
            return False
        if now[name] is value:
            return True
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError, TypeError):
            return self._is_unchanged(name, _Copier().copy_of(now[name]))
        return False

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


class _Copier:
    """Makes deep copies, but of data and of users' own objects alone."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}

    def copy_of(self, value: Any) -> Any:
        """Return a value's copy, which is the same one each time."""
        if isinstance(value, PLAIN_VALUES):
            return value
        if id(value) not in self._made:
            self._made[id(value)] = value, value  # An object that holds itself gets the original.
            self._made[id(value)] = value, self._new_copy(value)
        _, other = self._made[id(value)]
        return other

    def _new_copy(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | qutip.Qobj) or is_table_of_pandas(value):
            return value.copy()
        if isinstance(value, qutip.QobjEvo | qutip.Coefficient):
            return self._of_term(value)
        if type(value) in (list, tuple, set):
            return type(value)(map(self.copy_of, value))
        if isinstance(value, dict):
            return self._of_dict(value)
        if type(value) is functools.partial:
            function, arguments, keywords = self.copy_of([value.func, value.args, value.keywords])
            return functools.partial(function, *arguments, **keywords)
        if isinstance(value, types.FunctionType) and is_users_function(value):
            return self._of_function(value)
        if isinstance(value, types.MethodType) and holds_settings(value.__self__):
            return types.MethodType(value.__func__, self.copy_of(value.__self__))
        return self._of_instance(value) if holds_settings(value) else value

    def _of_dict(self, value: dict[Any, Any]) -> dict[Any, Any]:
        with contextlib.suppress(TypeError, KeyError):  # Some subclasses cannot be copied or set.
            other = copy.copy(value)
            if other is value:
                return value
            other.clear()
            for key, item in value.items():  # An object as a key is found again by its copy.
                other[self.copy_of(key)] = self.copy_of(item)
            return other
        return value

    def _of_instance(self, value: Any) -> Any:
        try:
            other = copy.copy(value)
        except (TypeError, RecursionError, pickle.PicklingError):  # Its class forbids copies.
            return value
        if other is not value:
            vars(other).update(self.copy_of(vars(value)))
        return other

    def _of_function(self, function: types.FunctionType) -> Any:
        values = enclosed_values(function)
        values |= {k: v for k, v in default_values(function).items() if v is not self.copy_of(v)}
        watched = []
        if names_in(function, "STORE_GLOBAL"):  # It needs the real namespace to assign to.
            watched += _numbers_in(function.__globals__, global_values(function))
        else:
            values |= global_values(function)
        copies = {}
        for name, value in values.items():
            watched += _attributes_read(function, name, value)
            is_unfilled = isinstance(value, list | dict | set) and not value  # It may be a log.
            if not (is_unfilled or isinstance(value, types.ModuleType)):
                copies[name] = self.copy_of(value)
        return FrozenFunction(function, copies, tuple(watched)) if copies or watched else function

    def _of_term(self, term: Any) -> Any:
        """Return a copy of a `QobjEvo` or a coefficient. Only pickling reaches all its parts."""
        parts = packed(term)
        if parts is None:
            return term.copy()
        data, functions = parts
        copies = self.copy_of(functions)

        class Unpickler(pickle.Unpickler):
            """An unpickler that puts each function's copy where `packed` has left its place."""

            def persistent_load(self, place: int) -> Any:
                return copies[place]

        return Unpickler(io.BytesIO(data)).load()


def _attributes_read(function: types.FunctionType, name: str, holder: Any) -> list[Watched]:
    """Return the numbers that a function may read from a holder, if that is a class or a module."""
    is_class = isinstance(holder, type) and is_users_class(holder)
    is_module = isinstance(holder, types.ModuleType) and is_users_module(holder)
    if not (is_class or is_module):
        return []
    assigned = names_in(function, "STORE_ATTR")
    attributes = [read for read in names_in(function, "LOAD_ATTR") if read not in assigned]
    return _numbers_in(vars(holder), attributes, prefix=f"{name}.")


def _numbers_in(namespace: Any, names: Any, prefix: str = "") -> list[Watched]:
    return [
        Watched(namespace, name, prefix + name, namespace[name])
        for name in names
        if isinstance(namespace.get(name), numbers.Number)
    ]
