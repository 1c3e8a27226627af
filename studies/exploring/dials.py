"""The settings that can be explored, and the study that they give. Nothing here needs a notebook."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...controllers import Controller
from ...framework.checks import InputError
from ..files.controllers import keys_of
from ..files.schema import Table
from ..files.study import Study

WEIGHTS = {"move_weights": "move weight", "output_weights": "output weight", "proportional_gains": "PID gain ×"}
HORIZONS = {"prediction_horizon": "prediction horizon", "control_horizon": "control horizon"}

WEIGHT_RANGE = 1000.0  # times the study's weight, either way
SMALLEST_WEIGHT = 1e-6  # where the slider of a weight of 0 starts
GAIN_RANGE = 10.0
ERROR_RANGE = 3.0  # times the model's gain or lag, either way
HORIZON_RANGE = 3  # times the study's horizon
MOST_EXTRA_DELAY = 20  # samples


class Dial(NamedTuple):
    """One slider. A `setting` of the group "model error" is a key of the plant's `adjusted`."""

    group: str
    label: str
    setting: str
    signal: str
    start: float
    low: float
    high: float
    step: float | None = None  # None is a logarithmic scale


def dials_of(study: Study) -> list[Dial]:
    """Each starts at the value of the first controller that has its setting."""
    dials: dict[tuple[str, str], Dial] = {}
    for controller in study.controllers.values():
        for dial in _dials_of_controller(controller):
            dials.setdefault((dial.setting, dial.signal), dial)
    unit = f" ({study.plant.time_unit})" if study.plant.time_unit else ""
    errors = [
        Dial("model error", "plant's gain ×", "gain", "", 1, 1 / ERROR_RANGE, ERROR_RANGE),
        Dial("model error", "plant's lags ×", "lag", "", 1, 1 / ERROR_RANGE, ERROR_RANGE),
        Dial(
            "model error", f"more dead time{unit}", "extra_delay", "", 0, 0, MOST_EXTRA_DELAY * study.dt, study.dt / 2
        ),
    ]
    return [*sorted(dials.values(), key=lambda dial: dial.group != "weights"), *errors]


def _dials_of_controller(controller: Controller) -> list[Dial]:
    tuning = controller.tuning
    dials = []
    for setting, label in WEIGHTS.items():
        by_signal = tuning.get(setting)
        for name, value in by_signal.items() if isinstance(by_signal, Mapping) else ():
            if setting == "proportional_gains":  # a factor, since a gain has a sign and a unit
                dials.append(Dial("weights", f"{name}: {label}", setting, name, 1, 1 / GAIN_RANGE, GAIN_RANGE))
            else:
                low = value / WEIGHT_RANGE or SMALLEST_WEIGHT
                high = (value or 1) * WEIGHT_RANGE
                dials.append(Dial("weights", f"{name}: {label}", setting, name, max(value, low), low, high))
    if all(isinstance(tuning.get(setting), Mapping) for setting in HORIZONS):
        longest = HORIZON_RANGE * max(tuning["prediction_horizon"].values())
        for setting, label in HORIZONS.items():
            start = max(tuning[setting].values())
            high = longest if setting == "prediction_horizon" else max(longest // HORIZON_RANGE, start)
            dials.append(Dial("horizons", label, setting, "", start, 1, high, 1))
    return dials


def study_with(study: Study, chosen: Sequence[str], values: Mapping[Dial, float]) -> Study:
    """The `chosen` controllers, with the dials that were moved. Each acts on all controllers that have its setting."""
    if not chosen:
        raise InputError("Choose at least one controller.")
    data = copy.deepcopy(study.data)
    data["controllers"] = {name: data["controllers"][name] for name in chosen}
    scenario = data.get("scenario", {})
    if "updates" in scenario:
        scenario["updates"] = [own for own in scenario["updates"] if own.get("controller", chosen[0]) in chosen]
    if any(dial.group != "model error" for dial in values):
        for name in chosen:
            _write_out_weights(data["controllers"][name], study.controllers[name])
    for dial, value in values.items():
        if dial.group == "model error":
            _adjust_plant(data, dial.setting, value)
            continue
        for name in chosen:
            _set(data["controllers"][name], study.controllers[name], dial, value)
    return Study(data, study.folder, study.name)


def _write_out_weights(section: Table, controller: Controller) -> None:
    """Default weights follow the other settings, and would then no longer be where their sliders are."""
    for setting in ("output_weights", "move_weights"):
        is_default = setting not in controller.settings and setting in keys_of(type(controller))
        if is_default and setting in controller.tuning:
            section[setting] = dict(controller.tuning[setting])


def _set(section: Table, controller: Controller, dial: Dial, value: float) -> None:
    tuning = controller.tuning
    if dial.setting not in tuning or dial.setting not in keys_of(type(controller)):
        return
    if dial.group == "horizons":
        section[dial.setting] = round(value)
        return
    if dial.signal not in tuning[dial.setting]:
        return
    if dial.setting == "proportional_gains":
        value *= tuning[dial.setting][dial.signal]
        section.pop("rule", None)  # its gains are replaced, so its times must be written out
        for key, own in tuning.items():
            section[key] = section[key] if isinstance(section.get(key), Mapping) else dict(own)
    given = section.get(dial.setting, controller.settings.get(dial.setting))
    others = tuning[dial.setting] | (given if isinstance(given, dict) else {})  # those may vary along the horizon
    section[dial.setting] = others | {dial.signal: float(f"{value:.4g}")}


def _adjust_plant(data: Table, key: str, value: float) -> None:
    """The controllers keep the model that they had."""
    data.setdefault("model", copy.deepcopy(data["plant"]))
    adjusted = data["plant"].setdefault("adjusted", {})
    earlier = adjusted.get(key, 0 if key == "extra_delay" else 1)
    if isinstance(earlier, Mapping):
        raise InputError(f"[plant] gives adjusted.{key} for single signals, so one slider can't set it. Put it back.")
    adjusted[key] = float(f"{earlier + value if key == 'extra_delay' else earlier * value:.4g}")
