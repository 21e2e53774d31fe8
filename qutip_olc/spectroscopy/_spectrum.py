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


class _FirstOrderLine(_SolvedLine):
    """The line to first order.

    Its features are the number of excited atoms and, with loss, the change of the atom number.
    """

    is_first_order = True

    def __init__(
        self, scan: Scan, detunings: Array, strata: list[Stratum], given: Equations, rough: bool
    ) -> None:
        engine = RoughFirstOrderEngine if rough else FirstOrderEngine
        choices = same_engine_for_all(engine, strata, given.start, given.noise.pair_loss)
        super().__init__([engine.steps(scan[0])], detunings, choices)
        self.width = 2 if given.noise.pair_loss else 1
        self._atoms = mean_atoms(strata)

    def _features(self, engine: Engine) -> Array:
        orders = super()._features(engine)
        orders[..., 1] += orders[..., 0]
        return orders[..., 1:]

    def outputs(self, mean: Array) -> tuple[Array, Array]:
        lost = mean[:, 1] if self.width == 2 else np.zeros(len(mean))
        values, jacobian = super().outputs(np.column_stack([mean[:, 0], self._atoms + lost]))
        return values, jacobian[..., : self.width]


class SpectrumMeasurement(Measurement[bool]):
    """The excitation after one sequence, at fixed detunings in Hz.

    Its plan tells only whether first order is the best control variate.
    """

    precision = 1e-3

    def __init__(self, segments: Segments, detunings: Array) -> None:
        self._store_simplified([segments])
        self.detunings = detunings

    def inputs(self, stratum: Stratum, equations: Equations) -> dict[str, Any]:
        return {"function": "spectrum", "detunings": self.detunings}

    def primary(self, values: Array) -> Array:
        return values[:, 0]

    def scale(self, plan: bool, values: Array) -> Array:
        return np.array(1.0)

    def typical_detunings(self, values: Array) -> list[float]:
        return [float(self.detunings[np.argmax(self.primary(values))])]

    def plan(self, strata: list[Stratum], settings: Settings, quick: bool = False) -> bool:
        return not (quick or self.wants_ising(strata, settings))

    def estimators(
        self, plan: bool, strata: list[Stratum], settings: Settings
    ) -> tuple[SiteEstimator, SiteEstimator | None]:
        equations = settings.equations
        if settings.method.is_linear:
            return _FirstOrderLine(self.scan, self.detunings, strata, equations, rough=False), None
        choices = settings.choices(strata, self.scan, len(_in_pieces(self.detunings)[0]))
        main = _SolvedLine(self.scan, self.detunings, choices)
        # Listed sites need no control, and the steps of a chirp take a while to lay out.
        if settings.equations.lacks_first_order(self.scan) or strata[0].size is not None:
            return main, None
        simpler_scan = None if plan else stand_in(self.scan, strata[0].rabi_factor)
        if simpler_scan is None:
            return main, _FirstOrderLine(self.scan, self.detunings, strata, equations, rough=True)
        ising = same_engine_for_all(IsingEngine, strata, equations.start)
        return main, _SolvedLine(simpler_scan, self.detunings, ising)
