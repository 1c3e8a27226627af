"""A plant moving through time, one sample at a time, with what happens between the samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ..checks import MAX_COEFFICIENTS, count
from ..profile import Profile
from ..signals import Array, Signal
from ..symbolic import Bound, function, pick
from .equations import Equations, split_delays
from .integration import Drive, Integrator, discrete_step
from .step_response import StepResponse

ADAPTIVE = 4  # levels below this halve the Runge-Kutta step; this one hands over to SUNDIALS


class PlantStopped(RuntimeError):
    """The plant left its physical range, or its equations broke down."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The times within a sample at which outputs are recorded, and their weights in an integral.

    Each stretch has a point at both of its ends, so both sides of every jump are seen. `inner` moves those a hair
    into their stretch, to look up a setpoint on the right side of a step.
    """

    offsets: Array
    weights: Array
    inner: Array

    @classmethod
    def of(cls, edges: Sequence[float], parts: Sequence[int]) -> "Grid":
        offsets, weights, inner = [], [], []
        for (start, end), n in zip(pairwise(edges), parts, strict=True):
            rule = np.ones(2) if n == 1 else np.array([1, *[4, 2] * (n // 2 - 1), 4, 1])  # Simpson's
            offsets.append(np.linspace(start, end, n + 1))
            weights.append(rule * (end - start) / rule.sum())
            inner.append(np.clip(offsets[-1], start + 1e-8 * edges[-1], end - 1e-8 * edges[-1]))
        return cls(np.concatenate(offsets), np.concatenate(weights), np.concatenate(inner))


class EquationMotion:
    """Integrates a plant's equations. `y` is the reading at the present sample, before the move."""

    def __init__(
        self,
        equations: Equations,
        states: Sequence[Signal],
        inputs: Array,
        loads: Sequence[Profile],
        dt: float,
        start: Array,
        marks: Sequence[float] = (),
        memory: float = 0.0,
    ) -> None:
        """Samples are cut at the times `marks`. Past inputs are kept for the dead times, and at least for `memory`."""
        self.equations, self.states, self.dt, self.k = equations, states, dt, 0
        self._moved = moved = equations.sources < len(inputs)
        self._whole, self._switch = split_delays(np.where(moved, equations.delays, 0), dt)
        depth = max(self._whole.max(initial=0), int(memory / dt + 1e-9))
        count(depth, "The dead time in samples", MAX_COEFFICIENTS, least=0)
        self._past = np.tile(inputs, (depth + 2, 1))  # u(k), u(k − 1), …
        self.x = start.copy()
        self._loads = [(loads[s - len(inputs)], d) for s, d in zip(equations.sources, equations.delays, strict=True)
                       if s >= len(inputs)]  # fmt: skip
        self._ramps = any(profile.ramps for profile, _ in self._loads)

        # The samples in which a load or a setpoint changes course are cut at that moment.
        self._cuts: dict[int, list[float]] = {}
        events = [*marks, *(time + delay for profile, delay in self._loads for time in profile.times)]
        for k, offset in zip(*split_delays(np.array(events, dtype=float), dt), strict=True):
            self._cuts.setdefault(int(k), []).append(float(offset))
        switches = np.unique(self._switch)
        # A linear plant is advanced exactly across a switch, so without jumps a cut only refines the integrals.
        most = 3 if equations.is_linear and not equations.jumps.any() else 8
        self._edges = self._merge(switches.tolist() if len(switches) <= most else [])
        self._level = self._lowest = ADAPTIVE if equations.algebraic and not equations.discrete else 0
        self._calm, self._stale = 0, True
        self._sample = lru_cache(maxsize=32)(self._bind)
        self._integrators: dict[tuple[int, float], Integrator] = {}
        self._reading = self._build_reading()
        self._jumps = bool(equations.jumps.any() or equations.algebraic or equations.discrete)
        self.y = self._read()

    def take_over(self, other: "EquationMotion") -> None:
        """Go on from where another plant with the same states is."""
        self.x[:], self._past[:], self.k = other.x, other._past, other.k
        self.y = self._read()

    def _merge(self, cuts: list[float]) -> tuple[float, ...]:
        if self.equations.discrete:
            return tuple(np.linspace(0, self.dt, round(self.dt / discrete_step(self.equations, self.dt)) + 1))
        return tuple(np.unique(np.round(np.array([0, *cuts, self.dt]) / self.dt, 9)) * self.dt)

    def _channels(self, past: ca.SX, loads: ca.SX, age: Array) -> ca.SX:
        """Each input channel `age` samples ago, and each load channel."""
        rank = past.shape[0] + np.cumsum(~self._moved) - 1
        where = np.where(self._moved, age * self._past.shape[1] + self.equations.sources, rank)
        return pick(ca.vertcat(past, loads), where)

    def _build_reading(self) -> Bound:
        symbol = ca.MX.sym if self.equations.algebraic else ca.SX.sym
        x, past, loads = symbol("x", len(self.x)), symbol("u", self._past.size), symbol("d", len(self._loads))
        w = self._channels(past, loads, np.maximum(self._whole + (self._switch > 0) - 1, 0))
        return Bound(function("read", [x, past, loads], [self.equations.outputs(x, w)]), {0: self.x, 1: self._past})

    def _read(self) -> Array:
        if self._ramps or self._stale or self.k in self._cuts:
            now = self.k * self.dt
            self._reading.inputs[2][:] = [profile.at(now - delay, self.dt) for profile, delay in self._loads]
        self._reading.run()
        return self._reading.outputs[0].copy()

    def _integrator(self, level: int, step: float) -> Integrator:
        key = (level, 0.0 if self.equations.is_linear or level == ADAPTIVE else step)
        if key not in self._integrators:
            rule = ("adaptive", math.inf) if level == ADAPTIVE else ("explicit", step / 2**level)
            self._integrators[key] = Integrator(self.equations, self.dt, *rule)
        return self._integrators[key]

    def _bind(self, edges: tuple[float, ...], level: int) -> tuple[Bound, Grid]:
        built, key = self.equations.built, (self.dt, edges, level, self._ramps, self._past.shape)
        if key not in built:
            if len(built) > 100:
                built.clear()
            built[key] = self._build(edges, level)
        return Bound(built[key][0], {0: self.x, 1: self._past}), built[key][1]

    def _build(self, edges: tuple[float, ...], level: int) -> tuple[Any, Grid]:
        """One function for a whole sample: the next state, the outputs on the grid, and three checks."""
        equations, symbol, stretches = self.equations, self._integrator(level, self.dt).symbol, len(edges) - 1
        x0, past = symbol("x", len(self.x)), symbol("u", self._past.size)
        loads = symbol("d", 2 * stretches * len(self._loads))
        x, rough, outputs, visited, parts = x0, x0, [], [], []
        checked = level < ADAPTIVE and not self._integrator(level, self.dt).exact
        for i, (start, end) in enumerate(pairwise(edges)):
            value, slope = (pick(loads, np.arange(len(self._loads)) + (2 * i + j) * len(self._loads)) for j in (0, 1))
            old, new = (self._channels(past, value, age) for age in (self._whole + 1, self._whole))
            slopes = self._channels(0 * past, slope, self._whole) if self._ramps else None
            drive, length = Drive(old, new, self._switch, slopes), end - start
            n = 2 * min(8, math.ceil(max(2 / self.dt, equations.speed) * length - 1e-9))
            parts.append(1 if equations.discrete else max(n, 2))
            integrator, times = self._integrator(level, length / parts[-1]), np.linspace(start, end, parts[-1] + 1)
            direct = equations.jumps.any() or equations.algebraic  # or the outputs don't see the channels
            outputs.append(equations.outputs(x, drive.at(start, start + 1e-8 * self.dt) if direct else new))
            for t0, t1 in pairwise(times):
                x = integrator.advance(x, drive, t0, t1)
                w = drive.at(t1, t1 - 1e-8 * self.dt) if direct else new
                outputs.append(outputs[-1] if equations.discrete else equations.function(x, w)[1])
                visited.append(x)
            if checked:
                rough = self._integrator(level, 2 * length / parts[-1]).advance(rough, drive, start, end)
        # Half as many steps have 16 times the error, so their difference is 15 times ours.
        error = 0
        if checked:
            error = ca.sumsqr((x - rough) / (15 * (1e-6 * ca.fabs(x - equations.x0) + 1e-8 * equations.size)))
        low, high = (np.flatnonzero(np.isfinite(side)) for side in equations.ranges.T)
        margins = [ca.vertcat(pick(v, low) - equations.ranges[low, 0], equations.ranges[high, 1] - pick(v, high))
                   / equations.size[np.append(low, high)] for v in visited] if len(low) + len(high) else []  # fmt: skip
        checks = ca.vertcat(error, ca.mmin(ca.vertcat(1, *margins)), ca.sum1(ca.vertcat(x, outputs[-1])))
        results = [x, ca.vertcat(*outputs), checks]
        return function("sample", [x0, past, loads], results, not equations.is_linear), Grid.of(edges, parts)

    def _try(self, edges: tuple[float, ...]) -> tuple[Bound, Grid, bool]:
        """Integrate to `edges[-1]`, with finer steps until the result is accurate."""
        while True:
            sample, grid = self._sample(edges, self._level)
            if self._loads and (self._stale or self._ramps):
                now = self.k * self.dt
                lines = [[p.line(now - delay, (a + b) / 2) for p, delay in self._loads] for a, b in pairwise(edges)]
                sample.inputs[2][:] = np.swapaxes(lines, 1, 2).ravel()
            succeeded = sample.succeeded()
            error, margin, total = sample.outputs[2].tolist()
            sound = succeeded and math.isfinite(total)
            if (sound and error <= 1) or self._level == ADAPTIVE or self._integrator(0, self.dt).exact:
                return sample, grid, sound and margin >= -1e-9
            self._level, self._calm, self._stale = self._level + 1, 0, True

    def advance(self, u: Array) -> tuple[Grid, Array]:
        """Hold `u` for one sample. Returns the grid and the outputs on it, point by point."""
        past, edges = self._past, self._edges
        past[1:] = past[:-1]
        past[0] = u
        cuts = self._cuts.get(self.k)
        if cuts is not None:
            edges, self._stale = self._merge([*edges, *cuts]), True
        sample, grid, healthy = self._try(edges)
        if not healthy:
            raise PlantStopped(self._reason(edges))
        self.x[:] = sample.outputs[0]
        trace = sample.outputs[1].copy()
        self.k += 1
        self._calm += 1
        self.y = self._read() if self._jumps else trace[-len(self.y) :]
        self._stale = cuts is not None
        if self._calm > 25 and self._level > self._lowest:
            self._level, self._calm, self._stale = self._level - 1, 0, True
        return grid, trace

    def _reason(self, edges: tuple[float, ...]) -> str:
        """Go as far into the failed sample as is possible, and name the state that is then at its bound."""
        reached, beyond, last, first_bad = 0.0, self.dt, self.x.copy(), None
        for _ in range(0 if self.equations.discrete else 12):
            middle, self._stale = (reached + beyond) / 2, True
            sample, _, healthy = self._try((*(edge for edge in edges if edge < middle), middle))
            if healthy:
                reached, last = middle, sample.outputs[0].copy()
            else:
                beyond = middle
        if self.equations.discrete:
            first_bad = self._try(edges)[0].outputs[0]
        x = last if first_bad is None else first_bad
        margins = (x[:, None] - self.equations.ranges) * [1, -1] / self.equations.size[:, None]
        when = f"at time {self.k * self.dt + beyond:.6g}"
        if len(x) and np.nan_to_num(margins, nan=np.inf).min() < 0.05:
            i, side = np.unravel_index(np.nan_to_num(margins, nan=np.inf).argmin(), margins.shape)
            state = self.states[i]
            crossing = f"{('fell to', 'rose to')[side]} {state.range[side]:g} {state.unit}".strip()
            return f"{state.name} left its physical range {when}: it {crossing}."
        return f"The plant's equations broke down {when}: they give NaN or infinity, or can't be integrated."


