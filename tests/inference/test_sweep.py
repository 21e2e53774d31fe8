"""Sweeps, correlated budgets and integral clouds, against separate runs."""

import csv
import re

import numpy as np
import pytest
from helpers import RAMSEY, alone, approximate, assert_coverage, listed
from scipy import optimize

import qutip_olc as olc
from qutip_olc.cli._main import main

VERTICAL = olc.LatticeClock(depth=15, waist=260e-6, T_z=100e-9, T_r=120e-9, gravity=9.796)
FIXED = listed(olc.JILA, 3, 3)
PULSE = olc.rabi(5)


def shift(atoms=FIXED, sequence=RAMSEY, **keywords):
    return olc.density_shift(atoms, sequence, **keywords).shift


@pytest.mark.parametrize(
    "values, keywords, one_by_one",
    [
        ({"dark_time": [0.05, 0.3]}, {}, lambda t: shift(sequence=olc.ramsey(t, first_area=1.0))),
        (
            {"rabi_frequency": [100, 900]},
            {},
            lambda f: shift(sequence=olc.ramsey(0.12, first_area=1.0, rabi_frequency=f)),
        ),
        ({"lock": [1, 4]}, {"lock": 1.5, "state": "e"}, lambda x: shift(lock=x, state="e")),
        ({"decay": [0, 2]}, {}, lambda rate: shift(noise=olc.Noise(decay=rate))),
        (
            {"nu_r": [300, 600], "spectators": [0.03, 0.06]},
            {"method": "cumulant"},
            lambda nu: shift(
                FIXED.replace(clock=olc.JILA.replace(nu_r=nu, spectators=nu / 1e4)),
                method="cumulant",
            ),
        ),
    ],
)
def test_each_point_is_the_shift_of_its_experiment(values, keywords, one_by_one):
    sweep = olc.shift_sweep(FIXED, RAMSEY, values, **keywords)
    assert sweep.shift == pytest.approx(
        [one_by_one(x) for x in next(iter(values.values()))], abs=1e-6
    )
    assert abs(np.diff(sweep.shift)) > 3e-6
    assert sweep.method_error.any() == ("method" in keywords)


def test_the_zero_crossing_and_its_slope():
    def at(b_eg):
        return shift(
            FIXED.replace(clock=olc.JILA.replace(scattering=olc.SR87.scattering.replace(b_eg=b_eg)))
        )

    sweep = olc.shift_sweep(FIXED, RAMSEY, {"b_eg": np.linspace(100, 170, 8)[::-1]})
    zero = optimize.brentq(at, 100, 170)
    assert sweep.zero_crossing()[0] == pytest.approx(zero, abs=1e-3)
    assert sweep.slope()[0] == pytest.approx((at(zero + 0.5) - at(zero - 0.5)), rel=1e-3)
    with pytest.raises(ValueError, match="no zero crossing for T_r"):
        olc.shift_sweep(
            olc.Ensemble(olc.JILA, 2, 1), RAMSEY, {"T_r": [2e-6, 3e-6]}, n_samples=32
        ).zero_crossing()


def test_the_curve_is_smoother_than_its_error_bars():
    given = {"n_samples": 64, "options": {"variance_reduction": False}}
    sweep = olc.shift_sweep(
        olc.Ensemble(olc.JILA, 2, 1), RAMSEY, {"dark_time": np.linspace(0.1, 0.2, 5)}, **given
    )
    assert np.abs(np.diff(sweep.shift, 2)).max() < 0.02 * sweep.shift_error.min()


@pytest.mark.slow
def test_the_error_of_the_crossing_covers_the_truth():
    def crossing(seed, n_samples):
        atoms = olc.Ensemble(olc.JILA, 2, seed)
        values = {"area": [1.05, 1.1, 1.15, 1.2, 1.25]}
        return olc.shift_sweep(
            atoms,
            olc.ramsey(0.1),
            values,
            n_samples=n_samples,
            options={"variance_reduction": False},
        ).zero_crossing()

    truth, _ = crossing(999, 40_000)
    places, errors = np.transpose([crossing(seed, 200) for seed in range(80)])
    assert_coverage(places - truth, errors)


@pytest.mark.parametrize(
    "values, message",
    [
        ({"T_r": [1e-6, -1e-6]}, r"values\['T_r'\]\[1\] is -1e-06: T_r must be above zero"),
        ({"n_atoms": [2, 2.5]}, r"\[1\] is 2.5: it must be whole"),
        ({"tr": [1]}, "did you mean 'T_r'"),
        ({"T_r": [1e-6], "T_z": [1e-6, 2e-6]}, "one length"),
        ({}, "one length"),
    ],
)
def test_bad_values_are_named_before_any_work(values, message, monkeypatch):
    monkeypatch.setattr("qutip_olc.inference._sweep.trials_for", None)
    with pytest.raises(ValueError, match=message):
        olc.shift_sweep(olc.Ensemble(olc.JILA, 2, 1), RAMSEY, values)


