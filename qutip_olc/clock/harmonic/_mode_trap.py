"""What the harmonic traps share: each atom is in a mode (n_x, n_y, n_z)."""

import abc
import math
from typing import Any

import numpy as np

from ..._checks import Array, integer, warn
from ..._memory import require_memory
from ..._streams import EVEN_REDRAW, SITES, checked_seed
from ...spins._model import SpinModel, site_at
from ...spins._sites import SiteBatch
from .._scattering import Strengths
from .._trap import Trap
from .._weighted import Crowd, RabiNodes
from ._crowded import Levels
from ._sampling import allowed_numbers, checked_modes, fermion_sites, share_a_mode

_DEGENERATE = 0.5  # atoms in the lowest mode, from which a Boltzmann gas is no good model
# Up to this chance that an atom finds its mode taken, first order in it is good to about 1e-5.
_RARELY_BLOCKED = 2e-3
_LEVELS_AT_ONCE = 100_000


class ModeTrap(Trap):
    """The base of the traps whose draws are oscillator modes.

    It draws the modes, with the Pauli principle for fermions. A subclass owes its `_levels`.
    """

    _is_harmonic = True

    @property
    @abc.abstractmethod
    def _levels(self) -> Levels:
        """The thermal distribution over its modes."""

    def sample_modes(self, n_atoms: int, n_samples: int, seed: int | None = None) -> Array:
        """Draw thermal sites: a canonical gas of fermions, or independent bosons.

        Parameters
        ----------
        n_atoms : int
            Atoms on each site.
        n_samples : int
            Number of sites.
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
        return self._draw_sites(n_atoms, checked_seed(seed), 0, n_samples)

    def site(self, modes: Any) -> SpinModel:
        """Return the spin model of atoms in the given modes.

        Parameters
        ----------
        modes : array_like of int, shape (n_atoms, 3)
            n_x, n_y and n_z of each atom.

        Returns
        -------
        SpinModel
            With the couplings of those modes.
        """
        checked = checked_modes(modes, self._used_lengths._is_exclusive)
        if np.ndim(modes) != 2:
            raise ValueError(
                f"modes must have shape (n_atoms, 3), got {checked.shape}; for several sites use "
                "Ensemble.from_modes"
            )
        sites = self._sites_of(checked, loss=True)
        self._warn_of_limits(sites)
        return site_at(sites, 0)

    @property
    def _real_coupling_ratio(self) -> float:
        return math.nan  # It is not known, unless a subclass has a model of its real lattice.

    def _atoms(self, uniform: Array) -> Array:
        return self._levels.modes(uniform)

    def _extents(self, draws: Array) -> Array:
        n_x, n_y, n_z = np.moveaxis(draws + 0.5, -1, 0)
        return np.sqrt(n_x * n_y * n_z)

    def _site_numbers(self, n_atoms: int, seed: int, start: int, stop: int) -> Array:
        if not self._used_lengths._is_exclusive:
            return super()._site_numbers(n_atoms, seed, start, stop)
        return allowed_numbers(self._levels, n_atoms, np.arange(start, stop), seed, SITES)

    def _draw_sites(self, n_atoms: int, seed: int, start: int, stop: int) -> Array:
        if not self._used_lengths._is_exclusive:
            return super()._draw_sites(n_atoms, seed, start, stop)
        return fermion_sites(self._levels, n_atoms, np.arange(start, stop), seed, SITES)

    def _draw_evenly(self, n_atoms: int, seed: int, net: int) -> Array:
        modes = super()._draw_evenly(n_atoms, seed, net)
        forbidden = np.flatnonzero(~self._are_allowed(modes))
        if forbidden.size:
            modes[forbidden] = fermion_sites(
                self._levels, n_atoms, forbidden, seed, EVEN_REDRAW, net
            )
        return modes

    def _are_allowed(self, draws: Array) -> Array:
        return ~(share_a_mode(draws) & self._used_lengths._is_exclusive)

    def _allowed_share(self, n_atoms: int) -> float:
        coincidence = self._levels.coincidence if self._used_lengths._is_exclusive else 0.0
        return (1 - coincidence) ** math.comb(n_atoms, 2)

    def _has_integral(self, crowd: Crowd) -> bool:
        is_exclusive = self._used_lengths._is_exclusive
        blocked = (crowd.bystanders + 2) * self._levels.coincidence if is_exclusive else 0.0
        return super()._has_integral(crowd) and blocked < _RARELY_BLOCKED

    @abc.abstractmethod
    def _spread_strengths(self, nodes: RabiNodes, bystanders: float) -> Strengths:
        """Return the mean strengths, spread over the pairs of nodes.

        Both atoms are drawn independently, but kept out of the modes of so many bystanders.
        """

    def _weights(self, nodes: RabiNodes, crowd: Crowd) -> tuple[Array, Strengths]:
        partners = crowd.partners
        bystanders = 0.0
        if self._used_lengths._is_exclusive:
            # Two fermions in one mode would not change the line, so only their count is corrected.
            partners /= 1 - self._levels.coincidence
            bystanders = crowd.bystanders
        strengths = self._spread_strengths(nodes, bystanders)
        return self._node_shares(nodes), Strengths(*(partners * wave for wave in strengths))

    def _node_shares(self, nodes: RabiNodes) -> Array:
        factors, weights = self._rabi_distribution()
        pieces = np.array_split(np.flatnonzero(weights), 1 + len(weights) // _LEVELS_AT_ONCE)
        return np.sum([weights[k] @ nodes.polynomials(factors[k]) for k in pieces], axis=0)

    def _require_two_modes(self, n_atoms: int) -> None:
        """Refuse to average over pairs of fermions if they have only one mode to be in."""
        if self._used_lengths._is_exclusive and n_atoms > 1 and self._levels.coincidence > 1 - 1e-9:
            raise ValueError(
                f"n_atoms={n_atoms} is too many for this trap, in which only one mode is "
                "thermally occupied (Pauli exclusion); raise the temperature"
            )

    def _warn_of_mean_site(self, site: SpinModel) -> None:
        super()._warn_of_mean_site(site)
        filling = self._filling(site.n_atoms)
        if self._used_lengths._is_exclusive and site.n_atoms > 2 and filling > _DEGENERATE:
            warn(
                f"the thermal means are those of a Boltzmann gas, but {site.n_atoms} atoms would "
                f"fill the lowest mode {filling:.2g} times, so Fermi degeneracy matters; sample "
                "the sites, as method='auto' does"
            )

    def _filling(self, n_atoms: int) -> float:
        """Return how many of an atom's partners a Boltzmann gas would put in the lowest mode."""
        return (n_atoms - 1) * self._levels.ground_share

    def _warn_of_limits(self, sites: SiteBatch) -> None:
        super()._warn_of_limits(sites)
        if (
            not self._used_lengths._is_exclusive
            and (n := self._filling(sites.n_atoms)) > _DEGENERATE
        ):
            warn(
                f"{sites.n_atoms} atoms would fill the lowest mode {n:.2g} times, but bosons are "
                "drawn independently, without Bose degeneracy; for atoms in one mode give their "
                "couplings to Ensemble.from_sites"
            )
