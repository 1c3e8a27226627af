"""The results of a comparison as files: a table for each controller, the metrics, and the report."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ...controllers import Controller, Schedule
from ...framework.checks import InputError
from ...framework.files import FilePath, write_csv, write_json
from ...framework.models.step_response import StepResponse
from ...framework.plots import line_style
from ...framework.simulation.estimate_plots import most_telling
from ...framework.simulation.results import Comparison
from ...framework.simulation.run import Run
from ...framework.simulation.trends import MARKS, plot_trends, trend_signals
from ..output import output_folder
from .estimates import estimate_table
from .metrics import metric_rows
from .page import Page
from .settings import settings_table

FORMAT = 1
MOST_TRENDS = 60  # more pictures make a report slow to write and to open
LONGEST_STEM = 60  # characters of a file's name, which leaves room for its folder in Windows' longest path
NOT_IN_A_NAME = r'[\x00-\x1f<>:"/\\|?*]|^\.|^$'  # what some system refuses; a leading dot, which hides; no name at all
WINDOWS_DEVICES = r"(?i)con|prn|aux|nul|(com|lpt)\d"  # no file can have such a name there


def save_results(result: Comparison, folder: FilePath, title: str = "", notes: Sequence[str] = ()) -> None:
    """Write a comparison as files: `NAME.csv` for each controller, `metrics.json` and `report.html`.

    Parameters
    ----------
    result : Comparison
        From `Study.run` or `compare`.
    folder : path
        It is made if it doesn't exist. If writing fails, the files that were there stay whole.
    title : str, default the plant's name
        The heading of the report.
    notes : sequence of str, optional
        Remarks to show in the report, below the finding.

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> study = load_study("furnace")
    >>> save_results(study.run(), "results", study.title, study.notes)
    """
    files = file_names(result.runs)
    with output_folder(folder) as scratch:
        for name, run in result.runs.items():
            write_csv(scratch / files[name], run.table)
        metrics = {name: finite_or_null(run.metrics) for name, run in result.runs.items()}
        write_json(scratch / "metrics.json", {"format": FORMAT, "controllers": metrics})
        report(result, title, notes).save(scratch / "report.html")


def file_names(controllers: Iterable[str], where: str = "") -> dict[str, str]:
    """What no file system takes in a name becomes an underscore."""
    files: dict[str, str] = {}
    for name in controllers:
        stem = re.sub(NOT_IN_A_NAME, "_", name)[:LONGEST_STEM]
        file = f"{stem}_.csv" if re.fullmatch(WINDOWS_DEVICES, stem) else f"{stem}.csv"
        for other, taken in files.items():
            if taken.casefold() == file.casefold():
                raise InputError(f"{where}{other!r} and {name!r} would share the file {file}. Rename one controller.")
        files[name] = file
    return files


def finite_or_null(value: Any) -> Any:
    """JSON has no infinity: a time that never came is null."""
    if isinstance(value, dict):
        return {key: finite_or_null(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def add_trends(page: Page, runs: Sequence[Run]) -> None:
    """A key, and a picture for each signal."""
    signals = trend_signals(runs[0])
    marks = set()
    pictures = []
    for signal in signals[:MOST_TRENDS]:
        figure = plot_trends(runs, [signal.name], legend=False)
        marks |= set(figure.axes[0].get_legend_handles_labels()[1])
        pictures.append((figure, f"Trend of {signal.label}"))
    lines = [(run.name, line_style(i)) for i, run in enumerate(runs)]
    page.legend(lines + [(name, style) for name, style in MARKS.items() if name in marks])
    page.figures(pictures)
    if any(run.metrics["failed_steps"] or run.stopped for run in runs):
        page.text("A black tick on an input marks a failed solve, and a cross marks where a run stopped.")
    if len(signals) > MOST_TRENDS:
        page.text(f"These are the first {MOST_TRENDS} of {len(signals)} signals. The CSV files hold all.")


def _add_estimates(page: Page, run: Run) -> None:
    """Each run has a picture of its own, since the true states differ from run to run."""
    if not run.estimated or not run.estimated.quantities:
        return
    model, quantities = run.estimated
    shown = most_telling(quantities, model)
    page.heading(f"Estimates of {run.name}")
    page.figure(run.plot_estimates(), f"The estimates of {run.name}, against the true values")
    page.table(*estimate_table(shown, "true"))
    if len(shown) < len(quantities):
        page.text(f"These are {len(shown)} of {len(quantities):,} estimates. The CSV file holds all.")


def report(result: Comparison, title: str = "", notes: Sequence[str] = ()) -> Page:
    runs = list(result.runs.values())
    plant = runs[0].plant
    name = getattr(plant, "name", "")
    length = f"{runs[0].scenario.duration:g} {plant.time_unit}".strip()
    subtitle = f"{', '.join(result.runs)}, over {length}."
    page = Page(title or name or "Comparison", f"{name}: {subtitle}" if name else subtitle)
    page.finding(result.finding)
    page.notes(notes)
    page.heading("Trends")
    add_trends(page, runs)
    page.heading("Metrics")
    page.text(
        "Errors are integrals over time, between the samples too. The totals weigh each output as the controllers do, "
        "and count errors and moves in units of each signal's scale. Settling is to within 2 % of a change."
    )
    page.table(["", *result.runs], metric_rows(result, everything=True))
    for run in runs:
        _add_estimates(page, run)
    _add_step_responses(page, runs)
    page.heading("Settings")
    page.table(*settings_table({run.name: run.controller for run in runs}))
    return page


def _add_step_responses(page: Page, runs: Sequence[Run]) -> None:
    """Those of the first controller that predicts with any."""
    for run in runs:
        model = run.controller.describe().source if isinstance(run.controller, Controller) else None
        if isinstance(model, Schedule):
            model = model.nominal_model
        if run.goals.model and isinstance(model, StepResponse):
            page.heading("Step responses")
            page.text(f"The model of {run.name}, with {model.model_horizon} coefficients for each pair.")
            page.figure(model.plot(), "The step response of each output to each input and disturbance")
            return
