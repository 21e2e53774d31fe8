"""Refusing work that does not fit in memory, before anything is allocated."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from ._checks import Refusal

_OVERRIDE = "QUTIP_OLC_MEMORY_GB"
_OWN_GROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_USABLE_SHARE = 0.8  # of the memory; the rest is for Python and for other programs
_INDEX_LIMIT = 2**31  # QuTiP's shapes and sparse indices, and our kernels' states, are int32


class TooLargeError(MemoryError, Refusal):
    """A job would not fit in memory. The message names its size and what to use instead.

    See Also
    --------
    density_shift : The centre of the averaged line.

    Examples
    --------
    >>> try:
    ...     olc.FullBasis(40).spin("x")
    ... except olc.TooLargeError:
    ...     print("too large")
    too large
    """

    __str__ = Refusal.__str__


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of those around it, as under Slurm."""
    groups = ["0::/", "1:memory:/"]  # a container may see its own group as the root
    with contextlib.suppress(OSError):
        groups += _OWN_GROUPS.read_text().splitlines()
    for _, controllers, path in (group.split(":", 2) for group in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # of version 1, or 2
        group = Path(path[1:])
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((_CGROUPS / controllers / folder / name).read_text())


@functools.cache
def _machine_bytes() -> int:
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _bytes_left_by_ulimit() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave of this process's memory.

    Libraries take a large part of the address space before any job starts, so that is deducted.
    """
    if sys.platform != "linux":  # Windows has no such limits, and macOS does not enforce them.
        return math.inf
    import resource

    left = math.inf
    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            in_use = getattr(psutil.Process().memory_info(), usage)
            left = min(left, max(limit - in_use, 0))
    return left


def memory_limit() -> float:
    """Return the bytes that one job may use."""
    text = os.environ.get(_OVERRIDE)
    if text is None:
        return _USABLE_SHARE * min(_machine_bytes(), _bytes_left_by_ulimit())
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
            f"{what} needs {size} GB of memory, and the limit is {memory_limit() / 1e9:.3g} GB",
            remedy,
        )


def require_indices(count: int | float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if there are more states or entries than 32-bit indices can number."""
    if count >= _INDEX_LIMIT:
        raise TooLargeError(
            f"{what} needs {count:.3g} indices, but QuTiP and the kernels number states and "
            f"entries with 32 bits, up to {_INDEX_LIMIT:.3g}, however much memory there is",
            remedy,
        )
