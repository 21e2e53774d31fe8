import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import qutip
from helpers import JILA, NTSC, REFERENCE, approximate, clock_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, special, stats

import qutip_olc as olc
from qutip_olc.clock.harmonic._overlaps import overlaps

COLD = NTSC.replace(nu_r=8e3, T_r=1e-6, T_z=2e-6)


@pytest.mark.parametrize("row", REFERENCE["overlaps"])
def test_overlaps_match_the_reference(row):
    s, w = overlaps(np.array([row["n"], row["m"]]), np.array([row["m"], row["n"]]))
    np.testing.assert_allclose(s, row["s"], rtol=1e-10)
    np.testing.assert_allclose(w, row["w"], rtol=1e-10)


def positive_sums(n, m):
    """The textbook sums of positive terms, for n > m."""
    term = float(Fraction(math.comb(2 * n, n), 4**n)) / math.sqrt(2 * math.pi)
    s = []
    w = []
    for k in range(m + 1):
        s.append(term)
        w.append(term * (2 * k + 1) ** 2 / (n - k - 0.5))
        term *= ((k + 0.5) / (k + 1)) ** 2 * (m - k) / (n - k - 0.5)
    return math.fsum(s), 2 * (n - m) ** 2 * math.fsum(w)


@pytest.mark.parametrize(
    "n, m", [(1535, 1534), (1535, 0), (1536, 1535), (20000, 19999), (20000, 7), (20000, 9000)]
)
def test_overlaps_of_high_modes(n, m):
    np.testing.assert_allclose(
        np.ravel(overlaps(np.array([n]), np.array([m]))), positive_sums(n, m), rtol=1e-10
    )


@given(st.integers(0, 4000), st.integers(1, 4000))
def test_overlaps_of_any_modes(m, gap):
    found = np.ravel(overlaps(np.array([m]), np.array([m + gap])))
    np.testing.assert_allclose(found, positive_sums(m + gap, m), rtol=1e-10)


@pytest.mark.parametrize("case", REFERENCE["fixed_modes"])
def test_couplings_and_spectrum_match_the_reference(case):
    clock = clock_of(case["clock"])
    expected = case["first_site"]
    for name in ("depth_hz", "mean_rabi_factor", "rabi_spread"):
        assert getattr(clock, name) == pytest.approx(case[name], rel=1e-6)
    site = clock.site(case["modes"][0])
    for name in ("J", "C", "X", "rabi_factors"):
        np.testing.assert_allclose(getattr(site, name), expected[name], rtol=1e-6)
    H = site.hamiltonian(expected["detuning"], expected["rabi_frequency"])
    np.testing.assert_allclose(H.eigenenergies(), expected["eigenvalues"], rtol=1e-6)


@pytest.mark.parametrize("modes", [[(0, 1, 0), (2, 0, 1)], [(0, 0, 0), (3, 1, 0), (1, 1, 2)]])
def test_spin_model_has_the_spectrum_of_colliding_fermions(modes):
    clock = olc.NTSC
    n = len(modes)
    lengths = clock.scattering
    mass = clock.species.mass
    points, weights = np.polynomial.hermite.hermgauss(12)
    x, weights = points / np.sqrt(2), weights * np.exp(points**2) / np.sqrt(2)
    scales = np.sqrt(
        2 * np.pi * mass * np.array([clock.nu_r, clock.nu_r, clock.nu_z]) / constants.hbar
    )

    def along(order, scale, derivative):
        hermite = np.polynomial.Hermite.basis(order)
        values = scale * (hermite.deriv()(x) - x * hermite(x)) if derivative else hermite(x)
        return (
            values
            * np.exp(-(x**2) / 2)
            * np.sqrt(scale / (2**order * math.factorial(order) * np.sqrt(np.pi)))
        )

    def wave(mode, axis=None):
        return np.einsum("i,j,k->ijk", *(along(mode[a], scales[a], a == axis) for a in range(3)))

    volume = np.einsum("i,j,k->ijk", *(weights / scale for scale in scales))
    phi = np.array([wave(mode) for mode in modes])
    gradient = np.array([[wave(mode, axis) for axis in range(3)] for mode in modes])
    current = phi[:, None, None] * gradient - phi[None, :, None] * gradient[:, None]
    s_wave = np.einsum("axyz,bxyz,cxyz,dxyz,xyz->abcd", phi, phi, phi, phi, volume)
    p_wave = np.einsum("abvxyz,cdvxyz,xyz->abcd", current, current, volume)
    c = {
        (level, i): qutip.fdestroy(2 * n, 2 * i + k)
        for k, level in enumerate("eg")
        for i in range(n)
    }
    bohr = constants.value("Bohr radius")
    unit = np.pi * constants.hbar / mass
    b = {"ee": lengths.b_ee, "gg": lengths.b_gg, "eg": lengths.b_eg, "ge": lengths.b_eg}
    H = 0
    for (i, j, k, m), pair in itertools.product(np.ndindex(s_wave.shape), b):
        strength = 1.5 * unit * (b[pair] * bohr) ** 3 * p_wave[i, j, k, m]
        strength += (pair == "eg") * 4 * unit * lengths.a_eg * bohr * s_wave[i, j, k, m]
        H += strength * c[pair[0], i].dag() * c[pair[1], j].dag() * c[pair[1], m] * c[pair[0], k]
    filling = [(c["e", i].dag() * c["e", i] + c["g", i].dag() * c["g", i]).diag() for i in range(n)]
    kept = np.flatnonzero(np.all(np.equal(filling, 1), axis=0))
    fermions = np.linalg.eigvalsh(H.full()[np.ix_(kept, kept)])
    spins = clock.site(modes).hamiltonian().eigenenergies()
    np.testing.assert_allclose(spins - spins[0], fermions - fermions[0], atol=1e-9)


