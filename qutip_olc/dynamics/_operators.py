"""Users' own operators."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import qutip

from ..spins._bases import Basis
from ..spins._model import SpinModel
from ._pace import Operator

Operators: TypeAlias = Operator | list[Any] | Callable[[SpinModel, Basis], Any] | None


def is_function(item: Any) -> bool:
    """Tell a function from an operator, which can be called too."""
    return callable(item) and not isinstance(item, Operator)


def checked_operator(name: str, item: Any, basis: Basis, allow_super: bool = False) -> Operator:
    """Return a `Qobj` or `QobjEvo` that acts on the basis."""
    if isinstance(item, list | tuple) and item:
        item = qutip.QobjEvo(list(item))
    if not isinstance(item, Operator):
        raise TypeError(
            f"{name} must hold a Qobj or QobjEvo, such as basis.spin('z'); got {item!r:.80}"
        )
    dims = [basis._factors] * 2
    if item.dims != dims and not (allow_super and item.dims == [dims, dims]):
        raise ValueError(
            f"{name} has an operator with dims {item.dims}, but {basis!r} has {dims}; build it "
            "from that basis, as in basis.spin('z')"
        )
    if isinstance(item, qutip.Qobj) and not _is_finite(item):
        raise ValueError(f"{name} has entries that are not finite; check how it was made")
    return item


def _is_finite(operator: qutip.Qobj) -> bool:
    if not isinstance(operator.data, qutip.data.CSR | qutip.data.Dense | qutip.data.Dia):
        return True  # Looking at a matrix-free operator would build its matrix.
    return bool(np.isfinite(qutip.data.norm.frobenius(operator.data)))


def called(name: str, function: Any, site: SpinModel, basis: Basis) -> Any:
    """Return what a user's function of (site, basis) makes, or say how it is to be written."""
    cause = None
    try:
        made = function(site, basis)
    except (TypeError, AttributeError) as error:
        outcome = f"failed ({error})"
        cause = error
    else:
        if not isinstance(made, numbers.Number):
            return made
        outcome = f"returned {made!r}"
    raise TypeError(
        f"a function in {name} is called with (site, basis) and returns operators, but this one "
        f"{outcome}. For a function of time f, pass qutip.QobjEvo([operator, f]) or QobjEvo(f)"
    ) from cause


def collapse_operators(c_ops: Operators, site: SpinModel, basis: Basis) -> list[Operator]:
    """Resolve operators, lists of them and functions of (site, basis)."""
    given: Any = c_ops
    if given is None:
        return []
    if is_function(given):
        return collapse_operators(called("c_ops", given, site, basis), site, basis)
    operators = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if is_function(item):
            operators += collapse_operators(item, site, basis)
        else:
            operators.append(checked_operator("c_ops", item, basis, allow_super=True))
    return operators


def extra_term(
    term: Operators, site: SpinModel, basis: Basis, name: str = "extra_hamiltonian"
) -> Operator | None:
    """Resolve an operator or a function of (site, basis)."""
    given: Any = term
    if is_function(given):
        given = called(name, given, site, basis)
        if given is None and name != "extra_hamiltonian":
            raise TypeError(f"a function in {name} must return an operator, but returned None")
    return None if given is None else checked_operator(name, given, basis)
