"""Set-up files of format 1."""

from typing import Any

from ..io._setup_keys import PRESETS, REAL_ONLY


def migrate(setup: dict[str, dict[str, Any]]) -> None:
    """Give a set-up the keys that select the trap which its own selected in format 1."""
    if "clock" in setup:
        setup["clock"] = _clock(setup["clock"])


def _clock(values: dict[str, Any]) -> dict[str, Any]:
    """In format 1 a site was harmonic unless a key said otherwise.

    Its depth only ended its levels, whereas that of a real lattice overruled ν_z.
    """
    if values.keys() & {"nu_x", "nu_y", "T_x", "T_y"}:
        return values
    if values.get("anharmonic", bool(values.keys() & REAL_ONLY)):
        return {k: v for k, v in values.items() if k != "nu_z" or "depth" not in values}
    if "depth" in values:
        values = {"nu_z": PRESETS[values.get("preset", "ntsc")].nu_z} | values
    return values | {"anharmonic": False} if values.keys() & {"nu_z", "nu_r"} else values
