"""From a measurement and the user's keywords to an average and the record of how it was made."""

import contextlib
import platform
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import qutip
import scipy

from .._checks import Array, warn
from .._version import __version__
from ..averaging._allocation import MIN_SAMPLES
from ..averaging._checkpoint import Checkpoint
from ..dynamics._noise import Noise
from ..dynamics._operators import Operators
from ..engines._base import Equations, Scan
from ..engines._qutip import QutipEngine
from ..ensembles._cloud import Cloud
from ..ensembles._ensemble import Ensemble, checked_ensemble
from ..ensembles._occupation import Distribution, occupied_shares
from ..ensembles._quadrature import fewer_atom_numbers
from ..ensembles._strata import Stratum
from ..sequences._sequence import colliding_time, total_duration
from ._identity import listed_shares
from ._measurement import Measurement
from ._methods import Check, Closure, Exact
from ._remedies import remedies
from ._run import Average, solve
from ._settings import Settings
from ._trials import Trials

_FEW_JUMPS = 20
_COLDEST_ATOMS = 2  # times the mean field


@dataclass(frozen=True)
class Outcome:
    """``settings`` has the method's choices made, and ``record`` has a result's common fields."""

    average: Average
    settings: Settings
    strata: list[Stratum]
    check: Check | None
    record: dict[str, Any]

    @property
    def shares(self) -> dict[int, float]:
        return {stratum.n_atoms: stratum.share for stratum in self.strata}

    def errors_of_method(
        self, shaped: Callable[[Array], Any], is_scan: bool = False
    ) -> dict[str, Any]:
        """Return a result's fields for the method's error, in the shape of its main values."""
        if self.check is None:
            return {}
        fields, weight = {"method_error": shaped(self.check.error)}, self.check.weight
        if weight is not None:
            fields["truncation_weight"] = weight if is_scan else float(weight[0])
            fields["truncation_error"] = fields["method_error"]
        return fields


def shares_for(
    measurement: Measurement, ensemble: Ensemble, settings: Settings
) -> dict[int, float]:
    """Return the atom numbers to solve: all, or a few that stand for many."""
    shares, clock = occupied_shares(checked_ensemble(ensemble)._occupation), ensemble.clock
    most = (Closure if isinstance(ensemble.n_atoms, Cloud) else settings.method).most_strata
    # A user's own sites, terms or observables may depend on the atom number in any way.
    is_smooth = measurement.is_smooth and not settings.equations.has_user_terms
    if len(shares) <= most or clock is None or not is_smooth:
        return shares
    if Checkpoint(settings.checkpoint).holds("n_atoms", listed_shares(shares)):
        return shares
    J, C, X, loss = clock._couplings(clock._mean_strengths(1))
    rate = abs(J) + abs(C) + abs(X) + loss * settings.equations.noise.pair_loss
    duration = max(total_duration(s, abs(clock.mean_rabi_factor)) for s in measurement.scan)
    return fewer_atom_numbers(shares, _COLDEST_ATOMS * float(rate) * duration)


def trials_for(measurement: Measurement, ensemble: Ensemble, settings: Settings) -> Trials:
    """Return the trials of a run, having refused at once what cannot be done."""
    strata = checked_ensemble(ensemble)._strata(shares_for(measurement, ensemble, settings))
    trials = Trials(measurement, strata, settings)
    with remedies(trials):
        trials.require(settings.method)
    largest = trials.strata[-1]
    if settings.equations.noise.pair_loss and largest.n_atoms > 1:
        rates = largest.first_site().loss_rates
        if rates is None or not rates.any():
            cause = "sites have no loss_rates"
            if ensemble.clock:
                cause = f"the scattering has {ensemble.clock._lengths._inelastic}=0"
            warn(f"pair_loss=True loses no atoms here, because {cause}", UserWarning)
    return trials


def versions() -> dict[str, str]:
    """Return the versions of what a result depends on."""
    packages = {package.__name__: package.__version__ for package in (qutip, np, scipy)}
    return {"qutip-olc": __version__, **packages, "python": platform.python_version()}


