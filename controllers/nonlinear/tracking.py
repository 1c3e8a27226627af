"""Where the controller's model is now: run open loop beside the plant, or corrected by an extended Kalman filter."""

from collections.abc import Callable
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ...framework.models.steady import solve_balance
from ...framework.signals import Array, nominals, numbers_by_name, sizes
from ...framework.simulation.move import Move, Status
from ...framework.symbolic import Bound, function
from ..problem.along import open_limits
from ..problem.feedback import Feedback
from ..readings import Readings
from ..state import Stateful
from .edges import inner_ranges, margins
from .shooting import integration_error
from .stage import Stage
from .timeline import Timeline

WINDOW = 10  # samples over which the effect of a state or a bias on the outputs is measured


class Tracker(Stateful):
    """`values` holds the `states` and then the `biases`. `correction` is added to the predicted outputs."""

    KEPT: ClassVar[tuple[str, ...]] = ("values",)

    def __init__(self, stage: Stage, timeline: Timeline) -> None:
        self._stage, self._timeline, n = stage, timeline, len(stage.plant.states)
        self._nominal = np.append(stage.equations.x0, np.zeros(len(stage.biases)))
        self.values, self.errors = self._nominal.copy(), np.zeros(len(stage.plant.outputs))
        self.states, self.biases, self.correction = self.values[:n], self.values[n:], np.zeros(1)
        self._steps: dict[int, Bound] = {}
        x, taps, b = stage.symbols()
        y = stage.outputs(x, taps, b)
        shared = {0: self.states, 1: timeline.taps[0], 2: self.biases}
        self._read = Bound(function("read", [x, taps, b], [y, ca.vec(ca.jacobian(y, ca.vertcat(x, b)).T)]), shared)
        self._outputs, self._slopes = self._read.outputs[0], self._read.outputs[1].reshape(len(self.errors), -1)
        self._sizes = self._effective_sizes()

    def _step(self, level: int) -> Bound:
        """The next states, their slopes by the states and biases, and the error of the integration."""
        if level not in self._steps:
            stage, advance = self._stage, self._stage.advance(level)
            x, taps, b = stage.symbols(ca.SX.sym if advance.is_a("SXFunction") else ca.MX.sym)
            after = advance(x, taps, b)
            error = 0 if stage.exact else integration_error(stage, x, after, stage.advance(level, 2)(x, taps, b))
            slopes = ca.vec(ca.jacobian(ca.vertcat(after, b), ca.vertcat(x, b)).T)
            shared = {0: self.states, 1: self._timeline.last_taps, 2: self.biases}
            self._steps[level] = Bound(function("step", [x, taps, b], [after, slopes, type(x)(error)]), shared)
        return self._steps[level]

    def _effective_sizes(self) -> Array:
        """How much of each state and bias changes some output by its own size, within a few samples."""
        stage, step, n = self._stage, self._step(0), len(self.states)
        self._timeline.last_taps[:] = self._timeline.taps[0] = nominals(stage.known)[stage.sources]
        step.run()
        self._read.run()
        self._transition = step.outputs[1].reshape(len(self.values), -1).copy()
        growth = max(np.abs(np.linalg.eigvals(self._transition)).max(), 1) if stage.plant.equations.is_unstable else 1
        seen, effects = self._slopes / sizes(stage.plant.outputs)[:, None], np.zeros(len(self.values))
        for _ in range(WINDOW + 1 + min(n, 100) * bool(stage.equations.discrete)):
            effects, seen = np.maximum(effects, np.abs(seen).max(axis=0)), seen @ self._transition / growth
        effects[:n] = np.maximum(effects[:n], 1 / stage.equations.size)
        return np.asarray(1 / np.maximum(effects, 1e-100))

    def reset(self) -> None:
        self.values[:] = self._nominal

    def update(self, readings: Readings, level: int, refine: Callable[[], bool], move: Move) -> None:
        raise NotImplementedError

    def estimate(self) -> Array:
        raise NotImplementedError

    def _advance(self, level: int, refine: Callable[[], bool]) -> Bound | None:
        """Move the states on by the last sample, with a surer method if need be. None if that fails."""
        while True:
            step = self._step(level)
            worked = step.succeeded() and abs(step.outputs[0].sum()) < 1e100
            if (worked and step.outputs[2].item() < 1) or not refine():
                break
            level += 1
        if worked:
            self.states[:] = step.outputs[0]
        return step if worked else None

    def _come_to_rest(self, measured: Array) -> None:
        """Find the states and biases with which the model is at rest and agrees with the measurements."""
        stage, n, good = self._stage, len(self.states), ~np.isnan(measured)
        x, taps, b = stage.symbols(ca.SX.sym)
        now, equations = ca.SX.sym("now", taps.shape), stage.equations.function
        both = ca.vertcat(
            equations(x, stage.channels(taps, b, "new"))[0], equations(x, stage.channels(now, b, "read"))[1]
        )
        slopes = ca.vec(ca.jacobian(both, ca.vertcat(x, b)).T)
        shared = {0: self.states, 1: self.biases, 2: self._timeline.last_taps, 3: self._timeline.taps[0]}
        self._balance = getattr(self, "_balance", None) or Bound(
            function("rest", [x, b, taps, now], [both, slopes]), shared
        )
        rows, goal = np.append(np.ones(n, dtype=bool), good), np.append(np.zeros(n), measured)
        size = np.append(stage.equations.size, self._sizes[n:])

        def evaluate(scaled: Array) -> tuple[Array, Array]:
            self.values[:] = self._nominal + scaled * size
            self._balance.run()
            return (self._balance.outputs[0] - goal)[rows], self._balance.outputs[1].reshape(len(rows), -1)[rows] * size

        start = np.zeros(len(size))
        residual, jacobian = evaluate(start)
        if (np.abs(residual) > 1e-11 * np.abs(jacobian).sum(axis=1)).any():
            ranges = np.hstack([inner_ranges(stage.equations), open_limits(len(self.biases))])
            evaluate(solve_balance(evaluate, start, *((ranges - self._nominal) / size)))

    def _restart(self, readings: Readings, move: Move) -> None:
        self._come_to_rest(np.array(readings.outputs))
        move.flag(
            Status.MODEL_RESTARTED, "the model had left its physical range, and starts again from the measurements"
        )


