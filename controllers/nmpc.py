"""UDMC and NMPC: the same problem as QDMC's, with the plant's equations as the model."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, replace
from typing import TYPE_CHECKING, Any, ClassVar

from ..framework.checks import MAX_HORIZON, InputError, check_names, count, number, warn_of_model
from ..framework.models.channels import TIME_ROUNDING
from ..framework.simulation.move import Move
from .base.along import given_limits
from .base.control_law import ControlLaw
from .base.kinds import built_in
from .base.linear_form import LinearForm
from .base.settings import Counts, UnusedSetting, settings
from .base.succession import MOVE_WEIGHTS, earlier_outline
from .estimating import Estimating
from .estimators.model import EstimationModel
from .estimators.model_based import ModelBasedEstimator
from .estimators.open_loop import OpenLoop
from .on_equations import OnEquations
from .prediction.biases import Bias, BiasKind
from .prediction.integration import USUAL_ERROR
from .prediction.links import links
from .prediction.nominal_response import nominal_response
from .prediction.shooting import Shooting
from .predictive import Corrected
from .predictive_law import PredictiveLaw
from .problem.own_terms import Constraints, Cost, GivenTerms, OwnTerms, own_terms, size_of_costs
from .problem.tuning import GivenWeights, Tuning
from .solvers.daqp import QuadraticProgram
from .solvers.descent import Descent
from .solvers.flats import Flats
from .solvers.ipopt import Ipopt
from .solvers.local import LocalSearch, Try
from .solvers.method import Budget
from .solvers.nonlinear import NonlinearSolver
from .solvers.nonlinear_program import WholeProblem
from .solvers.nudges import Nudges
from .solvers.planner import Planner
from .solvers.quasi_newton import MOST_MOVES, QuasiNewton
from .solvers.sqp import GaussNewton
from .solvers.steady_tie import SteadyTie
from .solvers.trials import Trials
from .solvers.unbounded import Unbounded

# Predicted samples, over all steps of a job. Compiling takes about as long as it saves on these, at any size.
SAMPLES_THAT_PAY = 100_000


@settings
class Nonlinear(OnEquations):
    """A controller that predicts with the nonlinear equations themselves.

    Parameters
    ----------
    max_iterations : int, default none
        The most iterations of the solver in one step.
    time_limit : float, in seconds, default none
        A step that reaches this limit or `max_iterations` returns its best move so far, with the status
        "not_converged".
    """

    _: KW_ONLY
    max_iterations: int | None = None
    time_limit: float | None = None

    _MODEL: ClassVar[str] = "nonlinear"

    def build(self) -> ControlLaw:
        horizon, _ = self._given_horizons()
        response = replace(nominal_response(self.plant, self.dt, horizon), links=links(self.plant))
        model = self._sampled_model()
        terms = self._given_terms()
        is_batch = self._shrinks() or terms.terminal_cost is not None
        own_cost = size_of_costs(model, response.jumps, terms)
        weights = replace(self._given_weights(), own_cost=own_cost, is_batch=is_batch)
        weights = replace(weights, ignores_own_cost=self._keeps_first_move_weights() and not is_batch)
        tuning = self._choose_tuning(response, weights)
        own = own_terms(model, tuning, terms)
        statement = self._limited_statement(tuning, own.limits)
        statement = replace(statement, extras=len(own.extras), own_costs=own.costs, shrinks=self._shrinks())

        problem = self._checked_problem(statement)
        prediction = Shooting(model, statement, own.extras)
        estimator = self._estimator(EstimationModel(model, prediction.history, prediction.refinement), tuning)
        program = QuadraticProgram(problem.rows.weights, tuning.scaling.may_be_singular)
        planner = Planner(problem, program, accuracy=0.0 if model.is_exact else USUAL_ERROR)
        tie = self._tie(problem, prediction, estimator.feedback if isinstance(estimator, OpenLoop) else None)
        solver = self._solver(planner, prediction, own, tie)
        return PredictiveLaw(estimator, prediction, problem, solver, self._reference(tuning), tie=tie)

    def _ends_at_rest(self) -> bool:
        return not self._shrinks() and super()._ends_at_rest()

    def _solver(self, planner: Planner, prediction: Shooting, own: OwnTerms, tie: SteadyTie | None) -> NonlinearSolver:
        problem = planner.problem
        budget = Budget(prediction, self.max_iterations, self.time_limit)
        trials = Trials(problem, prediction)
        tries = self._tries(planner, prediction, budget, trials, own.have_corners)
        rough_cost = own.costs_have_corners
        may_have_flats = prediction.has_corners or rough_cost
        may_have_saddles = not prediction.is_linear and not self._stops_early_by_design()
        may_be_unbounded = bool(own.costs) and self.move_weights is None and not self._keeps_first_move_weights()
        return NonlinearSolver(
            planner,
            prediction,
            budget,
            LocalSearch(planner, prediction, budget, trials, tries),
            tie=tie,
            flats=Flats(problem, prediction, trials, rough_cost) if may_have_flats else None,
            nudges=Nudges(planner, prediction, trials, rough_cost) if may_have_saddles else None,
            unbounded=Unbounded(problem, prediction, trials) if may_be_unbounded else None,
            one_iteration=self._stops_early_by_design(),
        )

    def _keeps_first_move_weights(self) -> bool:
        return False

    def _pays_to_compile(self, steps: int) -> bool:
        return not self.plant.dynamics.is_linear and steps * self.describe().horizon >= SAMPLES_THAT_PAY

    def _given_terms(self) -> GivenTerms:
        return GivenTerms()

    def _shrinks(self) -> bool:
        return False

    def _tries(
        self, planner: Planner, prediction: Shooting, budget: Budget, trials: Trials, own_corners: bool
    ) -> list[Try]:
        """The quickest method first, and the surer ones behind it."""
        sqp = GaussNewton(planner, prediction, budget)
        ipopt = WholeProblem(planner, prediction, budget, lambda: Ipopt(planner.problem, prediction, budget))
        descent = Try(Descent(planner, prediction, budget, trials), from_simulation=True)
        ipopt_warm = Try(ipopt, from_simulation=False)
        ipopt_simulated = Try(ipopt, from_simulation=True)

        if not self._takes_sqp():
            # IPOPT needs smooth functions. A corner in the equations may never be met, but one in a cost will be.
            if own_corners:
                return [descent, ipopt_warm]
            surer = [ipopt_warm, descent, ipopt_simulated]
            is_small = planner.problem.tuning.horizons.move_count <= MOST_MOVES and not self._shrinks()
            if is_small and not prediction.has_corners and not self._asks_for_ipopt():
                return [Try(QuasiNewton(planner, prediction, budget), from_simulation=False), *surer]
            return surer
        if self.plant.dynamics.linearisation.is_unstable and not (own_corners or prediction.has_corners):
            # A search by simulation crawls where the plant runs away.
            return [Try(sqp, False), Try(sqp, True), ipopt_warm, ipopt_simulated, descent]
        return [Try(sqp, False), descent, ipopt_warm, ipopt_simulated]

    def _takes_sqp(self) -> bool:
        return True

    def _asks_for_ipopt(self) -> bool:
        return False

    def _stops_early_by_design(self) -> bool:
        return False


@built_in("udmc")
@settings
class UDMC(Nonlinear, Corrected):
    """Morshedi's universal DMC: QDMC with the plant's equations in place of its step responses.

    The model runs open loop beside the plant, with QDMC's feedback, so the two differ in their model alone.
    `max_iterations=1` gives DMC with successive linearisation, and `dynamic_matrix` shows the present sensitivities.

    Examples
    --------
    >>> from dmckit.plants import spherical_tank
    >>> controller = UDMC(spherical_tank(), dt=30, prediction_horizon=40)
    >>> str(controller.step({"level": 0.25}, {"level": 0.3}).status)
    'ok'
    """

    def _check_source(self) -> None:
        super()._check_source()
        dynamics = self.plant.dynamics
        modes_last = self.plant.steady or dynamics.is_linear  # those at the start of a batch soon change
        if modes_last and dynamics.linearisation.is_unstable:
            raise InputError("The plant is unstable, so a model that runs open loop beside it runs away. Use NMPC.")

    def _choose_biases(self) -> list[Bias]:
        """They stay 0 unless the model has to be restarted."""
        return [Bias(signal.name, BiasKind.SOURCE, j) for j, signal in enumerate(self.inputs)]

    def _estimator(self, model: EstimationModel, tuning: Tuning) -> ModelBasedEstimator:
        return OpenLoop(model, self.plant, self._choose_feedback(tuning))

    def _stops_early_by_design(self) -> bool:
        return self.max_iterations == 1

    def linear_form(self) -> LinearForm:
        return replace(self._on_step_responses().linear_form(), fixed=False)


@built_in("nmpc")
@settings
class NMPC(Estimating, Nonlinear):
    """Nonlinear MPC with a state estimator. It also holds unstable and stiff plants, and index-1 DAEs.

    Parameters
    ----------
    cost : callable, default none
        Takes the plant's symbols and returns a cost, which is added at each sample: `lambda v: -v.r * v.cB`.
        With `output_weights=0` it replaces the setpoints. For a plant with `steady=False` that is the default.
    constraints : callable, default none
        Returns comparisons by name: `lambda v: {"duty": v.r * v.T <= 2000}`. They have ranks, like output limits.
    terminal_cost : callable, default none
        Like `cost`, but counted once, at the end of the horizon.
    terminal_constraints : callable, default none
        Like `constraints`, but only at the end of the horizon.
    end_time : float, default none
        The end of a batch, counted from the first step. The horizon reaches to it, and shrinks toward it. By default
        the inputs then move at every sample. After that time they stay where they are. In the plant's time unit.
    solver : "gauss-newton" or "ipopt", default "gauss-newton"
        The first is a series of small QPs, and IPOPT takes over where it fails. A batch's cost goes to IPOPT at once.

    Examples
    --------
    >>> from dmckit.plants import exothermic_reactor
    >>> controller = NMPC(exothermic_reactor(), dt=0.05, input_limits=(250, 350))
    >>> str(controller.step({"T": 350, "cA": 0.5}, {"T": 355}).status)
    'ok'
    """

    _: KW_ONLY
    cost: Cost | None = None
    constraints: Constraints | None = None
    terminal_cost: Cost | None = None
    terminal_constraints: Constraints | None = None
    end_time: float | None = None
    solver: str = "gauss-newton"

    if TYPE_CHECKING:
        _is_of_first_release: ClassVar[bool]
        _ignored_setpoints: ClassVar[list[int]]  # the outputs that have none by default, until that has been said

    def _check_source(self) -> None:
        super()._check_source()
        earlier = earlier_outline()
        self._keep(_is_of_first_release=bool(earlier) and MOVE_WEIGHTS not in earlier)
        self._keep(_ignored_setpoints=self._without_setpoint())

    def _keeps_first_move_weights(self) -> bool:
        return self._is_of_first_release

    def _outline(self) -> dict[str, Any]:
        return super()._outline() | ({} if self._is_of_first_release else {MOVE_WEIGHTS: 2})

    def _without_setpoint(self) -> list[int]:
        """Where a batch or a vehicle starts is no goal. So with a cost, only what the user has weighted has one."""
        has_cost = self.cost is not None or self.terminal_cost is not None
        weights = {} if self.output_weights is None else self.output_weights
        if self.plant.steady or not has_cost or not isinstance(weights, Mapping):
            return []
        lengths = [MAX_HORIZON] * len(self.outputs)
        zoned = given_limits(self.output_zones, self.outputs, lengths, "output", "output_zones")
        return [i for i, y in enumerate(self.outputs) if not (y.watched or y.name in weights or i in zoned)]

    def _given_weights(self) -> GivenWeights:
        without_setpoint = [self.outputs[i].name for i in self._without_setpoint()]
        return replace(super()._given_weights(), without_setpoint=without_setpoint)

    def step(
        self,
        outputs: Mapping[str, Any],
        setpoints: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        applied: Mapping[str, Any] | None = None,
        manual: Collection[str] = (),
        *,
        saturated: Mapping[str, str] | None = None,
        switched_off: Collection[str] = (),
    ) -> Move:
        move = super().step(
            outputs, setpoints, disturbances, applied, manual, saturated=saturated, switched_off=switched_off
        )
        if self._ignored_setpoints:
            self._warn_of_ignored_setpoints()
        return move

    def _warn_of_ignored_setpoints(self) -> None:
        for i in [i for i in self._ignored_setpoints if self._readings.setpoints[i] != self.outputs[i].nominal]:
            self._ignored_setpoints.remove(i)
            name = self.outputs[i].name
            warn_of_model(
                f"The setpoint of {name} is not followed: with a cost and steady=False, outputs have weight 0 "
                f"by default. Give output_weights={{'{name}': 1}}."
            )

    def _given_terms(self) -> GivenTerms:
        return GivenTerms(self.cost, self.terminal_cost, self.constraints, self.terminal_constraints)

    def _shrinks(self) -> bool:
        return self.end_time is not None

    def _given_horizons(self) -> tuple[Counts, Counts]:
        if self.end_time is None:
            return super()._given_horizons()
        if self.prediction_horizon is not None:
            message = "With end_time the horizon reaches to that time. Drop prediction_horizon."
            raise UnusedSetting(message, "prediction_horizon")
        samples = number(self.end_time, "end_time", positive=True) / self.dt
        if abs(samples - round(samples)) > TIME_ROUNDING * samples:
            nearest = max(round(samples), 1) * self.dt
            raise InputError(f"end_time must be a multiple of dt ({self.dt:g}), such as {nearest:.12g}.")
        horizon = count(round(samples), "end_time in samples", MAX_HORIZON)
        moves_are_open = self.control_horizon is None and self.move_blocks is None
        return horizon, horizon if moves_are_open else self.control_horizon

    def open_settings(self) -> dict[str, float]:
        settings = super().open_settings()
        return settings if self.end_time is None else {"move_weights": settings["move_weights"]}

    def _takes_sqp(self) -> bool:
        has_only_squares = self.cost is None and self.terminal_cost is None
        return not self._asks_for_ipopt() and has_only_squares

    def _asks_for_ipopt(self) -> bool:
        check_names([self.solver], ("gauss-newton", "ipopt"), "solver")
        return self.solver == "ipopt"
