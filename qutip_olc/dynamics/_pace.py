"""Small steps where a coefficient changes quickly, and only there.

An adaptive integrator steps over whatever its last steps gave no hint of. So each segment is cut
into stretches with a step limit of their own, and the solver starts afresh in each.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qutip

from .._checks import Array
from .._foreign import feedback_of, has_feedback
from .._profile import NARROWEST_CELL, Profile, own_grid
from ..intake._matrices import Operator, parts_of

Stepper: TypeAlias = Callable[[float], qutip.Qobj]

_LONGEST_STEP = 0.01  # of a segment
_STEP_RATIO = 8  # between the limits of neighbouring stretches
_REMEMBERED = 64  # profiles


class Stretch(NamedTuple):
    """A part of a segment with one step limit, in s. ``max_step`` is None if nothing changes."""

    start: float
    end: float
    max_step: float | None


def delayed(term: Operator, seconds: float) -> Operator:
    """Return the term whose own time is 0 at this time of the sequence."""
    if isinstance(term, qutip.Qobj) or not seconds:
        return term
    if has_feedback(term):
        return _delayed_with_feedback(term, seconds)
    return _with_coefficients(term, lambda function: lambda t: function(t - seconds))


def _delayed_with_feedback(term: qutip.QobjEvo, seconds: float) -> qutip.QobjEvo:
    """Do the work of `delayed`, and pass what the solver feeds back on to the coefficients."""
    feedback = feedback_of(term)

    def wrap(function: Any) -> Any:
        return lambda t, **arguments: function(t - seconds, **{k: arguments[k] for k in feedback})

    return _with_coefficients(term, wrap, feedback)


def _with_coefficients(
    term: qutip.QobjEvo, wrap: Callable[[Any], Any], arguments: Any = None
) -> qutip.QobjEvo:
    """Return a term with each of its functions of time wrapped."""
    parts = parts_of(term)
    pieces = (
        wrap(term) if parts is None else [op if c is None else [op, wrap(c)] for op, c in parts]
    )
    return qutip.QobjEvo(pieces, args=arguments, function_style="pythonic")


class Probes:
    """Profiles of users' terms. Only one run keeps them, as a function may change between runs."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, float, float], tuple[Any, Profile]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Probes, ()

    def profiles(self, term: qutip.QobjEvo, start: float, length: float) -> list[Profile]:
        """Return the profiles of a term's coefficients within one segment."""
        parts = parts_of(term)
        sources = [term] if parts is None else [c for _, c in parts if c is not None]
        return [self._profile(source, start, length) for source in sources]

    def _profile(self, source: Any, start: float, length: float) -> Profile:
        key = id(source), start, length
        if (known := self._known.get(key)) is not None:
            return known[1]
        is_operator = isinstance(source, qutip.QobjEvo)
        function = _matrix_element(source) if is_operator else source
        knots = () if is_operator else (own_grid(source) - start) / length

        def values(x: Array) -> Array:
            times = start + length * x
            found = np.array([function(t) for t in times.tolist()], complex)
            for time in times[~np.isfinite(found)][:1]:
                raise ValueError(
                    f"a coefficient in extra_hamiltonian or c_ops is not finite at t={time:g} s; "
                    "define it over the whole sequence"
                )
            return found

        if len(self._known) >= _REMEMBERED:
            self._known.clear()
        profile = Profile.of(values, knots)
        self._known[key] = source, profile  # holding the source keeps its id from being reused
        return profile


def _matrix_element(term: qutip.QobjEvo) -> Callable[[float], complex]:
    """Return one generic matrix element of a term, which changes wherever the term does."""
    left, right = np.random.default_rng(0).random((2, term.shape[0]))
    column = qutip.data.Dense(right)
    return lambda t: left @ term.matmul_data(t, column).to_array()[:, 0]


class Pace:
    """The stretches of one segment, and the one in which the solver is now."""

    def __init__(self, profiles: list[Profile], start: float, length: float) -> None:
        self.stretches = [Stretch(start, start + length, None)]
        if profiles:
            self.stretches = [
                Stretch(start + length * low, start + length * high, length * step)
                for low, high, step in stretches(profiles, _LONGEST_STEP)
            ]
        self.varies = bool(profiles)
        self._margin = 2 * NARROWEST_CELL * length + 4 * math.ulp(start + length)
        self._enter(self.stretches[0])

    def _enter(self, stretch: Stretch) -> None:
        margin = min(self._margin, (stretch.end - stretch.start) / 2)
        self._low = stretch.start + margin
        self._high = stretch.end - margin

    def confined(self, function: Callable[[float], Any]) -> Callable[[float], Any]:
        """Return a function of time that keeps within the present stretch.

        Integrators look past the end of a stretch, where a function may jump or be undefined.
        """
        return lambda t: function(min(max(t, self._low), self._high))

    def modulation(self, profile: Profile, length: float) -> Callable[[float], float]:
        """Return a function on 0..1 of this segment as a confined function of time."""
        start = self.stretches[0].start
        return self.confined(lambda t: profile((t - start) / length))

    def confined_term(self, term: Operator) -> Operator:
        """Return a user's term as the solver is to see it."""
        if isinstance(term, qutip.Qobj) or has_feedback(term):
            return term
        return _with_coefficients(term, self.confined)

    def follow(
        self, begin: Callable[[Array, Stretch], Stepper], y: Array, offsets: Array
    ) -> Iterator[Array]:
        """Yield y at each offset into the segment. ``begin`` starts a solver on a stretch."""
        start = self.stretches[0].start
        end = self.stretches[-1].end
        stops = np.minimum(start + offsets, end).tolist()[::-1]
        for stretch in self.stretches:
            self._enter(stretch)
            step = begin(y, stretch)
            now = stretch.start
            while stops:
                target = min(stops[-1], stretch.end)
                if target - now > 4 * math.ulp(now):  # Solvers cannot take a step of nothing.
                    self._enter(stretch)  # Another detuning may have moved on in between.
                    y = step(target).full().reshape(y.shape, order="F")
                    now = target
                if target < stops[-1]:
                    break
                stops.pop()
                yield y


def stretches(profiles: list[Profile], longest: float) -> Iterator[tuple[float, float, float]]:
    """Yield the ends and the step limit of each stretch, as fractions of the segment."""
    edges = np.unique(np.concatenate([profile.edges for profile in profiles]))
    steps = np.full(len(edges) - 1, longest)  # the limit in each cell
    breaks = np.zeros(len(edges) - 1, bool)  # whether a stretch begins with the cell
    for profile in profiles:
        widths = np.diff(profile.edges)[np.searchsorted(profile.edges, edges[1:]) - 1]
        steps = np.minimum(steps, np.maximum(widths, profile.resolution))
        breaks |= np.isin(edges[:-1], profile.jumps)
    classes = np.floor(np.log(longest / steps) / math.log(_STEP_RATIO))
    breaks[1:] |= classes[1:] != classes[:-1]
    for first, last in itertools.pairwise([0, *np.flatnonzero(breaks), len(steps)]):
        yield float(edges[first]), float(edges[last]), float(steps[first:last].min())
