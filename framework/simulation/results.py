"""Several runs side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

from ..checks import check_names
from .finding import finding
from .run import Run
from .trends import plot_trends

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. `comparison["QDMC"]` is that controller's `Run`."""

    runs: Mapping[str, Run]

    def __getitem__(self, name: str) -> Run:
        check_names([name], self.runs, "controller")
        return self.runs[name]

    @cached_property
    def metrics(self) -> "pd.DataFrame":
        """A row for each controller, and a column for each (metric, signal), as in `metrics["iae"]`."""
        import pandas as pd

        rows: list[dict[tuple[str, str], Any]] = []
        for run in self.runs.values():
            figures = {key: value for key, value in run.metrics.items() if key != "statuses"}
            nested = {key: value if isinstance(value, dict) else {"": value} for key, value in figures.items()}
            rows.append({(key, signal): value for key, group in nested.items() for signal, value in group.items()})
        order = list(next(iter(self.runs.values())).metrics)
        columns = sorted(dict.fromkeys(column for row in rows for column in row), key=lambda c: order.index(c[0]))
        values = [[row.get(column, float("nan")) for column in columns] for row in rows]
        index = pd.Index(list(self.runs), name="controller")
        return pd.DataFrame(values, index=index, columns=pd.MultiIndex.from_tuples(columns))

    @cached_property
    def finding(self) -> list[str]:
        """A few sentences on what the numbers show."""
        return finding(list(self.runs.values()))

    def plot(self, signals: Sequence[str] | None = None) -> "Figure":
        """Overlaid trends of the outputs, inputs and loads, or of the named `signals` only."""
        return plot_trends(list(self.runs.values()), signals)

    def __repr__(self) -> str:
        return " ".join(self.finding)

    def _repr_html_(self) -> str:
        headline = self.metrics[["total_iae", "total_ise", "movement", "failed_steps"]].droplevel(1, axis=1)
        return f"<p>{escape(repr(self))}</p>{headline.to_html(float_format='{:.4g}'.format)}"
