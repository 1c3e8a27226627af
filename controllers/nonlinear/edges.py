"""The ends of the states' physical ranges, where equations such as a tank's break down."""

import casadi as ca
import numpy as np

from ...framework.models.equations import Equations
from ...framework.signals import Array, Expr


def margins(equations: Equations) -> Array:
    """How near to an end of its range each state counts as being at that end."""
    return np.asarray(0.03 * np.minimum(np.diff(equations.ranges)[:, 0], 2 * equations.size))


def inner_ranges(equations: Equations) -> Array:
    """The ranges, less a hair, as rows (low, high)."""
    return np.asarray(equations.ranges + np.outer(equations.size, [1e-6, -1e-6])).T


def kept_inside(equations: Equations, x: Expr) -> Expr:
    """The states as the controller's equations see them.

    A guess of the plan may take a state past an end where the equations are singular. So within the margin of such an
    end, and beyond it, the state bends smoothly to a value short of it. Everywhere else it is left as it is.
    """
    inside, margin = ca.SX(x), margins(equations)
    for side, i in np.argwhere(np.isfinite(equations.ranges.T[:, : equations.differential])):
        end, inward = equations.ranges[i, side], (1 - 2 * side) * margin[i]
        near, at, beyond = (_steepness(equations, i, end + share * inward) for share in (1, 1e-6, -1))
        if not (at <= 10 * near and np.isfinite(beyond)):
            past = ca.fmin((x[int(i)] - end) / inward - 1, 0)
            inside[int(i)] += (0.7 * ca.tanh(past / 0.7) - past) * inward
    return inside


def _steepness(equations: Equations, i: int, value: float) -> float:
    x = equations.x0.copy()
    x[i] = value
    return float(np.abs(np.array(equations.jacobians(x, equations.w0)[0][:, int(i)]).ravel() / equations.size).max())
