"""What a controller is told at each step: checked, put in order, and watched for faults.

There are few signals and little time, so this works on lists, which beat arrays at that size.
"""

import math
from collections.abc import Collection, Mapping
from operator import le
from typing import Any

import numpy as np

from ..framework.checks import InputError, check_names, interval, name_list, number
from ..framework.signals import Array, Signals, by_name, names, nominals, numbers_by_name
from ..framework.simulation.move import Move, Status
from .actuators import Actuators
from .state import Stateful

HUGE = 1e100  # a reading beyond this is as bad as an infinite one
Previews = dict[int, Array]


class Names:
    """Turns a mapping by name into a list by position."""

    def __init__(self, signals: Signals, kind: str, where: str, ignored: Collection[str] = ()) -> None:
        self.position = {name: i for i, name in enumerate(names(signals))}
        self._kind, self._where, self._known = kind, where, [*self.position, *ignored]

    def read(self, given: Mapping[str, Any], defaults: list[float], previews: Previews | None = None) -> list[float]:
        """None is read as NaN. A sequence goes to `previews`, if they are allowed."""
        values, position = defaults.copy(), self.position
        try:
            items = given.items()
        except AttributeError:
            raise InputError(f"{self._where} must be a mapping by name, not {given!r}.") from None
        for name, value in items:
            if isinstance(value, float) and name in position:
                values[position[name]] = float(value)
                continue
            check_names([name], self._known, self._kind, self._where)
            if name not in position:
                continue
            if previews is not None and np.ndim(value) == 1 and len(value):
                course = previews[position[name]] = self._course(value, name)
                value = course[0]
            missing = value is None or (isinstance(value, float | np.floating) and math.isnan(value))
            values[position[name]] = math.nan if missing else number(value, f"{self._where}: {name}", finite=False)
        return values

    def positions(self, listed: Any, where: str) -> list[int]:
        return [self.position[name] for name in name_list(listed, self.position, self._kind, where)]

    def _course(self, values: Any, name: str) -> Array:
        array = np.asarray(values)
        if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise InputError(f"{self._where}: the preview of {name} must hold finite numbers only.")
        return array.astype(float)


class Readings(Stateful):
    """The measurements, setpoints and loads of the present sample.

    `outputs` holds NaN where a measurement is bad. `gaps` counts the samples since the last good one before this.
    """

    KEPT = ("samples", "setpoints", "loads", "gaps", "_bad_for", "_seen", "actuators")

    def __init__(self, design: Any, actuators: Actuators, used: Collection[int], ignored: Collection[str]) -> None:
        """`used` are the outputs that are controlled or limited; `ignored` the loads that aren't fed forward."""
        outputs, loads, dt = design.outputs, design.disturbances, design.dt
        self.actuators, self._used, self._names = actuators, set(used), names(outputs + loads)
        self._outputs, self._setpoints = Names(outputs, "output", "outputs"), Names(outputs, "output", "setpoints")
        self._loads = Names(loads, "disturbance", "disturbances", ignored)
        self._applied = Names(design.inputs, "input", "applied")
        self._lowest, self._highest = [-HUGE] * len(self._names), [HUGE] * len(self._names)
        for i, pair, where in by_name(design.sensor_ranges, outputs + loads, "measured signal", "sensor_ranges"):
            low, high = interval(pair, where)
            self._lowest[i], self._highest[i] = max(low, -HUGE), min(high, HUGE)
        times = numbers_by_name(design.drop_after, outputs, "output", "drop_after", 30 * dt, least=0, finite=False)
        self._patience = (times / dt + 1e-9).tolist()
        self._nothing = [math.nan] * len(outputs)
        self._nominal = nominals(outputs).tolist(), nominals(loads).tolist()
        self.reset(None, True)

    def reset(self, loads: Mapping[str, float] | None, at_rest: bool) -> None:
        rest = self._loads.read(loads or {}, self._nominal[1])
        for name, value in zip(self._loads.position, rest, strict=True):
            number(value, f"disturbances: {name}")
        self.samples, self.setpoints, self.loads = 0, self._nominal[0], rest
        self.at_rest, self._rest_known, self.outputs = at_rest, loads is not None, self._nothing
        self.start = loads, at_rest
        self.gaps, self._bad_for = [1] * len(self._nothing), [0] * len(self._nothing)
        self._seen = [False] * len(self._nothing)
        self.dropped: tuple[int, ...] = ()
        self.returned: dict[int, bool] = {}
        self.regular = False
        self.actuators.reset()

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.regular = False

    def take(self, outputs: Any, setpoints: Any, loads: Any, applied: Any, manual: Any, move: Move) -> None:
        """Bad input raises before anything has changed."""
        actuators = self.actuators
        setpoint_previews: Previews = {}
        load_previews: Previews = {}
        y = self._outputs.read(outputs, self._nothing)
        wanted = self.setpoints
        if setpoints is not None:
            wanted = self._setpoints.read(setpoints, wanted, setpoint_previews)
        d = self.loads if loads is None else self._loads.read(loads, self.loads, load_previews)
        u = actuators.command if applied is None else self._applied.read(applied, actuators.command)
        held = self._applied.positions(manual, "manual") if manual else []
        if wanted != self.setpoints:
            for name, value in zip(self._names, wanted, strict=False):
                number(value, f"The setpoint of {name}")

        first = not self.samples
        measured = y + d
        if not (self.regular and all(map(le, self._lowest, measured)) and all(map(le, measured, self._highest))):
            self._watch(y, d, load_previews, move)
        # Told where the inputs were, a controller that starts takes the plant to be at rest with these loads too.
        self.loads_before = d if first and applied is not None and not self._rest_known else self.loads
        self.outputs, self.setpoints, self.loads, self.samples = y, wanted, d, self.samples + 1
        self.setpoint_previews, self.load_previews = setpoint_previews, load_previews
        actuators.observe(u, held, first, move)

    def _watch(self, y: list[float], d: list[float], previews: Previews, move: Move) -> None:
        """Sets `returned`, the outputs that are back and whether each had been dropped, and `regular`."""
        n = len(y)
        bad = [i for i, value in enumerate(y + d) if not self._lowest[i] <= value <= self._highest[i]]
        self.returned = {i: age > self._patience[i] for i, age in enumerate(self._bad_for) if age and i not in bad}
        self.gaps = [age + 1 if seen else 10**9 for age, seen in zip(self._bad_for, self._seen, strict=True)]
        self._bad_for = [age + 1 if i in bad else 0 for i, age in enumerate(self._bad_for)]
        self._seen = [seen or i not in bad for i, seen in enumerate(self._seen)]
        self.regular = not bad and max(self.gaps) == 1
        for i in bad:
            if i < n:
                y[i] = math.nan
            else:
                d[i - n] = self.loads[i - n]
                previews.pop(i - n, None)
        # An output that was never measured has no prediction to ride on.
        self.dropped = tuple(i for i in bad if i < n and (self._bad_for[i] > self._patience[i] or not self._seen[i]))
        for i in bad:
            if i in self._used and i in self.dropped:
                move.flag(Status.OUTPUT_DROPPED, f"{self._names[i]} is not controlled, for lack of a measurement")
            elif i in self._used or i >= n:
                move.flag(Status.BAD_MEASUREMENT, f"the measurement of {self._names[i]} is bad")
