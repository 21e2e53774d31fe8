"""Mean field and the cumulant expansion through any sequence, for hundreds of atoms.

Pulse lengths and detunings are solved side by side, so each segment's time runs from 0 to 1. As in
the exact engines, segments without collisions at the head and the tail need only single atoms.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import integrate

from .._checks import Array, Refusal
from .._interpolation import thin_out
from ..dynamics._pace import stretches
from ..dynamics._walk import walk
from ..sequences._segments import Segment, Segments
from ..sequences._sequence import total_duration
from ..spins._model import site_at
from . import _costs
from ._base import Engine, Equations, Scan, grouped, shape_of
from ._full_space import Column, head_lanes, is_dark, split
from ._moments import EXCITED, GENERATORS, PRESENT, MeanMotion, PairMotion, coupling_matrices
from ._spaces import Cumulants

_TOLERANCES = {"rtol": 1e-9, "atol": 1e-10}
_DIVERGED = 3.0  # no mean or correlation of a state exceeds 1
_IN_CACHE, _AT_ONCE = 2**17, 2**20  # numbers in a state: wanted, and at most if there is a choice
_COPIES = 24  # of the state, most of them the integrator's stages


class Moments(NamedTuple):
    """Either axis of lanes may have length 1. ``pairs`` is None while they are zero or unwanted."""

    means: Array  # (sites, operators, atoms, sequences, detunings)
    pairs: Array | None = None  # of one site: (sequences, detunings, i, a, b, j)


class MeanFieldEngine(Engine):
    """N² per step."""

    name = "mean_field"
    order: ClassVar[int] = 1

    @classmethod
    def handles(cls, equations: Equations, scan: Scan) -> bool:
        return equations.space == Cumulants(cls.order)

    @classmethod
    def _step_cost(cls, equations: Equations, n_atoms: int, lanes: int) -> float:
        per_lane = n_atoms * (_costs.MEAN_ATOM + _costs.MEAN_PRODUCT * n_atoms)
        return _costs.MEAN_PAIR * n_atoms**2 + lanes * per_lane

    @classmethod
    def cost(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        total = 0.0
        for indices in grouped(scan, shape_of):
            head, body, tail = split(scan[indices[0]])
            lanes = len(indices) * (head_lanes(head, n_detunings) if is_dark(body) else n_detunings)
            steps = sum(1 + s._drive.is_pulse + 2 * bool(s._profile) for s in body)
            free = sum(s._drive.is_pulse for s in head + tail) * len(indices) * n_detunings
            total += steps * cls._step_cost(equations, n_atoms, lanes)
            total += free * n_atoms * _costs.MEAN_ATOM / 2
        return _costs.DERIVATIVES * total + _costs.QUTIP_SITE

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        return 48 * n_atoms**2 + 40 * _COPIES * n_atoms * len(scan) * n_detunings

    def signals(self, scan: Scan, detunings: Array) -> Array:
        counts = np.empty((len(self.sites), len(scan), len(detunings), 2))
        for indices in grouped(scan, shape_of):
            members = [scan[index] for index in indices]
            head, body, _ = split(members[0])
            columns, end = list(zip(*members, strict=True)), len(head + body) if body else 0
            if is_dark(body):  # it commutes with the detuning
                slowest = self.sites.reference_rabi_factor.min()
                longest = max(total_duration(s[: len(head)], slowest) for s in members)
                nodes, weights = thin_out(detunings, longest)
                means = self._means_after(columns[:end], nodes, last_precesses=False)
                means = means @ weights if means.shape[-1] > 1 else means
                state = self._precessed(
                    Moments(means), self._durations(columns[end - 1]), detunings
                )
            else:
                state = Moments(self._means_after(columns[:end], detunings))
            for column in columns[end:]:
                state = self._advanced(state, column, detunings, correlated=False)
            counts[:, indices] = np.moveaxis(state.means[:, [EXCITED, PRESENT]].sum(axis=2), 1, -1)
        return counts

    def history(
        self, index: int, segments: Segments, detuning: float, times: Array | None
    ) -> Iterator[Moments]:
        """Yield one site's moments at the stops of `walk`."""
        engine = type(self)(self.sites[index : index + 1], self.equations)
        return walk(_OneSite(engine), segments, engine._ground(), np.array([detuning]), times)

    def _ground(self) -> Moments:
        means = np.zeros((len(self.sites), 4, self.sites.n_atoms, 1, 1))
        means[:, PRESENT] = 1
        return Moments(means)

    def _means_after(
        self, columns: Sequence[Column], detunings: Array, last_precesses: bool = True
    ) -> Array:
        state = self._ground()
        for place, column in enumerate(columns, 1):
            felt = detunings if last_precesses or place < len(columns) else np.zeros(1)
            state = self._advanced(state, column, felt, correlated=self.order > 1)
        return state.means

    @functools.cached_property
    def _couplings(self) -> list[Array]:
        return coupling_matrices(self.sites, self.equations.noise.pair_loss)

    def _advanced(
        self,
        state: Moments,
        column: Column,
        detunings: Array,
        correlated: bool,
        span: tuple[float, float] = (0.0, 1.0),
    ) -> Moments:
        column = column[:1] if len(set(column)) == 1 else column
        drive, sites = column[0]._drive, self.sites
        axis = math.cos(drive.phase) * GENERATORS[0] + math.sin(drive.phase) * GENERATORS[1]
        if drive.is_instant:
            angles = np.stack([s._angle(sites.reference_rabi_factor) for s in column], axis=1)
            return _turned(
                state, axis, (sites.rabi_factors[:, :, None] * angles[:, None])[..., None]
            )
        durations = self._durations(column)
        grows = drive.collides or self.equations.noise.laser_dephasing
        correlated = correlated and bool(grows or state.pairs is not None)
        felt = np.zeros(1) if drive.is_dark else detunings + drive.detuning
        state = self._integrated(state, column[0], durations, felt, correlated, span)
        if drive.is_dark:
            return self._precessed(state, durations * (span[1] - span[0]), detunings)
        return state

    def _precessed(self, state: Moments, durations: Array, detunings: Array) -> Moments:
        if not detunings.any():
            return state
        return _turned(state, GENERATORS[2], 2 * math.pi * durations[:, None, :, None] * detunings)

    def _integrated(
        self,
        state: Moments,
        segment: Segment,
        durations: Array,
        detunings: Array,
        correlated: bool,
        span: tuple[float, float],
    ) -> Moments:
        sites, noise, drive, n = (
            self.sites,
            self.equations.noise,
            segment._drive,
            self.sites.n_atoms,
        )
        lanes = np.broadcast_shapes(state.means.shape[3:], (durations.shape[1], len(detunings)))
        shape, count = (len(sites), 4, n, math.prod(lanes)), math.prod(lanes)
        seconds = np.broadcast_to(durations[..., None], (len(sites), *lanes)).reshape(
            -1, 1, 1, count
        )
        steady, shaped = np.zeros((2, *shape))
        offsets = 2 * math.pi * np.broadcast_to(detunings, lanes).ravel()
        steady[:, 2] = offsets - sites.offsets[..., None]
        rates = 2 * math.pi * drive.rabi_frequency * sites.rabi_factors[..., None]
        shaped[:, 0], shaped[:, 1] = math.cos(drive.phase) * rates, math.sin(drive.phase) * rates
        single = MeanMotion(self._couplings if drive.collides else [], noise)
        means = np.broadcast_to(state.means, (*shape[:3], *lanes)).ravel()
        if not correlated:

            def of_means(y: Array, height: float) -> Array:
                return (seconds * single(y.reshape(shape), steady + height * shaped)).ravel()

            return Moments(_solved(of_means, means, segment, span).reshape(*shape[:3], *lanes))
        motion, cut = PairMotion(single, noise, n, count), len(means)
        pair_shape = (n, motion.size, motion.size, n)
        pairs = np.broadcast_to(0.0 if state.pairs is None else state.pairs, (*lanes, *pair_shape))
        unit = seconds.max()  # scaling the pairs is a pass over the memory, which most runs spare
        ratios = (seconds / unit).reshape(count, 1) if np.ptp(seconds) else None

        def of_all(y: Array, height: float) -> Array:
            slope = np.empty_like(y)
            now, out = (part[cut:].reshape(count, *pair_shape) for part in (y, slope))
            change = motion(y[:cut].reshape(shape), now, steady + height * shaped, out)
            slope[:cut] = (change * (seconds / unit)).ravel()
            if ratios is not None:
                slope[cut:].reshape(count, -1)[...] *= ratios
            return slope

        y = _solved(of_all, np.concatenate([means, pairs.ravel()]), segment, span, unit)
        return Moments(y[:cut].reshape(*shape[:3], *lanes), y[cut:].reshape(pairs.shape))


