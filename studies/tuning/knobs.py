"""The settings of a controller that a search may turn, and where it starts."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...controllers import LDMC, PID
from ...controllers.linear.dmc import Linear
from ...framework.checks import InputError
from ...framework.signals import Array, names
from ..reviews.law import on_step_response, step_model
from .rule import shridhar_cooper
from .trials import is_tunable

# What can be tuned, and the other settings that fix it too.
TUNABLE = {
    "prediction_horizon": (),
    "control_horizon": ("move_blocks",),
    "move_weights": ("diagonal_factor",),
    "proportional_gains": ("rule", "closed_loop_times"),
    "integral_times": ("rule", "closed_loop_times"),
    "derivative_times": (),
}
HORIZONS = ("prediction_horizon", "control_horizon")
# The factor of one turn. Those of the weights and the gains make the controller calmer.
TURNS = dict(zip(TUNABLE, (0.5, 0.5, 10, 0.5, 0.5, 2), strict=True))
MOST_MOVES = 20
MOST_APART = 4  # with more signals than this, their settings keep the proportions of the start
Values = dict[str, dict[str, float]]  # by setting and signal; a horizon is for all signals, under ""


class Knob(NamedTuple):
    setting: str
    signals: list[str]
    turn: float


class Knobs:
    """`given` are the keys that the study sets, less those that are `free` all the same."""

    def __init__(self, controller: Any, given: Collection[str], free: Collection[str]) -> None:
        self.controller, self.own = controller, {}
        tuning = controller.tuning if is_tunable(controller) else {}
        self._fixed: dict[str, Any] = {}
        for setting in (key for key in TUNABLE if key in tuning):
            value: Any = controller.settings.get(setting) if setting not in free else None
            by_name = isinstance(value, Mapping) and setting not in HORIZONS
            fixed = any(key in given for key in TUNABLE[setting]) or (value is not None and not by_name)
            if fixed or (setting == "derivative_times" and setting not in free):
                continue
            self._fixed[setting] = dict(value) if by_name else {}
            values = {"": max(tuning[setting].values())} if setting in HORIZONS else tuning[setting]
            if values := {name: own for name, own in values.items() if name not in self._fixed[setting]}:
                self.own[setting] = values
        first = sorted(self.own, key=lambda setting: setting in HORIZONS)
        self.knobs = [Knob(setting, list(self.own[setting]), TURNS[setting]) for setting in first]
        self.knobs += [
            Knob(setting, [name], turn**0.5)
            for setting, signals, turn in self.knobs
            for name in (signals[1:] if len(signals) <= MOST_APART else ())
        ]
        self._longest = self._longest_horizon()

    def _longest_horizon(self) -> int:
        """Past this, a longer horizon costs more time than it is worth."""
        if "prediction_horizon" not in self.own:
            return max(self.controller.tuning.get("prediction_horizon", {"": 0}).values()) if self.own else 0
        pairs = len(self.controller.inputs) * len(self.controller.outputs)
        quick = isinstance(self.controller, Linear) and not isinstance(self.controller, LDMC)
        wait = int(self.controller._law.tuning.response.first.max())
        return max(int(self.own["prediction_horizon"][""]), wait + (700 // pairs if quick else 0))

    def rule(self) -> Values:
        """Shridhar and Cooper's settings, or the IMC rule's. Where neither applies, the controller's defaults."""
        plain, start = self.controller, {key: dict(values) for key, values in self.own.items()}
        for setting in self.own:
            with suppress(InputError):  # an unstable plant has no rule
                plain = plain.replace(**{setting: self._fixed[setting] or None})
        ruled = None
        if not isinstance(plain, PID | LDMC):
            with suppress(InputError):
                moves = max(*plain.tuning["control_horizon"].values(), 2)  # for one move the rule gives no weight
                ruled = shridhar_cooper(step_model(on_step_response(plain)), plain.goals.weights, moves)
        for setting, values in start.items():
            default = plain.tuning[setting]
            if setting in HORIZONS:
                values[""] = (ruled or {}).get(setting, max(default.values()))
            elif setting == "derivative_times":
                values |= {name: min(plain.tuning["integral_times"][name] / 20, 10 * plain.dt) for name in values}
            else:
                values |= {name: (ruled or {}).get(setting, default)[name] or default[name] for name in values}
        return start

    def settings(self, start: Values, turns: Array) -> dict[str, Any]:
        """The keywords after turning each knob, rounded as one would write them."""
        values = {key: dict(own) for key, own in start.items()}
        if "prediction_horizon" in values:
            values["prediction_horizon"][""] = min(values["prediction_horizon"][""], self._longest)
        for knob, turn in zip(self.knobs, np.clip(turns, -12, 12), strict=True):
            for name in knob.signals:
                values[knob.setting][name] *= knob.turn**turn
        result: dict[str, Any] = {}
        longest = self._longest
        for setting, own in values.items():
            if setting in HORIZONS:
                longest = int(
                    np.clip(round(own[""]), 1, longest if setting == HORIZONS[0] else min(longest, MOST_MOVES))
                )
                result[setting] = longest
            else:
                rounded = {name: float(f"{value:.3g}") for name, value in own.items()} | self._fixed[setting]
                order = names(self.controller.inputs + self.controller.outputs)
                result[setting] = {name: rounded[name] for name in order if name in rounded}
        return result
