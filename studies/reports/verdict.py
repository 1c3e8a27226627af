"""The pictures and the report of a verdict."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...framework.plots import line_style, new_figure, plain
from ..tuning.contest import NOISE, PAYS, WORTHWHILE
from ..tuning.verdict import LOCAL
from .page import Page
from .trade_off import add_frame, draw_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..tuning.verdict import Verdict

HEADINGS = {"gain": "gain (%)", "noise": "noise (%)", "cost": "time over the first", "total_iae": "total error"}
HEADINGS |= {"prediction_horizon": "P", "control_horizon": "M", "factor": "factor on move weights"}


def plot_verdict(result: "Verdict") -> "Figure":
    figure, (axes,) = new_figure(1, 2, 9.6, 3.7) if result._trio else new_figure(1, 1, 6, 4)
    _draw_scenario(axes[0], result)
    if result._trio:
        _draw_map(axes[1], result, result._trio.udmc)
    return figure


def _draw_scenario(ax: Any, result: "Verdict") -> None:
    order, table = list(result._study.controllers), result.table.set_index("controller")
    draw_curves(ax, result.curves, order, result._study.plant.time_unit)
    if table["movement"].notna().any():
        ax.axvline(table["movement"].max(), color="0.5", linewidth=1, label="equal movement", zorder=1)
    for i, name in enumerate(order):
        ring = {"markersize": 9, "markerfacecolor": "none", "color": line_style(i)["color"]}
        ax.plot(table.loc[name, "movement"], table.loc[name, "total_iae"], "o", **ring)
    ax.set_title("On the scenario, as the move weights vary", fontsize=10)
    ax.legend(frameon=False, fontsize=8.5)


def _draw_map(ax: Any, result: "Verdict", name: str) -> None:
    cells, signal = result.map, result._signal
    points, steps = sorted(cells["point"].unique()), sorted(cells["step"].unique())
    shades = np.zeros((len(steps), len(points)))
    for cell in cells[(cells["controller"] == name) | (cells["verdict"] == "out of reach")].itertuples():
        i, j, measured = steps.index(cell.step), points.index(cell.point), cell.gain == cell.gain
        if measured:
            shades[i, j], text = (
                (0, "≈ 0") if cell.verdict == NOISE else (cell.gain, f"{cell.gain:.0f} %".replace("-", "−"))
            )
        else:
            shades[i, j], text = (
                (50, "linear\nfails") if cell.verdict == PAYS else (0, cell.verdict.replace("of ", "of\n"))
            )
        look = {
            "color": "white" if abs(shades[i, j]) > 40 else "black",
            "weight": "bold" if cell.verdict == PAYS else None,
        }
        ax.text(j, i, text, ha="center", va="center", fontsize=min(10 if measured else 8, 64 / len(points)), **look)
    edges = np.arange(len(points) + 1) - 0.5, np.arange(len(steps) + 1) - 0.5
    ax.pcolormesh(*edges, shades, cmap="PuOr", vmin=-70, vmax=70, edgecolors="white", linewidth=2)
    ax.set_xticks(range(len(points)), [f"{point:g}" for point in points], rotation=90 * (len(points) > 8))
    ax.set_yticks(range(len(steps)), [f"{step:g}" for step in steps])
    ax.set(xlabel=plain(f"operating point: {signal.label}"), ylabel=plain(f"step of {signal.label}"))
    ax.set_title(plain(f"Gain of {name} over the best-tuned QDMC"), fontsize=10)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)


def _figure(draw: Any, *arguments: Any) -> "Figure":
    figure, axes = new_figure(1, 1, 5.4, 3.6)
    draw(axes[0, 0], *arguments)
    return figure


def report(result: "Verdict") -> Page:
    trio, first = result._trio, result.table["controller"][0]
    page = Page(f"Verdict: {result._study.title}", "Is linear control enough? All controllers make the same movement.")
    page.finding(result.finding)
    page.notes(result.notes)
    page.heading("On the study's scenario")
    page.text(
        f"The movement is that of the best-tuned {first}: the least error that is still well damped under errors of "
        "gain and dead time. The move weights of the others are searched for their least error within that movement. "
        "The noise is what a gain must exceed: the 95 % interval over the measurement noise, and at least 2 %."
    )
    page.figures([(_figure(_draw_scenario, result), "Total error against total movement for each controller")])
    shown = ["controller", "total_iae", "movement", "gain", "noise", "verdict", "cost"]
    shown += ["prediction_horizon", "control_horizon", "factor"]

    def add(table: Any) -> None:
        rounded = table.round({"gain": 1, "noise": 1, "cost": 1}).dropna(axis=1, how="all")
        add_frame(page, rounded.rename(columns=HEADINGS | {"cost": f"time ÷ {first}'s"}))

    add(result.table[shown])
    if trio is None:
        return page
    page.heading("By operating point and step size")
    page.text(
        f"Each cell starts at rest, steps toward the middle of the map, and comes back. {trio.linear} keeps its "
        "nominal model and is tuned anew for each cell. ≈ 0 is within the noise. A gain of "
        f"{WORTHWHILE:g} % or more, in bold, is taken to pay. The verdict rests on {trio.udmc}, which differs from "
        f"{trio.linear} in its model alone."
    )
    names = [name for name in (trio.udmc, trio.nmpc, LOCAL) if (result.map["controller"] == name).any()]
    page.figures((_figure(_draw_map, result, name), f"The gain of {name} in each cell") for name in names)
    page.text(f"{trio.udmc} in each cell. map.csv has the other controllers too.")
    add(result.map[result.map["controller"] == trio.udmc][["point", "step", *shown[1:]]])
    return page
