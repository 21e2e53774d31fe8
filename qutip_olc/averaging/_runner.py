"""Sampling in rounds, until a stopping rule is met."""

import contextlib
import heapq
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from qutip.ui.progressbar import progress_bars

from .._checks import Array, warn
from ._allocation import controlled_outputs, costs, first_cheap_targets, first_targets, next_targets
from ._ending import Ending
from ._estimate import Effort, Estimate, Tally, estimate_of
from ._job import NOTHING, Job, SampleSummary, Task
from ._stopping import Stop, look_at_clock
from ._workers import Mapper, WorkersLost

_DEFAULT_BUDGET = 300.0  # seconds after which a run without any stopping rule gives up
_LONG_WORK = 5.0  # modelled seconds of a round that gets a progress bar unasked
_BAR_STEPS = 100
_LONGEST_START = 30.0  # s
_SHORTEST_TIMING = 1.0  # s


class _Pace:
    """Times the tasks of a round against their modelled costs."""

    def __init__(self) -> None:
        self._since = time.monotonic()
        self._work: float | None = None

    def after(self, work: float) -> float | None:
        """Take note of a finished task, and return the seconds per modelled one, once known."""
        now = time.monotonic()
        if self._work is None and now - self._since < _LONGEST_START:
            self._since = now  # The first task may have started workers, or compiled kernels.
            self._work = 0.0
            return None
        self._work = (self._work or 0.0) + work
        seconds = now - self._since
        return seconds / self._work if seconds > _SHORTEST_TIMING else None


