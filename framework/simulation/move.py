"""What a controller is to the simulator, and what it returns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

from ..checks import check_names
from ..signals import Signals


class Status(StrEnum):
    """How a step went. Where several apply, a move carries the one that is last in this list.

    Examples
    --------
    >>> from dmckit.framework import Move
    >>> move = Move({"valve": 50.0})
    >>> move.flag(Status.MANUAL, "valve is in manual")
    >>> move.status == "manual"
    True
    """

    OK = "ok"
    MANUAL = "manual"
    """An input is in manual; the others carry on."""
    SATURATED = "saturated"
    """An input can move in one direction only."""
    STUCK = "stuck"
    """An input doesn't follow its commands; the others carry on."""
    LIMIT_RELAXED = "limit_relaxed"
    """An output is past a limit, or the plan is; `Move.given_way` says which limits the plan exceeds."""
    INPUT_OUTSIDE = "input_outside"
    """An input is outside its limits, and is coming back at its move limit."""
    POOR_ESTIMATE = "poor_estimate"
    """The readings keep missing their predictions, or an estimate is not believable; the moves rest on it."""
    MODEL_RESTARTED = "model_restarted"
    """The controller's own model strayed from the plant, and was put back at rest."""
    BAD_MEASUREMENT = "bad_measurement"
    """A measurement is missing, NaN or out of range, and its prediction stands in. Or it is frozen, or was a spike."""
    OUTPUT_DROPPED = "output_dropped"
    """A measurement has been bad for so long that its output is no longer controlled."""
    HOLDING = "holding"
    """A `critical` signal is lost, so all inputs stay where they are."""
    NOT_CONVERGED = "not_converged"
    """The limit on iterations or time was reached; the move is the best so far, inside the hard limits."""
    FAILED = "failed"
    """The solve failed; the move is the next of the last plan, inside the hard limits."""


_BY_SEVERITY = list(Status)


@dataclass(slots=True)
class Move:
    """The result of `Controller.step`. All values are by name and in engineering units.

    Attributes
    ----------
    inputs : dict by input
        What to apply until the next sample.
    status : Status
        "ok", or what is wrong.
    message : str
        Names the signals behind a status that isn't "ok".
    given_way : dict by limit, or None
        The limits that the plan exceeds ("C2 high", "C2 rate low", …), each with its largest excess.
    targets : dict by signal, or None
        The steady-state targets, where there are prices.
    shadow_prices : dict by limit, or None
        The cost that is saved if an active steady-state limit is widened by one unit.

    Examples
    --------
    >>> from dmckit.controllers import QDMC
    >>> from dmckit.plants import single_loop
    >>> controller = QDMC(single_loop().step_response(dt=1), move_limits=0.5)
    >>> move = controller.step({"y": 0}, setpoints={"y": 1})
    >>> round(move.inputs["u"], 3), str(move.status)
    (0.5, 'ok')
    """

    inputs: dict[str, float]
    status: Status = Status.OK
    message: str = ""
    given_way: dict[str, float] | None = None
    targets: dict[str, float] | None = None
    shadow_prices: dict[str, float] | None = None

    def flag(self, status: Status | str, message: str) -> None:
        """Report that something is wrong.

        Parameters
        ----------
        status : Status or str
            It replaces the move's status if it is more serious.
        message : str
            It is added to the move's message.

        Examples
        --------
        >>> move = Move({"valve": 40.0})
        >>> move.flag("failed", "the solver gave no answer")
        >>> str(move.status)
        'failed'
        """
        check_names([status], _BY_SEVERITY, "status")
        self.status = max(self.status, Status(status), key=_BY_SEVERITY.index)
        self.message = f"{self.message}; {message}" if self.message else message


@dataclass(frozen=True)
class Goals:
    """What a controller aims at, and how: for metrics, plots and findings. Limits are (low, high) by name."""

    weights: dict[str, float] = field(default_factory=dict)
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    zones: dict[str, tuple[float, float]] = field(default_factory=dict)
    preview: int = 0  # how many future samples of setpoints and disturbances it is told
    model: str = ""  # "linear" or "nonlinear", if it predicts
    estimates: bool = False  # whether it has a state estimator
    time_unit: str = ""  # that of its model, which must be the plant's
    absolute_errors: bool = False  # whether its cost holds absolute values in place of squares
    clips: bool = False  # whether it only clips its moves, and doesn't plan for the limits
    scheduled: bool = False  # whether its model changes with the operating point
    # Its keyword settings. A report holds a controller against one that has the same, if there is one.
    settings: Mapping[str, object] = field(default_factory=dict, compare=False, repr=False)


class Steppable(Protocol):
    """What the simulator needs of a controller."""

    @property
    def dt(self) -> float: ...
    @property
    def inputs(self) -> Signals: ...
    @property
    def outputs(self) -> Signals: ...
    @property
    def disturbances(self) -> Signals: ...
    @property
    def goals(self) -> Goals: ...

    def reset(self, disturbances: Mapping[str, float] | None = None, at_rest: bool = True) -> None: ...

    def step(
        self,
        outputs: Mapping[str, Any],
        setpoints: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        applied: Mapping[str, Any] | None = None,
        manual: Collection[str] = (),
    ) -> Move: ...
