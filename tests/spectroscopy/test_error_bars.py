"""Over 200 seeds, about 68% of results lie within one error of the truth."""

import numpy as np
import pytest
from helpers import (
    IDEAL,
    JILA,
    NTSC,
    PLAIN,
    approximate,
    assert_coverage,
    listed,
)

import qutip_olc as olc

SEEDS = range(1, 201)
SCAN, FINE_SCAN = (
    [olc.ramsey(0.12, first_area=NTSC.pulse_area(p), pulses="ideal") for p in excitations]
    # Beside the integral, the error of interpolating the first scan would hide that of sampling.
    for excitations in ((0.5, 0.57, 0.63, 0.68), (0.60, 0.61, 0.62, 0.63))
)
BY_SITE = NTSC.replace(calibration="site")
WEAK_RABI = olc.rabi(5, area=0.2 * np.pi)
slow = pytest.mark.slow


def check(numbers, run, truth):
    """``numbers`` picks pairs of a value and its error from a result."""
    found = np.array([numbers(run(seed)) for seed in SEEDS])
    true = np.array(numbers(truth))
    for index, (value, error) in enumerate(true):
        values, errors = found[:, index].T
        assert error < 0.3 * np.median(errors)
        assert_coverage(values - value, errors)
        assert abs(values.mean() - value) < 3.5 * np.hypot(
            error, values.std() / np.sqrt(len(values))
        )


def shift_and_excitation(result):
    return [(result.shift, result.shift_error), (result.excitation, result.excitation_error)]


@pytest.mark.parametrize(
    "clock, n_atoms, sequence, keywords",
    [
        (NTSC, 3, IDEAL, {"n_samples": 64, "options": PLAIN}),
        pytest.param(NTSC, 3, IDEAL, {"n_samples": 64}, marks=slow),
        pytest.param(NTSC, 3, IDEAL, {"target_tol": 1e-3, "options": PLAIN}, marks=slow),
        pytest.param(JILA, 6, IDEAL, {"n_samples": 32}, marks=slow),
        pytest.param(JILA, 5, IDEAL, {"target_tol": 4e-4}, marks=slow),
        pytest.param(JILA, 5, olc.ramsey(0.3, first_area=0.9), {"n_samples": 32}, marks=slow),
        pytest.param(NTSC, 3, olc.rabi(5), {"n_samples": 64, "lock": "fwhm"}, marks=slow),
        pytest.param(BY_SITE, 5, WEAK_RABI, {"n_samples": 256}, marks=slow),
        pytest.param(
            NTSC,
            4,
            IDEAL,
            {"n_samples": 64, "method": "first_order", "options": PLAIN | {"method_error": False}},
            marks=slow,
        ),
        pytest.param(NTSC, {1: 3, 2: 2, 4: 1}, IDEAL, {"n_samples": 64}, marks=slow),
    ],
)
def test_shift_and_excitation(clock, n_atoms, sequence, keywords):
    def run(seed, **changes):
        return olc.density_shift(olc.Ensemble(clock, n_atoms, seed), sequence, **keywords | changes)

    effort = {"n_samples": 40_000 if clock is BY_SITE else 10_000}
    if "target_tol" in keywords:
        effort = {"target_tol": keywords["target_tol"] / 8}
    truth = run(0, **effort, options={"progress_bar": False})
    if run(1).stats["variance_reduction"] and not truth.stats["n_cheap_samples"]:
        # Beside the integral, the excitation after an ideal pulse has no error but rounding.
        check(lambda r: [(r.shift, r.shift_error)], run, truth)
    else:
        check(shift_and_excitation, run, truth)


@pytest.mark.parametrize("n_atoms", [2, 3])
def test_sites_with_endless_pulses_are_warned_of(n_atoms):
    atoms = olc.Ensemble(BY_SITE, n_atoms, 1)
    with pytest.warns(olc.ApproximationWarning, match="error bar can be far too small"):
        olc.density_shift(atoms, WEAK_RABI, n_samples=64)
    olc.density_shift(atoms, IDEAL, n_samples=64)  # these pulses take no time, so it is quiet


@approximate
def test_sites_with_endless_pulses_do_not_spoil_the_control_variate():
    """The cheap stage sees so many sites that it meets such pulses where the solved one may not."""
    for seed in range(1, 5):
        atoms = olc.Ensemble(BY_SITE, 3, seed)
        plain, reduced = (
            olc.density_shift(atoms, WEAK_RABI, n_samples=3000, options=o) for o in (PLAIN, {})
        )
        assert abs(reduced.shift - plain.shift) < 3 * plain.shift_error


@slow
@pytest.mark.parametrize("options, scan", [(PLAIN, SCAN), ({}, FINE_SCAN)])
def test_zero_crossing(options, scan):
    truth = olc.density_shift(
        olc.Ensemble(NTSC, 3, 0), scan, n_samples=20_000, options={"progress_bar": False}
    )
    runs = (
        olc.density_shift(olc.Ensemble(NTSC, 3, seed), scan, n_samples=128, options=options)
        for seed in SEEDS
    )
    values, errors = np.array([run.zero_crossing() for run in runs]).T
    assert_coverage(values - truth.zero_crossing()[0], errors)


