"""Trying a controller on a scenario, and making it calmer or livelier."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...controllers import Controller
from ...framework.checks import InputError
from ...framework.signals import Array, names
from ...framework.simulation.finding import exceeded
from ...framework.simulation.loop import compare, shared_goals
from ...framework.simulation.run import Run
from ...framework.simulation.scenario import Scenario
from ..files.study import Study


@dataclass(frozen=True, eq=False)
class Trial:
    """`errors` has the total IAE for each draw of the noise. All figures are NaN after a `failure`."""

    errors: Array
    movement: float = math.nan
    total_ise: float = math.nan
    step_seconds: float = math.nan
    failure: str = ""
    exceeds: str = ""  # the limits that it passes, in words
    breach: float = 0.0  # the largest of those excesses, as a share of its signal's span
    by_output: Array | None = None  # each output's part of the error
    spans: Mapping[str, float] = field(default_factory=dict)  # how far each output and input ranges in the first run

    @classmethod
    def failed(cls, reason: str) -> "Trial":
        return cls(np.array([math.nan]), failure=reason)

    @property
    def error(self) -> float:
        return float(self.errors.mean())


@dataclass(frozen=True, eq=False)
class Rig:
    """A plant and a scenario, with the output `weights` that every controller is judged by.

    `job_steps` are about as many as a worker takes with the copies of one controller, in the whole job.
    """

    plant: Any
    scenario: Scenario
    weights: dict[str, float]
    draws: int = 1
    output_limits: Any = None
    job_steps: int = 0

    @classmethod
    def of(cls, study: Study, draws: int = 1, job_steps: int = 0) -> "Rig":
        """With noise, each trial is repeated for this many `draws`."""
        given = study.data.get("tuning", {}).get("output_limits")
        goals = shared_goals(study.plant.outputs, list(study.controllers.values()), given)
        return cls(study.plant, study.scenario, goals.weights, draws, goals.limits, job_steps)

    @property
    def noisy(self) -> bool:
        noise = self.scenario.noise
        return any(noise.values()) if isinstance(noise, Mapping) else bool(noise)

    @property
    def quiet(self) -> "Rig":
        return replace(self, scenario=replace(self.scenario, noise=0.0))

    def simulate(self, name: str, controller: Controller, draw: int = 0) -> Run:
        controller.prepare_for(self.job_steps)
        updates = [update for update in self.scenario.updates if update.values.get("controller", name) == name]
        scenario = replace(self.scenario, updates=updates, seed=self.scenario.seed + draw)
        with np.errstate(all="ignore"):  # a loop that runs away becomes a failure
            return compare(self.plant, {name: controller}, scenario, output_limits=self.output_limits)[name]

    def run(self, name: str, controller: Controller) -> Trial:
        weights = {y.name: self.weights[y.name] / y.scale**2 for y in self.plant.outputs}
        figures = []
        parts = []
        runs = []
        for draw in range(self.draws if self.noisy else 1):
            try:
                run = self.simulate(name, controller, draw)
                with np.errstate(all="ignore"):
                    metrics = run.metrics
            except InputError as error:
                return Trial.failed(str(error))
            if metrics["stopped"] or metrics["failed_steps"]:
                return Trial.failed(metrics["stopped"] or f"{metrics['failed_steps']} steps failed to solve.")
            runs.append(run)
            parts.append([weight**0.5 * metrics["iae"][y] for y, weight in weights.items()])
            iae = sum(parts[-1])
            ise = sum(weight * metrics["ise"][y] for y, weight in weights.items())
            figures.append((iae, metrics["movement"], ise, metrics["median_step_seconds"]))
        table = np.array(figures)
        if not np.isfinite(table).all():
            return Trial.failed("The loop is unstable: its error has overflowed.")
        movement, ise, seconds = table[:, 1:].mean(axis=0).tolist()
        return Trial(
            table[:, 0],
            movement,
            ise,
            seconds,
            exceeds=exceeded(runs[0]),
            breach=max(breaches(runs[0]).values(), default=0.0),
            by_output=np.mean(parts, axis=0),
            spans=_spans(runs[0]),
        )


def _spans(run: Run) -> dict[str, float]:
    signals = names(run.plant.outputs + run.plant.inputs)
    return dict(zip(signals, np.ptp(np.hstack([run.outputs, run.inputs]), axis=0).tolist(), strict=True))


def breaches(run: Run) -> dict[str, float]:
    """By how much each limit is passed, as a share of its signal's span in the run."""
    spans = _spans(run)
    return {name: excess / max(spans[name], excess) for name, excess in run.metrics["violation"].items() if excess}


def calmer(controller: Controller, factor: float) -> Controller:
    """A factor of 1 leaves it exactly as it was given."""
    return controller if factor == 1 else controller.calmer(factor)
