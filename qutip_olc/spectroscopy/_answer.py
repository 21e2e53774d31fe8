"""From a problem and the user's keywords to a solution and the record of how it was made."""

import platform
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
import scipy

from .._checks import instance, warn
from .._version import __version__
from ..spins._sectors import checked_truncation
from ._ensemble import Ensemble, Stratum
from ._occupation import Poisson
from ._problem import Problem, Solution, open_checkpoint, solve, warn_of_limits
from ._settings import Settings
from ._truncation import TruncationCheck, Truncations, with_truncation


@dataclass(frozen=True)
class Answer:
    """``settings`` has any automatic truncation resolved, and ``record`` has a result's fields."""

    solution: Solution
    settings: Settings
    check: TruncationCheck | None
    record: dict[str, Any]


def strata_of(ensemble: Ensemble, settings: Settings) -> list[Stratum]:
    """Return the ensemble's strata, having refused at once what cannot be done."""
    instance("ensemble", ensemble, Ensemble, "Ensemble(clock, n_atoms=5)")
    physics = settings.physics
    strata = ensemble._strata(collective=physics.method == "collective")
    if physics.truncation is not None:
        checked_truncation(physics.truncation, strata[-1].n_atoms)
    if physics.noise.pair_loss and not ensemble.clock._lengths.beta_ee:
        warn(
            "pair_loss=True loses no atoms here, because the scattering has beta_ee=0", UserWarning
        )
    if physics.method != "first_order" and not settings.auto_truncation:
        physics.basis(strata[-1].n_atoms)
    strata[-1].require_room()
    return strata


def resolve_truncation(
    problem: Problem, strata: list[Stratum], settings: Settings
) -> tuple[Settings, TruncationCheck | None]:
    """Return the settings with a definite space, and its check if it is truncated."""
    if settings.auto_truncation:
        check = Truncations(problem, strata, settings).choose()
        return with_truncation(settings, None if check is None else check.truncation), check
    if settings.physics.truncation is None:
        return settings, None
    # A job that is too large, or a checkpoint that is not its own, is refused before the check.
    problem.observables(problem.plan(strata, settings), strata, settings)
    open_checkpoint(problem, strata, settings)
    return settings, Truncations(problem, strata, settings).check(settings.physics.truncation)


def versions() -> dict[str, str]:
    """Return the versions of what a result depends on."""
    packages = {package.__name__: package.__version__ for package in (qutip, np, scipy)}
    return {"qutip-olc": __version__, **packages, "python": platform.python_version()}


def answer(problem: Problem, ensemble: Ensemble, settings: Settings) -> Answer:
    """Solve a problem, and warn of every error that the error bars leave out."""
    started = time.monotonic()
    strata = strata_of(ensemble, settings)
    settings, check = resolve_truncation(problem, strata, settings)
    solution = solve(problem, strata, settings, started)
    warn_of_limits(problem, solution)
    errors = problem.primary(solution.found.errors)
    if check is not None:
        # An automatic truncation was only asked to meet the tolerance.
        allowed = check.tolerance if settings.record["truncation"] == "auto" else 1e-6
        excess = check.error - np.fmax(errors, allowed)
        if excess.max() > 0:
            worst = np.unravel_index(np.argmax(excess), excess.shape)
            warn(
                f"truncation={check.truncation} causes an estimated error of "
                f"{check.error[worst]:.2g}{problem.unit}, above the statistical error of "
                f"{errors[worst]:.2g}{problem.unit}; the last kept sector holds up to "
                f"{check.weight.max():.2%} of the state. Raise it, or use truncation='auto'"
            )
    engines = dict.fromkeys(solution.job.main.engine_name(s.n_atoms) for s in strata)
    stats: dict[str, Any] = {
        "engine": "+".join(engines),
        "end_condition": solution.end_condition,
        "run_time": time.monotonic() - started,
        "variance_reduction": solution.found.controlled,
        "n_cheap_samples": solution.n_cheap_samples,
    }
    if isinstance(ensemble.n_atoms, Poisson):
        stats["occupation_cut"] = ensemble.n_atoms._cut()
    record = {
        "ensemble": ensemble,
        "settings": settings.record,
        "n_samples": solution.n_samples,
        "stats": stats,
        "versions": versions(),
        "truncation": None if check is None else check.truncation,
    }
    return Answer(solution, settings, check, record)
