"""Where the fit of a flop starts: the best points of a grid, so that no guess is needed."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._checks import Array
from ._flop_model import TILT, Atoms, FlopModel

_TILTS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8]) ** 2
_WARMINGS = np.log(2) * np.arange(-4, 4)
_CYCLE_STEP = 0.05  # between two frequencies of the grid, over the longest pulse
_EVEN_CYCLES = 200  # beyond these, the steps grow with the frequency
_MOST_CYCLES = 2000
_TABLE_STEP = 0.025  # cycles between two points of a tabulated flop
_MOST_ROWS = 400  # of the data; the search leaves out rows beyond these
_BEST_STARTS = 3
_RIVAL_STARTS = 2  # at other frequencies
_RIVAL_MISFIT = 3.0  # times the best, up to which another frequency is a rival


class _GridPoint(NamedTuple):
    """A point of the grid, with its χ². ``cycles`` is the coordinate of the Rabi frequency."""

    misfit: float
    cycles: float
    trap_coordinates: tuple[float, ...]


def starting_points(
    model: FlopModel, times: Array, excitation: Array, errors: Array
) -> list[Array]:
    """Return the best points of a grid, and those of other frequencies that come near them."""
    all_cycles = _cycles_to_try(times)
    rows = np.argsort(times)
    if len(rows) > _MOST_ROWS:  # An even choice would let high frequencies pass for low ones.
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    shares_of_longest = times[rows] / model.longest_time

    candidates = []
    axes = [_TILTS if name == TILT else _WARMINGS for name in model.trap_names]
    for coordinates in itertools.product(*axes):
        try:
            atoms = model.atoms(coordinates)
        except ValueError:  # This trap cannot have that temperature.
            continue
        cycles = all_cycles
        if model.known_frequency is not None:
            cycles = np.array([model.known_frequency * atoms.rms_factor * model.longest_time])
        curves = _tabulated_flop(atoms, np.outer(cycles, shares_of_longest))  # (cycles, rows)
        misfits = (((curves - excitation[rows]) / errors[rows]) ** 2).sum(axis=1)
        for index in _lowest_minima(misfits, 1 + _RIVAL_STARTS):
            candidates.append(_GridPoint(misfits[index], cycles[index], coordinates))

    chosen = _with_rivals(sorted(candidates))
    if model.known_frequency is not None:
        return [np.array(point.trap_coordinates) for point in chosen]
    return [np.array([point.cycles, *point.trap_coordinates]) for point in chosen]


def _cycles_to_try(times: Array) -> Array:
    """Return frequencies, as cycles in the longest pulse, up to half the highest sampling rate.

    Times are often dense at the start and sparse later. The dense part fixes the frequency then.
    """
    shortest_gap = np.diff(np.unique(times)).min()
    most = min(0.5 * times.max() / shortest_gap, _MOST_CYCLES)
    even = np.arange(_CYCLE_STEP, min(most, _EVEN_CYCLES), _CYCLE_STEP)
    logarithms = np.arange(math.log(_EVEN_CYCLES), math.log(most), _CYCLE_STEP / _EVEN_CYCLES)
    return np.concatenate([even, np.exp(logarithms)])


def _tabulated_flop(atoms: Atoms, cycles: Array) -> Array:
    """Return Σ w sin²(π·cycles·f) = ½ − ½ Σ w cos(2π·cycles·f) for many numbers of cycles.

    The sum is the Fourier transform of the histogram of the factors f. Its bins are so narrow
    that the phase within one stays small.
    """
    n_points = math.ceil(cycles.max() / _TABLE_STEP) + 2
    length = fft.next_fast_len(max(16 * n_points, 2**14))
    bin_width = 1 / (length * _TABLE_STEP)
    bins = np.rint(np.abs(atoms.relative_factors) / bin_width).astype(int)
    histogram = np.bincount(bins % length, atoms.weights, length)
    table = 0.5 - 0.5 * fft.rfft(histogram).real[:n_points]
    return np.interp(cycles, _TABLE_STEP * np.arange(n_points), table)


def _lowest_minima(values: Array, count: int) -> Array:
    """Return the places of the lowest local minima, the two ends included."""
    padded = np.pad(values, 1, constant_values=np.inf)
    minima = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    return minima[np.argsort(values[minima])[:count]]


def _with_rivals(ranked: list[_GridPoint]) -> list[_GridPoint]:
    """Return the best points, and the best ones of frequencies that those do not have."""
    chosen = ranked[:_BEST_STARTS]
    for point in ranked[_BEST_STARTS:]:
        if point.misfit > _RIVAL_MISFIT * ranked[0].misfit:
            break
        if all(abs(point.cycles - other.cycles) > 1 for other in chosen):
            chosen.append(point)
    return chosen[: _BEST_STARTS + _RIVAL_STARTS]
