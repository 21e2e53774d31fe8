"""Users' functions of time as piecewise polynomials, which show where they change.

Cells are halved until a Chebyshev interpolant matches the function (adaptive splitting, as in
Chebfun: Pachón, Platte and Trefethen, IMA J. Numer. Anal. 30, 898, 2010). A fine grid of probes
keeps a brief feature from hiding between the nodes.
"""

import bisect
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ._checks import Array
from ._foreign import coefficient_contents, is_sampled_coefficient
from .storage._classes import Parameters

NARROWEST_CELL = 2.0**-43  # a jump is located to this
_PROBES = 2**14  # so that a feature of 1e-4 holds at least one
_JUMP_WIDTH = 1e-7  # Two samples that are nearer than this mark a jump, and no feature.
_OFF_GRID = 0.382  # keeps the probes off round numbers, where a formula may be 0/0
_NODES = chebyshev.chebpts2(12)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, len(row) - 1 - k)) for k, row in enumerate(np.eye(12))]
)
_FEW_CELLS = 64
_SMOOTH_CELL = 1 / 64
_CONVERGED = 1e-12  # the misfit that is aimed at, relative to the peak
_NOISE = 1e-6  # the misfit that may be the function's own rounding, in single precision


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Parameters):
    """A function on 0..1: one Chebyshev series (rows) between each pair of edges."""

    edges: Array
    series: Array
    resolution: float  # the smallest distance between probes

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], knots: Any = (), accuracy: float = _CONVERGED
    ) -> "Profile":
        """Resolve a function of arrays. ``knots`` is its own grid, if it was sampled."""
        knots = np.unique(np.clip([0.0, *knots, 1.0], 0, 1))
        starts, series = _resolved_cells(function, knots, accuracy)
        order = np.argsort(starts)
        edges = np.concatenate([[0.0], starts[order][1:], [1.0]])
        gaps = np.diff(knots)
        resolution = gaps.min(where=gaps > _JUMP_WIDTH, initial=1 / _PROBES)
        return cls(edges, series[order], float(resolution))

    @classmethod
    def constant(cls, value: float) -> "Profile":
        """Return the function that has one value throughout."""
        return cls(np.array([0.0, 1.0]), np.zeros((1, len(_NODES))), 1 / _PROBES).raised(value)

    def raised(self, amount: float) -> "Profile":
        """Return the function plus a number."""
        return self.replace(series=self.series + amount * np.eye(1, len(_NODES)))

    @property
    def is_smooth(self) -> bool:
        """Whether it has no narrow feature, so that a few equal steps follow it."""
        return bool(np.diff(self.edges).min() >= _SMOOTH_CELL)

    def __call__(self, x: float) -> float:
        edges, powers = self._as_lists
        cell = min(max(bisect.bisect(edges, x), 1), len(powers)) - 1
        local = 2 * (x - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        value = 0.0
        for coefficient in powers[cell]:  # Horner's rule
            value = value * local + coefficient
        return value

    def at(self, x: Any) -> Any:
        """Return the values at an array of points."""
        return chebyshev.chebval(*self._located(x, self.series), tensor=False)

    @functools.cached_property
    def powers(self) -> Array:
        """Each cell's polynomial in −1..1, by ascending powers."""
        return self.series @ _TO_POWERS

    @functools.cached_property
    def _as_lists(self) -> tuple[list[float], list[list[float]]]:
        """The edges and the descending powers as lists, which are faster for single values."""
        return self.edges.tolist(), self.powers[:, ::-1].tolist()

    @functools.cached_property
    def coarser(self) -> "Profile":
        """The same in fewer cells, within 1e-9 of the peak; that error averages out in a pulse."""
        if len(self.jumps) or len(self.series) > _FEW_CELLS:
            return self
        return Profile.of(self.at, self.edges, 1e-9)

    def _located(self, x: Any, series: Array) -> tuple[Array, Array]:
        """Return each point's place in its cell, and that cell's series."""
        cell = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(series) - 1)
        return 2 * (x - self.edges[cell]) / np.diff(self.edges)[cell] - 1, series[cell].T

    @functools.cached_property
    def width(self) -> float:
        """The length of the square pulse that is spread as widely in time."""
        x, y = self.outline()
        weights = np.abs(y) * np.gradient(x) + 1e-300
        return float(np.sqrt(12 * np.cov(x, aweights=weights, ddof=0)))

    def outline(self) -> tuple[Array, Array]:
        """Return points that show every feature, and the values there."""
        local = np.linspace(-1, 1, 8 + 512 // len(self.series))
        x = self.edges[:-1, None] + np.outer(np.diff(self.edges), (local + 1) / 2)
        return x.ravel(), chebyshev.chebval(local, self.series.T).ravel()

    def integral(self, x: Any) -> Any:
        """Return the integral from 0 to x."""
        widths = np.diff(self.edges)
        rising = chebyshev.chebint(self.series, lbnd=-1, axis=1) * widths[:, None] / 2
        rising[1:, 0] += np.cumsum(rising.sum(axis=1))[:-1]
        return chebyshev.chebval(*self._located(x, rising), False)

    @functools.cached_property
    def mean(self) -> float:
        """The integral over 0..1."""
        return float(self.integral(1.0))

    @functools.cached_property
    def jumps(self) -> Array:
        """The edges at which the function is discontinuous."""
        first, last = chebyshev.chebval([-1, 1], self.series.T).T
        peak = np.abs(self.series).sum(axis=1).max()
        return self.edges[1:-1][np.abs(first[1:] - last[:-1]) > 10 * _NOISE * peak]

    @functools.cached_property
    def _content(self) -> bytes:
        return self.edges.tobytes() + self.series.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Profile) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        return f"<function of {len(self.series)} polynomials>"


