"""`review`: all checks of each controller of a study."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...controllers.base.answers import NotOffered
from ...framework.checks import InputError, ModelWarning
from ...framework.files import FilePath, write_csv
from ...framework.models.plant import Plant
from ...framework.models.step_response import StepResponse
from ...framework.simulation.loop import Progress
from ..files.study import Study
from ..given import Result, check_study
from ..output import output_folder
from ..reports.review import ReviewData, failed_checks, plot_review, review_page
from . import checks
from .checks import LEVELS, Check
from .margins import Margins, margins
from .points import is_nonlinear, is_steady, visited
from .reach import reach
from .sampled_plant import MOST_STATES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FIGURES = ("stable", "peak_sensitivity", "gain_margin", "lower_gain_margin", "delay_margin")


class Review(Result):
    """The result of `review`.

    Attributes
    ----------
    table : DataFrame
        A row for each check: `controller`, `topic`, `level` ("problem", "warning" or "ok"), `finding` and `remedy`.
    margins : DataFrame
        A row for each controller and each plant that it was set `against`: `stable`, `peak_sensitivity`,
        `gain_margin` and `lower_gain_margin` (factors), `delay_margin` (in the time unit) and `largest_pole`.
    poles : dict of (controller, against) to array
        The closed-loop poles in the z-plane, slowest first. A loop of over 1,500 states has none.
    notes : list of str
        What was assumed or left out, or looks doubtful.

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> review(load_study("furnace")).table.columns.tolist()
    ['controller', 'topic', 'level', 'finding', 'remedy']
    """

    def __init__(
        self, study: Study, rows: list[tuple[str, ...]], found: dict[tuple[str, str], Margins], notes: list[str]
    ) -> None:
        import pandas as pd

        self._study = study
        self._margins = found
        self.notes = notes
        rows = sorted(rows, key=lambda row: LEVELS.index(row[2]))
        self.table = pd.DataFrame(rows, columns=["controller", *Check._fields])
        self.poles = {key: own.poles for key, own in found.items() if own.poles is not None}
        largest = {key: np.abs(poles).max(initial=0) for key, poles in self.poles.items()}
        figures = [
            (*key, *(getattr(own, name) for name in FIGURES), largest.get(key, np.nan)) for key, own in found.items()
        ]
        self.margins = pd.DataFrame(figures, columns=["controller", "against", *FIGURES, "largest_pole"])

    @property
    def finding(self) -> list[str]:
        """A sentence for each controller."""
        sentences = []
        for name in self._study.controllers:
            own = self.table[self.table["controller"] == name]
            counts = []
            for level in ("problem", "warning"):
                topics = list(own[own["level"] == level]["topic"])
                if topics:
                    noun = level if len(topics) == 1 else f"{level}s"
                    counts.append(f"{len(topics)} {noun} ({', '.join(dict.fromkeys(topics))})")
            if counts:
                sentences.append(f"{name} has {' and '.join(counts)}.")
            elif len(own) > 1:
                sentences.append(f"{name} passes all {len(own)} checks.")
            elif len(own):
                sentences.append(f"{name} passes the only check that applies.")
            else:
                sentences.append(f"No check applies to {name}.")
        return sentences

    def plot(self) -> "Figure":
        """Draw the sensitivity over frequency, and the closed-loop poles, of each controller.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> review(load_study("furnace")).plot().savefig("margins.png")
        """
        return plot_review(self._data())

    def save(self, folder: FilePath) -> None:
        """Write `checks.csv`, `margins.csv` and `report.html`.

        Parameters
        ----------
        folder : path
            It is made if it doesn't exist. If writing fails, the files that were there stay whole.

        Examples
        --------
        >>> from dmckit.studies import load_study
        >>> review(load_study("furnace")).save("results")
        """
        with output_folder(folder) as scratch:
            write_csv(scratch / "checks.csv", self.table)
            write_csv(scratch / "margins.csv", self.margins)
            review_page(self._data(), self.finding, self.notes).save(scratch / "report.html")

    def _shown(self) -> "pd.DataFrame":
        return failed_checks(self.table)

    def _data(self) -> ReviewData:
        return ReviewData(
            title=self._study.title,
            time_unit=self._study.plant.time_unit,
            controllers=list(self._study.controllers),
            checks=self.table,
            margins=self.margins,
            loops=self._margins,
        )


def review(study: Study, *, against: Plant | StepResponse | None = None, progress: Progress | None = None) -> Review:
    """Check the design of each controller of a study, without a simulation.

    The margins are those of the law away from its limits. They are computed against the controllers' model, against
    the plant if that differs, and for a nonlinear plant at each steady state of the scenario.

    Parameters
    ----------
    study : Study
        Its controllers are checked.
    against : Plant or StepResponse, optional
        One more plant to compute the margins against, such as `study.plant.adjusted(gain=1.5)`.
    progress : callable, optional
        Called with a controller's name, the controllers done and the controllers in all.

    Returns
    -------
    Review

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> bool(review(load_study("furnace")).margins["stable"].all())
    True
    """
    check_study(study)
    if against is not None and not isinstance(against, Plant | StepResponse):
        raise InputError(f"against must be a Plant or a StepResponse, not {against!r}.")
    rows: list[tuple[str, ...]] = []
    found: dict[tuple[str, str], Margins] = {}
    notes = list(study.notes)
    if not is_steady(study.plant) or not is_steady(study.model):
        notes.append(
            "The plant has steady=False, so the checks and margins are those of its linearisation at the start. "
            "Whether the setpoints are within reach isn't checked: run the study to see."
        )
    for done, (name, controller) in enumerate(study.controllers.items()):
        if progress:
            progress(name, done, len(study.controllers))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # truncation has its own check
            own = list(_design_checks(study, name, notes))
            for label, loop in _margins(study, name, against, notes):
                found[name, label] = loop
                if loop.poles is None and label == "model":
                    notes.append(f"The poles of {name} are left out: its loop has over {MOST_STATES:,} states.")
                own.append(checks.stability(loop, label, controller.describe(), study.plant.time_unit))
        rows += [(name, *check) for check in own]
    return Review(study, rows, found, notes)


def _design_checks(study: Study, name: str, notes: list[str]) -> Iterator[Check]:
    controller = study.controllers[name]
    yield from checks.guessed_scales(controller)
    if {"constraints", "terminal_constraints"} & controller.settings.keys():
        notes.append(f"{name}: the checks don't count your own constraints. Run the study to see whether they hold.")
    try:
        if is_steady(study.plant):
            yield from reach(study.plant, controller.dt, study.scenario, controller.goals)
        whole = study.model.step_response(controller.dt) if isinstance(study.model, Plant) else study.model
    except InputError as error:
        notes.append(f"{name}: the checks that need step responses were left out. {error}")
        return
    yield from checks.interaction(whole, controller, steady=is_steady(study.model) or not is_nonlinear(study.model))
    nominal_design = controller.describe().nominal_design
    if nominal_design is None:
        return
    try:
        design = nominal_design()
    except InputError as error:
        notes.append(f"{name}: the checks of its horizons and weights were left out. On step responses: {error}")
        return
    if controller.goals.model == "linear" and not controller.goals.estimates:
        tested = "step_size" in study.data.get("tuning", {}) | study.data["controllers"][name]
        yield checks.truncation(design.model, design.uncut_model if tested else whole.resampled(controller.dt))
    if "end_time" not in controller.settings:  # that horizon is the whole batch, and no choice
        yield from checks.horizons(design)
    yield from checks.dynamic_matrix(design)


def _margins(
    study: Study, name: str, against: Plant | StepResponse | None, notes: list[str]
) -> Iterator[tuple[str, Margins]]:
    controller = study.controllers[name]
    try:
        form = controller.linear_form()
    except InputError as error:
        notes.append(f"{name} has no margins: {error}. Use `dmckit sweep` to see how much error it stands.")
        return
    if form.caveat:
        notes.append(f"The margins of {name} {form.caveat}.")

    plants = {"model": study.model}
    if study.plant is not study.model:
        plants["plant"] = study.plant
    if against is not None:
        plants["other plant"] = against
    if form.fixed:
        plants |= visited(study.plant, study.scenario, controller.goals)
    for label, plant in plants.items():
        try:
            yield label, margins(form, plant)
        except NotOffered as error:
            notes.append(f"{name} has no margins ({label}): {error}.")
