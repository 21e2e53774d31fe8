"""The canonical Fermi gas, sampled exactly where nearly every independent draw is forbidden.

Independent Fermi–Dirac occupations, given that they sum to N, are canonical at any chemical
potential; the one whose mean is N makes that sum likeliest. A mode with the weight w is occupied
when a Poisson process of the rate log(1 + zw) hits it, so an attempt costs about N steps.
"""

import functools

import numpy as np
from scipy import optimize, special

from ..._checks import Array
from ._levels import ThermalLevels

_MARGIN = 45  # kT above the Fermi level, beyond which no mode is ever occupied
_MAX_SHELLS = 20_000_000


class FermiGas:
    """The canonical ensemble of N fermions in the modes of a trap. A shell holds n_r + 1 modes."""

    def __init__(self, levels: ThermalLevels, n_atoms: int) -> None:
        self._n_atoms = n_atoms
        reach = float(_MARGIN)  # in kT; it is doubled until it lies above the Fermi level
        while True:
            n_z, n_r, energies, complete = _shells(levels, reach + _MARGIN)
            if complete or (n_r + 1)[energies <= reach].sum() >= n_atoms:
                break
            reach *= 2
        if (bound := (n_r + 1).sum()) < n_atoms:
            raise ValueError(
                f"n_atoms={n_atoms} is too many for this trap, which binds only {bound:,} modes "
                "(Pauli exclusion); use fewer atoms or a deeper trap"
            )
        potential = optimize.brentq(
            lambda mu: (n_r + 1) @ special.expit(mu - energies) - min(n_atoms, bound - 1e-6),
            -100,
            energies.max() + 100,
        )
        rates = (n_r + 1) * np.minimum(np.logaddexp(0, potential - energies), _MARGIN)
        self._n_z = n_z
        self._n_r = n_r
        self._rates = np.cumsum(rates)

    def site(self, rng: np.random.Generator) -> Array:
        """Return the modes of one site, in random order."""
        total = self._rates[-1]
        width = self._n_r.max() + 1  # A mode is numbered shell × width + n_x.
        while True:
            hits = np.sort(rng.random(rng.poisson(total))) * total
            shells = np.searchsorted(self._rates, hits, side="right")
            modes = np.unique(shells * width + rng.integers(self._n_r[shells] + 1))
            if len(modes) == self._n_atoms:
                shells, n_x = np.divmod(rng.permutation(modes), width)
                return np.stack([n_x, self._n_r[shells] - n_x, self._n_z[shells]], axis=1)


def _shells(levels: ThermalLevels, reach: float) -> tuple[Array, Array, Array, bool]:
    """Return n_z, n_r and E/kT of the bound shells up to ``reach``, and whether that is all."""
    bound = np.ceil(levels.room / np.array(levels.frequencies))
    counts = np.minimum(bound, np.floor(reach / np.array(levels.quanta)) + 1)
    if counts.prod() > _MAX_SHELLS:
        raise ValueError("this trap has too many levels for so many atoms; use fewer atoms")
    shells = np.indices(counts.astype(int).tolist()).reshape(2, -1)
    shells = shells[:, np.dot(levels.frequencies, shells) < levels.room]
    n_z, n_r = shells
    return n_z, n_r, np.dot(levels.quanta, shells), bool((counts == bound).all())


fermi_gas = functools.lru_cache(maxsize=32)(FermiGas)
