"""Sampling in rounds, until a stopping rule is met."""

import contextlib
import heapq
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from qutip.ui.progressbar import progress_bars

from .._checks import Array, warn
from ._allocation import controlled_outputs, costs, first_cheap_targets, first_targets, next_targets
from ._estimate import Effort, Estimate, Tally, estimated
from ._job import NOTHING, Job, Task
from ._pools import WorkersLost
from ._workers import Mapper, Workers

_DEFAULT_BUDGET = 300.0  # modelled seconds after which a run without any stopping rule gives up
_LONG_WORK = 5.0  # modelled seconds of a round that gets a progress bar unasked
_BAR_STEPS = 100


@dataclass(frozen=True)
class Stop:
    """When sampling ends."""

    n_samples: int | None = None
    tolerance: tuple[float, float] | None = None
    timeout: float | None = None

    @property
    def is_default(self) -> bool:
        return self == Stop()


@dataclass
class Runner:
    """Adds samples to a tally. Tasks are merged in a fixed order, whoever computes them."""

    job: Job
    stop: Stop
    workers: Workers
    mapper: Mapper
    tolerance: Callable[[Array], Array]  # the error to reach in each of these outputs
    deadline: float = math.inf
    progress_bar: str | None = ""  # one of QuTiP's, or None for one in long rounds only
    review: Callable[[Estimate], None] = lambda estimate: None
    save: Callable[[Tally, bool], None] = lambda tally, force: None

    def new_tally(self, effort: Effort | None = None) -> Tally:
        """Return an empty tally, which will take just these samples if they are given."""
        stages = len(self.job.samplers) * (1 + bool(self.job.control))
        if effort is not None and len(effort.counts) == stages:
            return Tally(
                [NOTHING] * stages, list(effort.counts), effort.controlled, last_round=True
            )
        targets = first_targets(self.job, self.stop.n_samples)
        return Tally([NOTHING] * len(targets), targets)

    def run(self, tally: Tally) -> tuple[Estimate, str]:
        """Return the estimate, and what ended the run."""
        try:
            while True:
                finished = self._sample(tally)
                estimate = estimated(self.job, tally)
                self.review(estimate)
                end = self._plan_round(tally, estimate) if finished else "timeout"
                if end:
                    return estimate, end
        except KeyboardInterrupt:
            if not self._has_errors(tally):
                raise
            return estimated(self.job, tally), "interrupted"
        except WorkersLost as error:
            if not self._has_errors(tally):
                raise
            warn(f"{error}; this is the result so far", UserWarning)
            return estimated(self.job, tally), "workers_lost"
        finally:
            if tally.counts.any():
                self.save(tally, True)

    def reproduces(self, tally: Tally) -> bool:
        """Tell whether this job gives the samples that a stored tally began with."""
        tasks = [Task(stage, w[0], w[1], False) for stage, w in tally.witnesses.items()]
        tolerance = max(sampler.reproducibility for sampler in self.job.samplers)
        with contextlib.closing(self.mapper(self.job, tasks)) as results:
            for (*_, stored), now in zip(
                tally.witnesses.values(), filter(None, results), strict=False
            ):
                allowed = tolerance * np.abs(stored).max(where=np.isfinite(stored), initial=0)
                if now.mean.shape != stored.shape or not np.allclose(
                    now.mean, stored, 0, allowed, True
                ):
                    return False
        return True

    def _solved(self, tally: Tally) -> Array:
        return tally.counts[: len(self.job.samplers)]

    def _has_errors(self, tally: Tally) -> bool:
        return bool(
            (self._solved(tally) >= np.minimum(tally.targets, 2)[: len(self.job.samplers)]).all()
        )

    def _tasks(self, counts: list[int], targets: list[int], with_control: bool) -> Iterator[Task]:
        """Yield the round's tasks so that all stages advance together."""

        def of_stage(stage: int) -> Iterator[tuple[float, Task]]:
            size, target = self.job.task_size(stage, with_control), targets[stage]
            for start in range(counts[stage], target, size):
                progress = start / target if start > 1 else start - 2
                yield progress, Task(stage, start, min(start + size, target), with_control)

        return (task for _, task in heapq.merge(*map(of_stage, range(len(counts)))))

    def _sample(self, tally: Tally) -> bool:
        """Work through the round, and tell whether that happened in time."""
        work = (tally.counts.tolist(), tally.targets, tally.with_control and bool(self.job.control))
        cost = costs(self.job, tally)
        total = float(np.maximum(tally.targets - tally.counts, 0) @ cost)
        results = self.mapper(self.job, self._tasks(*work))
        with contextlib.closing(results), self._progress(total) as report:
            for task in self._tasks(*work):
                moments = None
                while moments is None:
                    if time.monotonic() > self.deadline:
                        if self._has_errors(tally):
                            return False
                        if self.workers.are_absent:
                            raise TimeoutError(
                                "the timeout passed before there was a result, and the cluster has "
                                "no worker; start one, or raise timeout"
                            )
                    moments = next(results)
                if task.stage < len(self.job.samplers):
                    witness = [task.start, task.stop, moments.first(self.job.main.width).mean]
                    tally.witnesses.setdefault(task.stage, witness)
                tally.moments[task.stage] = tally.moments[task.stage].merged(moments)
                self.save(tally, False)
                report(moments.count * cost[task.stage])
        return True

    @contextlib.contextmanager
    def _progress(self, total: float) -> Iterator[Callable[[float], None]]:
        kind = self.progress_bar
        if kind is None:
            kind = "text" if total > _LONG_WORK else ""
        bar, done, shown = progress_bars[kind if total else ""](_BAR_STEPS), 0.0, 0

        def report(seconds: float) -> None:
            nonlocal done, shown
            done += seconds
            while shown < min(_BAR_STEPS, round(_BAR_STEPS * done / total)):
                bar.update()
                shown += 1

        try:
            yield report
        finally:
            bar.finished()

    def _plan_round(self, tally: Tally, estimate: Estimate) -> str | None:
        """Set the targets of the next round, or return why there is none."""
        job, stop, solved = self.job, self.stop, self._solved(tally)
        if job.size(0) is not None:
            tally.targets = first_targets(job, stop.n_samples)
            if (solved < tally.targets).any():
                return None
            return "all_sites" if solved.tolist() == first_targets(job, None) else "n_samples"
        tolerance = self.tolerance(estimate.values)
        aims = stop.tolerance is not None or stop.is_default
        used_up = stop.n_samples is not None and solved.sum() >= stop.n_samples
        if aims and not used_up and not (estimate.errors > tolerance).any():
            return "target_tol"
        if job.control is not None and tally.controlled is None:
            controlled = controlled_outputs(job, tally, tolerance)
            if controlled.any():
                tally.targets = solved.tolist() + first_cheap_targets(job)
            else:
                tally.moments = [moments.first(job.main.width) for moments in tally.moments]
            tally.controlled = controlled
            return None
        if used_up and tally.last_round:
            return "n_samples"
        cost = costs(job, tally)
        if stop.is_default and tally.counts @ cost > _DEFAULT_BUDGET:
            return "budget"
        targets, last_round = next_targets(
            job, tally, estimate, tolerance, aims and not used_up, stop.n_samples
        )
        if stop.is_default:
            excess = max(1.0, (targets - tally.counts) @ cost / _DEFAULT_BUDGET)
            targets = [
                n + math.ceil((t - n) / excess)
                for n, t in zip(tally.counts.tolist(), targets, strict=True)
            ]
        tally.targets, tally.last_round = targets, last_round
        return None
