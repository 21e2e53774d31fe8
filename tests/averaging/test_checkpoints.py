"""Checkpoints are recognised by what their run computes, and those of earlier releases resume."""

import contextlib
import dataclasses
import json
import shutil

import numpy as np
import pytest
import qutip
import released
from helpers import DATA, IDEAL, JILA, PLAIN, alone, approximate

import qutip_olc as olc
from qutip_olc.averaging import _checkpoint
from qutip_olc.averaging._job import Job
from qutip_olc.io._setup import read_setup
from qutip_olc.storage._files import read_document, write_document

OLD = DATA / "format-1"
NUMBERS = json.loads((OLD / "numbers.json").read_text())
SPREAD = olc.Ensemble(JILA, {1: 1, 2: 1}, 1)
TWO = olc.Ensemble(JILA, 2, 1)
SZ = olc.FullBasis(2).spin("z")


class Ours(olc.Clock):
    pass


class Dimmer(olc.Clock):
    mean_rabi_factor = 0.7


def subclassed(kind, **changes):
    fields = {field.name: getattr(JILA, field.name) for field in dataclasses.fields(JILA)}
    return olc.Ensemble(kind(**fields | changes), 2, 1)


def shift(atoms=TWO, sequence=IDEAL, **given):
    return lambda **run: olc.density_shift(atoms, sequence, **given, **run)


def observed(size):
    e_ops = [lambda site, basis: lambda t, state: size * t]
    return lambda **run: olc.expect(TWO, IDEAL, e_ops, **run)


@pytest.mark.parametrize(
    "job",
    [
        lambda x: shift(SPREAD, extra_hamiltonian=lambda s, b: x * b.spin("z") * (s.n_atoms > 1)),
        lambda x: shift(c_ops=lambda s, b: b.spin("z") * (1 if s == TWO.site(0) else x)),
        lambda x: shift(extra_hamiltonian=qutip.QobjEvo([SZ, lambda t: x * (0.07 < t < 0.08)])),
        lambda x: shift(subclassed(Ours, T_r=x * 1e-6)),
        lambda x: shift(subclassed([Ours, Dimmer][x - 1])),
        observed,
    ],
)
@pytest.mark.slow
def test_a_run_that_computes_something_else_is_refused(tmp_path, job):
    run = {"n_samples": 32, "options": {"checkpoint": tmp_path / "run", **PLAIN}}
    first = job(1)(**run)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=r"comes from other inputs.*untouched"):
        job(2)(**run)
    assert (tmp_path / "run").read_bytes() == before
    assert released.numbers(job(1)(**run)) == released.numbers(first)


@pytest.fixture
def solved(monkeypatch):
    """The numbers of the samples that were computed."""
    samples = []
    compute = Job.__call__

    def counted(job, task):
        samples.extend(range(task.start, task.stop))
        return compute(job, task)

    monkeypatch.setattr(Job, "__call__", counted)
    return samples


def test_a_resumed_run_does_not_start_again(tmp_path, solved):
    options = {"checkpoint": tmp_path / "run", **PLAIN}
    shift()(n_samples=2000, options=options)
    solved.clear()
    shift()(n_samples=2100, options=options)
    assert solved[-100:] == list(range(2000, 2100))
    assert len(solved) <= 100 + 256


@approximate
@pytest.mark.parametrize("name", released.RUNS)
def test_checkpoints_of_the_first_release_resume(tmp_path, solved, name):
    for path in OLD.glob(f"{name}.checkpoint*"):
        shutil.copy(path, tmp_path)
    has_code = name in ("function", "drift", "shaped")
    with pytest.warns(UserWarning, match="format 1") if has_code else contextlib.nullcontext():
        count = 40 if name == "fit" else 64
        path = tmp_path / f"{name}.checkpoint"
        resumed = released.run(name, count, checkpoint=path)
    if name in ("listed", "expect", "padded"):
        assert 39 not in solved
        assert 40 in solved
    for result in (resumed, released.run(name, count, checkpoint=path)):
        assert_numbers(result, NUMBERS[name]["resumed"])


