"""How wrong mean field and the cumulant expansion are, for one atom number at a time.

They are compared with the exact method. Where that is too slow, it is done on smaller sites whose
couplings are raised to the same mean field. At a fixed mean field the error of mean field falls as
1/N, and that of the cumulants as 1/N²; each order is smaller than the one before by a ratio that
falls as 1/N.
"""

import bisect
import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import Array, Refusal
from ...averaging._stopping import if_time_allows
from ...engines.closures._steps import Diverged
from ...ensembles._strata import Stratum
from .._methods import CUMULANT, EXACT, MEAN_FIELD, Method
from .._sampling import SearchFailed
from .._solve import MethodError
from ._difference import MARGIN, Difference, Reading, Sample, paired_difference

LONGEST_ESTIMATE = 6.0  # modelled seconds, for all strata together
_SHORTEST_ESTIMATE = 0.6
_QUICK_SECONDS = 0.3
_FAR_BELOW = 0.3  # of the allowed error
_MOST_SITES = 32
_FEWEST_ATOMS = 3  # The cumulant method is exact for two, so they would show nothing.
_INDIRECT_MARGIN = 2.0  # in place of MARGIN, where the exact result is out of reach
_ROUNDING = 1e-6  # of the tolerance
_LEAST_CONVERGENCE = 0.02  # 1 − the ratio of two orders; less shows no trend to follow
_MOST_NOISE = 1.5  # The bound on a gap's noise is up to three of its standard errors.
_RARE_SITES = MARGIN - 1  # of a difference that is added: what the unseen sites may change
_LARGEST_SHRINKING = 3  # A difference is added only from sites with a third of the atoms or more.


class Miss(NamedTuple):
    """What a closure misses on one stratum, once the known part is ``added`` to the outputs.

    The ``bias`` of all strata may have one sign, but their ``noise`` is independent.
    """

    bias: Array
    noise: Array | float = 0.0
    added: Array | float = 0.0

    @property
    def size(self) -> Array:
        """An upper estimate of it."""
        return self.bias + self.noise


def summed(misses: Sequence[Miss], tolerance: Array) -> MethodError:
    """Return the error of a whole ensemble, from what is missed on its strata."""
    bias = sum(miss.bias for miss in misses)
    noise = np.sqrt(sum(np.square(miss.noise) for miss in misses))
    return MethodError(bias + noise, tolerance, added=sum(miss.added for miss in misses))


def _is_inexact_closure(method: Method, stratum: Stratum) -> bool:
    return method.closure_order is not None and stratum.n_atoms > method.closure_order


