"""Linear programs on a persistent HiGHS, which keeps its basis between steps."""

from typing import Any

import numpy as np

from ...framework.signals import Array
from .program import Program


class LinearProgram(Program):
    """The cost is the sum of absolute values. Of the first `grouped` residuals only the largest counts, `times` over.

    Each row has two slack columns: what it lies above its upper bound, and below its lower one. A residual is a row
    with both bounds at one value.
    """

    def __init__(self, weights: Array, grouped: int = 0, times: float = 1.0) -> None:
        import highspy

        super().__init__(weights)
        self._highspy, self._grouped, self._times = highspy, grouped, times
        self.solver = highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "solver": "simplex", "simplex_scale_strategy": 0}
        options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for name, value in options.items():
            self.solver.setOptionValue(name, value)

    def forget(self) -> None:
        self.solver.clearSolver()

    def set_matrices(self, cost: Array, rows: Array) -> None:
        from scipy import sparse

        self.cost, self.rows, n, grouped = cost, rows, cost.shape[1], self._grouped
        matrix = sparse.csc_array(np.vstack([cost[:grouped], cost, rows]))
        slacks = sparse.eye_array(matrix.shape[0], format="csc")[:, 2 * grouped :]
        largest = np.repeat([-1.0, 1.0, 0.0], [grouped, grouped, slacks.shape[1]])[:, None]
        matrix = sparse.hstack([matrix, -slacks, slacks, sparse.csc_array(largest)], format="csc")
        m, columns = matrix.shape
        costs, low = np.zeros(columns), np.zeros(columns)
        costs[:n], costs[-1] = 0 if self.prices is None else self.prices, self._times
        self._low, self._high = np.full(m, -np.inf), np.full(m, np.inf)
        basis = self.solver.getBasis()
        starts, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        bounds = low, low + np.inf, self._low, self._high
        continuous = np.zeros(columns, dtype=np.int32)
        self.solver.passModel(columns, m, matrix.nnz, 1, 1, 0, costs, *bounds, starts, indices, matrix.data, continuous)
        if basis.valid:
            self.solver.setBasis(basis)
        self._variables, self._all_rows = np.arange(n, dtype=np.int32), np.arange(m, dtype=np.int32)
        self._slacks = np.arange(n, columns - 1, dtype=np.int32)
        self._used: Array | None = None

    def _weigh(self, weights: Array) -> None:
        each = np.tile(np.append(np.ones(len(self.cost) - self._grouped), weights[len(self._variables) :]), 2)
        soft, n = np.isfinite(each), len(each)
        self.solver.changeColsCost(n, self._slacks, np.where(soft, each, 0))
        self.solver.changeColsBounds(n, self._slacks, np.zeros(n), np.where(soft, np.inf, 0))
        self._used = weights

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        if weights is not self._used:
            self._weigh(weights)
        solver, low, high, residuals = self.solver, self._low, self._high, self.residuals
        n, grouped, end = len(self._variables), self._grouped, self._grouped + len(residuals)
        if not residuals.dot(residuals) < 1e36:  # NaN, or what HiGHS would take for infinity
            return None
        np.negative(residuals, low[grouped:end])
        high[2 * grouped : end] = low[2 * grouped : end]
        high[:grouped] = low[grouped : 2 * grouped]
        low[end:], high[end:] = lower[n:], upper[n:]
        changes = solver.changeColsBounds(n, self._variables, lower[:n], upper[:n])
        if self._highspy.HighsStatus.kError in (changes, solver.changeRowsBounds(len(low), self._all_rows, low, high)):
            return None
        known = self._highspy.HighsModelStatus
        for _ in range(2):  # the second time from a cold start
            solver.run()
            status = solver.getModelStatus()
            if status == known.kOptimal:
                return np.array(solver.getSolution().col_value[:n])
            if status == known.kInfeasible:
                break
            solver.clearSolver()
        return None

    def duals(self) -> Array:
        solution, n = self.solver.getSolution(), len(self._variables)
        return -np.array(solution.col_dual[:n] + solution.row_dual[len(self._low) - len(self.rows) :])

    @property
    def basis(self) -> list[list[int]]:
        """The warm start. Among equally good solutions it decides, so it is part of a controller's state."""
        basis = self.solver.getBasis()
        return [[int(status) for status in part] for part in (basis.col_status, basis.row_status) if basis.valid]

    @basis.setter
    def basis(self, parts: list[list[Any]]) -> None:
        if [len(part) for part in parts] == [self.solver.getNumCol(), self.solver.getNumRow()]:
            basis = self._highspy.HighsBasis()
            basis.col_status, basis.row_status = ([self._highspy.HighsBasisStatus(i) for i in part] for part in parts)
            self.solver.setBasis(basis)
