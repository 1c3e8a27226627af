"""A simulated plant for loops of one's own."""

from collections.abc import Mapping

from ..models.plant import Plant
from ..models.step_response import StepResponse
from ..signals import names
from .process import Process
from .scenario import Scenario


class Simulator:
    """Steps a plant one sample at a time, for as long as it is asked.

    Parameters
    ----------
    plant : Plant or StepResponse
        It starts at its nominal point.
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
        self._process = Process(plant, dt, scenario)
        self.plant = plant
        self.dt = self._process.dt
        self._output_names = names(plant.outputs)

    @property
    def time(self) -> float:
        """The time of the present sample."""
        return self._process.stepper.sample * self.dt

    @property
    def outputs(self) -> dict[str, float]:
        """The true outputs at the present sample, before the move. One with a `delay` is as it was that long ago."""
        return dict(zip(self._output_names, self._process.stepper.outputs.tolist(), strict=True))

    @property
    def applied(self) -> dict[str, float]:
        """The inputs as the actuators held them during the last sample."""
        return self._process.applied_by_name()

    @property
    def disturbances(self) -> dict[str, float]:
        """The true disturbances at the present sample."""
        courses = zip(self.plant.disturbances, self._process.disturbances, strict=True)
        return {signal.name: profile.at(self.time, self.dt) for signal, profile in courses}

    @property
    def manual(self) -> list[str]:
        """The inputs that a fault has put in manual."""
        return self._process.manual_inputs()

    @property
    def saturated(self) -> dict[str, str]:
        """The inputs that a fault keeps from going further, each with its side: "low" or "high"."""
        return self._process.saturated_inputs()

    def sensed(self, values: Mapping[str, float]) -> dict[str, float]:
        """Outputs or disturbances as the sensors show them: rounded, held or faulty. NaN where there is no sensor.

        `values` are the true values by name, each in its own unit.

        Examples
        --------
        >>> from dmckit.framework import Plant, Signal
        >>> level = Signal("y", resolution=0.1)
        >>> plant = Plant(lambda v: {"y": v.u - v.y}, states=[level], inputs=["u"])
        >>> round(Simulator(plant, dt=1).sensed({"y": 0.27})["y"], 3)
        0.3
        """
        return self._process.sensed(values)

    def step(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """Hold `inputs` for one sample and return the new outputs. Inputs that aren't named stay as they are.

        All values are by name and in engineering units. Raises `PlantStopped` if the plant leaves its physical range.

        Examples
        --------
        >>> from dmckit.framework import Plant
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> round(Simulator(lag, dt=4).step({"u": 1})["y"], 3)
        1.264
        """
        self._process.actuate(inputs)
        self._process.advance()
        return self.outputs
