"""The sites of one atom number."""

import collections
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array
from ..clock._trap import Trap
from ..intake._spin_forms import with_term
from ..spins._model import SpinModel, averaged, site_at
from ..spins._site_streams import SiteStream
from ..spins._sites import SiteBatch, pair_mean, uniform_pairs
from ._sources import OwnSites, Source

_FIRST_OF_NETS = 2**40  # The sites of nets are numbered from here, beyond any that are solved.
_PILOT_ATOMS = 320
_PILOTS_OF_INTEGRAL = 8
_FEW_ATOMS = 100
_QUANTILES = 8


@dataclass(frozen=True, eq=False)
class Stratum:
    """The sites of one atom number, with their ``share`` of all occupied sites.

    They are an endless stream from a source; or the listed ``draws``; or one mean ``model``. A
    stratum that ``stands_for`` others is their thermal integral, and so has one sample.

    If the user's terms draw random numbers, it ``is_random``. Then no set of sites gives the exact
    mean, and the collective method needs a ``repeated`` mean site in place of one ``model``.
    """

    source: Source
    n_atoms: int
    share: float
    seed: int
    rabi_factor: float  # the f̄ of a typical site
    draws: Array | None = None
    model: SpinModel | None = None
    stands_for: tuple["Stratum", ...] = ()
    is_random: bool = False
    repeated: SpinModel | None = None
    numbers: Array | None = None  # of the listed sites in their ensemble, if not 0, 1, …
    # An atom's mean partners in the whole ensemble, if its strata lack the rarest atom numbers.
    all_partners: float | None = None
    coupling_factor: float = 1.0  # on the couplings and loss rates of its sites
    term: Any = None  # a user's Hamiltonian, which goes into the spin model of each site

    @property
    def size(self) -> int | None:
        if self.model is not None or self.stands_for:
            return 1
        return None if self.draws is None else len(self.draws)

    def drawn(self, start: int, stop: int) -> Array:
        if self.draws is not None:
            return self.draws[start:stop]
        return self.source._draw_sites(self.n_atoms, self.seed, start, stop)

    def sites(self, start: int, stop: int, loss: bool = False) -> SiteBatch:
        if self.model is not None:
            sites = _mean_sites(self.model, 1)
        elif self.repeated is not None:
            sites = _mean_sites(self.repeated, min(stop, self.size or stop) - start)
        else:
            sites = self.source._sites_of(self.drawn(start, stop), loss)
        numbers = self._numbers(start, len(sites))
        if numbers[0] < _FIRST_OF_NETS or self.term is not None:  # Else nothing reads the streams.
            streams = (SiteStream(self.seed, self.n_atoms, k) for k in numbers.tolist())
            sites = replace(sites, streams=np.fromiter(streams, object))
        if self.term is not None:
            sites = with_term(sites, self.term)
        return sites if self.coupling_factor == 1 else self._scaled(sites)

    def _numbers(self, start: int, count: int) -> Array:
        if self.numbers is None:
            return np.arange(start, start + count)
        return self.numbers[start : start + count]

    def _scaled(self, sites: SiteBatch) -> SiteBatch:
        """Return the sites with all their couplings and loss rates times the stratum's factor."""
        factor = self.coupling_factor
        scaled = {}
        for name in ("J", "C", "X", "loss_rates"):
            matrices = getattr(sites, name)
            if matrices is None:
                continue
            if self.model is None:
                scaled[name] = factor * matrices
            else:  # A uniform matrix takes no memory, however many atoms there are.
                scaled[name] = uniform_pairs(factor * matrices[0, 0, -1], self.n_atoms)[None]
        return replace(sites, **scaled)

    def first_site(self) -> SpinModel:
        return site_at(self.sites(0, 1, loss=True), 0)

    def listed(self, start: int, stop: int) -> "Stratum":
        """Return the stratum of just these sites, or of all if it has fewer."""
        if self.model is not None or self.stands_for or start >= (self.size or math.inf):
            return self
        draws = self.drawn(start, stop)
        return replace(self, draws=draws, numbers=self._numbers(start, len(draws)))

    def even_nets(self, start: int, stop: int, size: int) -> "Stratum":
        """Return the stratum of the first ``size`` sites in these quasi-random nets."""
        nets = [self.source._draw_evenly(self.n_atoms, self.seed, b) for b in range(start, stop)]
        draws = np.concatenate([net[:size] for net in nets])
        numbers = _FIRST_OF_NETS + np.arange(start * size, stop * size)
        return replace(self, draws=draws, numbers=numbers)

    def collective(self) -> "Stratum":
        """Return the one site with the mean coefficients, or a stream of estimates of it."""
        model: SpinModel | None
        if self.draws is not None:
            model = averaged(self.sites(0, len(self.draws), loss=True))
        else:
            model = self.source._mean_site(self.n_atoms)
        if model is None:
            assert isinstance(self.source, OwnSites)
            return replace(self, source=replace(self.source, pooled=True))
        return replace(self, repeated=model) if self.is_random else replace(self, model=model)

    def with_few_atoms(self) -> "Stratum":
        """Return a stratum of the same mean field whose sites are quickly drawn, for a plan."""
        is_thermal = isinstance(self.source, Trap) and self.size is None
        has_own_terms = self.is_random or self.term is not None
        if self.n_atoms <= _FEW_ATOMS or not is_thermal or has_own_terms:
            return self
        factor = self.coupling_factor * (self.n_atoms - 1) / (_FEW_ATOMS - 1)
        return replace(self, n_atoms=_FEW_ATOMS, coupling_factor=factor)

    def pilot_sites(self, limit: int | None = None) -> SiteBatch:
        """Return a few sites that behave like this stratum to first order."""
        if isinstance(self.source, OwnSites) and self.source.pooled:  # Such means differ little.
            return self.sites(0, min(2, limit or 2))
        if self.stands_for:
            return self.sites(0, _PILOTS_OF_INTEGRAL)
        if self.model is None:
            return self.sites(0, min(max(_PILOT_ATOMS // self.n_atoms, 2), limit or _PILOT_ATOMS))
        if self.n_atoms == 1:
            return self.model._as_batch
        # One partner that acts for all N − 1 has the same mean field.
        model = self.model
        J, C, X = ((self.n_atoms - 1) * pair_mean(m) for m in (model.J, model.C, model.X))
        drive = model.rabi_factors[:2], model.reference_rabi_factor
        offsets = None if model.detunings is None else model.detunings[:2]
        return SpinModel(J, C, X, *drive, detunings=offsets)._as_batch


def _mean_sites(model: SpinModel, count: int) -> SiteBatch:
    """Return a mean site so many times. Its atoms have no energies, which NaN stands for."""
    unknown = np.full((1, model.n_atoms), np.nan)
    return replace(model._as_batch, energies=unknown).repeated(count)


def mean_atoms(strata: list[Stratum]) -> float:
    """Return the mean atom number of the occupied sites."""
    return sum(stratum.share * stratum.n_atoms for stratum in strata)


def telling_strata(strata: list[Stratum]) -> list[Stratum]:
    """Return a few strata at even quantiles of the atoms, whose shares hold all the atoms."""
    below = np.cumsum([stratum.share * stratum.n_atoms for stratum in strata])
    atoms_of_each = below[-1] / _QUANTILES
    places = np.searchsorted(below, (np.arange(_QUANTILES) + 0.5) * atoms_of_each)
    return [
        replace(strata[place], share=count * atoms_of_each / strata[place].n_atoms)
        for place, count in collections.Counter(places.tolist()).items()
    ]


def actual_strata(strata: list[Stratum]) -> list[Stratum]:
    """Return the strata of the real atom numbers, also if their integral stands for them."""
    return list(strata[0].stands_for) or strata


def is_integral(strata: list[Stratum]) -> bool:
    """Tell whether nothing is sampled in these strata."""
    return all(stratum.stands_for for stratum in strata)
