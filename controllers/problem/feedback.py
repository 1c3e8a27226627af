"""Feedback: how the residual, the measurement less the model, is carried into the prediction."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...framework.checks import InputError, check_names
from ...framework.signals import Array, by_name, numbers_by_name
from ..readings import Readings
from ..settings import UnusedSetting
from ..state import Stateful, checked
from .reference import poles
from .response import Response

KINDS = ("constant", "filter", "forecast", "observer", "kalman")
USERS = {"feedback_time": ("filter", "observer"), "load_time": KINDS[2:], "noise_ratio": ("kalman",)}
HISTORY = 200  # residuals that the user's own feedback gets to see
RAMP_GAIN = 0.2  # the share of a surprise that an integrating output puts down to a change of slope


class Feedback(Stateful):
    """For each output, a filter that tracks the residual's `level` and its `slope` per sample.

    A load is taken to be a step through a lag, so the slope fades by that lag's pole; on an integrating output it
    stays. The kinds of feedback differ only in their two gains. `errors` are the last surprises.
    """

    KEPT = ("level", "slope")

    def __init__(self, design: Any, response: Response, horizon: int) -> None:
        outputs, dt, n = design.outputs, design.dt, len(design.outputs)
        kinds = ["constant"] * n
        for i, kind, where in by_name(design.feedback, outputs, "output", "feedback"):
            check_names([kind], KINDS, "kind of feedback", where)
            kinds[i] = kind
        _check_used(design, kinds)
        lags = dt * np.maximum((response.rise(0.632) - response.first + 1).max(axis=1), 1)
        lags = numbers_by_name(design.load_time, outputs, "output", "load_time", lags, least=0)
        times = numbers_by_name(design.feedback_time, outputs, "output", "feedback_time", 4 * dt, least=0)
        ratios = numbers_by_name(design.noise_ratio, outputs, "output", "noise_ratio", 3.0, positive=True)
        fades = np.where(response.ramps.any(axis=1), 1.0, poles(lags, dt) * np.isin(kinds, USERS["load_time"]))
        gains = [_gains(*each) for each in zip(kinds, fades, poles(times, dt), ratios, strict=True)]
        (self._level_gain, self._slope_gain), self._fade = np.array(gains).T.copy(), fades
        self._sloped, self._whole = bool(self._slope_gain.any()), bool((self._level_gain == 1).all())
        self._ramp = np.vstack([np.zeros(n), np.cumsum(fades ** np.arange(horizon)[:, None], axis=0)])
        self.level, self.slope, self.errors = np.zeros((3, n))
        self._each_sample = np.tile(np.arange(n), (horizon + 1, 1))

    def reset(self) -> None:
        self.level[:] = self.slope[:] = 0

    def update(self, model: Array, readings: Readings) -> Array:
        """Take in the new measurements. Returns the correction for the samples from now on."""
        level, slope, level_gain, slope_gain = self.level, self.slope, self._level_gain, self._slope_gain
        if self._sloped:
            level += slope
            slope *= self._fade
        self.errors = errors = np.array(readings.outputs)
        errors -= model
        errors -= level
        if not readings.regular:  # after a gap, the surprise has built up over all of it
            errors, gaps = np.nan_to_num(errors), np.array(readings.gaps)
            level_gain = 1 - np.abs(1 - level_gain) ** gaps
            slope_gain = np.where(gaps > 1, np.minimum(slope_gain, 1 / gaps), slope_gain) * (gaps <= readings.samples)
        level += errors if self._whole and readings.regular else level_gain * errors
        if not self._sloped:
            return level.take(self._each_sample)  # quicker to add than a row that must be broadcast
        slope += slope_gain * errors
        return np.asarray(level + self._ramp * slope)

    def final(self) -> Array:
        """Where the residual of each output that isn't integrating will end."""
        return np.asarray(self.level + self.slope / np.where(self._fade < 1, 1 - self._fade, np.inf))


def _gains(kind: str, fade: float, pole: float, noise_ratio: float) -> tuple[float, float]:
    if kind == "constant":
        return 1.0, RAMP_GAIN * (fade == 1)
    if kind == "filter":
        return 1 - pole, min((1 - np.sqrt(pole)) ** 2, RAMP_GAIN) * (fade == 1)
    if kind == "forecast":  # the last change goes on, fading
        return 1.0, fade
    if kind == "observer":  # both poles of the estimate's error, unless the load's own is faster
        other = min(pole, fade)
        if not fade:
            return 1 - pole, 0.0
        level = 1 - pole * other / fade
        return level, 1 + fade - level - pole - other
    from scipy.linalg import solve_discrete_are

    a, push = np.array([[1, 1], [0, fade]]), np.array([0, 1 - fade if fade < 1 else 0.1])
    spread = solve_discrete_are(a.T, np.array([[1.0], [0.0]]), np.outer(push, push), [[noise_ratio**2]])
    level, slope = spread[:, 0] / (spread[0, 0] + noise_ratio**2)
    return level, slope


def _check_used(design: Any, kinds: list[str]) -> None:
    for setting, users in USERS.items():
        given = getattr(design, setting)
        named = [kinds[i] in users for i, _, _ in by_name(given, design.outputs, "output", setting)]
        if named and not (all if isinstance(given, Mapping) else any)(named):
            wanted = " or ".join(map(repr, users))
            raise UnusedSetting(f"{setting} is used only by feedback = {wanted}. Choose that, or drop it.", setting)


class OwnFeedback(Feedback):
    """The user's function of the past residuals."""

    def __init__(self, design: Any, horizon: int) -> None:
        _check_used(design, ["own"] * len(design.outputs))
        self._function: Callable[[Array, int], Any] = design.feedback
        self.level, self.slope, self.errors = np.zeros((3, len(design.outputs)))
        self._correction = np.zeros((horizon + 1, len(self.level)))
        self.reset()

    def reset(self) -> None:
        self._residuals, self._correction[:] = self._correction[:0].copy(), 0

    def update(self, model: Array, readings: Readings) -> Array:
        residual, correction = readings.outputs - model, self._correction
        self.errors = residual - correction[1]
        self._residuals = np.vstack(
            [self._residuals[1 - HISTORY :], np.where(np.isnan(residual), correction[1], residual)]
        )
        forecast = np.asarray(self._function(self._residuals.copy(), len(correction) - 1), dtype=float)
        if forecast.shape not in (residual.shape, correction[1:].shape):
            raise InputError(
                f"feedback must return the shape {residual.shape} or {correction[1:].shape}, not {forecast.shape}."
            )
        if not np.isfinite(forecast).all():
            raise InputError("feedback returned NaN or infinity. It must return a finite forecast.")
        correction[0], correction[1:] = self._residuals[-1], forecast
        self.level[:], self.slope[:] = correction[0], correction[-1] - correction[-2]
        return correction

    def final(self) -> Array:
        return np.asarray(self._correction[-1])

    def state(self) -> dict[str, Any]:
        return {
            "level": self._correction[1].tolist(),
            "slope": [0.0] * len(self.level),
            "residuals": self._residuals.tolist(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.reset()
        self._correction[:] = checked(state["level"], self.level.shape, "level")
        if state.get("residuals"):
            self._residuals = checked(state["residuals"], (None, len(self.level)), "residuals")


def feedback_of(design: Any, response: Response, horizon: int) -> Feedback:
    return OwnFeedback(design, horizon) if callable(design.feedback) else Feedback(design, response, horizon)
