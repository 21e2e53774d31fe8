"""Shifts of several ensembles on common random numbers, with their covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array
from ..averaging._estimate import Effort
from ..averaging._job import Job
from ..averaging._joint import joined
from ..engines._base import Equations
from ..ensembles._ensemble import Ensemble
from ..ensembles._strata import Stratum
from ._centres import SearchFailed
from ._measurement import Measurement
from ._outcome import Outcome
from ._run import Average, solve
from ._settings import Settings
from ._shift import ShiftMeasurement

_FEWEST_SITES, _FEWEST_BLOCKS = 6, 6  # over all strata; each has at least two
_BLOCK_PARTS = 4  # the first quarter of a quasi-random block is as even as the whole
_RARE = 2e-3  # of the pairs; a slope does without the largest sites, which cost the most
_FEW_LISTED = 32  # so few sites are all solved, which leaves no sampling error


@dataclass(frozen=True)
class Case:
    """What one run would solve. ``settings`` has the method's choices made."""

    measurement: ShiftMeasurement
    ensemble: Ensemble
    strata: list[Stratum]
    settings: Settings


class _Comparison(Measurement):
    """The plan is a list of those of the cases, and the outputs are all their shifts."""

    precision = ShiftMeasurement.precision

    def __init__(self, cases: list[Case], block_parts: int) -> None:
        self._block_parts = block_parts
        self._cases, self.scan = cases, cases[0].measurement.scan
        self._jobs: list[Job] = []

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        cases = [[c.ensemble, list(c.measurement.scan), c.measurement.lock] for c in self._cases]
        return {"function": "comparison", "cases": cases}

    def plan(self, strata: list[Stratum], settings: Settings, quick: bool = False) -> Any:
        return [c.measurement.plan(c.strata, c.settings, quick) for c in self._cases]

    def stored_plan(self, plan: Any) -> Any:
        return [own.stored() for own in plan]

    def restored_plan(self, stored: Any, strata: list[Stratum], settings: Settings) -> Any:
        return [
            case.measurement.restored_plan(own, case.strata, case.settings)
            for case, own in zip(self._cases, stored, strict=True)
        ]

    def warn_of_limits(self, plan: Any, strata: list[Stratum], values: Array) -> None:
        shifts = values.reshape(len(self._cases), -1)
        for case, own_plan, own_shifts in zip(self._cases, plan, shifts, strict=True):
            case.measurement.warn_of_wrong_features(own_plan, own_shifts)

    def estimators(self, plan: Any, strata: list[Stratum], settings: Settings) -> Any:
        raise TypeError("each case has its own estimators")

    def job(self, plan: Any, strata: list[Stratum], settings: Settings) -> Job:
        pairs = zip(self._cases, plan, strict=True)
        self._jobs = [c.measurement.job(own, c.strata, c.settings) for c, own in pairs]
        samplers: dict[int, dict[int, Any]] = {stratum.n_atoms: {} for stratum in strata}
        for k, (case, job) in enumerate(zip(self._cases, self._jobs, strict=True)):
            for stratum, sampler in zip(case.strata, job.samplers, strict=True):
                sampler.block_units //= self._block_parts
                samplers[stratum.n_atoms][k] = sampler
        return joined(self._jobs, list(samplers.values()), len(self.scan))

    def recover(self, plan: Any, job: Job, error: SearchFailed) -> Any:
        return [
            c.measurement.recover(own, part, error)
            if error.estimator in (part.main, part.control)
            else own
            for c, own, part in zip(self._cases, plan, self._jobs, strict=True)
        ]

    def scale(self, plan: Any, values: Array) -> Array:
        return np.abs(values).max()

    def primary(self, values: Array) -> Array:
        return values[0]

    def typical_detunings(self, values: Array) -> list[float]:
        return values[0].tolist()


def _effort(
    strata: list[Stratum], earlier: list[Outcome], shares: tuple[float, float], width: int
) -> Effort:
    """Shares of the most sites and blocks that an earlier run spent on the nearest atom number."""
    counts = np.zeros((2, len(strata)))
    for outcome in earlier:
        numbers, spent = np.array(list(outcome.shares)), outcome.average.tally.counts
        nearest = [np.abs(numbers - stratum.n_atoms).argmin() for stratum in strata]
        for row, stage in zip(counts, spent.reshape(-1, len(numbers)), strict=False):
            np.maximum(row, stage[nearest], out=row)
    uses_control = counts[1].any()
    for row, share, fewest in zip(counts, shares, (_FEWEST_SITES, _FEWEST_BLOCKS), strict=True):
        few_listed = strata[0].size is not None and row.sum() <= _FEW_LISTED
        if row.any() and not few_listed:
            row[...] = np.maximum(np.ceil(row * max(share, fewest / row.sum())), 2)
    stages = counts[: 1 + uses_control].astype(int).ravel().tolist()
    return Effort(stages, np.full((1, width), uses_control))


def _without_rare_sites(cases: list[Case]) -> list[Case]:
    largest = 2
    for case in cases:
        pairs = np.cumsum([s.share * s.n_atoms * (s.n_atoms - 1) for s in case.strata])
        is_sampled = case.strata[0].size is None
        last = int(np.searchsorted(pairs, (1 - _RARE) * pairs[-1])) if is_sampled else -1
        largest = max(largest, case.strata[last].n_atoms)
    return [replace(c, strata=[s for s in c.strata if s.n_atoms <= largest]) for c in cases]


def compared(cases: list[Case], earlier: list[Outcome], share: float = 1.0) -> Average:
    """Return the shifts of all cases, from a share of the sites that earlier runs needed."""
    parts = _BLOCK_PARTS if share < 1 else 1
    cases = _without_rare_sites(cases) if share < 1 else cases
    by_number = {stratum.n_atoms: stratum for case in cases[::-1] for stratum in case.strata}
    strata = [by_number[n] for n in sorted(by_number)]
    effort = _effort(
        strata, earlier, (share, share * parts), len(cases) * len(cases[0].measurement.scan)
    )
    reduces = len(effort.counts) > len(strata)
    cases = [replace(c, settings=replace(c.settings, variance_reduction=reduces)) for c in cases]
    settings = cases[0].settings.tagged(f"differences.{sum(effort.counts)}")
    comparison = _Comparison(cases, parts)
    average = solve(comparison, strata, settings, effort=effort)
    comparison.warn_of_limits(average.plan, strata, average.estimate.values)
    return average
