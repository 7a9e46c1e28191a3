"""The dense chart of LGFN and its inside pass, in probabilities or Viterbi scores.

    C(s,t) = null(s) · C(s+1,t) + Leaves(s,t)       a terminal that ends at t, after null words on both sides
    A(s,t) = straight · Σ_S X(s,S) @ (B + C)(S,t)
    B(s,t) = inverted · Σ_S (A + C)(S,t) @ X(s,S)
    X = A + B + C

The chart keeps X, B + C and A + C, as the nodes ANY, NOT_STRAIGHT and NOT_INVERTED.
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, address, lane_sum, load, multiply_add, plus, splat, store
from itgtorch.chart.backends.cpu.triangles import Jobs, make_jobs, matrix_size, multiply, place
from itgtorch.chart.host.pair import ANY, NOT_INVERTED, NOT_STRAIGHT, Pair

# A chart's memory is a row of matrices: scratch ones, columns with one for each source word, and then planes with one
# for each source span. The inside pass needs the first few of each.
FLOORS = 0
SCRATCH = 6
LEAVES, TERMINAL_CELLS = range(2)
COLUMNS = 4
INSIDE_PLANES = 3


class Chart(NamedTuple):
    pair: Pair
    memory: np.ndarray
    size: int  # of one matrix
    jobs: Jobs


class Weights(NamedTuple):
    """A pair's scores as values of a semiring."""

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float


@helper(allocates=False)
def chart_size(n: Any, m: Any, planes: int) -> Any:
    """The numbers in `Chart.memory`, as floats since a chart that is to be refused may pass 2^63."""
    return matrix_size(m) * (SCRATCH + COLUMNS * n + planes / 2 * n * (n + 1))


@helper()
def new_chart(pair: Pair, memory: np.ndarray) -> Chart:
    return Chart(pair, memory, matrix_size(pair.m), make_jobs(pair.m))


@helper(allocates=False, inline=True)
def scratch(chart: Chart, index: int) -> Any:
    return address(chart.memory, index * chart.size)


@helper(allocates=False, inline=True)
def in_column(chart: Chart, column: int, s: int) -> Any:
    return scratch(chart, SCRATCH + column * chart.pair.n + s)


@helper(allocates=False, inline=True)
def in_plane(chart: Chart, plane: int, s: int, t: int) -> Any:
    """The matrix of source span (s, t). Planes are numbered from ANY, like the kinds of node that they hold."""
    n = chart.pair.n
    start = SCRATCH + COLUMNS * n + (plane - ANY) * (n * (n + 1) >> 1)
    return scratch(chart, start + (t * (t - 1) >> 1) + s)


@helper(allocates=False, inline=True)
def fill_matrices(chart: Chart, first: Any, count: int, value: float) -> None:
    vector = splat(first, value)
    for at in range(0, count * chart.size, LANES):
        store(first, at, vector)


@helper()
def viterbi_weights(pair: Pair) -> Weights:
    source_null, target_null = np.empty(pair.n, np.float64), np.empty(pair.m, np.float64)
    for i in range(pair.n):
        source_null[i] = pair.source_run[i, i + 1]
    for j in range(pair.m):
        target_null[j] = pair.target_run[j, j + 1]
    return Weights(pair.terminals, source_null, target_null, pair.straight, pair.inverted)


@helper(allocates=False)
def fill_terminal_cells(semiring: Any, chart: Chart, weights: Weights, t: int) -> None:
    """Leaves(s, t) by the height t - s of their terminal, and C(s, t) for every s."""
    size, floors = chart.size, scratch(chart, FLOORS)
    for s in range(t - 1, -1, -1):
        cells = in_column(chart, TERMINAL_CELLS, s)
        if s == t - 1:
            fill_matrices(chart, cells, 1, semiring.zero)
        else:
            null, shorter = splat(cells, weights.source_null[s]), in_column(chart, TERMINAL_CELLS, s + 1)
            for at in range(0, size, LANES):
                store(cells, at, multiply_add(semiring, null, load(shorter, at), load(floors, at)))
        if t - s < len(chart.pair.shape_index):
            leaves = in_column(chart, LEAVES, t - s - 1)
            _fill_leaves(semiring, chart, weights, s, t, leaves)
            for at in range(0, size, LANES):
                store(cells, at, plus(semiring, load(cells, at), load(leaves, at)))


