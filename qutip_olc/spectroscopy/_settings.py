"""The keywords that all ensemble functions share, checked and gathered in one object."""

import concurrent.futures
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qutip.ui.progressbar import progress_bars

from .. import _limits
from .._checks import choice, flag, instance, integer, non_negative, positive
from ..averaging._stopping import Allowance, Stop
from ..averaging._workers import MAPS, Workers
from ..dynamics._noise import checked_noise
from ..dynamics._options import INTEGRATOR_KEYS, SolverChoice, checked_keys
from ..engines._base import Equations, Scan
from ..engines._engine_choice import ENGINES, Choice, choose_engine
from ..ensembles._ensemble import Ensemble
from ..ensembles._strata import Stratum
from ..intake._freezing import frozen
from ..intake._operators import is_function
from ..intake._spin_forms import spin_fields
from ..intake._start import Start
from ..migration._operators import has_begun_with_operator
from ..sequences._sequence import segments_of
from ..storage._files import writable_path
from ._methods import AUTO, AUTO_TRUNCATED, EXACT, METHODS, Method, truncated

DEFAULT_NTRAJ = 8
_AT_ONCE = 1e-9  # s; with this timeout a run solves the fewest sites that give an error bar
_MOST_ATOMS_FOR_OPERATORS = 10  # Up to here, methods with a state apply a Hamiltonian as it is.
EXTREMA = ("peak", "dip")
Tolerance = float | tuple[float, float] | None
# These options change the numbers, so a result keeps them.
NUMERICAL_OPTIONS = (
    "engine",
    "variance_reduction",
    "solver",
    "ntraj",
    "improved_sampling",
    "solver_options",
)
OTHER_OPTIONS = ("map", "num_cpus", "executor", "checkpoint", "progress_bar", "method_error")


@dataclass(frozen=True)
class Settings:
    """How a run is done.

    Attributes
    ----------
    method : Method
    equations : Equations
        In the whole space. The method narrows it for each atom number.
    extremum : "peak", "dip" or None
        What a shift is locked to, if the user has said so.
    stop : Stop
    variance_reduction, method_error : bool
        Whether to use a control variate, and whether to estimate the method's error.
    workers : Workers
    checkpoint : Path or None
    progress_bar : str or None
        One of QuTiP's; or None, for one during long work only.
    record : dict
        The keywords that fix the numbers, as they were given. It becomes ``result.settings``.
    may_integrate : bool
        Whether "auto" may choose the integral of first order.
    may_weigh_sites : bool
        Whether samples may have close pairs and weights.
    term : callable or None
        The user's Hamiltonian, if it goes into the sites' spin models and not into ``equations``.
    """

    method: Method
    equations: Equations
    extremum: str | None
    stop: Stop
    variance_reduction: bool
    method_error: bool
    workers: Workers
    checkpoint: Path | None
    progress_bar: str | None
    record: dict[str, Any]
    may_integrate: bool = True
    may_weigh_sites: bool = True
    term: Any = None

    def with_method(self, method: Method) -> "Settings":
        """Return the settings for another method, without an engine that only this one can use."""
        engine = self.equations.engine
        if engine != "qutip" and _engine_family(method) != _engine_family(self.method):
            engine = "auto"
        return replace(self, method=method, equations=replace(self.equations, engine=engine))

    # A fit, a budget or a sweep is a job of several runs. It tells only how they are related, and
    # these methods turn that into the timeouts, checkpoints and workers that `averaging` takes.

    def for_part(self, name: str) -> "Settings":
        """Return the settings for one of several runs, each of which has its own checkpoint."""
        if self.checkpoint is None:
            return self
        return replace(self, checkpoint=self.checkpoint.with_name(f"{self.checkpoint.name}.{name}"))

    def shared_among(self, n_runs: float) -> "Settings":
        """Return the settings for each of so many runs, which together have to keep the timeout."""
        return self._with_timeout(self.stop.timeout and self.stop.timeout / n_runs)

    def run_as(self, other: "Settings") -> "Settings":
        """Return these settings with the timeout, the workers and the checkpoint of others."""
        taken = {name: getattr(other, name) for name in ("workers", "checkpoint", "progress_bar")}
        return replace(self, **taken)._with_timeout(other.stop.timeout)

    @property
    def unsaved(self) -> "Settings":
        """The settings for a step that need not be resumed."""
        return replace(self, checkpoint=None)

    @property
    def hurried(self) -> "Settings":
        """The settings for what is left to do after a stop: the fewest sites, in this process."""
        return replace(self, workers=Workers())._with_timeout(_AT_ONCE)

    @property
    def allowance(self) -> Allowance:
        """The work that the stopping rule leaves for a run's methods and their trials."""
        return self.stop.allowance(goes_on_later=self.checkpoint is not None)

    def _with_timeout(self, seconds: float | None) -> "Settings":
        return replace(self, stop=replace(self.stop, timeout=seconds))

    def equations_of(self, n_atoms: int) -> Equations:
        """Return what is solved on sites of this atom number."""
        is_rough = self.method.for_atoms(n_atoms).is_rough
        return replace(self.equations, space=self.method.space_for(n_atoms), is_rough=is_rough)

    def choices(self, strata: list[Stratum], scan: Scan, n_detunings: int) -> dict[int, Choice]:
        """Return the engine of each atom number. The largest, which may not fit, comes first."""
        workers = self.workers.local_count
        atom_numbers = [stratum.n_atoms for stratum in reversed(strata)]
        return {
            n: choose_engine(self.equations_of(n), n, scan, n_detunings, workers)
            for n in atom_numbers
        }


