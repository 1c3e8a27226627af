"""Everything about one output: the choice of model, its uncertainty, and its fit on data held out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...signals import Array
from ..record import Record, slices
from .background import faulty_readings, fitted_background, is_shift, upsets, with_starts
from .choice import Settings, choose, probes_for
from .problem import Problem, held_out_change, inverse, main_pairs, penalties
from .shapes import FreeForm, Pairs, Shape, asymptote, departures

CONFIDENCE, WIDTH = 95, 1.96  # in per cent, and in standard deviations
DEPARTURE = 0.03  # how far a true curve may be from its form, as a share of its size, where the test can't tell


@dataclass(frozen=True)
class Prediction:
    """An output and its simulation, at each sample of a record."""

    measured: Array
    predicted: Array
    fit: float


@dataclass(frozen=True)
class OutputFit:
    pairs: Pairs
    probes: Pairs  # typical shapes of the pairs that showed no effect, to say how large one could be and still hide
    covariances: dict[int, Array]
    level: float  # at rest, with the inputs as they were before the test
    dropped: Array  # samples left out as faulty
    held_out: Prediction
    problem: Problem  # the data and the background
    fitted: int  # how many samples of the record the model was fitted to
    averaged: bool  # an FIR of a long record, fitted to averages of its samples

    def band(self, source: int, time: Array) -> Array:
        """The half-width of the confidence band of a pair's curve."""
        shape = (self.pairs | self.probes)[source]
        gradient = _band_gradient(shape, source in self.probes, time)
        return np.asarray(WIDTH * np.sqrt(np.abs((self.covariances[source] @ gradient * gradient).sum(axis=0))))


def fit_outputs(record: Record, settings: list[Settings]) -> tuple[list[OutputFit], dict[tuple[int, int], float]]:
    """Each output's fit, and the moves that seem to have come just before a piece, by piece and input.

    Such a move acts on all outputs. So where one output shows it clearly, the others try it too.
    """
    fits = [fit_output(record, i, own) for i, own in enumerate(settings)]
    moves: dict[tuple[int, int], float] = {}
    best = max(fits, key=lambda fit: fit.held_out.fit if fit.problem.background.moves else -np.inf)
    if best.problem.background.moves and best.held_out.fit > 50 and len(record.time) < 5000:
        main = main_pairs(best.problem, best.pairs)[0]
        moves = {key: size for key, size in best.problem.background.moves.items() if best.pairs[key[1]] is main}
    before = record.before.copy()
    for (piece, source), size in moves.items():
        before[source, piece] -= size
    kept = False
    for i, fit in enumerate(fits):
        if any(piece in fit.problem.background.transients for piece, _ in moves):
            other = fit_output(replace(record, before=before), i, settings[i])
            if _simpler(other, fit):
                shift = sum(
                    size * asymptote(other.pairs[j])[0]
                    for (piece, j), size in moves.items()
                    if not piece and j in other.pairs
                )
                fits[i], kept = replace(other, level=other.level + shift), True
    return fits, moves if kept else {}


def _simpler(fit: OutputFit, other: OutputFit) -> bool:
    """Whether a fit needs no more terms for its background, and simulates nearly as well."""
    terms = [len(one.problem.good) - one.problem.freedom for one in (fit, other)]
    return terms[0] <= terms[1] and fit.held_out.fit > other.held_out.fit - 5


def fit_output(record: Record, output: int, settings: Settings) -> OutputFit:
    measured = record.y[output]
    record = replace(record, y=np.where(faulty_readings(measured), np.nan, measured)[None])
    for turn in range(3):
        problem, pairs, averaged = choose(record, settings)
        whole = problem if len(problem.y) == len(measured) else _with_model(record, 0, problem, pairs)
        simulated = whole.response(pairs)
        if turn == 2 or not (found := upsets(whole, simulated)).any():
            break
        record = replace(record, y=np.where(found, np.nan, record.y))
    probes = probes_for(problem, pairs, settings.sources)
    raw_gradient = problem.gradient(pairs)
    error, gradient = problem.error(pairs), problem.clean(raw_gradient)
    numbers = sum(8 if isinstance(shape, FreeForm) else len(shape.values) for shape in pairs.values())
    variance = error @ error / max(problem.freedom - numbers, 1) + 1e-4 * problem.floor
    variance += problem.floor * (len(problem.background.whitening[0]) > 1)  # the filter was made for noise with it
    held_out = simulated.copy()
    if whole is problem:  # otherwise the rows that weren't fitted are the data held out
        plain = problem.unfiltered()
        raw_gradient = plain.clean(raw_gradient)
        if any(isinstance(shape, FreeForm) and shape.base for shape in pairs.values()):  # fitted to unfiltered data
            fitted = plain.error(pairs), raw_gradient, penalties(pairs, plain.error(pairs).var())
        else:
            fitted = error, gradient, penalties(pairs, variance)
        held_out[problem.good] += held_out_change(*fitted, raw_gradient)
    return OutputFit(
        pairs,
        probes,
        _covariances(problem, pairs, probes, error, gradient, variance),
        _level(whole, pairs),
        np.isnan(whole.y) & ~np.isnan(measured),
        _prediction(whole, simulated, held_out),
        whole,
        len(problem.y),
        averaged,
    )


