"""Which implementation of the kernels runs."""

import functools
import importlib
import importlib.metadata
import importlib.util
import multiprocessing
import os
import re
from types import ModuleType

from .._checks import warn

_find_spec = functools.cache(importlib.util.find_spec)


_OLDEST_NUMBA = (0, 61)  # Older ones cannot compile the kernels.


def is_recent_numba(version: str) -> bool:
    """Tell whether a version of numba can compile the kernels."""
    return tuple(map(int, re.findall(r"\d+", version)[:2])) >= _OLDEST_NUMBA


@functools.cache
def _installed_numba_is_recent() -> bool:
    try:
        return is_recent_numba(importlib.metadata.version("numba"))
    except importlib.metadata.PackageNotFoundError:  # Its version then shows when it is loaded.
        return True


def has_numba() -> bool:
    """Tell whether the compiled kernels are there, without the delay of loading them."""
    is_off = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
    return _find_spec("numba") is not None and not is_off and _installed_numba_is_recent()


@functools.cache
def kernels() -> ModuleType:
    """Return the compiled kernels if numba works, else those on SciPy."""
    try:
        from .compiled import _spin_terms as _numba
    except ImportError:
        from .plain import _spin_terms as _scipy

        if multiprocessing.parent_process() is None:  # In a worker, the parent has warned.
            warn(
                "the matrix-free engine runs on SciPy, several times slower than it could; "
                "the 'fast' extra of qutip-olc (numba 0.61 or later, with its compiler on) would "
                "help",
                UserWarning,
            )
        return _scipy
    return _numba


def density_kernels(is_large: bool) -> ModuleType:
    """Return the terms of the master equation: compiled, if that repays the time to load them."""
    return _twin("density", is_large)


def mixing_kernels(is_large: bool) -> ModuleType:
    """Return the cumulants' kernel in the same way. It is not slow enough in NumPy to warn."""
    return _twin("mixing", is_large and has_numba())


def moment_kernels() -> ModuleType:
    """Return the closures' compiled equations, for a caller who has seen that they load."""
    return importlib.import_module(".compiled._moments", __package__)


def has_compiled_kernels() -> bool:
    """Tell whether numba is there and does load."""
    return has_numba() and ".compiled." in kernels().__name__


def _twin(name: str, wants_compiled: bool) -> ModuleType:
    """Return the module of this name in ``compiled`` if it is wanted and works, or its twin."""
    is_compiled = wants_compiled and ".compiled." in kernels().__name__
    return importlib.import_module(
        f".{'compiled' if is_compiled else 'plain'}._{name}", __package__
    )