@helper(allocates=False, inline=True)
def _fill_leaves(semiring: Any, chart: Chart, weights: Weights, s: int, t: int, leaves: Any) -> None:
    shape_index, target_null = chart.pair.shape_index[t - s], address(weights.target_null, 0)
    fill_matrices(chart, leaves, 1, semiring.zero)
    for v in range(1, chart.pair.m + 1):
        value, first = semiring.zero, max(v + 1 - len(shape_index), 0)  # where the widest terminal would start
        for u in range(v - 1, first - 1, -1):
            value = multiply_add(semiring, target_null[u], value, semiring.floor)
            if shape_index[v - u] >= 0:
                value = plus(semiring, value, weights.terminals[shape_index[v - u], s, u])
            leaves[place(u, v)] = value
        for u in range(first - 1, -1, -1):
            value = leaves[place(u, v)] = multiply_add(semiring, target_null[u], value, semiring.floor)


@helper(allocates=False)
def inside(semiring: Any, chart: Chart, weights: Weights) -> float:
    """Fill the chart. Returns the total of the sums over splits, which the chart keeps only times a rule's weight."""
    floors = scratch(chart, FLOORS)
    fill_matrices(chart, floors, 1, semiring.zero)
    for v in range(1, chart.pair.m + 1):
        for u in range(v):
            floors[place(u, v)] = semiring.floor
    unweighted = splat(floors, 0.0)
    for t in range(1, chart.pair.n + 1):
        fill_terminal_cells(semiring, chart, weights, t)
        for s in range(t - 1, -1, -1):
            _sum_splits(semiring, chart, s, t)
            unweighted = _finish(semiring, chart, weights, s, t, unweighted)
    return lane_sum(unweighted)


@helper(allocates=False, inline=True)
def _sum_splits(semiring: Any, chart: Chart, s: int, t: int) -> None:
    """The sums over splits of A(s, t) and B(s, t), which wait in the places of A + C and B + C."""
    jobs, floors = chart.jobs.multiply, scratch(chart, FLOORS)
    straight_sum, inverted_sum = in_plane(chart, NOT_INVERTED, s, t), in_plane(chart, NOT_STRAIGHT, s, t)
    for at in range(0, chart.size, LANES):
        store(straight_sum, at, load(floors, at))
        store(inverted_sum, at, load(floors, at))
    for split in range(s + 1, t):
        left, next_left = in_plane(chart, ANY, s, split), in_plane(chart, ANY, s, split + 1)
        next_span = in_plane(chart, ANY + min(split - s, INSIDE_PLANES) - 1, s - 1, t)
        multiply(semiring, jobs, straight_sum, left, in_plane(chart, NOT_STRAIGHT, split, t), next_left)
        multiply(semiring, jobs, inverted_sum, in_plane(chart, NOT_INVERTED, split, t), left, next_span)


@helper(allocates=False, inline=True)
def _finish(semiring: Any, chart: Chart, weights: Weights, s: int, t: int, unweighted: Any) -> Any:
    """Turn the two sums of span (s, t) into its three nodes. Returns the vector `unweighted` plus those sums."""
    cells, x = in_column(chart, TERMINAL_CELLS, s), in_plane(chart, ANY, s, t)
    b_or_c, a_or_c = in_plane(chart, NOT_STRAIGHT, s, t), in_plane(chart, NOT_INVERTED, s, t)
    straight, inverted = splat(x, weights.straight), splat(x, weights.inverted)
    for at in range(0, chart.size, LANES):
        c, a_sum, b_sum = load(cells, at), load(a_or_c, at), load(b_or_c, at)
        unweighted = plus(semiring, unweighted, plus(semiring, a_sum, b_sum))
        not_a = multiply_add(semiring, inverted, b_sum, c)
        store(b_or_c, at, not_a)
        store(a_or_c, at, multiply_add(semiring, straight, a_sum, c))
        store(x, at, multiply_add(semiring, straight, a_sum, not_a))
    return unweighted
