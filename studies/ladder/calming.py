"""A rung's least error within a given movement, by raising the move weights of its best designs."""

import math
from dataclasses import replace

from ..tuning.trials import Rig
from .damping import FURTHEST
from .designs import Workshop
from .weights import Tried

SAME_MOVEMENT = 0.01  # a run that moves this share less than the budget has used it
MOST_RUNS = 10  # of the search for that run
FIRST_STEP = 0.5  # in the logarithm of the factor; each further step is twice as long
LEAST_SHARE = 0.05  # of the way between two factors, so that a bent curve doesn't stall the search at one end
NO_MOVEMENT = 1e-300  # stands in for 0, which has no logarithm


def least_within(movement: float, found: list[Tried], workshop: Workshop, rig: Rig) -> Tried | None:
    """None if none of the designs `found` can move so little."""
    least = None
    for tried in found:
        if least is not None and tried.trial.error >= least.trial.error:  # calming it would only add error
            continue
        calm = _calmed(tried, movement, workshop, rig)
        if calm is not None and (least is None or calm.trial.error < least.trial.error):
            least = calm
    return least


def _calmed(tried: Tried, movement: float, workshop: Workshop, rig: Rig) -> Tried | None:
    """Close in between a lively factor that moves too much, and a calm one that doesn't."""
    if tried.trial.movement <= movement:
        return tried
    lively = tried
    calm = None
    step = FIRST_STEP
    for _ in range(MOST_RUNS):
        log = _log(lively) + step if calm is None else _interpolated(lively, calm, movement)
        step *= 2
        if log >= 2 * FURTHEST:
            break
        design = replace(tried.design, factor=10**log)
        trial = rig.run(design.rung, workshop.build(design))
        if trial.failure:
            break
        if trial.movement > movement:
            lively = Tried(design, trial, tried.is_damped)
            continue
        calm = Tried(design, trial, tried.is_damped)
        if trial.movement > (1 - SAME_MOVEMENT) * movement:
            break
    return calm


def _interpolated(lively: Tried, calm: Tried, movement: float) -> float:
    """Where the straight line through the two has just under this movement, on logarithmic scales."""
    aim = (1 - SAME_MOVEMENT / 2) * movement
    to_aim = math.log(lively.trial.movement / max(aim, NO_MOVEMENT))
    to_calm = math.log(lively.trial.movement / max(calm.trial.movement, NO_MOVEMENT))
    share = min(max(to_aim / to_calm, LEAST_SHARE), 1 - LEAST_SHARE)
    return _log(lively) + share * (_log(calm) - _log(lively))


def _log(tried: Tried) -> float:
    return math.log10(tried.design.factor)
