"""Picking the cheapest engine that can do a job."""

from .._memory import count_text, memory_limit, require_memory
from ..spins._bases import SMALLER_SPACES
from ._base import Engine, Physics, Scan
from ._chebyshev import ChebyshevEngine
from ._dense import DenseEngine
from ._lindblad import LindbladEngine
from ._qutip import QutipEngine
from ._sector import SectorEngine

ENGINES: dict[str, type[Engine]] = {
    engine.name: engine
    for engine in (QutipEngine, DenseEngine, ChebyshevEngine, SectorEngine, LindbladEngine)
}
_ALWAYS_DENSE = 6  # up to here the compiled kernels cannot repay the time to load them


def choose_engine(
    physics: Physics, n_atoms: int, scan: Scan, n_detunings: int, workers: int = 1
) -> type[Engine]:
    """Return the engine for sites of one atom number, or refuse a job that does not fit."""
    basis = physics.basis(n_atoms)
    able = [engine for engine in ENGINES.values() if engine.handles(physics, scan)]
    if physics.engine != "auto":
        if ENGINES[physics.engine] not in able:
            names = ", ".join(repr(engine.name) for engine in able)
            raise ValueError(
                f"engine={physics.engine!r} cannot run this method, sequence and noise; "
                f"use 'auto' or {names}"
            )
        able = [ENGINES[physics.engine]]
    elif DenseEngine in able and n_atoms <= _ALWAYS_DENSE:
        able = [DenseEngine]
    problem = (physics, n_atoms, scan, n_detunings)
    sizes = {engine: workers * engine.memory(*problem) for engine in able}
    mixed = not physics.is_unitary and not physics.solver.ntraj
    remedies = ["use fewer workers"] * (workers > 1)
    remedies += ["use options={'solver': 'mcsolve'}"] * mixed
    require_memory(
        min(sizes.values()),
        f"solving for the {'density matrix' if mixed else 'state'} of {n_atoms} atoms in "
        f"{basis!r}, with {count_text(basis.dim)} states,",
        ", or ".join([*remedies, SMALLER_SPACES]),
    )
    fitting = [engine for engine in able if sizes[engine] <= memory_limit()]
    return min(fitting, key=lambda engine: engine.cost(*problem))
