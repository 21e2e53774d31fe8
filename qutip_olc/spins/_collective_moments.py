"""The first and second moments of a site's total spin and atom number."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._checks import Array
from ..kernels._single import RAISING, summed_over_atoms
from ._bases import Basis
from ._product import FullBasis

# The ten distinct products of the four operators, as pairs of their numbers.
PRODUCTS = list(itertools.combinations_with_replacement(range(4), 2))


class CollectiveMoments(NamedTuple):
    """The means of O = (Sˣ, Sʸ, Sᶻ, N), and of the symmetrised products (OₐO_b + O_bOₐ)/2.

    ``mean`` is (…, 4) and ``products`` is (…, 4, 4). Both average linearly over states and sites.
    """

    mean: Array
    products: Array

    @classmethod
    def from_flat(cls, flat: Array) -> "CollectiveMoments":
        """Return the moments from the four means, followed by those of the `PRODUCTS`."""
        rows, columns = np.transpose(PRODUCTS)
        products = np.empty((*flat.shape[:-1], 4, 4))
        products[..., rows, columns] = products[..., columns, rows] = flat[..., 4:]
        return cls(flat[..., :4], products)

    @property
    def flat(self) -> Array:
        """The numbers that `from_flat` takes."""
        rows, columns = np.transpose(PRODUCTS)
        return np.concatenate([self.mean, self.products[..., rows, columns]], axis=-1)


def moments_of_ket(ket: Array, basis: Basis) -> CollectiveMoments:
    """Return the moments of a ket's amplitudes. In the full space that needs no matrix."""
    if isinstance(basis, FullBasis):
        raised, lowered = (
            summed_over_atoms(np.array([one_atom] * basis.n), ket[None])[0]
            for one_atom in (RAISING, RAISING.T)
        )
    else:
        raising = _raising(basis)
        raised = raising @ ket
        lowered = raising.T @ ket
    along_x = (raised + lowered) / 2
    along_y = (raised - lowered) / 2j
    del raised, lowered  # A ket can take gigabytes.
    images = [along_x, along_y, basis.magnetisation * ket, basis.occupation * ket]
    mean = [np.vdot(ket, image) for image in images]
    products = [np.vdot(images[a], images[b]) for a, b in PRODUCTS]
    return CollectiveMoments.from_flat(np.real(mean + products))


def moments_of_density(real_form: Array, basis: Basis) -> CollectiveMoments:
    """Return the moments of a density matrix ρ, which is given as Re ρ + Im ρ."""
    return CollectiveMoments.from_flat(_traces(basis) @ real_form.ravel())


@functools.lru_cache(maxsize=4)
def _raising(basis: Basis) -> sparse.csr_matrix:
    return basis.spin("+").data_as("csr_matrix")


@functools.lru_cache(maxsize=16)
def _traces(basis: Basis) -> sparse.csr_array:
    """Return the matrix that takes a flat Re ρ + Im ρ to the flat moments.

    For Hermitian A and ρ, Tr Aρ is the sum over all entries of (Re A + Im A)(Re ρ + Im ρ).
    """
    operators = [basis.spin(axis) for axis in "xyz"] + [basis.number()]
    operators += [
        (operators[a] @ operators[b] + operators[b] @ operators[a]) / 2 for a, b in PRODUCTS
    ]
    matrices = [sparse.coo_array(one.to("csr").data_as("csr_matrix")) for one in operators]
    rows = [(matrix.real + matrix.imag).reshape(1, -1) for matrix in matrices]
    return sparse.vstack(rows, format="csr")
