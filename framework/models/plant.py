"""A plant as named equations."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..checks import InputError, check_names, number
from ..display import signals_html
from ..exchange import do_mpc_models, linear_systems, sampling
from ..signals import Array, Signal, as_signals, check_distinct, names, nominals
from . import step_test
from .adjustments import (
    ByPair,
    adjusted_equations,
    adjusted_transfers,
    read_adjustment,
    split_output_delays,
    with_delays,
)
from .curves import pair_delays
from .model_data import PlantData, PlantDefinition, UserEquations
from .operating_point import move_to, place, take_operating_point
from .roles import sort_signals
from .state_space import StateSpace, state_space
from .step_response import StepResponse
from .transfer import Transfer, transfer_equations, transfer_states
from .user_equations import build_equations, output_signals, parameter_signals

if TYPE_CHECKING:
    import control
    import do_mpc
    import scipy.signal


class Plant(PlantData):
    """A process as equations of named CasADi symbols, with an operating point.

    Parameters
    ----------
    equations : callable
        Takes the symbols (`v.level` or `v["level"]`) and returns a dict with the rate of each state, the residual
        of each algebraic state, and the value of each output that isn't one of those.
    states, algebraic : sequence of Signal
        Their nominal values are a guess: the steady state at the nominal inputs replaces them.
    inputs, disturbances : sequence of Signal
        A controller moves the inputs, and can't move the disturbances. Their nominal values set the operating point.
        If an integrating plant balances only to the rounding of its inputs, those are trimmed, with a warning.
    outputs : sequence of Signal or str, default all states
        A state's name makes that state an output.
    parameters : mapping of name to value, or sequence of Signal
        Constants of the equations.
    time_unit : str
        The unit of the rates, dead times, sample times and scenarios.
    discrete : bool or float, default False
        The equations give the next state, after this time step, or after each sample if it is True.
    name : str
        Shown in reports.
    steady : bool, default True
        False for a batch or a vehicle: the nominal values of the states are where it starts, and no steady state is
        sought. Algebraic states are still solved for.

    Examples
    --------
    >>> import casadi as ca
    >>> from dmckit.framework import Signal
    >>> tank = Plant(
    ...     lambda v: {"level": (v.inflow - v.valve * ca.sqrt(v.level)) / 2.0},
    ...     states=[Signal("level", "m", 1.0, range=(0, 5))],
    ...     inputs=[Signal("inflow", "m³/min", 0.3, delay=0.5)],
    ...     parameters={"valve": 0.2},
    ...     time_unit="min",
    ... )
    >>> round(tank.nominal["level"], 6)
    2.25
    """

    def __init__(
        self,
        equations: UserEquations,
        *,
        states: Sequence[Signal | str],
        inputs: Sequence[Signal | str],
        outputs: Sequence[Signal | str] | None = None,
        disturbances: Sequence[Signal | str] = (),
        parameters: Mapping[str, float] | Sequence[Signal] = (),
        algebraic: Sequence[Signal | str] = (),
        time_unit: str = "",
        discrete: bool | float = False,
        name: str = "",
        steady: bool = True,
    ) -> None:
        differential_states = as_signals(states, "states")
        algebraic_states = as_signals(algebraic, "states")
        self.name = name
        self.time_unit = time_unit
        self.origin = 0.0
        self.states = differential_states + algebraic_states
        self.inputs = as_signals(inputs, "inputs")
        self.disturbances = as_signals(disturbances, "disturbances")
        self.parameters = parameter_signals(parameters)
        self.outputs = output_signals(differential_states if outputs is None else outputs, self.states)
        self.transfers: tuple[Transfer, ...] = ()
        self.equations = build_equations(
            equations,
            states=self.states,
            sources=self.inputs + self.disturbances,
            parameters=self.parameters,
            outputs=self.outputs,
            algebraic=len(algebraic_states),
            discrete=discrete,
        )
        self.states = with_delays(self.states, np.zeros(len(self.states)))  # only their readings are late
        self._check_signals()
        place(self, steady)

    def _check_signals(self) -> None:
        if not self.outputs:
            raise InputError("A plant needs at least one output.")
        check_distinct(names(self.inputs + self.disturbances + self.outputs))

    @classmethod
    def _from_definition(cls, definition: PlantDefinition, time_unit: str, name: str, steady: bool = True) -> Self:
        return cls(**vars(definition), time_unit=time_unit, name=name, steady=steady)

    @classmethod
    def from_transfer(
        cls,
        transfers: Sequence[Transfer],
        *,
        disturbances: Sequence[str] = (),
        signals: Sequence[Signal] = (),
        time_unit: str = "",
        name: str = "",
    ) -> "Plant":
        """A linear plant from transfer functions with dead time. Those of the same pair add up.

        Parameters
        ----------
        transfers : sequence of Transfer
            See `Transfer` for an example.
        disturbances : sequence of str
            The inputs that aren't manipulated.
        signals : sequence of Signal
            Adds units, nominal values and scales.
        time_unit, name : str
            As for `Plant`.

        Examples
        --------
        >>> from dmckit.framework import Transfer
        >>> plant = Plant.from_transfer([Transfer("steam", "T", gain=2, lags=[10], delay=3)])
        >>> plant.step_response(dt=1).gains.round(3).tolist()
        [[2.0]]
        """
        sources = [transfer.input for transfer in transfers]
        outputs = [transfer.output for transfer in transfers]
        plant = cls.__new__(cls)  # __init__ gives each input one dead time, and here each pair has its own
        plant.name = name
        plant.time_unit = time_unit
        plant.inputs, plant.disturbances, plant.outputs = sort_signals(sources, outputs, disturbances, signals)
        plant.parameters = ()
        plant.steady = True
        plant._check_signals()
        plant._take_transfers(transfers, origin=0.0)
        return plant

    @classmethod
    def from_do_mpc(
        cls,
        model: Any,
        outputs: Sequence[Signal | str] | None = None,
        nominal: Mapping[str, Any] | None = None,
        *,
        disturbances: Sequence[str] = (),
        signals: Sequence[Signal] = (),
        time_unit: str = "",
        name: str = "",
        steady: bool = True,
    ) -> "Plant":
        """A plant from a `do_mpc.model.Model`: continuous or discrete, with or without algebraic states.

        Parameters
        ----------
        model : do_mpc.model.Model
            The equations.
        outputs : sequence of str or Signal, default all states
            States, expressions or measurements. The entries of a vector x are called "x[0]", "x[1]", ….
        nominal : mapping by name
            The inputs and parameters, and a guess of the states. Time-varying parameters become disturbances.
        disturbances : sequence of str
            Inputs or parameters to treat as disturbances too.
        signals : sequence of Signal
            Adds units, scales, ranges and dead times.
        time_unit, name : str
            As for `Plant`.
        steady : bool, default True
            With False, the states in `nominal` are where the plant starts.

        Examples
        --------
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> plant = Plant.from_do_mpc(lag.to_do_mpc(), nominal={"u": 1})
        >>> round(plant.nominal["y"], 3)
        2.0
        """
        definition = do_mpc_models.plant_definition(model, outputs, nominal or {}, disturbances, signals)
        return cls._from_definition(definition, time_unit, name, steady)

    @classmethod
    def from_system(
        cls,
        system: Any,
        inputs: Sequence[Signal | str] | None = None,
        outputs: Sequence[Signal | str] | None = None,
        *,
        disturbances: Sequence[str] = (),
        time_unit: str = "",
        name: str = "",
    ) -> "Plant":
        """A plant from a linear system of python-control or SciPy, continuous or discrete.

        Parameters
        ----------
        system : state space or transfer function
            Its times are in `time_unit`.
        inputs, outputs : sequence of str or Signal, optional
            They name its signals in order, or add units, nominal values and dead times to them.
        disturbances : sequence of str
            The inputs that aren't manipulated.
        time_unit, name : str
            As for `Plant`.

        Examples
        --------
        >>> from scipy.signal import lti
        >>> Plant.from_system(lti([2], [10, 1]), inputs=["steam"], outputs=["T"])
        <Plant steam → T; 1 states>
        """
        definition = linear_systems.plant_definition(system, inputs, outputs, disturbances)
        return cls._from_definition(definition, time_unit, name)

    def to_do_mpc(self, parameters: Sequence[str] = ()) -> "do_mpc.model.Model":
        """The plant as a `do_mpc.model.Model`, with the disturbances as time-varying parameters.

        The `parameters` that are named stay parameters; the others become numbers.

        Examples
        --------
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> lag.to_do_mpc().x.keys()
        ['y']
        """
        return do_mpc_models.to_model(self, parameters)

    def to_control(self) -> "control.StateSpace":
        """A linear plant as a python-control system, in deviations. Its inputs include the disturbances.

        Examples
        --------
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> round(float(lag.to_control().dcgain()), 3)
        2.0
        """
        return linear_systems.to_control(linear_systems.of_plant(self))

    def to_scipy(self) -> "scipy.signal.StateSpace":
        """A linear plant as a `scipy.signal.StateSpace`, in deviations. Its inputs include the disturbances.

        Examples
        --------
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> lag.to_scipy().B.tolist()
        [[0.5]]
        """
        return linear_systems.to_scipy(linear_systems.of_plant(self))

    def sampled(self, dt: float) -> "Plant":
        """The plant in discrete time with held inputs, where extra states take the place of the dead times.

        `dt` is the sample time, in the plant's time unit.

        Examples
        --------
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> lag.sampled(dt=4).linearise().a.round(3).tolist()
        [[0.368]]
        """
        definition = sampling.plant_definition(self, number(dt, "dt", positive=True))
        return Plant._from_definition(definition, self.time_unit, self.name, self.steady)

    @property
    def nominal(self) -> dict[str, float]:
        """The operating point and the parameters, by name."""
        signals = self.states + self.inputs + self.disturbances + self.outputs + self.parameters
        return {signal.name: signal.nominal for signal in signals}

    def at(self, values: Mapping[str, float] | None = None, /, **named: float) -> "Plant":
        """The plant at rest at another operating point, or with other parameters.

        Name inputs, disturbances or parameters, and the states follow. Name outputs or states as well, and the
        inputs that aren't named move to reach them. Scales stay as they are.

        With `steady=False` nothing follows: the states that are named start elsewhere, and the others where they did.

        Parameters
        ----------
        values, **named : float by name
            The new values, each in its own unit: as a mapping, or as keywords.

        Examples
        --------
        >>> from dmckit.plants import spherical_tank
        >>> round(spherical_tank().at(level=0.16).nominal["inflow"], 8)
        6.545e-05
        """
        values = {**(values or {}), **named}
        check_names(values, self.nominal, "signal or parameter", "at")
        values = {name: number(value, f"at: {name}") for name, value in values.items()}
        plant = copy.copy(self)
        move_to(plant, values)
        return plant

    def adjusted(
        self, *, gain: ByPair = 1.0, lag: ByPair = 1.0, delay: ByPair = 1.0, extra_delay: ByPair = 0.0
    ) -> "Plant":
        """The plant with its gains, time constants and dead times multiplied, and `extra_delay` added.

        Each is one number for all inputs and disturbances, or a mapping by their names. A plant of transfer functions
        also takes outputs and "INPUT->OUTPUT". For any other plant `lag` is one number, which slows all its rates, and
        only the dead times can be given by output.

        Parameters
        ----------
        gain, lag, delay : float or mapping, default 1
            Factors on the gains, the time constants and the dead times.
        extra_delay : float or mapping, default 0
            More dead time, in the plant's time unit.

        Examples
        --------
        >>> from dmckit.plants import kiln
        >>> worse = kiln().adjusted(gain={"KF": 1.2}, extra_delay=2)
        """
        sources = self.inputs + self.disturbances
        if self.transfers:
            delays = pair_delays(self.dynamics.linearisation, len(sources))
            adjustment = read_adjustment(self, delays, gain, lag, delay, extra_delay)
            return self._with_transfers(adjusted_transfers(self.transfers, self, adjustment, delays))

        output_delays, delay, extra_delay = split_output_delays(self, delay, extra_delay)
        delays = np.tile([source.delay for source in sources], (len(self.outputs), 1))
        adjustment = read_adjustment(self, delays, gain, lag, delay, extra_delay)
        plant = copy.copy(self)
        equations = replace(self.equations, output_delays=output_delays)
        plant.equations = adjusted_equations(equations, adjustment, self.operating_point.channels)
        plant.outputs = with_delays(self.outputs, output_delays)
        plant.inputs = with_delays(self.inputs, adjustment.delays[0, : len(self.inputs)])
        plant.disturbances = with_delays(self.disturbances, adjustment.delays[0, len(self.inputs) :])
        take_operating_point(plant, self.first_guesses)
        return plant

    def _with_transfers(self, transfers: Sequence[Transfer]) -> "Plant":
        """A plant with the same signals, from transfer functions that hold the whole of each dead time."""
        plant = copy.copy(self)
        plant.inputs = with_delays(self.inputs, np.zeros(len(self.inputs)))
        plant.disturbances = with_delays(self.disturbances, np.zeros(len(self.disturbances)))
        plant.outputs = with_delays(self.outputs, np.zeros(len(self.outputs)))
        plant._take_transfers(transfers, origin=self.origin + self.operating_point.states)
        return plant

    def _take_transfers(self, transfers: Sequence[Transfer], origin: Array | float) -> None:
        """Their states are deviations from the nominal point, so they are all zero there."""
        self.transfers = tuple(transfers)
        self.origin = origin
        self.states = transfer_states(transfers, self.outputs)
        self.equations = transfer_equations(transfers, self.inputs + self.disturbances, self.outputs)
        take_operating_point(self, nominals(self.states))

    def linearise(self) -> StateSpace:
        """The Jacobians at the operating point, by automatic differentiation.

        The result has the matrices `a`, `b`, `c` and `d`, and the names of its `states`, `inputs` and `outputs`. It is
        in deviations, without the dead times. Its inputs include the disturbances.

        Examples
        --------
        >>> lag = Plant(lambda v: {"y": (2 * v.u - v.y) / 4}, states=["y"], inputs=["u"])
        >>> lag.linearise().a.tolist()
        [[-0.25]]
        """
        return state_space(self)

    def step_response(
        self, dt: float, *, model_horizon: ByPair | None = None, step_size: float | Mapping[str, float] | None = None
    ) -> StepResponse:
        """The step-response model at the operating point. With `steady=False` that is the start, and it warns.

        Parameters
        ----------
        dt : float
            Sample time, in the plant's time unit.
        model_horizon : int, or mapping by signal or "INPUT->OUTPUT", optional
            N. By default every curve has settled to 0.01 %.
        step_size : float or mapping by input, optional
            Test the nonlinear plant with steps of this size, in each input's unit. The curves of the inputs that
            aren't named come from the linearisation.

        Examples
        --------
        >>> from dmckit.plants import single_loop
        >>> single_loop().step_response(dt=1)["u->y"][:3].round(2).tolist()
        [0.0, 0.18, 0.33]
        """
        return step_test.step_response(self, number(dt, "dt", positive=True), model_horizon, step_size)

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        sources = ", ".join(names(self.inputs + self.disturbances))
        outputs = ", ".join(names(self.outputs))
        return f"<Plant {title}{sources} → {outputs}; {len(self.states)} states>"

    def _repr_html_(self) -> str:
        title = self.name or "Plant"
        if self.time_unit:
            title += f", time in {self.time_unit}"
        states = () if self.transfers else self.states  # those of transfer functions mean nothing to the user
        groups = {
            "output": self.outputs,
            "input": self.inputs,
            "disturbance": self.disturbances,
            "state": tuple(state for state in states if state.name not in names(self.outputs)),
            "parameter": self.parameters,
        }
        return signals_html(title, groups)
