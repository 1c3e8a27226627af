"""One output as a least-squares problem: its inputs' responses, plus a background that no input explains.

The background is a level for each piece, a transient if the piece doesn't start at rest, perhaps a trend, and
coloured noise. `Problem.clean` takes all of that out of any signal, so that plain least squares does the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import least_squares
from scipy.signal import lfilter

from ...signals import Array
from ..record import Record, slices
from .shapes import Form, FreeForm, LowOrder, Pairs, Shape

FOLDS = 5
MISFIT = 0.01  # no linear model is closer to a real plant than about this share of the output's spread


@dataclass(frozen=True)
class Background:
    whitening: tuple[Array, Array] = (np.ones(1), np.ones(1))  # numerator and denominator of the noise filter
    transients: dict[int, list[Shape]] = field(default_factory=dict)  # by piece
    moves: dict[tuple[int, int], float] = field(default_factory=dict)  # unseen, at the start: by piece and input
    trend: bool = False

    @property
    def size(self) -> int:
        """How many numbers describe it, beside the levels."""
        return sum(map(len, self.transients.values())) + self.trend + len(self.whitening[0]) - 1

    def terms(self, piece: int, time: Array) -> Array:
        """Level, trend and transients of a piece, as (term, time)."""
        transients = [shape.curve(time) for shape in self.transients.get(piece, [])]
        return np.vstack([np.ones(len(time)), *[time] * self.trend, *transients])


@dataclass(frozen=True)
class Problem:
    """Arrays of several signals are (signal, sample)."""

    steps: Array
    y: Array
    pieces: list[slice]
    longest_lag: float
    longest_delay: float
    background: Background = field(default_factory=Background)

    @classmethod
    def of(cls, record: Record, output: int, settling_time: float | None = None) -> "Problem":
        longest = max(piece.stop - piece.start for piece in record.pieces)
        lag = longest if settling_time is None else max(settling_time / record.dt / 3, 0.2)
        return cls(record.steps, record.y[output], record.pieces, lag, min(0.6 * longest, 3 * lag))

    def having(self, **changes: object) -> "Problem":
        """The same data with another background."""
        return replace(self, background=replace(self.background, **changes))  # type: ignore[arg-type]

    def unfiltered(self) -> "Problem":
        return self.having(whitening=Background.whitening)

    @cached_property
    def good(self) -> Array:
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def good_pieces(self) -> list[tuple[slice, Array]]:
        """For each piece, where its good samples are among all good ones, and their times from its start."""
        times = [np.flatnonzero(~np.isnan(self.y[piece])) for piece in self.pieces]
        return list(zip(slices([len(time) for time in times]), times, strict=True))

    @cached_property
    def longest(self) -> int:
        return int(max(piece.stop - piece.start for piece in self.pieces))

    @cached_property
    def floor(self) -> float:
        """The variance of white noise of the size MISFIT, after the filter. Errors far below it earn no parameters."""
        passed = self.whiten(np.eye(1, 200)[0])
        return float(MISFIT**2 * self.y[self.good].var() * passed @ passed + 1e-200)

    @cached_property
    def _terms(self) -> list[Array]:
        terms = [self.background.terms(i, time) for i, (_, time) in enumerate(self.good_pieces)]
        return [span(self.whiten(part)) for part in terms]

    @cached_property
    def freedom(self) -> int:
        """The number of samples that the background leaves."""
        return len(self.good) - sum(map(len, self._terms))

    def whiten(self, signals: Array) -> Array:
        numerator, denominator = self.background.whitening
        if len(numerator) == 1 or not signals.size:
            return signals
        return np.asarray(lfilter(numerator, np.append(denominator, 0), signals))

    def clean(self, signals: Array) -> Array:
        """The good samples, with white noise and without the background."""
        signals = signals.take(self.good, axis=-1)
        for (rows, _), terms in zip(self.good_pieces, self._terms, strict=True):
            white = self.whiten(signals[..., rows])
            np.subtract(white, white @ terms.T @ terms, out=signals[..., rows])
        return signals

    def respond(self, source: int, curves: Callable[[Array], Array], end: float, ramp: bool = False) -> Array:
        """What an input's moves give with each of some step responses, which are straight from `end` on."""
        impulses = np.diff(np.atleast_2d(curves(np.arange(-1 - ramp, min(end + 1, self.longest)))), 1 + ramp)
        result = np.empty((len(impulses), len(self.y)))
        for i, piece in enumerate(self.pieces):
            part = _convolve(self.steps[source, piece] + self.background.moves.get((i, source), 0), impulses)
            result[:, piece] = part.cumsum(axis=1) if ramp else part
        return result

    def response(self, pairs: Pairs) -> Array:
        parts = (self.respond(j, shape.curve, shape.end, shape.ramp)[0] for j, shape in pairs.items())
        return sum(parts, np.zeros(len(self.y)))

    def gradient(self, pairs: Pairs) -> Array:
        """How the response changes with each value of each shape."""
        parts = [self.respond(j, shape.gradient, shape.end, shape.ramp) for j, shape in pairs.items()]
        return np.vstack([np.zeros((0, len(self.y))), *parts])

    def raw_error(self, pairs: Pairs) -> Array:
        return np.asarray(self.y - self.response(pairs))

    def error(self, pairs: Pairs) -> Array:
        return self.clean(self.raw_error(pairs))

    def lag_limit(self, form: Form) -> float:
        """With a lead, a lag as slow as the record is long would only follow the drift, and spoil the gain."""
        return self.longest_lag if form.terms == 1 else min(self.longest_lag, self.longest / 4)

    def bounds(self, shape: LowOrder) -> Array:
        return shape.bounds(self.lag_limit(shape.form), self.longest_delay)

    def improved(self, pairs: Pairs) -> Pairs:
        """A few damped Gauss-Newton steps with one gradient: far cheaper than `fit` on a long record, and as good."""
        shapes = {j: shape for j, shape in pairs.items() if isinstance(shape, LowOrder)}
        error, gradient = self.error(pairs), self.clean(self.gradient(pairs))
        gram, places, damping = gradient @ gradient.T, slices([len(shape.values) for shape in shapes.values()]), 1e-4
        for _ in range(4):
            step = inverse(gram + damping * np.diag(np.diag(gram))) @ (gradient @ error)
            if step @ gram @ step < error @ error / len(error):  # too small a gain for the data to show
                break
            trial: Pairs = {
                j: shape.at(np.clip(pairs[j].values + step[place], *self.bounds(shape).T))
                for (j, shape), place in zip(shapes.items(), places, strict=True)
            }
            trial_error = self.error(trial)
            if trial_error @ trial_error < error @ error:
                pairs, error = trial, trial_error
            else:
                damping *= 30
        return pairs

    def fit(self, pairs: Pairs, aside: Array | None = None, tries: int = 25) -> Pairs:
        """The nearest best low-order shapes. Errors in the span of `aside` don't count: other pairs can mend them."""
        shapes = {j: shape for j, shape in pairs.items() if isinstance(shape, LowOrder)}
        if not shapes:
            return pairs
        places = slices([len(shape.values) for shape in shapes.values()])
        bounds = np.vstack([self.bounds(shape) for shape in shapes.values()]).T
        others = np.zeros((0, len(self.good))) if aside is None else aside
        unit = self.floor**0.5  # so that the solver's tolerances don't depend on the output's unit

        def at(values: Array) -> Pairs:
            return {j: shape.at(values[place]) for (j, shape), place in zip(shapes.items(), places, strict=True)}

        solution = least_squares(
            lambda values: without(others, self.error(at(values))) / unit,
            np.clip(np.concatenate([shape.values for shape in shapes.values()]), bounds[0] + 1e-3, bounds[1] - 1e-3),
            lambda values: without(others, self.clean(self.gradient(at(values)))).T / -unit,
            bounds=bounds,
            x_scale="jac",
            ftol=0.1 / len(self.good),  # far less than any difference that the data could show
            xtol=None,
            max_nfev=tries,
        )
        return at(solution.x)

    def score(self, error: Array, gradient: Array, penalty: Array | float = 0.0) -> float:
        """Lower is better: the error at each sample when it is held out, on the scale of χ², plus a margin for size."""
        n, gram = len(error), gradient @ gradient.T + penalty * np.eye(len(gradient))
        leverage = (inverse(gram) @ gradient * gradient).sum(axis=0)
        held_out = error / (1 - np.minimum(leverage, 0.7))
        margin = len(gradient) * max(np.log(n) - 1, 2) if not np.any(penalty) else 0
        return float(n * np.log(held_out @ held_out / n + self.floor) + margin)

    def overall_score(self, pairs: Pairs) -> float:
        """A score that compares models with different backgrounds."""
        error = self.error(pairs)
        penalty = penalties(pairs, error @ error / len(error) + self.floor)
        score = self.score(error, self.clean(self.gradient(pairs)), penalty)
        return float(score + self.background.size * np.log(len(error)))


