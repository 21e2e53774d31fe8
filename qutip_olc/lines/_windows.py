"""Where each line is sampled: a few Chebyshev nodes around the expected centre."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .._interpolation import nodes_needed, unit_nodes
from ._line import Line, Lock

PRECISION = 2e-7  # Hz
ONE_FRINGE = 0.3  # cycles; two fringes cannot both be this near to a guess
_MAX_NODES = 500
MOST_CYCLES = 35  # reach times duration, of a search that stays well within those nodes
_MUCH_NEARER = 5.0  # how many times nearer than the peak a dip has to be, to count as the centre
_LEAST_DEPTH = 0.05  # of such a dip, relative to the whole line
_SHARED_NODES = 24  # up to which several lines share a window
_POINTS_PER_FRINGE = 16
_PHASE_LOCK_SIDES = 0.02  # cycles; so near the peak does a lock on steps of the phase mostly lie


@dataclass(frozen=True)
class Search:
    """Where one line's peak is looked for. Frequencies are in Hz.

    For a ``dip``, the line is turned upside down first, and is then treated as one with a peak.
    """

    guess: float
    reach: float  # the peak may be this far from the guess
    limit: float  # and ``reach`` may grow to this
    sides: float  # the lock needs the line this far from the peak
    duration: float  # in s; sets the finest structure of the line
    fringes: bool  # whether the nearest peak is wanted, and not the highest
    dip: bool = False
    n_waits: int = 0  # segments at the start of the sequence that have no part in the line

    @property
    def feature(self) -> str:
        """What is looked for, as the user calls it."""
        return "dip" if self.dip else "peak"

    @property
    def opposite(self) -> str:
        """The other kind of feature."""
        return "peak" if self.dip else "dip"

    @property
    def half_width(self) -> float:
        return 1.05 * (self.reach + self.sides)


@dataclass(frozen=True)
class Window:
    """Detunings that several sequences share."""

    centre: float
    half_width: float
    count: int
    members: tuple[int, ...]

    @property
    def detunings(self) -> Array:
        return self.centre + self.half_width * unit_nodes(self.count)

    def line(self, coefficients: Array) -> Line:
        """Return the line with this Chebyshev series on the window."""
        return Line(coefficients, self.centre, self.half_width)


def _window(searches: Sequence[Search], members: tuple[int, ...], rough: bool) -> Window:
    """Return the one window that serves these searches."""
    chosen = [searches[index] for index in members]
    low = min(search.guess - search.half_width for search in chosen)
    high = max(search.guess + search.half_width for search in chosen)
    half = (high - low) / 2
    count = 3 if rough else 5
    for search in chosen:
        phase = 2 * math.pi * half * search.duration
        # An error ε of the line tilts it by about 8ε/half, against a curvature of (phase/half)².
        tolerance = phase**2 * (2e-3 if rough else PRECISION / (8 * half))
        tolerance = min(max(tolerance, 1e-15), 1e-3 if rough else 1e-8)
        count = max(count, nodes_needed(min(phase, 2 * _MAX_NODES), tolerance))
    return Window((low + high) / 2, half, count, members)


def windows_for(searches: list[Search], shared: bool, rough: bool = False) -> list[Window]:
    """Return windows for all searches. A ``rough`` one is good enough for a control variate."""
    return list(_windows(tuple(searches), shared, rough))


@functools.lru_cache(maxsize=16)  # Each method and atom number of a run asks for the same.
def _windows(searches: tuple[Search, ...], shared: bool, rough: bool) -> list[Window]:
    windows: list[Window] = []
    for index in sorted(range(len(searches)), key=lambda i: searches[i].guess):
        alone = _window(searches, (index,), rough)
        if alone.count > _MAX_NODES:
            raise ValueError(
                f"the line would have to be known at over {_MAX_NODES} detunings, across "
                f"{2 * alone.half_width:.3g} Hz; use a smaller lock offset or a shorter sequence, "
                "or look at the line with spectrum()"
            )
        if shared and windows:
            joint = _window(searches, (*windows[-1].members, index), rough)
            apart = windows[-1].count + alone.count
            if joint.count <= min(apart, max(_SHARED_NODES, alone.count + 4)):
                windows[-1] = joint
                continue
        windows.append(alone)
    return windows


def flat_line(index: int) -> ValueError:
    """Return the error for a line without any structure."""
    return ValueError(
        f"the excitation after sequence {index} does not depend on the detuning, so its line has "
        "no peak and no shift; check the pulse areas, or follow an observable with expect()"
    )


def _survey_grid(whole: Search) -> Array:
    """Return even offsets from the guess that resolve a whole line."""
    half_count = min(math.ceil(whole.reach * whole.duration * _POINTS_PER_FRINGE), 4000)
    return whole.reach / half_count * np.arange(-half_count, half_count + 1)


def survey_detunings(whole: Search) -> Array:
    """Return the detunings at which `first_search` looks at a line."""
    return whole.guess + _survey_grid(whole)


def first_search(
    line_at: Callable[[Array], Array], whole: Search, lock: Lock, index: int
) -> tuple[Search, bool]:
    """Narrow a search around the central peak of a cheap line, and tell whether it has one."""
    span = whole.reach
    duration = whole.duration
    fringes = whole.fringes
    grid = _survey_grid(whole)
    half_count = len(grid) // 2
    step = span / half_count
    line = line_at(whole.guess + grid)
    if np.ptp(line) <= 1e-12:
        sides = 0.0 if lock == "peak" else 1 / duration if isinstance(lock, str) else lock
        return replace(whole, sides=sides), False
    top = _central_peak(line, grid, whole, index)
    sides = 0.0 if isinstance(lock, str) else lock
    if lock == "phase":
        sides = _PHASE_LOCK_SIDES / duration
    elif lock == "fwhm":
        floor = line.min() if fringes else 0.0
        below = np.flatnonzero(line < (line[top] + floor) / 2)
        steps = np.abs(below - top).min() + 1 if below.size else half_count
        sides = (2.3 if fringes else 1.3) * step * steps  # A fringe's troughs are needed too.
    guess = whole.guess + float(grid[top])
    limit = 0.6 * span if fringes else span
    return replace(whole, guess=guess, reach=1.5 * step, limit=limit, sides=float(sides)), True


def _central_peak(line: Array, grid: Array, whole: Search, index: int) -> int:
    """Return the place of the fringe nearest the middle of the grid, or of the highest peak."""
    fringes = whole.fringes
    inner = line[1:-1]
    tall = inner > line.max() - np.ptp(line) / 2
    peaks = 1 + np.flatnonzero((inner >= line[:-2]) & (inner > line[2:]) & tall)
    if peaks.size:
        best = peaks[np.argmin(np.abs(grid[peaks]) if fringes else -line[peaks])]
        rivals = peaks[np.abs(line[peaks] - line[best]) < 1e-9 * np.ptp(line)]
        if fringes:
            rivals = rivals[np.abs(grid[rivals]) == abs(grid[best])]
        if len(rivals) == 1:
            return int(best)
    raise ValueError(
        f"the line of sequence {index} has no {whole.feature} at its centre, but a "
        f"{whole.opposite} between equal ones; lock to that with extremum={whole.opposite!r}, "
        "change the pulse areas or phases, or look at the line with spectrum()"
    )


def nearest_is_dip(detunings: Array, line: Array, centre: float, if_equal: bool) -> bool:
    """Tell whether the extremum of a sampled line that is nearest the centre is a dip."""
    rises = np.diff(line) > 0
    distances = np.abs(detunings[1:-1] - centre)
    to_dip = distances[~rises[:-1] & rises[1:]].min(initial=np.inf)
    to_peak = distances[rises[:-1] & ~rises[1:]].min(initial=np.inf)
    return if_equal if np.isclose(to_dip, to_peak) else bool(to_dip < to_peak)


def nearer_dip(detunings: Array, line: Array, peak: float, centre: float) -> float | None:
    """Return a dip that is much nearer the expected centre than the peak is, if there is one.

    ``line`` is sampled at the evenly spaced ``detunings``.
    """
    inner = line[1:-1]
    dips = 1 + np.flatnonzero((inner <= line[:-2]) & (inner < line[2:]))
    if not dips.size:
        return None
    nearest = dips[np.argmin(np.abs(detunings[dips] - centre))]
    before, lowest, after = line[nearest - 1 : nearest + 2]
    # The vertex of the parabola through three points locates it between them.
    vertex = (before - after) / (2 * (before - 2 * lowest + after))
    dip = float(detunings[nearest] + vertex * (detunings[1] - detunings[0]))
    is_deep = np.interp(peak, detunings, line) - lowest > _LEAST_DEPTH * np.ptp(line)
    is_nearer = _MUCH_NEARER * abs(dip - centre) < abs(peak - centre)
    return dip if is_deep and is_nearer else None


def refined(search: Search, peak: float) -> Search:
    """Return the search for a line with twice as fine structure.

    If that would take too many detunings, it is narrowed around the peak that was found so far.
    """
    finer = replace(search, duration=2 * search.duration)
    if _window([finer], (0,), rough=False).count <= _MAX_NODES:
        return finer
    return replace(finer, guess=float(peak), reach=search.reach / 2)


def widened(searches: list[Search], indices: list[int]) -> list[Search]:
    """Return the searches after these have missed, or say that nothing is left to try."""
    result = list(searches)
    for index in indices:
        search = searches[index]
        if search.reach >= search.limit:
            raise ValueError(
                f"the line of sequence {index} has no {search.feature} to lock to within "
                f"{search.limit:.3g} Hz of {search.guess:.3g} Hz; collisions or noise may have "
                "washed it out. Use a shorter sequence, or look at the line with spectrum()"
            )
        result[index] = replace(search, reach=min(5 * search.reach, search.limit))
    return result
