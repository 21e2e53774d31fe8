"""Ordinary jobs, drawn at random, and those that users ask for most."""

import numpy as np
from common import QUIET, timed

import qutip_olc as olc

LATTICE = olc.LatticeClock(depth=100, waist=60e-6, T_z=1e-6, T_r=1e-6)
SHALLOW = olc.LatticeClock(depth=15, waist=260e-6, T_z=100e-9, T_r=120e-9, gravity=9.796)
TRAPS = {"JILA": olc.JILA, "NTSC": olc.NTSC, "lattice": LATTICE, "shallow lattice": SHALLOW}
LOSS = olc.Noise(pair_loss=True)
NOISES = {
    "no noise": None,
    "loss": LOSS,
    "dephasing": olc.Noise(dephasing=0.5),
    "laser noise": olc.Noise(laser_dephasing=0.5),
}
N_JOBS = 60


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def random_atoms(rng, mean):
    """Return a Poisson distribution, a cloud with that mean at its centre, or a fixed number."""
    kind = pick(rng, ["Poisson", "Poisson", "cloud", "fixed"])
    if kind == "cloud":
        return olc.Cloud(round(1850 * mean), 300e-6)
    return olc.Poisson(mean) if kind == "Poisson" else max(2, round(mean))


def random_job(seed):
    """Return the description of one job, and a function that does it."""
    rng = np.random.default_rng(seed)
    trap = pick(rng, TRAPS)
    noise = pick(rng, NOISES)
    atoms = random_atoms(rng, round(float(np.exp(rng.uniform(np.log(0.1), np.log(30)))), 2))
    seconds = round(float(rng.uniform(0.03, 0.2)), 2)
    sequences = {
        "Rabi": olc.rabi(0.5 / seconds),
        "Ramsey": olc.ramsey(seconds, first_area=rng.uniform(0.8, 2.3)),
    }
    kind = pick(rng, sequences)
    lock = pick(rng, ["peak", "fwhm"])
    average = pick(rng, ["shift", "shift", "spectrum", "expect"])
    ensemble = olc.Ensemble(TRAPS[trap], atoms, seed=seed)
    given = {"noise": NOISES[noise], "method": "auto", "options": QUIET}
    detunings = np.linspace(-1, 1, 41) / seconds
    times = np.linspace(0, seconds, 11)
    jobs = {
        "shift": lambda: olc.density_shift(ensemble, sequences[kind], lock=lock, **given),
        "spectrum": lambda: olc.spectrum(ensemble, sequences[kind], detunings, **given),
        "expect": lambda: olc.expect(ensemble, sequences[kind], "contrast", times=times, **given),
    }
    return f"{average}, {trap}, N = {atoms}, {kind} of {seconds} s, {lock}, {noise}", jobs[average]


def random_jobs():
    """seconds of 60 random jobs under "auto", at the default precision"""
    common_jobs()["JILA, Poisson(5), rabi(5)"]()  # This takes the imports out of the times.
    seconds = {name: timed(job)[1] for name, job in map(random_job, range(N_JOBS))}
    slowest = max(seconds, key=seconds.get)
    median, ninth_decile = np.quantile(list(seconds.values()), [0.5, 0.9])
    yield f"median {median:.1f} s; nine of ten within {ninth_decile:.1f} s"
    yield f"slowest {seconds[slowest]:.1f} s: {slowest}"


def common_jobs():
    def shift(clock, atoms, sequence, **given):
        ensemble = olc.Ensemble(clock, atoms, seed=1)
        return lambda: olc.density_shift(ensemble, sequence, options=QUIET, **given)

    five = [olc.ramsey(0.08, first_area=olc.JILA.pulse_area(p)) for p in np.linspace(0.1, 0.9, 5)]
    sides = {"lock": "fwhm"}
    lossy = {"noise": LOSS, "method": "auto"}
    twenty = olc.Ensemble(olc.JILA, 20, seed=1)
    times = np.linspace(0, 0.1, 11)
    dark = olc.Rotation(np.pi / 2) + olc.Dark(0.1)
    pulse = olc.rabi(5)
    return {
        "JILA, Poisson(5), rabi(5)": shift(olc.JILA, olc.Poisson(5), pulse, **sides),
        "lattice, Poisson(1), loss": shift(LATTICE, olc.Poisson(1), pulse, noise=LOSS, **sides),
        "lattice, cloud, loss": shift(LATTICE, olc.Cloud(4000, 300e-6), pulse, noise=LOSS, **sides),
        "JILA, Poisson(8), rabi(2), auto": shift(
            olc.JILA, olc.Poisson(8), olc.rabi(2), method="auto", **sides
        ),
        "JILA, Poisson(20), loss, five Ramsey lines, auto": shift(
            olc.JILA, olc.Poisson(20), five, **lossy
        ),
        "the same in rabi(5)": shift(olc.JILA, olc.Poisson(20), pulse, **lossy, **sides),
        "contrast of 20 atoms with loss, cumulants": lambda: olc.expect(
            twenty, dark, "contrast", times=times, noise=LOSS, method="cumulant", options=QUIET
        ),
    }


def distributions():
    """seconds for distributions and clouds, at the default precision"""
    for name, job in common_jobs().items():
        yield f"{name}: {timed(job)[1]:.1f} s"


BENCHMARKS = [distributions, random_jobs]