class TableMotion:
    """Adds up a table of step responses. Loads change at the points of the grid."""

    def __init__(self, model: StepResponse, inputs: Array, loads: Sequence[Profile], outputs: Array, dt: float) -> None:
        self.dt, self.k, self._u, self._loads = dt, 0, inputs.copy(), loads
        self._parts = parts = 2 * min(8, max(2, math.ceil(dt / model.dt - 1e-9)))
        self._grid, self._step = Grid.of([0, dt], [parts]), dt / parts
        fine = model.resampled(dt).model_horizon + 2
        self._curves = np.ascontiguousarray(model.at_times(np.arange(fine * parts + 1) * self._step).transpose(2, 0, 1))
        self._slopes, self._slope = model.slopes, np.zeros(len(outputs))
        self._future = np.tile(outputs, (fine * parts + 1, 1))
        self._d = np.array([profile.start for profile in loads])
        self._apply_loads(0)
        self.y = self._future[0].copy()

    def take_over(self, other: "TableMotion") -> None:
        """Go on from where another table is. Past changes keep the response that they had."""
        more = max(len(self._future) - len(other._future), 0)
        ramp = other._future[-1] + np.outer(np.arange(1, more + 1) * self._step, other._slope)
        longer = np.arange(1, len(other._future) + more - len(self._future) + 1)[:, None] * self._step
        self._curves = np.hstack([self._curves, self._curves[:, -1:] + self._slopes.T[:, None] * longer])
        self._future, self._slope = np.vstack([other._future, ramp]), other._slope
        self._u, self._d, self.k, self.y = other._u, other._d, other.k, other.y

    def _add(self, source: int, change: float, point: int) -> None:
        self._future[point:] += change * self._curves[source, : len(self._future) - point]
        self._slope += change * self._slopes[:, source]

    def _apply_loads(self, point: int) -> None:
        for i, profile in enumerate(self._loads):
            value = profile.at(self.k * self.dt + point * self._step, self.dt)
            if value != self._d[i]:
                self._add(len(self._u) + i, value - self._d[i], point)
                self._d[i] = value

    def advance(self, u: Array) -> tuple[Grid, Array]:
        future, parts = self._future, self._parts
        for source in np.flatnonzero(u != self._u):
            self._add(int(source), u[source] - self._u[source], 0)
        self._u = u.copy()
        for point in range(1, parts):
            self._apply_loads(point)
        trace = future[: parts + 1].flatten()
        future[:-parts] = future[parts:]
        future[-parts:] = future[-parts - 1] + np.outer(np.arange(1, parts + 1) * self._step, self._slope)
        self.k += 1
        self._apply_loads(0)
        self.y = future[0].copy()
        return self._grid, trace
