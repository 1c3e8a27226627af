"""Least squares: with bounds on a persistent DAQP workspace, and without as a constant gain."""

from typing import Any

import casadi as ca
import daqp
import numpy as np

from ...framework.signals import Array
from ...framework.symbolic import Bound, function
from .program import TOLERANCE, Program

SOFT, INFEASIBLE = 8, -1  # DAQP's flags
SETTINGS = {"primal_tol": 1e-9, "eps_prox": 0.0, "presolve": 0, "eq_reduction": -1}


def damping(hessian: Array, weights: Array | None = None) -> float:
    """What to add to the diagonal so that the optimum is unique, next to the firmest of the soft bounds' `weights`.

    It is zero unless the problem is singular or nearly so. It damps the change of a plan, and so leaves no offset.
    """
    firmest = 0.0 if weights is None else weights.max(where=np.isfinite(weights), initial=0)
    floor = 1e-10 * max(1.0, float(hessian.diagonal().max()), 10 * firmest)
    return floor if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] < floor else 0.0


class QuadraticProgram(Program):
    """The cost is half the sum of squares. `singular` says that the matrix may lack rank."""

    def __init__(self, weights: Array, singular: bool) -> None:
        super().__init__(weights)
        self._singular = singular
        self._check: Any = None
        self.forget()

    def forget(self) -> None:
        self._solver: Any = None
        self._changed, self._used = True, None

    def set_matrices(self, cost: Array, rows: Array) -> None:
        self.cost, self.rows, self._changed = cost, rows, True
        self._hessian = cost.T.dot(cost)
        if self._singular:
            self._hessian += damping(self._hessian, self.weights) * np.eye(len(self._hessian))
        self._check = self._check or _miss(cost.shape[1], len(self.weights))

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        gradient = self.residuals.dot(self.cost)
        if self.prices is not None:
            gradient += self.prices
        if weights is self._used:
            hessian, rows = (self._hessian, self.rows if len(self.rows) else None) if self._changed else (None, None)
            x = self._answer(self._solver.update(hessian, gradient, rows, upper, lower), lower, upper)
            if x is not None or self._flag == INFEASIBLE:
                return x
        # From a cold start, and with more damping if the problem is beyond the solver's digits.
        soft = np.isfinite(weights)
        for extra in (0.0 if weights is self.weights else damping(self._hessian, weights), 1e-2, 1):
            x = self._answer(self._set_up(extra, gradient, lower, upper, weights), lower, upper)
            self._used = weights if x is not None and not extra else None  # type: ignore[assignment]
            if x is not None or (self._flag == INFEASIBLE and not soft.any()):
                break
        return x

    def _set_up(self, extra: float, gradient: Array, lower: Array, upper: Array, weights: Array) -> int:
        soft, hessian = np.isfinite(weights), self._hessian
        if extra:
            hessian = hessian + extra * np.eye(len(hessian))
        self._solver = daqp.Model()
        self._solver.settings = SETTINGS
        flag, _ = self._solver.setup(hessian, gradient, self.rows, upper, lower, (SOFT * soft).astype(np.intc))
        if flag >= 0 and soft.any():
            give = 1 / np.where(soft, weights, 1)
            self._solver.soft_weights(rho_l=give, rho_u=give)
        self._check.inputs[4][:] = ~soft
        return int(flag)

    def _answer(self, flag: int, lower: Array, upper: Array) -> Array | None:
        """DAQP reports success after a rejected update, and on NaN, so its answer is checked."""
        self._flag, self._changed = flag, False
        if flag >= 0:
            x, _, self._flag, self._info = self._solver.solve()
            if self._flag > 0:
                check = self._check
                variables, rows, low, high, _ = check.inputs
                variables[:], low[:], high[:] = x, lower, upper
                self.rows.dot(x, rows)
                check.run()
                if check.outputs[0].item() < TOLERANCE:
                    return x  # type: ignore[no-any-return]
        self._used = None
        return None

    def duals(self) -> Array:
        return np.array(self._info["lam"])


def _miss(variables: int, bounds: int) -> Bound:
    """By how much a solution misses its hard bounds, relative to its size. At least 1 if it isn't finite."""
    x, rows = ca.MX.sym("x", variables), ca.MX.sym("rows", bounds - variables)
    lower, upper, hard = (ca.MX.sym(name, bounds) for name in ("lower", "upper", "hard"))
    values, size = ca.vertcat(x, rows), ca.norm_1(x)
    miss = ca.norm_inf(hard * ca.fmax(0, ca.fmax(lower - values, values - upper))) / (1 + size)
    return Bound(function("miss", [x, rows, lower, upper, hard], [ca.if_else(size < 1e100, miss, 1)]))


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