@pytest.mark.parametrize("name", ["poisson", "listed", "truncated", "shaped", "drift"])
def test_results_of_the_first_release_open(name):
    assert list(released.numbers(olc.load(OLD / f"{name}.json"))) == NUMBERS[name]["first"]


def test_what_save_accepts_load_opens(tmp_path):
    class Kick(olc.Rotation):
        pass

    e_ops = {1j: "contrast", ("a", 2): SZ, np.float32(0.5): lambda site, basis: SZ, b"x": SZ}
    sequence = Kick(1.0) + olc.Pulse(5, duration=0.1, envelope=np.hanning(9))
    result = olc.expect(subclassed(Ours), sequence, e_ops, n_samples=32)
    result.save(tmp_path / "result.json")
    loaded = olc.load(tmp_path / "result.json")
    assert loaded.ensemble.clock == JILA
    assert loaded.sequence == olc.Rotation(1.0) + sequence[1]
    assert loaded.labels[:3] == [1j, ("a", 2), 0.5]
    np.testing.assert_equal(loaded.expect, result.expect)


SECOND = DATA / "format-2"
SECOND_NUMBERS = json.loads((SECOND / "numbers.json").read_text())


def assert_numbers(result, wanted):
    """The answer agrees with that of the release, within the error bars of both."""
    values, errors = map(np.array, released.numbers(result))
    allowed = 4 * np.hypot(errors, wanted[1]) + 1e-7 * np.abs(values).max()
    gaps = np.abs(values - wanted[0]).reshape(2, -1)  # the real parts, and the imaginary ones
    assert (gaps <= allowed).all(), (gaps, allowed)


@approximate
@pytest.mark.parametrize("name", released.SECOND_RUNS)
def test_the_second_release_opens_and_resumes(tmp_path, name):
    stored = olc.load(SECOND / f"{name}.json")
    assert list(released.numbers(stored)) == SECOND_NUMBERS[name]["first"]
    assert repr(stored)
    assert stored.plot()
    for path in SECOND.glob(f"{name}.checkpoint*"):
        shutil.copy(path, tmp_path)
    options = {"checkpoint": tmp_path / f"{name}.checkpoint", "method_error": False}
    assert_numbers(released.run(name, 64, **options), SECOND_NUMBERS[name]["resumed"])


def test_fits_and_a_setup_of_the_second_release():
    flop, fit = (olc.load(SECOND / f"{name}.json") for name in ("flop", "fit"))
    assert flop.rabi_frequency == pytest.approx(250, rel=0.01)
    assert "Rabi flop" in repr(flop)
    # That release left its method's error out of the covariance, which stays as it was stored.
    of_method = np.linalg.norm(fit.method_error / fit.data["shift_error"])
    assert of_method > 0
    assert fit.missing_widening == pytest.approx(np.hypot(1, of_method), rel=1e-12)
    assert "include that of the method" not in repr(fit)
    widened, plain = (
        olc.density_shift(TWO, IDEAL, fit=each, n_samples=32).fit_error
        for each in (fit, dataclasses.replace(fit, missing_widening=1.0))
    )
    assert widened > plain > 0
    assert widened == pytest.approx(fit.missing_widening * plain, rel=1e-9)
    assert read_setup(SECOND / "setup.toml")["clock"]["gravity"] == 9.8


def test_inputs_are_compared_to_rounding(tmp_path):
    def run(area, n_samples, **options):
        atoms = olc.Ensemble(olc.JILA, 2, seed=1)
        sequence = olc.ramsey(0.1, first_area=area)
        return olc.density_shift(atoms, sequence, n_samples=n_samples, options=options).shift

    path = tmp_path / "run.checkpoint"
    first = run(1.0, 64, checkpoint=path)
    with pytest.raises(ValueError, match="differs in sequence"):
        run(1 + 1e-8, 64, checkpoint=path)
    assert run(1 + 1e-14, 64, checkpoint=path) == pytest.approx(first, rel=1e-9)


