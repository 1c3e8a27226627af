"""One sample of a controller's own model: the plant's equations with dead times and biases."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ...framework.checks import MAX_HORIZON, count
from ...framework.compiled import Compiler
from ...framework.models.channels import Drive, split_delays
from ...framework.models.dynamics import Dynamics
from ...framework.models.integration import Integrator, Method
from ...framework.models.lifting import Lifted, Lifter, Systems
from ...framework.models.past_outputs import PastOutputs
from ...framework.models.plant import Plant
from ...framework.signals import Array, Expr, Signals, names, nominals, sizes
from ...framework.symbolic import Function, constant, function, pick
from .biases import Bias, with_biases
from .poles import has_close_pole
from .state_bounds import kept_inside

LONGEST_STEP = 0.8  # of Runge-Kutta, in time constants of the fastest mode: well inside its stable 2.8
STIFF = 16  # with more explicit steps than this in a sample, implicit ones are quicker
LARGE = 40  # and so they are with more steps times states, since the Jacobian of explicit steps fills in
MOST_EXPLICIT_STEPS = 64  # the expressions of more would take too long to build
MOST_IMPLICIT_STEPS = 8
IMPLICIT_WORK = 16  # Runge-Kutta steps that take about as long as one implicit step
ADAPTIVE_WORK = 1024  # and as one sample by SUNDIALS
MOST_ENTRIES = 900  # of a matrix that is written out; its Jacobian is then built in a time that grows with the cube
MOST_SHARED = 24  # functions for one plant: those of a few designs; a sweep over dt would otherwise fill the memory

# A search builds hundreds of controllers that differ in their tuning alone.
_shared_functions: WeakKeyDictionary[Plant, dict[Hashable, Function]] = WeakKeyDictionary()

# Around a sample: at the end of the one before; when its outputs are read, with new disturbances but before its move;
# just after that move; and at its end.
Moment = Literal["last end", "before move", "start", "end"]


class Scheme(NamedTuple):
    """A way to integrate one sample."""

    method: Method
    steps: int

    @property
    def work(self) -> int:
        """About how many Runge-Kutta steps take as long."""
        if self.method == "explicit":
            return self.steps
        return IMPLICIT_WORK * self.steps if self.method == "implicit" else ADAPTIVE_WORK


class Term(NamedTuple):
    """An expression of the user's, and when it is taken."""

    function: Function  # of (states, outputs, known sources, biases)
    moment: Moment


Extra = list[Term]  # a column of the trajectory: the sum of these


