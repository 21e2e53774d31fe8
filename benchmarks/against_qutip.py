"""Five atoms, against careful scripts in plain QuTiP.

The scripts build their operators once, reuse solvers, and need only five to seven detunings,
since they are told where the peak is to within 30%.
"""

import itertools

import numpy as np
import qutip
from common import AREAS, NTSC, compared, listed, nodes, peak, shifts, sites_of, timed

import qutip_olc as olc

N = 5
TAU = 0.12
OPTIONS = {"atol": 1e-12, "rtol": 1e-10, "method": "vern9"}
FEW, MANY = 4, 1024  # sites on which the sides are compared, and on which ours is timed


class Spins:
    def __init__(self):
        def single(operator):
            return [qutip.expand_operator(operator, [2] * N, i).to("csr") for i in range(N)]

        self.x, y, self.z = (
            single(s / 2) for s in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
        )
        self.minus, self.total_z = single(qutip.sigmam()), sum(self.z)
        self.pairs = {
            (i, j): (
                self.z[i] + self.z[j],
                2 * self.z[i] * self.z[j],
                2 * sum(s[i] * s[j] for s in (self.x, y, self.z)),
            )
            for i, j in itertools.combinations(range(N), 2)
        }
        self.ground = qutip.basis([2] * N, [1] * N)

    def terms(self, site):
        """Return the collisions, and the drive per Hz."""
        collisions = -sum(
            site.C[pair] * c + site.X[pair] * x + site.J[pair] * j
            for pair, (c, x, j) in self.pairs.items()
        )
        return collisions, -2 * np.pi * sum(
            f * x for f, x in zip(site.rabi_factors, self.x, strict=True)
        )


def _duration(area, rabi_frequency):
    return area / (2 * np.pi * rabi_frequency * NTSC.mean_rabi_factor)


def _plain_ramsey(sites, areas, detunings, noise=None):
    spins = Spins()
    lines = np.zeros((len(detunings), len(areas)))
    if noise:
        c_ops = [np.sqrt(2 * noise.dephasing) * z for z in spins.z]
        c_ops += [np.sqrt(noise.decay) * minus for minus in spins.minus]
        c_ops += [np.sqrt(2 * noise.laser_dephasing) * spins.total_z] * bool(noise.laser_dephasing)
        damping = qutip.liouvillian(None, c_ops)

    def solver(hamiltonian):
        if noise:
            return qutip.MESolver(qutip.liouvillian(hamiltonian) + damping, options=OPTIONS)
        return qutip.SESolver(hamiltonian, options=OPTIONS)

    for site in sites:
        collisions, drive = spins.terms(site)
        for row, detuning in zip(lines, detunings, strict=True):
            offset = -2 * np.pi * detuning * spins.total_z
            pulse = solver(offset + 500 * drive)
            dark = solver(offset + collisions)
            prepared = pulse.run(spins.ground, [0, *_duration(areas, 500)]).states[1:]
            for index, state in enumerate(prepared):
                state = dark.run(state, [0, TAU]).final_state
                state = pulse.run(state, [0, _duration(np.pi / 2, 500)]).final_state
                row[index] += qutip.expect(spins.total_z, state)
    return [peak(detunings, line) for line in lines.T]


def _plain_rabi(sites, areas, detunings):
    spins = Spins()
    lines = np.zeros((len(detunings), len(areas)))
    for site in sites:
        collisions, drive = spins.terms(site)
        resonant = collisions + 5 * drive
        for row, detuning in zip(lines, detunings, strict=True):
            hamiltonian = resonant - 2 * np.pi * detuning * spins.total_z
            times = [0, *_duration(areas, 5)]
            result = qutip.sesolve(
                hamiltonian, spins.ground, times, e_ops=[spins.total_z], options=OPTIONS
            )
            row += result.expect[0][1:]
    return [peak(detunings, line) for line in lines.T]


def _versus(label, scan, plain, count, few=FEW, many=MANY, **keywords):
    ensemble = listed(NTSC, N, few)
    ours = shifts(ensemble, scan, **keywords)
    sites = sites_of(ensemble)
    margin = 0.3 * np.abs(ours).max()
    detunings = nodes(ours.min() - margin, ours.max() + margin, count)
    theirs, their_time = timed(lambda: plain(sites, detunings), 3)
    their_time -= timed(Spins, 3)[1]  # paid once, however many sites there are
    our_time = timed(lambda: shifts(listed(NTSC, N, many), scan, **keywords), 3)[1]
    return compared(label, ours, theirs, our_time / many, their_time / few)


def sesolve():
    """N = 5, 8 pulse areas, against sesolve"""
    scan = [olc.ramsey(TAU, first_area=area) for area in AREAS]
    yield _versus("Ramsey", scan, lambda s, d: _plain_ramsey(s, AREAS, d), 7)
    areas = np.pi * np.linspace(0.3, 1, 8)
    scan = [olc.rabi(5, area=area) for area in areas]
    yield _versus("Rabi", scan, lambda s, d: _plain_rabi(s, areas, d), 7)


def mesolve():
    """N = 5, one noisy Ramsey shift, against mesolve"""
    for label, noise in {
        "dephasing and decay": olc.Noise(dephasing=1, decay=0.5),
        "laser dephasing too": olc.Noise(dephasing=1, laser_dephasing=1, decay=0.5),
    }.items():
        yield _versus(
            label,
            [olc.ramsey(TAU, first_area=1.0)],
            lambda s, d, noise=noise: _plain_ramsey(s, np.array([1.0]), d, noise),
            5,
            many=128,
            noise=noise,
        )


BENCHMARKS = [sesolve, mesolve]
