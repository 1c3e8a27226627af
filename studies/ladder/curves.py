"""What the plant's steady states suggest: points for a linear model, transforms and schedules."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ...controllers.estimators.turning_points import Curve, steady_curves
from ...framework.models.plant import Plant
from ...framework.signals import Array, Signal, names, sizes
from ...framework.simulation.move import Goals
from ...framework.simulation.scenario import Scenario
from ..reviews.points import at_rest, demands, outside_limits

SHARES = (1.0, 0.5, 0.75, 0.25)  # of the way from the operating point to each steady state of the scenario
SAME_POINT = 0.08  # of the scenario's range of each signal
MOST_POINTS = 16  # each is a design to try, of the 75 that QDMC gets
SCHEDULE_POINTS = 5  # all models run at every step, and more would hardly bend the blend
BENT = 1.2  # a curve whose slope changes by a smaller factor needs no transform
BEYOND = 10  # spans of a table, over which its ends go on straight, so that no reading falls outside it
DIGITS = 6  # of a point, so that the study file of the choice is easy to read
TABLE_DIGITS = 10  # of a table, whose neighbouring points must stay apart


def _rounded(value: float, digits: int = DIGITS) -> float:
    return float(f"{value:.{digits}g}")


def model_points(plant: Plant, scenario: Scenario, goals: Goals) -> list[dict[str, float]]:
    """Stable steady states inside the limits, along the scenario. Each is given as for `Plant.at`."""
    nominal = plant.nominal
    steered = [y.name for y in plant.outputs if goals.weights.get(y.name) and y.name not in goals.zones]
    signals = steered + names(plant.disturbances)
    start = np.array([nominal[name] for name in signals])
    ends = np.array([[own.get(name, nominal[name]) for name in signals] for _, own in demands(plant, scenario)])
    if not ends.size:
        return []
    spans = np.ptp(np.vstack([start, ends]), axis=0)

    taken = [start]
    points: list[dict[str, float]] = []
    for share, end in product(SHARES, ends):
        if len(points) == MOST_POINTS:
            break
        values = start + share * (end - start)
        if any(np.all(np.abs(values - old) <= SAME_POINT * spans) for old in taken):
            continue
        taken.append(values)
        moved = {name: _rounded(value) for name, value, span in zip(signals, values, spans, strict=True) if span}
        local = at_rest(plant, moved, goals)
        if local is None or outside_limits(local, goals) or local.dynamics.linearisation.is_unstable:
            continue
        held = {name: nominal[name] for name in steered if np.isclose(local.nominal[name], nominal[name], atol=0)}
        points.append(held | moved)
    return points


def schedules(plant: Plant, local_plants: list[Plant], goals: Goals) -> list[tuple[str, tuple[float, ...]]]:
    """On the output, and on the input, that the `local_plants` spread furthest."""
    controlled = [y for y in plant.outputs if y.measured and goals.weights.get(y.name)]
    found = []
    for signals in (controlled, plant.inputs):
        values = np.array([[own.nominal[signal.name] for signal in signals] for own in [plant, *local_plants]])
        spreads = np.ptp(values, axis=0) / sizes(signals)
        if len(spreads) and spreads.max() > SAME_POINT:
            i = int(spreads.argmax())
            points = np.linspace(values[:, i].min(), values[:, i].max(), SCHEDULE_POINTS)
            found.append((signals[i].name, tuple(map(_rounded, points))))
    return found


def transforms(plant: Plant, goals: Goals) -> list[dict[str, list[list[float]]]]:
    """Tables that straighten the steady-state curves: on the inputs, or on the outputs."""
    limits = np.array([goals.limits.get(u.name, (-np.inf, np.inf)) for u in plant.inputs]).T
    curves = [_inside(plant, j, curve, limits[:, j]) for j, curve in enumerate(steady_curves(plant, limits))]
    on_inputs = {}
    on_outputs = {}
    for j, i in _pairs(plant, curves, goals):
        inputs = curves[j][:, 0]
        outputs = curves[j][:, 1 + i]
        slopes = np.diff(outputs) / np.diff(inputs)
        slopes *= np.sign(slopes[0])
        if slopes.min() > 0 and slopes.max() > BENT * slopes.min():
            on_inputs[plant.inputs[j].name] = _table(inputs, outputs)
            on_outputs[plant.outputs[i].name] = _table(outputs, inputs)
    each_alone = [{name: table} for name, table in (on_inputs | on_outputs).items()]
    together = [own for own in (on_inputs, on_outputs) if len(own) > 1]
    return together + each_alone


def _inside(plant: Plant, j: int, curve: Curve, limits: Array) -> Array:
    """Rows of input j and the outputs, rising, up to the first point past each limit."""
    channel = int(np.argmax(plant.equations.sources == j))
    rests = curve.downward[::-1] + curve.upward
    rows = np.array([[rest.point.channels[channel], *rest.outputs] for rest in rests])
    _, distinct = np.unique([_rounded(value) for value in rows[:, 0]], return_index=True)
    rows = rows[distinct]
    low, high = limits
    first = max(int(np.searchsorted(rows[:, 0], low, side="right")) - 1, 0)
    last = int(np.searchsorted(rows[:, 0], high))
    return rows[first : last + 1]


def _pairs(plant: Plant, curves: list[Array], goals: Goals) -> Iterator[tuple[int, int]]:
    """Each input with the controlled output that it moves most, the strongest pair first."""
    weights = np.sqrt([goals.weights.get(y.name, 0.0) for y in plant.outputs]) / sizes(plant.outputs)
    effects = np.array([_effects(u, curve) * weights for u, curve in zip(plant.inputs, curves, strict=True)])
    while effects.max(initial=0) > 0:
        j, i = np.unravel_index(effects.argmax(), effects.shape)
        yield int(j), int(i)
        effects[j] = 0
        effects[:, i] = 0


def _effects(signal: Signal, curve: Array) -> Array:
    """How far each output moves for one size of the input, along its curve."""
    if len(curve) < 3:  # two points show no bend
        return np.zeros(curve.shape[1] - 1)
    return np.asarray(np.ptp(curve[:, 1:], axis=0) * signal.size / np.ptp(curve[:, 0]))


def _table(values: Array, transformed: Array) -> list[list[float]]:
    """It rises in both columns."""
    points = np.column_stack([values, transformed])[np.argsort(values)]
    points[:, 1] *= np.sign(points[-1, 1] - points[0, 1])
    reach = BEYOND * np.ptp(values)
    before = points[0] - reach * (points[1] - points[0]) / (points[1, 0] - points[0, 0])
    after = points[-1] + reach * (points[-1] - points[-2]) / (points[-1, 0] - points[-2, 0])
    return [[_rounded(value, TABLE_DIGITS) for value in point] for point in (before, *points, after)]
