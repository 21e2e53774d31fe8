"""The signal to first order in the collisions, in O(N²) per site.

Without collisions atom i has the Bloch vector mᵢ(t), and the final Sᶻᵢ, followed backwards, points
along oᵢ(t). The others' mean field, bᵢ = ẑ Σⱼ (Cᵢⱼ + 2Xᵢⱼ zⱼ) + 2 Σⱼ Jᵢⱼ mⱼ, changes the final
number of excited atoms by ∫ Σᵢ bᵢ·(oᵢ × mᵢ) dt. That "lever" oᵢ × mᵢ turns just as mᵢ does, and the
integrand is called the torque here.

Loss drains atom i at the rate γᵢ = Σⱼ Γᵢⱼ eⱼ, where e = z + ½. That changes the number of atoms by
−∫ Σᵢ γᵢ eᵢ dt, and that of the excited ones by −∫ Σᵢ γᵢ (eᵢ + oᵢ·mᵢ + oᵢᶻ/2)/2 dt.
"""

import functools
import itertools
import math

import numpy as np

from ..._checks import Array
from ...intake._start import Start
from ...sequences._base import Segment, Segments
from ...sequences._sequence import staircase
from ...spins._sites import SiteBatch
from .._base import Engine, Equations, Scan
from .._turns import FLIP, IDENTITY, Turn, angles, turn_of, turn_through

_MAX_NODES = 400
_SPINS_AT_ONCE = 4096
_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def free_line(sites: SiteBatch, segments: Segments, detunings: Array, start: Start) -> Array:
    """Return the number of excited atoms without collisions, as (sites, detunings)."""
    excited = turn_through(staircase(segments), sites, detunings).excited()
    if start.is_excited:
        excited = 1 - excited
    return np.broadcast_to(excited, (len(sites), sites.n_atoms, len(detunings))).sum(axis=1)


class FirstOrderEngine(Engine):
    """The engine of first order.

    Unlike any other engine's, its two signals are the zeroth and the first order of the number of
    excited atoms. With loss, a third is the first order of the number of atoms. It takes only
    constant segments, which `steps` makes of any others.
    """

    name = "first_order"
    rough = False
    pulse_steps = 48  # that stand in for a shaped pulse

    @classmethod
    def steps(cls, segments: Segments) -> Segments:
        """Return constant segments that stand in for these."""
        return staircase(segments, cls.pulse_steps)

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        n_turns = 12 + sum(map(len, scan))  # One is kept for each segment.
        return 32 * n_atoms * n_detunings * n_turns

    def signals(self, scan: Scan, detunings: Array) -> Array:
        sites = self.sites
        has_loss = self.equations.noise.pair_loss
        orders = np.zeros((len(sites), len(scan), len(detunings), 3 if has_loss else 2))
        whole_turn = functools.cache(lambda segment: turn_of(segment, sites, detunings))
        c_field = sites.C.sum(axis=2, keepdims=True)
        shape = (len(sites), sites.n_atoms, len(detunings))
        populations = np.ones(shape[:2]) if sites.populations is None else sites.populations
        populations = populations[:, :, None]
        for index, segments in enumerate(scan):
            turns = [FLIP] if self.equations.start.is_excited else []
            turns += map(whole_turn, segments)
            *until_each, total = [IDENTITY, *itertools.accumulate(turns, Turn.then)][
                -1 - len(segments) :
            ]
            orders[:, index, :, 0] = (populations * total.excited()).sum(axis=1)
            # At the start mᵢ points down, so the lever lies in the plane.
            first_lever = 0.5j * total.readout()[0].conj()
            for segment, before in zip(segments, until_each, strict=True):
                if not segment._drive.collides:
                    continue
                duration = segment._seconds_at(sites.reference_rabi_factor)[:, None]
                for fractions, weights in _quadrature(segment, sites, detunings, self.rough):
                    so_far = before  # Its arrays get a leading axis of times.
                    if fractions.any():
                        part = turn_of(segment, sites, detunings, fractions[:, None, None, None])
                        so_far = part if before is IDENTITY else before.then(part)
                    seconds = weights[:, None, None] * duration
                    torque = _torque(sites, c_field, so_far, first_lever)
                    orders[:, index, :, 1] += (seconds * torque).sum(axis=0)
                    if has_loss:
                        drains = _drains(sites, so_far, total, (len(weights), *shape))
                        orders[:, index, :, 1:] -= (seconds[..., None] * drains).sum(axis=0)
        return orders