@dataclass
class Runner:
    """Adds samples to a tally. Tasks are merged in a fixed order, whoever computes them.

    Attributes
    ----------
    job, stop, mapper
        What is averaged, until when, and where.
    tolerance : callable
        From the outputs to the error to reach in each.
    deadline : float
        By `time.monotonic`.
    progress_bar : str or None
        One of QuTiP's, or None for one in long rounds only.
    review : callable
        Is shown the estimate after each round, and may raise.
    review_round : callable
        Is shown the tally and the estimate before each further round, and may raise too.
    announce : callable
        Is told after each task how many seconds the round will still take at the present pace, and
        how many of those the samples take that it cannot skip.
    save : callable
        Is given the tally after each task, and whether it has to be written now.
    """

    job: Job
    stop: Stop
    mapper: Mapper
    tolerance: Callable[[Array], Array]
    deadline: float = math.inf
    progress_bar: str | None = ""
    review: Callable[[Estimate], None] = lambda estimate: None
    review_round: Callable[[Tally, Estimate], None] = lambda tally, estimate: None
    announce: Callable[[float, float], None] = lambda seconds, least_seconds: None
    save: Callable[[Tally, bool], None] = lambda tally, force: None

    _started: float = field(default_factory=time.monotonic)

    def new_tally(self, effort: Effort | None = None) -> Tally:
        """Return an empty tally, which will take just these samples if they are given."""
        n_stages = self.job.n_stages
        if effort is not None and len(effort.counts) == n_stages:
            targets = list(effort.counts)
            return Tally([NOTHING] * n_stages, targets, effort.controlled, last_round=True)
        targets = first_targets(self.job, self.stop.n_samples)
        return Tally([NOTHING] * len(targets), targets)

    def run(self, tally: Tally) -> tuple[Estimate, Ending]:
        """Fill the tally, and return the estimate and what ended the run."""
        try:
            while True:
                is_in_time = self._sample_round(tally)
                estimate = estimate_of(self.job, tally)
                self.review(estimate)
                ending = self._plan_next_round(tally, estimate) if is_in_time else Ending.TIMEOUT
                if ending is not None:
                    return estimate, ending
                self.review_round(tally, estimate)
        except (KeyboardInterrupt, WorkersLost) as stop:
            if not self._gives_error_bars(tally):
                raise
            if isinstance(stop, WorkersLost):
                warn(f"{stop}; this is the result so far", UserWarning)
            return estimate_of(self.job, tally), Ending.caused_by(stop)
        finally:
            if tally.counts.any():
                self.save(tally, True)

    def _solved_counts(self, tally: Tally) -> Array:
        return tally.counts[: self.job.n_strata]

    def _gives_error_bars(self, tally: Tally) -> bool:
        """Tell whether each stratum has two samples, or all that it is to have."""
        needed = np.minimum(tally.targets[: self.job.n_strata], 2)
        return bool((self._solved_counts(tally) >= needed).all())

    def _tasks(self, counts: list[int], targets: list[int], with_control: bool) -> Iterator[Task]:
        """Yield a round's tasks so that all stages advance together."""

        def ranked_tasks(stage: int) -> Iterator[tuple[float, Task]]:
            largest = self.job.task_size(stage, with_control)
            start = counts[stage]
            while start < targets[stage]:
                # However wrong the modelled time is, no task then outlasts all before it.
                size = largest if self.stop.timeout is None else min(largest, max(start, 2))
                stop = min(start + size, targets[stage])
                # The first two samples of each stage come before all else, for an error bar.
                rank = start / targets[stage] if start > 1 else start - 2
                yield rank, Task(stage, start, stop, with_control)
                start = stop

        return (task for _, task in heapq.merge(*map(ranked_tasks, range(len(counts)))))

    def _sample_round(self, tally: Tally) -> bool:
        """Work through the round, and tell whether that happened in time."""
        counts = tally.counts.tolist()
        with_control = tally.with_control and self.job.control is not None
        cost = costs(self.job, tally)
        total_seconds = float(np.maximum(tally.targets - tally.counts, 0) @ cost)
        pace = _Pace()

        # The workers run ahead of the merging, so each side goes through the tasks for itself.
        results = self.mapper(self.job, self._tasks(counts, tally.targets, with_control))
        with contextlib.closing(results), self._progress(total_seconds) as report:
            for task in self._tasks(counts, tally.targets, with_control):
                moments = self._awaited(results, tally)
                if moments is None:
                    return False
                self._merge(tally, task, moments)
                report(moments.count * cost[task.stage])
                if slowness := pace.after(moments.count * cost[task.stage]):
                    self._forecast(tally, slowness * cost)
        return True

    def _forecast(self, tally: Tally, seconds_per_sample: Array) -> None:
        lacking = np.maximum(tally.targets - tally.counts, 0)
        needed = np.maximum(np.minimum(tally.targets, 2) - tally.counts, 0)
        needed[self.job.n_strata :] = 0
        self.announce(float(lacking @ seconds_per_sample), float(needed @ seconds_per_sample))

    def _awaited(
        self, results: Iterator[SampleSummary | None], tally: Tally
    ) -> SampleSummary | None:
        """Return the next result, or None if the deadline has passed and the run may end."""
        while True:
            look_at_clock()
            if time.monotonic() > self.deadline and self._gives_error_bars(tally):
                return None
            moments = next(results)
            if moments is not None:
                return moments

    def _merge(self, tally: Tally, task: Task, moments: SampleSummary) -> None:
        if not self.job.is_cheap(task.stage):
            first_task = [task.start, task.stop, moments.first(self.job.main.width).mean]
            tally.first_tasks.setdefault(task.stage, first_task)
        tally.moments[task.stage] = tally.moments[task.stage].merged(moments)
        self.save(tally, False)

    @contextlib.contextmanager
    def _progress(self, total_seconds: float) -> Iterator[Callable[[float], None]]:
        """Give a function that moves a progress bar on by some modelled seconds."""
        kind = self.progress_bar
        if kind is None:
            kind = "text" if total_seconds > _LONG_WORK else ""
        bar = progress_bars[kind if total_seconds else ""](_BAR_STEPS)
        seconds_done = 0.0
        steps_shown = 0

        def report(seconds: float) -> None:
            nonlocal seconds_done, steps_shown
            seconds_done += seconds
            steps_done = min(_BAR_STEPS, round(_BAR_STEPS * seconds_done / total_seconds))
            while steps_shown < steps_done:
                bar.update()
                steps_shown += 1

        try:
            yield report
        finally:
            bar.finished()

    def _plan_next_round(self, tally: Tally, estimate: Estimate) -> Ending | None:
        """Set the targets of the next round, or return why there is none."""
        if self.job.size(0) is not None:
            return self._plan_for_finite_population(tally)
        stop = self.stop
        tolerance = self.tolerance(estimate.values)
        is_used_up = (
            stop.n_samples is not None and self._solved_counts(tally).sum() >= stop.n_samples
        )
        aims_at_tolerance = (stop.tolerance is not None or stop.is_default) and not is_used_up
        is_precise = aims_at_tolerance and not (estimate.errors > tolerance).any()
        is_undecided = self.job.control is not None and tally.controlled is None
        if is_undecided and not (is_precise and self.job.has_nets):
            self._decide_on_control(tally, tolerance)
            return None
        if is_precise:
            return Ending.PRECISION_REACHED
        if is_used_up and tally.last_round:
            return Ending.COUNT_REACHED
        cost = costs(self.job, tally)
        if stop.is_default and time.monotonic() - self._started > _DEFAULT_BUDGET:
            return Ending.DEFAULT_TIME_SPENT
        targets, last_round = next_targets(
            self.job, tally, estimate, tolerance, aims_at_tolerance, stop.n_samples
        )
        if stop.is_default:  # No single round may take longer than the whole budget.
            added = targets - tally.counts
            excess = max(1.0, float(added @ cost) / _DEFAULT_BUDGET)
            targets = (tally.counts + np.ceil(added / excess).astype(int)).tolist()
        tally.targets = targets
        tally.last_round = last_round
        return None

    def _plan_for_finite_population(self, tally: Tally) -> Ending | None:
        solved = self._solved_counts(tally)
        tally.targets = first_targets(self.job, self.stop.n_samples)
        if (solved < tally.targets).any():  # A resumed run has asked for more.
            return None
        has_all = solved.tolist() == first_targets(self.job, None)
        return Ending.ALL_SITES_SOLVED if has_all else Ending.COUNT_REACHED

    def _decide_on_control(self, tally: Tally, tolerance: Array) -> None:
        """Start the cheap stages if the control helps, and else drop its features."""
        controlled = controlled_outputs(self.job, tally, tolerance)
        if not controlled.any():
            tally.moments = [moments.first(self.job.main.width) for moments in tally.moments]
        elif self.job.has_nets:
            tally.targets = self._solved_counts(tally).tolist() + first_cheap_targets(self.job)
        tally.controlled = controlled


def differing_stages(job: Job, mapper: Mapper, tally: Tally, leeway: float = 0.0) -> list[int]:
    """Return the stages for which a job does not give the samples that a tally began with."""
    first_tasks = tally.first_tasks
    tasks = [Task(stage, start, stop, False) for stage, (start, stop, _) in first_tasks.items()]
    reproducibility = max(leeway, *(sampler.reproducibility for sampler in job.samplers))
    differing = []
    with contextlib.closing(mapper(job, tasks)) as results:
        for task, moments in zip(tasks, filter(None, results), strict=False):
            *_, stored = first_tasks[task.stage]
            if not _agree(moments.first(job.main.width).mean, stored, reproducibility):
                differing.append(task.stage)
    return differing


def _agree(mean: Array, stored: Array, reproducibility: float) -> bool:
    if mean.shape != stored.shape:
        return False
    allowed = reproducibility * np.abs(stored).max(where=np.isfinite(stored), initial=0)
    return np.allclose(mean, stored, rtol=0, atol=allowed, equal_nan=True)
