"""Settings that may vary along the horizon: one value for all signals, or by name a value or a sequence."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...framework.checks import InputError, interval, number
from ...framework.signals import Array, Signals, by_name
from ...framework.simulation.move import Goals


def along(value: Any, n: int, where: str, **rules: Any) -> Array:
    """`n` values from a number, or from a sequence whose last value holds on."""
    if not isinstance(value, tuple):
        return np.full(n, number(value, where, **rules))
    if not 0 < len(value) <= n:
        raise InputError(f"{where} has {len(value)} values along a horizon of {n}. Give from 1 to {n}.")
    return np.array([number(item, where, **rules) for item in (*value, *value[-1:] * (n - len(value)))])


def weights(value: Any, signals: Signals, lengths: Sequence[int], kind: str, where: str) -> dict[int, Array]:
    """The weights that were given, by position."""
    if isinstance(value, tuple):
        example = {signals[0].name: value[0] if value else 1}
        raise InputError(f"{where} must be one number or a mapping by name, such as {example}, not a list.")
    return {i: along(item, lengths[i], place, least=0) for i, item, place in by_name(value, signals, kind, where)}


def limits(
    value: Any, signals: Signals, lengths: Sequence[int], kind: str, where: str, symmetric: bool = False
) -> dict[int, Array]:
    """The limits that were given, by position, as rows (low, high). If `symmetric`, one number stands for ± it."""
    result = {}
    for i, item, place in by_name(value, signals, kind, where):
        if symmetric and not isinstance(item, tuple | Mapping):
            item = -(size := number(item, place, least=0, finite=False)), size
        if not isinstance(item, tuple) or len(item) != 2:
            interval(item, place)
        sides = np.array([along(side, lengths[i], place, finite=False) for side in item])
        for low, high in dict.fromkeys(zip(*sides.tolist(), strict=True)):
            interval((low, high), place)
            if symmetric and not low <= 0 <= high:
                raise InputError(f"{place}: ({low:g}, {high:g}) must include zero. Write (most down, most up).")
        if np.isfinite(sides).any():
            result[i] = sides
    return result


def open_limits(n: int) -> Array:
    return np.tile([[-math.inf], [math.inf]], n)


def input_limits(design: Any, counts: Sequence[int]) -> tuple[Array, Array]:
    """Limits on the inputs and on their moves, as rows (low, high) with a column for each move of each input."""
    both = (
        limits(design.input_limits, design.inputs, counts, "input", "input_limits"),
        limits(design.move_limits, design.inputs, counts, "input", "move_limits", symmetric=True),
    )
    level, move = (np.hstack([given.get(j, open_limits(n)) for j, n in enumerate(counts)]) for given in both)
    return level, move


def plain_goals(design: Any, used: Sequence[int], limits: Array) -> Goals:
    """The goals of a controller that has no weights of ours: the `used` outputs weigh 1."""
    pairs = zip(design.inputs, *limits.tolist(), strict=True)
    bounded = {u.name: (low, high) for u, low, high in pairs if np.isfinite([low, high]).any()}
    return Goals({y.name: float(i in used) for i, y in enumerate(design.outputs)}, bounded)


def held_on(values: Array, n: int) -> Array:
    """The first `n` rows, with the last one repeated if there are too few."""
    return np.asarray(values[np.minimum(np.arange(n), len(values) - 1)])
