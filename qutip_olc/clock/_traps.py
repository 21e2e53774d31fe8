"""The list of all kinds of trap. A new one needs a line here, and no other outside its folder."""

from ._numbers import TrapNumber
from ._trap import Trap
from .harmonic._clock import Clock
from .lattice._clock import LatticeClock

TRAPS: list[type[Trap]] = [Clock, LatticeClock]


def all_numbers() -> dict[str, TrapNumber]:
    """Return the numbers of all traps by name. Of two with one name, the first is kept."""
    numbers: dict[str, TrapNumber] = {}
    for trap in TRAPS:
        for number in trap._numbers:
            numbers.setdefault(number.name, number)
    return numbers
