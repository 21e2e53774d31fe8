"""Own segments, repeats, chirps and `steps` on one site, against plain QuTiP."""

import itertools
import pickle

import numpy as np
import pytest
import qutip
from helpers import (
    LAB,
    PASSAGE,
    TIGHT,
    distance,
    plain_final_state,
    plain_hamiltonian,
    random_ket,
    random_site,
)
from hypothesis import given
from hypothesis import strategies as st

import qutip_olc as olc

SITE = random_site(3, 1)
BASIS = olc.FullBasis(3)
HALF = olc.Rotation(np.pi / 2)
ECHO = olc.Dark(0.03) + olc.Pulse(40, area=3.0, phase=1.2) + olc.Dark(0.02, detuning=3)
QUTIP = {"method": "vern9"}


def final(sequence, site=SITE, **keywords):
    return olc.evolve(site, sequence, **keywords).final_state


def gate_of(rotation):
    def operator(site, basis):
        x, y = (basis.spin(axis, site.rabi_factors) for axis in "xy")
        axis = np.cos(rotation.phase) * x + np.sin(rotation.phase) * y
        return (1j * rotation.area / site.reference_rabi_factor * axis).expm()

    return olc.Gate(operator)


@given(st.floats(0.1, 6), st.floats(-3, 3), st.sampled_from([None, olc.Noise(decay=0.5)]))
def test_a_gate_of_a_rotation_is_that_rotation(area, phase, noise):
    rotation = olc.Rotation(area, phase)
    one, other = (
        final(HALF + olc.Dark(0.2) + last, detuning=0.7, noise=noise)
        for last in (rotation, gate_of(rotation))
    )
    assert distance(one, other) < 1e-9


def test_a_superoperator_makes_the_state_mixed():
    flip = 2 * BASIS.spin("z", [1, 0, 0])
    channel = qutip.kraus_to_super([0.8**0.5 * qutip.qeye(flip.dims[0]), 0.2**0.5 * flip])
    before = final(HALF + olc.Dark(0.1)).proj()
    expected = final(ECHO, state=0.8 * before + 0.2 * flip @ before @ flip)
    sequence = HALF + olc.Dark(0.1) + olc.Gate(channel) + ECHO
    assert distance(final(sequence), expected) < 1e-9
    assert distance(olc.propagator(SITE, sequence)(BASIS.ground_state()), expected) < 1e-9
    with pytest.raises(ValueError, match=r"segment 2, Gate.*use mesolve"):
        final(sequence, options={"solver": "mcsolve"})


def test_an_evolution_has_its_own_time_and_keeps_the_collisions():
    H = qutip.QobjEvo([5 * BASIS.spin("z") ** 2, [BASIS.spin("x"), lambda t: 40 * t]])
    jump = qutip.QobjEvo([BASIS.spin("-"), lambda t: 3 * t])
    noise = olc.Noise(dephasing=0.3)
    start = final(HALF + olc.Dark(0.5), detuning=0.4, noise=noise)
    for _ in range(2):
        c_ops = [jump, *noise.c_ops(SITE)]
        total = H + plain_hamiltonian(SITE, 0.4)
        start = qutip.mesolve(total, start, [0, 0.3], c_ops=c_ops, options=TIGHT).final_state
    sequence = HALF + olc.Dark(0.5) + 2 * olc.Evolution(0.3, H, [jump])
    assert distance(final(sequence, detuning=0.4, noise=noise), start) < 1e-8


def test_trajectories_jump_in_an_evolution():
    sequence = olc.Dark(0.3) + olc.Evolution(0.2, c_ops=lambda site, basis: 2 * basis.spin("-"))
    given = {"state": "e", "e_ops": [BASIS.excitation()]}
    jumps = olc.evolve(
        SITE, sequence, options={"solver": "mcsolve", "ntraj": 100, "seed": 1}, **given
    )
    exact = olc.evolve(SITE, sequence, **given).expect[0][-1]
    assert exact < 0.5
    assert abs(jumps.expect[0][-1] - exact) < 4 * jumps.expect_error[0][-1]


def test_a_step_of_the_frequency_is_a_detuning_in_the_dark():
    stepped = final(HALF + olc.Dark(0.2, detuning=3.0) + HALF, detuning=0.5)
    assert distance(stepped, plain_final_state(SITE, HALF + olc.Dark(0.2) + HALF, 3.5)) < 1e-9


@given(st.integers(1, 30), st.sampled_from([None, olc.Noise(dephasing=0.2)]))
def test_a_repeated_block_is_the_block_so_many_times(count, noise):
    assert count * ECHO == ECHO * np.int64(count) == olc.PulseSequence([ECHO] * count)
    state = final(HALF, noise=noise)
    of_block = olc.propagator(SITE, ECHO, detuning=0.3, noise=noise)
    for _ in range(count):
        state = of_block(state)
    sequence = HALF + count * ECHO
    for times in (None, [0.0], np.linspace(0, sequence.duration(SITE.reference_rabi_factor), 4)):
        assert distance(final(sequence, detuning=0.3, noise=noise, times=times), state) < 1e-8


