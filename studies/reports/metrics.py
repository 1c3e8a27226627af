"""The metrics of several runs, side by side."""

import math
from collections.abc import Collection, Sequence

from ...framework.simulation.results import Comparison
from ...framework.simulation.run import Run

Row = list[str | float | None]  # a label, and a value for each controller

FEW_SIGNALS = 12  # with more, the short table has only the totals, so that it fits a screen
TOTALS = {"total_iae": "Total error (IAE)", "total_ise": "Total squared error (ISE)", "movement": "Total movement"}


def metric_rows(result: Comparison, everything: bool = False) -> list[Row]:
    """A row for each figure. The short table is for a terminal, and `everything` for a report."""
    runs = list(result.runs.values())
    plant = runs[0].plant
    time_unit = plant.time_unit
    controlled = [name for name, weight in runs[0].goals.weights.items() if weight]
    statuses = [status for status in _names(runs, "statuses") if status not in ("ok", "failed")]

    rows: list[Row] = [[label, *(run.metrics[key] for run in runs)] for key, label in TOTALS.items()]
    if everything or len(plant.outputs + plant.inputs) <= FEW_SIGNALS:
        rows += _by_name(runs, "iae", "IAE of", "{} " + time_unit, only=controlled)
        if everything:
            rows += _by_name(runs, "ise", "ISE of", "({})² " + time_unit, only=controlled)
        rows += _by_name(runs, "overshoot", "Overshoot of", "%")
        rows += _by_name(runs, "settling_time", "Settling time of", time_unit)
        rows += _by_name(runs, "total_move", "Movement of", "{}")
        rows += _unless_zero(_by_name(runs, "violation", "Largest excess of", "{}"))
    if everything:
        rows += _unless_zero(_by_name(runs, "violation_time", "Time outside the limits of", time_unit))
        rows += _by_name(runs, "given_way", "Planned excess of")
        rows += _by_name(runs, "targets", "Last target of", "{}")
        rows += _by_name(runs, "shadow_prices", "Last shadow price of")
    rows += _by_name(runs, "statuses", "Steps with the status", only=statuses)
    rows.append(["Failed steps", *(run.metrics["failed_steps"] for run in runs)])
    rows.append(_step_times(runs, "median"))
    if everything:
        rows.append(_step_times(runs, "worst"))
    return rows


def _names(runs: Sequence[Run], key: str) -> list[str]:
    """Those that any run has under this metric."""
    return list(dict.fromkeys(name for run in runs for name in run.metrics[key]))


def _by_name(
    runs: Sequence[Run], key: str, label: str, unit: str = "", only: Collection[str] | None = None
) -> list[Row]:
    """A row for each name under this metric. The unit of that signal fills the {} of `unit`."""
    plant = runs[0].plant
    units = {signal.name: signal.unit for signal in plant.outputs + plant.inputs}
    rows: list[Row] = []
    for name in _names(runs, key):
        if only is not None and name not in only:
            continue
        shown_unit = unit.format(units.get(name, "")).replace("()²", "").strip()
        heading = f"{label} {name} ({shown_unit})" if shown_unit else f"{label} {name}"
        values = [run.metrics[key].get(name) for run in runs]
        rows.append([heading, *("not settled" if value == math.inf else value for value in values)])
    return rows


def _unless_zero(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(row[1:])]


def _step_times(runs: Sequence[Run], which: str) -> Row:
    return [f"Time of the {which} step (ms)", *(1e3 * run.metrics[f"{which}_step_seconds"] for run in runs)]
