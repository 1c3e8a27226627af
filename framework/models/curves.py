"""Unit step responses of linearised equations, exact at every sample."""

import math

import numpy as np

from ..checks import InputError, check_size
from ..signals import Array
from ..symbolic import triplets
from .equations import Block, Equations, split_delays
from .integration import discrete_step, hold


def sample_curves(equations: Equations, sources: int, dt: float, n: int) -> Array:
    """The response 0 … n samples after a step, as (sample, output, source). Unstable plants are allowed."""
    check_size((n + 1) * len(equations.y0) * sources, "The step responses", "Raise dt or lower model_horizon.")
    curves = np.zeros((n + 1, len(equations.y0), sources))
    whole, rest = split_delays(equations.delays, dt)
    first = whole + (rest > 0)
    for output, channel, value in zip(*triplets(equations.matrices[3]), strict=True):
        curves[first[channel] :, output, equations.sources[channel]] += value
    for block in equations.blocks:
        free, held = _sampled(equations, block, dt)
        for i, channel in enumerate(block.channels):
            if first[channel] > n:
                continue
            start = hold(block.a, block.b[:, [i]], dt - rest[channel])[1][:, 0] if rest[channel] else 0 * held[:, i]
            states = _repeat(free, held[:, i], start, n + 1 - first[channel])
            curves[first[channel] :, block.outputs, equations.sources[channel]] += states @ block.c.T
    return curves


def _sampled(equations: Equations, block: Block, dt: float) -> tuple[Array, Array]:
    if not equations.discrete:
        return hold(block.a, block.b, dt)[:2]
    n, m = block.b.shape
    joint = np.eye(n + m)
    joint[:n] += np.hstack([block.a, block.b])
    joint = np.linalg.matrix_power(joint, round(dt / discrete_step(equations, dt)))
    return joint[:n, :n], joint[:n, n:]


def _repeat(free: Array, push: Array, start: Array, n: int) -> Array:
    """n states of x ← free·x + push, by doubling."""
    states = start[None]
    while len(states) < n:
        states = np.vstack([states, states[: n - len(states)] @ free.T + push])
        if len(states) < n:
            free, push = free @ free, free @ push + push
    return states


def asymptotes(equations: Equations, sources: int, dt: float) -> tuple[Array, Array]:
    """Gains and slopes of the line gain + slope·t that each response ends on."""
    step = discrete_step(equations, dt) if equations.discrete else 1.0
    gains, slopes = np.zeros((2, len(equations.y0), sources))
    for output, channel, value in zip(*triplets(equations.matrices[3]), strict=True):
        gains[output, equations.sources[channel]] += value
    for block in equations.blocks:
        size = equations.size[block.states]
        a, b, c = block.a * size / size[:, None], block.b / size[:, None], block.c * size
        still = _integrating_part(a, int((np.abs(np.linalg.eigvals(a)) <= 1e-11 * equations.speed).sum()))
        slope = c @ still @ b
        slope[np.abs(slope) <= 1e-10 * np.outer(np.abs(c).sum(axis=1), np.abs(b).sum(axis=0))] = 0
        shift = (np.abs(a).max() or 1.0) * still
        gain = -c @ np.linalg.solve(a - shift, b - still @ b)
        at = np.ix_(block.outputs, equations.sources[block.channels])
        np.add.at(slopes, at, slope / step)
        np.add.at(gains, at, gain - slope / step * equations.delays[block.channels])
    return gains, slopes


def _integrating_part(a: Array, integrators: int) -> Array:
    """The projection on the modes that neither grow nor decay."""
    if not integrators:
        return np.zeros_like(a)
    left, values, right = np.linalg.svd(a)
    left, right = left[:, -integrators:].T, right[-integrators:].T
    if values[-integrators] > 1e-9 * values[0] or np.linalg.svd(left @ right)[1][-1] < 1e-12:
        raise InputError(
            "The plant has two integrators in a row, so its step response never becomes a straight line. "
            "Close an inner loop first, or use NMPC, which takes the plant itself."
        )
    return np.asarray(right @ np.linalg.solve(left @ right, left))


def settling_guess(equations: Equations, dt: float) -> int:
    """Samples after which the slowest mode has all but gone."""
    step = discrete_step(equations, dt) if equations.discrete else 1.0
    time = equations.delays.max(initial=0) + 11 * step / equations.decay.min(initial=math.inf)
    return int(np.ceil(time / dt)) + 2 + (len(equations.x0) * round(step / dt + 0.5) if equations.discrete else 0)


def pair_delays(equations: Equations, sources: int) -> Array:
    """The dead time of each (output, source). Pairs that aren't connected get 0."""
    delays = np.full((len(equations.y0), sources), np.inf)
    outputs, channels, _ = triplets(equations.matrices[3])
    np.minimum.at(delays, (outputs, equations.sources[channels]), equations.delays[channels])
    for block in equations.blocks:
        at = np.ix_(block.outputs, equations.sources[block.channels])
        np.minimum.at(delays, at, np.tile(equations.delays[block.channels], (len(block.outputs), 1)))
    return np.where(np.isfinite(delays), delays, 0.0)


def rounding(curves: Array, units: Array, share: Array | float = 1e-11) -> Array:
    """For each pair, what is only rounding next to the other curves of its output and of its input."""
    reach = np.abs(curves).max(axis=0) / units
    return np.asarray(share * units * np.minimum.outer(reach.max(axis=1), reach.max(axis=0)))
