"""The estimator of UDMC."""

import math

import numpy as np

from ...framework.models.plant import Plant
from ...framework.signals import Array
from ...framework.simulation.move import Move
from ..base.readings import Readings
from ..base.state import State, stored_array, stored_number
from ..prediction.state_bounds import margins
from .estimator import Estimate
from .feedback import Feedback, FilteredFeedback
from .integrators import Integrators
from .model import EstimationModel
from .model_based import ModelBasedEstimator

# The residual, as a share of an output's size, at which the model counts as strayed:
RESIDUAL_NEAR_A_BOUND = 0.02  # little, because the model's gain there is unlike the plant's
RESIDUAL_OF_AN_INTEGRATOR = 0.2  # more, because drift is harmless until the nonlinearity shows

# A state that is usually near its bound, as a purity is, counts as near only within this share of its usual distance.
NEARER_THAN_USUAL = 0.1


class OpenLoop(ModelBasedEstimator):
    """The equations run beside the plant, and never see a measurement. Feedback corrects what they predict.

    There are two exceptions. The model's integrators follow the plant's, which any disturbance moves. And a model that
    is wrong can reach a bound of its states while the plant is well inside. Then it is put where the plant is, and a
    bias on each input holds it there.
    """

    def __init__(self, model: EstimationModel, plant: Plant, feedback: Feedback) -> None:
        super().__init__(model)
        self.feedback = feedback
        dynamics = plant.dynamics
        linear = dynamics.linearisation
        count = int(np.count_nonzero(linear.is_integrator(linear.poles)))
        self._integrators = None
        if count and isinstance(feedback, FilteredFeedback):  # the user's own feedback must see the whole residual
            self._integrators = Integrators(model, count, len(plant.inputs), feedback)
        self._drifts = count > 0 and self._integrators is None and not dynamics.is_linear
        inner = _off_bounds(plant)
        self._bounded = [(i, low, high) for i, (low, high) in enumerate(inner.tolist()) if np.isfinite(inner[i]).any()]

    def take_back(self, output: int) -> None:
        self.feedback.take_back(output)

    def reset(self) -> None:
        super().reset()
        self.feedback.reset()
        if self._integrators:
            self._integrators.share = 1.0

    def update(self, readings: Readings, move: Move) -> Estimate:
        restarted = False
        if readings.samples == 1:
            self._start(readings)
        else:
            last = self.values
            self.values, _ = self._model.predict(last)
            restarted = math.isnan(self.values[0]) or self._has_strayed()
            if restarted:
                self._restart(readings, move, last)
                self.feedback.reset()
        outputs, _ = self._model.measure(self.values)
        correction = self.feedback.update(outputs, readings)
        if self._integrators:
            self.values = self._integrators.follow(self.values)
            outputs, _ = self._model.measure(self.values)
            correction = self._integrators.correction()
        return Estimate(outputs + self.feedback.level, self.feedback.innovations, correction, self.values, restarted)

    def _start(self, readings: Readings) -> None:
        """At the steady state of the inputs, as a step-response model does, if there is a sound one."""
        if not self._model.steady:
            self.values = self._model.start(readings.outputs)
            return
        at_rest = self._model.open_loop_steady_state() if readings.at_rest else None
        if at_rest is not None:
            self.values = at_rest
            if not self._is_near_a_bound():
                return
        self.values = self._model.steady_state(readings.outputs)
        if not readings.at_rest:  # those states, but free to move as the inputs drive them
            self.values[self._model.past.stop :] = 0

    def _has_strayed(self) -> bool:
        near_a_bound = self._is_near_a_bound()
        if not near_a_bound and not self._drifts:
            return False
        allowed = RESIDUAL_NEAR_A_BOUND if near_a_bound else RESIDUAL_OF_AN_INTEGRATOR
        return bool(np.any(np.abs(self.feedback.level) > allowed * self._model.output_sizes))

    def _is_near_a_bound(self) -> bool:
        states = self.values.tolist()
        return any(not low <= states[i] <= high for i, low, high in self._bounded)

    def state(self) -> State:
        state: State = {"values": self.values.tolist(), "feedback": self.feedback.state()}
        if self._integrators:
            state["following"] = self._integrators.share
        return {"tracker": state}

    def restore(self, state: State) -> None:
        self.values = stored_array(state["tracker"], "values", self.values.shape)
        self.feedback.restore(state["tracker"]["feedback"])
        if self._integrators:  # without that key, the whole drift is still in the feedback
            self._integrators.share = stored_number({"following": 0} | state["tracker"], "following")


def _off_bounds(plant: Plant) -> Array:
    """For each state, the (low, high) between which it isn't near a bound."""
    bounds = plant.equations.bounds
    widths = margins(plant.dynamics)[:, None]
    if plant.steady:
        usual_distances = np.abs(bounds - plant.operating_point.states[:, None])
        widths = np.minimum(widths, NEARER_THAN_USUAL * usual_distances)
    return np.asarray(bounds + widths * [1, -1])
