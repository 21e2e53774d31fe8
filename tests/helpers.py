"""Reference data, and the model written out again in plain QuTiP."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import qutip

import qutip_olc as olc

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
BEYOND = json.loads((DATA / "reference-beyond.json").read_text())
LAB = json.loads((DATA / "reference-lab.json").read_text())
NTSC = olc.NTSC.replace(scattering=olc.MBSED_FIT)
JILA = olc.JILA.replace(scattering=olc.MBSED_FIT)
RAMSEY = olc.ramsey(0.12, first_area=1.0)
IDEAL = olc.ramsey(0.12, first_area=1.0, pulses="ideal")
PASSAGE = olc.Pulse(
    20,
    duration=0.3,
    envelope="hann",
    detuning=lambda x: 60 * (x - 0.5),
    phase=lambda x: 0.7 * x * x,
)
PLAIN = {"variance_reduction": False}
TIGHT = {"atol": 1e-13, "rtol": 1e-11, "nsteps": 10**6, "method": "dop853"}
approximate = pytest.mark.filterwarnings("ignore::qutip_olc.ApproximationWarning")


def clock_of(fields):
    lengths = olc.MBSED_FIT if fields["scattering"] == "MBSED_FIT" else None
    return olc.Clock(**fields | {"scattering": lengths})


def listed(clock, n_atoms, n_sites, seed=1):
    return olc.Ensemble.from_modes(clock, clock.sample_modes(n_atoms, n_sites, seed), seed)


def random_site(n, seed=0):
    rng = np.random.default_rng(seed)
    J, C, X, loss = (m + m.T for m in rng.normal(size=(4, n, n)))
    return olc.SpinModel(J, C, X, rng.uniform(0.4, 1, n), loss_rates=np.abs(loss))


def random_ket(basis, seed=0):
    amplitudes = np.random.default_rng(seed).normal(size=(basis.dim, 2)) @ [1, 1j]
    return qutip.Qobj(amplitudes, dims=basis.ground_state().dims).unit()


def on_atom(operator, i, n):
    factors = [qutip.qeye(operator.shape[0])] * n
    factors[i] = operator
    return qutip.tensor(factors)


def plain_hamiltonian(
    site, detuning=0, rabi_frequency=0, phase=0, collisions=True, levels=2, timed=True
):
    n = site.n_atoms
    e = qutip.basis(levels, 0)
    g = qutip.basis(levels, 1)
    up = e * g.dag()
    single = [
        (up + up.dag()) / 2,
        (up - up.dag()) / 2j,
        (e.proj() - g.proj()) / 2,
        e.proj() + g.proj(),
    ]
    x, y, z, present = ([on_atom(s, i, n) for i in range(n)] for s in single)
    H = -2 * np.pi * detuning * sum(z)
    for i, offset in enumerate(site.detunings if timed and site.detunings is not None else ()):
        H += 2 * np.pi * offset * z[i]
    for i, f in enumerate(site.rabi_factors):
        H -= 2 * np.pi * rabi_frequency * f * (np.cos(phase) * x[i] + np.sin(phase) * y[i])
    for i, j in itertools.permutations(range(n), 2) if collisions else ():
        H -= site.C[i, j] * (z[i] * present[j] + present[i] * z[j]) / 2 + site.X[i, j] * z[i] * z[j]
        H -= site.J[i, j] * (x[i] * x[j] + y[i] * y[j] + z[i] * z[j])
    return H


def plain_final_state(site, sequence, detuning=0, c_ops=(), loss=(), levels=2):
    """Solve square pulses and dark times one by one with mesolve."""
    state = qutip.basis([levels] * site.n_atoms, [1] * site.n_atoms)
    for s in sequence:
        if isinstance(s, olc.Dark):
            H = plain_hamiltonian(site, detuning, levels=levels)
            time = s.duration
            active = [*c_ops, *loss]
        elif isinstance(s, olc.Rotation):
            H = plain_hamiltonian(site, 0, 1, s.phase, False, levels, timed=False)
            time = s.area / (2 * np.pi * site.reference_rabi_factor)
            active = []
        else:
            H = plain_hamiltonian(
                site, detuning + s.detuning, s.rabi_frequency, s.phase, s.collisions, levels
            )
            time = s.duration or s.area / (
                2 * np.pi * s.rabi_frequency * site.reference_rabi_factor
            )
            active = [*c_ops, *(loss if s.collisions else ())]
        state = qutip.mesolve(H, state, [0, time], c_ops=active, options=TIGHT).final_state
    return state


def distance(a, b):
    a, b = (s.proj() if s.isket else s for s in (a, b))
    return np.abs((a - b).full()).max()


def assert_coverage(deviations, errors):
    """About 68% lie within one error: within three standard deviations of a binomial."""
    pulls = np.abs(deviations) / errors
    assert abs(np.mean(pulls < 1) - 0.683) < 3 * np.sqrt(0.683 * 0.317 / len(pulls))
    assert np.mean(pulls > 3) < 0.04


def alone(errors):
    """Return these errors with those of the built-in lengths switched off."""
    return {"b_gg": 0, "b_eg": 0, "b_ee": 0} | errors
