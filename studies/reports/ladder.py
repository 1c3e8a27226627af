"""The ladder of a verdict, as a picture and as parts of its report."""

from typing import TYPE_CHECKING

import numpy as np

from ...framework.plots import line_style, new_figure, plain
from .page import Page
from .trade_off import error_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BAR = 0.36  # of the room of a rung
WIDEST = 2.5  # times the baseline's error: a longer bar is cut, or it would squeeze the others
SHOWN = ["rung", "verdict", "total_iae", "movement", "best_iae", "best_movement"]


def short_ladder(ladder: "pd.DataFrame") -> "pd.DataFrame":
    """The main figures of each rung, for a terminal or a notebook."""
    return ladder[SHOWN]


def plot_ladder(ladder: "pd.DataFrame", time_unit: str) -> "Figure":
    """The simplest rung is at the foot."""
    figure, ((left, right),) = new_figure(1, 2, 9.6, 3.9, sharey=True)
    places = np.arange(len(ladder))
    comparisons = (("total_iae", "gain", "at equal movement", -1), ("best_iae", "best_gain", "at its best tuning", 1))
    for i, (error, gain, label, side) in enumerate(comparisons):
        colour = line_style(i)["color"]
        heights = places + side * BAR / 2
        bars = left.barh(heights, ladder[error], BAR, color=colour)
        for bar, verdict in zip(bars, ladder["verdict"], strict=True):
            bar.set_alpha(0.3 if verdict == "can't do the job" else 1)
        right.hlines(heights, ladder[f"{gain}_low"], ladder[f"{gain}_high"], color=colour, linewidth=2)
        right.plot(ladder[gain], heights, "o", color=colour, markersize=5, label=label)

    _mark_rungs(left, ladder)
    longest = ladder[["total_iae", "best_iae"]].max(axis=None)
    if np.isfinite(longest) and longest > 0:
        left.set_xlim(0, 1.05 * min(longest, WIDEST * ladder["best_iae"].median()))
    left.set(xlabel=error_label(time_unit), ylim=(-0.6, len(ladder) - 0.4))
    right.axvline(0, color="0.5", linewidth=1)
    right.set_xlim(left=max(right.get_xlim()[0], -100 * (WIDEST - 1)))
    right.set_xlabel("gain over the baseline (%), with its range")
    for ax in (left, right):
        ax.grid(False, axis="y")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _mark_rungs(ax: "Axes", ladder: "pd.DataFrame") -> None:
    notes = {"choice": "the choice", "can't do the job": "can't do the job", "doesn't apply": "doesn't apply"}
    labels = [
        f"{row.rung}\n({notes[row.verdict]})" if row.verdict in notes else row.rung for row in ladder.itertuples()
    ]
    ax.set_yticks(range(len(ladder)), list(map(plain, labels)), fontsize=9)
    for label, verdict in zip(ax.get_yticklabels(), ladder["verdict"], strict=True):
        label.set(
            weight="bold" if verdict == "choice" else "normal", color="0.5" if verdict == "doesn't apply" else "0.1"
        )


def add_ladder(page: Page, ladder: "pd.DataFrame", time_unit: str) -> None:
    page.heading("The ladder")
    page.text(
        "Each kind of controller is searched for its least error that is still well damped. It is then also calmed to "
        "the movement of the baseline. A range covers a wrong plant, more noise and other weights on the outputs."
    )
    page.figure(plot_ladder(ladder, time_unit), "The error and the gain of each rung")
    headings = {"total_iae": "error at equal movement", "best_iae": "best error", "best_movement": "its movement"}
    headings["money"] = f"cost for each {time_unit or 'time unit'}"
    shown = ladder[[*SHOWN, "money", "design", "note"]].dropna(axis=1, how="all")
    page.frame(shown.rename(columns=headings))


def add_outputs(page: Page, outputs: "pd.DataFrame", baseline: str) -> None:
    page.heading("In the plant's own units")
    page.text(
        "The back-off is how far an output goes past its furthest setpoint: toward its limit, or to either side. "
        f"Nearer is how much less that is than under {baseline}: the setpoint could move so much toward the limit. "
        "With a price, that has a worth for each unit of time."
    )
    shown = outputs.dropna(axis=1, how="all")
    page.frame(shown.rename(columns=lambda name: name.replace("back_off", "back-off").replace("_", " ")))
