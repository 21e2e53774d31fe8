"""What has to be simulated for the rows of a table of shifts.

A row is one shift, or the difference of two. Each of those is a "term".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._streams import FIT_GROUP, stream
from ...ensembles._ensemble import Ensemble
from ...ensembles._occupation import Distribution, Occupation, mean_partners
from ...intake._start import Start
from ...lines._line import Lock
from ...sequences._base import Segments
from ...sequences._sequence import has_dark_time, has_own_terms, interferometer, with_first_area
from ...tables._columns import Table


@dataclass(frozen=True)
class Term:
    """One simulated shift, and how it enters its row.

    The row holds ``factor`` times what collisions add to the shift, and ``sign`` times the rest,
    such as a light shift. The two differ only where the atom number is rescaled.
    """

    row: int
    ensemble: Ensemble
    segments: Segments
    lock: Lock
    factor: float
    sign: float


class _WeightedEnsemble(NamedTuple):
    """An ensemble to simulate, with the ``factor`` and the ``sign`` of its `Term`."""

    ensemble: Ensemble
    factor: float
    sign: float


def terms_of(
    ensemble: Ensemble,
    segments: Segments,
    table: Table,
    lock: Lock,
    rescale_from: int | None,
    start: Start,
) -> list[Term]:
    """Return one term for each row, or two for a difference between atom numbers."""
    _require_columns(table, segments, lock, start)
    if rescale_from is not None and getattr(ensemble.clock, "gravity", None):
        raise ValueError(
            f"rescale_from={rescale_from} scales by N − 1, which collisions between sites do not "
            "follow; leave it out, and use method='auto' for many atoms"
        )
    terms = []
    for row, place in enumerate(table.rows):
        values = {name: column[row].item() for name, column in table.columns.items()}
        row_lock = values.get("lock", lock)
        try:
            for simulated, factor, sign in _ensembles_of_row(ensemble, values, rescale_from):
                excitation = values.get("excitation")
                row_segments = _with_excitation(simulated, segments, excitation, start)
                terms.append(Term(row, simulated, row_segments, row_lock, factor, sign))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
    return _with_separate_seeds(terms)


def _require_columns(table: Table, segments: Segments, lock: Lock, start: Start) -> None:
    names = table.columns.keys()
    if "excitation" in names and start.is_own:
        raise ValueError(
            "the column 'excitation' sets the first pulse's area only for state='g' or 'e'; leave "
            "it out with columns={'excitation': None}, and the sequence is taken as it is"
        )
    is_as_given = start.is_own or has_own_terms([segments])
    is_ramsey = has_dark_time(segments[interferometer(segments)])
    if "excitation" not in names and is_ramsey and not is_as_given:
        raise ValueError(f"Ramsey data needs the column 'excitation', but has only {list(names)}")
    atom_columns = sorted(name for name in names if name.startswith("n_"))
    if atom_columns not in ([], ["n_atoms"], ["n_high", "n_low"]):
        raise ValueError(
            f"the data has the columns {atom_columns}; give n_atoms, or both n_high and n_low"
        )
    if "lock" in names and lock != "peak":
        raise ValueError(
            f"lock is {lock!r}, but the data has a column of lock offsets; leave one out"
        )


def _occupation_of_row(ensemble: Ensemble, values: dict[str, float], name: str) -> Occupation:
    """Return the ensemble's occupation, with the size that the named column gives it."""
    if name not in values:
        return ensemble.occupation
    if isinstance(ensemble.occupation, Distribution):
        return ensemble.occupation.with_size(values[name])
    if values[name] % 1:
        raise ValueError(
            f"{name} is {values[name]:g}, not a whole number; for mean atom numbers give the "
            "ensemble n_atoms=Poisson(mean)"
        )
    return int(values[name])


def _ensembles_of_row(
    ensemble: Ensemble, values: dict[str, float], rescale_from: int | None
) -> list[_WeightedEnsemble]:
    if "n_high" not in values:
        signs = {"n_atoms": 1.0}
    elif values["n_high"] > values["n_low"]:
        signs = {"n_high": 1.0, "n_low": -1.0}
    else:
        raise ValueError(f"n_high is {values['n_high']:g}, not above n_low, {values['n_low']:g}")
    signed = [(_occupation_of_row(ensemble, values, name), sign) for name, sign in signs.items()]
    if rescale_from is None:
        return [_WeightedEnsemble(ensemble.replace(n_atoms=n), sign, sign) for n, sign in signed]
    # A weak shift is proportional to the number of an atom's partners.
    partners = sum(sign * mean_partners(occupation) for occupation, sign in signed)
    simulated = ensemble.replace(n_atoms=rescale_from)
    return [_WeightedEnsemble(simulated, partners / (rescale_from - 1), sum(signs.values()))]


def _with_excitation(
    ensemble: Ensemble, segments: Segments, excitation: float | None, start: Start
) -> Segments:
    """Return the sequence whose first pulse gives a row's excitation."""
    if excitation is None:
        return segments
    moved = 1 - excitation if start.is_excited else excitation  # the share that the pulse moves
    if moved == 0:
        raise ValueError(
            f"with an excitation of {excitation:g} there is no line; leave the row out"
        )
    n_atoms = round(mean_partners(ensemble.occupation)) + 1
    area = ensemble.clock_for("a fit").pulse_area(moved, n_atoms)
    return with_first_area(segments, area)


def _with_separate_seeds(terms: list[Term]) -> list[Term]:
    """Give a seed of its own to each run that would share sites, and so errors, with another."""

    def run_of(term: Term) -> tuple[float, Lock]:
        return mean_partners(term.ensemble.occupation), term.lock

    # The runs are ranked, so that the order of the rows does not matter.
    ranked = sorted(map(run_of, terms))
    reseeded = []
    for term in terms:
        rank = ranked.index(run_of(term))
        partners, _ = ranked[rank]
        partners_before, _ = ranked[rank - 1]
        is_spread = isinstance(term.ensemble.n_atoms, Distribution)
        if rank > 0 and (is_spread or partners == partners_before):
            entropy = stream(term.ensemble.seed or 0, FIT_GROUP, rank)
            seed = int(entropy.generate_state(1)[0])
            term = replace(term, ensemble=term.ensemble.replace(seed=seed))
        reseeded.append(term)
    return reseeded
