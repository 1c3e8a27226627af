"""A ladder from start to end: the stages of its work, and what a verdict shows of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from ...framework.simulation.run import Run
from ..files.study import Study
from ..tuning.pool import Pool
from . import words
from .choice import Ladder
from .climb import FIRST, HEAD_START, LATER, Climb, Found, baseline_of
from .designs import KINDS, Design
from .standing import Standing
from .tables import COLUMNS, OUTPUT_COLUMNS, ladder_rows, output_rows

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Climbed:
    """`baseline` is the rung that sets the equal movement, and that gains are over. It is "" if all rungs fail."""

    climb: Climb
    ladder: Ladder
    baseline: str

    @property
    def prices(self) -> dict[str, float]:
        """Those of the study's first controller that has any."""
        given = (own.settings.get("prices") for own in self.climb.study.controllers.values())
        return dict(next(filter(None, given), {}))

    @property
    def choice(self) -> str:
        return self.ladder.choice.rung if self.ladder.choice else ""

    def design(self, rung: str) -> Design | None:
        """At its best."""
        best = self.ladder[rung].best
        return None if best is None else best.design

    def decision(self) -> list[str]:
        return words.decision(self.ladder, self.prices, self.climb.study.plant.time_unit)

    def remarks(self) -> list[str]:
        """What follows the decision in a finding."""
        sentences = words.disagreement(self.ladder) + words.failures(self.ladder)
        if self.baseline not in ("", "QDMC"):
            sentences.append(f"QDMC gives no useful baseline here, so the equal movement is that of {self.baseline}.")
        return sentences

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(ladder_rows(self.ladder, self.baseline, self.prices), columns=COLUMNS)

    def outputs(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(output_rows(self.ladder, self.baseline, self.prices), columns=OUTPUT_COLUMNS)

    def study(self) -> Study | None:
        """With the chosen controller alone."""
        design = self.design(self.choice) if self.choice else None
        return None if design is None else self.climb.study_of(design)

    def other_studies(self) -> dict[str, Study]:
        """The same for each other rung that can do the job."""
        others = [standing for standing in self.ladder.able if standing is not self.ladder.choice]
        return {other.rung: self.climb.study_of(other.best.design) for other in others if other.best}

    def runs(self) -> list[Run]:
        """Of the choice, its rival and the best rung that it beats, each at its best."""
        ladder = self.ladder
        shown = dict.fromkeys([ladder.choice, ladder.rival, ladder.nearest_beaten])
        return [self.climb.run(own.best.design) for own in shown if own and own.best]


def searched(climb: Climb, pool: Pool) -> dict[str, Found]:
    """The best designs of each rung."""
    first = {rung: partial(climb.search, rung, {}) for rung in FIRST}
    first |= {rung: partial(climb.head_start, rung) for rung in HEAD_START}
    found: dict[str, Found] = pool.run("linear rungs", first)
    found |= pool.run("higher rungs", {rung: partial(climb.search, rung, dict(found)) for rung in LATER})
    predictive = [rung for rung in reversed(KINDS) if rung != "PID"]
    return found | pool.run("second look", {rung: partial(climb.second_look, rung, dict(found)) for rung in predictive})


def comparisons(climb: Climb, found: dict[str, Found]) -> dict[str, Callable[[], Standing]]:
    """A task for each rung, the slowest first."""
    baseline = baseline_of(found)
    return {rung: partial(climb.standing, rung, found[rung], baseline) for rung in reversed(KINDS)}


def climbed(climb: Climb, found: dict[str, Found], standings: Mapping[str, Standing]) -> Climbed:
    baseline = baseline_of(found)
    plant = climb.study.plant
    labels = [] if baseline is None else list(climb.cases(baseline))
    ladder = Ladder([standings[rung] for rung in KINDS], labels, plant.outputs + plant.inputs)
    return Climbed(climb, ladder, "" if baseline is None else baseline.design.rung)
