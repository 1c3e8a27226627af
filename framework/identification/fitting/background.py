"""What moves an output besides its inputs: noise and drift, a start that is not at rest, and bad readings."""

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.ndimage import binary_dilation, maximum_filter1d, median_filter, minimum_filter1d

from ...signals import Array
from ..record import spikes
from .problem import MISFIT, Problem, inverse, slowest, span, without
from .shapes import Form, LowOrder, Pairs, Shape


def with_background(problem: Problem, pairs: Pairs, gradient: Array, ramps: bool) -> Problem:
    """The background that suits a model, which can still change by `gradient`. With `ramps` there is always a trend."""
    if len(problem.background.whitening[0]) == 1:  # each choice rests on the other
        problem = with_starts(problem, pairs, gradient, ramps)
    return with_starts(_with_noise(problem, problem.raw_error(pairs), gradient), pairs, gradient, ramps)


def _with_noise(problem: Problem, error: Array, gradient: Array) -> Problem:
    """Noise as white noise plus a drift, perhaps smoothed, by restricted maximum likelihood.

    A fit soaks up slow noise, above all in a test of a few steps. The restricted likelihood allows for that.
    """
    signals = np.vstack([gradient, error]).take(problem.good, axis=1)
    pieces = [
        (signals[:, rows], problem.background.terms(i, time)) for i, (rows, time) in enumerate(problem.good_pieces)
    ]
    pieces = [(part, span(terms)) for part, terms in pieces if part.size]
    pieces = [(without(terms, part), terms) for part, terms in pieces]
    n = max(problem.freedom - len(gradient), 1)

    # Errors of the form are smooth, like drift. Filtered without bound, they would leave only the first samples
    # after each move to be fitted. A little white noise on top keeps the weight on the whole response.
    impulse = MISFIT * problem.y[problem.good].std() * np.eye(1, 200)[0]

    def judge(whitening: tuple[Array, Array], numbers: int) -> tuple[float, Problem, int, Array]:
        trial, volume, parts = problem.having(whitening=whitening), 0.0, []
        for part, terms in pieces:
            basis, triangle = np.linalg.qr(trial.whiten(terms).T)
            volume += 2 * np.log(np.abs(np.diag(triangle)) + 1e-150).sum()
            parts.append(without(basis.T, trial.whiten(part)))
        white = np.hstack(parts)
        gram = white[:-1] @ white[:-1].T
        left = white[-1] - inverse(gram) @ (white[:-1] @ white[-1]) @ white[:-1]
        volume += np.linalg.slogdet(gram + np.diag(1e-9 * np.diag(gram) + 1e-200))[1]
        added = trial.whiten(impulse)
        moments = np.array([sum(e[lag:] @ e[: len(e) - lag] for e in (left / n**0.5, added)) for lag in range(3)])
        cost = n * np.log(moments[0] + 1e-200) + volume + 2 * numbers
        return cost, trial, numbers, moments

    one = np.ones(1)
    trials = [judge((one, one), 0)]
    for memory in 2.5 ** np.arange(np.log(problem.longest / 2) / np.log(2.5)):  # samples over which noise hides drift
        for leak in (0, 0.2):  # a drift that wanders freely, or one that comes back
            trials.append(judge((np.array([1, leak / memory - 1]), np.array([1, 1 / memory - 1])), 1 + (leak > 0)))
    for _, trial, numbers, moments in sorted(trials, key=lambda trial: trial[0])[:3] + trials[:1]:
        if n > 30 and np.abs(moments[1:]).max() > 3 * moments[0] / n**0.5:
            numerator, denominator = trial.background.whitening
            smoothing = np.append(1, -solve_toeplitz(moments[:2], moments[1:]))
            trials.append(judge((np.convolve(numerator, smoothing), denominator), numbers + 3))
    return min(trials, key=lambda trial: trial[0])[1]