def _convolve(signal: Array, impulses: Array) -> Array:
    """By FFT, in overlapping frames if the signal is much longer than the impulse responses."""
    n, impulses = len(signal), impulses[:, : len(signal)]
    overlap = impulses.shape[1] - 1
    size = next_fast_len(min(n + overlap, max(6 * overlap, 2048)), real=True)
    if size >= n + overlap:
        return np.asarray(irfft(rfft(signal, size) * rfft(impulses, size), size)[:, :n])
    frames = sliding_window_view(np.pad(signal, (overlap, size)), size)[: n : size - overlap]
    spectra = rfft(frames)
    return np.array([irfft(spectra * own, size)[:, overlap:].ravel()[:n] for own in rfft(impulses, size)])


def span(signals: Array) -> Array:
    """Orthonormal signals that make up the same space."""
    if not signals.size:
        return np.zeros((0, signals.shape[1]))
    signals = signals / (np.linalg.norm(signals, axis=1, keepdims=True) + 1e-300)
    for _ in range(2):  # through the Gram matrix, which is fast; the second round mends the rounding of the first
        sizes, directions = np.linalg.eigh(signals @ signals.T)
        kept = sizes > 1e-13
        signals = (directions[:, kept] / np.sqrt(sizes[kept])).T @ signals
    return np.asarray(signals)


