"""The outside pass over a chart of probabilities: the inside pass with its table transposed, and the root."""

from typing import Any

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import SumProduct, advanced
from itgtorch.chart.backends.cpu.inside import PairInputs, Program, join_row, product_terms, term_offsets
from itgtorch.chart.backends.cpu.leaves import Masses, count_leaves, count_strips
from itgtorch.chart.backends.cpu.matrices import (
    TiledChart,
    fill_matrices,
    gradient_at,
    in_column,
    in_plane,
    lower_columns,
    part_at,
    part_gradient_at,
)
from itgtorch.chart.backends.cpu.mixtures import GRAMMAR, mix, mixture_of, set_weight, through_weight
from itgtorch.chart.backends.cpu.rules import RuleScores, count_cells, matrix_weight, rule_for, source_span
from itgtorch.chart.backends.cpu.triangles import left_gradient, place, right_gradient
from itgtorch.chart.host.pair import Pair
from itgtorch.chart.schedule.table import CLOSING_LEAF, INVERTED, LEFT, OPENING_LEAF, OPERAND, RIGHT


@helper(allocates=False)
def sum_roots(
    chart: TiledChart,
    program: Program,
    weights: Pair,
    rates: Pair,
    t: int,
    masses: Masses,
    seeding: bool,
    mean_rate: float,
) -> tuple[float, float]:
    """The part of Z, and of its tangent, in which the root's operand ends at source boundary t.

    When `seeding`, it also gives those operands their gradients and counts the nulls around them. With `mean_rate`
    taken off the tangents, they are those of the gradients of log Z.
    """
    n, m, cells, ways, dual = chart.n, chart.m, chart.cells, program.table.ways, chart.layout.components > 1
    total, total_tangent = 0.0, 0.0
    for root in range(len(program.table.roots) if n - t < ways.shape[1] else 0):
        opening, closing = program.table.roots[root, OPENING_LEAF], program.table.roots[root, CLOSING_LEAF]
        operand = program.table.roots[root, OPERAND]
        for s in range(min(t, ways.shape[2])):
            values = in_plane(chart, operand, s, t)
            gradient = gradient_at(chart, program.gradient_planes[operand], s, t)
            for u in range(min(m, ways.shape[4])):
                before = ways[opening, 0, s, 0, u] * weights.source_run[0, s] * weights.target_run[0, u]
                for v in range(max(u + 1, m + 1 - ways.shape[3]) if before else m + 1, m + 1):
                    weight = (
                        before * ways[closing, n - t, 0, m - v, 0] * weights.source_run[t, n] * weights.target_run[v, m]
                    )
                    mass, tangent, rate = weight * cells[values + place(u, v)], 0.0, 0.0
                    if dual:
                        rate = rates.source_run[0, s] + rates.target_run[0, u] - mean_rate
                        rate += rates.source_run[t, n] + rates.target_run[v, m]
                        tangent = mass * rate + weight * cells[values + chart.size + place(u, v)]
                    total, total_tangent = total + mass, total_tangent + tangent
                    for component in range(chart.layout.components if seeding else 0):
                        seed, own = (weight * rate, tangent) if component else (weight, mass)
                        cells[gradient + component * chart.size + place(u, v)] += seed
                        masses.source_run[component, 0, s] += own
                        masses.source_run[component, t, n] += own
                        masses.target_run[component, 0, u] += own
                        masses.target_run[component, v, m] += own
    return total, total_tangent