class ClosureErrors:
    """Estimates what a closure misses on each stratum, on the lines of one reading.

    The ``checked`` strata share about so many modelled ``seconds``. If the caller ``adds`` known
    differences to its result, only their uncertainty is left as an error.
    """

    def __init__(
        self, reading: Reading, seconds: float, checked: list[Stratum], adds: bool = False
    ) -> None:
        trials = reading.trials
        self._reading = reading
        self._strata = trials.strata
        self._adds = adds
        self.tolerance = trials.tolerance(reading.values, reading.plan)
        self._checked_share = sum(map(self._share_of_tolerance, checked)) or 1.0
        seconds = float(np.clip(seconds, _SHORTEST_ESTIMATE, LONGEST_ESTIMATE))
        self._seconds = min(seconds, trials.settings.allowance.estimate)
        self.cost = functools.cache(self._cost)

    def _share_of_tolerance(self, stratum: Stratum) -> float:
        """Return the share of the allowed error, and of the time, that this atom number gets.

        Half goes by its share of all pairs, which make the shift. The other half is split evenly,
        so that a rare atom number is still checked.
        """
        all_pairs = sum(other.share * other.n_atoms**2 for other in self._strata)
        share_of_pairs = stratum.share * stratum.n_atoms**2 / all_pairs
        return (share_of_pairs + 1 / len(self._strata)) / 2

    def seconds_for(self, stratum: Stratum, quick: bool = False) -> float:
        """Return a stratum's part of the time."""
        seconds = min(self._seconds, _QUICK_SECONDS) if quick else self._seconds
        return seconds * self._share_of_tolerance(stratum) / self._checked_share

    def size_of(self, change: Array | float) -> Array:
        """Return the magnitude of a change of all outputs in the primary ones."""
        of_all = np.broadcast_to(change, self._reading.values.shape)
        return np.abs(self._reading.trials.measurement.primary(of_all))

    def _cost(self, method: Method, n_atoms: int) -> float:
        """Return the modelled seconds per site, infinite if it cannot be solved."""
        try:
            return self._reading.estimator(method, n_atoms).cost(n_atoms)
        except Refusal:
            return math.inf

    def of_ensemble(self, method: Method) -> MethodError:
        """Return the error of a finished run. A quick estimate stands if it is far too small."""
        methods = {stratum: method.for_atoms(stratum.n_atoms) for stratum in self._strata}
        misses = self.quick_misses(methods)
        with if_time_allows():
            for stratum, miss in misses.items():
                allowed = self._share_of_tolerance(stratum) * self.tolerance
                if (miss.size > _FAR_BELOW * allowed).any():
                    misses[stratum] = self.miss(methods[stratum], stratum)
        return summed(list(misses.values()), self.tolerance)

    def quick_misses(
        self, methods: dict[Stratum, Method], is_choice: bool = False
    ) -> dict[Stratum, Miss]:
        """Return what each stratum's method misses. If time runs out, a few stand for the rest."""
        misses = dict.fromkeys(methods, Miss(0 * self.tolerance))
        inexact = [s for s, method in methods.items() if _is_inexact_closure(method, s)]
        if not inexact:
            return misses
        first, *others = sorted(inexact, key=lambda s: s.share * s.n_atoms**2, reverse=True)
        judged = {first: self.miss(methods[first], first, quick=True)}
        with if_time_allows(is_choice):
            for stratum in others:
                judged[stratum] = self.miss(methods[stratum], stratum, quick=True)
        unjudged = [stratum for stratum in others if stratum not in judged]
        return misses | judged | {s: self._from_nearest(judged, s) for s in unjudged}

    def _from_nearest(self, judged: dict[Stratum, Miss], stratum: Stratum) -> Miss:
        """Return an upper estimate from another atom number.

        What a site misses grows at least as its pairs, and at most as its triples.
        """
        nearest = min(judged, key=lambda other: abs(other.n_atoms - stratum.n_atoms))
        whole_miss = judged[nearest].size + self.size_of(judged[nearest].added)
        growth = stratum.n_atoms / nearest.n_atoms
        return Miss(whole_miss * stratum.share / nearest.share * max(growth**2, growth**3))

    def miss(self, method: Method, stratum: Stratum, quick: bool = False) -> Miss:
        """Return what a method misses in the primary outputs, on one stratum.

        Only mean field has a ``quick`` estimate. The cumulants are nearly exact on small sites,
        which would understate their error.
        """
        if not _is_inexact_closure(method, stratum):
            return Miss(0 * self.tolerance)
        order = method.closure_order
        quick = quick and order == 1
        seconds = self.seconds_for(stratum, quick)
        n_exact = self._most_affordable_atoms(EXACT, stratum, seconds)
        try:
            if n_exact == stratum.n_atoms:
                return self._against_exact(method, stratum, seconds)
            if order == 1:
                return self._of_mean_field(stratum, n_exact, seconds, quick)
            return Miss(self._of_cumulants(stratum, n_exact, seconds))
        except Diverged:
            return Miss(self.tolerance + np.inf)

    def _against_exact(self, method: Method, stratum: Stratum, seconds: float) -> Miss:
        gap = self._gap(stratum, method, EXACT, stratum.n_atoms, seconds)
        rounding = _ROUNDING * self.tolerance
        if self._adds and self._is_known(gap):
            return self._after_adding(gap, _RARE_SITES * gap.size + rounding)
        return Miss(MARGIN * (gap.size + gap.noise) + rounding)

    def _is_known(self, gap: Difference) -> bool:
        """Tell whether a gap stands out of its noise, so that adding it will do good."""
        size, noise = (np.linalg.norm(part / self.tolerance) for part in (gap.size, gap.noise))
        return bool(noise <= _MOST_NOISE * size)

    def _after_adding(self, gap: Difference, bias: Array) -> Miss:
        """Return what is left of a gap that is added. It is linear, which may be too little."""
        return Miss(bias + gap.size - self.size_of(gap.added), MARGIN * gap.noise, gap.added)

    def _of_mean_field(self, stratum: Stratum, n_exact: int, seconds: float, quick: bool) -> Miss:
        """Return what mean field misses, from the cumulants or from exact smaller sites."""
        n_paired = self._most_affordable_atoms(CUMULANT, stratum, seconds)
        fullness = n_paired / stratum.n_atoms
        if n_paired > n_exact:
            with contextlib.suppress(Diverged):
                step = self._gap(stratum, MEAN_FIELD, CUMULANT, n_paired, seconds).times(fullness)
                is_near = fullness * _LARGEST_SHRINKING >= 1
                if not (self._adds and is_near and self._is_known(step)):
                    return Miss(_INDIRECT_MARGIN * (step.size + step.noise))
                if quick:  # All further orders may be as large as this one.
                    return self._after_adding(step, step.size)
                unsure = step.size * (_RARE_SITES + (1 - fullness) / 2)
                further_orders = self._of_cumulants(stratum, n_exact, seconds)
                return self._after_adding(step, unsure + further_orders)
        # On so few atoms the error may have saturated, so it is taken to fall more slowly than 1/N.
        bound = self._bound(stratum, MEAN_FIELD, EXACT, n_exact, seconds)
        return Miss(_INDIRECT_MARGIN * bound * math.sqrt(n_exact / stratum.n_atoms))

    def _of_cumulants(self, stratum: Stratum, n_exact: int, seconds: float) -> Array:
        """Return the error of the cumulants, from smaller sites and their step past mean field."""
        fullness = n_exact / stratum.n_atoms
        step = None
        if self.cost(MEAN_FIELD, 1) < math.inf:  # It may not give what is measured.
            n_paired = self._most_affordable_atoms(CUMULANT, stratum, seconds)
            step = self._bound(stratum, MEAN_FIELD, CUMULANT, n_paired, seconds)
            step = step * n_paired / stratum.n_atoms
        try:
            on_small_sites = self._bound(stratum, CUMULANT, EXACT, n_exact, seconds)
        except Diverged:
            return self.tolerance + np.inf if step is None else _INDIRECT_MARGIN * step
        if step is None:
            return _INDIRECT_MARGIN * on_small_sites * fullness

        of_mean_field = self._bound(stratum, MEAN_FIELD, EXACT, n_exact, seconds)
        ratio = np.linalg.norm(on_small_sites) / (np.linalg.norm(of_mean_field) + 1e-300)
        # All further orders sum to the step times r/(1 − r), and r falls as 1/N.
        further_orders = ratio / max(1 - ratio, _LEAST_CONVERGENCE) * fullness
        likely = np.maximum(on_small_sites * fullness**2, step * min(1, further_orders))
        return _INDIRECT_MARGIN * likely

    def _most_affordable_atoms(self, method: Method, stratum: Stratum, seconds: float) -> int:
        """Return the most atoms, up to the stratum's, of which two sites can be solved in time."""
        seconds_per_site = seconds / min(stratum.size or 2, 2)
        sizes = range(min(_FEWEST_ATOMS, stratum.n_atoms), stratum.n_atoms + 1)
        n_affordable = bisect.bisect(
            sizes[1:], seconds_per_site, key=lambda n: self.cost(method, n)
        )
        return sizes[n_affordable]

    def _bound(
        self, stratum: Stratum, one: Method, other: Method, n_atoms: int, seconds: float
    ) -> Array:
        gap = self._gap(stratum, one, other, n_atoms, seconds)
        return gap.size + gap.noise

    def _gap(
        self, stratum: Stratum, one: Method, other: Method, n_atoms: int, seconds: float
    ) -> Difference:
        """Return the difference of two methods on a stratum's sites, shrunk to ``n_atoms``."""
        seconds_per_site = self.cost(one, n_atoms) + self.cost(other, n_atoms)
        fewest = 2 if seconds_per_site < 5 * seconds else 1
        count = int(np.clip(seconds / 3 / seconds_per_site, fewest, _MOST_SITES))  # of three gaps
        count = min(count, stratum.size or count)
        # Several strata see enough pairs between them, and each would need its own typical site.
        reading = self._reading
        is_weighted = len(self._strata) == 1 and reading.trials.settings.variance_reduction
        sample = Sample([stratum], count, n_atoms, with_close_sites=is_weighted)
        gap = paired_difference((one, reading), (other, reading), sample)

        # Where a closure fails, its line is too sharp for the derivative to tell the change. So the
        # features are also moved as if all strata erred like this one.
        share = self._share_of_tolerance(stratum)
        with np.errstate(invalid="ignore"):
            change = (reading.features(other, sample) - reading.features(one, sample)).mean(axis=0)
        try:
            moved = reading.finite_change(change / share)
        except (SearchFailed, ValueError):  # The centre has left its window.
            return gap._replace(size=_INDIRECT_MARGIN * gap.size)
        finite = share * self.size_of(moved)
        return gap._replace(size=np.fmax(gap.size, finite))
