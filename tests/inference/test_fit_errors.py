"""No error is lost on the way from data to a budget, and a wrong fit is not sure of itself."""

import shutil
import subprocess

import numpy as np
import pytest
from helpers import IDEAL, approximate, assert_coverage

import qutip_olc as olc
from qutip_olc.spectroscopy.errors import _method_choice

EXCITATIONS = [0.15, 0.35, 0.55, 0.7]
ATOMS = olc.Ensemble(olc.JILA, 3, 1)
FEW = {"n_samples": 32}


def measured(clock, n_atoms, error=3e-4):
    scan = [olc.ramsey(0.1, first_area=clock.pulse_area(p), pulses="ideal") for p in EXCITATIONS]
    shifts = olc.density_shift(olc.Ensemble(clock, n_atoms, 9), scan).shift
    return scan, {"excitation": EXCITATIONS, "shift": shifts, "shift_error": error}


@approximate
def test_the_method_error_of_a_fit_reaches_the_budget():
    scan, data = measured(olc.NTSC, 3)
    atoms = olc.Ensemble(olc.NTSC, 3, 2)
    fits = [
        olc.fit_scattering(atoms, IDEAL, data, method="collective", options={"method_error": on})
        for on in (True, False)
    ]
    known, unknown = (olc.shift_budget(atoms, scan[0], fit=fit) for fit in fits)
    miss = abs(known.shift - data["shift"][0])
    assert known.total_error / 4 < miss < 2 * known.total_error
    assert "fit's method was not estimated" in repr(unknown)


def test_a_poor_chi2_warns_and_widens_the_errors():
    scan, data = measured(olc.JILA, 3, error=1e-3)
    good = olc.fit_scattering(ATOMS, IDEAL, data)
    noisy = data | {"shift": data["shift"] + 0.02 * np.array([1, -1, -1, 1])}
    with pytest.warns(olc.ApproximationWarning, match="chi2 is"):
        poor = olc.fit_scattering(ATOMS, IDEAL, noisy)
    assert good.widening == 1
    assert poor.widening == pytest.approx(np.sqrt(poor.chi2 / 2), rel=0.03)
    with pytest.warns(olc.ApproximationWarning, match="chi2"):
        budget = olc.shift_budget(ATOMS, scan[0], fit=poor)
    usual = olc.density_shift(ATOMS, scan[0], fit=good).fit_error
    assert budget.fit_error == pytest.approx(poor.widening * usual, rel=0.1)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.slow
def test_lengths_from_another_model_of_the_trap(reverse):
    real = olc.JILA.anharmonic()
    fitted, used = (real, olc.JILA) if reverse else (olc.JILA, real)
    scan, data = measured(real, 3, error=1e-3)
    fit = olc.fit_scattering(ATOMS.replace(clock=fitted), IDEAL, data)
    with pytest.warns(olc.ApproximationWarning, match="harmonic sites"):
        budget = olc.shift_budget(ATOMS.replace(clock=used), scan[0], fit=fit)
    assert abs(budget.shift - data["shift"][0]) == pytest.approx(budget.total_error, rel=0.15)


def test_the_table_names_exact_lengths_and_what_pulses_keep():
    own = ATOMS.replace(clock=olc.JILA.replace(scattering=olc.SR87.scattering.replace(b_ee=-99)))
    table = repr(olc.shift_budget(own, IDEAL, {"b_ee": 0}, **FEW))
    assert "taken as exact: a_eg, b_ee\n" in table
    assert "keeps its area when" in table
    timed = olc.shift_budget(own, olc.Pulse(5, duration=0.1), {"b_eg": 3}, lock="peak", **FEW)
    assert "taken as exact: a_eg\n" in repr(timed)
    assert "keeps its duration" in repr(timed)


def true_slope(name, step):
    """Per unit of a number of the clock, from two long runs that share no random numbers."""
    runs = [
        olc.density_shift(
            olc.Ensemble(
                olc.JILA.replace(**{name: getattr(olc.JILA, name) + sign * step}), 3, seed
            ),
            IDEAL,
            target_tol=7e-7,  # That leaves about a tenth of the error of a row.
        )
        for sign, seed in ((1, 1001), (-1, 1002))
    ]
    return (runs[0].shift - runs[1].shift) / (2 * step)


@pytest.mark.slow
@approximate
@pytest.mark.parametrize(
    "name, error, step", [("T_z", 4e-9, 1.5e-7), ("T_r", 3e-7, 3e-7), ("nu_z", 50, 3200)]
)
def test_rows_cover_the_truth(name, error, step):
    budgets = [olc.shift_budget(ATOMS.replace(seed=k), IDEAL, {name: error}) for k in range(200)]
    deviations = np.array([b.contributions[name] for b in budgets]) - error * true_slope(name, step)
    pulls = np.abs(deviations) / [b.contribution_errors[name] for b in budgets]
    assert 0.58 < np.mean(pulls < 1) < 0.9
    assert np.mean(pulls > 3) < 0.04


@approximate
def test_a_small_error_takes_a_useful_step_and_is_scaled_back():
    small, large = (olc.shift_budget(ATOMS, IDEAL, {"T_z": error}) for error in (1.5e-9, 1.5e-7))
    assert 100 * small.contributions["T_z"] == pytest.approx(large.contributions["T_z"], rel=1e-6)
    assert small.contribution_errors["T_z"] < abs(small.contributions["T_z"])


LABELS = ["θ of Δν", "⁸⁷Sr, T₀ ≈ 3 µK", "Schrödinger – Ångström", "Ω̄ × π°", "温度"]


