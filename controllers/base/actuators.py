"""The inputs: where they are, which of them follow their commands, and the hard limits on each command."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ...framework.checks import InputError, check_names, warn_of_model
from ...framework.signals import Array, Signals, names, nominals
from ...framework.simulation.move import Move, Status
from .along import InputLimits
from .following import FLOAT32, Following
from .readings import HUGE, Positions, Readings
from .state import State, stored_floats

# As shares of an input's size, by which it may be past a limit:
AT_THE_LIMIT = 1e-9  # through the rounding of our own arithmetic
MOST_ROUNDING = 0.02  # through that of its read-back, unless it has a `resolution`


class Actuators:
    """Fills in the inputs of `readings`, and turns moves into commands."""

    def __init__(self, readings: Readings, inputs: Signals, limits: InputLimits) -> None:
        """`limits` have a column for each input."""
        self._readings = readings
        self._names = names(inputs)
        self._positions = Positions(inputs, "input", "applied")
        self._nominal = nominals(inputs).tolist()
        self._inputs = inputs
        self.limits = limits
        self._limits_by_input = list(zip(self._names, *limits.levels.tolist(), *limits.moves.tolist(), strict=True))
        self._lowest, self._highest = limits.levels.tolist()
        self._following = Following(inputs, largest_moves=abs(limits.moves).max(axis=0).tolist())
        self.reset()
        for u, largest in zip(inputs, abs(limits.moves).max(axis=0).tolist(), strict=True):
            if 0 < largest <= max(u.dead_band, u.resolution / 2):
                warn_of_model(
                    f"The move limit of {u.name} is within its dead band or resolution, so it can't move. Raise it."
                )

    def reset(self) -> None:
        self.commands = self._nominal
        self._following.reset()
        self._bad: list[int] = []  # the inputs whose applied values are
        readings = self._readings
        readings.inputs = self._nominal
        readings.inputs_before = self._nominal
        readings.manual = []
        readings.stuck = []
        readings.saturated = {}

    def applied(self, given: Mapping[str, Any] | None) -> list[float]:
        """The inputs as they were applied. One that isn't given was applied as commanded."""
        return self.commands if given is None else self._positions.read(given, self.commands)

    def in_manual(self, listed: Collection[str]) -> list[int]:
        return self._positions.of(listed, "manual")

    def at_saturation(self, sides: Mapping[str, str]) -> dict[int, str]:
        if not isinstance(sides, Mapping):
            raise InputError(f"saturated must give a side by input, such as {{'{self._names[0]}': 'high'}}.")
        check_names(sides.values(), ("low", "high"), "side", "saturated")
        return dict(zip(self._positions.of(sides, "saturated"), sides.values(), strict=True))

    def observe(self, applied: list[float], manual: list[int], saturated: dict[int, str], move: Move) -> None:
        """Take in where the inputs were during the last sample, and report those that are amiss."""
        readings = self._readings
        first_sample = readings.samples == 1
        readings.manual = manual
        readings.saturated = saturated
        self._bad = []
        if applied != self.commands or not self._following.is_settled:
            applied = [self._accepted(i, value, move) for i, value in enumerate(applied)]
            readings.stuck = self._following.stuck
        readings.inputs_before = applied if first_sample else readings.inputs
        readings.inputs = applied

        for i in manual:
            move.flag(Status.MANUAL, f"{self._names[i]} is in manual")
        for i, side in saturated.items():
            move.flag(Status.SATURATED, f"{self._names[i]} can't go {'up' if side == 'high' else 'down'}")
        for i in readings.stuck:
            move.flag(Status.STUCK, f"{self._names[i]} doesn't follow its commands")
        for i, value in enumerate(applied):
            if not self._lowest[i] <= value <= self._highest[i] and i not in manual and not self._is_rounded(i, value):
                move.flag(Status.INPUT_OUTSIDE, f"{self._names[i]} is outside its limits")

    def _accepted(self, i: int, value: float, move: Move) -> float:
        """The applied value of input i to go on from."""
        readings = self._readings
        command: float = self.commands[i]
        if not abs(value) < HUGE:
            self._bad.append(i)
            move.flag(Status.BAD_MEASUREMENT, f"the applied value of {self._names[i]} is bad")
            return command
        is_inside = self._lowest[i] <= value <= self._highest[i]
        if not is_inside and i not in readings.manual and self._is_rounded(i, value):
            value = min(max(value, self._lowest[i]), self._highest[i])
        is_blocked = readings.saturated and readings.saturated.get(i) == ("high" if command > value else "low")
        if i in readings.manual or is_blocked:
            self._following.excuse(i)
        elif readings.samples > 1:
            self._following.note(i, readings.inputs[i], command, value)
        return value

    def _is_rounded(self, i: int, value: float) -> bool:
        """Whether only rounding has put it past its limit."""
        signal = self._inputs[i]
        excess = max(self._lowest[i] - value, value - self._highest[i])
        if excess <= max(AT_THE_LIMIT * signal.size, FLOAT32 * abs(value), signal.resolution / 2 * (1 + FLOAT32)):
            return True
        command = self.commands[i]
        was_sent_inside = self._readings.samples > 1 and self._lowest[i] <= command <= self._highest[i]
        hidden = min(self._following.band(i, value), MOST_ROUNDING * signal.size)
        return was_sent_inside and abs(value - command) <= hidden

    def lost(self) -> list[str]:
        """The inputs that it can't move, or whose values it doesn't know."""
        return [self._names[i] for i in (*self._readings.manual, *self._readings.stuck, *self._bad)]

    def send(self, changes: Sequence[float] | Array, move: Move) -> None:
        """Put the commands into `move`, inside the hard limits. Where both can't hold, the move limit wins."""
        inputs = self._readings.inputs
        manual = self._readings.manual
        saturated = self._readings.saturated
        unmade = self._following.unmade
        commands = move.inputs
        for i, (name, low, high, most_down, most_up) in enumerate(self._limits_by_input):
            now = inputs[i]
            command = now + changes[i] + unmade[i]
            if not math.isfinite(command):
                move.flag(Status.FAILED, f"the move of {name} is not finite, and the input stays")
                command = now
            if command < low:
                command = low
            elif command > high:
                command = high
            if command - now < most_down:
                command = now + most_down
            elif command - now > most_up:
                command = now + most_up
            is_blocked = saturated and saturated.get(i) == ("high" if command > now else "low")
            commands[name] = now if is_blocked or i in manual else command
        self.commands = list(commands.values())

    def command_ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest command that the hard limits allowed at the last step."""
        reach = self._readings.inputs + self.limits.moves
        lows, highs = self.limits.levels.clip(*reach).tolist()
        return dict(zip(self._names, zip(lows, highs, strict=True), strict=True))

    def withdraw(self) -> None:
        self.commands = self._readings.inputs
        self._following.unmade = [0.0] * len(self._names)

    def state(self) -> State:
        return {"inputs": list(self._readings.inputs), "command": list(self.commands), **self._following.state()}

    def restore(self, state: State) -> None:
        count = len(self._names)
        self._readings.inputs = stored_floats(state, "inputs", count)
        self.commands = stored_floats(state, "command", count)
        self._following.restore(state)
