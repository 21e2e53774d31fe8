"""Whether the integral of first order will do for a shift, and how wrong it is.

A few small sites are solved exactly too, with the mean field of the cloud's fuller sites. On so
few atoms each coupling is stronger than the real ones, and so is all that first order leaves out.
"""

import math
from dataclasses import replace

import numpy as np

from ...averaging._checkpoint import Checkpoint
from ...engines.first_order._engine import phase_spread_of
from ...ensembles._integral import SMALL_SITE, partners, small_sites
from .._methods import CUMULANT, EXACT, FIRST_ORDER
from .._solve import MethodError
from ._difference import Sample, whole_difference
from ._trials import Trials

_FEWEST_ATOMS = 7  # on the largest site; with fewer, the exact method is as quick
_LARGEST_PHASE = 0.7  # rad; beyond it the comparison is not worth its time
_SITES = 36
_SITES_WITH_LOSS = 6


def may_integrate(trials: Trials) -> bool:
    """Tell whether "auto" should try the integral alone."""
    settings = trials.settings
    measurement = trials.measurement
    if measurement.whole_line or not (settings.may_integrate and settings.equations.is_plain):
        return False
    if trials.sampled[-1].n_atoms < _FEWEST_ATOMS:
        return False
    checkpoint = Checkpoint(settings.checkpoint)
    if checkpoint.tally is not None and not checkpoint.holds("methods", [FIRST_ORDER.name]):
        return False  # The run was begun in another way.
    return measurement.is_integrable(trials.sampled, settings)


def error_on_small_sites(trials: Trials) -> MethodError | None:
    """Return the error of first order, or None if collisions are too strong."""
    strata = trials.sampled
    # The relative error grows at most as the square of the number of partners.
    of_fuller_sites = math.sqrt(partners(strata, 1) * partners(strata, 2))
    if not of_fuller_sites:
        return None
    n_atoms = int(np.clip(1 + of_fuller_sites, 2, SMALL_SITE))
    small = small_sites(strata, n_atoms, of_fuller_sites)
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
    better, count = (CUMULANT, _SITES_WITH_LOSS) if has_loss else (EXACT, _SITES)
    sample = Sample([small], count, with_close_sites=True)
    try:
        gap, reading = whole_difference(on_small, FIRST_ORDER, better, sample)
    except ValueError:  # The line has lost its peak.
        return None
    to_cloud = partners(strata) / of_fuller_sites
    plan = replace(reading.plan, mean_field=to_cloud * reading.plan.mean_field)
    size = to_cloud * gap.upper
    return MethodError(size, trials.tolerance(to_cloud * reading.values, plan))
