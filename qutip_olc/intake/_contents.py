"""The content of a user's object: a hashable value that changes whenever the object does."""

import functools
import io
import pickle
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
import qutip

from ..storage._classes import Stored
from ._ownership import holds_settings, is_table_of_pandas

PLAIN_VALUES = (str, bytes, int, float, complex, np.number, type(None))
_MATRICES = (qutip.data.CSR, qutip.data.Dense, qutip.data.Dia)


class FunctionWithContent:
    """The base of a function that knows its own ``content``."""

    content: Hashable


def content_of(value: Any, seen: dict[int, tuple[int, Any]] | None = None) -> Hashable:
    """Return what tells one value from another: its numbers, or else its identity.

    ``seen`` has the objects that were met before, with their places, so that none is read twice.
    """
    if isinstance(value, PLAIN_VALUES):
        return value
    if isinstance(value, FunctionWithContent):
        return value.content
    seen = {} if seen is None else seen
    if id(value) in seen:
        place, _ = seen[id(value)]
        return "as before", place
    seen[id(value)] = len(seen), value  # Holding the value keeps its id from being reused.
    content = functools.partial(content_of, seen=seen)
    if isinstance(value, np.ndarray):
        return content(value.tolist()) if value.dtype == object else (value.shape, value.tobytes())
    if is_table_of_pandas(value):
        return content(value.to_numpy())
    if isinstance(value, qutip.Qobj):
        return _content_of_qobj(value)
    if isinstance(value, qutip.QobjEvo | qutip.Coefficient):
        parts = packed(value)
        return id(value) if parts is None else content(parts)
    if isinstance(value, list | tuple):
        return tuple(map(content, value))
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, dict):
        return content(list(value.items()))
    if isinstance(value, functools.partial):
        return content([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return content([value.__func__, value.__self__])
    if holds_settings(value):
        return id(type(value)), content(vars(value))
    return value if isinstance(value, Stored) and isinstance(value, Hashable) else id(value)


def _content_of_qobj(value: qutip.Qobj) -> Hashable:
    if not isinstance(value.data, _MATRICES):  # Its matrix may be too large to build.
        return str(value.dims), pickle.dumps(value.data)
    matrix = value.to("csr").data_as("csr_matrix").sorted_indices()
    matrix.eliminate_zeros()
    arrays = (matrix.data, matrix.indices, matrix.indptr)
    return str(value.dims), value.superrep, *(array.tobytes() for array in arrays)


def packed(term: Any) -> tuple[bytes, list[Any]] | None:
    """Return one of QuTiP's compiled objects as bytes, and the functions that it holds."""
    functions: list[Any] = []

    class Pickler(pickle.Pickler):
        """A pickler that writes a function's place in ``functions``, and not the function."""

        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, types.FunctionType | FunctionWithContent):
                return None
            functions.append(item)
            return len(functions) - 1

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(term)
    except (pickle.PicklingError, AttributeError, TypeError):  # One of its args cannot be copied.
        return None
    return buffer.getvalue(), functions
