"""Averaged observables against time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._checks import Array
from ..plotting._series import beside
from ..plotting._style import literal
from ..sequences._sequence import PulseSequence
from ._base import Columns, EnsembleResult
from ._text import plain, with_errors

_MOST_CURVES = 12  # of one observable that is an array


_SYMBOLS = {
    "Sx": r"$\langle S^x \rangle$",
    "Sy": r"$\langle S^y \rangle$",
    "Sz": r"$\langle S^z \rangle$",
    "excitation": "excitation fraction",
    "ramsey_contrast": "contrast of a site",
    "spin_squeezing": r"squeezing $\xi^2$ of a site",
    "cloud_squeezing": r"squeezing $\xi^2$ of the cloud",
    "projection_noise": "projection noise",
    "atom_number": "atom number",
    "entanglement_entropy": "entanglement entropy (nats)",
}


def _as_in_a_paper(name: str) -> str:
    return _SYMBOLS.get(name) or literal(name)


class _Series(NamedTuple):
    """One real number against time, with its errors."""

    name: str
    values: Array
    errors: Array
    method_errors: Array | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectResult(EnsembleResult):
    """The result of `expect`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    times : ndarray
        In s.
    expect, expect_error : list of ndarray
        One array for each observable: the times first, and then the shape of what it returns. The
        error of a complex value is the root of the summed variances of its parts.
    part_errors : list of ndarray or None
        For each observable, the errors of its real part and of its imaginary part, stacked.
    dims : list or None
        Those of each observable that is a `Qobj`, else None. Its mean at the last time is
        ``qutip.Qobj(result.expect[0][-1], dims=result.dims[0])``.
    labels : list
        The key, name or index of each observable.
    e_ops : observable, list or dict
        As given.
    detuning : float
        In Hz.

    See Also
    --------
    expect : Averaged observables against time.
    EnsembleResult : What all results of an ensemble share.
    """

    times: Array
    expect: list[Array]
    expect_error: list[Array]
    labels: list[Any]
    e_ops: Any
    detuning: float
    part_errors: list[Array] | None = None
    dims: list[Any] | None = None

    @property
    def e_data(self) -> dict[Any, Array]:
        """The expectation values under their labels."""
        return dict(zip(self.labels, self.expect, strict=True))

    def _name(self, place: int) -> str:
        label = self.labels[place]
        return label if isinstance(label, str) else f"e_ops[{label}]"

    def _series(self, places: Iterable[int]) -> list[_Series]:
        """Return each real part and imaginary part of these observables' elements."""
        series = []
        for place in places:
            values = self.expect[place]
            assert self.part_errors is not None
            real_errors, imaginary_errors = self.part_errors[place]
            for index in np.ndindex(values.shape[1:]):
                name = self._name(place) + (str(list(index)) if index else "")
                own = (slice(None), *index)
                of_method = self.method_error[place][own] if self.method_error else None
                if np.iscomplexobj(values):
                    series += [
                        _Series(f"Re {name}", values[own].real, real_errors[own], of_method),
                        _Series(f"Im {name}", values[own].imag, imaginary_errors[own], of_method),
                    ]
                else:
                    series.append(_Series(name, values[own], real_errors[own], of_method))
        return series

    def _summary(self, place: int) -> str:
        """Return a line on an observable that is too large for the table."""
        kind = "a Qobj" if self.dims and self.dims[place] else "an array"
        return (
            f"{self._name(place)}: {kind} of shape {self.expect[place].shape[1:]} at each time, "
            f"with errors up to {np.max(self.expect_error[place]):.2g}; it is in expect[{place}]"
        )

    def _csv_columns(self) -> dict[str, Any]:
        columns = {"time (s)": self.times}
        for name, values, errors, of_method in self._series(range(len(self.expect))):
            while name in columns or f"{name}_error" in columns:
                name += "'"
            columns |= {name: values, f"{name}_error": errors}
            if self._has_method_error and of_method is not None:
                columns[f"{name}_method_error"] = of_method
        return columns

    def _table(self) -> tuple[str, Columns, list[str]]:
        scalars = [place for place, values in enumerate(self.expect) if values.ndim == 1]
        columns: Columns = {"time (s)": plain(self.times)}
        if any(stages := self._stages):
            columns["pulse"] = stages
        for one in self._series(scalars):
            columns[one.name] = with_errors(one.values, one.errors)
        notes = [self._summary(place) for place in range(len(self.expect)) if place not in scalars]
        return "Expectation values", columns, notes

    @property
    def _stages(self) -> list[str]:
        """For rows at one time, which is before an instant pulse or gate, and which after it."""
        assert isinstance(self.sequence, PulseSequence)
        segments = list(self.sequence)
        stages = [""] * len(self.times)
        is_instant = [segment._drive.is_instant for segment in segments]
        # Only the default times, the edges of all segments, show both sides of a pulse.
        if len(self.times) != len(segments) + 1 or np.diff(self.times)[is_instant].any():
            return stages
        if self.times[0] != 0 or not np.diff(self.times)[np.logical_not(is_instant)].all():
            return stages
        for place in np.flatnonzero(is_instant):
            stages[place] = "between" if stages[place] else "before"
            stages[place + 1] = "after"
        return stages

    def _draw(self, ax: Axes, label: str | None, look: dict[str, Any]) -> None:
        places = [k for k, values in enumerate(self.expect) if values[0].size <= _MOST_CURVES]
        if not places:
            raise ValueError(
                f"{self._name(0)} has too many elements to draw against time; show one time with "
                "qutip.hinton(result.expect[0][-1]), or with Matplotlib's bar"
            )
        parts = self._series(places)
        for name, values, errors, of_method in parts:
            text = label if label is None or len(parts) == 1 else f"{label}: {_as_in_a_paper(name)}"
            colour = self._curve(
                ax, self.times, values, errors, text, look, name=_as_in_a_paper(name)
            )
            beside(ax, self.times, values, of_method, colour)
        ax.set(
            xlabel="time (s)",
            ylabel=_as_in_a_paper(parts[0].name) if len(parts) == 1 else "mean value",
        )
