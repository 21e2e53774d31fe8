"""The cheapest mixture of mean field, the cumulants and the exact method that meets a tolerance.

Each atom number starts on its cheapest method. While the sum of their errors is too large, the one
that sheds the most error for its work climbs. The difference from a better method, by which an
error is known, can be added to the result; then only its uncertainty counts.
"""

import math

import numpy as np

from ...averaging._stopping import if_time_allows
from ...ensembles._strata import Stratum, telling_strata
from .._methods import AUTO, CUMULANT, FEW_STRATA, MEAN_FIELD, Method
from .._sampling import SPREAD_EXPONENT
from .._solve import MethodError
from ._closure_error import LONGEST_ESTIMATE, ClosureErrors, Miss, summed
from ._difference import Reading, Sample
from ._trials import LONGEST_SITE, Trials

_PILOT_SITES = 4  # on whose lines the closures are judged
_PILOT_ATOMS = 48  # Larger ones are shrunk for that.
_TRIVIAL_SECONDS = 0.1  # modelled, for a stratum's first round; a choice would take longer
_PATIENCE = 12.0  # modelled seconds of the first round, for "auto" without a stopping rule
_SHARE_FOR_ESTIMATES = 0.15  # of the time that the next better methods would take
_SHARE_WORTH_SHEDDING = 0.5  # of the error that stays in any case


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


def cheapest_mixture(trials: Trials, is_final: bool) -> tuple[Method, MethodError | None]:
    """Return "auto" with the cheapest methods that together meet the tolerance."""
    ladders = _ladders(trials)
    if all(ladder.method == trials.exact for ladder in ladders):
        return trials.exact, None
    most_seconds = trials.settings.allowance.first_round
    if trials.settings.stop.is_default and trials.strata[0].size is None:
        most_seconds = _PATIENCE
    errors = _first_look(ladders, trials, most_seconds, is_final)
    with if_time_allows(is_choice=True):
        _climb(ladders, errors, most_seconds)
    method = AUTO.with_parts({ladder.stratum.n_atoms: ladder.method for ladder in ladders})
    return method, _total(ladders, errors)


def _first_round(stratum: Stratum, trials: Trials) -> float:
    """Return about how many of a stratum's sites any run solves."""
    total = sum(other.share * other.n_atoms**SPREAD_EXPONENT for other in trials.strata)
    importance = stratum.share * stratum.n_atoms**SPREAD_EXPONENT / total
    return trials.settings.stop.certain_samples(importance, stratum.size)


def _ladders(trials: Trials) -> list[_Ladder]:
    """Return for each stratum the closures that are cheaper than the exact method, and that one."""
    closures = [method.rough for method in (MEAN_FIELD, CUMULANT) if trials.accepts(method)]
    ladders = []
    for stratum in trials.strata:
        n_sites = _first_round(stratum, trials)
        of_exact = trials.site_cost(trials.exact, stratum)
        costs = {}
        if n_sites * of_exact > _TRIVIAL_SECONDS:
            costs = {method: trials.site_cost(method, stratum) for method in closures}
        costs = {method: cost for method, cost in costs.items() if 2 * cost < of_exact}
        costs[trials.exact] = of_exact
        longest = max(LONGEST_SITE, min(costs.values()))
        seconds = {method: n_sites * cost for method, cost in costs.items() if cost <= longest}
        ladders.append(_Ladder(stratum, seconds))
    return ladders


def _first_reading(trials: Trials) -> Reading:
    """Return the lines on which the closures are judged, from the cheapest on a few sites."""
    strata = trials.strata if len(trials.strata) <= FEW_STRATA else telling_strata(trials.strata)
    if not trials.accepts(MEAN_FIELD):
        return Reading.of_sample(trials, CUMULANT, Sample(strata, 1))
    # Observables may depend on the atom number in any way, but a line only by the mean field.
    most_atoms = _PILOT_ATOMS if trials.measurement.has_first_order else math.inf
    is_quick = trials.cost(MEAN_FIELD) < _TRIVIAL_SECONDS
    n_pilots = _PILOT_SITES if is_quick else 1  # Slow sites are large, and differ little.
    return Reading.of_sample(trials, MEAN_FIELD, Sample(strata, n_pilots, most_atoms))


def _first_look(
    ladders: list[_Ladder], trials: Trials, most_seconds: float, is_final: bool
) -> ClosureErrors:
    """Give each ladder a quick estimate of its error, and return the means for better ones."""
    in_doubt = [ladder for ladder in ladders if ladder.method.closure_order]
    steps = [ladder.step_seconds for ladder in in_doubt]
    at_stake = min(sum(min(step, LONGEST_ESTIMATE) for step in steps), most_seconds)
    checked = [ladder.stratum for ladder in in_doubt]
    errors = ClosureErrors(
        _first_reading(trials), _SHARE_FOR_ESTIMATES * at_stake, checked, is_final
    )
    methods = {ladder.stratum: ladder.method for ladder in ladders}
    misses = errors.quick_misses(methods, is_choice=True)
    for ladder in ladders:
        ladder.miss = misses[ladder.stratum]
    return errors


def _total(ladders: list[_Ladder], errors: ClosureErrors) -> MethodError:
    return summed([ladder.miss for ladder in ladders], errors.tolerance)


def _climb(ladders: list[_Ladder], errors: ClosureErrors, most_seconds: float) -> None:
    """Let the strata climb until their errors meet the tolerance, or no step is worth its work."""
    in_doubt = [ladder for ladder in ladders if ladder.method.closure_order]
    allowed = errors.tolerance

    def gain(ladder: _Ladder) -> float:
        return float((ladder.miss.size / allowed).max())

    while (_total(ladders, errors).size > allowed).any():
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
        can_meet = bool(able) and (_total(stuck, errors).size < allowed).all()
        if unrefined:
            worst = max(unrefined, key=gain)
            worst.miss = errors.miss(worst.method, worst.stratum)
            worst.is_refined = True
        elif sheds_much or can_meet:
            max(able, key=lambda ladder: gain(ladder) / ladder.step_seconds).climb(errors)
        else:
            break
