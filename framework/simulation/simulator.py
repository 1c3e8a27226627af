"""A plant with its loads, sensors and actuators, for loops of one's own and for the closed loop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import InputError, check_names, number
from ..models.motion import EquationMotion, Grid, TableMotion
from ..models.plant import Plant
from ..models.step_response import ADJUSTMENTS, StepResponse
from ..signals import Array, names, nominals, numbers_by_name
from .scenario import INPUT_FAULTS, Fault, Scenario, by_sample, profiles


class Simulator:
    """Steps a plant one sample at a time, for as long as it is asked.

    Parameters
    ----------
    plant : Plant or StepResponse
    dt : float
        Sample time, in the plant's time unit.
    scenario : Scenario, optional
        Its disturbances, faults and initial states apply. Noise and setpoints are left to the caller.

    Examples
    --------
    >>> from dmckit.plants import kiln
    >>> simulator = Simulator(kiln(), dt=70)
    >>> round(simulator.step({"KF": 100})["BZ"], 3)
    -3.097
    """

    def __init__(self, plant: Plant | StepResponse, dt: float, scenario: Scenario | None = None) -> None:
        if not isinstance(plant, Plant | StepResponse):
            raise InputError(
                f"The plant must be a Plant or a StepResponse, not {plant!r}. Call it if it is a function."
            )
        self.plant, self.dt = plant, number(dt, "dt", positive=True)
        scenario = scenario or Scenario(self.dt)
        self._loads = profiles(scenario.disturbances, plant.disturbances, "disturbance", "disturbances")
        self._input_names, self._output_names = names(plant.inputs), names(plant.outputs)
        self._position = {name: i for i, name in enumerate(self._input_names)}
        self._u, self._faults = nominals(plant.inputs), scenario.faults
        for fault in self._faults:
            kind = "input" if fault.kind in INPUT_FAULTS else "output or disturbance"
            known = plant.inputs if fault.kind in INPUT_FAULTS else plant.outputs + plant.disturbances
            check_names([fault.signal], names(known), kind, f"faults ({fault.kind})")
        self._frozen: dict[Fault, float] = {}
        plants: dict[int, Any] = {-1: plant}
        motions: dict[int, Any] = {}
        for k, changes in by_sample(scenario.plant_changes, self.dt).items():
            for change in changes:
                plants[k] = _changed(list(plants.values())[-1], change.values)
        if isinstance(plant, Plant):
            start = numbers_by_name(scenario.initial, plant.states, "state", "initial", plant.equations.x0)
            marks = [time + late for time, _, ramp in scenario.setpoints for late in (0, ramp)] + [scenario.duration]
            memory = max(own.equations.delays.max() for own in plants.values())
            for k, own in plants.items():
                motions[k] = EquationMotion(
                    own.equations, own.states, self._u, self._loads, self.dt, start, marks, memory
                )
        elif scenario.initial:
            raise InputError("initial: a step-response model has no states to set. It starts at rest.")
        else:
            motions = {
                k: TableMotion(own, self._u, self._loads, nominals(plant.outputs), self.dt) for k, own in plants.items()
            }
        self._motion: EquationMotion | TableMotion = motions.pop(-1)
        self._later = motions

    @property
    def time(self) -> float:
        """The time of the present sample."""
        return self._motion.k * self.dt

    @property
    def outputs(self) -> dict[str, float]:
        """The true outputs at the present sample, before the move."""
        return dict(zip(self._output_names, self._motion.y.tolist(), strict=True))

    @property
    def applied(self) -> dict[str, float]:
        """The inputs as the actuators held them during the last sample."""
        return dict(zip(self._input_names, self._u.tolist(), strict=True))

    @property
    def disturbances(self) -> dict[str, float]:
        """The true disturbances at the present sample."""
        return {
            d.name: load.at(self.time, self.dt) for d, load in zip(self.plant.disturbances, self._loads, strict=True)
        }

    @property
    def manual(self) -> list[str]:
        """The inputs that a fault has put in manual."""
        return [fault.signal for fault in self._active() if fault.kind == "manual"]

    def _active(self) -> list[Fault]:
        now = (self._motion.k + 1e-9) * self.dt
        return [fault for fault in self._faults if fault.time <= now < fault.until]

    def sensed(self, values: Mapping[str, float]) -> dict[str, float]:
        """Outputs or disturbances as the sensors show them, with their faults."""
        values = dict(values)
        for fault in self._active():
            if fault.signal in values and fault.kind not in INPUT_FAULTS:
                shown = self._frozen.setdefault(fault, values[fault.signal]) if fault.value is None else fault.value
                values[fault.signal] = math.nan if fault.kind == "missing" else shown
        return values

    def step(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """Hold `inputs` for one sample and return the new outputs. Inputs that aren't named stay as they are.

        Raises `PlantStopped` if the plant leaves its physical range.
        """
        self._actuate(inputs)
        self._advance()
        return self.outputs

    def _actuate(self, inputs: Mapping[str, float]) -> Array:
        u = self._u.copy()
        for name, value in inputs.items():
            if name not in self._position or type(value) is not float or not math.isfinite(value):
                if name in names(self.plant.disturbances):
                    raise InputError(f"{name} is a disturbance. Give its course in the Simulator's scenario.")
                check_names([name], self._position, "input")
                value = number(value, f"The input {name}")
            u[self._position[name]] = value
        for fault in self._active() if self._faults else ():
            if fault.kind in INPUT_FAULTS:
                i = self._position[fault.signal]
                u[i] = self._u[i] if fault.value is None else fault.value
        self._u = u
        return np.asarray(u)

    def _advance(self) -> tuple[Grid, Array]:
        if self._motion.k in self._later:
            self._later[self._motion.k].take_over(self._motion)
            self._motion = self._later[self._motion.k]
        return self._motion.advance(self._u)


def _changed(plant: Any, values: Mapping[str, Any]) -> Any:
    check_names(
        values, [*ADJUSTMENTS, *names(getattr(plant, "parameters", ()))], "factor or parameter", "plant_changes"
    )
    if parameters := {name: value for name, value in values.items() if name not in ADJUSTMENTS}:
        plant = plant.at(parameters)
    return plant.adjusted(**{name: value for name, value in values.items() if name in ADJUSTMENTS})
