"""The pictures and the report of a sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...framework.plots import line_style, new_figure, plain
from ..sweeps.cases import Cases
from .page import Page, cell_text
from .trade_off import MOVEMENT_LABEL, error_label, fit_scale

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The CSV files hold the rest.
MOST_ROWS = 200
MOST_FAILURES = 20
MOST_DOTS = 1000  # more would only cover each other
LONGEST_TICK = 30  # characters


@dataclass(frozen=True, eq=False)
class SweepData:
    """What the pictures and the report show."""

    title: str
    time_unit: str
    cases: Cases
    table: "pd.DataFrame"  # a row for each case and controller
    summary: "pd.DataFrame"  # a row for each point of the grid and controller
    strongest_factor: str  # the random factor that the error depends on most, or "" if none stands out


def plot_sweep(data: SweepData) -> "Figure":
    """Error on the left and movement on the right, in a row for each way to look at the cases."""
    table = data.table
    keys = [key for key, values in data.cases.grid.items() if len(values) > 1 or not data.cases.runs]
    rows: list[tuple[Callable[..., None], str]] = [(_against_key, key) for key in keys]
    if data.cases.runs:
        rows.append((_spread, ""))
    if data.strongest_factor:
        rows.append((_dots, data.strongest_factor))

    figure, axes = new_figure(len(rows), 2, 9, 3.1 * len(rows) + 0.4)
    labels = {"total_iae": error_label(data.time_unit), "movement": MOVEMENT_LABEL}
    for pair, (draw, key) in zip(axes, rows, strict=True):
        for ax, (metric, label) in zip(pair, labels.items(), strict=True):
            for i, name in enumerate(table["controller"].unique()):
                own = table[table["controller"] == name]
                draw(ax, own, key, metric, line_style(i) | {"label": plain(name)})
            if draw is _spread:
                ax.set(xlabel=label, ylabel="runs at or below (%)", ylim=(0, 101))
                fit_scale(ax, "x", table[metric])
            else:
                ax.set(xlabel=plain(key if key in keys else f"factor on {key}"), ylabel=label)
                fit_scale(ax, "y", table[metric])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _against_key(ax: "Axes", own: "pd.DataFrame", key: str, metric: str, style: dict[str, Any]) -> None:
    """The median, with a band for the runs and the other keys."""
    numeric = own[key].dtype.kind in "if"
    groups = own.groupby(key, sort=numeric)[metric]
    middle = groups.median()
    x = middle.index.to_numpy() if numeric else np.arange(len(middle))
    ax.plot(x, middle, marker="o", markersize=4, **style)
    ax.fill_between(x, groups.quantile(0.05), groups.quantile(0.95), color=style["color"], alpha=0.15, linewidth=0)
    if numeric:
        fit_scale(ax, "x", x)
    else:
        ax.set_xticks(x, [plain(cell_text(value)[:LONGEST_TICK]) for value in middle.index], rotation=20, ha="right")


def _spread(ax: "Axes", own: "pd.DataFrame", _: str, metric: str, style: dict[str, Any]) -> None:
    """Failed runs count, so a curve with failures ends below 100 %."""
    values = np.sort(own[metric].dropna())
    ax.step(values, 100 * np.arange(1, len(values) + 1) / len(own), where="post", **style)


def _dots(ax: "Axes", own: "pd.DataFrame", key: str, metric: str, style: dict[str, Any]) -> None:
    ax.plot(own[key][:MOST_DOTS], own[metric][:MOST_DOTS], ".", color=style["color"], markersize=3, alpha=0.6)


def sweep_page(data: SweepData, finding: Sequence[str], notes: Sequence[str]) -> Page:
    cases = data.cases
    table = data.table
    parts = [f"{len(values)} values of {key}" for key, values in cases.grid.items()]
    if cases.runs:
        parts.append(f"{cases.runs:,} Monte Carlo runs with seed {cases.seed}")
    page = Page(f"Sweep: {data.title}", f"{len(cases):,} cases: {' × '.join(parts)}.")
    page.finding(finding)
    page.notes(notes)
    if table["total_iae"].notna().any():
        page.heading("Error and movement")
        if cases.grid:
            page.text("Lines are medians. Bands hold 90 % of the cases, over the runs and the other keys of the grid.")
        page.figure(plot_sweep(data), "Total error and movement of each controller over the cases")
    page.heading("Summary")
    if cases.runs:
        page.text("total_iae and movement are medians over the runs that finished.")
    page.frame(data.summary[:MOST_ROWS])
    if len(data.summary) > MOST_ROWS:
        page.text(f"These are the first {MOST_ROWS} of {len(data.summary):,} rows. summary.csv holds all.")
    if cases.errors:
        page.heading("What was drawn")
        page.text("Each factor is uniform in its range, and multiplies the plant's value. The model stays nominal.")
        page.table(["factor", "from", "to"], [(name, 1 - error, 1 + error) for name, error in cases.errors.items()])
    failed = table[table["failure"] != ""]
    if len(failed):
        page.heading("Failures")
        page.text(f"The first {min(len(failed), MOST_FAILURES)} of {len(failed):,}. cases.csv holds all.")
        page.frame(failed[["case", *cases.grid, "controller", "failure"]][:MOST_FAILURES])
    return page
