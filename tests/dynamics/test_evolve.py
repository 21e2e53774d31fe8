import numpy as np
import pytest
import qutip
from helpers import TIGHT, distance, on_atom, plain_final_state, plain_hamiltonian, random_site
from hypothesis import given
from hypothesis import strategies as st

import qutip_olc as olc

ATOM = olc.SpinModel(0, 0, 0, [1])
ONE = olc.FullBasis(1)
MIXED = (
    olc.Pulse(4, area=1.1, phase=0.3, detuning=0.7)
    + olc.Dark(0.2)
    + olc.Rotation(0.8, phase=2)
    + olc.Pulse(9, duration=0.03, collisions=False)
)
NOISE = olc.Noise(dephasing=0.8, laser_dephasing=0.5, decay=0.6)


def excitation(site, sequence, **keywords):
    basis = keywords.get("basis", olc.FullBasis(site.n_atoms))
    return olc.evolve(site, sequence, e_ops=basis.excitation(), **keywords).expect[0]


def plain_noise(n, levels=2):
    e = qutip.basis(levels, 0)
    g = qutip.basis(levels, 1)
    z = [on_atom((e.proj() - g.proj()) / 2, i, n) for i in range(n)]
    decays = [np.sqrt(0.6) * on_atom(g * e.dag(), i, n) for i in range(n)]
    return [*(np.sqrt(1.6) * one for one in z), sum(z), *decays]


@pytest.mark.parametrize("options", [None, {"method": "vern9"}])
def test_evolve_equals_plain_qutip(options):
    site = random_site(3)
    state = olc.evolve(site, MIXED, detuning=0.4, options=options).final_state
    assert distance(state, plain_final_state(site, MIXED, 0.4)) < 1e-8
    unitary = olc.propagator(site, MIXED, detuning=0.4, options=options)
    assert (unitary * olc.FullBasis(3).ground_state() - state).norm() < 1e-8


@given(st.floats(-20, 20), st.floats(0.1, 7))
def test_rabi_formula(detuning, area):
    generalised = np.hypot(5, detuning) / 5
    expected = (np.sin(area * generalised / 2) / generalised) ** 2
    assert excitation(ATOM, olc.rabi(5, area=area), detuning=detuning)[-1] == pytest.approx(
        expected, abs=1e-10
    )


@pytest.mark.parametrize("noise", [None, olc.Noise(dephasing=0.01)])
def test_many_precession_cycles_stay_exact(noise):
    found = excitation(ATOM, olc.ramsey(10, pulses="ideal"), detuning=1000.01, noise=noise)[-1]
    assert found == pytest.approx(
        0.5 + 0.5 * np.cos(0.2 * np.pi) * np.exp(-0.1 * bool(noise)), abs=1e-8
    )


@pytest.mark.parametrize("envelope", [None, "blackman"])
@pytest.mark.parametrize("noise", [None, olc.Noise(dephasing=1e-6)])
def test_a_short_pulse_after_long_darkness_is_not_skipped(envelope, noise):
    sequence = olc.Dark(10) + olc.Pulse(5e4, area=np.pi, envelope=envelope)
    assert excitation(ATOM, sequence, noise=noise)[-1] == pytest.approx(1, abs=1e-8)


@given(st.integers(1, 5), st.floats(-30, 30))
def test_echoes_cancel_a_detuning(n_echoes, detuning):
    sequence = olc.spin_echo(0.3, n_echoes=n_echoes, pulses="ideal")
    assert sequence.duration(1) == pytest.approx(0.3)
    assert excitation(ATOM, sequence, detuning=detuning)[-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    "envelope",
    ["sine", "triangle", "hann", "hamming", "gaussian", np.sqrt, lambda x: 3 * (x < 0.4)],
)
def test_shaped_pulses_keep_their_area(envelope):
    site = olc.SpinModel(0, 0, 0, [0.7])
    found = excitation(site, olc.Pulse(20, area=1.3, envelope=envelope))[-1]
    assert found == pytest.approx(np.sin(0.65) ** 2, abs=1e-8)


def test_shaped_pulse_and_user_term_follow_the_sequences_clock():
    site = random_site(2)
    basis = olc.FullBasis(2)
    extra = qutip.QobjEvo([basis.spin("y", [1, 0]), lambda t: 9 * np.cos(20 * t)])
    sequence = olc.Dark(0.1) + olc.Pulse(6, duration=0.2, envelope="sine")
    found = olc.evolve(site, sequence, detuning=1, extra_hamiltonian=extra).final_state
    dark = plain_hamiltonian(site, 1) + extra
    drive = qutip.QobjEvo(
        [plain_hamiltonian(site, 0, 6, 0, False), lambda t: np.sin(np.pi * (t - 0.1) / 0.2)]
    )
    state = qutip.sesolve(dark, basis.ground_state(), [0, 0.1], options=TIGHT).final_state
    assert (
        distance(found, qutip.sesolve(dark + drive, state, [0.1, 0.3], options=TIGHT).final_state)
        < 1e-8
    )


