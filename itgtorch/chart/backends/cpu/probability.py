"""Sums over a dense chart in probability space, with a proof that the range of the floats sufficed.

Once the scores are scaled, no inside or outside value can overflow. Nothing underflows either,
because each sum starts from a small floor. That makes the computed Z a polynomial in the floor with non-negative
coefficients and the true Z as its constant term, so the excess is at most floor · dZ/dfloor: the floor times the sum
of the outside values. In the same way the floors of the outside pass add to a count at most the floor times the sum
of the inside values. A pair is accepted only if both are below the rounding error.
"""

import math

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import SumProduct
from itgtorch.chart.backends.cpu.inside import Chart, Weights, in_plane, inside
from itgtorch.chart.backends.cpu.outside import outside
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.backends.cpu.weights import Range, Scaled, to_weights
from itgtorch.chart.host.pair import ANY, NOT_INVERTED, Tally, fill

FLOORS_A_CELL = 8  # no inside or outside value takes in more floors than this


@helper()
def scaled_sum(chart: Chart, scaled: Scaled, limits: Range, need_counts: bool, tally: Tally) -> float:
    """log Z, or NaN if `limits` are too narrow to be sure of it. Fills the empty `tally` if `need_counts`."""
    pair, weights, floor = chart.pair, scaled.weights, limits.floor
    n, m, semiring = pair.n, pair.m, SumProduct(floor, 0.0)
    unweighted = inside(semiring, chart, weights)

    # `ends` weighs the null words after the last terminal.
    ends = np.empty((n + 1, m + 1), np.float64)
    fill(ends, 0.0)
    for t in range(1, n + 1):
        source = pair.source_run[t, n] - (scaled.source_scale[n] - scaled.source_scale[t])
        for v in range(1, m + 1):
            ends[t, v] = source + pair.target_run[v, m] - (scaled.target_scale[m] - scaled.target_scale[v])
    to_weights(ends.reshape(-1), floor)
    linked = 0.0
    for t in range(1, n + 1):
        for v in range(1, m + 1):
            linked += ends[t, v] * in_plane(chart, ANY, 0, t)[place(0, v)]
    log_unit = scaled.source_scale[n] - scaled.source_scale[0] + scaled.target_scale[m] - scaled.bonus
    log_linked, log_unlinked = math.log(linked) + log_unit, pair.unlinked
    if not 0.0 < linked < np.inf:
        return np.nan
    log_partition = max(log_linked, log_unlinked) + math.log1p(math.exp(-abs(log_linked - log_unlinked)))
    to_posterior = math.exp(log_linked - log_partition) / linked

    # The ceiling bounds every outside value, which mostly settles the matter without an outside pass.
    floors = FLOORS_A_CELL * floor * (n + m) * to_posterior
    if not need_counts and floors * math.exp(limits.log_ceiling) * (n * m) ** 2 <= limits.tolerance:
        return log_partition

    error = floors * (unweighted + outside(semiring, chart, weights, ends, tally))
    for t in range(1, n + 1):
        for v in range(1, m + 1):
            ends[t, v] *= in_plane(chart, ANY, 0, t)[place(0, v)]
    _count_last_nulls(ends, tally)
    error += _normalise(tally, weights, floor, to_posterior, error, math.exp(log_unlinked - log_partition))
    return log_partition if error <= limits.tolerance else np.nan


@helper(allocates=False)
def _count_last_nulls(mass: np.ndarray, tally: Tally) -> None:
    n, m = len(tally.source_null), len(tally.target_null)
    ended = 0.0
    for t in range(1, n):
        for v in range(1, m + 1):
            ended += mass[t, v]
        tally.source_null[t] += ended
    ended = 0.0
    for v in range(1, m):
        for t in range(1, n + 1):
            ended += mass[t, v]
        tally.target_null[v] += ended


@helper()
def _normalise(tally: Tally, weights: Weights, floor: float, factor: float, noise: float, unlinked: float) -> float:
    """Scale the counts to posteriors, and zero those within `noise` of it, as an impossible part's are.

    Returns the posterior mass of the weights that were rounded up to the floor, all of which may be false.
    """
    rules = np.empty(2, np.float64)
    rules[0], rules[1] = weights.straight, weights.inverted
    doubtful = 0.0
    for counts, used, extra in (
        (tally.terminals.reshape(-1), weights.terminals.reshape(-1), 0.0),
        (tally.source_null, weights.source_null, unlinked),
        (tally.target_null, weights.target_null, unlinked),
        (tally.rules, rules, 0.0),
    ):
        for index in range(len(counts)):
            count = counts[index] * factor
            if not used[index] > floor:
                doubtful += count
            counts[index] = extra + (count if count > noise and used[index] > floor else 0.0)
    return doubtful


@helper(allocates=False)
def take_logarithms(chart: Chart, scaled: Scaled) -> None:
    """Turn the chart's values into log inside sums."""
    for t in range(1, chart.pair.n + 1):
        for s in range(t):
            source = scaled.source_scale[t] - scaled.source_scale[s] - scaled.bonus
            for plane in range(ANY, NOT_INVERTED + 1):
                matrix = in_plane(chart, plane, s, t)
                for v in range(1, chart.pair.m + 1):
                    for u in range(v):
                        at = place(u, v)
                        matrix[at] = math.log(matrix[at]) + source + scaled.target_scale[v] - scaled.target_scale[u]