def test_times_inside_a_repeated_block(monkeypatch):
    from qutip_olc.dynamics._system import System

    sequence = HALF + 40 * (ECHO + olc.Rotation(0.3))
    period = ECHO.duration(SITE.reference_rabi_factor)
    given = {"times": period * np.array([0, 3, 7.4, 7.5, 39.9, 40]), "e_ops": [BASIS.spin("y")]}
    solves = []
    advance = System.advance
    monkeypatch.setattr(System, "advance", lambda *args: solves.append(1) or advance(*args))
    quick = olc.evolve(SITE, sequence, **given).expect[0]
    assert len(solves) <= 1 + 4 + 4 * 4  # the first pulse, the propagators, four blocks with times
    monkeypatch.setattr(System, "propagators", lambda *args: None)
    assert quick == pytest.approx(olc.evolve(SITE, sequence, **given).expect[0], abs=1e-8)


def plain_chirp(site, state, detuning, c_ops=()):
    """PASSAGE, written out."""
    free = plain_hamiltonian(site, 0)
    x, y = (plain_hamiltonian(site, 0, 20, phase) - free for phase in (0, np.pi / 2))

    def light(t):
        return np.sin(np.pi * t / 0.3) ** 2 * np.exp(0.7j * (t / 0.3) ** 2)

    H = [
        free,
        [plain_hamiltonian(site, 1) - free, lambda t: detuning + 60 * (t / 0.3 - 0.5)],
        [x, lambda t: light(t).real],
        [y, lambda t: light(t).imag],
    ]
    return qutip.mesolve(H, state, [0, 0.3], c_ops=list(c_ops), options=TIGHT).final_state


@pytest.mark.parametrize(
    "n, keywords", [(3, {}), (7, {}), (3, {"options": QUTIP}), (2, {"noise": olc.Noise(decay=1)})]
)
def test_a_chirp_against_plain_qutip(n, keywords):
    site = random_site(n, 2)
    state = random_ket(olc.FullBasis(n))
    c_ops = keywords.get("noise", olc.Noise()).c_ops(site)
    found = final(PASSAGE, site, state=state, detuning=4.0, **keywords)
    assert distance(found, plain_chirp(site, state, 4.0, c_ops)) < 1e-8


def test_samples_and_jumps_of_phase_and_detuning():
    x = np.linspace(0, 1, 7)
    sampled = PASSAGE.replace(detuning=60 * (x - 0.5), phase=list(0.7 * x * x))
    assert distance(final(sampled), final(PASSAGE)) < 1e-8
    composite = olc.Pulse(
        9, duration=0.1, phase=lambda x: 2.0 * (x > 0.3), detuning=lambda x: 5 * (x < 0.3)
    )
    pieces = olc.Pulse(9, duration=0.03, detuning=5) + olc.Pulse(9, duration=0.07, phase=2.0)
    assert distance(final(composite), plain_final_state(SITE, pieces)) < 1e-8


@pytest.mark.parametrize("state", "ge")
def test_the_passage_of_the_reference(state):
    case = LAB["sequences"]["passage"]
    site = olc.JILA.site(LAB["sequences"]["modes"])
    states = [final(PASSAGE, site, state=state, detuning=d) for d in case["detunings"]]
    assert qutip.expect(BASIS.excitation(), states) == pytest.approx(
        case[f"from_{state}"], abs=1e-8
    )


@pytest.mark.parametrize("noise", [None, olc.Noise(dephasing=0.4)])
def test_steps_give_any_solver_the_whole_sequence(noise):
    own = olc.Evolution(
        0.1, qutip.QobjEvo([BASIS.spin("x"), lambda t: np.sin(t)]), 0.5 * BASIS.spin("-")
    )
    sequence = HALF + ECHO + PASSAGE + gate_of(olc.Rotation(1, 2)) + own
    state = BASIS.ground_state().proj()
    steps = olc.steps(SITE, sequence, detuning=0.6, noise=noise)
    assert [step.segment for step in steps] == list(sequence)
    for step in steps:
        if step.unitary is not None:
            assert step.hamiltonian is None
            assert step.duration == 0
            assert step.c_ops == []
            state = step.unitary @ state @ step.unitary.dag()
        else:
            H = (
                pickle.loads(pickle.dumps(step.hamiltonian))
                if step.segment == PASSAGE
                else step.hamiltonian
            )
            options = TIGHT | {"max_step": step.max_step}
            state = qutip.mesolve(
                H, state, [0, step.duration], step.c_ops, options=options
            ).final_state
    assert distance(state, final(sequence, detuning=0.6, noise=noise)) < 1e-8


