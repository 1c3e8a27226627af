"""What happens during a run."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..checks import InputError, check_names, count, number
from ..profile import Profile
from ..signals import Array, Signals, names, numbers_by_name

SENSOR_FAULTS, INPUT_FAULTS = ("missing", "false_reading"), ("manual", "stuck")


class Change(NamedTuple):
    time: float
    values: Mapping[str, Any]
    ramp: float = 0.0


@dataclass(frozen=True)
class Fault:
    """A sensor or an actuator that fails from `time` until `until`.

    Parameters
    ----------
    kind : str
        "missing": the measurement is NaN. "false_reading": it shows `value`, or freezes if there is none.
        "manual": the operator holds the input, at `value` if there is one, and the controller is told.
        "stuck": the same, but the controller isn't told.
    signal : str
    time, until : float
        In the plant's time unit. By default the fault lasts to the end.
    value : float, optional
    """

    kind: str
    signal: str
    time: float = 0.0
    until: float = math.inf
    value: float | None = None

    def __post_init__(self) -> None:
        check_names([self.kind], SENSOR_FAULTS + INPUT_FAULTS, "kind of fault")
        where = f"The fault of {self.signal}"
        if number(self.until, f"{where}: until", finite=False) <= number(self.time, f"{where}: time", least=0):
            raise InputError(f"{where} ends at {self.until:g}, before it starts at {self.time:g}. Raise `until`.")
        if self.value is not None:
            number(self.value, f"{where}: value")
            if self.kind == "missing":
                raise InputError(f"{where}: a missing measurement has no value. Use the kind 'false_reading'.")


@dataclass(frozen=True)
class Scenario:
    """Setpoints, loads, noise and faults over one run. The plant starts at rest at its nominal point.

    Parameters
    ----------
    duration : float
        In the plant's time unit.
    setpoints, disturbances : sequence of changes
        A change is `(time, {name: value})` for a step, or `(time, {name: value}, ramp)` to get there in the time
        `ramp`. The form of study files, `{"time": 0, "ramp": 60, name: value}`, works too. Values are absolute.
    noise : float or mapping by output, default 0
        Standard deviation of white measurement noise, in each output's unit.
    seed : int, default 0
    faults : sequence of Fault
    initial : mapping by state
        States that don't start at rest.
    plant_changes : sequence of (time, {name: value})
        From the next sample on, the plant has other parameters, or the factors of `Plant.adjusted` apply to it.
    updates : sequence of (time, {setting: value})
        Calls of `controller.update` during the run, on a copy of each controller or of the one named by the key
        "controller". Metrics keep the limits and weights of the start.
    """

    duration: float
    _: KW_ONLY
    setpoints: Sequence[Any] = ()
    disturbances: Sequence[Any] = ()
    noise: float | Mapping[str, float] = 0.0
    seed: int = 0
    faults: Sequence[Fault] = ()
    initial: Mapping[str, float] = field(default_factory=dict)
    plant_changes: Sequence[Any] = ()
    updates: Sequence[Any] = ()

    def __post_init__(self) -> None:
        set_field = object.__setattr__
        set_field(self, "duration", number(self.duration, "duration", positive=True))
        set_field(self, "seed", count(self.seed, "seed", 2**53, least=0))
        for key in ("setpoints", "disturbances", "plant_changes", "updates"):
            changes = getattr(self, key)
            if isinstance(changes, Mapping | str):
                raise InputError(f"{key} must be a list of changes, such as [(0, {{'NAME': value}})].")
            set_field(self, key, tuple(self._change(change, key) for change in changes))
        for fault in self.faults:
            if not isinstance(fault, Fault):
                example = "dmckit.framework.Fault('missing', 'NAME', time=10, until=20)"
                raise InputError(f"Each of the faults must be a Fault, such as {example}, not {fault!r}.")
            self._check_time(fault.time, "faults")
        set_field(self, "faults", tuple(self.faults))

    def _change(self, change: Any, where: str) -> Change:
        if isinstance(change, Mapping) and "time" in change:
            named = {key: value for key, value in change.items() if key not in ("time", "ramp")}
            change = (change["time"], named, change.get("ramp", 0.0))
        if not isinstance(change, tuple | list) or len(change) not in (2, 3) or not isinstance(change[1], Mapping):
            raise InputError(f"{where}: each change needs a time and values by name, which {change!r} hasn't.")
        time, values, ramp = Change(*change)
        self._check_time(number(time, f"{where}: time", least=0), where)
        if where in ("plant_changes", "updates"):
            if ramp:
                raise InputError(f"{where} can't ramp. Give several steps.")
            return Change(float(time), dict(values))
        values = {name: number(value, f"{where}: {name} at time {time:g}") for name, value in values.items()}
        return Change(float(time), values, number(ramp, f"{where}: ramp", least=0))

    def _check_time(self, time: float, where: str) -> None:
        if time > self.duration:
            raise InputError(f"{where}: time {time:g} is after the end of the run. Raise duration ({self.duration:g}).")


def by_sample(changes: Sequence[Change], dt: float) -> dict[int, list[Change]]:
    """The changes that are due at each sample."""
    due: dict[int, list[Change]] = {}
    for change in sorted(changes, key=lambda change: change.time):
        due.setdefault(math.ceil(change.time / dt - 1e-9), []).append(change)
    return due


def profiles(changes: Sequence[Change], signals: Signals, kind: str, where: str) -> list[Profile]:
    """Each signal's course in time."""
    own: dict[str, list[tuple[float, float, float]]] = {name: [] for name in names(signals)}
    for time, values, ramp in changes:
        check_names(values, own, kind, where)
        for name, value in values.items():
            own[name].append((time, value, ramp))
    return [Profile(signal.nominal, own[signal.name]) for signal in signals]


def draw_noise(scenario: Scenario, outputs: Signals, samples: int) -> Array | None:
    """Noise as (sample, output). Each output has its own stream, which doesn't depend on the other outputs."""
    spreads = numbers_by_name(scenario.noise, outputs, "output", "noise", 0.0, least=0)
    if not spreads.any():
        return None
    streams = [np.random.default_rng([scenario.seed, zlib.crc32(name.encode())]) for name in names(outputs)]
    return np.asarray(np.column_stack([stream.standard_normal(samples) for stream in streams]) * spreads)
