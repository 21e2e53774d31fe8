"""How many samples each stage gets. Measured variances and modelled costs decide, never a clock.

A run goes in rounds. The first, the "pilot round", only measures the variances.
"""

import numpy as np

from .._checks import Array
from ._estimate import Estimate, Tally, control_variances
from ._job import Job

MIN_SAMPLES = 32
_MAX_PILOT = 256
_PILOT_SECONDS = 0.05  # modelled
FEWEST_PER_STAGE = 3  # in a pilot round
_MANY_STRATA = 16  # Together they tell their scatter from two samples each.
_FEWEST_TO_JUDGE = 4  # solved samples, from which the control is judged
_MIN_NETS = 16
_MAX_GROWTH = 12  # per round, since the first variances are rough
_MARGIN = 1.15  # on the counts that seem to be needed, so that one more round is rare
_QUASI_RANDOM_GAIN = 4  # in the variance, as assumed before it is measured
_MAX_CHEAP_EFFORT = 0.5  # relative to the solved stages, when their size is prescribed


def costs(job: Job, tally: Tally) -> Array:
    """Return the modelled seconds per sample of each stage."""
    return np.array([job.cost(stage, tally.with_control) for stage in range(len(tally.moments))])


def _importance(job: Job) -> Array:
    """Return each stratum's share of the samples, as guessed before any is taken."""
    weights = np.array([sampler.share * sampler.spread for sampler in job.samplers])
    return weights / weights.sum()


def _apportion(total: int, wanted: Array, least: Array) -> Array:
    """Return counts of at least ``least`` that sum to ``total``, in about these proportions."""
    spare = total - least.sum()
    if spare <= 0:
        return least
    lacking = np.maximum(wanted / wanted.sum() * total - least, 1e-12)
    # Rounding the running sum, and not each part, keeps the total.
    edges = np.round(np.cumsum(lacking) / lacking.sum() * spare).astype(int)
    return least + np.diff(edges, prepend=0)


def first_targets(job: Job, n_samples: int | None) -> list[int]:
    """Return the counts of the pilot round or, for a finite population, of the only round."""
    stages = range(job.n_strata)
    # One of several strata needs two samples for an error bar. A lone sample is allowed otherwise.
    fewest = 2 if job.n_strata > 1 else 1
    sizes = np.array([job.size(stage) or 0 for stage in stages])
    if sizes.all():
        if n_samples is None:
            return sizes.tolist()
        counts = _apportion(min(n_samples, sizes.sum()), sizes, np.minimum(sizes, fewest))
        return np.minimum(counts, sizes).tolist()

    weights = _importance(job)
    affordable = _PILOT_SECONDS / (weights @ [job.cost(stage, True) for stage in stages])
    counts = np.ceil(np.clip(affordable, MIN_SAMPLES, _MAX_PILOT) * weights)
    least = FEWEST_PER_STAGE if job.n_strata < _MANY_STRATA else 2
    counts = np.maximum(counts, least).astype(int)
    if n_samples is not None and n_samples < counts.sum():
        if n_samples < fewest * job.n_strata:
            raise ValueError(
                f"n_samples={n_samples} is too few for {job.n_strata} strata (atom numbers); "
                f"use at least {fewest * job.n_strata}"
            )
        counts = _apportion(n_samples, weights, np.full(job.n_strata, fewest))
    return counts.tolist() + [0] * (job.n_stages - job.n_strata)