class CumulantEngine(MeanFieldEngine):
    """N³ per step, one site and a few lanes at a time."""

    name, order = "cumulant", 2

    @classmethod
    def _step_cost(cls, equations: Equations, n_atoms: int, lanes: int) -> float:
        work = _costs.LOSS_SLOWDOWN if equations.noise.pair_loss else 1
        per_pair = _costs.PAIR_ATOM / n_atoms + _costs.PAIR_OWN + _costs.PAIR_PRODUCT * n_atoms
        return _costs.PAIR_CALL + lanes * work * per_pair * n_atoms**2

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        lane = (3 + equations.noise.pair_loss) ** 2 * n_atoms**2
        state = max(lane, min(_AT_ONCE, lane * len(scan) * n_detunings))
        return 8 * _COPIES * state + super().memory(equations, n_atoms, scan, n_detunings)

    def _means_after(
        self, columns: Sequence[Column], detunings: Array, last_precesses: bool = True
    ) -> Array:
        if not columns:
            return self._ground().means
        sites, n_sequences = self.sites, len(columns[0])
        lane = (3 + self.equations.noise.pair_loss) ** 2 * sites.n_atoms**2
        # Detunings that share their steps share their errors too, which keeps a line smooth.
        wide = max(1, min(len(detunings), _AT_ONCE // lane))
        deep = max(1, _IN_CACHE // (wide * lane))
        means = np.empty((len(sites), 4, sites.n_atoms, n_sequences, len(detunings)))
        for k in range(len(sites)):
            one = CumulantEngine(sites[k : k + 1], self.equations)
            for first in range(0, n_sequences, deep):
                some = [column[first : first + deep] for column in columns]
                for low in range(0, len(detunings), wide):
                    at = detunings[low : low + wide]
                    solved = MeanFieldEngine._means_after(one, some, at, last_precesses)
                    means[k, ..., first : first + deep, low : low + wide] = solved[0]
        return means


class _OneSite:
    """What `walk` needs of a system."""

    def __init__(self, engine: MeanFieldEngine) -> None:
        self._engine, self.site = engine, site_at(engine.sites, 0)

    def advance(
        self, segment: Segment, start: float, y: Moments, detunings: Array, offsets: Array
    ) -> Iterator[Moments]:
        ends, engine = (offsets / offsets[-1]).tolist(), self._engine
        for span in zip([0.0, *ends], ends, strict=False):
            y = engine._advanced(y, [segment], detunings, engine.order > 1, span)
            yield y


def _turned(state: Moments, generator: Array, angles: Array) -> Moments:
    """Rodrigues' formula, for angles (sites, atoms, sequences, detunings)."""
    angles = angles[..., None, None]
    turn = np.eye(4) + np.sin(angles) * generator + (1 - np.cos(angles)) * (generator @ generator)
    means = np.einsum("siqdab,sbiqd->saiqd", turn, state.means)
    if state.pairs is None:
        return Moments(means)
    size = state.pairs.shape[3]
    turn = turn[0, ..., :size, :size]
    pairs = np.einsum("iqdac,qdicbj->qdiabj", turn, state.pairs)
    return Moments(means, np.einsum("jqdbc,qdiacj->qdiabj", turn, pairs))


def _solved(
    slope: Callable[[Array, float], Array],
    y: Array,
    segment: Segment,
    span: tuple[float, float],
    unit: float = 1.0,
) -> Array:
    """Integrate over a part of a segment, whose time runs from 0 to ``unit``."""
    profile = segment._profile
    for low, high, step in stretches([profile], 1.0) if profile else [(0.0, 1.0, 1.0)]:
        start, end = max(low, span[0]), min(high, span[1])
        if end - start < 1e-13:
            continue

        def derivative(t: float, y: Array, low: float = low, high: float = high) -> Array:
            inside = min(max(t / unit, low + 1e-13), high - 1e-13)
            return slope(y, profile(inside) if profile else 1.0)

        steps = {"max_step": unit * step, "first_step": unit * min(step, end - start) / 4}
        solver = integrate.DOP853(derivative, unit * start, y, unit * end, **steps, **_TOLERANCES)
        while solver.status == "running" and np.abs(solver.y).max() < _DIVERGED:
            # A trial step that is too long can overflow. The solver then takes a shorter one.
            with np.errstate(over="ignore", invalid="ignore"):
                solver.step()
        y, finished = solver.y, solver.status == "finished"
        vars(solver).clear()  # it refers to itself, and would keep its stages until a collection
        if not finished:
            raise Diverged(
                "the cumulant expansion diverges here, because the correlations grow too strong",
                "use a shorter sequence",
            )
    return y


class Diverged(Refusal):
    """A closure has left the range of all states."""
