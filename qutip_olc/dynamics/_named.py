"""The observables that have names, and how each follows from a state's moments.

An observable has "features", which average linearly over sites and trajectories, and a value that
is a function of their mean. The features of most are a real part, an imaginary part and the atom
number. Those of the two noises are all the moments.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import qutip
from scipy import linalg

from .._checks import Array
from ..spins._bases import Basis
from ..spins._collective_moments import PRODUCTS, CollectiveMoments
from ..spins._observables import entanglement_entropy, ramsey_contrast, spin_squeezing, wineland

N_FEATURES = 3
N_FEATURES_OF_NOISE = 4 + len(PRODUCTS)

SPINS = ("Sx", "Sy", "Sz")
RATIOS = ("excitation", "contrast")  # the size of a mean, over the mean atom number
NOISES = ("projection_noise", "cloud_squeezing")
FROM_MOMENTS = (*RATIOS, "atom_number", *SPINS, *NOISES)
ENTROPY = "entanglement_entropy"
# These are not linear in the state, so they are found on each site and then averaged.
PER_SITE = ("ramsey_contrast", "spin_squeezing", ENTROPY)
OBSERVABLE_NAMES = (*FROM_MOMENTS, *PER_SITE)
# The order of the closure that an observable needs, if mean field will not do.
NEEDS_ORDER = {"spin_squeezing": 2, ENTROPY: math.inf} | dict.fromkeys(NOISES, 2)


def name_if_ours(item: Any) -> Any:
    """Return the name of one of our functions of a state, and any other item as it is."""
    ours: tuple[Callable[..., float], ...] = (ramsey_contrast, spin_squeezing, entanglement_entropy)
    return item.__name__ if any(item is function for function in ours) else item


def labels_of(e_ops: Any, items: dict[Any, Any]) -> list[Any]:
    """Return how a result calls the observables. In a list, a name replaces its place."""
    keys = list(items)
    if isinstance(e_ops, Mapping) or keys != list(range(len(keys))):
        return keys
    labels = [item if isinstance(item, str) else key for key, item in items.items()]
    return labels if len(set(labels)) == len(labels) else keys


def entropy_of_half(state: qutip.Qobj, basis: Basis) -> float:
    """Return the entanglement entropy of the first half of the atoms."""
    return entanglement_entropy(state, range(max(1, basis.n // 2)), basis)


def named_features(name: str, moments: CollectiveMoments) -> Array:
    """Return an observable's features, as (…, features). The entropy needs more than moments."""
    if name in NOISES:
        return moments.flat
    spin_x, spin_y, spin_z, atoms = np.moveaxis(moments.mean, -1, 0)
    coherence = 2 * (spin_x + 1j * spin_y)
    if name == "spin_squeezing":
        value = _each_sites_squeezing(moments)
    elif name == "ramsey_contrast":
        value = abs(coherence) / atoms
    else:
        value = {
            "excitation": spin_z + atoms / 2,
            "contrast": coherence,
            "atom_number": atoms,
            "Sx": spin_x,
            "Sy": spin_y,
            "Sz": spin_z,
        }[name]
    return np.stack([np.real(value), np.imag(value), atoms], axis=-1)


def _each_sites_squeezing(moments: CollectiveMoments) -> Array:
    sites = zip(moments.mean.reshape(-1, 4), moments.products.reshape(-1, 4, 4), strict=True)
    values = [wineland(mean[3], mean[:3], products[:3, :3]) for mean, products in sites]
    return np.reshape(values, moments.mean.shape[:-1])


def value_and_slopes(name: str, mean: Array) -> tuple[float, Array]:
    """Return an observable from the mean of its features, and its derivatives by those."""
    if name in NOISES:
        of_moments = _projection_noise if name == "projection_noise" else _cloud_squeezing
        value, by_mean, by_products = of_moments(CollectiveMoments.from_flat(mean))
        # A feature off the diagonal stands for two entries of the products.
        by_features = by_products * (2 - np.eye(4))
        return value, CollectiveMoments(by_mean, by_features).flat
    real, imaginary, atoms = mean[:N_FEATURES]
    if name not in RATIOS:
        return real, np.array([1.0, 0.0, 0.0])
    size = np.hypot(real, imaginary)
    direction = (real / size, imaginary / size) if size else (1.0, 0.0)
    return size / atoms, np.array([*direction, -size / atoms]) / atoms


def _projection_noise(moments: CollectiveMoments) -> tuple[float, Array, Array]:
    """Return E[(N_e − pN)²]/E[N], with its derivatives by the means and by the products."""
    mean, products = moments
    atoms = mean[3]
    inversion = mean[2] / atoms  # This is p − ½, so that N_e − pN = Sᶻ − inversion·N.
    weights = np.array([0, 0, 1, -inversion])
    value = weights @ products @ weights / atoms
    by_inversion = -2 * (products @ weights)[3] / atoms
    by_mean = by_inversion * weights / atoms
    by_mean[3] -= value / atoms
    return value, by_mean, np.outer(weights, weights) / atoms


def _cloud_squeezing(moments: CollectiveMoments) -> tuple[float, Array, Array]:
    """Return E[N]·min E[S⊥²]/|E[S]|², with its derivatives by the means and by the products."""
    spin = moments.mean[:3]
    atoms = moments.mean[3]
    products = moments.products[:3, :3]
    value = wineland(atoms, spin, products)
    if math.isinf(value):
        return value, np.zeros(4), np.zeros((4, 4))
    across = linalg.null_space(spin[None])
    _, directions = np.linalg.eigh(across.T @ products @ across)
    quietest = across @ directions[:, 0]
    length_squared = spin @ spin
    scale = atoms / length_squared
    # When the mean spin turns, the quietest direction has to turn with it.
    by_turning = -2 * scale * (quietest @ products @ spin) * quietest / length_squared
    by_spin = by_turning - 2 * value * spin / length_squared
    by_products = np.pad(scale * np.outer(quietest, quietest), (0, 1))
    return value, np.append(by_spin, value / atoms), by_products
