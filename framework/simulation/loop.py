"""The one closed loop that every controller runs in."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ..checks import MAX_SAMPLES, InputError, check_names, check_size, interval
from ..models.motion import Grid, PlantStopped
from ..models.plant import Plant
from ..models.step_response import StepResponse
from ..profile import Profile
from ..signals import Array, Signals, by_name, names
from ..time_units import time_unit_of
from .move import Goals, Steppable
from .results import Comparison
from .run import Run, Trace
from .scenario import Change, Scenario, by_sample, draw_noise, profiles
from .simulator import Simulator

Progress = Callable[[str, int, int], None]


def simulate(plant: Plant | StepResponse, controller: Steppable, scenario: Scenario) -> Run:
    """Run one controller on a plant, from a fresh start. The plant may differ from the controller's model."""
    name = type(controller).__name__
    return compare(plant, {name: controller}, scenario).runs[name]


def compare(
    plant: Plant | StepResponse,
    controllers: Mapping[str, Steppable],
    scenario: Scenario,
    *,
    output_limits: Any = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run each controller on the same plant and scenario, with the same noise.

    Parameters
    ----------
    plant : Plant or StepResponse
    controllers : mapping of name to controller
        Each is reset first.
    scenario : Scenario
    output_limits : (low, high) or mapping by output, optional
        Limits to judge a controller by where it has none of its own. By default, those of the other controllers.
    progress : callable, optional
        Called now and then with the controller's name, the samples done and the samples in all.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise InputError("Give the controllers by name, such as {'QDMC': QDMC(model)}.")
    if not isinstance(scenario, Scenario):
        raise InputError(f"The scenario must be a Scenario, not {scenario!r}.")
    check_names(
        [u.values["controller"] for u in scenario.updates if "controller" in u.values],
        controllers,
        "controller",
        "updates",
    )
    simulators = {name: Simulator(plant, controller.dt, scenario) for name, controller in controllers.items()}
    times = {name: check_run(plant, name, controller, scenario) for name, controller in controllers.items()}
    # Controllers that sample at the same moment see the same noise, whatever their sample times.
    ticks = {name: np.round(time / scenario.duration * 1e12) for name, time in times.items()}
    moments = np.unique(np.concatenate(list(ticks.values())))
    noise = draw_noise(scenario, plant.outputs, len(moments))
    goals = shared_goals(plant.outputs, list(controllers.values()), output_limits)
    runs = {}
    for name, controller in controllers.items():
        own = None if noise is None else noise[moments.searchsorted(ticks[name])]
        judged = replace(controller.goals, weights=goals.weights, limits=goals.limits | controller.goals.limits)
        runs[name] = _run(name, simulators[name], controller, scenario, times[name], own, judged, progress)
    return Comparison(runs)


def check_run(plant: Plant | StepResponse, name: str, controller: Steppable, scenario: Scenario) -> Array:
    """Refuse what can't be run. Returns the sample times."""
    for kind in ("input", "output", "disturbance"):
        known = set(names(getattr(plant, kind + "s")))
        check_names(names(getattr(controller, kind + "s")), known, kind, f"The plant doesn't fit {name}")
    own = getattr(getattr(controller, "model", None) or getattr(controller, "plant", None), "time_unit", "")
    units = {time_unit_of(unit) for unit in (own, plant.time_unit)}
    if None not in units and len(units) > 1:
        raise InputError(f"The plant's time is in {plant.time_unit}, but that of {name} is in {own}. Use one unit.")
    samples = scenario.duration / controller.dt + 1e-9
    if samples < 1:
        raise InputError(f"duration ({scenario.duration:g}) is shorter than dt ({controller.dt:g}). Raise duration.")
    if samples > MAX_SAMPLES + 1:
        raise InputError(
            f"The run has {samples:,.0f} samples; the limit is {MAX_SAMPLES:,}. Lower duration or raise dt."
        )
    check_size(samples * (10 * len(plant.outputs) + len(plant.inputs)), "The run", "Lower duration or raise dt.")
    profiles(scenario.setpoints, plant.outputs, "output", "setpoints")
    return np.arange(math.floor(samples) + 1) * controller.dt


def shared_goals(outputs: Signals, controllers: list[Steppable], output_limits: Any) -> Goals:
    """One yardstick for all: for each output, the weight and the limits of the first controller that has any."""
    weights: dict[str, float] = {}
    limits: dict[str, tuple[float, float]] = {}
    scale = {y.name: y.scale for y in outputs}
    for controller in reversed(controllers):
        own = controller.goals
        rescaled = {y.name: (scale[y.name] / y.scale) ** 2 for y in controller.outputs}  # its model has its own scales
        weights |= {name: w * rescaled[name] for name, w in own.weights.items() if w or name not in weights}
        limits |= {name: own.limits[name] for name in names(outputs) if name in own.limits}
    for i, pair, where in by_name(output_limits, outputs, "output", "output_limits"):
        limits[outputs[i].name] = interval([np.ravel(side)[-1] for side in pair], where)
    return Goals({y.name: weights.get(y.name, float(not y.watched and not weights)) for y in outputs}, limits)


def _told(
    signals: Signals, courses: list[Profile], wanted: Signals, dt: float, n: int, preview: int
) -> Callable[..., Any]:
    """A function of the sample that gives the values which a controller is told, with or without a preview."""
    times, own = np.arange(n + preview) * dt, set(names(wanted))
    columns = {s.name: course.sampled(times, dt) for s, course in zip(signals, courses, strict=True) if s.name in own}
    if preview:
        return lambda k: {name: values[k : k + preview + 1] for name, values in columns.items()}
    lists = {name: values.tolist() for name, values in columns.items()}
    return lambda k: {name: values[k] for name, values in lists.items()}


def _update(controller: Any, name: str, update: Change) -> None:
    try:
        controller.update(**{key: value for key, value in update.values.items() if key != "controller"})
    except InputError as error:
        raise InputError(f"updates, at time {update.time:g} for {name}: {error}") from None


def _run(
    name: str,
    simulator: Simulator,
    controller: Steppable,
    scenario: Scenario,
    times: Array,
    noise: Array | None,
    goals: Goals,
    progress: Progress | None,
) -> Run:
    plant, dt, n = simulator.plant, simulator.dt, len(times)
    updates = by_sample([u for u in scenario.updates if u.values.get("controller", name) == name], dt)
    if updates:
        controller = copy.copy(controller)
    setpoints = profiles(scenario.setpoints, plant.outputs, "output", "setpoints")
    setpoints_at = _told(plant.outputs, setpoints, controller.outputs, dt, n, goals.preview)
    loads_at = _told(plant.disturbances, simulator._loads, controller.disturbances, dt, n, goals.preview)
    seen = [(y.name, names(plant.outputs).index(y.name)) for y in controller.outputs]
    applied = {u.name: simulator.applied[u.name] for u in controller.inputs}
    rest = {d.name: d.nominal for d in plant.disturbances if d.name in names(controller.disturbances)}
    controller.reset(rest, at_rest=not scenario.initial)

    y, u, moves, seconds = [], [], [], []
    grids: list[Grid] = []
    traces, stopped, manual = [], "", []
    for k in range(n):
        for update in updates.get(k, ()):
            _update(controller, name, update)
        y.append(simulator._motion.y)
        values = (y[-1] if noise is None else y[-1] + noise[k]).tolist()
        measured, loads, wanted = {key: values[i] for key, i in seen}, loads_at(k), setpoints_at(k)
        if scenario.faults:
            measured, loads = simulator.sensed(measured), simulator.sensed(loads)
            manual = [key for key in simulator.manual if key in applied]
        start = perf_counter()
        move = controller.step(measured, wanted, loads, applied, manual)
        seconds.append(perf_counter() - start)
        moves.append(move)
        u.append(simulator._actuate(move.inputs))
        applied = {key: simulator.applied[key] for key in applied} if scenario.faults else move.inputs
        if progress and (k % 16 == 0 or k == n - 1):
            progress(name, k + 1, n)
        if k == n - 1 and times[-1] > scenario.duration - 1e-9 * dt:
            break
        try:
            grid, trace = simulator._advance()
        except PlantStopped as error:
            stopped = str(error)
            break
        grids.append(grid)
        traces.append(trace)
    between = Trace.of(grids, traces, y[0], setpoints, dt, scenario.duration)
    record = np.array(y), np.array(u), moves, np.array(seconds), between, stopped
    return Run(name, controller, plant, scenario, goals, dt, *record)
