"""The outside pass over a dense chart of probabilities: the inside pass, differentiated by hand."""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import (
    LANES,
    SumProduct,
    address,
    advanced,
    lane_sum,
    load,
    multiply_add,
    plus,
    splat,
    store,
)
from itgtorch.chart.backends.cpu.inside import (
    INSIDE_PLANES,
    LEAVES,
    TERMINAL_CELLS,
    Chart,
    Weights,
    fill_matrices,
    fill_terminal_cells,
    in_column,
    in_plane,
    scratch,
)
from itgtorch.chart.backends.cpu.tiles import ROW_PAIRS, TILE, load_tile, transposed
from itgtorch.chart.backends.cpu.triangles import gradient_place, left_gradient, place, right_gradient
from itgtorch.chart.host.pair import ANY, NOT_INVERTED, NOT_STRAIGHT, Tally

# All of these are transposed.
MASK, D_FLOORS, D_STRAIGHT, D_INVERTED, D_CELLS = range(1, 6)  # scratch
D_B_OR_C, D_A_OR_C = range(2, 4)  # columns
D_X = ANY + INSIDE_PLANES
OUTSIDE_PLANES = INSIDE_PLANES + 1


@helper(allocates=False)
def outside(semiring: SumProduct, chart: Chart, weights: Weights, prefixes: np.ndarray, tally: Tally) -> float:
    """Add to `tally` each weight times its derivative of Σ prefixes[t, v] · X(0, t)[0, v].

    Returns the sum of all inside and outside values, which is how far the floors can move the result.
    """
    n, m = chart.pair.n, chart.pair.m
    mask, floors = scratch(chart, MASK), scratch(chart, D_FLOORS)
    fill_matrices(chart, mask, 2, semiring.zero)
    for v in range(1, m + 1):
        for u in range(v):
            mask[gradient_place(u, v)], floors[gradient_place(u, v)] = 1.0, semiring.floor
    fill_matrices(chart, in_plane(chart, D_X, 0, 1), n * (n + 1) // 2, semiring.floor)

    sensitivity = 0.0
    for t in range(n, 0, -1):
        fill_terminal_cells(semiring, chart, weights, t)
        fill_matrices(chart, in_column(chart, D_B_OR_C, 0), t, semiring.floor)
        fill_matrices(chart, in_column(chart, D_A_OR_C, 0), t, semiring.floor)
        fill_matrices(chart, scratch(chart, D_CELLS), 1, semiring.zero)
        for v in range(1, m + 1):
            in_plane(chart, D_X, 0, t)[gradient_place(0, v)] += prefixes[t, v]
        for s in range(t):
            sensitivity += _gather(semiring, chart, weights, s, t, tally)
            if t - s < chart.pair.shape_index.shape[0]:
                sensitivity += _count_leaves(semiring, chart, weights, s, t, tally)
            _push(semiring, chart, s, t)
    return sensitivity


@helper(allocates=False, inline=True)
def _push(semiring: SumProduct, chart: Chart, s: int, t: int) -> None:
    """Pass the gradients of the two sums of span (s, t) on to the children of each split."""
    of_right, of_left = chart.jobs.right_gradient, chart.jobs.left_gradient
    d_straight, d_inverted = scratch(chart, D_STRAIGHT), scratch(chart, D_INVERTED)
    for split in range(s + 1, t):
        x, d_x = in_plane(chart, ANY, s, split), in_plane(chart, D_X, s, split)
        b_or_c, a_or_c = in_plane(chart, NOT_STRAIGHT, split, t), in_plane(chart, NOT_INVERTED, split, t)
        d_b_or_c, d_a_or_c = in_column(chart, D_B_OR_C, split), in_column(chart, D_A_OR_C, split)
        start, end = (s, split + 1) if split + 1 < t else (s + 1, t)
        right_gradient(semiring, of_right, d_b_or_c, x, d_straight, in_plane(chart, ANY, start, end))
        left_gradient(semiring, of_left, d_a_or_c, x, d_inverted, in_plane(chart, D_X, start, end))
        right_gradient(semiring, of_right, d_x, a_or_c, d_inverted, b_or_c)
        left_gradient(semiring, of_left, d_x, b_or_c, d_straight, advanced(d_b_or_c, chart.size))


@helper(allocates=False, inline=True)
def _gather(semiring: SumProduct, chart: Chart, weights: Weights, s: int, t: int, tally: Tally) -> float:
    """Turn what the parents of span (s, t) have sent it into the gradients of its two sums and of C."""
    d_any = in_plane(chart, D_X, s, t)
    d_b_or_c, d_a_or_c = in_column(chart, D_B_OR_C, s), in_column(chart, D_A_OR_C, s)
    b_or_c, a_or_c = in_plane(chart, NOT_STRAIGHT, s, t), in_plane(chart, NOT_INVERTED, s, t)
    cells, d_cells = in_column(chart, TERMINAL_CELLS, s), scratch(chart, D_CELLS)
    d_straight, d_inverted = scratch(chart, D_STRAIGHT), scratch(chart, D_INVERTED)
    mask, floors = scratch(chart, MASK), scratch(chart, D_FLOORS)
    straight, inverted = splat(mask, weights.straight), splat(mask, weights.inverted)
    null_weight = weights.source_null[s - 1] if s else 0.0
    null = splat(mask, null_weight)

    # A straight rule has one B + C child and an inverted rule one A + C child, which is how they are counted.
    zero = sensitivity = splat(mask, 0.0)
    straights = inversions = nulls = splat(mask, semiring.floor)  # a sum that underflows is slow
    start = LANES * semiring.floor
    for tile in range(0, chart.size, TILE):
        not_a, not_b = transposed(load_tile(advanced(b_or_c, tile))), transposed(load_tile(advanced(a_or_c, tile)))
        c = transposed(load_tile(advanced(cells, tile)))
        for pair in range(ROW_PAIRS):
            at = tile + pair * LANES
            d_x = multiply_add(semiring, load(mask, at), load(d_any, at), zero)
            d_not_a = multiply_add(semiring, load(mask, at), load(d_b_or_c, at), zero)
            d_not_b = multiply_add(semiring, load(mask, at), load(d_a_or_c, at), zero)
            d_a, d_b, d_longer = plus(semiring, d_x, d_not_b), plus(semiring, d_x, d_not_a), load(d_cells, at)
            d_c = multiply_add(semiring, null, d_longer, plus(semiring, d_a, d_not_a))
            store(d_straight, at, multiply_add(semiring, straight, d_a, load(floors, at)))
            store(d_inverted, at, multiply_add(semiring, inverted, d_b, load(floors, at)))
            store(d_cells, at, d_c)
            straights = multiply_add(semiring, not_a[pair], d_not_a, straights)
            inversions = multiply_add(semiring, not_b[pair], d_not_b, inversions)
            nulls = multiply_add(semiring, c[pair], d_longer, nulls)
            sensitivity = plus(semiring, sensitivity, plus(semiring, d_c, plus(semiring, not_a[pair], not_b[pair])))
    tally.rules[0] += lane_sum(straights) - start
    tally.rules[1] += lane_sum(inversions) - start
    if s:
        tally.source_null[s - 1] += null_weight * (lane_sum(nulls) - start)
    return lane_sum(sensitivity)


@helper(allocates=False)
def _count_leaves(semiring: SumProduct, chart: Chart, weights: Weights, s: int, t: int, tally: Tally) -> float:
    """Count the terminals over source words s to t - 1, and the null target words before them."""
    shape_index = chart.pair.shape_index[t - s]
    leaves, d_cells = in_column(chart, LEAVES, t - s - 1), scratch(chart, D_CELLS)
    target_null, null_counts = address(weights.target_null, 0), address(tally.target_null, 0)
    sensitivity = 0.0
    for v in range(1, chart.pair.m + 1):
        passed, total, first = 0.0, 0.0, v + 1 - len(shape_index)
        for u in range(v):
            gradient = passed + d_cells[gradient_place(u, v)]
            total += gradient
            passed = gradient * target_null[u]
            null_counts[u] += passed * leaves[place(u + 1, v)]
            if u >= first and shape_index[v - u] >= 0:
                k = shape_index[v - u]
                tally.terminals[k, s, u] += gradient * weights.terminals[k, s, u]
        sensitivity += total
    return sensitivity
