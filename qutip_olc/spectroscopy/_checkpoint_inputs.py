"""The inputs by which a checkpoint knows its run. Their names are part of its format."""

from typing import Any

import numpy as np
import qutip

from ..averaging._checkpoint import Checkpoint
from ..dynamics._own_terms import own_terms
from ..engines._base import Equations, Scan
from ..ensembles._sources import OwnSites
from ..ensembles._strata import Stratum, actual_strata
from ..intake._matrices import Operator
from ..intake._operators import collapse_operators, extra_term
from ..migration._runs import migrate
from ._methods import AUTO
from ._question import Question
from ._settings import Settings

_PROBED_TIMES = np.geomspace(1e-5, 10, 25)  # in s, for an operator that depends on time


def fingerprint(operator: Any) -> list[str]:
    """Return a few matrix elements by which an operator is recognised again."""
    left, right = np.random.default_rng(0).random((2, max(operator.shape)))
    left = left[: operator.shape[0]]
    right = right[: operator.shape[1]]
    times = _PROBED_TIMES if isinstance(operator, qutip.QobjEvo) else [0.0]
    elements = []
    try:
        for time in times:
            matrix = qutip.QobjEvo(operator)(time).to("csr").data_as("csr_matrix")
            elements.append(f"{left @ (matrix @ right):.9g}")
    except (ValueError, LookupError, ArithmeticError):  # It is defined only during the sequence.
        return []
    return elements


def user_terms(stratum: Stratum, equations: Equations) -> tuple[list[Operator], Operator | None]:
    """Return the user's collapse operators and Hamiltonian on one site, having checked them."""
    if not equations.has_user_terms:
        return [], None
    site = stratum.first_site()
    basis = equations.basis(stratum.n_atoms)
    extra = extra_term(equations.extra_hamiltonian, site, basis)
    return collapse_operators(equations.c_ops, site, basis), extra


def own_operators(stratum: Stratum, equations: Equations, scan: Scan) -> list[Operator]:
    """Return the user's state and the operators of their segments on one site, all checked."""
    if not equations.lacks_first_order(scan):
        return []
    site = stratum.first_site()
    if equations.space.closure_order:
        return [qutip.Qobj(equations.start.bloch_vectors(site))]
    basis = equations.basis(stratum.n_atoms)
    terms = own_terms(list(scan), site, basis).values()
    return [equations.start.on(site, basis), *(op for own in terms for op in own.operators)]


def listed_shares(shares: dict[int, float]) -> list[Any]:
    """Return an occupation as a checkpoint knows it."""
    return [[n_atoms, f"{share:.12g}"] for n_atoms, share in shares.items()]


def open_checkpoint(
    question: Question[Any], strata: list[Stratum], settings: Settings
) -> Checkpoint:
    """Return this run's checkpoint, or refuse one of other inputs. Its stopping rule may differ."""
    for stratum in strata:  # A faulty operator is refused here, before any work.
        equations = settings.equations_of(stratum.n_atoms)
        user_terms(stratum, equations)
        own_operators(stratum, equations, question.scan)
    checkpoint = Checkpoint(settings.checkpoint)
    if settings.checkpoint is None:
        return checkpoint
    inputs = _inputs(question, strata, settings)
    if checkpoint.has_old_samples:
        migrate(checkpoint, inputs, question, strata, settings)
    checkpoint.claim(inputs)
    if checkpoint.tally is not None:
        _require_enough_samples(sum(checkpoint.tally.targets[: len(strata)]), strata, settings)
    return checkpoint


def _inputs(question: Question[Any], strata: list[Stratum], settings: Settings) -> dict[str, Any]:
    scan = question.scan
    strata = actual_strata(strata)
    first = strata[0]
    equations = settings.equations_of(first.n_atoms)
    c_ops, extra = user_terms(first, equations)
    has_own_sites = isinstance(first.source, OwnSites)
    seed_matters = first.size is None or equations.solver.ntraj
    solver = {"ntraj": equations.solver.ntraj, "integrator": equations.solver.integrator}
    inputs = question.inputs(first, equations) | {
        "c_ops": [fingerprint(operator) for operator in c_ops],
        "extra_hamiltonian": None if extra is None else fingerprint(extra),
        "clock": None if has_own_sites else first.source,
        "n_atoms": listed_shares({stratum.n_atoms: stratum.share for stratum in strata}),
        "modes": [stratum.draws for stratum in strata] if has_own_sites else first.draws,
        "seed": first.seed if seed_matters else None,
        "sequence": list(scan),
        "method": settings.method.name,
        "truncation": settings.method.truncation,
        "noise": equations.noise,
        "options": [equations.engine, settings.variance_reduction, solver],
    }
    # These are left out where they have their defaults.
    if equations.start.name != "g":
        inputs["state"] = equations.start.name
    if equations.solver.improved_sampling:
        inputs["improved_sampling"] = True
    if first.term is not None:
        inputs["term"] = True  # Its first sites tell whether it is the same.
    if settings.extremum is not None:
        inputs["extremum"] = settings.extremum
    if operators := own_operators(first, equations, scan):
        inputs["own state or segments"] = [fingerprint(operator) for operator in operators]
    if settings.method.name == AUTO.name or settings.method.parts:
        names = [settings.method.for_atoms(s.n_atoms).name for s in strata]
        inputs["methods"] = names[:1] if settings.method.is_integrated else names
    return inputs


def _require_enough_samples(n_begun: int, strata: list[Stratum], settings: Settings) -> None:
    """Refuse a checkpoint that has begun more sites than this run is to solve."""
    n_samples = settings.stop.n_samples
    if n_samples is None or strata[0].model is not None or strata[0].stands_for:
        return
    if isinstance(strata[0].source, OwnSites):  # A run takes two sites of each size in any case.
        n_allowed = max(n_samples, 2 * len(strata))
    else:
        n_allowed = n_samples
    if n_begun > n_allowed:
        raise ValueError(
            f"the checkpoint {settings.checkpoint} comes from a run of more than n_samples="
            f"{n_samples} sites. It was left untouched; raise n_samples or name another checkpoint"
        )
