"""The step response of one pair, as a function of its parameters. Time is counted in samples."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ...signals import Array


class Form(NamedTuple):
    """A transfer function with dead time: its number of lags, its terms in the numerator, and a factor 1/s or none."""

    lags: int
    terms: int
    ramp: bool = False

    @property
    def name(self) -> str:
        order = ("", "first order", "second order", "third order")[self.lags] + " with lead" * (self.terms > 1)
        return " and ".join(filter(None, ["integrator" * self.ramp, order]))


@dataclass(frozen=True)
class LowOrder:
    """`values` holds the numerator's terms, the dead time, and the logarithms of the denominator's numbers.

    The denominator is (r·T²s² + T·s + 1)(τ·s + 1), with the numbers T, r and τ as far as the order goes.
    So T is the sum of two lags, and r above ¼ makes them oscillate. A dead time between −1 and 0 stands for moves
    that are logged a part of a sample after they were made.
    """

    form: Form
    values: Array

    @classmethod
    def of(cls, form: Form, delay: float, lag: float, ratio: float = 0.16, third: float = 1.0) -> "LowOrder":
        """A shape whose numerator is still to be fitted."""
        return cls(form, np.concatenate([np.ones(form.terms), [delay], np.log([lag, ratio, third][: form.lags])]))

    @property
    def ramp(self) -> bool:
        return self.form.ramp

    @property
    def name(self) -> str:
        return self.form.name

    @property
    def delay(self) -> float:
        return float(self.values[self.form.terms])

    @cached_property
    def poles(self) -> Array:
        numbers = [math.exp(value) for value in self.values[self.form.terms + 1 :]]
        if len(numbers) < 2:
            return np.array([-1 / lag for lag in numbers])
        square = 1 - 4 * numbers[1]
        root = (square if abs(square) > 1e-8 else 1e-8) ** 0.5  # partial fractions need poles that differ
        poles = [-2 / (numbers[0] * (1 + side * root)) for side in (1, -1)]
        for lag in numbers[2:]:
            poles.append(-1 / lag * (1.0001 if min(abs(pole * lag + 1) for pole in poles) < 1e-6 else 1))
        return np.array(poles)

    @property
    def lag(self) -> float:
        """The slowest time constant."""
        return float((-1 / self.poles.real).max(initial=0))

    @property
    def end(self) -> float:
        """From here on the curve is a straight line."""
        return self.delay + 15 * self.lag + 2

    def bounds(self, longest_lag: float, longest_delay: float) -> Array:
        lag = np.log([0.05, longest_lag])
        sides = [(-np.inf, np.inf)] * self.form.terms + [(-1, 0) if self.delay < 0 else (0, longest_delay)]
        return np.array(sides + [lag, np.log([1e-4, 100]), lag][: self.form.lags])

    def parts(self, time: Array) -> Array:
        """The curve of each term of the numerator, by partial fractions."""
        since, poles = np.maximum(time - self.delay, 0), self.poles
        listed = poles.tolist()
        weights = np.array([-math.prod(other / (other - pole) for other in listed if other != pole) for pole in listed])
        modes = np.exp(poles[:, None] * since) - 1
        scale = np.exp(self.values[self.form.terms + 1]) if len(poles) else 1.0
        powers = np.arange(self.form.terms)[:, None] - self.ramp
        curves = ((weights * (scale * poles) ** powers) @ modes).real
        if self.ramp:
            curves[0] = scale * curves[0] + since
        return np.asarray(curves)

    def curve(self, time: Array) -> Array:
        return np.asarray(self.values[: self.form.terms] @ self.parts(time))

    def gradient(self, time: Array) -> Array:
        """How the curve changes with each value, as (value, time)."""
        parts, step = self.parts(time), 1e-5
        curve = self.values[: self.form.terms] @ parts
        nudges = step * np.eye(len(self.values))[self.form.terms :]
        return np.vstack([parts, *((self.at(self.values + nudge).curve(time) - curve) / step for nudge in nudges)])

    def at(self, values: Array) -> "LowOrder":
        return LowOrder(self.form, values)

    def stretched(self, factor: float) -> "LowOrder":
        """The same curve, counted in samples that are `factor` times shorter."""
        values, terms = self.values.copy(), self.form.terms
        values[terms] *= factor
        values[terms + 1 :: 2] += np.log(factor)
        values[0] /= factor if self.ramp else 1
        return self.at(values)


@dataclass(frozen=True)
class FreeForm:
    """A finite impulse response: straight lines between knots, and a final slope if it is a `ramp`.

    The rise between knots is `spread` @ `values`, where `spread` is such that the values are expected to be about 1.
    It may be a correction on top of a `base`.
    """

    knots: Array
    spread: Array
    values: Array
    ramp: bool
    lag: float
    base: LowOrder | None = None
    name = "FIR"

    @property
    def delay(self) -> float:
        return float(self.knots[0])

    @property
    def end(self) -> float:
        return max(float(self.knots[-1]) + 2, self.base.end if self.base else 0)

    def curve(self, time: Array) -> Array:
        rises = self.spread @ self.values
        curve = np.interp(time, self.knots, np.cumsum([0, *rises[: len(self.knots) - 1]]))
        curve += self.base.curve(time) if self.base else 0
        return np.asarray(curve + self.ramp * rises[-1] * np.maximum(time - self.delay, 0))

    def gradient(self, time: Array) -> Array:
        return np.asarray(self.spread.T @ rises(self.knots, time, self.ramp))

    def at(self, values: Array) -> "FreeForm":
        return replace(self, values=values)

    def stretched(self, factor: float) -> "FreeForm":
        spread = self.spread.copy()
        spread[-1] /= factor if self.ramp else 1
        base = self.base.stretched(factor) if self.base else None
        return replace(self, knots=self.knots * factor, spread=spread, lag=self.lag * factor, base=base)


Shape: TypeAlias = LowOrder | FreeForm
Pairs: TypeAlias = dict[int, Shape]  # the shapes of one output, by input; those left out are zero


def spaced_knots(start: float, length: float, growth: float) -> Array:
    """Whole samples from `start` on: each one at first, then further and further apart."""
    count = int(np.log1p(growth * length) / np.log1p(growth)) + 2
    return np.asarray(np.floor(start) + np.round(((1 + growth) ** np.arange(count) - 1) / growth))


def rises(knots: Array, time: Array, ramp: bool = False) -> Array:
    """Curves that each rise by 1 from one knot to the next, and for a ramp one that rises for ever."""
    curves = np.clip((time - knots[:-1, None]) / np.diff(knots)[:, None], 0, 1)
    return np.vstack([curves, np.maximum(time - knots[0], 0)]) if ramp else np.asarray(curves)


def departures(shape: Shape, time: Array) -> Array:
    """Smooth ways in which the true curve may differ from a shape: faster and slower lags, and an earlier start."""
    late = np.maximum(time - shape.delay, 0) / (max(shape.lag, 1) * np.array([[0.03], [0.12], [0.4], [2.5]]))
    early = np.maximum(time - shape.delay / 2, 0) / ((shape.delay + shape.lag + 1) * np.array([[0.1], [0.5]]))
    return np.asarray(-np.expm1(-np.vstack([late, early])))


def asymptote(shape: Shape) -> tuple[float, float]:
    """Gain and slope of the line that a curve ends on."""
    far = 2 * shape.end
    here, further = shape.curve(np.array([far, 2 * far]))
    slope = (further - here) / far if shape.ramp else 0.0
    return float(here - slope * far), float(slope)


def settling(shape: Shape, within: float) -> float:
    """When the curve has come to stay `within` this share of its size from its final line."""
    time, (gain, slope) = np.linspace(shape.delay, shape.end, 2000), asymptote(shape)
    curve = shape.curve(time)
    gap = np.abs(curve - gain - slope * time)
    size = gap.max() + abs(slope) if shape.ramp else np.abs(curve).max()
    return float(time[min(np.flatnonzero(gap > within * size).max(initial=0) + 1, len(time) - 1)])
