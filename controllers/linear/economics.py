"""The most profitable steady state inside all limits: an LP on the gain matrix, or a QP with quadratic prices."""

from typing import Any, NamedTuple

import numpy as np

from ...framework.checks import InputError
from ...framework.signals import Array, names, nominals, numbers_by_name, scales
from ...framework.simulation.move import Move, Status
from ..problem.along import open_limits
from ..problem.statement import Problem
from ..readings import Readings
from ..solvers.linear import LinearProgram
from ..solvers.program import Program
from ..solvers.quadratic import QuadraticProgram
from ..solvers.ranking import give_way
from ..state import Stateful

# Changing a target costs this share of the largest price, so that targets stay put among equally good corners.
LOYALTY = 1e-5
ZONE, SETPOINT, INPUT_TARGET = -1.0, -2.0, -3.0  # the ranks of goals, which give way before any limit


class Row(NamedTuple):
    """Bounds on the steady value of a signal, or on the slope of an integrating one."""

    signal: int
    low: float
    high: float
    rank: float
    name: str = ""  # of a limit that has a shadow price
    from_setpoint: bool = False


class Economics(Stateful):
    """The unknowns are the changes of the input targets. Signals are numbered inputs first, then outputs."""

    KEPT = ("targets", "_chosen")

    def __init__(self, design: Any, problem: Problem, gains: Array, slopes: Array) -> None:
        tuning, signals, n = problem.tuning, design.inputs + design.outputs, len(design.inputs)
        self._problem, self._units, self.priced = problem, tuning.units, tuning.priced
        self._names, self._nominal = names(signals), nominals(signals)
        self._prices = numbers_by_name(design.prices, signals, "signal", "prices", 0.0)
        self._curvature = numbers_by_name(design.quadratic_prices, signals, "signal", "quadratic_prices", 0.0, least=0)
        self._ramps = np.append(np.zeros(n, dtype=bool), slopes.any(axis=1))
        self._pulled = np.append(tuning.input_weights[tuning.first] > 0, tuning.output_weights.any(axis=0))
        for name, ramps, pulled in zip(self._names, self._ramps, self._pulled, strict=True):
            if name in self.priced and ramps:
                raise InputError(f"prices: {name} is integrating, so it has no steady value to price. Price a flow.")
            if name in self.priced and not pulled:
                raise InputError(f"prices: {name} has a zone or a weight of 0, so it can't follow a target.")

        self._bounded, low, high, self._ranks, self._labels, self._from_setpoint = map(
            np.array, zip(*self._rows(), strict=True)
        )
        self._bounds = np.array([low, high])
        weights = np.append(np.zeros(n), tuning.output_weights.max(axis=0) ** (1 / tuning.power))
        self._worth = np.where(self._ranks == SETPOINT, weights[self._bounded], 1 / scales(signals)[self._bounded])
        hard = np.full(len(self._ranks), np.inf)
        self._program: Program = QuadraticProgram(hard, False) if self._curvature.any() else LinearProgram(hard)
        self.targets, self._chosen = np.zeros(n), False
        self.set_model(gains, slopes)
        self._check_bounded()

    def _rows(self) -> list[Row]:
        problem, tuning, n = self._problem, self._problem.tuning, len(self._units)
        rows = [Row(j, *tuning.input_limits[:, last], np.inf, self._names[j]) for j, last in enumerate(tuning.last)]  # type: ignore[call-arg]
        for limit in problem.limits:
            if limit.kind in ("level", "error", "zone") and not self._ramps[n + limit.index]:
                (low, high), rank = limit.bounds[:, -1], ZONE if limit.kind == "zone" else limit.rank
                rows.append(Row(n + limit.index, low, high, rank, limit.name, limit.kind == "error"))
        top = 1 + max([0.0, *(row.rank for row in rows[n:])])
        for i, name in enumerate(self._names):
            if self._ramps[i] and problem.used[i - n]:
                rows.append(Row(i, 0.0, 0.0, top))
            elif self._pulled[i] and name not in self.priced:
                target = tuning.input_targets[i] if i < n else 0.0
                rows.append(Row(i, target, target, INPUT_TARGET if i < n else SETPOINT, from_setpoint=i >= n))
        return rows

    def reset(self) -> None:
        self._chosen = False
        self._program.forget()

    def set_model(self, gains: Array, slopes: Array) -> None:
        """`slopes` are per sample."""
        n, curved = len(self._units), self._curvature > 0
        self._gains = np.vstack([np.eye(n), np.where(self._ramps[n:, None], slopes, gains)])
        effects = self._gains * self._units
        self._row_units = np.abs(effects).max(axis=1)[self._bounded]
        self._row_units[self._row_units == 0] = 1
        prices, roots = self._prices @ effects, np.sqrt(2 * self._curvature[curved])
        bowl = roots[:, None] * effects[curved]
        self._money = float(max(np.abs(prices).max(), (bowl**2).max(initial=0))) or 1.0
        self._roots, self._program.prices = roots / np.sqrt(self._money), prices / self._money
        loyalty = np.eye(n) * (np.sqrt(LOYALTY) if curved.any() else LOYALTY)
        rows = (effects[self._bounded] / self._row_units[:, None])[n:]
        self._program.set_matrices(np.vstack([bowl / np.sqrt(self._money), loyalty]), rows)

    def _check_bounded(self) -> None:
        """Look for a direction in which the profit grows and no limit ever stops it."""
        program, n = self._program, len(self._units)
        bowl = program.cost[:-n]
        lower, upper = np.hstack([np.where(np.isfinite(self._bounds), 0, self._bounds), np.zeros((2, len(bowl)))])
        lower[:n], upper[:n] = np.maximum(lower[:n], -1), np.minimum(upper[:n], 1)
        test = LinearProgram(np.full(len(lower), np.inf))
        test.prices, test.residuals = program.prices, np.zeros(n)
        test.set_matrices(LOYALTY * np.eye(n), np.vstack([program.rows, bowl]))
        direction = test.solve(lower, upper, test.weights)
        if direction is not None and np.abs(direction).max() > 0.5:
            j = int(np.abs(direction).argmax())
            way = "up" if direction[j] > 0 else "down"
            raise InputError(f"The prices push {self._names[j]} {way} without end. Give it input_limits.")

    def choose(self, ends: Array, slopes: Array, readings: Readings, held: tuple[int, ...], move: Move) -> list[float]:
        """Set the input targets, and return the setpoints. `ends` and `slopes` are what no more moves would give."""
        n, inputs = len(self._units), np.array(readings.actuators.inputs)
        values = np.append(inputs, np.where(self._ramps[n:], slopes, ends))
        if self._chosen:
            values += self._gains @ (self.targets - inputs)
        setpoints = np.append(np.zeros(n), readings.setpoints)
        bounds = self._bounds + setpoints[self._bounded] * self._from_setpoint
        if held or readings.dropped:
            bounds[:, np.isin(self._bounded, [*held, *(n + i for i in readings.dropped)])] = open_limits(1)
            bounds[:, list(held)] = inputs[list(held)]
        lower, upper = (bounds - values[self._bounded]) / self._row_units
        self._program.residuals = np.append(self._roots * (values - self._nominal)[self._curvature > 0], np.zeros(n))
        change, move.shadow_prices = self._solve(lower, upper, held)
        if change is None:
            move.flag(Status.FAILED, "the prices have no best steady state, and the last targets stay")
        else:
            values += self._gains @ (change * self._units)
        self.targets[:], self._problem.targets[:], self._chosen = values[:n], values[:n], True
        move.targets = dict(zip(self._names, np.where(self._ramps, setpoints, values).tolist(), strict=True))
        reached = np.abs(values - setpoints) < 1e-7 * np.abs(self._gains) @ self._units
        return np.where(reached | self._ramps | ~self._pulled, setpoints, values)[n:].tolist()  # type: ignore[no-any-return]

    def _solve(self, lower: Array, upper: Array, held: tuple[int, ...]) -> tuple[Array | None, dict[str, float]]:
        program = self._program
        change = program.solve(lower, upper, program.weights)
        if change is None:
            shares = (self._row_units * self._worth) ** (2 if self._curvature.any() else 1)
            change = give_way(program, lower, upper, self._ranks, shares)
            # Once more with the widened bounds, so that the duals are prices and not the weights of giving way.
            if change is None or program.solve(lower - 1e-8, upper + 1e-8, program.weights) is None:
                return change, {}
        duals = program.duals()
        active = [i for i in np.flatnonzero(np.abs(duals) > 100 * LOYALTY) if self._labels[i] and i not in held]
        prices = np.abs(duals) * self._money / self._row_units
        return change, {f"{self._labels[i]} {'high' if duals[i] > 0 else 'low'}": float(prices[i]) for i in active}
