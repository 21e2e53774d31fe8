"""The operators of a sequence's `Gate` and `Evolution` segments, on one site."""

from typing import NamedTuple

import qutip

from .._checks import Refusal
from .._memory import TooLargeError
from ..sequences._base import Segment, Segments
from ..sequences._own_segments import Evolution, Gate, fault_of_gate
from ..spins._bases import Basis
from ..spins._model import SpinModel
from ._operators import called, checked_operator, collapse_operators, extra_term, is_function
from ._pace import Operator


class OwnTerms(NamedTuple):
    """The checked operators of one segment, and its ``name`` for messages."""

    name: str = ""
    gate: qutip.Qobj | None = None
    hamiltonian: Operator | None = None
    c_ops: tuple[Operator, ...] = ()

    @property
    def operators(self) -> list[Operator]:
        """All of them."""
        return [term for term in (self.gate, self.hamiltonian, *self.c_ops) if term is not None]

    @property
    def has_superoperator(self) -> bool:
        """Whether one of them acts only on density matrices."""
        return any(term.issuper for term in self.operators)


def own_terms(scan: list[Segments], site: SpinModel, basis: Basis) -> dict[Segment, OwnTerms]:
    """Return the terms of each segment that has any, or say which segment is at fault."""
    terms: dict[Segment, OwnTerms] = {}
    for segments in scan:
        for index, segment in enumerate(segments):
            if not segment._drive.has_own_terms or segment in terms:
                continue
            name = f"segment {index}, {segment!r}"
            try:
                terms[segment] = _terms_of(segment, site, basis)._replace(name=name)
            except (Refusal, TooLargeError):  # These get their remedies further up.
                raise
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"in {name}: {error}") from error
    return terms


def _terms_of(segment: Segment, site: SpinModel, basis: Basis) -> OwnTerms:
    if isinstance(segment, Gate):
        return OwnTerms(gate=_gate_operator(segment, site, basis))
    assert isinstance(segment, Evolution)
    return OwnTerms(
        hamiltonian=extra_term(segment.hamiltonian, site, basis, "hamiltonian"),
        c_ops=tuple(collapse_operators(segment.c_ops, site, basis)),
    )


def _gate_operator(gate: Gate, site: SpinModel, basis: Basis) -> qutip.Qobj:
    operator = gate.operator
    if is_function(operator):
        operator = called("the gate", operator, site, basis)
        if not isinstance(operator, qutip.Qobj):
            raise TypeError(f"its function must return a Qobj, but returned {operator!r:.80}")
        if fault := fault_of_gate(operator):
            raise ValueError(f"the operator that its function returned {fault}")
    checked_operator("the gate", operator, basis, allow_super=True)
    return qutip.to_super(operator) if operator.issuper else operator
