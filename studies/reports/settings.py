"""The settings of controllers, as a report shows them."""

from collections.abc import Mapping

from ...controllers import Controller, Schedule
from ...framework.models.step_response import StepResponse
from ...framework.simulation.move import Steppable
from .page import Table, cell_text


def settings_table(controllers: Mapping[str, Steppable]) -> Table:
    """A column for each controller, and a row for each setting that any of them has."""
    columns = [_settings(controller) for controller in controllers.values()]
    keys = dict.fromkeys(key for column in columns for key in column)
    rows = [[key, *(setting_text(column.get(key)) for column in columns)] for key in keys]
    return ["", *controllers], rows


def _settings(controller: Steppable) -> dict[str, object]:
    """Those that were given, and the defaults that it chose."""
    shown: dict[str, object] = {"type": type(controller).__name__, "dt": controller.dt}
    if not isinstance(controller, Controller):  # `compare` runs anything that has a step
        return shown
    model = controller.describe().source
    if isinstance(model, Schedule):
        shown["schedule"] = {model.signal: list(model.models)}
    elif isinstance(model, StepResponse) and controller.goals.model:
        shown["model_horizon"] = model.model_horizon
    for key, values in controller.tuning.items():
        is_same_for_all = isinstance(values, Mapping) and len(set(values.values())) == 1 and key != "loops"
        shown[key] = next(iter(values.values())) if is_same_for_all else values
    return shown | controller.settings


def setting_text(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {setting_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(setting_text, value))}]"
    if value is None or isinstance(value, str | int | float):
        return cell_text(value)
    return str(getattr(value, "__name__", type(value).__name__))
