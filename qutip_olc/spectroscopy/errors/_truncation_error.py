"""How wrong the exact method is within the highest spin sectors.

A few sites are solved again in another space. If the full space is affordable, the difference is
the error itself. If not, neighbouring truncations can agree by accident, so the weight in the last
sector sets a floor.
"""

import numpy as np

from ..._checks import Array
from ...averaging._allocation import MIN_SAMPLES
from ...dynamics._walk import walk
from ...engines._base import Equations
from ...engines._qutip import QutipEngine
from ...engines._spaces import Sectors
from ...engines.sector._engine import SectorEngine
from ...sequences._base import Segments
from ...sequences._sequence import staircase
from ...spins._multiplets import sector_sizes
from ...spins._sites import SiteBatch
from .._methods import EXACT, Method, truncated
from .._solve import MethodError
from ._difference import MARGIN, Sample, whole_difference
from ._trials import Trials

_SECONDS = 12.0  # modelled, at most, for the space with which a truncation is compared
_FEWEST_SECONDS = 2.0
_MOST_SITES = 32
_WEIGHED_SITES = 4  # whose weight in the last sector is looked at
_PULSE_STEPS = 8  # that stand in for a shaped pulse there


def truncation_error(truncation: int, trials: Trials) -> MethodError:
    """Return the estimated error of keeping so many sectors below the highest."""
    method = truncated(truncation)
    seconds = _seconds(method, trials)
    other = _method_to_compare(truncation, trials, seconds)
    cost = max(trials.cost(method), trials.cost(other))
    sample = Sample(trials.sampled, int(np.clip(seconds / cost, 2, _MOST_SITES)))
    difference, reading = whole_difference(trials, method, other, sample)
    likely = difference.size
    size = difference.upper
    values = reading.values
    n_weighed = min(sample.n_sites, _WEIGHED_SITES)
    weights = _last_weights(truncation, trials, values, n_weighed)

    if other.truncation is not None and other.truncation < _largest_truncation(trials):
        # The better of the two spaces is not exact either.
        if other.truncation > truncation:
            weight = _last_weights(other.truncation, trials, values, n_weighed).max()
            size = 2 * size + _floor(weight, trials, values)
        else:
            size = np.maximum(size, _floor(weights.max(), trials, values))
        likely = size / MARGIN
    return MethodError(size, trials.tolerance(values), weights, likely)


def _largest_truncation(trials: Trials) -> int:
    """Return the truncation that leaves nothing out."""
    return trials.strata[-1].n_atoms // 2


def _seconds(method: Method, trials: Trials) -> float:
    """Return the time for an estimate, which is about that of the run's first round."""
    seconds = float(np.clip(MIN_SAMPLES * trials.cost(method), _FEWEST_SECONDS, _SECONDS))
    return min(seconds, trials.settings.allowance.estimate)


def _method_to_compare(truncation: int, trials: Trials, seconds: float) -> Method:
    """Return the whole space, one more sector, or one fewer: the first that is affordable."""
    method = truncated(truncation)
    if truncation >= _largest_truncation(trials):
        return method
    affordable = max(seconds / 2, 2 * trials.cost(method))
    for better in (EXACT, truncated(truncation + 1)):
        if trials.cost(better) <= affordable:
            return better
    return truncated(truncation - 1) if truncation else method


def _floor(last_weight: float, trials: Trials, values: Array) -> Array:
    """Return the least error that is assumed if the last sector holds this weight.

    The form w·min(½, 2w) is empirical. It lay above the true error in every comparison with exact
    results at 8 to 14 atoms.
    """
    return trials.measurement.scale(trials.plan, values) * last_weight * min(0.5, 2 * last_weight)


def _last_weights(truncation: int, trials: Trials, values: Array, n_sites: int) -> Array:
    """Return the mean weight in the last kept sector, for each sequence."""
    scan = trials.measurement.scan
    detunings = trials.measurement.typical_detunings(values)
    equations = Equations(Sectors(truncation), start=trials.settings.equations.start)
    weights = np.zeros(len(scan))
    for stratum in trials.strata:
        if stratum.n_atoms // 2 <= truncation < _largest_truncation(trials):
            continue  # Nothing of these sites is left out.
        count = min(n_sites, stratum.size or n_sites)
        for site in range(count):
            one_site = stratum.sites(site, site + 1)
            for k, (segments, detuning) in enumerate(zip(scan, detunings, strict=True)):
                weights[k] += (
                    stratum.share * _last_weight(one_site, equations, segments, detuning) / count
                )
    return weights


def _last_weight(
    site: SiteBatch, equations: Equations, segments: Segments, detuning: float
) -> float:
    """Return the largest weight that the last kept sector of one site has after any segment."""
    if not equations.lacks_first_order([segments]):
        steps = staircase(segments, _PULSE_STEPS)
        return float(SectorEngine(site, equations).last_weight(steps, detuning)[0])
    system, start = QutipEngine(site, equations).system_and_start(0, [segments])
    n_states = sector_sizes(site.n_atoms, equations.space.sectors(site.n_atoms) or 0)[-1]
    states = walk(system, segments, start, np.array([detuning]), None)
    return max(float(system.populations(state)[-n_states:].sum()) for state in states)
