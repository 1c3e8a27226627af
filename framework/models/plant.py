"""A plant as named equations."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ..checks import InputError, check_names, number
from ..display import signals_html
from ..exchange import do_mpc_models, linear_systems, sampling
from ..signals import Array, Expr, Signal, Signals, as_signals, check_distinct, names, nominals, sizes
from ..symbolic import Symbols, function, on_symbols, pick
from . import step_test
from .curves import pair_delays
from .equations import Equations
from .steady import find_rest
from .step_response import ByPair, StepResponse, adjustments, sort_signals
from .transfer import Transfer, realise


@dataclass(frozen=True)
class Linearisation:
    """x' = a·x + b·u and y = c·x + d·u, in deviations and engineering units, without the dead times.

    u holds the inputs and then the disturbances. For a discrete plant, a and b give the next state.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    states: list[str]
    inputs: list[str]
    outputs: list[str]


class Plant:
    """A process as equations of named CasADi symbols, at rest at an operating point.

    Parameters
    ----------
    equations : callable
        Takes the symbols (`v.level` or `v["level"]`) and returns a dict with the rate of each state, the residual
        of each algebraic state, and the value of each output that isn't one of those.
    states, inputs, disturbances, algebraic : sequence of Signal
        The nominal values of the states are a guess: the steady state at the nominal inputs replaces them.
    outputs : sequence of Signal or str, default all states
        A state's name makes that state an output.
    parameters : mapping of name to value, or sequence of Signal
    time_unit : str
        Of the rates, dead times, sample times and scenarios.
    discrete : bool or float, default False
        The equations give the next state, after this time step, or after each sample if it is True.
    name : str

    Examples
    --------
    >>> import casadi as ca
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
        equations: Callable[[Symbols], Mapping[str, Expr]],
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
    ) -> None:
        differential, implicit = as_signals(states, "states"), as_signals(algebraic, "states")
        self.name, self.time_unit, self.states = name, time_unit, differential + implicit
        self.inputs, self.disturbances = as_signals(inputs, "inputs"), as_signals(disturbances, "disturbances")
        if isinstance(parameters, Mapping):
            parameters = [Signal(key, nominal=value) for key, value in parameters.items()]
        self.parameters = as_signals(parameters, "parameters")
        known = {state.name: state for state in self.states}
        listed = differential if outputs is None else [outputs] if isinstance(outputs, str | Signal) else outputs
        self.outputs = as_signals([known.get(y, y) if isinstance(y, str) else y for y in listed], "outputs")
        self.transfers: tuple[Transfer, ...] = ()
        sources, computed = self.inputs + self.disturbances, [y for y in names(self.outputs) if y not in known]
        check_distinct(names(self.states + sources + self.parameters) + computed)
        for signal in self.states + self.outputs:
            if signal.delay:
                raise InputError(f"{signal.name} has a delay, but only inputs and disturbances can. Move it there.")
        if not isinstance(discrete, bool):
            discrete = number(discrete, "discrete", positive=True)

        groups = self.states, sources, self.parameters
        x, w, p = vectors = [ca.SX.sym(letter, len(group)) for letter, group in zip("xwp", groups, strict=True)]
        symbols = {
            s.name: vector[i] for group, vector in zip(groups, vectors, strict=True) for i, s in enumerate(group)
        }
        given = _expressions(on_symbols(equations, symbols), [*known, *computed])
        rates = [given[s.name] - (symbols[s.name] if discrete and s in differential else 0) for s in self.states]
        y = [symbols[name] if name in known else given[name] for name in names(self.outputs)]
        try:
            self._function = function(
                "plant", [x, w, p], [ca.vertcat(ca.SX(0, 1), *rates), ca.vertcat(ca.SX(0, 1), *y)]
            )
        except RuntimeError:
            raise InputError("The equations hold a symbol that isn't the plant's. Use only those passed in.") from None
        self._start(np.arange(len(sources)), np.array([s.delay for s in sources]), len(implicit), discrete)

    def _start(self, sources: Array, delays: Array, algebraic: int, discrete: bool | float) -> None:
        if not self.inputs or not self.outputs:
            raise InputError("A plant needs at least one input and one output.")
        check_distinct(names(self.inputs + self.disturbances + self.outputs))
        ranges = np.array([state.range for state in self.states]).reshape(-1, 2)
        later = np.zeros(0)  # known once the plant is at rest
        self.equations = Equations(None, later, later, sources, delays, later, ranges, algebraic, discrete)
        self._come_to_rest({}, ())

    def _come_to_rest(self, targets: Mapping[str, float], free: Signals) -> None:
        """Find the steady state, moving the `free` inputs so that states and outputs meet their `targets`."""
        sources, old = self.inputs + self.disturbances, self.equations
        x, moved = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(free))
        values = ca.SX(nominals(sources))
        for i, signal in enumerate(free):
            values[sources.index(signal)] = moved[i]
        rates, y = self._function(x, pick(values, old.sources), nominals(self.parameters))
        both, labels = ca.vertcat(x, y), names(self.states + self.outputs)
        misses = [both[labels.index(name)] - value for name, value in targets.items()]
        labels = names(self.states) + list(targets)
        rest = find_rest(ca.vertcat(x, moved), self.states + free, ca.vertcat(rates, *misses), labels, old.differential)
        size = np.maximum(sizes(self.states), np.abs(rest[: len(self.states)]))
        self._set_nominal(dict(zip(names(self.states + free), rest.tolist(), strict=True)))
        w = ca.SX.sym("w", len(old.sources))
        fixed = function("plant", [x, w], list(self._function(x, w, nominals(self.parameters))))
        w0 = nominals(self.inputs + self.disturbances)[old.sources]
        self.equations = replace(old, function=fixed, x0=nominals(self.states), w0=w0, size=size)
        self._set_nominal(dict(zip(names(self.outputs), self.equations.y0.tolist(), strict=True)))

    def _set_nominal(self, values: Mapping[str, float]) -> None:
        for group in ("states", "inputs", "disturbances", "parameters", "outputs"):
            signals = getattr(self, group)
            changed = [s if values.get(s.name, s.nominal) == s.nominal else replace(s, nominal=values[s.name])
                       for s in signals]  # fmt: skip
            setattr(self, group, tuple(changed))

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

        `disturbances` names the inputs that aren't manipulated. `signals` adds units, nominal values and scales.
        """
        plant = cls.__new__(cls)
        plant.name, plant.time_unit, plant.parameters = name, time_unit, ()
        plant.inputs, plant.disturbances, plant.outputs = sort_signals(
            [t.input for t in transfers], [t.output for t in transfers], disturbances, signals
        )
        sources = plant.inputs + plant.disturbances
        position, scale = {s.name: i for i, s in enumerate(sources)}, {y.name: y.scale for y in plant.outputs}
        plant.transfers = tuple(transfers)
        (a, b, c, d), states = realise(plant.transfers, names(plant.outputs))
        plant.states = tuple(Signal(state, scale=scale[output]) for state, output in states.items())
        channels = np.array([position[t.input] for t in transfers], dtype=int)
        x, w, p = ca.SX.sym("x", len(states)), ca.SX.sym("w", len(transfers)), ca.SX.sym("p", 0)
        dw = w - nominals(sources)[channels]
        plant._function = function("plant", [x, w, p], [a @ x + b @ dw, c @ x + d @ dw + nominals(plant.outputs)])
        plant._start(channels, np.array([t.delay + sources[position[t.input]].delay for t in transfers]), 0, False)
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
    ) -> "Plant":
        """A plant from a `do_mpc.model.Model`: continuous or discrete, with or without algebraic states.

        Parameters
        ----------
        outputs : sequence of str or Signal, default all states
            States, expressions or measurements. The entries of a vector x are called "x[0]", "x[1]", ….
        nominal : mapping by name
            The inputs and parameters, and a guess of the states. Time-varying parameters become disturbances.
        disturbances : sequence of str
            Inputs or parameters to treat as disturbances too.
        signals : sequence of Signal
            Adds units, scales, ranges and dead times.
        """
        listed = [outputs] if isinstance(outputs, str) else outputs or ()
        named = [y.name if isinstance(y, Signal) else y for y in listed] or None
        signals = [*signals, *(y for y in listed if isinstance(y, Signal))]
        arguments = do_mpc_models.plant_arguments(model, named, nominal or {}, disturbances, signals)
        return cls(**arguments, time_unit=time_unit, name=name)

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

        `inputs` and `outputs` name its signals in order, or add units, nominal values and dead times to them.
        `disturbances` names the inputs that aren't manipulated.
        """
        equations, states, sources, measured, step = linear_systems.plant_arguments(system, inputs, outputs)
        moved, loads, measured = sort_signals(names(sources), names(measured), disturbances, sources + measured)  # type: ignore[assignment]
        groups: dict[str, Any] = {"states": states, "inputs": moved, "outputs": measured, "disturbances": loads}
        return cls(equations, **groups, discrete=step, time_unit=time_unit, name=name)

    def to_do_mpc(self, parameters: Sequence[str] = ()) -> Any:
        """The plant as a `do_mpc.model.Model`, with the disturbances as time-varying parameters.

        The `parameters` that are named stay parameters; the others become numbers.
        """
        return do_mpc_models.to_model(self, parameters)

    def to_control(self) -> Any:
        """A linear plant as a python-control system, in deviations. Its inputs include the disturbances."""
        return linear_systems.to_control(self, *linear_systems.of_plant(self))

    def to_scipy(self) -> Any:
        """The same as a `scipy.signal.StateSpace`."""
        return linear_systems.to_scipy(*linear_systems.of_plant(self))

    def sampled(self, dt: float) -> "Plant":
        """The plant in discrete time with held inputs, where extra states take the place of the dead times."""
        dt = number(dt, "dt", positive=True)
        return Plant(**sampling.plant_arguments(self, dt), discrete=dt, time_unit=self.time_unit, name=self.name)

    @property
    def nominal(self) -> dict[str, float]:
        """The operating point and the parameters, by name."""
        signals = self.states + self.inputs + self.disturbances + self.outputs + self.parameters
        return {signal.name: signal.nominal for signal in signals}

    def at(self, values: Mapping[str, float] | None = None, /, **named: float) -> "Plant":
        """The plant at rest at another operating point, or with other parameters.

        Name inputs, disturbances or parameters, and the states follow. Name outputs or states as well, and the
        inputs that aren't named move to reach them. Scales stay as they are.
        """
        values = {**(values or {}), **named}
        check_names(values, self.nominal, "signal or parameter", "at")
        values = {key: number(value, f"at: {key}") for key, value in values.items()}
        reached = set(names(self.states + self.outputs))
        targets = {key: value for key, value in values.items() if key in reached}
        plant = copy.copy(self)
        plant._set_nominal(values)
        plant._come_to_rest(targets, tuple(u for u in plant.inputs if targets and u.name not in values))
        return plant

    def adjusted(
        self, *, gain: ByPair = 1.0, lag: ByPair = 1.0, delay: ByPair = 1.0, extra_delay: ByPair = 0.0
    ) -> "Plant":
        """The plant with its gains, time constants and dead times multiplied, and `extra_delay` added.

        Each is one number, or a mapping by input. A plant of transfer functions also takes outputs and
        "INPUT->OUTPUT"; for any other plant `lag` is one number, which slows all its rates.
        """
        old, sources = self.equations, self.inputs + self.disturbances
        delays = np.tile([source.delay for source in sources], (len(self.outputs), 1))
        delays = pair_delays(old, len(sources)) if self.transfers else delays
        gains, lags, new_delays = adjustments(self, delays, gain, lag, delay, extra_delay)
        if self.transfers:
            return self._adjusted_transfers(gains, lags, new_delays - delays)
        if np.ptp(gains, axis=0).any() or np.ptp(new_delays, axis=0).any() or np.ptp(lags):
            raise InputError("A plant of equations takes gain and delay by input only, and one number for lag.")
        if old.discrete and lags[0, 0] != 1:
            raise InputError("The time constants of a discrete plant can't be multiplied. Change its parameters.")
        x, w, p = self._function.sx_in()
        rates, y = self._function(x, old.w0 + gains[0, old.sources] * (w - old.w0), p)
        plant = copy.copy(self)
        plant._function = function("plant", [x, w, p], [rates / lags[0, 0], y])
        delayed = [replace(s, delay=time) for s, time in zip(sources, new_delays[0], strict=True)]
        plant.inputs, plant.disturbances = tuple(delayed[: len(self.inputs)]), tuple(delayed[len(self.inputs) :])
        plant._start(old.sources, new_delays[0, old.sources], old.algebraic, old.discrete)
        return plant

    def _adjusted_transfers(self, gains: Array, lags: Array, later: Array) -> "Plant":
        signals = [replace(s, delay=0.0) for s in self.inputs + self.disturbances + self.outputs]
        row, transfers = {y: i for i, y in enumerate(names(self.outputs))}, []
        for t, source, time in zip(self.transfers, self.equations.sources, self.equations.delays, strict=True):
            at = row[t.output], source
            slower: dict[str, Any] = {key: np.multiply(getattr(t, key), lags[at]) for key in ("lags", "leads")}
            slower["oscillations"] = [(period * lags[at], damping) for period, damping in t.oscillations]
            transfers.append(replace(t, gain=t.gain * gains[at], delay=max(time + later[at], 0), **slower))
        loads = names(self.disturbances)
        return self.from_transfer(
            transfers, disturbances=loads, signals=signals, time_unit=self.time_unit, name=self.name
        )

    def linearise(self) -> Linearisation:
        """The Jacobians at the operating point, by automatic differentiation."""
        equations, sources = self.equations, names(self.inputs + self.disturbances)
        a, b, c, d = (np.array(matrix) for matrix in equations.matrices)
        gather = np.eye(len(sources))[equations.sources]
        states = names(self.states[: equations.differential])
        a = a + np.eye(len(a)) * bool(equations.discrete)
        return Linearisation(a, b @ gather, c, d @ gather, states, sources, names(self.outputs))

    def step_response(
        self, dt: float, *, model_horizon: ByPair | None = None, step_size: float | Mapping[str, float] | None = None
    ) -> StepResponse:
        """The step-response model at the operating point.

        Parameters
        ----------
        dt : float
            Sample time, in the plant's time unit.
        model_horizon : int, or mapping by signal or "INPUT->OUTPUT", optional
            N. By default every curve has settled to 0.01 %.
        step_size : float or mapping by input, optional
            Test the nonlinear plant with steps of this size, in each input's unit. The curves of the inputs that
            aren't named come from the linearisation.
        """
        return step_test.step_response(self, number(dt, "dt", positive=True), model_horizon, step_size)

    def __repr__(self) -> str:
        sources, outputs = ", ".join(names(self.inputs + self.disturbances)), ", ".join(names(self.outputs))
        return f"<Plant {self.name + ': ' if self.name else ''}{sources} → {outputs}; {len(self.states)} states>"

    def _repr_html_(self) -> str:
        hidden = () if self.transfers else tuple(s for s in self.states if s.name not in names(self.outputs))
        groups = {"output": self.outputs, "input": self.inputs, "disturbance": self.disturbances, "state": hidden}
        title = (self.name or "Plant") + (f", time in {self.time_unit}" if self.time_unit else "")
        return signals_html(title, groups | {"parameter": self.parameters})


def _expressions(given: Any, wanted: list[str]) -> dict[str, Expr]:
    """What the user's function returned, checked."""
    if not isinstance(given, Mapping):
        raise InputError("The equations must return a dict: the rate of each state and each output, by name.")
    check_names(given, wanted, "state or output", "The equations' result")
    result = {}
    for name in wanted:
        if name not in given:
            raise InputError(f"The equations give nothing for '{name}'. Add it to the dict that they return.")
        try:
            result[name] = ca.SX(given[name])
        except NotImplementedError:
            raise InputError(f"The equation of {name} is no number or SX expression: {given[name]!r}.") from None
        if result[name].numel() != 1:
            raise InputError(f"The equation of {name} has {result[name].numel()} values. Give each its own name.")
    return result
