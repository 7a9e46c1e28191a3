"""The outside pass over a dense chart of probabilities: the inside pass, differentiated by hand."""

from typing import Any

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.inside import (
    BLOCK_SCRATCH,
    FLOORS,
    INSIDE_PLANES,
    LEAVES,
    SCRATCH,
    TERMINAL_CELLS,
    Chart,
    Weights,
    fill_matrices,
    fill_terminal_cells,
    in_block,
    in_column,
    in_plane,
    near_split,
    place,
    scratch,
)
from itgtorch.chart.kernels.pair import ANY, NOT_INVERTED, NOT_STRAIGHT, Tally
from itgtorch.chart.kernels.panels import left_gradient, right_gradient
from itgtorch.chart.kernels.simd import LANES, SumProduct, address, lane_sum, load, multiply_add, plus, splat, store

# The gradient of a product's left operand comes out flipped, so X, which stands on either side, has two planes.
MASK, LEFT_X, LEFT_A_OR_C = range(1, 4)  # scratch
D_STRAIGHT, D_INVERTED, D_STRAIGHT_FLIPPED, D_INVERTED_FLIPPED = range(4)  # for each span of a block
D_B_OR_C, D_A_OR_C_FLIPPED, D_CELLS = range(2, 5)  # columns, the last of one matrix
D_X, D_X_FLIPPED = ANY + INSIDE_PLANES, ANY + INSIDE_PLANES + 1
OUTSIDE_PLANES = INSIDE_PLANES + 2


@helper(allocates=False)
def outside(semiring: SumProduct, chart: Chart, weights: Weights, prefixes: np.ndarray, tally: Tally) -> float:
    """Add to `tally` each weight times its derivative of Σ prefixes[t, v] · X(0, t)[0, v].

    Returns the sum of all inside and outside values, which is how far the floors can move the result.
    """
    n, m, layout, group = chart.pair.n, chart.pair.m, chart.layout, chart.group
    mask = scratch(chart, MASK)
    fill_matrices(chart, mask, SCRATCH - MASK + BLOCK_SCRATCH * group * group, semiring.zero)
    for element in range(len(layout.places)):
        mask[layout.places[element, 0]] = 1.0
    fill_matrices(chart, in_plane(chart, D_X, 0, 1), n * (n + 1), semiring.floor)

    sensitivity = 0.0
    for low in range(n - n % group, -1, -group):
        ends = range(max(low, 1), min(low + group, n + 1))
        for t in ends:
            fill_terminal_cells(semiring, chart, weights, t)
            fill_matrices(chart, in_column(chart, D_B_OR_C, 0, t), t, semiring.floor)
            fill_matrices(chart, in_column(chart, D_A_OR_C_FLIPPED, 0, t), t, semiring.floor)
            fill_matrices(chart, in_column(chart, D_CELLS, 0, t), 1, semiring.zero)
            for v in range(1, m + 1):
                in_plane(chart, D_X, 0, t)[place(chart, 0, v)] += prefixes[t, v]
        for first in range(0, low + 1, group):
            starts = range(first, min(first + group, n))
            for s in starts:
                for t in range(ends.stop - 1, max(ends.start - 1, s), -1):
                    sensitivity += _gather(semiring, chart, weights, s, t, tally)
                    if t - s < chart.pair.shape_index.shape[0]:
                        sensitivity += _count_leaves(semiring, chart, weights, s, t, tally)
                    if t - s > 1:
                        straight, inverted = in_block(chart, D_STRAIGHT, s, t), in_block(chart, D_INVERTED, s, t)
                        flipped = in_block(chart, D_STRAIGHT_FLIPPED, s, t), in_block(chart, D_INVERTED_FLIPPED, s, t)
                        _flip(chart, straight, flipped[0], inverted, flipped[1])
                    split = near_split(s + 1, starts, ends)
                    while split < t:
                        _push(semiring, chart, s, split, t)
                        split = near_split(split + 1, starts, ends)
            for split in range(starts.stop, ends.start):
                for s in starts:
                    for t in ends:
                        _push(semiring, chart, s, split, t)
    return sensitivity


@helper(allocates=False, inline=True)
def _push(semiring: SumProduct, chart: Chart, s: int, split: int, t: int) -> None:
    """Pass the gradients of the two sums of span (s, t) on to the children of one split."""
    right_tiles, left_tiles, offsets = chart.layout.right_tiles, chart.layout.left_tiles, chart.layout.offsets
    x = in_plane(chart, ANY, s, split)
    b_or_c, a_or_c = in_plane(chart, NOT_STRAIGHT, split, t), in_plane(chart, NOT_INVERTED, split, t)
    d_x, d_x_flipped = in_plane(chart, D_X, s, split), in_plane(chart, D_X_FLIPPED, s, split)
    d_b_or_c, d_a_or_c = in_column(chart, D_B_OR_C, split, t), in_column(chart, D_A_OR_C_FLIPPED, split, t)
    right_gradient(semiring, right_tiles, offsets, d_b_or_c, x, in_block(chart, D_STRAIGHT, s, t))
    left_gradient(semiring, left_tiles, offsets, d_x_flipped, b_or_c, in_block(chart, D_STRAIGHT_FLIPPED, s, t))
    right_gradient(semiring, right_tiles, offsets, d_x, a_or_c, in_block(chart, D_INVERTED, s, t))
    left_gradient(semiring, left_tiles, offsets, d_a_or_c, x, in_block(chart, D_INVERTED_FLIPPED, s, t))


