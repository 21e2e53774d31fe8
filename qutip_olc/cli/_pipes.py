"""Output whose reader may leave early, as ``head`` or a pager does.

A command still has its files to write then, so printing must not fail.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # Windows reports the second.


class _TolerantStream:
    """A text stream that drops what it is given once its pipe has closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with self._dropping_if_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._dropping_if_closed():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _dropping_if_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _CLOSED_PIPE:
                raise
            # Python flushes the stream again at its exit, so it needs somewhere to go.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def tolerating_closed_pipes() -> Iterator[None]:
    """Let standard output and standard error outlive their readers inside this block."""
    output: Any = _TolerantStream(sys.stdout)
    errors: Any = _TolerantStream(sys.stderr)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()
