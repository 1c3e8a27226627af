"""The most profitable steady state inside all limits: an LP on the gain matrix, or a QP with quadratic prices."""

from typing import Any

import numpy as np

from ...framework.checks import InputError
from ...framework.models.step_response import StepResponse
from ...framework.signals import Array, names, nominals, numbers_by_name
from ...framework.simulation.move import Move, Status
from ..problem.statement import Problem
from ..readings import Readings
from ..solvers.linear import LinearProgram
from ..solvers.program import Program
from ..solvers.quadratic import QuadraticProgram
from ..solvers.ranking import give_way
from ..state import Stateful

# Changing a target costs this share of the largest price, so that targets stay put among equally good corners.
LOYALTY = 1e-5
RANKS = {"zone": -1.0, "setpoint": -2.0, "target": -3.0}  # goals give way before any limit


class Economics(Stateful):
    """The unknowns are the changes of the input targets. Signals are numbered inputs first, then outputs.

    An integrating output has no steady level, so its row is its slope, which must be zero.
    """

    KEPT = ("targets", "_chosen")

    def __init__(self, design: Any, problem: Problem, model: StepResponse) -> None:
        tuning, signals, n = problem.tuning, design.inputs + design.outputs, len(design.inputs)
        self._problem, self._names, self._nominal, self._units = (
            problem,
            names(signals),
            nominals(signals),
            tuning.units,
        )
        self._prices = numbers_by_name(design.prices, signals, "input or output", "prices", 0.0)
        self._curvature = numbers_by_name(
            design.quadratic_prices, signals, "input or output", "quadratic_prices", 0.0, least=0
        )
        self.priced, self._ramps = tuning.priced, np.append(np.zeros(n, dtype=bool), model.slopes[:, :n].any(axis=1))
        pulled = np.append(tuning.input_weights[tuning.first] > 0, tuning.output_weights.any(axis=0))
        for i, name in enumerate(self._names):
            if name in self.priced and self._ramps[i]:
                raise InputError(f"prices: {name} is integrating, so it has no steady value to price. Price a flow.")
            if name in self.priced and not pulled[i]:
                raise InputError(
                    f"prices: {name} has a zone or a weight of 0, so it can't follow a target. Change that."
                )

        # Each row is (signal, name, low, high, rank, whether the bounds count from the setpoint).
        rows: list[tuple[int, str, float, float, float, bool]] = []
        for limit in problem.limits:
            if limit.kind in ("level", "error", "zone") and not self._ramps[n + limit.index]:
                low, high = limit.bounds[:, -1]
                rows.append(
                    (n + limit.index, limit.name, low, high, RANKS.get(limit.kind, limit.rank), limit.kind == "error")
                )
        top = 1 + max([0.0, *(row[4] for row in rows)])
        rows += [(i, "", 0, 0, top, False) for i in np.flatnonzero(self._ramps & np.append(pulled[:n], problem.used))]
        for i in np.flatnonzero(pulled & ~self._ramps & [name not in self.priced for name in self._names]):
            target = tuning.input_targets[i] if i < n else 0.0
            rows.append((i, "", target, target, RANKS["target" if i < n else "setpoint"], i >= n))
        self._rows, self._labels = (
            np.array([row[0] for row in rows], dtype=int),
            self._names[:n] + [row[1] for row in rows],
        )
        self._bounds = np.hstack(
            [tuning.input_limits[:, tuning.last], np.reshape([row[2:4] for row in rows], (-1, 2)).T]
        )
        self._ranks = np.array([np.inf] * n + [row[4] for row in rows])
        self._from_setpoint = np.array([False] * n + [row[5] for row in rows])
        self._bounded, self._pulled = np.append(np.arange(n), self._rows), pulled
        weights = np.append(np.zeros(n), tuning.output_weights.max(axis=0) ** (1 / tuning.power))
        self._worth = (
            np.where(self._from_setpoint, weights[self._bounded], 0)
            + np.array([1 / s.scale for s in signals])[self._bounded] * ~self._from_setpoint
        )
        hard = np.full(len(self._ranks), np.inf)
        self._program: Program = QuadraticProgram(hard, False) if self._curvature.any() else LinearProgram(hard)
        self.targets, self._chosen = np.zeros(n), False
        self.set_model(model.gains[:, :n], model.slopes[:, :n] * model.dt)
        self._check_bounded()

    def reset(self) -> None:
        self._chosen = False
        self._program.forget()

    def set_model(self, gains: Array, slopes: Array) -> None:
        n, curved = len(self._units), self._curvature > 0
        self._gains = np.vstack([np.eye(n), np.where(self._ramps[n:, None], slopes, gains)])
        effects = self._gains * self._units
        self._row_units = np.abs(effects).max(axis=1)[self._bounded]
        self._row_units[self._row_units == 0] = 1
        prices, roots = self._prices @ effects, np.sqrt(2 * self._curvature[curved])
        self._money = float(max(np.abs(prices).max(), ((roots[:, None] * effects[curved]) ** 2).max(initial=0))) or 1.0
        self._roots, self._program.prices = roots / np.sqrt(self._money), prices / self._money
        loyalty = np.eye(n) * (np.sqrt(LOYALTY) if curved.any() else LOYALTY)
        cost = np.vstack([self._roots[:, None] * effects[curved], loyalty])
        self._program.set_matrices(cost, effects[self._rows] / self._row_units[n:, None])

    def _check_bounded(self) -> None:
        """Look for a direction in which the profit grows and no limit ever stops it."""
        program, n = self._program, len(self._units)
        curved = program.cost[:-n]
        lower, upper = np.hstack([np.where(np.isfinite(self._bounds), 0, self._bounds), np.zeros((2, len(curved)))])
        lower[:n], upper[:n] = np.maximum(lower[:n], -1), np.minimum(upper[:n], 1)
        test = LinearProgram(np.full(len(lower), np.inf))
        test.prices, test.residuals = program.prices, np.zeros(n)
        test.set_matrices(LOYALTY * np.eye(n), np.vstack([program.rows, curved]))
        direction = test.solve(lower, upper, test.weights)
        if direction is not None and np.abs(direction).max() > 0.5:
            j = int(np.abs(direction).argmax())
            way = "up" if direction[j] > 0 else "down"
            raise InputError(f"The prices push {self._names[j]} {way} without end. Give it input_limits.")

    def choose(self, ends: Array, slopes: Array, readings: Readings, held: tuple[int, ...], move: Move) -> list[float]:
        """Set the input targets, and return the setpoints. With no more moves, the outputs end at `ends` or keep `slopes`."""
        n, program, inputs = len(self._units), self._program, np.array(readings.actuators.inputs)
        targets = self.targets if self._chosen else inputs
        values = np.append(inputs, np.where(self._ramps[n:], slopes, ends)) + self._gains @ (targets - inputs)
        setpoints = np.append(np.zeros(n), readings.setpoints)
        bounds = self._bounds + setpoints[self._bounded] * self._from_setpoint
        bounds[:, np.isin(self._bounded, np.add(readings.dropped, n))] = [[-np.inf], [np.inf]]
        bounds[:, list(held)] = inputs[list(held)]
        lower, upper = (bounds - values[self._bounded]) / self._row_units
        program.residuals = np.append(self._roots * (values - self._nominal)[self._curvature > 0], np.zeros(n))
        change = found = program.solve(lower, upper, program.weights)
        if change is None:
            shares = (self._row_units * self._worth) ** (2 if self._curvature.any() else 1)
            change = give_way(program, lower, upper, self._ranks, shares)
            # Once more with the widened bounds, so that the duals are prices and not the weights of giving way.
            found = None if change is None else program.solve(lower - 1e-8, upper + 1e-8, program.weights)
        if change is None:
            move.flag(Status.FAILED, "the prices have no best steady state, and the last targets stay")
        else:
            values += self._gains @ (change * self._units)
        self.targets[:], self._chosen = values[:n], True
        self._problem.targets[:] = values[:n]
        kept = self._ramps | ~self._pulled | (np.abs(values - setpoints) < 1e-7 * np.abs(self._gains) @ self._units)
        move.targets = dict(zip(self._names, np.where(self._ramps, setpoints, values).tolist(), strict=True))
        move.shadow_prices = {} if found is None else self._shadow_prices(held)
        return np.where(kept, setpoints, values)[n:].tolist()  # type: ignore[no-any-return]

    def _shadow_prices(self, held: tuple[int, ...]) -> dict[str, float]:
        duals = self._program.duals()
        active = [i for i in np.flatnonzero(np.abs(duals) > 100 * LOYALTY) if self._labels[i] and i not in held]
        prices = np.abs(duals) * self._money / self._row_units
        return {f"{self._labels[i]} {'high' if duals[i] > 0 else 'low'}": float(prices[i]) for i in active}
