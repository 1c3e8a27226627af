"""A plant's equations without names: what the integrators and the linearisation work on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..checks import InputError
from ..signals import Array, Expr
from ..symbolic import triplets


@dataclass(frozen=True)
class Block:
    """States that interact, with the channels that drive them and the outputs that they reach."""

    states: Array
    channels: Array
    outputs: Array
    a: Array
    b: Array
    c: Array


@dataclass(frozen=True, eq=False)
class Equations:
    """`function(x, w)` gives the rates and the outputs, at rest in `x0`, `w0`.

    `w` holds the channels: each is an input or disturbance (`sources`) after a dead time (`delays`).
    The last `algebraic` entries of `x` are algebraic, and their rates are residuals. For a discrete plant the
    rates are the change over one step.
    """

    function: Any
    x0: Array
    w0: Array
    sources: Array
    delays: Array
    size: Array
    ranges: Array
    algebraic: int = 0
    discrete: bool | float = False

    @property
    def differential(self) -> int:
        return len(self.x0) - self.algebraic

    @cached_property
    def jacobians(self) -> Any:
        x, w = ca.SX.sym("x", len(self.x0)), ca.SX.sym("w", len(self.w0))
        rate, y = self.function(x, w)
        return ca.Function("jacobians", [x, w], [ca.jacobian(f, v) for f in (rate, y) for v in (x, w)])

    @cached_property
    def built(self) -> dict[Any, Any]:
        """The simulator keeps its functions here, so that a second run of a plant starts at once."""
        return {}

    @cached_property
    def y0(self) -> Array:
        return np.array(self.function(self.x0, self.w0)[1]).ravel()

    @cached_property
    def is_linear(self) -> bool:
        varies = any(self.jacobians.sparsity_jac(i, o).nnz() for i in range(2) for o in range(4))
        if self.algebraic or varies:
            return False
        # A switch or a rounding has constant derivatives too, so look at the values as well.
        a, b, c, d = self.matrices
        rng = np.random.default_rng(0)
        for reach in (1.0, -1e3, 1e3):
            dx, dw = reach * self.size * rng.random(len(self.x0)), reach * rng.random(len(self.w0))
            found = np.array(ca.vertcat(*self.function(self.x0 + dx, self.w0 + dw))).ravel()
            expected = np.array(ca.vertcat(a @ dx + b @ dw, self.y0 + c @ dx + d @ dw)).ravel()
            if not np.allclose(found, expected, rtol=1e-7, atol=0):
                return False
        return True

    @cached_property
    def matrices(self) -> tuple[Any, Any, Any, Any]:
        """Sparse A, B, C and D at rest, with the algebraic states eliminated."""
        a, b, c, d = self.jacobians(self.x0, self.w0)
        if not all(matrix.is_regular() for matrix in (a, b, c, d)):
            raise InputError("The equations have no finite derivative at the operating point. Choose another point.")
        if not self.algebraic:
            return a, b, c, d
        n = self.differential
        a, b, c, d = (np.array(matrix) for matrix in (a, b, c, d))
        coupling = a[n:, n:] * self.size[n:]
        if np.linalg.cond(coupling / (np.abs(coupling).max(axis=1, keepdims=True) + 1e-300)) > 1e13:
            raise InputError(
                "The algebraic equations don't determine the algebraic states (the index is above 1). "
                "Differentiate the constraint, or solve it for a state."
            )
        zx, zw = -np.linalg.solve(a[n:, n:], a[n:, :n]), -np.linalg.solve(a[n:, n:], b[n:])
        reduced = a[:n, :n] + a[:n, n:] @ zx, b[:n] + a[:n, n:] @ zw, c[:, :n] + c[:, n:] @ zx, d + c[:, n:] @ zw
        a, b, c, d = (ca.sparsify(ca.DM(matrix)) for matrix in reduced)
        return a, b, c, d

    @cached_property
    def blocks(self) -> list[Block]:
        """The linearisation in independent parts, which keeps a plant of thousands of transfer functions cheap."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        n = self.differential
        (ai, aj, av), (bi, bj, bv), (ci, cj, cv) = (triplets(matrix) for matrix in self.matrices[:3])
        links = coo_array((av + (av == 0), (ai.astype(np.int32), aj.astype(np.int32))), shape=(n, n))
        parts, part = connected_components(links, directed=False)

        def members(labels: Array) -> list[Array]:
            order = np.argsort(labels, kind="stable")
            return np.split(order, np.searchsorted(labels[order], np.arange(1, parts)))

        blocks = []
        for states, ka, kb, kc in zip(*(members(part[i]) for i in (np.arange(n), ai, bi, cj)), strict=True):
            channels, outputs = np.unique(bj[kb]), np.unique(ci[kc])
            a, b, c = (np.zeros(shape) for shape in
                       ((len(states),) * 2, (len(states), len(channels)), (len(outputs), len(states))))  # fmt: skip
            a[states.searchsorted(ai[ka]), states.searchsorted(aj[ka])] = av[ka]
            b[states.searchsorted(bi[kb]), channels.searchsorted(bj[kb])] = bv[kb]
            c[outputs.searchsorted(ci[kc]), states.searchsorted(cj[kc])] = cv[kc]
            blocks.append(Block(states, channels, outputs, a, b, c))
        return blocks if n else []

    @cached_property
    def poles(self) -> Array:
        """Eigenvalues of the rates. For a discrete plant they are its poles minus one."""
        return np.concatenate([np.linalg.eigvals(block.a) for block in self.blocks] or [np.zeros(0)])

    @cached_property
    def speed(self) -> float:
        """The rate of the fastest mode."""
        return float(np.abs(self.poles).max(initial=0.0))

    @cached_property
    def decay(self) -> Array:
        """How fast each mode that isn't an integrator dies out: per time unit, or per step. Negative if it grows."""
        modes = self.poles[np.abs(self.poles) > 1e-11 * self.speed]
        return -np.log(np.maximum(np.abs(1 + modes), 1e-9)) if self.discrete else -modes.real

    @property
    def is_unstable(self) -> bool:
        return bool((self.decay <= 1e-12 * self.speed).any())

    @property
    def is_integrating(self) -> bool:
        return len(self.decay) < len(self.poles)

    @cached_property
    def jumps(self) -> Array:
        """For each output, whether a channel can reach it at once."""
        direct = self.matrices[3].sparsity() if self.algebraic else self.jacobians.sparsity_out(3)
        return np.isin(np.arange(len(self.y0)), direct.row())

    @cached_property
    def _consistent(self) -> Any:
        n = self.differential
        x, z, w = ca.SX.sym("x", n), ca.SX.sym("z", self.algebraic), ca.SX.sym("w", len(self.w0))
        problem = {"x": z, "p": ca.vertcat(x, w), "g": self.residuals(x, z * self.size[n:], w)}
        options = {"abstol": 1e-12, "max_iter": 100, "error_on_fail": False, "show_eval_warnings": False}
        return ca.rootfinder("consistent", "newton", problem, options)

    @cached_property
    def _residual_size(self) -> Array:
        n = self.differential
        return np.asarray(np.abs(np.array(self.jacobians(self.x0, self.w0)[0])[n:, n:]) @ self.size[n:])

    def residuals(self, x: Expr, z: Expr, w: Expr) -> Expr:
        """The algebraic equations, scaled to be of order one."""
        return self.function(ca.vertcat(x, z), w)[0][self.differential :] / self._residual_size

    def solved(self, x: Expr, w: Expr) -> Expr:
        """`x` with its algebraic part solved for `w`. What it held before is only a first guess."""
        if not self.algebraic:
            return x
        n = self.differential
        return ca.vertcat(x[:n], self._consistent(x[n:] / self.size[n:], ca.vertcat(x[:n], w)) * self.size[n:])

    def outputs(self, x: Expr, w: Expr) -> Expr:
        return self.function(self.solved(x, w), w)[1]


def split_delays(delays: Array, dt: float) -> tuple[Array, Array]:
    """Dead times as whole samples and the time that is left, with rounding errors taken off."""
    whole = np.floor(delays / dt + 1e-9)
    rest = delays - whole * dt
    return whole.astype(int), np.where(rest > 1e-9 * dt, np.round(rest / dt, 12) * dt, 0.0)
