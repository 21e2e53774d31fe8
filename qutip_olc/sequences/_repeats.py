"""Finding the patterns that a sequence repeats, so that a solver can raise them to a power."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

_FEWEST_REPEATS = 4
_LONGEST_PATTERN = 256  # items


class Run(NamedTuple):
    """The ``period`` items from ``start`` on, which come ``count`` times in a row."""

    start: int
    period: int
    count: int  # type: ignore[assignment]

    @property
    def pattern(self) -> slice:
        """The places of the first repetition."""
        return slice(self.start, self.start + self.period)


def runs_of(items: Sequence[Hashable]) -> tuple[Run, ...]:
    """Return runs that cover all items in their order. What is not repeated has the count 1."""
    if len(items) < _FEWEST_REPEATS:
        return (Run(0, len(items), 1),)
    numbers: dict[Hashable, int] = {}
    return _runs(tuple(numbers.setdefault(item, len(numbers)) for item in items))


@functools.lru_cache(maxsize=64)
def _runs(codes: tuple[int, ...]) -> tuple[Run, ...]:
    """Take out the run that saves the most, and then do the same on either side of it."""
    runs = []
    open_spans = [(0, len(codes))]
    while open_spans:
        first, stop = open_spans.pop()
        if first == stop:
            continue
        best = _best_run(codes[first:stop])
        runs.append(best._replace(start=first + best.start))
        open_spans.append((first, first + best.start))
        open_spans.append((first + best.start + best.period * best.count, stop))
    return tuple(sorted(runs))


def _best_run(codes: tuple[int, ...]) -> Run:
    """Return the run whose repeats cover the most items, or all items once if there is none."""
    array = np.array(codes)
    best = Run(0, len(codes), 1)
    for period in range(1, min(len(codes) // _FEWEST_REPEATS, _LONGEST_PATTERN) + 1):
        # A run is a stretch in which each item equals the one a period later.
        breaks = np.flatnonzero(array[period:] != array[:-period])
        bounds = np.concatenate([[-1], breaks, [len(codes) - period]])
        lengths = np.diff(bounds) - 1
        longest = int(np.argmax(lengths))
        count = int(lengths[longest]) // period + 1
        if count >= _FEWEST_REPEATS and period * (count - 1) > best.period * (best.count - 1):
            best = Run(int(bounds[longest]) + 1, period, count)
    return best
