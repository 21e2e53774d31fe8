"""The fields that classes have gained since they were first stored.

A checkpoint knows its inputs by digests, so such a field is left out while it is unused.
"""

from typing import Any

# For each class, groups of fields that came later, with the values at which they are left out.
_NO_NUCLEAR_SPIN = [{"transition": "pi", "spectators": 0}]
_LATER_FIELDS: dict[str, list[dict[str, Any]]] = {
    "Dark": [{"detuning": 0}],
    "Scattering": [{"a_gg": None}, {"a_eg_plus": None}, {"b_eg_minus": None}],
    "Clock": _NO_NUCLEAR_SPIN,
    "LatticeClock": [
        *_NO_NUCLEAR_SPIN,
        {"gravity_across": 0},
        {"loading_depth": None},
        {"lowest_depth": None},
    ],
    "TriaxialClock": _NO_NUCLEAR_SPIN,
}


def without_unused_fields(class_name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields to store, as the first release that had this object stored them."""
    for group in _LATER_FIELDS.get(class_name, []):
        if all(fields[name] == unused for name, unused in group.items()):
            fields = {name: value for name, value in fields.items() if name not in group}
    return fields
