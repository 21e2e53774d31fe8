"""Saying, from the pace of its first batches, that a run will take long."""

from dataclasses import dataclass

from .._checks import warn

_LONG = 60.0  # s
_OVER_TIMEOUT = 2.0  # A forecast is no better than this factor.
_NOTICEABLE = 3.0  # s; nobody minds a timeout that is overrun by less


@dataclass
class Forecast:
    """Warns once that a run will take over a minute more, or go far beyond its timeout."""

    timeout: float | None
    may_use_auto: bool
    is_silent: bool = False

    def announce(self, seconds: float, least_seconds: float) -> None:
        """Take note of what is left of a round. A timeout waits for the ``least_seconds``."""
        if not self.is_silent and (message := self._message(seconds, least_seconds)):
            self.is_silent = True
            warn(message, UserWarning)

    def _message(self, seconds: float, least_seconds: float) -> str | None:
        remedies = ["method='auto'"] if self.may_use_auto else []
        if self.timeout is not None:
            if least_seconds < max(_OVER_TIMEOUT * self.timeout, _NOTICEABLE):
                return None
            return (
                f"timeout={self.timeout:.3g} cannot be kept: an error bar needs two sites of "
                f"each atom number, which take about {_duration(least_seconds)}; use "
                f"{', or '.join([*remedies, 'fewer atoms'])}"
            )
        if seconds < _LONG:
            return None
        if least_seconds < _LONG:
            remedies.append("timeout=30 for larger error bars")
        remedies.append("more workers, as in options={'num_cpus': 8}")
        return (
            f"this run will take about {_duration(seconds)} or more. Ctrl-C ends it; "
            f"to shorten it, use {', or '.join(remedies)}"
        )


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.0f} h"
