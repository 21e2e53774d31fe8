"""Variance reduction, workers, long runs and fits."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import JILA, QUIET, ideal_scan, in_new_process, shifts, timed

import qutip_olc as olc


def variance_reduction():
    """time to a 0.1% error, JILA, N = 12, area 0.9"""

    def run(reduced, seed):
        options = QUIET | {"variance_reduction": reduced}
        atoms = olc.Ensemble(JILA, 12, seed)
        (sequence,) = ideal_scan([0.9])
        return timed(
            lambda: olc.density_shift(atoms, sequence, target_tol=(0, 1e-3), options=options)
        )

    run(True, 0)  # loads the kernels
    plain, plain_time = run(False, 1)
    runs = [run(True, seed) for seed in range(1, 9)]
    for result, seconds in ((plain, plain_time), runs[0]):
        yield (
            f"{result.shift:.4f} ± {result.shift_error:.4f} Hz from {result.n_samples} + "
            f"{result.stats['n_cheap_samples']} sites in {seconds:.2f} s"
        )
    yield f"{plain_time / np.mean([seconds for _, seconds in runs]):.0f}x, over 8 seeds"


def _long_run(n_samples, num_cpus=1):
    options = QUIET | {"num_cpus": num_cpus}
    return shifts(olc.Ensemble(JILA, 12, 1), ideal_scan(), n_samples=n_samples, options=options)


def _unconnected_halves():
    """Two runs that share nothing show how much the machine's second core can give."""
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(_long_run, [2000, 2000]))


def workers():
    """two workers against one, N = 12, 8 areas, 4,000 sites; medians of five turns"""
    _long_run(32)  # loads the kernels
    runs = (lambda: _long_run(4000), lambda: _long_run(4000, 2), _unconnected_halves)
    turns = [[timed(run) for run in runs] for _ in range(5)]
    seconds = np.array([[taken for _, taken in turn] for turn in turns])
    one, two, _ = np.median(seconds, axis=0)
    ours, machine = (seconds[:, 0] / seconds[:, column] for column in (1, 2))
    yield f"{one:.1f} s and {two:.1f} s"
    for name, gains in {"two workers": ours, "two unconnected processes": machine}.items():
        yield f"{name}: {np.median(gains):.2f}x, from {gains.min():.2f} to {gains.max():.2f}"
    yield f"the results differ by {np.abs(turns[0][0][0] - turns[0][1][0]).max():.0e} Hz"


def many_samples():
    """ten times the samples, N = 5, 8 areas"""
    few, many = (
        in_new_process(f"shifts(olc.Ensemble(NTSC, 5, 1), ideal_scan(), n_samples={count})")
        for count in (20_000, 200_000)
    )
    yield f"{few[0]:.1f} s and {many[0]:.1f} s: {many[0] / few[0]:.1f}x"
    yield f"peak memory {few[1]:.3f} GB and {many[1]:.3f} GB"


def fit():
    """a 10-point fit at N = 12 against one shift curve, both at the default precision"""
    excitations = np.linspace(0.1, 0.9, 10)
    start = JILA.replace(scattering=olc.SR87.scattering.replace(convention="mbsed"))
    for pulses in ("ideal", "free"):
        scan = [olc.ramsey(0.08, first_area=JILA.pulse_area(p), pulses=pulses) for p in excitations]
        curve_time = timed(lambda scan=scan: shifts(olc.Ensemble(JILA, 12, 1), scan), 2)[1]
        noisy = np.random.default_rng(1).normal(shifts(olc.Ensemble(JILA, 12, 2), scan), 0.02)
        data = {"excitation": excitations, "shift": noisy, "shift_error": 0.02}
        fit_time = timed(
            lambda scan=scan, data=data: olc.fit_scattering(
                olc.Ensemble(start, 12, 1), scan[0], data
            ),
            2,
        )[1]
        ratio = fit_time / curve_time
        yield f"{pulses} pulses: {fit_time:.2f} s against {curve_time:.2f} s, {ratio:.1f}x"


def budget():
    """a budget of six inputs against one shift, both at the default precision"""
    errors = {"T_r": 3e-7, "T_z": 3e-7, "nu_r": 10, "b_eg": 23, "b_ee": 18, "area": 0.02}
    ramsey = olc.ramsey(0.08, first_area=1.0)
    for label, clock, n_atoms, sequence in (
        ("NTSC, N = 5, Ramsey", olc.NTSC, 5, ramsey),
        ("JILA, N = 12, Ramsey", olc.JILA, 12, ramsey),
        ("the real JILA lattice, N = 5, Rabi", olc.JILA.anharmonic(), 5, olc.rabi(5)),
        ("JILA, Poisson(2), Rabi", olc.JILA, olc.Poisson(2), olc.rabi(5)),
    ):
        given = olc.Ensemble(clock, n_atoms, 1), sequence
        one = timed(lambda given=given: shifts(*given), 5)[1]
        six = timed(lambda given=given: olc.shift_budget(*given, errors, options=QUIET), 5)[1]
        yield f"{label}: {six:.2f} s against {one:.2f} s, {six / one:.1f}x"


