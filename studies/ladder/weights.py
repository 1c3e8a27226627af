"""The best factor on one design's move weights: the least error that is still well damped.

A factor is given by `log`, its logarithm to the base 10. A larger one makes the loop calmer.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ...controllers import Controller
from ..tuning.trials import Rig, Trial
from .damping import FURTHEST, Damping, weighted
from .designs import Design, Workshop

CALMER = 0.4  # a step against ringing, or toward less noise
FAR = 2.1  # a step toward the edge of the margins, after which a run must show that the liveliness gains something
RINGING_STEP = 0.2  # how exactly the edge of ringing is placed; each try there takes up to three runs
HALVINGS = 2  # of that step, for a rung's best design: the whole step can be 10 % in the error
ROUNDING = 1e-9  # of sums of such steps

HOPE = 1.01  # times the error to beat: a design with more is not tried any calmer
HOPE_WITH_NOISE = 1.5  # there a calmer tuning can gain much, since it passes less noise on
GAIN = 0.005  # a design with a smaller share less error is no better, and must not buy that with movement


class Tried(NamedTuple):
    design: Design
    trial: Trial
    is_damped: bool
    would_ring: bool = False  # whether a run has shown that a slightly livelier factor rings

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        error = math.inf if self.trial.failure else self.trial.error
        return not self.is_damped, error


class Weights:
    """The search for one design. Margins are quick, so they come before any run."""

    def __init__(self, design: Design, workshop: Workshop, rig: Rig, damping: Damping) -> None:
        self._design = design
        self._rig = rig
        self._start = math.log10(design.factor)
        self._controller = workshop.unweighted(design)
        self._margins = damping.margins(design, self._controller)
        self._trials: dict[float, Trial] = {}
        self._last_built: tuple[float, Controller] = (0.0, self._controller)

    def best(self, rival: Tried | None, slack: float = 0.0) -> Tried:
        """A design with more error than its `rival`, by over the share `slack`, is spared the runs for its damping."""
        to_beat = (1 + slack) * rival.trial.error if rival and rival.is_damped else math.inf
        if rival and rival.would_ring and rival.design.has_model_of(self._design):
            # This one most likely begins to ring at about the same factor.
            likely_ringing = math.log10(rival.design.factor) - RINGING_STEP
            liveliest = self._margins.liveliest(self._start)
            if liveliest is not None and likely_ringing > liveliest:
                return self._at_edge_of_ringing(likely_ringing, liveliest, RINGING_STEP, to_beat)

        log = self._liveliest_that_gains()
        if log is None:
            return self._result(self._start, is_damped=False)
        log = self._calmed(log, to_beat)
        if self._margins.robustness.simulated:
            return self._at_edge_of_ringing(log, log, CALMER, to_beat)
        return self._result(log, is_damped=self._error(log) < math.inf)

    def nearer_to_ringing(self, tried: Tried) -> Tried:
        """This design as it was `tried`, or a livelier one that gains and is still well damped."""
        log = self._start
        step = RINGING_STEP
        for _ in range(HALVINGS):
            step /= 2
            gains = self._error(log - step) < (1 - GAIN) * tried.trial.error
            if gains and not self._rings(log - step):
                log -= step
                tried = self._result(log, is_damped=True)
        return tried

    def _liveliest_that_gains(self) -> float | None:
        """The margins may hold far below the start, where a lower weight only adds movement. None if they never do."""
        margins = self._margins
        log = self._start
        while log - FAR > -FURTHEST and margins.likely_hold(log - FAR) and margins.hold(log):
            if self._error(log) <= (1 + 2 * GAIN) * self._error(log - FAR):
                return log
            log -= FAR
        return margins.liveliest(log)

    def _calmed(self, log: float, to_beat: float) -> float:
        """Noise, or a limit, can make a calmer tuning the better one."""
        hope = HOPE_WITH_NOISE if self._rig.noisy else HOPE
        while log < FURTHEST and self._error(log) <= hope * to_beat:
            calmer = log + CALMER
            is_no_worse = self._error(calmer) <= (1 + GAIN) * self._error(log)
            if not is_no_worse:
                break
            log = calmer
        return log

    def _at_edge_of_ringing(self, first: float, liveliest: float, step: float, to_beat: float) -> Tried:
        """Close in between a factor that rings, and a calm one: one that is damped, or has too much error.

        Until both are found, each step from the `first` is twice as long as the last. None goes below `liveliest`.
        """
        damped = None
        ringing = -math.inf
        calm = math.inf
        log = first
        while log < FURTHEST:
            if self._trial(log).failure:
                ringing = log
            elif self._error(log) >= to_beat:
                calm = log
            elif self._rings(log):
                ringing = log
            else:
                calm = log
                damped = log

            if calm <= liveliest or calm - ringing < RINGING_STEP + ROUNDING:
                break
            if math.isinf(calm):
                log = ringing + step
            elif math.isinf(ringing):
                log = max(calm - step, liveliest)
            else:
                log = (ringing + calm) / 2
            step *= 2

        if damped is None:
            return self._result(first if first < FURTHEST else self._start, is_damped=False)
        return self._result(damped, is_damped=True)._replace(would_ring=math.isfinite(ringing))

    def _rings(self, log: float) -> bool:
        margins = self._margins
        return not margins.hold(log) or margins.robustness.rings(self._built(log), self._trial(log))

    def _result(self, log: float, is_damped: bool) -> Tried:
        return Tried(replace(self._design, factor=10**log), self._trial(log), is_damped)

    def _built(self, log: float) -> Controller:
        if self._last_built[0] != log:
            self._last_built = (log, weighted(self._controller, log))
        return self._last_built[1]

    def _trial(self, log: float) -> Trial:
        if log not in self._trials:
            self._trials[log] = self._rig.run(self._design.rung, self._built(log))
        return self._trials[log]

    def _error(self, log: float) -> float:
        trial = self._trial(log)
        return math.inf if trial.failure else trial.error
