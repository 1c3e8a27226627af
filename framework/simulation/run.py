"""The record of one closed-loop run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..models.motion import Grid
from ..models.plant import Plant
from ..models.step_response import StepResponse
from ..profile import Profile
from ..signals import Array, names
from .metrics import measure
from .move import Goals, Move, Steppable
from .scenario import Scenario, profiles
from .trends import plot_trends

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Trace:
    """Outputs and setpoints at and between the samples, as (point, output), with weights for integrals."""

    time: Array
    weights: Array
    outputs: Array
    setpoints: Array

    @classmethod
    def of(
        cls, grids: list[Grid], values: list[Array], first: Array, setpoints: Sequence[Profile], dt: float, end: float
    ) -> "Trace":
        grids, values = [Grid(*np.zeros((3, 1))), *grids], [first, *values]
        starts = np.repeat(np.maximum(np.arange(-1, len(grids) - 1), 0) * dt, [len(grid.offsets) for grid in grids])
        inner = starts + np.concatenate([grid.inner for grid in grids])
        keep = inner <= end
        return cls(
            (starts + np.concatenate([grid.offsets for grid in grids]))[keep],
            np.concatenate([grid.weights for grid in grids])[keep],
            np.concatenate(values).reshape(-1, len(first))[keep],
            np.column_stack([profile.sampled(inner[keep], 0.0) for profile in setpoints]),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What one controller did. `simulate` and `compare` make these.

    Attributes
    ----------
    table : DataFrame with a row for each sample
    metrics : dict of the performance figures
    moves : the `Move` of each sample, with its status, limits given way, targets and shadow prices
    stopped : why the run ended early, or "" if it didn't
    """

    name: str
    controller: Steppable
    plant: Plant | StepResponse
    scenario: Scenario
    goals: Goals
    dt: float
    outputs: Array
    inputs: Array
    moves: list[Move]
    step_times: Array
    trace: Trace = field(repr=False)
    stopped: str = ""

    @property
    def time(self) -> Array:
        """The time of each sample."""
        return np.arange(len(self.moves)) * self.dt

    @cached_property
    def table(self) -> "pd.DataFrame":
        """`time`, each true output, `OUTPUT.setpoint`, each input as applied, each disturbance, and `status`."""
        import pandas as pd

        plant, time = self.plant, self.time
        setpoints = profiles(self.scenario.setpoints, plant.outputs, "output", "setpoints")
        loads = profiles(self.scenario.disturbances, plant.disturbances, "disturbance", "disturbances")
        labels = names(plant.outputs) + [f"{y.name}.setpoint" for y in plant.outputs]
        labels += names(plant.inputs + plant.disturbances)
        values = [*self.outputs.T, *(p.sampled(time, self.dt) for p in setpoints), *self.inputs.T]
        values += [profile.sampled(time, self.dt) for profile in loads]
        status = [move.status.value for move in self.moves]
        return pd.DataFrame({"time": time, **dict(zip(labels, values, strict=True)), "status": status})

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The performance figures, in the layout of metrics.json."""
        return measure(self)

    def plot(self, signals: Sequence[str] | None = None) -> "Figure":
        """Trends of the outputs, inputs and loads, or of the named `signals` only."""
        return plot_trends([self], signals)

    def __repr__(self) -> str:
        return f"<Run {self.name}: {len(self.moves)} samples{'; ' + self.stopped if self.stopped else ''}>"

    def _repr_html_(self) -> str:
        return str(self.table.to_html(max_rows=10, index=False))
