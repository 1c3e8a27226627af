"""Whether a gain changes with the level of a signal, or with the direction of a move.

Each is a score test: the χ² by which a few more signals would lower the errors, beyond what the model's own values can.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...signals import Array
from .algebra import TINY, span, without
from .background import with_background, with_past
from .bands import variance_of
from .bends import Bend
from .held_out import fitted_background
from .least_squares import LEAST_GAIN, improve
from .low_order import Model
from .problem import MISFIT, Background, Problem, strength
from .shapes import FreeForm, Shape, asymptote, first_orders, has_ramp, peak

# On the scale of χ²:
SIGNIFICANT = 20
SUSPECTED = 9  # from which the bands allow for a bend

STRONG = 1.5  # the ratio of gains, or of speeds, from which a linear model misleads
MATTERS = 0.1  # of an output's strongest pair
THIRD_LEVEL = 0.02  # of the samples must lie between an input's ends, or any curve would do
MOST_BENDS = 6
RIVALS = 2  # of the likeliest bends are fitted before one is chosen
ITERATIONS = 8
LONGEST_STEP = 1.0  # in deviations of the prior
STEPPED = 0.25  # an input that moves in more of the samples has no direction to speak of
LEAST_GAIN_LEFT = 0.1  # of the nominal gain: a straight line through the gains says no more below this
FEWEST_MOVES = 2  # each way


class Place(NamedTuple):
    is_output: bool
    position: int


class Asymmetry(NamedTuple):
    kind: str  # "gain", "speed" or "backlash"
    source: int
    size: float  # the ratio of a move up to one down, or the width of the backlash
    evidence: float


class LevelEffect(NamedTuple):
    """A gain that changes with the level together with the speed, as in a tank that drains. No bend describes that."""

    source: int
    ratio: float
    evidence: float
    signals: Array  # clean, each for one deviation of its prior


class _Output:
    """One output's model, and what it leaves unexplained."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.problem, self.pairs = model

    @cached_property
    def _raw_gradient(self) -> Array:
        """An FIR could follow anything, so only its size may change."""
        parts = [
            self.problem.response({j: shape})[None]
            if isinstance(shape, FreeForm)
            else self.problem.gradient({j: shape})
            for j, shape in self.pairs.items()
        ]
        return np.vstack(parts)

    @cached_property
    def _gradient(self) -> Array:
        return span(self.problem.clean(self._raw_gradient))

    @cached_property
    def error(self) -> Array:
        return without(self._gradient, self.problem.error(self.pairs))

    @cached_property
    def variance(self) -> float:
        return variance_of(self.problem, self.pairs, self.error) + self.problem.floor

    @cached_property
    def tested_sources(self) -> list[int]:
        sizes = {j: strength(self.problem, j, shape) for j, shape in self.pairs.items()}
        return [j for j in sizes if sizes[j] >= MATTERS * max(sizes.values())]

    @cached_property
    def asymmetry(self) -> Asymmetry | None:
        found = [item for j in self.tested_sources for item in _asymmetries(self, j)]
        return max(found, key=lambda item: item.evidence, default=None)

    @cached_property
    def level_effect(self) -> LevelEffect | None:
        found = [item for j in self.tested_sources if (item := _level_effect(self, j))]
        return max(found, key=lambda item: item.evidence, default=None)

    def normal_equations(self, signals: Array) -> tuple[Array, Array]:
        """Those of further raw signals, in units of the noise."""
        own = without(self._gradient, self.problem.clean(signals))
        return own @ own.T / self.variance, own @ self.error / self.variance

    def through(self, source: int, signals: Array, curve: Callable[[Array], Array] | None = None) -> Array:
        """What a pair, or another curve as long, would make of other signals in place of its input's steps."""
        shape = self.pairs[source]
        other = replace(self.problem, steps=signals, background=Background())
        return np.vstack([other.respond(k, curve or shape.curve, shape.end, shape.ramp) for k in range(len(signals))])

    def bend_signals(self, place: Place, bend: Bend) -> Array:
        """How a change of the bend would explain the errors. The problem is in the bent signals already.

        For an output the simulation stands in for the readings. Otherwise a bend would be fitted to flatten the noise.
        """
        problem = self.problem
        if place.is_output:
            response = problem.response(self.pairs)
            simulated = response + fitted_background(problem, problem.y - response)
            return -bend.gradient(bend.inverse(simulated))
        before = _before_each_sample(problem, place.position)
        now = problem.steps[place.position] + before
        return self.through(place.position, bend.gradient(bend.inverse(now)) - bend.gradient(bend.inverse(before)))

    def with_new_noise(self) -> "_Output":
        problem = with_background(self.problem, self.pairs, self._raw_gradient, has_ramp(self.pairs))
        return _Output(Model(problem, improve(problem, self.pairs)))

    def rebent(self, place: Place, old: Bend, new: Bend) -> "_Output":
        """With another bend, and the shapes fitted again."""
        problem = self.problem
        if place.is_output:
            problem = replace(problem, y=new.forward(old.inverse(problem.y)))
        else:
            j = place.position
            steps = problem.steps.copy()
            before = problem.before.copy()
            now = new.forward(old.inverse(steps[j] + _before_each_sample(problem, j)))
            before[j] = new.forward(old.inverse(before[j]))
            problem = replace(problem, before=before)
            steps[j] = now - _before_each_sample(problem, j)
            problem = replace(problem, steps=steps)
        pairs = improve(problem, self.pairs)
        return _Output(Model(with_past(problem, pairs), pairs))


