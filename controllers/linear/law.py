"""One step of DMC, QDMC or LDMC."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...framework.signals import Array
from ...framework.simulation.move import Move
from ..problem.feedback import feedback_of
from ..problem.law import PredictiveLaw
from ..problem.statement import Problem
from ..readings import Readings
from ..solvers.program import Program
from .economics import Economics
from .predictor import Blend, Predictor


class LinearLaw(PredictiveLaw):
    KEPT = (*PredictiveLaw.KEPT, "predictor", "feedback")
    MODEL = "linear"

    def __init__(
        self, design: Any, problem: Problem, program: Program, predictor: Predictor | Blend, economics: Economics | None
    ) -> None:
        super().__init__(design, problem, program)
        self.predictor, self.economics = predictor, economics
        self.feedback = feedback_of(design, self.tuning.response, self.tuning.horizon)
        self._flat, self._outputs = problem.trajectory.reshape(-1), problem.trajectory[:, : len(design.outputs)]
        if economics:
            weights = {name: weight * (name not in economics.priced) for name, weight in self.goals.weights.items()}
            self.goals = replace(self.goals, weights=weights)
        self._load_model()

    def _load_model(self) -> None:
        self.planner.set_model(self.predictor.dynamic)
        self.planner.load_matrices()
        if self.economics:
            self.economics.set_model(self.predictor.gains, self.predictor.slopes[:, : len(self.problem.inputs)])

    def reset(self) -> None:
        super().reset()
        self.predictor.reset()
        self.feedback.reset()
        if self.economics:
            self.economics.reset()

    def observe(self, readings: Readings, move: Move) -> None:
        predictor = self.predictor
        predictor.advance(readings)
        self._correction = self.feedback.update(predictor.ahead[0], readings)
        self.errors = self.feedback.errors
        if isinstance(predictor, Blend):
            predictor.follow(self.estimate(), readings)
            self._load_model()
        if readings.load_previews:
            self._correction = self._correction + predictor.previewed(readings.load_previews)

    def estimate(self) -> Array:
        return np.asarray(self.predictor.ahead[0] + self.feedback.level)

    def optimise(self, readings: Readings, move: Move) -> bool:
        planner, outputs, setpoints = self.planner, self._outputs, readings.setpoints
        if self.economics:
            ends = self.predictor.final() + self.feedback.final(), self.predictor.slope + self.feedback.slope
            setpoints = self.economics.choose(*ends, readings, planner.held, move)
        self.reference.update(setpoints, readings, self.estimate, self.errors)
        planner.dynamic.dot(planner.moves, self._flat)
        outputs += self.predictor.ahead
        outputs += self._correction
        self._change = change = planner.improve()
        if change is not None:
            planner.moves += change
        return change is not None

    def prediction(self) -> Array:
        change = 0 * self.planner.moves if self._change is None else self._change
        return np.asarray(
            self._outputs + (self.planner.dynamic @ change).reshape(len(self._outputs), -1)[:, : len(self.errors)]
        )

    def state(self) -> dict[str, Any]:
        return super().state() | ({"economics": self.economics.state()} if self.economics else {})

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        if self.economics and "economics" in state:  # an update may have brought the prices
            self.economics.restore(state["economics"])
