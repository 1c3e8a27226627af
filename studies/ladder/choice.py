"""The rule that chooses a rung, and how sure that choice is."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...framework.signals import Array, Signals
from ..tuning.contest import WORTHWHILE
from .search import KEEPS_LIMITS
from .standing import Standing

OFFSET = 0.03  # of the largest error in the run: what is left beyond the least of any rung
BREAKS_A_LIMIT = 0.03  # of the signal's span; another rung must stay within KEEPS_LIMITS
OTHER_WEIGHT = 3  # by which one output's error counts more or less, which is 9 in the squares of the cost
MOST_REWEIGHED = 10  # outputs; each gives two cases

EQUAL = "at equal movement"
BEST = "at each one's best tuning"


class Shortcoming(NamedTuple):
    text: str  # it follows the rung's name in a sentence
    is_avoidable: bool  # whether another rung avoids it


class Case(NamedTuple):
    label: str
    row: int  # among those that were run
    weights: Array  # on the errors of the outputs


@dataclass(frozen=True, eq=False)
class Ladder:
    """`standings` go from the simplest rung up. `labels` name the cases that were run beside the scenario."""

    standings: list[Standing]
    labels: list[str]
    signals: Signals  # the outputs, and then the inputs

    def is_above(self, standing: Standing, other: Standing) -> bool:
        return self.standings.index(standing) > self.standings.index(other)

    def __getitem__(self, rung: str) -> Standing:
        return next(own for own in self.standings if own.rung == rung)

    @cached_property
    def finishing(self) -> list[Standing]:
        return [own for own in self.standings if own.best]

    # What keeps a rung from doing the job

    def amount(self, name: str, value: float) -> str:
        unit = next(signal.unit for signal in self.signals if signal.name == name)
        return f"{value:.3g} {unit}".strip()

    def _shortcomings(self, standing: Standing) -> Iterator[Shortcoming]:
        sound = [other for other in self.finishing if not other.obstacle]
        if standing.obstacle:
            yield Shortcoming(f"fails ({standing.obstacle.rstrip('.')})", is_avoidable=bool(sound))
            return
        if not standing.is_damped:
            is_avoidable = any(other.is_damped for other in sound)
            yield Shortcoming("was not well damped with any tuning that was tried", is_avoidable)
        for name, offset in standing.offsets.items():
            allowed = OFFSET * max(other.peak_errors[name] for other in sound)
            if offset > allowed:
                is_avoidable = any(offset > other.offsets[name] + allowed for other in sound)
                yield Shortcoming(f"keeps an offset of {self.amount(name, offset)} in {name}", is_avoidable)
        for name, breach in standing.breaches.items():
            if breach > BREAKS_A_LIMIT:
                excess = self.amount(name, standing.violations[name])
                is_avoidable = any(other.breaches.get(name, 0) < KEEPS_LIMITS for other in sound)
                yield Shortcoming(f"breaks the limit of {name} by {excess}", is_avoidable)

    def faults(self, standing: Standing) -> list[str]:
        """Those that another rung avoids."""
        if not standing.applies:
            return []
        return [fault.text for fault in self._shortcomings(standing) if fault.is_avoidable]

    def common_faults(self, standing: Standing) -> list[str]:
        """Those that no rung avoids."""
        return [fault.text for fault in self._shortcomings(standing) if not fault.is_avoidable]

    def _gravity(self, standing: Standing) -> tuple[bool, int]:
        """To fail is worse than any number of other faults."""
        return bool(standing.obstacle), len(self.faults(standing))

    @cached_property
    def able(self) -> list[Standing]:
        """The rungs that can do the job. If each has some fault, those with the fewest."""
        least = min(map(self._gravity, self.finishing), default=None)
        return [standing for standing in self.finishing if self._gravity(standing) == least]

    # The comparisons

    @cached_property
    def cases(self) -> list[Case]:
        """The scenario itself first."""
        best = self.finishing[0].best
        assert best is not None
        ones = np.ones(best.iae.shape[1])
        cases = [Case(label, i, ones) for i, label in enumerate(["the scenario", *self.labels])]
        counted = np.flatnonzero(best.iae[0] > 0)
        if len(counted) < 2:  # the weight of a lone output changes no ranking
            return cases
        for i in counted[:MOST_REWEIGHED].tolist():
            for word, factor in (("more", OTHER_WEIGHT), ("less", 1 / OTHER_WEIGHT)):
                weights = ones.copy()
                weights[i] = factor
                cases.append(Case(f"{word} weight on {self.signals[i].name}", 0, weights))
        return cases

    def gain(self, standing: Standing, over: Standing, comparison: str, case: Case | None = None) -> float:
        """Per cent less error. It is NaN if one of the two has no figure."""
        case = case or self.cases[0]
        ours = standing.equal if comparison == EQUAL else standing.best
        theirs = over.equal if comparison == EQUAL else over.best
        if ours is None or theirs is None:
            return np.nan
        our_error = float(ours.iae[case.row] @ case.weights)
        their_error = float(theirs.iae[case.row] @ case.weights)
        return 100 * (1 - our_error / their_error) if their_error else 0.0

    def gain_range(self, standing: Standing, over: Standing, comparison: str) -> tuple[float, float]:
        gains = np.array([self.gain(standing, over, comparison, case) for case in self.cases])
        gains = gains[~np.isnan(gains)]
        return (float(gains.min()), float(gains.max())) if len(gains) else (np.nan, np.nan)

    def beats(self, standing: Standing, other: Standing, comparison: str, case: Case | None = None) -> bool:
        return bool(np.round(self.gain(standing, other, comparison, case)) >= WORTHWHILE)

    def finishes(self, standing: Standing, case: Case) -> bool:
        return standing.best is not None and not np.isnan(standing.best.iae[case.row]).any()

    def choose(self, comparisons: tuple[str, ...] = (EQUAL, BEST), case: Case | None = None) -> Standing | None:
        """The simplest able rung that no higher one clearly beats. None if all fail in that case."""
        able = [own for own in self.able if self.finishes(own, case or self.cases[0])]
        for i, standing in enumerate(able):
            contests = product(able[i + 1 :], comparisons)
            if not any(self.beats(higher, standing, comparison, case) for higher, comparison in contests):
                return standing
        return None

    @cached_property
    def choice(self) -> Standing | None:
        return self.choose()

    @cached_property
    def safest(self) -> Standing | None:
        """Of the able rungs that fail in the fewest cases, the simplest whose regret isn't clearly above the least."""
        if not self.able:
            return None
        most = max(len(self._finished_cases(standing)) for standing in self.able)
        reliable = [standing for standing in self.able if len(self._finished_cases(standing)) == most]
        least = min(map(self._regret, reliable))
        return next(standing for standing in reliable if self._regret(standing) < least + WORTHWHILE)

    def _finished_cases(self, standing: Standing) -> list[Case]:
        return [case for case in self.cases if self.finishes(standing, case)]

    def _regret(self, standing: Standing) -> float:
        """The most that another rung gains over it in any case, in per cent."""
        contests = product(self.able, self._finished_cases(standing))
        gains = [self.gain(other, standing, BEST, case) for other, case in contests]
        return float(np.nanmax([0, *gains]))

    @cached_property
    def rival(self) -> Standing | None:
        """The higher rung that gains most. For the highest, the simpler one that comes nearest."""
        choice = self.choice
        if choice is None:
            return None
        above = self.able[self.able.index(choice) + 1 :]
        below = self.able[: self.able.index(choice)]
        unable = [standing for standing in self.finishing if standing not in self.able]
        others = above or below or unable
        return max(others, key=lambda other: round(self.gain(other, choice, BEST)), default=None)

    @cached_property
    def nearest_beaten(self) -> Standing | None:
        """The best of the rungs that are simpler than the choice, and can do the job."""
        choice = self.choice
        if choice is None:
            return None
        beaten = self.able[: self.able.index(choice)]
        return min(beaten, key=lambda own: self.gain(choice, own, BEST), default=None)
