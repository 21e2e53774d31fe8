"""The inputs of a budget, and the experiment in which one of them is changed."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

from .._checks import instance, non_negative, positive, suggest
from ..clock._calibration import ExcitationCurve
from ..clock._numbers import TrapNumber
from ..clock._trap import Trap
from ..clock.lattice._clock import LatticeClock
from ..dynamics._noise import Noise
from ..engines._base import Scan
from ..ensembles._cloud import Cloud
from ..ensembles._ensemble import Ensemble
from ..ensembles._occupation import mean_partners, resized, size_of
from ..intake._start import Start
from ..lines._line import Lock, checked_lock
from ..sequences._base import Segment, Segments
from ..sequences._segments import Pulse
from ..sequences._sequence import first_pulse, with_first_area, with_pulse_time
from ..spectroscopy._measure import shares_to_solve
from ..spectroscopy._random_terms import strata_of
from ..spectroscopy._settings import Settings
from ..spectroscopy.errors._method_choice import chosen_method
from ..spectroscopy.errors._trials import Trials
from ..spectroscopy.shift._comparison import Case
from ..spectroscopy.shift._line_centres import ShiftMeasurement

_SMOOTH_STEP = 0.01  # relative; it lifts a difference above the solvers' precision
# Each of these depends on what is set before it, as the waist that ν_r fixes does on the depth.
_SET_LATE = {"nu_r": 1, "lowest_depth": 2, "first_area": 3, "excitation": 3, "pulse_time": 4}


class Change(NamedTuple):
    """The change of one input to value × factor + offset, whatever its value is."""

    name: str
    factor: float = 1.0
    offset: float = 0.0


class Experiment(NamedTuple):
    """All of an experiment that a budget or a sweep can vary.

    For a prediction from a fit, ``remeasured`` is what changes in the fitted measurement too.
    """

    ensemble: Ensemble
    segments: Segments
    lock: Lock
    noise: Noise
    start: Start
    remeasured: Change | None = None

    def in_settings(self, settings: Settings) -> Settings:
        """Return the settings with this experiment's noise and starting state."""
        equations = replace(settings.equations, noise=self.noise, start=self.start)
        return replace(settings, equations=equations)

    def measurement(self, settings: Settings) -> ShiftMeasurement:
        """Return the measurement of this experiment's shift."""
        return ShiftMeasurement([self.segments], self.lock, self.in_settings(settings))


@dataclass(frozen=True)
class Input:
    """A number of an experiment that can have an error.

    Attributes
    ----------
    value : float
    unit : str
    experiment_at : callable
        Gives the experiment at another value, or raises `ValueError` if there is none.
    least_step : float
        The relative step below which a difference of shifts would be mostly noise.
    is_whole : bool
        Whether only whole numbers are valid.
    moves_atoms : bool
        Whether a step can take a sampled atom to another level or band.
    sets : tuple of str
        The numbers of the experiment that it changes, if they are not just itself.
    holds : str
        A number that stays fixed although a reader could expect it to move.
    """

    value: float
    unit: str
    experiment_at: Callable[[float], Experiment]
    least_step: float = _SMOOTH_STEP
    is_whole: bool = False
    moves_atoms: bool = False
    sets: tuple[str, ...] = ()
    holds: str = ""


def inputs_of(experiment: Experiment, named: Collection[str] = ()) -> dict[str, Input]:
    """Return everything that can be varied, by name. ``named`` are those that the user varies."""
    clock = experiment.ensemble.clock
    inputs: dict[str, Input] = {}
    if clock is not None:
        inputs |= _trap_inputs(experiment, clock, named)
        inputs |= _length_inputs(experiment, clock)
    inputs |= _occupation_inputs(experiment)
    has_fixed_duration = any(isinstance(s, Pulse) and s.duration for s in experiment.segments)
    at_area = functools.partial(_with_scaled_areas, experiment)
    inputs["area"] = Input(1.0, "", at_area, sets=("rabi_frequency",) if has_fixed_duration else ())
    if clock is not None:
        inputs |= _first_pulse_inputs(experiment, clock, named)
    return inputs | _sequence_inputs(experiment) | _inputs_of_lock_and_noise(experiment)