def test_times_anywhere():
    sequence = olc.Rotation(np.pi) + olc.Dark(0.1) + olc.Pulse(2.5, duration=0.2) + olc.Rotation(1)
    times = [0, 0.05, 0.1, 0.1, 0.2, 0.3]
    result = olc.evolve(
        ATOM, sequence, times=times, e_ops={"p": ONE.excitation(), "t": lambda t, _: t}
    )
    np.testing.assert_allclose(result.e_data["p"], [1, 1, 1, 1, 0.5, np.sin(0.5) ** 2], atol=1e-12)
    assert result.times == result.e_data["t"] == times
    early = olc.evolve(ATOM, sequence, times=[0.05])
    assert len(early.states) == 1
    assert early.final_state == result.final_state
    np.testing.assert_allclose(olc.evolve(ATOM, sequence).times, [0, 0, 0.1, 0.3, 0.3])


@pytest.mark.parametrize(
    "noise, coherence, population",
    [
        (olc.Noise(dephasing=3), 3, 0),
        (olc.Noise(laser_dephasing=3), 3, 0),
        (olc.Noise(decay=3), 1.5, 3),
    ],
)
def test_one_atom_decays_at_the_stated_rates(noise, coherence, population):
    times = np.linspace(0, 0.5, 4)
    e_ops = [ONE.spin("+"), ONE.excitation()]
    result = olc.evolve(
        ATOM, olc.Rotation(np.pi / 2) + olc.Dark(0.5), times=times, e_ops=e_ops, noise=noise
    )
    np.testing.assert_allclose(
        2 * np.abs(result.expect), np.exp(-np.outer([coherence, population], times)), atol=1e-9
    )


@pytest.mark.parametrize("n", [2, 4])
def test_noise_equals_plain_mesolve(n):
    site = random_site(n)
    basis = olc.FullBasis(n)
    own = [0.9 * basis.spin("x")]
    expected = plain_final_state(site, MIXED, 0.4, plain_noise(n) + own)
    for keywords in (
        {"noise": NOISE, "c_ops": own},
        {"c_ops": lambda s, b: NOISE.c_ops(s, b) + own},
    ):
        assert (
            distance(olc.evolve(site, MIXED, detuning=0.4, **keywords).final_state, expected) < 1e-8
        )
    built_in = olc.evolve(site, MIXED, detuning=0.4, noise=NOISE).final_state
    assert distance(built_in, plain_final_state(site, MIXED, 0.4, plain_noise(n))) < 1e-8
    if n == 2:
        channel = olc.propagator(site, MIXED, detuning=0.4, noise=NOISE, c_ops=own)
        assert channel.issuper
        assert channel.iscptp
        assert distance(channel(basis.ground_state().proj()), expected) < 1e-8


def test_zero_noise_and_mixed_states_are_unitary():
    site = random_site(3)
    pure = olc.evolve(site, MIXED, detuning=1).final_state
    assert olc.evolve(site, MIXED, detuning=1, noise=olc.Noise()).final_state == pure
    mixed = olc.evolve(site, MIXED, detuning=1, state=olc.FullBasis(3).ground_state().proj())
    assert mixed.final_state.isoper
    assert distance(mixed.final_state, pure) < 1e-10


@pytest.mark.parametrize("levels, lost", [([0, 0], True), ([1, 1], False), ([0, 1], False)])
def test_only_excited_pairs_are_lost(levels, lost):
    site = olc.SpinModel(0.3, 0.1, 0.2, [1, 1], loss_rates=1.7)
    times = np.linspace(0, 1, 5)
    result = olc.evolve(
        site,
        olc.Dark(1),
        state=qutip.basis([3, 3], levels),
        times=times,
        e_ops=olc.LossBasis(2).number(),
        noise=olc.Noise(pair_loss=True),
    )
    np.testing.assert_allclose(result.expect[0], 2 * np.exp(-1.7 * lost * times), atol=1e-9)


def test_empty_modes_shift_nobody():
    alone = qutip.tensor(
        qutip.basis(3, 2), (qutip.basis(3, 0) + qutip.basis(3, 1)).unit(), qutip.basis(3, 2)
    )
    result = olc.evolve(random_site(3), olc.Dark(2), state=alone, noise=olc.Noise(pair_loss=True))
    assert distance(result.final_state, alone) < 1e-9


def test_loss_equals_plain_mesolve():
    site = random_site(3)
    vanish = qutip.projection(3, 2, 0)
    loss = [
        np.sqrt(site.loss_rates[i, j]) * on_atom(vanish, i, 3) * on_atom(vanish, j, 3)
        for i, j in [(0, 1), (0, 2), (1, 2)]
    ]
    found = olc.evolve(site, MIXED, detuning=0.4, noise=NOISE.replace(pair_loss=True)).final_state
    assert distance(found, plain_final_state(site, MIXED, 0.4, plain_noise(3, 3), loss, 3)) < 1e-8


