"""Performance figures of a run."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..profile import Profile
from ..signals import Array, Signal, names, nominals, scales
from .move import Status
from .scenario import profiles

if TYPE_CHECKING:
    from .run import Run

SETTLING_BAND = 0.02


def measure(run: "Run") -> dict[str, Any]:
    plant, trace, goals = run.plant, run.trace, run.goals
    outputs, inputs = names(plant.outputs), names(plant.inputs)
    errors = trace.outputs - trace.setpoints
    for name, zone in goals.zones.items():
        values = trace.outputs[:, outputs.index(name)]
        errors[:, outputs.index(name)] = values - np.clip(values, *zone)
    iae, ise = trace.weights @ np.abs(errors), trace.weights @ errors**2
    movement = np.abs(np.diff(run.inputs, axis=0, prepend=nominals(plant.inputs)[None])).sum(axis=0)
    weights = np.array([goals.weights[name] for name in outputs]) / scales(plant.outputs) ** 2

    setpoints = profiles(run.scenario.setpoints, plant.outputs, "output", "setpoints")
    events = sorted({change.time for change in (*run.scenario.setpoints, *run.scenario.disturbances)})
    steps = [_step_figures(trace.time, trace.outputs[:, i], profile, events) for i, profile in enumerate(setpoints)]

    spans = np.minimum(run.dt, run.scenario.duration - run.time)
    excess = {y.name: _violation(y, run, trace.outputs[:, i], trace.weights) for i, y in enumerate(plant.outputs)}
    excess |= {u.name: _violation(u, run, run.inputs[:, j], spans) for j, u in enumerate(plant.inputs)}
    given_way: dict[str, float] = {}
    for move in run.moves:
        for name, amount in move.given_way.items() if move.given_way else ():
            given_way[name] = max(amount, given_way.get(name, 0.0))
    statuses = Counter(move.status.value for move in run.moves)
    return {
        "total_iae": float(np.sqrt(weights) @ iae),
        "total_ise": float(weights @ ise),
        "movement": float((movement / scales(plant.inputs)).sum()),
        "iae": dict(zip(outputs, iae.tolist(), strict=True)),
        "ise": dict(zip(outputs, ise.tolist(), strict=True)),
        "overshoot": {name: figures[0] for name, figures in zip(outputs, steps, strict=True) if figures},
        "settling_time": {name: figures[1] for name, figures in zip(outputs, steps, strict=True) if figures},
        "total_move": dict(zip(inputs, movement.tolist(), strict=True)),
        "violation": {name: figures[0] for name, figures in excess.items() if figures},
        "violation_time": {name: figures[1] for name, figures in excess.items() if figures},
        "given_way": given_way,
        "targets": run.moves[-1].targets or {},
        "shadow_prices": run.moves[-1].shadow_prices or {},
        "failed_steps": statuses[Status.FAILED],
        "statuses": dict(statuses),
        "median_step_seconds": float(np.median(run.step_times)),
        "worst_step_seconds": float(run.step_times.max()),
        "stopped": run.stopped,
    }


def _step_figures(time: Array, values: Array, setpoint: Profile, events: list[float]) -> tuple[float, float] | None:
    """The largest overshoot in per cent and the longest settling time, over the changes of one setpoint.

    Each change is followed until the next event of the scenario. The time is infinite if it hadn't settled by then.
    """
    figures, before = [], setpoint.start
    for start, target, ramp in setpoint.changes:
        end = next((event for event in events if event > start + ramp), math.inf)
        window = slice(time.searchsorted(start), time.searchsorted(end, side="left"))
        if target != before and len(time[window]):
            error, moments = (values[window] - target) / (target - before), time[window]
            last = np.flatnonzero(np.abs(error) > SETTLING_BAND).max(initial=-1)
            settled = start if last < 0 else math.inf
            if 0 <= last < len(error) - 1:
                settled = np.interp(-SETTLING_BAND, -np.abs(error[last : last + 2]), moments[last : last + 2])
            figures.append((max(100 * float(error.max()), 0.0), float(settled - start)))
        before = target
    return (max(f[0] for f in figures), max(f[1] for f in figures)) if figures else None


def _violation(signal: Signal, run: "Run", values: Array, spans: Array) -> tuple[float, float] | None:
    """The largest excess over a limit or the physical range, and the time spent there."""
    limit = run.goals.limits.get(signal.name, signal.range)
    low, high = max(limit[0], signal.range[0]), min(limit[1], signal.range[1])
    if low == -math.inf and high == math.inf:
        return None
    excess = np.maximum(low - values, values - high)
    excess[excess < 1e-7 * signal.size] = 0  # the solvers' tolerance
    return float(excess.max()), float(spans @ (excess > 0))
