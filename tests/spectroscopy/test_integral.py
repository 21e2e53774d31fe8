"""The thermal integral of first order, against plain sampling and the reference."""

import json

import numpy as np
import pytest
from helpers import DATA, approximate, assert_coverage

import qutip_olc as olc

pytestmark = approximate
CARRIED = json.loads((DATA / "reference-ramps.json").read_text())["carried"]
LATTICE = olc.LatticeClock(depth=100, waist=60e-6, T_z=1e-6, T_r=1e-6, misalignment=3e-3)
VERTICAL = olc.LatticeClock(depth=15, waist=260e-6, T_z=100e-9, T_r=120e-9, gravity=9.796)
BOX = olc.TriaxialClock(
    nu_x=400, nu_y=600, nu_z=6e4, T_x=3e-6, T_y=2e-6, T_z=3e-6, misalignment=8e-3
)
PULSE = olc.rabi(5)
RAMSEY = olc.ramsey(0.05, first_area=1.0)
PLAIN = {"variance_reduction": False, "method_error": False, "progress_bar": False}
LOSS = olc.Noise(pair_loss=True)


@pytest.mark.parametrize(
    "clock, sequence, keywords",
    [
        (olc.NTSC, PULSE, {}),
        (olc.JILA, RAMSEY, {"noise": LOSS}),
        (olc.JILA.replace(species=olc.SR88), olc.rabi(50), {"state": "e"}),
        (olc.JILA.replace(spectators=0.05), RAMSEY, {"lock": "phase"}),
        (BOX, PULSE, {"lock": "fwhm"}),
        (LATTICE, olc.spin_echo(0.05, first_area=1.0), {}),
        (VERTICAL, olc.rabi(0.5), {"lock": "fwhm"}),
    ],
)
def test_the_integral_is_the_mean_of_sampled_first_order(clock, sequence, keywords):
    def run(seed, **given):
        atoms = olc.Ensemble(clock, 8, seed)
        return olc.density_shift(atoms, sequence, method="first_order", **keywords, **given)

    integral = run(1)
    sampled = run(1, n_samples=1500, options=PLAIN)
    assert (integral.shift_error, integral.n_samples) == (0, 0)
    assert (integral.shift, integral.method_error) == (run(2).shift, run(2).method_error)
    assert abs(integral.shift - sampled.shift) < 4 * sampled.shift_error
    assert abs(integral.excitation - sampled.excitation) < 4 * sampled.excitation_error + 1e-6


@pytest.mark.parametrize("noise", [None, LOSS])
def test_a_spectrum_is_the_integral_plus_a_sampled_rest(noise):
    def line(**given):
        atoms = olc.Ensemble(LATTICE, 3, seed=1)
        return olc.spectrum(atoms, PULSE, [-4, 0, 3], noise=noise, **given)

    usual, plain = line(), line(n_samples=1000, options=PLAIN)
    assert usual.stats["n_cheap_samples"] == 0
    assert (usual.excitation_error < plain.excitation_error / 10).all()
    assert (abs(usual.excitation - plain.excitation) < 4 * plain.excitation_error).all()
    assert line(method="first_order").excitation == pytest.approx(usual.excitation, abs=1e-4)


def test_the_pauli_principle_is_in_the_integral():
    """Each pair couples less, since other atoms keep it from the coldest modes."""

    def per_partner(n_atoms):
        atoms = olc.Ensemble(olc.JILA, n_atoms)
        given = {"method": "first_order", "options": {"method_error": False}}
        return olc.density_shift(atoms, RAMSEY, **given).shift / (n_atoms - 1)

    assert 0 < abs(per_partner(100) / per_partner(2) - 1) < 100 * olc.JILA._levels.coincidence


def test_a_tube_is_sampled_since_its_atoms_are_not_independent():
    tube = olc.TriaxialClock(nu_x=900, nu_y=6e4, nu_z=8.5e4, T_x=3e-6, T_y=3e-6, T_z=3e-6)
    result = olc.density_shift(olc.Ensemble(tube, 4, 1), RAMSEY, method="first_order", n_samples=64)
    assert result.shift_error > 0


@pytest.mark.parametrize("atoms", [1, {1: 0.9999, 2: 0.0001}])
def test_single_atoms_under_gravity_collide_with_their_neighbours(atoms):
    sequence = olc.ramsey(0.5, first_area=1, pulses="ideal")
    result = olc.density_shift(olc.Ensemble(VERTICAL, atoms, 1), sequence)
    assert result.shift == pytest.approx(7.66e-6, rel=0.01)  # sampled over 20 ms, to 0.4%


