"""What a timeout cuts short. A clock that is late at once stands in for slow work."""

import math

import numpy as np
import pytest
from helpers import IDEAL, JILA, alone, approximate

import qutip_olc as olc
from qutip_olc.averaging import _runner, _stopping
from qutip_olc.averaging._stopping import Stop, if_time_allows, look_at_clock, time_limit
from qutip_olc.inference.budget import _contributions
from qutip_olc.spectroscopy.errors._closure_error import ClosureErrors

LARGE_SITES = olc.Ensemble(JILA, {15: 1, 16: 2, 17: 1}, seed=1)
# So long a timeout limits no choice by its modelled work, and ends no run.
PATIENT = {"timeout": 1e6, "n_samples": 6}


@pytest.fixture
def late(monkeypatch):
    monkeypatch.setattr(_stopping, "_END_OF_CHOICES", -1.0)
    monkeypatch.setattr(_stopping, "_END_OF_ESTIMATES", -1.0)


@pytest.fixture
def judged(monkeypatch):
    """The atom numbers whose closure's error has been estimated."""
    numbers = []
    miss = ClosureErrors.miss

    def recorded(self, method, stratum, quick=False):
        found = miss(self, method, stratum, quick)
        numbers.append(stratum.n_atoms)
        return found

    monkeypatch.setattr(ClosureErrors, "miss", recorded)
    return numbers


def test_only_a_block_is_cut_short(late):
    done = []
    with time_limit(Stop(timeout=1), goes_on_later=False):
        with if_time_allows():
            look_at_clock()
            done.append("optional")
        look_at_clock()
        done.append("needed")
    with if_time_allows():  # The limit has ended with its call.
        look_at_clock()
        done.append("later")
    assert done == ["needed", "later"]


@approximate
@pytest.mark.parametrize("method", ["auto", "mean_field"])
def test_one_atom_number_stands_for_all_in_a_late_estimate(method, late, judged):
    given = PATIENT | {"options": {"variance_reduction": False}}
    sequence = olc.ramsey(0.3, first_area=1.0, pulses="ideal")
    result = olc.density_shift(LARGE_SITES, sequence, method=method, **given)
    assert judged == [16]
    exact = olc.density_shift(LARGE_SITES, sequence, method="exact", **given)
    assert 0 < abs(result.shift - exact.shift) < result.method_error < 0.2 * abs(exact.shift)


@approximate
def test_a_run_that_goes_on_later_has_time_for_its_choice(late, judged, tmp_path):
    options = {"checkpoint": tmp_path / "run"}
    olc.density_shift(LARGE_SITES, IDEAL, noise=olc.Noise(decay=1), options=options, **PATIENT)
    assert set(judged) == {15, 16, 17}


def stop_the_rows_once(monkeypatch):
    rows = _contributions._rows

    def stopped_once(*given):
        monkeypatch.setattr(_contributions, "_rows", rows)
        raise KeyboardInterrupt

    monkeypatch.setattr(_contributions, "_rows", stopped_once)


def decay_budget(**rule):
    errors = alone({"decay": 0.5})
    sequence = olc.ramsey(0.3, first_area=2)
    noise = olc.Noise(decay=1)
    return olc.shift_budget(olc.Ensemble(JILA, 3, seed=1), sequence, errors, noise=noise, **rule)


@approximate
def test_no_row_of_a_budget_is_cut_short(late):
    whole = decay_budget(n_samples=32)
    limited = decay_budget(n_samples=32, timeout=1e6)
    assert limited.complete
    assert limited.contributions["decay"] == whole.contributions["decay"] != 0


@approximate
def test_a_stopped_budget_keeps_the_row_of_its_noise(monkeypatch):
    whole = decay_budget(n_samples=200)
    stop_the_rows_once(monkeypatch)
    with pytest.warns(olc.ApproximationWarning, match="stopped.*only a few sites"):
        stopped = decay_budget(n_samples=200)
    assert not stopped.complete
    row = stopped.contributions["decay"]
    error = np.hypot(stopped.contribution_errors["decay"], whole.contribution_errors["decay"])
    assert row == pytest.approx(whole.contributions["decay"], abs=3 * error)
    assert abs(row) > 3 * error


@approximate
def test_a_late_interleaved_shift_has_the_larger_error(late, monkeypatch):
    high, low = (olc.Ensemble(JILA, olc.Poisson(mean), seed=1) for mean in (1.0, 0.5))
    given = {"timeout": 1e6, "n_samples": 64, "method": "exact"}
    hurried = olc.interleaved_shift(high, low, IDEAL, **given)
    monkeypatch.setattr(_stopping, "_END_OF_ESTIMATES", math.inf)
    whole = olc.interleaved_shift(high, low, IDEAL, **given)
    assert whole.complete
    assert not hurried.complete
    assert hurried.difference_error > whole.difference_error
    assert hurried.difference == pytest.approx(whole.difference, abs=3 * hurried.difference_error)


@approximate
def test_a_warning_names_the_timeout_of_the_whole_call(monkeypatch):
    monkeypatch.setattr(_runner._Pace, "after", lambda self, work: 1e9)
    atoms = olc.Ensemble(JILA, {2: 1, 3: 1}, seed=1)
    with pytest.warns(UserWarning, match="timeout=40 cannot be kept"):
        olc.shift_budget(atoms, IDEAL, {"T_r": 3e-7}, timeout=40, n_samples=8)


@pytest.mark.slow
@approximate
def test_a_stopped_budget_keeps_the_row_of_its_fits_noise(monkeypatch):
    atoms = olc.Ensemble(JILA, 3, seed=1)
    sequence = olc.ramsey(0.3)
    data = {"excitation": [0.7], "shift": [-0.03], "shift_error": [1e-3]}
    fit = olc.fit_scattering(atoms, sequence, data, free="b_eg", noise=olc.Noise(decay=1))

    def row():
        budget = olc.shift_budget(
            atoms, IDEAL, {"b_gg": 0, "b_ee": 0}, fit=fit, measured={"decay": 0.5}
        )
        (label,) = (name for name in budget.contributions if "decay" in name)
        return budget.contributions[label]

    whole = row()
    stop_the_rows_once(monkeypatch)
    with pytest.warns(olc.ApproximationWarning, match="stopped"):
        assert row() == pytest.approx(whole, rel=0.5)
