"""The free response: what the outputs will do if nothing moves again."""

from collections.abc import Mapping
from operator import sub
from typing import Any

import numpy as np

from ...framework.checks import InputError
from ...framework.models.step_response import StepResponse
from ...framework.signals import Array, Signals, names, nominals
from ..problem.along import held_on
from ..problem.statement import Problem
from ..readings import Previews, Readings
from ..state import Stateful, checked
from .schedule import Schedule


class Predictor(Stateful):
    """`free` has a row for each sample from now until all past changes have settled, and then goes on with `slope`.

    Each sample shifts it and adds the response to what has just changed, which costs O(N). A change keeps the
    response that the model gave it then, so a new model causes no bump. `ahead` is the part inside the horizon.
    """

    def __init__(self, model: StepResponse, loads: Signals, problem: Problem) -> None:
        n, tuning, self._model = len(model.inputs), problem.tuning, model
        self._sources = [
            *range(n),
            *(n + i for i, name in enumerate(names(model.disturbances)) if name in names(loads)),
        ]
        self._horizon, self._length = tuning.horizon, max(tuning.horizon, model.model_horizon) + 2
        dynamic = tuning.dynamic_matrix(model.extended(tuning.horizon), problem.jumping, problem.columns)
        self.dynamic, self.gains = dynamic.reshape(-1, dynamic.shape[2]), model.gains[:, :n]
        self.slopes, self.slope = model.slopes[:, self._sources] * model.dt, np.zeros(len(model.outputs))
        self._ramps = bool(self.slopes.any())
        self._tabulate(self._length)
        self.reset()

    def _tabulate(self, length: int) -> None:
        self.free, n = np.zeros((length, len(self.slope))), len(self._model.inputs)
        self.ahead, self._flat = self.free[: self._horizon + 1], self.free.reshape(-1)
        curves = self._model.extended(length)[:, :, self._sources]
        # An input's move was made a sample ago; a load's change is seen as it happens.
        self._effects = np.concatenate([curves[1:, :, :n], curves[:-1, :, n:]], axis=2).reshape(self.free.size, -1)

    def reset(self) -> None:
        if len(self.free) != self._length:
            self._tabulate(self._length)
        self.free[:], self.slope[:] = nominals(self._model.outputs), 0

    def advance(self, readings: Readings) -> None:
        actuators, flat, n = readings.actuators, self._flat, len(self.slope)
        now, before = actuators.inputs + readings.loads, actuators.before + readings.loads_before
        flat[:-n] = flat[n:]
        if self._ramps:
            flat[-n:] += self.slope
        if now != before:
            change = np.array(list(map(sub, now, before)))
            flat += self._effects.dot(change)
            if self._ramps:
                self.slope += self.slopes.dot(change)

    def previewed(self, previews: Previews) -> Array:
        """What the known future changes of the loads add, over the horizon."""
        added, effects = np.zeros_like(self.ahead), self._effects.reshape(*self.free.shape, -1)
        for i, course in previews.items():
            changes = np.diff(course[: len(added)], prepend=course[0])
            for k in np.flatnonzero(changes):
                added[k:] += changes[k] * effects[: len(added) - k, :, len(self._model.inputs) + i]
        return added

    def final(self) -> Array:
        return np.asarray(self.free[-1])

    def state(self) -> dict[str, Any]:
        return {"free": self.free.tolist(), "slope": self.slope.tolist()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.slope[:] = checked(state["slope"], self.slope.shape, "slope")
        free = checked(state["free"], (None, len(self.slope)), "free")
        self._ramps = self._ramps or bool(self.slope.any())
        if len(free) > len(self.free):  # the model has become shorter than what is still to come
            self._tabulate(len(free))
        self.free[:] = held_on(free, len(self.free))
        self.free[len(free) :] += self.slope * np.arange(1, len(self.free) - len(free) + 1)[:, None]


class Blend(Stateful):
    """The same for a schedule. All its models run side by side, and the changes that they expect are blended.

    At rest no model expects a change, so new shares cause no bump.
    """

    def __init__(self, schedule: Schedule, loads: Signals, problem: Problem) -> None:
        self._schedule, self._nominal = schedule, nominals(schedule.outputs)
        known = names(schedule.outputs + schedule.inputs + loads)
        if schedule.signal not in known:
            raise InputError(f"The schedule follows {schedule.signal}, which isn't measured. Name it in feedforward.")
        self._signal = known.index(schedule.signal)
        self._parts = [Predictor(model, loads, problem) for model in schedule.models.values()]
        self.ahead = np.zeros_like(self._parts[0].ahead)
        self.reset()

    def reset(self) -> None:
        for part in self._parts:
            part.reset()
        self.ahead[:] = self._nominal
        self._share(next(iter(self._schedule.models)))

    def _mixed(self, of: Any) -> Array:
        return np.asarray(sum(share * of(part) for share, part in zip(self._shares, self._parts, strict=True) if share))

    def _share(self, value: float) -> None:
        self._value, self._shares = value, self._schedule.shares(value)
        self.dynamic, self.gains = self._mixed(lambda part: part.dynamic), self._mixed(lambda part: part.gains)
        self.slopes, self.slope = self._mixed(lambda part: part.slopes), self._mixed(lambda part: part.slope)
        self.ahead[:] = self.ahead[0] + self._mixed(lambda part: part.ahead - part.ahead[0])

    def advance(self, readings: Readings) -> None:
        before = self._mixed(lambda part: part.ahead[0])
        for part in self._parts:
            part.advance(readings)
        self.ahead[0] += self._mixed(lambda part: part.ahead[0]) - before

    def follow(self, outputs: Array, readings: Readings) -> None:
        """Take the shares from this sample's value of the schedule's signal."""
        self._share([*outputs.tolist(), *readings.actuators.inputs, *readings.loads][self._signal])

    def previewed(self, previews: Previews) -> Array:
        return self._mixed(lambda part: part.previewed(previews))

    def final(self) -> Array:
        return np.asarray(self.ahead[0] + self._mixed(lambda part: part.final() - part.ahead[0]))

    def state(self) -> dict[str, Any]:
        """It begins as one model's state would, so that a run can change between a schedule and a single model."""
        blended = {"free": [*self.ahead.tolist(), self.final().tolist()], "slope": self.slope.tolist()}
        return blended | {"at": self._value, "models": [part.state() for part in self._parts]}

    def restore(self, state: Mapping[str, Any]) -> None:
        alike = len(state.get("models", ())) == len(self._parts)
        for i, part in enumerate(self._parts):
            part.restore(state["models"][i] if alike else state)
        self.ahead[0] = checked(state["free"], (None, len(self._nominal)), "free")[0]
        self._share(float(checked(state.get("at", self._value), (), "at")))
