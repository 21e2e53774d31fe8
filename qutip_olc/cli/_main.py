"""The qutip-olc command: from its arguments to a set-up, and its one-line errors."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from .._checks import suggest
from ..io._setup import Setup, read_setup, write_example
from ..io._setup_keys import SECTIONS
from . import _commands, _lab
from ._outputs import INTERRUPTED
from ._parser import COMMANDS, flags, keys, parser
from ._pipes import tolerating_closed_pipes


def _setup(arguments: argparse.Namespace) -> Setup:
    """Lay the flags over the set-up file."""
    from_file = {} if arguments.setup is None else read_setup(arguments.setup)
    setup = {section: from_file.get(section, {}) for section in SECTIONS}
    given = [(s, k) for s, k in keys(arguments.command) if getattr(arguments, k.name) is not None]
    if {"ramsey", "rabi"} <= set(COMMANDS[arguments.command].sections):
        kind = "rabi" if setup["rabi"] and not setup["ramsey"] else "ramsey"
        setup[arguments.command].setdefault("sequence", kind)
    for section, key in given:
        for name in key.replaces:
            setup[section].pop(name, None)
    for section, key in given:
        setup[section][key.name] = key.parse(flags(key)[0], getattr(arguments, key.name))
    return setup


def _run(argv: Sequence[str] | None) -> int:
    arguments, unknown = parser().parse_known_args(argv)
    if unknown:
        known = keys(arguments.command) if arguments.command in COMMANDS else ()
        hint = suggest(unknown[0].partition("=")[0], [f for _, key in known for f in flags(key)])
        if not hint.startswith("did"):
            hint = (
                f"write a unit without a space (3uK), or see 'qutip-olc {arguments.command} --help'"
            )
        raise ValueError(f"unknown argument {unknown[0]!r}; {hint}")
    if arguments.command == "init":
        write_example(arguments.file)
        print(f"wrote {arguments.file}")
        return 0
    setup = _setup(arguments)
    if arguments.command == "paper":
        return _commands.paper(setup)
    if arguments.command in ("ramsey", "rabi"):
        return _commands.shift(setup, arguments.command, arguments.setup)
    tables = [arguments.table] if COMMANDS[arguments.command].data else []
    return getattr(_lab, arguments.command)(setup, arguments.setup, *tables)


def _say(kind: str, message: object) -> None:
    print(f"qutip-olc: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):  # a terminal without ± must not lose the result
        sys.stdout.reconfigure(errors="replace")
    with tolerating_closed_pipes(), warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *args, **kwargs: _say("warning", message)
        try:
            return _run(argv)
        except KeyboardInterrupt:
            _say("error", "interrupted before there was a result")
            return INTERRUPTED
        except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
            unopened = (
                isinstance(error, OSError)
                and error.filename
                and f"{error.filename}: {error.strerror}"
            )
            _say("error", unopened or error)
            return 2
