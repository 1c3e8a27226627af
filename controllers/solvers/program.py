"""What the solvers have in common."""

import numpy as np

from ...framework.signals import Array

TOLERANCE = 1e-6  # by which a solution may miss a bound; variables and rows are scaled to order one


class Program:
    """Minimises a norm of `cost @ x + residuals`, plus `prices @ x`, with x and `rows @ x` between bounds.

    Each bound has a weight. If that is infinite the bound is hard; if not, exceeding it costs that much.
    """

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        self.prices: Array | None = None
        self.residuals = np.zeros(0)
        self.cost = self.rows = np.zeros((0, 0))

    def set_matrices(self, cost: Array, rows: Array) -> None:
        self.cost, self.rows = cost, rows

    def solve(self, lower: Array, upper: Array, weights: Array) -> Array | None:
        """The optimum, or None if there is none."""
        raise NotImplementedError

    def values(self, x: Array) -> Array:
        """What the bounds apply to."""
        return np.concatenate([x, self.rows @ x])

    def duals(self) -> Array:
        """For the last solution, the cost saved by widening each bound: positive for upper, negative for lower."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop the warm start, so that a run doesn't depend on the one before."""
