"""What all controllers have in common: settings that don't change, a step, and a run state that can be kept."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ...framework.checks import InputError, check_names, name_list, nearest
from ...framework.display import table_html
from ...framework.files import FilePath
from ...framework.integer_inputs import warn_if_relaxed
from ...framework.models.adjustments import ADJUSTMENTS
from ...framework.models.plant import Plant
from ...framework.models.step_response import StepResponse
from ...framework.signals import Signals, names
from ...framework.simulation.move import Goals, Move
from ..prediction.schedule import Schedule
from .actuators import Actuators
from .along import limits_of_inputs
from .answers import Aims, Description, LastStep, NotOffered, aims_without_weights
from .control_law import BuiltInLaw, ControlLaw
from .critical import Critical
from .files import write_controller
from .kinds import BUILT_IN, built_in_name, setting_names, source_name
from .linear_form import LinearForm, form_of_gains
from .own_parts import OwnLaw, OwnPart
from .readings import Readings
from .sensors import Sensors
from .settings import Bands, Numbers, Ranges, UnknownSetting, frozen, is_plain, settings, thawed, times
from .source import NOT_GIVEN, checked_sample_time
from .state import State
from .succession import FIRST_RELEASE, earlier_outline, same_run_state, succeeding


@settings
class Controller:
    """The base of all controllers. To write your own, see `ControlLaw` and "Extending dmckit" in the manual.

    Parameters
    ----------
    input_limits : (low, high), default none
        Hard limits, in each input's unit. Like most settings: one value for all signals, or a mapping by name.
    move_limits : float or (most down, most up), default none
        Hard limits on the change of an input in one sample, in the input's unit.
    sensor_ranges : (low, high), default none
        In the signal's unit. A measurement outside its range is bad, as is a missing one. Its prediction stands in.
    drop_after : float, default 30 samples
        After this time, in the plant's time unit, an output with a bad measurement is no longer controlled.
    critical : sequence of str
        While one of these signals is bad, frozen, stuck or in manual, all inputs stay where they are.

    Examples
    --------
    >>> from dmckit import controllers, plants
    >>> controller = controllers.PID(plants.single_loop(), dt=1, move_limits=0.1)
    >>> controller.step({"y": 0}, setpoints={"y": 1}).inputs
    {'u': 0.1}
    """

    _: KW_ONLY
    input_limits: Ranges = None
    move_limits: Bands = None
    sensor_ranges: Ranges = None
    drop_after: Numbers = None
    critical: Sequence[str] = ()

    if TYPE_CHECKING:  # these are set as it is built; ClassVar keeps them out of the settings
        _law: ClassVar[ControlLaw]
        _goals: ClassVar[Goals]
        _readings: ClassVar[Readings]
        _sensors: ClassVar[Sensors]
        _actuators: ClassVar[Actuators]
        _critical: ClassVar[Critical]

        @property
        def dt(self) -> float: ...

    # Building

    def __new__(cls, *_: Any, **given: Any) -> Self:
        source_name(cls)  # refuses a class that lacks its first setting
        known = setting_names(cls)
        for key in given:
            if key not in known:
                hint = cls._hint_for(key)
                raise UnknownSetting(f"{cls.__name__} has no setting '{key}'. {hint}")
        return super().__new__(cls)

    @classmethod
    def _hint_for(cls, unknown: str) -> str:
        others = [other.__name__ for other in BUILT_IN.values() if unknown in setting_names(other)]
        if others and built_in_name(cls):
            return f"It is for {', '.join(others)}."
        return "Declare it in that class, or drop it." if others else nearest(unknown, setting_names(cls))

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.name in RESERVED:
                raise InputError(f"{type(self).__name__} can't have a setting '{field.name}'. Give it another name.")
            value = frozen(getattr(self, field.name))
            if isinstance(field.default, bool) and not isinstance(value, bool):
                raise InputError(f"{field.name} must be true or false, not {value!r}.")
            self._keep(**{field.name: value})
        self._check_source()

        law = self.build()
        if not isinstance(law, BuiltInLaw):
            law = OwnLaw(OwnPart(self.build, ControlLaw, law), names(self.inputs))
        law.reset()
        self._keep(_law=law)
        warn_if_relaxed(self._continuous_inputs(), by=type(self).__name__)

        aims = self._find_aims()
        goals = dataclasses.replace(aims.goals, time_unit=self._source.time_unit, settings=self.settings)
        critical = Critical(self.critical, self.outputs + self.inputs + self.disturbances)
        readings = Readings()
        sensors = Sensors(
            readings,
            self.outputs,
            self.disturbances,
            self.dt,
            used={*aims.used, *(i for i, y in enumerate(self.outputs) if y.name in critical.names)},
            ignored=names(self._source.disturbances),
            sensor_ranges=self.sensor_ranges,
            drop_after=self.drop_after,
            domains=aims.domains,
            predicts=bool(goals.model),
        )
        actuators = Actuators(readings, self.inputs, aims.limits)
        self._keep(_goals=goals, _readings=readings, _sensors=sensors, _actuators=actuators, _critical=critical)
        if isinstance(law, OwnLaw):
            _ = self.tuning  # refuses wrong `open_settings` now, and not in the middle of a tool's work

    def _keep(self, **attributes: object) -> None:
        """Set attributes, which a frozen dataclass otherwise refuses."""
        vars(self).update(attributes)

    def _check_source(self) -> None:
        """Refuse a wrong model or plant, and settle the sample time."""
        is_setting = "dt" in setting_names(type(self))
        self._keep(dt=checked_sample_time(type(self), self._source, self.dt if is_setting else NOT_GIVEN))

    def build(self) -> ControlLaw:
        """A new control law with these settings. It is called when the controller is made, and at each `update`."""
        raise InputError(f"{type(self).__name__} needs a method build(), which returns its ControlLaw.")

    def _find_aims(self) -> Aims:
        """Those of a controller without weights: each output that it controls counts the same."""
        used = self._controlled_outputs()
        limits = limits_of_inputs(self.inputs, self.input_limits, self.move_limits, [1] * len(self.inputs))
        return aims_without_weights(self.inputs, self.outputs, used, limits)

    def _continuous_inputs(self) -> Signals:
        """Those that it may move to any value."""
        return self.inputs

    def _controlled_outputs(self) -> list[int]:
        return [i for i, y in enumerate(self.outputs) if not y.watched]

    # What it is

    @property
    def _source(self) -> Plant | StepResponse | Schedule:
        source: Plant | StepResponse | Schedule = getattr(self, source_name(type(self)))
        return source

    @property
    def inputs(self) -> Signals:
        """The inputs that it moves."""
        return tuple(self._source.inputs)

    @property
    def outputs(self) -> Signals:
        """The outputs that it reads."""
        return tuple(self._source.outputs)

    @property
    def disturbances(self) -> Signals:
        """The disturbances that it reads: those named in `feedforward`."""
        known = self._source.disturbances
        named = name_list(getattr(self, "feedforward", ()), names(known), "disturbance", "feedforward")
        for disturbance in known:
            if disturbance.name in named and not disturbance.measured:
                raise InputError(
                    f"feedforward: {disturbance.name} has no sensor. Drop it here, or drop measured=False."
                )
        return tuple(disturbance for disturbance in known if disturbance.name in named)

    @property
    def goals(self) -> Goals:
        """The weights, limits and zones that metrics and plots judge it by."""
        return self._goals

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword settings that were given, as plain data."""
        built_from = (source_name(type(self)), "dt")
        given = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name not in built_from and value != field.default:
                given[field.name] = thawed(value)
        return given

    @property
    def tuning(self) -> dict[str, Any]:
        """The values in use of its `open_settings`, defaults included."""
        open_settings = self.open_settings()
        if not isinstance(open_settings, Mapping):
            raise InputError(f"open_settings must return a dict of names and factors, not {open_settings!r}.")
        check_names(open_settings, setting_names(type(self)), "setting", "open_settings")
        return {name: thawed(getattr(self, name)) for name in open_settings}

    # Running

    def step(
        self,
        outputs: Mapping[str, Any],
        setpoints: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        applied: Mapping[str, Any] | None = None,
        manual: Collection[str] = (),
        *,
        saturated: Mapping[str, str] | None = None,
        switched_off: Collection[str] = (),
    ) -> Move:
        """Take the measurements of this sample, and return a `Move` with the inputs to hold until the next.

        All values are by name, absolute and in engineering units.

        - `outputs`: one that is missing, None or NaN is a bad measurement. One with `measured=False` isn't read.
        - `setpoints`, `disturbances`: each holds until it is given again, and starts nominal. A sequence is a preview.
        - `applied`: the inputs as the actuators really held them during the last sample; by default, as commanded.
          On the first call they set the point at which the plant is at rest, with the disturbances of that call.
        - `manual`: the inputs that the operator has taken. They are treated as measured disturbances.
        - `saturated`: the inputs that can't go further, each with that side: "low" or "high". They can still move back.
        - `switched_off`: the outputs that the operator has taken out of control. Their setpoints and limits are unused.

        Examples
        --------
        >>> from dmckit.controllers import QDMC
        >>> from dmckit.plants import single_loop
        >>> controller = QDMC(single_loop().step_response(dt=1), move_limits=0.1)
        >>> move = controller.step({"y": 0.0}, setpoints={"y": 1.0})
        >>> round(move.inputs["u"], 3)
        0.1
        """
        move = Move({})
        actuators = self._actuators
        inputs = actuators.applied(applied)
        manual_inputs = actuators.in_manual(manual) if manual else []
        sides = actuators.at_saturation(saturated) if saturated else {}
        sensors = self._sensors
        if switched_off or sensors.off:
            sensors.switch_off(switched_off)
        sensors.read(outputs, setpoints, disturbances, applied is not None, move)
        actuators.observe(inputs, manual_inputs, sides, move)
        if self._critical.names:
            self._critical.hold_if_lost(sensors, actuators, self._readings, move)
        actuators.send(self._law.decide(self._readings, move), move)
        if sensors.recent.repeating or sensors.recent.spikes:
            sensors.recent.confirm(self.last_step.innovations if self.last_step else None, move)
        return move

    def reset(self, disturbances: Mapping[str, float] | None = None, at_rest: bool = True) -> None:
        """Start afresh. `disturbances` are those before the first step.

        With `at_rest` off, a controller that estimates states takes its first measurements for a plant in motion.
        """
        self._sensors.reset(disturbances, at_rest)
        self._actuators.reset()
        self._law.reset()

    def replace(self, **changes: Any) -> Self:
        """A new controller at a fresh start. `changes` are the settings that differ, as keywords."""
        return type(self)(**(self._arguments() | changes))

    def update(self, **changes: Any) -> None:
        """Change settings or the model between two steps. The run goes on, without a bump.

        `changes` are any settings, or `gain`, `lag`, `delay` and `extra_delay` as in `StepResponse.adjusted`.

        Examples
        --------
        >>> from dmckit.controllers import QDMC
        >>> from dmckit.plants import single_loop
        >>> controller = QDMC(single_loop().step_response(dt=1), move_limits=0.1)
        >>> controller.update(move_limits=0.05, gain=1.2)
        >>> round(controller.step({"y": 0.0}, {"y": 1.0}).inputs["u"], 3)
        0.05
        """
        own_settings = setting_names(type(self))  # a user's controller may well have a setting called `gain`
        adjustments = {key: changes.pop(key) for key in ADJUSTMENTS if key in changes and key not in own_settings}
        if adjustments:
            key = source_name(type(self))
            changes[key] = changes.get(key, self._source).adjusted(**adjustments)
        with succeeding(earlier_outline() or self._outline()):
            new = self.replace(**changes)
        fits = same_run_state(new._outline(), self._outline())
        if self._readings.samples:
            if not fits:
                raise InputError(
                    "dt, feedforward, estimate, disturbance_model and the signals can't change during a run, nor can "
                    "UDMC and NMPC change which outputs have a delay. Use replace()."
                )
            new._go_on_from(self)
        elif fits:
            new.reset(self._sensors.starting_disturbances, self._readings.at_rest)
        self._keep(**vars(new))

    def _go_on_from(self, other: Self) -> None:
        self.restore(other.snapshot())

    def save(self, path: FilePath) -> None:
        """Write design and run state to the JSON file `path`, for `load_controller`. The file never holds code.

        Examples
        --------
        >>> from dmckit.controllers import QDMC, load_controller
        >>> from dmckit.plants import single_loop
        >>> controller = QDMC(single_loop().step_response(dt=1), move_limits=0.1)
        >>> controller.save("controller.json")
        >>> type(load_controller("controller.json")).__name__
        'QDMC'
        """
        write_controller(path, self.describe(), self.settings, self.snapshot())

    def snapshot(self) -> State | None:
        """The run state as plain data, or None before the first step."""
        if not self._readings.samples:
            return None
        readings = self._sensors.state() | {"actuators": self._actuators.state()}
        return {"readings": readings, "law": self._law.state()}

    def restore(self, snapshot: State | None) -> None:
        """Go on from a `snapshot` of a controller of the same type, with the same signals and sample time."""
        if snapshot is None:
            self.reset()
            return
        self._sensors.restore(snapshot["readings"])
        self._actuators.restore(snapshot["readings"]["actuators"])
        self._law.restore(snapshot["law"])

    # What the tools ask

    @property
    def last_step(self) -> LastStep | None:
        """For replays and the runner: the inputs and estimates of the last step, or None before the first."""
        return LastStep(self._readings, self._actuators) if self._readings.samples else None

    def describe(self) -> Description:
        """For reviews, reports and files: its type, what it was built from, and what it can do."""
        type_name = built_in_name(type(self))
        code = [name for name, value in self.settings.items() if not is_plain(value)]
        if not type_name:
            type_name = type(self).__name__
            code.insert(0, "type")
        advice = "Make the controller calmer"
        if open_settings := self.open_settings():
            name, factor = next(iter(open_settings.items()))
            advice = f"{'Raise' if factor > 1 else 'Lower'} {name}"
        used = [self.outputs[i].name for i in sorted(self._sensors.used)]
        return Description(type_name, self._source, self._outline(), code, advice, used, self._actuators.limits)

    def linear_form(self) -> LinearForm:
        """For margins: the controller away from its limits, as a linear system. An InputError says why it has none."""
        gains = self._law.linear_gains()
        if gains is None:
            raise NotOffered("its law has no linear_gains()")
        return form_of_gains(names(self.inputs), names(self.outputs), self.dt, gains)

    def open_settings(self) -> dict[str, float]:
        """For `tune`: the settings that it may search, each with the factor of one step.

        The settings are positive numbers, or mappings of them. The step of the first makes the controller calmer.
        """
        return {}

    def calmer(self, factor: float) -> Self:
        """A copy that moves less, as with `factor` times the move weights. With no `open_settings`, it is itself."""
        open_settings = self.open_settings()
        if not open_settings:
            return self
        name, step = next(iter(open_settings.items()))
        steps = math.log10(factor)
        return self.replace(**{name: times(self.tuning[name], step**steps)})

    def prepare_for(self, steps: int) -> bool:
        """For long jobs: it and its copies will take about so many `steps`. Says whether it now runs compiled code."""
        return False

    # Copies

    def _outline(self) -> dict[str, Any]:
        return {
            "dt": self.dt,
            "inputs": names(self.inputs),
            "outputs": names(self.outputs),
            "disturbances": names(self.disturbances),
        }

    def _arguments(self) -> dict[str, Any]:
        return {name: thawed(getattr(self, name)) for name in setting_names(type(self))}

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments(), self.snapshot(), self._outline()

    def __setstate__(self, kept: tuple[Any, ...]) -> None:
        """Solvers can't be pickled, so they are built again."""
        arguments, snapshot = kept[:2]
        with succeeding(kept[2] if len(kept) > 2 else FIRST_RELEASE):
            self._keep(**vars(type(self)(**arguments)))
        self.restore(snapshot)

    def __repr__(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self.settings.items())
        return f"{type(self).__name__}({self._source!r}{given})"

    def _repr_html_(self) -> str:
        title = f"{type(self).__name__}: {', '.join(names(self.inputs))} → {', '.join(names(self.outputs))}"
        return table_html(title, ["setting", "value"], [("dt", self.dt), *self.settings.items()])


# The names that a setting would hide, and the key that files name a controller's class by.
RESERVED = {name for name in vars(Controller) if name not in setting_names(Controller)} | {"type"}
