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

import casadi as ca
import numpy as np

from ...framework.symbolic import Bound, function, pick
from ..state import Stateful, checked
from .limits import BARELY, NEAR, reach
from .statement import Problem


class Allowance(Stateful):
    """`amounts` has a row for the lower and one for the upper bounds, in the solver's units."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._held = problem, ()
        self.amounts, self.active = np.zeros(problem.bounds.shape), False
        self._shares = np.ones(len(problem.weights))  # the authority of the free inputs over each row
        self.possible = any(limit.authority is not None for limit in problem.limits)
        if self.possible:
            self._share(())
            shared = [problem.lower, problem.upper, problem.found, self.amounts, self._shares]
            self._renew = Bound(self._rule(), dict(enumerate(shared)))

    def _rule(self) -> Any:
        problem, rows = self._problem, len(self._shares)
        lower, upper, shares = (ca.MX.sym(name, rows) for name in ("lower", "upper", "shares"))
        found, amounts = ca.MX.sym("found", len(problem.limits)), ca.MX.sym("amounts", rows, 2)
        owner, following = np.zeros(rows, dtype=int), np.full(rows, rows)
        for i, span in enumerate(problem.spans):
            owner[span], following[span.start : span.stop - 1] = i, range(span.start + 1, span.stop)
        edges = np.array([limit.bounds[:, 0] + np.array([-1e-7, 1e-7]) * limit.unit for limit in problem.limits])
        sides = []
        for side, (excess, over) in enumerate([(lower, found < edges[:, 0]), (-upper, found > edges[:, 1])]):
            excess, over = ca.fmax(excess, 0), pick(over, owner)
            old = ca.fmin(pick(ca.vertcat(amounts[:, side], 0), following), excess)
            allowed = over * ca.fmax(1 - shares / NEAR, 0) + (1 - over) * (shares < BARELY)
            sides.append(old + (excess - old) * allowed)
        renewed = ca.horzcat(*sides)
        return function("renew", [lower, upper, found, amounts, shares], [renewed, ca.norm_inf(ca.vec(renewed))])

    def reset(self) -> None:
        self.amounts[:], self.active = 0, False

    def _share(self, held: tuple[int, ...]) -> None:
        problem, self._held = self._problem, held  # type: ignore[assignment]
        free = ~np.isin(np.arange(len(problem.inputs)), held)
        for limit, span in zip(problem.limits, problem.spans, strict=True):
            if limit.authority is not None:
                own = (
                    reach(problem.tuning, limit.kind, limit.index, free)[0][limit.samples] if held else limit.authority
                )
                self._shares[span] = own

    def renew(self, held: tuple[int, ...]) -> None:
        """Once in each step, with the problem evaluated at the shifted plan."""
        if held != self._held:
            self._share(held)
        self._renew.run()
        self.active = self._renew.outputs[1].item() > 1e-9
        self.amounts[:] = self._renew.outputs[0] if self.active else 0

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
        amounts = self.amounts * self._problem.row_units
        return {key: amounts[i, span].tolist() for key, i, span in self._keys() if amounts[i, span].any()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.reset()
        for key, i, span in self._keys():
            if key in state:
                kept = checked(state[key], (None,), key)[: span.stop - span.start]
                self.amounts[i, span.start : span.start + len(kept)] = kept / self._problem.row_units[span.start]
                self.active = True
