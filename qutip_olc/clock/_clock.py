"""A clock: atoms, trap, temperatures and probe beam."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import (
    Array,
    Parameters,
    choice,
    finite,
    instance,
    integer,
    non_negative,
    positive,
    warn,
)
from .._memory import require_memory
from ..spins._model import SpinModel, site_at
from ..spins._sites import SiteBatch
from ._calibration import ExcitationCurve
from ._couplings import (
    Integrals,
    as_matrices,
    carrier,
    coefficients,
    pair_integrals,
    thermal_integrals,
)
from ._levels import ThermalLevels
from ._overlaps import TABLE_SIZE
from ._sampling import (
    checked_modes,
    checked_seed,
    quasi_block_size,
    quasi_random_sites,
    random_sites,
)
from ._species import SR87, Scattering, Species

CALIBRATIONS = ("thermal", "site")
_MAX_TEMPERATURE = 1e-3
_MAX_MISALIGNMENT = 0.5
_FROZEN_MOTION = (
    0.1  # largest collision energy per atom, over the trap frequency, without a warning
)

_thermal_levels = functools.lru_cache(maxsize=32)(ThermalLevels)


@dataclass(frozen=True, kw_only=True)
class Clock(Parameters):
    """A one-dimensional optical lattice clock, whose sites are harmonic traps.

    Parameters
    ----------
    nu_z, nu_r : float
        Axial and radial trap frequency in Hz.
    T_z, T_r : float
        Axial and radial temperature in K.
    misalignment : float
        Angle between the probe and the lattice axis, in radians.
    species : Species
    scattering : Scattering, optional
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
    scattering: Scattering | None = None
    depth: float | None = None
    calibration: str = "thermal"

    def __post_init__(self) -> None:
        self._store(
            nu_z=positive("nu_z", self.nu_z, "Hz"),
            nu_r=positive("nu_r", self.nu_r, "Hz"),
            T_z=_temperature("T_z", self.T_z),
            T_r=_temperature("T_r", self.T_r),
            misalignment=non_negative("misalignment", self.misalignment, "rad"),
            depth=None if self.depth is None else positive("depth", self.depth, "recoil energies"),
        )
        if self.misalignment > _MAX_MISALIGNMENT:
            raise ValueError(
                f"misalignment is in radians and at most {_MAX_MISALIGNMENT}, got "
                f"{self.misalignment:g}; for {self.misalignment:g} mrad use "
                f"misalignment={self.misalignment:g}e-3"
            )
        choice("calibration", self.calibration, CALIBRATIONS)
        instance("species", self.species, Species, "SR87")
        if self.scattering is None and self.species.scattering is None:
            raise ValueError(
                f"{self.species.name} has no built-in scattering lengths; give them in Bohr radii "
                "as scattering=Scattering(a_eg=..., b_gg=..., b_eg=..., b_ee=...)"
            )
        if self.scattering is None:
            self._store(scattering=self.species.scattering)
        instance("scattering", self.scattering, Scattering, "MBSED_FIT")
        _ = self._levels  # checks that the trap holds atoms

    def replace(self, **changes: Any) -> "Clock":
        """Return a validated copy with the given fields changed.

        Another species brings its own scattering lengths, unless ``scattering`` is given too.
        """
        if changes.get("species", self.species) != self.species:
            changes = {"scattering": None} | changes
        return super().replace(**changes)

    @property
    def depth_hz(self) -> float:
        """Lattice depth U/h in Hz."""
        recoil = self.species._recoil(self.species.lattice_wavelength)
        return self.nu_z**2 / (4 * recoil) if self.depth is None else self.depth * recoil

    @functools.cached_property
    def mean_rabi_factor(self) -> float:
        """Thermal mean f̄ of an atom's Rabi frequency over the bare one."""
        factors, weights = self._rabi_distribution()
        return float(weights @ factors)

    @property
    def rabi_spread(self) -> float:
        """Thermal standard deviation of the Rabi frequency over its mean, ΔΩ/Ω̄."""
        factors, weights = self._rabi_distribution()
        return math.sqrt(weights @ (factors / self.mean_rabi_factor - 1) ** 2)

    def pulse_area(self, excitation: float, n_atoms: int | None = None) -> float:
        """Return the smallest area of a resonant pulse that excites this fraction of the atoms.

        Parameters
        ----------
        excitation : float
            Thermal mean of the excited fraction, without collisions.
        n_atoms : int, optional
            Matters only with ``calibration="site"``, where the fraction depends on the atom
            number and is sampled to about 1e-3. Without it, the limit of many atoms is taken.

        Returns
        -------
        float
            In radians.
        """
        return self._excitation_curve(n_atoms).area(finite("excitation", excitation))

    def sample_modes(self, n_atoms: int, n_samples: int, seed: int | None = None) -> Array:
        """Draw thermal sites. A site with two atoms in one mode is drawn again whole.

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
        n_atoms, n_samples = integer("n_atoms", n_atoms, 1), integer("n_samples", n_samples, 1)
        require_memory(
            160 * n_atoms * n_samples,
            f"drawing {n_samples:,} sites of {n_atoms:,} atoms",
            "use an Ensemble, which draws them as they are needed",
        )
        return random_sites(self._levels, n_atoms, checked_seed(seed), 0, n_samples)

    def site(self, modes: Any) -> SpinModel:
        """Return the spin model of atoms in the given modes.

        Parameters
        ----------
        modes : array_like of int, shape (n_atoms, 3)
            n_x, n_y and n_z of each atom.
        """
        checked = checked_modes(modes)
        if np.ndim(modes) != 2:
            raise ValueError(
                f"modes must have shape (n_atoms, 3), got {checked.shape}; for several sites use "
                "Ensemble.from_modes"
            )
        sites = self._sites(checked, loss=True)
        self._check_frozen_motion(sites)
        return site_at(sites, 0)

    def collective_site(self, n_atoms: int) -> SpinModel:
        """Return the site of ``n_atoms`` whose coefficients are all the exact thermal means."""
        n_atoms = integer("n_atoms", n_atoms, 1)
        if n_atoms > 1 and self._levels.coincidence > 1 - 1e-9:
            raise ValueError(
                f"n_atoms={n_atoms} is too many for this trap, in which only one mode is "
                "thermally occupied (Pauli exclusion); raise the temperature"
            )
        J, C, X, loss = self._coefficients(thermal_integrals(self._levels))
        site = SpinModel(J, C, X, np.full(n_atoms, self.mean_rabi_factor), loss_rates=loss)
        self._check_frozen_motion(site._batch)
        return site

    @property
    def _levels(self) -> ThermalLevels:
        return _thermal_levels(self.nu_z, self.nu_r, self.T_z, self.T_r, self.depth_hz)

    @property
    def _lengths(self) -> Scattering:
        assert self.scattering is not None
        return self.scattering

    def _coefficients(self, integrals: Integrals) -> tuple[Array, Array, Array, Array]:
        return coefficients(integrals, self.species.mass, self.nu_r, self.nu_z, self._lengths)

    def _rabi_factors(self, n_x: Array, n_z: Array) -> Array:
        recoil = self.species._recoil(self.species.clock_wavelength)
        radial = carrier(recoil * math.sin(self.misalignment) ** 2 / self.nu_r, n_x)
        return radial * carrier(recoil * math.cos(self.misalignment) ** 2 / self.nu_z, n_z)

    def _rabi_distribution(self) -> tuple[Array, Array]:
        weights = self._levels.driven_modes
        n_z, n_x = np.arange(len(weights))[:, None], np.arange(weights.shape[1])
        return self._rabi_factors(n_x, n_z).ravel(), weights.ravel()

    def _sampled_rabi_factors(self, n_atoms: int) -> Array:
        """Those of a fixed, representative set of sites, as (sites, atoms)."""
        blocks = range(1 + 50_000 // (n_atoms * quasi_block_size(n_atoms)))
        modes = np.concatenate([quasi_random_sites(self._levels, n_atoms, 0, b) for b in blocks])
        return self._rabi_factors(modes[..., 0], modes[..., 2])

    def _excitation_curve(self, n_atoms: int | None) -> ExcitationCurve:
        n_atoms = None if n_atoms is None else integer("n_atoms", n_atoms, 1)
        return _excitation_curve(self, n_atoms if self.calibration == "site" else None)

    def _sites(self, modes: Array, loss: bool = False) -> SiteBatch:
        n_sites, n_atoms, _ = modes.shape
        require_memory(
            120 * n_sites * n_atoms**2,
            f"the couplings of {n_sites * n_atoms:,} atoms",
            "use method='collective' or Clock.collective_site",
        )
        values = self._coefficients(pair_integrals(modes))
        J, C, X = (as_matrices(pairs, n_atoms) for pairs in values[:3])
        factors = self._rabi_factors(modes[..., 0], modes[..., 2])
        own = self.calibration == "site"
        reference = factors.mean(axis=1) if own else np.full(n_sites, self.mean_rabi_factor)
        loss_rates = as_matrices(values[3], n_atoms) if loss else None
        return SiteBatch(J, C, X, factors, np.abs(reference), loss_rates)

    def _site_cost(self, n_atoms: int) -> float:
        """Modelled seconds to draw a site and find its couplings."""
        untabulated = float(self._levels.driven_modes[:, TABLE_SIZE:].sum())
        return 2e-7 * n_atoms + n_atoms**2 * (4e-8 + 3e-5 * untabulated)

    def _check_frozen_motion(self, sites: SiteBatch) -> None:
        rates = (np.abs(matrix.sum(axis=2)).mean() for matrix in (sites.J, sites.C, sites.X))
        energy, trap = max(rates) / (2 * math.pi), min(self.nu_r, self.nu_z)
        if energy > _FROZEN_MOTION * trap:
            warn(
                f"the collision energy per atom, {energy:.3g} Hz with {sites.n_atoms} atoms, "
                f"approaches the trap frequency of {trap:g} Hz; collisions then change the "
                "motional modes, and the spin model stops being valid"
            )


@functools.lru_cache(maxsize=32)
def _excitation_curve(clock: Clock, n_atoms: int | None) -> ExcitationCurve:
    if n_atoms is None:
        factors, weights = clock._rabi_distribution()
        return ExcitationCurve(factors / clock.mean_rabi_factor, weights)
    factors = clock._sampled_rabi_factors(n_atoms)
    ratios = (factors / factors.mean(axis=1, keepdims=True)).ravel()
    return ExcitationCurve(ratios, np.full(len(ratios), 1 / len(ratios)))


def _temperature(name: str, value: Any) -> float:
    kelvin = positive(name, value, "K")
    if kelvin > _MAX_TEMPERATURE:
        raise ValueError(
            f"{name} is in kelvin and at most {_MAX_TEMPERATURE:g}, got {kelvin:g}; "
            f"for {kelvin:g} µK use {name}={kelvin:g}e-6"
        )
    return kelvin


NTSC = Clock(nu_z=66e3, nu_r=250, T_z=3e-6, T_r=3e-6, misalignment=10e-3)
JILA = Clock(nu_z=80e3, nu_r=450, T_z=1.5e-6, T_r=3e-6, misalignment=5e-3)
