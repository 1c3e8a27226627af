"""The cases that show how sure a gain is: wrong plants, and more noise."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...framework.checks import InputError
from ...framework.models.plant import Plant
from ...framework.signals import Array
from ...framework.simulation.finding import listed
from ...framework.simulation.move import Goals
from ..reviews.points import is_steady, visited
from ..tuning.trials import Rig

PARAMETER_ERRORS = (0.1, 0.05, 0.02)  # the first with which the job can still be done
WRONG_PLANTS = 4  # each costs every rung a run or two
MOST_NAMED = 4  # parameters, in the label of such a plant
NOISE = 0.01  # of each output's span in the baseline's run, where the scenario has less


def other_cases(rig: Rig, goals: Goals, spans: Mapping[str, float]) -> dict[str, Rig]:
    """By a label. `spans` are those of the outputs in a run."""
    rig = replace(rig, draws=1)
    cases = {label: replace(rig, plant=plant) for label, plant in _wrong_plants(rig, goals).items()}
    noisier = replace(rig.scenario, noise=_more_noise(rig, spans))
    return cases | {"more noise": replace(rig, scenario=noisier)}


def _more_noise(rig: Rig, spans: Mapping[str, float]) -> dict[str, float]:
    given = rig.scenario.noise
    noise = {}
    for y in rig.plant.outputs:
        if y.measured:
            own = given.get(y.name, 0.0) if isinstance(given, Mapping) else given
            noise[y.name] = max(2 * own, NOISE * spans[y.name])
    return noise


def _wrong_plants(rig: Rig, goals: Goals) -> dict[str, Plant]:
    """Each parameter up or down, in patterns and their opposites. Without any, the gains and the lags."""
    plant = rig.plant
    parameters = {p.name: p.nominal for p in plant.parameters if p.nominal} if isinstance(plant, Plant) else {}
    changed = list(parameters) or ["gains", "lags"]
    reachable = len(visited(plant, rig.scenario, goals))
    plants = {}
    for signs in _patterns(len(changed)):
        for error in PARAMETER_ERRORS:
            wrong = _with_factors(rig, parameters, 1 + error * signs)
            if wrong is not None and len(visited(wrong, rig.scenario, goals)) >= reachable:
                plants[_label(changed, error * signs)] = wrong
                break
    return plants


def _label(changed: list[str], errors: Array) -> str:
    parts = [f"{name} {100 * error:+.0f} %" for name, error in zip(changed, errors, strict=True)]
    return listed(parts, MOST_NAMED)


def _patterns(count: int) -> Iterator[Array]:
    """Signs at random. The first and the last are fixed, so that no two patterns are the same."""
    random = np.random.default_rng(0)
    for i in range(min(WRONG_PLANTS // 2, count)):
        signs = random.choice([-1, 1], count)
        signs[-1] = (-1) ** i
        signs[0] = 1
        yield signs
        yield -signs


def _with_factors(rig: Rig, parameters: Mapping[str, float], factors: Array) -> Plant | None:
    """None if such a plant has no steady state."""
    plant: Plant = rig.plant
    if not parameters:
        with suppress(InputError):
            return plant.adjusted(gain=factors[0], lag=factors[1])
        return None

    values = {name: value * factor for (name, value), factor in zip(parameters.items(), factors, strict=True)}
    same_outputs = {y.name: y.nominal for y in plant.outputs if rig.weights[y.name]} if is_steady(plant) else {}
    for targets in (same_outputs, {}):  # the job stays the same if the plant starts on the same outputs
        with suppress(InputError):
            return plant.at(values | targets)
    return None