def test_an_interrupt_keeps_all_points_and_a_checkpoint_resumes(monkeypatch, tmp_path):
    from qutip_olc.averaging._runner import Runner

    def run(**options):
        atoms = olc.Ensemble(olc.JILA, olc.Poisson(0.3), 1)
        return olc.shift_sweep(atoms, RAMSEY, {"T_r": [2e-6, 3e-6]}, n_samples=600, options=options)

    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_plan_next_round", interrupt)
        stopped = run(checkpoint=tmp_path / "run")
    whole = run()
    assert not stopped.complete
    assert (abs(stopped.shift - whole.shift) < 4 * stopped.shift_error).all()
    assert run(checkpoint=tmp_path / "run").shift == pytest.approx(whole.shift, rel=1e-9)


def test_a_sweep_carries_the_error_of_a_fit():
    data = {"excitation": [0.2, 0.8], "shift": [-0.15, 0.05], "shift_error": [0.01, 0.01]}
    fit = olc.fit_scattering(FIXED, RAMSEY, data)
    sweep = olc.shift_sweep(FIXED, RAMSEY, {"dark_time": [0.12, 0.2]}, fit=fit)
    alone = olc.density_shift(FIXED, RAMSEY, fit=fit)
    assert (sweep.shift[0], sweep.fit_error[0]) == pytest.approx(
        (alone.shift, alone.fit_error), rel=1e-3
    )


def test_the_command_prints_plots_and_saves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_text(
        '[sweep]\nvalues = { area = "1.0:1.4:3", T_r = ["2 uK", 3e-6, "4 uK"] }\n'
    )
    flags = ["--preset", "jila", "--atoms", "2", "--samples", "32", "--save", "s.json"]
    assert main(["sweep", "lab.toml", *flags, "--csv", "s.csv"]) == 0
    printed = capsys.readouterr().out
    sweep = olc.load("s.json")
    assert "T_r (µK)" in printed
    assert "zero crossing at area" in printed
    assert (tmp_path / "sweep.png").exists()
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["shift (Hz)"]) for row in rows] == sweep.shift.tolist()
    assert sweep.values["T_r"] == pytest.approx([2e-6, 3e-6, 4e-6])
    assert main(["sweep", *flags, "--vary", "dark-time=50ms,0.1"]) == 0
    assert olc.load("s.json").values["dark_time"].tolist() == [0.05, 0.1]
    assert main(["sweep", *flags, "--vary", "T_r=1:2"]) == main(["sweep", *flags]) == 2
    budget = ["budget", *flags, "--nu-r", "450(9)", "--dark-time", "100(2)ms"]
    assert main([*budget, "--correlation", "nu_r,dark_time=-0.5"]) == 0
    assert olc.load("s.json").correlations == {("nu_r", "dark_time"): -0.5}


@pytest.mark.parametrize("rho", [0.8, -1.0])
def test_correlated_inputs_against_draws(rho):
    errors = {"nu_r": 10.0, "b_eg": 3.0, "decay": 0.1, "dark_time": 0.01}
    atoms = listed(olc.JILA, 2, 1)
    noise = olc.Noise(decay=1.0)
    budget = olc.shift_budget(
        atoms, RAMSEY, alone(errors), correlations={("b_eg", "nu_r"): rho}, noise=noise
    )
    # Draws whose sample covariance is exact show the spread with few of them.
    draws = np.random.default_rng(0).normal(size=(20, 4))
    draws = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(20)
    draws[:, 1] = rho * draws[:, 0] + np.sqrt(1 - rho**2) * draws[:, 1]
    shifts = []
    for nu, b, rate, time in np.array([450, -169, 1.0, 0.12]) + draws * list(errors.values()):
        clock = olc.JILA.replace(nu_r=nu, scattering=olc.SR87.scattering.replace(b_eg=b))
        shifts.append(
            shift(
                atoms.replace(clock=clock),
                olc.ramsey(time, first_area=1.0),
                noise=olc.Noise(decay=rate),
            )
        )
    assert budget.total_error == pytest.approx(np.std(shifts), rel=0.03)
    assert abs(budget.total_error / np.hypot.reduce(list(budget.contributions.values())) - 1) > 0.1


