"""Picking the engine for a job, from a table."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from .._memory import memory_limit, require_memory
from ..kernels._backend import can_compile
from ..kernels._layout import LANES
from ..sequences._sequence import has_own_terms
from ..spins._sites import SiteBatch
from ._base import Engine, Equations, Scan, Seeds, has_shaped_pulse, no_own_segments
from ._parts import is_one_dark_time, split
from ._qutip import KernelEngine, QutipEngine
from ._spaces import WHOLE
from ._work import modelled_seconds, n_states
from .closures._engines import CumulantEngine, MeanFieldEngine
from .full_space._chebyshev import ChebyshevEngine
from .full_space._dense import DenseEngine
from .lindblad._engine import LindbladEngine
from .sector._engine import SectorEngine

# Users can name these in options["engine"].
ENGINES: dict[str, type[Engine]] = {
    engine.name: engine
    for engine in (
        QutipEngine,
        DenseEngine,
        ChebyshevEngine,
        SectorEngine,
        LindbladEngine,
        KernelEngine,
    )
}
# Each of these goes with its own method, and is no option.
_CLOSURES: list[type[Engine]] = [MeanFieldEngine, CumulantEngine]
_NEVER_COMPILED = 6  # atoms; the dense engine needs no compiler, and so few take it in any case


class Choice(NamedTuple):
    """An engine, and the equations that it solves for sites of one atom number."""

    engine: type[Engine]
    equations: Equations

    def engines(
        self, sites: SiteBatch, seeds: Seeds, scan: Scan, n_detunings: int
    ) -> Iterator[Engine]:
        """Yield one for the whole batch; or, if its space cannot hold that, one for each site."""
        if self.equations.space.holds(sites):
            yield self.engine(sites, self.equations, seeds)
            return
        name = QutipEngine.name if self.engine is QutipEngine else "auto"
        in_whole_space = replace(self.equations, space=WHOLE, engine=name)
        engine, _ = choose_engine(in_whole_space, sites.n_atoms, scan, n_detunings)
        for k in range(len(sites)):
            yield engine(sites[k : k + 1], in_whole_space, seeds[k : k + 1])

    def seconds(self, n_atoms: int, scan: Scan, n_detunings: int) -> float:
        """Return the modelled time for one site."""
        return modelled_seconds(self.engine.name, self.equations, n_atoms, scan, n_detunings)


def _in_order_of_speed(n_atoms: int, scan: Scan, n_detunings: int) -> list[type[Engine]]:
    """Return the engines that suit a job, the quickest first. The first that can do it runs.

    ``python benchmarks/run.py no_cliffs`` sets this choice against all others.
    """
    is_shaped = has_shaped_pulse(scan)
    is_dark = all(is_one_dark_time(split(segments).body) for segments in scan)
    n_kets = sum(n_states(segments, n_detunings) for segments in scan)
    lanes_pay = n_kets >= LANES / 2 or (is_dark and (n_kets > 1 or n_atoms < 12))
    table: dict[type[Engine], bool] = {
        MeanFieldEngine: True,
        CumulantEngine: True,
        SectorEngine: True,
        LindbladEngine: True,
        DenseEngine: n_atoms <= (6 if is_shaped else 7),
        ChebyshevEngine: not is_shaped and lanes_pay,
        KernelEngine: True,
        QutipEngine: True,
    }
    return [engine for engine, suits in table.items() if suits]


def choose_engine(
    equations: Equations, n_atoms: int, scan: Scan, n_detunings: int, workers: int = 1
) -> Choice:
    """Return the engine for sites of one atom number, or refuse a job that does not fit."""
    if equations.space.closure_order and has_own_terms(scan):
        raise no_own_segments("a closure has no many-body state")
    # Describing the job builds its basis, which refuses noise that it cannot hold.
    job = f"solving for {equations.described(n_atoms)}"
    problem = (equations, n_atoms, scan, n_detunings)
    sizes = {engine: workers * engine.memory(*problem) for engine in _candidates(*problem)}
    require_memory(min(sizes.values()), job, "use fewer atoms")
    first_fitting = next(engine for engine, size in sizes.items() if size <= memory_limit())
    return Choice(first_fitting, equations)


def _candidates(
    equations: Equations, n_atoms: int, scan: Scan, n_detunings: int
) -> list[type[Engine]]:
    able = [engine for engine in [*ENGINES.values(), *_CLOSURES] if engine.handles(equations, scan)]
    if equations.lacks_first_order(scan):
        able = [engine for engine in able if engine.takes_own_states]
    suited = [engine for engine in _in_order_of_speed(n_atoms, scan, n_detunings) if engine in able]
    if equations.engine == "auto" and suited[0] is DenseEngine and n_atoms <= _NEVER_COMPILED:
        return [DenseEngine]
    if not can_compile() and equations.space == WHOLE:
        return [QutipEngine]
    if equations.engine == "auto":
        return suited
    named = ENGINES[equations.engine]
    if named not in able:
        others = "".join(f" or {engine.name!r}" for engine in able if engine.name in ENGINES)
        raise ValueError(
            f"engine={equations.engine!r} cannot run this method, sequence and noise; "
            f"use 'auto'{others}"
        )
    return [named]
