"""Mean field and the cumulant expansion, site by site."""

import numpy as np
import pytest
from harness import line_of
from helpers import BEYOND, JILA, approximate, listed, random_site
from hypothesis import given
from hypothesis import strategies as st

import qutip_olc as olc
from qutip_olc.engines.closures import _equations as _moments
from qutip_olc.engines.closures import _in_lanes

pytestmark = approximate
UNCHECKED = {"method_error": False}
ALL_NOISE = olc.Noise(dephasing=0.3, laser_dephasing=0.4, decay=0.2, pair_loss=True)
SEQUENCES = [
    olc.ramsey(0.4, first_area=1.1, pulses="ideal"),
    olc.spin_echo(0.4, first_area=2.0, rabi_frequency=6, phase=0.4),
    olc.ramsey(0.2, rabi_frequency=4, pulses="interacting"),
    olc.Pulse(2, duration=0.4, envelope="blackman", phase=0.3, detuning=0.2) + olc.Dark(0.1),
]


def line(atoms, sequence, method, noise=None, detunings=(-0.7, 0.3)):
    result = olc.spectrum(atoms, sequence, detunings, method=method, noise=noise, options=UNCHECKED)
    return np.array([result.excitation, result.atom_number])


@pytest.mark.parametrize("method", ["mean_field", "cumulant"])
@pytest.mark.parametrize("case", BEYOND["closures"], ids=lambda case: case["sequence"])
def test_reference(case, method):
    clock = olc.JILA.replace(scattering=olc.SR87.scattering.replace(beta_ee=case["beta_ee"]))
    noise = olc.Noise(dephasing=case["dephasing"], pair_loss=bool(case["beta_ee"]))
    atoms = olc.Ensemble.from_modes(clock, [case["modes"]])
    sequence = eval("olc." + case["sequence"])
    got = line(atoms, sequence, method, noise, [case["detuning"]])
    np.testing.assert_allclose(got[:, 0], list(case[method].values()), atol=1e-6, rtol=0)


@pytest.mark.parametrize("noise", [None, ALL_NOISE])
@pytest.mark.parametrize("sequence", SEQUENCES, ids=range(4))
def test_cumulants_are_exact_for_two_atoms_and_mean_field_is_not(sequence, noise):
    atoms = olc.Ensemble.from_sites([random_site(2).replace(detunings=[0.2, -0.1])])
    exact = line(atoms, sequence, "exact", noise)
    np.testing.assert_allclose(line(atoms, sequence, "cumulant", noise), exact, atol=1e-7)
    assert np.abs(line(atoms, sequence, "mean_field", noise) - exact).max() > 1e-4


@given(st.integers(0, 999), st.integers(3, 5), st.sampled_from(["mean_field", "cumulant"]))
def test_the_order_of_the_atoms_does_not_matter(seed, n, method):
    site = random_site(n, seed)
    order = np.random.default_rng(seed).permutation(n)
    pairs = {k: getattr(site, k)[np.ix_(order, order)] for k in ("J", "C", "X", "loss_rates")}
    lines = [
        line(olc.Ensemble.from_sites([s]), olc.rabi(5), method, ALL_NOISE)
        for s in (site, site.replace(rabi_factors=site.rabi_factors[order], **pairs))
    ]
    np.testing.assert_allclose(*lines, atol=1e-8)


def test_each_order_gains_a_power_of_the_time():
    atoms = olc.Ensemble.from_sites([random_site(4)])

    def error(method, time):
        sequence = olc.ramsey(time, first_area=1.0, pulses="ideal", phase=0.7)
        return abs(
            line(atoms, sequence, method, None, [0])[0]
            - line(atoms, sequence, "exact", None, [0])[0]
        )

    assert error("mean_field", 0.01) / error("mean_field", 0.005) == pytest.approx(4, rel=0.1)
    assert error("cumulant", 0.02) / error("cumulant", 0.01) > 7


def test_observables_of_two_atoms():
    atoms = listed(olc.JILA, 2, 2)
    names = ["excitation", "contrast", "ramsey_contrast", "atom_number"]
    sequence = olc.Pulse(5, area=1.5) + olc.Dark(1.0)
    times = [0, 0.02, 0.5, 1.0]
    for e_ops, noise in ((names, ALL_NOISE), (["spin_squeezing"], olc.Noise(dephasing=0.1))):
        exact, closed = (
            olc.expect(atoms, sequence, e_ops, times=times, detuning=0.3, noise=noise, method=m)
            for m in ("exact", "cumulant")
        )
        np.testing.assert_allclose(closed.expect, exact.expect, atol=1e-7)


@pytest.mark.parametrize(
    "method, e_ops, keywords, message",
    [
        ("cumulant", "entanglement_entropy", {}, "'entanglement_entropy' needs.*method='exact'"),
        ("mean_field", "spin_squeezing", {}, "'spin_squeezing' needs.*method='cumulant'"),
        ("cumulant", olc.FullBasis(3).spin("x"), {}, "your own operator"),
        ("cumulant", "contrast", {"c_ops": [olc.FullBasis(3).spin("x")]}, "operators in c_ops"),
        ("mean_field", "contrast", {"options": {"solver": "mcsolve"}}, "no engine or solver"),
    ],
)
def test_what_a_closure_cannot_give_is_refused_by_name(method, e_ops, keywords, message):
    with pytest.raises(ValueError, match=message):
        olc.expect(olc.Ensemble(JILA, 3, 1), SEQUENCES[0], e_ops, method=method, **keywords)


@pytest.mark.parametrize(
    ("n", "noise"), [(5, olc.Noise(laser_dephasing=0.5)), (37, olc.Noise(0.3, 0.2, 0.4, True))]
)
def test_the_compiled_cumulants_equal_those_in_numpy(n, noise, monkeypatch):
    atoms = olc.Ensemble.from_modes(olc.JILA, olc.JILA.sample_modes(n, 1, seed=1))
    sequence = olc.Pulse(20, area=2.0, collisions=False) + olc.Dark(0.02) + olc.Pulse(30, area=1.0)
    given = {"method": "cumulant", "noise": noise, "options": {"method_error": False}}
    lines = []
    for least_work in (0, np.inf):
        monkeypatch.setattr(_moments, "_COMPILED_FROM", least_work)
        lines.append(olc.spectrum(atoms, sequence, [-1, 2], **given).excitation)
    np.testing.assert_allclose(*lines, rtol=0, atol=1e-12)


@approximate
@pytest.mark.parametrize("noise", [None, ALL_NOISE])
@pytest.mark.parametrize("closure", ["mean_field", "cumulant"])
def test_the_compiled_lanes_equal_the_matrix_products(closure, noise, monkeypatch):
    sites = [random_site(5, seed).replace(detunings=np.linspace(-0.2, 0.3, 5)) for seed in (1, 2)]
    sequence = olc.Pulse(3, area=1.0, envelope="blackman") + olc.Dark(0.05) + olc.Pulse(4, area=2.0)
    detunings = np.linspace(-2, 2, 11)
    assert _in_lanes.runs_in_lanes(1, 5, len(sites) * len(detunings))
    compiled = line_of(sites, sequence, closure, detunings, noise=noise)
    monkeypatch.setattr(_in_lanes, "_MOST_ATOMS", 0)
    plain = line_of(sites, sequence, closure, detunings, noise=noise)
    np.testing.assert_allclose(compiled, plain, rtol=0, atol=1e-8)
