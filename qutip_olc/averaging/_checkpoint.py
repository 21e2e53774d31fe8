"""The state of a run on disk."""

import math
import time
from pathlib import Path
from typing import Any, NoReturn

from .._checks import warn
from ..migration._checkpoints import migrate
from ..storage._files import digest, read_document, write_document
from ..storage._records import decode, encode
from ._estimate import Tally
from ._job import SampleSummary

FORMAT_VERSION = 4
_SECONDS_BETWEEN_WRITES = 1.0
_SHARE_OF_TIME = 0.05  # that writing may take
_ROUNDING = 1e-10  # the share by which an input may differ on another processor
_MOST_CHARACTERS = 100_000  # of an input that is kept whole; a longer one has only its digest


def _agree(ours: Any, theirs: Any) -> bool:
    """Tell whether two pieces of JSON data differ by no more than the rounding of their floats."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_agree(ours[k], theirs[k]) for k in ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(_agree, ours, theirs))
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=_ROUNDING)
    return ours == theirs


def _digest(value: Any) -> str:
    return digest(encode(value, brief=True))


class Checkpoint:
    """A file from which a run resumes: its inputs with their digests, its plan and its tally.

    Without a path it keeps nothing.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._next_write = 0.0
        self._header: dict[str, Any] = {}
        self._has_warned = False
        self.plan: Any = None
        self.has_old_samples = False  # They have to be migrated before the run goes on.
        self.tally: Tally | None = None
        if path is not None and path.exists():
            try:
                self._header = read_document(path, "checkpoint", FORMAT_VERSION)
            except ValueError as error:
                raise ValueError(
                    f"{error}. It was left untouched; name another checkpoint"
                ) from None
            if self._header.get("version") != FORMAT_VERSION:
                migrate(self._header)
                self.has_old_samples = True
            state = decode(self._header.pop("state"))
            self.plan = state.pop("plan")
            self.tally = Tally([SampleSummary(*parts) for parts in state.pop("moments")], **state)

    def holds(self, name: str, value: Any) -> bool:
        """Tell whether the stored run had this input."""
        values = self._header.get("values", {})
        if name in values and _agree(encode(value, brief=True), values[name]):
            return True
        return self._header.get("inputs", {}).get(name) == _digest(value)

    def restate(self, name: str, value: Any) -> None:
        """Take the stored run to have had this input, which is another form of its own."""
        self._header["inputs"][name] = _digest(value)

    def has(self, name: str) -> bool:
        """Tell whether the stored run had any value for this input."""
        return name in self._header.get("inputs", {})

    def stored(self, name: str) -> Any:
        """Return an input of the stored run, or None if it had none or kept only its digest."""
        return decode(self._header.get("values", {}).get(name))

    def claim(self, inputs: dict[str, Any]) -> None:
        """Take the file for a run of these inputs, unless it comes from others."""
        differing = [name for name in inputs if self.tally and not self.holds(name, inputs[name])]
        # An input that only the stored run has was left at its default here.
        differing += [name for name in self._header.get("inputs", {}) if name not in inputs]
        if differing:
            seed = f" (its seed is {self._header['seed']})" if "seed" in differing else ""
            self.refuse(f"it differs in {', '.join(differing)}{seed}")
        encoded = {name: encode(value, brief=True) for name, value in inputs.items()}
        digests = {name: digest(data) for name, data in encoded.items()}
        values = {name: data for name, data in encoded.items() if len(str(data)) < _MOST_CHARACTERS}
        self._header = {"inputs": digests, "values": values, "seed": inputs.get("seed")}

    def refuse(self, reason: str) -> NoReturn:
        """Raise the error that the file belongs to another run."""
        raise ValueError(
            f"the checkpoint {self.path} comes from other inputs: {reason}. It was left untouched; "
            "name another checkpoint"
        )

    def refuse_samples(self) -> NoReturn:
        """Raise that error for a run that has the same inputs, but other code."""
        self.refuse("its first sites give other signals when they are solved again")

    def write(self, plan: Any, tally: Tally, force: bool = False) -> None:
        """Save, unless the last write was only just now."""
        started = time.monotonic()
        if self.path is None or (started < self._next_write and not force):
            return
        moments = [[m.count, m.mean, m.scatter] for m in tally.moments]
        state = encode(vars(tally) | {"moments": moments, "plan": plan})
        body = self._header | {"state": state, "version": FORMAT_VERSION}
        try:
            write_document(self.path, "checkpoint", FORMAT_VERSION, body)
        except OSError as error:  # The run is worth more than its checkpoint.
            if not self._has_warned:
                warn(f"the run goes on, but its checkpoint is not up to date: {error}", UserWarning)
            self._has_warned = True
        spent = time.monotonic() - started
        self._next_write = started + max(_SECONDS_BETWEEN_WRITES, spent / _SHARE_OF_TIME)
