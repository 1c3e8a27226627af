"""Lim's plot of error against movement, and what the pages that show those two figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...framework.plots import line_style, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOVEMENT_LABEL = "total movement (input scales)"
FAR_APART = 8  # the largest value over the least, from which on a linear axis would hide the small ones
MANY_DECADES = 300  # and from which on only the powers of ten have room as ticks
RUNS_AWAY = 10  # times the movement of the best designs: such a loop would squeeze all the others into a corner


def error_label(time_unit: str) -> str:
    return plain(f"total error (output scales × {time_unit or 'time'})")


def fit_scale(ax: "Axes", which: Literal["x", "y"], values: ArrayLike) -> None:
    """Logarithmic, with plain numbers, where the values are far apart."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    numbers = np.asarray(values, dtype=float)
    finite = numbers[np.isfinite(numbers)]
    if not len(finite) or finite.min() <= 0:
        return
    spread = finite.max() / finite.min()
    if spread <= FAR_APART:
        return
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if spread < MANY_DECADES else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def draw_curves(ax: "Axes", curves: "pd.DataFrame", controllers: Sequence[str], time_unit: str) -> None:
    """A line for each controller. Points that aren't `robust` are hollow, if the table has that column."""
    curves = curves.dropna(subset="total_iae")
    bests = curves.loc[curves.groupby("controller")["total_iae"].idxmin()]
    curves = curves[curves["movement"] <= RUNS_AWAY * bests["movement"].max()]
    for i, name in enumerate(controllers):
        own = curves[curves["controller"] == name]
        style = line_style(i)
        ax.plot(own["movement"], own["total_iae"], label=plain(name), **style)
        faces = [style["color"] if robust else "white" for robust in own.get("robust", [True] * len(own))]
        ax.scatter(own["movement"], own["total_iae"], 18, facecolors=faces, edgecolors=style["color"], zorder=3)
    fit_scale(ax, "x", curves["movement"])
    fit_scale(ax, "y", curves["total_iae"])
    ax.set(xlabel=MOVEMENT_LABEL, ylabel=error_label(time_unit))
