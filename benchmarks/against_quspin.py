"""The matrix-free engine against QuSpin: real matrices, no checks, expm_multiply_parallel."""

import functools
import itertools
import time

import numpy as np
from common import (
    AREAS,
    JILA,
    compared,
    ideal_scan,
    in_new_process,
    listed,
    nodes,
    peak,
    shifts,
    sites_of,
    timed,
)

import qutip_olc as olc

NO_CHECKS = {"check_herm": False, "check_symm": False, "check_pcon": False, "dtype": np.float64}


class QuSpin:
    """``propagating`` adds up the seconds spent in expm_multiply_parallel alone."""

    def __init__(self):
        from quspin.basis import spin_basis_1d
        from quspin.operators import hamiltonian
        from quspin.tools.evolution import expm_multiply_parallel

        self._basis = functools.cache(lambda n, up=None: spin_basis_1d(n, Nup=up, pauli=0))
        self._hamiltonian = hamiltonian
        self._expm = expm_multiply_parallel
        self.propagating = 0.0

    def _matrix(self, site, basis, extra=()):
        pairs = list(itertools.combinations(range(site.n_atoms), 2))
        swaps = [[-site.J[i, j], i, j] for i, j in pairs]
        static = [
            ["+-", swaps],
            ["-+", swaps],
            ["zz", [[-2 * (site.X[i, j] + site.J[i, j]), i, j] for i, j in pairs]],
            ["z", [[-field, i] for i, field in enumerate(site.C.sum(axis=1))]],
            *extra,
        ]
        return self._hamiltonian(static, [], basis=basis, **NO_CHECKS).tocsr()

    def _evolved(self, matrix, duration, states):
        started = time.perf_counter()
        states = np.ascontiguousarray(states, complex)
        result = self._expm(matrix, a=-1j * duration, dtype=np.complex128).dot(
            states, overwrite_v=True
        )
        self.propagating += time.perf_counter() - started
        return result

    def ramsey(self, sites, dark_time, blocks):
        """All areas at once, in the whole space or by blocks; ⟨S⁺ᵢ⟩ then gives the fringe."""
        fringe = 0
        for site in sites:
            n = site.n_atoms
            ratios = site.rabi_factors / site.reference_rabi_factor
            state = np.ones((1, len(AREAS)), complex)
            for half in np.outer(ratios, AREAS) / 2:
                atom = np.array([np.cos(half), 1j * np.sin(half)])
                state = (state[:, None] * atom).reshape(-1, len(AREAS))
            for up in range(n + 1) if blocks else [None]:
                basis = self._basis(n, up)
                state[basis.states] = self._evolved(
                    self._matrix(site, basis), dark_time, state[basis.states]
                )
            conjugate = state.conj()
            for i, ratio in enumerate(ratios):
                shape = (2**i, 2, -1, len(AREAS))
                plus = np.einsum(
                    "abl,abl->l", conjugate.reshape(shape)[:, 1], state.reshape(shape)[:, 0]
                )
                fringe += 1j * np.sin(ratio * np.pi / 2) * plus
        return np.angle(fringe) / (2 * np.pi * dark_time)

    def rabi(self, sites, rabi_frequency, detunings):
        line = np.zeros(len(detunings))
        for site in sites:
            basis = self._basis(site.n_atoms)
            drive = [[-np.pi * rabi_frequency * f, i] for i, f in enumerate(site.rabi_factors)]
            matrix = self._matrix(site, basis, [["+", drive], ["-", drive]])
            excited = np.bitwise_count(basis.states).astype(float)
            diagonal = matrix.diagonal()
            duration = 1 / (2 * rabi_frequency * site.reference_rabi_factor)
            for index, detuning in enumerate(detunings):
                matrix.setdiag(diagonal - 2 * np.pi * detuning * excited)
                line[index] += excited @ np.abs(self._evolved(matrix, duration, excited == 0)) ** 2
        return peak(detunings, line)


def _versus(label, ensemble, scan, ways):
    """Set our time against that of QuSpin's fastest way at this size."""
    sites = sites_of(ensemble)
    repeats = 2 if ensemble.n_atoms < 20 else 1
    ours, our_time = timed(lambda: shifts(ensemble, scan), 3)  # the first loads the kernels
    runs = {}
    for name, way in ways.items():
        quspin = QuSpin()
        theirs, seconds = timed(functools.partial(way, quspin, sites, ours), repeats)
        runs[name] = seconds, theirs, quspin.propagating / repeats
    best = min(runs, key=lambda name: runs[name][0])
    line = compared(label, ours, runs[best][1], our_time / len(sites), runs[best][0] / len(sites))
    times = ", ".join(f"{name} {run[0] / len(sites):.3g} s" for name, run in runs.items())
    propagation = min(run[2] for run in runs.values()) / our_time
    return f"{line}; QuSpin: {times}; {propagation:.1f}x against its propagation alone"


def quspin_ramsey():
    """ideal Ramsey, 8 areas, against QuSpin"""
    ways = {
        "whole space": lambda quspin, sites, _: quspin.ramsey(sites, 0.08, blocks=False),
        "blocks": lambda quspin, sites, _: quspin.ramsey(sites, 0.08, blocks=True),
    }
    for n, count in ((12, 32), (16, 4), (20, 1)):
        yield _versus(f"N = {n}", listed(JILA, n, count), ideal_scan(), ways)


def quspin_rabi():
    """Rabi shift of a π pulse, against QuSpin, which is told the peak to within 30%"""
    yield _versus(
        "N = 12",
        listed(JILA, 12, 16),
        olc.rabi(5),
        {"whole space": lambda q, sites, peak: q.rabi(sites, 5, nodes(0.7 * peak, 1.3 * peak, 5))},
    )


def memory():
    """peak memory of the whole process, ideal Ramsey, 8 areas"""
    for n in (20, 24):
        seconds, gigabytes = in_new_process(f"shifts(listed(JILA, {n}, 1), ideal_scan())")
        yield f"N = {n}: {gigabytes:.2f} GB, {seconds:.1f} s for one site"


BENCHMARKS = [quspin_ramsey, quspin_rabi, memory]
