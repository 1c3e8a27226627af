"""One step of a predictive controller, whatever its model and its solver."""

from typing import Any, ClassVar

import numpy as np

from ...framework.signals import Array, names
from ...framework.simulation.move import Goals, Move, Status
from ..controller import Law
from ..readings import Readings
from ..solvers.program import Program
from .limits import Limit
from .planner import Indices, Planner
from .reference import Reference
from .statement import Problem
from .tuning import Tuning


class PredictiveLaw(Law):
    """Subclasses bring the model up to date in `observe`, and find the plan in `optimise`."""

    KEPT: ClassVar[tuple[str, ...]] = ("planner", "reference")
    MODEL = ""
    errors: Array  # the last measurements less their predictions

    def __init__(self, design: Any, problem: Problem, program: Program) -> None:
        tuning = self.tuning = problem.tuning
        self.problem, self.planner = problem, Planner(problem, program)
        self.reference = Reference(design, problem.reference)
        self.input_limits, self.move_limits = tuning.input_limits[:, tuning.first], tuning.move_limits[:, tuning.first]
        self.used = np.flatnonzero(problem.used).tolist()
        self.goals = _goals(tuning, problem.limits, tuning.horizon * design.preview, self.MODEL)

    def reset(self) -> None:
        self.planner.reset()
        self.reference.reset()

    def observe(self, readings: Readings, move: Move) -> None:
        raise NotImplementedError

    def estimate(self) -> Array:
        """The outputs now, after feedback."""
        raise NotImplementedError

    def optimise(self, readings: Readings, move: Move) -> bool:
        """Improve the planner's plan, and say whether that worked."""
        raise NotImplementedError

    def prediction(self) -> Array:
        """The outputs under the last plan, as (sample, output)."""
        raise NotImplementedError

    def decide(self, readings: Readings, move: Move) -> list[float]:
        self.observe(readings, move)
        actuators = readings.actuators
        if not actuators.stuck:
            return self._plan(readings, tuple(actuators.manual), move)
        # Only a command shows when a stuck input is free again, so it is sent the move that it would then get.
        before = self.state()
        wishes = self._plan(readings, tuple(actuators.manual), Move({}))
        self.restore(before)
        moves = self._plan(readings, (*actuators.manual, *actuators.stuck), move)
        return [wishes[j] if j in actuators.stuck else own for j, own in enumerate(moves)]

    def _plan(self, readings: Readings, held: Indices, move: Move) -> list[float]:
        planner = self.planner
        planner.start(readings.actuators.inputs, held, readings.dropped)
        if not self.optimise(readings, move):
            move.flag(Status.FAILED, "the solve failed, and the last plan goes on")
        elif planner.strained and (given_way := planner.given_way()):
            move.given_way = given_way
            move.flag(Status.LIMIT_RELAXED, ", ".join(f"{name} gives way by {v:.3g}" for name, v in given_way.items()))
        return planner.first_moves()


def _goals(tuning: Tuning, limits: list[Limit], preview: int, model: str) -> Goals:
    """A weight that varies along the horizon is judged by its largest value, and a limit by its last."""
    outputs, weights, zones = names(tuning.outputs), tuning.output_weights.max(axis=0), {}
    bounds = {u.name: tuning.input_limits[:, i] for u, i in zip(tuning.inputs, tuning.last, strict=True)}
    for limit in limits:
        if limit.kind == "zone":
            zones[limit.name], weights[limit.index] = limit.bounds[:, -1], limit.weights.max()
        elif limit.kind == "level":
            low, high = bounds.get(limit.name, (-np.inf, np.inf))
            bounds[limit.name] = np.array([max(low, limit.bounds[0, -1]), min(high, limit.bounds[1, -1])])
    weights = weights * [y.scale**tuning.power for y in tuning.outputs]

    def pairs(found: dict[str, Array]) -> dict[str, tuple[float, float]]:
        return {name: (float(pair[0]), float(pair[1])) for name, pair in found.items() if np.isfinite(pair).any()}

    return Goals(
        dict(zip(outputs, weights.round(12).tolist(), strict=True)), pairs(bounds), pairs(zones), preview, model
    )
