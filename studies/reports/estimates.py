"""The part of a report that shows estimates."""

from collections.abc import Sequence
from typing import Any

from ...framework.simulation.estimates import Estimated
from .page import Table


def estimate_table(quantities: Sequence[Estimated], truth_label: str) -> Table:
    """A row for each quantity. The columns that would be empty are left out."""
    columns: dict[str, list[Any]] = {
        "Estimate of": [quantity.signal.label for quantity in quantities],
        "at the end": [float(quantity.values[-1]) for quantity in quantities],
    }
    if any(quantity.has_deviations for quantity in quantities):
        columns["standard deviation"] = [float(quantity.deviations[-1]) for quantity in quantities]
    if any(quantity.has_truth for quantity in quantities):
        columns["error (RMS)"] = [quantity.error for quantity in quantities]
    if any(quantity.has_truth and quantity.has_deviations for quantity in quantities):
        columns[f"{truth_label} values in the band (%)"] = [100 * quantity.share_in_band for quantity in quantities]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
