"""The shift is the right feature of its line: against brute force, and against closed forms."""

import warnings

import numpy as np
import pytest
from helpers import JILA, approximate, listed
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import qutip_olc as olc
from qutip_olc.spectroscopy.shift import _fringes

QUICK = {"method": "collective", "options": {"method_error": False}}


def scaled(sites, factor):
    return olc.Ensemble.from_sites(
        [s.replace(J=factor * s.J, C=factor * s.C, X=factor * s.X) for s in sites]
    )


def line(atoms, sequence, detunings):
    return olc.spectrum(atoms, sequence, detunings).excitation


@st.composite
def random_sites(draw):
    """One to four sites of mixed sizes, whose couplings in rad/s have a common part."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    sizes = draw(st.lists(st.integers(1, 4), min_size=1, max_size=4))
    common = draw(st.sampled_from([0.3, 2, 8])) * rng.normal(size=(3, 1, 1))
    sites = []
    for n in sizes:
        couplings = common * rng.uniform(0.4, 0.6, (3, n, n))
        J, C, X = couplings + couplings.swapaxes(1, 2)
        sites.append(olc.SpinModel(J, C, X, rng.uniform(0.8, 1, n), 0.9))
    return sites


@pytest.mark.slow
@settings(max_examples=20)
@given(random_sites(), st.floats(1, 3.2), st.sampled_from([None, "hann"]))
def test_a_rabi_shift_is_the_highest_point_of_the_spectrum(sites, area, envelope):
    atoms = scaled(sites, 1)
    pulse = olc.rabi(0.5, area=area, envelope=envelope)
    shift = olc.density_shift(atoms, pulse).shift
    assert (
        line(atoms, pulse, [shift])[0] >= line(atoms, pulse, np.linspace(-9, 9, 181)).max() - 1e-7
    )


@pytest.mark.slow
@settings(max_examples=60)
@given(random_sites(), st.floats(0.4, 2.7), st.sampled_from(["ideal", "free"]))
def test_a_ramsey_shift_is_the_fringe_that_a_search_of_the_spectrum_follows(sites, area, pulses):
    sequence = olc.ramsey(0.4, first_area=area, pulses=pulses)
    try:
        with warnings.catch_warnings(action="ignore"):  # A shallow fringe still has its place.
            shift = olc.density_shift(scaled(sites, 1), sequence).shift
    except ValueError as refusal:
        assert "could not be followed" in str(refusal)
        assume(False)
    quarters = np.arange(4) / (4 * sequence.duration(0.9))
    fringe = [
        line(scaled(sites, factor), sequence, quarters) @ 1j ** np.arange(4)
        for factor in np.linspace(0, 1, 60)
    ]
    assert shift * 0.4 == pytest.approx(np.unwrap(np.angle(fringe))[-1] / (2 * np.pi), abs=0.03)


@pytest.mark.parametrize("shares", [(9, 1), (3, 2), (1, 3)])
def test_the_peak_of_mixed_atom_numbers(shares):
    single = olc.SpinModel(0, 0, 0, [1])
    triple = olc.SpinModel(0, 20, 0, [1] * 3)
    atoms = olc.Ensemble.from_sites([single] * 3 * shares[0] + [triple] * shares[1])
    wanted = 0 if shares[0] > shares[1] else -40 / (2 * np.pi)
    assert olc.density_shift(atoms, olc.rabi(0.3)).shift == pytest.approx(wanted, abs=0.01)


def test_a_users_term_moves_a_rabi_line_by_many_widths():
    def raised(site, basis):
        return 2 * np.pi * 9.3 * basis.spin("z")

    result = olc.density_shift(listed(JILA, 1, 1), olc.rabi(2), extra_hamiltonian=raised)
    assert result.shift == pytest.approx(9.3, abs=1e-5)


def taylor_states(means, dark_time):
    """The collective fringe of Poisson sites in closed form, unwrapped along the dark time."""
    pair = olc.JILA.collective_site(2)
    C, X = (np.linspace(0, dark_time * m[0, 1], 3000)[:, None] for m in (pair.C, pair.X))
    partner = np.exp(-1j * C) * (np.cos(X) + 1j * np.cos(1.0) * np.sin(X))
    coherence = (means * np.exp(means * (partner - 1))).sum(axis=1)
    return np.unwrap(np.angle(coherence))[-1] / (2 * np.pi * dark_time)


@pytest.mark.slow
def test_compared_shifts_stay_on_the_fringe_that_grows_from_weak_collisions():
    means = np.array([0.5, 1, 3, 9, 3, 1, 0.5])
    sequence = olc.ramsey(3, first_area=1, pulses="ideal")
    high, low = (olc.Ensemble(olc.JILA, olc.Cloud.from_means(k * means), 1) for k in (1.5, 0.4))
    first_order = taylor_states(1.5 * means, 1e-3)
    assert (
        abs(first_order - taylor_states(1.5 * means, 3)) > 0.5 / 3
    )  # It is nearer another fringe.
    result = olc.interleaved_shift(high, low, sequence, **QUICK)
    assert result.high_shift == pytest.approx(taylor_states(1.5 * means, 3), abs=1e-3)
    assert result.low_shift == pytest.approx(taylor_states(0.4 * means, 3), abs=1e-3)
    budget = olc.shift_budget(high, sequence, {"n_atoms": 0.27}, **QUICK)
    slope = (taylor_states(1.515 * means, 3) - taylor_states(1.485 * means, 3)) / 2
    assert budget.contributions["n_atoms"] == pytest.approx(slope, abs=1e-4)


def test_a_fringe_that_fades_on_the_way_is_refused():
    atoms = olc.Ensemble.from_sites([olc.SpinModel(0, 0, 1, [1, 1])])
    assert olc.density_shift(atoms, olc.ramsey(1.4, pulses="ideal")).shift == pytest.approx(
        0, abs=1e-6
    )
    with pytest.raises(ValueError, match="fringe of sequence 0 could not be followed"):
        olc.density_shift(atoms, olc.ramsey(5.5, pulses="ideal"))  # cos Xτ has passed zero twice.


@approximate
@pytest.mark.parametrize("seed", range(4))
def test_no_fringe_is_refused_for_a_modelled_time(seed, monkeypatch):
    """With no time for the search, it begins on two sites, whose scatter hides the fringe."""
    atoms = olc.Ensemble(olc.JILA, 3, seed=seed)
    sequence = olc.ramsey(3, first_area=1, pulses="ideal")
    usual = olc.density_shift(atoms, sequence, n_samples=100).shift
    monkeypatch.setattr(_fringes, "_SECONDS", 1e-9)
    assert olc.density_shift(atoms, sequence, n_samples=100).shift == pytest.approx(usual, abs=1e-5)


def test_a_central_dip_is_refused_and_the_remedy_works():
    atoms = listed(JILA, 2, 2)
    pulse = olc.Pulse(60, duration=0.005, detuning=0.5)
    start = pulse + olc.Dark(0.2)
    with pytest.raises(ValueError, match=r"dip at its centre.*add π"):
        olc.density_shift(atoms, start + pulse.replace(duration=0.01, phase=np.pi) + pulse)
    turned = start + pulse.replace(duration=0.01, phase=2 * np.pi) + pulse.replace(phase=np.pi)
    assert abs(olc.density_shift(atoms, turned).shift) < 0.1
    with pytest.raises(ValueError, match=r"dip at its centre.*smaller pulse area"):
        olc.density_shift(atoms, olc.Pulse(5, area=2 * np.pi, detuning=1.3))
