"""The plan of moves, and one step toward the best plan for a prediction that is linear in the moves."""

from collections.abc import Mapping
from operator import mul
from typing import Any

import numpy as np

from ...framework.signals import Array
from ..solvers.program import TOLERANCE, Program
from ..solvers.ranking import give_way
from ..state import Stateful, checked
from .allowance import Allowance
from .statement import Problem

Indices = tuple[int, ...]


class Planner(Stateful):
    """`moves` is the plan, in the solver's units. `held` inputs don't move, and `dropped` outputs don't count."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program, self.moves = problem, program, problem.moves
        self.allowance, tuning = Allowance(problem), problem.tuning
        program.residuals = problem.residuals
        self._first, self._units = tuning.first, tuning.units.tolist()
        self._soft = any(limit.kind != "zone" and np.isfinite(limit.weights).any() for limit in problem.limits)
        self.counted = np.ones(len(problem.residuals))
        self._error_owners = np.nonzero(tuning.output_weights)[1]
        # One sample on, each later move falls to the first move time that isn't before it.
        owners, times = tuning.owners, tuning.times
        later = np.flatnonzero(times > 0)
        self._shift = np.zeros((len(times), len(times)))
        self._shift[later - (times[later - 1] == times[later] - 1), later] = 1
        self._span = (int(times.max()) + 1, len(tuning.inputs))
        self._places = times, owners
        self.dynamic = np.zeros(0)
        self.held: Indices = ()
        self.dropped: Indices = ()
        self._stale = self.started = self.fresh = self.strained = False

    def reset(self) -> None:
        self.moves[:], self.started = 0, False
        self.allowance.reset()
        self.program.forget()

    def set_model(self, dynamic: Array) -> None:
        """The trajectory by the moves, as (sample × column, move)."""
        self.dynamic, self._stale = dynamic, True

    def start(self, inputs: list[float], held: Indices, dropped: Indices) -> None:
        """Begin a step from the last plan, one sample on. That is also the plan if the solve fails."""
        self.problem.inputs[:] = inputs
        self.moves[:] = self._shift.dot(self.moves)
        self.held, self.started, self.fresh, self.strained = held, True, True, False
        if held:
            self.moves[np.isin(self.problem.tuning.owners, held)] = 0
        if dropped != self.dropped:
            self.counted[: len(self._error_owners)] = ~np.isin(self._error_owners, dropped)
            self.dropped, self._stale = dropped, True

    def load_matrices(self) -> None:
        cost, rows = self.problem.matrices(self.dynamic)
        self.program.set_matrices(cost * self.counted[:, None] if self.dropped else cost, rows)
        self._stale = False

    def improve(self, program: Program | None = None) -> Array | None:
        """The best change of the plan, where the problem's trajectory is that of the present plan."""
        problem, allowance = self.problem, self.allowance
        if self._stale and program is None:
            self.load_matrices()
        program = program or self.program
        problem.evaluate.run()
        lower, upper = problem.lower, problem.upper
        if self.fresh and allowance.possible and (allowance.active or self.held or problem.excess.item() > 1e-9):
            allowance.renew(self.held)
        self.fresh, self.strained = False, allowance.active or self._soft
        if allowance.active or self.held or self.dropped:
            lower, upper = self._widened()
        change = program.solve(lower, upper, program.weights)
        if change is None:
            lower, upper = self._widened()
            if self._make_reachable(lower, upper):
                change = program.solve(lower, upper, program.weights)
            if change is None:
                change, self.strained = give_way(program, lower, upper, problem.ranks, problem.shares), True
        if change is not None and self.strained:
            self._values = program.values(change)
        return change

    def _widened(self) -> tuple[Array, Array]:
        """The bounds with the allowances, and without what held inputs and dropped outputs can't answer for."""
        problem, n = self.problem, len(self.moves)
        amounts = self.allowance.amounts
        lower, upper = problem.lower - amounts[0], problem.upper + amounts[1]
        if self.held:
            held = np.isin(problem.tuning.owners, self.held)
            rows = n + np.flatnonzero(held[problem.limited])
            lower[:n][held], upper[:n][held], lower[rows], upper[rows] = 0, 0, -np.inf, np.inf
        if self.dropped:
            problem.residuals *= self.counted
            for limit, span in zip(problem.limits, problem.spans, strict=True):
                if limit.kind != "constraint" and limit.index in self.dropped:
                    lower[span], upper[span] = -np.inf, np.inf
        return lower, upper

    def _make_reachable(self, lower: Array, upper: Array) -> bool:
        """Move each input limit that the move limits put out of reach to the nearest value that they don't."""
        problem, changed = self.problem, False
        rows = {int(move): len(self.moves) + i for i, move in enumerate(problem.limited)}
        low = high = 0.0
        for move, time in enumerate(problem.tuning.times):
            low, high = lower[move] + (low if time else 0), upper[move] + (high if time else 0)
            if (row := rows.get(move)) is not None:
                if lower[row] > high or upper[row] < low:
                    lower[row], upper[row], changed = min(lower[row], high - 1e-9), max(upper[row], low + 1e-9), True
                low, high = max(low, lower[row]), min(high, upper[row])
        return changed

    def first_moves(self) -> list[float]:
        return list(map(mul, self.moves.take(self._first).tolist(), self._units))

    def given_way(self) -> dict[str, float]:
        """The limits that the last solution exceeds, each with its largest excess."""
        problem = self.problem
        found: dict[str, float] = {}
        excess = np.array([problem.lower - self._values, self._values - problem.upper])
        worst = np.maximum.reduceat(excess, [span.start for span in problem.spans], axis=1)
        for side, i in zip(*np.nonzero(worst > TOLERANCE + 1e-4 * worst.max(initial=0)), strict=True):
            limit = problem.limits[i]
            if limit.kind == "constraint" or (limit.kind != "zone" and limit.index not in self.dropped):
                name = limit.name if limit.kind == "constraint" else f"{limit.name} {('low', 'high')[side]}"
                found[name] = max(float(worst[side, i]) * limit.unit * limit.shown, found.get(name, 0.0))
        return found

    @property
    def plan(self) -> Array:
        """The moves in engineering units, as (sample, input)."""
        plan = np.zeros(self._span)
        plan[self._places] = self.moves * self.problem.units
        return plan

    def state(self) -> dict[str, Any]:
        basis = {"basis": self.program.basis} if hasattr(self.program, "basis") else {}
        return {"plan": self.plan.tolist(), "allowance": self.allowance.state(), **basis}

    def restore(self, state: Mapping[str, Any]) -> None:
        kept, plan = checked(state["plan"], (None, self._span[1]), "plan")[: self._span[0]], np.zeros(self._span)
        plan[: len(kept)] = kept
        self.moves[:] = plan[self._places] / self.problem.units
        self.allowance.restore(state["allowance"])
        if hasattr(self.program, "basis"):
            self.program.basis = state.get("basis", [])
