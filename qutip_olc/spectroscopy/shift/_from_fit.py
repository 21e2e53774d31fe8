"""Predictions from a fit: its scattering lengths, and all the errors that come with them."""

import math

import numpy as np

from ..._checks import Array, instance, warn
from ...ensembles._ensemble import Ensemble, checked_ensemble
from ...results._chi2 import is_poor
from ...results._fit import FitResult
from .._solve import Outcome
from ._response import Response, parameter_slopes, parameters_of, to_first_order

_OTHER_MODEL = 0.01  # the relative change of the couplings from which another model warns


def with_fitted_lengths(ensemble: Ensemble, fit: FitResult) -> Ensemble:
    """Return the ensemble with the scattering lengths of a fit."""
    instance("fit", fit, FitResult, "fit_scattering(...)")
    clock = checked_ensemble(ensemble)._clock_for("a prediction from a fit")
    fitted_species = fit.ensemble._clock_for("a fit").species
    if fitted_species.name != clock.species.name:
        raise ValueError(
            f"fit holds the scattering lengths of {fitted_species.name}, but the clock has "
            f"{clock.species.name}"
        )
    ensemble = ensemble.replace(clock=clock.replace(scattering=fit.scattering))
    if math.isnan(_error_from_another_model(fit, ensemble)):
        raise ValueError(f"{_two_models(fit, ensemble)}; fit and predict with one model")
    return ensemble


def carried_error(fit: FitResult, ensemble: Ensemble, outcome: Outcome) -> Array:
    """Return the error in Hz that a fit gives each shift of an ensemble, and warn of its faults."""
    return np.linalg.norm(carried_changes(fit, ensemble, outcome), axis=1)


def carried_changes(fit: FitResult, ensemble: Ensemble, outcome: Outcome) -> Array:
    """Return how each independent error of a fit moves each shift, as (sequences, errors)."""
    for fault in faults_of(fit, ensemble):
        warn(fault)
    settings = outcome.settings
    if outcome.ending.is_stop:  # The user has stopped the run, so quick first order has to do.
        settings = to_first_order(settings, outcome.question.scan)
    response = Response(ensemble, outcome.question, settings, fit._free_lengths)
    parameters = parameters_of(fit.scattering, fit._free_lengths)
    by_parameter = response.jacobian(parameters, response(parameters))
    by_length = parameter_slopes(fit.scattering, fit._free_lengths)
    n_lengths = len(by_length)  # No prediction has the offset, which comes after them.
    of_lengths = fit.covariance[:n_lengths, :n_lengths]
    covariance = of_lengths * np.outer(by_length, by_length)  # of the parameters
    if not np.isfinite(covariance).all():
        return np.full((len(by_parameter), 1), np.nan)
    variances, directions = np.linalg.eigh(covariance)
    changes = by_parameter @ directions * np.sqrt(np.abs(variances)) * fit.missing_widening
    of_other_model = np.zeros(len(changes))
    model_error = _error_from_another_model(fit, ensemble)
    if model_error > 0:
        of_other_model = model_error * (outcome.primary - response.without_collisions())
    return np.column_stack([changes, of_other_model])


def faults_of(fit: FitResult, ensemble: Ensemble) -> list[str]:
    """Return a sentence on each reason to distrust a prediction for this ensemble."""
    faults = []
    if is_poor(fit._rough_chi2, fit.dof) and fit.widening != 1:
        faults.append(
            f"the fit has chi2 = {fit.chi2:.3g} for {fit.dof} degrees of freedom. Its error was "
            "widened for that, but its model does not describe its data"
        )
    model_error = _error_from_another_model(fit, ensemble)
    if model_error > _OTHER_MODEL:
        faults.append(
            f"{_two_models(fit, ensemble)}. The fit's error holds {model_error:.0%} of the shift "
            "for that; fit and predict with one model"
        )
    return faults


def _two_models(fit: FitResult, ensemble: Ensemble) -> str:
    fitted, used = (type(own.clock).__name__ for own in (fit.ensemble, ensemble))
    return (
        f"the lengths were fitted with a {fitted} and are used in a {used}, but lengths of "
        "harmonic sites do not hold in the real lattice, nor the reverse"
    )


def omissions_of(fit: FitResult) -> list[str]:
    """Return a sentence on each error of a fit that nobody has estimated."""
    omissions = []
    if fit.method_error is None:
        omissions.append("the error of the fit's method was not estimated, and is not in the total")
    if fit.rescale_from:
        omissions.append("the error of rescaling the fit by N - 1 is not in the total")
    return omissions


def _error_from_another_model(fit: FitResult, ensemble: Ensemble) -> float:
    """Return the relative error of couplings whose lengths were fitted in another kind of trap.

    Fitted lengths absorb the ratio of the real lattice's coupling to that of their model. The
    result is NaN if that ratio is not known.
    """
    fitted = fit.ensemble._clock_for("a fit")
    used = ensemble._clock_for("a prediction from a fit")
    if fitted._stored_as is used._stored_as or (fitted._is_harmonic and used._is_harmonic):
        return 0.0
    return abs(used._real_coupling_ratio / fitted._real_coupling_ratio - 1)
