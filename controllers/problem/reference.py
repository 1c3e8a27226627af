"""The path that each output should follow over the horizon."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...framework.signals import Array, numbers_by_name
from ..readings import Previews, Readings
from ..settings import UnusedSetting
from ..state import Stateful
from .along import held_on

FADE = 0.8  # the share of a returning measurement's jump that is still hidden a sample later


def poles(times: Array, dt: float) -> Array:
    """What is left of a first-order lag's error after one sample. Nothing, for a time constant of zero."""
    return np.where(times > 0, np.exp(-dt / np.where(times > 0, times, 1)), 0.0)


class Reference(Stateful):
    """Fills `path`, which has a row for each sample from now on."""

    KEPT = ("_next", "_offset")

    def __init__(self, design: Any, path: Array) -> None:
        times = numbers_by_name(design.setpoint_filter, design.outputs, "output", "setpoint_filter", 0.0, least=0)
        self._poles, self._restart, self._path = poles(times, design.dt), design.restart_filter, path
        self._filtered, self._decay = bool(times.any()), self._poles ** np.arange(len(path))[:, None]
        if self._restart and not self._filtered:
            raise UnusedSetting("restart_filter has no filter to restart. Give setpoint_filter.", "restart_filter")
        self._next, self._offset = np.zeros((2, len(design.outputs)))
        self._steady: list[float] | None = None  # the setpoints, if the path holds just them

    def reset(self) -> None:
        self._offset[:], self._steady = 0, None

    def restore(self, state: Any) -> None:
        super().restore(state)
        self._steady = None

    def update(self, setpoints: list[float], readings: Readings, estimate: Callable[[], Array], errors: Array) -> None:
        """`estimate` gives the outputs after feedback; `errors` are the measurements less their predictions."""
        previews = readings.setpoint_previews
        if setpoints == self._steady and not previews and readings.regular:
            return
        path = self._path
        path[:] = setpoints
        for i, course in previews.items():
            path[:, i] = held_on(course, len(path))
        if self._filtered:
            self._filter(estimate() if self._restart or readings.samples == 1 else self._next, previews)
        self._next[:] = path[1]
        # The jump of a measurement that is back is hidden at first, so that the inputs don't jump with it.
        for i, dropped in readings.returned.items() if not readings.regular else ():
            before = path[0, i] if dropped or readings.gaps[i] > readings.samples else readings.outputs[i] - errors[i]
            self._offset[i] = estimate()[i] - before + (0 if dropped else self._offset[i])
        self._offset *= FADE
        self._offset[np.abs(self._offset) <= 1e-10 * np.abs(path[0]) + 1e-14] = 0
        fading = self._offset.any()
        if fading:
            path += self._offset
        self._steady = None if self._filtered or previews or fading else setpoints

    def _filter(self, start: Array, previews: Previews) -> None:
        path, pole = self._path, self._poles
        if previews:
            path[0] = np.where(pole > 0, start, path[0])
            for k in range(1, len(path)):
                path[k] += pole * (path[k - 1] - path[k])
        else:
            path += (start - path[0]) * (pole > 0) * self._decay
