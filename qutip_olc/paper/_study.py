"""The calculations behind the paper's figures and claims, each done once."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import Array
from ..clock._species import MBSED_FIT
from ..clock.harmonic._clock import JILA, NTSC, Clock
from ..dynamics._evolve import evolve
from ..ensembles._ensemble import Ensemble
from ..results._shift import ShiftResult
from ..sequences._protocols import rabi, ramsey
from ..spectroscopy._functions import density_shift
from ..spins._observables import sector_weights
from ..tables._columns import Table

DARK_TIME = 0.12
JILA_DARK_TIME = 0.08  # the paper does not give it
PAPER_JILA = JILA.replace(scattering=MBSED_FIT, calibration="site")


def ntsc(microkelvin: float = 3, calibration: str = "site") -> Clock:
    """Return the paper's main set-up."""
    kelvin = microkelvin / 1e6
    return NTSC.replace(T_z=kelvin, T_r=kelvin, scattering=MBSED_FIT, calibration=calibration)


def ideal_area(excitation: float) -> float:
    """Return the area that gives this excitation if all atoms flop alike."""
    return 2 * math.asin(math.sqrt(excitation))


@dataclass(eq=False)
class Study:
    """Unless told otherwise: 3 µK, five atoms, ``MBSED_FIT`` and ``calibration="site"``."""

    quick: bool = False
    seed: int = 1
    data: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None  # what was read from the file ``data``

    def __post_init__(self) -> None:
        self._shifts = functools.cache(self._solved)
        self.sector_weights = functools.cache(self._sector_weights)

    def pick(self, full: Any, quick: Any) -> Any:
        """Return the setting of the full or of the quick run."""
        return quick if self.quick else full

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that every run shares."""
        return {"options": self.options | {"progress_bar": False, "method_error": False}}

    def _solved(
        self, clock: Clock, n_atoms: int, scan: Any, method: str, sites: int
    ) -> ShiftResult:
        atoms = Ensemble(clock, n_atoms, self.seed)
        result = density_shift(atoms, scan, method=method, n_samples=sites, **self.keywords)
        if not result.complete:
            raise KeyboardInterrupt
        return result

    def ramsey(
        self,
        microkelvin: float = 3,
        n_atoms: int = 5,
        dark_time: float = DARK_TIME,
        rabi_frequency: float = 500,
        calibration: str = "site",
        method: str = "exact",
    ) -> ShiftResult:
        """Return the Ramsey shift at excitations from 0.1 up; the second is 0.2."""
        clock = ntsc(microkelvin, calibration)
        excitations = [0.1, 0.2, 0.3, 0.4, 0.5, 0.57, 0.61, 0.65]
        if method == "collective":
            areas = [ideal_area(p) for p in (*excitations, 0.75, 0.9)]
        else:
            areas = [
                clock.pulse_area(p, n_atoms)
                for p in excitations + [0.75, 0.9] * int(microkelvin <= 1)
            ]
        scan = tuple(ramsey(dark_time, first_area=a, rabi_frequency=rabi_frequency) for a in areas)
        return self._shifts(clock, n_atoms, scan, method, self.pick(3000, 200))

    def rabi(
        self,
        microkelvin: float = 3,
        n_atoms: int = 5,
        rabi_frequency: float = 5,
        calibration: str = "site",
        method: str = "exact",
    ) -> ShiftResult:
        """Return the Rabi shift for areas from 0.2π to π."""
        areas = math.pi * np.linspace(0.2, 1, self.pick(9, 5))
        scan = tuple(rabi(rabi_frequency, area=area) for area in areas)
        return self._shifts(
            ntsc(microkelvin, calibration), n_atoms, scan, method, self.pick(3000, 200)
        )

    def jila(self, n_atoms: int, excitations: tuple[float, ...], sites: int) -> ShiftResult:
        """Return the shift in the set-up to which the paper fits, with ideal pulses."""
        areas = (PAPER_JILA.pulse_area(p, n_atoms) for p in excitations)
        scan = tuple(ramsey(JILA_DARK_TIME, first_area=area, pulses="ideal") for area in areas)
        return self._shifts(PAPER_JILA, n_atoms, scan, "exact", sites)

    def _sector_weights(self) -> tuple[Array, Array, Array]:
        """Return excitations, and the mean and error of three weights after the dark time.

        They are those of S = N/2, of S = N/2 − 1, and of both, for twelve atoms.
        """
        excitations = np.linspace(0.1, 0.9, self.pick(9, 3))
        scan = [
            ramsey(JILA_DARK_TIME, first_area=PAPER_JILA.pulse_area(p, 12))[:2] for p in excitations
        ]
        atoms = Ensemble(PAPER_JILA, 12, self.seed)
        sites = [atoms.site(k) for k in range(self.pick(32, 4))]
        two = np.array(
            [[sector_weights(evolve(site, s).final_state)[:2] for s in scan] for site in sites]
        )
        weights = np.concatenate([two, two.sum(axis=2, keepdims=True)], axis=2)
        return (
            excitations,
            weights.mean(axis=0),
            weights.std(axis=0, ddof=1) / math.sqrt(len(sites)),
        )


def line_through(x: Array, y: Array, errors: Array) -> tuple[float, float, float]:
    """Return the slope and intercept of a weighted straight line, and the intercept's error."""
    (slope, intercept), covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    return slope, intercept, math.sqrt(covariance[1, 1])
