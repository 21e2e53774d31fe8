"""When a method refuses a job, the others are asked, so that a message offers only what works."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace

from .._checks import Refusal
from .._memory import TooLargeError
from ..averaging._workers import Workers
from ..dynamics._options import SolverChoice
from ..engines._closures import Diverged
from ..ensembles._strata import Stratum
from ._auto import LONGEST_SITE, Auto
from ._identity import user_terms
from ._methods import Collective, Cumulant, Exact, FirstOrder, MeanField
from ._settings import DEFAULT_NTRAJ, Settings
from ._trials import Trials
from ._truncation import Truncated

_PLANNED_ATOMS = 32


@contextlib.contextmanager
def remedies(trials: Trials) -> Iterator[None]:
    """Give a refusal the alternatives that would accept this very job."""
    try:
        yield
    except Refusal as refusal:
        with warnings.catch_warnings(action="ignore"):
            offers = [
                text
                for text, other in _alternatives(trials.settings, refusal)
                if _works(trials, other)
            ]
        if offers:
            refusal.args = refusal.args[0], "use " + ", or ".join(offers)
        elif isinstance(refusal, TooLargeError):
            refusal.args = refusal.args[0], "use fewer atoms, or fewer sequences at once"
        raise


def _alternatives(settings: Settings, refusal: Refusal) -> Iterator[tuple[str, Settings]]:
    own, equations = settings.method, settings.equations
    truncated = settings.record["truncation"] is not None
    methods = [Auto(), Exact(), Cumulant(), MeanField(), FirstOrder(), Collective()]
    for method in methods:
        diverges = isinstance(refusal, Diverged) and isinstance(method, Auto | Cumulant)
        if method != own and not diverges:
            text = f"method={method.name!r}" + " and no truncation" * truncated
            yield text, replace(settings, method=method)
    if own.truncation != 1:
        text = "truncation=1" + " with method='exact'" * (own.name != Exact.name)
        yield text, replace(settings, method=Truncated(1))
    if equations.is_mixed:
        jumps = replace(equations, solver=SolverChoice(DEFAULT_NTRAJ))
        yield "options={'solver': 'mcsolve'}", replace(settings, equations=jumps)
    if equations.engine != "auto":
        yield (
            "options={'engine': 'auto'}",
            replace(settings, equations=replace(equations, engine="auto")),
        )
    if settings.workers.local_count > 1:
        yield "a single worker", replace(settings, workers=Workers())


def _stand_in(strata: list[Stratum]) -> Stratum:
    """Return one cheap stratum from which to plan. A cost needs only the number of detunings."""
    main = replace(max(strata, key=lambda stratum: stratum.share * stratum.n_atoms), share=1.0)
    if main.size is None:
        return replace(main, n_atoms=min(main.n_atoms, _PLANNED_ATOMS))
    return main


def _works(trials: Trials, settings: Settings) -> bool:
    method = settings.method
    if isinstance(method, Auto):
        parts = (MeanField(), Cumulant(), Exact())
        return any(_works(trials, replace(settings, method=part)) for part in parts)
    try:
        other = Trials(trials.measurement, trials.sampled, settings)
        other.require(method)
        if method.is_automatic or (isinstance(method, FirstOrder) and method.phase(other) > 1):
            return False
        if isinstance(method, Exact):
            method = method.settled(other)[0]
        other.plan = trials.measurement.plan([_stand_in(other.strata)], settings, quick=True)
        for stratum in other.strata:
            user_terms(stratum, settings.by(method).equations_of(stratum.n_atoms))
        return other.estimator(method).cost(other.strata[-1].n_atoms) < LONGEST_SITE
    except (ValueError, TypeError):
        return False
