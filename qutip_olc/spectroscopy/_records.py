"""Inputs and results as plain JSON data, and back. Nothing that is read is ever executed."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from ..clock._clock import Clock
from ..clock._species import Scattering, Species
from ..dynamics._noise import Noise
from ..sequences._envelopes import TabulatedEnvelope, tabulate
from ..sequences._segments import Dark, Pulse, PulseSequence, Rotation
from ._ensemble import Ensemble
from ._occupation import Poisson


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands in for a user's function or `QobjEvo` in a loaded result."""

    name: str

    def __call__(self, *args: Any) -> Any:
        raise ValueError(f"{self.name} is code, which is not saved with a result; pass it again")


_INPUTS = (
    *(Clock, Species, Scattering, Ensemble, Poisson, Noise, Unsaved),
    *(Pulse, Rotation, Dark, PulseSequence, TabulatedEnvelope),
)


def _numbers(array: np.ndarray) -> list[Any]:
    flat = array.ravel().tolist()
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return [value if math.isfinite(value) else str(value) for value in flat]
    return flat


def encode(value: Any) -> Any:
    """Return JSON data. Anything that JSON lacks becomes an object with the key "type"."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | numbers.Real):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": [encode(item) for item in value]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value) and "type" not in value:
            return {key: encode(item) for key, item in value.items()}
        return {"type": "dict", "items": [[encode(k), encode(v)] for k, v in value.items()]}
    if isinstance(value, np.ndarray):
        parts = np.stack([value.real, value.imag]) if value.dtype.kind == "c" else value
        kind = value.dtype.kind
        return {"type": "array", "kind": kind, "shape": list(parts.shape), "items": _numbers(parts)}
    if isinstance(value, qutip.Qobj):
        matrix = value.to("csr").data_as("csr_matrix").tocoo()
        entries = {"rows": matrix.row, "columns": matrix.col, "values": matrix.data}
        return {"type": "Qobj", "dims": value.dims, "shape": list(value.shape), **encode(entries)}
    if type(value).__module__.startswith("qutip_olc.") and dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, Pulse) and callable(value.envelope):
            known = isinstance(value.envelope, TabulatedEnvelope)
            values = value.envelope.values if known else tabulate(value.envelope).tolist()  # type: ignore[attr-defined]
            fields["envelope"] = TabulatedEnvelope(tuple(values))
        return {"type": type(value).__name__, **encode(fields)}
    return encode(Unsaved(getattr(value, "__qualname__", type(value).__name__)))


def decode(data: Any, results: tuple[type, ...] = ()) -> Any:
    """Return what `encode` was given. ``results`` are further classes that may be built."""
    if isinstance(data, list):
        return [decode(item, results) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data.get("type")
    if kind == "array":
        dtype = {"b": bool, "i": np.int64, "u": np.int64}.get(data["kind"], float)
        array = np.array(data["items"], dtype).reshape(data["shape"])
        if data["kind"] == "c":
            return np.ascontiguousarray(np.moveaxis(array, 0, -1)).view(complex)[..., 0]
        return array
    fields = {key: decode(item, results) for key, item in data.items() if key != "type"}
    if kind is None:
        return fields
    if kind == "float":
        return float(fields["value"])
    if kind in ("tuple", "dict"):
        return tuple(fields["items"]) if kind == "tuple" else dict(fields["items"])
    if kind == "Qobj":
        entries = (fields["values"], (fields["rows"], fields["columns"]))
        return qutip.Qobj(sparse.csr_matrix(entries, shape=tuple(fields["shape"])), fields["dims"])
    return {cls.__name__: cls for cls in (*_INPUTS, *results)}[kind](**fields)
