"""How shifts respond to the scattering lengths.

The "parameters" are the lengths a and the volumes b³, in which first order is linear, in units that
make them about 1.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...clock._scattering import SHORTEST_LENGTH, Lengths
from ...engines._base import Equations, Scan
from ...ensembles._ensemble import Ensemble
from ...lines._windows import PRECISION
from .._measure import method_of_run, shares_to_solve, trials_for
from .._methods import AUTO, AUTO_INTEGRAL, FIRST_ORDER, INTEGRAL, Method
from .._random_terms import strata_of
from .._settings import Settings
from .._solve import solve_aside
from ..errors._first_order_error import may_integrate
from ._line_centres import ShiftMeasurement
from ._plan import ShiftPlan

_UNIT = 100.0  # Bohr radii
_FEW_SITES = 4  # that are solved in full
_SITES_WITHOUT_FIRST_ORDER = 64  # in their place, where first order cannot correct them
_WEAK = 0.1  # of a parameter; the response to it is then taken as linear
_MANY_PAIRS = 20_000  # over the sites that give the first-order slopes
_MOST_SITES = 1024
_SAME_PLAN = 0.02  # Over such a change of the parameters, no line leaves its window.
_STEP = 1e-3  # of a parameter, for a finite difference


def _powers(lengths: Lengths, free: Sequence[str]) -> Array:
    return np.array([lengths._elastic[name] for name in free])


def _in_units(lengths: Lengths, free: Sequence[str]) -> Array:
    return np.array([getattr(lengths, name) / _UNIT for name in free])


def parameters_of(lengths: Lengths, free: Sequence[str]) -> Array:
    """Return the parameters of the free lengths."""
    return _in_units(lengths, free) ** _powers(lengths, free)


def with_parameters(lengths: Lengths, free: Sequence[str], parameters: Array) -> Lengths:
    """Return the lengths with other values of the parameters."""
    values = _UNIT * np.where(_powers(lengths, free) == 3, np.cbrt(parameters), parameters)
    values[np.abs(values) < SHORTEST_LENGTH] = 0  # It would be taken for a length in metres.
    return lengths.replace(**dict(zip(free, values.tolist(), strict=True)))


def parameter_slopes(lengths: Lengths, free: Sequence[str]) -> Array:
    """Return the derivative of each parameter by its length. It is never quite zero."""
    powers = _powers(lengths, free)
    slopes = powers * _in_units(lengths, free) ** (powers - 1)
    return np.maximum(slopes, math.ulp(1.0)) / _UNIT


def to_first_order(settings: Settings, scan: Scan) -> Settings:
    """Return the settings of first order, or the given ones if these sequences have none."""
    if settings.equations.lacks_first_order(scan) or settings.method.is_integrated:
        return settings
    equations = Equations(start=settings.equations.start)
    return replace(settings, method=FIRST_ORDER, equations=equations)


def for_stopped_rows(settings: Settings, scan: Scan, has_noise: bool) -> Settings:
    """Return the quickest settings that still give a budget all its rows, after a stop.

    That is first order, unless it would drop noise or a user's terms, and with them whole rows.
    """
    if not (has_noise or settings.equations.has_user_terms):
        settings = to_first_order(settings, scan)
    return settings.hurried.unsaved


class Linear(NamedTuple):
    """Shifts that are linear in the parameters. ``slopes`` is (sequences, parameters)."""

    offset: Array
    slopes: Array

    def at(self, parameters: Array) -> Array:
        """Return the shifts."""
        return self.offset + self.slopes @ parameters


class Response:
    """A cheap model of the shifts of one scan against the parameters, good for their derivatives.

    It solves a few sites, and corrects them to first order by many:

        solved(few sites) + first order(many sites) − first order(few sites)

    A user's own state or segments have no first order. Then more sites are solved, and their
    response to weak collisions takes its place.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        measurement: ShiftMeasurement,
        settings: Settings,
        free: Sequence[str],
    ) -> None:
        self._ensemble = ensemble
        self.measurement = measurement
        self.settings = settings
        self.free = free
        self._plans: dict[Method, tuple[Array, ShiftPlan]] = {}  # with the parameters of each
        self.shares = shares_to_solve(measurement, ensemble, settings)
        if settings.method == AUTO and may_integrate(trials_for(measurement, ensemble, settings)):
            # The fit checks later that the integral will do.
            self.settings = settings = settings.with_method(AUTO_INTEGRAL)
        if settings.equations.lacks_first_order(measurement.scan):
            method = method_of_run(trials_for(measurement, ensemble, settings)).method
            self.settings = settings.with_method(method)
            self._n_solved = _SITES_WITHOUT_FIRST_ORDER
            self.first_order = of_few = self._first_order_of(_SITES_WITHOUT_FIRST_ORDER, _WEAK)
        else:
            self._n_solved = _FEW_SITES
            self.first_order = of_few = self._first_order_of(self._many_sites())
            if settings.method.solves_each_site and not settings.method.is_linear:
                of_few = self._first_order_of(_FEW_SITES)
        self._correction = Linear(
            self.first_order.offset - of_few.offset, self.first_order.slopes - of_few.slopes
        )

    def _many_sites(self) -> int | None:
        """Return how many sites give the slopes of first order, or None if the integral does."""
        strata = strata_of(self._ensemble, self.shares, self.measurement, self.settings)
        if self.measurement.is_integrable(strata, self.settings):
            return None
        n_pairs = sum(n_atoms**2 / 2 for n_atoms in self.shares)  # of one site of each size
        return int(np.clip(_MANY_PAIRS / n_pairs, 4 * _FEW_SITES, _MOST_SITES))

    def with_settings(self, settings: Settings) -> "Response":
        """Return the model whose few sites are solved by a method that has since been chosen."""
        if settings.method.is_integrated != self.settings.method.is_integrated:
            return Response(self._ensemble, self.measurement, settings, self.free)
        other = copy.copy(self)
        other.settings = settings
        return other

    def ensemble_at(self, parameters: Array | None) -> Ensemble:
        """Return the same sites with other scattering lengths, or for None without collisions."""
        clock = self._ensemble._clock_for("a fit")
        if parameters is None:
            return self._ensemble.replace(clock=clock._without_collisions())
        lengths = with_parameters(clock._used_lengths, self.free, parameters)
        return self._ensemble.replace(clock=clock.replace(scattering=lengths))

    def without_collisions(self) -> Array:
        """Return the offsets of the lines that pulses and the user's terms cause."""
        offsets = self._shifts(None, self.settings, _FEW_SITES)
        return offsets if np.abs(offsets).max() > PRECISION else 0 * offsets

    def __call__(self, parameters: Array) -> Array:
        """Return the shifts in Hz."""
        if self.settings.method.is_linear:
            return self.first_order.at(parameters)
        solved = self._shifts(parameters, self.settings, self._n_solved)
        return solved + self._correction.at(parameters)

    def jacobian(self, parameters: Array, shifts: Array) -> Array:
        """Return the derivatives (sequences, parameters), given this model's shifts there."""
        if self.settings.equations.solver.ntraj:  # Trajectory noise would drown a difference.
            return self.first_order.slopes
        steps = _STEP * np.eye(len(parameters))
        return np.transpose([self(parameters + step) - shifts for step in steps]) / _STEP

    def _shifts(self, parameters: Array | None, settings: Settings, n_sites: int | None) -> Array:
        strata = strata_of(
            self.ensemble_at(parameters), self.shares, self.measurement, self.settings
        )
        if n_sites is None:
            settings = replace(settings, method=INTEGRAL)
            strata = INTEGRAL.solved_strata(strata)
        else:
            strata = [s.listed(0, n_sites) for s in self.settings.method.solved_strata(strata)]
        if parameters is None:
            return solve_aside(self.measurement, strata, settings).primary
        kind = FIRST_ORDER if settings.method.is_linear else settings.method
        planned_at, plan = self._plans.get(kind, (parameters, None))
        # First order looks only at the line without collisions, so its plan serves all lengths.
        if kind is not FIRST_ORDER and np.abs(parameters - planned_at).max() > _SAME_PLAN:
            planned_at, plan = parameters, None
        outcome = solve_aside(self.measurement, strata, settings, plan)
        self._plans[kind] = planned_at.copy(), outcome.plan
        return outcome.primary

    def _first_order_of(self, n_sites: int | None, step: float = 1.0) -> Linear:
        settings = to_first_order(self.settings, self.measurement.scan)
        offset = self._shifts(np.zeros(len(self.free)), settings, n_sites)
        stepped = [self._shifts(unit, settings, n_sites) for unit in step * np.eye(len(self.free))]
        return Linear(offset, (np.transpose(stepped) - offset[:, None]) / step)
