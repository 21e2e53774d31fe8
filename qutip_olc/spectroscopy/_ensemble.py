"""The sites over which a signal is averaged."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import Array, Parameters, instance, integer
from ..clock._clock import Clock
from ..clock._sampling import (
    OCCUPATION,
    checked_modes,
    checked_seed,
    random_sites,
    require_room,
    stream,
)
from ..spins._model import SpinModel, averaged
from ..spins._sites import SiteBatch, pair_mean
from ._occupation import Occupation, checked_occupation, occupied_shares


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Parameters):
    """A reproducible stream of thermal lattice sites.

    Parameters
    ----------
    clock : Clock
    n_atoms : int, dict or Poisson
        Atoms on each site; or ``{N: share of sites}``, in any normalisation; or ``Poisson(mean)``.
        Each atom counts equally in a signal, and empty sites play no part.
    seed : int, optional
        Fixes every site and every result. Without it one is drawn, and kept in ``.seed``.
    modes : array_like, optional
        Set by `from_modes`.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.NTSC, n_atoms=5, seed=1)
    >>> atoms.site(7) == olc.NTSC.site(olc.NTSC.sample_modes(5, 100, seed=1)[7])
    True
    """

    clock: Clock
    n_atoms: Occupation
    seed: int | None = None
    modes: Array | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        instance("clock", self.clock, Clock, "NTSC")
        self._store(n_atoms=checked_occupation(self.n_atoms), seed=checked_seed(self.seed))
        if self.modes is not None:
            modes = checked_modes(self.modes)
            self._store(modes=modes)
            if self.n_atoms != modes.shape[1]:
                raise ValueError(
                    f"n_atoms is {self.n_atoms}, but this ensemble's modes have {modes.shape[1]} "
                    "atoms on each site; make a new Ensemble"
                )

    @classmethod
    def from_modes(cls, clock: Clock, modes: Any, seed: int | None = None) -> "Ensemble":
        """Return the ensemble of exactly these sites. Their average has no sampling error.

        Parameters
        ----------
        clock : Clock
        modes : array_like of int, shape (n_sites, n_atoms, 3)
            n_x, n_y and n_z of each atom.
        seed : int, optional
            Only fixes the trajectories of mcsolve.
        """
        checked = checked_modes(modes)
        return cls(clock, checked.shape[1], seed, modes=checked)

    def site(self, k: int) -> SpinModel:
        """Return site k, which does not depend on how many sites are drawn."""
        k = integer("k", k, 0)
        if self.modes is not None and k >= len(self.modes):
            raise IndexError(f"k is {k}, but this ensemble has only {len(self.modes)} sites")
        strata = self._strata()
        rng = np.random.default_rng(stream(strata[0].seed, OCCUPATION, k))
        stratum = strata[rng.choice(len(strata), p=[s.share for s in strata])]
        return self.clock.site(stratum.modes_of(k, k + 1)[0])

    def _strata(self, collective: bool = False) -> "list[Stratum]":
        assert self.seed is not None
        strata = [
            Stratum(self.clock, n, share, self.seed, self.modes)
            for n, share in occupied_shares(self.n_atoms).items()
        ]
        return [stratum.collective() for stratum in strata] if collective else strata

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Ensemble)
            and (self.clock, self.n_atoms, self.seed) == (other.clock, other.n_atoms, other.seed)
            and np.array_equal(np.asarray(self.modes), np.asarray(other.modes))
        )

    def __repr__(self) -> str:
        if self.modes is not None:
            return f"Ensemble.from_modes({self.clock!r}, <{len(self.modes)} sites>)"
        return f"Ensemble({self.clock!r}, n_atoms={self.n_atoms!r}, seed={self.seed})"


@dataclass(frozen=True, eq=False)
class Stratum:
    """The sites of one atom number: an endless stream, the listed ``modes``, or one ``model``."""

    clock: Clock
    n_atoms: int
    share: float
    seed: int
    modes: Array | None = None
    model: SpinModel | None = None

    @property
    def size(self) -> int | None:
        if self.model is not None:
            return 1
        return None if self.modes is None else len(self.modes)

    def require_room(self) -> None:
        """Refuse a stream that cannot be sampled."""
        if self.size is None:
            require_room(self.clock._levels, self.n_atoms)

    def modes_of(self, start: int, stop: int) -> Array:
        if self.modes is not None:
            return self.modes[start:stop]
        return random_sites(self.clock._levels, self.n_atoms, self.seed, start, stop)

    def sites(self, start: int, stop: int, loss: bool = False) -> SiteBatch:
        if self.model is not None:
            return self.model._batch
        return self.clock._sites(self.modes_of(start, stop), loss)

    def listed(self, start: int, stop: int) -> "Stratum":
        """Return the stratum of just these sites."""
        return self if self.model is not None else replace(self, modes=self.modes_of(start, stop))

    def collective(self) -> "Stratum":
        """Return the one site with this stratum's mean coefficients."""
        if self.modes is None:
            return replace(self, model=self.clock.collective_site(self.n_atoms))
        return replace(self, model=averaged(self.sites(0, len(self.modes), loss=True)))

    def scouts(self, limit: int | None) -> SiteBatch:
        """Return a few sites that behave like this stratum to first order."""
        if self.model is None:
            return self.sites(0, min(max(320 // self.n_atoms, 2), limit or 320))
        if self.n_atoms == 1:
            return self.model._batch
        # One partner that acts for all N − 1 has the same mean field.
        model = self.model
        J, C, X = ((self.n_atoms - 1) * pair_mean(m) for m in (model.J, model.C, model.X))
        return SpinModel(J, C, X, model.rabi_factors[:2], model.reference_rabi_factor)._batch


def mean_atoms(strata: list[Stratum]) -> float:
    """Return the mean atom number of the occupied sites."""
    return sum(stratum.share * stratum.n_atoms for stratum in strata)
