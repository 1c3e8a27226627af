"""The picture and the report of a tuned study."""

import math
from typing import TYPE_CHECKING

from ...framework.plots import line_style, new_figure
from ..reviews.margins import WELL_DAMPED
from ..tuning.robustness import MOST_RINGING
from .comparison import add_trends, setting_text
from .page import Page
from .trade_off import add_frame, draw_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..tuning.tune import TunedStudy


def plot_tuning(result: "TunedStudy") -> "Figure":
    figure, ((ax,),) = new_figure(1, 1, 6.5, 4.2)
    draw_curves(ax, result.curves, list(result.settings), result.study.plant.time_unit)
    for i, (_, chosen) in enumerate(result.curves[result.curves["factor"] == 1].iterrows()):
        ring = {"markersize": 12, "markerfacecolor": "none", "color": line_style(i)["color"]}
        ax.plot(chosen["movement"], chosen["total_iae"], "o", **ring)
    if math.isfinite(budget := result._aims["max_movement"]):
        ax.axvline(budget, color="0.5", linewidth=1, label="max_movement")
    ax.plot([], [], "o", color="0.4", markersize=10, markerfacecolor="none", label="chosen")
    ax.plot([], [], "o", color="0.4", markersize=4, markerfacecolor="white", label="not well damped")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def report(result: "TunedStudy") -> Page:
    study = result.study
    page = Page(f"Tuning: {study.title}", "study.toml is the same study with the tuned settings.")
    page.finding(result.finding)
    page.notes(result.notes)
    page.heading("Error against movement")
    page.text("Along each curve the move weights change by steps of √10, or a PID's gains by steps of a third.")
    page.figure(result.plot(), "Total error against total movement for each controller")
    if any(result.settings.values()):
        page.heading("Tuned settings")
        rows = [(name, key, setting_text(value)) for name, own in result.settings.items() for key, value in own.items()]
        page.table(["controller", "setting", "value"], rows)
    page.heading("Before and after")
    page.text(
        "The rule is Shridhar and Cooper's, or IMC for PID. Under the gain and dead-time errors, a robust loop has a "
        f"peak sensitivity of at most {WELL_DAMPED:g}. Where its law isn't linear, it also moves at most "
        f"{MOST_RINGING:g} times as much as on the right plant (ringing)."
    )
    table = result._shown()
    add_frame(page, table.assign(robust=table["robust"].map({True: "yes", False: "no"})))
    page.heading("Trends with these settings")
    add_trends(page, list(study.run().runs.values()))
    return page
