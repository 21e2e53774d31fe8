"""The moments of the total spin by name, and observables that are arrays."""

import csv
import itertools
import json

import numpy as np
import pytest
import qutip
from helpers import (
    DATA,
    JILA,
    approximate,
    assert_coverage,
    listed,
    on_atom,
    plain_final_state,
    random_ket,
    random_site,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import qutip_olc as olc
from qutip_olc.dynamics._named import NOISES, value_and_slopes
from qutip_olc.spins._collective_moments import moments_of_ket

TWISTING = json.loads((DATA / "reference-outside.json").read_text())["noisy_twisting"]
HALF = olc.Rotation(np.pi / 2)
TWIST = olc.Rotation(1.2) + olc.Dark(0.25) + olc.Rotation(0.4, phase=1.0)
MOMENTS = ["Sx", "Sy", "Sz", "projection_noise", "cloud_squeezing"]
LOSS = olc.Noise(pair_loss=True)
SITES = [random_site(2, seed=1), random_site(3, seed=2), random_site(3, seed=3)]


def plain_moments(sites, loss):
    """Return the five from their definitions, with plain QuTiP and a search over directions."""
    levels = 3 if loss else 2
    e, g = qutip.basis(levels, 0), qutip.basis(levels, 1)
    up = e * g.dag()
    of_one_atom = [(up + up.dag()) / 2, (up - up.dag()) / 2j, (e.proj() - g.proj()) / 2]
    of_one_atom += [e.proj(), e.proj() + g.proj()]
    solved = []
    for site in sites:
        n = site.n_atoms
        jumps = []
        for i, j in itertools.combinations(range(n), 2) if loss else ():
            leaving = qutip.basis(3, 2) * e.dag()
            pair = on_atom(leaving, i, n) * on_atom(leaving, j, n)
            jumps.append(np.sqrt(site.loss_rates[i, j]) * pair)
        state = plain_final_state(site, TWIST, loss=jumps, levels=levels)
        solved.append((state, [sum(on_atom(op, i, n) for i in range(n)) for op in of_one_atom]))

    def mean(operator_from):
        return np.mean([qutip.expect(operator_from(*ops), state).real for state, ops in solved])

    *spin, excited, atoms = (mean(lambda *ops, k=k: ops[k]) for k in range(5))
    noise = mean(lambda x, y, z, n_e, n: (n_e - excited / atoms * n) ** 2) / atoms
    one, other = linalg.null_space([spin]).T

    def across(angle):
        a, b, c = np.cos(angle) * one + np.sin(angle) * other
        return mean(lambda x, y, z, *_: (a * x + b * y + c * z) ** 2)

    # This is a cosine of twice the angle, so three points give its least value.
    at_0, at_45, at_90 = across(0), across(np.pi / 4), across(np.pi / 2)
    middle = (at_0 + at_90) / 2
    least = middle - np.hypot(at_0 - middle, at_45 - middle)
    return [*spin, noise, atoms * least / np.dot(spin, spin)]


def final_values(result):
    return [values[-1] for values in result.expect]


@pytest.mark.parametrize(
    "loss, engine", [(False, "qutip"), (False, "kernel"), (True, "qutip"), (True, "lindblad")]
)
def test_moments_equal_plain_qutip(loss, engine):
    given = {"noise": LOSS if loss else None, "options": {"engine": engine}}
    result = olc.expect(olc.Ensemble.from_sites(SITES), TWIST, MOMENTS, **given)
    np.testing.assert_allclose(final_values(result), plain_moments(SITES, loss), atol=1e-7)


@pytest.mark.parametrize("loss", [False, True])
def test_the_cumulants_are_exact_for_pairs_and_evolve_has_the_same_names(loss):
    noise = LOSS if loss else None
    expected = plain_moments(SITES[:1], loss)
    pair = olc.expect(
        olc.Ensemble.from_sites(SITES[:1]), TWIST, MOMENTS, noise=noise, method="cumulant"
    )
    np.testing.assert_allclose(final_values(pair), expected, atol=1e-7)
    alone = olc.evolve(SITES[0], TWIST, e_ops=[*MOMENTS, "spin_squeezing"], noise=noise)
    np.testing.assert_allclose(final_values(alone), [*expected, expected[-1]], atol=1e-7)
    assert list(alone.e_data) == [*MOMENTS, "spin_squeezing"]


@approximate
@pytest.mark.parametrize("method", ["exact", "cumulant", "collective"])
def test_atoms_without_collisions_have_the_noise_of_a_coin(method):
    free = JILA.replace(scattering=olc.Scattering(0, 0, 0, 0), misalignment=0)
    atoms = olc.Ensemble(free, olc.Poisson(1.5), seed=1)
    names = ["excitation", "projection_noise"]
    result = olc.expect(atoms, olc.Rotation(1.1), names, method=method, n_samples=400)
    p, noise = final_values(result)
    assert noise == pytest.approx(p * (1 - p), abs=3 * result.expect_error[1][-1] + 1e-9)


@approximate
def test_noisy_twisting_agrees_with_published_closed_forms():
    atoms = olc.Ensemble.from_sites([olc.SpinModel(0, 0, -1, [1] * 20)])
    given = {"times": TWISTING["times"], "noise": olc.Noise(dephasing=0.3, decay=0.5)}
    names = ["spin_squeezing", "cloud_squeezing"]
    exact, closure = (
        olc.expect(atoms, HALF + olc.Dark(0.2), names, method=method, **given)
        for method in ("exact", "cumulant")
    )
    np.testing.assert_allclose(exact.expect, [TWISTING["spin_squeezing"]] * 2, atol=6e-5)
    true_errors = np.abs(np.subtract(closure.expect, exact.expect))
    assert true_errors.max() > 0.05
    assert (closure.method_error >= true_errors).all()


@approximate
def test_mean_field_gives_the_spin_and_refuses_the_noise():
    atoms = listed(JILA, 5, 3)
    exact, closure = (
        olc.expect(atoms, HALF + olc.Dark(0.03), MOMENTS[:3], method=method)
        for method in ("exact", "mean_field")
    )
    assert (np.abs(np.subtract(closure.expect, exact.expect)) <= closure.method_error).all()
    assert np.max(closure.method_error) < 0.02
    with pytest.raises(ValueError, match="'projection_noise' needs correlations"):
        olc.expect(atoms, HALF, "projection_noise", method="mean_field")


def test_squeezing_with_loss_needs_no_matrix_of_the_whole_space(monkeypatch):
    monkeypatch.setenv("QUTIP_OLC_MEMORY_GB", "0.4")
    atoms = listed(olc.JILA, 9, 1)
    result = olc.expect(atoms, HALF + olc.Dark(0.01), "spin_squeezing", times=[0.01], noise=LOSS)
    assert result.expect[0][0] == pytest.approx(1, abs=0.1)


@given(st.integers(0, 10**6), st.sampled_from(NOISES))
def test_the_slopes_of_the_noises_equal_finite_differences(seed, name):
    basis = olc.LossBasis(2)
    mean = moments_of_ket(random_ket(basis, seed).full().ravel(), basis).flat
    _, slopes = value_and_slopes(name, mean)
    steps = 1e-7 * np.eye(len(mean))
    ups, downs = ([value_and_slopes(name, mean + s)[0] for s in both] for both in (steps, -steps))
    differences = np.subtract(ups, downs) / 2e-7
    np.testing.assert_allclose(slopes, differences, atol=1e-5 * np.abs(slopes).max())


def test_trajectories_give_the_noise_of_the_mixed_state():
    noise = olc.Noise(dephasing=2.0)
    names = ["projection_noise", "contrast"]
    exact = final_values(olc.evolve(SITES[1], TWIST, e_ops=names, noise=noise))
    options = {"solver": "mcsolve", "ntraj": 150, "seed": 1}
    jumps = olc.evolve(SITES[1], TWIST, e_ops=names, noise=noise, options=options)
    errors = np.array(jumps.expect_error)[:, -1]
    assert (errors > 1e-3).all()
    assert (np.abs(np.subtract(final_values(jumps), exact)) < 3 * errors).all()


@pytest.mark.slow
def test_the_error_bars_of_the_noises_cover_the_truth():
    """The paper's lengths and six atoms make this a strong twist."""

    def run(seed, n_samples):
        atoms = olc.Ensemble(JILA, {1: 1, 3: 1, 6: 1}, seed=seed)
        return olc.expect(atoms, TWIST, list(NOISES), n_samples=n_samples)

    truth = final_values(run(1000, 10_000))
    runs = [run(seed, 120) for seed in range(100)]
    for k in range(2):
        deviations = np.array([one.expect[k][-1] - truth[k] for one in runs])
        assert_coverage(deviations, np.array([one.expect_error[k][-1] for one in runs]))


def counts(site, basis):
    """The chance of each number of excited atoms, up to three."""
    n_excited = (basis.excitation().diag() * basis.n).round().astype(int)
    return lambda t, ket: np.bincount(n_excited, np.abs(ket.full().ravel()) ** 2, minlength=4)


def first_atom(site, basis):
    return lambda t, state: state.ptrace(0)


def test_arrays_and_qobjs_are_averaged_printed_and_saved(tmp_path):
    e_ops = {"counts": counts, "atom": first_atom, "Sz": "Sz"}
    result = olc.expect(olc.Ensemble.from_sites(SITES), TWIST, e_ops)
    states = [plain_final_state(site, TWIST) for site in SITES]
    atom = qutip.Qobj(result.expect[1][-1], dims=result.dims[1])
    assert (atom - sum(state.ptrace(0) for state in states) / 3).norm() < 1e-7
    assert result.expect[0].shape == (4, 4)
    assert result.expect[0] @ np.arange(4) == pytest.approx(result.expect[2] + 8 / 6)
    assert "atom: a Qobj of shape (2, 2)" in repr(result)
    result.save(tmp_path / "r.json")
    loaded = olc.load(tmp_path / "r.json")
    assert loaded.expect[1].tolist() == result.expect[1].tolist()
    assert loaded.dims == result.dims
    loaded.to_csv(tmp_path / "r.csv")
    assert '"Im atom[0, 1]"' in (tmp_path / "r.csv").read_text()
    assert len(loaded.plot()[1].get_legend().get_texts()) == 4 + 8 + 1


@approximate
def test_an_array_resumes_from_a_checkpoint(tmp_path):
    def run(n_samples, **options):
        atoms = olc.Ensemble(JILA, 2, seed=1)
        return olc.expect(atoms, TWIST, [counts, *NOISES], n_samples=n_samples, options=options)

    run(32, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(run(48, checkpoint=tmp_path / "run").expect[0], run(48).expect[0])


def test_shapes_that_differ_between_sites_are_refused():
    with pytest.raises(ValueError, match=r"shape \(8, 8\) on a site of 3 atoms.*pad it"):
        olc.expect(olc.Ensemble.from_sites(SITES), TWIST, lambda s, b: lambda t, ket: ket.proj())


def test_the_state_of_a_truncation_has_no_estimate_of_its_error():
    result = olc.expect(
        listed(JILA, 5, 2), TWIST, lambda s, b: lambda t, ket: ket.proj(), truncation=0
    )
    assert result.expect[0].shape == (4, 6, 6)


def test_a_linear_function_is_averaged_over_trajectories():
    atoms = olc.Ensemble(JILA, {1: 1, 2: 1}, seed=1)
    given = {"noise": olc.Noise(dephasing=5), "n_samples": 40}
    by_jumps = olc.expect(atoms, TWIST, first_atom, options={"solver": "mcsolve"}, **given)
    mixed = olc.expect(atoms, TWIST, first_atom, **given)
    assert (abs(by_jumps.expect[0] - mixed.expect[0]) <= 4 * by_jumps.expect_error[0] + 1e-9).all()


def test_each_part_of_a_complex_value_has_its_own_error(tmp_path):
    e_ops = {"S+": lambda site, basis: basis.spin("+"), "Sx": "Sx", "Sy": "Sy"}
    olc.expect(olc.Ensemble(JILA, 3, seed=1), TWIST, e_ops, n_samples=32).to_csv(tmp_path / "r.csv")
    *_, last = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert float(last["Re S+_error"]) == pytest.approx(float(last["Sx_error"]))
    assert float(last["Im S+_error"]) == pytest.approx(float(last["Sy_error"]))


def test_rows_at_one_time_say_which_is_before_the_pulse():
    rows = repr(olc.expect(listed(JILA, 2, 1), HALF + olc.Dark(0.1), "Sz")).splitlines()
    assert rows[2].split() == ["0", "before", "-1"]
    assert rows[3].split()[:2] == ["0", "after"]


def test_moments_without_a_matrix_equal_those_of_the_operators():
    basis = olc.FullBasis(12)
    ket = random_ket(basis)
    operators = [basis.spin(axis) for axis in "xyz"] + [basis.number()]
    mean, products = moments_of_ket(ket.full().ravel(), basis)
    np.testing.assert_allclose(mean, qutip.expect(operators, ket), atol=1e-12)
    expected = [[(a @ ket).overlap(b @ ket).real for a in operators] for b in operators]
    np.testing.assert_allclose(products, expected, atol=1e-11)
