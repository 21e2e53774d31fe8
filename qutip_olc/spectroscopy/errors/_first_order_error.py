"""Whether the integral of first order will do for a shift, and how wrong it is.

A small cloud that stands for the real one is solved exactly too. If its sites have fewer atoms,
each coupling is stronger than the real ones, and so is all that first order leaves out.
"""

from dataclasses import replace
from typing import Any

from ...averaging._stopping import Stop
from ...engines.first_order._engine import phase_spread_of
from ...ensembles._integral import partners, small_cloud
from .._methods import CUMULANT, EXACT, FIRST_ORDER
from .._solve import MethodError
from ._difference import Sample, whole_difference
from ._trials import Trials

_FEWEST_ATOMS = 7  # on the largest site; with fewer, the exact method is as quick
_LARGEST_PHASE = 0.7  # rad; beyond it the comparison is not worth its time
_FAR_BEYOND = 2.0  # times the tolerance; no closer look would bring an error within it
_PILOT_SITES = 8
# Of the ensemble that stands for another. Further apart, its terms in pairs and in triples of atoms
# could cancel where those of the other do not.
_LEAST_DENSITY = 0.2
# How many sites are compared, and the margin that is due with so few. The second look is taken only
# if the first does not show the error to be small enough.
_LOOKS = ((12, 2.5), (64, 1.2))
_LOOKS_WITH_LOSS = ((6, 2.5), (24, 1.5))


def may_integrate(trials: Trials) -> bool:
    """Tell whether "auto" should try the integral alone."""
    settings = trials.settings
    measurement = trials.measurement
    if measurement.whole_line or not (settings.may_integrate and settings.equations.is_plain):
        return False
    if trials.sampled[-1].n_atoms < _FEWEST_ATOMS:
        return False
    return measurement.is_integrable(trials.sampled, settings)


def error_on_small_sites(trials: Trials, enough: float = 1.0) -> MethodError | None:
    """Return the error of first order, or None if collisions are too strong.

    A rough estimate will do if it is within the share ``enough`` of the tolerance.
    """
    if trials.sampled[-1].n_atoms == 1:
        return None
    strata = small_cloud(trials.sampled)
    # Strong exchange does little if the atoms move alike. So this first test leaves it out, and the
    # comparison below shows whether it matters.
    sites = strata[-1].pilot_sites(_PILOT_SITES)
    sites = replace(sites, J=0 * sites.J)
    phases = [phase_spread_of(sites, segments, False) for segments in trials.measurement.scan]
    if max(phases) > _LARGEST_PHASE:
        return None
    settings = replace(trials.settings, method=FIRST_ORDER, stop=Stop(n_samples=_PILOT_SITES))
    on_small = Trials(trials.measurement, strata, settings)
    has_loss = trials.settings.equations.noise.pair_loss
    # The cumulants hold all of the second order, which is what first order lacks.
    better, looks = (CUMULANT, _LOOKS_WITH_LOSS) if has_loss else (EXACT, _LOOKS)
    for count, margin in looks:
        sample = Sample(strata, count, with_close_sites=True)
        try:
            gap, reading = whole_difference(on_small, FIRST_ORDER, better, sample)
        except ValueError:  # The line has lost its peak.
            return None
        tolerance = trials.tolerance(reading.values, reading.plan)
        size = margin * (gap.size + gap.noise)
        is_far_beyond = (gap.size - gap.noise > _FAR_BEYOND * tolerance).any()
        if (size <= enough * tolerance).all() or is_far_beyond:
            break
    return MethodError(size, tolerance)


def error_from_denser(trials: Trials, denser: Trials, error: MethodError) -> MethodError | None:
    """Return the error of first order from that of somewhat more atoms in the same experiment.

    Its share of the shift hardly grows as the sites empty. For other trials the result is None.
    """
    ratio = partners(trials.sampled) / partners(denser.sampled)
    if not (_LEAST_DENSITY <= ratio <= 1 and _experiment(trials) == _experiment(denser)):
        return None
    if not may_integrate(trials):
        return None
    return MethodError(ratio * error.size, ratio * error.tolerance)


def _experiment(trials: Trials) -> tuple[Any, ...]:
    """Return all that fixes a shift, but for the atom numbers."""
    first = trials.sampled[0]
    equations = trials.settings.equations
    inputs = trials.measurement.inputs(first, equations)
    return first.source, trials.measurement.scan, inputs, equations
