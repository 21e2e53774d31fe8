"""A clock: atoms, trap, temperatures and probe beam."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from ... import _costs
from ..._checks import Array, integer, positive, warn
from ..._memory import require_memory
from ..._streams import SITES, checked_seed, even_block, site_numbers
from ...spins._model import SpinModel, site_at
from ...spins._sites import SiteBatch
from .._numbers import DEPTH, MISALIGNMENT, NU_R, NU_Z, T_R, T_Z, TEMPERATURE
from .._scattering import Lengths, Strengths
from .._species import SR87, Species
from .._trap import PancakeTrap
from ..lattice._clock import LatticeClock
from ._couplings import carrier, pair_integrals, strengths, thermal_integrals
from ._levels import ThermalLevels
from ._overlaps import TABLE_SIZE
from ._sampling import checked_modes, quasi_random_sites, random_sites

_DEGENERATE = 0.5  # atoms in the lowest mode, from which a Boltzmann gas is no good model
_thermal_levels = functools.lru_cache(maxsize=32)(ThermalLevels)


@dataclass(frozen=True, kw_only=True, repr=False)
class Clock(PancakeTrap):
    """A one-dimensional optical lattice clock, whose sites are harmonic traps.

    Real sites are wider than that; see `anharmonic`.

    Parameters
    ----------
    nu_z, nu_r : float
        Axial and radial trap frequency in Hz.
    T_z, T_r : float
        Axial and radial temperature in K.
    misalignment : float
        Angle between the probe and the lattice axis, in radians.
    species : Species
    scattering : Scattering or BosonScattering, optional
        By default the species' own.
    depth : float, optional
        Lattice depth in recoil energies; no atom has more energy. By default the depth of a
        standing wave with this ``nu_z``.
    calibration : {"thermal", "site"}
        Pulse areas are set on the thermal mean Rabi factor, as in a lab, or on the mean of each
        site's own atoms, as in the MBSED paper.

    Examples
    --------
    >>> clock = olc.Clock(nu_z=66e3, nu_r=250, T_z=3e-6, T_r=3e-6, misalignment=10e-3)
    >>> round(clock.rabi_spread, 3)
    0.387
    """

    nu_z: float
    nu_r: float
    T_z: float
    T_r: float
    misalignment: float = 0
    species: Species = SR87
    scattering: Lengths | None = None
    depth: float | None = None
    calibration: str = "thermal"

    _numbers = (NU_Z, NU_R, T_Z, T_R, TEMPERATURE, MISALIGNMENT, DEPTH)

    def __post_init__(self) -> None:
        self._store(
            nu_z=positive("nu_z", self.nu_z, "Hz"),
            nu_r=positive("nu_r", self.nu_r, "Hz"),
            depth=None if self.depth is None else positive("depth", self.depth, "recoil energies"),
        )
        super().__post_init__()
        _ = self._levels  # checks that the trap holds atoms

    @property
    def depth_hz(self) -> float:
        """Lattice depth U/h in Hz."""
        recoil = self.species._recoil(self.species.lattice_wavelength)
        return self.nu_z**2 / (4 * recoil) if self.depth is None else self.depth * recoil

    def anharmonic(self) -> LatticeClock:
        """Return the real lattice that has the same ν_z, ν_r and temperatures.

        A ``depth`` below the one that ν_z implies becomes its ``cutoff``.
        """
        recoil = self.species._recoil(self.species.lattice_wavelength)
        depth = (self.nu_z / (2 * recoil)) ** 2
        speed = math.sqrt(depth * constants.h * recoil / self.species.mass)
        shared = ("T_z", "T_r", "misalignment", "species", "scattering", "calibration")
        return LatticeClock(
            depth=depth,
            waist=speed / (math.pi * self.nu_r),
            cutoff=min(1, (self.depth or depth) / depth),
            **{name: getattr(self, name) for name in shared},
        )

    def sample_modes(self, n_atoms: int, n_samples: int, seed: int | None = None) -> Array:
        """Draw thermal sites: a canonical gas of fermions, or independent bosons.

        Parameters
        ----------
        n_atoms, n_samples : int
            Atoms on each site, and number of sites.
        seed : int, optional
            Fixes site k, however many are drawn.

        Returns
        -------
        ndarray of int, shape (n_samples, n_atoms, 3)
            n_x, n_y and n_z. The probe is tilted towards x.
        """
        n_atoms = integer("n_atoms", n_atoms, 1)
        n_samples = integer("n_samples", n_samples, 1)
        require_memory(
            160 * n_atoms * n_samples,
            f"drawing {n_samples:,} sites of {n_atoms:,} atoms",
            "use an Ensemble, which draws them as they are needed",
        )
        return self._draw(n_atoms, checked_seed(seed), 0, n_samples)

    def site(self, modes: Any) -> SpinModel:
        """Return the spin model of atoms in the given modes.

        Parameters
        ----------
        modes : array_like of int, shape (n_atoms, 3)
            n_x, n_y and n_z of each atom.
        """
        checked = checked_modes(modes, self._lengths._is_exclusive)
        if np.ndim(modes) != 2:
            raise ValueError(
                f"modes must have shape (n_atoms, 3), got {checked.shape}; for several sites use "
                "Ensemble.from_modes"
            )
        sites = self._sites(checked, loss=True)
        self._warn_of_limits(sites)
        return site_at(sites, 0)

    @property
    def _real_coupling_ratio(self) -> float:
        try:
            return self.anharmonic()._main_strength / self._main_strength
        except (ValueError, ZeroDivisionError):  # No real lattice is like it.
            return math.nan

    @property
    def _levels(self) -> ThermalLevels:
        return _thermal_levels(self.nu_z, self.nu_r, self.T_z, self.T_r, self.depth_hz)

    def _draw(self, n_atoms: int, seed: int, start: int, stop: int) -> Array:
        if not self._lengths._is_exclusive:
            return self._levels.modes(site_numbers(n_atoms, seed, start, stop, SITES))
        return random_sites(self._levels, n_atoms, seed, start, stop)

    def _draw_evenly(self, n_atoms: int, seed: int, block: int) -> Array:
        if not self._lengths._is_exclusive:
            return self._levels.modes(even_block(n_atoms, seed, block))
        return quasi_random_sites(self._levels, n_atoms, seed, block)

    def _pair_strengths(self, draws: Array) -> Strengths:
        return strengths(pair_integrals(draws), self.species.mass, self.nu_r, self.nu_z)

    def _mean_strengths(self, n_atoms: int) -> Strengths:
        exclusive = self._lengths._is_exclusive
        if exclusive and n_atoms > 1 and self._levels.coincidence > 1 - 1e-9:
            raise ValueError(
                f"n_atoms={n_atoms} is too many for this trap, in which only one mode is "
                "thermally occupied (Pauli exclusion); raise the temperature"
            )
        integrals = thermal_integrals(self._levels, exclusive)
        return strengths(integrals, self.species.mass, self.nu_r, self.nu_z)

    def _warn_of_mean_site(self, site: SpinModel) -> None:
        super()._warn_of_mean_site(site)
        filling = self._filling(site.n_atoms)
        if self._lengths._is_exclusive and site.n_atoms > 2 and filling > _DEGENERATE:
            warn(
                f"the thermal means are those of a Boltzmann gas, but {site.n_atoms} atoms would "
                f"fill the lowest mode {filling:.2g} times, so Fermi degeneracy matters; sample "
                "the sites, as method='auto' does"
            )

    def _filling(self, n_atoms: int) -> float:
        """Return how many of an atom's partners a Boltzmann gas would put in the lowest mode."""
        return (n_atoms - 1) * self._levels.shells[0, 0]

    def _warn_of_limits(self, sites: SiteBatch) -> None:
        super()._warn_of_limits(sites)
        if not self._lengths._is_exclusive and (n := self._filling(sites.n_atoms)) > _DEGENERATE:
            warn(
                f"{sites.n_atoms} atoms would fill the lowest mode {n:.2g} times, but bosons are "
                "drawn independently, without Bose degeneracy; for atoms in one mode give their "
                "couplings to Ensemble.from_sites"
            )

    @property
    def _described(self) -> str:
        return f"trap {self.nu_z / 1e3:g} kHz x {self.nu_r:g} Hz"

    def _carriers(self, n_x: Array, n_z: Array) -> Array:
        recoil = self.species._recoil(self.species.clock_wavelength)
        radial = carrier(recoil * math.sin(self.misalignment) ** 2 / self.nu_r, n_x)
        return radial * carrier(recoil * math.cos(self.misalignment) ** 2 / self.nu_z, n_z)

    def _rabi_factors(self, draws: Array) -> Array:
        return self._carriers(draws[..., 0], draws[..., 2])

    def _rabi_distribution(self) -> tuple[Array, Array]:
        weights = self._levels.driven_modes
        n_z = np.arange(len(weights))[:, None]
        n_x = np.arange(weights.shape[1])
        return self._carriers(n_x, n_z).ravel(), weights.ravel()

    def _site_cost(self, n_atoms: int) -> float:
        untabulated = float(self._levels.driven_modes[:, TABLE_SIZE:].sum())
        per_pair = _costs.HARMONIC_PAIR + _costs.HARMONIC_HIGH_PAIR * untabulated
        return _costs.HARMONIC_ATOM * n_atoms + n_atoms**2 * per_pair


NTSC = Clock(nu_z=66e3, nu_r=250, T_z=3e-6, T_r=3e-6, misalignment=10e-3)
JILA = Clock(nu_z=80e3, nu_r=450, T_z=1.5e-6, T_r=3e-6, misalignment=5e-3)
