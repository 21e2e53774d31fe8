"""Which of QuTiP's solvers runs, and with what settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._checks import choice, instance, integer, suggest

INTEGRATOR_KEYS = (
    "method",
    "atol",
    "rtol",
    "nsteps",
    "first_step",
    "max_step",
    "min_step",
    "order",
    "interpolate",
    "krylov_dim",
)


def checked_keys(name: str, options: Any, known: Iterable[str]) -> dict[str, Any]:
    """Return a copy of an options mapping that has only known keys."""
    if options is None:
        return {}
    instance(name, options, Mapping, "{'key': value}")
    known = list(known)
    for key in options:
        if key not in known:
            raise ValueError(f"{name} has the unknown key {key!r}; {suggest(key, known)}")
    return dict(options)


@dataclass(frozen=True)
class SolverChoice:
    """``ntraj`` is None for the deterministic solvers. ``integrator`` holds QuTiP's options."""

    ntraj: int | None = None
    integrator: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(
        cls, options: Mapping[str, Any], integrator: dict[str, Any], default_ntraj: int
    ) -> "SolverChoice":
        """Read the keys "solver" and "ntraj"."""
        solver = choice("solver", options.get("solver", "mesolve"), ("mesolve", "mcsolve"))
        if solver == "mcsolve":
            return cls(integer("ntraj", options.get("ntraj", default_ntraj), 1), integrator)
        if "ntraj" in options:
            raise ValueError(
                f"ntraj={options['ntraj']} counts the trajectories of mcsolve; "
                "add 'solver': 'mcsolve' to options"
            )
        return cls(None, integrator)

    def for_qutip(self, max_step: float | None) -> dict[str, Any]:
        """Return the options of a QuTiP solver. Its own defaults are far too loose for a shift."""
        defaults: dict[str, Any] = {"method": "vern9", "atol": 1e-13, "rtol": 1e-11}
        if self.ntraj:
            defaults = {"method": "vern7", "atol": 1e-11, "rtol": 1e-9}
        defaults["nsteps"] = 10**6
        if max_step:
            defaults["max_step"] = max_step
        if self.integrator.get("method") in ("diag", "krylov"):  # these take other options
            defaults = {}
        return defaults | self.integrator
