"""Steady states."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..checks import InputError
from ..signals import Array, Expr, Signal, nominals, sizes
from ..symbolic import Bound, function


def find_rest(unknowns: Expr, signals: Sequence[Signal], residuals: Expr, labels: Sequence[str], rates: int) -> Array:
    """Values of the `unknowns`, near their nominal ones, that make the residuals zero.

    The first `rates` residuals are the rates of the first unknowns. What the residuals leave open, such as the
    level of an integrating tank, stays at its guess.
    """
    guess, size = nominals(signals), sizes(signals)
    start = np.array(ca.Function("residuals", [unknowns], [residuals])(guess)).ravel()
    if not start.any():
        return guess
    if not np.isfinite(start).all():
        culprit = labels[int(np.argmin(np.isfinite(start)))]
        raise InputError(
            f"The equation of {culprit} gives NaN or infinity at the nominal values. Check those values, "
            "and that it uses casadi's sqrt, exp and so on, not those of the math module."
        )
    system = Bound(function("rest", [unknowns], [residuals, ca.vec(ca.jacobian(residuals, unknowns))]))

    def evaluate(scaled: Array) -> tuple[Array, Array]:
        system.inputs[0][:] = guess + scaled * size
        system.run()
        return system.outputs[0].copy(), system.outputs[1].reshape(len(guess), -1).T * size

    def imbalance(scaled: Array) -> Array:
        """Each residual as the relative change of the unknowns that would explain it."""
        residual, jacobian = evaluate(scaled)
        reach = np.nan_to_num(np.abs(jacobian) @ (1 + np.abs(scaled)), posinf=0)
        return np.nan_to_num(np.abs(residual) / np.where(reach > 0, reach, 1), nan=np.inf)

    low, high = (np.array([signal.range for signal in signals]).T - guess) / size
    first = np.zeros(len(guess))
    if imbalance(first).max() < 1e-12:
        return guess
    best = solve_balance(evaluate, first, low, high)
    if imbalance(best).max() > 1e-10:  # a poor guess: let the plant itself run towards rest
        other = solve_balance(evaluate, _settle(evaluate, first, rates), low, high)
        best = min(best, other, key=lambda scaled: imbalance(scaled).max())
    if imbalance(best).max() > 1e-10:
        raise InputError(
            f"No steady state was found: {labels[int(imbalance(best).argmax())]} stays out of balance. "
            "Check that the inputs can hold the plant at rest inside its physical range, or give a better guess."
        )
    return np.asarray(guess + best * size)


def solve_balance(evaluate: Any, start: Array, low: Array, high: Array) -> Array:
    """Where the residuals are least. `evaluate` gives them and their Jacobian, for unknowns of order one."""
    from scipy.optimize import least_squares

    point = np.clip(start, low, high)
    residual, jacobian = evaluate(point)
    if not np.isfinite(residual).all() or not np.isfinite(jacobian).all():
        return point
    weight = 1 / np.where(jacobian.any(axis=1), np.abs(jacobian).sum(axis=1), 1)
    with np.errstate(all="ignore"):
        # The unknowns are shifted by one because the first trust region is as large as the starting point.
        fit = least_squares(
            lambda v: evaluate(v - 1)[0] * weight,
            point + 1,
            lambda v: np.nan_to_num(evaluate(v - 1)[1]) * weight[:, None],
            bounds=(low + 1, high + 1),
            method="dogbox",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        )
    return np.asarray(fit.x - 1)


def _settle(evaluate: Any, start: Array, rates: int) -> Array:
    """Implicit Euler steps that grow: they follow the plant at first, and end as Newton's method."""
    point = start.copy()
    mass = np.zeros_like(evaluate(point)[1])
    size = np.abs(np.diag(evaluate(point)[1])[:rates]) + 1e-3 * np.abs(evaluate(point)[0][:rates])
    mass[range(rates), range(rates)] = size
    for step in 0.1 * 1.1 ** np.arange(200):
        residual, jacobian = evaluate(point)
        if not np.isfinite(residual).all() or not np.isfinite(jacobian).all():
            break
        change = np.linalg.lstsq(mass / step - jacobian, residual, rcond=None)[0]
        point += change / max(1, 5 * np.abs(change / (1 + np.abs(point))).max())
    return point
