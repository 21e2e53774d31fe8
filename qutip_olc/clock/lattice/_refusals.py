"""What a real lattice refuses: numbers out of range, a gas without atoms, and a failing fold."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import constants

from ..._checks import Array
from .._trap import Neighbours
from ._potential import least_depth, potential

if TYPE_CHECKING:
    from ._clock import LatticeClock

_DEEPEST = 1e4  # recoils
_WIDEST = 0.01  # m
_GRAVITY = 0.5, 100.0  # m/s²; below, the states reach over too many sites
_FOLD_ERROR = 0.01  # of the shift; above it the fold of the neighbours is refused


def check_ranges(clock: "LatticeClock") -> None:
    """Refuse a depth, a waist, a gravity or a cutoff that cannot be meant."""
    for name, depth in clock._depths.items():
        if depth > _DEEPEST:
            raise ValueError(
                f"{name} is in recoil energies and at most {_DEEPEST:g}, got {depth:g}; for "
                f"{depth:g} Hz use {name}={depth * constants.h / clock._recoil:.4g}"
            )
        if clock.lowest_depth is not None and clock.lowest_depth > depth:
            raise ValueError(
                f"lowest_depth={clock.lowest_depth:g} is above {name}={depth:g}, but it is the "
                "lowest depth of the whole ramp; lower it, or leave it out if there is no dip"
            )
    if clock.gravity_across > _GRAVITY[1]:
        raise ValueError(
            f"gravity_across is in m/s² and at most {_GRAVITY[1]:g}, got "
            f"{clock.gravity_across:g}; use 9.8 for a level lattice"
        )
    if not clock.species.lattice_wavelength < clock.waist <= _WIDEST:
        hint = f"for {clock.waist:g} µm use waist={clock.waist:g}e-6"
        raise ValueError(
            f"waist is in m, from a wavelength to {_WIDEST:g}; got {clock.waist:g}; "
            + (hint if clock.waist > 1 else "give one such as waist=50e-6")
        )
    if clock.gravity and not _GRAVITY[0] <= clock.gravity <= _GRAVITY[1]:
        raise ValueError(
            f"gravity is in m/s², from {_GRAVITY[0]} to {_GRAVITY[1]:g}; got {clock.gravity:g}. "
            "Use 9.8 for a vertical lattice; a level one has gravity_across=9.8 instead"
        )
    if clock.cutoff > 1:
        raise ValueError(f"cutoff is a share of the depth, at most 1; got {clock.cutoff:g}")


def why_no_atom_is_held(clock: "LatticeClock") -> str:
    """Return the cause and a remedy, for a lattice that binds no atom."""
    name, depth = min(clock._depths.items(), key=lambda item: item[1])
    if potential(depth, clock._pull).pockets:  # Only the cutoff is to blame.
        name = "loading_depth" if clock.loading_depth else "depth"
        depth = clock._depths[name]
    elif clock.gravity_across:
        least = least_depth(clock._pull, _DEEPEST)
        remedy = f"it needs a depth of at least {1.01 * least:.3g} recoils, or"
        return (
            f"{name}={depth:g} is too weak to hold atoms against gravity_across="
            f"{clock.gravity_across:g} in a waist of {clock.waist * 1e6:.3g} µm; "
            f"{remedy if math.isfinite(least) else 'it needs'} a smaller waist"
        )
    elif len(clock._depths) > 1:
        return (
            f"{name}={depth:g} has no bound band, so the ramp leaves no atom; raise it above "
            f"{1.01 * least_depth(0, _DEEPEST):.2g} recoil energies"
        )
    kelvin = depth * constants.k / clock._recoil
    hint = f"; for {depth:g} K use {name}={kelvin:.4g}" if depth < 1e-2 else ""
    return (
        f"{name}={depth:g} with cutoff={clock.cutoff:g} leaves no bound band; raise them. The "
        f"depth is in recoil energies{hint}"
    )


def require_valid_fold(clock: "LatticeClock", n_atoms: int, seconds: float, loss: bool) -> None:
    """Refuse a shift for which the fold of the neighbours fails.

    The pairs of a site carry the neighbours' shift for all atoms. A pair's signal is linear in
    its phase φ only up to terms of the relative size φ²/3, and that part is then lost.
    """
    if clock._neighbours is None:
        return
    fold = clock._fold
    if fold is None and math.isinf(clock._largest_fold):
        raise ValueError(
            "single atoms collide only between sites, which takes the thermal integral, and "
            "this run has none; use built-in pulses, calibration='thermal' and the default "
            "method and options, without noise or terms of your own"
        )
    if fold is None:
        return
    alone = clock._with_neighbours(Neighbours(1.0, 0 * fold))

    def mean_rates(lattice: "LatticeClock") -> Array:
        pair = lattice._pair_couplings(lattice._mean_strengths(n_atoms))
        return np.array([pair.C, pair.X, pair.loss_rates if loss else 0.0])

    total = mean_rates(clock)
    on_site = mean_rates(alone)
    folded_size = np.linalg.norm(total - on_site)
    whole_size = max(folded_size, np.linalg.norm(total), np.linalg.norm(on_site))
    phase = whole_size * seconds
    if folded_size * min(1, phase**2 / 3) > _FOLD_ERROR * whole_size:
        raise ValueError(
            "collisions between sites are folded into the pairs on one site, which holds while "
            f"a pair's phase is small. Here it is {phase:.2g} rad, with "
            f"{fold[0]:.3g} neighbouring pairs for each pair on a site; use a "
            "shorter sequence, or method='first_order'"
        )
