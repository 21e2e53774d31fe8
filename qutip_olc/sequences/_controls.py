"""What varies during a pulse: its envelope, its phase and its detuning.

Whatever a user gives becomes up to three "controls", functions on 0..1 that enter linearly:

    H(t) = H₀ − 2πΩ₀ Σ fᵢ [x(t) Sᵢ(φ) + y(t) Sᵢ(φ + π/2)] − 2π z(t) Sᶻ

Here S(φ) = cos φ Sˣ + sin φ Sʸ, and φ and H₀ are those of the pulse's `Drive`. With an envelope
alone, x is that envelope. A pulse that has y or z too is called "chirped".
"""

import math
from typing import Any, Literal

import numpy as np
from scipy import special

from .._checks import Array, finite
from .._profile import Profile
from .._units import magnitude
from ._envelopes import checked_envelope, equivalent_steps

Axis = Literal["x", "y", "z"]
Controls = dict[Axis, Profile]
QUADRATURES = {"x": 0.0, "y": math.pi / 2}  # what each adds to the phase of the drive

_STEP_RADIANS = 12.0  # of a chirped pulse, for which a staircase has its usual number of steps
_MOST_INTERVALS = 2000
_NODES, _WEIGHTS = special.roots_sh_legendre(8)


def checked_course(name: str, value: Any, unit: str) -> Any:
    """Return a number, a function on 0..1, or the spline through samples."""
    if callable(value) or isinstance(value, list | tuple) or np.ndim(magnitude(value)):
        return checked_envelope(value, name, unit)
    return finite(name, value, unit)


def controls_of(envelope: Profile | None, phase: Profile | None, sweep: Profile | None) -> Controls:
    """Return the controls of a pulse. Each argument is None if that quantity is constant.

    ``sweep`` is the detuning in Hz. Its mean belongs to H₀, so z is the rest.
    """
    if phase is None and sweep is None:
        return {} if envelope is None else {"x": envelope}
    height = envelope or Profile.constant(1.0)
    controls: Controls = {"x": height}
    if phase is not None:
        knots = np.union1d(height.edges, phase.edges)
        controls["x"] = Profile.of(lambda x: height.at(x) * np.cos(phase.at(x)), knots)
        controls["y"] = Profile.of(lambda x: height.at(x) * np.sin(phase.at(x)), knots)
    if sweep is not None:
        controls["z"] = sweep.raised(-sweep.mean)
    return controls


def largest_sweep(controls: Controls, seconds: float) -> float:
    """Return about how many Hz the light of a pulse strays from its mean frequency."""
    hertz = 0.0
    if "z" in controls:
        hertz += np.abs(controls["z"].outline()[1]).max()
    if "y" in controls and seconds:
        x, quadrature = controls["y"].outline()
        phases = (
            np.unwrap(2 * np.arctan2(quadrature, controls["x"].at(x))) / 2
        )  # Signs are no turn.
        # A phase that turns evenly is a detuning. One that speeds up reaches about twice that.
        hertz += np.ptp(phases) / (math.pi * seconds)
    return float(hertz)


def chirp_steps(controls: Controls, count: int, radians: float) -> tuple[Array, dict[Axis, Array]]:
    """Return the widths of constant steps that stand in for a chirp, and each control's heights.

    ``radians`` is about the angle by which the pulse turns an atom. Each interval gets two steps
    with the heights mean ∓ 4·(first moment). That is the commutator-free Magnus method, whose error
    falls as the fourth power of the width (Blanes and Moan, Appl. Numer. Math. 56, 1519, 2006).
    """
    n_intervals = min(math.ceil(count / 2 * max(1, radians / _STEP_RADIANS)), _MOST_INTERVALS)
    cuts = [np.linspace(0, 1, n_intervals + 1)]
    for profile in controls.values():
        if not profile.is_smooth:
            widths, _ = equivalent_steps(profile, count)
            cuts += [np.cumsum(widths), profile.jumps]
    edges = np.unique(np.concatenate(cuts).round(12))
    widths = np.diff(edges)
    nodes = edges[:-1, None] + np.outer(widths, _NODES)
    heights = {}
    for axis, profile in controls.items():
        mean = np.diff(profile.integral(edges)) / widths
        values = profile.at(nodes.ravel()).reshape(nodes.shape)
        moment = values @ (_WEIGHTS * (_NODES - 0.5))
        heights[axis] = np.stack([mean - 4 * moment, mean + 4 * moment], axis=1).ravel()
    return np.repeat(widths / 2, 2), heights
