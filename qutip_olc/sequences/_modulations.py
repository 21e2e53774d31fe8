"""What varies during a pulse: its envelope, its phase and its detuning.

Whatever a user gives becomes up to three "modulations", functions on 0..1 that enter linearly:

    H(t) = H₀ − 2πΩ₀ Σ fᵢ [x(t) Sᵢ(φ) + y(t) Sᵢ(φ + π/2)] − 2π z(t) Sᶻ

Here S(φ) = cos φ Sˣ + sin φ Sʸ, and φ and H₀ are those of the pulse's `Drive`. With an envelope
alone, x is that envelope. A pulse that has y or z too is called "chirped".
"""

import math
from typing import Literal

import numpy as np
from scipy import special

from .._checks import Array
from .._profile import Profile

Axis = Literal["x", "y", "z"]
Modulations = dict[Axis, Profile]
QUADRATURES = {"x": 0.0, "y": math.pi / 2}  # what each adds to the phase of the drive

_STEP_RADIANS = 12.0  # of a chirped pulse, for which a staircase has its usual number of steps
_MOST_INTERVALS = 2000
_NODES, _WEIGHTS = special.roots_sh_legendre(8)


def modulations_of(
    envelope: Profile | None, phase: Profile | None, sweep: Profile | None
) -> Modulations:
    """Return the modulations of a pulse. Each argument is None if that quantity is constant.

    ``sweep`` is the detuning in Hz. Its mean belongs to H₀, so z is the rest.
    """
    if phase is None and sweep is None:
        return {} if envelope is None else {"x": envelope}
    height = envelope or Profile.constant(1.0)
    modulations: Modulations = {"x": height}
    if phase is not None:
        knots = np.union1d(height.edges, phase.edges)
        modulations["x"] = Profile.of(lambda x: height.at(x) * np.cos(phase.at(x)), knots)
        modulations["y"] = Profile.of(lambda x: height.at(x) * np.sin(phase.at(x)), knots)
        # These knots crowd around each jump, and say nothing about the narrowest feature.
        resolution = min(height.resolution, phase.resolution)
        modulations = {axis: c.replace(resolution=resolution) for axis, c in modulations.items()}
    if sweep is not None:
        modulations["z"] = sweep.raised(-sweep.mean)
    return modulations


def largest_sweep(modulations: Modulations, seconds: float) -> float:
    """Return about how many Hz the light of a pulse strays from its mean frequency."""
    hertz = 0.0
    if "z" in modulations:
        hertz += np.abs(modulations["z"].outline()[1]).max()
    if "y" in modulations and seconds:
        x, quadrature = modulations["y"].outline()
        phases = (
            np.unwrap(2 * np.arctan2(quadrature, modulations["x"].at(x))) / 2
        )  # Signs are no turn.
        # A phase that turns evenly is a detuning. One that speeds up reaches about twice that.
        hertz += np.ptp(phases) / (math.pi * seconds)
    return float(hertz)


def chirp_steps(
    modulations: Modulations, count: int, radians: float
) -> tuple[Array, dict[Axis, Array]]:
    """Return the widths of constant steps that stand in for a chirp, and each modulation's heights.

    ``radians`` is about the angle by which the pulse turns an atom. Each interval gets two steps
    with the heights mean ∓ 4·(first moment). That is the commutator-free Magnus method, whose error
    falls as the fourth power of the width (Blanes and Moan, Appl. Numer. Math. 56, 1519, 2006).
    """
    n_intervals = min(math.ceil(count / 2 * max(1, radians / _STEP_RADIANS)), _MOST_INTERVALS)
    cuts = [np.linspace(0, 1, n_intervals + 1)]
    for profile in modulations.values():
        if not profile.is_smooth:
            widths, _ = equivalent_steps(profile, count)
            cuts += [np.cumsum(widths), profile.jumps]
    edges = np.unique(np.concatenate(cuts).round(12))
    widths = np.diff(edges)
    nodes = edges[:-1, None] + np.outer(widths, _NODES)
    heights = {}
    for axis, profile in modulations.items():
        mean = np.diff(profile.integral(edges)) / widths
        values = profile.at(nodes.ravel()).reshape(nodes.shape)
        moment = values @ (_WEIGHTS * (_NODES - 0.5))
        heights[axis] = np.stack([mean - 4 * moment, mean + 4 * moment], axis=1).ravel()
    return np.repeat(widths / 2, 2), heights


def equivalent_steps(profile: Profile, count: int) -> tuple[Array, Array]:
    """Return the widths and heights of square steps that follow an envelope."""
    if profile.is_smooth:
        grid = (np.arange(8 * count) + 0.5) / (8 * count)
        heights = np.reshape([profile(x) for x in grid.tolist()], (count, 8)).mean(axis=1)
        return np.full(count, 1 / count), heights
    # Time, area and change get a third of the steps each, and every step keeps its area.
    x, y = profile.outline()
    shares = (np.diff(x), np.diff(x) * np.abs(y[1:] + y[:-1]), np.abs(np.diff(y)))
    progress = np.append(0, np.cumsum(sum(s / (s.sum() or 1) for s in shares)))
    edges = np.interp(np.linspace(0, progress[-1], 3 * count + 1), progress, x)
    edges = np.unique(np.append(edges.round(12), [0, 1]))
    return np.diff(edges), np.diff(profile.integral(edges)) / np.diff(edges)