def _resolved_cells(
    function: Callable[[Array], Array], knots: Array, accuracy: float
) -> tuple[Array, Array]:
    """Return the left edges and the series of cells that match a function, in no order."""
    probes = (np.arange(_PROBES) + _OFF_GRID) / _PROBES
    if len(knots) > 2:
        probes = np.sort(np.append(probes, (knots[1:] + knots[:-1]) / 2))
    probed = function(probes)
    most_cells = 2 * len(probes)  # A function that needs more is noise.
    peak = np.abs(probed).max()

    finished_starts = []
    finished_series = []
    # These describe the cells that are still open.
    left = np.zeros(1)
    right = np.ones(1)
    earlier_misfit = np.full(1, np.inf)
    while len(left):
        centre = (left + right) / 2
        half = (right - left) / 2
        # The end nodes lie just inside, so that a jump on an edge belongs to neither cell.
        nodes = centre[:, None] + np.outer(half - np.minimum(half / 8, 1e-14), _NODES)
        values = function(nodes.ravel()).reshape(nodes.shape)
        peak = max(peak, np.abs(values).max())
        series = values @ _TO_SERIES.T  # (cells, terms)

        # A series misfits if its last terms are large, or if it misses a probe in its cell.
        misfit = np.abs(series[:, -2:]).max(axis=1)
        cell = np.maximum(np.searchsorted(left, probes) - 1, 0)
        is_inside = np.abs(probes - centre[cell]) < half[cell] - NARROWEST_CELL
        probes = probes[is_inside]
        probed = probed[is_inside]
        cell = cell[is_inside]
        fitted = chebyshev.chebval((probes - centre[cell]) / half[cell], series[cell].T, False)
        np.maximum.at(misfit, cell, np.abs(fitted - probed))

        halving_did_not_help = misfit > earlier_misfit / 4
        is_noise = halving_did_not_help & (misfit < _NOISE * peak)
        is_good = (misfit <= accuracy * peak) | is_noise | (len(left) > most_cells)
        finished_starts.append(left[is_good])
        finished_series.append(series[is_good])

        is_split = ~is_good & (2 * half > NARROWEST_CELL)
        cuts = _cuts(left[is_split], right[is_split], knots)
        left = np.stack([left[is_split], cuts], axis=1).ravel()
        right = np.stack([cuts, right[is_split]], axis=1).ravel()
        earlier_misfit = np.repeat(misfit[is_split], 2)
    return np.concatenate(finished_starts), np.concatenate(finished_series)


def _cuts(left: Array, right: Array, knots: Array) -> Array:
    """Return for each cell the knot nearest its middle or, if it holds none, its middle."""
    middle = (left + right) / 2
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, middle)]
    return np.where(np.abs(nearest - middle) < middle - left - NARROWEST_CELL, nearest, middle)


def own_grid(function: Any) -> Array:
    """Return the points between which a coefficient of QuTiP or a SciPy spline interpolates."""
    if type(function).__module__.startswith("qutip."):
        parts = coefficient_contents(function)
        if is_sampled_coefficient(function):
            return parts[0]
        inner = [part for part in parts if callable(part) and not isinstance(part, type)]
        return np.concatenate([np.zeros(0), *map(own_grid, inner)])
    grids = (getattr(function, name, None) for name in ("x", "t"))
    return next((g for g in grids if isinstance(g, np.ndarray) and g.ndim == 1), np.zeros(0))
