"""The common look of all figures, and the grid of step-response curves. Matplotlib loads only when one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .signals import Array, Signal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GRID_MOST = 12  # rows or columns of curves that stay readable in one figure


def line_style(i: int) -> dict[str, Any]:
    """The look of the i-th controller, the same in every figure. Dashes show lines that lie on each other."""
    dashes = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.5, 1, 1.5)))
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": dashes[i % len(dashes)], "linewidth": 1.6}


def plain(text: str) -> str:
    """Users' text, safe from Matplotlib's maths mode."""
    return text.replace("$", r"\$")


def time_label(unit: str) -> str:
    return plain(f"time ({unit})" if unit else "time")


def new_figure(
    rows: int, columns: int, width: float, height: float, margins: Sequence[float] = (), **sharing: Any
) -> tuple["Figure", Array]:
    """A figure and its 2-D array of axes. Sizes are in inches.

    `margins` are left, right, bottom, top, and the gaps across and down. With them, drawing takes half the time.
    """
    from .figure import ShowableFigure

    figure = ShowableFigure(figsize=(width, height), dpi=100, layout=None if margins else "constrained")
    if margins:
        left, right, bottom, top, across, down = margins
        cell = (width - left - right + across) / columns - across, (height - bottom - top + down) / rows - down
        sides = left / width, bottom / height, 1 - right / width, 1 - top / height
        figure.subplots_adjust(*sides, across / cell[0], down / cell[1])
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.8)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=8.5)
        ax.ticklabel_format(useOffset=False, scilimits=(-4, 6))
    return figure, axes


def plot_curves(
    time: Array,
    curves: Array,
    sources: Sequence[Signal],
    outputs: Sequence[Signal],
    time_unit: str,
    bands: Array | None = None,
) -> "Figure":
    """Curves (sample, output, source) as a grid, with `bands` as half-widths around them."""
    if max(len(outputs), len(sources)) > GRID_MOST:
        return _plot_overview(curves, sources, outputs)
    size = max(2.0 * len(sources) + 0.6, 4.5), 1.45 * len(outputs) + 1.0
    figure, axes = new_figure(len(outputs), len(sources), *size, (1.15, 0.2, 0.55, 0.65, 0.75, 0.3))
    for (i, j), ax in np.ndenumerate(axes):
        curve = curves[:, i, j]
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set_xlim(time[0], time[-1])
        ax.locator_params(nbins=3)
        ax.tick_params(labelbottom=i == len(outputs) - 1)
        if bands is not None:
            ax.fill_between(time, curve - bands[:, i, j], curve + bands[:, i, j], color=COLOURS[0], alpha=0.2, lw=0)
        if np.abs(curve).max() * sources[j].size > 1e-10 * outputs[i].size:
            ax.plot(time, curve, color=COLOURS[0], linewidth=1.6)
        elif bands is None or not bands[:, i, j].any():
            ax.set_yticks([0])
    for ax, source in zip(axes[0], sources, strict=True):
        ax.set_title(plain(f"{source.name}\n+1 {source.unit}".strip()), fontsize=9.5, pad=14, y=1)
    for ax, output in zip(axes[:, 0], outputs, strict=True):
        ax.set_ylabel(plain(output.label.replace(" (", "\n(")), fontsize=9.5)
        ax.yaxis.set_label_coords(-0.7 / (ax.get_position().width * size[0]), 0.5)
    figure.supxlabel(time_label(time_unit), fontsize=9.5, y=0.06 / size[1])
    return figure


def _plot_overview(curves: Array, sources: Sequence[Signal], outputs: Sequence[Signal]) -> "Figure":
    """Too many curves for an axis each: draw them in cells of one axis, each row to its own scale."""
    from matplotlib.collections import LineCollection

    rows, columns = len(outputs), len(sources)
    figure, axes = new_figure(1, 1, min(2 + 0.45 * columns, 16), min(2 + 0.3 * rows, 22))
    points = curves[np.linspace(0, len(curves) - 1, 30).astype(int)] * [source.scale for source in sources]
    points = points / (np.abs(points).max(axis=(0, 2), keepdims=True) + 1e-300)
    across = np.linspace(-0.42, 0.42, len(points))
    lines = [np.c_[j + across, i - 0.45 * points[:, i, j]] for i, j in np.argwhere(points.any(axis=0))]
    ax = axes[0, 0]
    ax.add_collection(LineCollection(lines, colors=COLOURS[0], linewidths=1))
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
    ax.set_xticks(range(columns), [plain(source.name) for source in sources], rotation=90, fontsize=7)
    ax.set_yticks(range(rows), [plain(output.label) for output in outputs], fontsize=7)
    ax.grid(False, axis="x")
    ax.set_title("Response to a step of one scale, each row to its own height", fontsize=9.5)
    return figure
