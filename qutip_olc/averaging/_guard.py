"""What holds for a whole job: its clock runs, its checkpoint is its own, and SIGTERM is Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

import filelock

from ._stopping import Stop, time_limit


@contextlib.contextmanager
def interrupted_by_sigterm() -> Iterator[None]:
    """Let SIGTERM, as at a batch system's time limit, end this block as Ctrl-C does."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield  # Only the main thread gets signals, and the user's own handler stays.
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def _locked(checkpoint: Path) -> Iterator[None]:
    target = checkpoint.resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"the checkpoint {checkpoint} is in use by another run; wait for that, or name another"
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows keeps a file that is open.
            Path(lock.lock_file).unlink()
        lock.release()


@contextlib.contextmanager
def guarded(stop: Stop, checkpoint: Path | None) -> Iterator[None]:
    """Run a job within its time, with all the files that are named after its checkpoint."""
    lock = _locked(checkpoint) if checkpoint else contextlib.nullcontext()
    with interrupted_by_sigterm(), lock, time_limit(stop, goes_on_later=checkpoint is not None):
        yield
