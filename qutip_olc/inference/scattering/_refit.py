"""How the fitted lengths would move if the conditions of their measurement were other ones.

Each change is fitted again, by Gauss–Newton steps. The target is not the data themselves, but the
unchanged model plus the fit's residuals, on the same random sites. So the sampling noise of the
model drops out, and an error that only scales all shifts cancels exactly.
"""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._checks import Array, without_warnings
from ...dynamics._noise import checked_noise
from ...intake._start import Start
from ...results._fit import FitResult
from ...sequences._sequence import segments_of
from ...spectroscopy._measure import measure, method_of_run, trials_for
from ...spectroscopy._methods import AUTO, AUTO_INTEGRAL, FIRST_ORDER
from ...spectroscopy._settings import Settings, parse_settings
from ...spectroscopy._solve import Outcome
from ...spectroscopy.errors._first_order_error import may_integrate
from ...spectroscopy.errors._remedies import offering_remedies
from ...spectroscopy.shift._comparison import Case, solve_together
from ...spectroscopy.shift._from_fit import with_fitted_lengths
from ...spectroscopy.shift._line_centres import ShiftMeasurement
from ...spectroscopy.shift._response import (
    for_stopped_rows,
    parameters_of,
    with_parameters,
)
from ...storage._records import has_unsaved
from ...tables._columns import Table
from .._inputs import Change, Experiment, case_of, with_values
from ._terms import Measured, Term, places_of_runs, with_separate_seeds

_JACOBIAN_STEP = 0.02  # of the parameters' size
_MOST_STEPS = 5
_LAST_STEP = 0.06  # of the parameters' size; a step below it is accurate without another look
_LEAST_SECANT = 1e-4  # of the parameters' size; a shorter step would give the slopes only noise
_SHARE = 0.15  # of the sites that one shift of the measurement takes


def experiment_of(fit: FitResult) -> Experiment:
    """Return the experiment that was given to a fit, with the fitted lengths."""
    ensemble = with_fitted_lengths(fit.ensemble, fit)
    noise = checked_noise(fit.settings["noise"])
    state = fit.settings.get("state", "g")
    start = Start() if has_unsaved(state) else Start.of(state)
    return Experiment(ensemble, segments_of(fit.sequence), fit.lock, noise, start)


def ramps_of(fit: FitResult) -> set[tuple[float, ...]]:
    """Return the depths that the atoms of each row have passed, which are empty without a ramp."""
    given = experiment_of(fit)
    names = [
        name for name in ("depth", "nu_z", "loading_depth", "lowest_depth") if name in fit.data
    ]
    rows = zip(*(fit.data[name] for name in names), strict=True) if names else [()]
    experiments = (with_values(given, dict(zip(names, row, strict=True)), "{name}") for row in rows)
    return {experiment.ensemble._clock_for("a fit")._ramp for experiment in experiments}


def missing_code(fit: FitResult) -> str | None:
    """Return how to give a loaded fit its functions again, or None if it lacks none."""
    remedies = []
    if has_unsaved(fit.sequence):
        remedies.append("sequence=...")
    if names := [name for name, value in fit.settings.items() if has_unsaved(value)]:
        remedies.append(f"settings=fit.settings | dict({', '.join(f'{k}=...' for k in names)})")
    if not remedies:
        return None
    return (
        "the fit was loaded from a file, which holds no functions, so it cannot be fitted again; "
        f"give them back with dataclasses.replace(fit, {', '.join(remedies)})"
    )


