"""The pictures and the report of a verdict."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...framework.plots import line_style, new_figure, plain
from ...framework.signals import Signal
from ...framework.simulation.run import Run
from ..tuning.contest import NOISE, OUT_OF_REACH, PAYS, WORTHWHILE, Trio
from .comparison import add_trends
from .ladder import add_ladder, add_outputs
from .page import Page
from .trade_off import draw_curves

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURES = ["total_iae", "movement", "gain", "noise", "verdict", "cost"]
TUNING = ["prediction_horizon", "control_horizon", "factor"]
HEADINGS = {
    "gain": "gain (%)",
    "noise": "noise (%)",
    "total_iae": "total error",
    "prediction_horizon": "P",
    "control_horizon": "M",
    "factor": "factor on move weights",
}

# A cell of the map is shaded by its gain, in per cent.
DARKEST = 70
TOO_DARK_FOR_BLACK_TEXT = 40
SHADE_WHERE_LINEAR_FAILS = 50  # there is no gain to measure, but nonlinear control clearly pays


@dataclass(frozen=True, eq=False)
class VerdictData:
    """What the pictures and the report show."""

    title: str
    time_unit: str
    controllers: list[str]
    scenario: "pd.DataFrame"  # a row for each controller
    curves: "pd.DataFrame"  # a row for each controller and factor on its move weights
    cells: "pd.DataFrame"  # the map: a row for each operating point, step and controller
    signal: Signal  # the output that the map steps
    trio: Trio | None  # None if there is no map


class LadderData(NamedTuple):
    rungs: "pd.DataFrame"
    outputs: "pd.DataFrame"
    baseline: str
    runs: list[Run]  # of the choice and its rivals


def plot_verdict(data: VerdictData) -> "Figure":
    if data.trio is None or data.cells.empty:
        figure, ((left,),) = new_figure(1, 1, 6, 4)
        _draw_scenario(left, data)
    else:
        figure, ((left, right),) = new_figure(1, 2, 9.6, 3.7)
        _draw_scenario(left, data)
        _draw_map(right, data, data.trio.udmc)
    return figure


def _draw_scenario(ax: "Axes", data: VerdictData) -> None:
    table = data.scenario.set_index("controller")
    draw_curves(ax, data.curves, data.controllers, data.time_unit)
    if table["movement"].notna().any():
        ax.axvline(table["movement"].max(), color="0.5", linewidth=1, label="equal movement", zorder=1)
    for i, name in enumerate(data.controllers):
        ring = {"markersize": 9, "markerfacecolor": "none", "color": line_style(i)["color"]}
        ax.plot(table.loc[name, "movement"], table.loc[name, "total_iae"], "o", **ring)
    ax.set_title("On the scenario, as the move weights vary", fontsize=10)
    ax.legend(frameon=False, fontsize=8.5)


def _shade_and_text(gain: float, verdict: str) -> tuple[float, str]:
    """How a cell of the map looks. Its gain is NaN if a controller failed, or the cell is out of reach."""
    if math.isnan(gain):
        if verdict == PAYS:
            return SHADE_WHERE_LINEAR_FAILS, "linear\nfails"
        return 0, verdict.replace("of ", "of\n")
    if verdict == NOISE:
        return 0, "≈ 0"
    return gain, f"{gain:.0f} %".replace("-", "−")


def _draw_map(ax: "Axes", data: VerdictData, name: str) -> None:
    cells = data.cells
    points = sorted(cells["point"].unique())
    steps = sorted(cells["step"].unique())
    shades = np.zeros((len(steps), len(points)))
    shown = (cells["controller"] == name) | (cells["verdict"] == OUT_OF_REACH)
    for cell in cells[shown].itertuples():
        row = steps.index(cell.step)
        column = points.index(cell.point)
        shade, text = _shade_and_text(cell.gain, cell.verdict)
        shades[row, column] = shade
        largest_font = 8 if math.isnan(cell.gain) else 10  # words need more room than a number
        look: dict[str, Any] = {
            "color": "white" if abs(shade) > TOO_DARK_FOR_BLACK_TEXT else "black",
            "weight": "bold" if cell.verdict == PAYS else None,
            "fontsize": min(largest_font, 64 / len(points)),
        }
        ax.text(column, row, text, ha="center", va="center", **look)

    x_edges = np.arange(len(points) + 1) - 0.5
    y_edges = np.arange(len(steps) + 1) - 0.5
    ax.pcolormesh(x_edges, y_edges, shades, cmap="PuOr", vmin=-DARKEST, vmax=DARKEST, edgecolors="white", linewidth=2)
    ax.set_xticks(range(len(points)), [f"{point:g}" for point in points], rotation=90 if len(points) > 8 else 0)
    ax.set_yticks(range(len(steps)), [f"{step:g}" for step in steps])
    ax.set(xlabel=plain(f"operating point: {data.signal.label}"), ylabel=plain(f"step of {data.signal.label}"))
    ax.set_title(plain(f"Gain of {name} over the best-tuned QDMC"), fontsize=10)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)


def _figure(draw: Callable[..., None], *arguments: Any) -> "Figure":
    figure, axes = new_figure(1, 1, 5.4, 3.6)
    draw(axes[0, 0], *arguments)
    return figure


def _add_table(page: Page, table: "pd.DataFrame", labels: list[str], reference: str) -> None:
    """`labels` are the columns that tell the rows apart. Computing time is relative to the `reference` controller."""
    shown = table[[*labels, *FIGURES, *TUNING]].dropna(axis=1, how="all")
    rounded = shown.round({"gain": 1, "noise": 1, "cost": 1})
    page.frame(rounded.rename(columns=HEADINGS | {"cost": f"time ÷ {reference}'s"}))


def verdict_page(
    data: VerdictData, ladder: LadderData | None, decision: Sequence[str], details: Sequence[str], notes: Sequence[str]
) -> Page:
    first = data.trio.linear if data.trio else data.scenario["controller"][0]
    page = Page(f"Verdict: {data.title}", "What is the simplest controller that does this job?")
    page.finding(decision)
    if ladder:
        add_ladder(page, ladder.rungs, data.time_unit)
    if ladder and ladder.runs:
        page.heading(f"{', '.join(run.name for run in ladder.runs)}: each at its best")
        add_trends(page, ladder.runs)
        add_outputs(page, ladder.outputs, ladder.baseline)
    page.heading("What else the runs show")
    for sentence in details:
        page.text(sentence)
    page.notes(notes)

    page.heading("The study's controllers")
    page.text(
        f"The movement is that of the best-tuned {first}: the least error that is still well damped under errors of "
        "gain and dead time. The move weights of the others are searched for their least error within that movement. "
        "The noise is what a gain must exceed: the 95 % interval over the measurement noise, and at least 2 %."
    )
    page.figures([(_figure(_draw_scenario, data), "Total error against total movement for each controller")])
    _add_table(page, data.scenario, ["controller"], first)

    trio = data.trio
    if trio is None or data.cells.empty:
        return page
    page.heading("By operating point and step size")
    page.text(
        f"Each cell starts at rest, steps toward the middle of the map, and comes back. {trio.linear} has the "
        "ladder's model or the nominal one, and is tuned anew for each cell. ≈ 0 is within the noise. A gain of "
        f"{WORTHWHILE:g} % or more, in bold, is taken to pay. The map shows {trio.udmc}, which differs from "
        f"{trio.linear} in its model alone."
    )
    rivals = [name for name in data.cells["controller"].unique() if name != trio.linear]
    page.figures((_figure(_draw_map, data, name), f"The gain of {name} in each cell") for name in rivals)
    page.text(f"{trio.udmc} in each cell. map.csv has the other controllers too.")
    _add_table(page, data.cells[data.cells["controller"] == trio.udmc], ["point", "step"], first)
    return page
