"""The stopping rule, and how a whole call keeps its timeout.

Some work a result cannot do without: its plan, two sites of each stratum, and a first look at the
method's error. All else is done in a block of `if_time_allows`, which the clock cuts short. So a
call ends within twice its timeout, or two seconds, unless that least work alone takes longer.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from ._allocation import FEWEST_PER_STAGE, MIN_SAMPLES

_SHORTEST_TIMEOUT = 1.0  # s; blocks are cut no sooner than for this one
# Blocks end at so many times the timeout, which leaves time for the run and to finish.
_END_OF_CHOICES = 0.5
_END_OF_ESTIMATES = 1.6
# A site cannot be cut short, so these shares of a timeout limit which ones are begun.
_SHARE_FOR_FIRST_ROUND = 0.5
_SHARE_FOR_ESTIMATE = 0.2


class Allowance(NamedTuple):
    """How much modelled work the ``first_round`` of a run may be, and an ``estimate`` beside it."""

    first_round: float
    estimate: float


@dataclass(frozen=True)
class Stop:
    """The stopping rule: the first of these that is reached ends a run.

    ``tolerance`` is (atol, rtol), and ``timeout`` is in s.
    """

    n_samples: int | None = None
    tolerance: tuple[float, float] | None = None
    timeout: float | None = None

    @property
    def is_default(self) -> bool:
        """Whether the user has given no rule."""
        return self == Stop()

    @property
    def waits_for_tolerance(self) -> bool:
        """Whether the user wants a tolerance, however long that takes."""
        return self.tolerance is not None and self.timeout is None

    def deadline(self, started: float) -> float:
        """Return when a run has to stop sampling, by `time.monotonic`."""
        return started + (self.timeout or math.inf)

    def allowance(self, goes_on_later: bool) -> Allowance:
        """Return the work that fits. A run that goes on later need not finish its first round."""
        seconds = self.timeout or math.inf
        first_round = math.inf if goes_on_later else _SHARE_FOR_FIRST_ROUND * seconds
        return Allowance(first_round, _SHARE_FOR_ESTIMATE * seconds)

    def certain_samples(self, importance: float, size: int | None) -> float:
        """Return about how many samples a stratum gets in any case, for its share of all."""
        if self.timeout is not None:
            return 2
        if size is not None:
            return min(size, self.n_samples or math.inf)
        return max(FEWEST_PER_STAGE, importance * (self.n_samples or MIN_SAMPLES))


class _OutOfTime(Exception):
    """A block of `if_time_allows` has to end."""


class _Call(NamedTuple):
    """The timeout that the user gave, and when blocks end, by `time.monotonic`."""

    timeout: float | None
    choices_end: float
    estimates_end: float


_UNLIMITED = _Call(None, math.inf, math.inf)
_call = ContextVar("call", default=_UNLIMITED)
_block_end = ContextVar("block_end", default=math.inf)


@contextlib.contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def time_limit(stop: Stop, goes_on_later: bool) -> Iterator[None]:
    """Start the clock of a call. One that goes on later keeps its choices, so has time for them."""
    now = time.monotonic()
    seconds = max(stop.timeout or math.inf, _SHORTEST_TIMEOUT)
    choices_end = math.inf if goes_on_later else now + _END_OF_CHOICES * seconds
    with _set(_call, _Call(stop.timeout, choices_end, now + _END_OF_ESTIMATES * seconds)):
        yield


def whole_timeout() -> float | None:
    """Return the timeout of the present call, of which each of its runs may have only a part."""
    return _call.get().timeout


@contextlib.contextmanager
def if_time_allows(is_choice: bool = False) -> Iterator[None]:
    """Leave this block silently once the time is up. A choice has to leave time for its run."""
    call = _call.get()
    end = call.choices_end if is_choice else call.estimates_end
    with _set(_block_end, end), contextlib.suppress(_OutOfTime):
        yield


def look_at_clock() -> None:
    """End the surrounding block of `if_time_allows`, if there is one and its time is up."""
    if time.monotonic() > _block_end.get():
        raise _OutOfTime
