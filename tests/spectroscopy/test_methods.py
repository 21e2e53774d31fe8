"""method_error, method="auto", and the remedies that refusals offer."""

import dataclasses
import re
import sys

import numpy as np
import pytest
from helpers import JILA, NTSC, ROOT, approximate, listed

import qutip_olc as olc
from qutip_olc.cli._main import main

LOSS = olc.Noise(pair_loss=True)
SCAN = [olc.ramsey(0.08, first_area=area, pulses="ideal") for area in (0.9, 2.2)]


@approximate
@pytest.mark.parametrize("method", ["mean_field", "cumulant", "first_order", "collective"])
def test_method_error_covers_the_true_error_and_is_printed_plotted_and_saved(method, tmp_path):
    atoms = listed(JILA, 8, 8)
    exact, result = (olc.density_shift(atoms, SCAN, method=m) for m in ("exact", method))
    ratios = result.method_error / np.abs(result.shift - exact.shift)
    assert (ratios >= 1).all()
    assert (ratios < 10).all()
    assert not exact.method_error.any()
    assert "method error (Hz)" in repr(result)
    assert "method error" not in repr(exact)
    visible = dataclasses.replace(result, method_error=0.1 * np.abs(result.shift))
    assert "method error" in visible.plot()[1].get_legend_handles_labels()[1]
    hidden = dataclasses.replace(result, method_error=1e-6 * np.abs(result.shift))
    assert "method error" not in hidden.plot()[1].get_legend_handles_labels()[1]
    result.save(tmp_path / "r.json")
    result.to_csv(tmp_path / "r.csv")
    assert olc.load(tmp_path / "r.json").method_error.tolist() == result.method_error.tolist()
    assert "method_error (Hz)" in (tmp_path / "r.csv").read_text()


def test_an_error_beyond_the_tolerance_warns_unless_its_estimate_is_switched_off():
    atoms = listed(NTSC, 6, 4)
    sequence = olc.ramsey(0.6, first_area=2.2, pulses="ideal")
    with pytest.warns(olc.ApproximationWarning, match="above the tolerance.*'auto'"):
        olc.density_shift(atoms, sequence, method="mean_field")
    options = {"method_error": False}
    assert (
        olc.density_shift(atoms, sequence, method="mean_field", options=options).method_error
        is None
    )


def test_auto_takes_better_methods_for_tighter_tolerances():
    atoms = listed(JILA, 16, 4)
    exact = olc.density_shift(atoms, SCAN).shift
    for tolerance, method in ((0.05, "mean_field"), (1e-7, "exact")):
        result = olc.density_shift(atoms, SCAN, method="auto", target_tol=tolerance)
        assert result.stats["methods"] == {16: method}
        assert ("mean_field for N = 16" in repr(result)) == (method == "mean_field")
        assert np.abs(result.shift - exact).max() < max(tolerance, 1e-6)


@pytest.mark.slow
def test_auto_gives_its_best_and_warns_if_no_method_will_do():
    with pytest.warns(olc.ApproximationWarning, match="no better method"):
        result = olc.density_shift(listed(JILA, 40, 2), SCAN[0], method="auto", target_tol=1e-8)
    assert result.stats["methods"] == {40: "cumulant"}
    assert result.method_error > 1e-8


@pytest.mark.slow
def test_auto_chooses_for_each_atom_number_and_resumes(tmp_path):
    def run(**options):
        atoms = olc.Ensemble(olc.JILA, {2: 1, 30: 1}, 1)
        given = {"n_samples": 32, "target_tol": 2e-3, "noise": LOSS, "options": options}
        return olc.density_shift(atoms, SCAN, method="auto", **given)

    first, again = (run(checkpoint=tmp_path / "c") for _ in range(2))
    assert first.stats["methods"][30] != "exact"
    assert first.atom_number[1] < 15
    np.testing.assert_allclose(again.shift, first.shift, rtol=1e-12)


@approximate
@pytest.mark.slow
@pytest.mark.parametrize(
    "n_atoms, sequence, keywords",
    [
        (olc.Poisson(20, 0.05), SCAN[0], {"method": "exact"}),
        (20, SCAN[0], {"noise": LOSS}),
        (20, SCAN[0], {"noise": LOSS, "method": "collective"}),
        (20, SCAN[0], {"noise": olc.Noise(decay=1), "method": "first_order"}),
        (20, SCAN[0], {"noise": LOSS, "truncation": 1}),
        (30, olc.rabi(100), {"noise": olc.Noise(dephasing=0.1)}),
        (100, SCAN[0], {"truncation": 5}),
        (3, SCAN[0], {"method": "cumulant", "c_ops": lambda site, basis: [basis.spin("z")]}),
    ],
)
def test_every_remedy_works_for_that_very_job(n_atoms, sequence, keywords, monkeypatch):
    monkeypatch.setenv("QUTIP_OLC_MEMORY_GB", "2")
    atoms = olc.Ensemble(olc.JILA, n_atoms, 1)
    with pytest.raises(ValueError) as refusal:
        olc.density_shift(atoms, sequence, **keywords)
    for offer in str(refusal.value).rpartition("; use ")[2].split(", or "):
        changes = {"truncation": None} if "no truncation" in offer else {}
        changes |= {k: eval(v) for k, v in re.findall(r"(\w+)=('\w+'|\d+|{.*})", offer)}
        assert changes, offer
        changes["options"] = changes.get("options", {}) | {"method_error": False}
        assert np.isfinite(
            olc.density_shift(atoms, sequence, timeout=0.1, **keywords | changes).shift
        )


@approximate
@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean_field", "cumulant"])
def test_method_error_covers_from_smaller_sites_too(method, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    from closures import true_and_estimated

    cases = [(JILA, 10, 0.08), (JILA, 10, 0.3), (NTSC, 8, 0.12), (NTSC, 8, 0.5)]
    true, told = np.hstack([true_and_estimated(*case, method, case[1] // 2, 7) for case in cases])
    assert np.mean(told >= true) >= 0.9
    assert np.median(told / true) < 10


@approximate
@pytest.mark.slow
def test_a_fit_with_a_closure_and_loss_finds_the_lengths():
    atoms = olc.Ensemble(olc.JILA, 10, 1)
    excitations = [0.2, 0.5, 0.8]
    scan = [
        olc.ramsey(0.08, first_area=olc.JILA.pulse_area(p), pulses="ideal") for p in excitations
    ]
    run = {"method": "cumulant", "noise": LOSS, "n_samples": 32}
    data = {"excitation": excitations, "shift": olc.density_shift(atoms, scan, **run).shift}
    start = atoms.replace(
        clock=olc.JILA.replace(scattering=olc.Scattering(69.1, 74.6, 50, 50, 121))
    )
    fit = olc.fit_scattering(start, scan[0], data | {"shift_error": 1e-3}, **run)
    assert (fit.scattering.b_eg, fit.scattering.b_ee) == pytest.approx((-169, -119), abs=0.5)
    assert fit.method_error.shape == (3,)


def test_a_cloud_with_loss_from_the_command_line(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(
        '[ensemble]\ncloud = 300\nwidth = "0.3 mm"\n[noise]\npair_loss = true'
    )
    flags = (
        f"--method cumulant --area 1 --pulses ideal --no-collective --plot none --save {tmp_path}/r"
    )
    assert main(["ramsey", str(tmp_path / "s.toml"), "--no-method-error", *flags.split()]) == 0
    assert olc.load(tmp_path / "r").ensemble.n_atoms == olc.Cloud(300, 3e-4)
    assert "atoms left" in capsys.readouterr().out
