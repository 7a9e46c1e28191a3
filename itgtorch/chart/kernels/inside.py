"""The dense chart of LGFN and its inside pass, in probabilities or Viterbi scores.

    C(s,t) = null(s) · C(s+1,t) + Leaves(s,t)       a terminal that ends at t, after null words on both sides
    A(s,t) = straight · Σ_S X(s,S) @ (B + C)(S,t)
    B(s,t) = inverted · Σ_S (A + C)(S,t) @ X(s,S)
    X = A + B + C

The chart keeps X, B + C and A + C, as the nodes ANY, NOT_STRAIGHT and NOT_INVERTED.

A large chart is filled in blocks of spans, a group of starts by a group of ends. The splits between the two groups
need nothing from the block itself, so each child that comes from memory serves a whole group of parents.
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.pair import ANY, NOT_INVERTED, NOT_STRAIGHT, Pair
from itgtorch.chart.kernels.panels import MARGIN, Layout, make_layout, matrix_size, multiply
from itgtorch.chart.kernels.simd import LANES, address, lane_sum, load, multiply_add, plus, splat, store

# A chart's memory is a row of matrices: scratch ones, some for each span of a block, columns with one for each source
# word and each end of a group, and then planes with one for each source span. The inside pass needs the first few.
FLOORS = 0
SCRATCH, BLOCK_SCRATCH = 4, 4
LEAVES, TERMINAL_CELLS = range(2)
COLUMNS = 5
INSIDE_PLANES = 3

GROUP = 4  # a power of two. A block of 40-word pairs works on 0.4 MB.
GROUPED_WORDS, GROUPED_CELLS = 28, 1000  # a smaller pair has groups of one: its chart stays in the cache anyway


class Chart(NamedTuple):
    pair: Pair
    layout: Layout
    memory: np.ndarray
    group: int


class Weights(NamedTuple):
    """A pair's scores as values of a semiring."""

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float


def chart_size(n: np.ndarray, m: np.ndarray, planes: int) -> np.ndarray:
    """The numbers in `Chart.memory`, as floats since a chart that is to be refused may pass 2^63."""
    return MARGIN + matrix_size(m) * (_before_planes(n, _group(n, m)) + planes / 2 * n * (n + 1))


@helper(allocates=False)
def _group(n: Any, m: Any) -> Any:
    return 1 + (GROUP - 1) * ((n >= GROUPED_WORDS) & (n * m >= GROUPED_CELLS))


@helper(allocates=False, inline=True)
def _before_planes(n: Any, group: Any) -> Any:
    return SCRATCH + group * (BLOCK_SCRATCH * group + COLUMNS * n)


@helper(allocates=False)
def chart_nanoseconds(n: Any, m: Any) -> Any:
    """A fit to the time of inside + outside. It is the same on every machine, since it decides where pairs are cut."""
    a_word, a_span = m * (100.0 + 2.8 * m), 140.0 + m * (8.0 + 1.15 * m)
    a_split = 60.0 + m * (8.0 + m * (0.9 + 0.014 * m))
    return 6000.0 + n * (a_word + (n + 1.0) * (a_span / 2 + (n - 1.0) * a_split / 6))


@helper()
def new_chart(pair: Pair, memory: np.ndarray) -> Chart:
    return Chart(pair, make_layout(pair.m), memory, _group(pair.n, pair.m))


@helper(allocates=False, inline=True)
def scratch(chart: Chart, index: int) -> Any:
    return address(chart.memory, MARGIN + index * chart.layout.size)


@helper(allocates=False, inline=True)
def in_block(chart: Chart, kind: int, s: int, t: int) -> Any:
    group = chart.group
    return scratch(chart, SCRATCH + ((s & group - 1) * group + (t & group - 1)) * BLOCK_SCRATCH + kind)


@helper(allocates=False, inline=True)
def in_column(chart: Chart, column: int, s: int, t: int) -> Any:
    group = chart.group
    columns = column * group + (t & group - 1)
    return scratch(chart, SCRATCH + BLOCK_SCRATCH * group * group + columns * chart.pair.n + s)


@helper(allocates=False, inline=True)
def in_plane(chart: Chart, plane: int, s: int, t: int) -> Any:
    """The matrix of source span (s, t). Planes are numbered from ANY, like the kinds of node that they hold."""
    n = chart.pair.n
    start = _before_planes(n, chart.group) + (plane - ANY) * (n * (n + 1) >> 1)
    return scratch(chart, start + (t * (t - 1) >> 1) + s)


@helper(allocates=False, inline=True)
def place(chart: Chart, u: int, v: int) -> int:
    """Where target span (u, v) is in a matrix."""
    return address(chart.layout.column, 0)[v - 1] + u * LANES


