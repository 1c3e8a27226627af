"""An identified model, with what is known of its worth."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..checks import InputError
from ..display import table_html
from ..models.step_response import StepResponse
from ..plots import COLOURS, new_figure, plain, plot_curves, time_label
from ..signals import Array, Signal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Trends:
    """A record and the model's simulation of it. Arrays are (signal, sample)."""

    time: Array
    pieces: list[slice]
    inputs: Array
    measured: Array
    predicted: Array


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` returns.

    Attributes
    ----------
    model : StepResponse
    bands : array like `model.curves`
        Half-widths of the 95 % confidence bands, in each curve's unit. Infinite for an input that never moved.
    pairs : DataFrame by "INPUT->OUTPUT"
        `gain` (for an integrating pair, the slope), its 95 % `band`, `delay` and `settling_time` (to 5 %) in the
        model's time unit, and the `form` that was chosen.
    fits : DataFrame by output
        The fit in per cent on data `held_out` and on the `validation` data, and a `verdict`: good, fair or poor.
    verdict : "good", "fair" or "poor"
        That of the worst output; poor also if an input never moved.
    finding : list of str
        The verdict in plain sentences.
    warnings : list of str
        What is wrong with the test or the model.
    notes : list of str
        What was left out, resampled or assumed.
    """

    model: StepResponse
    bands: Array
    pairs: "pd.DataFrame"
    fits: "pd.DataFrame"
    verdict: str
    finding: list[str]
    warnings: list[str]
    notes: list[str]
    _test: Trends
    _validation: Trends | None

    def plot(self) -> "Figure":
        """The grid of step responses with their confidence bands."""
        model = self.model
        n = int(np.clip(1.4 * self.pairs["settling_time"].fillna(0).max() / model.dt, 5, None)) + 1
        curves, bands = model.curves[:n], np.nan_to_num(self.bands[:n], posinf=0)
        sources, time = model.inputs + model.disturbances, np.arange(len(curves)) * model.dt
        if max(model.gains.shape) > 8 or model.gains.size > 40:
            return _plot_many(time, curves, bands, model)
        figure = plot_curves(time, curves, sources, model.outputs, model.time_unit, bands)
        width, height = figure.get_size_inches()
        zoom = float(np.clip(9 / width, 1, 1.5))  # room for the bands
        figure.set_size_inches(zoom * width, zoom * height)
        return figure

    def plot_fit(self, validation: bool = False) -> "Figure":
        """The outputs, measured and simulated, and up to six inputs: of the test, or of the `validation` data."""
        trends, model = self._validation if validation else self._test, self.model
        if trends is None:
            raise InputError("There are no validation data. Give identify a second test as validate.")
        sources, p = model.inputs + model.disturbances, len(model.outputs)
        shown = sources if len(sources) <= 6 else ()  # more would only crowd out the outputs
        heights = [1.7 if p <= 6 else 1.2] * p + [0.8] * len(shown)
        height = min(sum(heights), 60) + 0.7
        figure, axes = new_figure(len(heights), 1, 9, height, sharex=True, height_ratios=heights)
        for i, (ax, output) in enumerate(zip(axes[:p, 0], model.outputs, strict=True)):
            _draw(ax, trends, trends.measured[i], output, color="0.6", linewidth=1, label="measured")
            _draw(ax, trends, trends.predicted[i], output, color=COLOURS[0], linewidth=1.4, label="model")
            fit = self.fits["validation" if validation else "held_out"].iloc[i]
            ax.set_title(f"fit {fit:.0f} %", loc="right", fontsize=9, pad=2)
        for ax, values, source in zip(axes[p:, 0], trends.inputs, shown, strict=False):
            _draw(ax, trends, values, source, color=COLOURS[1], linewidth=1, drawstyle="steps-post")
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False)
        joined = ", the tests end to end" if (np.diff(trends.time) < 0).any() else ""
        axes[-1, 0].set_xlabel(time_label(model.time_unit) + joined)
        return figure

    def __repr__(self) -> str:
        fits = ", ".join(f"{name} {fit:.0f} %" for name, fit in self.fits["held_out"].items())
        return f"<Identification: {self.verdict}; fit on data held out {fits}>"

    def _repr_html_(self) -> str:
        table = self.pairs.reset_index()
        rows = [[float(f"{v:.4g}") if isinstance(v, float) else v for v in row] for row in table.to_numpy().tolist()]
        return table_html(" ".join(self.finding + self.warnings), list(table.columns), rows)


def _plot_many(time: Array, curves: Array, bands: Array, model: StepResponse) -> "Figure":
    """Too many curves for an axis each: cells of one axis, each to its own height, with its last value written in."""
    from matplotlib.collections import LineCollection, PolyCollection

    rows, columns = model.gains.shape
    figure, axes = new_figure(1, 1, min(1.5 + 0.95 * columns, 22), min(1.2 + 0.75 * rows, 30))
    ax, points = axes[0, 0], np.unique(np.linspace(0, len(time) - 1, 80).astype(int))
    across, lines, areas = 0.85 * (time[points] / time[-1] - 0.5), [], []
    for i, j in np.ndindex(rows, columns):
        curve, band = curves[points, i, j], bands[points, i, j]
        low, high = min((curve - band).min(), 0), max((curve + band).max(), 0)
        line, lower, upper = (
            i + 0.2 - 0.6 * (v - low) / (high - low or 1) for v in (curve, curve - band, curve + band)
        )
        lines.append(np.c_[j + across, line])
        areas.append(np.r_[np.c_[j + across, lower], np.c_[j + across, upper][::-1]])
        ax.text(j + 0.42, i + 0.38, f"{curve[-1]:.3g}", ha="right", fontsize=7, color="0.35", in_layout=False)
    ax.add_collection(PolyCollection(areas, color=COLOURS[0], alpha=0.2, linewidths=0))
    ax.add_collection(LineCollection(lines, colors=COLOURS[0], linewidths=1.2))
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
    ax.set_xticks(range(columns), [plain(s.name) for s in model.inputs + model.disturbances], rotation=30, ha="right")
    ax.set_yticks(range(rows), [plain(output.label) for output in model.outputs])
    ax.grid(False)
    ax.set_title(plain(f"Each curve to its own height, from time 0 to {time[-1]:g} {model.time_unit}"), fontsize=9.5)
    return figure


def _draw(ax: "Axes", trends: Trends, values: Array, signal: Signal, **style: object) -> None:
    """One line, broken between the pieces. A test whose time starts again is drawn after the one before."""
    steps = np.diff(trends.time, prepend=trends.time[0])
    time = trends.time + np.cumsum(np.where(steps < 0, 0.02 * np.ptp(trends.time) - steps, 0))
    breaks = [piece.start for piece in trends.pieces[1:]]
    every = len(time) // 4000 + 1
    time, values = (np.insert(array, breaks, np.nan) for array in (time, values))
    shown = (np.arange(len(time)) % every == 0) | np.isnan(time)
    ax.plot(time[shown], values[shown], **style)  # type: ignore[arg-type]
    label = "\n".join(textwrap.wrap(signal.label, 16)[:4])
    ax.set_ylabel(plain(label), fontsize=9, rotation=0, ha="right", va="center")
    ax.margins(x=0)
