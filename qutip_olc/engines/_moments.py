"""The equations of motion of each atom's means, and of the connected correlations of pairs.

An atom has the operators O = (Sˣ, Sʸ, e, n), which all vanish on an empty mode. Every partner k
acts on atom i through a few "channels", each a coupling matrix G, an operator of k and a generator
R, which is a 4 × 4 matrix on the O:

    dOᵢ/dt = Σ G_ik (R Oᵢ) O_k

Mean field factorises the product. The cumulant expansion (Kubo, J. Phys. Soc. Jpn. 17, 1100, 1962)
keeps cᵢⱼ = ⟨OᵢOⱼ⟩ − ⟨Oᵢ⟩⟨Oⱼ⟩ and drops the third cumulants. Without loss n is constant, and the
correlations need only the first three operators.

Means are arrays (sites, operators, atoms, lanes). The pairs of one site are (lanes, i, a, b, j),
for operator a of atom i and operator b of atom j.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..dynamics._noise import Noise
from ..spins._sites import SiteBatch

SPIN_X, SPIN_Y, EXCITED, PRESENT = range(4)  # the operators
ABOUT_X, ABOUT_Y, ABOUT_Z, DRAIN = range(4)  # the generators: three turns, and the loss of e
# The coupling matrices. Laser noise is one more, the same for all pairs.
_EXCHANGE, _ALONG_Z, _DENSITY, _LOSS, _LASER = range(5)

_X, _Y, _Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
_E = np.diag([1.0, 0.0])
_N = np.eye(2)
_OPERATORS = np.array([_X, _Y, _E, _N])
_N_POWERS = 21  # the terms of a quadratic polynomial in an atom's four means: 1 + 4 + 16
_BLOCK = 2**16  # numbers in a block of work, so that it stays in the cache

Action = Callable[[Array], Array]  # from operators to their derivatives


def _matrix_of(action: Action, operators: Array = _OPERATORS) -> Array:
    """Return the real matrix that expands the image of each operator in the operators."""
    flat = operators.reshape(len(operators), -1)
    images = action(operators).reshape(flat.shape)
    return np.linalg.solve(flat.T, images.T).T.real.round(14)


def _field(h: Array) -> Action:
    """Return the Heisenberg equation for H = −h."""
    return lambda operator: -1j * (h @ operator - operator @ h)


def _drain(projector: Array) -> Action:
    """Return the equation for the loss of a projector's states, at the rate 1."""
    return lambda operator: -(projector @ operator + operator @ projector) / 2


GENERATORS = np.array([_matrix_of(act) for act in (_field(_X), _field(_Y), _field(_Z), _drain(_E))])


class _Channel(NamedTuple):
    """One way in which a partner acts on an atom, by the numbers above."""

    coupling: int
    partner: int
    generator: int


_CHANNELS = (
    _Channel(_EXCHANGE, SPIN_X, ABOUT_X),
    _Channel(_EXCHANGE, SPIN_Y, ABOUT_Y),
    _Channel(_ALONG_Z, EXCITED, ABOUT_Z),
    _Channel(_DENSITY, PRESENT, ABOUT_Z),
    _Channel(_LOSS, EXCITED, DRAIN),
)
# What each coupling does to the operators of its own two atoms.
_PAIR_ACTIONS = {
    _EXCHANGE: _field(np.kron(_X, _X) + np.kron(_Y, _Y)),
    _ALONG_Z: _field(np.kron(_E, _E)),
    _DENSITY: _field(np.kron(_Z, _N) + np.kron(_N, _Z)),
    _LOSS: _drain(np.kron(_E, _E)),
}


def n_pair_operators(noise: Noise) -> int:
    """Return how many of an atom's operators have correlations."""
    return 4 if noise.pair_loss else 3


def coupling_matrices(sites: SiteBatch, loss: bool) -> list[Array]:
    """Return the G of the channels, having put Sᶻ = e − n/2."""
    along_z = sites.J + sites.X
    matrices = [2 * sites.J, 2 * along_z, sites.C - along_z]
    if loss and sites.loss_rates is not None:
        matrices.append(sites.loss_rates)
    return matrices


def damping(noise: Noise) -> Array:
    """Return the generator of the noise on one atom."""
    of_coherence = noise.dephasing + noise.laser_dephasing + noise.decay / 2
    return -np.diag([of_coherence, of_coherence, noise.decay, 0])


