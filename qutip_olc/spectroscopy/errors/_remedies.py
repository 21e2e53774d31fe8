"""When a method refuses a job, the others are asked, so that a message offers only what works."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from ..._checks import Refusal, without_warnings
from ..._memory import TooLargeError
from ...averaging._workers import Workers
from ...dynamics._options import SolverChoice
from ...engines.closures._steps import Diverged
from ...ensembles._strata import Stratum
from .._checkpoint_inputs import own_operators, user_terms
from .._methods import AUTO, CUMULANT, EXACT, MEAN_FIELD, METHODS, truncated
from .._settings import DEFAULT_NTRAJ, Settings
from ._method_error import FIRST_ORDER_LIMIT, typical_phase_spread
from ._trials import LONGEST_SITE, Trials

_PLANNED_ATOMS = 32
_MOST_DRAWN_ATOMS = 500  # To see whether first order holds for more would delay the message.


@contextlib.contextmanager
def offering_remedies(trials: Trials) -> Iterator[None]:
    """Give any refusal in this block the alternatives that would accept this very job."""
    try:
        yield
    except Refusal as refusal:
        with without_warnings():
            alternatives = _alternatives(trials.settings, refusal)
            offers = [text for text, settings in alternatives if _works(trials, settings)]
        if offers:
            remedy = "use " + ", or ".join(offers)
        elif isinstance(refusal, TooLargeError):
            remedy = "use fewer atoms, or fewer sequences at once"
        else:
            raise
        raise type(refusal)(refusal.args[0], remedy) from None


def _alternatives(settings: Settings, refusal: Refusal) -> Iterator[tuple[str, Settings]]:
    """Yield each change that might help: how a message words it, and the settings with it."""
    equations = settings.equations
    for method in dict.fromkeys([AUTO, *METHODS.values()]):
        diverges_too = isinstance(refusal, Diverged) and method in (AUTO, CUMULANT)
        if method == settings.method or diverges_too:
            continue
        text = f"method={method.name!r}"
        if settings.record["truncation"] is not None:
            text += " and no truncation"
        yield text, replace(settings, method=method)
    if settings.method.truncation != 1:
        text = "truncation=1"
        if settings.method.name != EXACT.name:
            text += " with method='exact'"
        yield text, replace(settings, method=truncated(1))
    if equations.is_mixed:
        with_jumps = replace(equations, solver=SolverChoice(DEFAULT_NTRAJ))
        yield "options={'solver': 'mcsolve'}", replace(settings, equations=with_jumps)
    if equations.engine != "auto":
        with_any_engine = replace(equations, engine="auto")
        yield "options={'engine': 'auto'}", replace(settings, equations=with_any_engine)
    if settings.workers.local_count > 1:
        yield "a single worker", replace(settings, workers=Workers())


def _works(refused: Trials, settings: Settings) -> bool:
    """Tell whether these settings would do the refused job, in a time that is worth waiting."""
    method = settings.method
    if method == AUTO:
        candidates = (MEAN_FIELD, CUMULANT, EXACT)
        return any(_works(refused, replace(settings, method=each)) for each in candidates)
    if method.is_automatic:
        return False
    measurement = refused.measurement
    try:
        unplanned = Trials(measurement, _telling(refused.sampled), settings)
        unplanned.require(method)
        if method.is_linear and unplanned.strata[-1].n_atoms > _MOST_DRAWN_ATOMS:
            return False
        if method.is_linear and typical_phase_spread(unplanned) > FIRST_ORDER_LIMIT:
            return False
        if method == EXACT:
            method = unplanned.exact
        for stratum in unplanned.strata:
            equations = settings.with_method(method).equations_of(stratum.n_atoms)
            user_terms(stratum, equations)
            own_operators(stratum, equations, measurement.scan)
        # A user's own state or segment may fit only its own atom number.
        lacks_first_order = settings.equations.lacks_first_order(measurement.scan)
        planned = unplanned.strata if lacks_first_order else [_stand_in(unplanned.strata)]
        plan = measurement.plan(planned, settings.with_method(method), quick=True)
        main, _ = measurement.estimators(plan, unplanned.strata, settings.with_method(method))
        return main.cost(unplanned.strata[-1].n_atoms) < LONGEST_SITE
    except (ValueError, TypeError):
        return False


def _telling(strata: list[Stratum]) -> list[Stratum]:
    """Return the smallest, the commonest and the largest atom number, which decide for all."""
    commonest = max(strata, key=lambda stratum: stratum.share * stratum.n_atoms**2)
    return list(dict.fromkeys([strata[0], commonest, strata[-1]]))


def _stand_in(strata: list[Stratum]) -> Stratum:
    """Return one cheap stratum from which to plan. A cost needs only the number of detunings."""
    main = replace(max(strata, key=lambda stratum: stratum.share * stratum.n_atoms), share=1.0)
    if main.size is None:
        return replace(main, n_atoms=min(main.n_atoms, _PLANNED_ATOMS))
    return main
