"""Line centres of plain functions, without any atoms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from qutip_olc._interpolation import coefficient_matrix
from qutip_olc.lines._crossing import zero_crossing
from qutip_olc.lines._line import CentreMissed, Line, find_peak, lock_point
from qutip_olc.lines._windows import Search, first_search, widened, windows_for


def sampled(function, search):
    (window,) = windows_for([search], shared=False)
    series = coefficient_matrix(window.count) @ function(window.detunings)
    return Line(series, window.centre, window.half_width)


def located(function, lock, fringes):
    search, _ = first_search(function, Search(0, 1.25, 1.25, 0, 1, fringes), lock, 0)
    line = sampled(function, search)
    peak = find_peak(line, search.guess, search.reach, fringes)
    return line, peak, *lock_point(line, peak, lock, fringes)


@given(st.floats(-0.4, 0.4), st.sampled_from(["peak", "fwhm", 0.2]))
def test_every_lock_finds_the_centre_of_a_fringe(centre, lock):
    found = located(lambda x: 0.5 + 0.3 * np.cos(2 * np.pi * (x - centre)), lock, True)[2]
    assert found == pytest.approx(centre, abs=1e-6)


def skewed(x):
    return np.sinc(x - 0.1) ** 2 + 0.2 * np.sinc(x - 0.5) ** 2


@pytest.mark.parametrize("lock", ["peak", "fwhm", 0.3])
def test_a_skewed_line_and_the_gradient_of_its_centre(lock):
    line, peak, centre, gradient = located(skewed, lock, False)
    top = optimize.minimize_scalar(lambda x: -skewed(x), (0, 0.2), tol=1e-12).x
    sides = [optimize.brentq(lambda x: skewed(x) - skewed(top) / 2, top, end) for end in (-1, 1)]
    balanced = optimize.brentq(lambda x: skewed(x - 0.3) - skewed(x + 0.3), 0, 0.3)
    assert centre == pytest.approx(
        {"peak": top, "fwhm": np.mean(sides), 0.3: balanced}[lock], abs=1e-6
    )
    change = 1e-7 * np.random.default_rng(0).normal(size=len(gradient))
    moved = Line(line.coefficients + change, line.centre, line.half_width)
    after = lock_point(moved, find_peak(moved, peak, 0.01, False), lock, False)[0]
    assert after - centre == pytest.approx(gradient @ change, rel=1e-2)


def test_a_missed_peak_widens_the_search_up_to_its_limit():
    search = Search(0, 0.05, 0.25, 0, 1, False)
    with pytest.raises(CentreMissed):
        find_peak(sampled(skewed, search), 0, search.reach, False)
    (wider,) = widened([search], [0])
    assert 0.1 < find_peak(sampled(skewed, wider), 0, wider.reach, False) < 0.2
    with pytest.raises(ValueError, match="no peak to lock to"):
        widened([wider], [0])


def test_the_zero_of_a_straight_line_and_its_error():
    x = np.array([0.2, 0.6])
    root, error = zero_crossing(x, 2 * (x - 0.4), np.diag([1e-4, 1e-4, 0, 0]))
    of_sampling = 0.01 / np.sqrt(2) / 2
    of_unknown_curvature = 0.2 * 0.2 / 0.4
    assert (root, error) == pytest.approx((0.4, np.hypot(of_sampling, of_unknown_curvature)))
