"""What the predictive controllers share: their settings, in groups, and what they show of a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ..framework.checks import InputError
from ..framework.signals import names, scales
from .base.along import InputLimits, held_on, limits_of_inputs
from .base.answers import Aims, Description, LastStep, NominalDesign
from .base.controller import Controller
from .base.settings import Bands, Blocks, Counts, Numbers, Ranges, Weights, settings, times
from .estimators.feedback import Feedback, Forecast, GivenFeedback, choose_feedback
from .prediction.prediction import Prediction
from .predictive_law import PredictiveLaw
from .problem.checks import check_reach, check_scales, check_whole_size
from .problem.goals import goals_of, guessed_settings, rounded
from .problem.horizons import choose_horizons
from .problem.limits import GivenLimits, Limit, early_limits, output_limits, ranked, steady_limits, with_zones
from .problem.problem import Problem
from .problem.reference import Reference
from .problem.response import Response
from .problem.statement import Statement
from .problem.tuning import GivenWeights, Tuning, choose_tuning
from .problem.view import NO_STEP_YET, ProblemView
from .solvers.steady_tie import SteadyTie

if TYPE_CHECKING:
    import pandas as pd

ZERO_WEIGHT = 0.01  # of the default: what stands in for a move weight of 0, which no factor would change
OTHER_WEIGHTS = ("limit_softness", "cost", "terminal_cost")  # settings whose effect depends on the output weights
WEIGHTS = ("move_weights", "input_weights", *OTHER_WEIGHTS)  # and all that are weighed against those
HORIZONS = ("prediction_horizon", "control_horizon", "move_blocks")  # the guessed weights don't depend on these


@settings
class Predictive(Controller):
    """A controller that plans its moves over a horizon.

    Parameters
    ----------
    prediction_horizon : int, in samples
        P: how far ahead it predicts, for all outputs or by name. By default it covers 90 % of the slowest response.
    control_horizon : int, default 5
        M: the number of moves that it plans, for all inputs or by name.
    move_blocks : sequence of int
        In place of M: the samples for which each move is held, such as [1, 1, 2, 4]. The last holds to the end.
    output_weights : float, default 1, and 0 for watched outputs
        The weight on (error / scale)². If you give no weight at all, missing scales are guessed.
        By name, a weight or a side of a limit may be a sequence along the horizon: by sample for outputs, and by
        move for inputs. Its last value holds on.
    move_weights : float
        The weight on (move / scale)². Higher is calmer.
        By default 2 % of what one move adds to the cost of the errors.
    input_targets : float, default none
        Values that the inputs should rest at, where they are free to. In each input's unit.
    input_weights : float, default 1
        The weight on ((input − target) / scale)², at each sample.
    feedforward : sequence of str
        The disturbances that are measured.
    preview : bool, default False
        The simulator tells it future setpoints and measured disturbances.
    setpoint_filter : float, default 0
        Time constant of the path to a new setpoint, in the plant's time unit.
    restart_filter : bool, default False
        The path of `setpoint_filter` starts from the measurement at each sample.
    """

    _: KW_ONLY
    prediction_horizon: Counts = None
    control_horizon: Counts = None
    move_blocks: Blocks = None
    output_weights: Weights = None
    move_weights: Weights = None
    input_targets: Numbers = None
    input_weights: Numbers = None
    feedforward: Sequence[str] = ()
    preview: bool = False
    setpoint_filter: Numbers = None
    restart_filter: bool = False

    _MODEL: ClassVar[str]  # "linear" or "nonlinear"
    _before_update: ClassVar[tuple[int, PredictiveLaw] | None] = None  # the last step's number, and who made it

    # Building the problem

    def _given_weights(self) -> GivenWeights:
        others = any(getattr(self, name, None) for name in OTHER_WEIGHTS)
        return GivenWeights(
            self.output_weights, self.move_weights, self.input_targets, self.input_weights, others=others
        )

    def _given_horizons(self) -> tuple[Counts, Counts]:
        """P and M."""
        return self.prediction_horizon, self.control_horizon

    def _choose_tuning(self, response: Response, weights: GivenWeights | None = None) -> Tuning:
        prediction_horizon, control_horizon = self._given_horizons()
        weights = weights or self._given_weights()
        horizons = choose_horizons(
            self.inputs,
            self.outputs,
            response,
            prediction_horizon=prediction_horizon,
            control_horizon=control_horizon,
            move_blocks=self.move_blocks,
        )
        limits = limits_of_inputs(self.inputs, self.input_limits, self.move_limits, horizons.moves_per_input)
        return choose_tuning(self.inputs, self.outputs, self.dt, response, horizons, limits, weights)

    def _checked_problem(self, statement: Statement) -> Problem:
        check_whole_size(statement)
        check_reach(statement.tuning, statement.used_outputs)
        is_seen_to = isinstance(self.output_weights, Mapping) or statement.tuning.defaults.guessed
        if not is_seen_to:
            check_scales(statement.tuning)
        return self._new_problem(statement)

    def _new_problem(self, statement: Statement) -> Problem:
        return Problem(statement)

    def _reference(self, tuning: Tuning) -> Reference:
        return Reference(self.outputs, self.dt, tuning.horizons.longest, self.setpoint_filter, self.restart_filter)

    def _tie(self, problem: Problem, prediction: Prediction, feedback: Feedback | None = None) -> SteadyTie | None:
        return SteadyTie(problem, prediction, feedback) if problem.statement.tied_outputs else None

    @property
    def _parts(self) -> PredictiveLaw:
        assert isinstance(self._law, PredictiveLaw)
        return self._law

    def _find_aims(self) -> Aims:
        statement = self._parts.problem.given
        horizons = statement.tuning.horizons
        levels, moves = statement.tuning.input_limits
        goals = replace(goals_of(statement), preview=horizons.longest if self.preview else 0, model=self._MODEL)
        used = np.flatnonzero(statement.used_outputs).tolist()
        return Aims(goals, used, InputLimits(levels[:, horizons.first_moves], moves[:, horizons.first_moves]))

    # The last step

    def _go_on_from(self, other: Self) -> None:
        """The last step's plan stays in view until there is a new one."""
        super()._go_on_from(other)
        if last_law := other._last_law():
            self._keep(_before_update=(self._readings.samples, last_law))

    def reset(self, disturbances: Mapping[str, float] | None = None, at_rest: bool = True) -> None:
        super().reset(disturbances, at_rest)
        self._keep(_before_update=None)

    def _last_law(self) -> PredictiveLaw | None:
        """The law that made the last step."""
        if isinstance(self._law, PredictiveLaw) and self._law.estimate is not None:
            return self._law
        if self._before_update and self._before_update[0] == self._readings.samples:
            return self._before_update[1]
        return None

    def _started_law(self) -> PredictiveLaw:
        law = self._last_law() or self._parts
        if law.estimate is None:
            raise InputError(NO_STEP_YET)
        return law

    @property
    def last_step(self) -> LastStep | None:
        law = self._last_law()
        if law is None or law.estimate is None:
            return super().last_step
        return LastStep(self._readings, self._actuators, law.estimate.outputs, law.estimate.innovations)

    @property
    def tuning(self) -> dict[str, Any]:
        """The horizons and weights in use, defaults included. Of a weight that varies, this is the first."""
        tuning = self._parts.problem.tuning
        horizons = tuning.horizons
        inputs = names(self.inputs)
        weights = tuning.move_weights[horizons.first_moves] * scales(self.inputs) ** tuning.power
        return {
            "prediction_horizon": dict(zip(names(self.outputs), horizons.of_outputs.tolist(), strict=True)),
            "control_horizon": dict(zip(inputs, horizons.moves_per_input, strict=True)),
            "output_weights": dict(self.goals.weights),
            "move_weights": {name: rounded(weight) for name, weight in zip(inputs, weights, strict=True)},
        } | self._guessed_weights()

    def _guessed_weights(self) -> dict[str, dict[str, float]]:
        return guessed_settings(self._parts.problem.statement, with_inputs=self.input_weights is None)

    def replace(self, **changes: Any) -> Self:
        """A new controller at a fresh start. `changes` are the settings that differ, as keywords.

        Weights that came from guessed scales stay when another weight is given, unless `output_weights` is.

        Examples
        --------
        >>> from dmckit.controllers import QDMC
        >>> from dmckit.plants import single_loop
        >>> controller = QDMC(single_loop().step_response(dt=1), move_limits=0.1)
        >>> controller.replace(control_horizon=2).tuning["control_horizon"]
        {'u': 2}
        """
        new_weights = {name for name in WEIGHTS if changes.get(name) is not None}
        is_guessed = isinstance(self._law, PredictiveLaw) and self._law.problem.tuning.defaults.guessed
        if is_guessed and new_weights and "output_weights" not in changes:
            others = {name: value for name, value in changes.items() if name not in new_weights}
            base = super().replace(**others) if set(others) - set(HORIZONS) else self  # another model has other guesses
            changes = base._guessed_weights() | changes
        return super().replace(**changes)

    @property
    def plan(self) -> "pd.DataFrame":
        """The last step's plan: the predicted outputs and the planned inputs, by time from that step."""
        import pandas as pd

        law = self._started_law()
        plan = law.problem.plan
        trajectory = law.prediction.trajectory(plan.moves)
        if trajectory is None:  # the model breaks down along it
            trajectory = np.full_like(law.problem.trajectory, np.nan)
        outputs = trajectory[: law.problem.window.end + 1, : len(self.outputs)]
        inputs = law.problem.inputs + held_on(plan.by_sample().cumsum(axis=0), len(outputs))
        time = pd.Index(np.arange(len(outputs)) * self.dt, name="time")
        return pd.DataFrame(np.hstack([outputs, inputs]), time, names(self.outputs + self.inputs))

    @property
    def prediction_errors(self) -> dict[str, float]:
        """The last measurements, less what had been predicted for them a sample before. NaN where they were bad."""
        estimate = self._started_law().estimate
        assert estimate is not None
        return dict(zip(names(self.outputs), estimate.innovations.tolist(), strict=True))

    @property
    def dynamic_matrix(self) -> "pd.DataFrame":
        """The effect of each move (input, sample) on each output (output, sample), in engineering units.

        For a nonlinear or scheduled model it is that of the last step.
        """
        import pandas as pd

        statement = self._parts.problem.statement
        horizons = statement.tuning.horizons
        by_sample = self._parts.prediction.sensitivity.reshape(statement.samples, statement.columns, -1)
        matrix = by_sample[1:, : len(self.outputs)] / statement.tuning.scaling.move_units
        samples = range(1, statement.samples)
        rows = pd.MultiIndex.from_product([names(self.outputs), samples], names=["output", "sample"])
        moved = np.array(names(self.inputs))[horizons.move_inputs]
        columns = pd.MultiIndex.from_arrays([moved, horizons.move_times], names=["input", "sample"])
        return pd.DataFrame(matrix.swapaxes(0, 1).reshape(len(rows), -1), rows, columns)

    @property
    def problem(self) -> ProblemView:
        """A read-only view: cost and constraints as CasADi expressions, and the last step's matrices by name."""
        law = self._last_law()
        if law is None:
            return ProblemView(self._parts.problem, self._parts.prediction, None)
        return ProblemView(law.problem, law.prediction, law.linearised())

    # What the tools ask

    def describe(self) -> Description:
        tuning = self._parts.problem.tuning
        return replace(
            super().describe(),
            horizon=tuning.horizons.longest,
            longest_wait=int(tuning.response.first.max()),
            nominal_design=self._nominal_design,
            narrow_dead_band=tuning.narrow_dead_band,
        )

    def _nominal_design(self) -> NominalDesign:
        raise NotImplementedError

    def open_settings(self) -> dict[str, float]:
        return {"move_weights": 10, "prediction_horizon": 0.5, "control_horizon": 0.5}

    def calmer(self, factor: float) -> Self:
        given = self.settings
        weights = self.tuning["move_weights"]
        if isinstance(given.get("move_weights"), Mapping):
            weights |= given["move_weights"]  # those may vary along the horizon
        if zeros := [name for name, weight in weights.items() if not np.any(weight)]:
            unset = {name: None for name in ("move_weights", "diagonal_factor") if name in given}
            defaults = self.replace(**unset).tuning["move_weights"]
            weights |= {name: ZERO_WEIGHT * defaults[name] for name in zeros}
        power = self._parts.problem.tuning.power
        return self.replace(move_weights=times(weights, factor ** (power / 2)))


