"""The picture and the report of a tuned study."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...framework.plots import line_style, new_figure
from ...framework.simulation.run import Run
from ..reviews.margins import WELL_DAMPED
from ..tuning.robustness import MOST_RINGING
from .comparison import add_trends
from .page import Page
from .settings import setting_text
from .trade_off import draw_curves

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class TuningData:
    """What the picture and the report show."""

    title: str
    time_unit: str
    settings: dict[str, dict[str, Any]]  # as chosen, by controller
    stages: "pd.DataFrame"  # a row for each controller and stage
    curves: "pd.DataFrame"  # a row for each controller and factor on its move weights
    max_movement: float  # infinite if there is no budget


def stage_table(stages: "pd.DataFrame") -> "pd.DataFrame":
    """The table of stages, less the columns that say nothing."""
    table = stages.dropna(axis=1, how="all")
    return table if table["failure"].any() else table.drop(columns="failure")


def plot_tuning(data: TuningData) -> "Figure":
    figure, ((ax,),) = new_figure(1, 1, 6.5, 4.2)
    draw_curves(ax, data.curves, list(data.settings), data.time_unit)
    chosen = data.curves[data.curves["factor"] == 1]
    for i, point in enumerate(chosen.itertuples()):
        ring = {"markersize": 12, "markerfacecolor": "none", "color": line_style(i)["color"]}
        ax.plot(point.movement, point.total_iae, "o", **ring)
    if math.isfinite(data.max_movement):
        ax.axvline(data.max_movement, color="0.5", linewidth=1, label="max_movement")
    # Empty lines, which only explain the markers in the legend.
    ax.plot([], [], "o", color="0.4", markersize=10, markerfacecolor="none", label="chosen")
    ax.plot([], [], "o", color="0.4", markersize=4, markerfacecolor="white", label="not well damped")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def tuning_page(data: TuningData, runs: Sequence[Run], finding: Sequence[str], notes: Sequence[str]) -> Page:
    """`runs` are those of the study with the tuned settings."""
    page = Page(f"Tuning: {data.title}", "study.toml is the same study with the tuned settings.")
    page.finding(finding)
    page.notes(notes)
    page.heading("Error against movement")
    page.text("Along each curve the move weights change by steps of √10, or a PID's gains by steps of a third.")
    page.figure(plot_tuning(data), "Total error against total movement for each controller")
    if any(data.settings.values()):
        page.heading("Tuned settings")
        rows = [(name, key, setting_text(value)) for name, own in data.settings.items() for key, value in own.items()]
        page.table(["controller", "setting", "value"], rows)
    page.heading("Before and after")
    page.text(
        "The rule is Shridhar and Cooper's, or IMC for PID. Under the gain and dead-time errors, a robust loop has a "
        f"peak sensitivity of at most {WELL_DAMPED:g}. Where its law isn't linear, it also moves at most "
        f"{MOST_RINGING:g} times as much as on the right plant (ringing)."
    )
    table = stage_table(data.stages)
    page.frame(table.assign(robust=table["robust"].map({True: "yes", False: "no"})))
    page.heading("Trends with these settings")
    add_trends(page, runs)
    return page
