"""The typical sizes of a plant's signals and states, where the user gave no scale.

A plant has no sample time, so its transfer function  G(s) = c·(s − a)⁻¹·b + d  stands in for its step responses:
at a real s it is their average over a time 1/s. That also serves plants that integrate or are unstable.
"""

import math
from typing import NamedTuple

import numpy as np

from ..checks import InputError
from ..signals import Array, Signal, Signals, guess_of, has_scale, size_at, sizes
from .equations import Point
from .linearisation import Linearisation
from .model_data import PlantData
from .scale_guesses import given_scales, response_sizes, typical_values, with_guessed_scales, with_guesses

SETTLED = 10  # time constants of the slowest mode, over which a response has nearly its full size
NO_WAIT = 1e-100  # a shorter dead time is a rounding error, and its inverse could overflow
RATES = 6  # values of s, from that time down to the fastest mode's, which is enough to find a hump
ROUNDING = 1e-14  # a response below this share of a signal's nominal size is a rounding error
MOST_OVER_NOMINAL = 100  # a state's tolerances must stay fine beside its value, even if it is very sensitive
ON_A_BOUND = 1e-6  # a state that is nearer to a bound than this share of its response starts on it

# The search for the step at which the equations stop being linear:
BENT = 0.3  # the share by which a rate or an output then misses its linearisation
DECADES = 14  # to either side of 1
BISECTIONS = 30


class Sized(NamedTuple):
    states: Signals
    inputs: Signals
    disturbances: Signals
    outputs: Signals


class _Responses(NamedTuple):
    """To unit steps, with a column for each input and disturbance."""

    states: Array  # the differential ones, with the sign of the largest response
    outputs: Array


def guess_sizes(plant: PlantData) -> Sized:
    """The plant's signals, each with its scale or a guess of it."""
    signals = Sized(plant.states, plant.inputs, plant.disturbances, plant.outputs)
    if not plant.inputs or all(has_scale(signal) for group in signals for signal in group):
        return signals
    try:
        responses = _responses(plant)
    except InputError:  # there are no derivatives here; whatever needs them will say so
        return signals

    steps = typical_values(plant.inputs)
    for j in np.flatnonzero(np.isnan(steps) & np.isnan(given_scales(plant.inputs))).tolist():
        steps[j] = _linear_range(plant, j, responses.states[:, j])
    peaks = np.abs(responses.outputs)
    inputs, disturbances, outputs = with_guessed_scales(peaks, plant.inputs, plant.disturbances, plant.outputs, steps)

    # Only a state that no input moves is sized by the disturbances.
    peaks = np.abs(responses.states)
    by_inputs = response_sizes(peaks[:, : len(inputs)], sizes(inputs))
    by_disturbances = response_sizes(peaks[:, len(inputs) :], sizes(disturbances))
    guesses = np.full(len(plant.states), math.nan)
    guesses[: len(peaks)] = np.where(np.isnan(by_inputs), by_disturbances, by_inputs)
    return Sized(with_guesses(plant.states, guesses), inputs, disturbances, outputs)


def state_sizes(states: Signals, first_guesses: Array) -> Array:
    """What the tolerances of the states are relative to. `first_guesses` are the values that the user gave them."""
    pairs = zip(states, first_guesses.tolist(), strict=True)
    return np.array([max(_least_size(state, first), abs(state.nominal)) for state, first in pairs], dtype=float)


def state_changes(plant: PlantData) -> Array:
    """A typical change of each state. Unlike its size, a guess of it doesn't depend on where its unit has its zero."""
    pairs = zip(plant.states, plant.dynamics.sizes.tolist(), strict=True)
    return np.array([guess_of(state) or size for state, size in pairs], dtype=float)


def scales_or_changes(plant: PlantData) -> Array:
    """The same, but a scale that was given holds even for a state with a large nominal value."""
    given = given_scales(plant.states)
    return np.where(np.isnan(given), state_changes(plant), given)


