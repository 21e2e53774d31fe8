"""Starting states, repeated blocks and chirps."""

import numpy as np
import qutip
from common import JILA, QUIET, listed, sites_of, timed

import qutip_olc as olc

SAMPLES = np.linspace(0, 1, 201)
CHIRPS = {
    "functions": {"detuning": lambda x: 60 * (x - 0.5), "phase": lambda x: 0.7 * x * x},
    "201 samples": {"detuning": 30 * np.sin(3 * SAMPLES - 1.5), "phase": np.cos(9 * SAMPLES)},
}


def start_in_e():
    """the time of a shift from e over that from g, on the same number of sites"""
    for name, sequence in (("Ramsey", olc.ramsey(0.1, first_area=1.0)), ("Rabi", olc.rabi(5))):
        for n, method in ((5, "exact"), (9, "exact"), (20, "mean_field")):
            atoms = olc.Ensemble(JILA, n, seed=1)
            given = {"method": method, "options": QUIET | {"method_error": False}}
            given["n_samples"] = 2000 if n == 5 else 32
            from_g, from_e = (
                timed(
                    lambda s=s, a=atoms, q=sequence, g=given: olc.density_shift(a, q, state=s, **g),
                    2,
                )[1]
                for s in "ge"
            )
            yield f"{name}, N = {n}, {method}: {from_e / from_g:.2f}"


def repeated_blocks():
    """the time of 200 echoes over that of one; 200 would be no gain"""
    block = olc.Dark(5e-4) + olc.Pulse(2000, area=np.pi, phase=np.pi / 2) + olc.Dark(5e-4)
    half = olc.Rotation(np.pi / 2)
    noise = olc.Noise(dephasing=0.1)
    for n in (3, 6, 11):
        atoms = listed(JILA, n, 32 if n < 10 else 1)
        site = atoms.site(0)
        jobs = {
            "evolve": lambda s, site=site: olc.evolve(site, s, times=[0]),
            "spectrum": lambda s, atoms=atoms: olc.spectrum(atoms, s, [0.0, 1.0], options=QUIET),
        }
        if n == 3:
            jobs["evolve with noise"] = lambda s, site=site: olc.evolve(
                site, s, times=[0], noise=noise
            )
        for name, job in jobs.items():
            one, many = (timed(lambda k=k, job=job: job(half + k * block), 2)[1] for k in (1, 200))
            yield f"N = {n}, {name}: {many / one:.1f}"


def plain_sesolve(site, chirp, detuning):
    """The excitation after the pulse, as a QuTiP user would write it, at the fastest tolerance."""
    basis = olc.FullBasis(site.n_atoms)
    times = 0.3 * SAMPLES

    def course(given):
        if callable(given):
            return lambda t: given(t / 0.3)
        return qutip.coefficient(given, tlist=times)

    sweep = course(chirp["detuning"])
    phase = course(chirp["phase"])
    raising = -np.pi * 20 * basis.spin("+", site.rabi_factors)
    light = qutip.QobjEvo(
        [raising, lambda t: np.sin(np.pi * t / 0.3) ** 2 * np.exp(-1j * phase(t))]
    )
    H = qutip.QobjEvo([site.hamiltonian(detuning), [-2 * np.pi * basis.spin("z"), sweep]])
    options = {"atol": 1e-9, "rtol": 1e-7, "nsteps": 10**6, "method": "vern7"}
    final = qutip.sesolve(H + light + light.dag(), basis.ground_state(), [0, 0.3], options=options)
    return qutip.expect(basis.excitation(), final.final_state)


def chirps():
    """a plain sesolve script's time over ours, for an adiabatic passage, equal to 1e-6"""
    for name, chirp in CHIRPS.items():
        pulse = olc.Pulse(20, duration=0.3, envelope="hann", **chirp)
        for n, n_sites, n_detunings in ((3, 1, 1), (3, 16, 9), (6, 1, 1), (6, 4, 9), (11, 1, 1)):
            atoms = listed(JILA, n, n_sites)
            detunings = np.linspace(20, 35, n_detunings)
            sites = sites_of(atoms)

            def script(sites=sites, detunings=detunings, chirp=chirp):
                return np.mean([[plain_sesolve(s, chirp, d) for d in detunings] for s in sites], 0)

            def ours(atoms=atoms, detunings=detunings, pulse=pulse):
                return olc.spectrum(atoms, pulse, detunings, options=QUIET).excitation

            (theirs, their_time) = timed(script, 2)
            (found, our_time) = timed(ours, 2)
            assert np.abs(theirs - found).max() < 1e-6
            case = f"{name}, N = {n}, {n_sites} sites, {n_detunings} detunings"
            yield f"{case}: {their_time / our_time:.1f}x"


BENCHMARKS = [start_in_e, repeated_blocks, chirps]
