"""The sentences that open a report, computed from the runs."""

from collections.abc import Sequence

import numpy as np

from .move import Status
from .run import Run

TIE = 0.02  # errors closer than this are called the same


def finding(runs: Sequence[Run]) -> list[str]:
    whole = sorted((run for run in runs if not run.stopped), key=_error)
    sentences = []
    if len(whole) == 1:
        error, movement = _error(whole[0]), whole[0].metrics["movement"]
        sentences.append(
            f"{whole[0].name} has a total error (weighted IAE) of {error:.4g}, and moves by {movement:.4g}."
        )
    elif whole:
        sentences += _ranking(whole) + _model_effect(whole)
    for run in runs:
        sentences += _troubles(run)
    aimed = dict.fromkeys(name for change in runs[0].scenario.setpoints for name in change.values)
    if idle := [name for name in aimed if not runs[0].goals.weights[name]]:
        sentences.append(
            f"No controller gives {listed(idle)} a weight, so that setpoint is neither followed nor judged."
        )
    return sentences


def _error(run: Run) -> float:
    return float(run.metrics["total_iae"])


def _ties(a: Run, b: Run) -> bool:
    rounding = 1e-9 * a.scenario.duration
    return abs(_error(a) - _error(b)) <= TIE * max(_error(a), _error(b)) + rounding * (_error(a) < rounding)


def _against(value: float, base: float) -> str:
    if abs(value - base) <= TIE * base:
        return "the same"
    if value > 3 * base:
        return f"{value / base:.1f} times the" if base else "more"
    return f"{100 * abs(value / base - 1):.0f} % {'more' if value > base else 'less'}"


def _ranking(runs: Sequence[Run]) -> list[str]:
    best = runs[0]
    level = [run.name for run in runs if _ties(run, best)]
    if len(level) == len(runs):
        return [f"{listed(level, 20)} have the same total error (weighted IAE), to within {100 * TIE:.0f} %."]
    rest = [f"{run.name} has {_against(_error(run), _error(best))} error" for run in runs if run.name not in level]
    verb = "has" if len(level) == 1 else "share"
    return [f"{listed(level, 20)} {verb} the least total error (weighted IAE); {listed(rest, 20)}."]


def _model_effect(runs: Sequence[Run]) -> list[str]:
    """The nonlinear model against the linear one, and apart from that, what a state estimator adds."""

    def best(model: str, estimates: bool, like: Run | None = None) -> Run | None:
        kind = [run for run in runs if (run.goals.model, run.goals.estimates) == (model, estimates)]
        if like is not None:
            kind = sorted((run for run in kind if _told(run) == _told(like)), key=lambda run: _unlike(run, like))
        return kind[0] if kind else None

    plain = best("nonlinear", False)
    estimating = best("nonlinear", True, plain)
    nonlinear = plain or estimating
    linear = best("linear", False, nonlinear) if nonlinear else None
    sentences = []
    if nonlinear and linear:
        what = "the nonlinear model" if plain else "nonlinear control, with its state estimator,"
        sentences.append(f"With this tuning, {what} {_gain(nonlinear, linear)}")
    if plain and estimating:
        sentences.append(f"A state estimator on top of that model {_gain(estimating, plain)}")
    return sentences


def _told(run: Run) -> tuple[list[str], bool]:
    """Only controllers that are told the same can be held against each other."""
    return [load.name for load in run.controller.disturbances], bool(run.goals.preview)


def _unlike(run: Run, other: Run) -> tuple[bool, ...]:
    """The fairest match solves the same QP, with the same settings, and has one fixed model."""
    settings = [getattr(each.controller, "settings", None) for each in (run, other)]
    kind, scheduled = type(run.controller).__name__, hasattr(getattr(run.controller, "model", None), "models")
    return kind == "LDMC", settings[0] != settings[1], scheduled, kind != "QDMC"


def _gain(run: Run, base: Run) -> str:
    movement = _against(run.metrics["movement"], base.metrics["movement"])
    error = "the same" if _ties(base, run) else _against(_error(run), _error(base))
    gains = _error(run) < _error(base) and not _ties(base, run)
    cost = run.metrics["median_step_seconds"] / base.metrics["median_step_seconds"]
    return (
        f"{'gains' if gains else 'gains nothing'} here: against {base.name}, {run.name} has {error} error "
        f"and {movement} movement, at {cost:.1f} times the computing time."
    )


def _troubles(run: Run) -> list[str]:
    sentences = [f"{run.name} did not finish, and is not ranked: {run.stopped}"] if run.stopped else []
    for status, text in ((Status.FAILED, "failed to solve"), (Status.NOT_CONVERGED, "stopped short of the optimum")):
        if steps := run.metrics["statuses"].get(status):
            sentences.append(f"{run.name} {text} in {steps} of {len(run.moves)} steps.")
    if broken := exceeded(run):
        sentences.append(f"{run.name} exceeds the limits of {broken}.")
    return sentences


def exceeded(run: Run) -> str:
    """The limits that a run passed by more than a trace, in words."""
    signals = {signal.name: signal for signal in run.plant.outputs + run.plant.inputs}
    spans = dict(zip(signals, np.ptp(np.hstack([run.outputs, run.inputs]), axis=0), strict=True))
    broken = [
        f"{name} by {excess:.3g} {signals[name].unit}".strip()
        for name, excess in run.metrics["violation"].items()
        if excess > 1e-3 * spans[name]
    ]
    return listed(broken) if broken else ""


def listed(items: Sequence[str], most: int = 4) -> str:
    items = [*items[:most], *[f"{len(items) - most} more"] * (len(items) > most)]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
