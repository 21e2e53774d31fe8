"""The places to which tasks are sent: an executor of Python's kind, or a Dask cluster.

Both are wrapped as a `Pool`, so that `_workers` needs to know no difference between them.
"""

import abc
import concurrent.futures
import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from .._checks import warn
from .._foreign import dask_client_of, dask_keywords_of, processes_of

POLL_SECONDS = 0.2  # between two looks at the clock while a task runs
_DASK_POLL_SECONDS = 0.002
_DASK_FETCH_SECONDS = 1.0  # allowed at first for a finished result to arrive
_KILL_SECONDS = 1.0  # the longest wait for a pool to let go of its tasks
_MOST_WINDOWS_WORKERS = 61  # Windows cannot wait for more processes at once
POOL_FAILURES = (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError)
_MPI_PATIENCE = 20.0  # seconds, after which a wait for the workers gets a warning
_MPI_LAUNCH = "launch your script as in: mpiexec -n 3 python -m mpi4py.futures run.py"
_WORKER_STOPPED = "a worker was stopped, perhaps for lack of memory"
_MAIN_GUARD = (
    "the workers could not start. Each of them imports your script again, so put its work under "
    '`if __name__ == "__main__":`'
)


class WorkersLost(RuntimeError):
    """The workers died, or their scheduler cannot be reached."""


class Pool(abc.ABC):
    """Workers that take calls. A subclass says how to submit, await and cancel one."""

    @abc.abstractmethod
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a call, and return its future."""

    @abc.abstractmethod
    def poll(self, future: Any) -> Any:
        """Return the call's result or raise its error; or return None after a short wait in vain.

        It must never wait without a limit, since the run looks at its timeout between two polls.
        """

    @abc.abstractmethod
    def cancel(self, future: Any) -> None:
        """Give up a call whose result is no longer wanted."""

    @abc.abstractmethod
    def cause_of_loss(self, error: Exception) -> str | None:
        """Return in words how the workers were lost, or None if the error is the task's own."""


class ExecutorPool(Pool):
    """A `concurrent.futures.Executor`. ``unfinished`` holds the calls that have not ended."""

    def __init__(self, executor: concurrent.futures.Executor) -> None:
        self.executor = executor
        self._has_answered = False
        self.unfinished: set[concurrent.futures.Future[Any]] = set()

    @property
    def is_mpi(self) -> bool:
        """Whether its workers are ranks of MPI."""
        return hasattr(type(self.executor), "num_workers")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        future = self.executor.submit(function, *arguments)
        self.unfinished.add(future)
        future.add_done_callback(self.unfinished.discard)
        return future

    def poll(self, future: Any) -> Any:
        concurrent.futures.wait([future], POLL_SECONDS)
        if not future.done():
            return None
        result = future.result()
        self._has_answered = True
        return result

    def cancel(self, future: Any) -> None:
        # loky fails on cancelled futures when its workers are killed.
        if not type(self.executor).__module__.startswith("loky"):
            future.cancel()

    def cause_of_loss(self, error: Exception) -> str | None:
        if self._workers_import_the_script() and not self._has_answered:
            # A worker that meets an unguarded run ends at once, and breaks the pipe to it.
            return _MAIN_GUARD if isinstance(error, (*POOL_FAILURES, OSError, EOFError)) else None
        return _WORKER_STOPPED if isinstance(error, POOL_FAILURES) else None

    def _workers_import_the_script(self) -> bool:
        if not isinstance(self.executor, concurrent.futures.ProcessPoolExecutor):
            return False
        is_script = hasattr(sys.modules["__main__"], "__file__")
        return is_script and multiprocessing.get_start_method() != "fork"