def twenty_atoms():
    """JILA at N = 20, against the paper's rescaling of N = 12 by 19/11"""
    excitations = (0.1, 0.3, 0.5, 0.9)
    scan = ideal_scan([JILA.pulse_area(p) for p in excitations])
    few, many = (
        olc.density_shift(
            olc.Ensemble(JILA, n, 1), scan, n_samples=count, options=QUIET | {"num_cpus": 2}
        )
        for n, count in ((12, 2000), (20, 64))
    )
    gaps = few.shift * 19 / 11 / many.shift - 1
    errors = np.hypot(few.shift_error / few.shift, many.shift_error / many.shift)
    for p, shift, gap, error in zip(excitations, many.shift, gaps, errors, strict=True):
        yield f"excitation {p}: {shift:.3f} Hz; rescaled, off by {gap:+.2%} ± {error:.2%}"


DEEP = olc.LatticeClock(depth=300, waist=60e-6, T_z=1.7e-6, T_r=1.7e-6)


def _shift_of(clock, n_atoms, sequence, **given):
    def run(seed, n_samples=None):
        atoms = olc.Ensemble(clock, n_atoms, seed)
        result = olc.density_shift(atoms, sequence, n_samples=n_samples, options=QUIET, **given)
        return result.shift, result.shift_error

    return run


def _observable_of(clock, n_atoms, name, seconds):
    def run(seed, n_samples=None):
        atoms = olc.Ensemble(clock, n_atoms, seed)
        twist = olc.Rotation(np.pi / 2) + olc.Dark(seconds)
        result = olc.expect(atoms, twist, name, times=[seconds], n_samples=n_samples, options=QUIET)
        return result.expect[0][0], result.expect_error[0][0]

    return run


def coverage_cases():
    """Default runs by their seed, each with the samples of its long run."""
    short, long, longest = (olc.ramsey(dark_time, first_area=1) for dark_time in (0.1, 0.3, 2))
    ideal = olc.ramsey(0.08, first_area=1, pulses="ideal")
    by_site = olc.JILA.replace(calibration="site")
    return {
        "JILA, Poisson(0.001), 0.1 s": (_shift_of(olc.JILA, olc.Poisson(0.001), short), 40_000),
        "the lattice, Poisson(0.1), 0.1 s": (_shift_of(DEEP, olc.Poisson(0.1), short), 20_000),
        "JILA, 3 atoms, 0.1 s": (_shift_of(olc.JILA, 3, short), 40_000),
        "JILA, 3 atoms, 0.3 s": (_shift_of(olc.JILA, 3, long), 40_000),
        "JILA, 2 atoms, 2 s": (_shift_of(olc.JILA, 2, longest), 40_000),
        "JILA, 12 atoms, 0.08 s": (_shift_of(olc.JILA, 12, ideal), 3000),
        "JILA, 5 atoms, rabi(5)": (_shift_of(olc.JILA, 5, olc.rabi(5)), 20_000),
        "the same trap by site, 0.1 s": (_shift_of(by_site, 5, short), 20_000),
        "contrast, the lattice, 3 atoms": (_observable_of(DEEP, 3, "contrast", 0.2), 4000),
        "contrast, JILA, 8": (_observable_of(olc.JILA, 8, "contrast", 0.5), 4000),
        "squeezing, JILA, 4": (_observable_of(olc.JILA, 4, "cloud_squeezing", 0.5), 10_000),
    }


def error_bar_coverage():
    """how often the error bars of default runs cover a long run's result, over 300 seeds"""
    cases = coverage_cases()
    for name, (run, n_samples) in cases.items():
        truth, its_error = run(1000, n_samples)
        values, errors = np.array([run(seed) for seed in range(300, 600)]).T
        pulls = np.abs(values - truth) / np.hypot(errors, its_error)
        yield f"{name}: {np.mean(pulls < 1):.0%} within one, {np.mean(pulls > 3):.1%} beyond three"


BENCHMARKS = [
    error_bar_coverage,
    variance_reduction,
    workers,
    many_samples,
    fit,
    budget,
    twenty_atoms,
]
