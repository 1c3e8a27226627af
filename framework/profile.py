"""A setpoint or a load as a function of time."""

from bisect import bisect_right
from collections.abc import Iterable

import numpy as np

from .signals import Array


class Profile:
    """Steps and ramps from a starting value. A change interrupts a ramp that is still under way."""

    def __init__(self, start: float, changes: Iterable[tuple[float, float, float]] = ()) -> None:
        """`changes` are (time, new value, time to get there)."""
        self.start, self.ramps = start, False
        self.times: list[float] = []
        self._lines = [(0.0, start, 0.0)]  # (time, value then, slope) before the first time, and after each
        self.changes = sorted(changes, key=lambda change: change[0])
        for time, value, ramp in self.changes:
            here, keep = self.at(time, 0.0), bisect_right(self.times, time)
            del self.times[keep:], self._lines[keep + 1 :]
            if ramp:
                self.ramps = True
                self.times.append(time)
                self._lines.append((time, here, (value - here) / ramp))
            self.times.append(time + ramp)
            self._lines.append((time + ramp, value, 0.0))

    def at(self, time: float, dt: float) -> float:
        """The value at a sample. A change that is due within rounding has happened."""
        return self.line(time, 1e-9 * dt)[0]

    def line(self, time: float, ahead: float) -> tuple[float, float]:
        """Value at `time` and slope of the straight piece that holds at `time + ahead`."""
        since, value, slope = self._lines[bisect_right(self.times, time + ahead)]
        return value + slope * (time - since), slope

    def sampled(self, times: Array, dt: float) -> Array:
        """`at` for many times."""
        since, value, slope = np.array(self._lines)[np.searchsorted(self.times, times + 1e-9 * dt, side="right")].T
        return np.asarray(value + slope * (times - since))