def _engine_family(method: Method) -> tuple[str, bool]:
    """Return what methods share if they can use the same engines."""
    # "auto" leaves an engine that the user has named to the exact method.
    name = EXACT.name if method.name == AUTO.name else method.name
    return name, method.truncation is None


def parse_settings(keywords: dict[str, Any], unit: str = "") -> Settings:
    """Check the shared keywords among a function's ``locals()``. ``unit`` is that of its result."""
    options = checked_keys("options", keywords["options"], NUMERICAL_OPTIONS + OTHER_OPTIONS)
    checkpoint = options.get("checkpoint")
    if checkpoint is not None:
        checkpoint = writable_path("checkpoint", checkpoint)
    name = keywords["method"]
    if name is None:
        name = _default_method(keywords)
    method = _checked_method(name, keywords["truncation"])
    equations = _checked_equations(keywords, options)
    stop = _checked_stop(keywords, unit)
    record = {
        "method": method.name,
        "truncation": keywords["truncation"] if method.truncation is None else method.truncation,
        "n_samples": stop.n_samples,
        "target_tol": stop.tolerance,
        "timeout": stop.timeout,
        "noise": keywords["noise"],
        "c_ops": equations.c_ops,
        "extra_hamiltonian": equations.extra_hamiltonian,
        "options": {key: frozen(options[key]) for key in NUMERICAL_OPTIONS if key in options},
    }
    extremum = keywords.get("extremum")
    if extremum is not None:
        record["extremum"] = choice("extremum", extremum, EXTREMA)
    if equations.start != Start():
        record["state"] = equations.start.own if equations.start.is_own else equations.start.name
    term = None
    fits = _fits_spin_model(equations.extra_hamiltonian, method, keywords)
    if fits and not has_begun_with_operator(checkpoint):
        term = equations.extra_hamiltonian
        equations = replace(equations, extra_hamiltonian=None)
    return Settings(
        term=term,
        method=method,
        equations=equations,
        extremum=extremum,
        stop=stop,
        variance_reduction=flag("variance_reduction", options.get("variance_reduction", True)),
        method_error=flag("method_error", options.get("method_error", True)),
        workers=_checked_workers(options),
        checkpoint=checkpoint,
        progress_bar=_checked_progress_bar(options.get("progress_bar")),
        record=record,
    )


