"""The best well-damped design of one rung: some at random, and then steps from the best so far."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...framework.checks import InputError
from ..tuning.trials import Rig, Trial
from .damping import Damping
from .designs import Design, Workshop
from .spaces import Space
from .weights import GAIN, Tried, Weights

NEARLY = 0.03  # among designs this near to the least error, one that keeps the limits and is sturdy is taken
KEEPS_LIMITS = 0.01  # of a signal's span in the run: a plot hardly shows a smaller excess
SAME_LOOP = 1e-3  # designs whose errors and movements agree to this share differ in a setting that doesn't matter
RUNNERS_UP = 2  # designs that are also tried at equal movement


class Effort(NamedTuple):
    """It counts designs and not time, so that the result is the same on any computer."""

    draws: int  # designs at random
    budget: int  # designs in all


class Search:
    """`tried` has the best factor that was found for each shape of design."""

    def __init__(self, workshop: Workshop, rig: Rig, space: Space, known: Iterable[Tried] = ()) -> None:
        """The designs that are `known` from an earlier search aren't tried again."""
        self._workshop = workshop
        self._rig = replace(rig, draws=1)
        self._space = space
        self._damping = Damping(workshop, self._rig)
        self.tried = {tried.design.shape: tried for tried in known}
        self._stepped_from: list[Tried] = []

    def run(self, starts: Iterable[Design], effort: Effort) -> list[Tried]:
        """The best designs, with the choice first."""
        space = self._space
        first_variant, *other_variants = space.variants
        for design in [first_variant, *starts]:
            self._try(design)

        leader = self._leader().design
        for variant in other_variants:
            self._try(space.with_model(leader, variant))

        random = np.random.default_rng(0)
        first_controller = self._workshop.unweighted(first_variant)
        for _ in range(effort.draws):
            drawn = space.drawn(first_controller, random)
            self._try(replace(drawn, factor=self._leader().design.factor))

        # It goes on even if no neighbour of the best design is better: a large gain can lie beyond such a plateau.
        while len(self.tried) < effort.budget and (start := self._next_start()):
            self._step_from(start, effort.budget)
        return self._choice_first()

    def first(self) -> Tried:
        """The design that every run begins with."""
        return self._try(self._space.variants[0])

    def go_on(self, designs: Iterable[Design]) -> list[Tried]:
        """The best of the known designs, and of these. Its factor is then placed more exactly."""
        for design in designs:
            self._try(design)
        leader = self._leader()
        if not corrects_states(leader.design):  # the default may be nearly as good, and is then taken
            default = leader.design.changed(disturbance_model=None)
            self._try(default, slack=NEARLY)
        choice, *others = self._choice_first()
        if choice.would_ring:
            choice = self._weights(choice.design).nearer_to_ringing(choice)
        return [choice, *others]

    def _weights(self, design: Design) -> Weights:
        return Weights(design, self._workshop, self._rig, self._damping)

    def _leader(self) -> Tried:
        return min(self.tried.values(), key=_rank)

    def _next_start(self) -> Tried | None:
        """The best design whose neighbours may still show something new."""
        fresh = [
            tried
            for tried in self.tried.values()
            if not tried.trial.failure and not any(_is_same_loop(tried, old) for old in self._stepped_from)
        ]
        return min(fresh, key=_rank, default=None)

    def _step_from(self, start: Tried, budget: int) -> None:
        """Try its neighbours. All steps that gain are then also taken together."""
        self._stepped_from.append(start)
        controller = self._workshop.unweighted(start.design)
        better = []
        for neighbour in self._space.around(start.design, controller):
            if len(self.tried) >= budget:
                break
            tried = self._try(neighbour, rival=start)
            if _beats(tried, start):
                better.append(tried)
        better.sort(key=_rank, reverse=True)  # so that the best has the last word
        self._try(_together(start.design, [tried.design for tried in better]), rival=start)

    def _choice_first(self) -> list[Tried]:
        """Of designs that are as good as each other, the one that was tried first is nearest to the study's own."""
        best = self._leader()
        if best.trial.failure:
            return [best]
        finishing = [tried for tried in self.tried.values() if not tried.trial.failure]
        peers = [tried for tried in finishing if tried.is_damped == best.is_damped]
        near = _within_share(peers, NEARLY)
        keeping = [tried for tried in near if tried.trial.breach < KEEPS_LIMITS] or near
        sturdy = [tried for tried in keeping if corrects_states(tried.design)] or keeping
        choice = _within_share(sturdy, GAIN)[0]

        others = [tried for tried in peers if tried is not choice]
        others.sort(key=_error_times_movement)
        return [choice, *others[:RUNNERS_UP]]

    def _try(self, design: Design, rival: Tried | None = None, slack: float = 0.0) -> Tried:
        """By default, its `rival` is the best design so far."""
        if design.shape in self.tried:
            return self.tried[design.shape]
        if rival is None and self.tried:
            rival = self._leader()
        try:
            tried = self._weights(design).best(rival, slack)
        except InputError as error:
            tried = Tried(design, Trial.failed(str(error)), is_damped=False)
        self.tried[design.shape] = tried
        return tried


def _rank(tried: Tried) -> tuple[bool, float]:
    return tried.rank


def _beats(tried: Tried, other: Tried) -> bool:
    if tried.is_damped != other.is_damped:
        return tried.is_damped
    return tried.trial.error < (1 - GAIN) * other.trial.error


def corrects_states(design: Design) -> bool:
    """With errors on its outputs alone, NMPC takes its gains at the wrong states as soon as the plant is another."""
    return design.rung != "NMPC" or design.settings.get("disturbance_model") != "outputs"


def _is_same_loop(tried: Tried, other: Tried) -> bool:
    same_error = math.isclose(tried.trial.error, other.trial.error, rel_tol=SAME_LOOP)
    same_movement = math.isclose(tried.trial.movement, other.trial.movement, rel_tol=SAME_LOOP)
    return same_error and same_movement


def _together(start: Design, steps: list[Design]) -> Design:
    """The start with the change of each step. Where two change the same thing, the later one holds."""
    together = start
    for step in steps:
        changes = {
            name: value
            for name, value in step.settings.items()
            if name not in start.settings or start.settings[name] != value
        }
        together = together.changed(**changes)
        if not step.has_model_of(start):
            together = replace(together, at=step.at, schedule=step.schedule)
    return together


def _within_share(designs: list[Tried], share: float) -> list[Tried]:
    """Those whose error is at most this share above the least, in their order."""
    least = min(tried.trial.error for tried in designs)
    return [tried for tried in designs if tried.trial.error <= (1 + share) * least]


def _error_times_movement(tried: Tried) -> float:
    """A design that is frugal may be the best at a smaller movement."""
    return tried.trial.error**2 * tried.trial.movement
