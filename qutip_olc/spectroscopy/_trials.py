"""A few sites solved on the side, by which methods are chosen and their errors estimated."""

import contextlib
import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array, Refusal
from .._memory import TooLargeError, require_memory
from ..engines._spaces import Symmetric
from ..ensembles._sources import OwnSites
from ..ensembles._strata import Stratum
from ._closure_error import ClosureErrors
from ._identity import open_checkpoint, user_terms
from ._measurement import Measurement
from ._methods import Check, Cumulant, Exact, MeanField, Method
from ._run import Average, solve_aside
from ._sampling import SiteEstimator
from ._settings import Settings

_CHECK_SITES, _MOST_QUICK_SITES = 8, 64
_CLOSURE_SECONDS, _QUICK_SECONDS = 10.0, 1.0  # modelled, to check a closure or a quicker method
_MARGIN = 1.5
Ranges = list[tuple[int, int]]  # of sites; the scatter between them tells how typical they are


@dataclass
class Trials:
    """Solves one measurement by any method, and remembers the results."""

    measurement: Measurement
    sampled: list[Stratum]
    settings: Settings

    def __post_init__(self) -> None:
        self.strata = self.settings.method.solved_sites(self.sampled)
        self.average = functools.cache(self._average)

    @functools.cached_property
    def plan(self) -> Any:
        return self.measurement.plan(self.strata, self.settings, quick=True)

    def require(self, method: Method) -> None:
        """Refuse at once what a method cannot do."""
        largest, equations = self.sampled[-1], self.settings.equations
        if not (isinstance(largest.source, OwnSites) and method == Exact()):  # it may be uniform
            method.require(equations, largest.n_atoms)
        self.measurement.require(method)
        if method.solves_each_site:
            require_memory(
                240 * largest.n_atoms**2, f"coupling {largest.n_atoms:,} atoms", "use fewer atoms"
            )

    def accepts(self, method: Method) -> bool:
        try:
            self.require(method)
        except Refusal:
            return False
        return True

    def estimator(self, method: Method) -> SiteEstimator:
        """Return a method's main estimator, or refuse it as the run itself would."""
        return self.measurement.estimators(self.plan, self.strata, self.settings.by(method))[0]

    def refuse_early(self, method: Method) -> None:
        """Refuse a job that is too large, or a checkpoint that is not its own, before any trial."""
        self.estimator(method)
        open_checkpoint(self.measurement, self.strata, self.settings.by(method))

    def cost(self, method: Method) -> float:
        """Return the modelled seconds for one site of each stratum, infinite if it does not fit."""
        try:
            return sum(map(self.estimator(method).cost, (s.n_atoms for s in self.strata)))
        except TooLargeError:
            return math.inf

    def _average(self, method: Method, start: int, stop: int) -> Average:
        listed = method.solved_sites([stratum.listed(start, stop) for stratum in self.sampled])
        return solve_aside(self.measurement, listed, self.settings.by(method))

    def solved(self, method: Method, start: int, stop: int) -> Array:
        """Return the outputs of some sites of each stratum."""
        return self.average(method, start, stop).estimate.values

    def ranges(self, affordable: float, most: int = _CHECK_SITES) -> Ranges:
        """Return about as many sites as are affordable, in up to four ranges."""
        size = max(stratum.size or math.inf for stratum in self.sampled)
        size = min(size, self.settings.stop.n_samples or math.inf)
        count = int(np.clip(affordable, 2, most))
        edges = np.linspace(0, count, min(count, 4) + 1, dtype=int).tolist()
        return [(0, int(size))] if size <= count else list(itertools.pairwise(edges))

    def difference(self, one: Method, other: Method, ranges: Ranges) -> Array:
        """Return the size of the mean difference in the primary outputs, plus its own error."""
        primary = self.measurement.primary
        gaps = np.array([primary(self.solved(one, *r) - self.solved(other, *r)) for r in ranges])
        return np.abs(gaps.mean(axis=0)) + gaps.std(axis=0) / math.sqrt(max(len(ranges) - 1, 1))

    def tolerance(self, values: Array, plan: Any = None) -> Array:
        """Return the error that the run aims at in the primary outputs."""
        tolerance = self.measurement.tolerance(plan or self.plan, self.settings.stop, values)
        return self.measurement.primary(tolerance)

    def by_strata(self, average: Average) -> ClosureErrors:
        """Return what estimates the errors of closures, on the lines of a run."""
        tolerance = self.tolerance(average.estimate.values, average.plan)
        seconds = min(_CLOSURE_SECONDS, (self.settings.stop.timeout or math.inf) / 2)
        return ClosureErrors(
            self.measurement, self.strata, self.settings, average, tolerance, seconds
        )

    def against_better(self, method: Method, average: Average) -> Check | None:
        """Return the difference of a quick method from the best that is affordable, if any is."""
        self.plan = average.plan
        for better in filter(self.accepts, (Exact(), Cumulant(), MeanField())):
            with contextlib.suppress(ValueError):  # such as a line that has no peak for few sites
                cost = self.cost(better)
                if 2 * cost < _QUICK_SECONDS and not self.settings.equations.solver.ntraj:
                    ranges = self.ranges(_QUICK_SECONDS / 4 / cost, _MOST_QUICK_SITES)
                    error = _MARGIN * self.difference(method, better, ranges)
                    return Check(error, self.tolerance(average.estimate.values))
        return None

    def is_symmetric(self, stratum: Stratum) -> bool:
        """Tell whether a user's own sites, and all terms on them, treat their atoms alike."""
        equations = replace(self.settings.equations, space=Symmetric(exact=True))
        is_open = equations.engine in ("auto", "qutip", "sector") and stratum.n_atoms > 1
        if not (is_open and isinstance(stratum.source, OwnSites)):
            return False
        try:
            user_terms(stratum, equations)
            return stratum.pilot_sites().is_uniform and self.measurement.suits(stratum, equations)
        except ValueError:  # an operator of the whole space, or with unequal weights
            return False
