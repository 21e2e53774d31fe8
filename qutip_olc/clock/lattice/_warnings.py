"""Where the model of a real lattice ends: tunnelling, degeneracy and barely bound atoms."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import constants, special

from ..._checks import warn
from ...spins._sites import SiteBatch
from ._axial import band_widths, basis_size

if TYPE_CHECKING:
    from ._clock import LatticeClock

OTHER_CUTOFF = 0.8  # by which the weight of the barely bound atoms is judged
_DEGENERATE = 0.2  # atoms in the lowest mode
_HANGS = 0.1  # the relative change of the coupling with that cutoff, from which we warn
_BAND_ERROR = 0.01  # of the mean Rabi factor; above it tunnelling in higher bands warns


def warn_of_tunnelling(clock: "LatticeClock", seconds: float) -> None:
    """Say if the atoms of a lattice without gravity tunnel within so long a sequence."""
    if clock.gravity:
        return
    in_recoils = band_widths(np.array([clock.depth]), basis_size(clock.depth), 1).item()
    width = in_recoils * clock._recoil / constants.h
    if width * seconds > 1:
        warn(
            f"the ground band is {width:.2g} Hz wide at {clock.depth:g} recoils, and the line "
            f"only about {1 / seconds:.2g} Hz, so the atoms tunnel from site to site, which "
            "this model leaves out; give gravity if it has a part along the lattice"
        )


def warn_of_higher_bands(clock: "LatticeClock") -> None:
    """Say if, under gravity, so many atoms are in higher bands that their tunnelling matters."""
    if clock.gravity and _error_from_higher_bands(clock) > _BAND_ERROR:
        warn(
            f"{1 - clock.band_shares[0]:.1%} of the atoms are in higher bands, which tunnel at "
            "this depth but are modelled in one well each. Their Rabi factors and couplings "
            f"are too large, by about {_error_from_higher_bands(clock):.0%} of the mean; lower "
            "T_z or the cutoff, if the experiment does"
        )


@functools.lru_cache(maxsize=32)
def _error_from_higher_bands(clock: "LatticeClock") -> float:
    """The share of the mean Rabi factor that the higher bands would lose by tunnelling.

    A Wannier–Stark state in a band of width W has the carrier J₀(W sin(φ/2)/tilt) of that of
    one well, where φ is the step of the probe's phase from site to site.
    """
    gas = clock._gas
    depths = gas.potential.local_depths(gas.middles)
    widths = band_widths(depths, basis_size(clock.depth), gas.n_bands)
    reach = widths * abs(math.sin(math.pi * clock._probe.real / 2)) / clock._tilt
    lost = np.minimum(1 - special.j0(reach), 1)  # (bands, cells)
    atoms = gas.thermal_cells[0]
    return float((atoms * lost)[1:].sum())


@functools.lru_cache(maxsize=32)
def _change_with_cutoff(clock: "LatticeClock") -> float:
    plain = clock.replace(gravity=0)
    try:
        return plain.replace(cutoff=OTHER_CUTOFF)._main_strength / plain._main_strength - 1
    except ValueError:  # no atom is left
        return -1.0


def warn_of_gas(clock: "LatticeClock", sites: SiteBatch) -> None:
    """Say if the gas of these sites is degenerate, or hangs on its barely bound atoms."""
    modes = clock._gas.states * (clock._wave_number * clock.waist) ** 2 / 8
    if (filling := (sites.n_atoms - 1) / modes) > _DEGENERATE:
        remedy = (
            "; a Clock samples the Fermi gas exactly" if clock._used_lengths._is_exclusive else ""
        )
        warn(
            f"{sites.n_atoms} atoms would fill the lowest mode {filling:.2g} times, and "
            f"classical orbits know no {clock._used_lengths._statistics} degeneracy{remedy}"
        )
    if clock.cutoff == 1 and sites.n_atoms > 1 and abs(_change_with_cutoff(clock)) > _HANGS:
        warn(
            f"the result hangs on the barely bound atoms: cutoff={OTHER_CUTOFF} changes the "
            f"mean coupling by {_change_with_cutoff(clock):+.0%}. Give the cutoff that your "
            "loading leaves; until then, shift_budget counts that change as an error"
        )
