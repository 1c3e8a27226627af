"""Trend plots of runs."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import name_list
from ..plots import line_style, new_figure, plain, time_label
from ..signals import Array, Signal, names
from .move import Status
from .scenario import profiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .run import Run

MARKS: dict[str, dict[str, Any]] = {
    "setpoint": {"color": "#404040", "linestyle": "-", "linewidth": 0.9},
    "limit": {"color": "#737373", "linestyle": (0, (2, 3)), "linewidth": 1.0},
}


def trend_signals(run: "Run") -> list[Signal]:
    """The outputs, the inputs, and the loads that change."""
    changed = {name for change in run.scenario.disturbances for name in change.values}
    return [*run.plant.outputs, *run.plant.inputs, *(d for d in run.plant.disturbances if d.name in changed)]


def plot_trends(runs: Sequence["Run"], wanted: Sequence[str] | None = None, legend: bool = True) -> "Figure":
    plant = runs[0].plant
    known = {signal.name: signal for signal in plant.outputs + plant.inputs + plant.disturbances}
    signals = (
        trend_signals(runs[0]) if wanted is None else [known[n] for n in name_list(wanted, known, "signal", "plot")]
    )
    columns = 1 if len(signals) <= 3 else 2 if len(signals) <= 16 else 4
    rows = math.ceil(len(signals) / columns)
    size = (7.5, 10.5, 0, 18)[columns - 1] if legend else 5.6 * columns, 1.85 * rows + 0.45 + 0.4 * legend
    figure, axes = new_figure(rows, columns, *size, () if legend or len(signals) > 1 else (1.0, 0.25, 0.5, 0.25, 0, 0))
    handles: dict[str, Any] = {}
    for i, ax in enumerate(axes.T.flat):
        if i >= len(signals):
            ax.set_visible(False)
            continue
        handles |= _draw(ax, signals[i], runs)
        if i % rows == rows - 1 or i == len(signals) - 1:
            ax.set_xlabel(time_label(plant.time_unit), fontsize=9.5)
    if legend:
        labels = sorted(handles, key=lambda label: label not in [run.name for run in runs])
        entries = [handles[label] for label in labels], [plain(label) for label in labels]
        figure.legend(*entries, loc="outside upper center", ncols=min(len(labels), 3 + 2 * columns), frameon=False)
        figure.align_ylabels()
    return figure


def _thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """A long record with only the lowest and highest point of each stretch, so that peaks stay."""
    width = len(time) // 2000
    if width < 3:
        return time, values
    stretches = values[: len(values) // width * width].reshape(-1, width)
    starts = np.arange(len(stretches)) * width
    keep = np.unique([0, *(starts + stretches.argmin(axis=1)), *(starts + stretches.argmax(axis=1)), len(time) - 1])
    return time[keep], values[keep]


def _draw(ax: Any, signal: Signal, runs: Sequence["Run"]) -> dict[str, Any]:
    first, handles = runs[0], {}
    plant, duration = first.plant, first.scenario.duration
    ax.set_ylabel(plain(signal.label if len(signal.label) < 24 else signal.label.replace(" (", "\n(")), fontsize=9.5)
    ax.set_title(plain(signal.description), fontsize=9.5, loc="right", color="0.35", pad=3, y=1)
    ax.set_xlim(-0.01 * duration, 1.01 * duration)
    if signal in plant.disturbances:
        load = profiles(first.scenario.disturbances, plant.disturbances, "", "")[plant.disturbances.index(signal)]
        time = np.sort(np.clip([0, duration, *load.times, *(np.array(load.times) - 1e-9 * duration)], 0, duration))
        ax.plot([0, *time], [load.start, *load.sampled(time, 0.0)], color="0.3", linewidth=1.4)
        return {}
    for i, run in enumerate(runs):
        if signal in plant.outputs:
            time, values = run.trace.time, run.trace.outputs[:, names(plant.outputs).index(signal.name)]
        else:
            held = run.inputs[:, names(plant.inputs).index(signal.name)]
            time, values = np.repeat(run.time, 2), np.append(signal.nominal, np.repeat(held, 2)[:-1])
            failed = [k for k, move in enumerate(run.moves) if move.status == Status.FAILED]
            if failed:
                handles["failed solve"] = ax.plot(run.time[failed], held[failed], "k|", markersize=7, zorder=5)[0]
        handles[run.name] = ax.plot(*_thinned(time, values), **line_style(i))[0]
        if run.stopped:
            handles["run stopped"] = ax.plot(time[-1], values[-1], "kx", markersize=7, zorder=5)[0]
    if signal.name in first.goals.zones:
        low, high = np.clip(first.goals.zones[signal.name], *(span := ax.get_ylim()))
        handles["zone"] = ax.axhspan(low, high, color="0.9", zorder=0)
        ax.set_ylim(span)
    elif first.goals.weights.get(signal.name):
        trace = max((run.trace for run in runs), key=lambda trace: trace.time[-1])
        setpoint = _thinned(trace.time, trace.setpoints[:, names(plant.outputs).index(signal.name)])
        handles["setpoint"] = ax.plot(*setpoint, **MARKS["setpoint"], label="setpoint", zorder=1.5)[0]
    low, high = ax.get_ylim()
    if high - low < 1e-6 * signal.size:  # rounding errors are no trend
        ax.set_ylim(low - 0.01 * signal.size, high + 0.01 * signal.size)
    limits = {side for run in runs for side in run.goals.limits.get(signal.name, ()) if math.isfinite(side)}
    for limit in limits | {side for side in signal.range if low <= side <= high}:
        if low - 2 * (high - low) <= limit <= high + 2 * (high - low):  # a far limit would flatten the trend
            handles["limit"] = ax.axhline(limit, **MARKS["limit"], label="limit", zorder=1)
    return handles