@pytest.mark.parametrize(
    "segment, message",
    [
        (olc.Gate(qutip.sigmax()), r"segment 1, Gate\(<Qobj 2x2>\).*dims"),
        (olc.Gate(lambda site, basis: basis.spin("x")), r"segment 1, Gate.*not unitary"),
        (olc.Gate(lambda site, basis: None), r"segment 1, Gate.*returned None"),
        (olc.Gate(lambda site, basis: np.eye(8)), r"segment 1, Gate.*must return a Qobj"),
        (olc.Gate(lambda t: 1), r"segment 1, Gate.*\(site, basis\)"),
        (olc.Gate(lambda site, basis: np.nan * basis.number()), r"segment 1, Gate.*not unitary"),
        (olc.Evolution(1, qutip.sigmaz()), r"segment 1, Evolution.*hamiltonian.*dims"),
        (olc.Evolution(1, lambda site, basis: None), r"segment 1, Evolution.*returned None"),
        (olc.Evolution(1, lambda s, basis: np.nan * basis.number()), r"segment 1.*not finite"),
        (olc.Evolution(1, c_ops=lambda site, basis: "x"), r"segment 1, Evolution.*c_ops"),
    ],
)
def test_a_faulty_segment_is_named(segment, message):
    with pytest.raises((TypeError, ValueError), match=message):
        final(HALF + segment)
    with pytest.raises((TypeError, ValueError), match=message):
        olc.spectrum(olc.Ensemble(olc.JILA, 3, seed=1), HALF + segment, [0.0])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: olc.Gate(2 * qutip.sigmax()), "Gate is not unitary"),
        (lambda: olc.Gate(qutip.basis(2, 0)), "Gate is a ket"),
        (lambda: olc.Gate(qutip.liouvillian(qutip.sigmax())), "changes the trace"),
        (lambda: olc.Gate((-qutip.lindblad_dissipator(qutip.sigmam())).expm()), "positive"),
        (lambda: olc.Gate(np.eye(2)), "must be a Qobj"),
        (lambda: olc.Evolution(1, hamiltonian=3), "hamiltonian of an Evolution"),
        (lambda: olc.Pulse(5, area=1, phase=lambda x: 1j), r"Pulse's phase must return"),
        (lambda: olc.Pulse(5, area=1, detuning=lambda x: None), r"Pulse's detuning must return"),
        (lambda: olc.Pulse(5, area=1, detuning=[1.0]), "two or more samples"),
        (lambda: 0 * ECHO, "repetitions must be 1 or more"),
        (lambda: 2.5 * ECHO, "repetitions must be an integer"),
        (lambda: 10**12 * ECHO, "repeat it fewer times"),
        (lambda: final(HALF, state="x"), "state must be 'g', 'e'"),
        (lambda: final(HALF, state=lambda site, basis: 1), "must return a ket"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        make()


@pytest.mark.parametrize(
    "thing",
    [
        olc.JILA,
        olc.NTSC.anharmonic(),
        olc.JILA.replace(species=olc.SR88),
        olc.JILA.replace(scattering=olc.MBSED_FIT, calibration="site"),
        olc.JILA.replace(species=olc.YB171, scattering=olc.Scattering(1, 2, 3, 4)),
        olc.rabi(5, envelope="hann"),
        HALF + 200 * ECHO + olc.Pulse(5, area=1, detuning=[-1, 0, 2], collisions=False),
        7 * HALF,
    ],
)
def test_a_repr_is_short_and_can_be_pasted_back(thing):
    assert eval(repr(thing), vars(olc)) == thing
    assert len(repr(thing)) < 200
    assert thing._repr_html_().count("<tr>") < 30


def test_tables_show_the_numbers_and_keep_text_as_text():
    assert "200 times" in (200 * ECHO)._repr_html_()
    assert "1.5 uK" in olc.JILA._repr_html_()
    assert "&lt;lambda&gt;" in (HALF + olc.Gate(lambda site, basis: None))._repr_html_()


def test_the_labels_of_adjacent_pulses_do_not_overlap():
    pulse = olc.Pulse(50, area=np.pi / 2, detuning=-2)
    fig, ax = (pulse + olc.Dark(0.1) + pulse.replace(phase=1) + pulse + pulse).plot()
    fig.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 4
    assert boxes[-1].x1 < ax.get_window_extent().x1
    assert all(box.x1 < following.x0 for box, following in itertools.pairwise(boxes))


def test_the_plot_shows_chirps_and_own_segments():
    sequence = (
        gate_of(HALF) + PASSAGE + olc.Dark(0.1, detuning=2) + olc.Evolution(0.1, BASIS.number())
    )
    fig, ax = sequence.plot()
    assert {text.get_text() for text in ax.texts} == {"Gate", "+2 Hz", "Evolution"}
    courses = {other.get_ylabel(): other.lines[0].get_ydata() for other in fig.axes[1:]}
    assert courses["detuning (Hz)"][[0, -1]] == pytest.approx([-30, 30])
    assert courses["phase (rad)"][-1] == pytest.approx(0.7)
