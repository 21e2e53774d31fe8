"""Starting states, own segments, chirps and locks in averages, against one site at a time."""

import numpy as np
import pytest
import qutip
from helpers import LAB, PASSAGE, PLAIN, approximate, listed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import qutip_olc as olc

HALF = olc.Rotation(np.pi / 2)
RAMSEY = olc.ramsey(0.1, first_area=1.0)
CHIRP = olc.Pulse(6, area=2.0, detuning=[-8.0, 1.0, 9.0], phase=lambda x: np.sin(3 * x))
ECHOES = (
    HALF + 60 * (olc.Dark(0.002) + olc.Pulse(300, area=3.0, phase=1.4) + olc.Dark(0.001)) + HALF
)
QUICK = {"method_error": False}


def tilted(site, basis):
    return (0.9j * basis.spin("y")).expm() @ basis.ground_state()


def gate(area):
    def turn(site, basis):
        return (1j * area / site.reference_rabi_factor * basis.spin("x", site.rabi_factors)).expm()

    return olc.Gate(turn)


def twist(site, basis):
    return 5 * basis.spin("z") ** 2


def line_of(atoms, sequence, basis=None, **keywords):
    """The mean line, from `evolve` with QuTiP's integrators."""
    sites = [atoms.site(k) for k in range(len(atoms.modes))]
    has_loss = keywords.get("noise", olc.Noise()).pair_loss
    basis = basis or (olc.LossBasis if has_loss else olc.FullBasis)(sites[0].n_atoms)

    def line(detuning):
        given = {"detuning": detuning, "basis": basis, "options": {"method": "vern9"}} | keywords
        states = [olc.evolve(site, sequence, **given).final_state for site in sites]
        excited, alive = (
            sum(qutip.expect(op, states)) for op in (basis.excitation(), basis.number())
        )
        return excited * basis.n / alive

    return line


def flat_point(line, near, offset=1e-3):
    return optimize.brentq(
        lambda x: line(x + offset) - line(x - offset), near - 0.5, near + 0.5, xtol=1e-8
    )


SEQUENCES = {
    "ramsey": RAMSEY,
    "rabi": olc.rabi(4),
    "chirp": CHIRP,
    "free chirp": CHIRP.replace(collisions=False) + olc.Dark(0.1) + CHIRP.replace(collisions=False),
    "stepped": HALF + olc.Dark(0.1, detuning=1.5) + HALF,
}


@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.parametrize(
    "engine, noise",
    [
        ("dense", olc.Noise()),
        ("chebyshev", olc.Noise()),
        ("kernel", olc.Noise()),
        ("lindblad", olc.Noise(decay=1.0, dephasing=0.3)),
        ("qutip", olc.Noise(pair_loss=True)),
    ],
)
def test_every_engine_starts_from_e(name, engine, noise):
    atoms = listed(olc.JILA, 2 if noise.pair_loss else 3, 1)
    sequence = SEQUENCES[name]
    given = {"state": "e", "noise": noise}
    found = olc.spectrum(atoms, sequence, [-1.0, 2.0], options={"engine": engine}, **given)
    line = line_of(atoms, sequence, **given)
    assert found.excitation == pytest.approx([line(-1.0), line(2.0)], abs=1e-7)


@approximate
@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.parametrize("state", ["e", tilted])
def test_the_other_methods_where_they_are_exact(name, state):
    sequence = SEQUENCES[name]
    pair = listed(olc.JILA, 2, 1)
    atoms = listed(olc.JILA, 4, 1)
    noise = olc.Noise(decay=0.5, pair_loss=True)
    given = {"state": state, "options": QUICK}
    found = olc.spectrum(pair, sequence, [2.0], method="cumulant", noise=noise, **given)
    assert found.excitation == pytest.approx(
        line_of(pair, sequence, state=state, noise=noise)(2.0), abs=1e-7
    )
    found = olc.spectrum(atoms, sequence, [2.0], truncation=1, **given)
    expected = line_of(atoms, sequence, olc.SectorBasis(4, 1), state=state)(2.0)
    assert found.excitation == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("sequence", [*SEQUENCES.values(), PASSAGE])
