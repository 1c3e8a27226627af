"""A ladder in tables. Gains are over the rung `baseline`."""

import math
from collections.abc import Mapping

from ..tuning.contest import WORTHWHILE
from .choice import BEST, EQUAL, Ladder
from .standing import Standing

Row = dict[str, str | float]

COLUMNS = [
    *("rung", "verdict", "total_iae", "movement", "gain", "gain_low", "gain_high"),
    *("best_iae", "best_movement", "best_gain", "best_gain_low", "best_gain_high"),
    *("money", "step_seconds", "design", "note"),
]
OUTPUT_COLUMNS = ["rung", "output", "unit", "mean_error", "peak_error", "offset", "back_off", "nearer", "worth"]


def ladder_rows(ladder: Ladder, baseline: str, prices: Mapping[str, float]) -> list[Row]:
    """For each rung. One that has no run lacks the figures."""
    return [_ladder_row(ladder, standing, baseline, prices) for standing in ladder.standings]


def _ladder_row(ladder: Ladder, standing: Standing, baseline: str, prices: Mapping[str, float]) -> Row:
    note = standing.obstacle
    if standing.applies:
        note = "; ".join(ladder.faults(standing) + ladder.common_faults(standing))
    row: Row = {
        "rung": standing.rung,
        "verdict": _verdict(ladder, standing),
        "design": standing.description,
        "note": note,
    }
    if standing.equal:
        row["total_iae"] = standing.equal.trial.error
        row["movement"] = standing.equal.trial.movement
    if standing.best:
        row["best_iae"] = standing.best.trial.error
        row["best_movement"] = standing.best.trial.movement
        row["step_seconds"] = standing.best.trial.step_seconds
        row["money"] = standing.money(prices)
        for column, comparison in (("gain", EQUAL), ("best_gain", BEST)):
            row[column] = ladder.gain(standing, ladder[baseline], comparison)
            row[f"{column}_low"], row[f"{column}_high"] = ladder.gain_range(standing, ladder[baseline], comparison)
    return row


def _verdict(ladder: Ladder, standing: Standing) -> str:
    choice = ladder.choice
    if not standing.applies:
        return "doesn't apply"
    if standing is choice:
        return "choice"
    if standing not in ladder.able:
        return "can't do the job"
    assert choice is not None
    if not ladder.is_above(standing, choice):
        return "beaten"
    keeps_up = any(ladder.gain(standing, choice, comparison) > -WORTHWHILE for comparison in (BEST, EQUAL))
    return f"gains under {WORTHWHILE:g} %" if keeps_up else "worse"


def output_rows(ladder: Ladder, baseline: str, prices: Mapping[str, float]) -> list[Row]:
    """For each rung at its best, and each output that has a setpoint or a limit."""
    units = {signal.name: signal.unit for signal in ladder.signals}
    rows: list[Row] = []
    for standing in ladder.finishing:
        for name, back_off in standing.back_offs.items():
            nearer = ladder[baseline].back_offs.get(name, math.nan) - back_off
            rows.append(
                {
                    "rung": standing.rung,
                    "output": name,
                    "unit": units[name],
                    "mean_error": standing.mean_errors.get(name, math.nan),
                    "peak_error": standing.peak_errors.get(name, math.nan),
                    "offset": standing.offsets.get(name, math.nan),
                    "back_off": back_off,
                    "nearer": nearer,
                    "worth": nearer * abs(prices.get(name, math.nan)),
                }
            )
    return rows