@helper(allocates=False, inline=True)
def fill_matrices(chart: Chart, first: Any, count: int, value: float) -> None:
    vector = splat(first, value)
    for at in range(0, count * chart.layout.size, LANES):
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
    shape_index, size, floors = chart.pair.shape_index, chart.layout.size, scratch(chart, FLOORS)
    tallest, widest = shape_index.shape[0] - 1, shape_index.shape[1] - 1
    target_null = address(weights.target_null, 0)
    for s in range(t - 1, -1, -1):
        cells = in_column(chart, TERMINAL_CELLS, s, t)
        if s == t - 1:
            fill_matrices(chart, cells, 1, semiring.zero)
        else:
            null, shorter = splat(cells, weights.source_null[s]), in_column(chart, TERMINAL_CELLS, s + 1, t)
            for at in range(0, size, LANES):
                store(cells, at, multiply_add(semiring, null, load(shorter, at), load(floors, at)))
        if t - s <= tallest:
            leaves = in_column(chart, LEAVES, t - s - 1, t)
            fill_matrices(chart, leaves, 1, semiring.zero)
            for v in range(1, chart.pair.m + 1):
                value, top = semiring.zero, place(chart, 0, v)
                for u in range(v - 1, -1, -1):
                    value = multiply_add(semiring, target_null[u], value, semiring.floor)
                    if v - u <= widest and shape_index[t - s, v - u] >= 0:
                        value = plus(semiring, value, weights.terminals[shape_index[t - s, v - u], s, u])
                    leaves[top + u * LANES] = value
            for at in range(0, size, LANES):
                store(cells, at, plus(semiring, load(cells, at), load(leaves, at)))


@helper(allocates=False)
def inside(semiring: Any, chart: Chart, weights: Weights) -> float:
    """Fill the chart. Returns the total of the sums over splits, which the chart keeps only times a rule's weight."""
    layout, floors = chart.layout, scratch(chart, FLOORS)
    fill_matrices(chart, floors, 1, semiring.zero)
    for element in range(len(layout.places)):
        floors[layout.places[element, 0]] = semiring.floor
    n, group, unweighted = chart.pair.n, chart.group, splat(floors, 0.0)
    for low in range(0, n + 1, group):
        ends = range(low, min(low + group, n + 1))
        for t in ends:
            fill_terminal_cells(semiring, chart, weights, t)
        for first in range(low, -1, -group):
            starts = range(first, min(first + group, n))
            for s in starts:
                for t in range(max(ends.start, s + 1), ends.stop):
                    for at in range(0, layout.size, LANES):
                        store(in_plane(chart, NOT_INVERTED, s, t), at, load(floors, at))
                        store(in_plane(chart, NOT_STRAIGHT, s, t), at, load(floors, at))
            for split in range(starts.stop, ends.start):
                for s in starts:
                    for t in ends:
                        _join(semiring, chart, s, split, t)
            for s in range(starts.stop - 1, starts.start - 1, -1):
                for t in range(max(ends.start, s + 1), ends.stop):
                    split = near_split(s + 1, starts, ends)
                    while split < t:
                        _join(semiring, chart, s, split, t)
                        split = near_split(split + 1, starts, ends)
                    unweighted = _finish(semiring, chart, weights, s, t, unweighted)
    return lane_sum(unweighted)


@helper(allocates=False, inline=True)
def near_split(split: int, starts: range, ends: range) -> int:
    """The first split from this one on that does not lie between the groups of a block."""
    return split if split < starts.stop else max(split, ends.start)


@helper(allocates=False, inline=True)
def _join(semiring: Any, chart: Chart, s: int, split: int, t: int) -> None:
    """Add to the sums over splits of A(s, t) and B(s, t), which wait in the places of A + C and B + C."""
    tiles, offsets, left = chart.layout.multiply_tiles, chart.layout.offsets, in_plane(chart, ANY, s, split)
    straight_sum, inverted_sum = in_plane(chart, NOT_INVERTED, s, t), in_plane(chart, NOT_STRAIGHT, s, t)
    multiply(semiring, tiles, offsets, straight_sum, left, in_plane(chart, NOT_STRAIGHT, split, t))
    multiply(semiring, tiles, offsets, inverted_sum, in_plane(chart, NOT_INVERTED, split, t), left)


@helper(allocates=False, inline=True)
def _finish(semiring: Any, chart: Chart, weights: Weights, s: int, t: int, unweighted: Any) -> Any:
    """Turn the two sums of span (s, t) into its three nodes. Returns the vector `unweighted` plus those sums."""
    cells, x = in_column(chart, TERMINAL_CELLS, s, t), in_plane(chart, ANY, s, t)
    b_or_c, a_or_c = in_plane(chart, NOT_STRAIGHT, s, t), in_plane(chart, NOT_INVERTED, s, t)
    straight, inverted = splat(x, weights.straight), splat(x, weights.inverted)
    for at in range(0, chart.layout.size, LANES):
        c, a_sum, b_sum = load(cells, at), load(a_or_c, at), load(b_or_c, at)
        unweighted = plus(semiring, unweighted, plus(semiring, a_sum, b_sum))
        not_a = multiply_add(semiring, inverted, b_sum, c)
        store(b_or_c, at, not_a)
        store(a_or_c, at, multiply_add(semiring, straight, a_sum, c))
        store(x, at, multiply_add(semiring, straight, a_sum, not_a))
    return unweighted
