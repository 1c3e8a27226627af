"""Least squares: with bounds on a persistent DAQP workspace, and without as a constant gain."""

from typing import Any

import casadi as ca
import daqp
import numpy as np

from ...framework.signals import Array
from ...framework.symbolic import Bound, function
from .program import TOLERANCE, Program

SOFT = 8  # DAQP's flag for a soft constraint


def damping(hessian: Array) -> float:
    """What to add to the diagonal so that the optimum is unique. Zero unless the problem is singular."""
    floor = 1e-10 * max(1.0, float(hessian.diagonal().max()))
    return floor if np.linalg.eigvalsh(hessian)[0] < floor else 0.0


class QuadraticProgram(Program):
    """The cost is half the sum of squares. `singular` says that the matrix may lack rank."""

    def __init__(self, weights: Array, singular: bool) -> None:
        super().__init__(weights)
        self._singular, self._check = singular, None
        self.forget()

    def forget(self) -> None:
        self._solver: Any = None
        self._changed, self._used = True, self.weights

    def set_matrices(self, cost: Array, rows: Array) -> None:
        self.cost, self.rows, self._changed = cost, rows, True
        self._hessian = cost.T @ cost
        if self._singular and np.isfinite(self._hessian).all():
            self._hessian += damping(self._hessian) * np.eye(len(self._hessian))

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        warm = self._solver is not None and weights is self._used
        x = self._solve(lower, upper, weights, warm)
        # A warm start can end in a degenerate corner. Only a cold one proves that there is no solution.
        return self._solve(lower, upper, weights, False) if x is None and warm and self._flag != -1 else x

    def _solve(self, lower: Array, upper: Array, weights: Array, warm: bool) -> Array | None:
        gradient = self.residuals.dot(self.cost)
        if self.prices is not None:
            gradient += self.prices
        if not warm:
            self._flag = self._set_up(gradient, lower, upper, weights)
        elif self._changed:
            self._flag = self._solver.update(self._hessian, gradient, self.rows, upper, lower)
        else:
            self._flag = self._solver.update(None, gradient, None, upper, lower)
        self._changed = False
        if self._flag >= 0:  # after a rejected update, solve() would still report success
            x, _, self._flag, self._info = self._solver.solve()
            if self._flag > 0 and self._holds(x, lower, upper):
                return x  # type: ignore[no-any-return]
        self._solver = None
        return None

    def _set_up(self, gradient: Array, lower: Array, upper: Array, weights: Array) -> int:
        soft = np.isfinite(weights)
        self._solver, self._used = daqp.Model(), weights
        self._solver.settings = {"primal_tol": 1e-9, "eps_prox": 0.0, "presolve": 0, "eq_reduction": -1}
        flag, _ = self._solver.setup(self._hessian, gradient, self.rows, upper, lower, (SOFT * soft).astype(np.intc))
        if flag >= 0 and soft.any():
            give = 1 / np.where(soft, weights, 1)
            self._solver.soft_weights(rho_l=give, rho_u=give)
        self._check = self._check or _miss(len(gradient), len(lower))
        self._check.inputs[4][:] = ~soft
        return int(flag)

    def _holds(self, x: Array, lower: Array, upper: Array) -> bool:
        """DAQP reports success on NaN, so check its answer."""
        check = self._check
        variables, rows, low, high, _ = check.inputs
        variables[:], low[:], high[:] = x, lower, upper
        self.rows.dot(x, rows)
        check.run()
        return check.outputs[0].item() < TOLERANCE

    def duals(self) -> Array:
        return np.array(self._info["lam"])


def _miss(variables: int, bounds: int) -> Bound:
    """By how much a solution misses its hard bounds, relative to its size. At least 1 if it isn't finite."""
    x, rows = ca.MX.sym("x", variables), ca.MX.sym("rows", bounds - variables)
    lower, upper, hard = (ca.MX.sym(name, bounds) for name in ("lower", "upper", "hard"))
    values, size = ca.vertcat(x, rows), ca.norm_1(x)
    miss = ca.mmax(hard * ca.fmax(0, ca.fmax(lower - values, values - upper))) / (1 + size)
    return Bound(function("miss", [x, rows, lower, upper, hard], [miss + ca.logic_not(size < 1e100)]))


class LeastSquares(Program):
    """No bounds, except that a variable with both at zero stays there. The gain is computed once, by QR."""

    def set_matrices(self, cost: Array, rows: Array) -> None:
        self.cost, self.rows = cost, rows
        self._gains: dict[bytes, Array] = {}

    def gain(self, free: Array) -> Array:
        """x = gain @ residuals, where only the `free` variables move."""
        key = free.tobytes()
        if key not in self._gains:
            if len(self._gains) > 16:
                self._gains.clear()
            gain, cost = np.zeros(self.cost.shape[::-1]), self.cost[:, free]
            if free.any():
                q, r = np.linalg.qr(np.vstack([cost, np.sqrt(damping(cost.T @ cost)) * np.eye(free.sum())]))
                gain[free] = -np.linalg.solve(r, q[: len(cost)].T)
            self._gains[key] = gain
        return self._gains[key]

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        x = self.gain(lower < upper).dot(self.residuals)
        return x if x.dot(x) < 1e200 else None
