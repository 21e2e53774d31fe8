"""The line centres of a scan, as estimators.

The features are the Chebyshev coefficients of each line. Values at neighbouring detunings are
nearly equal, and their covariance would lose the slope to rounding.

The outputs are all shifts, then all excitations, then all surviving atom numbers. Each comes with
its gradient by the mean features, from which `averaging` makes the error bars.
"""

import abc
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._interpolation import coefficient_matrix
from ..._memory import require_memory
from ...engines._base import Engine, Scan
from ...engines._engine_choice import Choice
from ...engines.first_order._engine import FirstOrderEngine, RoughFirstOrderEngine
from ...ensembles._strata import Stratum, is_integral, mean_atoms
from ...intake._start import Start
from ...lines._line import CentreMissed, Line, Lock, find_peak, lock_point, zero_near
from ...lines._windows import Search, Window, windows_for
from ...sequences._sequence import phase_stepped, preparation
from .._sampling import Request, SearchFailed, SiteEstimator, same_engine_for_all

SHIFT, EXCITATION, ATOMS = range(3)  # the outputs of one sequence
_BYTES_PER_COVARIANCE = 200  # of one pair of features, with all copies
_QUARTER_FRINGE = 0.25  # cycles; a zero of the error signal further off belongs to another feature
_TRIAL_STRENGTH = 1e-4  # of the collisions, for a finite difference


class _Places(NamedTuple):
    """Where one sequence's coefficients lie among the features, as (signals, coefficients).

    ``final`` is the line after the whole sequence. ``prepared`` is that before its first dark time,
    from which the excitation is quoted. ``locked`` are the lines that the clock looks at, each with
    its sign: the final one or, for a lock on the phase, the two with its steps.
    """

    window: Window
    final: Array
    prepared: Array
    locked: list[tuple[int, Array]]


class Centres(SiteEstimator):
    """The base of the estimators of line centres. It lays out the features.

    ``atoms`` is the mean atom number of a site, and ``n_signals`` says how many of an engine's two
    signals are kept. A subclass owes `_outputs_of`, which finds one centre in the mean features.
    """

    _full_excitation = 1.0  # the value of its lines when all atoms are excited

    def __init__(
        self,
        scan: Scan,
        searches: list[Search],
        windows: list[Window],
        lock: Lock,
        atoms: float,
        choices: dict[int, Choice],
        n_signals: int,
    ) -> None:
        super().__init__(choices, [])
        self.scan = scan
        self.searches = searches
        self.lock = lock
        self._atoms = atoms
        self._n_signals = n_signals
        self._places: dict[int, _Places] = {}
        self.width = 0
        for window in windows:
            self._add_window(window)
        require_memory(
            _BYTES_PER_COVARIANCE * self.width**2,
            f"the covariance of a scan of {len(scan)} sequences",
            "use fewer sequences at once",
        )

    def _add_window(self, window: Window) -> None:
        """Append the features of a window's sequences and of their preparations, each once."""
        wanted = {
            k: [self.scan[k], preparation(self.scan[k], self.searches[k].n_waits)]
            for k in window.members
        }
        if self.lock == "phase":
            for k, own in wanted.items():
                own += [phase_stepped(self.scan[k], step) for step in (np.pi / 2, -np.pi / 2)]
        lines = list(dict.fromkeys(line for own in wanted.values() for line in own))
        shape = (len(lines), self._n_signals, window.count)
        places = self.width + np.arange(np.prod(shape)).reshape(shape)
        for index, own in wanted.items():
            final, prepared, *stepped = (places[lines.index(line)] for line in own)
            locked = list(zip((1, -1), stepped or [final], strict=False))
            self._places[index] = _Places(window, final, prepared, locked)
        self.requests.append(Request(lines, window.detunings))
        self.width += places.size

    def _features(self, engine: Engine) -> Array:
        parts = []
        for lines, detunings in self.requests:
            signals = engine.signals(lines, detunings)[..., : self._n_signals]
            values = signals.swapaxes(2, 3)  # (sites, lines, signals, detunings)
            series = values.reshape(-1, len(detunings)) @ coefficient_matrix(len(detunings)).T
            parts.append(series.reshape(len(engine.sites), 1, -1))
        return np.concatenate(parts, axis=2)

    def outputs(self, mean: Array) -> tuple[Array, Array]:
        values = np.zeros((3, len(self.scan)))
        jacobian = np.zeros((3, len(self.scan), self.width))
        missed = []
        for index in range(len(self.scan)):
            try:
                values[:, index], jacobian[:, index] = self._outputs_of(mean[0], index)
            except CentreMissed:
                missed.append(index)
        if missed:
            raise SearchFailed(self, missed)
        return values.reshape(1, -1), jacobian.reshape(1, -1, self.width)

    @abc.abstractmethod
    def _outputs_of(self, mean: Array, index: int) -> tuple[list[float], Array]:
        """Return one sequence's three outputs, and their gradients as (3, features)."""

    @abc.abstractmethod
    def _final_line(self, mean: Array, index: int) -> Line:
        """Return the line after a whole sequence, which is `_full_excitation` at most."""

    def depth(self, mean: Array, index: int, dark_time: float) -> float:
        """Return about by how much the excitation changes across a line's central feature.

        A window may hold only the top of a fringe, so its depth is taken from its curvature.
        """
        line = self._final_line(mean[0], index)
        peak = self._peak(line, index)
        if dark_time:
            depth = 2 * abs(line(peak, 2)) / (2 * np.pi * dark_time) ** 2
        else:
            depth = self._upright(line, index)(peak)
        return depth / self._full_excitation

    def _upright(self, line: Line, index: int) -> Line:
        """Return a line with the wanted feature as a peak."""
        return line.upside_down(self._full_excitation) if self.searches[index].dip else line

    def _peak(self, line: Line, index: int) -> float:
        """Return the detuning of a line's peak, or of its dip."""
        search = self.searches[index]
        return find_peak(self._upright(line, index), search.guess, search.reach, search.fringes)

    def _lock_point(self, final: Line, locked: Line, index: int) -> tuple[float, Array]:
        """Return the detuning to which the clock locks, and its gradient by the ``locked`` line."""
        search = self.searches[index]
        peak = self._peak(final, index)
        if self.lock == "phase":
            return zero_near(locked, peak, _QUARTER_FRINGE / search.duration)
        centre, gradient = lock_point(self._upright(locked, index), peak, self.lock, search.fringes)
        return centre, -gradient if search.dip else gradient