def _own_pair_terms(coupling: int, size: int) -> Array:
    """Return half of what one coupling of i and j adds to dcᵢⱼ/dt, as a polynomial in s = ⟨Oᵢ⟩.

    That is their exact two-atom equation, less what the sums over all k count for k = j. The axes
    are (1, s and s ⊗ s; a; b; the entries of cᵢⱼ and then of ⟨Oⱼ⟩ that are multiplied).
    """
    if coupling == _LASER:
        exact = 2 * np.kron(GENERATORS[ABOUT_Z], GENERATORS[ABOUT_Z])
    else:
        products = np.array([np.kron(a, b) for a in _OPERATORS for b in _OPERATORS])
        exact = _matrix_of(_PAIR_ACTIONS[coupling], products)
    half = exact.reshape(4, 4, 4, 4) / 2  # The other half is the same with i and j exchanged.
    on_one_atom = np.zeros((4, 4, 4))  # (changed operator, its own operator, the partner's)
    for channel in _CHANNELS:
        if channel.coupling == coupling:
            on_one_atom[:, :, channel.partner] += GENERATORS[channel.generator]

    unit = np.eye(4)
    times_pair = np.zeros((_N_POWERS, 4, 4, 4, 4))
    times_pair[0] = half
    times_pair[1:5] -= np.einsum("ac,bds->sabcd", unit, on_one_atom)
    times_pair[1:5] -= np.einsum("sa,bdc->sabcd", unit, on_one_atom)
    times_mean = np.zeros((_N_POWERS, 4, 4, 4))
    times_mean[1:5] = np.einsum("absd->sabd", half)
    times_mean[5:] = -np.einsum("sa,bdt->stabd", unit, on_one_atom).reshape(16, 4, 4, 4)
    followed_pairs = times_pair[..., :size, :size].reshape(_N_POWERS, 4, 4, -1)
    return np.concatenate([followed_pairs, times_mean], axis=3)[:, :size, :size]


@functools.cache
def _own_pair_table(couplings: tuple[int, ...], size: int) -> Array:
    """Return `_own_pair_terms` of several couplings, as (powers, a × b × coupling × entries)."""
    tables = [_own_pair_terms(coupling, size) for coupling in couplings]
    return np.stack(tables, axis=3).reshape(_N_POWERS, -1)


class MeanMotion:
    """The derivative of the means. ``couplings`` is empty while the atoms do not collide."""

    def __init__(self, couplings: list[Array], noise: Noise) -> None:
        self.couplings = couplings
        self.channels = [channel for channel in _CHANNELS if channel.coupling < len(couplings)]
        self._all_generators = np.vstack([*GENERATORS, damping(noise)])

    def fields(self, means: Array, laser: Array) -> Array:
        """Return the strength of each generator: the laser's, and the partners' mean field."""
        total = laser.copy()
        for coupling, partner, generator in self.channels:
            total[:, generator] += np.matmul(self.couplings[coupling], means[:, partner])
        return total

    def images(self, means: Array) -> Array:
        """Return R⟨O⟩ for the four generators and the noise, as (sites, R, O, atoms, lanes)."""
        images = self._all_generators @ means.reshape(len(means), 4, -1)
        return images.reshape(len(means), 5, *means.shape[1:])

    def __call__(self, means: Array, laser: Array) -> Array:
        images = self.images(means)
        of_fields = np.einsum("sgil,sgail->sail", self.fields(means, laser), images[:, :4])
        return of_fields + images[:, 4]


