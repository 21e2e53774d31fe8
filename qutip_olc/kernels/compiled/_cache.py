"""Where numba keeps the compiled kernels between runs.

By default that is beside their source. pip does not remove such files with the package, and the
folder that is left behind then hides a later installation. So they go to the user's cache.
"""

import os
import sys
import tempfile
from pathlib import Path

from ..._version import __version__


def _users_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def cache_folder() -> str | None:
    """Return the folder for compiled kernels, or None if it cannot be written."""
    try:
        folder = os.environ.get("NUMBA_CACHE_DIR") or _users_cache() / "qutip-olc" / __version__
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second means that there is no home folder.
        return None
    return str(folder)
