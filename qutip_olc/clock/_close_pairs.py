"""Finding pairs of atoms that overlap far more than usual, without solving any.

Atoms are given here by the three uniform random numbers that fix each. The "closeness" h of a pair
is about the cube of its coupling, in units of the thermal mean. It is a matter of the trap alone,
so a fit finds the same pairs for any scattering lengths.
"""

import numpy as np

from .._checks import Array
from ..spins._sites import pair_indices
from ._trap import Trap

_POOL = 36  # atoms, among all of whose pairs one is picked
_CANDIDATES = 12  # for each place in the pool
_OTHER_WAVE = 0.05  # its weight beside the wave that makes most shifts
# Far pairs are picked now and then, or their weights would have no limit. By the main wave, this is
# about a tenth of the mean of h.
_LEAST_CLOSENESS = {"s": 1.5, "p": 0.2}
_FAVOUR = 1.5  # Two orbits of one extent overlap as 1/extent, so each gets half of the cube.
# What `close_pairs` takes for each pair: the candidates, and numbers that pick the winners.
N_NUMBERS = 4 * _POOL * _CANDIDATES + _POOL * (_POOL - 1) // 2


def closeness(trap: Trap, uniform: Array) -> Array:
    """Return h for the pairs of each site, as (sites, pairs)."""
    strengths = trap._pair_strengths(trap._atoms(uniform))
    main_wave = trap._used_lengths._main_wave
    shape = strengths.s_wave.shape[-2:]
    total = np.full(shape, _LEAST_CLOSENESS[main_wave])
    for name, wave, mean in zip("sp", strengths, trap._mean_strengths(1), strict=True):
        # Under gravity there are two tables, of which the last is the plain sum.
        relative = np.abs(wave.reshape(-1, *shape)[-1] / (np.ravel(mean)[-1] or 1))
        weight = 1.0 if name == main_wave else _OTHER_WAVE
        total += weight * relative * relative * relative
    return total


def _winners(chances: Array, uniform: Array) -> Array:
    """Pick places along the last axis in proportion to their chances.

    This is a race of exponential waiting times. A small change of the chances, as from one side of
    a budget's row to the other, seldom changes its winner.
    """
    return np.argmax(chances / -np.log(uniform), axis=-1)


def close_pairs(trap: Trap, random: Array) -> tuple[Array, Array]:
    """Return a pair for each row of `N_NUMBERS` random numbers, and the weight of that pair.

    The weighted mean of any g over such pairs is the thermal mean of h·g.
    """
    n_pairs = len(random)
    for_atoms, for_pair = np.split(random, [4 * _POOL * _CANDIDATES], axis=1)
    candidates, for_places = np.split(for_atoms.reshape(-1, _CANDIDATES, 4), [3], axis=2)

    # Only small orbits overlap strongly, so those are favoured for the pool.
    chances = trap._extents(trap._atoms(candidates)) ** -_FAVOUR
    chosen = np.arange(len(candidates)), _winners(chances, for_places[..., 0])
    pools = candidates[chosen].reshape(n_pairs, _POOL, 3)
    atom_weights = (chances.mean(axis=1) / chances[chosen]).reshape(n_pairs, _POOL)

    i, j, _ = pair_indices(_POOL)
    weighted = closeness(trap, pools) * atom_weights[:, i] * atom_weights[:, j]
    winners = _winners(weighted, for_pair)
    atoms = np.column_stack([i[winners], j[winners]])
    return np.take_along_axis(pools, atoms[:, :, None], axis=1), weighted.mean(axis=1)
