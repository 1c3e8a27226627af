"""How far a model can be trusted, in plain words."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..signals import Array
from .fitting.output_fit import OutputFit
from .fitting.problem import slowest, strength
from .fitting.shapes import settling
from .record import Record

GOOD_FIT, POOR_FIT = 70, 40  # per cent
GOOD_BAND, POOR_BAND = 0.2, 0.5  # of the size of an output's strongest curve
TOGETHER = 0.95  # the correlation from which inputs count as having moved together


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def moved_together(record: Record, inputs: Sequence[str], moved: list[int], fits: Sequence[OutputFit]) -> list[str]:
    """Warnings for inputs whose moves the other inputs' moves explain. Moves close in time count as one."""
    if len(moved) < 2:
        return []
    lags = [slowest(fit.problem, fit.pairs) for fit in fits if fit.pairs]
    window = max(round(min(lags, default=0) / 2), 1)
    moves = np.hstack([np.diff(record.steps[moved, piece], prepend=0) for piece in record.pieces])
    moves = uniform_filter1d(moves, window, mode="constant")
    moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300
    precision = np.linalg.inv(moves @ moves.T + 1e-9 * np.eye(len(moved)))
    tied = [
        inputs[j] for j, inflation in zip(moved, np.diag(precision), strict=True) if 1 - 1 / inflation > TOGETHER**2
    ]
    if len(tied) < 2:
        return []
    return [
        f"{listed(tied)} moved together (correlation above {TOGETHER}), so the test can hardly tell their effects "
        "apart. Move each on its own, or declare the pairs that are zero."
    ]


def judge(fit: OutputFit, inputs: Sequence[str], spreads: Array, validation: float | None) -> tuple[str, list[str]]:
    """An output's verdict, and the reasons if it isn't good. `spreads` are the inputs' standard deviations."""
    if not np.ptp(fit.problem.y[fit.problem.good]):
        return "poor", ["it never moved"]
    if not fit.pairs:
        return "poor", ["no input has an effect that stands out from the noise"]
    poor: list[str] = []
    fair: list[str] = []
    main = max(fit.pairs, key=lambda j: strength(fit.problem, j, fit.pairs[j]))
    end = 1.5 * max(settling(shape, 0.02) for shape in fit.pairs.values()) + 4
    end = fit.problem.longest / 4 + end if fit.pairs[main].ramp else min(end, fit.problem.longest * 0.75)
    time = np.linspace(0, end, 200)
    size = max(np.abs(shape.curve(time)).max() * spreads[j] for j, shape in fit.pairs.items())
    # The band's height where a curve rises steeply says more about its dead time than about its size.
    doubts = {j: np.median(fit.band(j, time)[100:]) * spreads[j] / size for j in fit.pairs | fit.probes}
    worst = max(doubts, key=lambda j: doubts[j])
    # Drift lowers the fit of the best of models. If the bands, which allow for it, are narrow, it is forgiven more.
    drifts = len(fit.problem.background.whitening[0]) > 1
    least = POOR_FIT / 2 if drifts and doubts[worst] < GOOD_BAND else POOR_FIT
    for value, where in ((fit.held_out.fit, "data held out"), (validation, "the validation data")):
        if value is not None and value < GOOD_FIT:
            cause = ", with drift or slow disturbances" if drifts and where == "data held out" else ""
            (poor if value < least else fair).append(f"the fit on {where} is {value:.0f} %{cause}")
    if doubts[worst] > GOOD_BAND:
        amount = f"{doubts[worst]:.0%}".replace("%", " %") if doubts[worst] < 1 else "more than all"
        reason = f"the effect of {inputs[worst]} is uncertain by {amount} of the strongest effect"
        (poor if doubts[worst] > POOR_BAND else fair).append(reason)
    if settling(fit.pairs[main], 0.05) > fit.problem.longest and not fit.pairs[main].ramp:
        fair.append("the test is shorter than its settling time, so the gain is extrapolated")
    return ("poor" if poor else "fair" if fair else "good"), poor + fair


def finding(verdicts: dict[str, tuple[str, list[str]]], still: list[str]) -> tuple[str, list[str]]:
    """The verdict on the whole model, then on each output that isn't good. `still` are inputs that never moved."""
    worst = [name for name, (verdict, _) in verdicts.items() if verdict == "poor"]
    doubtful = [f"{name} is {verdict}: {'; '.join(why)}." for name, (verdict, why) in verdicts.items() if why]
    if still:
        return "poor", [
            f"The model is too poor for control with {listed(still)}, which never moved. Test again.",
            *doubtful,
        ]
    if worst:
        return "poor", [
            f"The model is too poor for control of {listed(worst)}. Test longer, or with larger moves.",
            *doubtful,
        ]
    if doubtful:
        return "fair", ["The model is fair: use it with cautious tuning, and test again to improve it.", *doubtful]
    return "good", ["The model is good: it simulates the data held out well, and its curves are well determined."]
