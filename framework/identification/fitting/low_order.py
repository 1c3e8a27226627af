"""Low-order shapes for one output: a scan over dead times and lags, then as much order as held-out data support."""

from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from ...signals import Array
from .background import with_background, with_starts
from .problem import Problem, inverse, span, without
from .shapes import Form, LowOrder, Pairs, Shape, departures, rises, spaced_knots

# From the simplest on.
SETTLING_FORMS = (Form(1, 1), Form(2, 1), Form(2, 2), Form(3, 3))
RAMP_FORMS = (Form(0, 1, True), Form(1, 1, True), Form(1, 2, True), Form(2, 3, True))
# Dead time and lags are picked to suit the noise too, so a pair must do this much better than zero, on the χ² scale.
PRESENCE = 3.0
MANY = 4  # inputs
SHORT = 3000  # samples × inputs


def search(problem: Problem, sources: list[int], forms: tuple[Form, ...]) -> tuple[Problem, Pairs]:
    """The shapes of the inputs `sources`, and the background that goes with them."""
    found = [_refined(*first_guess(problem, sources, forms), sources, forms)]
    if len(problem.good) * len(sources) <= SHORT and found[0][0].background.size:
        # In a short test the background can take over a response, and keep it. So start without one, too.
        bare, pairs = first_guess(problem, sources, forms, bare=True)
        found.append(_refined(bare, sweep(bare, bare.fit(pairs), sources, forms), sources, forms))
    return min(found, key=lambda entry: entry[0].overall_score(entry[1]))


def _refined(problem: Problem, pairs: Pairs, sources: list[int], forms: tuple[Form, ...]) -> tuple[Problem, Pairs]:
    ramps = any(form.ramp for form in forms)
    for turn in range(1 if _is_large(problem, len(sources)) else 4):
        problem, pairs = settled(problem, pairs, ramps)
        earlier = {j: shape.name for j, shape in pairs.items()}
        pairs = sweep(problem, pairs, sources, forms)
        if earlier == {j: shape.name for j, shape in pairs.items()} and turn:
            break
    return settled(problem, pairs, ramps)


def settled(problem: Problem, pairs: Pairs, ramps: bool) -> tuple[Problem, Pairs]:
    """Fit the shapes and the background in turn."""
    tries, rounds = (5, 0) if _is_large(problem, len(pairs)) else (25, 2)
    pairs = problem.fit(pairs, tries=tries)
    problem = with_background(problem, pairs, problem.gradient(pairs), ramps)
    for _ in range(rounds if problem.background.transients else 0):  # they are made of the shapes, and must follow
        pairs = problem.fit(pairs)
        problem = with_starts(problem, pairs, problem.gradient(pairs), ramps)
    return problem, problem.fit(pairs, tries=tries)


def _is_large(problem: Problem, inputs: int) -> bool:
    """With many inputs each round costs much, and with many samples the first guess is close already."""
    return inputs > MANY and len(problem.good) >= 1500


