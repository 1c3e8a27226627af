"""The settings that predictive controllers share, in groups."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any

import numpy as np

from ..framework.checks import InputError
from ..framework.signals import names, scales
from .controller import Controller
from .problem.along import held_on
from .settings import BySignal, settings

if TYPE_CHECKING:
    import pandas as pd


@settings
class Predictive(Controller):
    """A controller that plans its moves over a horizon.

    Parameters
    ----------
    prediction_horizon : int, in samples
        P, for all outputs or by name. By default it covers 90 % of the slowest response.
    control_horizon : int, default 5
        M, the number of moves, for all inputs or by name.
    move_blocks : sequence of int
        In place of M: the samples for which each move is held, such as [1, 1, 2, 4]. The last holds to the end.
    output_weights : float, default 1, and 0 for watched outputs
        On (error / scale)². By name, a weight or a side of a limit may be a sequence along the horizon: by sample for
        outputs, and by move for inputs. Its last value holds on.
    move_weights : float
        On (move / scale)². By default 2 % of what one move adds to the cost of the errors.
    input_targets : float, default none
        Values that the inputs should rest at, where they are free to.
    input_weights : float, default 1
        On ((input − target) / scale)², at each sample.
    feedforward : sequence of str
        The disturbances that are measured.
    preview : bool, default False
        The simulator tells it future setpoints and measured disturbances.
    setpoint_filter : float, default 0
        Time constant of the path to a new setpoint.
    restart_filter : bool, default False
        That path starts from the measurement at each sample.
    """

    _: KW_ONLY
    prediction_horizon: BySignal = None
    control_horizon: BySignal = None
    move_blocks: BySignal = None
    output_weights: BySignal = None
    move_weights: BySignal = None
    input_targets: BySignal = None
    input_weights: BySignal = None
    feedforward: Sequence[str] = ()
    preview: bool = False
    setpoint_filter: BySignal = None
    restart_filter: bool = False

    @property
    def tuning(self) -> dict[str, dict[str, Any]]:
        """The horizons and weights in use, defaults included. Of a weight that varies, this is the first."""
        own, outputs, inputs = self._law.tuning, names(self.outputs), names(self.inputs)
        move_weights = own.move_weights[own.first] * scales(self.inputs) ** own.power
        return {
            "prediction_horizon": dict(zip(outputs, own.horizons.tolist(), strict=True)),
            "control_horizon": dict(zip(inputs, np.bincount(own.owners).tolist(), strict=True)),
            "output_weights": dict(self.goals.weights),
            "move_weights": {name: float(f"{w:.12g}") for name, w in zip(inputs, move_weights, strict=True)},
        }

    @property
    def plan(self) -> "pd.DataFrame":
        """The last step's plan: the predicted outputs and the planned inputs, by time from that step."""
        import pandas as pd

        law = self._started()
        outputs, moves = law.prediction(), law.planner.plan
        inputs = law.problem.inputs + held_on(moves.cumsum(axis=0), len(outputs))
        time = pd.Index(np.arange(len(outputs)) * self.dt, name="time")
        return pd.DataFrame(np.hstack([outputs, inputs]), time, names(self.outputs + self.inputs))

    @property
    def prediction_errors(self) -> dict[str, float]:
        """The last measurements, less what had been predicted for them a sample before. NaN where they were bad."""
        return dict(zip(names(self.outputs), self._started().errors.tolist(), strict=True))

    @property
    def dynamic_matrix(self) -> "pd.DataFrame":
        """The effect of each move (input, sample) on each output (output, sample), in engineering units.

        For a nonlinear or scheduled model it is that of the last step.
        """
        import pandas as pd

        problem, tuning, n = self._law.problem, self._law.tuning, len(self.outputs)
        matrix = self._law.planner.dynamic.reshape(tuning.horizon + 1, problem.columns, -1)[1:, :n] / problem.units
        rows = pd.MultiIndex.from_product([names(self.outputs), range(1, len(matrix) + 1)], names=["output", "sample"])
        columns = pd.MultiIndex.from_arrays([np.array(names(self.inputs))[tuning.owners], tuning.times])
        return pd.DataFrame(matrix.swapaxes(0, 1).reshape(len(rows), -1), rows, columns.set_names(["input", "sample"]))

    def _started(self) -> Any:
        if not self._law.planner.started:
            raise InputError("There is no plan yet. Call step() first.")
        return self._law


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


@settings
class Limited(Predictive):
    """A controller that keeps limits on its outputs.

    Parameters
    ----------
    output_limits : (low, high), default none
        They hold exactly whenever they can, also just after a move.
    rate_limits : float or (most down, most up), default none
        On the change of an output per time unit.
    error_bands : float or (most below, most above), default none
        Limits on an output less its setpoint.
    output_zones : (low, high), default none
        In place of a setpoint: only the distance from the zone counts as an error.
    limits_start : int
        The first sample at which an output's limits apply, strictly. By default they apply past the dead time and
        any inverse response, and an output that is found over a limit comes back calmly.
    limit_softness : float, default 0
        Above 0 the limit is a cost, (excess / scale)² / softness. By output, or by limit: "C2 high", "C2 rate".
    limit_ranks : float, default 1
        When not all limits can hold, those of a lower rank give way first. By output or by limit.
    """

    _: KW_ONLY
    output_limits: BySignal = None
    rate_limits: BySignal = None
    error_bands: BySignal = None
    output_zones: BySignal = None
    limits_start: BySignal = None
    limit_softness: BySignal = None
    limit_ranks: BySignal = None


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
        Time constant of the filter or the observer.
    load_time : float, default the output's slowest time constant
        Time constant through which loads reach an output, for the forecast, the observer and the Kalman filter.
    noise_ratio : float, default 3
        For the Kalman filter: the noise of a measurement, over the change of the load in one sample.
    """

    _: KW_ONLY
    feedback: BySignal = "constant"
    feedback_time: BySignal = None
    load_time: BySignal = None
    noise_ratio: BySignal = None
