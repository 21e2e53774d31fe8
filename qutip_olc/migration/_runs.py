"""Going on from the checkpoint of an earlier release.

Its solved sites count, and the run continues by today's rules.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import warn
from ..averaging._checkpoint import Checkpoint
from ..averaging._estimate import Tally
from ..averaging._job import NOTHING, Job, Task
from ..averaging._runner import differing_stages
from ..averaging._workers import Workers
from ..clock.lattice._clock import LatticeClock
from ..ensembles._strata import Stratum, is_integral
from ..lines._windows import ONE_FRINGE, Search
from ..sequences._sequence import simplified
from ..spectroscopy._methods import FIRST_ORDER
from ..spectroscopy._question import OF_POINTS, Question
from ..spectroscopy._settings import Settings
from ..storage._classes import Stored
from ..storage._records import Unsaved, encode

# Up to format 3, the couplings of a real lattice were off by 0.2% from its rings.
_OLD_RINGS = 2e-3


def migrate(
    checkpoint: Checkpoint,
    inputs: dict[str, Any],
    question: Question[Any],
    strata: list[Stratum],
    settings: Settings,
) -> None:
    """Make an old checkpoint one of today's for these inputs, or refuse it if it has others."""
    tally = checkpoint.tally
    assert tally is not None
    is_first_format = not tally.first_tasks
    for name, value in inputs.items():
        forms = _old_forms(name, value, question, is_first_format)
        if any(checkpoint.holds(name, form) for form in forms):
            checkpoint.restate(name, value)
    # A sweep kept the methods of its first point alone, so the others have chosen again.
    has_lost_choices = OF_POINTS in inputs
    changed = []
    if has_lost_choices:
        checkpoint.restate(OF_POINTS, inputs[OF_POINTS])
        changed = _restated_strata(checkpoint, inputs)
    checkpoint.claim(inputs)
    if is_integral(strata):  # It needs no samples.
        return
    if changed:
        warn(
            f"the sweep of the checkpoint {settings.checkpoint} now gets other methods or atom "
            "numbers, so its sites are solved again",
            UserWarning,
        )
        checkpoint.tally = None
        return
    if is_first_format and _has_users_code(question, strata[0], settings):
        warn(
            f"the checkpoint {settings.checkpoint} has format 1, which cannot tell whether "
            "your functions or classes are those of its run; if they have changed, delete it",
            UserWarning,
        )
    _require_same_fringes(checkpoint.plan, question, strata, settings)

    plan = question.restored_plan(checkpoint.plan)
    leeway = _OLD_RINGS if isinstance(strata[0].source, LatticeClock) else 0.0
    # Its sites were plain ones. They have the same mean as weighted ones, so both may be merged.
    old_job = question.job(plan, strata, replace(settings, may_weigh_sites=False))
    with Workers().mapper(np.inf) as mapper:
        differing = differing_stages(old_job, mapper, tally, leeway)
    if not differing or has_lost_choices:
        for stage in differing:  # One of those had another method there.
            tally.moments[stage] = NOTHING
            del tally.first_tasks[stage]
        _fit_to_job(tally, question.job(plan, strata, settings))
    elif any(segments[0]._drive.is_dark for segments in question.given_scan):
        # Format 2 read the excitation before a leading wait, so those sites are solved again.
        checkpoint.tally = None
    else:
        checkpoint.refuse_samples()


def takes_integrals(begun: Checkpoint) -> bool:
    """Tell whether a sweep's points may be integrated. That would drop an old one's sites."""
    return not begun.has_old_samples or begun.holds("methods", [FIRST_ORDER.name])


def _restated_strata(checkpoint: Checkpoint, inputs: dict[str, Any]) -> list[str]:
    """Take over what follows from a sweep's methods, and return the names of what has changed.

    Its ensembles are still checked, as a part of its cases.
    """
    names = inputs.keys() & {"clock", "n_atoms", "methods"}
    changed = [name for name in names if not checkpoint.holds(name, inputs[name])]
    for name in changed:
        checkpoint.restate(name, inputs[name])
    return changed


def _old_forms(name: str, value: Any, question: Question[Any], is_first_format: bool) -> list[Any]:
    """Return the other ways in which a release may have stored an input."""
    if name == "sequence":  # Format 1 did not simplify them, and format 2 kept their outer waits.
        return [list(question.given_scan), list(map(simplified, question.given_scan))]
    # Format 1 knew an object of a user's subclass only by its name.
    return [Unsaved(type(value).__name__)] if is_first_format else []


def _has_users_code(question: Question[Any], stratum: Stratum, settings: Settings) -> bool:
    """Tell whether a run has functions or subclasses, which its inputs do not pin down."""
    equations = settings.equations
    observables = getattr(question, "e_ops", None)
    stored = str(
        encode([equations.c_ops, equations.extra_hamiltonian, observables, list(question.scan)])
    )
    has_function = "Unsaved" in stored or "Profile" in stored
    return has_function or type(stratum.source) not in Stored._classes.values()


def _shift_plans(stored: Any) -> list[dict[str, Any]]:
    """Return the plans of shifts in a stored plan. A comparison has several."""
    plans = stored if isinstance(stored, list) else [stored]
    return [plan for plan in plans if isinstance(plan, dict)]


def _require_same_fringes(
    stored: Any, question: Question[Any], strata: list[Stratum], settings: Settings
) -> None:
    """Refuse a run that did not follow its fringes, or lost them, if it has another peak."""
    old_plans = _shift_plans(stored)
    if not any(plan.get("doubtful", True) or plan.get("dips") for plan in old_plans):
        return
    new_plans = _shift_plans(question.stored_plan(question.plan(strata, settings)))
    for old, new in zip(old_plans, new_plans, strict=True):
        for index, (before, now) in enumerate(zip(old["solved"], new["solved"], strict=True)):
            if _may_differ(Search(**before), Search(**now)):
                raise ValueError(
                    f"the checkpoint {settings.checkpoint} may follow another fringe or lobe of "
                    f"sequence {index} than a new run would; name another one to search again"
                )


def _may_differ(before: Search, now: Search) -> bool:
    if now.fringes:
        return abs(now.guess - before.guess) * now.duration > ONE_FRINGE
    return now.reach == now.limit and before.reach < before.limit


def _fit_to_job(tally: Tally, job: Job) -> None:
    """Drop a tally's nets, and the features of a control that has changed since."""
    solved = tally.moments[: job.n_strata]
    if any(own.count and own.mean.shape[1] != job.width for own in solved):
        solved = [own.first(job.main.width) for own in solved]
        tally.controlled = np.zeros((1, 1), bool)
    else:
        tally.controlled = None
    n_cheap_stages = job.n_stages - job.n_strata
    tally.moments = solved + [NOTHING] * n_cheap_stages
    tally.targets = tally.targets[: job.n_strata] + [0] * n_cheap_stages
    tally.keeps_weights = True  # No later decision may throw its sites away.
    for stage in tally.first_tasks:
        tally.first_tasks[stage] = [0, 1, job(Task(stage, 0, 1, False)).mean]
