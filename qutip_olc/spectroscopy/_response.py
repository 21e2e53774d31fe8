"""How shifts respond to the scattering lengths.

The parameters are the lengths a and the volumes b³, in which first order is linear, in units that
make them about 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from ..clock._scattering import SHORTEST_LENGTH, Lengths
from ..engines._base import Equations
from ..ensembles._ensemble import Ensemble
from ..lines._windows import PRECISION
from ._methods import FirstOrder
from ._outcome import shares_for
from ._run import solve_aside
from ._settings import Settings
from ._shift import ShiftMeasurement

_UNIT = 100.0  # Bohr radii
_MANY_PAIRS = 20_000  # over the sites that give the first-order slopes
_FEW_SITES = 4
_STEP = 1e-3  # of a finite difference


def _powers(lengths: Lengths, free: Sequence[str]) -> Array:
    return np.array([lengths._elastic[name] for name in free])


def parameters_of(lengths: Lengths, free: Sequence[str]) -> Array:
    """Return the parameters of the free lengths."""
    return np.array([getattr(lengths, name) / _UNIT for name in free]) ** _powers(lengths, free)


def with_parameters(lengths: Lengths, free: Sequence[str], parameters: Array) -> Lengths:
    """Return the lengths with other values of the parameters."""
    values = _UNIT * np.where(_powers(lengths, free) == 3, np.cbrt(parameters), parameters)
    values[np.abs(values) < SHORTEST_LENGTH] = 0
    return lengths.replace(**dict(zip(free, values.tolist(), strict=True)))


def parameter_slopes(lengths: Lengths, free: Sequence[str]) -> Array:
    """Return the derivative of each parameter by its length."""
    scaled = np.array([getattr(lengths, name) / _UNIT for name in free])
    return (
        np.maximum(_powers(lengths, free) * scaled ** (_powers(lengths, free) - 1), math.ulp(1.0))
        / _UNIT
    )


def to_first_order(settings: Settings) -> Settings:
    """Return the settings of the quickest stand-in."""
    return replace(settings, method=FirstOrder(), equations=Equations())


@dataclass
class Response:
    """A cheap model of the shifts of one scan, good for their derivatives.

    It solves a few sites, and corrects them to first order by many.
    """

    ensemble: Ensemble
    measurement: ShiftMeasurement
    settings: Settings
    free: Sequence[str]

    def __post_init__(self) -> None:
        method = self.settings.method
        self._shares = shares_for(self.measurement, self.ensemble, self.settings)
        pairs = sum(n**2 / 2 for n in self._shares)
        many = int(np.clip(_MANY_PAIRS / pairs, 4 * _FEW_SITES, 1024))
        self.offset, self.slopes = self._first_order(many)
        self._correction = np.zeros_like(self.offset), np.zeros_like(self.slopes)
        if method.solves_each_site and not method.is_linear:
            offset, slopes = self._first_order(_FEW_SITES)
            self._correction = self.offset - offset, self.slopes - slopes

    def ensemble_at(self, parameters: Array | None) -> Ensemble:
        """Return the same sites with other scattering lengths, or for None without collisions."""
        clock = self.ensemble._clock_for("a fit")
        lengths = clock._lengths._without_collisions()
        if parameters is not None:
            lengths = with_parameters(clock._lengths, self.free, parameters)
        return self.ensemble.replace(clock=clock.replace(scattering=lengths))

    def without_collisions(self) -> Array:
        """Return the offsets that pulses and the user's terms cause."""
        offsets = self._shifts(None, self.settings, _FEW_SITES)
        return offsets if np.abs(offsets).max() > PRECISION else 0 * offsets

    def _shifts(self, parameters: Array | None, settings: Settings, n_sites: int) -> Array:
        strata = self.settings.method.solved_sites(
            self.ensemble_at(parameters)._strata(self._shares)
        )
        strata = [stratum.listed(0, n_sites) for stratum in strata]
        return self.measurement.primary(
            solve_aside(self.measurement, strata, settings).estimate.values
        )

    def _first_order(self, n_sites: int) -> tuple[Array, Array]:
        settings = to_first_order(self.settings)
        points = np.vstack([np.zeros(len(self.free)), np.eye(len(self.free))])
        offset, *others = (self._shifts(point, settings, n_sites) for point in points)
        return offset, np.transpose(others) - offset[:, None]

    def __call__(self, parameters: Array) -> Array:
        if self.settings.method.is_linear:
            return self.offset + self.slopes @ parameters
        offset, slopes = self._correction
        return self._shifts(parameters, self.settings, _FEW_SITES) + offset + slopes @ parameters

    def jacobian(self, parameters: Array, at_parameters: Array) -> Array:
        """Return the derivatives (sequences, parameters), given this model's value there."""
        if self.settings.equations.solver.ntraj:  # trajectory noise would drown a difference
            return self.slopes
        steps = _STEP * np.eye(len(parameters))
        return np.transpose([self(parameters + step) - at_parameters for step in steps]) / _STEP
