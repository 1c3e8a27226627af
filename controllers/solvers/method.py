"""What the methods for a nonlinear problem have in common."""

import math
from abc import ABC, abstractmethod
from enum import Enum
from time import perf_counter
from typing import NamedTuple

from ...framework.checks import count, number
from ...framework.signals import Array
from ..base.state import State
from ..prediction.shooting import Shooting

MOST_ITERATIONS = 100_000  # that a user may ask for

# The work that one try may take, in Runge-Kutta steps for each sample of the horizon. That is hundreds of iterations
# with a usual scheme, and a few dozen with the finest. Unlike a time, it gives the same moves on every computer.
WORK = 20_000


class Outcome(Enum):
    CONVERGED = "converged"
    CUT_SHORT = "cut short"  # by the budget; the plan is usable
    INEXACT = "inexact"  # the optimum of an integration that is too coarse; the plan is usable
    FAILED = "failed"


class Attempt(NamedTuple):
    outcome: Outcome
    iterations: float = math.inf  # infinite if they don't tell how far the plan has moved


class Budget:
    """The user's limits on one step, and ours on the work of each try."""

    def __init__(self, prediction: Shooting, max_iterations: int | None, time_limit: float | None) -> None:
        self._prediction = prediction
        self._most_work = math.inf
        self.iterations = None if max_iterations is None else count(max_iterations, "max_iterations", MOST_ITERATIONS)
        self.seconds = None if time_limit is None else number(time_limit, "time_limit", positive=True)
        self._deadline = math.inf

    @property
    def is_given(self) -> bool:
        return self.iterations is not None or self.seconds is not None

    def start(self, started: float) -> None:
        self._deadline = started + (self.seconds or math.inf)

    @property
    def is_out_of_time(self) -> bool:
        return perf_counter() > self._deadline

    def renew(self) -> None:
        """A new try begins."""
        self._most_work = self._prediction.work + WORK

    @property
    def allows_finer_steps(self) -> bool:
        """With twice the steps, a try takes about twice as much as all of it so far."""
        return self._most_work - self._prediction.work > WORK * 2 / 3

    @property
    def is_spent(self) -> bool:
        return self._prediction.work > self._most_work or self.is_out_of_time


class Method(ABC):
    """Improves the plan and the guess of the states. After a failure, both may be anywhere."""

    has_own_integration = False  # if so, its states need not be what the prediction's scheme gives
    goes_on_from_rough_plan = False  # when the steps of integration are made finer, or else it starts again

    @abstractmethod
    def run(self, from_simulation: bool) -> Attempt:
        """`from_simulation` first replaces the guess by what the plan really gives: the surer guess for a runaway."""

    def reset(self) -> None:  # noqa: B027 - not every method has a warm start
        """Drop any warm start."""

    def state(self) -> State:
        """What it has learnt in earlier steps, if that can change a move."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - most methods have no state
        """The state may be that of another method, and is then ignored."""


def is_fine_enough(prediction: Shooting, moves: Array) -> bool:
    """Whether a finer integration would be of no use."""
    refinement = prediction.refinement
    return refinement.level == refinement.finest or prediction.is_accurate(moves)


def simulate_finely(prediction: Shooting, moves: Array, budget: Budget) -> bool:
    """Simulate the plan with as fine a scheme as it takes, and say whether that worked."""
    while not (prediction.simulate(moves) and (budget.is_out_of_time or is_fine_enough(prediction, moves))):
        if not prediction.refinement.refine():
            return False
    return True
