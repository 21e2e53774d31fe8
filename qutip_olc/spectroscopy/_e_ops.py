"""What the items of ``e_ops`` stand for, and their features in a state or in a closure.

The features of one observable are its real part, its imaginary part and the atom number.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip

from .._checks import Array, choice, warn
from ..dynamics._evolve import keyed
from ..dynamics._system import System
from ..dynamics.blocks._system import BlockSystem
from ..engines.closures._steps import Moments
from ..intake._operators import checked_operator, is_function
from ..spins._bases import Basis
from ..spins._observables import (
    entanglement_entropy,
    mean_raising,
    ramsey_contrast,
    spin_squeezing,
    wineland,
)
from ..spins._permutation import PermutationBasis

N_FEATURES = 3
Measure = Callable[[float, qutip.Qobj], complex]  # from a time and a state to a value


def _entropy_of_half(state: qutip.Qobj, basis: Basis) -> float:
    return entanglement_entropy(state, range(max(1, basis.n // 2)), basis)


# These are ratios of moments that are summed over all sites.
FROM_MOMENTS = ("excitation", "contrast", "atom_number")
# These are not linear in the state, so they are found on each site and then averaged.
PER_SITE: dict[str, Callable[[qutip.Qobj, Basis], float]] = {
    "ramsey_contrast": ramsey_contrast,
    "spin_squeezing": spin_squeezing,
    "entanglement_entropy": _entropy_of_half,
}
# The order of the closure that an observable needs, if mean field will not do.
NEEDS_ORDER = {"spin_squeezing": 2, "entanglement_entropy": math.inf}
_TO_SPIN = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, -0.5]])  # from (Sˣ, Sʸ, e, n)


def name_if_ours(item: Any) -> Any:
    """Return the name of one of our functions of a state, and any other item as it is."""
    ours = (ramsey_contrast, spin_squeezing, entanglement_entropy)
    return item.__name__ if any(item is function for function in ours) else item


def observables_on(e_ops: Any, site: Any, basis: Any) -> dict[Any, Any]:
    """Return one site's observables under their keys: names, operators, functions of (t, state)."""
    if is_function(e_ops):  # It may return several.
        items = keyed(_called_on_site(e_ops, site, basis))
    else:
        items = {key: _called_on_site(item, site, basis) for key, item in keyed(e_ops).items()}
    if not items:
        raise ValueError(f"e_ops is {e_ops!r}; give at least one observable, such as 'excitation'")
    for key, item in items.items():
        if isinstance(item, str):
            choice("a name in e_ops", item, [*FROM_MOMENTS, *PER_SITE])
        elif not is_function(item):
            items[key] = checked_operator("e_ops", item, basis)
    return items


def _called_on_site(item: Any, site: Any, basis: Any) -> Any:
    item = name_if_ours(item)
    if not is_function(item):
        return item
    try:
        made = item(site, basis)
    except (AttributeError, TypeError) as error:
        raise TypeError(
            f"a function in e_ops failed on (site, basis): {error}. It has to return an "
            "operator, or a function of (t, state) as in "
            "lambda site, basis: lambda t, state: state.purity()"
        ) from error
    is_empty_sum = isinstance(made, int) and made == 0
    return 0 * basis.number() if is_empty_sum else made


def warn_if_it_needs_a_true_state(function: Measure, basis: Basis) -> None:
    """Say if a function of the state is wrong on the matrices of `qutip.piqs`.

    Those keep one copy of each total spin. Means and variances are right, but an entropy or a
    purity is not. Such a function is told by being curved in the coherence between the two poles.
    """
    if not isinstance(basis, PermutationBasis) or basis.n < 3:
        return
    weights = 2.0 + basis.magnetisation / basis.n
    matrix = np.diag(weights / weights.sum())
    coherence = np.zeros_like(matrix)
    coherence[0, basis.n] = coherence[basis.n, 0] = matrix[basis.n, basis.n] / 2
    below, middle, above = (
        function(0.0, qutip.Qobj(matrix + sign * coherence)) for sign in (-1, 0, 1)
    )
    if np.max(np.abs(below + above - 2 * middle)) > 1e-11 * np.max(np.abs(middle)):
        warn(
            "with single-atom noise, equal atoms are solved in the basis of qutip.piqs, whose "
            "matrices are no states. A function in e_ops is not linear in them, and an entropy, "
            "purity or fidelity is then wrong; use method='exact' on few atoms"
        )


def _measure_of(item: Any, basis: Basis, matrix_free: bool) -> Measure:
    if not isinstance(item, str):
        return item if is_function(item) else qutip.QobjEvo(item).expect
    if item in PER_SITE:
        return lambda t, state: PER_SITE[item](state, basis)
    # What is left is the contrast, whose feature is 2⟨S⁺⟩.
    if matrix_free:
        return lambda t, state: 2 * mean_raising(state, basis)
    return qutip.QobjEvo(2 * basis.spin("+")).expect


def observer(
    e_ops: Any, system: System | BlockSystem, matrix_free: bool
) -> Callable[[float, Array], Array]:
    """Return a function from a time and a state's column to (observables, features)."""
    basis = system.basis
    atom_numbers = basis.occupation
    diagonals = {}  # These need only the populations, and no `Qobj`.
    measures = {}
    for k, item in enumerate(observables_on(e_ops, system.site, basis).values()):
        name = item if isinstance(item, str) else None
        if name == "excitation":
            diagonals[k] = basis.n_excited
        elif name == "atom_number":
            diagonals[k] = atom_numbers
        else:
            measures[k] = _measure_of(item, basis, matrix_free)

    def observe(time: float, column: Array) -> Array:
        features = np.zeros((len(diagonals) + len(measures), N_FEATURES))
        populations = system.populations(column)[:, 0]
        features[:, 2] = atom_numbers @ populations
        for k, diagonal in diagonals.items():
            features[k, 0] = diagonal @ populations
        if measures:
            state = system.state(column)
            for k, measure in measures.items():
                value = complex(measure(time, state))
                features[k, :2] = value.real, value.imag
        return features

    return observe


def features_of_moments(name: str, moments: Moments) -> tuple[float, float, float]:
    """Return the features of a named observable from a closure's means and pairs."""
    means = moments.means[0, :, :, 0, 0]  # (operators, atoms)
    spin_x, spin_y, excited, atoms = means.sum(axis=1)
    contrast = 2 * (spin_x + 1j * spin_y)
    if name == "spin_squeezing":
        value = _squeezing(means, moments.pairs, atoms)
    else:
        value = {
            "excitation": excited,
            "contrast": contrast,
            "atom_number": atoms,
            "ramsey_contrast": abs(contrast) / atoms,
        }[name]
    return value.real, value.imag, atoms


def _squeezing(means: Array, pairs: Array | None, atoms: float) -> float:
    """Return ξ², from the covariance of the total spin: that of each atom, and that of pairs."""
    spins = _TO_SPIN @ means  # (axes, atoms)
    covariance = atoms / 4 * np.eye(3) - spins @ spins.T
    if pairs is not None:
        to_spin = _TO_SPIN[:, : pairs.shape[3]]
        covariance += to_spin @ pairs.sum(axis=(0, 1, 2, 5)) @ to_spin.T
    return wineland(atoms, spins.sum(axis=1), covariance)
