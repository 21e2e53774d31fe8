"""What each uncertain input contributes to the error of one shift.

Each input is stepped to both sides. All those shifts are found in one run, on the same random
numbers, which also gives the sampling error of every difference.
"""

from dataclasses import replace

import numpy as np

from ..._checks import warn
from ...averaging._ending import Ending
from ...averaging._workers import WorkersLost
from ...spectroscopy._measure import trials_for
from ...spectroscopy._settings import Settings
from ...spectroscopy._solve import Outcome
from ...spectroscopy.shift._comparison import solve_together
from ...spectroscopy.shift._response import for_stopped_rows
from .._inputs import Experiment, case_of
from ._rows import Row, Sides, row_of
from ._uncertainties import Uncertainties

# A slope needs less precision than the shift, so each side gets this share of the shift's sites.
SHARE_OF_SITES = 0.15
# When one atom changes its band, the shift of its site changes by about this fraction.
_SHIFT_CHANGE_PER_MOVED_ATOM = 0.25


def all_sides(sides: dict[str, Sides]) -> list[Experiment]:
    """Return the experiments of all rows, in their order."""
    return [experiment for own in sides.values() for experiment in own.experiments.values()]


def settings_for_sides(
    central: Experiment, sides: dict[str, Sides], settings: Settings
) -> Settings:
    """Return the settings under which a method can take every side, or refuse at once."""
    noisy = [experiment for experiment in all_sides(sides) if experiment.noise != central.noise]
    for experiment in noisy:
        own = experiment.in_settings(settings)
        trials_for(experiment.measurement(settings), central.ensemble, own)
    # First order has no noise.
    return replace(settings, may_integrate=False) if noisy else settings


def contributions(
    central: Experiment,
    sides: dict[str, Sides],
    uncertainties: Uncertainties,
    finished: Outcome,
    settings: Settings,
) -> tuple[dict[str, Row], Ending]:
    """Return each input's row, and how the work ended.

    The run that is ``finished`` tells how many sites are needed, and ``settings`` has its method.
    """
    experiments = [central, *all_sides(sides)]
    if len(experiments) == 1:
        return dict.fromkeys(sides, Row(0.0, 0.0, "")), finished.ending
    if uncertainties.refits is not None:
        uncertainties.refits.keep_up_with(finished)
    ending = finished.ending
    if not ending.is_stop:
        try:
            rows, outcome = _rows(
                experiments, sides, uncertainties, finished, settings, SHARE_OF_SITES
            )
            return rows, outcome.ending if outcome.ending.is_stop else ending
        except (KeyboardInterrupt, WorkersLost) as stop:
            ending = Ending.caused_by(stop)
    has_noise = any(not experiment.noise._is_absent for experiment in experiments)
    quick = for_stopped_rows(settings, [central.segments], has_noise)
    rough = "those of first order" if quick.method.is_linear else "from only a few sites"
    warn(f"the run was stopped, so the contributions are {rough}")
    if uncertainties.refits is not None:
        uncertainties.refits.hurry()
    rows, _ = _rows(experiments, sides, uncertainties, finished, quick, 0)
    return rows, ending


def _rows(
    experiments: list[Experiment],
    sides: dict[str, Sides],
    uncertainties: Uncertainties,
    finished: Outcome,
    settings: Settings,
    share: float,
) -> tuple[dict[str, Row], Outcome]:
    """Solve the central experiment and all sides, which come in this order."""
    refits = uncertainties.refits
    solved = experiments if refits is None else refits.with_new_lengths(experiments)
    outcome = solve_together([case_of(e, settings) for e in solved], [finished], share)
    shifts = outcome.primary
    covariance = outcome.estimate.covariance[0]
    # Each sampled site makes about 1/n_sites of the shift, and one moved atom a part of that.
    n_sites = max(outcome.n_samples, outcome.n_cheap_samples, 1)
    is_sampled = covariance.any() and outcome.job.control_mean is None
    of_one_atom = _SHIFT_CHANGE_PER_MOVED_ATOM * abs(shifts[0]) / n_sites if is_sampled else 0
    if refits is not None:
        covariance = refits.with_own_noise(experiments, shifts, covariance)
    rows = {}
    next_place = 1
    for label, own_sides in sides.items():
        places = [0, *range(next_place, next_place + len(own_sides.experiments))]
        next_place += len(own_sides.experiments)
        unseen = of_one_atom if uncertainties.rows[label].given.moves_atoms else 0.0
        rows[label] = row_of(own_sides, shifts[places], covariance[np.ix_(places, places)], unseen)
    return rows, outcome
