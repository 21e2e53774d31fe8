"""The measurement of observables against time.

Each pair of a time and an observable is a group. Its features are a real part, an imaginary part
and the atom number, and its outputs are a real and an imaginary part.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .. import _costs
from .._checks import Array, Refusal
from ..dynamics._evolve import keyed
from ..dynamics._walk import walk
from ..dynamics.blocks._system import gains_by_blocks
from ..engines._base import Equations, Scan
from ..engines._engine_choice import Choice, choose_engine
from ..engines._qutip import KernelEngine, QutipEngine
from ..engines._spaces import Space
from ..engines.closures._engines import MeanFieldEngine
from ..engines.lindblad._engine import LindbladEngine
from ..ensembles._strata import Stratum
from ..intake._operators import is_function
from ..sequences._base import Segments
from ..spins._permutation import PermutationBasis
from ._checkpoint_inputs import fingerprint
from ._e_ops import (
    FROM_MOMENTS,
    N_FEATURES,
    NEEDS_ORDER,
    PER_SITE,
    features_of_moments,
    name_if_ours,
    observables_on,
    observer,
    warn_if_it_needs_a_true_state,
)
from ._methods import Method
from ._question import Measurement
from ._sampling import Request, SiteEstimator
from ._settings import Settings

# Only these engines give states.
STATE_ENGINES = (QutipEngine.name, KernelEngine.name, LindbladEngine.name)
_MOST_FACTORS = 16  # atoms, up to which a user's function gets a state with one factor for each
_BYTES_PER_GROUP = 100


def _with_state_engine(equations: Equations, scan: Scan, n_atoms: int) -> Equations:
    """Return equations whose engine gives states. The kernel hands to QuTiP what that does best."""
    if equations.space.closure_order or equations.engine in STATE_ENGINES:
        return equations
    is_built_in = LindbladEngine.handles(equations, scan) and not equations.lacks_first_order(scan)
    if is_built_in and gains_by_blocks(n_atoms, equations.noise):
        return replace(equations, engine=LindbladEngine.name)
    engine = KernelEngine if KernelEngine.handles(equations, scan) else QutipEngine
    return replace(equations, engine=engine.name)


class TimeSeries(SiteEstimator):
    """The estimator of observables. ``observables`` are those of one site, under their keys."""

    width = N_FEATURES

    def __init__(
        self,
        measurement: "ExpectMeasurement",
        choices: dict[int, Choice],
        observables: dict[Any, Any],
    ) -> None:
        super().__init__(choices, [Request(measurement.scan, np.array([measurement.detuning]))])
        self._measurement = measurement
        # The name of each observable, which is empty for one of the user's own.
        self.names = [item if isinstance(item, str) else "" for item in observables.values()]
        self.labels = _labels(measurement.e_ops, list(observables), self.names)
        self._n_times = len(measurement.reported_times)

    def with_equations(self, equations: Equations, n_atoms: int) -> Self:
        self._measurement.require_space(equations.space)
        equations = _with_state_engine(equations, self._measurement.scan, n_atoms)
        return super().with_equations(equations, n_atoms)

    def cost(self, n_atoms: int) -> float:
        equations = self.choices[n_atoms].equations
        of_evolution = super().cost(n_atoms)
        if equations.space.closure_order:
            return of_evolution * (1 + self._n_times / _costs.RESTARTS_PER_RUN)
        if equations.engine == LindbladEngine.name:
            of_evolution *= 1 + self._n_times / _costs.RESTARTS_PER_RUN
        basis = equations.basis(n_atoms)
        n_entries = basis.dim if equations.engine == KernelEngine.name else basis.n_entries
        n_values = (equations.solver.ntraj or 1) * self._n_times * len(self.names)
        return of_evolution + n_values * (
            _costs.QUTIP_EXPECT + _costs.QUTIP_EXPECT_ENTRY * n_entries
        )

    def memory(self, n_atoms: int) -> float:
        return _BYTES_PER_GROUP * self._n_times * len(self.names)

    def _features(self, engine: QutipEngine | LindbladEngine | MeanFieldEngine) -> Array:
        indices = range(len(engine.sites))
        if isinstance(engine, MeanFieldEngine):
            tables = [self._of_closure(engine, index) for index in indices]
        else:
            tables = [self._of_states(engine, index) for index in indices]
        return np.reshape(tables, (len(indices), -1, N_FEATURES))

    def _of_closure(self, engine: MeanFieldEngine, index: int) -> Array:
        """Return one site's features from its moments, as (times, observables, features)."""
        asked = self._measurement
        history = engine.history(index, asked.scan[0], asked.detuning, asked.times)
        return np.array(
            [
                [features_of_moments(name, moments) for name in self.names]
                for moments in itertools.islice(history, self._n_times)
            ]
        )

    def _of_states(self, engine: QutipEngine | LindbladEngine, index: int) -> Array:
        """Return one site's features from its states, as (times, observables, features)."""
        asked = self._measurement
        system, start = engine.system_and_start(index, asked.scan)
        observe = observer(asked.e_ops, system, matrix_free=isinstance(engine, KernelEngine))
        n_runs = engine.equations.solver.ntraj or 1
        table = np.zeros((self._n_times, len(self.names), N_FEATURES))
        for _ in range(n_runs):
            states = walk(system, asked.scan[0], start, np.array([asked.detuning]), asked.times)
            for row, time, state in zip(table, asked.reported_times, states, strict=False):
                row += observe(time, state)
        return table / n_runs

    def outputs(self, mean: Array) -> tuple[Array, Array]:
        values = mean[:, :2].copy()
        jacobian = np.tile(np.eye(2, N_FEATURES), (len(mean), 1, 1))
        # These two are the size of a mean over the mean atom number.
        is_ratio = np.isin(np.tile(self.names, self._n_times), ["excitation", "contrast"])
        for group in np.flatnonzero(is_ratio):
            real, imaginary, atoms = mean[group]
            size = np.hypot(real, imaginary)
            direction = (real / size, imaginary / size) if size else (1.0, 0.0)
            values[group] = size / atoms, 0.0
            jacobian[group] = np.array([[*direction, -size / atoms], [0, 0, 0]]) / atoms
        return values, jacobian


