"""Plans for a plant test, and their trial on a simulated plant."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ..checks import MAX_SAMPLES, InputError, check_names, check_size, count, number, warn_of_model
from ..models.plant import Plant
from ..models.step_response import StepResponse
from ..models.stepper import PlantStopped
from ..signals import Array, Signal, as_signals, names, nominals, numbers_by_name
from ..simulation.scenario import Scenario, draw_noise
from ..simulation.simulator import Simulator
from . import patterns

if TYPE_CHECKING:
    import pandas as pd

USUAL_SAMPLES = 40  # in a settling time: about as many coefficients as a DMC model has
FEWEST_SAMPLES = 4  # with fewer, no curve shows
PRBS_LENGTH = 6  # settling times for each input, and as many again for the noise
REST = 0.5  # settling times before the first move, which show the level and the noise
LARGEST_SEED = 2**53  # a larger one would lose digits in a file
ROUNDING = 1e-9


def design_test(
    amplitudes: Mapping[str, float],
    settling_time: float,
    *,
    dt: float | None = None,
    kind: str = "prbs",
    duration: float | None = None,
    nominal: Mapping[str, float] | None = None,
    plant: Plant | StepResponse | None = None,
    noise: float | Mapping[str, float] = 0.0,
    seed: int = 0,
) -> "pd.DataFrame":
    """Plan a plant test, and run it on a simulated plant if one is given.

    Parameters
    ----------
    amplitudes : mapping by input
        How far each input moves to either side of its nominal value, in its own unit.
    settling_time : float
        Of the slowest response, in the plant's time unit.
    dt : float, default a round number near settling_time / 40
        Sample time, in the plant's time unit.
    kind : "prbs" or "steps", default "prbs"
        "prbs" moves all inputs at once, each by its own stretch of one maximum-length sequence. "steps" moves
        them in turn: up and down for a whole settling time each, then for a half, then for a quarter.
    duration : float, optional
        In the plant's time unit.
        By default about 6 settling times for each input and 6 more with "prbs", and 4.5 for each input with "steps".
        Steps are repeated or shortened to fit.
    nominal : mapping by input, default the plant's nominal values, or 0
        The value that each input moves around, in its own unit. A plant starts at its steady state there.
    plant : Plant or StepResponse, optional
        Its outputs are added to the table. `amplitudes` may name its disturbances too.
    noise : float or mapping by output, default 0
        Standard deviation of white measurement noise, in each output's unit.
    seed : int, default 0
        For the sequence and the noise.

    Returns
    -------
    DataFrame
        `time`, the inputs as held from that time on, and the outputs as read at that time: what `identify` takes.

    Examples
    --------
    >>> from dmckit.plants import single_loop
    >>> test = design_test({"u": 1}, settling_time=20, dt=1, plant=single_loop(), noise=0.01)
    >>> list(test.columns)
    ['time', 'u', 'y']
    """
    import pandas as pd

    _check_plant(plant, noise)
    check_names([kind], ("prbs", "steps"), "kind of test")
    moved = _moved_signals(amplitudes, plant)
    sizes = numbers_by_name(amplitudes, moved, "input", "amplitudes", 0, positive=True)
    centres = numbers_by_name(nominal, moved, "input", "nominal", nominals(moved))
    _check_ranges(moved, centres, sizes)
    settling_time = number(settling_time, "settling_time", positive=True)
    seed = count(seed, "seed", LARGEST_SEED, least=0)
    dt = _sample_time(dt, settling_time)
    samples = _sample_count(kind, len(moved), duration, settling_time, dt)

    settling = settling_time / dt
    rest = math.ceil(REST * settling)
    levels = np.zeros((samples, len(moved)))
    if kind == "prbs":
        levels[rest:] = patterns.prbs(len(moved), samples - rest, settling, seed)
    else:
        levels[rest:] = patterns.steps(len(moved), samples - rest, settling)
    plan = dict(zip(amplitudes, (centres + sizes * levels).T, strict=True))

    table = pd.DataFrame({"time": np.arange(samples) * dt} | plan)
    table.attrs["units"] = {}
    if plant:
        units = {signal.name: signal.unit for signal in (*moved, *plant.outputs)}
        table.attrs["units"] = {"time": plant.time_unit} | units
        plant = _at_rest_on(plant, moved, centres)
        scenario = Scenario(samples * dt, disturbances=_disturbance_changes(plant, plan, dt), noise=noise, seed=seed)
        table[names(plant.outputs)] = _readings(plant, plan, scenario, dt, samples)
    return table


def _check_plant(plant: object, noise: object) -> None:
    if not isinstance(plant, Plant | StepResponse | None):
        raise InputError(f"The plant must be a Plant or a StepResponse, not {plant!r}. Call it if it is a function.")
    if plant is None and noise:
        raise InputError("noise needs a plant whose outputs it is added to. Give a plant, or leave out noise.")
    if isinstance(plant, Plant) and not plant.steady:
        warn_of_model("The plant has steady=False, so the test holds its own drift. `identify` expects a steady state.")


def _moved_signals(amplitudes: Mapping[str, float], plant: Plant | StepResponse | None) -> list[Signal]:
    if not isinstance(amplitudes, Mapping) or not amplitudes:
        raise InputError("Give the amplitudes by input, such as {'steam': 0.5}.")
    signals = plant.inputs + plant.disturbances if plant else as_signals(amplitudes, "inputs")
    known = {signal.name: signal for signal in signals}
    check_names(amplitudes, known, "input", "amplitudes")
    return [known[name] for name in amplitudes]


def _check_ranges(moved: list[Signal], centres: Array, sizes: Array) -> None:
    for signal, centre, size in zip(moved, centres, sizes, strict=True):
        low, high = signal.range
        if centre - size < low or centre + size > high:
            raise InputError(
                f"{signal.name} = {centre:g} ± {size:g} leaves its range {signal.range}. Lower the amplitude."
            )


def _sample_time(given: float | None, settling_time: float) -> float:
    dt = _round_below(settling_time / USUAL_SAMPLES) if given is None else number(given, "dt", positive=True)
    if settling_time < FEWEST_SAMPLES * dt:
        raise InputError(f"dt ({dt:g}) is too long to show a response that settles in {settling_time:g}. Lower dt.")
    return dt


def _round_below(value: float) -> float:
    """The largest of 1, 2, 5, 10, … that isn't above the value."""
    decade = 10.0 ** math.floor(math.log10(value))
    return max(step * decade for step in (1, 2, 5) if step * decade <= value * (1 + ROUNDING))


