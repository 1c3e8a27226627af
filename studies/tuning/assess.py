"""`assess`: the simplest controller that does the job, and a map of where a nonlinear model gains."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...framework.checks import InputError
from ...framework.models.plant import Plant
from ...framework.simulation.loop import Progress
from ..files.study import Study
from ..given import check_study
from ..ladder.climb import Climb, best_of
from ..ladder.designs import Design
from ..ladder.result import climbed, comparisons, searched
from ..sweeps.long_jobs import planned_steps, prepare
from .contest import with_trio
from .equal_movement import in_cell, on_scenario
from .map_plan import plan_map
from .pool import pool
from .scales import with_scales
from .verdict import Verdict

RUNS_IN_A_LADDER = 100  # about as many as its nonlinear rungs take
RUNS_IN_A_COMPARISON = 8  # about as many as it takes to bring one controller to equal movement


def assess(
    study: Study,
    *,
    signal: str | None = None,
    points: Sequence[float] | None = None,
    steps: Sequence[float] | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    scheduler: str | None = None,
    with_map: bool = True,
) -> Verdict:
    """Find the simplest controller that does the study's job, and what the next one would buy.

    Each rung of a ladder, from PID to NMPC, is searched for its best well-damped design on the study's scenario. All
    have the limits and weights of the study's first predictive controller. Then comes a map of what a nonlinear model
    gains: from rest at each operating point, a step of each size toward the middle of the map, and back.

    Parameters
    ----------
    study : Study
        It gives the plant, the scenario, the limits and the weights.
    signal : str, default the first output whose setpoint changes
        The output that sets the operating point of the map, and is stepped.
    points : sequence of float, default 5 over the reachable range of its setpoints, or 3 for a linear plant
        The operating points of the map, in the signal's unit.
    steps : sequence of float, default 5 %, 20 % and 50 % of that range, or the outer two for a linear plant
        The sizes of the steps, in the signal's unit.
    workers : int, default all cores
        The number of local processes.
    progress : callable, optional
        Called with the name of a stage, its tasks done and its tasks in all.
    scheduler : str, optional
        The address of a Dask scheduler, to use in place of the local cores.
    with_map : bool, default True
        False leaves out the map, which saves time.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> from dmckit.studies import load_study
    >>> verdict = assess(load_study("furnace"), with_map=False, workers=1)
    >>> verdict.choice
    'QDMC'
    """
    check_study(study)
    notes = list(study.notes)
    if not with_map and (points is not None or steps is not None):
        raise InputError("points and steps are for the map. Drop them, or keep the map.")
    study, scale_notes = with_scales(study)
    notes += scale_notes
    trio = None
    obstacle = _obstacle(study)
    if not obstacle:
        try:
            study, trio, trio_notes = with_trio(study)
            notes += trio_notes
        except InputError as error:
            obstacle = f"QDMC and UDMC can't both be built with these settings. {error}"
    plan = plan_map(study, signal, points, steps)
    cells = plan.cells() if trio and with_map else []

    with pool(workers, scheduler, progress) as workforce:
        runs = (RUNS_IN_A_LADDER + RUNS_IN_A_COMPARISON * len(cells)) / workforce.workers
        leader = trio.linear if trio else _leader(study)
        climb = Climb(study, leader, planned_steps(study, runs))
        if workforce.is_local:  # a cluster has its own compilers
            notes += _prepare(study, climb.job_steps)
        found = searched(climb, workforce)

        linear = best_of(found["QDMC"])
        design = linear.design if linear else Design("QDMC")
        tasks: dict[Any, Callable[[], Any]] = {"scenario": partial(on_scenario, climb, trio, design)}
        tasks |= comparisons(climb, found)
        if trio:
            tasks |= {cell: partial(in_cell, climb, trio, design, plan.output.name, *cell) for cell in cells}
        results = workforce.run("comparisons and map" if cells else "comparisons", tasks)

    table, curves = results["scenario"]
    map_rows = [row for cell in cells for row in results[cell]]
    ladder = climbed(climb, found, results)
    return Verdict(study, trio, obstacle, plan.output, table, curves, map_rows, notes, ladder)


def _leader(study: Study) -> str:
    """The study's first predictive controller, or else its first."""
    predictive = [name for name, own in study.controllers.items() if own.describe().horizon]
    return next(iter(predictive or study.controllers))


def _prepare(study: Study, job_steps: int) -> list[str]:
    """Returns notes. The verdict reports step times, so it must say which of them need a setting."""
    compiled, notes = prepare(study, job_steps)
    if unasked := [name for name in compiled if "compiled" not in study.controllers[name].settings]:
        notes.append(f"The step times of {', '.join(unasked)} are those of compiled code. To get them, set compiled.")
    return notes


def _obstacle(study: Study) -> str:
    if not isinstance(study.model, Plant) or not isinstance(study.plant, Plant):
        return "A table of step responses is linear, so it can't show what a nonlinear model gains. Give equations."
    if not study.model.steady or not study.plant.steady:
        return "The plant has steady=False, so it has no steady states to map. The study's controllers are compared."
    if study.model.dynamics.linearisation.is_unstable:
        return "The plant is unstable, so DMC can't be used at all, and there is no map."
    return ""
