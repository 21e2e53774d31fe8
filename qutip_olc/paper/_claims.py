"""The claims of the paper's text. Each docstring is a claim; each function tests it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from ..clock.harmonic._clock import NTSC
from ..ensembles._ensemble import Ensemble
from ..results._shift import ShiftResult
from ..results._text import with_error
from ..sequences._protocols import ramsey
from ..spectroscopy._functions import density_shift
from ._figures import at_one_fifth, ramsey_by_atoms
from ._study import DARK_TIME, Study, line_through, ntsc

Verdict = tuple[str, bool]
Value = tuple[float, float]  # with its standard error
CLAIMS: dict[str, Callable[[Study], Verdict]] = {}


def _claim(function: Callable[[Study], Verdict]) -> Callable[[Study], Verdict]:
    CLAIMS[function.__name__] = function
    return function


def _listed(values: list[Value], scale: float = 1) -> str:
    return ", ".join(with_error(scale * value, scale * error) for value, error in values)


def _above(a: Value, b: Value) -> bool:
    """Whether a exceeds b by three standard errors."""
    return a[0] - b[0] > 3 * math.hypot(a[1], b[1])


def _point(result: ShiftResult, index: int, per: float = 1) -> Value:
    return result.shift[index] / per, result.shift_error[index] / per


def _excess(exact: ShiftResult, collective: ShiftResult, index: int) -> Value:
    """By what fraction the collective shift exceeds the exact one, at equal excitation."""
    curve = CubicSpline(collective.excitation, collective.shift)
    ratio = float(curve(exact.excitation[index])) / exact.shift[index]
    return ratio - 1, abs(ratio * exact.shift_error[index] / exact.shift[index])


@_claim
def spread_above(study: Study) -> Verdict:
    """ΔΩ/Ω̄ is above 0.3 from T_r = 3 µK"""
    spreads = [ntsc().replace(T_z=kelvin).rabi_spread for kelvin in (1e-6, 3e-6, 5e-6)]
    text = ", ".join(f"{spread:.3f}" for spread in spreads)
    return f"{text} at T_r = 3 µK and T_z = 1, 3, 5 µK", min(spreads) > 0.3


@_claim
def spread_with_axial_temperature(study: Study) -> Verdict:
    """ΔΩ/Ω̄ rises rapidly with the longitudinal temperature"""
    axial, radial = (
        np.diff([ntsc().replace(**{name: kelvin}).rabi_spread for kelvin in (1e-6, 5e-6)])[0]
        for name in ("T_z", "T_r")
    )
    return (
        f"from 1 to 5 µK it changes by {axial:+.3f} with T_z, and by {radial:+.3f} with T_r",
        axial > radial / 2,
    )


@_claim
def level_count(study: Study) -> Verdict:
    """About 5 axial and 1,000 radial levels are bound"""
    axial = NTSC.depth_hz / NTSC.nu_z
    radial = NTSC.depth_hz / NTSC.nu_r
    return f"U/hν = {axial:.2f} and {radial:,.0f}", round(axial) == 5 and 500 < radial < 2000


@_claim
def pauli_rejections(study: Study) -> Verdict:
    """Fewer than 1 in 1,000 samples break the Pauli principle at 1 µK"""
    count = 400_000
    sites = ntsc(1).sample_modes(1, 5 * count, study.seed).reshape(count, 5, 1, 3)
    rejected = ((sites == sites.swapaxes(1, 2)).all(axis=3).sum(axis=(1, 2)) > 5).sum()
    rate = rejected / count, math.sqrt(rejected) / count
    return f"{_listed([rate], 1000)} in 1,000 for N = 5", _above((1e-3, 0), rate)


@_claim
def collision_scale(study: Study) -> Verdict:
    """The collision energy scale is around 0.06 Hz"""
    site = ntsc().collective_site(2)
    X = site.X[0, 1] / (2 * math.pi)
    C = site.C[0, 1] / (2 * math.pi)
    return (
        f"X̄ = {X:.4f} Hz, C̄ = {C:.4f} Hz; X̄ − C̄ = {X - C:.4f} Hz per partner",
        0.04 < X - C < 0.08,
    )


@_claim
def collective_crossing(study: Study) -> Verdict:
    """The collective zero crossing is 0.643 at every temperature"""
    values = [study.ramsey(t, method="collective").zero_crossing()[0] for t in (1, 3, 5)]
    text = ", ".join(f"{value:.4f}" for value in values)
    return f"{text} at 1, 3, 5 µK", all(abs(value - 0.643) < 1e-3 for value in values)


@_claim
def pulse_strength(study: Study) -> Verdict:
    """The Rabi frequency of the Ramsey pulses, 500 Hz, has little effect"""
    slow, fast = (_point(study.ramsey(rabi_frequency=hz), 1) for hz in (500, 2000))
    return f"{_listed([slow, fast], 1e3)} mHz at 500 and 2,000 Hz", abs(
        slow[0] / fast[0] - 1
    ) < 0.02


@_claim
def dark_time(study: Study) -> Verdict:
    """The Ramsey shift depends on a short dark time, and little around 120 ms"""
    short, usual, long = (_point(study.ramsey(dark_time=t), 1) for t in (0.005, DARK_TIME, 0.3))
    holds = _above(usual, short) and abs(long[0] / usual[0] - 1) < 0.02
    return f"{_listed([short, usual, long], 1e3)} mHz at 5, 120, 300 ms", holds


@_claim
def collective_fails_when_hot(study: Study) -> Verdict:
    """Collective and exact Ramsey shifts part ways above 3 µK"""
    gaps = [_excess(study.ramsey(t), study.ramsey(t, method="collective"), 4) for t in (1, 3, 5)]
    holds = all(_above(gap, (abs(gaps[0][0]), gaps[0][1])) for gap in gaps[1:])
    return (
        f"at excitation 0.5 the collective one is larger by {_listed(gaps, 100)} % at 1, 3, 5 µK",
        holds,
    )


def _crossing_falls(study: Study, calibration: str) -> Verdict:
    values = [study.ramsey(t, calibration=calibration).zero_crossing() for t in (1, 3, 5)]
    falls = _above(values[0], values[1]) and values[1][0] > values[2][0]
    return f"{_listed(values)} at 1, 3, 5 µK", falls


@_claim
def crossing_falls(study: Study) -> Verdict:
    """The zero crossing falls with temperature (site calibration)"""
    return _crossing_falls(study, "site")


@_claim
def crossing_falls_thermal(study: Study) -> Verdict:
    """The zero crossing falls with temperature (thermal calibration)"""
    return _crossing_falls(study, "thermal")


@_claim
def ramsey_linear(study: Study) -> Verdict:
    """The Ramsey shift is linear in N − 1"""
    partners, shifts, errors = at_one_fifth(ramsey_by_atoms(study))
    slope, intercept, error = line_through(partners, shifts, errors)
    worst = np.abs(1 - (slope * partners + intercept) / shifts).max()
    text = f"slope {1e3 * slope:.2f} mHz, intercept {_listed([(intercept, error)], 1e3)} mHz"
    return f"{text}; the points are within {worst:.1%} of that line", worst < 0.02


@_claim
def crossing_constant(study: Study) -> Verdict:
    """The zero crossing hardly changes with the atom number"""
    (few, first), *_, (many, last) = ramsey_by_atoms(study).items()
    values = [first.zero_crossing(), last.zero_crossing()]
    return f"{_listed(values)} for N = {few}, {many}", abs(values[0][0] - values[1][0]) < 0.02


@_claim
def rabi_converges(study: Study) -> Verdict:
    """The Rabi shift depends on a low Rabi frequency, and converges at a high one"""
    low, usual, high = (_point(study.rabi(rabi_frequency=hz), -1) for hz in (0.5, 5, 20))
    holds = abs(usual[0] / high[0] - 1) < 0.02 < abs(low[0] / high[0] - 1)
    return f"{_listed([low, usual, high], 1e3)} mHz at 0.5, 5, 20 Hz, for a π pulse", holds


@_claim
def rabi_curved(study: Study) -> Verdict:
    """The Rabi shift is not linear in the excitation"""
    result = study.rabi()
    middle = len(result.shift) // 2
    chord = np.interp(result.excitation[middle], result.excitation[[0, -1]], result.shift[[0, -1]])
    bulge = result.shift[middle] - chord, float(result.shift_error.max())
    return f"at area 0.6π it lies {_listed([bulge], 1e3)} mHz above the chord", _above(
        bulge, (0, 0)
    )


@_claim
def rabi_no_crossing(study: Study) -> Verdict:
    """The Rabi shift has no zero crossing, and falls as the excitation rises"""
    result = study.rabi()
    ends = [_point(result, 0), _point(result, -1)]
    holds = _above(ends[1], (0, 0)) and bool((np.diff(result.shift) < 0).all())
    return f"{_listed(ends, 1e3)} mHz at areas 0.2π and π", holds


@_claim
def rabi_overestimated(study: Study) -> Verdict:
    """The collective model overestimates the Rabi shift at high temperature"""
    middle = len(study.rabi().shift) // 2
    gaps = [_excess(study.rabi(t), study.rabi(t, method="collective"), middle) for t in (1, 3, 5)]
    return f"by {_listed(gaps, 100)} % at 1, 3, 5 µK, at area 0.6π", _above(
        gaps[2], gaps[0]
    ) and gaps[2][0] > 0


def _rabi_nonlinear(study: Study, calibration: str) -> Verdict:
    values = [_point(study.rabi(n_atoms=n, calibration=calibration), 0, n - 1) for n in (4, 6)]
    differs = _above(values[1], values[0]) or _above(values[0], values[1])
    return f"shift/(N − 1) is {_listed(values, 1e3)} mHz for N = 4, 6 at area 0.2π", differs


@_claim
def rabi_nonlinear(study: Study) -> Verdict:
    """At low excitation the Rabi shift is not linear in N − 1 (site calibration)"""
    return _rabi_nonlinear(study, "site")


@_claim
def rabi_nonlinear_thermal(study: Study) -> Verdict:
    """At low excitation the Rabi shift is not linear in N − 1 (thermal calibration)"""
    return _rabi_nonlinear(study, "thermal")


@_claim
def rabi_overlap(study: Study) -> Verdict:
    """At high excitation the Rabi curves of shift/(N − 1) overlap"""
    values = [_point(study.rabi(n_atoms=n), -1, n - 1) for n in (4, 6)]
    low = [_point(study.rabi(n_atoms=n), 0, n - 1)[0] for n in (4, 6)]
    holds = abs(values[0][0] - values[1][0]) < abs(low[0] - low[1]) / 2
    return f"{_listed(values, 1e3)} mHz for N = 4, 6 at area π", holds


@_claim
def two_sectors(study: Study) -> Verdict:
    """Two spin sectors are enough for 12 atoms in the JILA set-up"""
    _, weights, errors = study.sector_weights()
    least = np.argmin(weights[:, 2])
    value = weights[least, 2], errors[least, 2]
    return f"they hold at least {_listed([value], 100)} % of the state", value[0] > 0.97


@_claim
def rescaling(study: Study) -> Verdict:
    """The shift of more atoms follows from that of 12 by the ratio of N − 1"""
    n = study.pick(20, 14)
    (few, few_error), (many, many_error) = (
        _point(study.jila(k, (0.2,), 32), 0, k - 1) for k in (12, n)
    )
    gap = few / many - 1, math.hypot(few_error, many_error) / many
    return f"off by {_listed([gap], 100)} % for N = {n}, at excitation 0.2", abs(gap[0]) < 0.01


@_claim
def opposite_sign(study: Study) -> Verdict:
    """The fitted lengths differ in sign from the published ones"""
    sequence = ramsey(DARK_TIME, first_area=NTSC.pulse_area(0.2))
    literature = density_shift(Ensemble(NTSC, 5, study.seed), sequence, **study.keywords)
    values = [
        _point(study.ramsey(calibration="thermal"), 1),
        (literature.shift, literature.shift_error),
    ]
    (fitted, _), (published, _) = values
    return f"they give {_listed(values, 1e3)} mHz at excitation 0.2", fitted * published < 0
