"""One harness for all engines: a few named systems, and the line that each must give."""

import functools
from dataclasses import dataclass

import numpy as np

import qutip_olc as olc

DETUNINGS = np.array([-1.0, 0.0, 0.7])
DARK_TIME = 0.2
ALL_NOISE = olc.Noise(dephasing=0.4, laser_dephasing=0.2, decay=0.5, pair_loss=True)
IDEAL_RAMSEY = olc.ramsey(DARK_TIME, pulses="ideal")

# How each engine is asked for.
ENGINES = {
    **{name: {"options": {"engine": name}} for name in ("qutip", "dense", "chebyshev", "kernel")},
    "lindblad": {"options": {"engine": "lindblad"}},
    "sector": {"truncation": 2, "options": {"engine": "sector"}},
    "mean_field": {"method": "mean_field", "options": {"method_error": False}},
    "cumulant": {"method": "cumulant", "options": {"method_error": False}},
}


@dataclass(frozen=True)
class System:
    """One site with a sequence, and its excitation at `DETUNINGS` in closed form."""

    site: olc.SpinModel
    sequence: olc.PulseSequence
    closed_form: np.ndarray
    noise: olc.Noise | None = None


def line_of(sites, sequence, engine, detunings=DETUNINGS, **keywords):
    """Return the excitation and the atom number that an engine gives for listed sites."""
    atoms = olc.Ensemble.from_sites(sites)
    line = olc.spectrum(atoms, sequence, detunings, **ENGINES[engine], **keywords)
    return np.array([line.excitation, line.atom_number])


def assert_closed_form(system, engine):
    excitation, _ = line_of([system.site], system.sequence, engine, noise=system.noise)
    np.testing.assert_allclose(excitation, system.closed_form, rtol=0, atol=1e-7)


def assert_line_of_qutip(sites, sequence, engine, **keywords):
    line = functools.partial(line_of, sites, sequence, **keywords)
    np.testing.assert_allclose(line(engine), line("qutip"), rtol=0, atol=1e-7)


def _free_atoms():
    """Rabi's formula, for atoms that differ in their drive and their offset."""
    factors = np.array([1.0, 0.8, 0.6, 0.9])
    offsets = np.array([0.0, 0.3, -0.2, 0.1])
    site = olc.SpinModel(0, 0, 0, factors, detunings=offsets)
    generalised = np.hypot(3 * factors, DETUNINGS[:, None] - offsets)
    excited = (3 * factors / generalised * np.sin(np.pi * generalised * 0.1)) ** 2
    return System(site, olc.PulseSequence([olc.Pulse(3, duration=0.1)]), excited.mean(axis=1))


def _twisted(n_atoms, dephasing=0.0):
    """One-axis twisting: each partner shortens an atom's coherence by cos Xτ."""
    C = 0.4
    X = -1.5
    coherence = np.cos(X * DARK_TIME) ** (n_atoms - 1) * np.exp(-dephasing * DARK_TIME)
    phases = (2 * np.pi * DETUNINGS + (n_atoms - 1) * C) * DARK_TIME
    site = olc.SpinModel(0.7, C, X, [1] * n_atoms)
    noise = olc.Noise(dephasing=dephasing)
    return System(site, IDEAL_RAMSEY, (1 + coherence * np.cos(phases)) / 2, noise)


FREE_ATOMS = _free_atoms()
TWISTED_PAIR = _twisted(2)
TWISTED_FOUR = _twisted(4)
DEPHASED_PAIR = _twisted(2, dephasing=2.0)
DEPHASED_FOUR = _twisted(4, dephasing=2.0)