class _Trial(NamedTuple):
    evidence: float
    place: Place
    bend: Bend
    outputs: list[_Output]


class Nonlinearity:
    """The tests of a plant's models, which are in the signals as bent by `bends`."""

    def __init__(self, models: list[Model], inputs: Array, levels: list[float], bends: dict[Place, Bend]) -> None:
        """`inputs` are the whole record's, from the value before it on. `levels` are the outputs' nominal values."""
        self._outputs = [_Output(model) for model in models]
        self.bends = dict(bends)
        self._straight = {Place(False, j): Bend.straight(u, u[0]) for j, u in enumerate(inputs) if _has_levels(u)}
        for i, (problem, pairs) in enumerate(models):
            if pairs and not has_ramp(pairs) and _has_levels(problem.y[problem.good]):
                self._straight[Place(True, i)] = Bend.straight(problem.y, levels[i])

    def find_bends(self) -> dict[Place, Bend]:
        """Add the bends that are clear and strong, the clearest first."""
        mild: set[Place] = set()
        while len(self.bends) + len(mild) < MOST_BENDS:
            evidence = {place: self._evidence(place) for place in self._straight.keys() - self.bends.keys() - mild}
            clear = [place for place in sorted(evidence) if evidence[place] > max(SIGNIFICANT, self._rival(place))]
            if not clear:
                break
            likeliest = sorted(clear, key=lambda place: -evidence[place])[:RIVALS]
            trials = [self._fitted(place, self._straight[place]) for place in likeliest]
            best = max(trials, key=lambda trial: trial.evidence)
            if best.bend.ratio < STRONG or best.evidence < SIGNIFICANT:
                mild.update(likeliest)
                continue
            self.bends[best.place] = best.bend
            self._outputs = best.outputs
        return self.bends

    def refined_bends(self) -> dict[Place, Bend]:
        refined = {}
        for place, bend in self.bends.items():
            trial = self._fitted(place, bend)
            refined[place] = trial.bend
            self._outputs = trial.outputs
        return refined

    def unknowns(self) -> list[Array | None]:
        """For each output, the clean signals of the bends that it has or may have."""
        bends = {place: bend for place, bend in self._straight.items() if self._is_suspected(place)} | self.bends
        parts: list[list[Array]] = [[] for _ in self._outputs]
        for place, bend in bends.items():
            for i in self._touched(place):
                parts[i].append(self._outputs[i].problem.clean(self._outputs[i].bend_signals(place, bend)))
        for own, output in zip(parts, self._outputs, strict=True):
            if output.level_effect:
                own.append(output.level_effect.signals)
        return [np.vstack(own) if own else None for own in parts]

    def asymmetry(self, output: int) -> Asymmetry | None:
        """The clearest way in which an output answers moves up and down differently, if that is strong."""
        return self._outputs[output].asymmetry

    def level_effect(self, output: int) -> LevelEffect | None:
        found = self._outputs[output].level_effect
        return found if found and found.ratio > STRONG else None

    def _is_suspected(self, place: Place) -> bool:
        is_explained = any(set(self._touched(other)) >= set(self._touched(place)) for other in self.bends)
        return place not in self.bends and self._evidence(place) > (SIGNIFICANT if is_explained else SUSPECTED)

    def _rival(self, place: Place) -> float:
        """The evidence for a difference between moves up and down, which can pass for a bend."""
        return sum(found.evidence for i in self._touched(place) if (found := self.asymmetry(i)))

    def _touched(self, place: Place) -> list[int]:
        if place.is_output:
            return [place.position] if self._outputs[place.position].pairs else []
        return [i for i, output in enumerate(self._outputs) if place.position in output.pairs]

    def _step(self, outputs: list[_Output], place: Place, bend: Bend) -> tuple[Array, float]:
        """The Gauss-Newton step of a bend's values, and the χ² that it would gain."""
        gram = np.eye(len(bend.values))
        pull = -bend.values
        for i in self._touched(place):
            own_gram, own_pull = outputs[i].normal_equations(outputs[i].bend_signals(place, bend))
            gram = gram + own_gram
            pull = pull + own_pull
        step = np.linalg.solve(gram, pull)
        return step, float(step @ pull)

    def _evidence(self, place: Place) -> float:
        return self._step(self._outputs, place, self._straight[place])[1]

    def _fitted(self, place: Place, bend: Bend) -> _Trial:
        """The noise filter was made for the errors of a model that didn't fit. So a strong bend gets a new one."""
        touched = self._touched(place)
        bend, outputs = self._converged(place, bend, self._outputs)
        if bend.ratio > STRONG**0.5:
            outputs = [own.with_new_noise() if i in touched else own for i, own in enumerate(outputs)]
            bend, outputs = self._converged(place, bend, outputs)

        evidence = -float(bend.values @ bend.values)
        for i in touched:
            old = self._outputs[i]
            floor = (MISFIT * np.nanstd(old.problem.y)) ** 2
            squares = _unbent_square(outputs[i], bend) if place.is_output else np.mean(outputs[i].error ** 2)
            evidence += len(old.error) * np.log((np.mean(old.error**2) + floor) / (squares + floor))
        return _Trial(evidence, place, bend, outputs)

    def _converged(self, place: Place, bend: Bend, outputs: list[_Output]) -> tuple[Bend, list[_Output]]:
        outputs = list(outputs)
        for _ in range(ITERATIONS):
            step, gain = self._step(outputs, place, bend)
            if gain < LEAST_GAIN:
                break
            moved = bend.moved(step / max(np.abs(step).max() / LONGEST_STEP, 1))
            for i in [place.position] if place.is_output else range(len(outputs)):
                outputs[i] = outputs[i].rebent(place, bend, moved)
            bend = moved
        return bend, outputs


