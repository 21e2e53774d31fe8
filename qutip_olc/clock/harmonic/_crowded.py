"""The canonical Fermi gas, sampled exactly where nearly every independent draw is forbidden.

Independent Fermi–Dirac occupations, given that they sum to N, are canonical at any chemical
potential; the one whose mean is N makes that sum likeliest. A mode with the weight w is occupied
when a Poisson process of the rate log(1 + zw) hits it, so an attempt costs about N steps.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, special

from ..._checks import Array

_MARGIN = 45  # kT above the Fermi level, beyond which no mode is ever occupied
_MAX_SHELLS = 20_000_000


class Shells(NamedTuple):
    """Groups of modes of equal energy. Mode k of a shell is its first one plus (k, −k, 0).

    ``energies`` are in kT. ``is_complete`` tells whether the trap has no further ones.
    """

    first_modes: Array
    sizes: Array
    energies: Array
    is_complete: bool


class Levels(Protocol):
    """The thermal distribution over the modes of a trap."""

    @property
    def coincidence(self) -> float:
        """The probability that two independently drawn atoms share a mode."""

    @property
    def ground_share(self) -> float:
        """The probability of the lowest mode."""

    def modes(self, uniform: Array) -> Array:
        """Map triples of numbers in [0, 1) to (n_x, n_y, n_z)."""

    def shells_within(self, reach: float) -> Shells:
        """Return at least the shells up to this energy in kT."""

    def __hash__(self) -> int: ...


def require_few_shells(count: float) -> None:
    """Refuse to list more shells than fit."""
    if count > _MAX_SHELLS:
        raise ValueError("this trap has too many levels for so many atoms; use fewer atoms")


class FermiGas:
    """The canonical ensemble of N fermions in the modes of a trap."""

    def __init__(self, levels: Levels, n_atoms: int) -> None:
        self._n_atoms = n_atoms
        reach = float(_MARGIN)  # in kT; it is doubled until it lies above the Fermi level
        while True:
            self._shells = levels.shells_within(reach + _MARGIN)
            _, sizes, energies, is_complete = self._shells
            if is_complete or sizes[energies <= reach].sum() >= n_atoms:
                break
            reach *= 2
        if (bound := sizes.sum()) < n_atoms:
            raise ValueError(
                f"n_atoms={n_atoms} is too many for this trap, which binds only {bound:,} modes "
                "(Pauli exclusion); use fewer atoms or a deeper trap"
            )
        potential = optimize.brentq(
            lambda mu: sizes @ special.expit(mu - energies) - min(n_atoms, bound - 1e-6),
            -100,
            energies.max() + 100,
        )
        self._rates = np.cumsum(sizes * np.minimum(np.logaddexp(0, potential - energies), _MARGIN))

    def site(self, rng: np.random.Generator) -> Array:
        """Return the modes of one site, in random order."""
        total = self._rates[-1]
        sizes = self._shells.sizes
        width = sizes.max()  # A mode is numbered shell × width + its place in the shell.
        while True:
            hits = np.sort(rng.random(rng.poisson(total))) * total
            shells = np.searchsorted(self._rates, hits, side="right")
            numbers = np.unique(shells * width + rng.integers(sizes[shells]))
            if len(numbers) == self._n_atoms:
                shells, places = np.divmod(rng.permutation(numbers), width)
                return self._shells.first_modes[shells] + np.outer(places, [1, -1, 0])


fermi_gas = functools.lru_cache(maxsize=32)(FermiGas)
