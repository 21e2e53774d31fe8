"""Warnings of error bars that are larger than was asked, or rest on too few samples."""

import math
from dataclasses import asdict

import numpy as np

from .._checks import warn
from ..averaging._allocation import MIN_SAMPLES
from ..averaging._ending import Ending
from ..clock._trap import Trap
from ..dynamics._noise import Noise
from ..engines._base import Equations
from ..engines._qutip import QutipEngine
from ..intake._operators import Operators
from ..sequences._base import Segments
from ..sequences._own_segments import Evolution
from ..sequences._sequence import colliding_time
from ._solve import Outcome
from ._time_series import TimeSeries

_FEWEST_JUMPS = 20  # of one kind, from which an error bar shows their noise
_NEGLIGIBLE_CHANCE = 1e-7  # of a jump
# Beyond this X·t of a typical pair, in rad, the error bar of the cloud's squeezing covers the truth
# as it should only from so many sampled pairs.
_LARGE_TWIST = 0.25
_FEWEST_PAIRS = 3000
_MARGIN = 1.5  # on the sites that are advised, since a longer run shares them out in another way


def warn_of_error_bars(outcome: Outcome) -> None:
    """Say if the error bars of a finished run may mislead."""
    equations = outcome.settings.equations
    if equations.solver.ntraj and not outcome.ending.is_stop:
        _warn_of_rare_jumps(outcome, outcome.settings.equations_of(outcome.strata[-1].n_atoms))
    if outcome.ending is Ending.DEFAULT_TIME_SPENT:
        warn(
            "the default precision would take long, so sampling ended after "
            f"{outcome.n_samples:,} sites with larger error bars; give target_tol, n_samples or "
            "timeout to go on"
        )
    elif outcome.ending is Ending.ALL_SITES_SOLVED:
        if outcome.strata[0].is_random and outcome.n_samples < MIN_SAMPLES:
            warn(
                f"a term draws from site.rng(), but only {outcome.n_samples} sites are listed, so "
                "the error bars are rough or missing; list each site many times"
            )
    elif outcome.n_samples < MIN_SAMPLES:
        warn(
            f"the error bars rest on only {outcome.n_samples} sites and are rough themselves; "
            f"solve at least {MIN_SAMPLES}"
        )
    else:
        _warn_of_rare_strong_pairs(outcome)


def _warn_of_rare_strong_pairs(outcome: Outcome) -> None:
    """Say if the squeezing of the cloud hangs on pairs that are too rare to have been drawn."""
    main = outcome.job.main
    names = [form.name for form in main.forms] if isinstance(main, TimeSeries) else []
    if "cloud_squeezing" not in names:
        return
    largest = outcome.strata[-1]
    if largest.size is not None or largest.n_atoms < 2 or not isinstance(largest.source, Trap):
        return
    atom_numbers = np.array([stratum.n_atoms for stratum in outcome.strata])
    n_sites = outcome.tally.counts[: len(atom_numbers)]
    n_pairs = int(n_sites @ (atom_numbers * (atom_numbers - 1) // 2))
    typical_pair = largest.source.pair_couplings(largest.source.mean_strengths(1))
    seconds = colliding_time(outcome.question.scan[0], largest.rabi_factor)
    twist = abs(typical_pair.X) * min(seconds, outcome.question.reported_times[-1])
    if twist > _LARGE_TWIST and n_pairs < _FEWEST_PAIRS:
        needed = _MARGIN * outcome.n_samples * _FEWEST_PAIRS / n_pairs
        enough = 100 * math.ceil(needed / 100)
        warn(
            f"a typical pair twists by {twist:.2f} rad, so 'cloud_squeezing' hangs on rare pairs "
            f"that collide strongly. This run has {n_pairs:,} pairs, and its error bar can be too "
            f"small by half; give n_samples={enough}"
        )


def _warn_of_rare_jumps(outcome: Outcome, equations: Equations) -> None:
    """Count each kind of jump, since frequent ones say nothing about the noise of rare ones."""
    engine = QutipEngine(outcome.strata[-1].sites(0, 1, loss=True), equations)
    kinds: dict[str, tuple[Noise, Operators]] = {}
    for name, rate in asdict(equations.noise).items():
        if rate:
            kinds[name] = Noise(**{name: rate}), None
    if equations.c_ops is not None:
        kinds["c_ops"] = Noise(), equations.c_ops
    scan = outcome.question.scan
    chances = {
        name: min(engine.jump_probability(_without_jumps(s), noise, c_ops) for s in scan)
        for name, (noise, c_ops) in kinds.items()
    }
    if own := [segments for segments in scan if _without_jumps(segments) != segments]:
        chances["an Evolution"] = min(engine.jump_probability(s, Noise(), None) for s in own)
    n_trajectories = outcome.n_samples * (equations.solver.ntraj or 1)
    for name, chance in chances.items():
        if chance > _NEGLIGIBLE_CHANCE and chance * n_trajectories < _FEWEST_JUMPS:
            warn(
                f"only about {chance * n_trajectories:.2g} of the trajectories had a jump from "
                f"{name}, too few for the error bars to show their noise; raise options['ntraj'] "
                "or n_samples, or use mesolve"
            )


def _without_jumps(segments: Segments) -> Segments:
    return tuple(s.replace(c_ops=None) if isinstance(s, Evolution) else s for s in segments)