def validate(fit: OutputFit, record: Record, output: int) -> Prediction:
    """The model's simulation of another record. Only the levels and starts are fitted to it."""
    problem = _with_model(record, output, fit.problem, fit.pairs)
    problem = problem.having(trend=any(shape.ramp for shape in fit.pairs.values()))
    response = problem.response(fit.pairs)
    return _prediction(problem, response, response)


def _with_model(record: Record, output: int, fitted: Problem, pairs: Pairs) -> Problem:
    """A record that a model was not fitted to, with the starts that suit it."""
    problem = Problem.of(record, output).having(whitening=fitted.background.whitening)
    return with_starts(problem, pairs, np.zeros((0, len(problem.y))), any(shape.ramp for shape in pairs.values()))


def _level(problem: Problem, pairs: Pairs) -> float:
    """Where the output comes to rest if the inputs stay as they were at the start."""
    first, time = next((i, time) for i, (_, time) in enumerate(problem.good_pieces) if len(time))
    error = problem.having(moves={}).raw_error(pairs)[problem.pieces[first]][time]
    background = problem.background
    weights = np.linalg.lstsq(background.terms(first, time).T, error, rcond=1e-9)[0]
    ends = [asymptote(shape)[0] * (not is_shift(shape)) for shape in background.transients.get(first, [])]
    return float(weights[0] + weights[1 + background.trend :] @ ends)


def _prediction(problem: Problem, response: Array, simulated: Array) -> Prediction:
    background, good = fitted_background(problem, problem.y - response), problem.good
    predicted = simulated + background
    # The model gets no credit for what the background explains.
    spread = min(problem.y[good].std(), (problem.y - background)[good].std())
    miss = np.sqrt(np.mean((problem.y - predicted)[good] ** 2))
    return Prediction(problem.y, predicted, float(100 * (1 - miss / spread)) if spread > 0 else 0.0)


def _band_gradient(shape: Shape, probe: bool, time: Array) -> Array:
    if probe:
        return shape.curve(time)[None]
    return np.vstack([shape.gradient(time), departures(shape, time)])


def _covariances(
    problem: Problem, pairs: Pairs, probes: Pairs, error: Array, gradient: Array, variance: float
) -> dict[int, Array]:
    """The expected square of each shape's errors, in the terms of `_band_gradient`.

    The form may be wrong too. So each curve may depart from it a little, and what the data show of that counts.
    """
    signals, ridges = {}, []
    known = dict(zip(pairs, slices([len(shape.values) for shape in pairs.values()]), strict=True))
    for j, shape in (pairs | probes).items():
        curves = shape.curve if j in probes else partial(departures, shape)
        signals[j] = problem.clean(problem.respond(j, curves, 2 * shape.end, shape.ramp))
        signals[j] = np.vstack([gradient[known[j]], signals[j]]) if j in pairs else signals[j]
        own = penalties({j: shape}, variance)[: len(signals[j])]
        size = np.abs(shape.curve(np.linspace(0, shape.delay + 3 * shape.lag + 1, 50))).max() + 1e-100
        ridges += [*own, *[variance / (DEPARTURE * size) ** 2] * (len(signals[j]) - len(own))]
    if not signals:
        return {}
    places, gradient = slices([len(part) for part in signals.values()]), np.vstack(list(signals.values()))
    covariance, pull = inverse(gradient @ gradient.T + np.diag(ridges)), gradient @ error
    for shape, place in zip((pairs | probes).values(), places, strict=True):
        if isinstance(shape, FreeForm):
            pull[place][: len(shape.values)] -= variance * shape.values
    shift = covariance @ pull
    square = variance * covariance + np.outer(shift, shift) / WIDTH**2
    return {j: square[place, place] for j, place in zip(signals, places, strict=True)}
