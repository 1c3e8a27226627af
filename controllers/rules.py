"""Classical rules: first-order fits, relative gains, pairing, and PI settings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..framework.checks import InputError, check_names
from ..framework.models.step_response import StepResponse
from ..framework.signals import Array, names, sizes

RULES = ("imc", "ziegler-nichols")


class FirstOrder(NamedTuple):
    """For an integrating pair, the gain is the slope and the lag is infinite."""

    gain: float
    lag: float
    delay: float


def first_order(model: StepResponse, output: int, source: int) -> FirstOrder:
    """The first-order model with dead time that is nearest to one curve."""
    from scipy.optimize import least_squares

    gain, slope = float(model.gains[output, source]), float(model.slopes[output, source])
    if slope or not gain:
        return FirstOrder(slope, np.inf if slope else 0.0, max(-gain / slope, 0.0) if slope else 0.0)
    curve = model.extended(model.model_horizon + 2)[:, output, source] / gain
    time = np.arange(len(curve)) * model.dt
    early, late = (time[(curve >= share).argmax()] for share in (0.283, 0.632))
    lag = max(1.5 * (late - early), 0.3 * model.dt)
    fit = least_squares(
        lambda p: 1 - np.exp(-np.maximum(time - p[1] * lag, 0) / (p[0] * lag)) - curve,
        [1, max(late / lag - 1, 0.01)],
        bounds=([1e-3, 0], np.inf),
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-12,
    )
    return FirstOrder(gain, float(fit.x[0] * lag), float(fit.x[1] * lag))


def relative_gains(model: StepResponse, outputs: list[int], inputs: list[int]) -> Array:
    """Bristol's array, with slopes in place of gains for integrating outputs."""
    gains = np.where(model.slopes.any(axis=1, keepdims=True), model.slopes, model.gains)[np.ix_(outputs, inputs)]
    gains = gains * sizes(model.inputs)[inputs]
    gains = gains / (np.abs(gains).max(axis=1, keepdims=True) + 1e-300)
    return np.asarray(gains * np.linalg.pinv(gains).T)


def pair_loops(model: StepResponse, loops: Any) -> dict[int, int]:
    """The input of each output that has a loop."""
    outputs, inputs = names(model.outputs), names(model.inputs)
    if loops is None:
        from scipy.optimize import linear_sum_assignment

        steered = [i for i, y in enumerate(model.outputs) if not y.watched] or list(range(len(outputs)))
        relative = relative_gains(model, steered, list(range(len(inputs))))
        rows, columns = linear_sum_assignment(np.abs(np.log(np.maximum(relative, 1e-9))))
        return {steered[i]: int(j) for i, j in zip(rows, columns, strict=True)}
    if not isinstance(loops, Mapping) or not loops:
        raise InputError(f"loops must name an input for each output, such as {{'{outputs[0]}': '{inputs[0]}'}}.")
    check_names(loops, outputs, "output", "loops")
    check_names(loops.values(), inputs, "input", "loops")
    if len(set(loops.values())) < len(loops):
        raise InputError("loops: two outputs share an input. Give each its own.")
    return {outputs.index(output): inputs.index(source) for output, source in loops.items()}


def pi_settings(
    model: StepResponse, loops: dict[int, int], output: int, dt: float, rule: str, speed: float
) -> tuple[float, float]:
    """Gain and integral time of one loop. `speed` is IMC's λ, or NaN for its default."""
    gain, lag, delay = first_order(model, output, loops[output])
    if not gain:
        pair = f"{model.inputs[loops[output]].name}->{model.outputs[output].name}"
        raise InputError(f"{pair} has no steady-state gain, so no rule can tune that loop. Choose other loops.")
    delay, place = max(delay, dt), list(loops).index(output)  # a sampled loop is never quicker than its samples
    relative = abs(float(relative_gains(model, list(loops), list(loops.values()))[place, place]))
    gain *= min(max(relative, 1 / max(relative, 1e-9)), 5)
    rate = gain if np.isinf(lag) else gain / lag
    if rule == "ziegler-nichols":
        return 0.9 / (rate * delay), 3.33 * delay
    if np.isinf(lag):  # Skogestad's form of IMC for an integrator
        span = delay + (max(1.7 * delay, 4 * dt) if np.isnan(speed) else speed)
        return 1 / (rate * span), 4 * span
    return 1 / (rate * (max(1.7 * delay, 0.1 * lag) if np.isnan(speed) else speed)), lag
