"""Two ways to say one thing give one answer."""

import numpy as np
import pytest
from helpers import JILA
from hypothesis import given
from hypothesis import strategies as st

import qutip_olc as olc

MODES = JILA.sample_modes(3, 2, seed=1)
ATOMS = olc.Ensemble.from_modes(JILA, MODES)
SEQUENCES = st.sampled_from(
    [olc.ramsey(0.1, first_area=1), olc.ramsey(0.1, first_area=2, pulses="ideal"), olc.rabi(5)]
)
EMPTY = st.sampled_from([olc.Dark(0), olc.Rotation(0, phase=1), olc.Pulse(7, area=0)])


def outputs(sequence, atoms=ATOMS, **keywords):
    result = olc.density_shift(atoms, olc.PulseSequence(sequence), **keywords)
    return pytest.approx([result.shift, result.excitation, result.shift_error], abs=1e-9)


def split(sequence, index, share):
    segments = list(sequence)
    segment = segments[index := index % len(segments)]
    name = "duration" if isinstance(segment, olc.Dark) else "area"
    parts = [segment.replace(**{name: x * getattr(segment, name)}) for x in (share, 1 - share)]
    return segments[:index] + parts + segments[index + 1 :]


@given(SEQUENCES, st.integers(0, 2), st.floats(0, 1), EMPTY, st.integers(0, 4))
def test_splitting_a_segment_and_adding_an_empty_one(sequence, index, share, empty, place):
    segments = split(sequence, index, share)
    segments.insert(place, empty)
    assert outputs(segments).expected == outputs(sequence)
    sampled = {"atoms": olc.Ensemble(JILA, 2, 1), "n_samples": 32}
    assert outputs(segments, **sampled).expected == outputs(sequence, **sampled)


@given(SEQUENCES, st.permutations(range(3)))
def test_reordering_atoms_and_sites(sequence, order):
    reordered = olc.Ensemble.from_modes(JILA, MODES[::-1, order])
    assert outputs(sequence, reordered).expected == outputs(sequence)


def test_a_result_keeps_the_sequence_as_given():
    padded = olc.Dark(0) + olc.rabi(5)
    assert olc.density_shift(ATOMS, padded).sequence == padded
    assert olc.spectrum(ATOMS, padded, [0]).sequence == padded


DATA = np.array([[0.2, 0.170, 1.0], [0.5, 0.049, 1.0], [0.8, -0.035, 0.5], [0.3, 0.066, 0.5]])


def fitted(rows=DATA, sequence=olc.ramsey(0.1)):  # noqa: B008
    data = dict(zip(("excitation", "shift", "n_atoms"), rows.T, strict=True), shift_error=0.003)
    atoms = olc.Ensemble(JILA, olc.Poisson(1, tail=0.01), 1)
    fit = olc.fit_scattering(atoms, sequence, data, method="first_order", n_samples=64)
    return [fit.scattering.b_eg, fit.scattering.b_ee, *fit.errors.values()]


@pytest.mark.slow
def test_the_order_of_rows_and_the_form_of_the_sequence_in_a_fit():
    want = pytest.approx(fitted(), rel=1e-6)
    ramsey = olc.ramsey(0.1)
    assert fitted(DATA[[2, 0, 3, 1]]) == want
    assert fitted(sequence=olc.PulseSequence([olc.Rotation(0), *split(ramsey, 0, 0.3)])) == want
    assert fitted(sequence=olc.ramsey(0.1, first_area=0)) == want


@pytest.mark.parametrize(
    "sequence, given",
    [
        (olc.ramsey(0.08, phase=0.05, pulses="ideal"), {}),
        (olc.ramsey(0.08, pulses="ideal"), {"extra_hamiltonian": lambda s, b: b.spin("z")}),
    ],
)
def test_rescaling_leaves_offsets_alone(sequence, given):
    excitations = [0.2, 0.5, 0.8]
    atoms = olc.Ensemble(JILA, 5, 1)
    scan = [sequence[0].replace(area=JILA.pulse_area(p)) + sequence[1:] for p in excitations]
    shifts = olc.density_shift(atoms, scan, method="collective", **given).shift
    data = {"excitation": excitations, "shift": shifts, "shift_error": 1e-3}
    fit = olc.fit_scattering(atoms, sequence, data, rescale_from=3, method="collective", **given)
    assert [fit.scattering.b_eg, fit.scattering.b_ee] == pytest.approx([192.34, 150.19], rel=1e-4)


def test_one_very_precise_row_is_no_degeneracy():
    atoms = olc.Ensemble(JILA, 3, 1)
    excitations = [0.2, 0.5, 0.8]
    scan = [olc.ramsey(0.08, first_area=JILA.pulse_area(p)) for p in excitations]
    shifts = olc.density_shift(atoms, scan, method="collective").shift
    data = {"excitation": excitations, "shift": shifts, "shift_error": [1e-2, 1e-7, 1e-2]}
    fit = olc.fit_scattering(atoms, scan[0], data, method="collective")
    assert fit.scattering.b_eg == pytest.approx(192.34, rel=1e-4)
