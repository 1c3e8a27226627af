"""The solver of UDMC and NMPC."""

from ...framework.simulation.move import Move, Status
from ..base.state import State
from ..prediction.shooting import Shooting
from .flats import Flats
from .local import LocalSearch
from .method import Budget, Outcome
from .nudges import Nudges
from .planner import Planner
from .solver import Solver
from .steady_tie import SteadyTie
from .unbounded import Unbounded

TANGENTS = 6  # this is Newton's method, which needs two or three where it works

NOT_CONVERGED = {
    Outcome.CUT_SHORT: "the limit on iterations or time was reached",
    Outcome.INEXACT: "the solver could not integrate the equations finely enough; a shorter dt helps",
}


class NonlinearSolver(Solver):
    """Finds the nearest optimum, and then looks further where a lack of slope may have hidden a better one."""

    def __init__(
        self,
        planner: Planner,
        prediction: Shooting,
        budget: Budget,
        search: LocalSearch,
        *,
        tie: SteadyTie | None,
        flats: Flats | None,
        nudges: Nudges | None,
        unbounded: Unbounded | None,
        one_iteration: bool,
    ) -> None:
        """`flats` is for a problem with corners. With `one_iteration`, stopping early is the design."""
        super().__init__(planner)
        self._plan = planner.problem.plan
        self._prediction = prediction
        self._budget = budget
        self._search = search
        self._tie = tie
        self._flats = flats
        self._nudges = nudges
        self._unbounded = unbounded
        self._one_iteration = one_iteration

    def reset(self) -> None:
        super().reset()
        self._search.reset()
        if self._nudges:
            self._nudges.reset()

    def state(self) -> State:
        return super().state() | self._search.state()

    def restore(self, state: State) -> None:
        super().restore(state)
        self._search.restore(state)

    def solve(self, move: Move, started: float) -> bool:
        self._budget.start(started)
        prediction = self._prediction
        last_plan = self._plan.moves.copy()
        outcome = self._search.solve()
        if self._tie and outcome == Outcome.CONVERGED:
            outcome = self._follow_steady_state(self._tie)
        has_left_a_flat = False  # such a plan may cost more, and must still stand
        if outcome != Outcome.FAILED and self._flats:
            nearest = self._plan.moves.copy()
            outcome = self._leave_flats(self._flats, outcome)
            has_left_a_flat = bool((self._plan.moves != nearest).any())
        if outcome == Outcome.CONVERGED and self._nudges and not has_left_a_flat:
            outcome = self._nudge(self._nudges)
        if outcome != Outcome.FAILED and self._unbounded and (cause := self._unbounded.cause()):
            move.flag(Status.FAILED, cause)
            self._plan.moves[:] = last_plan
            outcome = Outcome.FAILED

        if outcome == Outcome.FAILED:
            prediction.guess[:] = prediction.guess[0]  # the next step must not start from what failed
        if outcome in NOT_CONVERGED and not self._one_iteration:
            move.flag(Status.NOT_CONVERGED, NOT_CONVERGED[outcome])
        prediction.try_coarser(self._plan.moves)
        return outcome != Outcome.FAILED

    def _follow_steady_state(self, tie: SteadyTie) -> Outcome:
        """Solve again with the tangent at the plan's own steady state. Near a peak that may never settle."""
        for _ in range(TANGENTS):
            if tie.holds():
                return Outcome.CONVERGED
            if self._budget.is_out_of_time:
                return Outcome.CUT_SHORT
            outcome = self._search.solve()
            if outcome == Outcome.FAILED:
                break
            if outcome != Outcome.CONVERGED:
                return outcome
        tie.cut()
        return self._search.solve()

    def _leave_flats(self, flats: Flats, outcome: Outcome) -> Outcome:
        """Solve again from beyond the edge. If the plan falls back, the input at least goes to that edge."""
        prediction = self._prediction
        plan = self._plan
        if self.planner.sensitivity is None:  # the last method had no need of a linearisation at its solution
            prediction.trajectory(plan.moves)
        flat = flats.flat_inputs()
        if not flat:
            return outcome
        if self._budget.is_out_of_time:
            return Outcome.CUT_SHORT
        guess = prediction.guess.copy()
        way = flats.way_off(flat)
        if way is not None:
            loss_at_edge = flats.loss(way.to_edge)
            plan.moves[:] = way.beyond
            prediction.simulate(plan.moves)
            again = self._search.solve()
            solved_guess = prediction.guess.copy()
            if again != Outcome.FAILED and flats.loss(plan.moves) < loss_at_edge:
                prediction.guess[:] = solved_guess
                return again
            plan.moves[:] = way.to_edge
        prediction.guess[:] = guess
        return outcome

    def _nudge(self, nudges: Nudges) -> Outcome:
        """Solve again from another first guess, and keep that plan only if it is really better."""
        if not nudges.are_called_for():
            return Outcome.CONVERGED
        if self._budget.is_out_of_time:
            return Outcome.CUT_SHORT
        prediction = self._prediction
        plan = self._plan
        kept = self._search.keep()
        first_guess = nudges.first_guess()
        if first_guess is not None:
            plan.moves[:] = first_guess
            prediction.simulate(plan.moves)
            again = self._search.solve()
            solved_guess = prediction.guess.copy()
            if again != Outcome.FAILED and nudges.is_better(plan.moves, than=kept.moves):
                prediction.guess[:] = solved_guess
                return again
        self._search.go_back_to(kept)
        if first_guess is not None and self._budget.is_out_of_time:
            return Outcome.CUT_SHORT
        nudges.note_fruitless()
        return Outcome.CONVERGED
