"""The atoms of a clock, apart from their trap: the species, and how two of them collide."""

import functools
from typing import Any, Self

from .._checks import choice, finite, instance
from ..storage._classes import Parameters
from ._nuclear_spin import TRANSITIONS, acting_lengths, completed, spin_couplings
from ._scattering import Lengths, PairCouplings, Scattering, Strengths
from ._species import YB171, Species, published_errors, require_lengths, require_own_lengths


class CollidingAtoms(Parameters):
    """The base of `Trap` that checks its scattering lengths, and makes couplings of them."""

    species: Species
    scattering: Lengths | None
    transition: str = "pi"
    spectators: float = 0

    def __post_init__(self) -> None:
        instance("species", self.species, Species, "SR87")
        if self.scattering is None and self.species.scattering is None:
            estimate = ", or take scattering=YB171_ESTIMATE, which also does for a flop"
            raise ValueError(
                f"{self.species.name} has no built-in scattering lengths; give them in Bohr radii "
                "as scattering=Scattering(a_eg=..., b_gg=..., b_eg=..., b_ee=...)"
                + (estimate if self.species == YB171 else "")
            )
        if self.scattering is None:
            self._store(scattering=self.species.scattering)
        require_lengths(self.scattering)
        self._require_one_kind()
        require_own_lengths(self.species, self._used_lengths)
        self._check_nuclear_spin()

    def _check_nuclear_spin(self) -> None:
        choice("transition", self.transition, TRANSITIONS)
        self._store(spectators=finite("spectators", self.spectators))
        if not 0 <= self.spectators < 1:
            raise ValueError(
                f"spectators is a share of the atoms, at least 0 and below 1; got "
                f"{self.spectators:g}. For 2% use spectators=0.02"
            )
        if not self._spin_lengths:
            return
        given = "spectators" if self.spectators else "transition='sigma'"
        if not isinstance(self.scattering, Scattering):
            raise ValueError(
                f"{given} needs a nuclear spin, but {self.species.name} is taken as a spinless "
                "boson; leave that out"
            )
        if missing := [k for k in self._spin_lengths if getattr(self._all_lengths, k) is None]:
            raise ValueError(
                f"{given} needs {' and '.join(missing)}, which {self.species.name} does not have "
                f"built in; give them in Bohr radii, as in Scattering(..., {missing[0]}=...)"
            )

    def _require_one_kind(self) -> None:
        """Refuse the scattering of bosons for a species of fermions, and the reverse."""
        given = self._used_lengths
        if self.species.scattering is not None:
            is_fermion = self.species.scattering._is_exclusive
        else:
            is_fermion = self.species == YB171 or given._is_exclusive
        if is_fermion != given._is_exclusive:
            kind = "fermion" if is_fermion else "boson"
            wanted = "Scattering" if is_fermion else "BosonScattering"
            raise ValueError(
                f"{self.species.name} is a {kind}, but scattering is a {type(given).__name__}; "
                f"give a {wanted}, or change the species too"
            )

    @property
    def _used_lengths(self) -> Lengths:
        assert self.scattering is not None
        return self.scattering

    @property
    def _spin_lengths(self) -> tuple[str, ...]:
        """The names of the lengths between nuclear spin states that act in this clock."""
        return acting_lengths(self.transition, self.spectators > 0)

    @functools.cached_property
    def _all_lengths(self) -> Any:
        """Its lengths, with the species' own in place of any None, if such lengths act."""
        if self._spin_lengths and isinstance(self.scattering, Scattering):
            return completed(self.scattering, self.species)
        return self.scattering

    def _acting_lengths(self, with_loss: bool) -> dict[str, float]:
        """Return each length that acts, by name."""
        names = [*self._used_lengths._elastic, *self._spin_lengths]
        if with_loss:
            names.append(self._used_lengths._inelastic)
        return {name: getattr(self._all_lengths, name) for name in names}

    def _published_errors(self, with_loss: bool) -> dict[str, float]:
        """Return the published error of each length that acts and has one."""
        errors = published_errors(self.species, self._used_lengths)
        return {name: errors[name] for name in self._acting_lengths(with_loss) if name in errors}

    def _without_collisions(self) -> Self:
        zeros = dict.fromkeys(self._acting_lengths(with_loss=True), 0)
        return self.replace(scattering=self._used_lengths.replace(**zeros))

    def _pair_couplings(self, strengths: Strengths) -> PairCouplings:
        """Return the couplings of pairs that overlap so strongly."""
        mass = self.species.mass
        if not self._spin_lengths:
            return self._used_lengths._pair_couplings(strengths, mass)
        return spin_couplings(self._all_lengths, strengths, mass, self.transition, self.spectators)
