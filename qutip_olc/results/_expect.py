"""Averaged observables against time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import Array
from ..plotting._series import beside
from ..plotting._style import literal
from ._base import Columns, EnsembleResult
from ._text import plain, with_errors


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectResult(EnsembleResult):
    """The result of `expect`, with the attributes and methods of `EnsembleResult`.

    Attributes
    ----------
    times : ndarray
        In s.
    expect, expect_error : list of ndarray
        One array over the times for each observable. The error of a complex value is the root of
        the summed variances of its parts.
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

    @property
    def e_data(self) -> dict[Any, Array]:
        """The expectation values under their labels."""
        return dict(zip(self.labels, self.expect, strict=True))

    def _series(self) -> list[tuple[str, Array, Array, Any]]:
        """Each observable's real series, with a name, its errors and those of the method."""
        series = []
        of_method = self.method_error or [None] * len(self.labels)
        for label, y, *errors in zip(
            self.labels, self.expect, self.expect_error, of_method, strict=True
        ):
            name = label if isinstance(label, str) else f"e_ops[{label}]"
            parts = (
                {f"Re {name}": y.real, f"Im {name}": y.imag} if np.iscomplexobj(y) else {name: y}
            )
            series += [(key, part, errors[0], errors[1]) for key, part in parts.items()]
        return series

    def csv_columns(self) -> dict[str, Any]:
        columns = {"time (s)": self.times}
        for name, values, errors, of_method in self._series():
            while name in columns or f"{name}_error" in columns:
                name += "'"
            columns |= {name: values, f"{name}_error": errors}
            if self.has_method_error:
                columns[f"{name}_method_error"] = of_method
        return columns

    def _table(self) -> tuple[str, Columns, list[str]]:
        series = {name: with_errors(values, errors) for name, values, errors, _ in self._series()}
        return "Expectation values", {"time (s)": plain(self.times), **series}, []

    def _draw(self, ax: Axes, label: str | None, look: dict[str, Any]) -> None:
        parts = self._series()
        for name, values, errors, of_method in parts:
            text = label if label is None or len(parts) == 1 else f"{label}: {literal(name)}"
            colour = self._curve(ax, self.times, values, errors, text, look, name=literal(name))
            beside(ax, self.times, values, of_method, colour)
        ax.set(xlabel="time (s)", ylabel=literal(parts[0][0]) if len(parts) == 1 else "mean value")
