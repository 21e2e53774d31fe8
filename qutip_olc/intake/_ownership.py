"""Telling what a user has written, which may be copied, from what belongs to a library."""

import argparse
import enum
import sys
import sysconfig
import types
from typing import Any

from ..storage._classes import Stored

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_KNOWN_PACKAGES = ("qutip_olc", "qutip")  # These may be installed from a folder of their source.
_MODULES_OF_EMPTY_BASES = ("abc", "typing", "collections.abc")


def is_users_function(function: types.FunctionType) -> bool:
    """Tell whether a function comes from a script, a notebook or a module beside them."""
    return _is_users_place(function.__module__ or "", function.__code__.co_filename)


def is_users_module(module: types.ModuleType) -> bool:
    """Tell whether a module is the running script, or a file that was not installed."""
    path = getattr(module, "__file__", None)
    return module.__name__ == "__main__" or bool(path and _is_users_place(module.__name__, path))


def is_users_class(kind: type) -> bool:
    """Tell whether a class was defined in a user's module."""
    module = sys.modules.get(kind.__module__)
    return module is None or is_users_module(module)


def _is_users_place(module_name: str, path: str) -> bool:
    is_installed = path.startswith((*_LIBRARY_FOLDERS, "<frozen"))
    return not is_installed and module_name.partition(".")[0] not in _KNOWN_PACKAGES


def holds_settings(value: Any) -> bool:
    """Tell whether a value is a plain namespace, or of a class that is all the user's own."""
    if isinstance(value, types.SimpleNamespace | argparse.Namespace):
        return True
    if isinstance(value, Stored | type | enum.Enum) or not hasattr(value, "__dict__"):
        return False
    if hasattr(type(value), "__del__"):  # The end of a copy could close the original's files.
        return False
    # What it inherits from a library, such as a thread or a client, may not bear being copied.
    *classes, _ = type(value).__mro__
    return all(is_users_class(k) or k.__module__ in _MODULES_OF_EMPTY_BASES for k in classes)


def is_table_of_pandas(value: Any) -> bool:
    """Tell whether a value is a series or a data frame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)
