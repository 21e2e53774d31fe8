"""The shifts of a table's rows, as a function of the parameters of the scattering lengths.

There are two versions of it. The cheap one solves a few sites, and serves for derivatives. The full
one samples as `density_shift` does, always on the same sites, so that it is a smooth function.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._checks import Array
from ...averaging._ending import Ending
from ...ensembles._integral import partners
from ...ensembles._strata import actual_strata
from ...spectroscopy._measure import measure, method_of_run, trials_for
from ...spectroscopy._methods import AUTO_INTEGRAL
from ...spectroscopy._random_terms import strata_of
from ...spectroscopy._resuming import RunMethod, begun_method, begun_trap, for_step
from ...spectroscopy._settings import Settings
from ...spectroscopy._solve import MethodError, Outcome, solve
from ...spectroscopy.errors._first_order_error import error_from_denser
from ...spectroscopy.errors._trials import Trials
from ...spectroscopy.shift._line_centres import ShiftMeasurement
from ...spectroscopy.shift._response import Linear, Response, parameters_of
from ._terms import Term, places_of_runs

_USUAL_STEPS = 2  # of the full model


@dataclass
class Group:
    """The terms that differ in their sequences alone, and so are simulated in one run.

    ``first_run`` is the full model's first outcome, which has chosen the sites.
    """

    terms: list[Term]
    response: Response
    given: Settings
    first_run: Outcome | None = None
    integral_error: tuple[Array, MethodError] | None = None  # with the parameters that it is for
    _shares: dict[int, float] | None = None  # of the atom numbers that the first run took

    def _known_error(self, parameters: Array | None) -> MethodError | None:
        """Return the error by which the integral was chosen, if that was at these parameters."""
        if self.integral_error is None or parameters is None:
            return None
        chosen_at, error = self.integral_error
        return error if np.allclose(parameters, chosen_at, rtol=1e-2, atol=0) else None

    def run(self, parameters: Array | None, suffix: str) -> Outcome:
        """Run the full model, for None without collisions. ``suffix`` names this run."""
        measurement = self.response.measurement
        ensemble = self.response.ensemble_at(parameters)
        given = self.response.settings.run_as(for_step(self.given, suffix))
        if self.first_run is None:
            self.first_run = measure(measurement, ensemble, given, self._known_error(parameters))
            strata = actual_strata(self.first_run.strata)
            self._shares = {stratum.n_atoms: stratum.share for stratum in strata}
            return self.first_run
        settings = self.first_run.settings.run_as(given)
        sampled = strata_of(ensemble, self._shares, measurement, settings)
        strata = settings.method.solved_strata(sampled)
        return solve(measurement, strata, settings, effort=self.first_run.tally.effort)


def _for_first_step(settings: Settings, group: int) -> Settings:
    return settings.for_part(f"{group}.0")


def groups_of(terms: list[Term], settings: Settings, free: Sequence[str]) -> list[Group]:
    """Gather the terms into runs, and refuse at once any that cannot be done."""
    groups: list[Group] = []
    runs = list(places_of_runs(terms))
    settings = settings.shared_among(_USUAL_STEPS * len(runs))
    for places in runs:
        members = [terms[place] for place in places]
        shared = members[0].experiment
        own = shared.in_settings(settings)
        measurement = ShiftMeasurement([t.experiment.segments for t in members], shared.lock, own)
        trials_for(measurement, shared.ensemble, own)
        # How "auto" chooses depends on how the first step has begun, if it has.
        response = Response(shared.ensemble, measurement, _for_first_step(own, len(groups)), free)
        groups.append(Group(members, response, own))
    return groups


def _method_among(trials: Trials, integrated: list[tuple[Trials, MethodError]]) -> RunMethod:
    """Return a run's method. ``integrated`` gathers the runs on which the integral was tried."""
    for denser, of_denser in integrated:
        if error := error_from_denser(trials, denser, of_denser):
            return RunMethod(AUTO_INTEGRAL, error).unless_begun(begun_method(trials))
    chosen = method_of_run(trials)
    if chosen.method.is_integrated and chosen.error is not None:
        integrated.append((trials, chosen.error))
    return chosen


class FullShifts(NamedTuple):
    """The full model's shift for each row, their sampling covariance, and its last run's ending."""

    shifts: Array
    covariance: Array
    ending: Ending


