"""How an output that is over its limit comes back calmly.

A limit forced on a sample that the inputs barely reach takes a violent move. So when the last plan, with the new
feedback, exceeds a limit, part of that surprise is allowed for a while:

- If the output is over the limit already, or will be before any move reaches it, the allowance dies out as the
  response to twice the move that the steady state needs.
- Otherwise the limit holds exactly, except on the samples that the inputs barely reach.

An allowance moves toward the present with each sample, and is never more than the last plan needs.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...framework.signals import Array
from ..state import Stateful, checked
from .limits import BARELY, NEAR, reach
from .statement import Problem


class Allowance(Stateful):
    """`amounts` has a row for the lower and one for the upper bounds, in the solver's units."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.amounts, self.active = np.zeros_like(problem.bounds), False
        rows = len(problem.weights)
        self._limit, self._next = np.zeros(rows, dtype=int), np.arange(rows)
        for i, span in enumerate(problem.spans):
            self._limit[span] = i
            self._next[span.start : span.stop - 1] += 1
        self._first = np.array(
            [limit.bounds[:, 0] + [-1e-7 * limit.unit, 1e-7 * limit.unit] for limit in problem.limits]
        ).T
        self._shapes: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def reset(self) -> None:
        self.amounts[:], self.active = 0, False

    def _shape(self, held: tuple[int, ...]) -> tuple[Array, Array]:
        """The share of a surprise that is allowed at each row, if the output is over its limit and if it isn't."""
        if held not in self._shapes:
            problem = self._problem
            shares, free = np.ones(len(problem.weights)), ~np.isin(np.arange(len(problem.inputs)), held)
            for limit, span in zip(problem.limits, problem.spans, strict=True):
                if limit.authority is not None:
                    shares[span] = reach(problem.tuning, limit.kind, limit.index, free)[0][limit.samples]
            self._shapes = {held: (np.maximum(1 - shares / NEAR, 0), (shares < BARELY).astype(float))}
        return self._shapes[held]

    def renew(self, held: tuple[int, ...]) -> None:
        """Once in each step, with the problem evaluated at the shifted plan."""
        problem = self._problem
        excess = np.maximum([problem.lower, -problem.upper], 0)
        over = np.array([problem.found < self._first[0], problem.found > self._first[1]])[:, self._limit]
        old = np.minimum(self.amounts[:, self._next], excess) * (self._next != np.arange(len(self._next)))
        self.amounts = old + (excess - old) * np.where(over, *self._shape(held))
        self.active = bool(self.amounts.max() > 1e-9)

    def _keys(self) -> list[tuple[str, int, slice]]:
        problem = self._problem
        pairs = zip(problem.limits, problem.spans, strict=True)
        return [
            (f"{limit.name} {side}: {limit.kind}", i, span)
            for limit, span in pairs
            for i, side in enumerate(("low", "high"))
            if limit.authority is not None and np.isfinite(limit.bounds[i]).any()
        ]

    def state(self) -> dict[str, Any]:
        amounts = self.amounts * self._problem.row_units * self.active
        return {key: amounts[i, span].tolist() for key, i, span in self._keys() if amounts[i, span].any()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.reset()
        for key, i, span in self._keys():
            if key in state:
                kept = checked(state[key], (None,), key)[: span.stop - span.start]
                self.amounts[i, span.start : span.start + len(kept)] = kept / self._problem.row_units[span.start]
                self.active = True
