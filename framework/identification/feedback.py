"""Whether an input answered an output during the test, and whether it did anything else.

A controller's law, u(k) = Σ aₗ·u(k − l) + Σ bₗ·y(k − l), is fitted to the rows in which the input moves. Under feedback
the terms in y explain much that the inputs' own past can't. Setpoint moves and a dither are what the law leaves over.
Where it leaves nothing, the record shows the controller alone, and every plant would suit it.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ..signals import Array
from .compression import resolution
from .fitting.algebra import TINY, coefficients, past, span, without
from .record import Record

MOST_ROWS = 6000  # more add only time
ROWS_PER_MOVE = 5  # so many more are searched for those, since an input may rest in most
FEWEST_MOVES = 30  # a stepped input has fewer, and a law would fit those by chance
MOVES_PER_TERM = 3  # or else the law would fit noise
LAGS = 4  # a filtered PID law with unknown setpoints needs so many
MEMORIES = (4, 12, 36, 108)  # of the inputs' averages, or else the output would be credited for remembering them

SIGNIFICANT = 40  # on the scale of χ², for each output's few terms
TIE = 0.05  # of what the inputs' own past leaves unexplained
SETPOINT_MOVE = 5  # times the median error of the law
NOTHING_ELSE = 0.02  # of the moves' variance
OVER_ROUNDING = 3  # times the variance that rounding alone would leave
CLEAR_ROUNDING = 3  # standard deviations of that: a single error must pass them too
INPUT_ROUNDINGS = 6  # times that of one value: a move's second difference has weights 1, −2, 1
CLEAR_ANSWER = 0.25  # of the law's largest weight on an output: an earlier, smaller one may be noise
NEGLIGIBLE = 1e-6  # of the moves: an exact law leaves this much

STEP_SIZES = 4  # an input with no more sizes of move than this was stepped by a plan
FALLS_BACK = 0.5  # of its jump. The inverse of a PI controller falls back to zero.
FALLS_TO_ZERO = 0.1  # of its jump: only this shows a controller behind an input that is said to be a disturbance
STAYS = 1.3  # of its jump. The inverse of a P controller stays where it is.
LOOK_AHEAD = 200  # samples


class Loop(NamedTuple):
    source: int
    output: int
    sign: float  # that of the plant's gain, if this is negative feedback
    is_excited: bool


def find_loops(record: Record, manipulated: int, is_known: bool = False) -> list[Loop]:
    """For each input under feedback, the output that it answers most. The first few inputs are `manipulated`.

    If feedback `is_known` to be on, a tie within one row is not put down to a quick plant.
    """
    u, y, usable = _signals(record)
    loops = []
    for j in range(len(u)):
        rows = np.flatnonzero(usable & (np.diff(u[j], prepend=u[j, 0]) != 0))
        law = _Law(u, y, j, rows[:MOST_ROWS])
        if not law.can_be_fitted:
            continue
        i = law.answered_output(first_lag=0)
        if i is not None and (is_known or _is_inverse_of_a_controller(u, y[i], j, usable, j < manipulated)):
            loops.append(law.loop(i, first_lag=0))
        elif (i := law.answered_output(first_lag=1)) is not None:
            loops.append(law.loop(i, first_lag=1))
    return loops


def moves_all_the_time(u: Array) -> bool:
    """Unlike one that is stepped."""
    return bool(np.mean(np.diff(u) != 0) > 0.5 and not _is_stepped(u))


def _is_stepped(u: Array) -> bool:
    sizes = np.abs(np.diff(u)) / (np.ptp(u) + TINY)
    return len(np.unique(sizes[sizes > 0].round(4))) <= STEP_SIZES


def _signals(record: Record) -> tuple[Array, Array, Array]:
    """Inputs and outputs about their means, and the rows that have a past. Gaps in an output are held over."""
    n = min(len(record.time), ROWS_PER_MOVE * MOST_ROWS)
    u = record.u[:, :n] - record.u[:, :n].mean(axis=1, keepdims=True)
    y = np.zeros((len(record.y), n))
    for own, readings in zip(y, record.y[:, :n], strict=True):
        good = np.flatnonzero(~np.isnan(readings))
        if len(good):
            latest = np.searchsorted(good, np.arange(n), side="right") - 1
            own[:] = readings[good[latest.clip(0)]] - readings[good].mean()
    usable = np.ones(n, dtype=bool)
    for piece in record.pieces:
        usable[piece.start : piece.start + LAGS + 1] = False
    return u, y, usable


class _Law:
    """The moves of one input, and what may explain them."""

    def __init__(self, u: Array, y: Array, source: int, rows: Array) -> None:
        self._u = u
        self._y = y
        self._source = source
        self._rows = rows
        self._moves = u[source, rows] - u[source, rows - 1]
        of_inputs = LAGS + (1 + len(MEMORIES)) * len(u)
        of_output = LAGS + 1
        terms = 1 + of_inputs + of_output
        self.can_be_fitted = len(rows) >= max(FEWEST_MOVES, MOVES_PER_TERM * terms)
        if self.can_be_fitted:
            own_past = np.array([u[source, rows - lag] for lag in range(2, LAGS + 1)])
            self._base = np.vstack([np.ones(len(rows)), own_past, past(u, 1, MEMORIES)[:, rows]])

    def answered_output(self, first_lag: int) -> int | None:
        ties = [self._tie(self._terms([i], first_lag)) for i in range(len(self._y))]
        return int(np.argmax(ties)) if max(ties) > 0 else None

    def loop(self, output: int, first_lag: int) -> Loop:
        weights = self._weights(output, first_lag)
        is_clear = np.abs(weights) > CLEAR_ANSWER * np.abs(weights).max()
        first_answer = weights[np.argmax(is_clear)]
        is_excited = self._leaves_moves_over(first_lag, self._rounding(output, weights))
        return Loop(self._source, output, -float(np.sign(first_answer)), is_excited)

    def _weights(self, output: int, first_lag: int) -> Array:
        """The law's bₗ for this output."""
        terms = self._terms([output], first_lag)
        signals = np.vstack([terms, self._base])
        kept = self._between_setpoint_moves(signals)
        return coefficients(signals[:, kept], self._moves[kept])[: len(terms)]

    def _rounding(self, output: int, weights: Array) -> float:
        """The variance that rounded values leave in an exact law. Rounding to a step q has the variance q²/12."""
        of_input = INPUT_ROUNDINGS * resolution(self._u[self._source]) ** 2
        of_output = resolution(self._y[output]) ** 2 * (weights @ weights)
        return float(of_input + of_output) / 12

    def _leaves_moves_over(self, first_lag: int, rounding: float) -> bool:
        """Whether the input has a dither or setpoint moves, which no law on all the outputs explains."""
        every_output = self._terms(list(range(len(self._y))), first_lag)
        left = np.abs(without(span(np.vstack([self._base, every_output])), self._moves))
        has_dither = np.mean(left**2) > max(NOTHING_ELSE * self._moves.var(), OVER_ROUNDING * rounding)
        has_setpoint_move = left.max() > 2 * SETPOINT_MOVE * np.median(left) + CLEAR_ROUNDING * rounding**0.5
        return bool(has_dither or has_setpoint_move)

    def _terms(self, outputs: list[int], first_lag: int) -> Array:
        return np.array([self._y[i, self._rows - lag] for i in outputs for lag in range(first_lag, LAGS + 1)])

    def _between_setpoint_moves(self, signals: Array) -> Array:
        """The rows that the law explains, or would if there were one."""
        kept = np.abs(self._moves) <= 2 * SETPOINT_MOVE * np.median(np.abs(self._moves))
        for _ in range(2):
            errors = np.abs(self._moves - coefficients(signals[:, kept], self._moves[kept]) @ signals)
            kept = errors <= SETPOINT_MOVE * np.median(errors) + NEGLIGIBLE * self._moves.std()
        return np.asarray(kept)

    def _tie(self, terms: Array) -> float:
        """The share that an output's terms explain of what the inputs' past doesn't. It is 0 if it may be chance."""
        kept = self._between_setpoint_moves(np.vstack([terms, self._base]))
        base = span(self._base[:, kept])
        moves = without(base, self._moves[kept])
        if moves @ moves < NEGLIGIBLE * self._moves @ self._moves and _is_stepped(self._u[self._source]):
            return 0.0  # as with two levels, where each move can only go to the other one
        left = without(span(without(base, terms[:, kept])), moves)
        share = 1 - (left @ left) / (moves @ moves + TINY)
        evidence = -(kept.sum() - len(base) - len(terms)) * np.log(1 - share + TINY)
        return float(share) if share > TIE and evidence > SIGNIFICANT else 0.0


def _is_inverse_of_a_controller(u: Array, y: Array, source: int, usable: Array, is_manipulated: bool) -> bool:
    """An input and an output are tied within one row. Which of the two answers the other?

    Taken as the plant's answer, the tie is a step response that starts with a jump. A quick plant goes on from there.
    """
    if _is_stepped(u[source]):
        return False
    rows = np.flatnonzero(usable)[LAGS:MOST_ROWS]
    lags = np.arange(2 * LAGS + 1)[:, None]
    others = np.delete(u, source, axis=0)
    rest = [np.ones(len(rows)), others[:, rows], past(others, 1, MEMORIES)[:, rows]]
    weights = coefficients(np.vstack([u[source, rows - lags], y[rows - lags[1:]], *rest]), y[rows])
    numerator = weights[: len(lags)]
    denominator = np.append(1, -weights[len(lags) : 2 * len(lags) - 1])
    curve = lfilter(numerator, denominator, np.ones(LOOK_AHEAD)) * np.sign(numerator[0])
    if curve.min() < FALLS_BACK * curve[0]:
        return is_manipulated or curve.min() < FALLS_TO_ZERO * curve[0]
    return is_manipulated and curve.max() < STAYS * curve[0] and moves_all_the_time(u[source])
