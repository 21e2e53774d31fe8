"""Invariants that hold for random mixes of all features."""

import numpy as np
import pytest
from helpers import approximate
from hypothesis import given, settings
from hypothesis import strategies as st

import qutip_olc as olc
from qutip_olc.spectroscopy import _functions

pytestmark = approximate

CLOCKS = [olc.JILA, olc.JILA.anharmonic(), olc.JILA.replace(species=olc.SR88)]
NOISES = [None, olc.Noise(dephasing=1), olc.Noise(pair_loss=True), olc.Noise(decay=0.3)]


def sequences(values):
    """Return sequences whose functions read ``values``, which a test may change later."""

    def light_shift(site, basis):
        return values[0] * basis.spin("z")

    half = olc.Rotation(np.pi / 2)
    shaped = olc.Pulse(200, area=1.0, envelope=lambda x: 1 + values[0] * x)
    chirped = olc.Pulse(200, area=np.pi / 2, detuning=lambda x: values[0] * x)
    return {
        "ramsey": olc.ramsey(0.05, first_area=1.0),
        "rabi": olc.rabi(10),
        "shaped": shaped + olc.Dark(0.05) + chirped,
        "evolution": olc.Rotation(1.0) + olc.Evolution(0.05, light_shift) + half,
    }


@st.composite
def mixes(draw):
    """Draw an ensemble, the name of a sequence, and the keywords of a shift."""
    name = draw(st.sampled_from(["ramsey", "rabi", "shaped", "evolution"]))
    atoms = olc.Ensemble(draw(st.sampled_from(CLOCKS)), draw(st.sampled_from([2, {1: 1, 2: 1}])), 1)
    methods = ["exact", "collective"] + ([] if name == "evolution" else ["mean_field"])
    keywords = {
        "lock": draw(
            st.sampled_from(["peak", "fwhm", 3.0] + ([] if name == "rabi" else ["phase"]))
        ),
        "state": draw(st.sampled_from(["g", "e"])),
        "noise": draw(st.sampled_from(NOISES)),
        "method": draw(st.sampled_from(methods)),
        "n_samples": 4,
        "options": {"variance_reduction": False, "method_error": False},
    }
    return atoms, name, keywords


@pytest.mark.slow
@given(mixes())
def test_a_sweep_a_saved_run_and_a_copy_all_equal_the_shift(tmp_path_factory, mix):
    atoms, name, keywords = mix
    values = [0.5]
    sequence = sequences(values)[name]
    result = olc.density_shift(atoms, sequence, **keywords)
    wanted = pytest.approx(result.shift, abs=1e-6)
    values[0] = 7.0
    copied = sum(segment.replace() for segment in sequence)
    assert olc.density_shift(atoms, copied, **keywords).shift == wanted
    present = {"area": [1.0], "T_r": [atoms.clock.T_r]}
    assert olc.shift_sweep(atoms, sequence, present, **keywords).shift[0] == wanted
    path = tmp_path_factory.mktemp("mix") / "shift.json"
    result.save(path)
    old = olc.load(path)
    again = sequence if name == "evolution" else old.sequence  # Code is not saved.
    assert olc.density_shift(old.ensemble, again, lock=old.lock, **old.settings).shift == wanted


@given(mixes(), st.floats(0.01, 1), st.floats(-30, 30))
@pytest.mark.slow
def test_a_wait_outside_the_interferometer_changes_nothing(mix, seconds, detuning):
    atoms, name, keywords = mix
    sequence = sequences([0.5])[name]
    wait = olc.Dark(seconds, detuning)
    noise = keywords["noise"] or olc.Noise()
    if noise.decay or noise.pair_loss:  # These act on excited atoms in any wait.
        keywords["state"] = "g"
        waiting = wait + sequence
    else:
        waiting = wait + sequence + wait
    wanted = olc.density_shift(atoms, sequence, **keywords).shift
    assert olc.density_shift(atoms, waiting, **keywords).shift == pytest.approx(wanted, abs=1e-6)


def assert_jacobian_equals_differences(estimator, mean):
    """Compare along a random direction, in which each feature changes by a share of itself."""
    direction = 1e-6 * mean * np.random.default_rng(0).normal(size=mean.shape)
    above, _ = estimator.outputs(mean + direction)
    below, _ = estimator.outputs(mean - direction)
    _, jacobian = estimator.outputs(mean)
    predicted = np.einsum("gvf,gf->gv", jacobian, direction)
    np.testing.assert_allclose(predicted, (above - below) / 2, rtol=1e-3, atol=1e-12)


def outcome_of(function, *arguments, **keywords):
    outcomes = []
    measure = _functions.measure
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_functions, "measure", lambda *a: outcomes.append(measure(*a)) or outcomes[0])
        function(*arguments, **keywords)
    return outcomes[0]


@settings(max_examples=12)
@given(mixes())
def test_the_jacobian_of_each_average_equals_finite_differences(mix):
    atoms, name, keywords = mix
    sequence = sequences([0.5])[name]
    shift = outcome_of(olc.density_shift, atoms, sequence, **keywords)
    del keywords["lock"]
    line = outcome_of(olc.spectrum, atoms, sequence, [0, 3], **keywords)
    series = outcome_of(
        olc.expect, atoms, sequence[:1], ["excitation", "contrast"], times=None, **keywords
    )
    for outcome in (shift, line, series):
        assert_jacobian_equals_differences(outcome.job.main, outcome.estimate.mean)


@pytest.mark.parametrize("lock", ["peak", "fwhm", "phase"])
@pytest.mark.parametrize("loss", [False, True])
def test_the_jacobian_of_first_order_equals_finite_differences(lock, loss):
    cloud = olc.Ensemble(olc.JILA.replace(nu_r=100), olc.Poisson(3), seed=1)
    keywords = {"method": "first_order", "lock": lock, "noise": olc.Noise(pair_loss=loss)}
    keywords |= {"n_samples": 64, "options": {"variance_reduction": False, "method_error": False}}
    outcome = outcome_of(olc.density_shift, cloud, olc.ramsey(0.02, first_area=1.0), **keywords)
    assert outcome.settings.method.is_linear
    assert_jacobian_equals_differences(outcome.job.main, outcome.estimate.mean)