def _unbent_square(output: _Output, bend: Bend) -> float:
    """The mean square error in the output's own unit. Noise may come in after the bend, as a sensor's, or before it."""
    slopes = bend.slope(bend.inverse(output.problem.y[output.problem.good]))
    if_after = np.mean((output.error / slopes) ** 2)
    if_before = np.mean(output.error**2) / np.exp(2 * np.log(slopes).mean())
    return float(min(if_after, if_before))


def _before_each_sample(problem: Problem, source: int) -> Array:
    return np.repeat(problem.before[source], [piece.stop - piece.start for piece in problem.pieces])


def _has_levels(signal: Array) -> bool:
    low, high = np.quantile(signal, [0.01, 0.99])
    return bool(np.mean(np.abs(signal - (low + high) / 2) < 0.4 * (high - low)) > THIRD_LEVEL)


def _level_effect(output: _Output, source: int) -> LevelEffect | None:
    """The terms of second order in τ·dy/dt = −y + u + a·u² + b·u·y + c·y², with y scaled to the gain 1.

    At rest y = u, so the gain there is 1 + 2·(a + b + c)·u.
    """
    shape = output.pairs[source]
    u = output.problem.steps[source]
    gain = asymptote(shape).gain
    if shape.ramp or not _has_levels(u) or abs(gain) < 0.5 * peak(shape):
        return None
    lags = max(shape.lag, 0.5) * np.array([1, 0.3])  # the terms may enter at a state that is quicker than the output
    y = output.through(source, u[None], partial(first_orders, lags[:1], shape.delay))[0]
    now = output.through(source, u[None], lambda time: 1.0 * (time >= shape.delay))[0]
    width = np.ptp(u)
    products = np.array([now * now, now * y, y * y]) / width
    signals = gain * output.through(source, products, partial(first_orders, lags, 0))
    gram, pull = output.normal_equations(signals)
    terms = np.linalg.solve(gram + np.eye(len(gram)), pull)
    evidence = float(terms @ pull)
    if evidence < SIGNIFICANT + len(terms):
        return None
    ends = np.quantile(y, [0.05, 0.95])
    gains = np.maximum(1 + 2 * terms.sum() * ends / width, LEAST_GAIN_LEFT)
    return LevelEffect(source, float(gains.max() / gains.min()), evidence, output.problem.clean(signals))


