"""What a stored run has decided, and what therefore has to stay when it goes on.

The rest of the package chooses as if there were no checkpoints, and then asks here.
"""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..averaging._checkpoint import Checkpoint
from ..clock._trap import Trap
from ..migration._runs import takes_integrals
from ..storage._files import digest
from ..storage._records import encode
from ._checkpoint_inputs import listed_shares
from ._methods import (
    AUTO,
    AUTO_INTEGRAL,
    AUTO_TRUNCATED,
    CUMULANT,
    EXACT,
    FIRST_ORDER,
    MEAN_FIELD,
    METHODS,
    TWO_SECTORS,
    Method,
    truncated,
)
from ._question import OF_POINTS
from ._settings import Settings
from ._solve import MethodError
from .errors._trials import Trials


class RunMethod(NamedTuple):
    """A method with its choices made, and its error if that came with them.

    One that ``is_kept`` from a checkpoint differs from what would be chosen now.
    """

    method: Method
    error: MethodError | None
    is_kept: bool = False

    def unless_begun(self, begun: Method | None) -> "RunMethod":
        """Return this choice, or the other one with which a stored run has begun."""
        return self if begun in (None, self.method) else RunMethod(begun, None, is_kept=True)


def described(method: Method) -> list[Any]:
    """Return the choices of one point of a sweep, as a checkpoint keeps them."""
    return [method.name, method.truncation, [[n, part.name] for n, part in method.parts]]


def _restored(trials: Trials, name: str, truncation: int | None, parts: list[Any]) -> Method | None:
    """Return the method that is so `described`, or None if this run has no such choice to keep."""
    named = trials.settings.method
    if truncation is not None:
        is_open = named == AUTO_TRUNCATED
        return replace(truncated(truncation), aims_at_tolerance=True) if is_open else None
    # Both automatic methods are stored as "exact" if that is what they have chosen.
    if name == EXACT.name and named in (AUTO, AUTO_TRUNCATED, EXACT):
        return _mixture(trials.exact, parts, trials) if parts else trials.exact
    return _mixture(named, parts, trials) if parts and name == named.name else None


def _mixture(named: Method, parts: list[Any], trials: Trials) -> Method:
    """Return the method that solves each atom number by the one of its stored name."""
    names = dict(parts)
    if FIRST_ORDER.name in names.values():
        return AUTO_INTEGRAL
    known = {m.name: m for m in (MEAN_FIELD.rough, CUMULANT.rough, TWO_SECTORS, trials.exact)}
    if named == CUMULANT:  # A closure that the user has named is not rough.
        known[named.name] = named
    return named.with_parts({n_atoms: known[name] for n_atoms, name in names.items()})


def _only_choice(begun: Checkpoint, atom_numbers: list[int]) -> list[Any]:
    """Return what `described` would for the method of a stored run, if that can be told."""
    name = next((name for name in METHODS if begun.holds("method", name)), None)
    truncations = [None, *range(atom_numbers[-1])]
    truncation = next((t for t in truncations if begun.holds("truncation", t)), None)
    return [name, truncation, list(zip(atom_numbers, begun.stored("methods") or [], strict=False))]


def begun_method(trials: Trials) -> Method | None:
    """Return the methods that a stored run has chosen, or None if there is nothing to keep."""
    begun = Checkpoint(trials.settings.checkpoint)
    if begun.tally is None:
        return None
    return _restored(trials, *_only_choice(begun, [stratum.n_atoms for stratum in trials.strata]))


def begun_methods(settings: Settings, points: list[Trials]) -> list[Method | None]:
    """Return the same for each point of a sweep. Its checkpoint may tell only the first."""
    begun = Checkpoint(settings.checkpoint)
    methods: list[Method | None] = [None] * len(points)
    if begun.tally is not None:
        atom_numbers = sorted({stratum.n_atoms for trials in points for stratum in trials.strata})
        choices = begun.stored(OF_POINTS) or [_only_choice(begun, atom_numbers)]
        for point, choice in enumerate(choices[: len(points)]):
            methods[point] = _restored(points[point], *choice)
    return methods


def has_begun_with(settings: Settings, shares: dict[int, float]) -> bool:
    """Tell whether a stored run solves just these atom numbers."""
    path = settings.checkpoint
    if path is None or not path.exists():
        return False
    status = path.stat()
    stamp = status.st_ino, status.st_mtime_ns, status.st_size
    return _inputs_in(path, stamp).holds("n_atoms", listed_shares(shares))


@functools.lru_cache(maxsize=1)  # Each point of a sweep and each side of a budget asks again.
def _inputs_in(path: Path, stamp: tuple[int, ...]) -> Checkpoint:
    """Return a checkpoint without its samples. ``stamp`` changes whenever the file does."""
    begun = Checkpoint(path)
    begun.tally = None
    return begun


def for_choices_among(settings: Settings, n_points: int) -> Settings:
    """Return the settings with which each point of a sweep chooses its method."""
    may_integrate = settings.may_integrate and takes_integrals(Checkpoint(settings.checkpoint))
    return replace(settings.shared_among(n_points), may_integrate=may_integrate)


def for_cases(settings: Settings, cases: list[Any]) -> Settings:
    """Return the settings for a comparison, with a file of its own if the stored one has others."""
    begun = Checkpoint(settings.checkpoint)
    if begun.tally is None or begun.holds("cases", cases):
        return settings
    return settings.for_part(digest(encode(cases, brief=True))[:8])


def for_step(settings: Settings, name: str) -> Settings:
    """Return the settings for a step of a fit, with a new file if its trap cannot be read back."""
    settings = settings.for_part(name)
    begun = Checkpoint(settings.checkpoint)
    is_unreadable = begun.has("clock") and begun.stored("clock") is None
    return settings.for_part("new") if is_unreadable else settings


def begun_trap(settings: Settings) -> Trap | None:
    """Return the trap of a stored run. A fit's step goes on only at the very same lengths."""
    trap = Checkpoint(settings.checkpoint).stored("clock")
    return trap if isinstance(trap, Trap) else None
