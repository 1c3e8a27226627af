"""Several runs side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

from ..checks import check_names
from .finding import finding
from .run import Run
from .trends import plot_trends

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. `comparison["QDMC"]` is that controller's `Run`.

    Attributes
    ----------
    runs : mapping of name to Run
        The run of each controller.

    Examples
    --------
    >>> from dmckit.controllers import PID
    >>> from dmckit.framework import Scenario, compare
    >>> from dmckit.plants import single_loop
    >>> plant = single_loop()
    >>> scenario = Scenario(40, setpoints=[(0, {"y": 1})])
    >>> comparison = compare(plant, {"PI": PID(plant, dt=1)}, scenario)
    >>> comparison["PI"]
    <Run PI: 41 samples>
    >>> comparison.metrics.index.tolist()
    ['PI']
    """

    runs: Mapping[str, Run]

    def __getitem__(self, name: str) -> Run:
        check_names([name], self.runs, "controller")
        return self.runs[name]

    @cached_property
    def metrics(self) -> "pd.DataFrame":
        """A row for each controller, and a column for each (metric, signal), as in `metrics["iae"]`."""
        import pandas as pd

        runs = list(self.runs.values())
        rows = [_flat_metrics(run) for run in runs]
        # Runs differ in their columns, such as the limits that gave way, so those of one metric are brought together.
        metric_order = list(runs[0].metrics)
        found = dict.fromkeys(column for row in rows for column in row)
        columns = sorted(found, key=lambda column: metric_order.index(column[0]))
        values = [[row.get(column, math.nan) for column in columns] for row in rows]
        index = pd.Index(list(self.runs), name="controller")
        return pd.DataFrame(values, index=index, columns=pd.MultiIndex.from_tuples(columns))

    @cached_property
    def finding(self) -> list[str]:
        """A few sentences on what the numbers show."""
        return finding(list(self.runs.values()))

    def plot(self, signals: Sequence[str] | None = None) -> "Figure":
        """Overlaid trends of the outputs, inputs and loads, or of the named `signals` only.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> load_study("furnace").run().plot(["outlet"]).savefig("outlet.png")
        """
        return plot_trends(list(self.runs.values()), signals)

    def __repr__(self) -> str:
        return " ".join(self.finding)

    def _repr_html_(self) -> str:
        headline = self.metrics[["total_iae", "total_ise", "movement", "failed_steps"]].droplevel(1, axis=1)
        return f"<p>{escape(repr(self))}</p>{headline.to_html(float_format='{:.4g}'.format)}"


def _flat_metrics(run: Run) -> dict[tuple[str, str], float | str]:
    """A run's figures by (metric, signal). The signal is "" for a figure of the whole run."""
    flat = {}
    for metric, figure in run.metrics.items():
        if metric == "statuses":  # its keys are no signals
            continue
        by_signal = figure if isinstance(figure, dict) else {"": figure}
        for signal, value in by_signal.items():
            flat[metric, signal] = value
    return flat
