"""What the benchmarks share."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import qutip_olc as olc

JILA = olc.JILA.replace(scattering=olc.MBSED_FIT)
NTSC = olc.NTSC.replace(scattering=olc.MBSED_FIT)
AREAS = np.linspace(0.5, 2.6, 8)
QUIET = {"progress_bar": False}
AGREEMENT = 1e-6  # Hz


def timed(function, repeats=1):
    """Return a function's result and its best time in seconds."""
    best = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - started)
    return result, best


def listed(clock, n_atoms, n_sites):
    """Return an ensemble of fixed thermal sites."""
    return olc.Ensemble.from_modes(clock, clock.sample_modes(n_atoms, n_sites, seed=1))


def sites_of(ensemble):
    return [ensemble.site(k) for k in range(len(ensemble.modes))]


def ideal_scan(areas=AREAS):
    return [olc.ramsey(0.08, first_area=area, pulses="ideal") for area in areas]


def shifts(ensemble, scan, **keywords):
    return olc.density_shift(ensemble, scan, **{"options": QUIET} | keywords).shift


def nodes(low, high, count):
    """Return Chebyshev nodes, the fewest detunings from which a peak can be interpolated."""
    return (high + low) / 2 + (high - low) / 2 * np.polynomial.chebyshev.chebpts1(count)


def peak(detunings, line):
    curve = np.polynomial.Chebyshev.fit(detunings, line, len(detunings) - 1)
    roots = curve.deriv().roots()
    return roots[np.argmin(np.abs(roots - np.mean(detunings)))].real


def compared(label, ours, theirs, our_time, their_time):
    """Return a line of results, having checked that the two sides agree."""
    gap = np.abs(np.subtract(ours, theirs)).max()
    if not gap < AGREEMENT:
        raise AssertionError(f"{label}: the results differ by {gap:.2g} Hz")
    return (
        f"{label}: {1e3 * our_time:.2f} ms against {1e3 * their_time:.1f} ms per site, "
        f"{their_time / our_time:.1f}x; they differ by {gap:.0e} Hz"
    )


def in_new_process(statement):
    """Return the seconds that a statement takes, and its process's peak memory in GB."""
    script = (
        "import re, warnings; from common import *; warnings.simplefilter('ignore');"
        f"print(timed(lambda: {statement})[1], "
        r"re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, text=True
    )
    seconds, kibibytes = output.split()
    return float(seconds), 1024 * int(kibibytes) / 1e9
