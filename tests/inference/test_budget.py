"""Uncertainty budgets and interleaved shifts."""

import csv
import dataclasses

import numpy as np
import pytest
from helpers import IDEAL, PLAIN, alone, approximate, assert_coverage, listed

import qutip_olc as olc
from qutip_olc.averaging._job import Job
from qutip_olc.cli._main import main

ATOMS = olc.Ensemble(olc.JILA, 3, 1)
QUICK = {"method": "collective", "options": {"method_error": False}}


def shift(clock=olc.JILA, n_atoms=3, sequence=IDEAL, seed=2, **run):
    return olc.density_shift(olc.Ensemble(clock, n_atoms, seed), sequence, **run).shift


def with_length(**changes):
    return olc.JILA.replace(scattering=olc.SR87.scattering.replace(**changes))


def test_contributions_are_the_signed_central_differences():
    errors = {"T_r": 3e-7, "b_ee": 10, "n_atoms": 0.5, "area": 0.05, "nu_r": 0}
    budget = olc.shift_budget(ATOMS, IDEAL, errors)
    fine = {"target_tol": (0, 1e-3)}
    sides = {
        "T_r": lambda s: shift(olc.JILA.replace(T_r=3e-6 + s * 3e-7), **fine),
        "b_ee": lambda s: shift(with_length(b_ee=-119 + 10 * s), **fine),
        "n_atoms": lambda s: shift(n_atoms=3 + s, **fine) / 2,
        "area": lambda s: shift(
            sequence=olc.ramsey(0.12, first_area=1 + 0.05 * s, pulses="ideal"), **fine
        ),
    }
    for name, side in sides.items():
        got = budget.contributions[name]
        error = budget.contribution_errors[name]
        assert abs(got - (side(1) - side(-1)) / 2) < 4 * error + 2e-3 * abs(budget.shift), name
    assert budget.contribution_errors["b_ee"] < 0.01 * abs(budget.contributions["b_ee"])
    assert budget.shift == olc.density_shift(ATOMS, IDEAL).shift
    assert not budget.remarks
    assert budget.total_error == pytest.approx(
        np.linalg.norm([*budget.contributions.values(), budget.shift_error])
    )


@pytest.mark.slow
def test_the_total_against_brute_force_draws():
    errors = {"T_r": 2e-7, "nu_r": 15, "b_eg": 8, "n_atoms": 0.08}
    exact = {"b_gg": 0, "b_ee": 0}
    rng = np.random.default_rng(1)
    budget = olc.shift_budget(ATOMS.replace(n_atoms=olc.Poisson(0.8)), IDEAL, errors | exact)
    draws = rng.normal([3e-6, 450, -169, 0.8], list(errors.values()), (300, 4))
    shifts = [
        shift(with_length(b_eg=b).replace(T_r=T, nu_r=nu), olc.Poisson(n), seed=k)
        for k, (T, nu, b, n) in enumerate(draws)
    ]
    assert np.std(shifts) == pytest.approx(budget.total_error, rel=3 / np.sqrt(600))
    slopes = np.linalg.lstsq(
        np.c_[(draws - draws.mean(0)) / list(errors.values()), np.ones(300)], shifts
    )[0]
    np.testing.assert_allclose(
        slopes[:4], [budget.contributions[name] for name in errors], atol=0.04 * budget.total_error
    )


@pytest.mark.slow
@approximate
def test_the_errors_of_contributions_and_of_the_bias_cover():
    runs = [olc.shift_budget(ATOMS.replace(seed=k), IDEAL, {"T_r": 3e-7}) for k in range(100)]
    # The curve is half the threshold. A test at two sigma beyond that errs in under 1% of runs.
    assert sum(r.remarks.get("T_r") == "not linear" for r in runs) <= 2
    values, errors = np.array(
        [[r.contributions["T_r"], r.contribution_errors["T_r"]] for r in runs]
    ).T
    assert_coverage(values - values.mean(), errors)
    pairs = (
        [olc.Ensemble(olc.JILA, n, k) for n in ({2: 1, 3: 1}, {1: 1, 2: 2})] for k in range(100)
    )
    values, errors = np.array(
        [[r.bias, r.bias_error] for r in (olc.interleaved_shift(*p, IDEAL) for p in pairs)]
    ).T
    assert_coverage(values - values.mean(), errors)


