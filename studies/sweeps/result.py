"""The result of a sweep."""

from functools import cached_property
from typing import TYPE_CHECKING

from ...framework.files import FilePath, write_csv
from ..files.study import Study
from ..given import Result
from ..output import output_folder
from ..reports.page import cell_text
from ..reports.sweep import SweepData, plot_sweep, sweep_page
from .cases import Cases

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

DESIGN_KEYS = ("tuning.", "controllers.", "model.", "dt")  # how the keys start that a designer can choose


class Sweep(Result):
    """The result of `sweep`.

    Attributes
    ----------
    table : DataFrame
        A row for each case and controller: the case's settings and factors, `failure` (the reason, or ""), and the
        metrics, such as `total_iae`, `movement` and `iae.OUTPUT`.
    notes : list of str
        What was assumed or left out, or looks doubtful.

    Examples
    --------
    >>> from dmckit.studies import load_study, sweep
    >>> result = sweep(load_study("furnace"), {"tuning.control_horizon": [5, 10]}, workers=1)
    >>> result.summary.columns.tolist()
    ['tuning.control_horizon', 'controller', 'failures', 'total_iae', 'movement']
    """

    def __init__(self, study: Study, cases: Cases, table: "pd.DataFrame", notes: list[str]) -> None:
        self._study = study
        self._cases = cases
        self.table = table
        self.notes = notes

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """A row for each point of the grid and controller, with the failures and the spread of error and movement."""
        groups = self.table.groupby([*self._cases.grid, "controller"], sort=False)
        errors = groups["total_iae"]
        summary = (groups.size() - errors.count()).to_frame("failures")
        if not self._cases.runs:
            return summary.assign(total_iae=errors.median(), movement=groups["movement"].median()).reset_index()
        spread = {"total_iae 5 %": errors.quantile(0.05), "total_iae": errors.median()}
        spread |= {"total_iae 95 %": errors.quantile(0.95), "total_iae worst": errors.max()}
        return summary.assign(**spread, movement=groups["movement"].median()).reset_index()

    @property
    def finding(self) -> list[str]:
        """A few sentences on what the numbers show."""
        sentences = []
        for name, own in self.summary.dropna().groupby("controller", sort=False):
            sentences.append(self._best_point(name, own))
        if strongest := self._strongest_factor():
            sentences.append(f"The error depends most on {strongest}.")
        for name, own in self.table.groupby("controller", sort=False):
            if len(failed := own[own["failure"] != ""]):
                first = f"case {failed['case'].iloc[0]}: {failed['failure'].iloc[0]}"
                sentences.append(f"{name} failed in {len(failed):,} of {len(own):,} cases, first in {first}")
            if unsolved := int((own["failed_steps"] > 0).sum()):
                sentences.append(f"{name} failed to solve some steps in {unsolved:,} of {len(own):,} cases.")
        return sentences

    def _best_point(self, name: str, points: "pd.DataFrame") -> str:
        """The sentence on one controller, from its rows of the summary."""
        felt = [key for key in self._cases.grid if points.groupby(key)["total_iae"].sum().nunique() > 1]
        chosen = [key for key in felt if key.startswith(DESIGN_KEYS)]
        given = [key for key in felt if key not in chosen]
        if given:  # nobody chooses these, so the worst counts
            points = points.sort_values(["failures", "total_iae"])
            points = points.groupby(chosen).tail(1) if chosen else points.tail(1)
        best = points.sort_values(["failures", "total_iae"]).iloc[0]

        def values_of(keys: list[str]) -> str:
            return ", ".join(f"{key} = {cell_text(best[key])}" for key in keys)

        text = f"{name} does best at {values_of(chosen)}, with" if chosen else f"{name} has"
        if given:
            text += f", in its worst case ({values_of(given)}),"
        if not self._cases.runs:
            return f"{text} a total error (weighted IAE) of {best['total_iae']:.4g}."
        return (
            f"{text} a median total error (weighted IAE) of {best['total_iae']:.4g}; "
            f"90 % of its runs lie between {best['total_iae 5 %']:.4g} and {best['total_iae 95 %']:.4g}, "
            f"and the worst has {best['total_iae worst']:.4g}."
        )

    def _strongest_factor(self) -> str:
        """By rank correlation, if that is more than chance would give."""
        cases = self._cases
        whole = self.table.dropna(subset="total_iae")
        ranks = whole.groupby([*cases.grid, "controller"])["total_iae"].rank(pct=True)
        if not cases.errors or ranks.nunique() < 2 or whole["run"].nunique() < 2:
            return ""
        strength = whole[list(cases.errors)].corrwith(ranks).abs()
        by_chance = 3 / cases.runs**0.5  # three standard deviations of the correlation between unrelated numbers
        return str(strength.idxmax()) if strength.max() > by_chance else ""

    def plot(self) -> "Figure":
        """Draw total error and movement against each key of the grid, and their spread over the runs.

        Examples
        --------
        >>> from dmckit.studies import load_study, sweep
        >>> sweep(load_study("furnace"), runs=5, workers=1).plot().savefig("sweep.png")
        """
        return plot_sweep(self._data())

    def save(self, folder: FilePath) -> None:
        """Write `cases.csv`, `summary.csv` and `report.html`.

        Parameters
        ----------
        folder : path
            It is made if it doesn't exist. If writing fails, the files that were there stay whole.

        Examples
        --------
        >>> from dmckit.studies import load_study, sweep
        >>> sweep(load_study("furnace"), runs=5, workers=1).save("results")
        """
        with output_folder(folder) as scratch:
            write_csv(scratch / "cases.csv", self.table)
            write_csv(scratch / "summary.csv", self.summary)
            sweep_page(self._data(), self.finding, self.notes).save(scratch / "report.html")

    def _shown(self) -> "pd.DataFrame":
        return self.summary

    def _data(self) -> SweepData:
        return SweepData(
            title=self._study.title,
            time_unit=self._study.plant.time_unit,
            cases=self._cases,
            table=self.table,
            summary=self.summary,
            strongest_factor=self._strongest_factor(),
        )
