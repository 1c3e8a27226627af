"""The nearest optimum of a nonlinear problem, by one method after another."""

from collections.abc import Sequence
from typing import NamedTuple

from ...framework.signals import Array
from ..base.state import State
from ..prediction.shooting import Shooting
from .method import Budget, Method, Outcome, is_fine_enough
from .planner import Planner, Result
from .trials import Trial, Trials

NEAR_THE_LAST_PLAN = 3  # iterations; a plan that took more has gone somewhere new, where the steps may be too long


class Try(NamedTuple):
    method: Method
    from_simulation: bool  # whether it starts from a simulation of the plan, or from the last step's states


class Kept(NamedTuple):
    """A plan to come back to."""

    moves: Array
    guess: Array
    level: int
    result: Result


class LocalSearch:
    """Makes its tries in turn, until one gives a plan. Each has a budget of its own, so that every step ends."""

    def __init__(
        self, planner: Planner, prediction: Shooting, budget: Budget, trials: Trials, tries: Sequence[Try]
    ) -> None:
        self._planner = planner
        self._plan = planner.problem.plan
        self._prediction = prediction
        self._budget = budget
        self._trials = trials
        self._tries = tries
        self._rough: list[Kept] = []  # the optima of this search whose integration was too coarse

    def reset(self) -> None:
        for method, _ in self._tries:
            method.reset()

    def state(self) -> State:
        return {key: value for method, _ in self._tries for key, value in method.state().items()}

    def restore(self, state: State) -> None:
        for method, _ in self._tries:
            method.restore(state)

    def keep(self) -> Kept:
        """The plan of the last solve."""
        prediction = self._prediction
        level = prediction.refinement.level
        return Kept(self._plan.moves.copy(), prediction.guess.copy(), level, self._planner.result())

    def go_back_to(self, kept: Kept) -> None:
        self._plan.moves[:] = kept.moves
        self._prediction.guess[:] = kept.guess
        self._prediction.refinement.level = kept.level
        self._planner.go_back_to(kept.result)

    def solve(self) -> Outcome:
        """From the present plan. After a failure, plan and guess are as they were."""
        prediction = self._prediction
        self._first_moves = self._plan.moves.copy()
        self._first_guess = prediction.guess.copy()
        self._rough = []
        level = prediction.refinement.level
        for method, from_simulation in self._tries:
            self._budget.renew()
            outcome = self._run_accurately(method, from_simulation)
            if outcome != Outcome.FAILED:
                break
            self._start_again()
            prediction.refinement.level = level
            if self._budget.is_out_of_time:
                break
        if outcome == Outcome.INEXACT:
            outcome = self._polish()
        return self._best_of_all(outcome) if self._rough else outcome

    def _polish(self) -> Outcome:
        """IPOPT's finest collocation is too coarse. From its plan, a method that simulates hasn't far to go."""
        inexact = self.keep()
        simulating = [method for method, _ in self._tries if not method.has_own_integration]
        if self._budget.is_out_of_time or not simulating:
            return Outcome.INEXACT
        self._budget.renew()
        outcome = simulating[0].run(from_simulation=True).outcome
        if outcome == Outcome.FAILED:
            self.go_back_to(inexact)
        return outcome if outcome == Outcome.CONVERGED else Outcome.INEXACT

    def _run_accurately(self, method: Method, from_simulation: bool) -> Outcome:
        """Solve again with finer steps for as long as those give another trajectory."""
        prediction = self._prediction
        of_earlier_tries = len(self._rough)
        while True:
            outcome, iterations = method.run(from_simulation)
            is_from_rough_plan = len(self._rough) > of_earlier_tries
            if outcome == Outcome.FAILED or (iterations <= NEAR_THE_LAST_PLAN and not is_from_rough_plan):
                return outcome
            has_own_states = method.has_own_integration and outcome == Outcome.CONVERGED
            goes_on = method.goes_on_from_rough_plan and outcome == Outcome.CONVERGED
            if has_own_states and not prediction.model.is_exact:
                is_accurate = prediction.follows_guess(self._plan.moves)
            else:
                is_accurate = is_fine_enough(prediction, self._plan.moves)
            if is_accurate:
                if goes_on:  # it is the same optimum, found more exactly
                    del self._rough[of_earlier_tries:]
                return outcome

            if not prediction.refinement.refine():
                return Outcome.INEXACT
            if self._budget.is_out_of_time or not self._budget.allows_finer_steps:  # the next step starts with them
                return Outcome.CUT_SHORT
            if goes_on:  # it was a long way there, and the finer optimum is near
                self._rough.append(self.keep())
            else:
                self._start_again()

    def _start_again(self) -> None:
        self._plan.moves[:] = self._first_moves
        self._prediction.guess[:] = self._first_guess

    def _best_of_all(self, outcome: Outcome) -> Outcome:
        """A finer solve may fail or stop early, and a later try may end in a poorer optimum than a rough one."""
        last = self.keep()
        best = last
        merit = self._trials.merit(self._exact_trial(last.moves))
        for rough in self._rough:
            trial = self._exact_trial(rough.moves)
            if trial is not None and self._trials.merit(trial).beats(merit):
                merit = self._trials.merit(trial)
                result = Result(rough.result.bounds, trial.bounded)
                best = Kept(rough.moves, self._prediction.guess.copy(), rough.level, result)
                outcome = Outcome.INEXACT
        self.go_back_to(best)
        return outcome

    def _exact_trial(self, moves: Array) -> Trial | None:
        refinement = self._prediction.refinement
        refinement.level = refinement.finest
        return self._trials.of(moves)