def with_starts(problem: Problem, pairs: Pairs, gradient: Array, ramps: bool) -> Problem:
    """A trend, and transients at the start of each piece, as far as the data clearly ask for them."""
    lags = slowest(problem, pairs) * 0.5 ** np.arange(-1, 6)
    early = all(_one_early_step(problem, piece) for piece in problem.pieces)
    problem = problem.having(transients={}, moves={}, trend=ramps and not early)
    signals = np.vstack([gradient, problem.raw_error(pairs)])
    # The likeliest cause is a move just before the record began. Plain lags make up for any other.
    options = [(j, shape) for j, shape in pairs.items() if not shape.ramp]
    options += [(-1, LowOrder.of(Form(1, 1), 0, lag)) for lag in lags]
    options += [(-1, shape) for shape in _level_shifts(problem, pairs, signals[-1])]
    cost, best = _with_transients(problem, signals, options)
    if not ramps and not early:
        trended_cost, trended = _with_transients(problem.having(trend=True), signals, options)
        best = trended if trended_cost + 2 * _price(problem) * len(problem.pieces) < cost else best
    return best


def _level_shifts(problem: Problem, pairs: Pairs, error: Array) -> list[Shape]:
    """For each piece, the step of an unmeasured load or a recalibration, if the error clearly has one that lasts."""
    shifts: list[Shape] = []
    for piece, (_, time) in zip(problem.pieces, problem.good_pieces, strict=True):
        if not pairs or len(time) < 100:
            continue
        own = error[piece][time]
        jumps, reach = own[3:] - own[:-3], len(time) // 10
        near = int(np.abs(median_filter(jumps, size=3)).argmax())
        at = near + int(np.abs(np.diff(own[near : near + 4])).argmax()) + 1
        lasting = np.median(own[at : at + reach]) - np.median(own[max(at - reach, 0) : at])
        if min(abs(jumps[near]), abs(lasting)) > 6 * np.quantile(np.abs(jumps), 0.7) and lasting / jumps[near] > 0.5:
            shifts.append(LowOrder.of(Form(1, 1), time[at] - 0.9, 0.05))
    return shifts


def is_shift(shape: Shape) -> bool:
    return shape.delay > 1 and shape.lag < 0.051


def _within_reach(steps: Array, value: float) -> bool:
    """Whether an input may well have had this value, going by those in the test."""
    return bool(abs(value - np.clip(value, steps.min(), steps.max())) <= 0.6 * np.ptp(steps))


def _price(problem: Problem) -> float:
    """What one more term must gain, on the scale of χ²."""
    return float(np.log(len(problem.good)) + 4)


