"""A ladder in sentences."""

import math
from collections.abc import Mapping

from ...framework.simulation.finding import listed
from ..tuning.contest import WORTHWHILE
from .choice import BEST, EQUAL, Ladder
from .standing import Standing

SAME_MONEY = 1e-3  # of the cost: a smaller difference is within the noise


def decision(ladder: Ladder, prices: Mapping[str, float], time_unit: str) -> list[str]:
    """Three sentences: what to use and why, what another rung would buy, and how sure that is."""
    choice = ladder.choice
    if choice is None:
        reasons = [f"{own.rung}: {own.obstacle.rstrip('.')}" for own in ladder.standings if own.applies]
        return [f"No controller gets through the scenario ({'; '.join(reasons)})."]
    return [_headline(ladder, choice), _next_rung(ladder, choice, prices, time_unit), _certainty(ladder, choice)]


def _headline(ladder: Ladder, choice: Standing) -> str:
    advice = f"Use {choice.rung}"
    if _is_doubtful(ladder, choice):
        advice += " only if the plant and the noise are as in the study"
    reservation = _reservation(ladder, choice)
    reasons = "; ".join(_reasons(ladder, choice))
    if not reasons:
        return f"{advice}{reservation}, the simplest controller that applies."
    if reservation:
        return f"{advice}{reservation}; {reasons}."
    return f"{advice}: {reasons}."


def _reservation(ladder: Ladder, choice: Standing) -> str:
    if faults := ladder.faults(choice):
        return f", although it {faults[0]}, since no rung does the whole job"
    if faults := ladder.common_faults(choice):
        return f", although it {faults[0]}, which no rung avoids"
    return ""


def _reasons(ladder: Ladder, choice: Standing) -> list[str]:
    """Why no simpler rung is chosen. Faults come before any percentage."""
    simpler = [standing for standing in ladder.standings if ladder.is_above(choice, standing)]
    unable = [f"{standing.rung} {faults[0]}" for standing in simpler if (faults := ladder.faults(standing))]
    reasons = [listed(unable, len(unable))] if unable else []
    if nearest := ladder.nearest_beaten:
        comparison = _deciding(ladder, choice, nearest)
        gain = ladder.gain(choice, nearest, comparison)
        reason = f"it has {_less(gain)} than {nearest.rung}, the best of the simpler ones"
        if comparison == EQUAL:
            reason += f", {EQUAL}"
        if round(gain) < WORTHWHILE:
            reason += f", and only that one is {WORTHWHILE:g} % behind a higher rung"
        reasons.append(reason)
    return reasons


def _deciding(ladder: Ladder, standing: Standing, over: Standing) -> str:
    """The comparison to quote. That at the best tunings is the easier to act on, so it is taken if it is enough."""
    if ladder.beats(standing, over, BEST):
        return BEST
    return EQUAL if ladder.gain(standing, over, EQUAL) > ladder.gain(standing, over, BEST) else BEST


def _next_rung(ladder: Ladder, choice: Standing, prices: Mapping[str, float], time_unit: str) -> str:
    rival = ladder.rival
    if rival is None:
        return "No other rung gets through the scenario."
    gains = {comparison: ladder.gain(rival, choice, comparison) for comparison in (BEST, EQUAL)}
    errors = [f"{_less(gain)} {comparison}" for comparison, gain in gains.items() if not math.isnan(gain)]
    which = "best higher" if ladder.is_above(rival, choice) else "nearest simpler"
    worth = _worth(rival, choice, prices, time_unit)
    return f"The {which} rung, {rival.rung}, has {' and '.join(errors)}{worth}."


def _worth(rival: Standing, choice: Standing, prices: Mapping[str, float], time_unit: str) -> str:
    if not prices:
        return ""
    cost = choice.money(prices)
    saving = cost - rival.money(prices)
    if abs(saving) > SAME_MONEY * abs(cost):
        verb = "save" if saving > 0 else "cost"
        return f"; it would {verb} {abs(saving):.3g} for each {time_unit or 'time unit'}"
    return "; it would save no money"


