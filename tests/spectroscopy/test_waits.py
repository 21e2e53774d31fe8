"""A wait beside a user's own state, a gate or a π pulse moves no fringe."""

import numpy as np
import pytest

import qutip_olc as olc

C = 0.2
X = -0.4
PAIR = olc.Ensemble.from_sites([olc.SpinModel(0.3, C, X, [1, 1])])
RAMSEY = olc.Rotation(1.0) + olc.Dark(0.1) + olc.Rotation(np.pi / 2)
FLIP = olc.Rotation(np.pi)
PHASE_GATE = olc.Gate(lambda site, basis: (1j * basis.spin("z")).expm())
WAITS = [olc.Dark(0.1, detuning=20), olc.Dark(3, detuning=-7)]


def ground(site, basis):
    return basis.ground_state()


def closed_form(area):
    return (np.arctan(np.cos(area) * np.tan(X * 0.1)) / 0.1 - C) / (2 * np.pi)


@pytest.mark.parametrize("wait", WAITS, ids=str)
@pytest.mark.parametrize("lock", ["peak", "fwhm"])
def test_a_wait_in_a_users_state_without_coherence(wait, lock):
    result = olc.density_shift(PAIR, wait + RAMSEY, state=ground, lock=lock)
    assert result.shift == pytest.approx(closed_form(1.0), abs=1e-6)
    assert result.excitation == pytest.approx(np.sin(0.5) ** 2)


@pytest.mark.parametrize("wait", WAITS, ids=str)
def test_waits_between_gates_and_the_interferometer(wait):
    result = olc.density_shift(PAIR, PHASE_GATE + wait + RAMSEY + wait + PHASE_GATE)
    assert result.shift == pytest.approx(closed_form(1.0), abs=1e-6)


@pytest.mark.parametrize("wait", WAITS, ids=str)
def test_a_wait_after_a_pi_pulse(wait):
    result = olc.density_shift(PAIR, FLIP + wait + RAMSEY, extremum="dip")
    assert result.shift == pytest.approx(closed_form(np.pi - 1.0), abs=1e-6)


def test_a_wait_after_an_imperfect_pi_pulse_keeps_the_fringe():
    atoms = olc.Ensemble(olc.JILA, 2, seed=1)
    waiting, direct = (
        olc.density_shift(atoms, FLIP + wait + RAMSEY, extremum="dip", n_samples=32).shift
        for wait in (WAITS[0], olc.Dark(0))
    )
    assert waiting == pytest.approx(direct, abs=0.01)


def test_a_rabi_line_between_waits_in_a_users_state():
    waiting = olc.density_shift(PAIR, WAITS[1] + olc.rabi(5) + WAITS[0], state=ground, lock="fwhm")
    direct = olc.density_shift(PAIR, olc.rabi(5), lock="fwhm")
    assert waiting.shift == pytest.approx(direct.shift, abs=1e-6)


def test_a_first_dark_time_counts_in_a_state_with_coherence():
    def turned(site, basis):
        return (1j * basis.spin("x")).expm() * basis.ground_state()

    result = olc.density_shift(PAIR, WAITS[0] + olc.Rotation(np.pi / 2), state=turned)
    assert result.shift == pytest.approx(closed_form(1.0) - 20, abs=1e-6)
