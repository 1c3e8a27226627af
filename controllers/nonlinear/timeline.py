"""The inputs and measured loads around the present: as far back as the dead times reach, and ahead if nothing moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...framework.signals import Array
from ..problem.along import held_on
from ..readings import Readings
from ..state import Stateful, checked
from .stage import Stage


class Timeline(Stateful):
    """`taps` has a row for each sample of the horizon, and `last_taps` is that of the sample before."""

    def __init__(self, stage: Stage, horizon: int) -> None:
        self._now, self._inputs = int(stage.ages.max()) + 1, len(stage.plant.inputs)
        self._values = np.zeros((self._now + horizon + 1, len(stage.known)))
        times = np.arange(-1, horizon + 1)[:, None] - stage.ages
        self._places = (self._now + times) * len(stage.known) + stage.sources
        self._all_taps = np.zeros(times.shape)
        self.last_taps, self.taps = self._all_taps[0], self._all_taps[1:]

    def advance(self, readings: Readings) -> None:
        values, now, inputs = self._values, self._now, readings.actuators.inputs
        values[:now] = inputs + readings.loads_before if readings.samples == 1 else values[1 : now + 1]
        values[now - 1, : self._inputs] = inputs
        values[now:] = inputs + readings.loads
        for i, course in readings.load_previews.items():
            values[now:, self._inputs + i] = held_on(course, len(values) - now)
        values.take(self._places, out=self._all_taps)

    def state(self) -> dict[str, Any]:
        return {"past": self._values[: self._now + 1].tolist()}

    def restore(self, state: Mapping[str, Any]) -> None:
        past: Array = checked(state["past"], (None, self._values.shape[1]), "past")
        self._values[: self._now + 1] = held_on(past[::-1], self._now + 1)[::-1]
