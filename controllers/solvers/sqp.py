"""Sequential quadratic programming, with the Gauss-Newton Hessian."""

from typing import NamedTuple

import numpy as np

from ...framework.signals import Array
from ..base.state import State
from ..prediction.shooting import Shooting
from .contraction import FirstContraction
from .method import Attempt, Budget, Method, Outcome, simulate_finely
from .planner import Planner

TOLERANCE = 1e-5  # on what is thought to be left of the error, as a share of the signals' sizes
ITERATIONS = 30  # it needs a handful where it works at all, so after these another method takes over
ITERATIONS_AT_CORNERS = 10  # past these it is most likely hopping across a corner
SMALLEST_RETREAT = 0.02  # a step that fails even at this share of its length leads nowhere
SMALLEST_SHARE = 0.1  # of a step that swings, so that the iteration still gets on


class Step(NamedTuple):
    moves: Array
    guess: Array


class GaussNewton(Method):
    """Linearise the prediction at the plan, take the step that QDMC's program gives, and repeat."""

    def __init__(self, planner: Planner, prediction: Shooting, budget: Budget) -> None:
        self._iterations = budget.iterations or (ITERATIONS_AT_CORNERS if prediction.has_corners else ITERATIONS)
        self._planner = planner
        self._plan = planner.problem.plan
        self._prediction = prediction
        self._budget = budget
        self._later_states = prediction.guess[1:].reshape(-1)  # a view: a step doesn't change the present state
        self._per_state_size = np.tile(1 / prediction.model.state_sizes, len(prediction.guess) - 1)
        self._first = FirstContraction()

    def reset(self) -> None:
        self._first.reset()

    def state(self) -> State:
        return self._first.state()

    def restore(self, state: State) -> None:
        self._first.restore(state)

    def run(self, from_simulation: bool) -> Attempt:
        budget = self._budget
        last: Step | None = None
        last_size = 0.0
        share = 1.0  # of the last step, that was taken
        for iteration in range(1, self._iterations + 1):
            trajectory = self._linearise(from_simulation)
            while trajectory is None and last and share > SMALLEST_RETREAT:
                share /= 2  # the model broke down there, so go half of the way back
                self._take(last, -share)
                trajectory = self._linearise(from_simulation)
            step = None if trajectory is None else self._best_step(trajectory)
            if step is None:
                break

            size = 0.0 if self._prediction.is_linear else self._size(step)  # a linear problem is solved by one step
            if size * self._contraction(iteration, size, last_size) < TOLERANCE:
                if iteration == 1:
                    self._first.note_used()
                self._take(step, 1.0)
                return Attempt(Outcome.CONVERGED, iteration)
            share = _relaxed(share, last.moves, step.moves) if last else 1.0
            self._take(step, share)
            if iteration == budget.iterations or budget.is_out_of_time:
                return Attempt(Outcome.CUT_SHORT, iteration)
            if budget.is_spent:
                break
            last = step
            last_size = size
        return Attempt(Outcome.FAILED)

    def _contraction(self, iteration: int, size: float, last_size: float) -> float:
        """The share of a step's size that is thought to be left as error."""
        if iteration == 1:
            return self._first.expected(size)
        if iteration == 2 and not self._prediction.has_corners:  # the next sample may be across a corner
            self._first.note_measured(last_size, size)
        return min(size / last_size, 1)

    def _linearise(self, from_simulation: bool) -> Array | None:
        if from_simulation and not simulate_finely(self._prediction, self._plan.moves, self._budget):
            return None
        return self._prediction.trajectory(self._plan.moves)

    def _best_step(self, trajectory: Array) -> Step | None:
        moves = self._planner.best_change(trajectory, self._prediction.sensitivity)
        if moves is None:
            return None
        return Step(moves, self._prediction.guess_change(moves))

    def _size(self, step: Step) -> float:
        changes = np.abs(np.concatenate((step.moves, step.guess * self._per_state_size)))
        return float(changes[changes.argmax()])  # far quicker than max

    def _take(self, step: Step, share: float) -> None:
        if share != 1:
            step = Step(share * step.moves, share * step.guess)
        self._plan.moves += step.moves
        self._later_states += step.guess


def _relaxed(share: float, last: Array, step: Array) -> float:
    """The share of a step to take. If it turns back on the last one, Aitken's rule damps the swing:

    share ← −share · last·(step − last) / ‖step − last‖²
    """
    if last.dot(step) >= 0:
        return min(2 * share, 1)
    turn = step - last
    aitken = float(-share * last.dot(turn) / turn.dot(turn))
    return min(max(aitken, SMALLEST_SHARE), 1)
