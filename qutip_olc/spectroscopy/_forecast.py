"""Saying beforehand that a run will take long."""

from dataclasses import dataclass

from .._checks import warn
from ..averaging._runner import Stop

_LONG = 60.0  # modelled seconds
_OVER_TIMEOUT = 2.0  # The models are no better than this factor.
_NOTICEABLE = 3.0  # modelled seconds; nobody minds a timeout that is overrun by less


@dataclass
class Forecast:
    """Warns once, before the round that takes a run beyond a minute or far beyond its timeout."""

    stop: Stop
    n_workers: int
    may_use_auto: bool
    is_silent: bool = False
    seconds_so_far: float = 0.0

    def announce(self, seconds: float, least_seconds: float) -> None:
        """Take note of the next round. A timeout waits for the ``least_seconds`` of it."""
        self.seconds_so_far += seconds / self.n_workers
        if not self.is_silent and (message := self._message(least_seconds / self.n_workers)):
            self.is_silent = True
            warn(message, UserWarning)

    def _message(self, least_seconds: float) -> str | None:
        remedies = ["method='auto'"] if self.may_use_auto else []
        if self.stop.timeout is not None:
            if least_seconds < max(_OVER_TIMEOUT * self.stop.timeout, _NOTICEABLE):
                return None
            return (
                f"timeout={self.stop.timeout:.3g} cannot be kept: an error bar needs two sites of "
                f"each atom number, which take about {_duration(least_seconds)}; use "
                f"{', or '.join([*remedies, 'fewer atoms'])}"
            )
        if self.seconds_so_far < _LONG:
            return None
        if least_seconds < _LONG:
            remedies.append("timeout=30 for larger error bars")
        remedies.append("more workers, as in options={'num_cpus': 8}")
        return (
            f"this run will take about {_duration(self.seconds_so_far)} or more. Ctrl-C ends it; "
            f"to shorten it, use {', or '.join(remedies)}"
        )


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.0f} h"
