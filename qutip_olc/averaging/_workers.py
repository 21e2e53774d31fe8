"""Running a job's tasks on workers, and getting their results back in order.

QuTiP's maps hand results over as they finish, start their workers anew for each call and leave
BLAS uncapped. So their names select the executors on which they are built.
"""

import collections
import concurrent.futures
import contextlib
import functools
import importlib
import io
import itertools
import math
import pickle
import types
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from qutip.settings import available_cpu_count

from .._foreign import dask_client_of, worker_count_of
from ..kernels._threads import one_thread
from ._executors import (
    POOL_FAILURES,
    DaskPool,
    ExecutorPool,
    Pool,
    WorkersLost,
    mpi_worker_count,
    new_executor,
    release_executor,
)

MAPS = ("serial", "parallel", "loky", "mpi", "serial_map", "parallel_map")
# A mapper is like `map`, but yields None now and then while it waits, so that one can give up.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Generator[Any, None, None]]

_TASKS_PER_WORKER = 3  # that are submitted ahead, so that no worker waits for its next one
_unpickled = functools.lru_cache(maxsize=2)(pickle.loads)


@dataclass(frozen=True)
class Workers:
    """The user's choice of where tasks run.

    ``kind`` is "serial", "parallel", "loky" or "mpi"; or "executor", for the user's own.
    """

    kind: str = "serial"
    num_cpus: int | None = None
    executor: concurrent.futures.Executor | None = None

    @property
    def count(self) -> int:
        """How many tasks can run at once, as far as that is known."""
        if self.kind == "serial":
            return 1
        reported = self._dask_threads() or worker_count_of(self.executor)
        return self.num_cpus or reported or available_cpu_count()

    @property
    def local_count(self) -> int:
        """How many tasks are sure to share this machine's memory."""
        return self.count if self.kind in ("parallel", "loky") else 1

    @property
    def are_absent(self) -> bool:
        """Whether tasks wait on a cluster that has no worker."""
        return self._dask_threads() == 0

    def _dask_threads(self) -> int | None:
        """Return the threads of a Dask cluster, or None if the workers are no such cluster."""
        client = dask_client_of(self.executor)
        if client is None:
            return None
        if client.status != "running":
            return 0
        try:
            return sum(client.nthreads().values())
        except OSError:
            return 0

    @contextlib.contextmanager
    def mapper(self, deadline: float = math.inf) -> Iterator[Mapper]:
        """Give a function like `map` that runs on these workers. They must start by a deadline."""
        if self.kind == "serial":
            yield lambda function, tasks: (function(task) for task in tasks)
            return
        # BLAS has one limit for a whole process, so threads need it set around all of them.
        with self._pool() as pool, one_thread():
            count = self.count
            if isinstance(pool, ExecutorPool) and pool.is_mpi:
                count = mpi_worker_count(pool.executor, deadline)
            yield functools.partial(_results_in_order, pool, _TASKS_PER_WORKER * count)

    @contextlib.contextmanager
    def _pool(self) -> Iterator[Pool]:
        if self.executor is not None:
            is_dask = dask_client_of(self.executor) is not None
            yield DaskPool(self.executor) if is_dask else ExecutorPool(self.executor)
            return
        executor = self._new_executor()
        pool = ExecutorPool(executor)
        try:
            yield pool
        finally:
            release_executor(self.kind, executor, is_busy=bool(pool.unfinished))

    def _new_executor(self) -> concurrent.futures.Executor:
        return new_executor(self.kind, self.count, self.num_cpus)


def _pickled(function: Callable[[Any], Any]) -> bytes:
    """Return a function as bytes. With cloudpickle installed, it may hold lambdas."""
    base: Any = pickle.Pickler
    with contextlib.suppress(ImportError):
        base = importlib.import_module("cloudpickle").Pickler

    class Pickler(base):
        """A pickler that also takes compiled methods, such as that of a sampled coefficient."""

        def reducer_override(self, item: Any) -> Any:
            is_method = isinstance(item, types.MethodType)
            if is_method and not isinstance(item.__func__, types.FunctionType):
                return getattr, (item.__self__, item.__name__)
            inherited = getattr(super(), "reducer_override", None)
            return inherited(item) if inherited else NotImplemented

    buffer = io.BytesIO()
    try:
        Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"a function among the arguments cannot be sent to workers ({error}); "
            "define it at the top level of a module, or install cloudpickle"
        ) from error
    return buffer.getvalue()


def _run_task(payload: bytes, task: Any, label: str = "") -> Any:
    """Run one task in a worker. The ``label`` only names the task in a cluster's logs."""
    try:
        function = _unpickled(payload)
    except (AttributeError, ImportError) as error:  # A notebook's functions are sent by name alone.
        raise ValueError(
            f"the workers cannot find a function among the arguments ({error}); define it in a "
            "module that they can import, or install cloudpickle"
        ) from None
    with one_thread():
        return function(task)


def _results_in_order(
    pool: Pool, n_ahead: int, function: Callable[[Any], Any], tasks: Iterable[Any]
) -> Generator[Any, None, None]:
    """Yield the result of each task in turn, and None after each wait that was in vain."""
    payload = _pickled(function)
    waiting = iter(tasks)
    pending: collections.deque[Any] = collections.deque()

    def submit(count: int) -> None:
        for task in itertools.islice(waiting, count):
            pending.append(pool.submit(_run_task, payload, task, str(task)))

    try:
        submit(n_ahead)
        while pending:
            result = pool.poll(pending[0])
            if result is None:
                yield None
                continue
            pending.popleft()
            yield result
            try:
                submit(1)
            except POOL_FAILURES:
                if not pending:  # Results that have arrived are handed over first.
                    raise
    except Exception as error:
        cause = pool.cause_of_loss(error)
        if cause is None:
            raise
        raise WorkersLost(cause) from None
    finally:
        for future in pending:
            pool.cancel(future)