def _labels(e_ops: Any, keys: list[Any], names: list[str]) -> list[Any]:
    """Return how a result calls the observables. In a list, a name replaces its place."""
    if isinstance(e_ops, Mapping) or keys != list(range(len(keys))):
        return keys
    labels = [name or key for key, name in zip(keys, names, strict=True)]
    return labels if len(set(labels)) == len(labels) else keys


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

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        def described(item: Any) -> Any:
            if isinstance(item, str):
                return item
            if not is_function(item):
                return fingerprint(item)
            basis = equations.basis(stratum.n_atoms)
            ramp = 1j * np.arange(basis.dim) / basis.dim
            probe = basis.as_ket(np.random.default_rng(0).random(basis.dim) + ramp).unit()
            return f"{complex(item(0.0, probe)):.9g}"

        return {
            "function": "expect",
            "e_ops": [described(item) for item in self._observables(stratum, equations).values()],
            "times": self.times,
            "detuning": self.detuning,
        }

    def _observables(self, stratum: Stratum, equations: Equations) -> dict[Any, Any]:
        """Return the checked observables of a stratum's first site."""
        if all(isinstance(item, str) for item in self._given_items):  # Names need no site.
            return observables_on(self.e_ops, None, None)
        return observables_on(self.e_ops, stratum.first_site(), equations.basis(stratum.n_atoms))

    @property
    def _given_items(self) -> list[Any]:
        return [name_if_ours(item) for item in keyed(self.e_ops).values()]

    @property
    def is_smooth(self) -> bool:
        return all(isinstance(item, str) and item in FROM_MOMENTS for item in self._given_items)

    def require(self, method: Method) -> None:
        if method.is_linear:
            raise Refusal("expect needs each site's state, which first order lacks", "use another")
        if not method.is_automatic:
            self.require_space(method.space_for(1))

    def require_space(self, space: Space) -> None:
        """Refuse a closure that does not follow the correlations which an observable needs."""
        if not space.closure_order:
            return
        for item in self._given_items:
            if not isinstance(item, str) or NEEDS_ORDER.get(item, 1) > space.closure_order:
                wanted = repr(item) if isinstance(item, str) else "your own operator in e_ops"
                raise Refusal(
                    f"{wanted} needs correlations that this closure does not follow",
                    "ask for 'excitation', 'contrast', 'ramsey_contrast' or 'atom_number'",
                )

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
            equations = _with_state_engine(settings.equations_of(n_atoms), self.scan, n_atoms)
            workers = settings.workers.local_count
            choices[n_atoms] = choose_engine(equations, n_atoms, self.scan, 1, workers)
        for stratum in reversed(strata):  # Each checks that the operators fit its basis.
            observables = self._observables(stratum, choices[stratum.n_atoms].equations)
        largest = strata[-1]
        equations = choices[largest.n_atoms].equations
        for function in filter(is_function, self._observables(largest, equations).values()):
            warn_if_it_needs_a_true_state(function, equations.basis(largest.n_atoms))
        main = TimeSeries(self, choices, observables)
        _require_enough_of_the_state(main.names, choices[strata[-1].n_atoms], strata[-1].n_atoms)
        return main, None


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