@pytest.mark.parametrize(
    "correlations, message",
    [
        ({("b_eg", "b_ee"): 0.9, ("b_eg", "nu_r"): 0.9}, "not positive"),
        ({("b_eg", "b_ee"): 1.1}, "from -1 to 1"),
        ({("b_eg", "nu_z"): 0.1}, "has no error"),
        ({"b_eg": 0.1}, "two different inputs"),
        ({("b_eg", "b_ee"): 0.1, ("b_ee", "b_eg"): 0.2}, "both orders"),
    ],
)
def test_impossible_correlations(correlations, message):
    with pytest.raises(ValueError, match=message):
        olc.shift_budget(
            FIXED, RAMSEY, {"b_eg": 1, "b_ee": 1, "nu_r": 1}, correlations=correlations
        )


@approximate
def test_tables_have_one_unit_in_each_column():
    atoms = olc.Ensemble(VERTICAL, olc.Poisson(3), 1)
    given = {"method": "auto", "lock": "fwhm"}
    budget = olc.shift_budget(
        atoms, olc.rabi(0.4), {"T_r": 1e-8, "misalignment": 1e-4, "b_eg": 23}, **given
    )
    scan = olc.density_shift(
        FIXED, [RAMSEY, PULSE], method="mean_field", noise=olc.Noise(pair_loss=True)
    )
    wide = olc.expect(FIXED, RAMSEY, {f"observable {k}": "excitation" for k in range(12)})
    for result in (budget, scan, wide):
        assert max(map(len, repr(result).splitlines())) <= 100
        assert not re.search(
            r"\de[-+]\d", result._repr_html_().partition("<table>")[2].partition("</table>")[0]
        )
    assert "120 ± 10 nK" in repr(budget)
    assert "contribution (µHz)" in repr(budget)
    assert r"$\mu$Hz" in budget.to_latex()
    assert "fractional (10⁻¹⁸)" in repr(scan)
    assert budget.stats["end_condition"] == "all_sites"
    assert budget.shift_error == 0


@pytest.mark.parametrize(
    "clock, occupation, sequence, keywords",
    [
        (VERTICAL, olc.Poisson(4), olc.rabi(0.4), {"lock": "fwhm"}),
        (VERTICAL, 9, olc.rabi(0.4), {"lock": "fwhm", "noise": olc.Noise(pair_loss=True)}),
        (VERTICAL, 12, olc.rabi(0.4), {"lock": 0.2, "state": "e"}),
        (
            olc.NTSC.replace(misalignment=1e-3),
            {2: 0.5, 9: 0.5},
            olc.ramsey(0.01, first_area=1.0),
            {"lock": "phase"},
        ),
    ],
)
def test_auto_integrates_a_weak_cloud(clock, occupation, sequence, keywords):
    atoms = olc.Ensemble(clock, occupation, seed=1)
    integral = olc.density_shift(atoms, sequence, method="auto", **keywords)
    solved = olc.density_shift(
        atoms, sequence, method="mean_field", options={"method_error": False}, **keywords
    )
    assert set(integral.stats["methods"].values()) == {"first_order"}
    assert integral.stats["methods"].keys() == solved.stats["methods"].keys()
    assert abs(integral.shift - solved.shift) < integral.method_error + 4 * solved.shift_error
    assert integral.atom_number == pytest.approx(solved.atom_number, rel=1e-4)
    assert integral.method_error > 0
    assert integral.excitation == pytest.approx(solved.excitation, abs=0.005)


def test_auto_does_not_pool_what_is_strong_or_calibrated_on_each_site():
    for clock, dark_time in ((olc.JILA, 0.5), (olc.JILA.replace(calibration="site"), 1e-3)):
        found = olc.density_shift(
            olc.Ensemble(clock, 7, 1),
            olc.ramsey(dark_time, first_area=1.0),
            method="auto",
            n_samples=32,
        )
        assert found.stats["methods"][7] != "first_order"


def test_a_pooled_run_resumes_and_works_in_other_processes(tmp_path):
    atoms = olc.Ensemble(VERTICAL, olc.Poisson(4), 1)
    given = {"method": "auto", "lock": "fwhm"}
    options = {"checkpoint": tmp_path / "run", "num_cpus": 2}
    shifts = [shift(atoms, olc.rabi(0.4), options=o, **given) for o in (options, options, {})]
    assert shifts == pytest.approx([shifts[0]] * 3, rel=1e-9)


