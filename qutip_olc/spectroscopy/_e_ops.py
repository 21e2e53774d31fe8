"""What the items of ``e_ops`` stand for, and their features in a state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._checks import Array, Refusal, choice, warn
from ..dynamics._named import (
    ENTROPY,
    N_FEATURES,
    N_FEATURES_OF_NOISE,
    NEEDS_ORDER,
    NOISES,
    OBSERVABLE_NAMES,
    entropy_of_half,
    name_if_ours,
    named_features,
)
from ..dynamics._recording import keyed
from ..dynamics._system import System
from ..dynamics.blocks._system import BlockSystem
from ..engines._spaces import Space
from ..intake._operators import checked_operator, is_function
from ..spins._bases import Basis
from ..spins._permutation import PermutationBasis

Measure = Callable[[float, qutip.Qobj], Any]  # from a time and a state to a value


class ShapeChanged(ValueError):
    """A user's function gave values of two shapes, which have no mean."""


class Form(NamedTuple):
    """What an observable's values are. ``name`` is empty for a user's own, and a Qobj has dims."""

    name: str = ""
    shape: tuple[int, ...] = ()
    dims: list[Any] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def n_features(forms: list[Form]) -> int:
    """Return how many features each entry of these observables has."""
    return N_FEATURES_OF_NOISE if any(form.name in NOISES for form in forms) else N_FEATURES


def as_array(value: Any) -> Array:
    """Return what a user's function of the state gave, as complex numbers."""
    try:
        array = np.asarray(value.full() if isinstance(value, qutip.Qobj) else value)
        if array.dtype.kind == "O":
            array = np.vectorize(complex, otypes=[complex])(array)
        if array.dtype.kind in "biufc" and array.size:
            return array.astype(complex)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"a function of (t, state) in e_ops gave {value!r:.60}; return a number, an array of "
        "numbers or one Qobj"
    )


def form_of(value: Any) -> Form:
    """Return the form of what a user's function of the state gave."""
    return Form("", as_array(value).shape, value.dims if isinstance(value, qutip.Qobj) else None)


def given_items(e_ops: Any) -> list[Any]:
    """Return the items of ``e_ops`` as they were given, but for our functions, which have names."""
    return [name_if_ours(item) for item in keyed(e_ops).values()]


def require_space(e_ops: Any, space: Space) -> None:
    """Refuse a closure that does not follow the correlations which an observable needs."""
    if not space.closure_order:
        return
    for item in given_items(e_ops):
        if not isinstance(item, str) or NEEDS_ORDER.get(item, 1) > space.closure_order:
            wanted = repr(item) if isinstance(item, str) else "your own operator in e_ops"
            raise Refusal(
                f"{wanted} needs correlations that this closure does not follow",
                "ask for names such as 'excitation', 'contrast' or 'Sy'",
            )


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
            choice("a name in e_ops", item, OBSERVABLE_NAMES)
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
        as_array(function(0.0, qutip.Qobj(matrix + sign * coherence))) for sign in (-1, 0, 1)
    )
    if np.max(np.abs(below + above - 2 * middle)) > 1e-11 * np.max(np.abs(middle)):
        warn(
            "with single-atom noise, equal atoms are solved in the basis of qutip.piqs, whose "
            "matrices are no states. A function in e_ops is not linear in them, and an entropy, "
            "purity or fidelity is then wrong; use method='exact' on few atoms"
        )


def _measure_of(item: Any, basis: Basis) -> Measure:
    if isinstance(item, str):
        return lambda t, state: entropy_of_half(state, basis)
    return item if is_function(item) else qutip.QobjEvo(item).expect


def observer(
    e_ops: Any, forms: list[Form], system: System | BlockSystem
) -> Callable[[float, Array], Array]:
    """Return a function from a time and a state's column to (entries, features).

    An observable that is an array has one entry for each of its elements.
    """
    basis = system.basis
    items = observables_on(e_ops, system.site, basis)
    measures = {
        place: _measure_of(item, basis)
        for place, (item, form) in enumerate(zip(items.values(), forms, strict=True))
        if form.name in ("", ENTROPY)
    }
    edges = np.cumsum([0, *(form.size for form in forms)])

    def observe(time: float, column: Array) -> Array:
        features = np.zeros((edges[-1], n_features(forms)))
        if len(measures) < len(forms):  # The moments need no `Qobj` of the state.
            moments = system.moments(column)
        if measures:
            state = system.state(column)
            features[:, 2] = basis.occupation @ system.populations(column)[:, 0]
        for place, form in enumerate(forms):
            rows = features[edges[place] : edges[place + 1]]
            if place not in measures:
                own = named_features(form.name, moments)
                rows[0, : len(own)] = own
                continue
            values = as_array(measures[place](time, state))
            if values.shape != form.shape:
                raise ShapeChanged(
                    f"e_ops[{list(items)[place]!r}] has the shape {values.shape} on a site of "
                    f"{basis.n} atoms at t = {time:g} s, but {form.shape} elsewhere, and those "
                    "have no mean; pad it to one shape, or use a fixed n_atoms"
                )
            rows[:, 0] = values.real.ravel()
            rows[:, 1] = values.imag.ravel()
        return features

    return observe
