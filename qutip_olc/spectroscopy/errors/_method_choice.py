"""Making the choices that a method leaves open, from trials on a few sites.

The ladder of "auto" is: the integral alone, mean field, the cumulants, and the exact method or, if
that is out of reach, two spin sectors. Past the integral, each atom number starts on its cheapest
method. While the sum of their errors is too large, the one that sheds the most error for each
second climbs. The difference from a better method, by which an error is known, can be added to the
result; then only its uncertainty counts.
"""

import math
from dataclasses import replace

import numpy as np

from ..._memory import TooLargeError
from ...averaging._allocation import MIN_SAMPLES
from ...engines._spaces import Symmetric
from ...ensembles._sources import OwnSites
from ...ensembles._strata import Stratum
from .._checkpoint_inputs import own_operators, user_terms
from .._methods import (
    AUTO,
    AUTO_INTEGRAL,
    CUMULANT,
    EXACT,
    INTEGRAL,
    MEAN_FIELD,
    TWO_SECTORS,
    Method,
    OpenChoice,
    truncated,
)
from .._solve import MethodError
from ._closure_error import LONGEST_ESTIMATE, ClosureErrors, Miss, summed
from ._difference import Reading, Sample
from ._first_order_error import error_on_small_sites, may_integrate
from ._trials import LONGEST_SITE, Trials
from ._truncation_error import truncation_error

_LONGEST_TRUNCATED_SITE = 600.0  # modelled seconds; truncation="auto" looks no further
# Up to so many atoms the rest is quickly sampled, so the integral alone has to be far better.
_QUICKLY_EXACT = 8
_SHARE_BESIDE_EXACT = 0.25  # of the default tolerance
_PATIENCE_FOR_TRUNCATION = 60.0  # modelled seconds of the first round, where closures fall short
_PILOT_SITES = 4  # on whose lines the closures are judged
_PILOT_ATOMS = 48  # Larger ones are shrunk for that.
_TRIVIAL_SECONDS = 0.1  # modelled, for a stratum's first round; a choice would take longer
_PATIENCE = 12.0  # modelled seconds of the first round, for "auto" without a stopping rule
_SHARE_FOR_ESTIMATES = 0.15  # of the time that the next better methods would take
_SHARE_WORTH_SHEDDING = 0.5  # of the error that stays in any case
_FEWEST_SITES = 3  # of one atom number in a first round


def chosen_method(
    method: Method, trials: Trials, is_final: bool = False
) -> tuple[Method, MethodError | None]:
    """Return a method with all its choices made, and its error if that came with them.

    A run that ``is_final`` is one result, and not one of many that a fit or a sweep compares. Its
    caller adds the known part of that error to the outputs.
    """
    if method.open_choice is OpenChoice.SYMMETRY:
        exact = exact_method(trials)
        return resumed(exact, exact, trials) or exact, None
    if method.open_choice is OpenChoice.INTEGRAL:
        is_integrable = trials.measurement.is_integrable(trials.sampled, trials.settings)
        return INTEGRAL if is_integrable else method, None
    if method.open_choice is OpenChoice.TRUNCATION:
        return _cheapest_truncation(trials)
    if method.open_choice is OpenChoice.METHOD:
        return _cheapest_methods(trials, is_final)
    if method == CUMULANT:
        return resumed(method, method, trials) or method, None
    return method, None


def exact_method(trials: Trials) -> Method:
    """Return the exact method, in the Dicke basis for the atom numbers that allow it."""
    uniform = (stratum.n_atoms for stratum in trials.strata if _is_uniform(stratum, trials))
    return replace(EXACT, symmetric=frozenset(uniform))


def _is_uniform(stratum: Stratum, trials: Trials) -> bool:
    """Tell whether a user's own sites, and all terms on them, treat their atoms alike."""
    equations = replace(trials.settings.equations, space=Symmetric(exact=True))
    if equations.engine not in ("auto", "qutip", "sector"):
        return False
    if stratum.n_atoms == 1 or not isinstance(stratum.source, OwnSites):
        return False
    try:
        user_terms(stratum, equations)
        own_operators(stratum, equations, trials.measurement.scan)
        if not stratum.pilot_sites().is_uniform:
            return False
        return trials.measurement.suits_symmetric_basis(stratum, equations)
    except ValueError:  # An operator is one of the whole space, or has unequal weights.
        return False


