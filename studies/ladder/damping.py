"""Whether a design is well damped under errors of gain and dead time, and at which move weights that ends.

A factor on the move weights is given by `log`, its logarithm to the base 10. A larger one makes the loop calmer.
"""

from dataclasses import replace

from ...controllers import Controller
from ...controllers.base.linear_form import LinearForm
from ...controllers.base.succession import succeeding
from ...framework.checks import InputError
from ..sweeps.cases import DEFAULT_ERROR
from ..tuning.robustness import Robustness
from ..tuning.trials import Rig, calmer
from .designs import Design, Workshop

FURTHEST = 7.0  # to either side: past it, the moves or the errors are lost in the rounding of the other
FIRST_STEP = 0.3  # twice the weight; each further step is twice as long
RESOLUTION = 0.08  # of the edge of the margins: a fifth in the weight, which is a per cent or two in the error
LIKELY_CORNERS = 2  # of the model errors: those that decide the edge for one design mostly do for the next
LIVELIER = (0.6, 1.5, 3.0)  # steps that are tried if no calmer tuning has margins

# The linear controller whose margins stand for those of a nonlinear one, at the operating point.
STAND_INS = {"UDMC": "QDMC", "NMPC": "LinearMPC"}


def weighted(controller: Controller, log: float) -> Controller:
    """A copy with this factor on its move weights."""
    with succeeding(controller.describe().outline):  # which saves choosing the disturbance model again
        return calmer(controller, 10**log)


class Margins:
    """Those of one design, at any factor. They come from its linear form, and need no run.

    `linear` is the unweighted controller whose margins count. Without one, only runs can tell, and every factor passes.
    """

    def __init__(self, linear: Controller | None, robustness: Robustness) -> None:
        self.robustness = robustness
        self._linear = linear
        self._form: LinearForm | None = None
        self._holding: dict[float, bool] = {}

    def hold(self, log: float) -> bool:
        """At every corner of the model errors."""
        if log not in self._holding:
            self._holding[log] = self._hold_at(log, corners=None)
        return self._holding[log]

    def liveliest(self, start: float) -> float | None:
        """The edge of the margins that is nearest to `start`. None if no factor has margins.

        The search checks only the likely corners. Any other that fails at its result joins them.
        """
        log = self._edge_below(start) if self.likely_hold(start) else self._edge_above(start)
        if log is None:  # on an integrating plant it is a slow loop that swings
            livelier = [start - step for step in LIVELIER]
            with_margins = next(filter(self.likely_hold, livelier), None)
            log = None if with_margins is None else self._edge_below(with_margins)
        while log is not None and not self.hold(log):
            log = self._edge_above(log)
        return log

    def likely_hold(self, log: float) -> bool:
        """At the corners that have decided so far."""
        return self._hold_at(log, LIKELY_CORNERS)

    def _hold_at(self, log: float, corners: int | None) -> bool:
        linear = self._linear
        if linear is None:
            return True
        return self.robustness.has_margins(lambda: self._linear_form(linear, log), corners)

    def _linear_form(self, linear: Controller, log: float) -> LinearForm:
        self._form = self._form or linear.linear_form()
        if self._form.calmer:  # this is far quicker than a new controller
            return self._form.calmer(10**log)
        return weighted(linear, log).linear_form()

    def _edge_below(self, log: float) -> float:
        """From a factor with margins, down to where they end."""
        step = FIRST_STEP
        while log > -FURTHEST:
            livelier = max(log - step, -FURTHEST)
            if not self.likely_hold(livelier):
                return self._edge_between(livelier, log)
            log = livelier
            step *= 2
        return log

    def _edge_above(self, log: float) -> float | None:
        """From a factor without margins, up to where they begin."""
        step = FIRST_STEP
        while log < FURTHEST:
            if self.likely_hold(log + step):
                return self._edge_between(log, log + step)
            log += step
            step *= 2
        return None

    def _edge_between(self, without: float, with_margins: float) -> float:
        while with_margins - without > RESOLUTION:
            middle = (without + with_margins) / 2
            if self.likely_hold(middle):
                with_margins = middle
            else:
                without = middle
        return with_margins


class Damping:
    """Gives the margins of a rung's designs. Those with the same transforms share the responses of the wrong plants."""

    def __init__(self, workshop: Workshop, rig: Rig) -> None:
        self._workshop = workshop
        self._rig = rig
        self._by_transforms: dict[str, Robustness] = {}

    def margins(self, design: Design, controller: Controller) -> Margins:
        """`controller` is the design's own, unweighted."""
        linear = self._stand_in(design) if design.rung in STAND_INS else controller
        return Margins(linear, self._robustness(design, linear or controller))

    def _stand_in(self, design: Design) -> Controller | None:
        """None if there is none, as for an unstable plant's UDMC."""
        try:
            return self._workshop.unweighted(replace(design, rung=STAND_INS[design.rung]))
        except InputError:
            return None

    def _robustness(self, design: Design, controller: Controller) -> Robustness:
        transforms = design.settings.get("transforms")
        key = repr((transforms, design.at if transforms else None))
        if key not in self._by_transforms:
            self._by_transforms[key] = Robustness(
                self._rig,
                design.rung,
                controller,
                gain_error=DEFAULT_ERROR,
                delay_error=DEFAULT_ERROR,
                stands_in=design.rung in STAND_INS,
            )
        return self._by_transforms[key]
