"""Running a job's tasks on workers, and getting their results back in order.

QuTiP's maps hand results over as they finish, start their workers anew for each call and leave
BLAS uncapped. So their names select the executors on which they are built.
"""

import collections
import concurrent.futures
import contextlib
import functools
import importlib
import itertools
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import threadpoolctl
from qutip.settings import available_cpu_count

MAPS = ("serial", "parallel", "loky", "mpi", "serial_map", "parallel_map")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Generator[Any, None, None]]

_controller = functools.cache(threadpoolctl.ThreadpoolController)
_unpickled = functools.lru_cache(maxsize=2)(pickle.loads)


@dataclass(frozen=True)
class Workers:
    """Where tasks run."""

    kind: str = "serial"
    num_cpus: int | None = None
    executor: concurrent.futures.Executor | None = None

    @property
    def count(self) -> int:
        """How many tasks can run at once, as far as that is known."""
        if self.kind == "serial":
            return 1
        client = getattr(self.executor, "_client", None)  # Dask's
        known = (
            sum(client.nthreads().values()) if client else getattr(self.executor, "_max_workers", 0)
        )
        return self.num_cpus or known or available_cpu_count()

    @property
    def local_count(self) -> int:
        """How many tasks are sure to share this machine's memory."""
        return self.count if self.kind in ("parallel", "loky") else 1

    @contextlib.contextmanager
    def mapper(self) -> Iterator[Mapper]:
        """Give a function like `map` that runs on these workers."""
        if self.kind == "serial":
            yield lambda function, tasks: (function(task) for task in tasks)
            return
        executor = self.executor or self._new_executor()
        try:
            # The limit is for a whole process, so threads need it set around all of them.
            with _controller().limit(limits=1):
                yield functools.partial(_in_order, executor, 3 * self.count)
        finally:
            if self.kind in ("parallel", "mpi"):
                executor.shutdown(wait=False, cancel_futures=True)

    def _new_executor(self) -> concurrent.futures.Executor:
        if self.kind == "parallel":
            return concurrent.futures.ProcessPoolExecutor(self.count, initializer=_start_worker)
        module, maker = {
            "loky": ("loky", "get_reusable_executor"),
            "mpi": ("mpi4py.futures", "MPIPoolExecutor"),
        }[self.kind]
        try:
            return getattr(importlib.import_module(module), maker)(max_workers=self.num_cpus)
        except ImportError as error:
            raise ImportError(
                f"map={self.kind!r} needs the package {module.split('.')[0]}; install it, or use "
                "map='parallel'"
            ) from error


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which has the result
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


def _pickled(function: Callable[[Any], Any]) -> bytes:
    try:
        pickler = importlib.import_module("cloudpickle")
    except ImportError:
        pickler = pickle
    try:
        return pickler.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"a function in the sequence, c_ops or e_ops cannot be sent to workers ({error}); "
            "define it at the top level of a module, or install cloudpickle"
        ) from error


def _run_task(payload: bytes, task: Any) -> Any:
    function = _unpickled(payload)
    with _controller().limit(limits=1):
        return function(task)


def _in_order(
    executor: concurrent.futures.Executor,
    ahead: int,
    function: Callable[[Any], Any],
    tasks: Iterable[Any],
) -> Generator[Any, None, None]:
    payload = _pickled(function)
    futures = (executor.submit(_run_task, payload, task) for task in tasks)
    pending = collections.deque(itertools.islice(futures, ahead))
    try:
        while pending:
            result = pending[0].result()
            pending.popleft()
            pending.extend(itertools.islice(futures, 1))
            yield result
    finally:
        for future in pending:
            future.cancel()
