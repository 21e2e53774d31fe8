"""The comparisons with published measurements in docs/validation.md, failures included."""

import numpy as np
import pytest
from scipy import optimize

import qutip_olc as olc

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::qutip_olc.ApproximationWarning"),
]
QUICK = {"method": "collective", "options": {"method_error": False}}


def vertical(depth, **changes):
    T_r = 120e-9 * np.sqrt(depth / 15)
    return olc.LatticeClock(
        depth=depth, waist=260e-6, T_z=100e-9, T_r=T_r, gravity=9.796, **changes
    )


def depth_without_dephasing(**changes):
    """X vanishes where the Ramsey shift does not depend on the excitation."""
    scan = [olc.ramsey(1.0, first_area=area, pulses="ideal") for area in (1.0, 2.1)]

    def slope(depth):
        atoms = olc.Ensemble(vertical(depth, **changes), olc.Poisson(3), seed=1)
        return np.diff(olc.density_shift(atoms, scan, **QUICK).shift)[0]

    return optimize.brentq(slope, 9, 20, xtol=0.01)


def test_the_depth_of_least_dephasing():
    lengths = olc.SR87.scattering
    central = depth_without_dephasing()
    moves = [
        np.ptp([depth_without_dephasing(scattering=lengths.replace(**{name: b})) for b in sides])
        / 2
        for name, sides in {"b_eg": (-192, -146), "b_ee": (-137, -101)}.items()
    ]
    found = central, depth_without_dephasing(transition="sigma"), np.hypot(*moves)
    assert found == pytest.approx((12.2, 15.2, 1.0), abs=0.1)


def test_only_the_built_in_lengths_have_a_depth_without_shift():
    def shift(depth, lengths):
        atoms = olc.Ensemble(vertical(depth, scattering=lengths), olc.Poisson(3), seed=1)
        return olc.density_shift(atoms, olc.rabi(0.4), lock="fwhm", **QUICK).shift

    zero = optimize.brentq(shift, 8, 15, (olc.SR87.scattering,), xtol=0.01)
    assert zero == pytest.approx(10.6, abs=0.1)
    assert len({np.sign(shift(depth, olc.MBSED_FIT)) for depth in (6, 8, 10, 13, 16, 20, 25)}) == 1


def test_the_model_does_not_give_the_measured_coherence_times():
    sequence = olc.Rotation(np.pi / 2) + olc.Dark(60)

    def decay_rate(n_atoms):
        atoms = olc.Ensemble(vertical(12.2), olc.Poisson(n_atoms), seed=1)
        given = {"method": "cumulant", "n_samples": 64, "options": {"method_error": False}}
        given["noise"] = olc.Noise(pair_loss=True)
        _, before, after = olc.expect(atoms, sequence, "contrast", **given).expect[0]
        return np.log(before / after) / 60

    share = (decay_rate(12) - decay_rate(3)) / (1 / 60 - 1 / 90)
    assert 0.001 < share < 0.004


def test_strontium_88_with_the_built_in_ratio_of_lengths():
    lengths = olc.SR88.scattering
    U_ee = 0.25
    U_gg, U_eg = U_ee * np.array([lengths.a_gg, lengths.a_eg]) / lengths.a_ee
    J, C, X = -np.pi * np.array([U_eg, U_ee - U_gg, U_ee + U_gg - 2 * U_eg])
    cloud = olc.Cloud(7000, 192e-6, spacing=olc.SR88.lattice_wavelength / 2)
    atoms = olc.Ensemble.from_sites(lambda n, rng: olc.SpinModel(J, C, X, [1] * n), cloud, seed=1)
    zero = optimize.brentq(
        lambda lock: olc.density_shift(atoms, olc.rabi(1 / 0.03), lock=lock).shift,
        25,
        50,
        xtol=0.05,
    )
    assert zero == pytest.approx(33, abs=0.5)