def test_published_errors_are_the_default_in_any_convention():
    budget = olc.shift_budget(ATOMS, IDEAL, **QUICK)
    assert budget.errors == {"b_gg": 0.4, "b_eg": 23, "b_ee": 18}
    assert "not estimated" in repr(budget)
    other = olc.JILA.replace(scattering=olc.SR87.scattering.to_convention("mbsed"))
    same = olc.shift_budget(ATOMS.replace(clock=other), IDEAL, **QUICK)
    assert same.contributions == pytest.approx(budget.contributions, rel=1e-4)
    bosons = ATOMS.replace(clock=olc.NTSC.replace(species=olc.SR88))
    assert list(olc.shift_budget(bosons, IDEAL, **QUICK).errors) == ["a_gg", "a_eg", "a_ee"]


@approximate
@pytest.mark.parametrize("method", ["exact", "cumulant", "auto", "first_order"])
def test_a_cloud_in_a_vertical_lattice(method):
    clock = olc.LatticeClock(depth=20, waist=260e-6, T_z=1e-7, T_r=2e-7, gravity=9.8)
    atoms = olc.Ensemble(clock, olc.Cloud(400, 300e-6, tail=1e-3), 1)
    errors = {"n_atoms": 40, "width": 15e-6, "waist": 5.2e-6}
    budget = olc.shift_budget(
        atoms, IDEAL, alone(errors) | {"cutoff": 0}, method=method, target_tol=(0, 0.01)
    )
    relative = [budget.contributions[name] / budget.shift for name in errors]
    assert relative == pytest.approx([0.1, -0.05, -0.04], rel=0.06)


def test_listed_shares_and_own_sites():
    def site(n, rng):
        return olc.SpinModel(0, 0.1, 0, [1] * n)

    for n_atoms, partners in ((40, 0.1), ({1: 1, 2: 1}, 0.1 * 2 / 1.5**2)):
        budget = olc.shift_budget(
            olc.Ensemble.from_sites(site, n_atoms, 1), IDEAL, {"n_atoms": 0.1}
        )
        assert budget.contributions["n_atoms"] == pytest.approx(
            -partners * 0.1 / (2 * np.pi), rel=0.02
        )


def test_rows_say_when_they_are_rough():
    atoms = listed(olc.JILA.replace(misalignment=0), 3, 4)
    budget = olc.shift_budget(atoms, IDEAL, {"misalignment": 2e-3, "b_eg": 5})
    assert budget.remarks == {"misalignment": "not linear"}
    curve = (
        olc.density_shift(atoms.replace(clock=olc.JILA.replace(misalignment=2e-3)), IDEAL).shift
        - budget.shift
    )
    assert abs(budget.contributions["misalignment"]) == pytest.approx(
        np.sqrt(2) * abs(curve), rel=1e-2
    )
    assert olc.shift_budget(ATOMS, IDEAL, {"T_r": 4e-6}, **QUICK).remarks == {"T_r": "one-sided"}
    cold = ATOMS.replace(clock=olc.JILA.replace(T_z=0.3e-6))
    assert "unresolved" in repr(
        olc.shift_budget(cold, IDEAL, {"T_z": 4e-9}, n_samples=2000, options=PLAIN)
    )
    with pytest.warns(olc.ApproximationWarning, match="not linear in b_eg"):
        olc.shift_budget(ATOMS, IDEAL, {"b_eg": 80}, **QUICK)


def test_the_fit_is_a_row_with_its_covariance():
    data = {"excitation": [0.2, 0.5, 0.8], "shift": [-0.12, -0.03, 0.05], "shift_error": 0.01}
    fit = olc.fit_scattering(ATOMS, IDEAL, data, **QUICK)
    budget = olc.shift_budget(ATOMS, IDEAL, fit=fit, **QUICK)
    apart = olc.shift_budget(budget.ensemble, IDEAL, dict.fromkeys(fit.free, 0.01), **QUICK)
    slopes = np.array([apart.contributions[name] for name in fit.free]) / 1e-2
    assert budget.total_error == pytest.approx(np.sqrt(slopes @ fit.covariance @ slopes), rel=0.01)
    with pytest.raises(ValueError, match="comes from the fit"):
        olc.shift_budget(ATOMS, IDEAL, {"b_ee": 1}, fit=fit)


