"""Clouds, the few atom numbers that stand for many, and crowded sites."""

import itertools

import numpy as np
import pytest
from helpers import BEYOND, IDEAL, approximate
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, stats

import qutip_olc as olc
from qutip_olc.clock.harmonic._crowded import FermiGas
from qutip_olc.ensembles._occupation import mean_partners, occupied_shares

SPACING = olc.SR87.lattice_wavelength / 2
COLD = olc.Clock(nu_z=27e3, nu_r=30, T_z=100e-9, T_r=100e-9)


def test_shares_of_the_reference_cloud():
    case = BEYOND["cloud"]
    shares = occupied_shares(olc.Cloud(case["total"], case["widths"], SPACING, tail=1e-9))
    atoms = np.array([n * share for n, share in shares.items()])
    np.testing.assert_allclose(atoms[:3] / atoms.sum(), case["share_of_atoms_in_1_2_3"], rtol=1e-4)


@given(st.lists(st.floats(2e-6, 2e-5), min_size=1, max_size=3), st.floats(0.05, 30))
def test_partners_of_a_gaussian_cloud(widths, partners):
    sites = np.prod(2 * np.sqrt(np.pi) * np.array(widths) / SPACING)
    cloud = olc.Cloud(partners * sites, widths, SPACING, tail=1e-9)
    assert mean_partners(cloud) == pytest.approx(partners, rel=1e-4)


def test_equal_means_are_a_poisson_distribution():
    shares = (occupied_shares(n) for n in (olc.Cloud.from_means([[3, 3], [0, 3]]), olc.Poisson(3)))
    assert next(shares) == pytest.approx(next(shares))


def test_a_few_atom_numbers_stand_for_hundreds():
    cloud = olc.Cloud(100_000, 115e-6, SPACING)
    few, every = (
        olc.density_shift(
            olc.Ensemble(COLD.replace(T_r=1e-6), n),
            IDEAL,
            method="collective",
            options={"method_error": False},
        )
        for n in (cloud, olc.Cloud(20_000, 115e-6, SPACING))
    )
    assert len(few.stats["methods"]) < 20 < 150 < len(occupied_shares(cloud))
    listed = every.ensemble.replace(n_atoms=occupied_shares(every.ensemble.n_atoms))
    whole = olc.density_shift(
        listed, IDEAL, **every.settings | {"options": {"method_error": False}}
    )
    assert len(whole.stats["methods"]) > 3 * len(every.stats["methods"])
    assert every.shift == pytest.approx(whole.shift, rel=1e-4)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: olc.Cloud(1e4, 300), "for 300 µm use 300e-6"),
        (lambda: olc.Cloud(-1, 1e-4), "total must be above zero"),
        (lambda: olc.Cloud(1e4, [1e-4] * 4), "three axes"),
        (lambda: olc.Cloud.from_means([1, -1]), "zero or more"),
        (lambda: olc.Ensemble(COLD, olc.Cloud(1e9, 1e-6)), "on one site"),
        (lambda: olc.Ensemble.from_sites(print, olc.Cloud(9, 1e-4)), "needs its spacing"),
    ],
)
def test_bad_clouds(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_fermi_gas_against_a_full_enumeration():
    recoil = olc.SR87._recoil(olc.SR87.lattice_wavelength)
    clock = olc.Clock(nu_z=1700, nu_r=1000, T_z=3e-8, T_r=6e-8, depth=4250 / recoil)
    modes = [
        m for m in itertools.product(range(4), repeat=3) if 1000 * sum(m[:2]) + 1700 * m[2] < 2400
    ]
    weights = {
        m: np.exp(-constants.h / constants.k * (1000 * sum(m[:2]) / 6e-8 + 1700 * m[2] / 3e-8))
        for m in modes
    }
    sets = {
        frozenset(s): np.prod([weights[m] for m in s]) for s in itertools.combinations(modes, 4)
    }
    gas = FermiGas(clock._levels, 4)
    rng = np.random.default_rng(1)
    counts = dict.fromkeys(sets, 0)
    for _ in range(10_000):
        counts[frozenset(map(tuple, gas.site(rng).tolist()))] += 1
    expected = 10_000 * np.array(list(sets.values())) / sum(sets.values())
    assert len(sets) == 35
    assert stats.chisquare(list(counts.values()), expected).pvalue > 1e-3


@approximate
def test_five_hundred_degenerate_atoms():
    clock = COLD.replace(T_z=30e-9, T_r=30e-9)
    modes = clock.sample_modes(500, 200, seed=1)
    assert (modes[:7] == clock.sample_modes(500, 7, seed=1)).all()
    assert all(len(np.unique(site, axis=0)) == 500 for site in modes[:5])
    energies = np.arange(400) * constants.h * 30 / (constants.k * 30e-9)
    potentials = np.linspace(-2, 2, 4001)[:, None]
    filled = np.arange(1, 401) / (1 + np.exp(energies - potentials))
    fermi = filled[np.argmin(abs(filled.sum(axis=1) - 500))] @ np.arange(400) / 500
    assert modes[..., :2].sum(axis=2).mean() == pytest.approx(fermi, rel=0.01)
    assert fermi > 1.1 * 2 / np.expm1(energies[1])  # Boltzmann's mean