def _asymmetries(output: _Output, source: int) -> list[Asymmetry]:
    problem = output.problem
    shape = output.pairs[source]
    moves = [np.diff(problem.steps[source, piece], prepend=0) for piece in problem.pieces]
    every = np.concatenate(moves)
    if np.mean(every != 0) > STEPPED or min((every > 0).sum(), (every < 0).sum()) < FEWEST_MOVES:
        return []
    travel = np.concatenate([np.abs(own).cumsum() for own in moves])[None]  # as if every move went up
    direction = np.concatenate([_last_direction(own) for own in moves])[None]
    usual_move = float(np.median(np.abs(every[every != 0])))

    found = []
    signals = {"backlash": output.through(source, direction)}
    if not shape.ramp:
        signals["gain"] = output.through(source, travel)
        signals["speed"] = output.through(source, travel, lambda time: _sped_up(shape, time))
    for kind, signal in signals.items():
        gram, pull = output.normal_equations(signal)
        share = float(pull[0] / (gram[0, 0] + TINY))
        if kind == "backlash":
            size = -2 * share
            is_strong = size > (1 - 1 / STRONG) * usual_move / 2
        else:
            share = float(np.clip(share, -0.9, 0.9))
            size = (1 + share) / (1 - share)
            is_strong = max(size, 1 / size) > STRONG
        evidence = float(pull[0] ** 2 / (gram[0, 0] + TINY))
        if is_strong and evidence > SIGNIFICANT:
            found.append(Asymmetry(kind, source, size, evidence))
    return found


def _last_direction(moves: Array) -> Array:
    latest = np.maximum.accumulate(np.where(moves != 0, np.arange(len(moves)), 0))
    return np.asarray(np.sign(moves[latest]))


def _sped_up(shape: Shape, time: Array) -> Array:
    """How a curve changes with the logarithm of its speed."""
    nudge = 1e-3
    return np.asarray((shape.curve(time + nudge * np.maximum(time - shape.delay, 0)) - shape.curve(time)) / nudge)