class PairMotion:
    """The derivative of one site's means and pairs. All of it is matrix products.

    Half of dcᵢⱼ/dt is what happens to atom i, and has three terms:

    - its field and its noise turn cᵢⱼ as they turn ⟨Oᵢ⟩;
    - each third atom k passes on its own correlation with j, by (R⟨Oᵢ⟩) Σₖ G_ik c_kj;
    - the coupling of i and j themselves, from `_own_pair_terms`.
    """

    def __init__(self, single: MeanMotion, noise: Noise, n_atoms: int, n_lanes: int) -> None:
        self._single = single
        self.size = n_pair_operators(noise)
        self._channels = [channel for channel in single.channels if channel.partner < self.size]
        self._generators = [channel.generator for channel in self._channels]
        self._damping = damping(noise)
        matrices = {c.coupling: single.couplings[c.coupling][0] for c in self._channels}
        if noise.laser_dephasing or not matrices:
            matrices[_LASER] = noise.laser_dephasing * (1 - np.eye(n_atoms))
        self._own_couplings = np.stack(list(matrices.values()), axis=1)  # (i, couplings, j)
        self._own_table = _own_pair_table(tuple(matrices), self.size)
        # These two are filled anew in each call.
        self._passed_on = np.empty((n_lanes, n_atoms, len(self._channels), self.size * n_atoms))
        self._half = np.empty((n_lanes, n_atoms, self.size, self.size, n_atoms))

    def __call__(self, means: Array, pairs: Array, laser: Array, out: Array) -> Array:
        """Return the derivative of the means, and write that of the pairs to ``out``."""
        n_lanes, n_atoms, size = pairs.shape[:3]
        rows = pairs.reshape(n_lanes, n_atoms, size, -1)  # (lanes, i, a, b × j)
        for place, channel in enumerate(self._channels):  # This is the N³ part: Σₖ G_ik c_kj.
            matrix = self._single.couplings[channel.coupling][0]
            np.matmul(matrix, rows[:, :, channel.partner], out=self._passed_on[:, :, place])
        fields = self._single.fields(means, laser)[0]
        images = self._single.images(means)[0]
        self._fill_half(means[0].T, pairs, fields, images)
        np.add(self._half, self._half.transpose(0, 4, 3, 2, 1), out=out)
        np.einsum("liabi->liab", out)[...] = 0  # An atom is no pair with itself.

        change = np.einsum("gil,gail->ail", fields, images[:4]) + images[4]
        # The means also feel each atom's correlation with its partners: the sums above at j = i.
        by_atom = self._passed_on.reshape(n_lanes, n_atoms, -1, size, n_atoms)
        with_partners = np.einsum("licbi->cbil", by_atom)
        generators = GENERATORS[self._generators, :, :size]
        change += np.tensordot(generators, with_partners, axes=([0, 2], [0, 1]))
        return change[None]

    def _fill_half(self, means: Array, pairs: Array, fields: Array, images: Array) -> None:
        """Compute the half of dcᵢⱼ/dt that belongs to atom i. ``means`` is (lanes, atoms, 4)."""
        n_lanes, n_atoms, size = pairs.shape[:3]
        rows = pairs.reshape(n_lanes, n_atoms, size, -1)
        turning = np.tensordot(fields.T, GENERATORS, 1) + self._damping
        turning = turning[..., :size, :size].copy()  # (lanes, i, a, a)
        levers = images[self._generators, :size].T.copy()  # (lanes, i, a, channels)
        squares = (means[..., None] * means[..., None, :]).reshape(n_lanes, n_atoms, 16)
        powers = np.concatenate([np.ones((n_lanes, n_atoms, 1)), means, squares], axis=2)

        atoms_at_once = max(1, _BLOCK // (self._own_couplings[0].size * (size**2 + 4)))
        lanes_at_once = max(1, atoms_at_once // n_atoms)
        for first_lane in range(0, n_lanes, lanes_at_once):
            lanes = slice(first_lane, first_lane + lanes_at_once)
            for first_atom in range(0, n_atoms, atoms_at_once):
                atoms = slice(first_atom, first_atom + atoms_at_once)
                block = (lanes, atoms)
                target = self._half[block].reshape(rows[block].shape)
                np.matmul(turning[block], rows[block], out=target)
                target += np.matmul(levers[block], self._passed_on[block])
                own = self._own_part(atoms, pairs[block], means[lanes], powers[block])
                target += own.reshape(target.shape)

    def _own_part(self, atoms: slice, pairs: Array, means: Array, powers: Array) -> Array:
        """Return the terms of `_own_pair_terms` for some atoms i, as (lanes, i, a × b, j)."""
        n_lanes, n_rows, size, _, n_atoms = pairs.shape
        couplings = self._own_couplings[atoms, :, None]
        # These are the entries of cᵢⱼ and then of ⟨Oⱼ⟩, each times every coupling of i and j.
        weighted = np.empty((n_lanes, n_rows, couplings.shape[1], size**2 + 4, n_atoms))
        pair_entries = pairs.reshape(n_lanes, n_rows, 1, -1, n_atoms)
        np.multiply(couplings, pair_entries, out=weighted[..., :-4, :])
        partner_means = means.swapaxes(1, 2).copy()[:, None, None]
        np.multiply(couplings, partner_means, out=weighted[..., -4:, :])
        matrices = powers.reshape(n_lanes * n_rows, -1) @ self._own_table
        matrices = matrices.reshape(n_lanes, n_rows, size**2, -1)
        return np.matmul(matrices, weighted.reshape(n_lanes, n_rows, -1, n_atoms))
