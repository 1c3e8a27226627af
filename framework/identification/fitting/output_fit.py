"""Everything about one output: the choice of model, its uncertainty, and its fit on data held out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...signals import Array
from ..record import Record, slices
from .background import faulty_readings, fitted_background, upsets, with_starts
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
    partial: bool  # fitted to a part of a long record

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
    for fit in sorted(fits, key=lambda fit: fit.held_out.fit):
        if fit.problem.background.moves and fit.held_out.fit > 50 and len(record.time) < 5000:
            main = main_pairs(fit.problem, fit.pairs)[0]
            moves |= {key: size for key, size in fit.problem.background.moves.items() if fit.pairs[key[1]] is main}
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
    problem, pairs, part = choose(record, settings)
    for _ in range(2):
        if not (found := upsets(problem, problem.response(pairs))).any():
            break
        record = replace(record, y=np.where(found, np.nan, record.y))
        problem, pairs, part = choose(record, settings)
    probes = probes_for(problem, pairs, settings.sources)
    response, raw_gradient = problem.response(pairs), problem.gradient(pairs)
    error, gradient = problem.clean(problem.y - response), problem.clean(raw_gradient)
    numbers = sum(8 if isinstance(shape, FreeForm) else len(shape.values) for shape in pairs.values())
    variance = error @ error / max(problem.freedom - numbers, 1) + 1e-200
    variance += problem.floor * (len(problem.background.whitening[0]) > 1)  # the filter was made for noise with it
    raw_gradient, penalty = problem.unfiltered().clean(raw_gradient), penalties(pairs, variance)
    if any(isinstance(shape, FreeForm) and shape.base for shape in pairs.values()):  # fitted to the unfiltered data
        plain = problem.unfiltered().error(pairs)
        change = held_out_change(plain, raw_gradient, penalties(pairs, plain.var()), raw_gradient)
    else:
        change = held_out_change(error, gradient, penalty, raw_gradient)
    response_held_out = response.copy()
    response_held_out[problem.good] += change
    del raw_gradient, gradient
    return OutputFit(
        pairs,
        probes,
        _covariances(problem, pairs, probes, error, variance),
        _level(problem, pairs),
        np.isnan(problem.y) & ~np.isnan(measured),
        _prediction(problem, response, response_held_out),
        problem,
        part,
    )


def validate(fit: OutputFit, record: Record, output: int) -> Prediction:
    """The model's simulation of another record. Only the levels and starts are fitted to it."""
    problem = Problem.of(record, output)
    problem = replace(problem, y=np.where(faulty_readings(problem.y), np.nan, problem.y))
    ramps = any(shape.ramp for shape in fit.pairs.values())
    problem = problem.having(whitening=fit.problem.background.whitening)
    problem = with_starts(problem, fit.pairs, np.zeros((0, len(problem.y))), ramps)
    response = problem.response(fit.pairs)
    return _prediction(problem.having(trend=ramps), response, response)


def _level(problem: Problem, pairs: Pairs) -> float:
    """Where the output comes to rest if the inputs stay as they were at the start."""
    first, time = next((i, time) for i, (_, time) in enumerate(problem.good_pieces) if len(time))
    error = problem.having(moves={}).raw_error(pairs)[problem.pieces[first]][time]
    background = problem.background
    weights = np.linalg.lstsq(background.terms(first, time).T, error, rcond=1e-9)[0]
    ends = [asymptote(shape)[0] for shape in background.transients.get(first, [])]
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


def _covariances(problem: Problem, pairs: Pairs, probes: Pairs, error: Array, variance: float) -> dict[int, Array]:
    """The expected square of each shape's errors, in the terms of `_band_gradient`.

    The form may be wrong too. So each curve may depart from it a little, and what the data show of that counts.
    """
    signals, ridges = {}, []
    for j, shape in (pairs | probes).items():
        curves = partial(_band_gradient, shape, j in probes)
        signals[j] = problem.clean(problem.respond(j, curves, 2 * shape.end, shape.ramp))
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
