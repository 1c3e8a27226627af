"""Whether each input follows its commands.

An input may ignore a small move because it has a dead band, or because its value is rounded. Such moves add up until
they act. One that ignores more than that can explain is stuck.
"""

import math

from ...framework.signals import Signals
from .state import State, stored_counts, stored_floats, with_nulls, without_nulls

PATIENCE = 3  # commands that an input may ignore before it counts as stuck; one or two may just be late
FOLLOWS = 0.1  # an input that makes this share of a commanded move is slow, not stuck
FLOAT32 = 2.0**-23  # the step between numbers of 32 bits, as a share of their value
ROOM = 2.0  # times the finest step of an input: what it may ignore, since that step need not be its whole band

# As shares of an input's size:
NARROWEST_BAND = 1e-3  # any read-back may hide this much
WIDEST_BAND = 0.2  # an input may hide this much, until it has shown finer steps
NO_COMMAND = 1e-12  # a commanded move below this is a rounding error


class Following:
    """`unmade` are the moves that were too small to act, and go into the next command."""

    def __init__(self, inputs: Signals, largest_moves: list[float]) -> None:
        self._inputs = inputs
        self._sizes = [u.size for u in inputs]
        self._largest_moves = largest_moves
        self.reset()

    def reset(self) -> None:
        count = len(self._inputs)
        self.unmade = [0.0] * count
        self._ignored = [0] * count  # commands in a row
        self._finest = [math.inf] * count  # the smallest commanded step that each has made
        self._unproven = list(range(count))  # those that haven't yet shown the narrowest band

    @property
    def stuck(self) -> list[int]:
        return [i for i, count in enumerate(self._ignored) if count >= PATIENCE]

    @property
    def is_settled(self) -> bool:
        """Whether there is nothing to note, if all inputs do as they are told."""
        return not self._unproven and not any(self._ignored)

    def band(self, i: int, value: float) -> float:
        """The largest move that input i may ignore, near this value, without a fault."""
        signal = self._inputs[i]
        declared = max(signal.resolution, signal.dead_band)
        band = ROOM * declared if declared else min(ROOM * self._finest[i], WIDEST_BAND * self._sizes[i])
        band = min(band, (1 - FOLLOWS) * self._largest_moves[i])  # no command could ever get past a wider one
        return max(band, NARROWEST_BAND * self._sizes[i], ROOM * FLOAT32 * abs(value))

    def note(self, i: int, before: float, command: float, applied: float) -> None:
        asked = command - before
        moved = applied - before
        if abs(moved) > FOLLOWS * abs(asked):
            self.excuse(i)
            if moved * asked > 0:
                self._note_step(i, max(abs(moved), abs(asked)))
        elif abs(asked) > NO_COMMAND * self._sizes[i]:
            is_small = abs(asked) <= self.band(i, applied) and self._ignored[i] < PATIENCE
            self._ignored[i] = min(self._ignored[i] + 1, PATIENCE - 1 if is_small else PATIENCE)
            self.unmade[i] = asked if is_small else 0.0

    def excuse(self, i: int) -> None:
        self._ignored[i] = 0
        self.unmade[i] = 0.0

    def _note_step(self, i: int, step: float) -> None:
        """The first says nothing, since the input may have started between two steps."""
        if step >= self._finest[i]:
            return
        is_first = math.isinf(self._finest[i])
        self._finest[i] = WIDEST_BAND * self._sizes[i] if is_first else step
        if ROOM * self._finest[i] <= NARROWEST_BAND * self._sizes[i]:
            self._list_unproven()

    def _list_unproven(self) -> None:
        self._unproven = [i for i in self._unproven if ROOM * self._finest[i] > NARROWEST_BAND * self._sizes[i]]

    def state(self) -> State:
        return {
            "ignored": list(self._ignored),
            "owed": list(map(abs, self.unmade)),  # not read, but the first release needs it to open the file
            "unmade": list(self.unmade),
            "finest": with_nulls(self._finest),
        }

    def restore(self, state: State) -> None:
        count = len(self._inputs)
        self.reset()
        self._ignored = stored_counts(state, "ignored", count)
        if "unmade" in state:  # those of the first release lack both
            self.unmade = stored_floats(state, "unmade", count)
            self._finest = without_nulls(state["finest"], count, math.inf)
            self._list_unproven()
