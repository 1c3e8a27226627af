"""What one setting gives: the runs, and each controller's figures."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ...controllers import Controller
from ...framework.checks import InputError
from ...framework.simulation.run import Run
from ..files.study import Study
from ..reviews.margins import margins

HEADER = ("error (IAE)", "movement", "peak sensitivity", "gain margin", "delay margin")


class Trial(NamedTuple):
    study: Study
    runs: dict[str, Run]
    figures: dict[str, list[float]]  # as in HEADER; NaN where there is none
    remarks: list[str]


def try_out(study: Study, weights: Mapping[str, float]) -> Trial:
    """The errors are judged by these `weights`, so that a lower output weight doesn't pass for better control."""
    runs = dict(study.run().runs)
    figures = {}
    remarks = [note for note in study.notes if "has no use for" not in note]
    for name, run in runs.items():
        metrics = run.metrics
        own_margins, remark = _margins(study, study.controllers[name])
        error = sum(math.sqrt(weights[y.name]) * metrics["iae"][y.name] / y.scale for y in run.plant.outputs)
        figures[name] = [error, metrics["movement"], *own_margins]
        if remark:
            remarks.append(f"{name} {remark}.")
        if run.stopped:
            remarks.append(f"{name} stopped early, so its figures cover only a part: {run.stopped}")
        if metrics["failed_steps"]:
            remarks.append(f"{name}: {metrics['failed_steps']} steps failed.")
    return Trial(study, runs, figures, remarks)


def _margins(study: Study, controller: Controller) -> tuple[list[float], str]:
    """Against the plant at its nominal point."""
    try:
        found = margins(controller.linear_form(), study.plant, rough=True)
    except InputError as error:
        return [math.nan] * 3, f"has no margins: {error}"
    if not found.stable:
        return [math.nan] * 3, "is unstable at the nominal point"
    return [found.peak_sensitivity, found.gain_margin, found.delay_margin], ""