@settings
class Squares(Predictive):
    """A controller whose cost is a sum of squares.

    Parameters
    ----------
    diagonal_factor : float, default 1
        Cutler's move suppression: multiplies the diagonal of AᵀΓA. With it, the default move weight is 0.
    """

    _: KW_ONLY
    diagonal_factor: float | None = None

    def _given_weights(self) -> GivenWeights:
        return replace(super()._given_weights(), diagonal_factor=self.diagonal_factor)

    def calmer(self, factor: float) -> Self:
        if self.diagonal_factor is None or self.diagonal_factor == 1:
            return super().calmer(factor)
        move_weights = None if self.move_weights is None else times(self.move_weights, factor)
        return self.replace(diagonal_factor=1 + (self.diagonal_factor - 1) * factor, move_weights=move_weights)


@settings
class Limited(Predictive):
    """A controller that keeps limits on its outputs.

    Parameters
    ----------
    output_limits : (low, high), default none
        In each output's unit. They hold whenever they can, also just after a move and at the plan's steady state.
    rate_limits : float or (most down, most up), default none
        Limits on how fast an output changes, in its unit per time unit.
    error_bands : float or (most below, most above), default none
        Limits on an output less its setpoint, in the output's unit.
    output_zones : (low, high), default none
        In place of a setpoint: only the distance from the zone counts as an error. In the output's unit.
    limits_start : int
        The first sample at which an output's limits apply, strictly. By default they apply past the dead time and
        any inverse response, and an output that is found over a limit comes back calmly.
    limit_softness : float, default 0
        Above 0 the limit is a cost, (excess / scale)² / softness. By output, or by limit: "C2 high", "C2 rate".
    limit_ranks : float, default 1
        When not all limits can hold, those of a lower rank give way first. By output or by limit.
    """

    _: KW_ONLY
    output_limits: Ranges = None
    rate_limits: Bands = None
    error_bands: Bands = None
    output_zones: Ranges = None
    limits_start: Counts = None
    limit_softness: Numbers = None
    limit_ranks: Numbers = None

    def _limited_statement(self, tuning: Tuning, own_limits: Sequence[Limit] = ()) -> Statement:
        given = GivenLimits(
            output_limits=self.output_limits,
            rate_limits=self.rate_limits,
            error_bands=self.error_bands,
            limits_start=self.limits_start,
            limit_softness=self.limit_softness,
            limit_ranks=self.limit_ranks,
        )
        limits = [*output_limits(tuning, given), *own_limits]
        tuning, zones = with_zones(tuning, self.output_zones)
        limits = ranked(limits, self.outputs, tuning.power, given)
        lasting = steady_limits(limits) + early_limits(tuning, limits)
        return Statement(tuning, zones + limits + (lasting if lasting and self._ends_at_rest() else []))

    def _ends_at_rest(self) -> bool:
        """Whether a plan has a steady state, which must then keep the limits too."""
        return True

    def describe(self) -> Description:
        return replace(super().describe(), keeps_output_limits=True)


