"""A clock in the lattice as it is: a standing Gaussian beam, with ramps and gravity."""

import copy
import functools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import constants

from ..._checks import Array, non_negative, positive
from ..._units import BOHR_RADIUS
from ...spins._sites import SiteBatch
from .._calibration import binned
from .._pancake import PancakeTrap
from .._scattering import Lengths, PairCouplings, Strengths
from .._species import SR87, Species
from .._trap import Neighbours, NeighboursAt
from .._weighted import Crowd, RabiNodes
from . import _gas
from ._couplings import Overlaps, axial_overlaps, mean_integrals, pair_integrals
from ._driven import DrivenGas, driven_gas, weighted_integrals
from ._gas import Gas, NoBoundBand, thermal_gas
from ._numbers import NUMBERS
from ._potential import potential
from ._refusals import check_ranges, require_valid_fold, why_no_atom_is_held
from ._warnings import warn_of_gas, warn_of_higher_bands, warn_of_tunnelling

RAMP_ERROR = 0.02  # of the couplings, by which the rule of a slow ramp misses Newton's equations
_MILD_FOLD = 2.0  # as for two atoms on every site; the integral adds what lies beyond
_FINER_RINGS = 3
_RING_ERROR = 6e-5  # of a shift, as finer grids show
_MILD_PHASE = 6.0  # rad of a tilted probe across the gas, beyond which that error grows