class SolvedCentres(Centres):
    """The centres of the lines that engines give.

    As a control variate it needs little accuracy, and so takes fewer detunings.
    """

    def __init__(
        self,
        scan: Scan,
        searches: list[Search],
        lock: Lock,
        atoms: float,
        choices: dict[int, Choice],
        is_control: bool = False,
    ) -> None:
        self.is_control = is_control
        engine, equations = choices[max(choices)]
        windows = windows_for(searches, engine.shares_detunings(scan), rough=is_control)
        # Without loss the number of surviving atoms is known.
        n_signals = 2 if equations.noise.pair_loss else 1
        super().__init__(scan, searches, windows, lock, atoms, choices, n_signals)

    def _excited_fraction(self, mean: Array, window: Window, places: Array) -> tuple[Line, Array]:
        """Return excited over surviving atoms, and its derivative as (coefficients, features)."""
        if self._n_signals == 1:
            line = window.line(mean[places[0]] / self._atoms)
            return line, np.eye(window.count) / self._atoms
        # The ratio is taken at the nodes, and then turned into a series again.
        to_series = coefficient_matrix(window.count)
        to_nodes = np.linalg.inv(to_series)
        excited, alive = mean[places] @ to_nodes.T
        slopes = (1 / alive, -excited / alive**2)
        derivative = np.hstack([to_series * slope @ to_nodes for slope in slopes])
        return window.line(to_series @ (excited / alive)), derivative

    def _outputs_of(self, mean: Array, index: int) -> tuple[list[float], Array]:
        window, final, prepared, locked = self._places[index]
        jacobian = np.zeros((3, self.width))
        line, _ = self._excited_fraction(mean, window, final)
        signal = np.zeros(window.count)
        by_features = np.zeros((window.count, self.width))
        for sign, places in locked:
            part, derivative = self._excited_fraction(mean, window, places)
            signal += sign * part.coefficients
            by_features[:, places.ravel()] += sign * derivative
        centre, gradient = self._lock_point(line, window.line(signal), index)
        jacobian[SHIFT] = gradient @ by_features

        # The other two outputs are read at the centre, so they move with it too.
        excitation, derivative = self._excited_fraction(mean, window, prepared)
        jacobian[EXCITATION] = excitation(centre, 1) * jacobian[SHIFT]
        jacobian[EXCITATION, prepared.ravel()] += excitation.weights(centre) @ derivative
        if self._n_signals == 1:
            return [centre, excitation(centre), self._atoms], jacobian
        alive = window.line(mean[final[1]])
        jacobian[ATOMS] = alive(centre, 1) * jacobian[SHIFT]
        jacobian[ATOMS, final[1]] += alive.weights(centre)
        return [centre, excitation(centre), alive(centre)], jacobian

    def _final_line(self, mean: Array, index: int) -> Line:
        window, final, *_ = self._places[index]
        return self._excited_fraction(mean, window, final)[0]

    def interpolation_errors(self, mean: Array) -> Array:
        """Return by how many Hz each peak may be off for want of detunings."""
        errors = []
        for index in range(len(self.scan)):
            line = self._final_line(mean[0], index)
            errors.append(line.interpolation_error(self._peak(line, index)))
        return np.array(errors)


