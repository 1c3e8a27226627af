"""The inputs: where they are, which of them follow their commands, and the hard limits on each command."""

from ..framework.signals import Array, Signals, names, nominals, sizes
from ..framework.simulation.move import Move, Status
from .state import Stateful

PATIENCE = 3  # commands that an input may ignore before it counts as stuck


class Actuators(Stateful):
    """`inputs` is u(k − 1) as it was applied, and `before` is u(k − 2)."""

    KEPT = ("inputs", "command", "_ignored", "_owed")

    def __init__(self, signals: Signals, limits: Array, move_limits: Array) -> None:
        """The limits are (low, high) rows, with a column for each input."""
        self._names, self._nominal, self._sizes = names(signals), nominals(signals).tolist(), sizes(signals).tolist()
        self._limits = list(zip(self._names, *limits.tolist(), *move_limits.tolist(), strict=True))
        self._lowest, self._highest = (limits + [[-1e-9], [1e-9]] * sizes(signals)).tolist()
        self.reset()

    def reset(self) -> None:
        self.inputs = self.before = self.command = self._nominal
        self._ignored, self._owed = [0] * len(self._names), [0.0] * len(self._names)
        self.manual: list[int] = []
        self.stuck: list[int] = []

    def observe(self, applied: list[float], manual: list[int], first: bool, move: Move) -> None:
        self.manual = manual
        if applied != self.command or any(self._ignored):
            for i, value in enumerate(applied):
                if not abs(value) < 1e100:
                    applied[i] = self.command[i]
                    move.flag(Status.BAD_MEASUREMENT, f"the applied value of {self._names[i]} is bad")
                elif not first:
                    self._watch(i, self.command[i] - self.inputs[i], value - self.inputs[i])
            self.stuck = [i for i, count in enumerate(self._ignored) if count >= PATIENCE]
        self.before, self.inputs = applied if first else self.inputs, applied
        for i in manual:
            move.flag(Status.MANUAL, f"{self._names[i]} is in manual")
        for i in self.stuck:
            move.flag(Status.STUCK, f"{self._names[i]} doesn't follow its commands")
        for i, value in enumerate(applied):
            if not self._lowest[i] <= value <= self._highest[i] and i not in manual:
                move.flag(Status.INPUT_OUTSIDE, f"{self._names[i]} is outside its limits")

    def _watch(self, i: int, asked: float, moved: float) -> None:
        """An input is stuck once it has ignored several commands that add up to more than a read-back would hide."""
        if i in self.manual or abs(moved) > 0.1 * abs(asked):
            self._ignored[i], self._owed[i] = 0, 0.0
        elif abs(asked) > 1e-12 * self._sizes[i]:  # a rounding error is no command
            self._owed[i] += abs(asked)
            enough = self._owed[i] > 1e-3 * self._sizes[i]
            self._ignored[i] = min(self._ignored[i] + 1, PATIENCE if enough else PATIENCE - 1)

    def send(self, moves: list[float]) -> dict[str, float]:
        """The commands for these moves, inside the hard limits. Where both can't hold, the move limit wins."""
        commands = {}
        for i, (name, low, high, down, up) in enumerate(self._limits):
            now = self.inputs[i]
            value = now + moves[i]
            value = low if value < low else high if value > high else value
            value = now + down if value - now < down else now + up if value - now > up else value
            commands[name] = now if i in self.manual else value
        self.command = list(commands.values())
        return commands
