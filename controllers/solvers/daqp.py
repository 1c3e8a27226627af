"""Quadratic programs on DAQP, a dual active-set solver that keeps its factors and its active set between steps."""

import daqp
import numpy as np

from ...framework.signals import Array
from ..problem.problem import TOLERANCE
from . import lapack
from .damping import damping
from .program import RUNAWAY, Program

# DAQP's own codes.
SOFT = 8
INFEASIBLE = -1
INFINITY = 1e30  # with a true infinity in place of a bound that was active, a warm solve goes wrong

# The damping is ours, and a warm start needs the same rows each time, so DAQP neither regularises nor reduces.
SETTINGS = {"primal_tol": 1e-9, "eps_prox": 0.0, "presolve": 0, "eq_reduction": -1}

# For a problem that is beyond the solver's digits. These only shorten the step: they leave no offset.
HEAVY_DAMPING = (1e-2, 1.0)


class QuadraticProgram(Program):
    """minimise ½·xᵀ·H·x + gᵀ·x, where H = costᵀ·cost and g = costᵀ·residuals + prices."""

    def __init__(self, weights: Array, may_be_singular: bool) -> None:
        super().__init__(weights)
        self._may_be_singular = may_be_singular
        self._softness: Array | None = None  # one over the weights, if any bound is soft
        self._flag = 0
        self.forget()

    def forget(self) -> None:
        self._warm_for: Array | None = None  # the weights that the workspace was set up with
        self._has_new_matrices = True
        self._is_free = False  # whether the last solution, of matrices that keep changing, met no bound

    def set_matrices(self, cost: Array, rows: Array) -> None:
        super().set_matrices(cost, rows)
        self._has_new_matrices = True
        self._hessian = cost.T.dot(cost)
        if self._may_be_singular:
            self._hessian += damping(self._hessian, self.weights) * np.eye(len(self._hessian))

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        gradient = self.residuals.dot(self.cost)
        if self.prices is not None:
            gradient += self.prices
        if self._is_free and (x := self._free_optimum(gradient, lower, upper)) is not None:
            return x
        self._is_free = False
        lower = np.maximum(lower, -INFINITY)
        upper = np.minimum(upper, INFINITY)
        if weights is self._warm_for:
            matrices_change = self._has_new_matrices
            if matrices_change:
                rows = self.rows if len(self.rows) else None
                flag = self._workspace.update(self._hessian, gradient, rows, upper, lower)
            else:
                flag = self._workspace.update(None, gradient, None, upper, lower)
            x = self._answer(flag)
            if x is not None and self._is_optimal(x, gradient, lower, upper):
                self._is_free = matrices_change and not np.count_nonzero(self._info["lam"])
                return x
        return self._solve_cold(gradient, lower, upper, weights)

    def _free_optimum(self, gradient: Array, lower: Array, upper: Array) -> Array | None:
        """x = −H⁻¹·g, if that is inside the bounds. It takes half the time of loading new matrices into DAQP."""
        x = lapack.solve_definite(self._hessian, -gradient)
        if x is None or not x.dot(x) < RUNAWAY:
            return None
        values = self.values(x)
        is_inside = (lower <= values) & (values <= upper)
        return x if np.count_nonzero(is_inside) == len(values) else None

    def _is_optimal(self, x: Array, gradient: Array, lower: Array, upper: Array) -> bool:
        """The conditions of Karush, Kuhn and Tucker, for the bounded values v and their duals λ:

            H·x + g + (∂v/∂x)ᵀ·λ = 0,    v − λ/weight = clip(v − λ/weight + λ).

        The second says that each bound holds, and that only one which is met has a dual, of the right sign.
        """
        duals = self._info["lam"]
        values = self.values(x)
        slope = self._hessian.dot(x) + gradient
        pushed = values
        if np.count_nonzero(duals):
            active = duals[len(x) :].nonzero()[0]
            slope += duals[: len(x)] + duals[len(x) :].take(active).dot(self.rows.take(active, axis=0))
            if self._softness is not None:
                values -= duals * self._softness
            pushed = values + duals
        values -= np.minimum(np.maximum(pushed, lower), upper)
        miss = values.dot(values) + slope.dot(slope)
        return bool(miss < TOLERANCE**2 * (1 + x.dot(x) + gradient.dot(gradient)))

    def _solve_cold(self, gradient: Array, lower: Array, upper: Array, weights: Array) -> Array | None:
        has_soft_bounds = bool(np.isfinite(weights).any())
        self._softness = 1 / weights if has_soft_bounds else None
        self._warm_for = None
        least_damping = 0.0 if weights is self.weights else damping(self._hessian, weights)
        for extra in (least_damping, *HEAVY_DAMPING):
            x = self._answer(self._set_up(extra, gradient, lower, upper, weights))
            if x is not None and self._holds(x, lower, upper, weights):
                if not extra:
                    self._warm_for = weights
                return x
            if self._flag == INFEASIBLE and not has_soft_bounds:  # with firm soft bounds, that flag can be false
                break
        return None

    def _set_up(self, extra_damping: float, gradient: Array, lower: Array, upper: Array, weights: Array) -> int:
        hessian = self._hessian
        if extra_damping:
            hessian = hessian + extra_damping * np.eye(len(hessian))
        soft = np.isfinite(weights)
        self._workspace = daqp.Model()
        self._workspace.settings = SETTINGS
        flag, _ = self._workspace.setup(hessian, gradient, self.rows, upper, lower, (SOFT * soft).astype(np.intc))
        if flag >= 0 and soft.any():
            softness = 1 / np.where(soft, weights, 1)
            self._workspace.soft_weights(rho_l=softness, rho_u=softness)
        return int(flag)

    def _answer(self, flag: int) -> Array | None:
        """`flag` is that of the set-up. DAQP would report success after a rejected one, and on NaN."""
        self._flag = flag
        self._has_new_matrices = False
        if flag < 0:
            return None
        x: Array
        x, _, self._flag, self._info = self._workspace.solve()
        return x if self._flag > 0 and x.dot(x) < RUNAWAY else None

    def _holds(self, x: Array, lower: Array, upper: Array, weights: Array) -> bool:
        """Where the problem is ill-conditioned, DAQP's answer may miss its hard bounds."""
        values = self.values(x)
        miss = np.maximum(lower - values, values - upper).max(where=np.isinf(weights), initial=0)
        return bool(miss < TOLERANCE * (1 + np.abs(x).sum()))

    def duals(self) -> Array:
        """For the last solution, the cost saved by widening each bound: positive for upper, negative for lower."""
        return np.array(self._info["lam"])