class FirstOrderCentres(Centres):
    """The centres without collisions, moved by an amount that is linear in them.

    Its two signals are the line L₀ without collisions and their first-order change L₁. With c(L)
    the centre of a line, the shift is c(L₀) + ∇c(L₀)·L₁. With ``loss``, a third signal is the
    change N₁ of the atom number N, and L₁ − L₀N₁/N is that of the excited fraction, times N.
    """

    is_first_order = True

    def __init__(
        self,
        scan: Scan,
        searches: list[Search],
        lock: Lock,
        strata: list[Stratum],
        start: Start,
        rough: bool,
        loss: bool = False,
    ) -> None:
        engine = RoughFirstOrderEngine if rough else FirstOrderEngine
        constant_scan = [engine.steps(segments) for segments in scan]
        windows = windows_for(searches, shared=True, rough=rough)
        choices = same_engine_for_all(engine, strata, start, loss)
        self._full_excitation = mean_atoms(strata)
        self._is_sampled = not is_integral(strata)
        super().__init__(
            constant_scan, searches, windows, lock, mean_atoms(strata), choices, 3 if loss else 2
        )

    def free_peak(self, mean: Array, index: int) -> float:
        """Return the peak without collisions."""
        return self._peak(self._final_line(mean[0], index), index)

    def _final_line(self, mean: Array, index: int) -> Line:
        window, final, *_ = self._places[index]
        return window.line(mean[final[0]])

    def _outputs_of(self, mean: Array, index: int) -> tuple[list[float], Array]:
        window, final, prepared, locked = self._places[index]
        free, change = np.sum(
            [sign * self._orders(mean[places]) for sign, places in locked], axis=0
        )
        free_line = window.line(mean[final[0]])
        centre, gradient = self._lock_point(free_line, window.line(free), index)
        displacement = float(gradient @ change)

        by_free_line = gradient
        if self._is_sampled:  # An integral has no scatter to carry.
            # The derivative of ∇c·L₁ by L₀ is that of ∇c along L₁. The peak has to stay in reach.
            reach = self.searches[index].reach
            step = _TRIAL_STRENGTH * reach / (abs(displacement) + reach)
            moved_line = window.line(mean[final[0]] + step * self._orders(mean[final])[1])
            _, moved = self._lock_point(moved_line, window.line(free + step * change), index)
            by_free_line = gradient + (moved - gradient) / step
        jacobian = np.zeros((3, self.width))
        for sign, places in locked:
            jacobian[SHIFT, places[0]] = sign * by_free_line
            jacobian[SHIFT, places[1]] = sign * gradient
            if self._n_signals == 3:
                jacobian[SHIFT, places[2]] = -sign * gradient @ self._times_line(mean[places[0]])

        excitation = window.line(self._orders(mean[prepared]).sum(axis=0) / self._atoms)
        jacobian[EXCITATION, prepared[:2]] = excitation.weights(centre) / self._atoms
        atoms = self._atoms
        if self._n_signals == 3:
            atoms += window.line(mean[final[2]])(centre)
            jacobian[ATOMS, final[2]] = excitation.weights(centre)
        return [centre + displacement, excitation(centre), atoms], jacobian

    def _times_line(self, free: Array) -> Array:
        """Return the matrix that multiplies a series by L₀/N."""
        to_series = coefficient_matrix(len(free))
        to_nodes = np.linalg.inv(to_series)
        return to_series * (to_nodes @ free / self._atoms) @ to_nodes

    def _orders(self, signals: Array) -> Array:
        """Return the series of the line and of its change, from those of the signals."""
        if len(signals) == 2:
            return signals
        free, change, lost = signals
        return np.array([free, change - self._times_line(free) @ lost])
