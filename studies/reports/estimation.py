"""What a soft sensor found, in words, pictures and files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...framework.files import FilePath, write_csv
from ...framework.models.plant import Plant
from ...framework.plots import new_figure, time_label
from ...framework.signals import Array, Signal, names
from ...framework.simulation.estimate_plots import MOST_SHOWN, SMALL_DOTS, most_telling, plot_estimates
from ...framework.simulation.estimates import BAND, Estimated, root_mean_square
from ...framework.simulation.move import Move, Status
from ...framework.simulation.trends import (
    BARE_COLUMN_WIDTH,
    BARE_MARGINS,
    FLAT,
    FONT_SIZE,
    MARKS,
    ROW_HEIGHT,
    TIME_AXIS_HEIGHT,
    label_signal,
    thinned,
)
from ..output import output_folder
from .estimates import estimate_table
from .page import Page, Table
from .settings import setting_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_NAMED = 4  # quantities of one kind that a finding speaks of
ONE_SIDED = 0.5  # innovations whose mean is more than this share of their root mean square lean to one side
CHANCE = 3  # standard errors: a mean within these may be chance
POOR_BAND = 0.8  # a band that holds a smaller share of the true values is too narrow; it should hold 95 %


@dataclass(frozen=True, eq=False)
class EstimationData:
    """`readings`, those that were used, and `innovations` are (sample, output). `reports` has each status."""

    plant: Plant
    source: str
    settings: dict[str, Any]
    table: "pd.DataFrame"
    quantities: list[Estimated]
    readings: Array
    innovations: Array
    reports: list[Move]
    notes: list[str]

    @property
    def time(self) -> Array:
        return np.asarray(self.table["time"])

    def predicted_outputs(self) -> list[tuple[Signal, Array]]:
        """Each output that had readings to predict, with those innovations. The first sample has no prediction."""
        pairs = zip(self.plant.outputs, self.innovations[1:].T, strict=True)
        return [(y, column[~np.isnan(column)]) for y, column in pairs if not np.isnan(column).all()]


def estimation_finding(data: EstimationData) -> list[str]:
    return [*_on_unknowns(data), *_on_innovations(data), *_on_references(data), _on_statuses(data)]


def _amount(value: float, signal: Signal) -> str:
    return f"{value:.3g} {signal.unit}".strip()


def _on_unknowns(data: EstimationData) -> list[str]:
    """The last values of what was asked for: parameters, disturbances, and what has no sensor."""
    plant = data.plant
    by_name = {quantity.name: quantity for quantity in data.quantities}
    sensed = {y.name for y in plant.outputs if y.measured}
    candidates = dict.fromkeys(names(plant.parameters + plant.disturbances + plant.outputs + plant.states))
    unknowns = [by_name[name] for name in candidates if name in by_name and name not in sensed]
    parts = []
    for quantity in unknowns[:MOST_NAMED]:
        band = f" ± {BAND * quantity.deviations[-1]:.2g}" if quantity.has_deviations else ""
        parts.append(f"{quantity.name} is {quantity.values[-1]:.4g}{band} {quantity.signal.unit}".strip())
    if not parts:
        return []
    meaning = f" (± is {BAND} standard deviations)" if unknowns[0].has_deviations else ""
    return [f"At the end, {', '.join(parts)}{meaning}."]


def _on_innovations(data: EstimationData) -> list[str]:
    outputs = sorted(data.predicted_outputs(), key=_relative_miss, reverse=True)
    if not outputs:
        return ["No reading came after the first sample, so the estimates are a simulation of the model."]
    misses = [f"{y.name} by {_amount(root_mean_square(values), y)}" for y, values in outputs[:MOST_NAMED]]
    sentences = [f"The predictions miss the readings of {', '.join(misses)} (root mean square)."]
    if leaning := [y.name for y, values in outputs if _leans(values, y)]:
        sentences.append(
            f"For {', '.join(leaning)} they miss mostly to one side, so the estimates may be biased. "
            "Check the model and the start, or estimate a parameter or a disturbance."
        )
    return sentences


def _relative_miss(predicted: tuple[Signal, Array]) -> float:
    output, innovations = predicted
    return root_mean_square(innovations) / output.size


def _leans(innovations: Array, output: Signal) -> bool:
    allowed = max(ONE_SIDED, CHANCE / np.sqrt(len(innovations))) * root_mean_square(innovations)
    return bool(abs(innovations.mean()) > max(allowed, FLAT * output.size))


def _on_references(data: EstimationData) -> list[str]:
    compared = [quantity for quantity in data.quantities if quantity.has_truth]
    compared.sort(key=lambda quantity: -quantity.error / quantity.signal.size)
    if not compared:
        return []
    errors = [f"{quantity.name} by {_amount(quantity.error, quantity.signal)}" for quantity in compared[:MOST_NAMED]]
    sentences = [f"The estimates differ from the record's own values of {', '.join(errors)} (root mean square)."]
    if narrow := [quantity.name for quantity in compared if quantity.share_in_band < POOR_BAND]:
        listed = ", ".join(narrow[:MOST_NAMED]) + (" and others" if len(narrow) > MOST_NAMED else "")
        sentences.append(f"The recorded values of {listed} are often outside the band, so don't rely on its width.")
    return sentences


def _on_statuses(data: EstimationData) -> str:
    count = len(data.reports)
    others = Counter(report.status for report in data.reports if report.status != Status.OK)
    if not others:
        return f"All {count:,} samples were ok."
    amiss = ", ".join(f"{times:,} {status}" for status, times in others.most_common())
    gravest = max(others, key=list(Status).index)
    k = next(k for k, report in enumerate(data.reports) if report.status == gravest)
    example = f"At time {data.time[k]:g}, {data.reports[k].message}."
    return f"Of {count:,} samples, these were not ok: {amiss}. {example}"


def summary_table(quantities: Sequence[Estimated]) -> Table:
    return estimate_table(quantities, "recorded")


def plot_estimation(data: EstimationData, wanted: Sequence[str] | None = None) -> "Figure":
    """A late reading is drawn at the time that it speaks of."""
    outputs = zip(data.plant.outputs, data.plant.equations.output_delays, data.readings.T, strict=True)
    readings = {y.name: (data.time - delay, values) for y, delay, values in outputs if y.measured}
    return plot_estimates(data.time, data.quantities, data.plant, wanted, readings, "recorded")


def _plot_innovations(data: EstimationData, output: Signal) -> "Figure":
    values = data.innovations[1:, data.plant.outputs.index(output)]
    known = ~np.isnan(values)
    figure, axes = new_figure(1, 1, BARE_COLUMN_WIDTH, ROW_HEIGHT + TIME_AXIS_HEIGHT, BARE_MARGINS)
    ax = axes[0, 0]
    ax.axhline(0, **MARKS["setpoint"])
    ax.plot(*thinned(data.time[1:][known], values[known]), **SMALL_DOTS)
    label_signal(ax, output)
    ax.set_xlabel(time_label(data.plant.time_unit), fontsize=FONT_SIZE)
    return figure


def save_estimation(data: EstimationData, folder: FilePath) -> None:
    with output_folder(folder) as scratch:
        write_csv(scratch / "estimates.csv", data.table)
        _page(data).save(scratch / "report.html")


def _page(data: EstimationData) -> Page:
    plant = data.plant
    length = f"{len(data.table):,} samples of {data.settings['dt']:g} {plant.time_unit}".strip()
    page = Page(f"Estimates from {Path(data.source).name}", f"{plant.name}: {length}" if plant.name else length)
    page.finding(estimation_finding(data))
    page.notes(data.notes)

    page.heading("Estimates")
    shown = most_telling(data.quantities, plant)
    page.figure(plot_estimation(data), "The estimates with their bands, and the readings")
    page.table(*summary_table(shown))
    if len(shown) < len(data.quantities):
        page.text(f"These are {len(shown)} of {len(data.quantities):,} estimates. All are in estimates.csv.")

    if outputs := data.predicted_outputs():
        page.heading("Innovations")
        page.text("An innovation is a reading less its prediction. With a good model they look like noise around 0.")
        page.figures((_plot_innovations(data, y), f"Innovations of {y.name}") for y, _ in outputs[:MOST_SHOWN])
        rows = [[y.label, len(values), float(values.mean()), root_mean_square(values)] for y, values in outputs]
        page.table(["Output", "readings", "mean", "root mean square"], rows)

    page.heading("Settings")
    page.table(["setting", "value"], [[name, setting_text(value)] for name, value in data.settings.items()])
    return page
