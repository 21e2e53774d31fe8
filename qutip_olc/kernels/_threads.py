"""Threads: the limit on those of BLAS, and the kernel's own for one large site.

The kernel takes as many threads as BLAS may use, so a worker that is limited to one keeps one.
"""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import threadpoolctl

_MOST_THREADS = 16

controller = functools.cache(threadpoolctl.ThreadpoolController)


class _OneThreadLimit:
    """The limit of one BLAS thread, which several threads of a process may hold at once.

    BLAS has a single limit for the whole process. If each task restored the value that it found,
    one that outlives its run would leave the limit at 1 for good. So only the holder that came
    first, the owner, restores it.
    """

    def __init__(self) -> None:
        self.holders = 0
        self._lock = threading.Lock()
        self._has_owner = False

    def after_fork(self) -> None:
        """Replace the lock, which another thread of the parent may have held at the fork."""
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep BLAS and the kernel to one thread inside this block."""
        with self._lock:
            limiter = controller().limit(limits=1)
            is_owner = not self._has_owner
            self._has_owner = True
            self.holders += 1
        try:
            yield
        finally:
            with self._lock:
                self.holders -= 1
                if is_owner:
                    limiter.restore_original_limits()
                    self._has_owner = False


_limit = _OneThreadLimit()
one_thread = _limit.held
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


def thread_count() -> int:
    """Return how many threads a kernel may use now."""
    # threadpoolctl does not know every BLAS, so our own limit cannot be read back from it.
    if _limit.holders:
        return 1
    libraries = controller().select(user_api="blas").lib_controllers
    limits = [library.num_threads for library in libraries]
    return min(min(limits, default=os.cpu_count() or 1), _MOST_THREADS)


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """Return the threads of this process. They do not survive a fork, so each has its own."""
    return concurrent.futures.ThreadPoolExecutor(_MOST_THREADS - 1)


def in_threads(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call a function with each tuple of arguments, all at once, and the first in this thread."""
    own_calls = [calls[0]]
    futures = []
    for arguments in calls[1:]:
        try:
            futures.append(_pool(os.getpid()).submit(function, *arguments))
        except RuntimeError:  # Python's pools take no work once the main thread has ended.
            own_calls.append(arguments)
    try:
        for arguments in own_calls:
            function(*arguments)
    finally:
        for future in futures:
            future.result()