def _one_early_step(problem: Problem, piece: slice) -> bool:
    """If all the moves come at the very start, their response can't be told from a transient or a trend."""
    steps = problem.steps[:, piece]
    later = np.ptp(steps[:, max(steps.shape[1] // 25, 4) :], axis=1)
    return bool(steps.any() and (later <= 0.1 * np.abs(steps).max(axis=1)).all())


def _with_transients(problem: Problem, signals: Array, options: list[tuple[int, Shape]]) -> tuple[float, Problem]:
    """Add the best of the options to each piece, one at a time. The last of the `signals` is the error."""
    white, n, price = problem.clean(signals), len(problem.good), _price(problem)
    gram, transients, fitted = white @ white.T, {}, []

    def cost(grams: Array) -> Array:
        cross = grams[..., -1:, :-1]
        left = grams[..., -1, -1] - (cross @ inverse(grams[..., :-1, :-1]) @ cross.mT)[..., 0, 0]
        return np.asarray(n * np.log(np.maximum(left, 0) / n + problem.floor))

    for i, (rows, time) in enumerate(problem.good_pieces):
        if len(time) < 10 or _one_early_step(problem, problem.pieces[i]):
            continue
        level = span(problem.whiten(problem.background.terms(i, time)))
        curves = without(level, problem.whiten(np.array([shape.curve(time) for _, shape in options])))
        chosen: list[int] = []
        left, sizes = curves, np.linalg.norm(curves, axis=1) + 1e-150
        while len(chosen) < min(len(time) // 10, 8):
            units = left / (np.linalg.norm(left, axis=1) + 1e-6 * sizes)[:, None]
            shares = units @ white[:, rows].T
            grams = gram - shares[:, :, None] * shares[:, None]
            costs = cost(grams) + price * np.array([1 if j >= 0 else 1.5 for j, _ in options])
            costs[chosen] = np.inf
            if costs[best := int(costs.argmin())] >= cost(gram):
                break
            gram, left = grams[best], without(units[best, None], left)
            chosen.append(best)
        if chosen:
            transients[i] = [options[k][1] for k in chosen]
            fitted.append((i, rows, chosen, curves[chosen]))
    error, moves = white[-1] - inverse(gram[:-1, :-1]) @ gram[:-1, -1] @ white[:-1], {}
    for i, rows, chosen, curves in fitted:
        for k, size in zip(chosen, np.linalg.lstsq(curves.T, error[rows])[0], strict=True):
            if (j := options[k][0]) >= 0 and _within_reach(problem.steps[j], -size):
                moves[i, j] = float(size)
    total = cost(gram) + price * sum(map(len, transients.values()))
    return float(total), problem.having(transients=transients, moves=moves)


def fitted_background(problem: Problem, error: Array) -> Array:
    """The level, trend and transients that are closest to a raw error, at every sample."""
    result = np.zeros(len(error))
    for i, (piece, (_, time)) in enumerate(zip(problem.pieces, problem.good_pieces, strict=True)):
        terms = problem.background.terms(i, np.arange(piece.stop - piece.start))
        result[piece] = np.linalg.lstsq(terms[:, time].T, error[piece][time], rcond=1e-9)[0] @ terms
    return result


def faulty_readings(y: Array) -> Array:
    """Readings that are wrong on their face: wild spikes, and a noisy signal that freezes."""
    good, faulty = np.flatnonzero(~np.isnan(y)), np.zeros(len(y), dtype=bool)
    values = y[good]
    faulty[good] = spikes(values, 1)
    changes = np.diff(values)
    edges = np.flatnonzero(np.concatenate([[1], changes, [1]]))
    runs = np.diff(edges)
    for i in np.flatnonzero(runs >= 12):
        # A signal that is smooth or coarsely rounded may well stand still. One that flickers on both sides doesn't.
        near = np.concatenate([changes[max(edges[i] - 21, 0) : max(edges[i] - 1, 0)], changes[edges[i + 1] :][:20]])
        turns = np.diff(np.sign(np.diff(near)))
        if len(near) > 10 and np.mean(near == 0) < 0.2 and np.mean(turns != 0) > 0.35:
            faulty[good[edges[i] + 1 : edges[i + 1]]] = True
    return faulty


def upsets(problem: Problem, response: Array) -> Array:
    """Spikes and stretches in which the output is far from the model, next to the errors elsewhere."""
    error, found = problem.y - response, np.zeros(len(response), dtype=bool)
    error = (error - fitted_background(problem, error))[problem.good]
    size = max(response.std(), np.median(np.abs(error - np.median(error))))
    activity = np.abs(np.gradient(response))[problem.good] + 1e-100
    swing = (maximum_filter1d(response, 21) - minimum_filter1d(response, 21))[problem.good]
    for window, least in ((7, 0.1), (len(error) // 8 * 2 + 1, 0.25)):
        off = error - median_filter(error, size=window, mode="reflect")
        # A plant that isn't linear misfits after each move. That is no upset, so those samples set the standard too.
        busy = np.quantile(np.abs(off), 0.75, weights=activity, method="inverted_cdf")
        usual = max(np.quantile(np.abs(off), 0.75), busy) / 1.15
        far = np.abs(off) > np.maximum(max(6 * usual, least * size), 0.4 * swing)
        found[problem.good] |= binary_dilation(far, iterations=0, mask=far | (np.abs(off) > 3 * usual))
    return found if found.sum() < 0.2 * len(error) else np.zeros_like(found)
