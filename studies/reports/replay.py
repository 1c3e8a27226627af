"""A replay as files: its table, its metrics and its report."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from ...controllers import Controller
from ...framework.files import FilePath, write_csv, write_json
from ...framework.plots import line_style, new_figure, plain, time_label
from ...framework.signals import Array, Signal
from ...framework.simulation.trends import MARKS
from ..online.advice import has_setpoint, time_unit
from ..output import output_folder
from .comparison import MOST_TRENDS, finite_or_null
from .page import Page, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT = 1
STYLES = {
    "recorded": line_style(0),
    "forecast": line_style(1) | {"linestyle": "-", "linewidth": 1.1},
    "command": line_style(2),
    **MARKS,
}
ONE_COLUMN = 3  # signals; more are drawn side by side


class ReplayData(Protocol):
    """What the files and the pictures are made from. A `Replay` has these fields, and describes them."""

    @property
    def controller(self) -> Controller: ...
    @property
    def source(self) -> str: ...
    @property
    def table(self) -> "pd.DataFrame": ...
    @property
    def metrics(self) -> dict[str, dict[str, float]]: ...
    @property
    def horizon(self) -> int: ...


def save_replay(result: ReplayData, finding: Sequence[str], notes: Sequence[str], folder: FilePath) -> None:
    with output_folder(folder) as scratch:
        write_csv(scratch / "replay.csv", result.table)
        metrics = finite_or_null(result.metrics)
        data = {"kind": "replay", "format": FORMAT, "horizon": result.horizon, "metrics": metrics}
        write_json(scratch / "replay.json", data)
        replay_page(result, finding, notes).save(scratch / "report.html")


def _table(result: ReplayData, signals: Sequence[Signal], first: str, titles: dict[str, str]) -> Table:
    rows = [[signal.label, *(result.metrics[key][signal.name] for key in titles)] for signal in signals]
    return [first, *titles.values()], rows


def prediction_table(result: ReplayData) -> Table:
    titles = {key: key.replace("_", " ") for key in ("prediction_error", "forecast_error", "forecast_change")}
    return _table(result, result.controller.outputs if result.horizon else (), "Output", titles)


def advice_table(result: ReplayData) -> Table:
    titles = {"total_move": "total move, as recorded", "command_difference": "command difference"}
    return _table(result, result.controller.inputs, "Input", titles)


def replay_page(result: ReplayData, finding: Sequence[str], notes: Sequence[str]) -> Page:
    controller = result.controller
    length = f"{len(result.table):,} samples of {controller.dt:g} {time_unit(controller)}"
    page = Page(f"Replay of {Path(result.source).name}", f"{type(controller).__name__}, {length}")
    page.finding(finding)
    page.notes(notes)

    page.heading("How well it predicted" if result.horizon else "Outputs")
    if result.horizon:
        page.text(
            "A prediction looks one sample ahead. A forecast starts from a measurement and follows the recorded "
            f"inputs for {result.horizon} samples; the change is how far the output went meanwhile. "
            "All are root mean squares."
        )
        page.table(*prediction_table(result))
    _add_trends(page, result, controller.outputs)
    page.heading("What it would have done")
    page.text(
        "Each command is one move away from the recorded input. The record doesn't answer to the commands, so they "
        "don't add up to a closed loop. The difference is a root mean square."
    )
    page.table(*advice_table(result))
    _add_trends(page, result, controller.inputs)
    return page


def _add_trends(page: Page, result: ReplayData, signals: Sequence[Signal]) -> None:
    pictures = [(plot_replay(result, [signal]), f"Trend of {signal.name}") for signal in signals[:MOST_TRENDS]]
    drawn = {line.get_label() for figure, _ in pictures for line in figure.axes[0].lines}
    page.legend([(label, style) for label, style in STYLES.items() if label in drawn])
    page.figures(pictures)
    if len(signals) > MOST_TRENDS:
        page.text(f"These are the first {MOST_TRENDS}. All are in replay.csv.")


def plot_replay(result: ReplayData, only: Sequence[Signal] = ()) -> "Figure":
    """All signals with a legend, or `only` some without."""
    signals = only or (result.controller.outputs + result.controller.inputs)[:MOST_TRENDS]
    columns = 1 if len(signals) <= ONE_COLUMN else 2
    rows = math.ceil(len(signals) / columns)
    width = 5.6 if only else 4.5 + 3 * columns
    legend_height = 0 if only else 0.4
    figure, axes = new_figure(rows, columns, width, 1.85 * rows + 0.45 + legend_height)
    for i, ax in enumerate(axes.T.flat):
        ax.set_visible(i < len(signals))
        if i < len(signals):
            _draw(ax, signals[i], result)
        ends_a_column = i % rows == rows - 1 or i == len(signals) - 1
        if ends_a_column:
            ax.set_xlabel(time_label(time_unit(result.controller)), fontsize=9.5)
    if not only:
        lines = {line.get_label(): line for ax in axes.flat for line in ax.lines}
        figure.legend(list(lines.values()), list(lines), loc="outside upper center", ncols=5, frameon=False)
    figure.align_ylabels()
    return figure


def _draw(ax: "Axes", signal: Signal, result: ReplayData) -> None:
    ax.set_ylabel(plain(signal.label), fontsize=9.5)
    if signal in result.controller.inputs:
        _draw_held(ax, result, signal.name, "recorded")
        _draw_held(ax, result, f"{signal.name}.command", "command")
    else:
        _draw_output(ax, signal.name, result)
    low, high = ax.get_ylim()
    span = high - low
    for limit in result.controller.goals.limits.get(signal.name, ()):
        if low - span <= limit <= high + span:  # one that is further away would flatten the trend
            ax.axhline(limit, label="limit", zorder=1, **STYLES["limit"])


def _draw_held(ax: "Axes", result: ReplayData, column: str, label: str, zorder: float = 2) -> None:
    table = result.table
    ax.plot(table["time"], table[column], label=label, drawstyle="steps-post", zorder=zorder, **STYLES[label])


def _draw_output(ax: "Axes", name: str, result: ReplayData) -> None:
    time = result.table["time"].to_numpy()
    recorded = result.table[name]
    is_alone = recorded.notna() & recorded.shift(1).isna() & recorded.shift(-1).isna()  # no line would show these
    ax.plot(
        time, recorded, label="recorded", marker=".", markersize=3, markevery=is_alone.tolist(), **STYLES["recorded"]
    )
    if result.horizon:
        forecast = result.table[f"{name}.forecast"].to_numpy()
        ax.plot(*_strokes(time, recorded.to_numpy(), forecast, result.horizon), label="forecast", **STYLES["forecast"])
    if has_setpoint(result.controller, name):
        _draw_held(ax, result, f"{name}.setpoint", "setpoint", zorder=1.5)


def _strokes(time: Array, recorded: Array, forecast: Array, horizon: int) -> tuple[list[float], list[float]]:
    """Each forecast from the measurement that it starts at. NaN parts it from the one before."""
    times = [time[0]]
    values = [forecast[0]]
    for start in range(0, len(time) - 1, horizon):
        later = slice(start + 1, start + 1 + horizon)
        times += [time[start], time[start], *time[later]]
        values += [math.nan, recorded[start], *forecast[later]]
    return times, values
