"""Where a run spends its effort: rare atom numbers, timeouts, and word of a long run."""

import numpy as np
import pytest
from helpers import JILA, approximate, listed

import qutip_olc as olc
from qutip_olc.spectroscopy import _forecast, _measure
from qutip_olc.spectroscopy.errors import _ladder
from qutip_olc.spectroscopy.shift import _narrowing

LOSS = olc.Noise(pair_loss=True)
RAMSEY = olc.ramsey(0.08, first_area=1.0, pulses="ideal")
WITH_A_RARE_NUMBER = olc.Ensemble(olc.JILA, {2: 1, 3: 1, 8: 1e-3}, seed=1)
# Without the control variate, both runs solve the very same sites.
SAME_SITES = {"n_samples": 40, "noise": LOSS, "options": {"variance_reduction": False}}


@pytest.fixture
def any_saving_counts(monkeypatch):
    """Let the tests be quicker than the runs for which sites are given away."""
    monkeypatch.setattr(_ladder, "_TRIVIAL_SECONDS", 0.05)


def test_a_rare_atom_number_goes_to_a_cheaper_method_and_into_method_error(
    any_saving_counts,
):
    mixed = olc.density_shift(WITH_A_RARE_NUMBER, RAMSEY, **SAME_SITES)
    exact = olc.density_shift(WITH_A_RARE_NUMBER, RAMSEY, method="exact", **SAME_SITES)
    assert set(exact.stats["methods"].values()) == {"exact"}
    assert mixed.stats["methods"] == {2: "exact", 3: "exact", 8: "mean_field"}
    assert 0 < abs(mixed.shift - exact.shift) < mixed.method_error
    assert mixed.method_error < 1e-3 * abs(mixed.shift)
    assert "mean_field for N = 8" in repr(mixed)


@approximate
@pytest.mark.parametrize("atoms", [olc.Ensemble(olc.JILA, 7, seed=1), listed(olc.JILA, 7, 2)])
def test_fixed_numbers_and_listed_sites_stay_exact(any_saving_counts, atoms):
    result = olc.density_shift(atoms, RAMSEY, noise=LOSS, n_samples=2)
    assert result.stats["methods"] == {7: "exact"}
    assert result.method_error == 0


def test_a_checkpoint_keeps_its_method_choice_under_a_stricter_rule(any_saving_counts, tmp_path):
    def run(**rule):
        options = {"checkpoint": tmp_path / "run"}
        return olc.density_shift(WITH_A_RARE_NUMBER, RAMSEY, noise=LOSS, options=options, **rule)

    first = run(n_samples=40)
    with pytest.warns(olc.ApproximationWarning, match="start a new one"):
        longer = run(n_samples=80, target_tol=1e-7)
    assert first.stats["methods"][8] != "exact"
    assert longer.stats["methods"] == first.stats["methods"]
    assert longer.n_samples > first.n_samples


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_timeout_fills_in_the_sites_that_it_has_no_time_for():
    atoms = olc.Ensemble(olc.JILA, {2: 1, 10: 1}, seed=1)
    result = olc.density_shift(atoms, olc.ramsey(0.3), noise=LOSS, timeout=1)
    assert result.stats["methods"][10] != "exact"
    assert result.method_error > 0


@pytest.mark.slow
def test_a_long_run_says_so_after_its_first_batches(monkeypatch):
    monkeypatch.setattr(_forecast, "_LONG", 0.01)
    monkeypatch.setattr(_forecast, "warn", lambda message, kind: pytest.fail(message))
    with pytest.raises(pytest.fail.Exception, match=r"will take about.*method='auto'"):
        olc.density_shift(olc.Ensemble(olc.JILA, 9, seed=1), olc.rabi(5), noise=LOSS)


@approximate
@pytest.mark.parametrize("state", ["g", "e"])
def test_a_narrowed_search_finds_the_centre_of_the_wide_one(state, monkeypatch):
    def shift():
        return olc.density_shift(
            listed(olc.JILA, 9, 2), olc.rabi(1), lock="fwhm", state=state
        ).shift

    searches = []
    around_peak = _narrowing._around_peak
    monkeypatch.setattr(
        _narrowing, "_around_peak", lambda *given: searches.append(given) or around_peak(*given)
    )
    narrowed = shift()
    assert around_peak(*searches[0]).reach < searches[0][0].reach
    monkeypatch.setattr(_narrowing, "_FEWEST_ATOMS", 100)
    assert narrowed == pytest.approx(shift(), abs=1e-6)


def test_a_truncation_obeys_method_error_false():
    atoms = listed(JILA, 8, 2)
    result = olc.density_shift(atoms, RAMSEY, truncation=1, options={"method_error": False})
    assert result.method_error is None
    assert np.isfinite(result.shift)


@approximate
def test_a_truncation_lets_a_few_atom_numbers_stand_for_all(monkeypatch):
    atoms = olc.Ensemble(olc.JILA, olc.Poisson(6), seed=1)
    given = {"truncation": 0, "n_samples": 200, "options": {"method_error": False}}
    brief = olc.ramsey(0.02, first_area=1.0, pulses="ideal")
    of_few = olc.density_shift(atoms, brief, **given)
    monkeypatch.setattr(_measure, "fewer_atom_numbers", lambda shares, phase: shares)
    of_all = olc.density_shift(atoms, brief, **given)
    assert len(of_few.stats["methods"]) < len(of_all.stats["methods"]) / 2
    error = np.hypot(of_few.shift_error, of_all.shift_error)
    assert of_few.shift == pytest.approx(of_all.shift, abs=3 * error)


@pytest.mark.slow
def test_auto_adds_the_difference_that_it_knows():
    """Of two listed sites it sees both, so mean field and its difference give the cumulants."""
    atoms = olc.Ensemble.from_modes(olc.JILA, olc.JILA.sample_modes(30, 2, seed=1))
    sequence = olc.ramsey(0.08, first_area=0.9, pulses="ideal")
    auto = olc.density_shift(atoms, sequence, method="auto", target_tol=0.05)
    alone, better = (
        olc.density_shift(atoms, sequence, method=name, options={"method_error": False}).shift
        for name in ("mean_field", "cumulant")
    )
    assert auto.stats["methods"] == {30: "mean_field"}
    assert abs(auto.shift - better) < 0.1 * abs(alone - better)
    assert abs(auto.shift - better) < auto.method_error