def measured(measurement: Measurement, ensemble: Ensemble, settings: Settings) -> Outcome:
    """Run a measurement, and warn of every error that the error bars leave out."""
    started, trials = time.monotonic(), trials_for(measurement, ensemble, settings)
    with remedies(trials):
        method, check = settings.method.settled(trials)
        settings = settings.by(method)
        average = solve(measurement, trials.strata, settings, started)
    if check is None and (settings.method_error or isinstance(method, Exact)):
        with contextlib.suppress(KeyboardInterrupt):  # the result stands without it
            skipped = average.was_stopped and not isinstance(method, Exact)
            check = None if skipped else method.checked(trials, average)
    elif check is not None and check.weight is None:  # its tolerance came from a few sites
        check = replace(check, tolerance=trials.tolerance(average.estimate.values, average.plan))
    _warn_of_limits(measurement, trials.strata, average)
    method.warn_of_limits(trials, check, measurement.primary(average.estimate.errors))
    engines = (average.main.choices[stratum.n_atoms].engine.name for stratum in trials.strata)
    stats: dict[str, Any] = {
        "engine": "+".join(dict.fromkeys(engines)),
        "methods": {s.n_atoms: method.at(s.n_atoms).name for s in trials.strata},
        "end_condition": average.end_condition,
        "run_time": time.monotonic() - started,
        "variance_reduction": average.estimate.controlled,
        "n_cheap_samples": average.n_cheap_samples,
    }
    if isinstance(ensemble._occupation, Distribution):
        stats["occupation_cut"] = ensemble._occupation._cut()
    record = {
        "ensemble": ensemble,
        "settings": settings.record,
        "n_samples": average.n_samples,
        "stats": stats,
        "versions": versions(),
        "truncation": method.truncation,
    }
    return Outcome(average, settings, trials.strata, check, record)


def _warn_of_rare_jumps(scan: Scan, stratum: Stratum, equations: Equations, n_sites: int) -> None:
    """Frequent jumps of one kind say nothing about the noise from rare jumps of another."""
    engine = QutipEngine(stratum.sites(0, 1, loss=True), equations)
    kinds: dict[str, tuple[Noise, Operators]] = {
        name: (Noise(**{name: rate}), None)
        for name, rate in asdict(equations.noise).items()
        if rate
    }
    if equations.c_ops is not None:
        kinds["c_ops"] = Noise(), equations.c_ops
    for name, alone in kinds.items():
        chance = min(engine.jump_probability(segments, *alone) for segments in scan)
        jumps = chance * n_sites * (equations.solver.ntraj or 1)
        if chance > 1e-7 and jumps < _FEW_JUMPS:
            warn(
                f"only about {jumps:.2g} of the trajectories had a jump from {name}, too few for "
                "the error bars to show their noise; raise options['ntraj'] or n_samples, or use "
                "mesolve"
            )


def _warn_of_limits(measurement: Measurement, strata: list[Stratum], average: Average) -> None:
    largest, count = strata[-1], average.n_samples
    if largest.model is None:
        largest.source._warn_of_limits(largest.pilot_sites())
    else:
        largest.source._warn_of_mean_site(largest.model)
    measurement.warn_of_limits(average.plan, strata, average.estimate.values)
    equations = average.main.choices[largest.n_atoms].equations
    seconds = max(colliding_time(segments, largest.rabi_factor) for segments in measurement.scan)
    largest.source._warn_of_long_collisions(largest.n_atoms, seconds, equations.noise.pair_loss)
    if equations.solver.ntraj and not equations.is_unitary and not average.was_stopped:
        _warn_of_rare_jumps(measurement.scan, largest, equations, count)
    if average.end_condition == "budget":
        warn(
            f"the default precision would take long, so sampling ended after {count:,} sites with "
            "larger error bars; give target_tol, n_samples or timeout to go on"
        )
    elif count < MIN_SAMPLES and average.end_condition != "all_sites":
        warn(
            f"the error bars rest on only {count} sites and are rough themselves; "
            f"solve at least {MIN_SAMPLES}"
        )