def test_files_plots_workers_and_labels_that_stay_text(tmp_path):
    def run(**options):
        labels = {"T_r": r"=T_r & 5% \input{x}"}
        return olc.shift_budget(ATOMS, IDEAL, {"T_r": 3e-7}, labels=labels, options=options)

    budget = run(checkpoint=tmp_path / "c")
    for other in (run(checkpoint=tmp_path / "c"), run(num_cpus=2)):
        assert other.contributions == pytest.approx(budget.contributions, rel=1e-9)
    budget.save(tmp_path / "b.json")
    assert repr(olc.load(tmp_path / "b.json")) == repr(budget)
    budget.to_csv(tmp_path / "b.csv")
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    names = ["'=T_r", "b_gg", "b_eg", "b_ee", "sampl", "metho", "total", "shift"]
    assert [row["input"][:5] for row in rows] == names
    assert float(rows[-2]["fractional"]) == budget.fractional_total_error
    assert r"=T\_r \& 5\% \textbackslash{}input\{x\} &" in budget.to_latex(tmp_path / "b.tex")
    fig, ax = budget.plot()
    fig.canvas.draw()
    assert ax.patches[0].get_width() == budget.contributions["T_r"]


def test_an_interrupt_leaves_a_budget_to_first_order(monkeypatch):
    call = Job.__call__
    expected = olc.shift_budget(ATOMS, IDEAL, {"b_ee": 10})

    def interrupted(job, task):
        if not hasattr(job.main, "choices"):
            monkeypatch.undo()
            raise KeyboardInterrupt
        return call(job, task)

    monkeypatch.setattr(Job, "__call__", interrupted)
    with pytest.warns(olc.ApproximationWarning, match="first order"):
        budget = olc.shift_budget(ATOMS, IDEAL, {"b_ee": 10})
    assert not budget.complete
    assert budget.contributions["b_ee"] == pytest.approx(expected.contributions["b_ee"], rel=0.01)