def test_conventions_describe_the_same_collisions():
    modes = NTSC.sample_modes(3, 1, 0)[0]
    lengths = olc.SR87.scattering
    a, b, c = (
        NTSC.replace(scattering=s).site(modes)
        for s in (lengths, lengths.to_convention("mbsed"), lengths.replace(convention="mbsed"))
    )
    for name in ("J", "C", "X", "loss_rates"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-12)
    np.testing.assert_allclose(c.X, 2 * a.X)
    np.testing.assert_allclose(a.loss_rates, 4 * 121**3 * np.abs(a.C / ((-119) ** 3 - 74.6**3)))


def test_rabi_factors_are_laguerre_polynomials_with_their_sign():
    recoil = constants.h * 429_228_004_229_873**2 / (2 * olc.SR87.mass * constants.c**2)
    x = recoil * np.sin(0.01) ** 2 / 250
    z = recoil * np.cos(0.01) ** 2 / 66e3
    expected = (
        np.exp(-(x + z) / 2) * special.eval_laguerre([1200, 20000], x) * special.eval_laguerre(2, z)
    )
    assert expected[0] < 0
    np.testing.assert_allclose(
        NTSC.site([(1200, 5, 2), (20000, 0, 2)]).rabi_factors, expected, rtol=1e-9
    )


def thermal_modes(clock):
    modes = np.array(list(itertools.product(range(45), range(45), range(6))))
    radial = clock.nu_r * (modes[:, 0] + modes[:, 1] + 1)
    axial = clock.nu_z * (modes[:, 2] + 0.5)
    weights = np.exp(-constants.h * (radial / clock.T_r + axial / clock.T_z) / constants.k)
    weights *= radial + axial < clock.depth_hz
    return modes, weights / weights.sum()


@pytest.mark.parametrize("quasi", [False, True])
def test_pairs_are_boltzmann_distributed_given_that_they_differ(quasi):
    modes, p = thermal_modes(COLD)
    if quasi:
        drawn = np.concatenate([COLD._draw_evenly(2, 1, b) for b in range(800)])
    else:
        drawn = COLD.sample_modes(2, 204_800, seed=1)
    assert (drawn[:, 0] != drawn[:, 1]).any(axis=1).all()
    expected = len(drawn) * p * (1 - p) / (1 - p @ p)  # the whole site is drawn again
    for atom in range(2):
        counts = np.bincount(drawn[:, atom] @ [270, 6, 1], minlength=len(modes))
        assert counts[p == 0].sum() == 0
        common = expected > 20
        chi2 = ((counts - expected)[common] ** 2 / expected[common]).sum()
        assert stats.chi2.sf(chi2, common.sum()) > 1e-3


