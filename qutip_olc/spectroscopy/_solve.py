"""Answering one question with the machinery of `averaging`."""

import functools
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array
from ..averaging._allocation import costs
from ..averaging._ending import Ending
from ..averaging._estimate import Effort, Estimate, Tally
from ..averaging._job import Job
from ..averaging._runner import Runner, differing_stages
from ..averaging._stopping import Stop, whole_timeout
from ..averaging._workers import Workers
from ..ensembles._strata import Stratum, is_integral
from ._checkpoint_inputs import open_checkpoint
from ._forecast import Forecast
from ._question import Question, Replan
from ._rare_events import WeightsDoHarm, review_weights, unseen_share
from ._sampling import SearchFailed, SiteEstimator
from ._settings import Settings


@dataclass(frozen=True)
class MethodError:
    """An upper estimate of a method's error, which covers the true one in nine cases of ten.

    ``size`` and ``tolerance``, the error that the run aims at, have the shape of the primary
    outputs. For a truncation, ``last_weight`` is that in the last kept sector, for each sequence,
    and ``likely`` is the error without its margins. ``added`` is what the outputs still have to
    get: the part of the difference from a better method that is known, and so is not in ``size``.
    """

    size: Array
    tolerance: Array
    last_weight: Array | None = None
    likely: Array | None = None
    added: Array | float = 0.0

    @property
    def is_within_tolerance(self) -> bool:
        """Whether no output's error exceeds what the run aims at."""
        return bool((self.size <= self.tolerance).all())


@dataclass(frozen=True)
class Outcome:
    """A finished run: what was asked, what was done, and what came out.

    ``settings`` has the method's choices made. ``method_error`` is None until it is estimated.
    """

    question: Any
    strata: list[Stratum]
    settings: Settings
    plan: Any
    job: Job
    tally: Tally
    estimate: Estimate
    ending: Ending
    method_error: MethodError | None = None
    run_time: float = 0.0

    @property
    def main(self) -> SiteEstimator:
        """The estimator of the solved sites."""
        assert isinstance(self.job.main, SiteEstimator)
        return self.job.main

    @property
    def primary(self) -> Array:
        """The outputs to which tolerances apply, such as the shifts."""
        return self.question.primary(self.estimate.values)

    @property
    def relative_error(self) -> float:
        """The largest standard error of the primary outputs, over their natural size."""
        return self._relative(self.estimate.errors)

    @property
    def relative_tolerance(self) -> float:
        """The largest error that the stopping rule allows them, over their natural size."""
        values = self.estimate.values
        return self._relative(self.question.tolerance(self.plan, self.settings.stop, values))

    @property
    def shares(self) -> dict[int, float]:
        """The share of the sites for each atom number that was solved."""
        return {stratum.n_atoms: stratum.share for stratum in self.strata}

    @property
    def n_samples(self) -> int:
        """How many sites were solved."""
        return 0 if is_integral(self.strata) else self._count_sites(range(len(self.strata)))

    @property
    def n_cheap_samples(self) -> int:
        """How many further sites the control variate has seen."""
        return self._count_sites(range(len(self.strata), len(self.estimate.variances)))

    @property
    def modelled_seconds(self) -> float:
        """The modelled time of all its samples."""
        return float(self.tally.counts @ costs(self.job, self.tally))

    def _relative(self, errors: Array) -> float:
        largest = np.max(self.question.primary(errors))
        size = np.max(self.question.scale(self.plan, self.estimate.values))
        return float(largest / size) if size else 0.0

    def _count_sites(self, stages: range) -> int:
        return sum(self.tally.moments[stage].count * self.job.units(stage) for stage in stages)