THIRD = DATA / "format-3"


def assert_opens_and_resumes(folder, name, n_samples, tmp_path):
    numbers = json.loads((folder / "numbers.json").read_text())[name]
    stored = olc.load(folder / f"{name}.json")
    assert list(released.numbers(stored)) == numbers["first"]
    assert repr(stored)
    assert stored.plot()
    for path in folder.glob(f"{name}.checkpoint*"):
        shutil.copy(path, tmp_path)
    options = {"checkpoint": tmp_path / f"{name}.checkpoint", "method_error": False}
    assert_numbers(released.run(name, n_samples, **options), numbers["resumed"])


@approximate
@pytest.mark.parametrize("name", released.THIRD_RUNS)
def test_the_third_release_opens_and_resumes(tmp_path, name):
    assert_opens_and_resumes(THIRD, name, 64, tmp_path)


def test_a_fit_and_a_setup_of_the_third_release():
    fit = olc.load(THIRD / "fit.json")
    assert olc.density_shift(TWO, IDEAL, fit=fit, n_samples=32).fit_error > 0
    assert read_setup(THIRD / "setup.toml")["budget"]["correlations"] == {("T_r", "depth"): 0.8}


def test_an_old_budget_of_listed_sites_resumes_its_slopes(tmp_path):
    for path in THIRD.glob("listed-budget.*"):
        shutil.copy(path, tmp_path)
    modes = [[(k, 0, 0), (0, 5 * k + 1, 0)] for k in range(60)]
    line = olc.shift_budget(
        olc.Ensemble.from_modes(olc.JILA, modes, seed=1),
        olc.ramsey(0.02, first_area=1.0),
        alone({"nu_r": 10}),
        target_tol=(0, 1e-4),
        options={"checkpoint": tmp_path / "listed-budget.checkpoint"},
    )
    of_the_release = -0.00208  # from nine of the sites, and so good to 5%
    assert line.contributions["nu_r"] == pytest.approx(of_the_release, rel=0.05)


FOURTH = DATA / "format-4"


@approximate
@pytest.mark.parametrize("name", released.FOURTH_RUNS)
def test_the_fourth_release_opens_and_resumes(tmp_path, name):
    assert_opens_and_resumes(FOURTH, name, 40 if name == "carried" else 64, tmp_path)


def test_a_result_whose_input_is_now_refused_opens_but_does_not_run():
    stored = olc.load(FOURTH / "borrowed.json")
    assert "171Yb" in repr(stored)
    with pytest.raises(ValueError, match="lengths of 87Sr"):
        olc.density_shift(stored.ensemble, stored.sequence)


def test_an_old_sweep_without_errors_gives_no_total():
    with pytest.raises(ValueError, match="run it again"):
        olc.load(FOURTH / "depths.json").zero_crossing(total=True)


def test_a_budget_resumes_with_other_rows(tmp_path):
    def run(errors, **options):
        return olc.shift_budget(TWO, IDEAL, errors, n_samples=32, options=options).contributions

    run({"nu_r": 10}, checkpoint=tmp_path / "c")
    assert run({"nu_z": 900}, checkpoint=tmp_path / "c") == run({"nu_z": 900})


def chosen_sweep(path, **rule):
    """Its first point takes a cheaper method than its second."""
    atoms = olc.Ensemble(JILA, {2: 1, 14: 1}, seed=1)
    values = {"dark_time": [0.02, 0.3]}
    options = {"checkpoint": path, "method_error": False}
    return olc.shift_sweep(atoms, IDEAL, values, method="auto", options=options, **rule)


