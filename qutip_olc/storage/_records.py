"""Inputs and results as plain JSON data, and back. Nothing that is read is ever executed."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from .._checks import opening_a_file
from ..migration._fields import without_unused_fields
from ._classes import Stored


class UnknownClass(ValueError):
    """The error that a file holds a user's class which has not been defined."""


@dataclasses.dataclass(frozen=True)
class Unsaved(Stored):
    """The stand-in for a user's function or `QobjEvo` in a loaded result."""

    name: str

    def __call__(self, *args: Any) -> Any:
        raise ValueError(f"{self.name} is code, which is not saved with a result; pass it again")


def _numbers(array: np.ndarray) -> list[Any]:
    """Return an array as a flat list. JSON has no NaN or infinity, so those become text."""
    flat = array.ravel().tolist()
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return [value if math.isfinite(value) else str(value) for value in flat]
    return flat


def encode(value: Any, brief: bool = False) -> Any:
    """Return JSON data. Anything that JSON lacks becomes an object with the key "type"."""

    def each(items: Any) -> list[Any]:
        return [encode(item, brief) for item in items]

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real):
        number = float(value)
        return number if math.isfinite(number) else {"type": "float", "value": str(number)}
    if isinstance(value, complex):
        return {"type": "complex", "items": each([value.real, value.imag])}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"type": "tuple", "items": each(value)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value) and "type" not in value:
            return dict(zip(value, each(value.values()), strict=True))
        return {"type": "dict", "items": [each(pair) for pair in value.items()]}
    if isinstance(value, np.ndarray):
        kind = value.dtype.kind
        if kind not in "biufc":
            return encode(value.tolist(), brief)
        parts = np.stack([value.real, value.imag]) if kind == "c" else np.asarray(value)
        return {"type": "array", "kind": kind, "shape": list(parts.shape), "items": _numbers(parts)}
    if isinstance(value, qutip.Qobj):
        matrix = value.to("csr").data_as("csr_matrix").tocoo()
        entries = {"rows": matrix.row, "columns": matrix.col, "values": matrix.data}
        if value.issuper and value.superrep != "super" and not brief:
            entries["superrep"] = value.superrep
        return {
            "type": "Qobj",
            **encode({"dims": value.dims, "shape": list(value.shape)} | entries),
        }
    if isinstance(value, Stored):
        fields = without_unused_fields(value._stored_name, value._record(brief))
        return {"type": value._stored_name, **encode(fields, brief)}
    return encode(Unsaved(getattr(value, "__qualname__", type(value).__name__)))


def has_unsaved(value: Any) -> bool:
    """Tell whether a loaded value holds a stand-in for code."""
    if isinstance(value, Unsaved):
        return True
    if isinstance(value, Stored):
        return has_unsaved(list(value._record(brief=False).values()))
    return isinstance(value, list | tuple) and any(map(has_unsaved, value))


def decode(data: Any) -> Any:
    """Return what `encode` was given."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data.get("type")
    if kind == "array":
        dtype = {"b": bool, "i": np.int64, "u": np.int64}.get(data["kind"], float)
        array = np.array(data["items"], dtype).reshape(data["shape"])
        if data["kind"] == "c":
            return np.ascontiguousarray(np.moveaxis(array, 0, -1)).view(complex)[..., 0]
        return array
    fields = {key: decode(item) for key, item in data.items() if key != "type"}
    if kind is None:
        return fields
    if kind == "float":
        return float(fields["value"])
    if kind == "complex":
        return complex(*fields["items"])
    if kind in ("tuple", "dict"):
        return tuple(fields["items"]) if kind == "tuple" else dict(fields["items"])
    if kind == "Qobj":
        entries = (fields["values"], (fields["rows"], fields["columns"]))
        matrix = sparse.csr_matrix(entries, shape=tuple(fields["shape"]))
        return qutip.Qobj(matrix, fields["dims"], superrep=fields.get("superrep"))
    if kind.startswith("user:") and kind not in Stored._classes:
        raise UnknownClass(
            f"it holds a {kind.removeprefix('user:')}, which is not a class of qutip-olc; define "
            "or import that class first"
        )
    with opening_a_file():
        return Stored._classes[kind]._restored(**fields)