def solve(
    question: Question[Any],
    strata: list[Stratum],
    settings: Settings,
    *,
    started: float | None = None,
    effort: Effort | None = None,
    quick: bool = False,
    plan: Any = None,
    may_use_auto: bool = False,
) -> Outcome:
    """Average over the strata, until the stopping rule is met.

    The timeout counts from ``started``. A given ``effort`` replaces the stopping rule, and a
    ``quick`` run takes a quick plan, unless it is given one. ``may_use_auto`` tells whether a slow
    run can offer that method.
    """
    deadline = settings.stop.deadline(started or time.monotonic())
    checkpoint = open_checkpoint(question, strata, settings)
    tally = None if is_integral(strata) else checkpoint.tally  # It needs no samples.
    if tally is not None and tally.keeps_weights is False:
        settings = replace(settings, may_weigh_sites=False)
    if tally is None:
        plan = plan or question.plan(strata, settings, quick)
    else:
        plan = question.restored_plan(checkpoint.plan)
    stop = settings.stop
    if effort is not None:
        n_samples = sum(effort.counts[: len(strata)]) if strata[0].model is None else None
        stop = replace(stop, n_samples=n_samples, timeout=None)
        deadline = math.inf

    forecast = Forecast(whole_timeout(), may_use_auto, is_silent=quick)
    workers = Workers() if is_integral(strata) else settings.workers
    with workers.mapper(deadline) as mapper:
        while True:  # Each pass is one attempt with one plan.
            job = question.job(plan, strata, settings)
            runner = Runner(
                job,
                stop,
                mapper,
                functools.partial(question.tolerance, plan, stop),
                deadline,
                settings.progress_bar,
                review=functools.partial(question.review, plan, job),
                review_round=functools.partial(review_weights, question, plan, strata, job),
                announce=forecast.announce,
                save=functools.partial(checkpoint.write, question.stored_plan(plan)),
            )
            if tally is None:
                tally = runner.new_tally(effort)
                # Under a timeout, there may be no time to start again without weights.
                if not settings.may_weigh_sites or stop.timeout is not None:
                    tally.keeps_weights = settings.may_weigh_sites
            elif differing_stages(job, mapper, tally):
                # A run of very few sites has begun with plain ones, which count all the same.
                plain = question.job(plan, strata, replace(settings, may_weigh_sites=False))
                if differing_stages(plain, mapper, tally):
                    checkpoint.refuse_samples()
            try:
                estimate, ending = runner.run(tally)
            except Replan as replan:
                plan = replan.plan
            except WeightsDoHarm:
                settings = replace(settings, may_weigh_sites=False)
            except SearchFailed as failure:
                plan = question.recover(plan, job, failure)
            else:
                outcome = Outcome(question, strata, settings, plan, job, tally, estimate, ending)
                has_jumps = settings.equations.solver.ntraj and not quick
                return _with_unseen_jumps(outcome) if has_jumps else outcome
            tally = None


def _with_unseen_jumps(outcome: Outcome) -> Outcome:
    """Return the outcome with error bars that hold the jumps which no trajectory has had."""
    question = outcome.question
    estimate = outcome.estimate
    largest = outcome.strata[-1]
    equations = outcome.settings.equations_of(largest.n_atoms)
    share = unseen_share(largest, equations, question.scan, outcome.n_samples)
    added = np.zeros_like(estimate.values)
    question.primary(added)[...] = share * question.effect_of_a_jump(outcome.plan, estimate.values)
    covariance = estimate.covariance + added[:, :, None] ** 2 * np.eye(added.shape[1])
    return replace(outcome, estimate=replace(estimate, covariance=covariance))


def solve_aside(
    question: Question[Any], strata: list[Stratum], settings: Settings, plan: Any = None
) -> Outcome:
    """Average over all of a few listed sites, as one step of a larger task."""
    # Trajectories never use up their sites, so they get the two passes that an error bar needs.
    stop = Stop(n_samples=2) if settings.equations.solver.ntraj else Stop()
    plain = replace(settings, stop=stop, checkpoint=None, progress_bar="", workers=Workers())
    outcome = solve(question, strata, plain, quick=True, plan=plan)
    outcome.ending.raise_if_stop()
    return outcome
