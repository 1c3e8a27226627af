"""A plant in discrete time, with its dead times as extra states, for tools that have none."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca

from ..checks import MAX_HORIZON, InputError, count
from ..models.equations import split_delays
from ..models.integration import Drive, Integrator
from ..signals import Expr, names
from ..symbolic import Symbols

if TYPE_CHECKING:
    from ..models.plant import Plant


def plant_arguments(plant: "Plant", dt: float) -> dict[str, Any]:
    old, sources = plant.equations, plant.inputs + plant.disturbances
    steps = max(math.ceil(5 * old.speed * dt), 4)
    if old.algebraic or (steps > 200 and not old.is_linear and not old.discrete):
        raise InputError(
            "A stiff or algebraic plant can't be sampled by explicit steps. Lower dt, or keep it as it is."
        )
    whole, switch = split_delays(old.delays, dt)
    acting = whole + (switch > 0)
    count(acting.max(), "The dead time in samples", MAX_HORIZON, least=0)
    past = {
        (i, age): replace(source, name=f"{source.name}[-{age}]", delay=0.0, range=(-math.inf, math.inf))
        for i, source in enumerate(sources)
        for age in range(1, acting[old.sources == i].max(initial=0) + 1)
    }

    def equations(v: Symbols) -> dict[str, Expr]:
        def value(i: int, age: int) -> Expr:
            return v[past[i, age].name if age else sources[i].name]

        x = ca.vertcat(ca.SX(0, 1), *(v[name] for name in names(plant.states)))
        first, last = (ca.vertcat(*map(value, old.sources, ages)) for ages in (acting, whole))
        after = Integrator(old, dt, "explicit", dt / steps).advance(x, Drive(first, last, switch), 0, dt)
        values = ca.vertsplit(ca.vertcat(old.function(x, first)[1], after))
        result = dict(zip(names(plant.outputs + plant.states), values, strict=True))
        return result | {signal.name: value(i, age - 1) for (i, age), signal in past.items()}

    groups = {kind: [replace(s, delay=0.0) for s in getattr(plant, kind)] for kind in ("inputs", "disturbances")}
    return {"equations": equations, "states": [*plant.states, *past.values()], "outputs": plant.outputs, **groups}