@pytest.mark.parametrize("method", ["first_order", "mean_field"])
def test_weak_collisions_from_e_in_the_approximate_methods(sequence, method):
    weak = olc.JILA.replace(scattering=olc.Scattering(1, 20, -40, -30))
    modes = olc.JILA.sample_modes(3, 2, seed=1)
    atoms = olc.Ensemble.from_modes(weak, modes)
    free = olc.Ensemble.from_modes(weak.replace(scattering=olc.Scattering(0, 0, 0, 0)), modes)

    def line(ensemble, method):
        given = {"state": "e", "method": method, "options": QUICK}
        return olc.spectrum(ensemble, sequence, [-25.0, 2.0], **given).excitation

    effect = line(atoms, "exact") - line(free, "exact")
    assert line(free, method) == pytest.approx(line(free, "exact"), abs=1e-5)
    assert (
        np.abs(line(atoms, method) - line(free, method) - effect).max()
        < 0.02 * np.abs(effect).max()
    )


def test_the_reference_numbers():
    case = LAB["sequences"]
    atoms = olc.Ensemble.from_modes(olc.JILA, [case["modes"]])
    for state in "ge":
        line = olc.spectrum(atoms, PASSAGE, case["passage"]["detunings"], state=state)
        assert line.excitation == pytest.approx(case["passage"][f"from_{state}"], abs=1e-8)
    hyper = case["hyper_ramsey"]
    sequence = olc.PulseSequence(eval(text, vars(olc)) for text in hyper["segments"])
    assert olc.density_shift(atoms, sequence, extremum="dip").shift == pytest.approx(
        hyper["dip"], abs=1e-6
    )
    for keywords in ({}, {"extremum": "dip"}):
        found = olc.density_shift(atoms, sequence, lock="phase", **keywords)
        assert found.shift == pytest.approx(hyper["phase_lock"], abs=1e-6)


@settings(max_examples=10)
@given(
    st.sampled_from(
        [(olc.rabi(4), lock) for lock in ("peak", "fwhm", 1.5)]
        + [(RAMSEY, lock) for lock in ("fwhm", "phase")]
    ),
    st.sampled_from(["exact", "first_order", "collective"]),
)
def test_from_e_is_the_mirror_image_of_from_g(case, method):
    sequence, lock = case
    lengths = olc.SR87.scattering
    mirrored = olc.JILA.replace(scattering=lengths.replace(b_gg=lengths.b_ee, b_ee=lengths.b_gg))
    given = {"lock": lock, "method": method, "n_samples": 64, "options": QUICK}
    from_e = olc.density_shift(olc.Ensemble(olc.JILA, 3, seed=1), sequence, state="e", **given)
    from_g = olc.density_shift(olc.Ensemble(mirrored, 3, seed=1), sequence, **given)
    assert abs(from_e.shift) > 1e-3
    assert from_e.shift == pytest.approx(-from_g.shift, abs=1e-6)
    assert from_e.shift_error == pytest.approx(from_g.shift_error, rel=1e-2)
    assert from_e.excitation == pytest.approx(1 - from_g.excitation, abs=1e-6)
    assert from_e.stats["variance_reduction"] == from_g.stats["variance_reduction"]


def hyper_ramsey(light_shift, first_area=np.pi / 2):
    pulse = olc.Pulse(50, area=np.pi / 2, detuning=light_shift)
    last = pulse.replace(area=np.pi, phase=np.pi) + pulse
    return pulse.replace(area=first_area) + olc.Dark(0.1) + last


def test_hyper_ramsey_suppresses_the_light_shift_and_leaves_the_density_shift():
    aligned = olc.JILA.replace(misalignment=0, T_z=1e-7)
    alone = listed(aligned, 1, 1)
    pulse = olc.Pulse(50, area=np.pi / 2, detuning=2.0)
    plain = olc.density_shift(alone, pulse + olc.Dark(0.1) + pulse).shift
    small, large = olc.density_shift(
        alone, [hyper_ramsey(2.0), hyper_ramsey(4.0)], lock="phase"
    ).shift
    assert abs(small) < 0.01 * abs(plain)
    assert large / small == pytest.approx(8, rel=0.05)  # What is left is of the third order.
    atoms = listed(aligned, 4, 8)
    dense = olc.density_shift(atoms, hyper_ramsey(2.0), lock="phase").shift
    assert dense == pytest.approx(olc.density_shift(atoms, olc.ramsey(0.1)).shift, rel=0.1)


