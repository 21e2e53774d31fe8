"""From the samples so far to outputs and their covariance.

With a control variate, the estimate is

    main(solved samples) − control(the same samples) + control(its integral, or cheap nets).

The coefficient of the control is 1 or 0, never fitted, so it adds no bias. The covariance of the
features is carried to the outputs by their derivatives, which is the delta method.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._checks import Array
from ._job import Job, SampleSummary

_ONE_SIGMA = float(special.ndtr(1.0))


class Effort(NamedTuple):
    """What a run has spent: the samples of each stage, and which outputs use the control."""

    counts: list[int]
    controlled: Array | None


@dataclass
class Tally:
    """All that a run has done and has decided, and so all that a checkpoint needs.

    Attributes
    ----------
    moments : list of SampleSummary
        Of each stage.
    targets : list of int
        The counts at which the current round ends.
    controlled : ndarray or None
        Which outputs use the control, once that is decided.
    last_round : bool
        Whether the targets use up ``n_samples``.
    first_tasks : dict
        For each solved stage, the start, the stop and the mean of one task. A resumed run solves
        that task again, to see that it is the same run.
    keeps_weights : bool or None
        Whether weighted samples have proved worth their scatter, once that is decided.
    """

    moments: list[SampleSummary]
    targets: list[int]
    controlled: Array | None = None
    last_round: bool = False
    first_tasks: dict[int, list[Any]] = field(default_factory=dict)
    keeps_weights: bool | None = None

    @property
    def counts(self) -> Array:
        """The samples of each stage so far."""
        return np.array([moments.count for moments in self.moments])

    @property
    def effort(self) -> Effort:
        """What another run needs to take the same samples."""
        return Effort(self.counts.tolist(), self.controlled)

    @property
    def with_control(self) -> bool:
        """Whether the control's features are still wanted."""
        return self.controlled is None or bool(self.controlled.any())


@dataclass(frozen=True)
class Estimate:
    """The outputs of an average, with their errors.

    Attributes
    ----------
    values : ndarray
        (groups, outputs).
    covariance : ndarray
        (groups, outputs, outputs).
    variances : ndarray
        What a single sample of each stage would give, as (stages, groups, outputs).
    mean : ndarray
        Of the main features.
    controlled : bool
        Whether the control variate was used.
    """

    values: Array
    covariance: Array
    variances: Array
    mean: Array
    controlled: bool

    @property
    def errors(self) -> Array:
        """The standard errors, as (groups, outputs)."""
        return np.sqrt(_diagonals(self.covariance))


def _diagonals(covariances: Any) -> Array:
    """Return the variances in covariance matrices. Rounding can make one slightly negative."""
    return np.abs(np.einsum("...vv->...v", covariances))


def _mean_over_strata(job: Job, moments: list[SampleSummary]) -> Array:
    width = min(own.mean.shape[1] for own in moments)
    pairs = zip(job.samplers, moments, strict=True)
    parts = [sampler.share * own.mean[:, :width] for sampler, own in pairs]
    return np.sum(parts, axis=0)


def _sample_covariances(job: Job, moments: list[SampleSummary], jacobian: Array) -> list[Array]:
    """Return for each stratum the covariance that one of its samples gives the outputs."""
    covariances = []
    with np.errstate(invalid="ignore"):
        for sampler, own in zip(job.samplers, moments, strict=True):
            scatter = own.first(jacobian.shape[2]).scatter
            of_outputs = jacobian @ scatter @ jacobian.swapaxes(1, 2)
            covariances.append(sampler.share**2 * of_outputs / max(own.count - 1, 1))
    return covariances


def control_variances(job: Job, tally: Tally) -> tuple[Array, Array, Array]:
    """Return the variances of main, of main − control and of control, for one sample each.

    Each is (groups, outputs), summed over the strata.
    """
    assert job.control is not None
    solved = tally.moments[: job.n_strata]
    mean = _mean_over_strata(job, solved)
    _, main = job.main.outputs(mean[:, : job.main.width])
    _, control = job.control.outputs(mean[:, job.main.width : job.width])

    def variances(by_main: Array, by_control: Array) -> Array:
        jacobian = np.concatenate([by_main, by_control], axis=2)
        return _diagonals(_sample_covariances(job, solved, jacobian)).sum(axis=0)

    return variances(main, 0 * control), variances(main, -control), variances(0 * main, control)


def estimate_of(job: Job, tally: Tally) -> Estimate:
    """Return the outputs, with errors propagated from the samples."""
    solved = tally.moments[: job.n_strata]
    cheap = tally.moments[job.n_strata :]
    mean = _mean_over_strata(job, solved)
    main_mean = mean[:, : job.main.width]
    values, jacobian = job.main.outputs(main_mean)
    has_nets = bool(cheap) and all(own.count > 1 for own in cheap)
    is_controlled = tally.with_control and (has_nets or job.control_mean is not None)
    of_cheap_stages = []
    if is_controlled:
        assert job.control is not None
        is_used = np.ones(values.shape) if tally.controlled is None else 1.0 * tally.controlled
        control_mean = _mean_over_strata(job, cheap) if has_nets else job.control_mean
        assert control_mean is not None
        on_solved, solved_jacobian = job.control.outputs(mean[:, job.main.width : job.width])
        on_all, cheap_jacobian = job.control.outputs(control_mean)
        values = values + is_used * (on_all - on_solved)
        jacobian = np.concatenate([jacobian, -is_used[:, :, None] * solved_jacobian], axis=2)
        if has_nets:
            of_cheap_stages = _sample_covariances(job, cheap, is_used[:, :, None] * cheap_jacobian)

    of_stages = np.array(_sample_covariances(job, solved, jacobian) + of_cheap_stages)

    counts = tally.counts[: len(of_stages)]
    sizes = np.array([job.size_without_error(stage) for stage in range(len(of_stages))])
    # A finite population has an error only while some of its members are missing.
    missing_share = 1 - counts / sizes
    weights = np.where((counts > 1) | (missing_share == 0), missing_share / counts, np.nan)
    variances = _diagonals(of_stages)
    widening = _student_factor(weights[:, None, None] * variances, _freedom(job, counts))
    covariance = np.einsum("s,sgvw,gv,gw->gvw", weights, of_stages, widening, widening)
    return Estimate(values, covariance, variances, main_mean, is_controlled)


def _freedom(job: Job, counts: Array) -> Array:
    """Return the degrees of freedom of each stage's variance. Long tails make it less certain."""
    if_normal = np.maximum(counts - 1, 1)
    kurtosis = np.zeros(len(counts))
    kurtosis[: job.n_strata] = [sampler.kurtosis for sampler in job.samplers]
    return np.maximum(if_normal / (1 + kurtosis / 2), np.minimum(if_normal, 2))


def _student_factor(variances: Array, freedom: Array) -> Array:
    """Return the factor that widens an error from few samples, so that it still covers 68%.

    The degrees of freedom of a sum over stages are those of Welch and Satterthwaite.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = variances / variances.sum(axis=0)
        of_sum = 1 / (shares**2 / freedom[:, None, None]).sum(axis=0)
    return np.where(np.isfinite(of_sum), special.stdtrit(of_sum, _ONE_SIGMA), 1.0)