@pytest.mark.parametrize(
    "errors, message",
    [
        ({"Tr": 1e-7}, "did you mean 'T_r'"),
        ({"T_r": -1e-7}, r"errors\['T_r'\] must be zero or more"),
        ({"T_r": 0.3}, "on both sides.*kelvin"),
        ({"waist": 1e-6}, "no input"),
        ([1e-7], "errors must be of type Mapping"),
    ],
)
def test_bad_errors(errors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        olc.shift_budget(ATOMS, IDEAL, errors)


@pytest.mark.slow
def test_values_carry_their_errors_in_a_setup(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(
        '[clock]\nT_r = "3.0(3) uK"\nnu_r = "250 +- 5 Hz"\n[ensemble]\natoms = "poisson(0.50(5))"\n'
        '[rabi]\narea = "(1.00 ± 0.02) pi"\n',
        encoding="utf-8",
    )
    start = ["budget", "s.toml", "--method", "collective", "--no-method-error", "--save", "r"]
    start += ["--lock", "fwhm"]
    assert main([*start, "--no-published", "--latex", "b.tex", "--csv", "b.csv"]) == 0
    expected = alone({"T_r": 3e-7, "nu_r": 5, "n_atoms": 0.05, "area": 0.02})
    assert olc.load("r").errors == pytest.approx(expected)
    assert (tmp_path / "budget.png").exists()
    assert "taken as exact" in capsys.readouterr().out
    assert "tabular" in (tmp_path / "b.tex").read_text()
    assert (
        main(
            [
                *start,
                "--misalignment",
                "0",
                "--T-z",
                "0.1uK",
                "--excitation",
                "0.50(1)",
            ]
        )
        == 0
    )
    assert olc.load("r").errors["excitation"] == pytest.approx(0.01)
    assert olc.load("r").errors["b_eg"] == 23
    assert main([*start, "--latex", "s.toml"]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert main([*start, "--rabi-frequency", "5(1)"]) == 0
    assert olc.load("r").errors["rabi_frequency"] == 1


def test_interleaving_fixed_atom_numbers_is_biased_by_one_atom(tmp_path):
    high, low = (olc.Ensemble(olc.JILA, n, 1) for n in (5, 2))
    result = olc.interleaved_shift(high, low, IDEAL)
    upper, lower = (olc.density_shift(atoms, IDEAL) for atoms in (high, low))
    assert result.difference == upper.shift - lower.shift
    assert result.low_shift == lower.shift
    assert result.extrapolated == pytest.approx(result.difference * 2 / 3)
    assert result.bias == pytest.approx(lower.shift, rel=0.03)
    assert result.bias_error == pytest.approx(
        np.hypot(2 / 3 * upper.shift_error, 5 / 3 * lower.shift_error)
    )
    result.save(tmp_path / "r")
    result.to_csv(tmp_path / "r.csv")
    assert repr(olc.load(tmp_path / "r")) == repr(result)
    assert result.plot()[1].lines
    for pair, message in (
        ((low, high), "more atoms"),
        ((high.replace(n_atoms=olc.Cloud(99, 1e-4)), low), "two clouds"),
    ):
        with pytest.raises(ValueError, match=message):
            olc.interleaved_shift(*pair, IDEAL)


@approximate
def test_the_plot_shows_the_method_error_of_the_extrapolation():
    result = olc.interleaved_shift(
        listed(olc.JILA, 5, 2), listed(olc.JILA, 2, 2), IDEAL, method="mean_field"
    )
    result = dataclasses.replace(result, method_error=0.1 * abs(result.low_shift))
    (bars,) = (c for c in result.plot()[1].containers if c.get_label() == "method error")
    ((_, bottom), (_, top)) = bars.lines[2][0].get_segments()[0]
    assert (top - bottom) / 2 == pytest.approx(result.method_error * 2 / 3)
    assert top > bottom


def test_poisson_sites_extrapolate_well_and_share_their_errors():
    high, low = (olc.Ensemble(olc.JILA, olc.Poisson(n), 1) for n in (0.55, 0.5))
    result = olc.interleaved_shift(
        high, low, [IDEAL, olc.ramsey(0.12, first_area=2.5, pulses="ideal")]
    )
    assert (result.difference_error < result.low_shift_error / 3).all()
    assert (abs(result.bias) < 3 * result.bias_error + 0.01 * abs(result.low_shift)).all()
    assert len(result.plot()[1].containers) == 2


@pytest.mark.parametrize("rescale_from", [None, 3])
def test_a_fit_to_differences(rescale_from):
    rows = [(4, 2, 0.2), (4, 2, 0.8), (3, 1, 0.5)]
    scan = [olc.ramsey(0.02, first_area=olc.JILA.pulse_area(p), pulses="ideal") for *_, p in rows]
    shifts = [
        shift(n_atoms=h, sequence=s, **QUICK) - shift(n_atoms=n, sequence=s, **QUICK)
        for (h, n, _), s in zip(rows, scan, strict=True)
    ]
    data = dict(zip(["N high", "atoms_low", "excitation"], zip(*rows, strict=True), strict=True))
    start = ATOMS.replace(clock=with_length(b_eg=50, b_ee=50))
    fit = olc.fit_scattering(
        start,
        scan[0],
        data | {"shift": shifts, "shift_error": 1e-3},
        rescale_from=rescale_from,
        **QUICK,
    )
    assert (fit.scattering.b_eg, fit.scattering.b_ee) == pytest.approx((-169, -119), abs=0.02)
    assert "high" in repr(fit)
    assert fit.plot()[1].get_ylabel() == "high $-$ low (Hz)"


def test_bosons_in_a_cloud_against_the_lock_offset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clock = olc.NTSC.replace(species=olc.SR88)
    locks = [8, 15, 22]
    lines = ["lock offset (Hz),n_high,n_low,shift (mHz),error"]
    for lock in locks:
        high, low = (
            shift(clock, olc.Cloud(n, 3e-4), olc.rabi(60), lock=lock, **QUICK) for n in (500, 100)
        )
        lines.append(f"{lock},500,100,{1e3 * (high - low)},0.1")
    (tmp_path / "d.csv").write_text("\n".join(lines))
    flags = "--species sr88 --a-ee 9 --a-eg 9 --cloud 1 --width 300um --rabi-frequency 60 --save r"
    start = ["fit", "d.csv", *flags.split(), "--method", "collective", "--no-method-error"]
    assert main([*start, "--sequence", "rabi"]) == 0
    fitted = olc.load("r").scattering
    assert (fitted.a_eg, fitted.a_ee) == pytest.approx((-125, 105), abs=0.1)
    assert main(start) == 2
    assert main([*start, "--sequence", "rabi", "--free", "b_ee"]) == 2
