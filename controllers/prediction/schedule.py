"""Local step-response models, blended by the value of one signal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from ...framework.checks import InputError, check_names, number
from ...framework.models.adjustments import ByPair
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
        Two or more, with the same signals and sample time. The values are in the signal's unit.
    nominal_model : StepResponse, default the middle one
        It gives the nominal values, scales and default settings.

    Examples
    --------
    >>> from dmckit.plants import spherical_tank
    >>> schedule = Schedule.from_plant(spherical_tank(), dt=30, signal="level", points=[0.1, 0.2, 0.4])
    >>> schedule.shares(0.3).round(2).tolist()
    [0.0, 0.5, 0.5]
    """

    def __init__(
        self, signal: str, models: Mapping[float, StepResponse], nominal_model: StepResponse | None = None
    ) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            raise InputError("A schedule needs two or more models, by the value of its signal: {0.1: low, 0.4: high}.")
        by_point = {number(point, "Each point of a schedule"): model for point, model in models.items()}
        self.signal = signal
        self.models = dict(sorted(by_point.items()))
        middle = list(self.models.values())[len(self.models) // 2]
        self.nominal_model = nominal = nominal_model or middle
        for point, model in self.models.items():
            if not _are_alike(model, nominal):
                raise InputError(f"The model at {point:g} must be a StepResponse with the others' dt and signals.")

        self.dt = nominal.dt
        self.time_unit = nominal.time_unit
        self.inputs = nominal.inputs
        self.outputs = nominal.outputs
        self.disturbances = nominal.disturbances
        check_names([signal], names(self.outputs + self.inputs + self.disturbances), "signal", "schedule")

    @classmethod
    def from_plant(cls, plant: Plant, dt: float, signal: str, points: Sequence[float]) -> Self:
        """Linearisations of a plant, at its steady state with `signal` at each of the `points`.

        Parameters
        ----------
        plant : Plant
            The nonlinear plant.
        dt : float
            Sample time, in the plant's time unit.
        signal : str
            As for `Schedule`.
        points : sequence of float
            In the signal's unit.

        Examples
        --------
        >>> from dmckit.plants import spherical_tank
        >>> schedule = Schedule.from_plant(spherical_tank(), dt=30, signal="level", points=[0.2, 0.4])
        >>> list(schedule.models)
        [0.2, 0.4]
        """
        models = local_models(plant, signal, points, lambda local: local.step_response(dt))
        return cls(signal, models, plant.step_response(dt))

    def shares(self, value: float) -> Array:
        """The weight of each model at this `value` of the signal, in the signal's unit.

        Examples
        --------
        >>> from dmckit.plants import spherical_tank
        >>> schedule = Schedule.from_plant(spherical_tank(), dt=30, signal="level", points=[0.2, 0.4])
        >>> schedule.shares(0.25).round(2).tolist()
        [0.75, 0.25]
        """
        places = np.arange(len(self.models))
        place = np.interp(value, list(self.models), places)
        return np.asarray(np.maximum(1 - np.abs(places - place), 0))

    def truncated(self, model_horizon: ByPair) -> Self:
        """The schedule with each model cut to `model_horizon` samples, as by `StepResponse.truncated`."""
        return self._with_each(lambda model: model.truncated(model_horizon))

    def adjusted(self, **changes: ByPair) -> Self:
        """The schedule with `StepResponse.adjusted` applied to each model. `changes` are that method's keywords.

        Examples
        --------
        >>> from dmckit.plants import spherical_tank
        >>> schedule = Schedule.from_plant(spherical_tank(), dt=30, signal="level", points=[0.2, 0.4])
        >>> slower = schedule.adjusted(lag=1.2)
        """
        return self._with_each(lambda model: model.adjusted(**changes))

    def _with_each(self, change: Callable[[StepResponse], StepResponse]) -> Self:
        models = {point: change(model) for point, model in self.models.items()}
        return type(self)(self.signal, models, change(self.nominal_model))

    def __repr__(self) -> str:
        points = ", ".join(f"{point:g}" for point in self.models)
        return f"<Schedule on {self.signal} at {points}; dt = {self.dt:g}>"


def local_models(
    plant: Plant, signal: str, points: Sequence[float], model_of: Callable[[Plant], StepResponse]
) -> dict[float, StepResponse]:
    """A model at each of the `points`. An error says at which one it arose."""
    if not plant.steady:
        raise InputError("A schedule needs steady states, and the plant has steady=False. Use NMPC.")
    models = {}
    for point in points:
        place = f"At {signal} = {point}"
        try:
            local = plant.at({signal: point})
            inputs = ", ".join(f"{u.name} = {u.nominal:.4g}" for u in local.inputs)
            place += f", where {inputs}"
            models[point] = model_of(local)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return models


def _are_alike(one: object, other: object) -> bool:
    if not isinstance(one, StepResponse) or not isinstance(other, StepResponse):
        return False
    return (
        one.dt == other.dt
        and names(one.inputs) == names(other.inputs)
        and names(one.outputs) == names(other.outputs)
        and names(one.disturbances) == names(other.disturbances)
    )
