"""Operators on the highest spin sectors, applied term by term.

A state is a list over sectors of arrays (sites, multiplets, sequences, detunings, M). By the
Wigner–Eckart theorem, each `Term` of an operator is a "reduced" matrix between the multiplets of
two sectors, times an "angular" one between their values of M.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._checks import Array
from ..._profile import Profile
from ...kernels._series import coefficients
from ...kernels._taylor import taylor_states
from ...spins._bases import ladder, projections
from ...spins._multiplets import Term

State = list[Array]
_DENSE_ANGULAR = 128  # Below this size a dense product beats a sparse one.


@dataclass(frozen=True)
class Conserving:
    """An operator that conserves M, split into a part that depends on M alone and a small rest.

    The first part commutes with the rest, and is only a phase. So the series is a short one.

    Attributes
    ----------
    centre : ndarray
        The first part, as (sites, M) of the top sector.
    diagonal : list of ndarray
        What each sector adds to that, as (sites, M).
    terms : list of Term
        The rest, which couples multiplets.
    radius : ndarray
        A bound on the norm of ``diagonal`` and ``terms`` together, on each site.
    """

    centre: Array
    diagonal: list[Array]
    terms: list[Term]
    radius: Array

    @classmethod
    def of(cls, terms: list[Term], n_atoms: int, truncation: int, n_sites: int) -> "Conserving":
        """Split the sum of these terms."""
        n_sectors = truncation + 1
        diagonal = np.zeros((n_sectors, n_sites, n_atoms + 1))
        norms = np.zeros((n_sectors, *diagonal.shape))  # between two sectors, at each M
        rest = []
        for term in terms:
            edge = max(term.row, term.column)
            shared_m = slice(edge, n_atoms + 1 - edge)
            angular_factors = term.angular.diagonal(term.row - term.column)
            if term.row == term.column:
                eigenvalues = np.linalg.eigvalsh(term.reduced)
                middle = (eigenvalues[:, -1] + eigenvalues[:, 0]) / 2
                norm = np.ptp(eigenvalues, axis=1) / 2
                diagonal[term.row, :, shared_m] += np.outer(middle, angular_factors)
                identity = np.eye(eigenvalues.shape[1])
                term = term._replace(reduced=term.reduced - middle[:, None, None] * identity)
            else:
                norm = np.linalg.norm(term.reduced, 2, axis=(1, 2))
            norms[term.row, term.column, :, shared_m] += np.outer(norm, np.abs(angular_factors))
            if norm.any():
                rest.append(term)

        # This is Gershgorin's theorem over the sectors, at each M.
        steps_from_edge = np.minimum(np.arange(n_atoms + 1), np.arange(n_atoms, -1, -1))
        has_m = steps_from_edge >= np.arange(n_sectors)[:, None, None]
        high = np.max(diagonal + norms.sum(axis=1), axis=0, where=has_m, initial=-np.inf)
        low = np.min(diagonal - norms.sum(axis=1), axis=0, where=has_m, initial=np.inf)
        centre = (high + low) / 2
        beyond_centre = [of_sector(values - centre, k) for k, values in enumerate(diagonal)]
        return cls(centre, beyond_centre, rest, (high - low).max(axis=1) / 2 + 1e-12)


def of_sector(values: Array, k: int) -> Array:
    """Return the values of the M that sector k has, from those of the top sector."""
    return values[..., k : values.shape[-1] - k]


def as_state(values: Array) -> Array:
    """Give an array (sites, M) the axes of a state."""
    return values[:, None, None, None, :]


def _along_m(sector: Array, matrix: Any) -> Array:
    """Multiply the last axis by a matrix from the right."""
    return (sector.reshape(-1, sector.shape[-1]) @ matrix).reshape(*sector.shape[:-1], -1)


def _prepared(terms: list[Term], scale: Any) -> list[Term]:
    """Return scaled terms whose angular matrices are transposed, as `_add_terms` takes them."""
    prepared = []
    for term in terms:
        if max(term.angular.shape) < _DENSE_ANGULAR:
            angular = term.angular.T.toarray()
        else:
            angular = sparse.csr_array(term.angular.T)
        prepared.append(term._replace(reduced=scale * term.reduced, angular=angular))
    return prepared


def _between_multiplets(reduced: Array, sector: Array) -> Array:
    as_columns = sector.reshape(*sector.shape[:2], -1)
    return (reduced @ as_columns).reshape(len(sector), -1, *sector.shape[2:])


def _add_terms(prepared: list[Term], state: State, out: State) -> None:
    """Add the product of some terms with a state to ``out``."""
    for row, column, reduced, angular in prepared:
        # The angular product is cheaper on the side that has fewer multiplets.
        if row > column:
            out[row] += _between_multiplets(reduced, _along_m(state[column], angular))
        else:
            out[row] += _along_m(_between_multiplets(reduced, state[column]), angular)


def through_envelope(
    state: State,
    diagonal: State,
    steady: list[Term],
    light: list[Term],
    norms: tuple[float, float],
    durations: Array,
    profile: Profile,
) -> State:
    """Evolve under diagonal + steady + envelope × light. ``norms`` bound the two parts."""
    factors = -1j * durations[:, None, :, None, None]
    # Adding zeros gives the state all its lanes.
    state = [sector + 0 * factors * values for sector, values in zip(state, diagonal, strict=True)]
    edges = np.cumsum([sector.size for sector in state])[:-1]
    steady = _prepared(steady, 1)
    light = _prepared(light, 1)

    def as_sectors(flat: Array) -> State:
        pieces = np.split(flat, edges)
        return [piece.reshape(sector.shape) for piece, sector in zip(pieces, state, strict=True)]

    def derivative(flat: Array, times_envelope: Array) -> Array:
        sectors = as_sectors(flat)
        out = [values * sector for values, sector in zip(diagonal, sectors, strict=True)]
        _add_terms(steady, sectors, out)
        _add_terms(light, as_sectors(times_envelope), out)
        return np.concatenate([(factors * sector).ravel() for sector in out])

    phases = (norms[0] * durations.max(), norms[1] * durations.max())
    start = np.concatenate(state, axis=None)
    return as_sectors(next(taylor_states(derivative, phases, [profile], start)))


def propagated(
    state: State, diagonal: State, terms: list[Term], radius: Array, durations: Array
) -> State:
    """Apply exp(−iHt) = Σ cₙ Tₙ(H/radius), for H = diagonal + terms with a norm within ``radius``.

    The recurrence is real, with the real and imaginary parts on an axis after the multiplets. The
    cₙ are real for even n and imaginary for odd n, so those two are summed apart.
    """
    scale = (2 / radius)[:, None, None]
    scaled_terms = _prepared(terms, scale)
    scaled_diagonal = [(scale[..., None, None] * values)[:, :, None] for values in diagonal]
    is_complex = any(sector.imag.any() for sector in state)
    current = []
    for sector, values in zip(state, scaled_diagonal, strict=True):
        parts = [sector.real, sector.imag] if is_complex else [sector.real]
        current.append(np.stack(parts, axis=2) + 0 * values)  # The zeros give it all its lanes.

    series = coefficients(radius[:, None] * durations)
    weights = (series.real + series.imag)[:, :, None, None, :, None, None]
    even_sum = [weights[0] * sector for sector in current]
    odd_sum = [np.zeros_like(sector) for sector in even_sum]
    previous: State = []
    for order in range(1, len(series)):
        following = [
            values * sector for values, sector in zip(scaled_diagonal, current, strict=True)
        ]
        _add_terms(scaled_terms, current, following)
        total = odd_sum if order % 2 else even_sum
        for k, sector in enumerate(following):
            if order == 1:
                sector /= 2
            else:
                sector -= previous[k]
            total[k] += weights[order] * sector
        previous, current = current, following
    return [_combined(even, odd) for even, odd in zip(even_sum, odd_sum, strict=True)]


def _combined(even: Array, odd: Array) -> Array:
    """Return even + i·odd, where each has a real and perhaps an imaginary part on axis 2."""
    if even.shape[2] == 1:
        return even[:, :, 0] + 1j * odd[:, :, 0]
    return even[:, :, 0] - odd[:, :, 1] + 1j * (even[:, :, 1] + odd[:, :, 0])


@functools.lru_cache(maxsize=16)
def _x_eigenstates(two_s: int) -> Array:
    """Return Wigner's d(π/2): the eigenstates of Sˣ as columns, signed alike in all sectors."""
    _, ascending = linalg.eigh_tridiagonal(np.zeros(two_s + 1), ladder(two_s).diagonal(1) / 2)
    vectors = ascending[:, ::-1]
    # The lowering operator about x is −Sᶻ − iSʸ, so ⟨M − 1|Sᶻ|M⟩ must come out negative.
    steps = -np.einsum("am,a,am->m", vectors[:, 1:], projections(two_s), vectors[:, :-1])
    return vectors * np.cumprod(np.sign([vectors[:, 0].sum(), *steps]))


def seen_along_x(state: State) -> State:
    """Return a state in the eigenstates of Sˣ, from that in those of Sᶻ."""
    return [_real_along_m(sector, _x_eigenstates(sector.shape[-1] - 1)) for sector in state]


def seen_along_z(state: State) -> State:
    """Undo `seen_along_x`."""
    return [_real_along_m(sector, _x_eigenstates(sector.shape[-1] - 1).T) for sector in state]


def _real_along_m(sector: Array, matrix: Array) -> Array:
    if len(matrix) < _DENSE_ANGULAR:
        return _along_m(sector, matrix)
    # NumPy would make a complex copy of a large matrix.
    return _along_m(sector.real, matrix) + 1j * _along_m(sector.imag, matrix)