def require_rising_flop(experiment: Experiment) -> None:
    """Refuse an error of the excitation where that does not tell the first pulse's area."""
    area = first_area(experiment)
    if not _flop_of(experiment).is_rising_at(area):
        raise ValueError(
            f"the first pulse of {area / math.pi:.3g}π is past the flop's maximum, where the "
            "excitation does not tell its area; give the error of first_area instead"
        )


def require_independent(argument: str, names: Collection[str], inputs: dict[str, Input]) -> None:
    """Refuse values for two inputs that set the same number."""
    for one, other in itertools.combinations(names, 2):
        shared = {one, *inputs[one].sets} & {other, *inputs[other].sets}
        if shared:
            raise ValueError(
                f"{argument} has {one!r} and {other!r}, which both set {min(shared)}; leave one out"
            )


def with_values(experiment: Experiment, values: Mapping[str, float], place: str) -> Experiment:
    """Return the experiment with these values, in whatever order they come.

    ``place`` is how a message refers to a value, with {name} for its input.
    """
    if "lowest_depth" in values and getattr(experiment.ensemble.clock, "lowest_depth", None):
        without_dip = experiment.ensemble._clock_for("a ramp").replace(lowest_depth=None)
        experiment = _with_ensemble(
            experiment, clock=without_dip
        )  # The new depth may lie below it.
    for name in sorted(values, key=lambda name: (_SET_LATE.get(name, 0), name)):
        item = inputs_of(experiment, values)[name]
        value = float(values[name])
        try:
            if item.is_whole and value % 1:
                raise ValueError("it must be whole; for a mean, give the ensemble Poisson(mean)")
            experiment = item.experiment_at(value)
        except ValueError as refusal:
            raise ValueError(f"{place.replace('{name}', name)} is {value:g}: {refusal}") from None
    return experiment


def with_change(experiment: Experiment, change: Change, named: Collection[str]) -> Experiment:
    """Return the experiment with one input changed, or as it is if it has no such input."""
    item = inputs_of(experiment, named).get(change.name)
    if item is None:
        return experiment
    value = item.value * change.factor + change.offset
    if item.is_whole and value % 1:  # A calibration changes the mean, which need not be whole.
        return _with_ensemble(experiment, n_atoms=around_mean(positive(change.name, value)))
    return item.experiment_at(value)


def around_mean(mean: float) -> dict[int, float]:
    """Return the shares of the two neighbouring atom numbers that have this mean."""
    below = math.floor(mean)
    return {below: 1 - mean % 1, below + 1: mean % 1}


def notes_on_held(names: Iterable[str], inputs: dict[str, Input]) -> tuple[str, ...]:
    """Return a sentence for each of these inputs that holds another number fixed."""
    return tuple(f"{k} varies at a fixed {inputs[k].holds}" for k in names if inputs[k].holds)


def _sequence_inputs(experiment: Experiment) -> dict[str, Input]:
    """Return the summed dark time and the first pulse's Rabi frequency. Others follow in scale."""

    def scaled(members: list[Any], name: str, old: float, new: float) -> Experiment:
        positive(name, new)
        changed = {s: s.replace(**{name: getattr(s, name) * new / old}) for s in set(members)}
        return experiment._replace(segments=tuple(changed.get(s, s) for s in experiment.segments))

    inputs = {}
    darks: list[Any] = [s for s in experiment.segments if s._drive.is_dark]
    dark_time = sum(dark._seconds_at(1.0) for dark in darks)
    if dark_time and all(hasattr(dark, "duration") for dark in darks):
        at_time = functools.partial(scaled, darks, "duration", dark_time)
        inputs["dark_time"] = Input(dark_time, "s", at_time)
    pulses = [s for s in experiment.segments if isinstance(s, Pulse)]
    if pulses:
        frequency = pulses[0].rabi_frequency
        at_frequency = functools.partial(scaled, pulses, "rabi_frequency", frequency)
        inputs["rabi_frequency"] = Input(frequency, "Hz", at_frequency)
    return inputs