@pytest.mark.parametrize("seed", [1, 5])
def test_a_carried_budget_is_that_of_the_reference_for_any_seed(seed):
    def atoms(trap, mean):
        return olc.Ensemble(olc.LatticeClock(**CARRIED[trap]), olc.Poisson(mean), seed)

    data = {"n_atoms": [CARRIED["atoms"]], "shift": [CARRIED["shift"]], "shift_error": [2e-4]}
    fit = olc.fit_scattering(atoms("measured", 1), PULSE, data, free="b_eg", lock="fwhm")
    common = {name: 0.1 * CARRIED["running"][name] for name in ("waist", "T_r", "T_z")}
    line = olc.shift_budget(atoms("running", 0.5), PULSE, fit=fit, common=common)
    assert line.shift == pytest.approx(CARRIED["prediction"], rel=2e-3)
    for name, row in CARRIED["rows"].items():
        slope = line.contributions[name]
        assert abs(slope) == pytest.approx(abs(row), rel=0.01, abs=1e-4 * abs(line.shift)), name


def test_a_sweep_may_integrate_some_points_and_sample_others():
    atoms = olc.Ensemble(olc.JILA, olc.Poisson(1.5), seed=1)
    times = [0.005, 0.6]
    sweep = olc.shift_sweep(atoms, RAMSEY, {"dark_time": times})
    assert sweep.shift_error[0] < 1e-12 < sweep.shift_error[1]
    for time, shift, error in zip(times, sweep.shift, sweep.shift_error, strict=True):
        alone = olc.density_shift(atoms, olc.ramsey(time, first_area=1.0))
        allowed = 4 * np.hypot(error, alone.shift_error) + 2 * alone.method_error
        assert abs(shift - alone.shift) <= allowed


@pytest.mark.parametrize(
    "atoms, method",
    [(3, "exact"), (olc.Poisson(0.2), "auto"), ({2: 1, 3: 1}, "auto")],
)
def test_the_default_method_follows_the_atom_numbers(atoms, method):
    result = olc.density_shift(olc.Ensemble(olc.JILA, atoms, 1), RAMSEY)
    assert result.settings["method"] == method


def assert_covered(values, errors, truth, of_truth):
    pulls = np.abs(np.array(values) - truth) / np.hypot(errors, of_truth)
    assert 0.55 < np.mean(pulls < 1) < 0.95  # A long tail makes a true error bar cover over 68%.
    assert np.mean(pulls > 3) < 0.025  # 1% of 200 seeds, and twice its standard error


@pytest.mark.slow
def test_the_error_bar_of_a_dilute_lattice_covers_the_truth():
    def run(seed, **given):
        atoms = olc.Ensemble(olc.JILA, olc.Poisson(0.001), seed)
        return olc.density_shift(atoms, olc.ramsey(0.1, first_area=1), **given)

    truth = run(1000, n_samples=100_000)
    runs = [run(seed) for seed in range(200)]
    errors = [result.shift_error for result in runs]
    assert_covered([result.shift for result in runs], errors, truth.shift, truth.shift_error)


@pytest.mark.slow
def test_the_error_bar_of_the_contrast_covers_the_truth():
    deep = olc.LatticeClock(depth=300, waist=60e-6, T_z=1.7e-6, T_r=1.7e-6)
    twist = olc.Rotation(np.pi / 2) + olc.Dark(0.2)
    runs = [
        olc.expect(olc.Ensemble(deep, 3, s), twist, "contrast", times=[0.2]) for s in range(200)
    ]
    values, errors = zip(*((r.expect[0][0], r.expect_error[0][0]) for r in runs), strict=True)
    assert_covered(values, errors, 0.99350, 6e-5)  # from 20,000 sites


@pytest.mark.slow
def test_the_error_of_the_integral_holds_the_close_pairs():
    atoms = olc.Ensemble(olc.JILA, olc.Poisson(1), seed=1)
    sequence = olc.ramsey(0.1, first_area=1)
    alone = olc.density_shift(atoms, sequence, method="first_order")
    truth = olc.density_shift(atoms, sequence, method="exact", n_samples=20_000)
    assert abs(alone.shift - truth.shift) < alone.method_error < 4 * abs(alone.shift - truth.shift)


@pytest.mark.slow
def test_the_error_bar_of_three_atoms_holds_the_close_pairs():
    def run(seed, n_samples=None):
        atoms = olc.Ensemble(olc.JILA, 3, seed)
        return olc.density_shift(atoms, olc.ramsey(0.1, first_area=1), n_samples=n_samples)

    truth = run(1000, 10_000).shift
    runs = [run(seed) for seed in range(100)]
    assert_coverage([r.shift - truth for r in runs], [r.shift_error for r in runs])
