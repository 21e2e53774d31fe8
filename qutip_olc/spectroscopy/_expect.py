"""The measurement of observables against time: what it asks of methods, bases and engines."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import qutip

from .._checks import Array, Refusal
from .._streams import TRAJECTORIES, stream
from ..dynamics._named import (
    ENTROPY,
    FROM_MOMENTS,
    NOISES,
    PER_SITE,
    labels_of,
)
from ..dynamics._noise import Noise
from ..dynamics._walk import walk
from ..engines._base import Equations
from ..engines._engine_choice import Choice, choose_engine
from ..engines._qutip import follows_density_matrices
from ..ensembles._ensemble import Ensemble
from ..ensembles._strata import Stratum
from ..intake._operators import is_function
from ..intake._spin_forms import SpinForm
from ..sequences._base import Segments
from ..sequences._sequence import staircase
from ..spins._observables import require_room_for_entropy
from ..spins._permutation import PermutationBasis
from ._checkpoint_inputs import fingerprint
from ._e_ops import (
    Form,
    as_array,
    form_of,
    given_items,
    observables_on,
    require_space,
    spin_forms,
)
from ._methods import Method
from ._question import LEAST_DEFAULT_TOLERANCE, Measurement
from ._sampling import SiteEstimator
from ._settings import Settings
from ._state_functions import StateFunction, is_same_in_every_basis, require_held_by, require_linear
from ._time_series import STATE_ENGINES, Observation, TimeSeries, with_state_engine

_CLOSE_OVER_USUAL = 15  # the coupling of the pairs that matter, over the mean
_MOST_FACTORS = 16  # atoms, up to which a user's function gets a state with one factor for each


class ExpectMeasurement(Measurement[None]):
    """Observables during one sequence, at one detuning in Hz. It needs no plan.

    ``times`` is None for the boundaries of the segments, which can differ from site to site.
    ``reported_times`` are those of a typical site.
    """

    precision = 3e-3
    has_first_order = False
    fewest_weighted = 16  # Fewer are the sites of `Ensemble.site`, which a user can check by hand.

    def __init__(
        self,
        segments: Segments,
        e_ops: Any,
        times: Array | None,
        reported_times: Array,
        detuning: float,
        orders: dict[str, float],
    ) -> None:
        self._orders = orders
        self.scan = [segments]
        self.e_ops = e_ops
        self.times = times
        self.reported_times = reported_times
        self.detuning = detuning
        self._forms: list[Form] | None = None  # They are found once, on the first site solved.
        self._tried: tuple[int, Equations] | None = None  # where the functions were found to hold

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        def described(item: Any) -> Any:
            if isinstance(item, str):
                return item
            if isinstance(item, SpinForm):  # The first sites tell whether it is the same.
                return item.order
            if not is_function(item):
                return fingerprint(item)
            basis = equations.basis(stratum.n_atoms)
            ramp = 1j * np.arange(basis.dim) / basis.dim
            probe = basis._as_ket(np.random.default_rng(0).random(basis.dim) + ramp).unit()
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
        if equations.space.closure_order and max(self._orders.values()) < math.inf:
            return spin_forms(self.e_ops, stratum.first_site())
        return observables_on(self.e_ops, stratum.first_site(), equations.basis(stratum.n_atoms))

    def call_functions(self, stratum: Stratum, equations: Equations) -> None:
        self._observables(stratum, equations)

    @property
    def is_smooth(self) -> bool:
        return all(
            isinstance(item, str) and item in FROM_MOMENTS for item in given_items(self.e_ops)
        )

    def _wants_close_sites(self, strata: list[Stratum], settings: Settings) -> bool:
        # With weights, a mean state might no longer be positive.
        has_arrays = any(form.size > 1 for form in self._forms or ())
        if has_arrays or not super()._wants_close_sites(strata, settings):
            return False
        # No control takes out the scatter of the Rabi factors, which a long pulse makes large.
        first = replace(strata[0], seed=0)
        angle = max(abs(step._angle_at(first.rabi_factor)) for step in staircase(self.scan[0], 1))
        of_drive = min(angle * float(first.pilot_sites().rabi_factors.std()), 1)
        return _CLOSE_OVER_USUAL * self.pair_phase(strata) > of_drive

    def require(self, method: Method) -> None:
        if method.is_linear:
            raise Refusal("expect needs each site's state, which first order lacks", "use another")
        if not method.is_automatic:
            require_space(self._orders, method.space_for(1))

    def suits_symmetric_basis(self, stratum: Stratum, equations: Equations) -> bool:
        """A user's function of the state gets one tensor factor for each atom, if need be."""
        items = self._observables(stratum, equations).values()
        names = [item for item in items if isinstance(item, str)]
        functions = self._state_functions(stratum, equations)
        if stratum.n_atoms > _MOST_FACTORS:
            is_mixed = follows_density_matrices(equations, self.scan)
            return all(is_same_in_every_basis(function, is_mixed) for function in functions)
        return not (functions or (equations.noise._acts_on_single_atoms and ENTROPY in names))

    def _state_functions(self, stratum: Stratum, equations: Equations) -> list[StateFunction]:
        """Return the user's functions of (t, state), to be tried on a stratum's first site."""
        items = self._observables(stratum, equations)
        time = float(self.reported_times[-1])
        return [
            StateFunction(self.e_ops, key, stratum.sites(0, 1, loss=True), time)
            for key, item in items.items()
            if is_function(item)
        ]

    def primary(self, values: Array) -> Array:
        return values

    def scale(self, plan: None, values: Array) -> Array:
        """Return each observable's largest size over the times, but at least 1."""
        n_times = len(self.reported_times)
        sizes = np.nan_to_num(np.abs(values), posinf=0).reshape(n_times, -1, 2)
        largest = np.maximum(sizes.max(axis=(0, 2)), 1.0)
        return np.tile(largest, n_times)[:, None]

    def effect_of_a_jump(self, plan: None, values: Array) -> Array:
        """Nothing has jumped at the start, and a real observable stays real."""
        n_entries = len(values) // len(self.reported_times)
        has_begun = np.repeat(self.reported_times > 0, n_entries)[:, None]
        is_complex = np.abs(values[:, 1]) > LEAST_DEFAULT_TOLERANCE
        parts = np.column_stack([np.ones(len(values)), is_complex])
        return self.scale(plan, values) * has_begun * parts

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
        if self._tried != (largest.n_atoms, equations):  # The trials ask for this many times.
            for function in self._state_functions(largest, equations):
                basis = equations.basis(largest.n_atoms)
                require_held_by(function, basis, follows_density_matrices(equations, self.scan))
                if equations.solver.ntraj:
                    require_linear(function, basis)
            self._tried = largest.n_atoms, equations
        names = [item for item in observables.values() if isinstance(item, str)]
        _require_enough_of_the_state(names, choices[largest.n_atoms], largest.n_atoms)
        if self._forms is None:
            self._forms = self._forms_on(strata[0], choices[strata[0].n_atoms], observables)
        asked = Observation(
            self.scan, self.e_ops, self.times, self.reported_times, self.detuning, self._orders
        )
        has_own = not all(isinstance(item, str) for item in given_items(self.e_ops))
        if has_own and max(self._orders.values()) < math.inf:
            asked = asked._replace(spin_forms=spin_forms(self.e_ops, largest.first_site()))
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
                raise ValueError(
                    f"e_ops[{key!r}] gives a ket, and a mean of kets is no state; for the mean "
                    "state return state.proj()"
                )
        return list(forms.values())


