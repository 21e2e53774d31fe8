"""The methods, as plain descriptions.

A method says which states of a site are followed, what it cannot take, what is left to choose, and
from what its error is estimated. It runs nothing: the folder `errors` does that work.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from .._checks import Refusal
from ..engines._base import Equations, Scan, no_own_segments
from ..engines._spaces import WHOLE, Cumulants, Sectors, Space, Symmetric
from ..ensembles._integral import integrated
from ..ensembles._strata import Stratum
from ..sequences._sequence import has_own_terms
from ..spins._sectors import checked_truncation

FEW_STRATA = 12  # for a method that is meant for many atoms, and for any cloud


class OpenChoice(enum.Enum):
    """What has to be chosen, by trials on a few sites, before a method can run."""

    NONE = enum.auto()
    INTEGRAL = enum.auto()  # whether the mean can be integrated, or has to be sampled
    SYMMETRY = enum.auto()  # for each atom number, whether the Dicke basis is exact
    TRUNCATION = enum.auto()  # how many spin sectors to keep
    METHOD = enum.auto()  # for each atom number, which other method to use


class ErrorFrom(enum.Enum):
    """From what a method's error is estimated."""

    NOTHING = enum.auto()  # The method is exact.
    BETTER_METHOD = enum.auto()  # A few sites of the ensemble are solved again, if that is quick.
    OTHER_SPACE = enum.auto()  # They are solved with more spin sectors, or with fewer.
    EACH_STRATUM = enum.auto()  # That is done for each atom number, on smaller sites if need be.
    SMALL_SITES = enum.auto()  # A few small sites with the same mean field are solved exactly.


@dataclass(frozen=True)
class Method:
    """A way to solve the sites of an ensemble.

    Attributes
    ----------
    name, summary : str
        As users write it, and what the docstrings say of it.
    space : Space
        The states that are followed.
    error_from : ErrorFrom
    open_choice : OpenChoice
    is_linear : bool
        Whether it is a closed formula in the collisions, which gives no states.
    solves_each_site : bool
        If not, it solves one site with the mean coefficients for each atom number.
    is_integrated : bool
        Whether it is the thermal integral, and so solves no site.
    most_strata : int
        The number of atom numbers beyond which a few stand for all.
    truncation : int or None
        How many spin sectors below the highest are kept.
    aims_at_tolerance : bool
        Whether the truncation was chosen to meet the tolerance, and so owes no more than that.
    symmetric : frozenset of int
        The atom numbers whose sites were found to be uniform.
    parts : tuple
        If it has given atom numbers to other methods: all in ascending order, each with its own.
    is_rough : bool
        Whether a closure is integrated no better than its own error calls for.
    """

    name: str
    summary: str = field(repr=False)
    space: Space
    error_from: ErrorFrom
    open_choice: OpenChoice = OpenChoice.NONE
    is_linear: bool = False
    solves_each_site: bool = True
    is_integrated: bool = False
    most_strata: int = 100
    truncation: int | None = None
    aims_at_tolerance: bool = field(default=False, compare=False)
    symmetric: frozenset[int] = frozenset()
    parts: tuple[tuple[int, "Method"], ...] = ()
    is_rough: bool = field(default=False, compare=False)

    @property
    def is_automatic(self) -> bool:
        """Whether it still has a costly choice to make."""
        return self.open_choice in (OpenChoice.TRUNCATION, OpenChoice.METHOD)

    @property
    def is_truncated(self) -> bool:
        """Whether it leaves out spin sectors, or may do so."""
        return self.truncation is not None or self.open_choice is OpenChoice.TRUNCATION

    @property
    def closure_order(self) -> int | None:
        """For a closure, the number of atoms whose correlations it follows, and is exact for."""
        if self.parts or self.is_automatic:
            return None
        return self.space.closure_order

    @property
    def rough(self) -> "Method":
        """The same method as a step of a choice or an estimate, which needs no last digits."""
        return replace(self, is_rough=self.closure_order is not None)

    def with_parts(self, parts: Mapping[int, "Method"]) -> "Method":
        """Return the method that solves each atom number by its own, under this one's name."""
        return replace(
            self,
            open_choice=OpenChoice.NONE,
            error_from=ErrorFrom.EACH_STRATUM,
            parts=tuple(sorted(parts.items())),
        )

    def for_atoms(self, n_atoms: int) -> "Method":
        """Return the method that solves sites of this atom number."""
        # A fit may ask for an atom number between the chosen ones, or beyond them.
        for largest, method in self.parts:
            if n_atoms <= largest:
                return method
        return self.parts[-1][1] if self.parts else self

    def space_for(self, n_atoms: int) -> Space:
        """Return the states that are followed on sites of this atom number."""
        method = self.for_atoms(n_atoms)
        return Symmetric(exact=True) if n_atoms in method.symmetric else method.space

    def solved_strata(self, strata: list[Stratum]) -> list[Stratum]:
        """Return the strata as this method solves them."""
        if self.is_integrated:
            return [integrated(strata)]
        return strata if self.solves_each_site else [stratum.collective() for stratum in strata]