def _fits_spin_model(term: Any, method: Method, keywords: dict[str, Any]) -> bool:
    """Tell whether a user's Hamiltonian has to go into the spin model, and can."""
    ensembles = [value for value in keywords.values() if isinstance(value, Ensemble)]
    if not (is_function(term) and ensembles):
        return False
    largest = ensembles[0]._strata()[-1]
    if method == AUTO or method.is_truncated:
        is_needed = largest.n_atoms > _MOST_ATOMS_FOR_OPERATORS
    else:
        is_needed = method.is_linear or method.closure_order is not None
    if not is_needed:
        return False
    try:
        _, pairs = spin_fields(term, largest.sites(0, 1, loss=True), 0)
    except (TypeError, ValueError, AttributeError):  # It needs real operators.
        return False
    # X acts only while the atoms collide, but the term whenever time passes.
    given = keywords["sequence"]
    sequences = given if isinstance(given, list | tuple) else [given]
    drives = [segment._drive for sequence in sequences for segment in segments_of(sequence)]
    return not pairs.any() or all(drive.collides or drive.is_instant for drive in drives)


def _default_method(keywords: dict[str, Any]) -> str:
    """Return "auto" for a distribution of atom numbers, and else "exact"."""
    ensembles = [value for value in keywords.values() if isinstance(value, Ensemble)]
    has_distribution = any(
        not isinstance(ensemble.n_atoms, int) and not ensemble._listed_draws
        for ensemble in ensembles
    )
    return AUTO.name if has_distribution and keywords["truncation"] is None else EXACT.name


def _checked_method(name: Any, truncation: Any) -> Method:
    method = METHODS[choice("method", name, METHODS)]
    if truncation is None:
        return method
    if method != EXACT:
        raise ValueError(f"truncation={truncation!r} goes with method='exact', got {name!r}")
    if isinstance(truncation, str):
        choice("truncation", truncation, ["auto"])
        return AUTO_TRUNCATED
    return truncated(integer("truncation", truncation, 0))


def _checked_equations(keywords: dict[str, Any], options: dict[str, Any]) -> Equations:
    integrator = checked_keys("solver_options", options.get("solver_options"), INTEGRATOR_KEYS)
    c_ops = keywords["c_ops"]
    if isinstance(c_ops, list | tuple) and not c_ops:
        c_ops = None
    return Equations(
        noise=checked_noise(keywords["noise"]),
        c_ops=frozen(c_ops),
        extra_hamiltonian=frozen(keywords["extra_hamiltonian"]),
        engine=choice("engine", options.get("engine", "auto"), ("auto", *ENGINES)),
        solver=SolverChoice.parse(options, integrator, default_ntraj=DEFAULT_NTRAJ),
        start=Start.of(keywords["state"]),
    )


def _checked_stop(keywords: dict[str, Any], unit: str) -> Stop:
    n_samples = keywords["n_samples"]
    timeout = keywords["timeout"]
    if n_samples is not None:
        n_samples = _limits.SAMPLES.checked("n_samples", integer("n_samples", n_samples, 1))
    return Stop(
        n_samples=n_samples,
        tolerance=_checked_tolerance(keywords["target_tol"], unit),
        timeout=None if timeout is None else positive("timeout", timeout, "s"),
    )


def _checked_tolerance(target_tol: Any, unit: str) -> tuple[float, float] | None:
    if target_tol is None:
        return None
    if not isinstance(target_tol, tuple | list):
        return positive("target_tol", target_tol, unit), 0.0
    if len(target_tol) != 2 or not any(target_tol):
        raise ValueError(f"target_tol must be atol or (atol, rtol), not both 0; got {target_tol!r}")
    atol, rtol = target_tol
    return non_negative("target_tol", atol, unit), non_negative("target_tol", rtol)


def _checked_workers(options: dict[str, Any]) -> Workers:
    num_cpus = options.get("num_cpus")
    if num_cpus is not None:
        num_cpus = integer("num_cpus", num_cpus, 1)
        if options.get("executor") is None and options.get("map") != "mpi":
            _limits.WORKERS.checked("num_cpus", num_cpus)
    executor = options.get("executor")
    if executor is None:
        default = "parallel" if (num_cpus or 1) > 1 else "serial"
        name = choice("map", options.get("map", default), MAPS)
        return Workers(MAPS[name], num_cpus)
    instance("executor", executor, concurrent.futures.Executor, "client.get_executor()")
    if "map" in options:
        raise ValueError(f"options has both executor and map={options['map']!r}; give only one")
    return Workers("executor", num_cpus, executor)


def _checked_progress_bar(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, bool):
        return "text" if value else ""
    return choice("progress_bar", value, [name for name in progress_bars if isinstance(name, str)])
