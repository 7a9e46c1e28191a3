"""A pair's weights: the exponentials of its scores."""

import math

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import power_of_two
from itgtorch.chart.host.pair import NEVER, Pair

LOG_2 = math.log(2)
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times an exponent is exact
TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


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
def weights_of(pair: Pair, floor: float) -> Pair:
    terminals, source_run, target_run = pair.terminals.copy(), pair.source_run.copy(), pair.target_run.copy()
    to_weights(terminals.reshape(-1), floor)
    to_weights(source_run.reshape(-1), floor)
    to_weights(target_run.reshape(-1), floor)
    return Pair(pair.n, pair.m, terminals, source_run, target_run, 0.0, pair.shapes)
