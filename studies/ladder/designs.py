"""A controller of one rung as plain data, so that workers can pass it on and a study file can hold it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ...controllers import NMPC, PID, QDMC, UDMC, Controller, LinearMPC, Schedule
from ...controllers.base.kinds import built_in_name, setting_names
from ...controllers.base.settings import is_plain
from ...controllers.estimators.choice import GivenEstimator
from ...framework.models.plant import Plant
from ...framework.models.step_response import StepResponse
from ..files.study import Study
from ..tuning.trials import calmer

# From the simplest up.
KINDS: dict[str, type[Controller]] = {
    "PID": PID,
    "QDMC": QDMC,
    "LinearMPC": LinearMPC,
    "transformed": QDMC,
    "scheduled": QDMC,
    "UDMC": UDMC,
    "NMPC": NMPC,
}
FEEDBACK = ("feedback", "feedback_time", "load_time", "noise_ratio")
TUNED = (
    *("prediction_horizon", "control_horizon", "move_blocks", "move_weights", *FEEDBACK, "disturbance_model"),
    *("loops", "rule", "closed_loop_times", "proportional_gains", "integral_times", "derivative_times"),
)

# The rungs are compared on setpoints, and each makes its own model.
NOT_SHARED = ("prices", "quadratic_prices", "transforms", "model_horizon", "compiled")


def has_estimator(rung: str) -> bool:
    return "estimator" in setting_names(KINDS[rung])


@dataclass(frozen=True)
class Design:
    """What sets one controller of a rung apart from the study's.

    Attributes
    ----------
    rung : its name
    at : the operating point of a linear model, as for `Plant.at`
    schedule : the signal and the points of a schedule
    settings : those that differ from the study's; None drops one
    factor : on the move weights
    """

    rung: str
    at: Mapping[str, float] = field(default_factory=dict)
    schedule: tuple[str, tuple[float, ...]] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    factor: float = 1.0

    def changed(self, **settings: Any) -> "Design":
        return replace(self, settings={**self.settings, **settings})

    def has_model_of(self, other: "Design") -> bool:
        return (self.at, self.schedule) == (other.at, other.schedule)

    @property
    def shape(self) -> str:
        """All but the factor, as a key."""
        return repr((sorted(self.at.items()), self.schedule, sorted(self.settings.items())))


class Workshop:
    """Builds designs for a study. All get the limits and weights of its controller `leader`."""

    def __init__(self, study: Study, leader: str) -> None:
        self.study = study
        self.model = study.model
        self.leader = study.controllers[leader]
        self.dt = self.leader.dt
        self._plants: dict[str, Plant | StepResponse] = {}
        self._responses: dict[str, StepResponse | Schedule] = {}

    def shared_settings(self, rung: str) -> dict[str, Any]:
        """The leader's, and for an estimator those of the study's first controller that has one."""
        known = setting_names(KINDS[rung])
        usable = set(known) - set(NOT_SHARED)
        settings = {name: value for name, value in self.leader.settings.items() if name in usable}
        if self.leader.goals.estimates != has_estimator(rung):
            settings.pop("noise_ratio", None)  # that of feedback and that of an estimator differ in meaning

        for other in reversed(self.study.controllers.values()):  # so that the first has the last word
            taken = ["compiled"] if "compiled" in known else []
            if has_estimator(rung) and other.goals.estimates:
                taken += setting_names(GivenEstimator)
            given = other.settings
            settings |= {name: given[name] for name in taken if name in given}
        return settings

    def own_designs(self, rung: str) -> list[Design]:
        """The tunings of the study's own controllers on this rung."""
        shared = self.shared_settings(rung)
        designs = []
        for controller in self.study.controllers.values():
            if not _is_on(rung, controller):
                continue
            settings = controller.settings
            differing = {name: settings.get(name) for name in TUNED if settings.get(name) != shared.get(name)}
            if differing:
                designs.append(Design(rung, settings=differing))
        return designs

    def plant_at(self, at: Mapping[str, float]) -> Plant | StepResponse:
        key = repr(sorted(at.items()))
        if key not in self._plants:
            self._plants[key] = self.model.at(at) if at and isinstance(self.model, Plant) else self.model
        return self._plants[key]

    def _step_responses(self, design: Design) -> StepResponse | Schedule:
        key = replace(design, settings={}).shape
        if key not in self._responses:
            plant = self.plant_at(design.at)
            if isinstance(plant, StepResponse):
                self._responses[key] = plant.resampled(self.dt)
            elif design.schedule:
                self._responses[key] = Schedule.from_plant(plant, self.dt, *design.schedule)
            else:
                self._responses[key] = plant.step_response(self.dt)
        return self._responses[key]

    def build(self, design: Design) -> Controller:
        """An InputError says why it can't be built."""
        return calmer(self.unweighted(design), design.factor)

    def unweighted(self, design: Design) -> Controller:
        """Without its factor."""
        kind: Any = KINDS[design.rung]
        settings = self.shared_settings(design.rung) | dict(design.settings)
        settings = {name: value for name, value in settings.items() if value is not None}
        controller: Controller
        if kind is QDMC:
            controller = kind(self._step_responses(design), **settings)
        else:
            controller = kind(self.plant_at(design.at), self.dt, **settings)
        return controller

    def study_of(self, design: Design) -> Study:
        """The study with this controller alone."""
        data = dict(self.study.data)
        data["controllers"] = {design.rung: self._table_of(design)}
        data["scenario"] = _without_other_updates(data.get("scenario", {}))
        if design.at:
            data["model"] = self._model_table(design.at)
        tuning = data.pop("tuning", {})
        if "output_limits" in tuning:  # limits that the controller can't keep still judge it
            data["tuning"] = {"output_limits": tuning["output_limits"]}
        return Study(data, self.study.folder, self.study.name)

    def _table_of(self, design: Design) -> dict[str, Any]:
        """The controller as a study file has it."""
        controller = self.build(design)
        table: dict[str, Any] = {"type": built_in_name(type(controller))}
        if self.dt != self.study.dt:
            table["dt"] = self.dt
        for name, value in controller.settings.items():
            table[name] = value if is_plain(value) else self._as_written(name)
        if "prediction_horizon" in controller.open_settings():  # so that `tune` leaves the horizons as they are
            table.setdefault("prediction_horizon", controller.tuning["prediction_horizon"])
            if "move_blocks" not in table:
                table.setdefault("control_horizon", controller.tuning["control_horizon"])
        if design.schedule:
            signal, points = design.schedule
            table["schedule"] = {"signal": signal, "points": list(points)}
        return table

    def _as_written(self, setting: str) -> object:
        """A function stays as the study names it."""
        data = self.study.data
        tables = [data.get("tuning", {}), *data["controllers"].values()]
        return next(table[setting] for table in tables if setting in table)

    def _model_table(self, at: Mapping[str, float]) -> dict[str, Any]:
        """The study's model at another operating point. The inputs follow from that point, so any given are dropped."""
        data = self.study.data
        table: dict[str, Any] = data.get("model", data["plant"])
        replaced = {u.name for u in self.model.inputs} | set(at)
        kept = {name: value for name, value in table.get("at", {}).items() if name not in replaced}
        return table | {"at": kept | dict(at)}


def _is_on(rung: str, controller: Controller) -> bool:
    """Three rungs are QDMC's. A transform and a schedule each serve both of the higher two."""
    is_extended = controller.goals.scheduled or "transforms" in controller.settings
    return type(controller) is KINDS[rung] and is_extended == (rung in ("transformed", "scheduled"))


def _without_other_updates(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """An update that names a controller is for one of the study's own."""
    own = dict(scenario)
    if updates := [update for update in own.pop("updates", []) if "controller" not in update]:
        own["updates"] = updates
    return own
