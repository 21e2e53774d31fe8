"""Reading and writing set-up files."""

import tomllib
from pathlib import Path
from typing import Any

from .._checks import suggest
from ..migration._setups import migrate
from ..storage._files import writable_path
from ..tables._decoding import read_text
from ._setup_keys import SECTIONS, TRAP

Setup = dict[str, dict[str, Any]]  # parsed values, by section and key

_FORMAT_VERSION = 2
_SET_IN_EXAMPLE = (*TRAP, "misalignment", "atoms", "seed", "dark_time", "rabi_frequency")
_PATHS = ("checkpoint", "plot", "csv", "save", "fit", "out", "data", "latex")


def _homes(name: str) -> list[str]:
    return [s for s, keys in SECTIONS.items() if any(name in (k.name, *k.aliases) for k in keys)]


def _unknown(name: str, place: str, known: list[str]) -> ValueError:
    if homes := _homes(name):
        return ValueError(f"the key {name!r} belongs under [{'] or ['.join(homes)}], not {place}")
    hint = suggest(name, known)
    if not hint.startswith("did"):
        elsewhere = suggest(name, [key.name for keys in SECTIONS.values() for key in keys])
        hint = elsewhere if elsewhere.startswith("did") else hint
    return ValueError(f"unknown key {name!r} {place}; {hint}")


def _parsed(document: dict[str, Any]) -> Setup:
    version = str(document.pop("format", 1))  # The first format did not have to name itself.
    if version not in ("1", str(_FORMAT_VERSION)):
        raise ValueError(
            f"format is {version}, but this release reads up to {_FORMAT_VERSION}; "
            "upgrade qutip-olc"
        )
    setup: Setup = {}
    for section, table in document.items():
        if not isinstance(table, dict):
            raise _unknown(section, "at the top", list(SECTIONS))
        if section not in SECTIONS:
            raise ValueError(f"unknown section [{section}]; {suggest(section, SECTIONS)}")
        keys = {name: key for key in SECTIONS[section] for name in (key.name, *key.aliases)}
        values = setup[section] = {}
        for name, value in table.items():
            if name not in keys:
                raise _unknown(name, f"under [{section}]", list(keys))
            if keys[name].name in values:
                raise ValueError(f"[{section}] gives {keys[name].name} twice, once as {name}")
            values[keys[name].name] = keys[name].parse(name, value)
    if version != str(_FORMAT_VERSION):
        migrate(setup)
    return setup


def read_setup(path: Path) -> Setup:
    """Return a set-up. File names in it count from its own folder."""
    text = read_text(path)
    try:
        setup = _parsed(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        hint = 'Values with a unit need plain quotes, as in "3 uK"'
        if "\u00a0" in text:
            hint += "; the file also has non-breaking spaces, which TOML allows only in quotes"
        raise ValueError(f"{path} is not valid TOML: {error}. {hint}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    for values in setup.values():
        for name in _PATHS:
            if values.get(name, "none") != "none":
                values[name] = str(path.parent / Path(values[name]).expanduser())
    return setup


def example() -> str:
    """Return a set-up file that has every key, most of them commented out."""
    lines = [
        "# A set-up for qutip-olc. Use it as in: qutip-olc ramsey FILE",
        "# Every key is also a flag (dark_time is --dark-time), and flags win.",
        "# A value is a number in SI units, or text with a unit.",
        '# For qutip-olc budget it may carry its error, as in "3.0(3) uK".',
        f"format = {_FORMAT_VERSION}",
    ]
    for section, keys in SECTIONS.items():
        lines += ["", f"[{section}]"]
        for key in keys:
            is_set = key.name in _SET_IN_EXAMPLE and section != "flop"  # which fits the frequency
            entry = f"{key.name} = {key.example}"
            if not is_set:
                entry = f"# {entry}"
            lines.append(f"{entry:<38} # {key.help}")
    return "\n".join(lines) + "\n"


def write_example(path: Path) -> None:
    """Write the example, unless the file exists."""
    try:
        with writable_path("the set-up file", path).open("x", encoding="utf-8") as file:
            file.write(example())
    except FileExistsError:
        raise FileExistsError(f"{path} exists and was left untouched; give another name") from None