@slow
def test_spectrum():
    def run(seed, n_samples=64):
        return olc.spectrum(olc.Ensemble(NTSC, 3, seed), IDEAL, [0, 2], n_samples=n_samples)

    def numbers(result):
        return list(zip(result.excitation, result.excitation_error, strict=True))

    check(numbers, run, run(0, 10_000))


@pytest.mark.parametrize("rate", [0.002, 0.03, 0.1])
@pytest.mark.slow
def test_error_bars_hold_jumps_that_few_runs_see(rate):
    given = {"state": "e", "noise": olc.Noise(decay=rate), "n_samples": 32, "times": [0, 1]}
    given["options"] = {"solver": "mcsolve", "ntraj": 1}
    runs = [
        olc.expect(olc.Ensemble(JILA, 1, seed), olc.Dark(1), "excitation", **given)
        for seed in range(12)
    ]
    pulls = [abs(run.expect[0][1] - np.exp(-rate)) / run.expect_error[0][1] for run in runs]
    assert max(pulls) < 3
    assert all(run.expect_error[0][0] == 0 for run in runs)
    assert np.median([run.expect_error[0][1] for run in runs]) < 2 * np.sqrt(rate / 32)


@slow
def test_trajectories():
    atoms = listed(JILA, 2, 1)
    noise = olc.Noise(dephasing=4, decay=6)
    options = {"solver": "mcsolve", "ntraj": 1}
    sequence = olc.ramsey(0.12, pulses="ideal")
    check(
        lambda result: [(result.shift, result.shift_error)],
        lambda seed: olc.density_shift(
            atoms.replace(seed=seed), sequence, noise=noise, n_samples=64, options=options
        ),
        olc.density_shift(atoms, sequence, noise=noise),
    )


@slow
def test_fit():
    """With few sites and precise data, sampling matters as much as the noise."""
    excitations = np.linspace(0.1, 0.9, 6)
    scan = [olc.ramsey(0.08, first_area=JILA.pulse_area(p), pulses="ideal") for p in excitations]
    truth = olc.density_shift(
        olc.Ensemble(JILA, 3, 0), scan, target_tol=5e-5, options={"progress_bar": False}
    )

    def run(seed):
        noisy = np.random.default_rng(seed).normal(truth.shift, 0.004)
        data = {"excitation": excitations, "shift": noisy, "shift_error": 0.004}
        return olc.fit_scattering(
            olc.Ensemble(JILA, 3, seed), scan[0], data, n_samples=500, options=PLAIN
        )

    fits = [run(seed) for seed in SEEDS]
    for name in ("b_eg", "b_ee"):
        deviations = [getattr(fit.scattering, name) - getattr(olc.MBSED_FIT, name) for fit in fits]
        assert_coverage(deviations, [fit.errors[name] for fit in fits])
    assert np.mean([fit.chi2 for fit in fits]) == pytest.approx(4, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"lock": "phase"}, {"state": "e", "lock": "fwhm"}])
@pytest.mark.parametrize("variance_reduction", [True, False])
def test_dips_and_steps_of_the_phase_have_honest_errors(keywords, variance_reduction):
    def run(seed, n_samples, reduced):
        options = {"variance_reduction": reduced}
        atoms = olc.Ensemble(olc.JILA, 3, seed)
        sequence = olc.ramsey(0.1, first_area=1.0)
        return olc.density_shift(atoms, sequence, n_samples=n_samples, options=options, **keywords)

    truth = run(1000, 10_000, True).shift
    runs = [run(seed, 200, variance_reduction) for seed in range(100)]
    assert_coverage(np.array([r.shift - truth for r in runs]), [r.shift_error for r in runs])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qutip_olc.ApproximationWarning")
@pytest.mark.parametrize(
    "keywords", [{"truncation": 1}, {"method": "first_order"}, {"method": "collective"}]
)
def test_method_error_covers_sites_that_it_has_not_seen(keywords):
    scan = [olc.ramsey(0.3, first_area=area, pulses="ideal") for area in (0.9, 2.2)]
    unseen = olc.Ensemble.from_modes(olc.JILA, olc.JILA.sample_modes(6, 1000, seed=99))
    true = abs(
        olc.density_shift(unseen, scan, **keywords).shift - olc.density_shift(unseen, scan).shift
    )
    runs = (
        olc.density_shift(olc.Ensemble(olc.JILA, 6, seed), scan, n_samples=32, **keywords)
        for seed in range(15)
    )
    ratios = np.array([run.method_error / true for run in runs])
    assert np.mean(ratios >= 1) >= 0.9
    assert np.median(ratios, axis=0).min() < 10  # At one area the true error may be near zero.
