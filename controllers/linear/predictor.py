"""The free response: what the outputs will do if nothing moves again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...framework.models.step_response import StepResponse
from ...framework.signals import Array, Signals, nominals
from ..problem.statement import Problem
from ..readings import Previews, Readings
from ..state import Stateful, checked
from .schedule import Schedule


class Predictor(Stateful):
    """`free` has a row for each sample from now until all past changes have settled, and then goes on with `slope`.

    Each sample shifts it and adds the response to what has just changed, which costs O(N). A change keeps the
    response that the model gave it then, so a new model or a new blend of models causes no bump.
    """

    def __init__(self, model: StepResponse | Schedule, loads: Signals, problem: Problem) -> None:
        self.schedule = model if isinstance(model, Schedule) else None
        self._models = list(model.models.values()) if isinstance(model, Schedule) else [model]
        self._problem, self._inputs, self._nominal = problem, len(model.inputs), nominals(model.outputs)
        loaded = [self._inputs + i for i, load in enumerate(model.disturbances) if load in loads]
        self._sources, self._horizon = [*range(self._inputs), *loaded], problem.tuning.horizon
        self._length = max(self._horizon, *(local.model_horizon for local in self._models)) + 2
        self.slope, self.shares = np.zeros(len(self._nominal)), np.full(len(self._models), 1 / len(self._models))
        self._ramps = any(local.slopes.any() for local in self._models)
        self._tabulate(self._length)
        self.reset()

    def _tabulate(self, length: int) -> None:
        self.free, n, problem = np.zeros((length, len(self._nominal))), self._inputs, self._problem
        self.ahead, self._flat = self.free[: self._horizon + 1], self.free.reshape(-1)
        tables = []
        for model in self._models:
            curves = model.extended(length)[:, :, self._sources]
            # An input's move was made a sample ago; a load's change is seen as it happens.
            effects = np.concatenate([curves[1:, :, :n], curves[:-1, :, n:]], axis=2).reshape(-1, len(self._sources))
            dynamic = problem.tuning.dynamic_matrix(curves, problem.jumping, problem.columns)
            slopes = model.slopes[:, self._sources] * model.dt
            tables.append((effects, dynamic.reshape(-1, dynamic.shape[2]), model.gains[:, :n], slopes))
        self._tables = [np.array(part) if len(part) > 1 else part[0][None] for part in zip(*tables, strict=True)]
        self.blend(self.shares)

    def blend(self, shares: Array) -> None:
        self.shares = shares
        blended = (np.tensordot(shares, part, 1) if len(part) > 1 else part[0] for part in self._tables)
        self._effects, self.dynamic, self.gains, self.slopes = blended

    def reset(self) -> None:
        if len(self.free) != self._length:
            self._tabulate(self._length)
        self.free[:], self.slope[:] = self._nominal, 0

    def advance(self, readings: Readings) -> None:
        actuators, flat, n = readings.actuators, self._flat, len(self.slope)
        now, before = actuators.inputs + readings.loads, actuators.before + readings.loads_before
        flat[:-n] = flat[n:]
        if self._ramps:
            flat[-n:] += self.slope
        if now != before:
            change = np.array([a - b for a, b in zip(now, before, strict=True)])
            flat += self._effects.dot(change)
            if self._ramps:
                self.slope += self.slopes.dot(change)

    def previewed(self, previews: Previews) -> Array:
        """What the known future changes of the loads add, over the horizon."""
        added, effects = np.zeros_like(self.ahead), self._effects.reshape(*self.free.shape, -1)
        for i, course in previews.items():
            changes = np.diff(course[: len(added)], prepend=course[0])
            for k in np.flatnonzero(changes):
                added[k:] += changes[k] * effects[: len(added) - k, :, self._inputs + i]
        return added

    def state(self) -> dict[str, Any]:
        return {"free": self.free.tolist(), "slope": self.slope.tolist(), "shares": self.shares.tolist()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.slope[:] = checked(state["slope"], self.slope.shape, "slope")
        free, shares = (
            checked(state["free"], (None, len(self.slope)), "free"),
            checked(state["shares"], (None,), "shares"),
        )
        self._ramps = self._ramps or bool(self.slope.any())
        if len(free) > len(self.free):  # the model has become shorter than what is still to come
            self._tabulate(len(free))
        if len(shares) == len(self.shares) > 1:
            self.blend(shares)
        self.free[: len(free)] = free
        self.free[len(free) :] = free[-1] + self.slope * np.arange(1, len(self.free) - len(free) + 1)[:, None]
