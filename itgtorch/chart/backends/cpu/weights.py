"""Turning a pair's scores into weights that keep its chart within the range of a float."""

import math
from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import power_of_two
from itgtorch.chart.host.matching import SWEEPS, match
from itgtorch.chart.host.pair import NEVER, Pair

LOG_2 = math.log(2)
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times an exponent is exact
TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


class Range(NamedTuple):
    """What a float type allows."""

    floor: float
    log_ceiling: float  # of any inside or outside value, leaving room to add them up
    tolerance: float  # of Z, relative, and of a posterior, absolute


FLOAT32 = Range(2.0**-124, 104 * LOG_2, 1e-8)
FLOAT64 = Range(2.0**-1000, 960 * LOG_2, 1e-17)


class Scaled(NamedTuple):
    """A cell's value times exp(its words' scales - bonus) is its true inside sum."""

    weights: Pair  # with weights in place of the scores
    source_scale: np.ndarray  # summed over the words before each boundary
    target_scale: np.ndarray
    bonus: float  # what is taken off each rule's score


@helper(allocates=False, fused=True)
def to_weights(scores: np.ndarray, floor: float) -> None:
    """exp in place, rounded up to `floor` unless forbidden. Unlike calls to the C library's, this loop vectorises."""
    for index in range(len(scores)):
        score = min(max(scores[index], -700.0), 700.0)
        exponent = np.rint(score * (1 / LOG_2))
        rest, weight = score - exponent * LOG_2_HIGH - exponent * LOG_2_LOW, 0.0
        for coefficient in TAYLOR:
            weight = weight * rest + coefficient
        weight = max(weight * power_of_two(np.int64(exponent)), floor)
        scores[index] = weight if scores[index] > NEVER else 0.0


@helper()
def rescale(pair: Pair, rule: float, limits: Range) -> Scaled:
    """Make each target null at most 1, and the options that start at each source word add up to at most `lift`.

    Derivations differ in those options, so an inside or outside sum over w source words is at most lift^w,
    if the grammar is unambiguous and no rule scores more than `rule`.
    """
    n, m, shapes = pair.n, pair.m, pair.shapes
    matching = match(pair, rule, min(2 + n // 6, SWEEPS))  # a short pair has range to spare, so rough prices do
    prices, bonus, size = matching.prices, matching.bonus, pair.terminals.size
    weights = np.empty(size + n, np.float64)
    terminals, source_null = weights[:size].reshape(pair.terminals.shape), weights[size:]
    source_scale, target_scale = np.empty(n + 1, np.float64), np.empty(m + 1, np.float64)
    source_scale[n] = target_scale[0] = 0.0
    for j in range(m):
        target_scale[j + 1] = target_scale[j] + prices[n + j]

    # First bring each source word's best option to 1 or less, from the last word since a block reaches forward.
    for i in range(n - 1, -1, -1):
        best = max(prices[i], pair.source_run[i, i + 1])
        for k in range(len(shapes)):
            below = source_scale[min(i + shapes[k, 0], n)] - source_scale[i + 1] - bonus
            for j in range(m):
                across = target_scale[np.uint64(min(j + shapes[k, 1], m))] - target_scale[j]
                terminals[k, i, j] = pair.terminals[k, i, j] - below - across
                best = max(best, terminals[k, i, j])
        source_scale[i], source_null[i] = source_scale[i + 1] - best, pair.source_run[i, i + 1] - best
        for k in range(len(shapes)):
            for j in range(m):
                terminals[k, i, j] -= best

    # Then divide by their sum, and lift. `extra` adds up what that takes off the scores.
    options = weights.copy()
    to_weights(options, limits.floor)
    extra = np.empty(n + 1, np.float64)
    extra[n] = 0.0
    for i in range(n - 1, -1, -1):
        total = options[size + i]
        for k in range(len(shapes)):
            for option in options[(k * n + i) * m : (k * n + i + 1) * m]:
                total += option
        extra[i] = extra[i + 1] - (math.log(max(total, 1.0)) - limits.log_ceiling / n)
        source_scale[i] += extra[i]
        for k in range(len(shapes)):
            taken = extra[min(i + shapes[k, 0], n)] - extra[i]
            for j in range(m):
                terminals[k, i, j] -= taken
    to_weights(weights[:size], limits.floor)
    source_run = _run_weights(pair.source_run, source_scale, limits.floor)
    target_run = _run_weights(pair.target_run, target_scale, limits.floor)
    return Scaled(Pair(n, m, terminals, source_run, target_run, 0.0, shapes), source_scale, target_scale, bonus)


@helper()
def _run_weights(runs: np.ndarray, scale: np.ndarray, floor: float) -> np.ndarray:
    weights = np.empty(runs.size, np.float64)
    for start in range(len(runs)):
        for end in range(len(runs)):
            weights[start * len(runs) + end] = runs[start, end] - (scale[end] - scale[start])
    to_weights(weights, floor)
    return weights.reshape(runs.shape)
