"""Horizons, weights and input limits, checked and spread into arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...framework.checks import MAX_HORIZON, InputError, check_names, check_size, count, number
from ...framework.models.step_response import warn
from ...framework.signals import Array, by_name, names, numbers_by_name, scales, sizes
from ..settings import UnusedSetting
from . import along
from .response import Response

DEFAULT_MOVES = 5
SUPPRESSION = 0.02  # the default move weight, as a share of what one move does to the cost of the errors


class Tuning:
    """The plan is a vector of moves, input by input: move i changes input `owners[i]` at sample `times[i]`.

    Arrays over the horizon have a row for each sample from the present (0) to `horizon`.
    Weights apply to engineering units; `power` is 2 for squares and 1 for absolute values.
    """

    def __init__(self, design: Any, response: Response, power: int) -> None:
        self.inputs, self.outputs, self.power, self.response = design.inputs, design.outputs, power, response
        self.priced: set[str] = set()  # these signals follow a target, so they need a weight
        for key in ("prices", "quadratic_prices"):
            prices = getattr(design, key, None) or {}
            if not isinstance(prices, Mapping):
                raise InputError(f"{key} must be a mapping by input or output, such as {{'{self.inputs[0].name}': 1}}.")
            check_names(prices, names(self.inputs + self.outputs), "input or output", key)
            self.priced |= {name for name, price in prices.items() if price != 0}
        self._horizons(design)
        self._moves(design)
        check_size(len(self.times) * max((self.horizon + 1) * len(self.outputs), len(self.times)) * 2,
                   "The dynamic matrix", "Shorten the horizons, or use move_blocks.")  # fmt: skip
        self.input_limits, self.move_limits = along.input_limits(design, np.bincount(self.owners).tolist())
        self._output_weights(design)
        self._input_weights(design)

    def _horizons(self, design: Any) -> None:
        steered = np.array([not y.watched for y in self.outputs])
        default = self.response.default_horizon(steered if steered.any() else ~steered)
        given = by_name(design.prediction_horizon, self.outputs, "output", "prediction_horizon")
        self.horizons = np.zeros(len(self.outputs), dtype=int)
        for i, value, where in given:
            self.horizons[i] = count(value, where, MAX_HORIZON)
        if not self.horizons.all():
            default = count(default, "With these dead times, the default prediction_horizon", MAX_HORIZON)
            self.horizons[self.horizons == 0] = default
        self.horizon = int(self.horizons.max())

    def _moves(self, design: Any) -> None:
        times = [np.arange(min(DEFAULT_MOVES, self.horizon))] * len(self.inputs)
        numbers = {}
        for j, value, where in by_name(design.control_horizon, self.inputs, "input", "control_horizon"):
            numbers[j] = count(value, where, MAX_HORIZON)
            if numbers[j] > self.horizon:
                raise InputError(
                    f"{where} ({numbers[j]}) is above prediction_horizon ({self.horizon}). "
                    "Lower control_horizon, or raise prediction_horizon."
                )
            times[j] = np.arange(numbers[j])
        for j, blocks, where in by_name(design.move_blocks, self.inputs, "input", "move_blocks"):
            if not isinstance(blocks, tuple) or not blocks:
                raise InputError(f"{where} must list the samples that each move is held for, such as [1, 1, 2, 4].")
            times[j] = np.cumsum([0, *(count(block, where, MAX_HORIZON) for block in blocks)])[:-1]
            if numbers.get(j, len(blocks)) != len(blocks):
                message = f"{where} has {len(blocks)} moves, and control_horizon {numbers[j]}. Drop one of them."
                raise UnusedSetting(message, "control_horizon")
            if times[j][-1] >= self.horizon:
                raise InputError(f"{where} reaches past prediction_horizon ({self.horizon}). Shorten the blocks.")
        self.times = np.concatenate(times)
        self.owners = np.repeat(np.arange(len(times)), [len(own) for own in times])
        self.holds = np.concatenate([np.diff(own, append=self.horizon) for own in times])
        self.first = np.flatnonzero(self.times == 0)
        self.last = np.append(self.first[1:], len(self.times)) - 1

    def _output_weights(self, design: Any) -> None:
        given = along.weights(design.output_weights, self.outputs, self.horizons.tolist(), "output", "output_weights")
        self._weights_by_name = by_output = isinstance(design.output_weights, Mapping)
        self.output_weights = np.zeros((self.horizon + 1, len(self.outputs)))
        for i, y in enumerate(self.outputs):
            if not y.watched or (by_output and i in given) or y.name in self.priced:
                self.output_weights[1 : self.horizons[i] + 1, i] = given.get(i, 1.0) / y.scale**self.power

    def _input_weights(self, design: Any) -> None:
        inputs, owners, power = self.inputs, self.owners, self.power
        self.input_targets = numbers_by_name(design.input_targets, inputs, "input", "input_targets", np.nan)
        aimed = ~np.isnan(self.input_targets) | [u.name in self.priced for u in inputs]
        pull = numbers_by_name(design.input_weights, inputs, "input", "input_weights", 1.0, least=0) * aimed
        for j, _, where in by_name(design.input_weights, inputs, "input", "input_weights"):
            if not aimed[j] and (isinstance(design.input_weights, Mapping) or not aimed.any()):
                message = f"{where} has nothing to pull toward. Give {inputs[j].name} a target or a price."
                raise UnusedSetting(message, "input_weights")
        self.input_weights = (pull / scales(inputs) ** power)[owners] * self.holds

        effects = self._effects(self.response.tamed(self.horizon))
        default = SUPPRESSION * (effects + self.input_weights)[self.first][owners]
        default = np.where(default > 0, default, 1 / scales(inputs)[owners] ** power)
        factor = getattr(design, "diagonal_factor", None)
        self.move_weights = default if factor is None else np.zeros(len(owners))
        given = along.weights(design.move_weights, inputs, np.bincount(owners).tolist(), "input", "move_weights")
        for j, values in given.items():
            self.move_weights[owners == j] = values / inputs[j].scale ** power
        if factor is not None:
            self.move_weights += (number(factor, "diagonal_factor", least=1) - 1) * effects

        # The solvers see each move in a unit that has the same effect on the cost, and that cost as of order one.
        effect = (effects + self.move_weights + self.input_weights)[self.first] ** (1 / power)
        self.cost_unit = float((effect * sizes(inputs)).max()) or 1.0
        felt = effect * sizes(inputs) > 1e-9 * self.cost_unit
        self.units = np.where(felt, self.cost_unit / np.where(felt, effect, 1), sizes(inputs))
        self.singular = bool((self.move_weights * (self.units[owners] / self.cost_unit) ** power < 1e-8).any())

    def _effects(self, curves: Array) -> Array:
        """What one unit of each move adds to the cost of the errors: the diagonal of AᵀΓA."""
        size, effects = np.abs(curves) ** self.power, np.zeros(len(self.times))
        for time in np.unique(self.times):
            each = np.einsum("ki,kij->j", self.output_weights[time + 1 :], size[1 : len(size) - time])
            effects[self.times == time] = each[self.owners[self.times == time]]
        return effects

    def check_dead_times(self, used: Array) -> None:
        """Refuse a horizon in which an output that is `used` can't be reached, or an input does nothing."""
        reaches = self.response.connected & used[:, None]
        for i in np.flatnonzero(self.output_weights.any(axis=0) & ~reaches.any(axis=1)):
            warn(f"No input moves {self.outputs[i].name} at the operating point. Check the model, or give it weight 0.")
        self._check_scales()
        first, seen = np.where(reaches, self.response.first, 10**9), self.response.first <= self.horizons[:, None]
        for signals, axis in ((self.outputs, 1), (self.inputs, 0)):
            for i in np.flatnonzero(reaches.any(axis=axis) & ~(reaches & seen).any(axis=axis)):
                needed = first.min(axis=axis)[i]
                raise InputError(
                    f"prediction_horizon ends inside the dead time of {signals[i].name}, whose first response comes "
                    f"after {needed} samples. Raise prediction_horizon well above {needed}, or raise dt."
                )

    def _check_scales(self) -> None:
        """In raw units, a pressure in Pa drowns a temperature in K."""
        effects = np.abs(self.response.tamed(self.horizon)).max(axis=0)
        effects *= self.output_weights.max(axis=0)[:, None] ** (1 / self.power)
        shares = (effects / (effects.max(axis=0) + 1e-300)).max(axis=1)
        for i in np.flatnonzero((shares > 0) & (shares < 0.01)):
            weak, strong = self.outputs[i], self.outputs[effects[:, effects[i].argmax()].argmax()]
            if 1 in (weak.scale, strong.scale) and not self._weights_by_name:
                warn(
                    f"{weak.name} will hardly be controlled: each input moves another output, such as {strong.name}, "
                    f"{1 / shares[i]:,.0f} times as much or more. Give the outputs a `scale`, or output_weights."
                )

    def dynamic_matrix(self, curves: Array, jumping: Array, columns: int) -> Array:
        """The effect of each scaled move on the trajectory, as (sample, column, move).

        The columns are the outputs, and then the jump of each `jumping` output at that sample's move.
        """
        n = len(self.outputs)
        matrix = np.zeros((self.horizon + 1, columns, len(self.times)))
        for i, (time, j) in enumerate(zip(self.times, self.owners, strict=True)):
            matrix[time + 1 :, :n, i] = curves[1 : self.horizon + 1 - time, :, j] * self.units[j]
            matrix[time, n : n + len(jumping), i] = curves[0, jumping, j] * self.units[j]
        return matrix