def test_mcsolve_agrees_with_mesolve_and_is_seeded():
    site = random_site(2)
    basis = olc.LossBasis(2)
    keywords = {
        "e_ops": [basis.excitation(), basis.number()],
        "noise": NOISE.replace(pair_loss=True),
        "detuning": 1,
    }
    exact = olc.evolve(site, MIXED, **keywords)
    first, again = (
        olc.evolve(site, MIXED, options={"solver": "mcsolve", "ntraj": 300, "seed": 1}, **keywords)
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.expect, again.expect)
    for found, error, expected in zip(first.expect, first.expect_error, exact.expect, strict=True):
        assert 0 < error[-1] < 0.05
        assert abs(found[-1] - expected[-1]) < 3.5 * error[-1]
    assert qutip.expect(basis.number(), first.final_state) == pytest.approx(first.expect[1][-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "n, options", [(5, None), (8, {"solver": "mcsolve", "ntraj": 40, "seed": 1})]
)
def test_loss_of_many_excited_atoms_follows_its_rate_equation(n, options):
    from scipy.linalg import expm

    counts = np.arange(n, -1, -2)
    rates = 0.5 * counts * (counts - 1) / 2
    expected = counts @ expm(0.4 * (np.diag(rates[:-1], -1) - np.diag(rates)))[:, 0]
    site = olc.SpinModel(0.3, 0.1, 0.2, [1] * n, loss_rates=0.5)
    result = olc.evolve(
        site,
        olc.Rotation(np.pi) + olc.Dark(0.4),
        e_ops=olc.LossBasis(n).number(),
        noise=olc.Noise(pair_loss=True),
        options=options,
    )
    allowed = 3.5 * result.expect_error[0][-1] if options else 1e-8
    assert abs(result.expect[0][-1] - expected) < allowed


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: olc.Noise(decay=-1), "decay must be zero or more"),
        (lambda: olc.Pulse(5), "either area or duration"),
        (lambda: olc.Pulse(0, area=1), "rabi_frequency must be above zero"),
        (lambda: olc.Pulse(5, area=1, envelope=lambda x: np.nan), "envelope must return a finite"),
        (lambda: olc.Pulse(5, area=1, envelope=lambda x: x - 0.5), "positive area"),
        (lambda: olc.Pulse(5, area=1, envelope="han"), "'hann'"),
        (lambda: olc.ramsey(0), "dark_time must be above zero"),
        (lambda: olc.ramsey(1, pulses="real"), "pulses must be one of"),
        (lambda: olc.PulseSequence([]), "empty"),
        (lambda: olc.evolve(ATOM, MIXED, times=[0, 9]), "within the sequence"),
        (lambda: olc.evolve(ATOM, MIXED, times=[0.1, 0]), "ascending"),
        (
            lambda: olc.evolve(ATOM, MIXED, c_ops=[qutip.qeye(3)]),
            r"c_ops has an operator with dims \[\[3",
        ),
        (lambda: olc.evolve(ATOM, MIXED, e_ops=[qutip.qeye(3)]), "e_ops has an operator with dims"),
        (lambda: olc.evolve(ATOM, MIXED, extra_hamiltonian=qutip.qeye(3)), "extra_hamiltonian has"),
        (lambda: olc.evolve(ATOM, MIXED, state=qutip.basis(3, 0)), "state has dims"),
        (lambda: olc.evolve(ATOM, MIXED, options={"nstep": 1}), "did you mean 'nsteps'"),
        (
            lambda: olc.evolve(ATOM, MIXED, noise=olc.Noise(pair_loss=True)),
            "needs a site with loss_rates",
        ),
        (lambda: olc.evolve(olc.SpinModel(0, 0, 0, [1, -1]), olc.rabi(5)), "mean Rabi factor of 0"),
        (
            lambda: olc.evolve(random_site(4), MIXED, basis=olc.DickeBasis(4), noise=NOISE),
            r"FullBasis\(4\)",
        ),
        (
            lambda: olc.Noise(pair_loss=True).c_ops(random_site(2), olc.FullBasis(2)),
            r"LossBasis\(2\)",
        ),
        (lambda: olc.evolve(random_site(15), MIXED, noise=NOISE), "density matrix.*GB.*mcsolve"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["vern9", "adams"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_solver_failure_names_the_segment_and_the_option(method):
    sequence = olc.Dark(0) + olc.Pulse(1e3, duration=1)
    with pytest.raises(RuntimeError, match=r"segment 1, Pulse.*'nsteps'"):
        olc.evolve(ATOM, sequence, options={"nsteps": 5, "method": method})


def test_timeline_shows_each_pulse():
    _, ax = (MIXED + olc.Pulse(7, area=np.pi, envelope="hann")).plot()
    assert "ms" in ax.get_xlabel()
    assert "Hz" in ax.get_ylabel()
    assert len(ax.collections) == 3
    assert len(ax.lines) == 1
