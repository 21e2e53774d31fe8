"""Every private name of another package that we rely on.

A new release of that package may rename any of them. This is then the one file to mend.
"""

import argparse
import contextlib
import pickle
import re
import sys
from types import FrameType
from typing import Any

import qutip
from qutip.solver.integrator import Integrator

# Executors, of Python, loky and Dask


def worker_count_of(executor: Any) -> int:
    """Return how many workers an executor has, or 0 if it does not tell."""
    return getattr(executor, "_max_workers", 0) or 0


def processes_of(executor: Any) -> list[Any]:
    """Return the processes that a process pool has started."""
    return list((getattr(executor, "_processes", None) or {}).values())


def dask_client_of(executor: Any) -> Any:
    """Return the client behind Dask's executor, or None for any other executor."""
    return getattr(executor, "_client", None)


def dask_keywords_of(executor: Any) -> dict[str, Any]:
    """Return the keywords that were given to ``client.get_executor``."""
    return dict(getattr(executor, "_kwargs", {}))


# QuTiP


def has_feedback(term: Any) -> bool:
    """Tell whether a term has coefficients that depend on the solver's state."""
    if not isinstance(term, qutip.QobjEvo):
        return False
    return bool(feedback_of(term)) or needs_solvers_feedback(term)


def feedback_of(term: qutip.QobjEvo) -> dict[str, Any]:
    """Return the arguments of a term that the solver's state fills in, by their names."""
    return dict(term._feedback_functions)


def needs_solvers_feedback(term: qutip.QobjEvo) -> bool:
    """Tell whether a term's coefficients depend on a record of the solver, such as its jumps."""
    return bool(term._solver_only_feedback)


def set_final_state(result: qutip.Result, state: qutip.Qobj) -> None:
    """Give a result a final state that is not one of its stored times."""
    result._final_state = state


def coefficient_contents(coefficient: Any) -> list[Any]:
    """Return what a compiled coefficient holds, which shows only in how it is pickled."""
    return [item for group in coefficient.__reduce__()[1:] for item in group or ()]


def is_sampled_coefficient(coefficient: Any) -> bool:
    """Tell whether a coefficient interpolates samples. Its contents then start with their times."""
    return type(coefficient).__name__ == "InterCoefficient"


def takes_time_dependence(integrator: Any) -> bool:
    """Tell whether a class of integrator takes terms that vary. QuTiP 5.3 has a flag for that."""
    if hasattr(integrator, "support_time_dependant"):
        return bool(integrator.support_time_dependant)
    return integrator.rhs_format != "matrix"


class IntegratorBase(Integrator):
    """QuTiP's integrator, with public names for what a subclass has to fill in.

    A subclass owes ``prepare``, which QuTiP has called whenever the system or an option changed.
    QuTiP 5.3 hands over the system as a `QobjEvo`. Later releases hand over the solver that has it.
    """

    rhs_format = "solver"

    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        system = getattr(source, "rhs", source)
        if not isinstance(system, qutip.QobjEvo):  # That of mcsolve has to be called for it.
            system = system()
        self.system = system
        super().__init__(system, options)

    def prepare(self) -> None:
        """Get ready for ``self.system`` and ``self.options``."""

    def _prepare(self) -> None:
        self.prepare()

    @property
    def stored_options(self) -> dict[str, Any]:
        """The options, as QuTiP's setter has stored them."""
        return self._options

    def note_that_state_is_set(self) -> None:
        """Tell QuTiP's solver that it may step."""
        self._is_set = True


# numba


def tolerate_cache_failures(kernel: Any) -> None:
    """Let a compiled function run on if its cache is damaged, or if the disk is full."""

    def tolerant(method: Any) -> Any:
        def attempt(*arguments: Any) -> Any:
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                return method(*arguments)
            return None

        return attempt

    cache = kernel._cache
    cache.load_overload = tolerant(cache.load_overload)
    cache.save_overload = tolerant(cache.save_overload)


# Python's standard library


def current_frame() -> FrameType:
    """Return the frame of the caller."""
    return sys._getframe(1)


def take_as_values(parser: argparse.ArgumentParser, pattern: str) -> None:
    """Make a parser take arguments that start with a dash for values, if they match a pattern."""
    parser._negative_number_matcher = re.compile(pattern)


class OnePlaceholderFormatter(argparse.RawDescriptionHelpFormatter):
    """A help formatter that shows a flag's placeholder once, after all its spellings."""

    def _format_action_invocation(self, action: argparse.Action) -> str:
        if not action.option_strings or action.nargs == 0:
            return super()._format_action_invocation(action)
        invocation = f"{', '.join(action.option_strings)} {action.metavar}"
        return f"{invocation} ..." if action.nargs == "+" else invocation
