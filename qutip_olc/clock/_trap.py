"""What every kind of trap shares: the way from its atoms' motion to spin models and pulse areas."""

import abc
import functools
import math
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .. import _limits
from .._checks import Array, choice, finite, integer, non_negative, positive, warn
from .._display import as_html, changed_fields, shown
from .._memory import require_memory
from .._streams import SITES, even_net, even_net_size, site_numbers
from ..spins._model import SpinModel
from ..spins._sites import BYTES_PER_PAIR, SiteBatch, as_matrices
from ._calibration import ExcitationCurve
from ._colliding import CollidingAtoms
from ._nuclear_spin import spectator_shift
from ._numbers import TrapNumber
from ._scattering import Strengths
from ._species import SR87, built_in_name
from ._weighted import Crowd, RabiNodes

CALIBRATIONS = ("thermal", "site")
_MAX_TEMPERATURE = 1e-3
_SAMPLED_ATOMS = 50_000  # from which the calibration on single sites is found
_SPECTATOR_PHASE = 0.25  # rad; the sine of this phase, which is what acts, is 1% below it
_FROZEN_MOTION = 0.1  # collision energy per atom over the trap frequency, above which we warn


class Neighbours(NamedTuple):
    """The mean partners of an atom: on its own site, and on the one that is 1, 2, … sites away."""

    on_site: float
    nearby: Array


NeighboursAt = Callable[[Array, float], Neighbours]  # from distances in sites, and the spacing in m