@helper(allocates=False)
def _flip(chart: Chart, first: Any, first_out: Any, second: Any, second_out: Any) -> None:
    places = address(chart.layout.places, 0)
    for element in range(len(chart.layout.places)):
        here, there = places[2 * element], places[2 * element + 1]
        first_out[here], second_out[here] = first[there], second[there]


@helper(allocates=False)
def _gather(semiring: SumProduct, chart: Chart, weights: Weights, s: int, t: int, tally: Tally) -> float:
    """Turn what the parents of span (s, t) have sent it into the gradients of its two sums and of C."""
    left_x, left_a_or_c = scratch(chart, LEFT_X), scratch(chart, LEFT_A_OR_C)
    _flip(chart, in_plane(chart, D_X_FLIPPED, s, t), left_x, in_column(chart, D_A_OR_C_FLIPPED, s, t), left_a_or_c)
    right_x, right_b_or_c = in_plane(chart, D_X, s, t), in_column(chart, D_B_OR_C, s, t)
    b_or_c, a_or_c = in_plane(chart, NOT_STRAIGHT, s, t), in_plane(chart, NOT_INVERTED, s, t)
    cells, d_cells = in_column(chart, TERMINAL_CELLS, s, t), in_column(chart, D_CELLS, 0, t)
    d_straight, d_inverted = in_block(chart, D_STRAIGHT, s, t), in_block(chart, D_INVERTED, s, t)
    mask, floors = scratch(chart, MASK), scratch(chart, FLOORS)
    straight, inverted = splat(mask, weights.straight), splat(mask, weights.inverted)
    null_weight = weights.source_null[s - 1] if s else 0.0
    null = splat(mask, null_weight)

    # A straight rule has one B + C child and an inverted rule one A + C child, which is how they are counted.
    zero = straights = inversions = nulls = sensitivity = splat(mask, 0.0)
    for at in range(0, chart.layout.size, LANES):
        d_x = multiply_add(semiring, load(mask, at), load(right_x, at), load(left_x, at))
        d_not_a = multiply_add(semiring, load(mask, at), load(right_b_or_c, at), zero)
        d_not_b, d_longer = load(left_a_or_c, at), load(d_cells, at)
        d_a, d_b = plus(semiring, d_x, d_not_b), plus(semiring, d_x, d_not_a)
        d_c = multiply_add(semiring, null, d_longer, plus(semiring, d_a, d_not_a))
        store(d_straight, at, multiply_add(semiring, straight, d_a, load(floors, at)))
        store(d_inverted, at, multiply_add(semiring, inverted, d_b, load(floors, at)))
        store(d_cells, at, d_c)
        not_a, not_b = load(b_or_c, at), load(a_or_c, at)
        straights = multiply_add(semiring, not_a, d_not_a, straights)
        inversions = multiply_add(semiring, not_b, d_not_b, inversions)
        nulls = multiply_add(semiring, load(cells, at), d_longer, nulls)
        sensitivity = plus(semiring, sensitivity, plus(semiring, d_c, plus(semiring, not_a, not_b)))
    tally.rules[0] += lane_sum(straights)
    tally.rules[1] += lane_sum(inversions)
    if s:
        tally.source_null[s - 1] += null_weight * lane_sum(nulls)
    return lane_sum(sensitivity)


@helper(allocates=False)
def _count_leaves(semiring: SumProduct, chart: Chart, weights: Weights, s: int, t: int, tally: Tally) -> float:
    """Count the terminals over source words s to t - 1, and the null target words before them."""
    shape_index = chart.pair.shape_index
    leaves, d_cells = in_column(chart, LEAVES, t - s - 1, t), in_column(chart, D_CELLS, 0, t)
    target_null, null_counts = address(weights.target_null, 0), address(tally.target_null, 0)
    sensitivity = 0.0
    for v in range(1, chart.pair.m + 1):
        passed, top = 0.0, place(chart, 0, v)
        for u in range(v):
            gradient = passed + d_cells[top + u * LANES]
            sensitivity += gradient
            passed = gradient * target_null[u]
            if u + 1 < v:
                null_counts[u] += passed * leaves[top + (u + 1) * LANES]
            if v - u < shape_index.shape[1] and shape_index[t - s, v - u] >= 0:
                k = shape_index[t - s, v - u]
                tally.terminals[k, s, u] += gradient * weights.terminals[k, s, u]
    return sensitivity
