"""The controller's model as its estimator sees it."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...framework.models.balance import solve_balance
from ...framework.models.plant_sizes import state_changes
from ...framework.models.slopes import Slopes
from ...framework.signals import Array, Expr, have_sensors, sizes
from ...framework.symbolic import Bound, Function, function
from ..base.along import open_limits
from ..prediction.history import InputHistory
from ..prediction.integration import GROSS, Refinement, integration_error
from ..prediction.sampled_model import SampledModel
from ..prediction.state_bounds import inner_bounds

WINDOW = 10  # samples over which the effect of a state or a bias on the outputs is measured: about a response
LONGEST_CHAIN = 100  # a discrete plant's states may be a chain of delays, which the window must outlast
BALANCED = 1e-10  # a residual below this share of its slopes is zero, as for a plant's own steady state
FINITE = 1e100  # a result beyond this has run away
ABSURD = 10  # times its size: how far readings that miss by one size may move a state or a parameter
FIT_NOISE = 1e-4  # of an output's size: states that hardly show in the outputs aren't moved far to fit them
FIT_STEPS = 10  # Gauss-Newton steps; outputs are seldom far from linear in the states


class EstimationModel:
    """The plant's equations over one sample. It knows the inputs, their dead times and the measured disturbances.

    It works on a vector z: the states, and then the biases that keep the controller free of offset. Biases are 0
    when the model is right, and don't change with time. An output with a `delay` adds states that hold its past.

    Attributes
    ----------
    names : list of str
        Of the entries of z.
    nominal : array
        z at the operating point.
    effects : array
        For each entry, the largest change of an output, over its size, that one unit of it makes within a few samples.
    sizes : array
        One over that, but for a state no more than its own size.
    output_sizes : array
        The outputs' scales.
    measured : array
        Which of the outputs have a sensor.
    past : slice
        The entries of z that only hold past outputs.
    steady : bool
        Whether the operating point is a steady state, or only where the plant starts.
    """

    def __init__(self, model: SampledModel, history: InputHistory, refinement: Refinement) -> None:
        self.sampled = model
        self._history = history
        self.refinement = refinement
        self._state_count = len(model.state_names)
        self._plant_states = slice(len(model.plant.states))
        self.past = slice(len(model.plant.states), self._state_count)
        self._steps: dict[int, Bound] = {}

        # All its functions read z from here.
        self._z = np.zeros(self._state_count + len(model.biases))
        self._x_and_b = {0: self._z[: self._state_count], 2: self._z[self._state_count :]}

        self.names = model.state_names + [bias.label for bias in model.biases]
        self.nominal = np.append(model.nominal_states, np.zeros(len(model.biases)))
        self.steady = model.plant.steady
        self.output_sizes = sizes(model.plant.outputs)
        self.measured = have_sensors(model.plant.outputs)

        x, delayed, b = model.symbols()
        y = model.outputs(x, delayed, b)
        self._measurement = Bound(function("measure", [x, delayed, b], [y, jacobian_by_rows(y, x, b)]), self._x_and_b)
        self._present = self._measurement  # the outputs as they are now, even those that are read late
        if model.past:
            y = model.dynamics.outputs(model.split(x)[0], model.channels(delayed, b, "before move"))
            self._present = Bound(function("present", [x, delayed, b], [y, jacobian_by_rows(y, x, b)]), self._x_and_b)
        self.effects = self._effects()
        self.sizes = self._effective_sizes()

    def known_values(self) -> tuple[Array, Array]:
        """The model's delayed values during the sample that has just ended, and as the outputs are read."""
        return self._history.last_sample, self._history.ahead[0]

    def predict(self, z: ArrayLike) -> tuple[Array, Array]:
        """z one sample on, with the inputs of the sample that has just ended, and the Jacobian A of that.

        Both hold NaN if the equations can't be integrated.
        """
        while True:
            step = self._step(self.refinement.level)
            self._fill(step, z, self._history.last_sample)
            succeeded = step.succeeded()
            x, jacobian, error = step.outputs
            worked = succeeded and np.vdot(jacobian, jacobian) + abs(sum(x.tolist())) < FINITE
            if (worked and error.item() < 1) or not self.refinement.refine():
                break
        count = len(self._z)
        if not worked:
            return np.full(count, np.nan), np.full((count, count), np.nan)
        after = self._z.copy()
        after[: self._state_count] = x
        return after, jacobian.reshape(count, count).copy()

    def measure(self, z: ArrayLike) -> tuple[Array, Array]:
        """The outputs that z gives at this sample, and their Jacobian C."""
        return self._outputs(self._measurement, z)

    def present_outputs(self, z: ArrayLike) -> tuple[Array, Array]:
        """The same for the outputs as they are now, even those that are read late."""
        return self._outputs(self._present, z)

    def _outputs(self, bound: Bound, z: ArrayLike) -> tuple[Array, Array]:
        self._fill(bound, z, self._history.ahead[0])
        bound.run()
        y, jacobian = bound.outputs
        return y.copy(), jacobian.reshape(len(y), -1).copy()

    def _with_steady_past(self, z: Array) -> Array:
        """Fill in the past outputs, as if they had been what they are now."""
        if self.sampled.past:
            z[self.past] = self._outputs(self._present, z)[0][self.sampled.past.outputs]
        return z

    def start(self, measured: ArrayLike) -> Array:
        """The z to begin with: a steady state that fits these outputs, or else the plant's start, fitted to them."""
        if self.steady:
            return self.steady_state(measured)
        return self.fitted(self.sampled.plant.operating_point.states, measured)

    def restart(self, last: Array, measured: ArrayLike) -> Array:
        """The z to go on from, when the estimate `last` has led astray."""
        if not self.steady:  # the states that no output shows have left the start, and `last` knows them best
            z = self.fitted(last, measured)
            if np.isfinite(z).all() and np.isfinite(self.predict(z)[0]).all():
                return z
        return self.start(measured)

    def fitted(self, guess: Array, measured: ArrayLike) -> Array:
        """No biases, and the states x nearest to those of the guess x₀ that give the outputs y. NaN is ignored.

        Gauss-Newton on  |x − x₀|² + |(y − h(x)) / FIT_NOISE|²,  with each in its sizes
        """
        states = self._plant_states
        size = self.sizes[states]
        low, high = inner_bounds(self.sampled.dynamics)
        low = np.minimum(low, guess[states])  # a batch may well start on a bound
        high = np.maximum(high, guess[states])
        z = self.nominal.copy()
        z[states] = guess[states]
        for _ in range(FIT_STEPS):
            outputs, slopes = self._outputs(self._present, z)
            misses = (np.asarray(measured) - outputs) / self.output_sizes
            slopes = slopes[:, states] * size / self.output_sizes[:, None]
            good = np.isfinite(misses) & np.isfinite(slopes).all(axis=1)
            slopes = slopes[good]
            wanted = misses[good] + slopes @ ((z[states] - guess[states]) / size)
            change = slopes.T @ np.linalg.solve(slopes @ slopes.T + FIT_NOISE**2 * np.eye(len(wanted)), wanted)
            z[states] = np.clip(guess[states] + change * size, low, high)
        return self._with_steady_past(z)

    def steady_state(self, measured: ArrayLike, held: ArrayLike = ()) -> Array:
        """The z that is at rest with the last inputs, and as near to these outputs as it can be. NaN is ignored.

        The biases at the places `held` stay 0, and so do those that show only in motion.
        """
        free = [
            place
            for place, bias in enumerate(self.sampled.biases, start=self._state_count)
            if not bias.only_in_motion and not np.isin(place, held)
        ]
        z, balanced = self._balance(self.nominal, measured, free)
        if not balanced:
            z, _ = self._balance(z, None)
        if self._is_believable(z, self.nominal, measured):
            return z
        # A state that hardly shows can explain a little noise, if it is absurd enough.
        open_loop = self.open_loop_steady_state()
        expected = self.nominal if open_loop is None else open_loop
        return z if self._is_believable(z, expected, measured) else self.fitted(expected, measured)

    def _is_believable(self, z: Array, expected: Array, measured: ArrayLike) -> bool:
        """Whether its states are no further from those expected than the readings are, by a wide margin."""
        misses = np.abs(np.asarray(measured) - self.measure(expected)[0]) / self.output_sizes
        states = self._plant_states
        magnitudes = np.maximum(self.sampled.dynamics.sizes, np.abs(expected[states]))
        return bool(np.all(np.abs(z - expected)[states] <= ABSURD * magnitudes * np.nanmax([1, *misses])))

    def open_loop_steady_state(self) -> Array | None:
        """The z that is at rest with the last inputs and no biases, if there is one."""
        z, balanced = self._balance(self.nominal, None)
        return z if balanced else None

    def _fill(self, bound: Bound | Slopes, z: ArrayLike, delayed: Array) -> None:
        self._z[:] = z
        bound.inputs[1][:] = delayed

    def _step(self, level: int) -> Bound:
        """The next states, the Jacobian A, and the error of the integration."""
        if level not in self._steps:
            step = self.sampled.shared(("estimator", level), lambda: _step_function(self.sampled, level))
            self._steps[level] = self.sampled.compiler.bound(step, self._x_and_b)
        return self._steps[level]

    @cached_property
    def nominal_matrices(self) -> tuple[Array, Array]:
        """A and C at the operating point. An output without a sensor has a row of zeros in C."""
        step = self._step(0)
        self._fill(step, self.nominal, self.sampled.nominal_delayed)
        self._fill(self._measurement, self.nominal, self.sampled.nominal_delayed)
        step.run()
        self._measurement.run()
        count = len(self.nominal)
        transition = step.outputs[1].reshape(count, count).copy()
        return transition, self._measurement.outputs[1].reshape(len(self.output_sizes), count) * self.measured[:, None]

    def _effects(self) -> Array:
        dynamics = self.sampled.dynamics
        transition, slopes = self.nominal_matrices
        growth = 1.0  # of an unstable mode, which would make every size tiny
        if self.sampled.plant.dynamics.linearisation.is_unstable:
            growth = max(np.abs(np.linalg.eigvals(transition)).max(), 1)
        window = WINDOW + min(self._state_count, LONGEST_CHAIN) if dynamics.equations.discrete else WINDOW
        window += self.sampled.past.lengths.max()

        seen = slopes / self.output_sizes[:, None]
        effects = np.zeros(len(self.nominal))
        for _ in range(window + 1):
            effects = np.maximum(effects, np.abs(seen).max(axis=0))
            seen = seen @ transition / growth
        return effects

    def _effective_sizes(self) -> Array:
        effects = self.effects.copy()
        states = slice(self._state_count)
        own_sizes = np.append(state_changes(self.sampled.plant), self.output_sizes[self.sampled.past.outputs])
        effects[states] = np.maximum(effects[states], 1 / own_sizes)  # none is larger than its own size
        return np.asarray(1 / np.where(effects > 0, effects, 1))

    @cached_property
    def _rates_and_outputs(self) -> Slopes:
        """The rates during the last sample and the outputs now, with their Jacobian."""
        model = self.sampled
        x, last, b = model.symbols(ca.SX)
        now = ca.SX.sym("now", last.shape)
        states, _ = model.split(x)
        rates = model.dynamics.function(states, model.channels(last, b, "end"))[0]
        outputs = model.dynamics.function(states, model.channels(now, b, "before move"))[1]
        return Slopes([x, last, b, now], ca.vertcat(rates, outputs), by=ca.vertcat(x, b), shared=self._x_and_b)

    def _balance(self, guess: Array, measured: ArrayLike | None, biases: Sequence[int] = ()) -> tuple[Array, bool]:
        """Look for a steady state, and say whether it is one. The `biases` at these places are free too."""
        state_count = len(self.sampled.plant.states)
        dynamics = self.sampled.dynamics
        wanted = np.full(state_count + len(self.output_sizes), np.nan)
        wanted[:state_count] = 0
        if measured is not None:
            wanted[state_count:] = measured
        rows = ~np.isnan(wanted)
        free = np.array([*range(state_count), *biases], dtype=int)
        size = np.append(dynamics.sizes, self.sizes[state_count:])[free]
        z = guess.copy()
        balance = self._rates_and_outputs
        balance.inputs[3][:] = self._history.ahead[0]

        def evaluate(scaled: Array) -> tuple[Array, Array]:
            z[free] = guess[free] + scaled * size
            self._fill(balance, z, self._history.last_sample)
            values, jacobian = balance.evaluate()
            return (values - wanted)[rows], jacobian[np.ix_(rows, free)] * size

        def is_balanced(scaled: Array) -> bool:
            residuals, jacobian = evaluate(scaled)
            return bool(np.all(np.abs(residuals) <= BALANCED * np.abs(jacobian).sum(axis=1)))

        start = np.zeros(len(size))
        if is_balanced(start):
            return self._with_steady_past(z), True
        bounds = np.hstack([inner_bounds(dynamics), open_limits(len(z) - state_count)])[:, free]
        low, high = (bounds - guess[free]) / size
        balanced = is_balanced(solve_balance(evaluate, start, low, high))  # which leaves z at that solution
        return self._with_steady_past(z), balanced


def _step_function(model: SampledModel, level: int) -> Function:
    advance = model.linearised_advance(level)
    x, delayed, b = model.symbols(ca.SX if advance.is_a("SXFunction") else ca.MX)
    after, jacobian = advance(x, delayed, b)
    error = type(x)(0)
    if not model.is_exact:
        fine = model.advance(level, finer=2)(x, delayed, b)
        if model.schemes[level].method == "implicit":
            error = ca.norm_inf((after - fine) / (GROSS * model.state_sizes))
            after = fine
        else:
            error = integration_error(model, x, after, fine)
    return function("step", [x, delayed, b], [after, jacobian, error])


def jacobian_by_rows(values: Expr, x: Expr, b: Expr) -> Expr:
    """By states and biases, laid out row after row, as NumPy reads it."""
    return ca.vec(ca.jacobian(values, ca.vertcat(x, b)).T)
