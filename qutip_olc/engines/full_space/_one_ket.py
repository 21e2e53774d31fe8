"""One dark time for a single ket, where there are too few to fill the lanes of `_chebyshev`."""

import numpy as np

from ..._checks import Array
from ...dynamics._integrator import recurrence
from ...dynamics._kernel import kernel_bytes
from ...kernels._series import chebyshev_states
from ...spins._sites import couplings_of
from .._base import Equations, Scan, Slot
from .._parts import is_one_dark_time, split
from ._head_and_tail import FullSpaceEngine, product_kets


class OneKet(FullSpaceEngine):
    """The part of `KernelEngine` that spares it a many-body state for each detuning."""

    @classmethod
    def handles(cls, equations: Equations, scan: Scan) -> bool:
        is_plain = super().handles(equations, scan) and not equations.lacks_first_order(scan)
        bodies = (split(segments).body for segments in scan)
        return is_plain and all(is_one_dark_time(body) for body in bodies if body)

    @classmethod
    def memory(cls, equations: Equations, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        return kernel_bytes(n_atoms, ()) + 100 * n_atoms * len(scan) * n_detunings

    def _mean_spins(
        self, e: Array, g: Array, body: list[Slot], detunings: Array
    ) -> tuple[Array, Array]:
        (darks,) = body
        durations = self._durations(darks)
        shape = (len(self.sites), self.sites.n_atoms, len(darks), e.shape[3])
        e = np.broadcast_to(e, shape)
        g = np.broadcast_to(g, shape)
        plus = np.empty(shape, complex)
        z = np.empty(shape)
        for site in range(len(self.sites)):
            recur, bounds = recurrence(couplings_of(self.sites[site : site + 1]), None)
            for sequence, node in np.ndindex(shape[2:]):
                place = site, slice(None), sequence, node
                start = product_kets(e[place][None], g[place][None])
                (ket,) = chebyshev_states(recur, bounds, start, [durations[site, sequence]])
                plus[place], z[place] = _spins_of_atoms(ket, self.sites.n_atoms)
        return plus, z


def _spins_of_atoms(ket: Array, n_atoms: int) -> tuple[Array, Array]:
    """Return ⟨S⁺ᵢ⟩ and ⟨Sᶻᵢ⟩. No sum is left to BLAS, whose threads would change its rounding."""
    plus = np.empty(n_atoms, complex)
    z = np.empty(n_atoms)
    bra = ket.conj()
    chances = (bra * ket).real.ravel()  # of the states of this atom and the later ones
    for atom in range(n_atoms):
        by_state = 2**atom, 2, -1  # the atoms before it, its e and g, and those after it
        plus[atom] = np.einsum("ba,ba", bra.reshape(by_state)[:, 0], ket.reshape(by_state)[:, 1])
        in_e, in_g = chances.reshape(2, -1)
        z[atom] = in_e.sum() - 0.5
        chances = in_e + in_g
    return plus, z