def controlled_outputs(job: Job, tally: Tally, tolerance: Array) -> Array:
    """Decide from the pilot round which outputs use the control variate.

    An output does if that halves its variance. With nets, none does if the run would be no quicker.
    """
    plain, difference, of_control = control_variances(job, tally)
    can_judge = tally.counts[: job.n_strata].sum() >= _FEWEST_TO_JUDGE
    if not job.has_nets:  # An integral costs nothing more.
        helps = (difference <= plain / 2) | job.needs_control | (not can_judge)
        return helps & helps[np.isfinite(tolerance)].any()
    helps = (difference < plain / 2) & can_judge
    weights = _importance(job)
    solved_stages = range(job.n_strata)
    cheap_stages = range(job.n_strata, 2 * job.n_strata)
    plain_cost = weights @ [job.cost(stage, False) for stage in solved_stages]
    controlled_cost = weights @ [job.cost(stage, True) for stage in solved_stages]
    cheap_cost = weights @ [job.cost(stage, True) / job.units(stage) for stage in cheap_stages]
    # With the best split between two stages, variance × time is (Σ √(variance × cost))².
    of_solved = np.sqrt(difference * controlled_cost)
    of_cheap = np.sqrt(of_control * cheap_cost / _QUASI_RANDOM_GAIN)
    work_with = np.where(helps, (of_solved + of_cheap) ** 2, plain * controlled_cost)
    work_without = plain * plain_cost
    is_quicker = (work_with / tolerance**2).max() < (work_without / tolerance**2).max()
    return helps & bool(is_quicker)


def first_cheap_targets(job: Job) -> list[int]:
    """Return the fewest nets from which the cheap stages' errors can be told."""
    counts = np.ceil(_MIN_NETS * _importance(job))
    return np.maximum(counts, FEWEST_PER_STAGE).astype(int).tolist()


def _optimal(variances: Array, tolerance: Array, cost: Array) -> Array:
    """Return the cheapest counts that bring every output within its tolerance.

    This is Neyman's allocation with costs: nₛ = (σₛ/√cₛ) Σₜ σₜ√cₜ, with σ in units of the
    tolerance.
    """
    relative_variances = np.nan_to_num(variances / tolerance**2, posinf=0.0)
    spreads = np.sqrt(relative_variances).reshape(len(cost), -1)  # (stages, outputs)
    root_cost = np.sqrt(cost)
    return (spreads / root_cost[:, None] * (root_cost @ spreads)).max(axis=1)


def next_targets(
    job: Job,
    tally: Tally,
    estimate: Estimate,
    tolerance: Array,
    aims_at_tolerance: bool,
    n_samples: int | None,
) -> tuple[list[int], bool]:
    """Return the counts of the next round, and whether they use up ``n_samples``.

    If the run does not aim at the tolerance, that only weighs the outputs against each other.
    """
    n_active = len(estimate.variances)  # The cheap stages count only if the control is used.
    counts = tally.counts[:n_active]
    cost = costs(job, tally)[:n_active]
    best = _optimal(estimate.variances, tolerance, cost) + 1e-30
    unused_stages = [0] * (len(tally.moments) - n_active)
    if aims_at_tolerance:
        targets = np.minimum(np.ceil(_MARGIN * best), _MAX_GROWTH * counts)
        if (targets <= counts).all():  # Student's factor has kept the error above the tolerance.
            targets = np.ceil(_MARGIN * counts)
        targets = np.maximum(targets, counts).astype(int)
        if n_samples is None or targets[: job.n_strata].sum() < n_samples:
            return targets.tolist() + unused_stages, False
    n_solved = n_samples or 2 * int(counts[: job.n_strata].sum())
    targets = _for_given_total(n_solved, job.n_strata, best, counts, cost)
    return targets.tolist() + unused_stages, n_samples is not None


def _for_given_total(total: int, n_strata: int, best: Array, counts: Array, cost: Array) -> Array:
    """Return counts in the ``best`` proportions, with this total of solved samples."""
    solved = slice(n_strata)
    cheap = slice(n_strata, None)
    targets = counts.copy()
    targets[solved] = _apportion(total, best[solved], counts[solved])
    if len(counts) > n_strata:
        solved_seconds = targets[solved] @ cost[solved]
        nets = best[cheap] * solved_seconds / (best[solved] @ cost[solved])
        nets *= min(1, _MAX_CHEAP_EFFORT * solved_seconds / (nets @ cost[cheap]))
        targets[cheap] = np.maximum(np.ceil(nets), counts[cheap])
    return targets
