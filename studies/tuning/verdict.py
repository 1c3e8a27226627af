"""The result of `assess`, and the sentences that are computed from it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from ...framework.checks import InputError
from ...framework.files import FilePath, write_csv
from ...framework.signals import Signal
from ...framework.simulation.finding import listed
from ..files.study import Study
from ..given import Result
from ..ladder.result import Climbed
from ..ladder.tables import COLUMNS as LADDER_COLUMNS
from ..ladder.tables import OUTPUT_COLUMNS
from ..output import output_folder
from ..reports.ladder import plot_ladder, short_ladder
from ..reports.verdict import LadderData, VerdictData, plot_verdict, verdict_page
from .contest import FAILS, NOISE, OUT_OF_REACH, PAYS, SMALL, WORSE, WORTHWHILE, Trio
from .equal_movement import LOCAL, Rows
from .map_plan import MOST_VALUES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_COMPARED = 8  # controllers in one sentence; the table has them all
COLUMNS = [
    "controller", "total_iae", "movement", "gain", "noise", "verdict", "estimator_gain", "estimator_noise", "cost",
    "step_seconds", "prediction_horizon", "control_horizon", "factor", "exceeds", "note",
]  # fmt: skip


class Verdict(Result):
    """The result of `assess`.

    Attributes
    ----------
    choice : str
        The rung to use, or "" if none gets through the scenario.
    ladder : DataFrame
        A row for each `rung`, from the simplest up. `total_iae` and `movement` are at equal movement; `best_iae` and
        `best_movement` at its own best well-damped tuning. `gain` and `best_gain` are in per cent over QDMC, each
        with a range. `design` is what the search chose, and `note` says what keeps a rung from doing the job.
    outputs : DataFrame
        For each rung at its best and each output, the errors and the back-off from a limit, in engineering units.
    table : DataFrame
        Each controller of the study on its scenario, at equal `movement`: its `total_iae`, its `gain` (per cent less
        error than the ladder's QDMC), the `noise` that a gain must exceed (per cent), the `verdict`, and its `cost`
        (computing time over QDMC's). UDMC and NMPC have that QDMC's settings. `estimator_gain` is NMPC's gain over
        UDMC. `factor` is on the move weights. `exceeds` names the limits that it passes.
    map : DataFrame
        The same for each operating `point` and `step`.
    curves : DataFrame
        `total_iae` and `movement` of each controller on the scenario, with its move weights times each `factor`.
    notes : list of str
        What was assumed or left out, or looks doubtful.

    Examples
    --------
    >>> from dmckit.studies import assess, load_study
    >>> verdict = assess(load_study("furnace"), with_map=False, workers=1)
    >>> verdict.ladder["rung"].tolist()[:3]
    ['PID', 'QDMC', 'LinearMPC']
    >>> result = verdict.study.run()
    """

    def __init__(
        self, study: Study, trio: Trio | None, obstacle: str, signal: Signal, table: Rows, curves: Rows, cells: Rows,
        notes: list[str], climbed: Climbed | None = None,
    ) -> None:  # fmt: skip
        import pandas as pd

        self._climbed = climbed
        self.choice = climbed.choice if climbed else ""
        self.ladder = climbed.table() if climbed else pd.DataFrame(columns=LADDER_COLUMNS)
        self.outputs = climbed.outputs() if climbed else pd.DataFrame(columns=OUTPUT_COLUMNS)
        self._study = study
        self._trio = trio
        self._obstacle = obstacle
        self._signal = signal
        self.table = pd.DataFrame(table, columns=COLUMNS)
        self.curves = pd.DataFrame(curves)
        self.map = pd.DataFrame(cells, columns=["point", "step", *COLUMNS])
        self.notes = notes + [f"On the scenario, {note}" for note in self.table["note"].unique() if note]
        for note, noted in self.map.drop_duplicates(["point", "step"]).groupby("note", sort=False):
            if note:
                self.notes.append(f"On the map, {self._region(noted)}: {note}")

    @cached_property
    def study(self) -> Study | None:
        """The study with the chosen controller alone, ready to run and to export."""
        return self._climbed.study() if self._climbed else None

    @property
    def finding(self) -> list[str]:
        """The decision in three sentences, and then what the nonlinear model alone gains, and where."""
        return self._decision() + self._details()

    def _decision(self) -> list[str]:
        return self._climbed.decision() if self._climbed else []

    def _details(self) -> list[str]:
        remarks = self._climbed.remarks() if self._climbed else []
        table = self.table.set_index("controller")
        compared = self._of_the_trio(table, self._trio) if self._trio else [self._obstacle, *_against_the_first(table)]
        exceeded = [
            f"On the scenario, {name} exceeds the limits of {text}." for name, text in table["exceeds"].items() if text
        ]
        return remarks + compared + exceeded

    def _of_the_trio(self, table: "pd.DataFrame", trio: Trio) -> list[str]:
        """What the nonlinear model gains, what the estimator adds, and what both cost."""
        udmc = table.loc[trio.udmc]
        sentences = self._on_map(udmc["verdict"], trio) if len(self.map) else []
        sentences.append(f"On the study's scenario, with QDMC's settings and movement, {trio.udmc} {_compared(udmc)}.")
        at_its_best = self.ladder.set_index("rung")["gain"].get("UDMC", math.nan)
        if at_its_best > max(udmc["gain"], 0) + WORTHWHILE:
            sentences.append(f"Those settings don't suit it: with its own, it has {at_its_best:.0f} % less error.")
        sentences += self._of_a_local_model(trio)
        sentences.append(self._of_the_estimator(table.loc[trio.nmpc], trio))
        return sentences + _of_computing_time(table, trio)

    def _cells(self, name: str) -> "pd.DataFrame":
        """The rows of the map for one controller, where the plant can go."""
        return self.map[(self.map["controller"] == name) & (self.map["verdict"] != OUT_OF_REACH)]

    def _on_map(self, scenario_verdict: str, trio: Trio) -> list[str]:
        cells = self._cells(trio.udmc)
        if not len(cells):
            return ["No cell of the map is within reach. Choose other points or smaller steps."]
        if len(_with_verdict(cells, FAILS)) == len(cells):
            return [f"There is no verdict: {trio.udmc} fails in every cell of the map."]

        rival = "the best-tuned QDMC" if "QDMC" in trio.linear else f"the best-tuned QDMC ({trio.linear})"
        but = ", but not on the study's scenario" if scenario_verdict == PAYS else ""
        if len(_with_verdict(cells, NOISE)) == len(cells):
            lead = "No gain on the map" if scenario_verdict in (PAYS, SMALL) else "No gain"
            return [
                f"{lead}: at equal movement, the difference between {trio.udmc} and {rival} is within the noise at "
                f"every operating point and step size (at most {cells['gain'].abs().max():.1f} %). "
                f"Linear control is enough there{but}."
            ]
        if len(_with_verdict(cells, PAYS)):
            return self._where_it_pays(cells, trio.udmc, rival) + _of_cells_without_gain(cells, trio.udmc)

        estimator_pays = len(_with_verdict(self._cells(trio.nmpc), PAYS)) > 0
        lead = "A nonlinear model alone doesn't pay" if estimator_pays else "Linear control is enough"
        most = f"gains at most {cells['gain'].max():.0f} %" if len(_with_verdict(cells, SMALL)) else "gains nothing"
        return [
            f"{lead} on the map{but}.",
            f"On the map, at equal movement, {trio.udmc} {most} over {rival}.",
            *_of_cells_without_gain(cells, trio.udmc),
        ]

    def _where_it_pays(self, cells: "pd.DataFrame", udmc: str, rival: str) -> list[str]:
        pays = _with_verdict(cells, PAYS)
        gains = pays["gain"].dropna()
        size = f"has {_span(gains)} less error than {rival} at equal movement" if len(gains) else "alone finishes"
        sentences = [
            f"Nonlinear control pays in {len(pays)} of {len(cells)} cells, where {udmc} {size}.",
            f"It pays {self._region(pays)}.",
        ]
        enough = _with_verdict(cells, SMALL, NOISE, WORSE)
        if len(enough):
            sentences.append(f"Linear control is enough {self._region(enough)}.")
        return sentences

    def _region(self, cells: "pd.DataFrame") -> str:
        """Cells in words, with the steps that have the same points together."""
        steps_by_points: dict[tuple[float, ...], list[float]] = {}
        for step, own in cells.groupby("step"):
            steps_by_points.setdefault(tuple(sorted(own["point"])), []).append(step)
        parts = []
        for points, steps in steps_by_points.items():
            every_point = len(points) == self.map["point"].nunique() > 1
            every_step = len(steps) == self.map["step"].nunique() > 1
            where = "every point" if every_point else f"{self._signal.name} = {self._with_unit(points)}"
            sizes = "every step" if every_step else f"steps of {self._with_unit(steps)}"
            parts.append(f"at {where} for {sizes}")
        return "; ".join(parts)

    def _with_unit(self, values: Sequence[float]) -> str:
        numbers = listed([f"{value:g}" for value in values], MOST_VALUES)
        return f"{numbers} {self._signal.unit}".rstrip()

    def _of_a_local_model(self, trio: Trio) -> list[str]:
        pays = _with_verdict(self._cells(trio.udmc), PAYS)
        local = self._cells(LOCAL)
        if not len(pays) or not len(local):
            return []
        both = pays.merge(local, on=["point", "step"], suffixes=("", "_local"))
        gain_left = 100 * (1 - both["total_iae"] / both["total_iae_local"])
        return [
            f"A linear model taken at the operating point comes within {WORTHWHILE:g} % of {trio.udmc} in "
            f"{(gain_left < WORTHWHILE).sum()} of the {len(both)} cells where nonlinear control pays."
        ]

    def _of_the_estimator(self, on_scenario: "pd.Series", trio: Trio) -> str:
        gain = on_scenario["estimator_gain"]
        if math.isnan(gain):
            text = "can't be measured on the scenario, where one of the two fails"
        elif abs(gain) <= on_scenario["estimator_noise"]:
            text = "is within the noise on the scenario"
        else:
            text = f"is {_change_of_error(gain)} on the scenario"
        cells = self._cells(trio.nmpc).dropna(subset="estimator_gain")
        if (cells["estimator_gain"].abs() > cells["estimator_noise"]).any():
            text += f", and a gain of {_span(cells['estimator_gain'])} on the map"
        elif len(cells):
            text += ", and within the noise on the map"
        return f"The effect of a state estimator ({trio.nmpc} against {trio.udmc}) {text}."

    def plot(self) -> "Figure":
        """Draw error against movement on the scenario, and the map of UDMC's gain.

        Examples
        --------
        >>> from dmckit.studies import assess, load_study
        >>> verdict = assess(load_study("furnace"), with_map=False, workers=1)
        >>> verdict.plot().savefig("table.png")
        """
        return plot_verdict(self._data())

    def plot_ladder(self) -> "Figure":
        """Draw the error of each rung in both comparisons, and its gain with the range of that.

        Examples
        --------
        >>> from dmckit.studies import assess, load_study
        >>> verdict = assess(load_study("furnace"), with_map=False, workers=1)
        >>> verdict.plot_ladder().savefig("ladder.png")
        """
        return plot_ladder(self.ladder, self._study.plant.time_unit)

    def save(self, folder: FilePath) -> None:
        """Write `report.html`, the tables as CSV files, the choice as `study.toml`, and `study-RUNG.toml` for others.

        Parameters
        ----------
        folder : path
            It is made if it doesn't exist. If writing fails, the files that were there stay whole.

        Examples
        --------
        >>> from dmckit.studies import assess, load_study
        >>> verdict = assess(load_study("furnace"), with_map=False, workers=1)
        >>> verdict.save("results")
        """
        tables = {"scenario": self.table, "curves": self.curves, "map": self.map}
        tables |= {"ladder": self.ladder, "outputs": self.outputs}
        notes = list(self.notes)
        with output_folder(folder) as scratch:
            for name, table in tables.items():
                write_csv(scratch / f"{name}.csv", table)
            climbed = self._climbed
            try:
                if climbed and self.study:
                    self.study.save(scratch / "study.toml", home=folder)
                    for rung, study in climbed.other_studies().items():
                        study.save(scratch / f"study-{rung}.toml", home=folder)
            except InputError as error:
                notes.append(f"Not every controller has a study file. {error}")
            ladder = LadderData(self.ladder, self.outputs, climbed.baseline, climbed.runs()) if climbed else None
            page = verdict_page(self._data(), ladder, self._decision(), self._details(), notes)
            page.save(scratch / "report.html")

    def _shown(self) -> "pd.DataFrame":
        return short_ladder(self.ladder)

    def _data(self) -> VerdictData:
        return VerdictData(
            title=self._study.title,
            time_unit=self._study.plant.time_unit,
            controllers=list(self._study.controllers),
            scenario=self.table,
            curves=self.curves,
            cells=self.map,
            signal=self._signal,
            trio=self._trio,
        )


def _with_verdict(cells: "pd.DataFrame", *verdicts: str) -> "pd.DataFrame":
    return cells[cells["verdict"].isin(verdicts)]


def _against_the_first(table: "pd.DataFrame") -> list[str]:
    first, *others = table.index
    if not others:
        return []
    ranking = [f"{name} {_compared(table.loc[name])}" for name in others]
    return [f"Against {first} at equal movement, {listed(ranking, MOST_COMPARED)}."]


def _of_cells_without_gain(cells: "pd.DataFrame", udmc: str) -> list[str]:
    parts = []
    if len(tied := _with_verdict(cells, NOISE)):
        parts.append(f"in {len(tied)} the difference is within the noise")
    if len(worse := _with_verdict(cells, WORSE)):
        parts.append(f"in {len(worse)} {udmc} has {_span(-worse['gain'])} more error")
    if len(failed := _with_verdict(cells, FAILS)):
        parts.append(f"in {len(failed)} {udmc} fails, or can't move so little")
    return [f"Of the {len(cells)} cells, {listed(parts)}."] if parts else []


def _of_computing_time(table: "pd.DataFrame", trio: Trio) -> list[str]:
    costs = []
    for name in (trio.udmc, trio.nmpc):
        cost = table.loc[name, "cost"]
        if cost > 0:  # it is NaN after a failure
            decimals = 1 if cost < 10 else 0
            costs.append(f"{name} {cost:.{decimals}f}")
    if not costs:
        return []
    milliseconds = 1e3 * table.loc[trio.linear, "step_seconds"]
    return [f"In computing time, a step of {trio.linear} takes {milliseconds:.3g} ms; {listed(costs)} times that."]


def _span(gains: "pd.Series") -> str:
    low = f"{gains.min():z.0f}"
    high = f"{gains.max():z.0f}"
    return f"{low} %" if low == high else f"{low} to {high} %"


def _compared(row: "pd.Series") -> str:
    if row["verdict"] == FAILS:
        return "fails, or can't move so little"
    if math.isnan(row["gain"]):
        return "finishes, while the other fails"
    if row["verdict"] == NOISE:
        return f"differs by {abs(row['gain']):.1f} %, which is within the noise"
    return f"has {_change_of_error(row['gain'])}"


def _change_of_error(gain: float) -> str:
    return f"{abs(gain):.0f} % {'less' if gain > 0 else 'more'} error"
