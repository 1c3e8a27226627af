"""Local step-response models, blended by the value of one signal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ...framework.checks import InputError, check_names, number
from ...framework.models.plant import Plant
from ...framework.models.step_response import StepResponse
from ...framework.signals import Array, names


class Schedule:
    """Models for several operating points. Give it to DMC, QDMC or LDMC in place of one model.

    The predictions of the two nearest models are interpolated by the signal's value at each sample. Outside their
    range the nearest model holds.

    Parameters
    ----------
    signal : str
        An output, an input, or a disturbance that is fed forward.
    models : mapping of the signal's value to StepResponse
    nominal_model : StepResponse, default the middle one
        It gives the nominal values, scales and default settings.
    """

    def __init__(
        self, signal: str, models: Mapping[float, StepResponse], nominal_model: StepResponse | None = None
    ) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            raise InputError("A schedule needs two or more models, by the value of its signal: {0.1: low, 0.4: high}.")
        points = {number(point, "Each point of a schedule"): model for point, model in models.items()}
        self.signal, self.models = signal, dict(sorted(points.items()))
        self.nominal_model = middle = nominal_model or list(self.models.values())[len(points) // 2]
        for point, model in self.models.items():
            if not isinstance(model, StepResponse) or _outline(model) != _outline(middle):
                raise InputError(f"The model at {point:g} must be a StepResponse with the others' dt and signals.")
        self.dt, self.time_unit = middle.dt, middle.time_unit
        self.inputs, self.outputs, self.disturbances = middle.inputs, middle.outputs, middle.disturbances
        check_names([signal], names(self.outputs + self.inputs + self.disturbances), "signal", "schedule")

    @classmethod
    def from_plant(cls, plant: Plant, dt: float, signal: str, points: Sequence[float]) -> Self:
        """Linearisations of a plant, at rest with `signal` at each of the `points`."""
        return cls(signal, local_models(plant, signal, points, lambda p: p.step_response(dt)), plant.step_response(dt))

    def shares(self, value: float) -> Array:
        """The weight of each model at this value of the signal."""
        place = np.interp(value, list(self.models), range(len(self.models)))
        return np.asarray(np.maximum(1 - np.abs(np.arange(len(self.models)) - place), 0))

    def _each(self, method: str, *args: Any, **keywords: Any) -> Self:
        models = {point: getattr(model, method)(*args, **keywords) for point, model in self.models.items()}
        return type(self)(self.signal, models, getattr(self.nominal_model, method)(*args, **keywords))

    def truncated(self, model_horizon: Any) -> Self:
        """The schedule with `StepResponse.truncated` applied to each model."""
        return self._each("truncated", model_horizon)

    def adjusted(self, **changes: Any) -> Self:
        """The schedule with `StepResponse.adjusted` applied to each model."""
        return self._each("adjusted", **changes)

    def __repr__(self) -> str:
        return f"<Schedule on {self.signal} at {', '.join(f'{point:g}' for point in self.models)}; dt = {self.dt:g}>"


def local_models(
    plant: Plant, signal: str, points: Sequence[float], model_of: Callable[[Plant], StepResponse]
) -> dict[float, StepResponse]:
    models = {}
    for point in points:
        place = f"At {signal} = {point}"
        try:
            local = plant.at({signal: point})
            place += f", where {', '.join(f'{u.name} = {u.nominal:.4g}' for u in local.inputs)}"
            models[point] = model_of(local)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return models


def _outline(model: Any) -> Any:
    if isinstance(model, StepResponse):
        return model.dt, names(model.inputs), names(model.outputs), names(model.disturbances)
    return None