class DaskPool(Pool):
    """A Dask client, used directly.

    Dask's own executor copies each result into a second future, and prints a traceback if that
    one is cancelled meanwhile.
    """

    def __init__(self, executor: concurrent.futures.Executor) -> None:
        self._client = dask_client_of(executor)
        # Dask gives equal pure calls one key, and then one run could cancel another's task.
        self._keywords = dask_keywords_of(executor) | {"pure": False}
        self._fetch_seconds = _DASK_FETCH_SECONDS

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, **self._keywords)

    def poll(self, future: Any) -> Any:
        deadline = time.monotonic() + POLL_SECONDS
        while not future.done() and time.monotonic() < deadline:
            time.sleep(_DASK_POLL_SECONDS)
        if self._client.status != "running":
            raise ConnectionError
        if not future.done() or future.status == "lost":  # Dask computes a lost result again.
            return None
        if future.status == "error":
            return future.result()  # This raises the task's error, even if it is a TimeoutError.
        # A finished result is still on its worker, and is lost if that worker leaves just now.
        try:
            return future.result(timeout=self._fetch_seconds)
        except TimeoutError:
            self._fetch_seconds *= 2  # The network may only be slow, so the next try gets longer.
            return None

    def cancel(self, future: Any) -> None:
        future.release()

    def cause_of_loss(self, error: Exception) -> str | None:
        if self._client.status != "running":
            return "the connection to Dask's scheduler was lost"
        if isinstance(error, POOL_FAILURES) or type(error).__name__ == "KilledWorker":
            return _WORKER_STOPPED
        return None


def new_executor(kind: str, count: int, num_cpus: int | None) -> concurrent.futures.Executor:
    """Return the executor behind one of QuTiP's maps: "parallel", "loky" or "mpi"."""
    if sys.platform == "win32":
        count = min(count, _MOST_WINDOWS_WORKERS)
    if kind == "parallel":
        return concurrent.futures.ProcessPoolExecutor(count, initializer=_start_worker)
    try:
        if kind == "mpi":
            return importlib.import_module("mpi4py.futures").MPIPoolExecutor(num_cpus)
        loky = importlib.import_module("loky")
    except ImportError as error:
        raise ImportError(
            f"map={kind!r} needs the package {error.name}; install it, or use map='parallel'"
        ) from error
    return loky.get_reusable_executor(count, initializer=_ignore_interrupts)


def mpi_worker_count(executor: Any, deadline: float) -> int:
    """Return how many workers an executor of MPI has, once they have started.

    MPI waits for ever for workers that cannot start, so another thread does the asking.
    """
    answer: concurrent.futures.Future[int] = concurrent.futures.Future()

    def ask() -> None:
        try:
            answer.set_result(executor.num_workers)
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    started = time.monotonic()
    has_warned = False
    while not concurrent.futures.wait([answer], POLL_SECONDS).done:
        if time.monotonic() > deadline:
            raise TimeoutError(f"the timeout passed before MPI's workers started; {_MPI_LAUNCH}")
        if time.monotonic() > started + _MPI_PATIENCE and not has_warned:
            warn(f"MPI's workers have not started yet; {_MPI_LAUNCH}", UserWarning)
            has_warned = True
    if answer.exception() is not None or not answer.result():
        raise WorkersLost(f"MPI's workers could not start; {_MPI_LAUNCH}") from answer.exception()
    return answer.result()


def release_executor(kind: str, executor: Any, is_busy: bool) -> None:
    """End an executor of `new_executor`.

    Python would wait at its exit for tasks that nobody wants, so busy workers are killed.
    """
    if kind == "loky":
        if is_busy:  # An idle one is kept for the next run.
            executor.shutdown(wait=False, kill_workers=True)
        return
    processes = processes_of(executor)
    if is_busy and processes:
        _kill(executor, processes)
    executor.shutdown(wait=False, cancel_futures=True)


def _kill(executor: concurrent.futures.Executor, processes: list[Any]) -> None:
    """Kill the processes of an executor, once that is safe.

    Python 3.11's pool fails if a worker dies before it has let go of its cancelled tasks. Its
    thread does that only while the pool exists, so we wait until it reaches a task behind them.
    """
    with contextlib.suppress(concurrent.futures.BrokenExecutor, OSError, EOFError):
        last_task = executor.submit(int)
        executor.shutdown(wait=False, cancel_futures=True)
        deadline = time.monotonic() + _KILL_SECONDS
        while not (last_task.running() or last_task.done()) and time.monotonic() < deadline:
            time.sleep(0.001)
    for process in processes:
        process.kill()


def _ignore_interrupts() -> None:
    """Leave Ctrl-C to the parent, which has the result so far."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _start_worker() -> None:
    _ignore_interrupts()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