def _first_pulse_inputs(
    experiment: Experiment, clock: Trap, named: Collection[str]
) -> dict[str, Input]:
    """Return the area, the excitation and the duration of the first pulse."""
    first = first_pulse(experiment.segments)
    if first is None:
        return {}
    factor = abs(clock.mean_rabi_factor)
    area = first_area(experiment)

    def with_area(value: float) -> Experiment:
        segments = with_first_area(experiment.segments, positive("first_area", value, "rad"))
        return experiment._replace(segments=segments)

    def with_time(seconds: float) -> Experiment:
        return experiment._replace(segments=with_pulse_time(experiment.segments, seconds, factor))

    inputs = {"first_area": Input(area, "rad", with_area)}
    if not experiment.start.is_own:
        # The flop of a new trap takes a while, so the value is found only where it is needed.
        value = _excitation_of(experiment, area) if "excitation" in named else math.nan
        at_excitation = functools.partial(with_excitation, experiment)
        inputs["excitation"] = Input(value, "", at_excitation, sets=("first_area",))
    if seconds := float(first._seconds_at(factor)):
        inputs["pulse_time"] = Input(seconds, "s", with_time, sets=("rabi_frequency",))
    return inputs


def first_area(experiment: Experiment) -> float:
    """Return the area of the first pulse, or 0 if there is none."""
    first = first_pulse(experiment.segments)
    factor = abs(experiment.ensemble._clock_for("a pulse's area").mean_rabi_factor)
    return 0.0 if first is None else float(first._angle_at(factor) * factor)


def _flop_of(experiment: Experiment) -> ExcitationCurve:
    n_atoms = round(mean_partners(experiment.ensemble._occupation)) + 1
    return experiment.ensemble._clock_for("an excitation")._excitation_curve(n_atoms)


def _excitation_of(experiment: Experiment, area: float) -> float:
    moved = _flop_of(experiment).excitation(area)
    return 1 - moved if experiment.start.is_excited else moved


def with_excitation(experiment: Experiment, excitation: float) -> Experiment:
    """Return the experiment whose first pulse leaves this excitation on resonance."""
    moved = 1 - excitation if experiment.start.is_excited else excitation
    if moved == 0:
        raise ValueError(f"with an excitation of {excitation:g} there is no line; leave it out")
    area = _flop_of(experiment).area(moved)
    return experiment._replace(segments=with_first_area(experiment.segments, area))


def _inputs_of_lock_and_noise(experiment: Experiment) -> dict[str, Input]:
    def with_rate(name: str, rate: float) -> Experiment:
        return experiment._replace(noise=experiment.noise.replace(**{name: rate}))

    def with_offset(offset: float) -> Experiment:
        return experiment._replace(lock=checked_lock(offset))

    inputs = {
        name: Input(getattr(experiment.noise, name), "1/s", functools.partial(with_rate, name))
        for name in ("dephasing", "laser_dephasing", "decay")
    }
    if not isinstance(experiment.lock, str):
        inputs["lock"] = Input(experiment.lock, "Hz", with_offset)
    return inputs


def _with_ensemble(experiment: Experiment, **changes: Any) -> Experiment:
    return experiment._replace(ensemble=experiment.ensemble.replace(**changes))