def _cheapest_truncation(trials: Trials) -> tuple[Method, MethodError | None]:
    """Return the cheapest space that meets the tolerance, the whole one included."""
    exact = exact_method(trials)
    if not _keeps_total_spin(trials):
        return exact, None
    exact_cost = trials.cost(exact)
    best_so_far = "none can be built"
    seconds_left = trials.settings.seconds_for_choices
    for truncation in range(trials.strata[-1].n_atoms // 2):
        method = replace(truncated(truncation), aims_at_tolerance=True)
        if trials.cost(method) >= min(exact_cost, _LONGEST_TRUNCATED_SITE):
            break
        error = truncation_error(truncation, trials)
        # An estimate solves at least two sites in this space, and two in the next.
        seconds_left -= 2 * (trials.cost(method) + trials.cost(truncated(truncation + 1)))
        if (error.size <= error.tolerance).all() or seconds_left < 0:
            return method, error
        best_so_far = (
            f"a truncation of {truncation}, the largest within reach, has an estimated error of "
            f"{error.size.max():.2g}{trials.measurement.unit} against a tolerance of "
            f"{error.tolerance.min():.2g}"
        )
    if math.isinf(exact_cost):
        raise TooLargeError(
            "the automatic truncation found no space that fits and meets the tolerance: "
            f"{best_so_far}",
            "raise target_tol",
        )
    return exact, None


def _cheapest_methods(trials: Trials, is_final: bool) -> tuple[Method, MethodError | None]:
    """Return "auto" with the cheapest method that meets the tolerance for each atom number."""
    if may_integrate(trials):
        if trials.resumes_a_run:  # It has begun so.
            return AUTO_INTEGRAL, None
        is_exact_quick = trials.strata[-1].n_atoms <= _QUICKLY_EXACT
        is_strict = is_final and is_exact_quick and trials.settings.stop.is_default
        share = _SHARE_BESIDE_EXACT if is_strict else 1.0
        error = error_on_small_sites(trials, share)
        if error is not None and (error.size <= share * error.tolerance).all():
            return AUTO_INTEGRAL, error
    method, error = cheapest_mixture(exact_method(trials), trials, is_final)
    if error is None or (error.size <= error.tolerance).all():
        return method, error
    return _better_truncation(error, trials) or (method, error)


def _better_truncation(to_beat: MethodError, trials: Trials) -> tuple[Method, MethodError] | None:
    """Return the rung above the closures, if it is within reach and has the smaller error."""
    if not _keeps_total_spin(trials) or not trials.accepts(TWO_SECTORS):
        return None
    n_sites = trials.settings.stop.n_samples or MIN_SAMPLES
    seconds = n_sites * trials.cost(TWO_SECTORS) / len(trials.strata)
    if seconds > min(_PATIENCE_FOR_TRUNCATION, trials.settings.seconds_for_choices / 2):
        return None
    try:
        error = truncation_error(1, trials)
    except ValueError:  # A user's state or observable may need more than these sectors.
        return None
    if (error.size / to_beat.tolerance).max() >= (to_beat.size / to_beat.tolerance).max():
        return None
    method = AUTO.with_parts({stratum.n_atoms: TWO_SECTORS for stratum in trials.strata})
    return method, MethodError(error.size, error.tolerance)


def _keeps_total_spin(trials: Trials) -> bool:
    noise = trials.settings.equations.noise
    return not (noise._acts_on_single_atoms or noise.pair_loss)


def auto_is_quicker(method: Method, trials: Trials) -> bool:
    """Tell whether "auto" has a closure to offer in place of this method."""
    is_exact = method.name == EXACT.name and method.truncation is None
    return is_exact and any(map(trials.accepts, (MEAN_FIELD, CUMULANT)))


class _Ladder:
    """A stratum's methods by rising cost, from the one that it is on, with that one's error."""

    def __init__(self, stratum: Stratum, seconds: dict[Method, float]) -> None:
        self.stratum = stratum
        self.seconds = seconds
        self.methods = list(seconds)
        self.miss = Miss(np.zeros(()))
        self.is_refined = False

    @property
    def method(self) -> Method:
        return self.methods[0]

    @property
    def step_seconds(self) -> float:
        """What the next method adds to the first round. It is infinite if there is none."""
        if len(self.methods) == 1:
            return math.inf
        return self.seconds[self.methods[1]] - self.seconds[self.method]

    def climb(self, errors: ClosureErrors) -> None:
        """Take the next method, unless it is the last one and no better."""
        miss = errors.miss(self.methods[1], self.stratum, quick=True)
        # What was added came from the next method, and is no better than that.
        so_far = self.miss.size + errors.size_of(self.miss.added)
        is_worse = (miss.size / errors.tolerance).max() > (so_far / errors.tolerance).max()
        if is_worse and len(self.methods) == 2:
            self.methods.pop()
            return
        self.methods.pop(0)
        self.miss = miss
        self.is_refined = False


def cheapest_mixture(
    exact: Method, trials: Trials, is_final: bool
) -> tuple[Method, MethodError | None]:
    """Return "auto" with the cheapest methods that together meet the tolerance."""
    ladders = _ladders(exact, trials)
    method, error = exact, None
    if any(ladder.method != exact for ladder in ladders):
        stop = trials.settings.stop
        is_patient = not stop.is_default or trials.strata[0].size is not None
        most_seconds = min(
            trials.settings.seconds_for_choices, math.inf if is_patient else _PATIENCE
        )
        error = _climbed(ladders, trials, most_seconds, is_final)
        method = AUTO.with_parts({ladder.stratum.n_atoms: ladder.method for ladder in ladders})
    stored = resumed(AUTO, exact, trials)
    return (method, error) if stored in (None, method) else (stored, None)


def resumed(named: Method, best: Method, trials: Trials) -> Method | None:
    """Return the mixture of a stored run, which has to stay whatever the new stopping rule."""
    if not trials.resumes_a_run:
        return None
    begun = trials.settings.begun
    names = begun.stored("methods")
    if not names and begun.holds("method", best.name):
        return best
    known = {
        method.name: method for method in (MEAN_FIELD.rough, CUMULANT.rough, TWO_SECTORS, best)
    }
    if not names or len(names) != len(trials.strata) or not known.keys() >= set(names):
        return None
    pairs = zip(trials.strata, names, strict=True)
    return named.with_parts({stratum.n_atoms: known[name] for stratum, name in pairs})


def _first_round(stratum: Stratum, trials: Trials) -> float:
    """Return about how many of a stratum's sites any run solves."""
    stop = trials.settings.stop
    if stop.timeout is not None:
        return 2
    if stratum.size is not None:
        return min(stratum.size, stop.n_samples or math.inf)
    importance = stratum.share * stratum.n_atoms**1.5
    total = sum(other.share * other.n_atoms**1.5 for other in trials.strata)
    return max(_FEWEST_SITES, (stop.n_samples or MIN_SAMPLES) * importance / total)


def _ladders(best: Method, trials: Trials) -> list[_Ladder]:
    """Return for each stratum the closures that are cheaper than the best method, and that one."""
    closures = [m.rough for m in (MEAN_FIELD, CUMULANT) if m != best and trials.accepts(m)]
    ladders = []
    for stratum in trials.strata:
        n_sites = _first_round(stratum, trials)
        of_best = trials.site_cost(best, stratum)
        costs = {}
        if n_sites * of_best > _TRIVIAL_SECONDS:
            costs = {method: trials.site_cost(method, stratum) for method in closures}
        costs = {method: cost for method, cost in costs.items() if 2 * cost < of_best}
        costs[best] = of_best
        longest = max(LONGEST_SITE, min(costs.values()))
        seconds = {method: n_sites * cost for method, cost in costs.items() if cost <= longest}
        ladders.append(_Ladder(stratum, seconds))
    return ladders


def _first_reading(trials: Trials) -> Reading:
    """Return the lines on which the closures are judged, from the cheapest on a few sites."""
    if not trials.accepts(MEAN_FIELD):
        return Reading.of_sample(trials, CUMULANT, Sample(trials.strata, 1))
    # Observables may depend on the atom number in any way, but a line only by the mean field.
    most_atoms = _PILOT_ATOMS if trials.measurement.has_first_order else math.inf
    is_quick = trials.cost(MEAN_FIELD) < _TRIVIAL_SECONDS
    n_pilots = _PILOT_SITES if is_quick else 1  # Slow sites are large, and differ little.
    return Reading.of_sample(trials, MEAN_FIELD, Sample(trials.strata, n_pilots, most_atoms))


def _climbed(
    ladders: list[_Ladder], trials: Trials, most_seconds: float, is_final: bool
) -> MethodError:
    """Let the strata climb until their errors meet the tolerance, or time is up."""
    in_doubt = [ladder for ladder in ladders if ladder.method.closure_order]
    steps = [ladder.step_seconds for ladder in in_doubt]
    at_stake = min(sum(min(step, LONGEST_ESTIMATE) for step in steps), most_seconds)
    checked = [ladder.stratum for ladder in in_doubt]
    errors = ClosureErrors(
        _first_reading(trials), _SHARE_FOR_ESTIMATES * at_stake, checked, is_final
    )
    for ladder in ladders:
        ladder.miss = errors.miss(ladder.method, ladder.stratum, quick=True)
    allowed = errors.tolerance

    def gain(ladder: _Ladder) -> float:
        return float((ladder.miss.size / allowed).max())

    def total(some: list[_Ladder]) -> MethodError:
        return summed([ladder.miss for ladder in some], allowed)

    while (total(ladders).size > allowed).any():
        spare = most_seconds - sum(ladder.seconds[ladder.method] for ladder in ladders)
        able = [ladder for ladder in in_doubt if ladder.step_seconds < spare]
        stuck = [ladder for ladder in in_doubt if not ladder.step_seconds < spare]
        # A closer look is worth its time where climbing would take longer, or cannot be done.
        unrefined = [
            ladder
            for ladder in in_doubt
            if ladder.method.closure_order
            and not ladder.is_refined
            and (ladder in stuck or ladder.step_seconds > errors.seconds_for(ladder.stratum))
            and gain(ladder) > 1 / (2 * len(in_doubt))
        ]
        sheds_much = sum(map(gain, able)) > _SHARE_WORTH_SHEDDING * sum(map(gain, stuck))
        can_meet = bool(able) and (total(stuck).size < allowed).all()
        if unrefined:
            worst = max(unrefined, key=gain)
            worst.miss = errors.miss(worst.method, worst.stratum)
            worst.is_refined = True
        elif sheds_much or can_meet:
            max(able, key=lambda ladder: gain(ladder) / ladder.step_seconds).climb(errors)
        else:
            break
    return total(ladders)
