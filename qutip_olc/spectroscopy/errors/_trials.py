"""The job as it is known before the run, for which methods are tried on a few sites."""

import functools
import math
from dataclasses import replace
from typing import Any

from ..._checks import Array, Refusal
from ..._memory import TooLargeError, require_memory
from ...averaging._workers import Workers
from ...engines._spaces import Symmetric
from ...ensembles._sources import OwnSites
from ...ensembles._strata import Stratum
from ...intake._start import Start
from ...spins._sites import BYTES_PER_PAIR
from .._checkpoint_inputs import open_checkpoint, own_operators, user_terms
from .._methods import EXACT, Method, require_suitable
from .._question import Measurement
from .._sampling import SiteEstimator
from .._settings import Settings
from .._solve import Outcome, solve_aside

LONGEST_SITE = 120.0  # modelled seconds; a slower method is neither chosen nor recommended


class Trials:
    """Tells whether a method takes one measurement, at what cost, and what it has to reach.

    ``sampled`` are the ensemble's strata, and ``strata`` the same as the run's own method solves
    them.
    """

    def __init__(
        self, measurement: Measurement[Any], sampled: list[Stratum], settings: Settings
    ) -> None:
        self.measurement = measurement
        self.sampled = sampled
        self.settings = settings
        self.strata = settings.method.solved_strata(sampled)

    @functools.cached_property
    def plan(self) -> Any:
        """A quick plan, by which costs and tolerances are judged."""
        return self.measurement.plan(self.strata, self.settings, quick=True)

    @functools.cached_property
    def start_of_smaller_sites(self) -> Start:
        """A user's state may be made for one atom number, but its atoms' spins suit any."""
        return self.settings.equations.start.for_any_size(self.strata[-1].first_site())

    @functools.cached_property
    def exact(self) -> Method:
        """The exact method, in the Dicke basis for the atom numbers that allow it."""
        uniform = (stratum.n_atoms for stratum in self.strata if self._is_uniform(stratum))
        return replace(EXACT, symmetric=frozenset(uniform))

    def _is_uniform(self, stratum: Stratum) -> bool:
        """Tell whether a user's own sites, and all terms on them, treat their atoms alike."""
        equations = replace(self.settings.equations, space=Symmetric(exact=True))
        if equations.engine not in ("auto", "qutip", "sector"):
            return False
        if stratum.n_atoms == 1 or not isinstance(stratum.source, OwnSites):
            return False
        try:
            user_terms(stratum, equations)
            own_operators(stratum, equations, self.measurement.scan)
            if not stratum.pilot_sites().is_uniform:
                return False
            return self.measurement.suits_symmetric_basis(stratum, equations)
        except ValueError:  # An operator is one of the whole space, or has unequal weights.
            return False

    def require(self, method: Method) -> None:
        """Refuse at once what a method cannot do."""
        largest = self.sampled[-1]
        # A user's own sites may be uniform, and then the exact method reaches any size.
        if not (isinstance(largest.source, OwnSites) and method == EXACT):
            require_suitable(method, self.settings.equations, largest, self.measurement.scan)
        self.measurement.require(method)
        if method.solves_each_site and not method.is_integrated:
            require_memory(
                2 * BYTES_PER_PAIR * largest.n_atoms**2,  # A plan looks at two sites at once.
                f"coupling {largest.n_atoms:,} atoms",
                "use fewer atoms",
            )

    def accepts(self, method: Method) -> bool:
        """Tell whether `require` lets a method pass."""
        try:
            self.require(method)
        except Refusal:
            return False
        return True

    def _estimator(self, method: Method, strata: list[Stratum]) -> SiteEstimator:
        # The workers share the memory, but no choice may depend on their number.
        settings = replace(self.settings.with_method(method), workers=Workers())
        main, _ = self.measurement.estimators(self.plan, strata, settings)
        return main

    def refuse_early(self, method: Method) -> None:
        """Refuse a job that is too large, or a checkpoint that is not its own, before any trial."""
        settings = self.settings.with_method(method)
        self.measurement.estimators(self.plan, self.strata, settings)
        open_checkpoint(self.measurement, self.strata, settings)

    def cost(self, method: Method) -> float:
        """Return the modelled seconds for one site of each stratum, infinite if it does not fit."""
        try:
            estimator = self._estimator(method, self.strata)
            return sum(estimator.cost(stratum.n_atoms) for stratum in self.strata)
        except TooLargeError:
            return math.inf

    def site_cost(self, method: Method, stratum: Stratum) -> float:
        """Return the modelled seconds for a stratum's site, infinite if it cannot be solved."""
        try:
            return self._estimator(method, [stratum]).cost(stratum.n_atoms)
        except Refusal:
            return math.inf

    def outcome(self, method: Method, n_sites: int) -> Outcome:
        """Return the outcome for the first sites of each stratum."""
        listed = [stratum.listed(0, n_sites) for stratum in self.sampled]
        settings = self.settings.with_method(method)
        return solve_aside(self.measurement, method.solved_strata(listed), settings)

    def tolerance(self, values: Array, plan: Any = None) -> Array:
        """Return the error that the run aims at in the primary outputs."""
        tolerance = self.measurement.tolerance(plan or self.plan, self.settings.stop, values)
        return self.measurement.primary(tolerance)
