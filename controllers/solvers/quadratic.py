"""Least squares: with bounds on a persistent DAQP workspace, and without as a constant gain."""

from typing import Any

import daqp
import numpy as np

from ...framework.signals import Array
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
        self._singular, self._trusted = singular, False
        self.forget()

    def forget(self) -> None:
        self._solver: Any = None
        self._used: Array | None = None  # the weights for which the workspace is warm
        self._changed = True

    def set_matrices(self, cost: Array, rows: Array) -> None:
        self.cost, self.rows, self._changed = cost, rows, True
        self._hessian = cost.T.dot(cost)
        if self._singular:
            self._hessian += damping(self._hessian, self.weights) * np.eye(len(self._hessian))

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        gradient = self.residuals.dot(self.cost)
        if self.prices is not None:
            gradient += self.prices
        if weights is self._used:
            hessian, rows = (self._hessian, self.rows if len(self.rows) else None) if self._changed else (None, None)
            x = self._answer(self._solver.update(hessian, gradient, rows, upper, lower))
            if x is not None and (self._trusted or self._holds(x, lower, upper, weights)):
                return x
            self._used = None
            if self._flag == INFEASIBLE:
                return None
        # From a cold start, and with more damping if the problem is beyond the solver's digits.
        soft = np.isfinite(weights)
        self._trusted = not self._singular and not soft.any()
        for extra in (0.0 if weights is self.weights else damping(self._hessian, weights), 1e-2, 1):
            x = self._answer(self._set_up(extra, gradient, lower, upper, weights))
            if x is not None and self._holds(x, lower, upper, weights):
                self._used = None if extra else weights
                return x
            if self._flag == INFEASIBLE and not soft.any():
                break
        self._used = None
        return None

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
        return int(flag)

    def _answer(self, flag: int) -> Array | None:
        """DAQP reports success after a rejected update, and on NaN."""
        self._flag, self._changed = flag, False
        if flag < 0:
            return None
        x, _, self._flag, self._info = self._solver.solve()
        return x if self._flag > 0 and x.dot(x) < 1e200 else None

    def _holds(self, x: Array, lower: Array, upper: Array, weights: Array) -> bool:
        """Where the problem is ill-conditioned, DAQP's answer may miss its hard bounds."""
        values = self.values(x)
        miss = np.maximum(lower - values, values - upper).max(where=np.isinf(weights), initial=0)
        return bool(miss < TOLERANCE * (1 + np.abs(x).sum()))

    def duals(self) -> Array:
        return np.array(self._info["lam"])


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
