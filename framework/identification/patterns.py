"""The patterns of a plant test, as levels of +1, −1 and 0 by (sample, input). `settling` is in samples."""

import math

import numpy as np

from ..signals import Array

HOLDS_IN_A_SETTLING_TIME = 5  # so that the longest holds of the sequence reach steady state
LEAST_SHIFT = 8  # holds between the inputs' copies of the sequence: more than a settling time

# Up and down for a whole settling time each, then for a half, then for a quarter, and then a rest.
STEP_LEVELS = (1, -1, 1, -1, 1, -1, 0)
STEP_QUARTERS = (4, 4, 2, 2, 1, 1, 4)  # of the settling time
STEPS_LENGTH = sum(STEP_QUARTERS) / 4  # settling times


def prbs(inputs: int, samples: int, settling: float, seed: int) -> Array:
    """Each input follows its own stretch of one maximum-length sequence. Those are as good as independent."""
    from scipy.signal import max_len_seq

    hold = max(round(settling / HOLDS_IN_A_SETTLING_TIME), 1)
    needed = max(math.ceil(samples / hold), LEAST_SHIFT * inputs)
    bits, _ = max_len_seq(math.ceil(math.log2(needed + 1)))  # a register of b bits gives 2ᵇ − 1 of them
    sequence = 2.0 * bits - 1

    first = np.random.default_rng(seed).integers(len(sequence))
    starts = first + np.arange(inputs) * len(sequence) // inputs
    holds = np.arange(samples)[:, None] // hold
    return np.asarray(sequence[(starts + holds) % len(sequence)])


def steps(inputs: int, samples: int, settling: float) -> Array:
    """The inputs take turns. Each is as long above as below, which brings an integrating output back."""
    pattern = np.repeat(STEP_LEVELS, STEP_QUARTERS)
    rounds = max(round(samples / (STEPS_LENGTH * settling * inputs)), 1)
    levels = np.zeros((samples, inputs))
    for turn, rows in enumerate(np.array_split(np.arange(samples), rounds * inputs)):
        stretched = np.arange(len(rows)) * len(pattern) // len(rows)
        levels[rows, turn % inputs] = pattern[stretched]
    return levels