@dataclass(frozen=True, kw_only=True, repr=False)
class LatticeClock(PancakeTrap):
    """A one-dimensional lattice clock with the real potential, −U₀ exp(−2ρ²/w₀²) cos² k_L z.

    Axial motion is quantised in bands at each radius, and radial motion is classical.

    Parameters
    ----------
    depth : float
        U₀ in recoil energies.
    waist : float
        The beam's 1/e² radius w₀ in m.
    T_z : float
        Axial temperature in K, from a fit of the sidebands with this same model.
    T_r : float
        Radial temperature in K, from that same fit.
    misalignment : float
        Angle between the probe and the lattice axis, in radians.
    gravity : float
        Its component along the lattice, in m/s². Atoms of the ground band are then in
        Wannier–Stark states, and collide across sites.
    gravity_across : float
        Its component across the beam, in m/s²: 9.8 for a level lattice. It lowers the rim.
    loading_depth : float, optional
        The depth in recoils at which the atoms are loaded, and from which a slow ramp leads to
        ``depth``. ``T_z``, ``T_r`` and ``cutoff`` then hold there.
    lowest_depth : float, optional
        The lowest depth in recoils that the atoms pass on the way, which spills the hottest.
    cutoff : float
        No atom has more energy than this share of U₀, counted from the bottom of the potential.
        With ``gravity_across``, it is a share of the height of the lowered rim.
    species : Species
        The atom, by default ⁸⁷Sr.
    scattering : Scattering or BosonScattering, optional
        By default the species' own.
    calibration : {"thermal", "site"}
        The mean Rabi factor on which pulse areas are set, as for `Clock`.
    transition : {"pi", "sigma"}
        For fermions, whether the probe keeps the nuclear spin or changes it.
    spectators : float
        For fermions, the share of the atoms in another nuclear spin state, as for `Clock`.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.

    See Also
    --------
    Clock : The harmonic site of a 1D lattice.
    Ensemble : The sites that are averaged.

    Examples
    --------
    >>> clock = olc.LatticeClock(depth=15, waist=260e-6, T_z=100e-9, T_r=120e-9, gravity=9.796)
    >>> round(clock.nu_z), round(clock.nu_r)
    (26875, 19)
    >>> lowered = olc.LatticeClock(depth=30, waist=60e-6, T_z=3e-6, T_r=5e-6, loading_depth=300)
    >>> round(lowered.survival, 2)
    0.76
    """

    depth: float
    waist: float
    T_z: float
    T_r: float
    misalignment: float = 0
    gravity: float = 0
    gravity_across: float = 0
    loading_depth: float | None = None
    lowest_depth: float | None = None
    cutoff: float = 1
    species: Species = SR87
    scattering: Lengths | None = None
    calibration: str = "thermal"
    transition: str = "pi"
    spectators: float = 0

    _declared_numbers = NUMBERS
    _neighbours = None  # a `Neighbours`, once an ensemble has told it
    _largest_fold = math.inf  # of the neighbouring pairs that one pair on a site stands for
    # These numbers vary at a fixed ν_r, because the user gave that.
    _keeps_nu_r_with: ClassVar[tuple[str, ...]] = ()
    _ring_factor = 1
    _ramp_factor = 1.0  # on the couplings of a ramped gas, by which a budget tries the ramp's rule

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            depth=positive("depth", self.depth, "recoil energies"),
            waist=positive("waist", self.waist, "m"),
            gravity=non_negative("gravity", self.gravity, "m/s²"),
            gravity_across=non_negative("gravity_across", self.gravity_across, "m/s²"),
            cutoff=positive("cutoff", self.cutoff),
        )
        for name in ("loading_depth", "lowest_depth"):
            if getattr(self, name) is not None:
                self._store(**{name: positive(name, getattr(self, name), "recoil energies")})
        check_ranges(self)
        try:
            _ = self._gas
        except NoBoundBand:
            raise ValueError(why_no_atom_is_held(self)) from None

    @property
    def _depths(self) -> dict[str, float]:
        """The depths that were given, by name."""
        names = ("depth", "loading_depth", "lowest_depth")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _given_by_nu_r(self, *names: str) -> Self:
        """Return the same lattice, whose ν_r stays fixed when one of these numbers is varied."""
        clock = copy.copy(self)
        clock._store(_keeps_nu_r_with=names)
        return clock

    def _with_ramp_factor(self, factor: float) -> Self:
        clock = copy.copy(self)
        clock._store(_ramp_factor=factor)
        return clock

    def _held_while_varying(self, name: str, named: Collection[str]) -> str:
        if name not in ("depth", "nu_z"):
            return ""
        is_nu_r_given = "nu_r" in named or name in self._keeps_nu_r_with
        return "nu_r" if is_nu_r_given and "waist" not in named else "waist"

    def _with_number(self, name: str, value: float, named: Collection[str]) -> Self:
        clock = super()._with_number(name, value, named)
        if self._held_while_varying(name, named) == "nu_r":
            clock = clock._declared_number("nu_r").trap_with(clock, self.nu_r)
        return clock._given_by_nu_r(*self._keeps_nu_r_with)

    def _inherit(self, original: Any, changes: dict[str, Any]) -> None:
        self._store(_ramp_factor=original._ramp_factor)
        if "waist" not in changes:
            self._store(_keeps_nu_r_with=original._keeps_nu_r_with)

    def _record(self, brief: bool) -> dict[str, Any]:
        fields = super()._record(brief)
        if self._keeps_nu_r_with and not brief:
            fields["keeps_nu_r_with"] = self._keeps_nu_r_with
        return fields

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        names = fields.pop("keeps_nu_r_with", ())
        return cls(**fields)._given_by_nu_r(*names)

    @functools.cached_property
    def nu_z(self) -> float:  # type: ignore[override]
        """Axial frequency of the harmonic approximation, in Hz."""
        return 2 * math.sqrt(self.depth) * self._recoil / constants.h

    @functools.cached_property
    def nu_r(self) -> float:  # type: ignore[override]
        """Radial frequency of the harmonic approximation, in Hz."""
        return math.sqrt(self.depth * self._recoil / self.species.mass) / (math.pi * self.waist)

    @property
    def band_shares(self) -> Array:
        """The share of the atoms in each axial band that holds any."""
        return self._gas.shares.copy()

    @property
    def survival(self) -> float:
        """The share of the loaded atoms that the ramp leaves. Atom numbers count only those."""
        return self._gas.survival

    @property
    def kinetic_temperature(self) -> float:
        """The mean radial kinetic energy over k_B at the present depth, in K."""
        return float(self._gas.thermal_cells[1].sum() * self._recoil / constants.k)

    @functools.cached_property
    def mean_rabi_factor(self) -> float:
        """Thermal mean f̄ of an atom's Rabi frequency over the bare one."""
        return float((self._gas.thermal_cells[0] * self._driven.cell_factors).sum())

    @property
    def _recoil(self) -> float:
        """In J."""
        return constants.h * self.species._recoil(self.species.lattice_wavelength)

    @functools.cached_property
    def _gas(self) -> Gas:
        kT_z, kT_r = (constants.k * T / self._recoil for T in (self.T_z, self.T_r))
        way = tuple(potential(depth, self._pull) for depth in self._way)
        return thermal_gas(way, kT_z, kT_r, self.cutoff, self._ring_factor * _gas.CELLS)

    @property
    def _way(self) -> tuple[float, float, float]:
        """The depth at loading, at its lowest, and now."""
        return self.loading_depth or self.depth, min(self._depths.values()), self.depth

    @property
    def _ramp(self) -> tuple[float, ...]:
        return self._way if len(set(self._way)) > 1 else ()

    @property
    def _pull(self) -> float:
        """The drop of the potential over one waist across the beam, in recoils."""
        return self.species.mass * self.gravity_across * self.waist / self._recoil

    @property
    def _tilt(self) -> float:
        """The rise of the potential from site to site, in recoils."""
        step = self.species.mass * self.gravity * self.species.lattice_wavelength / 2
        return step / self._recoil

    @property
    def _overlaps(self) -> Overlaps:
        return axial_overlaps(self._gas, self._tilt)

    @property
    def _probe(self) -> complex:
        """Its wave number over the lattice's: along the axis, and as imaginary part across it."""
        ratio = self.species.lattice_wavelength / self.species.clock_wavelength
        return ratio * complex(math.cos(self.misalignment), math.sin(self.misalignment))

    @property
    def _wave_number(self) -> float:
        return 2 * math.pi / self.species.lattice_wavelength

    @property
    def _driven(self) -> DrivenGas:
        across = self._probe.imag * self._wave_number * self.waist
        return driven_gas(self._gas, self._overlaps, self._probe.real, across)

    def _tables(self, n_atoms: int) -> Array:
        """Return a pair's axial overlaps, as (tables, s and w, bands, bands, cells).

        With gravity there are two tables, with the neighbours' overlaps added: weighted by the
        probe's phase, and plainly.
        """
        fold = self._fold
        if fold is None:  # A site on its own has neighbours of its own atom number.
            fold = np.full(self._overlaps.reach, n_atoms / max(n_atoms - 1, 1))
        return self._summed_tables(1.0, fold)

    def _summed_tables(self, on_site: float, nearby: Array) -> Array:
        """Return `_tables` for so many partners on the site, and on each one further away."""
        overlaps = self._overlaps
        own = on_site * overlaps.between(0)
        if not overlaps.reach:
            return own[None]
        distances = np.arange(1, overlaps.reach + 1)
        weights = [nearby * np.cos(math.pi * self._probe.real * distances), nearby]
        between = [overlaps.between(distance) for distance in distances.tolist()]
        return own + 2 * np.tensordot(weights, between, 1)

    @property
    def _fold(self) -> Array | None:
        """For l = 1, 2, …, the pairs l sites apart that each pair on a site stands for."""
        if self._neighbours is None or not self._neighbours.on_site:
            return None
        return np.minimum(self._neighbours.nearby / self._neighbours.on_site, self._largest_fold)

    @property
    def _needs_integral(self) -> bool:
        if self._neighbours is None:
            return False
        return bool(self._neighbours.nearby.max() > _MILD_FOLD * self._neighbours.on_site)

    def _beside_integral(self) -> Self:
        if not self._needs_integral:
            return self
        clock = copy.copy(self)
        clock._store(_largest_fold=_MILD_FOLD)
        return clock

    @property
    def _rabi_range(self) -> tuple[float, float]:
        return self._for_integral._driven.factor_range

    def _weights(self, nodes: RabiNodes, crowd: Crowd) -> tuple[Array, Strengths]:
        clock = self._for_integral
        split_cells = clock._driven.node_weights(nodes)
        nearby = np.zeros(0) if self._neighbours is None else self._neighbours.nearby
        integrals = weighted_integrals(split_cells, clock._summed_tables(crowd.partners, nearby))
        return split_cells[0].sum(axis=(1, 2)), self._in_rad_per_second(integrals)

    @property
    def _integral_error(self) -> float:
        return _RING_ERROR * max(1, self._driven.phase / _MILD_PHASE) ** 2

    @property
    def _for_integral(self) -> Self:
        """The same lattice, with finer rings if a tilted probe changes from one to the next."""
        if not self.misalignment:
            return self
        clock = copy.copy(self)
        vars(clock).pop("_gas", None)
        clock._store(_ring_factor=_FINER_RINGS)
        return clock

    def _in_rad_per_second(self, integrals: Array) -> Strengths:
        scaled = self._wave_number * BOHR_RADIUS
        unit = 2 * constants.hbar / (self.species.mass * self.waist**2)
        density, gradient = self._ramp_factor * integrals if self._ramp else integrals
        return Strengths(4 * unit * scaled * density, -3 * unit * scaled**3 * gradient)

    def _pair_strengths(self, draws: Array) -> Strengths:
        return self._in_rad_per_second(
            pair_integrals(self._gas, self._tables(draws.shape[1]), draws)
        )

    def _mean_strengths(self, n_atoms: int) -> Strengths:
        return self._in_rad_per_second(mean_integrals(self._gas, self._tables(n_atoms)))

    def _pair_couplings(self, strengths: Strengths) -> PairCouplings:
        """Return the couplings with the neighbours folded in.

        The strengths have a leading axis over the tables of `_tables`. Exchange with an atom that
        the probe drives out of phase acts in part as X.
        """
        pairs = super()._pair_couplings(strengths)
        with_phase = PairCouplings(*(values[0] for values in pairs))
        plain = PairCouplings(*(values[-1] for values in pairs))
        return plain._replace(J=with_phase.J, X=plain.X + (plain.J - with_phase.J))

    def _among_neighbours(self, neighbours_at: NeighboursAt) -> Self:
        if not self.gravity:
            return self
        distances = np.arange(1, self._overlaps.reach + 1)
        return self._with_neighbours(neighbours_at(distances, self.species.lattice_wavelength / 2))

    def _with_neighbours(self, neighbours: Neighbours) -> Self:
        clock = copy.copy(self)
        clock._store(_neighbours=neighbours)
        return clock

    def _warn_of_long_collisions(self, n_atoms: int, seconds: float, loss: bool) -> None:
        super()._warn_of_long_collisions(n_atoms, seconds, loss)
        warn_of_tunnelling(self, seconds)

    def _require_whole_shift(self, n_atoms: int, seconds: float, loss: bool) -> None:
        super()._require_whole_shift(n_atoms, seconds, loss)
        require_valid_fold(self, n_atoms, seconds, loss)

    def _warn_of_drive(self) -> None:
        warn_of_higher_bands(self)

    def _atoms(self, uniform: Array) -> Array:
        return self._gas.atoms(uniform)

    def _extents(self, draws: Array) -> Array:
        """The area inside the turning point grows about as the energy."""
        return draws[..., 1].clip(min=1e-12)

    def _rabi_factors(self, draws: Array) -> Array:
        return self._driven.factors(draws)

    def _energies(self, draws: Array) -> Array:
        of_bands = self._gas.bottoms[draws[..., 0].astype(int)] - self._gas.potential.floor
        return (of_bands + draws[..., 1]) * self._recoil / constants.h

    def _rabi_distribution(self) -> tuple[Array, Array]:
        return self._driven.distribution

    def _flop_distribution(self) -> tuple[Array, Array]:
        """Return the Rabi factors on a fine grid, with their weights.

        The few energies of the quadrature would rephase after some 20 cycles. The factor is smooth
        in the energy, so it is interpolated to many more.
        """
        factors, _ = self._rabi_distribution()
        return binned(*self._gas.at_finer_energies(factors))

    @property
    def _description(self) -> str:
        parts = [f"lattice of {self.depth:.4g} recoils", f"waist {self.waist * 1e6:.4g} um"]
        if self.loading_depth:
            parts.append(f"loaded at {self.loading_depth:.4g}")
        if self.lowest_depth:
            parts.append(f"lowest depth {self.lowest_depth:.4g}")
        if self.gravity:
            parts.append(f"gravity {self.gravity:g} m/s^2 along the beam")
        if self.gravity_across:
            parts.append(f"gravity {self.gravity_across:g} m/s^2 across the beam")
        if not (self.gravity or self.gravity_across):
            parts.append("no gravity")
        if self.cutoff < 1:
            parts.append(f"cutoff {self.cutoff:g}")
        return ", ".join(parts)

    def _warn_of_limits(self, sites: SiteBatch) -> None:
        super()._warn_of_limits(sites)
        warn_of_higher_bands(self)
        warn_of_gas(self, sites)