class RoughFirstOrderEngine(FirstOrderEngine):
    """First order with fewer nodes: good to about 1e-3, which is enough for a control variate."""

    rough = True
    pulse_steps = 8


def _n_nodes(angle: float, rough: bool) -> int:
    """Return the nodes for an integrand that oscillates with up to twice the angle of one atom."""
    spare = 0.5 + math.cbrt(angle) if rough else 2 + 2 * math.cbrt(angle)
    return min(math.ceil(0.55 * angle + spare), _MAX_NODES)


def _quadrature(
    segment: Segment, sites: SiteBatch, detunings: Array, rough: bool
) -> list[tuple[Array, Array]]:
    """Return the nodes, as fractions of a segment, and the weights that integrate the torque.

    They come in groups, since few spins are followed more quickly to many times at once.
    """
    # In the dark the torque changes only as the atoms dephase against each other.
    if segment._drive.is_idle and sites.detunings is None:
        return [(np.zeros(1), np.ones(1))]
    about_z, about_drive = angles(segment, sites, detunings)
    if segment._drive.is_idle:
        about_z = np.ptp(about_z, axis=1) / 2
    # No trap has f > 1, so its sites and its integral get the same nodes, whose errors cancel.
    fullest = max(np.abs(about_drive).max(), np.max(segment._angle_at(sites.reference_rabi_factor)))
    angle = math.hypot(np.abs(about_z).max(), fullest)
    nodes, weights = _gauss_legendre(_n_nodes(angle, rough))
    size = max(1, _SPINS_AT_ONCE // (sites.rabi_factors.size * len(detunings)))
    groups = [slice(first, first + size) for first in range(0, len(nodes), size)]
    return [((nodes[group] + 1) / 2, weights[group] / 2) for group in groups]


def _torque(sites: SiteBatch, c_field: Array, so_far: Turn, first_lever: Array) -> Array:
    """Return Σᵢ bᵢ·(oᵢ × mᵢ) after a turn, as (times, sites, detunings)."""
    plus, z = so_far.from_ground()
    if plus.shape[-3:-1] != sites.rabi_factors.shape:
        return np.zeros((1, 1))  # All spins are still at a pole, so no field acts.
    lever_plus, lever_z = so_far.rotate(first_lever, 0.0)
    # A real matrix times complex numbers costs half as a product of real ones.
    field_plus = (sites.J @ plus.view(float)).view(complex)
    field_z = c_field + 2 * (sites.X @ z + sites.J @ z)
    return (field_z * lever_z + 2 * (field_plus * lever_plus.conj()).real).sum(axis=-2)


def _drains(sites: SiteBatch, so_far: Turn, total: Turn, shape: tuple[int, ...]) -> Array:
    """Return the rates at which loss lowers the final numbers of excited and of all atoms.

    The result is (times, sites, detunings, 2). ``total`` is the turn of the whole sequence.
    """
    assert sites.loss_rates is not None
    excited = np.broadcast_to(so_far.excited(), shape)
    rates = sites.loss_rates @ excited
    weight, height = total.readout()
    _, readout_z = so_far.rotate(weight.conj(), height)
    final_z = total.excited() - 0.5
    of_excited = rates * (excited + final_z + readout_z / 2) / 2
    return np.stack([of_excited.sum(axis=-2), (rates * excited).sum(axis=-2)], axis=-1)


def phase_spread_of(sites: SiteBatch, segments: Segments, whole_line: bool) -> float:
    """Return the rms phase in rad by which collisions part the atoms. First order neglects it.

    In the dark, the phase common to all atoms only moves the fringes, so that the shift stays
    linear in it. The shape of the line does not.
    """
    j_field = sites.J.sum(axis=2)  # (sites, atoms)
    c_field = sites.C.sum(axis=2)
    x_field = sites.X.sum(axis=2)
    scattered_square = j_field**2 / 4 + (sites.J**2 + sites.X**2).sum(axis=2)
    scattered_square += c_field.var(axis=1, keepdims=True) + x_field.var(axis=1, keepdims=True)
    common_square = c_field**2 + x_field**2
    rabi_factor = np.median(sites.reference_rabi_factor)
    phase = 0.0
    for segment in segments:
        if not segment._drive.collides:
            continue
        square = scattered_square
        if whole_line or segment._drive.is_driven:
            square = square + common_square
        phase += segment._seconds_at(rabi_factor) * math.sqrt(square.mean())
    return phase