EXACT = Method("exact", "solves each site exactly.", WHOLE, ErrorFrom.NOTHING, OpenChoice.SYMMETRY)
CUMULANT = Method(
    "cumulant",
    "keeps the correlations of pairs; for up to hundreds of atoms.",
    Cumulants(2),
    ErrorFrom.EACH_STRATUM,
    most_strata=FEW_STRATA,
)
MEAN_FIELD = Method(
    "mean_field",
    "neglects all correlations; for up to thousands of atoms.",
    Cumulants(1),
    ErrorFrom.EACH_STRATUM,
    most_strata=FEW_STRATA,
)
# Until it has chosen, "auto" counts as its cheapest method.
AUTO = replace(
    MEAN_FIELD,
    name="auto",
    summary="takes the cheapest of those, first order or a truncation, that meets the tolerance.",
    open_choice=OpenChoice.METHOD,
)
FIRST_ORDER = Method(
    "first_order",
    "is linear in the collisions, and is integrated without sampling; for any atom number.",
    WHOLE,
    ErrorFrom.BETTER_METHOD,
    OpenChoice.INTEGRAL,
    is_linear=True,
)
INTEGRAL = replace(FIRST_ORDER, open_choice=OpenChoice.NONE, is_integrated=True)
# This is what "auto" chooses for the shift of a weakly colliding cloud.
AUTO_INTEGRAL = replace(
    AUTO,
    error_from=ErrorFrom.SMALL_SITES,
    open_choice=OpenChoice.NONE,
    is_linear=True,
    is_integrated=True,
    parts=((0, FIRST_ORDER),),
)
COLLECTIVE = Method(
    "collective",
    "solves one site that has the thermal mean coefficients.",
    Symmetric(),
    ErrorFrom.BETTER_METHOD,
    solves_each_site=False,
)
AUTO_TRUNCATED = replace(
    EXACT,
    error_from=ErrorFrom.OTHER_SPACE,
    open_choice=OpenChoice.TRUNCATION,
    most_strata=FEW_STRATA,
)

METHODS = {
    method.name: method for method in (EXACT, CUMULANT, MEAN_FIELD, AUTO, FIRST_ORDER, COLLECTIVE)
}


def truncated(truncation: int) -> Method:
    """Return the exact method within the total spins N/2 … N/2 − truncation."""
    return replace(
        AUTO_TRUNCATED,
        space=Sectors(truncation),
        open_choice=OpenChoice.NONE,
        truncation=truncation,
    )


TWO_SECTORS = replace(truncated(1), name="truncation=1")  # as a part of "auto"


def require_suitable(method: Method, equations: Equations, stratum: Stratum, scan: Scan) -> None:
    """Refuse equations or sequences that a method cannot solve for the sites of a stratum."""
    n_atoms = stratum.n_atoms
    if method.is_automatic or method.parts:  # One of its candidates may do.
        return
    if method.is_linear:
        if has_own_terms(scan):
            raise no_own_segments("first order is a closed formula")
        if equations.start.is_own:
            raise Refusal("first order starts only from state='g' or 'e'", "use method='exact'")
        if not equations.is_plain:
            raise Refusal(
                "first order is a closed formula, with no noise but pair_loss, and no c_ops, "
                "extra_hamiltonian, engine or solver",
                "leave those out",
            )
    elif method.closure_order:
        _require_no_operators(method, equations)
        if has_own_terms(scan):
            raise no_own_segments(f"the {method.name} method has no many-body state")
        if equations.start.is_own:  # This refuses a state that is no product.
            equations.start.bloch_vectors(stratum.first_site())
    else:
        if method.truncation is not None:
            checked_truncation(method.truncation, n_atoms)
        replace(equations, space=method.space_for(n_atoms)).basis(n_atoms)


def _require_no_operators(closure: Method, equations: Equations) -> None:
    for name in ("c_ops", "extra_hamiltonian"):
        if getattr(equations, name) is not None:
            raise Refusal(
                f"the {closure.name} method has no many-body state, so it cannot apply the "
                f"operators in {name}. It takes a Hamiltonian that a function of (site, basis) "
                "makes of one or two basis.spin('z'), with two only if no pulse is 'free'",
                "describe them by Noise, or by sums and products of basis.spin('z')",
            )
    if equations != Equations(noise=equations.noise, start=equations.start):
        raise Refusal(f"the {closure.name} method takes no engine or solver", "leave them out")