def without(orthonormal: Array, signals: Array) -> Array:
    return np.asarray(signals - signals @ orthonormal.T @ orthonormal) if len(orthonormal) else signals


def inverse(gram: Array) -> Array:
    """The inverse of one Gram matrix or of a stack. Directions that the data can't tell apart come out huge."""
    size = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1))) + 1e-100
    sizes = size[..., None] * size[..., None, :]
    return np.asarray(np.linalg.inv(gram / sizes + 1e-10 * np.eye(gram.shape[-1])) / sizes)


def penalties(pairs: Pairs, variance: float) -> Array:
    """What regularisation adds to the diagonal of the Gram matrix."""
    parts = [np.full(len(shape.values), variance * isinstance(shape, FreeForm)) for shape in pairs.values()]
    return np.concatenate([np.zeros(0), *parts])


def held_out_change(error: Array, gradient: Array, penalty: Array, raw_gradient: Array) -> Array:
    """How the simulation changes if each stretch is simulated by a model that was fitted without it.

    Twenty stretches are held out, four at a time. Each such model is one Gauss-Newton step from the fit to all the
    data, which has the clean `error` and `gradient`.
    """
    folds = np.array([0, 1, 2, 3, 4, 2, 0, 4, 1, 3, 1, 4, 0, 2, 3, 4, 2, 3, 0, 1])  # uneven, unlike most test plans
    fold, change = folds[np.arange(len(error)) * len(folds) // len(error)], np.zeros(len(error))
    gram, pull = gradient @ gradient.T, gradient @ error * (penalty == 0)
    gram += np.diag(penalty + 1e-3 * np.diag(gram))  # what only the fold itself shows stays near its fitted value
    for rows in (np.flatnonzero(fold == i) for i in range(FOLDS)):
        part = gradient.take(rows, axis=1)
        step = inverse(gram - part @ part.T) @ (pull - part @ error[rows]) - inverse(gram) @ pull
        change[rows] = step @ raw_gradient.take(rows, axis=1)
    return change


def main_pairs(problem: Problem, pairs: Pairs) -> list[Shape]:
    """The shapes that move the output most, the strongest first."""
    sizes = {j: strength(problem, j, shape) for j, shape in pairs.items()}
    return [pairs[j] for j in sorted(sizes, key=lambda j: -sizes[j]) if sizes[j] >= 0.25 * max(sizes.values())]


def slowest(problem: Problem, pairs: Pairs) -> float:
    """The longest lag or dead time that matters."""
    return max((max(shape.lag, shape.delay, 1) for shape in main_pairs(problem, pairs)), default=problem.longest / 10)


def strength(problem: Problem, source: int, shape: Shape) -> float:
    """How much of the output one pair moves. On a long record, the sizes of the curve and the input say enough."""
    if len(problem.y) > 20_000:
        return float(np.abs(shape.curve(np.linspace(0, shape.end, 200))).max() * problem.steps[source].std())
    return float(np.linalg.norm(problem.clean(problem.response({source: shape}))))