def _sample_count(kind: str, inputs: int, duration: float | None, settling_time: float, dt: float) -> int:
    if duration is not None:
        duration = number(duration, "duration", least=(inputs + 1) * settling_time)
    elif kind == "prbs":
        duration = PRBS_LENGTH * (inputs + 1) * settling_time
    else:
        duration = patterns.STEPS_LENGTH * inputs * settling_time
    samples = count(np.round(duration / dt), "The number of samples, duration / dt,", MAX_SAMPLES) + 1
    check_size(samples * inputs, "The plan", "Lower duration or raise dt.")
    return samples


def _at_rest_on(plant: Plant | StepResponse, moved: list[Signal], centres: Array) -> Plant | StepResponse:
    """The test's first stretch must show a steady state, or `identify` would take the drift for a response."""
    pairs = zip(moved, centres.tolist(), strict=True)
    elsewhere = {signal.name: centre for signal, centre in pairs if centre != signal.nominal}
    if not elsewhere:
        return plant
    if isinstance(plant, Plant) and plant.steady:
        with suppress(InputError):  # a level has no steady state there
            return plant.at(elsewhere)
    warn_of_model(f"The plant isn't at rest with this nominal {', '.join(elsewhere)}, so the test begins with a drift.")
    return plant


def _disturbance_changes(
    plant: Plant | StepResponse, plan: Mapping[str, Array], dt: float
) -> list[tuple[float, dict[str, float]]]:
    """The simulator takes disturbances from a scenario, and only inputs at each step."""
    changes = []
    for d in plant.disturbances:
        if d.name in plan:
            values = plan[d.name]
            moments = np.flatnonzero(np.diff(values, prepend=d.nominal))
            changes += [(k * dt, {d.name: values[k]}) for k in moments]
    return sorted(changes, key=lambda change: change[0])


def _readings(
    plant: Plant | StepResponse, plan: Mapping[str, Array], scenario: Scenario, dt: float, samples: int
) -> Array:
    """The outputs with their noise, as (sample, output)."""
    noise = draw_noise(scenario, plant.outputs, samples)
    simulator = Simulator(plant, dt, scenario)
    inputs = {name: plan[name].tolist() for name in names(plant.inputs) if name in plan}
    rows = [simulator.outputs]
    try:
        for k in range(samples - 1):
            rows.append(simulator.step({name: values[k] for name, values in inputs.items()}))
    except PlantStopped as error:
        raise InputError(f"The test is too rough for the plant. {error} Lower the amplitudes.") from None
    outputs = np.array([list(row.values()) for row in rows])
    return outputs if noise is None else outputs + noise