class RowModel:
    """Sums the shifts of the terms into those of the rows.

    ``factors`` and ``signs`` are (rows, terms), with the terms in the order of their groups.
    With an ``offset_unit`` in Hz, the last parameter is a frequency that is common to all rows.
    """

    def __init__(self, groups: list[Group], n_rows: int, offset_unit: float = 0.0) -> None:
        self._offset_unit = offset_unit
        self.groups = groups
        terms = [term for group in groups for term in group.terms]
        is_in_row = np.equal.outer(np.arange(n_rows), [term.row for term in terms])
        self.factors = is_in_row * [term.factor for term in terms]
        self._signs = is_in_row * [term.sign for term in terms]
        # An offset is the shift without collisions, which must not be rescaled by the atom number.
        self._offsets = np.zeros(len(terms))
        if (self.factors != self._signs).any():
            self._offsets = np.concatenate([g.response.without_collisions() for g in groups])
        self._runs_without_collisions: list[Outcome] = []
        self._cheap_terms = functools.cache(self._solve_cheap_terms)

    def _rows(self, of_groups: Sequence[Array]) -> Array:
        """Return the rows' shifts, from those of each group's terms."""
        return self._row_slopes(of_groups) + (self._signs - self.factors) @ self._offsets

    def _row_slopes(self, of_groups: Sequence[Array]) -> Array:
        return self.factors @ np.concatenate(of_groups)

    def split(self, parameters: Array) -> tuple[Array, float]:
        """Return the parameters of the lengths, and the common offset in Hz."""
        if not self._offset_unit:
            return parameters, 0.0
        return parameters[:-1], float(parameters[-1] * self._offset_unit)

    def _with_offset(self, slopes: Array) -> Array:
        if not self._offset_unit:
            return slopes
        return np.column_stack([slopes, np.full(len(slopes), self._offset_unit)])

    def first_order(self) -> Linear:
        """Return the rows' shifts to first order in the collisions."""
        parts = [group.response.first_order for group in self.groups]
        return Linear(
            self._rows([part.offset for part in parts]),
            self._with_offset(self._row_slopes([part.slopes for part in parts])),
        )

    def choose_methods(self, parameters: Array) -> None:
        """Make the choices of an automatic method once, so that the model stays smooth."""
        parameters, _ = self.split(parameters)
        undecided = []
        for index, group in enumerate(self.groups):
            settings = _for_first_step(group.given, index)
            if settings.method.is_automatic:
                response = group.response
                ensemble = response.ensemble_at(parameters)
                undecided.append((group, trials_for(response.measurement, ensemble, settings)))
        undecided.sort(key=lambda pair: partners(pair[1].sampled), reverse=True)
        integrated: list[tuple[Trials, MethodError]] = []
        for group, trials in undecided:
            method, error, _ = _method_among(trials, integrated)
            if method.is_integrated and error is not None:
                group.integral_error = parameters, error
            group.response = group.response.with_settings(trials.settings.with_method(method))

    def _solve_cheap_terms(self, parameters: tuple[float, ...]) -> list[Array]:
        return [group.response(np.array(parameters)) for group in self.groups]

    def cheap_shifts(self, parameters: Array) -> Array:
        """Return the rows' shifts from the cheap model."""
        parameters, offset = self.split(parameters)
        return self._rows(self._cheap_terms(tuple(parameters))) + offset

    def cheap_jacobian(self, parameters: Array) -> Array:
        """Return their derivatives, as (rows, parameters)."""
        parameters, _ = self.split(parameters)
        pairs = zip(self.groups, self._cheap_terms(tuple(parameters)), strict=True)
        slopes = [group.response.jacobian(parameters, shifts) for group, shifts in pairs]
        return self._with_offset(self._row_slopes(slopes))

    def resumed(self, parameters: Array, step: int) -> Array:
        """Return the parameters at which this step has been begun, or else these."""
        group = self.groups[0]
        clock = begun_trap(for_step(group.given, f"0.{step}"))
        if clock is None:
            return parameters
        stored = parameters_of(clock._used_lengths, group.response.free)
        if np.allclose(stored, parameters[: len(stored)], rtol=1e-14, atol=0):
            return parameters  # Only their way through the stored lengths has rounded them.
        return np.concatenate([stored, parameters[len(stored) :]])

    def full_shifts(self, parameters: Array, step: int) -> FullShifts:
        """Return the rows' shifts from the full model, in this step of the fit.

        A stop is raised again, unless what was solved so far is the fit's only result.
        """
        parameters, offset = self.split(parameters)
        outcomes = []
        for index, group in enumerate(self.groups):
            outcomes.append(group.run(parameters, f"{index}.{step}"))
            if step > 0 or group is not self.groups[-1]:
                outcomes[-1].ending.raise_if_stop()
        ending = outcomes[-1].ending
        shifts, covariance = _terms_and_covariance(outcomes)
        row_covariance = self.factors @ covariance @ self.factors.T
        if self._offsets.any() and not ending.is_stop:
            row_covariance += self._sample_offsets()
        return FullShifts(self._rows([shifts]) + offset, row_covariance, ending)

    def _sample_offsets(self) -> Array:
        """Replace the offsets by those of the full model, and return what they add to the noise."""
        if not self._runs_without_collisions:
            self._runs_without_collisions = [
                group.run(None, f"free.{index}" if index else "free")
                for index, group in enumerate(self.groups)
            ]
        self._offsets, covariance = _terms_and_covariance(self._runs_without_collisions)
        # The offsets' noise is in the solved shifts too, where it was scaled with them.
        missing = np.sqrt(np.maximum(self._signs - self.factors**2, 0))
        return missing @ covariance @ missing.T


def _terms_and_covariance(outcomes: list[Outcome]) -> tuple[Array, Array]:
    """Return the shifts of all terms, and their covariance. Separate runs are independent."""
    blocks = []
    for outcome in outcomes:
        n_terms = len(outcome.primary)
        blocks.append(outcome.estimate.covariance[0, :n_terms, :n_terms])
    return np.concatenate([outcome.primary for outcome in outcomes]), linalg.block_diag(*blocks)