class OpenLoop(Tracker):
    """UDMC's model never sees a measurement. The residual corrects its predictions."""

    KEPT = ("values", "feedback")

    def __init__(self, stage: Stage, timeline: Timeline, feedback: Feedback) -> None:
        super().__init__(stage, timeline)
        self.feedback = feedback
        self._low, self._high = (stage.equations.ranges + np.outer(margins(stage.equations), [1, -1])).T
        self._far = 0.02 * sizes(stage.plant.outputs)

    def reset(self) -> None:
        super().reset()
        self.feedback.reset()

    def update(self, readings: Readings, level: int, refine: Callable[[], bool], move: Move) -> None:
        if readings.samples == 1:
            if readings.at_rest:
                self._come_to_rest(np.array(readings.outputs))
        elif self._advance(level, refine) is None or self._has_strayed():
            self._restart(readings, move)
            self.feedback.reset()
        self._read.run()
        self.correction = self.feedback.update(self._outputs, readings)
        self.errors = self.feedback.errors

    def _has_strayed(self) -> bool:
        """A model that is wrong can reach the end of its range while the plant is well inside."""
        near_end = (self.states < self._low).any() or (self.states > self._high).any()
        return bool(near_end and (np.abs(self.feedback.level) > self._far).any())

    def estimate(self) -> Array:
        return np.asarray(self._outputs + self.feedback.level)


class KalmanFilter(Tracker):
    """Each state and bias drifts by what changes some output by its own size. `noise_ratio` scales the noise to that."""

    KEPT = ("values", "covariance")

    def __init__(self, stage: Stage, timeline: Timeline, noise_ratio: Any) -> None:
        super().__init__(stage, timeline)
        outputs = stage.plant.outputs
        ratios = numbers_by_name(noise_ratio, outputs, "output", "noise_ratio", 1.0, positive=True)
        self._noise = np.diag((ratios * sizes(outputs)) ** 2)
        self._drift = np.diag(self._sizes**2)
        self.covariance, self._all = self._drift.copy(), np.ones(len(outputs), dtype=bool)
        for _ in range(30):  # to about where it stays, so that the first samples are treated like all others
            self._gain(self._all)
            self.covariance[:] = self._transition @ self.covariance @ self._transition.T + self._drift
        self._usual = self.covariance.copy()
        self._low, self._high = inner_ranges(stage.equations)

    def _gain(self, good: Array) -> Array:
        """The gain for the `good` measurements. It also takes their information into the covariance."""
        covariance = self.covariance
        slopes, noise = (
            (self._slopes, self._noise) if good is self._all else (self._slopes[good], self._noise[good][:, good])
        )
        shared = slopes.dot(covariance)
        gain = np.linalg.solve(shared.dot(slopes.T) + noise, shared).T
        covariance -= gain.dot(shared)
        covariance[:] = (covariance + covariance.T) / 2
        return gain

    def update(self, readings: Readings, level: int, refine: Callable[[], bool], move: Move) -> None:
        covariance, n = self.covariance, len(self.states)
        if readings.samples == 1:
            covariance[:] = self._usual
            if readings.at_rest:
                self._come_to_rest(np.array(readings.outputs))
            else:
                covariance[:n, :n] += np.diag(1e6 * self._sizes[:n] ** 2)
        elif (step := self._advance(level, refine)) and covariance.trace() < 1e12 * self._usual.trace():
            transition = step.outputs[1].reshape(covariance.shape)
            covariance[:] = transition.dot(covariance).dot(transition.T) + self._drift
        else:
            self._restart(readings, move)
            covariance[:] = self._usual
        self._read.run()
        self.errors = errors = readings.outputs - self._outputs
        good = self._all if readings.regular else ~np.isnan(errors)
        self.values += self._gain(good).dot(errors[good])
        if not self._stage.exact:
            np.minimum(np.maximum(self.states, self._low), self._high, out=self.states)

    def estimate(self) -> Array:
        self._read.run()
        return self._outputs.copy()
