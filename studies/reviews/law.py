"""A controller away from its limits, as a linear law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...controllers import LDMC, PID, QDMC, UDMC, Schedule
from ...controllers.linear.dmc import Linear
from ...controllers.solvers.quadratic import LeastSquares
from ...framework.checks import InputError
from ...framework.signals import Array, names


class NoLinearLaw(InputError):
    """The message says why margins can't be computed."""


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """move(k) = −Σ own[i]·move(k − i) − read·x(k), where x filters each output's residual.

    residual(k) = y(k) − Σ model[i]·move(k − i), and x(k) = keep·x(k − 1) + take·residual(k).
    The sums start at i = 1, and `own` and `model` go on along the line through their last two samples.
    """

    inputs: list[str]
    outputs: list[str]
    dt: float
    own: Array  # (sample, input, input)
    model: Array  # (sample, output, input)
    keep: Array  # (output, state, state)
    take: Array  # (output, state)
    read: Array  # (input, output, state)


def on_step_response(controller: Any) -> Any:
    """The controller at its nominal point: a QDMC with the settings of one that has equations or a schedule."""
    if isinstance(controller, Linear):
        model = controller.model
        return controller.replace(model=model.nominal_model) if isinstance(model, Schedule) else controller
    shared = {key: value for key, value in controller.settings.items() if key in QDMC._setting_names()}
    if not isinstance(controller, UDMC):
        shared.pop("noise_ratio", None)  # the estimator's, which means something else
    return QDMC(controller.plant.step_response(controller.dt), **shared)


def linear_law(controller: Any) -> LinearLaw:
    if isinstance(controller, PID):
        return _of_loops(controller)
    if isinstance(controller, LDMC):
        raise NoLinearLaw("a linear program has no linear law")
    if not isinstance(controller, Linear | UDMC):
        raise NoLinearLaw("its state estimator is no part of the analysis")
    if callable(controller.feedback):
        raise NoLinearLaw("its feedback is a function of your own")
    return _of_predictions(on_step_response(controller))


def step_model(controller: Any) -> Any:
    """The step responses that a linear controller really predicts with."""
    model = controller.model
    return model if controller.model_horizon is None else model.truncated(controller.model_horizon)


def _of_predictions(controller: Any) -> LinearLaw:
    law, model, n = controller._law, step_model(controller), len(controller.inputs)
    tuning, feedback, reference = law.tuning, law.feedback, law.reference
    weights, pulled = tuning.output_weights, np.flatnonzero(tuning.input_weights)
    if not weights.any():
        raise NoLinearLaw("no output follows a setpoint")

    # The residuals of the cost are the errors, then the moves, then the inputs that are pulled to a target.
    solver = LeastSquares(law.problem.weights)
    solver.set_matrices(law.planner.program.cost, law.planner.program.rows)
    first = -solver.gain(np.ones(len(tuning.times), dtype=bool))[tuning.first]
    first = first * tuning.units[:, None] / tuning.cost_unit
    gain = np.zeros((n, *weights.shape))  # (input, sample, output)
    gain[:, weights > 0] = first[:, : np.count_nonzero(weights)] * np.sqrt(weights[weights > 0])
    pull = first[:, first.shape[1] - len(pulled) :] * np.sqrt(tuning.input_weights[pulled])

    length = model.model_horizon + 3
    curves = model.extended(length + tuning.horizon)[:, :, :n]
    own = sum(gain[:, j] @ curves[j : j + length] for j in range(1, tuning.horizon + 1))
    own = own + pull @ np.eye(n)[tuning.owners[pulled]]
    # A reference that restarts from the measurement takes back a part of the error.
    restart = (gain * reference._decay * (reference._poles > 0)).sum(axis=1) * controller.restart_filter
    own = own - restart @ curves[:length]

    level, slope, fade = feedback._level_gain, feedback._slope_gain, feedback._fade
    keep = np.moveaxis(np.array([[1 - level, 1 - level], [-slope, fade * (slope != 0) - slope]]), 2, 0)
    read = np.stack([gain.sum(axis=1) - restart, (gain * feedback._ramp).sum(axis=1)], axis=2)
    signals = names(controller.inputs), names(controller.outputs)
    return LinearLaw(*signals, controller.dt, own, curves[:length], keep, np.column_stack([level, slope]), read)


def _of_loops(controller: PID) -> LinearLaw:
    """The states of a loop are its measurement and its filtered rate, now and a sample ago."""
    inputs, outputs, dt, tuning = names(controller.inputs), names(controller.outputs), controller.dt, controller.tuning
    n, m = len(inputs), len(outputs)
    keep, take, read = np.zeros((m, 4, 4)), np.zeros((m, 4)), np.zeros((n, m, 4))
    for output, source in tuning["loops"].items():
        i, derivative = outputs.index(output), tuning["derivative_times"][output]
        smoothing = derivative / (derivative + 10 * dt)
        keep[i, 1:] = [[1, 0, 0, 0], [-10 * smoothing, 0, smoothing, 0], [0, 0, 1, 0]]
        take[i] = [1, 0, 10 * smoothing, 0]
        terms = np.array([1 + dt / tuning["integral_times"][output], -1, 1, -1])
        read[inputs.index(source), i] = tuning["proportional_gains"][output] * terms
    return LinearLaw(inputs, outputs, dt, np.zeros((3, n, n)), np.zeros((3, m, n)), keep, take, read)
