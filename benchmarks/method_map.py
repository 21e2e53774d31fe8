"""Where each method holds. This draws the manual's picture."""

import contextlib
import itertools
from pathlib import Path

import numpy as np
from common import JILA, QUIET, listed, shifts
from matplotlib import colors
from matplotlib.figure import Figure

import qutip_olc as olc

NUMBERS = (4, 8, 12, 16, 20, 40)
PHASES = (0.1, 0.3, 1, 3, 6)
LARGEST_EXACT = 20
METHODS = {
    "collective": {"method": "collective"},
    "first_order": {"method": "first_order"},
    "mean_field": {"method": "mean_field"},
    "cumulant": {"method": "cumulant"},
    "truncation=1": {"truncation": 1},
}


def _errors(n, phase):
    """Each method's largest error in percent of the largest shift, on the same sites."""
    dark_time = phase / ((n - 1) * abs(JILA.collective_site(2).X[0, 1]))
    scan = [olc.ramsey(dark_time, first_area=area, pulses="ideal") for area in (0.9, 1.6, 2.2)]
    atoms = listed(JILA, n, 32 if n < 16 else 4)
    errors = np.full(len(METHODS), np.inf)
    options = QUIET | {"method_error": False}
    try:
        truth = shifts(
            atoms, scan, method="exact" if n <= LARGEST_EXACT else "cumulant", options=options
        )
    except ValueError:
        return errors * np.nan
    for k, keywords in enumerate(METHODS.values()):
        with contextlib.suppress(ValueError):  # it diverges, or finds no fringe
            gaps = shifts(atoms, scan, options=options, **keywords) - truth
            errors[k] = 100 * np.abs(gaps).max() / np.abs(truth).max()
    if n > LARGEST_EXACT:  # the cumulants are a yardstick only for what is clearly worse
        errors[[list(METHODS).index(name) for name in ("cumulant", "truncation=1")]] = np.nan
        errors *= 1 if phase <= 1 else np.nan
    return errors


def method_map():
    """errors in % against the exact shifts, or for 40 atoms against the cumulant method"""
    table = np.full((len(METHODS), len(PHASES), len(NUMBERS)), np.inf)
    for (row, phase), (column, n) in itertools.product(enumerate(PHASES), enumerate(NUMBERS)):
        table[:, row, column] = _errors(n, phase)
        yield f"N = {n}, {phase} rad: {table[:, row, column].round(3)}"
    fig = Figure((9, 5.6), layout="constrained")
    axes = fig.subplots(2, 3).ravel()
    shades = ["#bfe0f2", "#7fb8dc", "#f7d08a", "#e8895a"]
    look = {
        "cmap": colors.ListedColormap(shades),
        "norm": colors.BoundaryNorm([0, 0.1, 1, 10, 100], 4),
    }
    for ax, name, errors in zip(axes, METHODS, table, strict=False):
        image = ax.imshow(errors.clip(max=99), origin="lower", aspect="auto", **look)
        for (row, column), error in np.ndenumerate(errors):
            text = "?" if np.isnan(error) else "fails" if error > 99 else f"{error:.2g}"
            ax.text(
                column, row, "<0.01" if error < 0.01 else text, ha="center", va="center", size=8
            )
        ax.set_xticks(range(len(NUMBERS)), NUMBERS)
        ax.set_yticks(range(len(PHASES)), PHASES)
        ax.set(title=name, xlabel="atoms per site", ylabel="collisional phase (rad)")
    axes[-1].set_axis_off()
    bar = axes[-1].inset_axes((0.1, 0.5, 0.8, 0.1))
    fig.colorbar(image, bar, orientation="horizontal", label="error (% of the largest shift)")
    fig.savefig(Path(__file__).parent.parent / "docs" / "methods.png", dpi=110)


BENCHMARKS = [method_map]
