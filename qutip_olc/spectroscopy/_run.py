"""One measurement through the machinery of `averaging`."""

import functools
import math
import time
from dataclasses import dataclass, replace
from typing import Any

from ..averaging._estimate import Effort, Estimate, Tally
from ..averaging._job import Job
from ..averaging._runner import Runner, Stop
from ..averaging._workers import Workers
from ..ensembles._strata import Stratum
from ._centres import SearchFailed
from ._identity import open_checkpoint
from ._measurement import Measurement, Replan
from ._sampling import SiteEstimator
from ._settings import Settings


@dataclass(frozen=True)
class Average:
    """An estimate, and how it was reached."""

    estimate: Estimate
    end_condition: str
    job: Job
    tally: Tally
    plan: Any

    @property
    def main(self) -> SiteEstimator:
        assert isinstance(self.job.main, SiteEstimator)
        return self.job.main

    @property
    def was_stopped(self) -> bool:
        """Whether the user, or the loss of the workers, wants all further work left undone."""
        return self.end_condition in ("interrupted", "workers_lost")

    @property
    def stopped_by(self) -> str:
        """The end condition if the run was stopped, and otherwise nothing."""
        return self.end_condition if self.was_stopped else ""

    @property
    def n_samples(self) -> int:
        return self._sites(range(len(self.job.samplers)))

    @property
    def n_cheap_samples(self) -> int:
        return self._sites(range(len(self.job.samplers), len(self.estimate.variances)))

    def _sites(self, stages: range) -> int:
        return sum(self.tally.moments[stage].count * self.job.units(stage) for stage in stages)


def solve(
    measurement: Measurement,
    strata: list[Stratum],
    settings: Settings,
    started: float | None = None,
    effort: Effort | None = None,
    quick: bool = False,
) -> Average:
    """Average over the strata. A given ``effort`` replaces the stopping rule."""
    deadline = (started or time.monotonic()) + (settings.stop.timeout or math.inf)
    checkpoint = open_checkpoint(measurement, strata, settings)
    tally = checkpoint.tally
    if tally is None:
        plan = measurement.plan(strata, settings, quick)
    else:
        plan = measurement.restored_plan(checkpoint.plan, strata, settings)
    if effort is not None:
        counted = sum(effort.counts[: len(strata)]) if strata[0].model is None else None
        settings = replace(settings, stop=replace(settings.stop, n_samples=counted, timeout=None))
        deadline = math.inf
    with settings.workers.mapper() as mapper:
        while True:
            job = measurement.job(plan, strata, settings)
            runner = Runner(
                job,
                settings.stop,
                settings.workers,
                mapper,
                functools.partial(measurement.tolerance, plan, settings.stop),
                deadline,
                settings.progress_bar,
                review=functools.partial(measurement.review, plan, job),
                save=functools.partial(checkpoint.write, measurement.stored_plan(plan)),
            )
            if tally is not None and not runner.reproduces(tally):
                checkpoint.refuse("its first sites give other signals when they are solved again")
            tally = tally or runner.new_tally(effort)
            try:
                return Average(*runner.run(tally), job, tally, plan)
            except Replan as replan:
                plan = replan.args[0]
            except SearchFailed as failure:
                plan = measurement.recover(plan, job, failure)
            tally = None


def solve_aside(measurement: Measurement, strata: list[Stratum], settings: Settings) -> Average:
    """Average over all of a few listed sites, as one step of a larger task."""
    noisy = settings.equations.solver.ntraj
    stop = Stop(n_samples=2) if noisy else Stop()
    average = solve(
        measurement,
        strata,
        replace(settings, stop=stop, checkpoint=None, progress_bar="", workers=Workers()),
        quick=True,
    )
    if average.was_stopped:
        raise KeyboardInterrupt
    return average
