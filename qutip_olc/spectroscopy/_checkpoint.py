"""The state of a run on disk."""

import time
from pathlib import Path
from typing import Any

from .._files import digest, read_document, write_document
from ._estimate import Tally
from ._job import Moments
from ._records import decode, encode

_FORMAT_VERSION = 1
_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """Holds a plan and its tally. Without a path it keeps nothing."""

    def __init__(self, path: Path | None, inputs: dict[str, Any]) -> None:
        self._path, self._next_write = path, 0.0
        self._inputs = (
            {name: digest(encode(value)) for name, value in inputs.items()} if path else {}
        )
        self._seed = inputs.get("seed")
        self.plan: Any = None
        self.tally: Tally | None = None
        if path is not None and path.exists():
            self._read(path)

    def _read(self, path: Path) -> None:
        try:
            body = read_document(path, "checkpoint", _FORMAT_VERSION)
        except ValueError as error:
            raise ValueError(f"{error}. It was left untouched; name another checkpoint") from None
        differing = [
            name for name, value in self._inputs.items() if body["inputs"].get(name) != value
        ]
        if differing:
            seed = f" (its seed is {body['seed']})" if "seed" in differing else ""
            raise ValueError(
                f"the checkpoint {path} comes from other inputs: it differs in "
                f"{', '.join(differing)}{seed}. It was left untouched; name another checkpoint"
            )
        state = decode(body["state"])
        self.plan = state.pop("plan")
        self.tally = Tally([Moments(*parts) for parts in state.pop("moments")], **state)

    def write(self, plan: Any, tally: Tally, force: bool = False) -> None:
        """Save, unless the last write was only just now."""
        started = time.monotonic()
        if self._path is None or (started < self._next_write and not force):
            return
        moments = [[m.count, m.mean, m.scatter] for m in tally.moments]
        state = encode(vars(tally) | {"moments": moments, "plan": plan})
        body = {"inputs": self._inputs, "seed": self._seed, "state": state}
        write_document(self._path, "checkpoint", _FORMAT_VERSION, body)
        spent = time.monotonic() - started
        self._next_write = started + max(_SECONDS_BETWEEN_WRITES, 20 * spent)
