"""Step-response models of a plant: from its linearisation, or from a step test of its equations."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import MAX_COEFFICIENTS, InputError, count
from ..profile import Profile
from ..signals import Array, nominals, numbers_by_name, numbers_by_pair, sizes
from .curves import asymptotes, pair_delays, rounding, sample_curves, settling_guess
from .motion import EquationMotion, PlantStopped
from .step_response import StepResponse

if TYPE_CHECKING:
    from .plant import Plant

# The default N leaves this much of each curve out. At 0.1 % an aggressive controller shows a bump N samples on.
SETTLED = 1e-4


def step_response(plant: "Plant", dt: float, model_horizon: Any, step_size: Any) -> StepResponse:
    equations, sources = plant.equations, plant.inputs + plant.disturbances
    if equations.is_unstable:
        raise InputError(
            "The plant is unstable at this operating point, so its step response never settles and DMC can't use it. "
            "Use NMPC, which takes the plant itself, or stabilise it with an inner loop first."
        )
    gains, slopes = asymptotes(equations, len(sources), dt)
    steps = numbers_by_name(step_size, sources, "input", "step_size", np.nan)
    if (steps == 0).any():
        raise InputError("step_size can't be zero. Leave it out to get the linearisation.")
    wanted = 0
    if model_horizon is not None:
        lengths = numbers_by_pair(model_horizon, sources, plant.outputs, "model_horizon", 1)
        wanted = count(lengths.max(), "model_horizon", MAX_COEFFICIENTS)

    units = np.outer(sizes(plant.outputs), 1 / sizes(sources))
    n = min(max(settling_guess(equations, dt), wanted), MAX_COEFFICIENTS)
    while True:
        curves = sample_curves(equations, len(sources), dt, n)
        for source in np.flatnonzero(~np.isnan(steps)):
            curves[:, :, source] = tested = _test(plant, int(source), steps[source], dt, n)
            slopes[:, source] = np.where(slopes.any(axis=1), (tested[-1] - tested[-2]) / dt, 0)
            gains[:, source] = tested[-1] - slopes[:, source] * n * dt
        noise = rounding(curves, units, np.where(np.isnan(steps), 1e-11, 1e-9))
        silent = np.abs(curves).max(axis=0) <= noise
        curves[:, silent] = gains[silent] = 0
        gap = np.abs(curves - gains - slopes * np.arange(n + 1)[:, None, None] * dt)
        peak = np.where(slopes != 0, gap.max(axis=0) + np.abs(slopes) * dt, np.abs(curves).max(axis=0))
        needed = int(np.flatnonzero((gap > SETTLED * peak + noise).any(axis=(1, 2))).max(initial=0)) + 1
        # A test's last value stands in for its gain, so it must have been flat for a good while.
        if needed <= (n if np.isnan(steps).all() else 0.7 * n) or (wanted and n == MAX_COEFFICIENTS):
            break
        if n == MAX_COEFFICIENTS:
            raise InputError(
                f"The step response has not settled after {n:,} samples, the limit. Raise dt, or set model_horizon."
            )
        n = min(2 * n, MAX_COEFFICIENTS)
    model = StepResponse(
        curves[: max(needed, wanted) + 1],
        dt,
        inputs=plant.inputs,
        outputs=plant.outputs,
        disturbances=plant.disturbances,
        gains=gains,
        slopes=slopes,
        delays=pair_delays(equations, len(sources)),
        time_unit=plant.time_unit,
    )
    return model if model_horizon is None else model.truncated(model_horizon)


def _test(plant: "Plant", source: int, size: float, dt: float, n: int) -> Array:
    """The response to one step, for each unit of it."""
    equations, signal = plant.equations, (plant.inputs + plant.disturbances)[source]
    loads = [Profile(d.nominal, [(0, d.nominal + size, 0)] if d is signal else []) for d in plant.disturbances]
    motion = EquationMotion(equations, plant.states, nominals(plant.inputs), loads, dt, equations.x0)
    u = nominals(plant.inputs) + size * np.array([u is signal for u in plant.inputs])
    try:
        response = [motion.advance(u)[1][: len(plant.outputs)] for _ in range(n + 1)]
    except PlantStopped as error:
        raise InputError(f"A step of {size:g} in {signal.name} is too large. {error} Lower step_size.") from None
    return np.asarray((np.array(response) - equations.y0) / size)
