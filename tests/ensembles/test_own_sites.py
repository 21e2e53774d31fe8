"""Each atom's own line offset, and ensembles of the user's spin models."""

import numpy as np
import pytest
import qutip
from helpers import (
    PLAIN,
    approximate,
    assert_coverage,
    plain_final_state,
    plain_hamiltonian,
    random_site,
)

import qutip_olc as olc

SCAN = [
    *(olc.ramsey(0.3, first_area=1, pulses=p, rabi_frequency=20) for p in ("ideal", "free")),
    olc.rabi(3),
    olc.spin_echo(0.2, rabi_frequency=20),
]
RAMSEY = olc.ramsey(0.3, first_area=1, pulses="ideal")


def shifted(n, seed=0, scale=0.3):
    site = random_site(n, seed)
    weaker = {name: scale * getattr(site, name) for name in "JCX"}
    return site.replace(detunings=np.random.default_rng(seed).normal(0.1, 0.3, n), **weaker)


def uniform(n, rng):
    return olc.SpinModel(0.3, rng.normal(1, 0.1) / n, 0.5 / n, [1] * n, detunings=0.2)


def test_the_hamiltonian_in_every_basis():
    site = shifted(4)
    whole = site.hamiltonian(0.2, 3)
    assert (whole - plain_hamiltonian(site, 0.2, 3)).norm("max") < 1e-12
    loss = site.hamiltonian(0.2, basis=olc.LossBasis(4))
    assert (loss - plain_hamiltonian(site, 0.2, levels=3)).norm("max") < 1e-12
    term = whole - site.replace(detunings=None).hamiltonian(0.2, 3)
    for basis in (olc.SectorBasis(4, 1), olc.DickeBasis(4)):
        own = site.hamiltonian(basis=basis) - site.replace(detunings=None).hamiltonian(basis=basis)
        assert (own - basis.isometry().dag() @ term @ basis.isometry()).norm("max") < 1e-12
    assert site.collective().detunings == pytest.approx([site.detunings.mean()] * 4)


@pytest.mark.parametrize(
    "engine, keywords",
    [
        ("qutip", {}),
        ("dense", {}),
        ("chebyshev", {}),
        ("sector", {"truncation": 2}),
        ("lindblad", {"noise": olc.Noise(dephasing=0.5, decay=0.2)}),
    ],
)
@pytest.mark.parametrize("sequence", SCAN)
def test_every_engine_equals_plain_qutip(engine, keywords, sequence):
    site = shifted(4)
    detunings = [-0.4, 0.1, 0.4]
    atoms = olc.Ensemble.from_sites([site])
    c_ops = keywords.get("noise", olc.Noise()).c_ops(site)
    line = olc.spectrum(atoms, sequence, detunings, options={"engine": engine}, **keywords)
    states = [plain_final_state(site, sequence, detuning, c_ops) for detuning in detunings]
    want = qutip.expect(olc.FullBasis(4).excitation(), states)
    np.testing.assert_allclose(line.excitation, want, atol=2e-8)


@pytest.mark.parametrize("keywords", [{"method": "collective"}, {"truncation": 1}])
@approximate
def test_smaller_spaces_equal_the_qutip_engine(keywords):
    atoms = olc.Ensemble.from_sites([shifted(5)])
    fast, plain = (
        olc.density_shift(atoms, SCAN[:3], options={"engine": engine}, **keywords).shift
        for engine in ("sector", "qutip")
    )
    np.testing.assert_allclose(fast, plain, atol=1e-6)


def test_first_order_is_the_limit_of_weak_collisions():
    def shifts(scale, method):
        atoms = olc.Ensemble.from_sites([shifted(4, scale=scale)])
        return olc.density_shift(atoms, SCAN[:3], method=method).shift

    ours, exact = (shifts(1e-2, m) - shifts(-1e-2, m) for m in ("first_order", "exact"))
    np.testing.assert_allclose(ours, exact, rtol=2e-3)


@pytest.mark.parametrize("sequence", SCAN[:3])
@pytest.mark.parametrize("method", ["exact", "first_order", "collective"])
def test_a_common_offset_moves_the_line_however_far(sequence, method):
    site = shifted(3, scale=0.1).replace(detunings=None)
    near, far = (
        olc.density_shift(olc.Ensemble.from_sites([s]), sequence, method=method).shift
        for s in (site, site.replace(detunings=47.0))
    )
    assert far - near == pytest.approx(47, abs=1e-6)


def test_a_list_of_any_sizes_is_averaged_exactly_and_saved_whole(tmp_path):
    sites = [shifted(2, 1), shifted(3, 2), uniform(3, np.random.default_rng(0)), shifted(1, 3)]
    atoms = olc.Ensemble.from_sites(sites)
    result = olc.density_shift(atoms, RAMSEY)
    assert result.shift_error == 0
    assert result.n_samples == 4
    assert atoms.site(2) == sites[2]

    def excited(detuning):
        states = (plain_final_state(site, RAMSEY, detuning) for site in sites)
        return sum(qutip.expect(olc.FullBasis(len(s.dims[0])).spin("z"), s) for s in states)

    assert excited(result.shift + 1e-3) == pytest.approx(excited(result.shift - 1e-3), abs=1e-8)
    assert excited(result.shift) > excited(result.shift + 0.1)
    result.save(tmp_path / "result.json")
    result.to_csv(tmp_path / "result.csv")
    assert olc.load(tmp_path / "result.json").ensemble == atoms
    assert "your sites" in str(result)
    assert result.plot()[1].lines