def _changes(ladder: Ladder, choice: Standing) -> dict[str, list[str]]:
    """The labels of the cases that would choose another rung, by that rung."""
    changes: dict[str, list[str]] = {}
    for case in ladder.cases[1:]:
        other = ladder.choose(case=case)
        if other is not None and other is not choice:
            changes.setdefault(other.rung, []).append(case.label)
    return changes


def _is_doubtful(ladder: Ladder, choice: Standing) -> bool:
    """Whether most of the other cases would choose another rung."""
    count = sum(map(len, _changes(ladder, choice).values()))
    return 2 * count > len(ladder.cases[1:])


def _certainty(ladder: Ladder, choice: Standing) -> str:
    cases = ladder.cases[1:]
    changes = _changes(ladder, choice)
    gets_through = all(ladder.finishes(choice, case) for case in cases)
    failing = f"{choice.rung} doesn't get through every case"

    if changes:
        count = sum(map(len, changes.values()))
        examples = [
            f"to {rung} with {labels[0]}" if len(labels) == 1 else f"to {rung} in {len(labels)}, as with {labels[0]}"
            for rung, labels in changes.items()
        ]
        ending = f"in {count} of {len(cases)} cases the choice changes: {'; '.join(examples)}"
        ending += "" if gets_through else f"; {failing}"
        if _is_doubtful(ladder, choice) and (safest := ladder.safest) and safest is not choice:
            ending += f"; over all cases, {safest.rung} holds up best"
    else:
        ending = "the choice stays" if gets_through else f"the choice stays, but {failing}"
    return f"With a wrong plant, more noise or other weights, {_range(ladder, choice)}{ending}."


def _range(ladder: Ladder, choice: Standing) -> str:
    """Of the gain that decides the choice."""
    if nearest := ladder.nearest_beaten:
        low, high = ladder.gain_range(choice, nearest, _deciding(ladder, choice, nearest))
        subject = f"the gain of {choice.rung} over {nearest.rung}"
    elif ladder.rival is not None:
        low, high = ladder.gain_range(ladder.rival, choice, BEST)
        subject = "that gain"
    else:
        return ""
    return f"{subject} lies between {low:z.0f} and {high:z.0f} %, and "


def failures(ladder: Ladder) -> list[str]:
    """The cases that the ranges leave out, since a rung that can do the job fails there."""
    if not ladder.able:
        return []
    sentences = []
    for case in ladder.cases[1:]:
        failing = [standing.rung for standing in ladder.able if not ladder.finishes(standing, case)]
        if len(failing) == 1:
            sentences.append(f"With {case.label}, {failing[0]} fails.")
        elif len(failing) == len(ladder.able):
            sentences.append(f"With {case.label}, every rung fails.")
        elif failing:
            sentences.append(f"With {case.label}, {listed(failing, len(failing))} fail.")
    return sentences


def disagreement(ladder: Ladder) -> list[str]:
    """Where the two comparisons would choose differently."""
    if ladder.choice is None:
        return []
    by_movement = ladder.choose((EQUAL,))
    by_best = ladder.choose((BEST,))
    if by_movement is None or by_best is None or by_movement is by_best:
        return []
    simpler, higher = sorted((by_movement, by_best), key=ladder.standings.index)
    assert simpler.best and higher.best
    lead = f"The two comparisons disagree: {EQUAL} the choice is {by_movement.rung}, and {BEST} it is {by_best.rung}."
    if higher is by_best:
        ratio = higher.best.trial.movement / (simpler.best.trial.movement or math.nan)
        cause = f"{higher.rung} stays well damped while it moves {ratio:.2g} times as much as {simpler.rung} can."
    else:
        cause = f"{simpler.rung} keeps up with {higher.rung} only if it may move more."
    return [f"{lead} {cause}"]


def not_applying(ladder: Ladder) -> list[str]:
    return [f"{own.rung} doesn't apply. {own.obstacle}" for own in ladder.standings if not own.applies]


def _less(gain: float) -> str:
    if abs(gain) < 0.5:
        return "the same error"
    return f"{abs(gain):.0f} % {'less' if gain > 0 else 'more'} error"
