"""The pictures of physics.md and algorithms.md. Run this file to draw them again."""

import itertools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import qutip
from matplotlib.colors import ListedColormap

import qutip_olc as olc

DOCS = Path(__file__).parent
N_ATOMS = 6
BLUE = "#006ba4"
ORANGE = "#e06c00"


def bloch_vectors(area, detunings=0.0, J=0.0, C=0.0, X=0.0):
    """Return each atom's Bloch vector after a pulse of this area and a dark second."""
    site = olc.SpinModel(J, C, X, [1] * N_ATOMS, detunings=detunings)
    state = olc.evolve(site, olc.Rotation(area) + olc.Dark(1)).final_state
    paulis = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    return np.array([qutip.expect(paulis, state.ptrace(k)) for k in range(N_ATOMS)])


def draw_sphere(ax, title, without, with_term):
    sphere = qutip.Bloch(fig=ax.figure, axes=ax)
    sphere.xlabel = sphere.ylabel = ["", ""]
    sphere.zlabel = ["e", "g"]
    sphere.font_size = 14
    sphere.sphere_alpha = 0.05
    sphere.frame_alpha = 0.08
    sphere.vector_width = 2
    sphere.vector_mutation = 12
    sphere.vector_color = [BLUE] * len(without) + [ORANGE] * len(with_term)
    sphere.add_vectors(np.vstack([without, with_term]))
    sphere.render()
    around = np.linspace(0, 2 * np.pi, 80)
    for height in np.unique(np.round(without, 3)[:, 2]):
        radius = np.sqrt(1 - height**2)
        ax.plot(radius * np.cos(around), radius * np.sin(around), height, ":", color="black", lw=1)
    ax.view_init(elev=12, azim=-155)
    ax.set_title(title, pad=16)


def draw_terms():
    def latitudes(**term):
        return [bloch_vectors(area, **term)[0] for area in np.pi * np.array([0.25, 0.5, 0.75])]

    def fan(**term):
        return bloch_vectors(np.pi / 2, np.linspace(-0.18, 0.18, N_ATOMS), **term)

    fig, axes = plt.subplots(1, 3, figsize=(9.6, 3.5), subplot_kw={"projection": "3d"})
    draw_sphere(axes[0], "C turns all latitudes alike", latitudes(), latitudes(C=-0.15))
    draw_sphere(axes[1], "X twists", latitudes(), latitudes(X=-0.2))
    draw_sphere(axes[2], "J holds a fan together", fan(), fan(J=1.0))
    fig.subplots_adjust(0, 0.05, 1, 0.88, wspace=0)
    fig.savefig(DOCS / "physics-terms.png", dpi=100)


def draw_shift():
    clock = olc.JILA
    pair = clock.collective_site(2)
    excitations = np.linspace(0.1, 0.9, 5)
    scan = [olc.ramsey(0.08, first_area=clock.pulse_area(p), pulses="ideal") for p in excitations]
    exact = olc.density_shift(olc.Ensemble(clock, N_ATOMS, seed=1), scan)
    p = np.linspace(0, 1, 2)
    per_coupling = -(N_ATOMS - 1) / (2 * np.pi)
    of_C = per_coupling * pair.C[0, 1] + 0 * p
    of_X = per_coupling * pair.X[0, 1] * (2 * p - 1)
    fig, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.axhline(0, color="grey", linewidth=0.6)
    ax.plot(p, of_C, ":", color=BLUE, label="from C")
    ax.plot(p, of_X, "--", color=BLUE, label="from X")
    ax.plot(p, of_C + of_X, color=BLUE, label="their sum")
    ax.errorbar(
        exact.excitation, exact.shift, exact.shift_error, fmt="o", color=ORANGE, label="exact"
    )
    ax.set(xlabel="excitation p", ylabel="shift (Hz)")
    ax.legend()
    fig.savefig(DOCS / "physics-shift.png", dpi=100)


def draw_averaging():
    atoms = olc.Ensemble(olc.JILA, N_ATOMS, seed=1)
    sequence = olc.ramsey(0.08, first_area=1.0, pulses="ideal")
    detunings = np.linspace(-2.5, 1.5, 81)
    sites = [olc.Ensemble.from_sites([atoms.site(k)]) for k in range(40)]
    lines = np.array([olc.spectrum(site, sequence, detunings).excitation for site in sites])
    fig, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.6), layout="constrained")
    left.plot(detunings, lines[1:12].T, color=BLUE, alpha=0.3, linewidth=1)
    left.plot(detunings, lines[0], color=BLUE, alpha=0.3, linewidth=1, label="single sites")
    left.plot(detunings, lines.mean(axis=0), color=ORANGE, linewidth=2.5, label="their mean")
    shift = olc.density_shift(olc.Ensemble.from_sites([s.site(0) for s in sites]), sequence).shift
    left.axvline(shift, color="black", linestyle=":", label="the shift")
    left.set(xlabel="detuning δ (Hz)", ylabel="excitation P", title="Sites differ")
    left.legend()

    exact, first_order = (
        np.array([olc.density_shift(site, sequence, method=method).shift for site in sites])
        for method in ("exact", "first_order")
    )
    right.plot(exact, "o", color=BLUE, label="exact")
    right.plot(exact - first_order, "s", color=ORANGE, markersize=4, label="exact − first order")
    right.set(
        xlabel="site", ylabel="the site's own shift (Hz)", title="First order has the scatter"
    )
    right.legend(loc="center right", bbox_to_anchor=(1, 0.78))
    fig.savefig(DOCS / "algorithms-averaging.png", dpi=100)


def draw_blocks():
    site = olc.Ensemble(olc.JILA, 3, seed=1).site(0)
    state = olc.evolve(site, olc.rabi(2, area=2.0), noise=olc.Noise(pair_loss=True)).final_state
    is_empty = np.array(list(itertools.product([False, False, True], repeat=3)))
    order = np.lexsort((*is_empty.T, is_empty.sum(axis=1)))
    is_filled = state.full()[np.ix_(order, order)] != 0
    fig, ax = plt.subplots(figsize=(4.6, 3.6), layout="constrained")
    ax.imshow(is_filled, cmap=ListedColormap(["#eeeeee", BLUE]))
    ax.set_yticks([3.5, 13.5, 22.5, 26], ["3 atoms", "2 atoms", "1 atom", "none"])
    ax.set_xticks([])
    for edge in (7.5, 19.5, 25.5):
        ax.axhline(edge, color="white")
        ax.axvline(edge, color="white")
    fig.savefig(DOCS / "algorithms-blocks.png", dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", olc.ApproximationWarning)  # First order is shown as it is.
    draw_terms()
    draw_shift()
    draw_averaging()
    draw_blocks()
