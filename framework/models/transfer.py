"""Transfer functions with dead time."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..checks import InputError, number
from ..signals import Array
from ..symbolic import sparse


@dataclass(frozen=True)
class Transfer:
    """gain · Π(lead·s + 1) / Π(lag·s + 1) · exp(−delay·s), from one input to one output.

    Parameters
    ----------
    input, output : str
    gain : float
        In output units per input unit, and per time unit too if `integrating`.
    lags, leads : sequence of float
        Time constants. A negative lead gives an inverse response, and a negative lag an unstable plant.
    delay : float, default 0
    integrating : bool, default False
        Adds a factor 1/s.
    oscillations : sequence of (time constant, damping)
        Each adds a factor 1/(τ²s² + 2ζτs + 1).
    """

    input: str
    output: str
    gain: float
    lags: Sequence[float] = ()
    _: KW_ONLY
    leads: Sequence[float] = ()
    delay: float = 0.0
    integrating: bool = False
    oscillations: Sequence[tuple[float, float]] = ()

    def __post_init__(self) -> None:
        where, set_field = f"of {self.input}->{self.output}", object.__setattr__
        set_field(self, "gain", number(self.gain, f"The gain {where}"))
        set_field(self, "delay", number(self.delay, f"The delay {where}", least=0))
        for field in ("lags", "leads"):
            given = getattr(self, field)
            values = [number(v, f"Each of the {field} {where}") for v in (given if np.iterable(given) else [given])]
            set_field(self, field, tuple(value for value in values if value))
        if any(np.shape(pair) != (2,) for pair in self.oscillations):
            raise InputError(f"Each of the oscillations {where} must be a (time constant, damping) pair.")
        pairs = [
            (number(time, f"The time constant {where}", positive=True), number(damping, f"The damping {where}"))
            for time, damping in self.oscillations
        ]
        set_field(self, "oscillations", tuple(pairs))
        order = len(self.lags) + 2 * len(self.oscillations) + self.integrating
        if len(self.leads) > order:
            raise InputError(f"There are more leads than lags {where}, which no plant can do. Add a small lag.")
        if order > 100:
            raise InputError(f"The order {where} is {order}; the limit is 100. Use a dead time for many small lags.")

    def _state_space(self) -> tuple[Array, Array, Array, float]:
        """A chain of sections, so that each state is of the output's size."""
        n = len(self.lags) + 2 * len(self.oscillations) + self.integrating
        joint = np.zeros((n, n + 1))  # [a, b]
        signal, i = np.append(np.zeros(n), self.gain), 0  # what drives the next section, as a row [c, d]
        unit = np.eye(n, n + 1)
        for time, damping in self.oscillations:
            joint[i] = (signal - unit[i + 1] - 2 * damping * unit[i]) / time
            joint[i + 1] = unit[i] / time
            signal, i = unit[i + 1], i + 2
        for lag in self.lags:
            joint[i] = (signal - unit[i]) / lag
            signal, i = unit[i], i + 1
        if self.integrating:
            joint[i], signal = signal, unit[i]
        for lead in self.leads:
            signal = signal + lead * signal[:n] @ joint
        return joint[:, :n], joint[:, n], signal[:n], float(signal[n])


def realise(transfers: Sequence[Transfer], outputs: list[str]) -> tuple[list[Any], dict[str, str]]:
    """Sparse A, B, C and D with a channel for each transfer, and the name of each state with its output."""
    entries: list[list[tuple[int, int, float]]] = [[], [], [], []]
    states: dict[str, str] = {}
    row_of = {name: i for i, name in enumerate(outputs)}
    used: dict[tuple[str, str], int] = {}
    for channel, transfer in enumerate(transfers):
        a, b, c, d = transfer._state_space()
        at, row, pair = len(states), row_of[transfer.output], (transfer.input, transfer.output)
        entries[0] += [(at + i, at + j, value) for (i, j), value in np.ndenumerate(a)]
        entries[1] += [(at + i, channel, value) for i, value in enumerate(b)]
        entries[2] += [(row, at + j, value) for j, value in enumerate(c)]
        entries[3].append((row, channel, d))
        states |= {f"{pair[1]}/{pair[0]}[{used.get(pair, 0) + i}]": pair[1] for i in range(len(b))}
        used[pair] = used.get(pair, 0) + len(b)
    shapes = [(i, j) for i in (len(states), len(outputs)) for j in (len(states), len(transfers))]
    matrices = [
        sparse(*zip(*part, strict=True), shape=shape) if part else ca.DM(*shape)
        for part, shape in zip(entries, shapes, strict=True)
    ]
    return matrices, states
