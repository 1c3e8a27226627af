"""How one rung stands: at its best, at equal movement, and when the plant or the noise is another."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...controllers import Controller
from ...framework.models.stepper import stops_unexplained
from ...framework.signals import Array, names
from ...framework.simulation.metrics import control_errors
from ...framework.simulation.run import Run
from ..reviews.points import is_steady
from ..tuning.trials import Rig, Trial, breaches
from .calming import SAME_MOVEMENT, least_within
from .designs import Design, Workshop
from .weights import Tried

LAST_SHARE = 0.1  # of a run, over which an offset is averaged


@dataclass(frozen=True, eq=False)
class Tuned:
    """`iae` is each output's weighted error, as (case, output). The first case is the scenario; a failure is NaN."""

    design: Design
    trial: Trial
    iae: Array


@dataclass(frozen=True, eq=False)
class Standing:
    """The figures by signal are those of its best tuning, in engineering units.

    Attributes
    ----------
    best, equal : None if it doesn't apply or fails, or if it can't move so little
    obstacle : why it doesn't apply, or how it fails
    offsets : the error that is left when the scenario has gone on for as long again, without noise
    breaches : by how much it passes each limit, as a share of that signal's span
    """

    rung: str
    best: Tuned | None = None
    equal: Tuned | None = None
    obstacle: str = ""
    applies: bool = True
    is_damped: bool = False
    description: str = ""
    offsets: Mapping[str, float] = field(default_factory=dict)
    violations: Mapping[str, float] = field(default_factory=dict)
    breaches: Mapping[str, float] = field(default_factory=dict)
    mean_errors: Mapping[str, float] = field(default_factory=dict)
    peak_errors: Mapping[str, float] = field(default_factory=dict)
    back_offs: Mapping[str, float] = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict)

    def money(self, prices: Mapping[str, float]) -> float:
        """The mean cost for each unit of time. NaN without prices."""
        if not prices:
            return math.nan
        return sum(price * self.means.get(name, math.nan) for name, price in prices.items())


def standing_of(found: list[Tried], workshop: Workshop, rig: Rig, movement: float, cases: list[Rig]) -> Standing:
    """`found` are the rung's best designs, with its choice first."""
    choice = found[0]
    rung = choice.design.rung
    if choice.trial.failure:
        return Standing(rung, obstacle=choice.trial.failure)
    controller = workshop.build(choice.design)
    best = _tuned(choice, controller, rig, cases)
    if best.trial.failure:
        return Standing(rung, obstacle=best.trial.failure)

    equal: Tuned | None = best
    if choice.trial.movement > (1 + SAME_MOVEMENT) * movement:
        calm = least_within(movement, found, workshop, replace(rig, draws=1))
        equal = None if calm is None else _tuned(calm, workshop.build(calm.design), rig, cases)

    standing = Standing(rung, best, equal, is_damped=choice.is_damped)
    standing = _with_figures(standing, rig.simulate(rung, controller))
    if not is_steady(rig.plant):  # a batch has an end, and so no offset
        return standing
    return _with_offsets(standing, controller, rig)


def _tuned(tried: Tried, controller: Controller, rig: Rig, cases: list[Rig]) -> Tuned:
    rung = tried.design.rung
    on_scenario = rig.run(rung, controller) if rig.noisy else tried.trial  # the search had only one draw of the noise
    with stops_unexplained():
        trials = [on_scenario] + [case.run(rung, controller) for case in cases]
    nothing = np.full(len(rig.plant.outputs), np.nan)
    iae = np.array([nothing if trial.failure else trial.by_output for trial in trials])
    return Tuned(tried.design, on_scenario, iae)


def _with_offsets(standing: Standing, controller: Controller, rig: Rig) -> Standing:
    longer = replace(rig.quiet.scenario, duration=2 * rig.scenario.duration)
    run = replace(rig, scenario=longer).simulate(standing.rung, controller)
    if run.stopped:
        return replace(standing, obstacle=run.stopped)
    errors = np.abs(control_errors(run))
    last_samples = math.ceil(LAST_SHARE * len(errors))
    return replace(standing, offsets=_of_weighted(run, errors[-last_samples:].mean(axis=0)))


def _of_weighted(run: Run, values: Array) -> dict[str, float]:
    pairs = zip(names(run.plant.outputs), values.tolist(), strict=True)
    return {name: value for name, value in pairs if run.goals.weights[name]}


def _with_figures(standing: Standing, run: Run) -> Standing:
    signals = names(run.plant.outputs + run.plant.inputs)
    values = np.hstack([run.outputs, run.inputs])
    violations = {name: excess for name, excess in run.metrics["violation"].items() if excess}
    mean_errors = np.array(list(run.metrics["iae"].values())) / run.scenario.duration
    return replace(
        standing,
        violations=violations,
        breaches=breaches(run),
        mean_errors=_of_weighted(run, mean_errors),
        peak_errors=_of_weighted(run, np.abs(control_errors(run)).max(axis=0)),
        back_offs=_back_offs(run),
        means=dict(zip(signals, values.mean(axis=0).tolist(), strict=True)),
    )


def _back_offs(run: Run) -> dict[str, float]:
    """How far each output goes past its furthest setpoint, toward a limit. Without a limit, to either side."""
    trace = run.trace
    back_offs = {}
    for i, y in enumerate(run.plant.outputs):
        limited_sides = np.isfinite(run.goals.limits.get(y.name, (-np.inf, np.inf)))
        if not limited_sides.any() and not run.goals.weights[y.name]:
            continue
        course = trace.outputs[:, i]
        wanted = np.append(trace.setpoints[:, i], course[0])  # where it begins is no fault of the controller
        below = wanted.min() - course.min()
        above = course.max() - wanted.max()
        sides = np.array([below, above])
        if limited_sides.any():
            sides = sides[limited_sides]
        back_offs[y.name] = float(sides.max(initial=0))
    return back_offs
