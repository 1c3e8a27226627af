"""The [tuning] and [controllers.NAME] sections."""

from collections.abc import Callable
from typing import Any

from ...controllers.controller import TYPES, Controller, controller_type
from ...controllers.linear.dmc import Linear
from ...controllers.linear.schedule import Schedule, local_models
from ...controllers.settings import UnusedSetting
from ...framework.checks import InputError, check_names, number
from ...framework.models.plant import Plant
from ...framework.models.step_response import StepResponse
from .schema import PlantSection, ScheduleSection, Table, parsed
from .user_code import UserCode

Model = Plant | StepResponse
OF_THE_MODEL = ("model_horizon", "step_size", "schedule")  # they say how a step-response model is made
FUNCTIONS = ("feedback", "cost", "constraints", "mpc")


def keys_of(kind: type[Controller]) -> list[str]:
    settings = [name for name in kind._setting_names() if name not in ("model", "plant", "dt")]
    return list(dict.fromkeys([*settings, *OF_THE_MODEL * issubclass(kind, Linear)]))


def check_tuning(tuning: Table) -> None:
    check_names(tuning, dict.fromkeys(key for kind in TYPES.values() for key in keys_of(kind)), "setting")


def build_controller(
    own: Table, tuning: Table, model: Model, dt: float, code: UserCode, build: Callable[[PlantSection], Model]
) -> tuple[Controller, list[str]]:
    """The controller, and the keys of [tuning] that it has no use for."""
    if "type" not in own:
        raise InputError(f"type is missing. Choose from: {', '.join(TYPES)}.")
    kind, dt = controller_type(own["type"], ""), number(own.get("dt", dt), "dt", positive=True)
    own = {key: value for key, value in own.items() if key not in ("type", "dt")}
    for key in own:
        if key not in keys_of(kind):
            others = [name for name, other in TYPES.items() if key in keys_of(other)]
            if others:
                raise InputError(f"{kind._TYPE} has no setting {key}. Drop it, or use the type {' or '.join(others)}.")
            check_names([key], ["type", "dt", *keys_of(kind)], "setting")
    unused = [key for key in tuning if key not in keys_of(kind)]
    given = {key: value for key, value in (tuning | own).items() if key not in unused}
    for key in FUNCTIONS:
        if isinstance(given.get(key), dict) and list(given[key]) == ["python"]:
            function = code.function(given[key]["python"])
            given[key] = function() if key == "mpc" else function
    arguments = (_step_model(model, dt, given, build),) if issubclass(kind, Linear) else (model, dt)
    while True:
        try:
            return kind(*arguments, **given), unused
        except UnusedSetting as error:
            if error.setting in own or error.setting not in given:
                raise
            unused.append(error.setting)
            del given[error.setting]


def _step_model(model: Model, dt: float, given: Table, build: Callable[[PlantSection], Model]) -> Any:
    """Takes the keys that it uses out of `given`."""
    horizon, size, schedule = (given.pop(key, None) for key in OF_THE_MODEL)

    def sampled(source: Model) -> StepResponse:
        if isinstance(source, Plant):
            return source.step_response(dt, model_horizon=horizon, step_size=size)
        if size is not None:
            raise InputError("step_size needs a plant with equations to test. A table is used as it is: drop it.")
        return source.resampled(dt) if horizon is None else source.resampled(dt).truncated(horizon)

    if schedule is None:
        return sampled(model)
    try:
        section = parsed(ScheduleSection, schedule)
        if section.points and not isinstance(model, Plant):
            raise InputError("points needs a plant with equations. For tables, list `models`.")
        local = local_models(model, section.signal, section.points, sampled)  # type: ignore[arg-type]
        local |= {entry.at: sampled(build(entry.model)) for entry in section.models}
        return Schedule(section.signal, local, sampled(model))
    except InputError as error:
        raise InputError(f"schedule: {error}") from None
