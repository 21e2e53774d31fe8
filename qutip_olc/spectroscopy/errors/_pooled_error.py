"""Whether first order on pooled sites will do for a shift, and how wrong it is.

A few small sites are solved exactly too, with the mean field of the cloud's fuller sites. On so
few atoms each coupling is stronger than the real ones, and so is all that first order leaves out.
"""

import math
from dataclasses import replace

import numpy as np

from ...averaging._checkpoint import Checkpoint
from ...dynamics._noise import Noise
from ...engines._base import Equations
from ...engines.first_order._engine import phase_spread_of
from ...ensembles._pooled_sites import POOLED_ATOMS, partners, pooled, pooling_error
from .._methods import CUMULANT, EXACT, FIRST_ORDER
from .._solve import MethodError
from ._trials import Trials

_FEWEST_ATOMS = 7  # on the largest site; with fewer, the exact method is as quick
_LARGEST_PHASE = 0.7  # rad; beyond it the comparison is not worth its time
_GROUPS = [range(0, 24), range(24, 48), range(48, 72)]  # of sites
_GROUPS_WITH_LOSS = [range(0, 3), range(3, 6), range(6, 9)]
_MOST_POOLING_ERROR = 1e-3


def may_pool(trials: Trials) -> bool:
    """Tell whether the job is one that first order on pooled sites can do at all."""
    equations = trials.settings.equations
    measurement = trials.measurement
    if measurement.whole_line or equations.lacks_first_order(measurement.scan):
        return False
    with_only_loss = Noise(pair_loss=equations.noise.pair_loss)
    if (
        equations != Equations(noise=with_only_loss, start=equations.start)
        or not trials.settings.may_pool
    ):
        return False
    if trials.sampled[-1].n_atoms < _FEWEST_ATOMS:
        return False
    checkpoint = Checkpoint(trials.settings.checkpoint)
    if checkpoint.tally is not None and not checkpoint.holds("methods", [FIRST_ORDER.name]):
        return False  # The run was begun in another way.
    return pooling_error(trials.sampled) < _MOST_POOLING_ERROR


def pooled_error(trials: Trials) -> MethodError | None:
    """Return the error of first order on pooled sites, or None if collisions are too strong."""
    strata = trials.sampled
    # The relative error grows at most as the square of the number of partners.
    of_fuller_sites = math.sqrt(partners(strata, 1) * partners(strata, 2))
    n_atoms = int(np.clip(1 + of_fuller_sites, 2, POOLED_ATOMS))
    small = pooled(strata, n_atoms, of_fuller_sites)
    # Strong exchange does little if the atoms move alike. So this first test leaves it out, and the
    # comparison below shows whether it matters.
    sites = small.pilot_sites()
    sites = replace(sites, J=0 * sites.J)
    if (
        max(phase_spread_of(sites, segments, False) for segments in trials.measurement.scan)
        > _LARGEST_PHASE
    ):
        return None
    on_small = Trials(trials.measurement, [small], replace(trials.settings, method=FIRST_ORDER))
    has_loss = trials.settings.equations.noise.pair_loss
    # The cumulants hold all of the second order, which is what first order lacks.
    better, groups = (CUMULANT, _GROUPS_WITH_LOSS) if has_loss else (EXACT, _GROUPS)
    try:
        gap = on_small.difference(FIRST_ORDER, better, groups).upper
    except ValueError:  # The line has lost its peak.
        return None
    outcomes = [on_small.outcome(FIRST_ORDER, sites) for sites in groups]
    to_cloud = partners(strata) / of_fuller_sites
    values = to_cloud * np.mean([outcome.estimate.values for outcome in outcomes], axis=0)
    plan = outcomes[0].plan
    mean_field = to_cloud * plan.mean_field
    size = to_cloud * gap + pooling_error(strata) * mean_field
    return MethodError(size, trials.tolerance(values, replace(plan, mean_field=mean_field)))
