"""Sites with close pairs, and their weights, give the thermal means with far less scatter."""

import numpy as np
import pytest
import qutip
from helpers import PLAIN

import qutip_olc as olc
from qutip_olc.ensembles._close_sites import weighted_samples
from qutip_olc.spins._sites import pair_mean

DEEP = olc.LatticeClock(depth=300, waist=60e-6, T_z=1.7e-6, T_r=1.7e-6)
TUBE = olc.TriaxialClock(nu_x=300, nu_y=6e4, nu_z=7e4, T_x=2e-6, T_y=2e-6, T_z=2e-6)
VERTICAL = olc.LatticeClock(depth=15, waist=260e-6, T_z=100e-9, T_r=120e-9, gravity=9.796)
BOSONS = olc.JILA.replace(species=olc.SR88)
TWIST = olc.Rotation(np.pi / 2) + olc.Dark(0.3)


def weighted_mean(stratum, count, function):
    """The mean of a function of sites over weighted samples, and its standard error."""
    sites, weights = weighted_samples(stratum, range(count))
    values = function(sites.sites(0, weights.size)).reshape(weights.shape)
    samples = (weights * values).sum(axis=0)
    return samples.mean(), samples.std() / np.sqrt(count)


@pytest.mark.parametrize(
    "clock, n_atoms",
    [(olc.JILA, 2), (olc.JILA, 7), (DEEP, 3), (DEEP, 6), (TUBE, 2), (BOSONS, 5), (VERTICAL, 3)],
)
def test_the_weights_give_the_thermal_means(clock, n_atoms):
    (stratum,) = olc.Ensemble(clock, n_atoms, seed=1)._strata()
    exact = clock.collective_site(n_atoms)
    for function, wanted in [
        (lambda sites: np.ones(len(sites)), 1),
        (lambda sites: pair_mean(sites.J), exact.J[0, 1]),
        (lambda sites: pair_mean(sites.X), exact.X[0, 1]),
        (lambda sites: sites.X[:, 0, -1], exact.X[0, 1]),  # No place holds more close pairs.
        (lambda sites: sites.rabi_factors[:, 0], clock.mean_rabi_factor),
    ]:
        mean, error = weighted_mean(stratum, 640, function)
        assert abs(mean - wanted) < 4 * error < 0.35 * abs(wanted)


def test_few_samples_give_the_mean_cube_of_the_couplings():
    (stratum,) = olc.Ensemble(olc.JILA, 2, seed=1)._strata()
    cubes = olc.JILA._sites_of(olc.JILA.sample_modes(20, 10_000, seed=2)).X ** 3
    plain = pair_mean(cubes)
    mean, error = weighted_mean(stratum, 256, lambda sites: pair_mean(sites.X**3))
    assert abs(mean - plain.mean()) < 4 * np.hypot(error, plain.std() / 100)
    assert error < cubes[:, 0, 1:].std() / np.sqrt(256) / 5


def test_a_sample_depends_on_its_number_alone():
    (stratum,) = olc.Ensemble(DEEP, 3, seed=1)._strata()
    sites, weights = weighted_samples(stratum, range(50))
    later_sites, later_weights = weighted_samples(stratum, range(45, 50))
    np.testing.assert_allclose(later_weights, weights[:, 45:], rtol=1e-12)
    assert (later_sites.draws[:5] == sites.draws[45:50]).all()
    assert (later_sites.numbers[:5] == sites.numbers[45:50]).all()


def test_no_scattering_length_changes_the_sites():
    draws = [
        weighted_samples(olc.Ensemble(clock, 5, seed=1)._strata()[0], range(20))[0].draws
        for clock in (olc.JILA, olc.JILA.replace(scattering=olc.MBSED_FIT))
    ]
    assert (draws[0] == draws[1]).all()


def test_observables_agree_with_plain_sampling():
    atoms = olc.Ensemble(olc.JILA, {2: 1, 5: 1}, seed=1)
    weighted, plain = (
        olc.expect(atoms, TWIST, "contrast", times=[0.3], n_samples=count, options=options)
        for count, options in ((100, {}), (600, PLAIN))
    )
    both = np.hypot(weighted.expect_error[0], plain.expect_error[0])
    assert abs(weighted.expect[0] - plain.expect[0]) < 4 * both


def test_a_mean_state_is_that_of_the_ensembles_own_sites():
    atoms = olc.Ensemble(olc.JILA, 2, seed=1)
    e_ops = [lambda site, basis: lambda t, ket: ket.proj()]
    mean = olc.expect(atoms, TWIST, e_ops, n_samples=32).expect[0][-1]
    states = [olc.evolve(atoms.site(k), TWIST).final_state.proj() for k in range(32)]
    assert qutip.Qobj(mean).full() == pytest.approx(sum(states).full() / 32, abs=1e-7)


def test_a_flop_takes_no_weights():
    """Its scatter is that of the Rabi factors, to which weights would only add."""
    atoms = olc.Ensemble(olc.NTSC, 3, seed=1)
    flop = olc.Pulse(20, duration=0.1)
    default, plain = (
        olc.expect(atoms, flop, "excitation", n_samples=32, options=o) for o in ({}, PLAIN)
    )
    assert (default.expect[0] == plain.expect[0]).all()


def test_a_long_run_drops_weights_that_only_add_scatter(tmp_path):
    def run(n_samples, **options):
        return olc.density_shift(
            olc.Ensemble(olc.NTSC, 5, seed=1),
            olc.ramsey(0.08, first_area=1, pulses="ideal"),
            extra_hamiltonian=lambda site, basis: basis.spin("z", 6e-6 * site.energies),
            n_samples=n_samples,
            options=options,
        )

    path = tmp_path / "run"
    long = run(400, checkpoint=path)
    assert long.shift_error == pytest.approx(run(400, **PLAIN).shift_error, rel=0.15)
    assert run(420, checkpoint=path).shift == pytest.approx(run(420).shift, rel=1e-9)


def test_very_few_sites_are_plain_and_count_in_a_longer_run(tmp_path):
    def run(n_samples, **options):
        atoms = olc.Ensemble(olc.JILA, 3, seed=1)
        result = olc.expect(atoms, TWIST, "contrast", n_samples=n_samples, options=options)
        return result.expect[0][-1], result.expect_error[0][-1]

    with pytest.warns(olc.ApproximationWarning, match="only 4 sites"):
        assert run(4, checkpoint=tmp_path / "run") == run(4, **PLAIN)
    resumed, _ = run(64, checkpoint=tmp_path / "run")
    fresh, error = run(64)
    assert 0 < abs(resumed - fresh) < error


def test_a_site_that_pauli_forbids_is_replaced_and_has_no_weight():
    (stratum,) = olc.Ensemble(TUBE, 3, seed=1)._strata()
    sites, weights = weighted_samples(stratum, range(200))
    assert (weights == 0).any()
    assert TUBE._are_allowed(sites.draws).all()


@pytest.mark.filterwarnings("ignore:the error bars rest on only")
def test_the_error_bar_of_a_shift_from_few_sites_holds_the_close_pairs():
    def run(seed, n_samples):
        atoms = olc.Ensemble(olc.JILA, 3, seed)
        return olc.density_shift(atoms, olc.ramsey(0.1, first_area=1), n_samples=n_samples)

    truth = run(1000, 3000).shift
    runs = [run(seed, 12) for seed in range(40)]
    assert np.mean([abs(one.shift - truth) > 3 * one.shift_error for one in runs]) < 0.15
