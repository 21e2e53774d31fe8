"""What a stored run has decided, and what therefore has to stay when it goes on.

The rest of the package chooses as if there were no checkpoints, and then asks here.
"""

from typing import Any

from ..averaging._checkpoint import Checkpoint
from ..clock._trap import Trap
from ..ensembles._strata import Stratum
from ..storage._files import digest
from ..storage._records import encode
from ._checkpoint_inputs import listed_shares
from ._methods import (
    AUTO,
    AUTO_INTEGRAL,
    CUMULANT,
    EXACT,
    FIRST_ORDER,
    MEAN_FIELD,
    TWO_SECTORS,
    Method,
)
from ._settings import Settings


def begun_method(settings: Settings, strata: list[Stratum], exact: Method) -> Method | None:
    """Return the methods that a stored run has chosen, if it has. ``exact`` suits these strata."""
    named = settings.method
    if named not in (AUTO, EXACT, CUMULANT):
        return None
    begun = Checkpoint(settings.checkpoint)
    names = begun.stored("methods")
    if not names:
        return exact if named == AUTO and begun.holds("method", EXACT.name) else None
    if named == AUTO and names == [FIRST_ORDER.name]:
        return AUTO_INTEGRAL
    known = {m.name: m for m in (MEAN_FIELD.rough, CUMULANT.rough, TWO_SECTORS, exact)}
    if named == CUMULANT:
        known[CUMULANT.name] = CUMULANT
    if len(names) != len(strata) or not known.keys() >= set(names):
        return None  # It is another run, which `open_checkpoint` refuses.
    parts = {stratum.n_atoms: known[name] for stratum, name in zip(strata, names, strict=True)}
    return (exact if named == EXACT else named).with_parts(parts)


def has_begun_with(settings: Settings, shares: dict[int, float]) -> bool:
    """Tell whether a stored run solves just these atom numbers."""
    return Checkpoint(settings.checkpoint).holds("n_atoms", listed_shares(shares))


def for_choices_among(settings: Settings, n_runs: int) -> Settings:
    """Return the settings with which several runs choose their methods, if they share a file.

    That holds the methods of one run alone. So all have to choose alike again, which they do
    whatever the timeout, and they keep the stored method if all of them had that.
    """
    if settings.checkpoint is None:
        return settings.shared_among(n_runs)
    begun = Checkpoint(settings.checkpoint)
    settings = settings.with_timeout(None).unsaved
    if settings.method != AUTO or begun.has("mixed"):
        return settings
    if begun.holds("method", EXACT.name):
        return settings.with_method(EXACT)
    is_integral = begun.holds("methods", [FIRST_ORDER.name])
    return settings.with_method(AUTO_INTEGRAL) if is_integral else settings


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
