"""Events that few samples meet: whether close pairs need their weights, and unseen jumps."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ..averaging._estimate import Estimate, Tally
from ..averaging._job import Job
from ..dynamics._noise import Noise
from ..engines._base import Equations, Scan
from ..engines._qutip import QutipEngine
from ..ensembles._strata import Stratum
from ..intake._operators import Operators
from ..sequences._base import Segments
from ..sequences._own_segments import Evolution
from ._question import Question

_MOST_THROWN_AWAY = 1000  # samples
_MANY_PAIRS = 3000  # So many plain ones do for the other outputs of the same run.
# A run that sees k jumps of a kind has the variance of k. Adding that of so many more makes its
# error bar hold also where it has seen few or none.
_MOST_UNSEEN = 4.0


class WeightsDoHarm(Exception):
    """The run starts again with plain sites."""


def review_weights(
    question: Question[Any],
    plan: Any,
    strata: list[Stratum],
    job: Job,
    tally: Tally,
    estimate: Estimate,
) -> None:
    """Raise `WeightsDoHarm` before a long run whose close pairs drown in other scatter.

    That may come from a user's term. Weights would then only raise its variance about threefold.
    """
    if tally.keeps_weights is not None or not any(own.is_weighted for own in job.samplers):
        return
    n_solved = tally.counts[: len(strata)].sum()
    targets = np.array(tally.targets[: len(strata)])
    n_pairs = targets @ [math.comb(stratum.n_atoms, 2) for stratum in strata]
    if n_solved > _MOST_THROWN_AWAY or targets.sum() < 2 * n_solved or n_pairs < _MANY_PAIRS:
        return
    scatter = question.primary(np.sqrt(estimate.variances[: len(strata)]).sum(axis=0))
    drowning = question.drowning_scatter * question.pair_phase(strata) ** 2
    if (scatter > drowning * question.scale(plan, estimate.values)).any():
        raise WeightsDoHarm
    tally.keeps_weights = True


def unseen_share(stratum: Stratum, equations: Equations, scan: Scan, n_sites: int) -> float:
    """Return the error that unseen jumps add to a mean, as a share of what one jump can change.

    Each kind of jump counts for itself, since frequent ones say nothing about rare ones.
    """
    engine = QutipEngine(stratum.sites(0, 1, loss=True), equations)
    kinds: list[tuple[Noise, Operators]] = [
        (Noise(**{name: rate}), None) for name, rate in asdict(equations.noise).items() if rate
    ]
    if equations.c_ops is not None:
        kinds.append((Noise(), equations.c_ops))
    chances = [
        max(engine.jump_probability(_without_jumps(s), noise, c_ops) for s in scan)
        for noise, c_ops in kinds
    ]
    if own := [segments for segments in scan if _without_jumps(segments) != segments]:
        chances.append(max(engine.jump_probability(s, Noise(), None) for s in own))
    n_trajectories: float = n_sites * (equations.solver.ntraj or 1)
    if equations.solver.improved_sampling:  # Each has a jump, and stands for all that have none.
        n_trajectories /= np.clip(sum(chances), 1e-300, 1)
    expected_jumps = n_trajectories * np.array(chances)
    return float(np.sqrt(expected_jumps.clip(0, _MOST_UNSEEN).sum())) / n_trajectories


def _without_jumps(segments: Segments) -> Segments:
    return tuple(s.replace(c_ops=None) if isinstance(s, Evolution) else s for s in segments)
