"""The timeline of a sequence."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..sequences._envelopes import tabulate
from ..sequences._segments import Pulse, PulseSequence, Rotation, duration_of
from ._style import axes, style


def _described(segment: Pulse | Rotation) -> str:
    parts = [] if segment.area is None else [f"{segment.area / math.pi:.3g}π"]
    if segment.phase:
        parts.append(f"φ = {segment.phase / math.pi:.3g}π")
    if isinstance(segment, Pulse) and segment.detuning:
        parts.append(f"{segment.detuning:+g} Hz")
    return "\n".join(parts)


def plot_sequence(
    sequence: PulseSequence, mean_rabi_factor: float, fig: Figure | None, ax: Axes | None
) -> tuple[Figure, Axes]:
    """Draw pulses as their envelopes, and rotations as arrows."""
    total = 1e3 * sequence.duration(mean_rabi_factor)
    fig, ax = axes(fig, ax)
    pulses = [segment for segment in sequence if isinstance(segment, Pulse)]
    top = max((p.rabi_frequency * tabulate(p.envelope).max() for p in pulses), default=1.0)
    start = 0.0
    for segment in sequence:
        length, height = 1e3 * duration_of(segment, mean_rabi_factor), top
        if isinstance(segment, Pulse):
            drive = segment.rabi_frequency * tabulate(segment.envelope)
            times, colour = np.linspace(start, start + length, len(drive)), style(0)["color"]
            ax.fill_between(times, drive, facecolor=(colour, 0.4), edgecolor=colour)
            height = drive.max()
        elif isinstance(segment, Rotation):
            ax.plot([start, start], [0, top], "-^", markevery=[1], color=style(1)["color"])
        if isinstance(segment, Pulse | Rotation):
            place = (start + length / 2, height + 0.04 * top)
            ax.text(*place, _described(segment), ha="center", va="bottom", fontsize="small")
        start += length
    margin = 0.08 * (total or 1.0)
    ax.set(xlabel="time (ms)", xlim=(-margin, total + margin))
    ax.set_ylim(min(0.0, ax.dataLim.y0), 1.3 * top)
    if pulses:
        ax.set_ylabel("bare Rabi frequency (Hz)")
    else:
        ax.set(ylabel="instantaneous rotations", yticks=[])
    return fig, ax
