"""Numbers and arrays that carry a unit or a mask."""

import datetime

import numpy as np
import pandas as pd
import pint
import pytest
from astropy import units
from astropy.utils.masked import Masked
from helpers import IDEAL, NTSC, listed

import qutip_olc as olc

PINT = pint.UnitRegistry().Quantity
PACKAGES = pytest.mark.parametrize("Q", [units.Quantity, PINT], ids=["astropy", "pint"])
ATOM = olc.SpinModel(J=0, C=0, X=0, rabi_factors=[1])


@PACKAGES
def test_scalars_are_converted(Q):
    clock = olc.Clock(
        nu_z=Q(66, "kHz"), nu_r=Q(250, "Hz"), T_z=Q(3, "uK"), T_r=Q(3000, "nK"),
        misalignment=Q(10, "mrad"),
    )  # fmt: skip
    assert clock.rabi_spread == pytest.approx(olc.NTSC.rabi_spread, rel=1e-12)
    assert clock.pulse_area(Q(20, "percent")) == pytest.approx(olc.NTSC.pulse_area(0.2))
    echo = olc.spin_echo(Q(80, "ms"), first_area=Q(90, "deg"), pulses="ideal")
    assert echo.duration(1) == pytest.approx(0.08)
    assert echo[0].area == pytest.approx(np.pi / 2)
    assert olc.Scattering(Q(5.29177, "nm"), 0, 0, 0).a_eg == pytest.approx(100, rel=1e-5)
    assert olc.Noise(decay=Q(2, "1/ms")).decay == 2000
    assert olc.SR87.replace(mass=Q(1e-22, "g")).mass == pytest.approx(1e-25, abs=0)
    run = olc.density_shift(listed(NTSC, 2, 1), IDEAL, lock=Q(900, "mHz"), target_tol=Q(2, "mHz"))
    assert run.lock == pytest.approx(0.9)
    assert run.settings["target_tol"] == (0.002, 0)


@PACKAGES
def test_arrays_and_lists_are_converted(Q):
    for detunings in (Q([100, 250], "mHz"), [Q(100, "mHz"), Q(0.25, "Hz")]):
        line = olc.spectrum(listed(NTSC, 1, 1), IDEAL, detunings)
        assert line.detunings == pytest.approx([0.1, 0.25])
    site = olc.SpinModel(Q([[0, 2], [2, 0]], "krad/s"), 0, 0, Q([100, 90], "percent"))
    assert site.J[0, 1] == 2000
    assert site.rabi_factors == pytest.approx([1, 0.9])


@PACKAGES
@pytest.mark.parametrize(
    "call",
    [
        lambda Q: olc.rabi(Q(5, "rad/s")),
        lambda Q: olc.SpinModel(Q(1, "Hz"), 0, 0, [1, 1]),
        lambda Q: olc.SpinModel(Q(np.ones((2, 2)), "Hz"), 0, 0, [1, 1]),
        lambda Q: olc.Dark(Q(1, "K")),
        lambda Q: olc.NTSC.replace(depth=Q(10, "uK")),
        lambda Q: olc.NTSC.site(Q([[0, 0, 0]], "m")),
        lambda Q: olc.Ensemble(NTSC, Q(3, "s")),
        lambda Q: olc.rabi(5, envelope=Q([0, 1, 0], "Hz")),
    ],
)
def test_a_unit_that_does_not_fit_is_named(Q, call):
    with pytest.raises(ValueError, match="has the unit"):
        call(Q)


@pytest.mark.parametrize(
    "times",
    [
        np.array([20, 50], "timedelta64[ms]"),
        [datetime.timedelta(milliseconds=20), np.timedelta64(50_000, "us")],
        pd.to_timedelta([20, 50], unit="ms"),
        np.ma.masked_equal([0.02, 9, 0.05], 9),
        Masked([20, 9, 50] * units.ms, mask=[False, True, False]),
        [0.02, np.ma.masked, 0.05],
    ],
)
def test_times_as_spans_or_with_a_mask(times):
    run = olc.evolve(ATOM, olc.Dark(np.timedelta64(100, "ms")), times=times)
    assert run.times == pytest.approx([0.02, 0.05])


def test_a_mask_that_cannot_be_followed_is_refused():
    with pytest.raises(ValueError, match="rabi_factors has masked"):
        olc.SpinModel(0, 0, 0, np.ma.masked_equal([1, 9], 9))
    with pytest.raises(ValueError, match="duration is masked"):
        olc.Dark(np.ma.masked)


@pytest.mark.parametrize("name", ["a_eg", "b_gg", "b_eg", "b_ee", "beta_ee"])
def test_any_length_in_metres_is_caught(name):
    with pytest.raises(ValueError, match=f"in metres, use {name}=100"):
        olc.MBSED_FIT.replace(**{name: 5.29177e-9})
