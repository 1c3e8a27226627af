"""Limits on the predicted trajectory: each is a series of bounds along the horizon."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...framework.checks import MAX_HORIZON, InputError, check_names, count, number
from ...framework.signals import Array, by_name
from . import along
from .response import authority
from .tuning import Tuning

BARELY = 0.1  # with less authority than this, the inputs barely reach a sample
NEAR = 0.5  # an output that is over its limit has until the sample with this authority to come back
SUFFIX = {"level": "", "after": "", "zone": "", "rate": " rate", "error": " error", "constraint": ""}


@dataclass(frozen=True, eq=False)
class Limit:
    """Bounds on one quantity at some `samples`.

    The `kind` is "level", "after" (the level just after the move before that sample), "rate" (the change since the
    sample before), "error" (from the reference), "zone" (a level that is a goal), or the user's "constraint".
    `weights` price an excess in engineering units, and are infinite for a hard limit. The solver sees the quantity
    in `unit`s; `scale` is the user's, and `shown` converts to the unit that the limit was given in.
    """

    name: str
    kind: str
    index: int
    samples: Array
    bounds: Array
    weights: Array
    unit: float
    scale: float
    rank: float = 1.0
    shown: float = 1.0
    authority: Array | None = None  # of the inputs at each sample, for a limit that may get an allowance

    @property
    def near(self) -> Array:
        """The samples at which it may."""
        return np.zeros(len(self.samples), dtype=bool) if self.authority is None else self.authority < NEAR


def reach(tuning: Tuning, kind: str, i: int, free: Array | None = None) -> tuple[Array, float]:
    """The authority of the `free` inputs over a quantity at each sample, and their largest effect on it."""
    response, n = tuning.response, tuning.horizons[i]
    curves = response.pick(i).tamed(n) * tuning.units * (1 if free is None else free)
    final = response.curves[-1, [i]] * tuning.units
    curves = np.concatenate([0 * curves[:1], curves[:-1] if kind == "after" else curves[1:]])
    if kind == "rate":
        curves = np.abs(np.diff(curves, axis=0, prepend=0))
    return authority(curves, np.abs(final) if kind == "rate" else final)[:, 0], float(np.abs(curves).max())


def output_limits(design: Any, tuning: Tuning) -> list[Limit]:
    """All limits and zones of a design. The weights of outputs with a zone move from `tuning` to that zone."""
    outputs, lengths = design.outputs, tuning.horizons.tolist()
    starts = {
        i: count(v, at, MAX_HORIZON) for i, v, at in by_name(design.limits_start, outputs, "output", "limits_start")
    }
    kinds = {"level": "output_limits", "rate": "rate_limits", "error": "error_bands", "zone": "output_zones"}
    limits = []
    for kind, key in kinds.items():
        given = along.limits(getattr(design, key), outputs, lengths, "output", key, kind in ("rate", "error"))
        for i, bounds in given.items():
            y, weights, shown = outputs[i], np.full(lengths[i], np.inf), 1 / design.dt if kind == "rate" else 1.0
            if kind == "zone":
                weights = tuning.output_weights[1 : lengths[i] + 1, i].copy()
                tuning.output_weights[:, i] = 0
                if not weights.any():
                    raise InputError(f"output_zones: {y.name} has a weight of 0, so its zone would do nothing.")
            elif starts.get(i, 1) > lengths[i]:
                raise InputError(f"limits_start of {y.name} is past its prediction_horizon ({lengths[i]}). Lower it.")
            for own in [kind] + ["after"] * (kind == "level" and bool(tuning.response.jumps[i])):
                shares, effect = reach(tuning, own, i)
                samples = np.flatnonzero(weights) + 1
                if kind != "zone":
                    samples = samples[samples >= starts.get(i, max(int((shares > 0).argmax()), 1))]
                at = samples - 1
                calm = shares[samples] if kind != "zone" and i not in starts else None
                unit = effect if effect > 1e-9 * y.size else y.size
                series = samples, bounds[:, at] / shown, weights[at]
                limits.append(Limit(y.name + SUFFIX[kind], own, i, *series, unit, y.scale, shown=shown, authority=calm))
    return limits


def ranked(limits: list[Limit], design: Any, power: int) -> list[Limit]:
    """The limits with their ranks and softness. One whose sides differ in these becomes two."""
    owners = {limit: design.outputs[limit.index].name if limit.kind != "constraint" else limit.name for limit in limits}
    keys = {
        limit: [(f"{limit.name} {side}", limit.name, owners[limit]) for side in ("low", "high")]
        for limit in limits
        if limit.kind != "zone"
    }
    known = list(dict.fromkeys(key for sides in keys.values() for side in sides for key in side[::-1]))

    def look_up(setting: str, own: tuple[str, ...], default: float) -> float:
        given = getattr(design, setting)
        if isinstance(given, Mapping):
            given = next((given[key] for key in own if key in given), None)
        return default if given is None else number(given, f"{setting} of {own[1]}", least=0)

    for setting in ("limit_ranks", "limit_softness"):
        if isinstance(getattr(design, setting), Mapping):
            check_names(getattr(design, setting), known, "limit", setting)
    result = [limit for limit in limits if limit.kind == "zone"]
    for limit, sides in keys.items():
        choices = [(look_up("limit_ranks", own, 1.0), look_up("limit_softness", own, 0.0)) for own in sides]
        for rank, softness in dict.fromkeys(choices):
            mine = np.array([[choice == (rank, softness)] for choice in choices])
            bounds = np.where(mine, limit.bounds, [[-math.inf], [math.inf]])
            weight = (limit.shown / limit.scale) ** power / softness if softness else math.inf
            weights, calm = np.full(len(limit.samples), weight), None if softness else limit.authority
            if np.isfinite(bounds).any():
                result.append(replace(limit, bounds=bounds, weights=weights, rank=rank, authority=calm))
    return result