def require_noise_of_single_sites(e_ops: Any, ensemble: Ensemble, noise: Noise) -> None:
    """Refuse a cloud's noise under a laser's, which correlates sites that we solve one by one."""
    names = [item for item in given_items(e_ops) if isinstance(item, str) and item in NOISES]
    is_one_site = sum(map(len, ensemble._listed_draws.values())) == 1
    if names and noise.laser_dephasing and not is_one_site:
        raise ValueError(
            f"{names[0]!r} takes the sites as independent, but laser_dephasing is common to all of "
            "them, which makes a cloud's noise far larger; leave the laser's noise out, or ask for "
            "that of one site with Ensemble.from_sites([ensemble.site(0)])"
        )


def _require_enough_of_the_state(names: list[str], choice: Choice, n_atoms: int) -> None:
    """Refuse observables that need more than the basis or the solver keeps of a site's state."""
    equations = choice.equations
    if "entanglement_entropy" in names and isinstance(equations.basis(n_atoms), PermutationBasis):
        raise Refusal(
            "'entanglement_entropy' needs each atom's own state under single-atom noise",
            "leave it out",
        )
    if ENTROPY in names:
        require_room_for_entropy(equations.basis(n_atoms))
    nonlinear = sorted(set(names) & set(PER_SITE))
    if equations.solver.ntraj and nonlinear:
        raise ValueError(
            f"{nonlinear[0]!r} needs each site's density matrix, which mcsolve does not give; use "
            "mesolve"
        )