@settings
class Corrected(Predictive):
    """A controller whose model runs beside the plant, and whose predictions are corrected by the residual.

    Parameters
    ----------
    feedback : str or callable, default "constant"
        "constant" keeps the last residual, "filter" smooths it, and "forecast" carries its last change on.
        "observer" and "kalman" track a load that comes through a lag. A function gets the past residuals
        (sample, output) and P, and returns their forecast (P, output) or one value for each output.
    feedback_time : float, default 4 samples
        Time constant of the filter or the observer, in the plant's time unit.
    load_time : float, default the output's slowest time constant
        Time constant through which loads reach an output, for the forecast, the observer and the Kalman filter.
        In the plant's time unit.
    noise_ratio : float, default 3
        For the Kalman filter: the noise of a measurement, over the change of the load in one sample.
    """

    _: KW_ONLY
    feedback: str | Mapping[str, str] | Forecast = "constant"
    feedback_time: Numbers = None
    load_time: Numbers = None
    noise_ratio: Numbers = None

    def _choose_feedback(self, tuning: Tuning) -> Feedback:
        given = GivenFeedback(self.feedback, self.feedback_time, self.load_time, self.noise_ratio)
        return choose_feedback(self.outputs, self.dt, tuning.response, tuning.horizons.longest, given)