class Trap(CollidingAtoms, abc.ABC):
    """The base of all clocks: a `Source` of thermal sites.

    A "draw" is three numbers that fix the motion of one atom, such as its mode. Draws come as
    arrays (sites, atoms, 3).

    A subclass is a frozen dataclass that has the fields of this class and of its base. It declares
    its own numbers in ``_declared_numbers``, and fills in the abstract methods: how atoms are
    drawn, how strongly two of them overlap, and how strongly the probe drives one. This class
    makes the spin models, the collective site and the pulse areas from those.
    """

    misalignment: float
    calibration: str

    # This tells whether lengths that are fitted with this trap are those of a harmonic site.
    _is_harmonic: ClassVar[bool] = False
    _declared_numbers: ClassVar[tuple[TrapNumber, ...]]
    _largest_misalignment: ClassVar[float] = 0.5  # rad

    def __post_init__(self) -> None:
        for name in (number.name for number in self._declared_numbers if number.is_temperature):
            self._store(**{name: _temperature(name, getattr(self, name))})
        self._store(misalignment=non_negative("misalignment", self.misalignment, "rad"))
        if self.misalignment > self._largest_misalignment:
            raise ValueError(
                f"misalignment is in radians and at most {self._largest_misalignment:g}, got "
                f"{self.misalignment:g}; for {self.misalignment:g} mrad use "
                f"misalignment={self.misalignment:g}e-3"
            )
        choice("calibration", self.calibration, CALIBRATIONS)
        super().__post_init__()

    @abc.abstractmethod
    def _atoms(self, uniform: Array) -> Array:
        """Map triples of numbers in [0, 1) to the draws of independent thermal atoms."""

    @abc.abstractmethod
    def _extents(self, draws: Array) -> Array:
        """Return about how much room each atom's orbit fills, in any unit."""

    @abc.abstractmethod
    def _pair_strengths(self, draws: Array) -> Strengths:
        """Return the strengths of each site's pairs, in the order of `pair_indices`."""

    @abc.abstractmethod
    def _mean_strengths(self, n_atoms: int) -> Strengths:
        """Return the exact thermal means of a pair's strengths."""

    @abc.abstractmethod
    def _rabi_factors(self, draws: Array) -> Array:
        """Return the Rabi factor of each atom, as (sites, atoms)."""

    @abc.abstractmethod
    def _energies(self, draws: Array) -> Array:
        """Return each atom's motional energy over h in Hz, above the site's bottom."""

    @abc.abstractmethod
    def _rabi_distribution(self) -> tuple[Array, Array]:
        """Return all Rabi factors, and their thermal weights."""

    @property
    @abc.abstractmethod
    def _rabi_range(self) -> tuple[float, float]:
        """The lowest and the highest Rabi factor of its atoms."""

    @property
    @abc.abstractmethod
    def _integral_error(self) -> float:
        """The error of its `_weights`, relative to what collisions do."""

    @abc.abstractmethod
    def _weights(self, nodes: RabiNodes, crowd: Crowd) -> tuple[Array, Strengths]:
        """Return the nodes' shares, and the strengths of their pairs times an atom's partners."""

    @property
    @abc.abstractmethod
    def _description(self) -> str:
        """The trap's own numbers, in plain ASCII."""

    @property
    @abc.abstractmethod
    def _lowest_frequency(self) -> float:
        """The lowest trap frequency in Hz, which the collision energy has to stay well below."""

    @property
    @abc.abstractmethod
    def _thermal_speed_over_frequency(self) -> float:
        """√(kT/m)/ν in m, along the axis towards which the probe is tilted.

        This is 2π times the rms size of the gas, and tells at which tilt the flop starts to decay.
        """

    @classmethod
    def _declared_number(cls, name: str) -> TrapNumber:
        """Return the declaration of one of this trap's numbers."""
        return next(number for number in cls._declared_numbers if number.name == name)

    def _with_number(self, name: str, value: float, named: Collection[str]) -> Self:
        """Return the trap with one number changed. ``named`` are all inputs that vary with it."""
        return self._declared_number(name).trap_with(self, value)

    def _held_while_varying(self, name: str, named: Collection[str]) -> str:
        """Return the number that `_with_number` keeps, if a reader could expect it to move."""
        return ""

    def _among_neighbours(self, neighbours_at: NeighboursAt) -> Self:
        """Return the source of sites whose neighbours are occupied like this."""
        return self

    def _require_whole_shift(self, n_atoms: int, seconds: float, loss: bool) -> None:
        """Refuse a shift of which a part is missing, on sites of at most so many atoms."""
        if self.spectators and n_atoms == 1:
            raise ValueError(
                "spectators are folded into the pairs of driven atoms, so with single atoms their "
                "shift would be left out; use Poisson or Cloud"
            )

    def _warn_of_long_collisions(self, n_atoms: int, seconds: float, loss: bool) -> None:
        """Say if the model of a site fails when the atoms collide for so long."""
        if not self.spectators or n_atoms == 1:
            return
        rates = spectator_shift(self._all_lengths, self._mean_strengths(n_atoms))
        phase = float(np.abs(rates).max()) * seconds
        if phase > _SPECTATOR_PHASE:
            warn(
                f"one spectator gives an atom a phase of {phase:.2g} rad, but their shift is "
                f"right only to first order in that, up to about {_SPECTATOR_PHASE} rad; use a "
                "shorter sequence"
            )

    def _site_numbers(self, n_atoms: int, seed: int, start: int, stop: int) -> Array:
        """Return the uniform numbers of the sites ``start`` to ``stop`` of a seed's stream."""
        return site_numbers(n_atoms, seed, start, stop, SITES)

    def _draw_sites(self, n_atoms: int, seed: int, start: int, stop: int) -> Array:
        return self._atoms(self._site_numbers(n_atoms, seed, start, stop))

    def _draw_evenly(self, n_atoms: int, seed: int, net: int) -> Array:
        return self._atoms(even_net(n_atoms, seed, net))

    def _are_allowed(self, draws: Array) -> Array:
        """Tell for each site whether it obeys Pauli's rule."""
        return np.full(len(draws), True)

    def _allowed_share(self, n_atoms: int) -> float:
        """Return the chance that independent atoms make such a site, if that is likely."""
        return 1.0

    def _has_integral(self, crowd: Crowd) -> bool:
        """Tell whether atoms are independent enough for the thermal integral."""
        return self.calibration == "thermal"

    @property
    def _needs_integral(self) -> bool:
        """Whether a part of the shift is missing from the sites of `_beside_integral`."""
        return False

    def _beside_integral(self) -> Self:
        """Return the source of the sites that give what the integral leaves out."""
        return self

    @property
    def _ramp(self) -> tuple[float, ...]:
        """The depths that its atoms have passed, if they are not all the same."""
        return ()

    def _weighted_site(self, nodes: RabiNodes, crowd: Crowd) -> SiteBatch:
        """Return the one site whose first order is the mean of all sites."""
        shares, strengths = self._weights(nodes, crowd)
        J, C, X, loss_rates = (crowd.atoms * m[None] for m in self._pair_couplings(strengths))
        reference = np.array([abs(self.mean_rabi_factor)])
        populations = crowd.atoms * shares[None]
        return SiteBatch(
            J, C, X, nodes.factors[None], reference, loss_rates, populations=populations
        )

    def _warn_of_drive(self) -> None:
        """Say if the Rabi factors are outside their range."""

    def _flop_distribution(self) -> tuple[Array, Array]:
        """Return Rabi factors and weights that are fine enough for a flop of many cycles."""
        return self._rabi_distribution()

    @property
    def _real_coupling_ratio(self) -> float:
        """The mean coupling of the real lattice over that of this model of it."""
        return 1.0

    @property
    def _main_strength(self) -> float:
        """The mean Gᴾ of fermions, or Gˢ of bosons."""
        strengths = self._mean_strengths(1)
        main = strengths.p_wave if self._used_lengths._main_wave == "p" else strengths.s_wave
        return float(np.ravel(main)[0])

    def __repr__(self) -> str:
        fields = changed_fields(self)
        if self.scattering == self.species.scattering:
            del fields["scattering"]
        if self.species == SR87:
            fields.pop("species", None)
        arguments = (
            f"{name}={built_in_name(value) or shown(value)}" for name, value in fields.items()
        )
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _repr_html_(self) -> str:
        rows = {"species": self.species.name}
        for number in self._declared_numbers:
            value = getattr(self, number.name, None)
            if value is not None:
                symbol, size = number.shown_unit
                rows[number.name] = f"{value / size:.6g} {symbol}"
        lengths = self._used_lengths
        for name, value in (changed_fields(lengths) | self._acting_lengths(False)).items():
            rows[name] = f"{shown(value)} {lengths._unit_of(name)}"
        if self.transition != "pi":
            rows["transition"] = self.transition
        rows["calibration"] = self.calibration
        rows["mean_rabi_factor"] = f"{self.mean_rabi_factor:.4f}"
        rows["rabi_spread"] = f"{self.rabi_spread:.3f}"
        return as_html(
            type(self).__name__, {"quantity": list(rows), "value": list(rows.values())}, []
        )

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with the given fields changed.

        Another species brings its own scattering lengths, unless ``scattering`` is given too.

        Parameters
        ----------
        **changes
            New values, by the names of the class's parameters.

        Returns
        -------
        Self
            The copy.
        """
        if changes.get("species", self.species) != self.species:
            changes = {"scattering": None} | changes
        changed = super().replace(**changes)
        changed._inherit(self, changes)
        return changed

    def _inherit(self, original: Any, changes: dict[str, Any]) -> None:
        """Take over what the trap that this is a copy of knows beside its fields."""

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

    def collective_site(self, n_atoms: int) -> SpinModel:
        """Return the site of ``n_atoms`` whose coefficients are all the exact thermal means.

        Parameters
        ----------
        n_atoms : int
            Atoms on the site.

        Returns
        -------
        SpinModel
            With one value for all pairs, and one Rabi factor.
        """
        site = self._mean_site(_limits.ATOMS.checked("n_atoms", integer("n_atoms", n_atoms, 1)))
        self._warn_of_mean_site(site)
        return site

    def _mean_site(self, n_atoms: int) -> SpinModel:
        pair = self._pair_couplings(self._mean_strengths(n_atoms))
        factors = np.full(n_atoms, self.mean_rabi_factor)
        return SpinModel(pair.J, pair.C, pair.X, factors, loss_rates=pair.loss_rates)

    def _warn_of_mean_site(self, site: SpinModel) -> None:
        self._warn_of_limits(site._as_batch)

    def _sites_of(self, draws: Array, loss: bool = False) -> SiteBatch:
        n_sites, n_atoms, _ = draws.shape
        require_memory(
            BYTES_PER_PAIR * n_sites * n_atoms**2,
            f"the couplings of {n_sites * n_atoms:,} atoms",
            "use collective_site",
        )
        pairs = self._pair_couplings(self._pair_strengths(draws))
        factors = self._rabi_factors(draws)
        if self.calibration == "site":
            reference = factors.mean(axis=1)
        else:
            reference = np.full(n_sites, self.mean_rabi_factor)
        return SiteBatch(
            J=as_matrices(pairs.J, n_atoms),
            C=as_matrices(pairs.C, n_atoms),
            X=as_matrices(pairs.X, n_atoms),
            rabi_factors=factors,
            reference_rabi_factor=np.abs(reference),
            loss_rates=as_matrices(pairs.loss_rates, n_atoms) if loss else None,
            modes=draws if self._is_harmonic else None,
            energies=self._energies(draws),
        )

    def _sampled_rabi_factors(self, n_atoms: int) -> Array:
        """Return the Rabi factors of a fixed, representative set of sites, as (sites, atoms)."""
        n_nets = 1 + _SAMPLED_ATOMS // (n_atoms * even_net_size(n_atoms))
        nets = [self._draw_evenly(n_atoms, 0, net) for net in range(n_nets)]
        return self._rabi_factors(np.concatenate(nets))

    def _reference_factors(self, n_atoms: int) -> Array | None:
        if self.calibration != "site":
            return None
        return np.abs(self._sampled_rabi_factors(n_atoms).mean(axis=1))

    def _excitation_curve(self, n_atoms: int | None) -> ExcitationCurve:
        if n_atoms is not None:
            n_atoms = _limits.ATOMS.checked("n_atoms", integer("n_atoms", n_atoms, 1))
        return _excitation_curve(self, n_atoms if self.calibration == "site" else None)

    def _warn_of_limits(self, sites: SiteBatch) -> None:
        rates = (np.abs(matrix.sum(axis=2)).mean() for matrix in (sites.J, sites.C, sites.X))
        energy = max(rates) / (2 * math.pi)
        trap = self._lowest_frequency
        if energy > _FROZEN_MOTION * trap:
            warn(
                f"the collision energy per atom, {energy:.3g} Hz with {sites.n_atoms} atoms, "
                f"approaches the trap frequency of {trap:g} Hz; collisions then change the "
                "motional modes, and the spin model stops being valid"
            )


@functools.lru_cache(maxsize=32)
def _excitation_curve(clock: Trap, n_atoms: int | None) -> ExcitationCurve:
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
