"""The form of an old checkpoint."""

import itertools
from collections.abc import Iterator
from typing import Any

from ..storage._files import digest

_CHOSEN = ("exact", "cumulant", "mean_field")


def migrate(body: dict[str, Any]) -> None:
    """Give a checkpoint's data today's names, and the inputs that a run has to read from it."""
    state = body["state"]
    state["first_tasks"] = state.pop("witnesses", state.get("first_tasks", {}))
    values = body.setdefault("values", {})  # The first formats kept only their digests.
    wanted = body["inputs"].get("methods")
    if wanted and "methods" not in values:
        n_stages = len(state["moments"])  # Each stratum has one or two.
        lists = itertools.chain(_in_runs(n_stages), _in_runs(n_stages // 2))
        if found := next((names for names in lists if digest(names) == wanted), None):
            values["methods"] = found


def _in_runs(length: int) -> Iterator[list[str]]:
    """Yield all lists of methods that change at most twice from one atom number to the next."""
    for low, high in itertools.combinations_with_replacement(range(length + 1), 2):
        for first, second, third in itertools.product(_CHOSEN, repeat=3):
            yield [first] * low + [second] * (high - low) + [third] * (length - high)