@approximate
def test_collective_site_has_the_exact_thermal_means():
    clock = COLD.replace(depth=35, misalignment=0.1)
    modes, p = thermal_modes(clock)
    site = clock.site(modes[p > 0])
    weights = np.outer(p[p > 0], p[p > 0]) / (1 - p @ p)
    mean = clock.collective_site(3)
    for name in ("J", "C", "X"):
        assert getattr(mean, name)[0, 2] == pytest.approx(
            (weights * getattr(site, name)).sum(), rel=1e-10
        )
    assert mean.rabi_factors[0] == pytest.approx(p[p > 0] @ site.rabi_factors)


@given(st.integers(0, 2**64), st.integers(1, 6), st.integers(0, 40))
def test_site_k_does_not_depend_on_how_many_are_drawn(seed, n_atoms, k):
    modes = COLD.sample_modes(n_atoms, 50, seed)
    np.testing.assert_array_equal(COLD.sample_modes(n_atoms, k + 1, seed), modes[: k + 1])
    assert olc.Ensemble(COLD, n_atoms, seed).site(k) == COLD.site(modes[k])


def test_calibrations():
    modes = NTSC.sample_modes(4, 1, 0)[0]
    assert NTSC.site(modes).reference_rabi_factor == NTSC.mean_rabi_factor
    own = NTSC.replace(calibration="site").site(modes)
    assert own.reference_rabi_factor == pytest.approx(abs(own.rabi_factors.mean()))


@pytest.mark.parametrize("clock", [NTSC, JILA, NTSC.replace(calibration="site")])
def test_pulse_area_gives_the_excitation(clock):
    pulse = olc.Rotation(clock.pulse_area(0.6, 4))
    line = olc.spectrum(olc.Ensemble(clock, 4, 1), pulse, [0], target_tol=3e-4)
    assert line.excitation[0] == pytest.approx(0.6, abs=2e-3)


def test_loose_trap_and_ytterbium():
    loose = NTSC.replace(nu_r=15)
    modes = loose.sample_modes(4, 20, 0)
    assert modes.max() > 10_000
    assert np.isfinite(loose.site(modes[0]).J).all()
    ytterbium = NTSC.replace(species=olc.YB171, scattering=olc.Scattering(200, 0, -70, -60))
    assert ytterbium.species.clock_frequency == pytest.approx(518_295_836_590_863, rel=1e-15)
    assert ytterbium.site(modes[0] // 20).X[0, 1] < 0


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"T_z": 3}, "T_z.*3 µK.*3e-6"),
        ({"T_r": 0}, "T_r must be above zero"),
        ({"nu_r": math.nan}, "nu_r must be a finite"),
        ({"nu_z": -1}, "nu_z must be above zero"),
        ({"misalignment": 10}, "10 mrad"),
        ({"nu_z": 66}, "no bound level"),
        ({"depth": 1}, "no bound level"),
        ({"nu_r": 1e-3}, "too many to tabulate"),
        ({"species": olc.YB171}, "171Yb has no built-in scattering"),
        ({"calibration": "lab"}, "calibration must be one of"),
    ],
)
def test_bad_clocks(changes, message):
    with pytest.raises(ValueError, match=message):
        olc.NTSC.replace(**changes)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: NTSC.site([(1, 2, 0), (1, 2, 0)]), r"duplicate \[1, 2, 0\]"),
        (lambda: NTSC.site([(1, -2, 0)]), "non-negative"),
        (lambda: NTSC.site([(1.5, 2, 0)]), "integers"),
        (lambda: NTSC.site([1, 2, 0]), "shape"),
        (lambda: NTSC.replace(depth=9.6).sample_modes(100, 1), "too many for this trap"),
        (lambda: NTSC.pulse_area(0.95), "maximum of 0.78"),
        (lambda: NTSC.pulse_area(-0.1), "no pulse reaches"),
        (lambda: olc.Scattering(1, 1, 1, 1, beta_ee=-1), "beta_ee"),
        (lambda: olc.Scattering(3.6e-9, 1, 1, 1), "Bohr radii"),
        (lambda: olc.SR87.replace(mass=87), "mass is in kg"),
        (lambda: NTSC.replace(Tz=1e-6), "did you mean 'T_z'"),
        (lambda: NTSC.replace(T_z="3 uK"), "T_z must be a real number"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_warns_when_collisions_rival_the_trap():
    with pytest.warns(olc.ApproximationWarning, match="trap frequency"):
        NTSC.collective_site(2000)
