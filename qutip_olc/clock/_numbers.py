"""How a trap declares its numbers.

Budgets, flop fits, flags and set-up keys all read these declarations. So a new trap needs no change
in any of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._units import UNITS


@dataclass(frozen=True)
class TrapNumber:
    """One number of a trap, such as a frequency or a temperature.

    Attributes
    ----------
    name : str
        The attribute of the trap, the key of a set-up file, and the input of a budget.
    unit : str
        A key of `UNITS`.
    help, example : str
        For its flag and its key. The example is TOML.
    replaces : tuple of str
        The keys of a set-up file that the flag cancels, because they set the same thing.
    least_step : float
        The relative step by which a budget varies it at least. A smaller one would move too few
        sampled atoms to another level to show the slope.
    shown_in : str
        The symbol of the unit in which people like to read it, if that is not ``unit``.
    sets : tuple of str
        The fields of the trap that it changes, if it is no field itself.
    read, change : callable, optional
        For a number that is no field of the trap: ``read(trap)`` gives it, and
        ``change(trap, value)`` the trap with another value.
    """

    name: str
    unit: str
    help: str
    example: str
    replaces: tuple[str, ...] = ()
    least_step: float = 0.04
    shown_in: str = ""
    sets: tuple[str, ...] = ()
    read: Callable[[Any], float] | None = None
    change: Callable[[Any, float], Any] | None = None

    @property
    def is_temperature(self) -> bool:
        """Whether it is one of the trap's own temperatures, and not a shorthand for several."""
        return self.unit == "K" and self.read is None

    @property
    def shown_unit(self) -> tuple[str, float]:
        """The symbol of the unit for people, and its size in ``unit``."""
        return (self.shown_in, UNITS[self.unit][self.shown_in]) if self.shown_in else (self.unit, 1)

    def value_in(self, trap: Any) -> float | None:
        """Return the trap's value, which is None if it is left to a default."""
        return self.read(trap) if self.read else getattr(trap, self.name)

    def trap_with(self, trap: Any, value: float) -> Any:
        """Return the trap with another value, or raise `ValueError` if there is none."""
        return self.change(trap, value) if self.change else trap.replace(**{self.name: value})


def temperature(name: str, help: str, least_step: float = 0.04) -> TrapNumber:
    """Return the declaration of one of a trap's temperatures."""
    return TrapNumber(name, "K", help, '"3 uK"', least_step=least_step, shown_in="uK")


def common_temperature(main: str, *others: str) -> TrapNumber:
    """Return the shorthand "temperature": the ``main`` one, with the others in proportion."""

    def scaled(trap: Any, value: float) -> Any:
        in_proportion = {k: getattr(trap, k) * value / getattr(trap, main) for k in others}
        return trap.replace(**{main: value}, **in_proportion)

    return TrapNumber(
        "temperature",
        "K",
        "all temperatures at once",
        '"3 uK"',
        replaces=(*others, main),
        shown_in="uK",
        sets=(main, *others),
        read=lambda trap: getattr(trap, main),
        change=scaled,
    )


MISALIGNMENT = TrapNumber(
    "misalignment",
    "rad",
    "angle between probe and lattice",
    '"10 mrad"',
    least_step=0.01,
    shown_in="mrad",
    # A tilt to the other side is the same experiment.
    change=lambda trap, value: trap.replace(misalignment=abs(value)),
)

SPECTATORS = TrapNumber(
    "spectators", "", "share of the atoms in another nuclear spin state", "0.01", least_step=0.01
)

# What the traps of a one-dimensional lattice share.
NU_Z = TrapNumber("nu_z", "Hz", "axial trap frequency", '"66 kHz"')
NU_R = TrapNumber("nu_r", "Hz", "radial trap frequency", '"250 Hz"', replaces=("waist",))
DEPTH = TrapNumber("depth", "recoil energies", "lattice depth in recoils; default: from nu_z", "90")
# Few atoms are in a higher band, so T_z needs a large step to move any.
T_Z = temperature("T_z", "axial temperature", least_step=0.1)
T_R = temperature("T_r", "radial temperature")
TEMPERATURE = common_temperature("T_r", "T_z")