def test_latex_is_plain_ascii_and_compiles(tmp_path):
    lengths = olc.SR88.scattering.replace(K_ee=3e-18)
    atoms = ATOMS.replace(clock=olc.JILA.replace(species=olc.SR88, scattering=lengths))
    errors = {"T_r": 1e-7, "nu_r": 9, "a_ee": 1, "area": 0.01, "K_ee": 1.5e-18}
    labels = dict(zip(errors, LABELS, strict=True))
    latex = olc.shift_budget(atoms, IDEAL, errors, labels=labels, **FEW).to_latex()
    table = latex[latex.index(r"\begin") :]
    assert latex.isascii()
    assert r"$\theta$ of $\Delta$$\nu$" in table
    assert r"3.0 $\pm$ 1.5 $\mu$m\textsuperscript{3}/s" in table
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        (tmp_path / "b.tex").write_text(document, encoding="utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "b.tex"], cwd=tmp_path, check=True)


# Flops

TILTED = olc.JILA.replace(misalignment=0.008)
START = TILTED.replace(misalignment=0)


def flop(times, clock=TILTED, frequency=150, detuning=0):
    drives = frequency * clock._sampled_rabi_factors(1).ravel()
    rates = np.hypot(drives, detuning)
    return np.array([np.mean((drives / rates * np.sin(np.pi * rates * t)) ** 2) for t in times])


def noisy(times, excitation, seed=0):
    return {"time": times, "excitation": np.random.default_rng(seed).normal(excitation, 0.01)}


def test_the_flop_of_a_real_lattice_has_no_false_revivals():
    clock = olc.NTSC.anharmonic()
    times = np.linspace(0, 1, 60)
    factors, weights = clock._flop_distribution()
    model = np.sin(np.pi * 150 * np.outer(times, factors)) ** 2 @ weights
    np.testing.assert_allclose(model, flop(times, clock), atol=0.005)


@pytest.mark.parametrize(
    "times",
    [np.r_[np.linspace(0, 0.01, 12), np.linspace(0.04, 0.5, 20)], np.geomspace(2e-4, 3, 45)],
    ids=["sparse tail", "logarithmic"],
)
def test_uneven_times_do_not_alias(times):
    fit = olc.fit_rabi_flop(START, noisy(times, flop(times)))
    assert abs(fit.rabi_frequency - 150) < 4 * fit.errors["rabi_frequency"] < 4


def test_times_that_cannot_tell_an_alias_are_refused():
    cold = START.replace(T_z=1e-7)
    times = np.r_[np.arange(12) * 0.01, 0.02001]
    with pytest.raises(ValueError, match="from its alias"):
        olc.fit_rabi_flop(cold, noisy(times, flop(times, cold, 130)), free=["rabi_frequency"])


TIMES = np.linspace(0, 0.03, 45)


@pytest.mark.parametrize(
    "excitation",
    [flop(TIMES, detuning=40), 0.9 * flop(TIMES), flop(TIMES + 2e-4)],
    ids=["detuned", "contrast", "dead time"],
)
def test_a_pattern_in_the_residuals_warns_without_errors(excitation):
    with pytest.warns(olc.ApproximationWarning, match="does not describe"):
        fit = olc.fit_rabi_flop(TILTED, noisy(TIMES, excitation), free=["rabi_frequency"])
    assert abs(fit.rabi_frequency - 150) < 3 * fit.errors["rabi_frequency"]


def test_a_flop_that_does_not_fit_at_all_is_refused():
    with pytest.raises(ValueError, match=r"does not describe.*ground state"):
        olc.fit_rabi_flop(TILTED, noisy(TIMES, 1 - flop(TIMES)), free=["rabi_frequency"])


@pytest.mark.slow
def test_sound_flops_without_errors_do_not_warn_and_are_covered():
    fits = [
        olc.fit_rabi_flop(START, noisy(TIMES, truth, k))
        for truth in [flop(TIMES)]
        for k in range(100)
    ]
    deviations = np.array([fit.rabi_frequency - 150 for fit in fits])
    assert_coverage(deviations, [fit.errors["rabi_frequency"] for fit in fits])


def test_a_denser_row_tells_the_error_of_the_integral_for_sparser_ones(monkeypatch):
    tried = []
    estimate = _method_choice.error_on_small_sites
    monkeypatch.setattr(
        _method_choice, "error_on_small_sites", lambda *given: tried.append(1) or estimate(*given)
    )
    sequence = olc.ramsey(0.1, first_area=olc.JILA.pulse_area(0.8), pulses="ideal")
    ensembles = [olc.Ensemble(olc.JILA, olc.Poisson(mean), seed=1) for mean in (1, 3, 0.5, 2)]
    exact = [olc.density_shift(e, sequence, method="exact", n_samples=200) for e in ensembles[::2]]
    integrals = [olc.density_shift(e, sequence, method="first_order").shift for e in ensembles]
    data = {
        "n_atoms": [1, 3, 0.5, 2],
        "excitation": [0.8] * 4,
        "shift": integrals,
        "shift_error": 1e-3,
    }
    fit = olc.fit_scattering(ensembles[0], sequence, data, free="b_eg")
    assert len(tried) == 2  # Half an atom is too far from three.
    assert fit.method_error[0] == pytest.approx(fit.method_error[1] / 3, rel=0.01)
    missed = np.abs(np.subtract(integrals[::2], [result.shift for result in exact]))
    assert (missed < fit.method_error[::2]).all()
