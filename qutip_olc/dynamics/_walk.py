"""Taking a system through a sequence, with stops at the requested times."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from qutip.solver.integrator import IntegratorException

from .._checks import Array, finite_array
from ..sequences._segments import Segments
from ._options import SolverError
from ._system import System

State = TypeVar("State")
_ROUNDING = 1e-12  # times this close to a boundary, relative to the whole, count as on it
_SINGLE_ROUNDING = 3e-7  # the same, relative to the boundary, for times in single precision


def boundaries(segments: Segments, mean_rabi_factor: float) -> Array:
    """Return the start of the sequence and the end of each segment, in s."""
    return np.cumsum([0.0, *(s._seconds(mean_rabi_factor) for s in segments)])


def checked_times(times: Any, edges: Array) -> Array:
    """Return ascending times within a sequence, with those that were rounded off an edge on it."""
    checked = finite_array("times", times, 1, "s", points=True)
    end = edges[-1]
    with np.errstate(over="ignore"):
        fits_single_precision = (checked.astype(np.float32) == checked).all()
        is_round = (checked.astype(np.float16) == checked).all()  # exact in any precision
    if fits_single_precision and not is_round:
        nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, checked)]
        checked = np.where(abs(checked - nearest) < _SINGLE_ROUNDING * nearest, nearest, checked)
    if (np.diff(checked) < 0).any():
        raise ValueError(f"times must be in ascending order; sort them. Got {checked!r:.80}")
    if checked[0] < -1e-9 * end or checked[-1] > end * (1 + 1e-9):
        raise ValueError(
            f"times must lie within the sequence, from 0 to {end:.12g} s; got {checked[0]:g} to "
            f"{checked[-1]:g}. sequence.duration(clock.mean_rabi_factor) gives its end"
        )
    return checked


def walk(
    system: Any, segments: Segments, y: State, detunings: Array, times: Array | None
) -> Iterator[State]:
    """Yield the states at ``times``, and then the final ones.

    Of a `System` this needs only ``site`` and ``advance``.
    A time on a boundary comes after any rotation there. Without ``times``, the stops are the
    start and the end of each segment.
    """
    edges = boundaries(segments, system.site.reference_rabi_factor)
    waiting = np.zeros(0) if times is None else times
    for index, segment in enumerate(segments):
        if times is None:
            yield y
        start = edges[index]
        length = segment._extent(system.site.reference_rabi_factor)
        if length == 0:
            continue
        due = 0  # how many of the waiting times fall within this segment
        if not segment._drive.is_instant:
            due = int(np.searchsorted(waiting, edges[index + 1] - _ROUNDING * edges[-1]))
        offsets = np.append(np.clip(waiting[:due] - start, 0, length), length)
        waiting = waiting[due:]
        try:
            for stop, y in enumerate(system.advance(segment, start, y, detunings, offsets)):  # noqa: B020
                if stop < due:
                    yield y
        except IntegratorException as error:
            raise SolverError(
                f"the solver failed in segment {index}, {segment!r}: {error} Raise the option "
                "'nsteps', or set 'method' to 'bdf' if the rates are stiff (in an ensemble run, "
                "under options['solver_options'])"
            ) from error
    for _ in range(2 if times is None else len(waiting) + 1):
        yield y


def final_states(system: System, segments: Segments, y: Array, detunings: Array) -> Array:
    """Return the states after the last segment."""
    return next(walk(system, segments, y, detunings, np.zeros(0)))
