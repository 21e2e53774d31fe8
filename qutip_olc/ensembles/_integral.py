"""The thermal integral of an ensemble's first order, and small sites that stand for its real ones.

To that order a site's signal is a sum over its atoms and its pairs. If atoms are drawn
independently, every pair has the same mean whatever the atom number. So one weighted site gives the
mean signal of any cloud, and so do sites of a few atoms whose couplings are scaled to its partners.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..clock._trap import Trap
from ..clock._weighted import Crowd, RabiNodes
from ..sequences._base import Segments
from ..sequences._sequence import staircase
from ..spins._sites import SiteBatch
from ._strata import Stratum, actual_strata, mean_atoms

_SMALL_SITE = 5  # atoms
_ROUNDING = 1e-6
_PULSE_STEPS = 8  # that stand in for a shaped pulse, to find its angle


def partners(strata: list[Stratum], power: int = 0) -> float:
    """Return an atom's mean number of partners, each atom weighted by that number to a power."""
    weights = [s.share * s.n_atoms * (s.n_atoms - 1) ** power for s in strata]
    of_partners = sum(w * (s.n_atoms - 1) for w, s in zip(weights, strata, strict=True))
    return of_partners / sum(weights) if of_partners else 0.0


def _crowd(strata: list[Stratum]) -> Crowd:
    n_partners = strata[0].all_partners or partners(strata)
    return Crowd(mean_atoms(strata), n_partners, max(partners(strata, 1) - 1, 0))


def _nodes(trap: Trap, scan: Sequence[Segments]) -> RabiNodes:
    reference = abs(trap.mean_rabi_factor)
    angles = [
        sum(abs(step._angle_at(reference)) for step in staircase(segments, _PULSE_STEPS))
        for segments in scan
    ]
    return RabiNodes.for_angle(*trap._rabi_range, float(np.max(angles)))


def has_integral(strata: list[Stratum], scan: Sequence[Segments]) -> bool:
    """Tell whether the mean of first order over these sites can be integrated."""
    strata = actual_strata(strata)
    first = strata[0]
    is_thermal = first.size is None and first.repeated is None and first.term is None
    if not (is_thermal and isinstance(first.source, Trap)):
        return False
    return first.source._has_integral(_crowd(strata)) and _nodes(first.source, scan).are_few


def needs_integral(strata: list[Stratum]) -> bool:
    """Tell whether the sites may lack a part of the shift, which only the integral has."""
    source = strata[0].source
    return isinstance(source, Trap) and source._needs_integral


def weighted_site(strata: list[Stratum], scan: Sequence[Segments]) -> SiteBatch:
    """Return the site whose first order is the mean over all sites of these strata."""
    strata = actual_strata(strata)
    trap = cast(Trap, strata[0].source)
    return trap._weighted_site(_nodes(trap, scan), _crowd(strata))


def _small_sites(strata: list[Stratum], n_atoms: int, n_partners: float, share: float) -> Stratum:
    """Return sites of this size for a share of the atoms, which there feel so many partners."""
    first = strata[0]
    of_sites = share * mean_atoms(strata) / n_atoms
    factor = n_partners / max(n_atoms - 1, 1)
    return Stratum(first.source, n_atoms, of_sites, 0, first.rabi_factor, coupling_factor=factor)


def small_cloud(strata: list[Stratum]) -> list[Stratum]:
    """Return small sites with the mean field of the fuller ones. No seed changes them.

    Single atoms come first if atom numbers differ, so that the mean shift stays the same. The
    spread matters too, since fuller sites have both the larger shift and the lower contrast.
    """
    of_fuller_sites = partners(strata, 1)  # This also keeps the variance of an atom's partners.
    n_atoms = min(1 + math.ceil(of_fuller_sites - _ROUNDING), _SMALL_SITE)
    of_fuller_sites = max(of_fuller_sites, n_atoms - 1)  # No coupling is made weaker than it is.
    share = partners(strata) / of_fuller_sites
    single = [_small_sites(strata, 1, 0, 1 - share)] if share < 1 - _ROUNDING else []
    return [*single, _small_sites(strata, n_atoms, of_fuller_sites, share)]


def integrated(strata: list[Stratum]) -> Stratum:
    """Return the one stratum that is the integral over these. Its sites serve only to plan."""
    return replace(_small_sites(strata, _SMALL_SITE, partners(strata), 1), stands_for=tuple(strata))
