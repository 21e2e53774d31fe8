"""Refusing work that does not fit in memory, before anything is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

_OVERRIDE = "QUTIP_OLC_MEMORY_GB"
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 10**9  # where the system does not tell


class TooLargeError(MemoryError, ValueError):
    """A job would not fit in memory. The message names its size and what to use instead."""


@functools.cache
def _machine_bytes() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def memory_limit() -> float:
    """Return the bytes that one job may use."""
    text = os.environ.get(_OVERRIDE)
    if text is None:
        return 0.8 * _machine_bytes()
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text) * 1e9
    raise ValueError(f"{_OVERRIDE} must be a number of gigabytes above zero, got {text!r}")


def saturated(count: int | float) -> float:
    """Convert a size that may exceed the range of floats, with room to square it."""
    return float(min(count, 1e100))


def count_text(count: int) -> str:
    """Write a possibly astronomical count."""
    return f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"


def require_memory(n_bytes: int | float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless ``n_bytes`` fit."""
    if n_bytes > memory_limit():
        size = "over 1e90" if n_bytes >= 1e100 else f"about {n_bytes / 1e9:.3g}"
        raise TooLargeError(
            f"{what} needs {size} GB of memory, and the limit is "
            f"{memory_limit() / 1e9:.3g} GB; {remedy}"
        )
