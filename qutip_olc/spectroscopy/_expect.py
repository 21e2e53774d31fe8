"""The measurement of observables against time: what it asks of methods, bases and engines."""

from typing import Any

import numpy as np
import qutip

from .._checks import Array, Refusal, warn
from .._streams import TRAJECTORIES, stream
from ..averaging._estimate import Estimate
from ..averaging._job import Job
from ..dynamics._named import (
    FROM_MOMENTS,
    PER_SITE,
    labels_of,
)
from ..dynamics._walk import walk
from ..engines._base import Equations
from ..engines._engine_choice import Choice, choose_engine
from ..ensembles._strata import Stratum
from ..intake._operators import is_function
from ..sequences._base import Segments
from ..spins._permutation import PermutationBasis
from ._checkpoint_inputs import fingerprint
from ._e_ops import (
    Form,
    as_array,
    form_of,
    given_items,
    observables_on,
    require_space,
    warn_if_it_needs_a_true_state,
)
from ._methods import Method
from ._question import Measurement
from ._sampling import SiteEstimator
from ._settings import Settings
from ._time_series import STATE_ENGINES, Observation, TimeSeries, with_state_engine

_MOST_FACTORS = 16  # atoms, up to which a user's function gets a state with one factor for each


class ExpectMeasurement(Measurement[None]):
    """Observables during one sequence, at one detuning in Hz. It needs no plan.

    ``times`` is None for the boundaries of the segments, which can differ from site to site.
    ``reported_times`` are those of a typical site.
    """

    precision = 3e-3

    def __init__(
        self,
        segments: Segments,
        e_ops: Any,
        times: Array | None,
        reported_times: Array,
        detuning: float,
    ) -> None:
        self.scan = [segments]
        self.e_ops = e_ops
        self.times = times
        self.reported_times = reported_times
        self.detuning = detuning
        self._forms: list[Form] | None = None  # They are found once, on the first site solved.

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        def described(item: Any) -> Any:
            if isinstance(item, str):
                return item
            if not is_function(item):
                return fingerprint(item)
            basis = equations.basis(stratum.n_atoms)
            ramp = 1j * np.arange(basis.dim) / basis.dim
            probe = basis.as_ket(np.random.default_rng(0).random(basis.dim) + ramp).unit()
            values = as_array(item(0.0, probe)).ravel()
            return f"{values @ np.linspace(1, 2, len(values)):.9g}"

        return {
            "function": "expect",
            "e_ops": [described(item) for item in self._observables(stratum, equations).values()],
            "times": self.times,
            "detuning": self.detuning,
        }

    def _observables(self, stratum: Stratum, equations: Equations) -> dict[Any, Any]:
        """Return the checked observables of a stratum's first site."""
        if all(isinstance(item, str) for item in given_items(self.e_ops)):  # Names need no site.
            return observables_on(self.e_ops, None, None)
        return observables_on(self.e_ops, stratum.first_site(), equations.basis(stratum.n_atoms))

    def call_functions(self, stratum: Stratum, equations: Equations) -> None:
        self._observables(stratum, equations)

    @property
    def is_smooth(self) -> bool:
        return all(
            isinstance(item, str) and item in FROM_MOMENTS for item in given_items(self.e_ops)
        )

    def require(self, method: Method) -> None:
        if method.is_linear:
            raise Refusal("expect needs each site's state, which first order lacks", "use another")
        if not method.is_automatic:
            require_space(self.e_ops, method.space_for(1))

    def suits_symmetric_basis(self, stratum: Stratum, equations: Equations) -> bool:
        """A user's function of the state gets one tensor factor for each atom, if that fits."""
        items = self._observables(stratum, equations).values()
        names = [item for item in items if isinstance(item, str)]
        needs_own_atoms = equations.noise.acts_on_single_atoms and "entanglement_entropy" in names
        needs_factors = needs_own_atoms or any(map(is_function, items))
        return not needs_factors or stratum.n_atoms > _MOST_FACTORS

    def primary(self, values: Array) -> Array:
        return values

    def scale(self, plan: None, values: Array) -> Array:
        """Return each observable's largest size over the times, but at least 1."""
        n_times = len(self.reported_times)
        sizes = np.nan_to_num(np.abs(values), posinf=0).reshape(n_times, -1, 2)
        largest = np.maximum(sizes.max(axis=(0, 2)), 1.0)
        return np.tile(largest, n_times)[:, None]

    def typical_detunings(self, values: Array) -> list[float]:
        return [self.detuning]

    def estimators(
        self, plan: None, strata: list[Stratum], settings: Settings
    ) -> tuple[SiteEstimator, SiteEstimator | None]:
        if settings.equations.engine not in ("auto", *STATE_ENGINES):
            raise ValueError(
                "expect needs each site's state, which only 'qutip', 'kernel' and 'lindblad' give; "
                f"got engine={settings.equations.engine!r}. Use engine 'auto'"
            )
        choices = {}
        for n_atoms in (stratum.n_atoms for stratum in reversed(strata)):
            equations = with_state_engine(settings.equations_of(n_atoms), self.scan, n_atoms)
            workers = settings.workers.local_count
            choices[n_atoms] = choose_engine(equations, n_atoms, self.scan, 1, workers)
        for stratum in reversed(strata):  # Each checks that the operators fit its basis.
            observables = self._observables(stratum, choices[stratum.n_atoms].equations)
        largest = strata[-1]
        equations = choices[largest.n_atoms].equations
        for function in filter(is_function, self._observables(largest, equations).values()):
            warn_if_it_needs_a_true_state(function, equations.basis(largest.n_atoms))
        names = [item for item in observables.values() if isinstance(item, str)]
        _require_enough_of_the_state(names, choices[largest.n_atoms], largest.n_atoms)
        if self._forms is None:
            self._forms = self._forms_on(strata[0], choices[strata[0].n_atoms], observables)
        asked = Observation(self.scan, self.e_ops, self.times, self.reported_times, self.detuning)
        main = TimeSeries(asked, choices, labels_of(self.e_ops, observables), self._forms)
        main.require_room(len(strata))
        return main, None

    def _forms_on(self, stratum: Stratum, choice: Choice, items: dict[Any, Any]) -> list[Form]:
        """Return the form of each observable, having tried the user's functions on a state."""
        forms = {key: Form(item if isinstance(item, str) else "") for key, item in items.items()}
        functions = {key: item for key, item in items.items() if is_function(item)}
        if not functions:
            return list(forms.values())
        sites = stratum.sites(0, 1, choice.equations.noise.pair_loss)
        engine: Any = choice.engine(sites, choice.equations, [stream(stratum.seed, TRAJECTORIES)])
        system, start = engine.system_and_start(0, self.scan)
        time = float(self.reported_times[0])
        for key, function in functions.items():
            try:
                with np.errstate(all="ignore"):
                    value = function(time, system.state(start))
            except (ArithmeticError, ValueError):  # It may be undefined before the first pulse.
                states = walk(system, self.scan[0], start, np.array([self.detuning]), self.times)
                value = function(time, system.state(next(states)))
            forms[key] = form_of(value)
            if isinstance(value, qutip.Qobj) and value.isket:
                warn(
                    f"e_ops[{key!r}] gives a ket, and a mean of kets is no state; for the mean "
                    "state return state.proj()",
                    UserWarning,
                )
        return list(forms.values())

    def warn_of_limits(
        self, plan: None, strata: list[Stratum], job: Job, estimate: Estimate
    ) -> None:
        assert isinstance(job.main, TimeSeries)
        equations = job.main.choices[strata[0].n_atoms].equations
        if not equations.solver.ntraj:
            return
        if any(map(is_function, self._observables(strata[0], equations).values())):
            warn(
                "under mcsolve, a function of (t, state) in e_ops is averaged for each trajectory. "
                "That is its value in the mixed state only if it is linear, unlike a variance, a "
                "purity or an entropy; for those use mesolve"
            )


def _require_enough_of_the_state(names: list[str], choice: Choice, n_atoms: int) -> None:
    """Refuse observables that need more than the basis or the solver keeps of a site's state."""
    equations = choice.equations
    if "entanglement_entropy" in names and isinstance(equations.basis(n_atoms), PermutationBasis):
        raise Refusal(
            "'entanglement_entropy' needs each atom's own state under single-atom noise",
            "leave it out",
        )
    nonlinear = sorted(set(names) & set(PER_SITE))
    if equations.solver.ntraj and nonlinear:
        raise ValueError(
            f"{nonlinear[0]!r} needs each site's density matrix, which mcsolve does not give; use "
            "mesolve"
        )
