"""The averaging machinery on a problem without any physics: the square of the mean of exp(u)."""

import numpy as np
import pytest
from helpers import assert_coverage
from hypothesis import given
from hypothesis import strategies as st

from qutip_olc.averaging._job import Estimator, Job, Sampler, SampleSummary
from qutip_olc.averaging._runner import Runner
from qutip_olc.averaging._stopping import Stop
from qutip_olc.averaging._workers import Workers

TRUTH = (0.25 * (np.e - 1) + 0.75 * (np.e**2 - np.e)) ** 2


class Square(Estimator):
    width = 1

    def outputs(self, mean):
        return mean**2, 2 * mean[:, :, None]


class Exponential(Sampler):
    """u is uniform on low..low + 1. The control is the tangent in the middle."""

    net_units = 64

    def __init__(self, low, share, seed, size=None):
        self.low = low
        self.share = share
        self.size = size
        self.u, self.shifts = np.random.default_rng([seed, low]).random((2, 20_000))

    def control(self, u):
        return np.exp(self.low + 0.5) * (u + 0.5)

    def samples(self, start, stop, with_control):
        u = self.u[start:stop]
        return np.stack([np.exp(self.low + u), self.control(u)][: 1 + with_control], 1)[:, None]

    def nets(self, start, stop):
        u = (np.arange(64) + self.shifts[start:stop, None]) / 64
        return self.control(u).mean(axis=1)[:, None, None]

    def cost(self, with_main, with_control):
        return 1e-3 * with_main + 1e-6 * with_control


def run(seed, stop, control=None, size=None):
    job = Job(
        [Exponential(0, 0.25, seed, size), Exponential(1, 0.75, seed, size)], Square(), control
    )
    with Workers().mapper() as mapper:
        runner = Runner(job, stop, mapper, lambda values: 0 * values + 0.1)
        estimate, ending = runner.run(tally := runner.new_tally())
    return estimate.values.item(), estimate.errors.item(), ending.value, tally.counts


@pytest.mark.parametrize("control", [None, Square()])
def test_error_bars_cover(control):
    runs = np.array([run(seed, Stop(n_samples=100), control)[:2] for seed in range(300)])
    assert_coverage(runs[:, 0] - TRUTH, runs[:, 1])


def test_the_tolerance_is_reached_sooner_with_a_control_and_effort_follows_the_variance():
    (_, error, ending, plain), (*_, reduced) = (run(1, Stop(), c) for c in (None, Square()))
    assert error <= 0.1
    assert ending == "target_tol"
    assert reduced[:2].sum() < plain.sum() / 10
    assert plain[1] / plain[0] == pytest.approx(3 * np.e, rel=0.4)


def test_a_finite_population_has_no_error_once_it_is_complete():
    assert run(1, Stop(), size=50)[1:3] == (0, "all_sites")
    _, error, ending, counts = run(1, Stop(n_samples=40), size=50)
    assert error > 0
    assert ending == "n_samples"
    assert counts.sum() == 40


@given(st.integers(1, 19))
def test_moments_merge_in_any_cut(cut):
    features = np.random.default_rng(cut).normal(1e3, 1, (20, 2, 3))
    merged = SampleSummary.of(features[:cut]).merged(SampleSummary.of(features[cut:]))
    np.testing.assert_allclose(merged.scatter[1] / 19, np.cov(features[:, 1].T), atol=1e-10)