@helper(allocates=False)
def outside(
    semiring: SumProduct,
    chart: TiledChart,
    inputs: PairInputs,
    mean_rate: float,
    masses: Masses,
    out: tuple[RuleScores, RuleScores],
    factor: float,
) -> float:
    """Fill `masses`. A rule that is weighed cell by cell adds its masses times `factor` straight to `out`.

    Returns the mass of those weights, rounded up to the floor, that `masses` does not show.
    """
    program, weights, rates, rule_weights, jobs = inputs
    table, strips, planes = program
    n, layout, joins, floored = chart.n, chart.layout, table.joins, 0.0
    mixture = mixture_of(chart, GRAMMAR)
    fill_matrices(chart, in_column(chart, lower_columns(chart), 0), layout.strips * n, semiring.floor)
    fill_matrices(chart, gradient_at(chart, 0, 0, 1), layout.gradients * n * (n + 1) // 2, semiring.floor)
    for part in range(layout.parts):
        mixture.targets[part] = part_gradient_at(chart, part, 0)
        for operand in range(layout.operands):
            set_weight(mixture, part * layout.operands + operand, table.members[operand, part], 0.0)
    for t in range(n, 0, -1):
        for operand in range(layout.operands):
            mixture.sources[operand] = gradient_at(chart, planes[operand], 0, t)
            if planes[operand] < 0:
                fill_matrices(chart, mixture.sources[operand], t, semiring.floor)
        sum_roots(chart, program, weights, rates, t, masses, np.bool_(True), mean_rate)
        for s in range(t):
            if chart.stop[0]:
                return np.nan
            for start in range(s):  # the longer spans that have this one as a right child
                for part in range(joins):
                    _push(semiring, chart, jobs, planes, join_row(table, part), part, start, s, t)
            mix(semiring, chart, mixture, layout.parts, layout.operands, s)
            for part in range(joins):
                join = join_row(table, part)
                sums, gradient = part_at(chart, part, s, t), part_gradient_at(chart, part, s)
                rule = rule_for(rule_weights.scores, join)
                weight, rate = matrix_weight(semiring, chart, rule_weights, join, s, t)
                mass = through_weight(semiring, chart, gradient, sums, weight, rate)
                if t - s > 1 and rule.v_step:
                    counts = rule_for(out, join)
                    floored += count_cells(semiring, chart, rule_weights, join, s, t, sums, gradient, counts, factor)
                elif t - s > 1:
                    start, end = source_span(rule, join, n, s, t)
                    for component in range(layout.components):
                        masses.rules[component, join[INVERTED], start, end] += mass[component]
        floored += count_leaves(semiring, chart, strips, weights, rates, t, masses)
    count_strips(semiring, chart, strips, weights, rates, masses)
    return floored


@helper(allocates=False, inline=True)
def _push(
    semiring: SumProduct,
    chart: TiledChart,
    jobs: np.ndarray,
    planes: np.ndarray,
    join: Any,
    part: int,
    s: int,
    split: int,
    t: int,
) -> None:
    """Pass the gradient of a join's sum on to the two children of a split."""
    cells, step, gradient = chart.cells, chart.step, part_gradient_at(chart, part, s)
    left, right = in_plane(chart, join[LEFT], s, split), in_plane(chart, join[RIGHT], split, t)
    d_left = gradient_at(chart, planes[join[LEFT]], s, split)
    d_right = gradient_at(chart, planes[join[RIGHT]], split, t)
    first, second, d_first, d_second = (
        (right, left, d_right, d_left) if join[INVERTED] else (left, right, d_left, d_right)
    )
    # The first join fetches the next left child and its gradient, and the others what the right child will need.
    ahead, d_ahead = left + step, d_left + step
    if part:
        plane = chart.layout.operands + min(s, chart.layout.sums + chart.layout.gradients - 1)
        ahead, d_ahead = in_plane(chart, plane, split, t), gradient + step
    for term in product_terms(chart):
        of_out, of_child, of_parent = term_offsets(chart, term)
        parent = advanced(cells, gradient + of_parent)
        out, sibling = advanced(cells, d_second + of_out), advanced(cells, first + of_child)
        right_gradient(semiring, jobs, sibling, out, parent, advanced(cells, ahead + of_out))
        out, sibling = advanced(cells, d_first + of_out), advanced(cells, second + of_child)
        left_gradient(semiring, jobs, out, sibling, parent, advanced(cells, d_ahead + of_out))