def _least_size(state: Signal, first_guess: float) -> float:
    """The first guess counts too, since a steady value near zero is no guide to a size."""
    response = guess_of(state)
    if response is None:
        return size_at(state, first_guess)
    room = min(state.nominal - state.range[0], state.range[1] - state.nominal)
    if room > ON_A_BOUND * response:  # with a larger size it would count as being at that bound
        response = min(response, room)
    if abs(first_guess) > ON_A_BOUND * response:
        response = min(response, MOST_OVER_NOMINAL * max(abs(first_guess), abs(state.nominal)))
    return float(max(response, abs(first_guess)))


def _responses(plant: PlantData) -> _Responses:
    from scipy.sparse import csc_matrix, identity
    from scipy.sparse.linalg import splu

    linear = plant.dynamics.linearisation
    sources = plant.inputs + plant.disturbances
    channels = np.arange(plant.equations.channel_count)
    shape = (len(channels), len(sources))
    by_source = csc_matrix((np.ones(len(channels)), (channels, plant.equations.sources)), shape=shape)
    a, b, c, d = (matrix.sparse() for matrix in linear.matrices)
    b = (b @ by_source).toarray()
    d = (d @ by_source).toarray()

    states = np.zeros(b.shape)
    outputs = d
    for s in averaging_rates(linear) if len(b) else ():
        # Without pivoting, the units can't change the order of the work, and what isn't connected stays exactly 0.
        x = splu(csc_matrix(s * identity(len(b)) - a), diag_pivot_thresh=0).solve(b)
        y = c @ x + d
        states = np.where(np.abs(x) > np.abs(states), x, states)
        outputs = np.where(np.abs(y) > np.abs(outputs), y, outputs)

    def without_rounding(responses: Array, signals: Signals) -> Array:
        units = np.outer(sizes(signals), 1 / sizes(sources))
        return np.where(np.abs(responses) > ROUNDING * units, responses, 0.0)

    return _Responses(without_rounding(states, plant.states[: len(b)]), without_rounding(outputs, plant.outputs))


def averaging_rates(linear: Linearisation) -> Array:
    """The values of s. They stay clear of unstable modes. A plant of integrators alone has only its dead times."""
    poles = linear.poles[~linear.is_integrator(linear.poles)]
    if not len(poles):
        waits = 0 if linear.equations.discrete else linear.equations.delays.max(initial=0)
        return np.array([1 / waits if waits > NO_WAIT else 1.0])
    slowest = max(np.abs(poles).min() / SETTLED, 2 * poles.real.max())
    return np.geomspace(slowest, max(linear.fastest_rate, slowest), RATES)


def _linear_range(plant: PlantData, source: int, response: Array) -> float:
    """The step of an input at which the equations bend, with the states following it. NaN if they never do."""
    dynamics = plant.dynamics
    if plant.equations.algebraic or dynamics.is_linear:
        return math.nan
    linear = dynamics.linearisation
    a, b, c, d = (matrix.sparse() for matrix in linear.matrices)
    channels = (plant.equations.sources == source).astype(float)
    slopes = np.append(a @ response + b @ channels, c @ response + d @ channels)
    terms = np.append(abs(a) @ abs(response) + abs(b) @ channels, abs(c) @ abs(response) + abs(d) @ channels)
    at_rest = np.append(linear.rates, linear.outputs)

    def bends(step: float) -> bool:
        point = Point(linear.point.states + step * response, linear.point.channels + step * channels)
        misses = np.abs(np.concatenate(dynamics.evaluate(point)) - at_rest - step * slopes)
        return not np.all((misses <= BENT * step * terms) | (terms == 0))

    low = -float(DECADES)
    high = float(DECADES)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if bends(10**middle):
            high = middle
        else:
            low = middle
    return 10**high if abs(high) < DECADES - 1 else math.nan
