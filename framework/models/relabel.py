"""A plant or a model with other roles or descriptions for its signals."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..checks import InputError, check_names, name_list
from ..signals import Signals, names
from .step_response import StepResponse

if TYPE_CHECKING:
    from .plant import Plant

Model = TypeVar("Model", "Plant", StepResponse)


def relabelled(model: Model, disturbances: Sequence[str], described: Mapping[str, Mapping[str, Any]]) -> Model:
    """The `disturbances` are no longer manipulated. `described` gives fields of `Signal` by name."""
    sources: Signals = model.inputs + model.disturbances
    loads = (*name_list(disturbances, names(sources), "input", "disturbances"), *names(model.disturbances))
    check_names(described, names(sources + model.outputs), "signal", "signals")

    def changed(signals: Signals) -> Signals:
        return tuple(replace(signal, **described.get(signal.name, {})) for signal in signals)

    order = np.argsort([source.name in loads for source in sources], kind="stable")
    sorted_sources, n = changed(tuple(sources[i] for i in order)), len(sources) - len(set(loads))
    groups = {"inputs": sorted_sources[:n], "disturbances": sorted_sources[n:], "outputs": changed(model.outputs)}
    if not n:
        raise InputError("disturbances names every input. Leave at least one to manipulate.")
    if isinstance(model, StepResponse):
        tables = {name: getattr(model, name)[:, order] for name in ("gains", "slopes", "delays")}
        return model._with(model.curves[:, :, order], **tables, **groups)
    for name, fields in described.items():
        if "name" in fields:
            raise InputError(f"signals: only a table's signals can be renamed. {name} has its name in the equations.")
        if "nominal" in fields or ("range" in fields and name in names(model.states)):
            raise InputError(f"signals: the equations fix the range and nominal value of {name}. `at` moves the plant.")
    plant = copy.copy(model)
    vars(plant).update(groups, equations=replace(model.equations, sources=np.argsort(order)[model.equations.sources]))
    return plant
