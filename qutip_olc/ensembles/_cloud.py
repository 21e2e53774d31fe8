"""A cloud of atoms across a lattice."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._checks import Array, finite_array, positive, unmasked
from ._occupation import Distribution

_MAX_WIDTH = 0.05  # m
_REACH = 7.5  # widths from the centre, beyond which lie under 1e-12 of the atoms
_SMOOTH_WIDTH = 35  # sites; in a wider cloud, neighbours have a site's own mean to 2e-4
_SAME_SPACING = 0.02  # the relative difference up to which two spacings count as equal
_BINS = 3000  # sites whose means agree to 1% are pooled, which moves a shift by under 1e-5


@dataclass(frozen=True, repr=False)
class Cloud(Distribution):
    """Poisson sites whose means follow a Gaussian, centred on a site.

    Parameters
    ----------
    total : float
        Number of atoms in the whole cloud.
    width : float or sequence of float
        The rms size in m along the lattice; or one for each of two or three lattice axes.
    spacing : float, optional
        Distance between sites in m. By default half the lattice wavelength of the clock.
    tail : float
        As for `Poisson`.
    means : sequence of float, optional
        Set by `from_means`.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it, and a remedy.

    See Also
    --------
    Poisson : Sites with one mean atom number.
    Ensemble : The sites that are averaged.

    Examples
    --------
    >>> atoms = olc.Ensemble(olc.NTSC, olc.Cloud(2000, width=300e-6), seed=1)
    >>> result = olc.density_shift(atoms, olc.ramsey(0.12, first_area=1.0))
    >>> round(result.atom_number, 1)
    1.4
    """

    total: float
    width: Any
    spacing: float | None = None
    _: KW_ONLY
    tail: float = 1e-4
    means: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(total=positive("total", self.total, "atoms"))
        if self.means is not None:
            self._store(means=tuple(_checked_means(self.means).tolist()))
            if self.width is not None:
                raise ValueError(f"a Cloud from_means has no width, got {self.width!r}")
            return
        widths = tuple(_length("width", w) for w in finite_array("width", self.width, 1, "m"))
        if len(widths) > 3:
            raise ValueError(
                f"width must have one entry for each of up to three axes, got {widths}"
            )
        self._store(
            width=widths if len(widths) > 1 else widths[0],
            spacing=None if self.spacing is None else _length("spacing", self.spacing),
        )

    @classmethod
    def from_means(cls, means: Any) -> "Cloud":
        """Return the cloud whose sites have these mean atom numbers, in an array of any shape.

        With gravity their order matters: list them along the lattice, empty sites included.

        Parameters
        ----------
        means : array_like
            The mean atom number of each site.

        Returns
        -------
        Cloud
            With a Poisson distribution on each site.
        """
        checked = _checked_means(means)
        return cls(float(checked.sum()), None, means=tuple(checked.tolist()))

    def _on_lattice(self, spacing: float | None) -> "Cloud":
        if self.means is not None or self.spacing is not None:
            return self
        if spacing is None:
            raise ValueError("without a clock, a Cloud needs its spacing; give spacing= in m")
        return _shared(self.replace(spacing=spacing))

    @property
    def _size(self) -> float:
        return self.total

    def _with_size(self, size: float) -> "Cloud":
        return _shared(self.replace(total=size))

    @functools.cached_property
    def _sites(self) -> tuple[Array, Array]:
        """The different site means, and how many sites have each."""
        means = np.ones(1)
        counts = np.ones(1)
        if self.means is not None:
            means, counts = _pooled(np.array(self.means), np.ones(len(self.means)))
        for width in np.atleast_1d(() if self.width is None else self.width):
            steps = np.arange(min(math.ceil(_REACH * width / self.spacing), 10**7) + 1)
            heights = np.exp(-0.5 * (steps * self.spacing / width) ** 2)
            # Each step but the central one stands for a site on either side.
            axis_means, axis_counts = _pooled(heights, np.where(steps, 2.0, 1.0))
            means, counts = _pooled(np.outer(means, axis_means), np.outer(counts, axis_counts))
        means = means * self.total / (means @ counts)
        if means.max() > _limits.ATOMS.most:
            raise ValueError(
                f"{self!r} puts {means.max():.3g} atoms on one site, and the limit is "
                f"{_limits.ATOMS.most:,}; check the total, and that the width is in m"
            )
        return means, counts

    def _neighbour_pairs(self, distances: Array, lattice_spacing: float) -> Array:
        """Return Σᵢ μᵢ μᵢ₊ₗ / Σᵢ μᵢ² for the site means μ along the lattice."""
        ratio = (self.spacing or lattice_spacing) / lattice_spacing
        stride = max(round(ratio), 1)  # Only every so many wells hold atoms.
        if abs(ratio / stride - 1) > _SAME_SPACING:
            raise ValueError(
                f"the cloud's spacing is {self.spacing:g} m, but collisions between sites are "
                f"those of wells {lattice_spacing:g} m apart; leave the spacing out"
            )
        if self.means is None:
            width = np.atleast_1d(self.width)[0] / self.spacing
            if width >= _SMOOTH_WIDTH:
                return (distances % stride == 0).astype(float)
            reach = math.ceil(_REACH * width)
            means = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        else:
            means = np.array(self.means)
        overlaps = np.zeros(len(distances))
        for place, distance in enumerate(distances):
            offset, is_between = divmod(distance, stride)
            if not is_between:
                overlaps[place] = means[offset:] @ means[:-offset]
        return overlaps / (means @ means)

    @property
    def _moments(self) -> tuple[float, float]:
        means, counts = self._sites
        return self.total, float(means**2 @ counts)

    @functools.cached_property
    def _kept(self) -> dict[int, float]:
        """The expected number of sites with each atom number, without the two tails."""
        means, counts = self._sites
        atoms, pairs = self._moments
        numbers = np.arange(1, math.ceil(means.max() + 10 * math.sqrt(means.max()) + 30))
        logs = np.log(means)
        sites = np.array([np.exp(n * logs - means - math.lgamma(n + 1)) @ counts for n in numbers])
        below = np.cumsum(numbers * sites) / atoms
        above = np.cumsum((numbers * (numbers - 1) * sites)[::-1])[::-1] / pairs
        kept = (below > self.tail / 2) & (above > self.tail / 2)
        return dict(zip(numbers[kept].tolist(), sites[kept].tolist(), strict=True))

    def _shares(self) -> dict[int, float]:
        return self._kept

    def __repr__(self) -> str:
        if self.means is not None:
            return f"Cloud.from_means(<{len(self.means)} sites, {self.total:g} atoms>)"
        spacing = f", spacing={self.spacing:g}" if self.spacing else ""
        return f"Cloud({self.total:g}, width={self.width}{spacing})"


@functools.lru_cache(maxsize=256)
def _shared(cloud: Cloud) -> Cloud:
    """Return the first equal cloud, so that a budget's rows share what that has cached."""
    return cloud


def _length(name: str, value: Any) -> float:
    metres = positive(name, value, "m")
    if metres > _MAX_WIDTH:
        raise ValueError(f"{name} is in m, got {metres:g}; for {metres:g} µm use {metres:g}e-6")
    return metres


def _checked_means(means: Any) -> Array:
    checked = finite_array("means", unmasked("means", means, points=True).ravel(), 1)
    if checked.min() < 0 or not checked.any():
        raise ValueError(f"means must be zero or more, and not all zero; got {checked.min():g}")
    return checked


def _pooled(means: Array, counts: Array) -> tuple[Array, Array]:
    """Pool the sites of nearly equal means, keeping the numbers of sites and of atoms."""
    used = means > 1e-13 * means.max()
    means = means[used]
    counts = counts[used]
    if len(means) <= _BINS:
        return means, counts
    logs = np.log(means)
    bins = ((logs - logs.min()) * (_BINS / (np.ptp(logs) or 1))).astype(int)
    sites = np.bincount(bins, counts)
    atoms = np.bincount(bins, counts * means)
    return atoms[sites > 0] / sites[sites > 0], sites[sites > 0]