@approximate
def test_an_old_sweep_that_has_chosen_its_methods_goes_on(tmp_path):
    path = shutil.copy(FOURTH / "chosen.checkpoint", tmp_path)
    stored = olc.load(FOURTH / "chosen.json")
    for n_samples in (40, 48):
        resumed = chosen_sweep(path, n_samples=n_samples)
        assert resumed.n_samples == n_samples
        assert_numbers(resumed, released.numbers(stored))
    with pytest.raises(ValueError, match="more than n_samples=32"):
        chosen_sweep(path, n_samples=32)


@approximate
def test_an_old_sweep_solves_again_what_now_gets_another_method(tmp_path):
    path = shutil.copy(FOURTH / "chosen.checkpoint", tmp_path)
    stored = olc.load(FOURTH / "chosen.json")
    rough = chosen_sweep(path, n_samples=32, target_tol=1.0)
    assert rough.stats["methods"][14] != stored.stats["methods"][14]
    allowed = 4 * np.hypot(rough.shift_error, stored.shift_error) + rough.method_error
    assert (np.abs(rough.shift - stored.shift) < allowed).all()


@approximate
def test_each_point_of_a_sweep_keeps_its_methods_under_another_rule(tmp_path):
    first = chosen_sweep(tmp_path / "run", n_samples=8, target_tol=1.0)
    fresh = chosen_sweep(tmp_path / "other", n_samples=12, target_tol=1e-6)
    resumed = chosen_sweep(tmp_path / "run", n_samples=12, target_tol=1e-6)
    assert resumed.stats["methods"] == first.stats["methods"] != fresh.stats["methods"]
    assert resumed.n_samples == 12


@approximate
def test_an_old_sweep_of_other_atom_numbers_starts_again(tmp_path):
    body = read_document(FOURTH / "chosen.checkpoint", "checkpoint", 3)
    body["inputs"]["n_atoms"] = "another digest"
    del body["values"]["n_atoms"]
    path = tmp_path / "run"
    write_document(path, "checkpoint", 3, body)
    with pytest.warns(UserWarning, match="solved again"):
        resumed = chosen_sweep(path, n_samples=16)
    assert_numbers(resumed, released.numbers(olc.load(FOURTH / "chosen.json")))


@approximate
def test_an_old_run_goes_on_with_its_term_as_an_operator(tmp_path):
    def run(largest, path):
        def ramp(site, basis):
            return 2 * np.pi * basis.spin("z", np.linspace(0, largest, basis.n))

        atoms = olc.Ensemble(olc.JILA, 11, seed=1)
        sequence = olc.ramsey(0.08, first_area=1, pulses="ideal")
        given = {"method": "auto", "n_samples": 12, "options": {"checkpoint": path}}
        return olc.density_shift(atoms, sequence, extra_hamiltonian=ramp, **given)

    path = shutil.copy(FOURTH / "term.checkpoint", tmp_path)
    with pytest.raises(ValueError, match="extra_hamiltonian"):
        run(0.6, path)
    resumed = run(0.5, path)
    of_the_release = -0.299  # from eight sites, to 0.001
    assert resumed.shift_error < 0.003
    assert resumed.shift == pytest.approx(of_the_release, abs=0.004)


@approximate
def test_a_sweep_does_not_read_its_checkpoint_for_each_point(tmp_path, monkeypatch):
    atoms = olc.Ensemble(olc.JILA, olc.Poisson(8), seed=1)
    reads = []
    monkeypatch.setattr(
        _checkpoint, "read_document", lambda *given: reads.append(given[0]) or read_document(*given)
    )

    def reads_on_resuming(n_points):
        path = tmp_path / f"{n_points}.checkpoint"
        values = {"T_r": np.linspace(2e-6, 3e-6, n_points)}
        sequence = olc.ramsey(0.02, first_area=1, pulses="ideal")
        for _ in range(2):
            olc.shift_sweep(atoms, sequence, values, errors=alone({}), options={"checkpoint": path})
        return reads.count(path)

    assert reads_on_resuming(5) == reads_on_resuming(2) > 0