def _trap_inputs(experiment: Experiment, clock: Trap, named: Collection[str]) -> dict[str, Input]:
    def with_number(number: TrapNumber, value: float) -> Experiment:
        return _with_ensemble(experiment, clock=clock._with_number(number.name, value, named))

    def with_ramp_factor(factor: float) -> Experiment:
        return _with_ensemble(experiment, clock=cast(LatticeClock, clock)._with_ramp_factor(factor))

    has_listed_modes = experiment.ensemble.modes is not None
    inputs = {}
    for number in clock._declared_numbers:
        value = number.value_in(clock)
        if value is None or (has_listed_modes and number.unit == "K"):
            continue
        inputs[number.name] = Input(
            value,
            number.unit,
            functools.partial(with_number, number),
            _SMOOTH_STEP if has_listed_modes else number.least_step,
            moves_atoms=number.least_step > _SMOOTH_STEP and not has_listed_modes,
            sets=number.sets,
            holds=clock._held_while_varying(number.name, named),
        )
    if isinstance(clock, LatticeClock):
        inputs["ramp"] = Input(1.0, "", with_ramp_factor)
    return inputs


def _length_inputs(experiment: Experiment, clock: Trap) -> dict[str, Input]:
    lengths = clock._used_lengths

    def with_length(name: str, value: float) -> Experiment:
        changed_clock = clock.replace(scattering=lengths.replace(**{name: value}))
        return _with_ensemble(experiment, clock=changed_clock)

    return {
        name: Input(value, lengths._unit_of(name), functools.partial(with_length, name))
        for name, value in clock._acting_lengths(with_loss=True).items()
    }


def _occupation_inputs(experiment: Experiment) -> dict[str, Input]:
    if experiment.ensemble._listed_draws:
        return {}
    atoms: Any = experiment.ensemble.n_atoms

    def with_size(size: float) -> Experiment:
        return _with_ensemble(experiment, n_atoms=resized(atoms, size))

    inputs = {"n_atoms": Input(size_of(atoms), "", with_size, is_whole=isinstance(atoms, int))}
    if not isinstance(atoms, Cloud) or atoms.width is None:
        return inputs
    widths = atoms.width if isinstance(atoms.width, tuple) else (atoms.width,)

    def with_width(axis: int, width: float) -> Experiment:
        changed_widths = (*widths[:axis], width, *widths[axis + 1 :])
        return _with_ensemble(experiment, n_atoms=atoms.replace(width=changed_widths))

    for axis, width in enumerate(widths):
        name = f"width_{axis + 1}" if len(widths) > 1 else "width"
        inputs[name] = Input(width, "m", functools.partial(with_width, axis))
    return inputs


def _with_scaled_areas(experiment: Experiment, factor: float) -> Experiment:
    """Return the experiment in which every pulse has its area times a factor."""

    def scaled(segment: Segment) -> Segment:
        # A pulse of fixed duration gets its area from its Rabi frequency.
        for name in ("area", "rabi_frequency"):
            value = getattr(segment, name, None)
            if value is not None:
                return segment.replace(**{name: factor * value})
        return segment

    return experiment._replace(segments=tuple(map(scaled, experiment.segments)))


def checked_errors(
    argument: str, errors: Any, inputs: dict[str, Input], whose: str
) -> dict[str, float]:
    """Return standard errors in the units of their inputs."""
    instance(argument, errors, Mapping, "{'T_r': 0.3e-6}")
    checked = {}
    for name, error in errors.items():
        if name not in inputs:
            raise ValueError(
                f"{argument} has {name!r}, which is no input of {whose}; {suggest(name, inputs)}"
            )
        checked[name] = non_negative(f"{argument}[{name!r}]", error, inputs[name].unit)
    return checked


def case_of(experiment: Experiment, settings: Settings, scan: Scan | None = None) -> Case:
    """Return what has to be solved for a varied experiment, by the method of a finished run."""
    scan = scan or [experiment.segments]
    measurement = ShiftMeasurement(scan, experiment.lock, experiment.in_settings(settings))
    ensemble = experiment.ensemble
    settings = experiment.in_settings(settings)
    shares = shares_to_solve(measurement, ensemble, settings)
    strata = strata_of(ensemble, shares, measurement, settings)
    # The exact method looks again, since other atom numbers may be uniform too.
    method, _ = chosen_method(settings.method, Trials(measurement, strata, settings))
    return Case(ensemble, measurement, method.solved_strata(strata), settings.with_method(method))
