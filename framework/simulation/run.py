"""One closed-loop run, as users hold it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..checks import InputError
from ..signals import Array
from .estimate_plots import plot_estimates
from .estimates import estimate_columns
from .metrics import measure
from .run_data import RunData
from .scenario import disturbance_profiles, setpoint_profiles
from .trends import plot_trends

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Run(RunData):
    """What one controller did. `simulate` and `compare` make these.

    Attributes
    ----------
    moves : list of Move
        One for each sample, with its status, limits given way, targets and shadow prices.
    stopped : str
        Why the run ended early, or "" if it didn't.

    Examples
    --------
    >>> from dmckit.controllers import PID
    >>> from dmckit.framework import Scenario, simulate
    >>> from dmckit.plants import single_loop
    >>> plant = single_loop()
    >>> scenario = Scenario(40, setpoints=[(0, {"y": 1})])
    >>> run = simulate(plant, PID(plant, dt=1), scenario)
    >>> list(run.table.columns)
    ['time', 'y', 'y.setpoint', 'u', 'load', 'status']
    >>> run.metrics["failed_steps"]
    0
    """

    @cached_property
    def table(self) -> "pd.DataFrame":
        """`time`, each true output, `OUTPUT.setpoint`, each input as applied, each disturbance, and `status`.

        A controller with a state estimator adds `NAME.estimate` and `NAME.std` for each quantity, and `NAME.true`
        where the plant has that quantity and no other column holds it.
        """
        import pandas as pd

        plant = self.plant
        time = self.time
        setpoints = setpoint_profiles(self.scenario, plant)
        disturbances = disturbance_profiles(self.scenario, plant)

        columns: dict[str, Array | list[str]] = {"time": time}
        for signal, values in zip(plant.outputs, self.outputs.T, strict=True):
            columns[signal.name] = values
        for signal, profile in zip(plant.outputs, setpoints, strict=True):
            columns[f"{signal.name}.setpoint"] = profile.sampled(time, self.dt)
        for signal, values in zip(plant.inputs, self.inputs.T, strict=True):
            columns[signal.name] = values
        for signal, profile in zip(plant.disturbances, disturbances, strict=True):
            columns[signal.name] = profile.sampled(time, self.dt)
        columns["status"] = [move.status.value for move in self.moves]
        if self.estimated:
            columns.update(estimate_columns(self.estimated.quantities, columns))
        return pd.DataFrame(columns)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The performance figures, in the layout of metrics.json."""
        return measure(self)

    def plot(self, signals: Sequence[str] | None = None) -> "Figure":
        """Trends of the outputs, inputs and loads, or of the named `signals` only.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> load_study("furnace").run()["feedforward"].plot().savefig("trends.png")
        """
        return plot_trends([self], signals)

    def plot_estimates(self, names: Sequence[str] | None = None) -> "Figure":
        """The estimates with a band of two standard deviations, against the true values.

        `names` picks the estimated quantities to draw. By default it draws at most 12.

        Examples
        --------
        >>> from dmckit.controllers import NMPC
        >>> from dmckit.framework import Scenario, simulate
        >>> from dmckit.plants import spherical_tank
        >>> tank = spherical_tank()
        >>> run = simulate(tank, NMPC(tank, dt=30), Scenario(600, noise=0.001))
        >>> run.plot_estimates(["level"]).savefig("level.png")
        """
        if not self.estimated:
            raise InputError(f"{self.name} has no state estimator, so it has no estimates. Use plot().")
        if not self.estimated.quantities:
            raise InputError(
                f"{self.name} estimates only the inner states of transfer functions. Name a disturbance in `estimate`."
            )
        return plot_estimates(self.time, self.estimated.quantities, self.estimated.model, names)

    def __repr__(self) -> str:
        ending = f"; {self.stopped}" if self.stopped else ""
        return f"<Run {self.name}: {len(self.moves)} samples{ending}>"

    def _repr_html_(self) -> str:
        return str(self.table.to_html(max_rows=10, index=False))
