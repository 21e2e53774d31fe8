"""The measurement of a line at given detunings.

Each detuning is a group. Its outputs are the excited fraction and the number of surviving atoms.
"""

import math
from typing import Any

import numpy as np

from .._checks import Array
from ..engines._base import Engine, Equations, Scan
from ..engines._engine_choice import Choice
from ..engines.first_order._engine import FirstOrderEngine, RoughFirstOrderEngine
from ..engines.first_order._ising import IsingEngine, stand_in
from ..ensembles._strata import Stratum, mean_atoms
from ..intake._start import Start
from ..sequences._base import Segments
from ._question import Measurement
from ._sampling import Request, SiteEstimator, same_engine_for_all
from ._settings import Settings

_DETUNINGS_AT_ONCE = 32
_BYTES_PER_DETUNING = 64  # of one site's features, with their copies


def _in_pieces(detunings: Array) -> list[Array]:
    return np.array_split(detunings, math.ceil(len(detunings) / _DETUNINGS_AT_ONCE))


class _Line(SiteEstimator):
    """The base of a spectrum's estimators. Its features are an engine's two signals."""

    def __init__(self, scan: Scan, detunings: Array, choices: dict[int, Choice]) -> None:
        super().__init__(choices, [Request(scan, piece) for piece in _in_pieces(detunings)])

    def memory(self, n_atoms: int) -> float:
        n_detunings = len(self.requests[0].detunings) * len(self.requests)
        return super().memory(n_atoms) + _BYTES_PER_DETUNING * n_detunings

    def _features(self, engine: Engine) -> Array:
        pieces = [engine.signals(scan, detunings)[:, 0] for scan, detunings in self.requests]
        return np.concatenate(pieces, axis=1)


class _SolvedLine(_Line):
    """The line of an engine whose signals are the numbers of excited and of surviving atoms."""

    width = 2

    def outputs(self, mean: Array) -> tuple[Array, Array]:
        excited, alive = mean.T
        jacobian = np.zeros((len(mean), 2, 2))  # (detunings, outputs, features)
        jacobian[:, 0, 0] = 1 / alive
        jacobian[:, 0, 1] = -excited / alive**2
        jacobian[:, 1, 1] = 1
        return np.stack([excited / alive, alive], axis=1), jacobian


class _FirstOrderLine(_Line):
    """The line to first order. Its one feature is the sum of the zeroth and the first order."""

    width = 1

    def __init__(
        self, scan: Scan, detunings: Array, strata: list[Stratum], start: Start, rough: bool
    ) -> None:
        engine = RoughFirstOrderEngine if rough else FirstOrderEngine
        choices = same_engine_for_all(engine, strata, start)
        super().__init__([engine.steps(scan[0])], detunings, choices)
        self._atoms = mean_atoms(strata)
        self._n_detunings = len(detunings)

    def memory(self, n_atoms: int) -> float:
        scan = self.requests[0].scan
        of_engine = FirstOrderEngine.memory(Equations(), n_atoms, scan, _DETUNINGS_AT_ONCE)
        return of_engine + _BYTES_PER_DETUNING * self._n_detunings

    def _features(self, engine: Engine) -> Array:
        return super()._features(engine).sum(axis=2, keepdims=True)

    def outputs(self, mean: Array) -> tuple[Array, Array]:
        values = np.hstack([mean / self._atoms, np.full_like(mean, self._atoms)])
        return values, np.broadcast_to([[1 / self._atoms], [0.0]], (len(mean), 2, 1))


class SpectrumMeasurement(Measurement[None]):
    """The excitation after one sequence, at fixed detunings in Hz. It needs no plan."""

    precision = 1e-3

    def __init__(self, segments: Segments, detunings: Array) -> None:
        self._store_simplified([segments])
        self.detunings = detunings

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        return {"function": "spectrum", "detunings": self.detunings}

    def primary(self, values: Array) -> Array:
        return values[:, 0]

    def scale(self, plan: None, values: Array) -> Array:
        return np.array(1.0)

    def typical_detunings(self, values: Array) -> list[float]:
        return [float(self.detunings[np.argmax(self.primary(values))])]

    def estimators(
        self, plan: None, strata: list[Stratum], settings: Settings
    ) -> tuple[SiteEstimator, SiteEstimator | None]:
        start = settings.equations.start
        if settings.method.is_linear:
            return _FirstOrderLine(self.scan, self.detunings, strata, start, rough=False), None
        choices = settings.choices(strata, self.scan, len(_in_pieces(self.detunings)[0]))
        main = _SolvedLine(self.scan, self.detunings, choices)
        # Listed sites need no control, and the steps of a chirp take a while to lay out.
        if settings.equations.lacks_first_order(self.scan) or strata[0].size is not None:
            return main, None
        simpler_scan = stand_in(self.scan, strata[0].rabi_factor)
        if simpler_scan is None:
            return main, _FirstOrderLine(self.scan, self.detunings, strata, start, rough=True)
        ising = same_engine_for_all(IsingEngine, strata, start)
        return main, _SolvedLine(simpler_scan, self.detunings, ising)
