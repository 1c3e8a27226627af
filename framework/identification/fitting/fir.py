"""Regularised finite impulse responses, for curves that no low order describes.

The prior is the "diagonal and correlated" kernel: an impulse response is smooth, and dies away. The low-order fit
gives each pair's time scale and size, and the marginal likelihood picks the rest.
"""

from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from ...signals import Array
from ..record import slices
from .problem import FOLDS, Problem, main_pairs, slowest
from .shapes import FreeForm, LowOrder, Pairs, Shape, asymptote, rises, settling, spaced_knots


def fit_fir(problem: Problem, guides: Pairs) -> Pairs:
    """An FIR for each pair that has a guide."""
    if not guides:
        return {}
    knots = {j: _knots(problem, guide, growth=0.08 if len(guides) < 5 else 0.16) for j, guide in guides.items()}
    gram, target, y = _normal_equations(problem, knots, {j: guide.ramp for j, guide in guides.items()})
    error = problem.error(guides)
    variance, n = error @ error / max(problem.freedom, 1) + problem.floor, len(error)
    trials = []
    for decay, smoothness in product((0.5, 1, 2.5), (0.2, 3)):
        spreads = [_spread(knots[j], guide, decay, smoothness) for j, guide in guides.items()]
        spread = block_diag(*spreads)
        own_gram, own_target = spread.T @ gram @ spread, spread.T @ target
        for size in (0.4, 1.5, 6):
            ridge = variance / size**2 + 1e-13 * np.trace(own_gram)
            factor = cho_factor(own_gram + ridge * np.eye(len(gram)))
            values = cho_solve(factor, own_target)
            misfit = n * np.log(max(y - own_target @ values, 0) / n + problem.floor)
            evidence = misfit + 2 * np.log(np.diag(factor[0]) / ridge**0.5).sum()
            trials.append((evidence, [size * part for part in spreads], values / size))
    _, spreads, values = min(trials, key=lambda trial: trial[0])
    parts = zip(guides.items(), spreads, slices([len(part) for part in spreads]), strict=True)
    return {j: FreeForm(knots[j], spread, values[at], guide.ramp, guide.lag) for (j, guide), spread, at in parts}


def corrected(problem: Problem, pairs: Pairs, sources: list[int]) -> tuple[Problem, Pairs] | None:
    """The pairs plus FIR corrections from the unfiltered data, if that simulates long stretches held out better.

    The filter guards against drift, but it also hides slow effects. Planned moves have nothing to do with the drift,
    so the corrections must win clearly. But a measured input that wanders by itself may be the cause of the drift:
    then they need only matter, and hold their own.
    """
    if len(problem.background.whitening[0]) == 1 or not pairs or any(shape.ramp for shape in pairs.values()):
        return None
    measured = any(_wanders(u) for u in problem.steps[sources])
    problem = problem.having(trend=False) if measured else problem
    plain, main = problem.unfiltered(), main_pairs(problem, pairs)[0]
    lag, spreads = 3 * min(max(main.lag, 1), slowest(problem, pairs), problem.longest / 10), problem.steps.std(axis=1)
    size = 0.5 * max(np.abs(pair.curve(np.linspace(0, pair.end, 200))).max() * spreads[j] for j, pair in pairs.items())
    empty = {}
    for j in sources:
        base = pairs.get(j)
        knots = spaced_knots(base.delay if base else 0, 8 * lag, 0.2)
        spread = _kernel(knots, knots[0], lag, 1.0) * size / (spreads[j] + 1e-100)
        empty[j] = FreeForm(
            knots, spread, np.zeros(len(spread)), False, lag, base if isinstance(base, LowOrder) else None
        )
    signals, error = plain.clean(plain.gradient(dict(empty))), plain.error(pairs)
    gram, target = signals @ signals.T + (error.var() + plain.floor) * np.eye(len(signals)), signals @ error
    misses = np.zeros((2, FOLDS))
    for fold, rows in enumerate(np.array_split(np.arange(len(error)), FOLDS)):
        part, own = signals[:, rows], error[rows]
        values = np.linalg.solve(gram - part @ part.T, target - part @ own)
        misses[:, fold] = own @ own, ((own - values @ part) ** 2).sum()
    wins, ratio = (misses[1] < misses[0]).sum(), misses[1].sum() / (misses[0].sum() + 1e-200)
    values, places = np.linalg.solve(gram, target), slices([len(shape.values) for shape in empty.values()])
    explained = values @ target / (error @ error + 1e-200)
    if not ((explained > 0.15 and ratio < 1.1) if measured else (wins == FOLDS and ratio < 0.5)):
        return None
    return problem, {j: shape.at(values[place]) for (j, shape), place in zip(empty.items(), places, strict=True)}


def _wanders(u: Array) -> bool:
    """Whether a measured input has a slow wander under its fast moves: averaging for longer doesn't flatten it."""
    if len(u) < 500 or np.diff(u).astype(bool).mean() < 0.5 or len(np.unique(u)) < 20:
        return False
    short, long = (np.var([part.mean() for part in np.array_split(u, parts)]) for parts in (100, 10))
    return bool(0.25 * short < long < 0.25 * u.var())


def _length(guide: Shape) -> float:
    """From the end of the dead time until the guide has settled."""
    return max(settling(guide, 0.02) - guide.delay, 0.5 * guide.delay, 4)


def _knots(problem: Problem, guide: Shape, growth: float) -> Array:
    start = max(guide.delay - 1 - 0.05 * _length(guide), -1 if guide.delay < 0 else 0)
    return spaced_knots(start, min(3 * _length(guide), 2 * problem.longest, 6 * problem.longest_lag + 2), growth)


def _normal_equations(problem: Problem, knots: dict[int, Array], ramps: dict[int, bool]) -> tuple[Array, Array, float]:
    parts = [problem.respond(j, partial(rises, at, ramp=ramps[j]), at[-1] + 2, ramps[j]) for j, at in knots.items()]
    signals, y = np.vstack([problem.clean(part) for part in parts]), problem.clean(problem.y)
    return signals @ signals.T, signals @ y, float(y @ y)


def _spread(knots: Array, guide: Shape, decay: float, smoothness: float) -> Array:
    slope = asymptote(guide)[1]
    size = np.abs(guide.curve(knots) - slope * (knots - knots[0])).max() + abs(slope)
    spread = size * _kernel(knots, guide.delay, decay * _length(guide) / 4, smoothness)
    return np.asarray(block_diag(spread, 10 * abs(slope)) if guide.ramp else spread)


def _kernel(knots: Array, delay: float, lag: float, smoothness: float) -> Array:
    """A square root of the prior covariance of the rises between knots, for a curve of about size 1."""
    time = (knots[1:] + knots[:-1]) / 2
    envelope = np.diff(knots) * np.exp(-np.maximum(time - delay, 0) / lag)
    correlation = np.exp(-np.abs(time - time[:, None]) / (smoothness * lag)) + 1e-12 * np.eye(len(time))
    return np.asarray((envelope / envelope.sum())[:, None] * np.linalg.cholesky(correlation))