@pytest.mark.parametrize("noise", [olc.Noise(), olc.Noise(decay=1.0, pair_loss=True)])
def test_locks_from_e_against_a_root_search(noise):
    atoms = listed(olc.JILA, 2, 1)
    given = {"state": "e", "noise": noise}
    found = olc.density_shift(atoms, RAMSEY, **given).shift
    assert found == pytest.approx(flat_point(line_of(atoms, RAMSEY, **given), found), abs=2e-6)
    up, down = (
        line_of(atoms, RAMSEY[:2] + RAMSEY[2].replace(phase=p), **given)
        for p in (np.pi / 2, -np.pi / 2)
    )
    found = olc.density_shift(atoms, RAMSEY, lock="phase", **given).shift
    assert found == pytest.approx(
        optimize.brentq(lambda x: up(x) - down(x), -1, 1, xtol=1e-8), abs=1e-6
    )


def test_a_dip_between_the_lobes_of_a_rabi_line():
    atoms = listed(olc.JILA, 2, 1)
    sequence = olc.rabi(5, area=2.15 * np.pi)
    found = olc.density_shift(atoms, sequence, extremum="dip")
    assert found.excitation < 0.1
    assert found.shift == pytest.approx(flat_point(line_of(atoms, sequence), found.shift), abs=2e-6)


@pytest.mark.parametrize("lock", ["peak", "fwhm", "phase"])
@pytest.mark.parametrize("dark_time", [0.1, 1.5])
def test_gates_and_own_states_give_the_shift_of_rotations(lock, dark_time):
    atoms = listed(olc.JILA, 4, 2)
    dark = olc.Dark(dark_time)
    expected = olc.density_shift(atoms, olc.Rotation(0.6) + dark + HALF, lock=lock)
    with_gates = olc.density_shift(atoms, gate(0.6) + dark + gate(np.pi / 2), lock=lock)

    def prepared(site, basis):
        return olc.evolve(site, olc.Rotation(0.6), basis=basis).final_state

    from_state = olc.density_shift(atoms, dark + HALF, lock=lock, state=prepared)
    for found in (with_gates, from_state):
        assert found.shift == pytest.approx(expected.shift, abs=2e-6)
        assert found.excitation == pytest.approx(expected.excitation, abs=1e-7)


@approximate
@pytest.mark.parametrize(
    "keywords",
    [{"truncation": 1}, {"truncation": "auto"}, {"method": "collective"}, {"method": "auto"}],
)
def test_an_evolution_in_every_method_that_has_states(keywords):
    atoms = listed(olc.JILA, 5, 2)
    first = olc.Rotation(1.0)
    found = olc.density_shift(atoms, first + olc.Evolution(0.1, twist) + HALF, **keywords)
    exact = olc.density_shift(atoms, first + olc.Dark(0.1) + HALF, extra_hamiltonian=twist)
    assert (
        abs(found.shift - exact.shift) <= 1.01 * found.method_error + 2e-6 < 0.01 * abs(exact.shift)
    )


@approximate
@pytest.mark.parametrize("made_in", [olc.FullBasis(3), olc.DickeBasis(3), olc.SectorBasis(3, 1)])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"truncation": 1},
        {"method": "cumulant"},
        {"noise": olc.Noise(pair_loss=True)},
        {"method": "collective", "noise": olc.Noise(decay=0.3)},
    ],
)
def test_a_state_of_any_basis_serves_every_method(made_in, keywords):
    def line(state):
        given = {"state": state, "options": QUICK} | keywords
        return olc.spectrum(listed(olc.JILA, 3, 1), olc.Dark(0.1) + HALF, [1.0], **given).excitation

    ket = tilted(None, made_in)
    if isinstance(made_in, olc.SectorBasis):  # Its 2³ flat amplitudes could be those of FullBasis.
        with pytest.raises(ValueError, match="isometry"):
            line(ket)
        ket = made_in.isometry() @ ket
    assert line(3 * ket) == pytest.approx(line(tilted), abs=1e-7)
    assert line(ket.proj()) == pytest.approx(line(tilted), abs=1e-7)


