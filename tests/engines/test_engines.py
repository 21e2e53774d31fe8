"""Every fast path equals the QuTiP engine."""

import numpy as np
import pytest
from helpers import IDEAL, JILA, NTSC, RAMSEY, approximate, listed, random_site
from hypothesis import given
from hypothesis import strategies as st

import qutip_olc as olc
from qutip_olc.engines._base import Equations
from qutip_olc.engines._qutip import QutipEngine
from qutip_olc.engines.first_order._ising import IsingEngine

SCAN = [
    *(
        olc.ramsey(0.3, first_area=a, pulses=p)
        for p in ("ideal", "free", "interacting")
        for a in (1, 2)
    ),
    *(olc.rabi(5, area=area) for area in (1, 3)),
    olc.Pulse(40, area=1, phase=0.2)
    + olc.Dark(0.1)
    + olc.Rotation(0.3)
    + olc.Dark(0.05)
    + olc.Pulse(30, area=1.2, detuning=2),
]
STRONG = olc.rabi(0.3)
NUMBERS = st.floats(0.05, 3)
SEGMENTS = st.one_of(
    st.builds(olc.Dark, NUMBERS),
    st.builds(olc.Rotation, NUMBERS, NUMBERS),
    st.builds(
        olc.Pulse,
        st.floats(0.5, 50),
        area=NUMBERS,
        phase=NUMBERS,
        detuning=NUMBERS,
        collisions=st.booleans(),
    ),
)


def solved(ensemble, scan, engine, **keywords):
    options = {"engine": engine, "method_error": False}
    result = olc.density_shift(ensemble, scan, options=options, **keywords)
    return np.array([result.shift, result.excitation]), result.stats["engine"]


def assert_equals_qutip(ensemble, scan, engine, expected_engine=None, **keywords):
    found, name = solved(ensemble, scan, engine, **keywords)
    assert name == (expected_engine or engine)
    np.testing.assert_allclose(
        found, solved(ensemble, scan, "qutip", **keywords)[0], rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("engine", ["dense", "chebyshev"])
@pytest.mark.parametrize("n, calibration", [(1, "thermal"), (2, "thermal"), (5, "site")])
def test_full_space_engines(engine, n, calibration):
    assert_equals_qutip(
        listed(NTSC.replace(calibration=calibration), n, 2), [*SCAN, STRONG], engine
    )


@pytest.mark.parametrize("state", ["g", "e"])
@pytest.mark.parametrize("n", [1, 3, 7])
def test_single_kets_through_one_dark_time(n, state):
    scan = [
        olc.ramsey(0.3, first_area=1, pulses="ideal"),
        olc.ramsey(0.2, first_area=2, pulses="free"),
        olc.Rotation(1, phase=0.3) + olc.Dark(0.1) + olc.Rotation(1.4, phase=0.5),
    ]
    clock = NTSC.replace(calibration="site")
    assert_equals_qutip(listed(clock, n, 2), scan, "kernel", state=state)
    own = olc.Ensemble.from_sites([random_site(n).replace(detunings=np.linspace(-0.3, 0.5, n))])
    found, wanted = (
        olc.spectrum(own, scan[1], [-1, 0.3, 2], state=state, options={"engine": engine}).excitation
        for engine in ("kernel", "qutip")
    )
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-7)


def test_chebyshev_gives_the_line_where_its_fringe_is_lost():
    given = (listed(olc.JILA, 10, 1), olc.ramsey(3, first_area=1), np.linspace(-0.2, 0.2, 5))
    ours, plain = (olc.spectrum(*given, options={"engine": e}) for e in ("chebyshev", "qutip"))
    np.testing.assert_allclose(ours.excitation, plain.excitation, rtol=0, atol=1e-7)


@pytest.mark.parametrize("dark_time", [0.08, 0.5])
def test_chebyshev_takes_over_for_more_atoms(dark_time):
    scan = [olc.ramsey(dark_time, first_area=1), olc.rabi(5)]
    assert_equals_qutip(listed(olc.JILA, 10, 1), scan[: 1 + (dark_time < 0.1)], "auto", "chebyshev")


@pytest.mark.parametrize("rabi_frequency", [50, 500, 5000])
@pytest.mark.parametrize("phase", [0, 0.7])
def test_chebyshev_solves_opposite_detunings_together(rabi_frequency, phase):
    """These pulses need even and odd numbers of nodes. Some of the Rabi factors are negative."""
    atoms = olc.Ensemble.from_modes(NTSC, [[[0, 0, 0], [900, 5, 0], [700, 0, 1], [40, 40, 0]]])
    first = olc.Pulse(rabi_frequency, area=1.5, phase=phase, collisions=False)
    assert_equals_qutip(atoms, first + olc.Dark(0.3) + first.replace(area=1), "chebyshev")


