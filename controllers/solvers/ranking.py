"""When not all limits can hold, they give way from the lowest rank up."""

import numpy as np

from ...framework.signals import Array
from .program import Program

FIRM = 1e6  # the weight of a limit that gives way, next to a cost of order one


def give_way(program: Program, lower: Array, upper: Array, ranks: Array, shares: Array) -> Array | None:
    """Solve a program whose hard bounds can't all hold. `lower` and `upper` are widened in place.

    Going down from the highest rank, each is held exactly if it can be, with the lower ranks left out. If it can't,
    it is exceeded as little as possible, and what it then reaches is its bound for the ranks below. An infinite rank
    never gives way. `shares` weigh the bounds within a rank.
    """
    x, levels = None, np.unique(ranks[np.isfinite(ranks)])[::-1]
    widened = np.zeros(len(ranks))
    for rank in levels:
        own, below = ranks == rank, ranks < rank
        weights = np.where(own, FIRM * np.clip(shares / shares[own].max(), 1e-3, 1), program.weights)
        for margin in (1e-8, 1e-5):  # what the higher ranks leave may be a single point, which solvers can miss
            low = np.where(below, -np.inf, lower - margin * widened)
            high = np.where(below, np.inf, upper + margin * widened)
            known_to_fail = rank == levels[-1] and not widened.any()
            found = None if known_to_fail else program.solve(low, high, program.weights)
            if found is None:
                found = program.solve(low, high, weights)
            if found is not None or not widened.any():
                break
        if found is None:
            return x  # it serves the higher ranks, and they leave no room for anything else
        x, values = found, program.values(found)
        missed = own & ((values < lower - 1e-9) | (values > upper + 1e-9))
        widened[missed] = 1 + np.abs(x).max()
        lower[missed], upper[missed] = np.minimum(lower, values)[missed], np.maximum(upper, values)[missed]
    return x