@approximate
def test_a_closure_takes_a_mixed_product_state_and_many_atoms():
    impure = qutip.tensor(qutip.Qobj([[0.3, 0.2j], [-0.2j, 0.7]]), qutip.Qobj([[0.1, 0], [0, 0.9]]))
    pair = listed(olc.JILA, 2, 1)
    found = olc.expect(pair, RAMSEY, "excitation", state=impure, method="cumulant")
    assert found.expect[0][-1] == pytest.approx(line_of(pair, RAMSEY, state=impure)(0.0), abs=1e-7)

    atoms = listed(olc.JILA, 40, 1)
    given = {"method": "mean_field", "timeout": 1}
    ket = olc.DickeBasis(40).excited_state()
    found = olc.density_shift(atoms, RAMSEY, state=ket, extremum="dip", **given)
    expected = olc.density_shift(atoms, RAMSEY, state="e", **given)
    assert found.shift == pytest.approx(expected.shift, abs=1e-5)
    assert found.method_error == pytest.approx(expected.method_error, rel=0.05)


def test_an_uneven_state_keeps_uniform_sites_out_of_the_dicke_basis():
    site = olc.SpinModel(J=2.0, C=1.0, X=-3.0, rabi_factors=[1, 1, 1])
    state = (qutip.basis([2] * 3, [0, 1, 1]) + 2 * qutip.basis([2] * 3, [1, 1, 1])).unit()
    found = olc.spectrum(olc.Ensemble.from_sites([site]), RAMSEY, [1.0], state=state)
    final = olc.evolve(site, RAMSEY, state=state, detuning=1.0).final_state
    assert found.excitation == pytest.approx(qutip.expect(olc.FullBasis(3).excitation(), final))


@pytest.mark.parametrize(
    "sequence, keywords, message",
    [
        (
            RAMSEY,
            {"method": "cumulant", "state": qutip.ghz_state(3)},
            "product state.*method='exact'",
        ),
        (RAMSEY, {"method": "first_order", "state": tilted}, "only from state=.*method='exact'"),
        (gate(1) + RAMSEY, {"method": "mean_field"}, "Gate.*method='exact'"),
        (gate(1) + RAMSEY, {"method": "first_order"}, "Gate.*method='exact'"),
        (gate(1) + RAMSEY, {"options": {"engine": "dense"}}, "'qutip' or 'kernel'"),
        (RAMSEY, {"state": qutip.ghz_state(4)}, "no basis of 3 atoms"),
        (RAMSEY, {"state": 0 * qutip.ghz_state(3)}, "norm 0"),
        (RAMSEY, {"extremum": "valley"}, "extremum must be one of"),
        (olc.rabi(5), {"lock": "phase"}, "last dark time"),
        (olc.ramsey(0.1, phase=np.pi, pulses="ideal"), {}, "extremum='dip'"),
        (HALF + olc.Evolution(0.1, lambda s, b: b.spin("+")) + HALF, {}, "segment 1.*Hermitian"),
    ],
)
def test_what_cannot_be_done_says_why(sequence, keywords, message):
    with pytest.raises(ValueError, match=message):
        olc.density_shift(listed(olc.JILA, 3, 1), sequence, **keywords)


@pytest.mark.parametrize("engine", ["dense", "kernel", "qutip"])
def test_repeated_blocks_in_an_average(engine, monkeypatch):
    from qutip_olc.dynamics._system import System

    atoms = listed(olc.JILA, 3, 2)
    found = olc.spectrum(atoms, ECHOES, [-1.0, 3.0], options={"engine": engine}).excitation
    monkeypatch.setattr(System, "propagators", lambda *args: None)
    line = line_of(atoms, ECHOES, options={})
    assert found == pytest.approx([line(-1.0), line(3.0)], abs=1e-7)


def test_budgets_interleaving_and_fits_from_e():
    clock = olc.JILA
    given = {"state": "e", "lock": "phase", "n_samples": 64}
    three, two = (olc.Ensemble(clock, n, seed=1) for n in (3, 2))
    high, low = (olc.density_shift(atoms, RAMSEY, **given) for atoms in (three, two))
    both = olc.interleaved_shift(three, two, RAMSEY, **given)
    assert abs(both.difference - high.shift + low.shift) < 3 * both.difference_error
    budget = olc.shift_budget(three, RAMSEY, {"n_atoms": 0.1}, **given)
    assert budget.shift == high.shift
    assert budget.contributions["n_atoms"] == pytest.approx(0.1 * high.shift / 2, rel=0.05)

    fixed = listed(clock, 3, 4)
    excitations = np.array([0.8, 0.5, 0.2])
    scan = [olc.ramsey(0.1, first_area=clock.pulse_area(1 - p)) for p in excitations]
    shifts = olc.density_shift(fixed, scan, state="e").shift
    start = fixed.replace(clock=clock.replace(scattering=olc.Scattering(69.1, 74.6, -100, -100)))
    data = {"excitation": excitations, "shift": shifts, "shift_error": np.full(3, 1e-4)}
    fit = olc.fit_scattering(start, RAMSEY, data, state="e")
    assert [fit.scattering.b_eg, fit.scattering.b_ee] == pytest.approx([-169, -119], abs=0.05)


