"""Reproducible streams of sites that obey the Pauli principle."""

import functools
import itertools
from typing import Any

import numpy as np

from ..._checks import Array, unmasked
from ..._streams import CROWDED, site_numbers, stream
from ._crowded import Levels, fermi_gas
from ._levels import MAX_MODE

_MIN_ACCEPTANCE = 2e-3


def share_a_mode(modes: Array) -> Array:
    """Tell for each site whether two of its atoms are in one mode."""
    keys = np.sort(modes @ (MAX_MODE + 1) ** np.arange(3, dtype=np.int64), axis=-1)
    return (keys[..., 1:] == keys[..., :-1]).any(axis=-1)


def checked_modes(modes: Any, exclusive: bool) -> Array:
    """Return users' modes as integers of shape (sites, atoms, 3)."""
    array = unmasked("modes", modes)
    if array.ndim == 0:
        raise ValueError("modes must have the same number of atoms on every site")
    if array.ndim not in (2, 3) or array.shape[-1] != 3 or array.size == 0:
        raise ValueError(
            f"modes must hold (n_x, n_y, n_z) for each atom, got an array of shape {array.shape}"
        )
    if array.dtype.kind not in "iuf":
        raise TypeError(f"modes must be integers, got {modes!r:.80}")
    wrong = ~((array >= 0) & (array <= MAX_MODE) & (array == np.floor(array)))
    if wrong.any():
        raise ValueError(
            f"modes must be non-negative integers up to {MAX_MODE:,}, got {array[wrong][0]}"
        )
    array = array.astype(np.int64).reshape(-1, *array.shape[-2:])
    for site in np.flatnonzero(share_a_mode(array) & exclusive)[:1]:
        unique, counts = np.unique(array[site], axis=0, return_counts=True)
        raise ValueError(
            f"modes has the duplicate {unique[counts > 1][0].tolist()} on site {site}; the Pauli "
            "principle allows one atom in each mode"
        )
    array.flags.writeable = False
    return array


@functools.lru_cache(maxsize=256)
def _is_crowded(levels: Levels, n_atoms: int) -> bool:
    """Tell whether nearly every independent draw breaks the Pauli principle."""
    coincidences = levels.coincidence * n_atoms * (n_atoms - 1) / 2
    if coincidences < 0.9 or coincidences >= 100:  # below, at least a tenth is accepted
        return coincidences >= 100
    trials = np.random.default_rng(0).random((min(4096, 4_000_000 // n_atoms + 1), n_atoms, 3))
    return 1 - share_a_mode(levels.modes(trials)).mean() < _MIN_ACCEPTANCE


def allowed_numbers(levels: Levels, n_atoms: int, sites: Array, seed: int, *purpose: int) -> Array:
    """Return the uniform numbers of the numbered sites, each drawn whole until it is allowed.

    Every attempt has a stream of its own, in which each site has a fixed place.
    """
    numbers = np.empty((len(sites), n_atoms, 3))
    waiting = np.arange(len(sites))
    for attempt in itertools.count():
        if not waiting.size:
            break
        first = int(sites[waiting[0]])
        last = int(sites[waiting[-1]])
        uniform = site_numbers(n_atoms, seed, first, last + 1, *purpose, attempt=attempt)
        numbers[waiting] = uniform[sites[waiting] - first]
        waiting = waiting[share_a_mode(levels.modes(numbers[waiting]))]
    return numbers


def fermion_sites(levels: Levels, n_atoms: int, sites: Array, seed: int, *purpose: int) -> Array:
    """Return the modes of the numbered sites of a canonical Fermi gas."""
    if not _is_crowded(levels, n_atoms):
        return levels.modes(allowed_numbers(levels, n_atoms, sites, seed, *purpose))
    modes = np.empty((len(sites), n_atoms, 3), np.int64)
    for row, k in zip(modes, sites.tolist(), strict=True):
        rng = np.random.default_rng(stream(seed, CROWDED, *purpose, n_atoms, k))
        row[...] = fermi_gas(levels, n_atoms).site(rng)
    return modes