def first_guess(
    problem: Problem, sources: list[int], forms: tuple[Form, ...], bare: bool = False
) -> tuple[Problem, Pairs]:
    """The simplest shape for each input, while a few broad lags stand in for each of the other inputs."""
    ramps, simplest = any(form.ramp for form in forms), max(form for form in forms if form[:2] == (1, 1))
    count = int(np.clip(len(problem.good) // (4 * len(sources)), 1, 6))
    lags = np.geomspace(1, max(problem.longest / 4, 2), 2 * count + 1)[1::2, None]

    def broad(time: Array) -> Array:
        return np.vstack([-np.expm1(-time / lags), *[time] * ramps])

    stand_ins = {j: problem.respond(j, broad, problem.longest) for j in sources}
    problem = problem.having(trend=ramps)
    if not bare:
        problem = with_background(problem, {}, np.vstack(list(stand_ins.values())), ramps)
    stand_ins, pairs = {j: problem.clean(signals) for j, signals in stand_ins.items()}, {}
    for j in sources:
        aside = span(np.vstack([stand_ins[j][:0], *(stand_ins[i] for i in sources if i != j)]))
        shape = _Pair(problem, j, aside).scan(simplest)
        pairs[j], stand_ins[j] = shape, np.vstack([stand_ins[j], problem.clean(problem.response({j: shape}))])
    return problem, dict(pairs)


def sweep(problem: Problem, pairs: Pairs, sources: list[int], forms: tuple[Form, ...]) -> Pairs:
    """Choose the form of each pair in turn."""
    pairs = dict(pairs)
    gradients = {j: problem.clean(problem.gradient({j: shape})) for j, shape in pairs.items()}
    for j in sources:
        shape, _ = pairs.pop(j, None), gradients.pop(j, None)
        aside = span(np.vstack([np.zeros((0, len(problem.good))), *gradients.values()]))
        best = _Pair(replace(problem, y=problem.y - problem.response(pairs)), j, aside).choose(shape, forms)
        if best is not None:
            pairs[j], gradients[j] = best, problem.clean(problem.gradient({j: best}))
            if len(sources) <= MANY and (shape is None or shape.name != best.name):
                pairs = problem.fit(pairs, tries=4)
    return dict(sorted(pairs.items()))


class _Pair:
    """One input's part of the problem. The other inputs are out of `problem.y`, or can make up anything in `aside`."""

    def __init__(self, problem: Problem, source: int, aside: Array) -> None:
        self.problem, self.source, self.aside = problem, source, aside
        self.y = self.clean(problem.y)

    def clean(self, signals: Array) -> Array:
        return without(self.aside, self.problem.clean(signals))

    def error(self, shape: Shape) -> Array:
        return np.asarray(self.y - self.clean(self.problem.response({self.source: shape})))

    def gradient(self, shape: Shape) -> Array:
        return self.clean(self.problem.gradient({self.source: shape}))

    def score(self, shape: Shape | None) -> float:
        if shape is None:
            return self.problem.score(self.y, self.aside[:0]) - PRESENCE
        return self.problem.score(self.error(shape), self.gradient(shape))

    def choose(self, present: Shape | None, forms: tuple[Form, ...]) -> Shape | None:
        """The best of zero, the present shape and other forms. Higher orders are tried if errors show a pattern."""
        scores: list[tuple[float, Shape | None]] = [(self.score(None), None)]
        scores += [(self.score(present), present)] if present and self._plausible(present) else []
        for form in sorted(forms):
            best = min(scores, key=lambda entry: entry[0])[1]
            simple = form.lags < 2 and form.terms < 2
            simpler = isinstance(best, LowOrder) and 0 <= sum(best.form[:2]) - sum(form[:2]) <= 2 and form != best.form
            if not (simpler or (best is None and form.lags < 3) or (best and self._shows_pattern(best))):
                continue
            if len(self.y) - len(self.aside) < 5 * (form.lags + form.terms + 1) and not simple:
                continue
            near = best or present
            starts = [self.scan(form), *([self._like(near, form)] if near and form.lags else [])]
            if form.terms == 1:  # without a lead there are few false minima
                starts = [min(starts, key=lambda start: float(np.linalg.norm(self.error(start))))]
            for start in starts:
                shape = self.problem.fit({self.source: start}, self.aside, tries=12)[self.source]
                if self._plausible(shape):
                    scores.append((self.score(shape), shape))
        return min(scores, key=lambda entry: entry[0])[1]

    def _plausible(self, shape: Shape) -> bool:
        """A shape that has a lead or rings must settle well within the record: otherwise it only follows a drift."""
        plain = isinstance(shape, LowOrder) and shape.form.terms == 1 and np.abs(np.angle(-shape.poles)).sum() < 2
        return shape.lag < (1.1 if plain else 0.2) * self.problem.longest

    def _shows_pattern(self, shape: Shape) -> bool:
        others = self.problem.respond(self.source, partial(departures, shape), 3 * shape.end)
        own = span(self.gradient(shape))
        error, patterns = without(own, self.error(shape)), span(without(own, self.clean(others)))
        return bool(((patterns @ error) ** 2).sum() > 12 * (error @ error / len(error) + self.problem.floor))

    def _like(self, shape: Shape, form: Form) -> LowOrder:
        """A start in another form that is close to a fitted shape."""
        lag = max(shape.lag, 0.5)
        delay = max(shape.delay - 0.1 * lag * (form.lags > 1), 0) if shape.delay > 0.5 or not self._early else -0.5
        start = LowOrder.of(form, delay, lag, 0.1, 0.3 * lag)
        if isinstance(shape, LowOrder) and min(shape.form.lags, form.lags) > 1:
            total, ratio = np.exp(shape.values[shape.form.terms + 1 :][:2])
            start = LowOrder.of(form, delay, total, ratio, 0.3 * lag)
        parts = self.clean(self.problem.respond(self.source, start.parts, start.end, form.ramp))
        return start.at(np.append(inverse(parts @ parts.T) @ (parts @ self.y), start.values[form.terms :]))

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        """The normal equations of a curve that is free at every knot."""
        knots = _knots(self.problem.longest)
        signals = self.clean(self.problem.respond(self.source, partial(rises, knots), self.problem.longest))
        return signals @ signals.T, signals @ self.y

    @cached_property
    def _early(self) -> bool:
        """Whether the output clearly answers in the very row in which a move is logged.

        Feedback also ties the two together, but then the output seems to go against the move at first.
        """
        gram, target = self._normal
        covariance = inverse(gram)
        rise, freedom = covariance @ target, len(self.y) - len(gram) - len(self.aside)
        variance = max(self.y @ self.y - rise @ target, 0) / max(freedom, 1) + self.problem.floor
        return bool(
            freedom > 20
            and rise[0] * rise[1] >= -0.1 * rise[0] ** 2
            and rise[0] ** 2 > 25 * variance * covariance[0, 0]
        )

    def scan(self, form: Form) -> LowOrder:
        """The best shape on a grid of dead times and lags. This is what keeps the fit out of false minima."""
        shapes, steps = _grid(
            form, self.problem.longest, self.problem.lag_limit(form), self.problem.longest_delay, self._early
        )
        gram, target = self._normal
        grams, targets = (steps.reshape(-1, len(gram)) @ gram).reshape(steps.shape) @ steps.mT, steps @ target
        grams += 1e-9 * np.trace(gram) * (steps @ steps.mT)  # a shape that the test never shows explains nothing
        terms = (inverse(grams) @ targets[..., None])[..., 0]
        best = int((terms * targets).sum(axis=1).argmax())
        return LowOrder(form, np.append(terms[best], shapes[best]))


def _knots(longest: int) -> Array:
    return np.append(-1, spaced_knots(0, longest, 0.15))


@lru_cache(maxsize=24)
def _grid(form: Form, longest: int, longest_lag: float, longest_delay: float, early: bool) -> tuple[Array, Array]:
    """Dead times and lags to try, and for each of those how each term's curve rises from knot to knot."""
    knots = _knots(longest)
    delays = np.append([-0.9, -0.5] * early, knots[knots <= longest_delay][1 :: 1 if form.terms == 1 else 2])
    top = longest_lag if form.lags < 2 and form.terms < 2 else min(longest_lag, longest / 8)
    lags = np.geomspace(min(0.5, top), top, int(1.5 * np.log(top + 1)) + 2) if form.lags else [1.0]
    shapes, steps = [], []
    for lag in lags:
        for ratio in (0.06, 0.24, 1.0, 5.0) if form.lags > 1 else (1.0,):
            shape, late = (
                LowOrder.of(form, 0, lag, ratio, 2.1 * lag),
                delays[delays <= 60 * lag] if form.lags else delays,
            )
            curves = shape.parts((knots - late[:, None]).ravel()).reshape(form.terms, len(late), -1)
            steps.append(np.diff(curves).transpose(1, 0, 2))
            shapes += [[delay, *shape.values[form.terms + 1 :]] for delay in late]
    return np.array(shapes), np.concatenate(steps)