def test_a_fit_and_a_budget_through_a_gate():
    atoms = listed(olc.JILA, 2, 2)
    sequence = gate(1.0) + olc.Dark(0.1) + HALF
    data = {"shift": [olc.density_shift(atoms, sequence).shift], "shift_error": [1e-4]}
    start = atoms.replace(clock=olc.JILA.replace(scattering=olc.SR87.scattering.replace(b_ee=50)))
    fit = olc.fit_scattering(start, sequence, data, free=["b_ee"])
    assert fit.scattering.b_ee == pytest.approx(-119, abs=0.05)
    assert olc.density_shift(start, sequence, fit=fit).fit_error == pytest.approx(1e-4, rel=0.02)
    budget = olc.shift_budget(atoms, sequence, {"b_ee": fit.errors["b_ee"]})
    assert abs(budget.contributions["b_ee"]) == pytest.approx(1e-4, rel=0.02)


def test_a_flop_from_e():
    times = np.linspace(0, 0.02, 30)
    pulse = olc.Pulse(200, duration=0.02)
    flop = olc.expect(
        olc.Ensemble(olc.NTSC, 1, 1), pulse, "excitation", times=times, state="e", n_samples=400
    )
    data = {"time": times, "excitation": flop.expect[0], "excitation_error": np.full(30, 0.02)}
    fit = olc.fit_rabi_flop(olc.NTSC, data, state="e")
    assert fit.rabi_frequency == pytest.approx(200, rel=0.03)
    assert fit.model[0] == pytest.approx(1)
    assert fit._curve(times) == pytest.approx(fit.model, abs=1e-3)


def test_results_keep_the_new_inputs(tmp_path):
    atoms = listed(olc.JILA, 2, 1)
    basis = olc.FullBasis(2)
    channel = qutip.to_super((0.2j * basis.spin("x")).expm())
    sequence = (
        CHIRP
        + olc.Gate(channel)
        + olc.Dark(0.1, 2)
        + olc.Evolution(0.1, basis.spin("x"), [basis.spin("z")])
    )
    result = olc.spectrum(atoms, sequence, [1.0], state=tilted(None, basis))
    result.save(tmp_path / "a.json")
    loaded = olc.load(tmp_path / "a.json")
    assert loaded.sequence == sequence
    assert "from your state" in repr(loaded)
    again = olc.spectrum(loaded.ensemble, loaded.sequence, [1.0], **loaded.settings)
    assert again.excitation == pytest.approx(result.excitation, abs=1e-10)

    olc.spectrum(atoms, gate(1.0) + RAMSEY, [1.0]).save(tmp_path / "b.json")
    with pytest.raises(ValueError, match=r"turn is code.*pass it again"):
        olc.spectrum(atoms, olc.load(tmp_path / "b.json").sequence, [1.0])


@pytest.mark.parametrize(
    "first, second",
    [
        ({"state": "e"}, {}),
        ({}, {"state": "e"}),
        ({"state": tilted}, {"state": lambda site, basis: basis.ground_state()}),
        ({"extremum": "peak"}, {"extremum": "dip"}),
        ({"sequence": gate(1.0) + RAMSEY[1:]}, {"sequence": gate(1.1) + RAMSEY[1:]}),
        ({"sequence": CHIRP}, {"sequence": CHIRP.replace(phase=lambda x: x)}),
    ],
)
def test_a_checkpoint_knows_the_new_inputs(tmp_path, first, second):
    options = PLAIN | {"checkpoint": tmp_path / "run"}
    common = {"sequence": RAMSEY, "n_samples": 32, "options": options}
    atoms = olc.Ensemble(olc.JILA, 2, seed=1)
    if "state" in first and callable(first["state"]):
        common["sequence"] = RAMSEY[1:]
    shifts = [olc.density_shift(atoms, **common | first).shift for _ in range(2)]
    assert shifts[0] == shifts[1]
    with pytest.raises(ValueError, match="comes from other inputs"):
        olc.density_shift(atoms, **common | second)