@approximate
@pytest.mark.parametrize("n, m", [(5, 0), (6, 1), (7, 2)])
def test_sector_engine(n, m):
    assert_equals_qutip(listed(JILA, n, 1), SCAN, "auto", "sector", truncation=m)


def test_collective_engine():
    assert_equals_qutip(
        olc.Ensemble(NTSC, 12), [*SCAN, STRONG], "auto", "sector", method="collective"
    )


@pytest.mark.parametrize("noise", [olc.Noise(dephasing=1, decay=0.5), olc.Noise(0.3, 1, 0.2)])
def test_lindblad_engine(noise):
    assert_equals_qutip(listed(JILA, 3, 1), SCAN[:8], "auto", "lindblad", noise=noise)


@given(st.lists(SEGMENTS, min_size=1, max_size=4), st.integers(1, 4), st.integers(0, 99))
def test_any_constant_sequence(segments, n, seed):
    def line(engine, **keywords):
        sequence = olc.PulseSequence(segments)
        options = {"engine": engine}
        return olc.spectrum(
            listed(JILA, n, 2, seed), sequence, np.linspace(-2, 3, 9), options=options, **keywords
        ).excitation

    expected = line("qutip")
    assert ((expected > -1e-12) & (expected < 1 + 1e-12)).all()
    for found in (line("dense"), line("chebyshev"), line("sector", truncation=n // 2)):
        np.testing.assert_allclose(found, expected, rtol=0, atol=3e-8)


@pytest.mark.parametrize("lock", ["peak", "fwhm", 1.5])
def test_first_order_is_the_limit_of_weak_collisions(lock):
    def shifts(scale, **keywords):
        lengths = olc.Scattering(
            scale * 69.1, *(np.cbrt(scale) * b for b in (74.6, 192.34, 150.19))
        )
        atoms = listed(NTSC.replace(scattering=lengths), 4, 3)
        return olc.density_shift(atoms, [*SCAN[:8], SCAN[8]], lock=lock, **keywords).shift

    slope = (shifts(0.05) - shifts(-0.05)) / 0.1
    np.testing.assert_allclose(
        shifts(1, method="first_order") - shifts(0), slope, rtol=0, atol=5e-6
    )


def test_first_order_follows_shaped_pulses_and_lines():
    atoms = listed(NTSC, 3, 2)
    shaped = olc.rabi(40, envelope="blackman")
    first, exact = (
        olc.density_shift(atoms, shaped, method=m).shift for m in ("first_order", "exact")
    )
    assert first == pytest.approx(exact, rel=5e-3)
    first, exact = (
        olc.spectrum(atoms, RAMSEY, [-2, 2], method=m).excitation for m in ("first_order", "exact")
    )
    np.testing.assert_allclose(first, exact, atol=2e-3)


def test_first_order_reaches_hundreds_of_atoms_and_warns_when_strong():
    short = olc.ramsey(0.01, first_area=1, pulses="ideal")
    many, few = (
        olc.density_shift(olc.Ensemble(NTSC, n, 1), short, method="first_order") for n in (300, 5)
    )
    assert many.shift / 299 == pytest.approx(few.shift / 4, rel=0.015)
    with pytest.warns(olc.ApproximationWarning, match="too strong"):
        olc.density_shift(olc.Ensemble(NTSC, 300, 1), IDEAL, method="first_order")
    with pytest.warns(olc.ApproximationWarning, match="too strong"):
        olc.density_shift(listed(NTSC, 5, 4), olc.rabi(0.2), method="first_order")


def test_the_ising_control_is_exact_without_exchange_and_right_to_first_order_in_it():
    site = random_site(4)
    detunings = np.linspace(-2, 3, 9)
    scan = [olc.ramsey(tau, first_area=1, rabi_frequency=4).segments for tau in (0.1, 0.3)]

    def lines(engine, exchange, ising):
        model = olc.SpinModel(exchange * site.J, ising * site.C, ising * site.X, site.rabi_factors)
        return engine(model._as_batch, Equations()).signals(scan, detunings)

    np.testing.assert_allclose(lines(IsingEngine, 0, 1), lines(QutipEngine, 0, 1), atol=3e-8)
    ours, exact = (lines(e, 1e-3, 0) - lines(e, -1e-3, 0) for e in (IsingEngine, QutipEngine))
    assert np.abs(ours - exact).max() < 1e-3 * np.abs(exact).max()


def test_an_engine_that_cannot_run_the_job_is_refused():
    with pytest.raises(ValueError, match=r"engine='dense' cannot run.*'qutip'"):
        olc.density_shift(
            listed(NTSC, 2, 1), olc.rabi(5), noise=olc.Noise(decay=1), options={"engine": "dense"}
        )
