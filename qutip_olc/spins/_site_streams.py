"""The random numbers that belong to one site of an ensemble."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._streams import SITE_TERMS, stream

_watcher: contextvars.ContextVar[list["SiteStream"]] = contextvars.ContextVar("watcher")


class SiteStream(NamedTuple):
    """A site's place in its ensemble: the seed, its atom number, and its number among such."""

    seed: int
    n_atoms: int
    number: int

    def generator(self) -> np.random.Generator:
        """Return a new generator at the start of the stream."""
        _watcher.get([]).append(self)
        return np.random.default_rng(stream(self.seed, SITE_TERMS, self.n_atoms, self.number))


@contextlib.contextmanager
def watching_streams() -> Iterator[list[SiteStream]]:
    """Yield a list that collects the streams which are opened in this thread."""
    opened: list[SiteStream] = []
    token = _watcher.set(opened)
    try:
        yield opened
    finally:
        _watcher.reset(token)
