"""The state a little later, as a CasADi expression: for the simulator and for the nonlinear controllers."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import casadi as ca
import numpy as np

from ..checks import InputError
from ..signals import Array, Expr
from .equations import Equations

Method = Literal["explicit", "implicit", "adaptive"]


@dataclass(frozen=True)
class Drive:
    """The channels during one sample. Each changes from `old` to `new` at its `switch` time, and may ramp."""

    old: Expr
    new: Expr
    switch: Array
    slope: Expr | None = None

    def at(self, time: float, side: float) -> Expr:
        """The channels at `time`. The time `side`, which lies next to it, says which side of a switch is meant."""
        switched = (self.switch < side).astype(float)
        value = self.new if switched.all() else self.old * (1 - switched) + self.new * switched
        return value if self.slope is None else value + self.slope * time


class Integrator:
    """Advances the equations, symbolically.

    Linear and discrete plants are advanced exactly. For the others, `method` is classical Runge-Kutta ("explicit"),
    Radau collocation ("implicit"), each with steps no longer than `step`, or SUNDIALS ("adaptive").
    """

    def __init__(self, equations: Equations, dt: float, method: Method = "explicit", step: float = math.inf) -> None:
        self.equations, self.method, self.step = equations, method, step
        self.exact = bool(equations.discrete) or equations.is_linear
        if equations.discrete:
            self.step = discrete_step(equations, dt)
        plain = not equations.algebraic and (self.exact or method == "explicit")
        self.symbol = ca.SX.sym if plain else ca.MX.sym
        self._cache: dict[Any, Any] = {}

    def advance(self, x: Expr, drive: Drive, start: float, end: float) -> Expr:
        equations = self.equations
        if equations.discrete:
            for i in range(round((end - start) / self.step)):
                w = drive.at(start + i * self.step, start + (i + 0.5) * self.step)
                x = equations.solved(x, w)
                x = x + equations.function(x, w)[0] * (np.arange(x.shape[0]) < equations.differential).astype(float)
            return x
        if self.exact:
            return self._linear(x, drive, start, end)
        inside = drive.switch[(drive.switch > start + 1e-9 * end) & (drive.switch < end * (1 - 1e-9))]
        for t0, t1 in pairwise([start, *np.unique(inside), end]):
            steps = max(1, math.ceil((t1 - t0) / self.step - 1e-9))
            w = drive.at(t0, (t0 + t1) / 2)
            slope = ca.DM.zeros(w.shape) if drive.slope is None else drive.slope
            x = (self._runge_kutta if self.method == "explicit" else self._solver)(x, w, slope, t1 - t0, steps)
        return x

    def _runge_kutta(self, x: Expr, w: Expr, slope: Expr, length: float, steps: int) -> Expr:
        if "rk4" not in self._cache:
            x0, w0, dw, h = ca.SX.sym("x", x.shape), ca.SX.sym("w", w.shape), ca.SX.sym("s", w.shape), ca.SX.sym("h")
            rate = self.equations.function
            k1 = rate(x0, w0)[0]
            k2 = rate(x0 + h / 2 * k1, w0 + h / 2 * dw)[0]
            k3 = rate(x0 + h / 2 * k2, w0 + h / 2 * dw)[0]
            k4 = rate(x0 + h * k3, w0 + h * dw)[0]
            after = x0 + h / 6 * (k1 + 2 * (k2 + k3) + k4)
            self._cache["rk4"] = ca.Function("rk4", [x0, w0, dw, h], [after, w0 + h * dw])
        for _ in range(steps):
            x, w = self._cache["rk4"](x, w, slope, length / steps)
        return x

    def _solver(self, x: Expr, w: Expr, slope: Expr, length: float, steps: int) -> Expr:
        equations, n = self.equations, self.equations.differential
        if steps not in self._cache:
            # States and time are scaled to order one, so that one tolerance suits any units.
            s, t, p = ca.SX.sym("s", x.shape), ca.SX.sym("t"), ca.SX.sym("p", 2 * w.shape[0] + 1)
            w0, dw, span = ca.vertsplit(p, [0, w.shape[0], 2 * w.shape[0], p.shape[0]])
            state, channels = s * equations.size, w0 + dw * span * t
            rates = equations.function(state, channels)[0] / equations.size
            problem = {"t": t, "x": s[:n], "p": p, "ode": span * rates[:n]}
            if equations.algebraic:
                problem |= {"z": s[n:], "alg": equations.residuals(state[:n], state[n:], channels)}
            options: dict[str, Any] = {"show_eval_warnings": False}
            if self.method == "adaptive":
                name = "idas" if equations.algebraic else "cvodes"
                options |= {"abstol": 1e-11, "reltol": 1e-10, "disable_internal_warnings": True}
            else:
                name = "collocation"
                newton = {"error_on_fail": False, "show_eval_warnings": False, "max_iter": 50, "abstol": 1e-11}
                options |= {"number_of_finite_elements": steps, "rootfinder_options": newton, "simplify": False}
            self._cache[steps] = ca.integrator("plant", name, problem, 0, 1, options)
        scaled = equations.solved(x, w) / equations.size
        guess = {"z0": scaled[n:]} if equations.algebraic else {}
        result = self._cache[steps](x0=scaled[:n], p=ca.vertcat(w, slope, length), **guess)
        return ca.vertcat(result["xf"], result["zf"]) * equations.size

    def _linear(self, x: Expr, drive: Drive, start: float, end: float) -> Expr:
        equations, length = self.equations, round((end - start) / end, 12) * end
        after = np.clip(end - drive.switch, 0, length)  # how long each channel holds its new value
        after = np.where(after > length * (1 - 1e-9), length, np.where(after < length * 1e-9, 0, after))
        if (key := (length, after.tobytes())) not in self._cache:
            self._cache[key] = self._transition(length, after)
        values = [x, drive.old, drive.new]
        if drive.slope is not None:
            values = [x, drive.old + start * drive.slope, drive.new + start * drive.slope]
        values.append(ca.DM(len(equations.w0), 1) if drive.slope is None else drive.slope)
        rest = self._layout[2]
        return rest[: x.shape[0], 0] + self._cache[key] @ (ca.vertcat(*values) - rest)

    @cached_property
    def _layout(self) -> tuple[Any, Array, Any]:
        """The matrix takes (states, old channels, new channels, slopes).

        Returns its pattern, the order in which the blocks' entries fill that, and the point of rest.
        """
        equations, n, m = self.equations, len(self.equations.x0), len(self.equations.w0)
        places = [np.zeros(0, dtype=int)]
        for block in equations.blocks:
            columns = np.concatenate([block.states, *(n + i * m + block.channels for i in range(3))])
            places.append((block.states[:, None] + n * columns).ravel())
        columns, rows = np.divmod(flat := np.concatenate(places), max(n, 1))
        pattern = ca.Sparsity.triplet(n, n + 3 * m, rows.tolist(), columns.tolist())
        return pattern, flat.argsort(), ca.DM(np.concatenate([equations.x0, equations.w0, equations.w0, np.zeros(m)]))

    def _transition(self, length: float, after: Array) -> Any:
        blocks, entries = self.equations.blocks, [np.zeros(0)]
        if length not in self._cache:
            self._cache[length] = [hold(block.a, block.b, length) for block in blocks]
        for block, (free, held, ramp) in zip(blocks, self._cache[length], strict=True):
            times = after[block.channels]
            new = held * (times == length)
            for i, time in enumerate(times.tolist()):
                if 0 < time < length:
                    new[:, i] = hold(block.a, block.b[:, [i]], time)[1][:, 0]
            entries.append(np.concatenate([free, held - new, new, ramp], axis=1).ravel())
        pattern, order, _ = self._layout
        return ca.sparsify(ca.DM(pattern, ca.DM(np.concatenate(entries)[order].tolist())))


def hold(a: Array, b: Array, length: float) -> tuple[Array, Array, Array]:
    """What x' = a·x + b·w does in `length`: to the state, with a constant w, and with a unit ramp in w."""
    from scipy.linalg import expm

    n, m = b.shape
    norm = np.abs(b).max(axis=0, initial=0) * length + 1e-300  # units of w must not spoil the exponential
    joint = np.zeros((n + 2 * m, n + 2 * m))
    joint[:n, :n], joint[:n, n : n + m], joint[n : n + m, n + m :] = a * length, b * length / norm, np.eye(m)
    result = expm(joint)
    return result[:n, :n], result[:n, n : n + m] * norm, result[:n, n + m :] * norm * length


def discrete_step(equations: Equations, dt: float) -> float:
    """The step of a discrete plant. Samples and dead times must be whole numbers of it."""
    step = dt if equations.discrete is True else float(equations.discrete)
    ratios = np.append(equations.delays, dt) / step
    if not np.allclose(ratios, np.round(ratios), rtol=1e-9, atol=1e-12):
        raise InputError(f"The plant is discrete with a step of {step:g}. Make dt and its dead times multiples of it.")
    return step