@pytest.mark.slow
@approximate
def test_pooled_fits_and_interleaving():
    clouds = [olc.Ensemble(VERTICAL, olc.Cloud(n, 300e-6), 1) for n in (5e4, 1e4)]
    given = {"method": "auto", "lock": "fwhm"}
    both = olc.interleaved_shift(*clouds, olc.rabi(0.4), **given)
    assert abs(both.bias) < 4 * both.bias_error + 1e-7
    data = {"n_high": [5e4], "n_low": [1e4], "shift": [both.difference], "shift_error": [1e-5]}
    start = clouds[0].replace(
        clock=VERTICAL.replace(scattering=olc.SR87.scattering.replace(b_eg=0))
    )
    fit = olc.fit_scattering(start, olc.rabi(0.4), data, free=["b_eg"], **given)
    assert set(fit.stats["methods"].values()) == {"first_order"}
    assert abs(fit.scattering.b_eg + 169) < 0.5 * fit.errors["b_eg"]


@pytest.mark.slow
@approximate
@pytest.mark.parametrize("dark_time", [0.02, 0.05])
@pytest.mark.parametrize("n_atoms", [7, 10])
def test_the_error_of_pooling_covers_the_exact_result(n_atoms, dark_time):
    sequence = olc.ramsey(dark_time, first_area=1.0, pulses="ideal")
    unseen = listed(olc.JILA, n_atoms, 600, seed=50)
    true = abs(shift(unseen, sequence) - shift(unseen, sequence, method="first_order"))
    runs = [
        olc.density_shift(
            olc.Ensemble(olc.JILA, n_atoms, seed), sequence, method="auto", target_tol=0.05
        )
        for seed in range(10)
    ]
    assert {run.stats["engine"] for run in runs} == {"first_order"}
    assert sum(run.method_error >= true for run in runs) >= 9


@pytest.mark.parametrize("state", "ge")
@pytest.mark.parametrize("sequence", [RAMSEY, olc.Dark(0.05) + olc.Pulse(5, area=2.5, phase=1)])
def test_first_order_in_the_loss_against_qutip(state, sequence):
    from qutip_olc.engines._base import Equations
    from qutip_olc.engines._qutip import QutipEngine
    from qutip_olc.engines.first_order._engine import FirstOrderEngine
    from qutip_olc.intake._start import Start

    rates = 1e-3 * np.array([[0, 1, 2], [1, 0, 4], [2, 4, 0]])
    sites = olc.SpinModel(0, 0, 0, [1, 0.8, 0.6], loss_rates=rates)._as_batch
    equations = Equations(noise=olc.Noise(pair_loss=True), start=Start(state))
    asked = [sequence.segments], np.array([-1.0, 2.0])
    free, change, lost = FirstOrderEngine(sites, equations).signals(*asked)[0, 0].T
    excited, alive = QutipEngine(sites, equations).signals(*asked)[0, 0].T
    assert change == pytest.approx(excited - free, rel=2e-3)
    assert lost == pytest.approx(alive - 3, rel=2e-3)


def test_a_small_shift_is_plotted_in_the_unit_of_its_table():
    atoms = olc.Ensemble(olc.NTSC, {1: 0.999, 2: 0.001}, seed=1)
    sweep = olc.shift_sweep(atoms, olc.ramsey(0.1, first_area=1), {"b_eg": [-150, -170]})
    fig, ax = sweep.plot()
    fig.draw_without_rendering()
    assert list(ax.lines[0].get_ydata()) == list(sweep.shift[::-1])
    assert "(µHz)" in repr(sweep)
    assert ax.get_ylabel() == "density shift (µHz)"
    for place, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True):
        assert float(label.get_text().replace("−", "-")) == pytest.approx(1e6 * place)


def test_a_fine_sweep_covers_the_error_of_the_integral_between_its_trials():
    clock = olc.LatticeClock(depth=200, waist=65e-6, T_z=1e-6, T_r=1e-6)
    atoms = olc.Ensemble(clock, olc.Poisson(2), seed=1)
    depths = np.linspace(100, 250, 11)
    given = {"lock": "fwhm", "method": "auto"}
    sweep = olc.shift_sweep(atoms, olc.rabi(4), {"depth": depths}, **given)
    between = atoms.replace(clock=clock.replace(depth=depths[7]))
    truth = olc.density_shift(between, olc.rabi(4), lock="fwhm", method="exact", n_samples=400)
    assert sweep.n_samples == 0
    assert sweep.method_error[7] == sweep.method_error[8] > sweep.method_error[6]
    assert abs(sweep.shift[7] - truth.shift) < sweep.method_error[7] < 3e-3 * abs(truth.shift)
