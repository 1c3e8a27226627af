"""What one setting gives: the runs, and each controller's figures."""

import math
from typing import NamedTuple

from ...controllers import Controller
from ...framework.checks import InputError
from ...framework.models.stepper import stops_unexplained
from ...framework.simulation.run import Run
from ..files.study import Study
from ..reviews.margins import margins

HEADER = ("error (IAE)", "movement", "peak sensitivity", "gain margin", "delay margin")


class Trial(NamedTuple):
    study: Study
    runs: dict[str, Run]
    figures: dict[str, list[float]]  # as in HEADER; NaN where there is none
    remarks: list[str]


def try_out(study: Study) -> Trial:
    with stops_unexplained():  # finding the cause would take longer than all the rest of a redraw
        runs = dict(study.run().runs)
    figures = {}
    remarks = [note for note in study.notes if "has no use for" not in note]
    for name, run in runs.items():
        metrics = run.metrics
        own_margins, remark = _margins(study, study.controllers[name])
        figures[name] = [metrics["total_iae"], metrics["movement"], *own_margins]
        if remark:
            remarks.append(f"{name} {remark}.")
        if run.stopped:
            remarks.append(
                f"{name} stopped early, after time {run.time[-1]:g}, so its figures cover only a part. The plant left "
                "its physical range, or its equations broke down. Run the saved study to see which."
            )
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