class SampledModel:
    """Functions of the states x, the delayed values and the biases b.

    A delayed value is that of a known source (an input, or a disturbance that is fed forward) some samples ago.
    The states are the plant's, and then the past values of the outputs that are read late.

    Attributes
    ----------
    known : the known sources
    sources, ages : for each delayed value, its place in `known` and how many samples ago it is
    dynamics : whose channels are those of the known sources, and then the biases
    state_names, nominal_states, state_sizes : of all the states
    schemes : the ways to integrate, from the quickest to the surest
    compiler : binds the functions that are made of this model and called at every step
    """

    def __init__(self, plant: Plant, dt: float, measured: Signals, biases: list[Bias]) -> None:
        """`measured` are the disturbances that are fed forward. The others stay nominal."""
        self.plant = plant
        self.dt = dt
        self.biases = biases
        self.compiler = Compiler()
        self.known = plant.inputs + measured

        everything = plant.inputs + plant.disturbances
        place_in_known = {everything.index(signal): i for i, signal in enumerate(self.known)}
        live = np.flatnonzero(np.isin(plant.equations.sources, list(place_in_known)))
        channel_sources = np.array([place_in_known[source] for source in plant.equations.sources[live]], dtype=int)

        self._list_delayed_values(channel_sources, plant.equations.delays[live])
        self.nominal_delayed = nominals(self.known)[self.sources]
        self.dynamics = self._biased_dynamics(live, channel_sources)
        self.equations = self.dynamics.equations
        self.past = PastOutputs(plant.equations.output_delays, dt)
        self.state_names = names(plant.states) + self.past.names(names(plant.outputs))
        self.nominal_states = np.append(self.dynamics.reference.states, nominals(plant.outputs)[self.past.outputs])
        output_sizes = np.maximum(sizes(plant.outputs), np.abs(nominals(plant.outputs)))
        self.state_sizes = np.append(self.dynamics.sizes, output_sizes[self.past.outputs])
        self.is_exact = self.dynamics.has_exact_step
        self.schemes = [Scheme("explicit", 1)] if self.is_exact else _schemes(plant.dynamics, dt)
        self._systems = Systems(self.dynamics)
        self._by_steps: dict[int, Lifted] = {}

    def _list_delayed_values(self, channel_sources: Array, delays: Array) -> None:
        whole, self.switch_times = split_delays(delays, self.dt)
        count(whole.max(initial=0), "The dead time in samples", MAX_HORIZON, least=0)
        at_start = whole + (self.switch_times > 0)  # a dead time that ends inside the sample shows an older value first
        is_input = channel_sources < len(self.plant.inputs)
        every_source = np.arange(len(self.known))
        wanted = {
            "start": (channel_sources, at_start),
            "end": (channel_sources, whole),
            "before move": (channel_sources, np.maximum(at_start, is_input)),
            "last end": (channel_sources, np.maximum(at_start, 1)),
            "sources last end": (every_source, np.ones_like(every_source)),
            "sources start": (every_source, np.zeros_like(every_source)),
            "sources before move": (every_source, (every_source < len(self.plant.inputs)).astype(int)),
        }
        pairs = {
            use: list(zip(sources.tolist(), ages.tolist(), strict=True)) for use, (sources, ages) in wanted.items()
        }
        distinct = sorted({pair for own in pairs.values() for pair in own})
        place = {pair: i for i, pair in enumerate(distinct)}
        self._places = {use: [place[pair] for pair in own] for use, own in pairs.items()}
        self.sources, self.ages = np.array(distinct, dtype=int).reshape(-1, 2).T

    def _biased_dynamics(self, live: Array, channel_sources: Array) -> Dynamics:
        plant = self.plant
        x = ca.SX.sym("x", len(plant.states))
        w = ca.SX.sym("w", len(live))
        b = ca.SX.sym("b", len(self.biases))
        channels = ca.SX(plant.operating_point.channels)
        channels[live.tolist()] = w
        inside = kept_inside(plant.dynamics, x)
        biased = with_biases(plant, inside, channels, self.biases, b)
        self.source_errors_and_parameters = ca.Function("biased", [b], [biased.source_errors, biased.parameters])

        # An output that is a state shows that state itself, and not its bent value.
        outputs = biased.outputs
        place_of_state = {name: i for i, name in enumerate(names(plant.states))}
        for i, name in enumerate(names(plant.outputs)):
            if name in place_of_state:
                outputs[i] += x[place_of_state[name]] - inside[place_of_state[name]]

        no_biases = np.zeros(len(self.biases))
        return plant.dynamics.modified(
            x,
            ca.vertcat(w, b),
            biased.rates,
            outputs,
            channels=np.append(plant.operating_point.channels[live], no_biases),
            sources=np.append(channel_sources, np.full(len(self.biases), -1)),
            delays=np.append(plant.equations.delays[live], no_biases),
        )

    def symbols(self, kind: Expr = None) -> list[Expr]:
        """x, the delayed values and b, of the CasADi class `kind`. By default, the quickest that the outputs allow."""
        if kind is None:
            kind = ca.MX if self.equations.algebraic else ca.SX
        return [
            kind.sym("x", len(self.state_names)),
            kind.sym("delayed", len(self.ages)),
            kind.sym("b", len(self.biases)),
        ]

    def channels(self, delayed: Expr, b: Expr, moment: Moment) -> Expr:
        """What drives the equations then."""
        return ca.vertcat(pick(delayed, self._places[moment]), b)

    def shared(self, name: Hashable, build: Callable[[], Function]) -> Function:
        """A function that depends on this model alone. It is built once for all models that are the same."""
        built = _shared_functions.setdefault(self.plant, {})
        key = (name, self.dt, tuple(names(self.known)), tuple(self.biases))
        found = built.get(key)
        if found is None:
            if len(built) >= MOST_SHARED:
                built.clear()
            found = built[key] = build()
        return found

    def advance(self, level: int, finer: int = 1) -> Function:
        """The function (x, delayed, b) → the next states, by the scheme of this `level`."""
        return self.shared(("advance", level, finer), lambda: self._build_advance(level, finer))

    def _build_advance(self, level: int, finer: int) -> Function:
        method, steps = self.schemes[level]
        if method == "implicit":
            arguments = self.symbols(ca.MX)
            p = ca.vertcat(*arguments)
            lifted = self._lifted_steps(steps * finer)
            return function("advance", arguments, [lifted.values(p, lifted.solved(p))])
        is_fixed = method != "quick adaptive"
        integrator = Integrator(self.dynamics, self.dt, method, self.dt / (steps * finer) if is_fixed else math.inf)
        is_written_out = integrator.symbol == ca.SX.sym and not self._has_large_matrices()
        x, delayed, b = self.symbols(ca.SX if is_written_out else ca.MX)
        return function("advance", [x, delayed, b], [self.next_states(integrator, x, delayed, b)])

    def _has_large_matrices(self) -> bool:
        """Whether it is linear, with a transition matrix that is too large to write out entry by entry."""
        if not self.dynamics.is_linear or self.equations.discrete:
            return False
        return sum(block.a.size for block in self.dynamics.linearisation.blocks) > MOST_ENTRIES

    def linearised_advance(self, level: int) -> Function:
        """The function (x, delayed, b) → the next states, and the Jacobian of those and of b by both, row after row."""
        method, steps = self.schemes[level]
        if method == "implicit":
            x, delayed, b = self.symbols(ca.MX)
            p = ca.vertcat(x, delayed, b)
            identity = np.eye(p.shape[0])
            by_x_and_b = np.delete(identity, x.shape[0] + np.arange(delayed.shape[0]), axis=1)
            lifted = self._lifted_steps(steps)
            after, of_after, _ = lifted.tangents(p, lifted.solved(p), ca.DM(by_x_and_b))
            jacobian = ca.vertcat(of_after[:, 1:], by_x_and_b[x.shape[0] + delayed.shape[0] :])
        else:
            advance = self.advance(level)
            x, delayed, b = self.symbols(ca.SX if advance.is_a("SXFunction") else ca.MX)
            after = advance(x, delayed, b)
            jacobian = ca.jacobian(ca.vertcat(after, b), ca.vertcat(x, b))
            if self._has_large_matrices():
                jacobian = constant(jacobian, [x, delayed, b])
        return function("advance", [x, delayed, b], [after, ca.vec(jacobian.T)])

    def lifted(self, steps: int, jumping: Sequence[int], extras: Sequence[Extra]) -> Lifted:
        """The next states by implicit steps, and then one sample of the trajectory."""
        lifter = Lifter(self._systems, self.dt, self.dt / steps)
        arguments = self.symbols(ca.SX)
        after = self.next_states(lifter, *arguments)
        observed = self.observed(jumping, extras, lifter.consistent, *arguments)
        return Lifted(lifter, ca.vertcat(*arguments), ca.vertcat(after, observed))

    def _lifted_steps(self, steps: int) -> Lifted:
        """The next states alone."""
        if steps not in self._by_steps:
            lifter = Lifter(self._systems, self.dt, self.dt / steps)
            arguments = self.symbols(ca.SX)
            after = self.next_states(lifter, *arguments)
            self._by_steps[steps] = Lifted(lifter, ca.vertcat(*arguments), after)
        return self._by_steps[steps]

    def next_states(self, integrator: Integrator, x: Expr, delayed: Expr, b: Expr) -> Expr:
        switch_times = np.append(self.switch_times, np.zeros(len(self.biases)))
        drive = Drive(self.channels(delayed, b, "start"), self.channels(delayed, b, "end"), switch_times)
        states, past = self.split(x)
        after = integrator.advance(states, drive, 0, self.dt)
        if self.past:
            after = ca.vertcat(after, self.past.advance(past, integrator, states, drive))
        return after

    def split(self, x: Expr) -> tuple[Expr, Expr]:
        """The plant's own states, and the past outputs."""
        states, past = ca.vertsplit(x, [0, len(self.plant.states), x.shape[0]]) if self.past else (x, None)
        return states, past

    def outputs(self, x: Expr, delayed: Expr, b: Expr) -> Expr:
        """As they are read."""
        states, past = self.split(x)
        outputs = self.dynamics.outputs(states, self.channels(delayed, b, "before move"))
        return self.past.readings(past, outputs) if self.past else outputs

    def observe(self, jumping: Sequence[int], extras: Sequence[Extra]) -> Function:
        """The function (x, delayed, b) → one sample of a statement's trajectory."""
        arguments = self.symbols()
        return function("observe", arguments, [self.observed(jumping, extras, self.dynamics.consistent, *arguments)])

    def observed(
        self,
        jumping: Sequence[int],
        extras: Sequence[Extra],
        consistent: Callable[[Expr, Expr], Expr],
        x: Expr,
        delayed: Expr,
        b: Expr,
    ) -> Expr:
        """The same as an expression. `consistent` solves for the algebraic states.

        The user's expressions are about the process, so the outputs in them aren't late.
        """
        x, past = self.split(x)

        @cache
        def states_and_outputs(moment: Moment) -> tuple[Expr, Expr]:
            channels = self.channels(delayed, b, moment)
            states = consistent(x, channels)
            return states, self.dynamics.function(states, channels)[1]

        def value_of(term: Term) -> Expr:
            undelayed = pick(delayed, self._places[f"sources {term.moment}"])
            return term.function(*states_and_outputs(term.moment), undelayed, b)

        _, outputs = states_and_outputs("before move")
        row = [self.past.readings(past, outputs) if self.past else outputs]
        if jumping:
            _, after_move = states_and_outputs("start")
            row.append(pick(after_move - outputs, jumping))
        return ca.vertcat(*row, *(sum(map(value_of, extra)) for extra in extras))


def _schemes(dynamics: Dynamics, dt: float) -> list[Scheme]:
    """Each has twice the steps of the one before, and SUNDIALS is the last resort."""
    steps = max(math.ceil(dynamics.linearisation.fastest_rate * dt / LONGEST_STEP), 1)
    method: Method = "explicit"
    most = MOST_EXPLICIT_STEPS
    is_large = steps * len(dynamics.sizes) > LARGE and not dynamics.can_jump  # Newton's method may stick on a switch
    if steps > STIFF or is_large or dynamics.equations.algebraic:
        method = "implicit"
        steps = 1
        most = MOST_IMPLICIT_STEPS
    schemes = []
    while steps <= most:
        schemes.append(Scheme(method, steps))
        steps *= 2
    if method == "implicit" and has_close_pole(dynamics):
        # Newton's iteration would jump across it, and not show that. The steps still count for IPOPT's collocation.
        return [Scheme("quick adaptive", scheme.steps) for scheme in schemes]
    return [*schemes, Scheme("quick adaptive", MOST_IMPLICIT_STEPS)]
