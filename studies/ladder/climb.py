"""The work of a ladder, as tasks that a worker can do from a study alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...controllers import Controller
from ...controllers.base.kinds import setting_names
from ...framework.checks import ModelWarning
from ...framework.simulation.run import Run
from ..files.study import Study
from ..tuning.contest import horizons_of
from ..tuning.trials import Rig
from .cases import other_cases
from .designs import KINDS, Design, Workshop, has_estimator
from .search import NEARLY, Effort, Search, corrects_states
from .spaces import NotApplicable, space_of
from .standing import Standing, standing_of
from .weights import Tried

DRAWS = 5  # of the noise, if the scenario has any
HARDLY_MOVES = 0.2  # of the median movement of the rungs: a baseline with less would leave the others nothing to show


# The later rungs start from the best of the first. A run of theirs takes about three times as long.
FIRST = {"QDMC": Effort(20, 75), "LinearMPC": Effort(4, 28), "PID": Effort(0, 20)}
LATER = {"NMPC": Effort(0, 7), "UDMC": Effort(0, 7), "scheduled": Effort(0, 8), "transformed": Effort(0, 12)}
HEAD_START = ("UDMC", "NMPC")  # their first designs need no earlier rung, and fill the wait for QDMC
TUNING = ("prediction_horizon", "control_horizon", "move_blocks", "move_weights")  # what all predictive rungs have
MOST_LESSONS = 2  # the better rungs whose tuning is tried at the second look

Found = list[Tried] | str  # a rung's best designs, or why it doesn't apply


@dataclass(frozen=True)
class Climb:
    """`leader` is the study's controller whose settings all rungs share."""

    study: Study
    leader: str
    job_steps: int

    @contextmanager
    def _at_work(self) -> Iterator[tuple[Workshop, Rig]]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # the study's notes have those that matter
            yield Workshop(self.study, self.leader), Rig.of(self.study, DRAWS, self.job_steps)

    def head_start(self, rung: str) -> Found:
        """Only the first design of its search."""
        with self._at_work() as (workshop, rig):
            try:
                return [Search(workshop, rig, space_of(rung, workshop)).first()]
            except NotApplicable as error:
                return str(error)

    def search(self, rung: str, earlier: dict[str, Found]) -> Found:
        """It starts from the study's own designs, and from the best of the `earlier` rungs, or its own head start."""
        known = earlier.get(rung, [])
        if isinstance(known, str):
            return known
        with self._at_work() as (workshop, rig):
            try:
                space = space_of(rung, workshop)
            except NotApplicable as error:
                return str(error)
            first_variant = space.variants[0]
            starts = []
            if rung != "PID":  # it shares no setting with the others, and its own designs are among its variants
                starts += _lessons(first_variant, earlier)
                starts += [space.with_model(design, first_variant) for design in workshop.own_designs(rung)]
            return Search(workshop, rig, space, known).run(starts, (FIRST | LATER)[rung])

    def second_look(self, rung: str, found: dict[str, Found]) -> Found:
        """Try the horizons and weights of the rungs that did better, so that none wins by the luck of its search."""
        own = found[rung]
        if isinstance(own, str) or own[0].trial.failure:
            return own
        best = own[0]
        designs = [_with_tuning(best.design, other.design) for other in _better_than(best, found)[:MOST_LESSONS]]
        if not designs and not best.would_ring and corrects_states(best.design):
            return own
        if designs and rung == "LinearMPC":
            designs.append(_as_with_feedback(designs[0]))
        with self._at_work() as (workshop, rig):
            return Search(workshop, rig, space_of(rung, workshop), known=own).go_on(designs)

    def cases(self, baseline: Tried) -> dict[str, Rig]:
        """The wrong plants and the higher noise that every rung is also run with, by a label."""
        with self._at_work() as (workshop, rig):
            return other_cases(rig, workshop.leader.goals, baseline.trial.spans)

    def run(self, design: Design) -> Run:
        with self._at_work() as (workshop, rig):
            return rig.simulate(design.rung, workshop.build(design))

    def study_of(self, design: Design) -> Study:
        with self._at_work() as (workshop, _):
            return workshop.study_of(design)

    def standing(self, rung: str, found: Found, baseline: Tried | None) -> Standing:
        if isinstance(found, str):
            return Standing(rung, obstacle=found, applies=False)
        if baseline is None:
            return Standing(rung, obstacle=found[0].trial.failure)
        cases = list(self.cases(baseline).values())
        with self._at_work() as (workshop, rig):
            standing = standing_of(found, workshop, rig, baseline.trial.movement, cases)
            if standing.best is None:
                return standing
            design = standing.best.design
            return replace(standing, description=described(design, workshop.build(design)))