@pytest.mark.slow
def test_a_function_has_honest_error_bars():
    """Free atoms with offsets symmetric about 0.2 Hz have their line there."""

    def site(n, rng):
        return olc.SpinModel(0, 0, 0, [1] * n, detunings=rng.normal(0.2, 0.1, n))

    given = {"n_samples": 40, "options": PLAIN}
    runs = [
        olc.density_shift(olc.Ensemble.from_sites(site, {1: 1, 3: 1}, seed), RAMSEY, **given)
        for seed in range(100)
    ]
    assert_coverage(*np.transpose([(run.shift - 0.2, run.shift_error) for run in runs]))


def drawn(n, rng):
    return shifted(n, int(rng.integers(2**30)), scale=0.1)


@pytest.mark.slow
def test_a_function_with_workers_checkpoints_and_the_control_variate(tmp_path):
    atoms = olc.Ensemble.from_sites(drawn, olc.Poisson(1, tail=0.05), seed=1)
    first = olc.density_shift(atoms, RAMSEY, n_samples=100, options={"checkpoint": tmp_path / "c"})
    assert (
        olc.density_shift(atoms, RAMSEY, n_samples=100, options={"num_cpus": 2}).shift
        == first.shift
    )
    other = atoms.replace(sites=lambda n, rng: drawn(n, rng).replace(X=0.1))
    with pytest.raises(ValueError, match="other inputs"):
        olc.density_shift(other, RAMSEY, n_samples=100, options={"checkpoint": tmp_path / "c"})
    first.save(tmp_path / "result.json")
    assert olc.load(tmp_path / "result.json").shift == first.shift
    noisy = {"ensemble": atoms, "sequence": RAMSEY, "noise": olc.Noise(decay=0.1), "n_samples": 64}
    reduced, plain = (olc.density_shift(**noisy, options=o) for o in ({"engine": "qutip"}, PLAIN))
    assert reduced.stats["variance_reduction"]
    assert reduced.shift_error < plain.shift_error / 3
    assert abs(reduced.shift - plain.shift) < 4 * plain.shift_error


def test_hundreds_of_uniform_atoms_have_the_closed_form():
    n = 300
    C = 0.004
    X = 0.002
    atoms = olc.Ensemble.from_sites([olc.SpinModel(0.3, C, X, [1] * n, detunings=0.2)])
    result = olc.density_shift(atoms, RAMSEY)
    twist = np.arctan(np.cos(1) * np.tan(X * 0.3)) / 0.3
    assert result.shift == pytest.approx(0.2 + (n - 1) * (twist - C) / (2 * np.pi), abs=1e-6)
    z = olc.expect(atoms, RAMSEY[:2], [lambda site, basis: basis.spin("z"), "spin_squeezing"])
    assert z.expect[0][-1] == pytest.approx(-n / 2 * np.cos(1))
    assert z.expect[1][-1] < 1
    sampled = olc.density_shift(olc.Ensemble.from_sites(uniform, 200, 1), RAMSEY, n_samples=32)
    assert sampled.stats["engine"] == "sector"


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"noise": olc.Noise(dephasing=0.5)},
        {"extra_hamiltonian": lambda site, basis: basis.spin("z", [3, 0, 0])},
        {"extra_hamiltonian": olc.FullBasis(3).spin("z", [3, 0, 0])},
    ],
)
def test_the_dicke_basis_is_never_an_approximation(keywords):
    def mostly_uniform(n, rng):
        return uniform(n, rng) if rng.random() < 0.997 else shifted(n, scale=3)

    atoms = olc.Ensemble.from_sites(mostly_uniform if not keywords else uniform, 3, seed=4)
    count = 32 if keywords else 2000
    sites = [atoms.site(k) for k in range(count)]
    if not keywords:
        assert [site.detunings[0] == 0.2 for site in sites].index(False) > 106  # after the pilot
    barely = [
        site.replace(rabi_factors=site.rabi_factors + np.array([0, 0, 1e-12])) for site in sites
    ]
    got = olc.spectrum(atoms, RAMSEY, [0.5], n_samples=count, options=PLAIN, **keywords)
    want = olc.spectrum(olc.Ensemble.from_sites(barely), RAMSEY, [0.5], **keywords)
    assert got.excitation == pytest.approx(want.excitation, abs=1e-7)


@pytest.mark.slow
def test_the_collective_model_of_a_function_has_its_sampling_error():
    atoms = olc.Ensemble.from_sites(uniform, 2, seed=1)
    result = olc.density_shift(atoms, RAMSEY, method="collective", n_samples=32)
    mean = olc.Ensemble.from_sites([olc.SpinModel(0.3, 0.5, 0.25, [1, 1], detunings=0.2)])
    assert abs(result.shift - olc.density_shift(mean, RAMSEY).shift) < 4 * result.shift_error < 1e-3


LIST = olc.Ensemble.from_sites([shifted(2)])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: olc.Ensemble.from_sites(lambda n, rng: shifted(2), 3), "SpinModel of 2 atoms"),
        (lambda: olc.Ensemble.from_sites(lambda n, rng: None, 3), "must return a SpinModel"),
        (lambda: olc.Ensemble.from_sites(uniform), "n_atoms must be"),
        (lambda: olc.Ensemble.from_sites([]), "each of sites"),
        (lambda: olc.Ensemble.from_sites([shifted(2)], 3), "leave n_atoms out"),
        (lambda: olc.density_shift(LIST, RAMSEY).fractional_shift, "needs a clock"),
        (lambda: olc.fit_scattering(LIST, RAMSEY, {}), "needs a clock"),
        (lambda: shifted(2).replace(detunings=[1]), "one entry per atom"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