class Refits:
    """Repeats one fit under changed conditions, and remembers the results.

    ``named`` are all inputs that the user varies. The budget's ``settings`` tell only how to run,
    and its tolerance comes in through `keep_up_with`.
    """

    def __init__(self, fit: FitResult, named: Collection[str], settings: Settings) -> None:
        self._fit = fit
        self._named = named
        keywords = {"state": "g", "ensemble": fit.ensemble, "sequence": fit.sequence} | fit.settings
        of_fit = replace(parse_settings(keywords, "Hz"), method_error=False)
        self._settings = of_fit.run_as(settings)
        rows = [f"row {row} of the fit" for row in range(1, len(fit.model) + 1)]
        self.measured = Measured(experiment_of(fit), Table(fit.data, rows), fit.rescale_from)
        self._parameters = parameters_of(fit.scattering, fit._free_lengths)
        self._size = max(float(np.linalg.norm(self._parameters)), 0.1)
        self._known: dict[Change, Array] = {}  # the parameters after each change
        self._covariances: dict[tuple[Change | None, Change | None], Array] = {}  # from sampling
        self._relative_tolerance = math.inf
        self._n_runs = 0
        methods = set(fit.stats.get("methods", {}).values())
        self._was_integrated = methods == {FIRST_ORDER.name}
        self.terms = functools.cache(lambda change: self.measured.terms(change, self._named))

    def keep_up_with(self, prediction: Outcome) -> None:
        """Take more sites if the user has asked more of the prediction than the fit has reached."""
        if prediction.settings.stop.waits_for_tolerance:
            self._relative_tolerance = prediction.relative_tolerance or math.inf

    def with_new_lengths(self, experiments: list[Experiment]) -> list[Experiment]:
        """Return predictions with the lengths that their changed measurements would have given.

        After them comes the first one with each parameter stepped, for `with_own_noise`.
        """
        changes = dict.fromkeys(experiment.remeasured for experiment in experiments)
        if new := [change for change in changes if change and change not in self._known]:
            self._solve(new)
        free = self._fit._free_lengths
        refitted = [
            with_refit(e, free, self._known[e.remeasured]) if e.remeasured else e
            for e in experiments
        ]
        return refitted + [with_refit(experiments[0], free, stepped) for stepped in self._stepped]

    def with_own_noise(
        self, experiments: list[Experiment], shifts: Array, covariance: Array
    ) -> Array:
        """Return the covariance of the shifts of `with_new_lengths`, with that of the refits."""
        slopes = (shifts[len(experiments) :] - shifts[0]) / (_JACOBIAN_STEP * self._size)
        added = np.zeros_like(covariance)
        for (i, one), (j, other) in itertools.product(enumerate(experiments), repeat=2):
            pair = (one.remeasured, other.remeasured)
            if pair in self._covariances:
                added[i, j] = slopes @ self._covariances[pair] @ slopes
        return covariance + added

    def hurry(self) -> None:
        """Do any further refits as quickly as can be, since the run has been stopped."""
        is_noisy = any(not term.experiment.noise._is_absent for term in self.terms(None))
        scan = [self.measured.given.segments]
        self._settings = for_stopped_rows(self._settings, scan, is_noisy or self._varies_noise)
        self._relative_tolerance = math.inf
        vars(self).pop("_first_runs", None)

    @property
    def _varies_noise(self) -> bool:
        return any(name in self._named for name in ("dephasing", "laser_dephasing", "decay"))

    @property
    def _stepped(self) -> Array:
        """The fitted parameters with each one stepped in turn, as rows."""
        return self._parameters + _JACOBIAN_STEP * self._size * np.eye(len(self._parameters))

    def _solve(self, changes: list[Change]) -> None:
        """Find the parameters after these changes, and their covariances."""
        start = self._parameters
        stepped = [(None, parameters) for parameters in self._stepped]
        differences, _ = self._differences([*((change, start) for change in changes), *stepped])
        jacobian = differences[len(changes) :].T / (_JACOBIAN_STEP * self._size)
        residuals = self._fit.residuals
        of_residuals = self._gain(jacobian) @ residuals  # The fit itself has left nearly none.

        def step_for(slopes: Array, difference: Array) -> Array:
            return self._gain(slopes) @ (residuals - difference) - of_residuals

        last = dict(zip(changes, differences, strict=False))
        slopes = dict.fromkeys(changes, jacobian)
        steps = {change: step_for(jacobian, last[change]) for change in changes}
        parameters = {change: start + steps[change] for change in changes}
        moving = changes
        for attempt in range(_MOST_STEPS):
            differences, covariance = self._differences([(c, parameters[c]) for c in moving])
            if attempt == 0:
                # Only this pass has all changes, and the later ones solve the same sites again.
                row_covariance = covariance
            for change, difference in zip(moving, differences, strict=True):
                step = steps[change]
                if np.linalg.norm(step) > _LEAST_SECANT * self._size:  # This is Broyden's update.
                    surprise = difference - last[change] - slopes[change] @ step
                    slopes[change] = slopes[change] + np.outer(surprise, step) / (step @ step)
                last[change] = difference
                steps[change] = step_for(slopes[change], difference)
                parameters[change] = parameters[change] + steps[change]
            moving = [c for c in moving if np.linalg.norm(steps[c]) > _LAST_STEP * self._size]
            if not moving:
                break
        if moving:
            name = moving[0].name
            raise ValueError(
                f"the fit does not settle when {name} changes by its error, so the measurement "
                f"cannot be carried; give {name} a smaller error, or free fewer lengths"
            )
        self._known |= parameters
        self._keep_covariances(slopes, row_covariance)

    def _keep_covariances(self, jacobians: dict[Change, Array], row_covariance: Array) -> None:
        """Carry the sampling covariance of the rows over to the parameters of any two changes.

        ``row_covariance`` is (changes, rows, changes, rows), in the order of ``jacobians``.
        """
        gains = [self._gain(jacobian) for jacobian in jacobians.values()]
        for (i, one), (j, other) in itertools.product(enumerate(jacobians), repeat=2):
            self._covariances[one, other] = gains[i] @ row_covariance[i, :, j] @ gains[j].T

    def _gain(self, jacobian: Array) -> Array:
        """Return (JᵀWJ)⁻¹JᵀW, which takes residuals to the step of the parameters."""
        errors = self._fit._errors_of_rows
        if errors is None:
            errors = np.ones(len(jacobian))
        n_lengths = jacobian.shape[1]
        if self._fit.offset is not None:  # It is fitted again too, but no prediction has it.
            jacobian = np.column_stack([jacobian, np.ones(len(jacobian))])
        return (linalg.pinv(jacobian / errors[:, None]) / errors)[:n_lengths]

    @functools.cached_property
    def _first_runs(self) -> list[tuple[list[int], Outcome]]:
        """The places of each run's terms, and its outcome, which has chosen a method and sites."""
        terms = with_separate_seeds(self.terms(None))
        runs = []
        for index, places in enumerate(places_of_runs(terms)):
            shared = terms[places[0]].experiment
            settings = self._settings.for_part(f"refit.{index}")
            settings = shared.in_settings(settings)
            if self._varies_noise:
                settings = replace(settings, may_integrate=False)  # First order has no noise.
            scan = [terms[place].experiment.segments for place in places]
            with without_warnings():  # The fit has given them.
                measurement = ShiftMeasurement(scan, shared.lock, settings)
                trials = trials_for(measurement, shared.ensemble, settings)
                if self._was_integrated and settings.method == AUTO and may_integrate(trials):
                    method = AUTO_INTEGRAL
                else:
                    with offering_remedies(trials):
                        method = method_of_run(trials).method
                outcome = measure(measurement, shared.ensemble, settings.with_method(method))
            outcome.ending.raise_if_stop()
            runs.append((places, outcome))
        return runs

    def _differences(self, variants: Sequence[tuple[Change | None, Array]]) -> tuple[Array, Array]:
        """Return how far each variant's rows are from the unchanged ones, and the covariance.

        A variant is a change with its parameters. The shapes are (variants, rows) and
        (variants, rows, variants, rows).
        """
        variants = [(None, self._parameters), *variants]
        n_rows = len(self._fit.model)
        shape = (len(variants) - 1, n_rows)
        differences = np.zeros(shape)
        covariance = np.zeros(shape + shape)
        self._n_runs += 1
        for places, first in self._first_runs:
            members = [[self.terms(change)[place] for place in places] for change, _ in variants]
            cases = [
                self._case(terms, parameters, first)
                for terms, (_, parameters) in zip(members, variants, strict=True)
            ]
            # A sampling error falls as one over the root of the number of sites.
            share = _SHARE * max(1, first.relative_error / self._relative_tolerance) ** 2
            with without_warnings():
                outcome = solve_together(cases, [first], share)
            outcome.ending.raise_if_stop()
            unchanged, *changed = (_row_factors(terms, n_rows) for terms in members)
            weights = np.zeros((*shape, len(variants), len(places)))
            for k, factors in enumerate(changed):
                weights[k, :, 0] = -unchanged
                weights[k, :, k + 1] = factors
            flat = weights.reshape(*shape, -1)  # Its last axis is that of the run's shifts.
            differences += flat @ outcome.primary
            covariance += np.tensordot(flat @ outcome.estimate.covariance[0], flat, axes=(2, 2))
        return differences, covariance

    def _case(self, terms: list[Term], parameters: Array, first: Outcome) -> Case:
        shared = with_refit(terms[0].experiment, self._fit._free_lengths, parameters)
        shared = shared._replace(ensemble=shared.ensemble.replace(seed=first.strata[0].seed))
        settings = first.settings.for_part(str(self._n_runs))
        return case_of(shared, settings, [term.experiment.segments for term in terms])


def with_refit(experiment: Experiment, free: Sequence[str], parameters: Array) -> Experiment:
    """Return the experiment with other values of the free lengths."""
    clock = experiment.ensemble._clock_for("a fit")
    lengths = with_parameters(clock._used_lengths, free, parameters)
    return experiment._replace(
        ensemble=experiment.ensemble.replace(clock=clock.replace(scattering=lengths))
    )


def _row_factors(terms: list[Term], n_rows: int) -> Array:
    return np.equal.outer(np.arange(n_rows), [t.row for t in terms]) * [t.factor for t in terms]