def best_of(found: Found) -> Tried | None:
    """None if the rung doesn't apply, or fails."""
    if isinstance(found, str) or found[0].trial.failure:
        return None
    return found[0]


def _better_than(tried: Tried, found: dict[str, Found]) -> list[Tried]:
    """The well-damped designs of predictive rungs that have clearly less error, the best first."""
    others = filter(None, (best_of(own) for rung, own in found.items() if rung != "PID"))
    to_beat = (1 - NEARLY) * tried.trial.error
    better = [other for other in others if other.is_damped and other.trial.error < to_beat]
    return sorted(better, key=lambda other: other.rank)


def _lessons(variant: Design, earlier: dict[str, Found]) -> list[Design]:
    """The best linear designs, carried over to the rung of this `variant`."""
    teachers = ["LinearMPC", "QDMC"] if variant.rung == "NMPC" else ["QDMC"]
    results = [earlier[rung] for rung in teachers if rung in earlier]
    lessons = [like(found[0].design, variant) for found in results if not isinstance(found, str)]
    if variant.rung == "NMPC" and lessons:  # QDMC has no estimator, so its tuning goes with that of LinearMPC
        combined = _with_tuning(lessons[0], lessons[-1])
        lessons[-1] = _as_with_feedback(replace(combined, factor=lessons[-1].factor))
    return lessons


def like(design: Design, variant: Design) -> Design:
    """A design of another rung, with the settings that both know."""
    known = setting_names(KINDS[variant.rung])
    settings = {name: value for name, value in design.settings.items() if name in known}
    if has_estimator(variant.rung) != has_estimator(design.rung):
        settings.pop("noise_ratio", None)  # that of feedback and that of an estimator differ in meaning
    return replace(variant, settings=settings | dict(variant.settings), factor=design.factor)


def _as_with_feedback(design: Design) -> Design:
    """The disturbance model that is nearest to DMC's feedback, and so suits a tuning that comes from DMC."""
    return design.changed(disturbance_model="outputs")


def _with_tuning(design: Design, other: Design) -> Design:
    kept = {name: value for name, value in design.settings.items() if name not in TUNING}
    taken = {name: value for name, value in other.settings.items() if name in TUNING}
    return replace(design, settings=kept | taken)


def baseline_of(found: dict[str, Found]) -> Tried | None:
    """The design that sets the equal movement: QDMC's, unless that fails or hardly moves."""
    order = [rung for rung in KINDS if rung != "PID"] + ["PID"]
    finishing = [best for rung in order if (best := best_of(found[rung]))]
    if not finishing:
        return None
    candidates = [best for best in finishing if best.is_damped] or finishing
    usual = np.median([best.trial.movement for best in candidates])
    return next(best for best in candidates if best.trial.movement >= HARDLY_MOVES * usual)


def described(design: Design, controller: Controller) -> str:
    """What the search chose, in a few words."""
    if design.rung == "PID":
        loops = controller.tuning["loops"]
        return ", ".join(f"{u} → {y}" for y, u in loops.items())
    settings = controller.settings
    parts = []
    if design.at:
        parts.append("model at " + " and ".join(f"{name} = {value:.4g}" for name, value in design.at.items()))
    if design.schedule:
        parts.append(f"scheduled on {design.schedule[0]}")
    if "transforms" in settings:
        parts.append("tables on " + " and ".join(settings["transforms"]))
    if isinstance(settings.get("feedback"), str):
        parts.append(f"{settings['feedback']} feedback")
    if isinstance(settings.get("disturbance_model"), str):
        parts.append(f"errors on {settings['disturbance_model']}")
    horizon, moves = horizons_of(controller).values()
    return ", ".join([*parts, f"P = {horizon}", f"M = {moves}"])
