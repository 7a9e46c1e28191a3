"""The inside pass of a folded schedule, in probabilities or Viterbi scores. Each name below is a matrix over [u, v].

straight join(s,t) = Σ_split left(s,split) @ right(split,t)
inverted join(s,t) = Σ_split right(split,t) @ left(s,split)
operand(s,t)       = Σ its joins' rule(s,t) · join(s,t)  +  its leaf(s,t)
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import address, advanced
from itgtorch.chart.backends.cpu.leaves import fill_leaf, fill_strips
from itgtorch.chart.backends.cpu.matrices import (
    MASK,
    TiledChart,
    add_up,
    fill_matrices,
    in_plane,
    part_at,
    scratch,
    set_term,
)
from itgtorch.chart.backends.cpu.rules import RuleWeights, matrix_weight, rule_for, weigh_cells
from itgtorch.chart.backends.cpu.strips import Strips
from itgtorch.chart.backends.cpu.triangles import Jobs, multiply
from itgtorch.chart.host.pair import Pair
from itgtorch.chart.schedule.table import INVERTED, LEFT, PART_COLUMNS, RIGHT, Table


class Program(NamedTuple):
    """The grammar's table, and what these kernels derive from it."""

    table: Table
    strips: Strips
    gradient_planes: (
        np.ndarray
    )  # by operand. Negative for one that is never a left child: a column holds its gradients.


class PairInputs(NamedTuple):
    """All that the passes read of one pair."""

    program: Program
    weights: Pair
    rates: Pair  # read only for a second derivative
    rule_weights: RuleWeights
    jobs: Jobs


@helper(allocates=False, inline=True)
def join_row(table: Table, join: int) -> Any:
    return address(table.parts, join * PART_COLUMNS)


@helper(allocates=False, inline=True)
def product_terms(chart: TiledChart) -> range:
    """A product with a tangent is three: see `term_offsets`."""
    return range(2 * chart.layout.components - 1)


@helper(allocates=False, inline=True)
def term_offsets(chart: TiledChart, term: int) -> tuple[int, int, int]:
    """The components of a product and of its factors: x y, and then x' y and x y' for the tangent."""
    return chart.size * (term > 0), chart.size * (term == 1), chart.size * (term == 2)


@helper(allocates=False)
def inside(semiring: Any, chart: TiledChart, inputs: PairInputs) -> None:
    (table, strips, _), weights, rates, rule_weights, jobs = inputs
    joins, mask, planes = table.joins, scratch(chart, MASK), chart.layout.operands + chart.layout.sums
    fill_strips(semiring, chart, strips, weights, rates)
    for t in range(1, chart.n + 1):
        for s in range(t - 1, -1, -1):
            if chart.stop[0]:
                return
            for part in range(joins):
                fill_matrices(chart, part_at(chart, part, s, t), np.int64(1), semiring.floor)
            for split in range(s + 1, t):
                for part in range(joins):  # the first fetches the next left child, and the others the next span
                    join, out = join_row(table, part), part_at(chart, part, s, t)
                    ahead = (
                        in_plane(chart, min(split - s, planes) - 1, s - 1, t)
                        if part
                        else in_plane(chart, join[LEFT], s, split + 1)
                    )
                    _add_split(semiring, chart, jobs.multiply, join, s, split, t, out, ahead)
            for part in range(joins):
                if rule_for(rule_weights.scores, join_row(table, part)).v_step:
                    weigh_cells(semiring, chart, rule_weights, join_row(table, part), s, t, part_at(chart, part, s, t))
            for part in range(joins, chart.layout.parts):
                fill_leaf(semiring, chart, strips, weights, rates, part - joins, s, t)
            for operand in range(chart.layout.operands):
                terms = 0
                for part in range(chart.layout.parts):
                    weight, rate, repeats = semiring.one, 0.0, table.members[operand, part]
                    if repeats and part < joins:
                        weight, rate = matrix_weight(semiring, chart, rule_weights, join_row(table, part), s, t)
                    if repeats:
                        weight *= repeats if semiring.zero == 0 else 1
                        set_term(chart, terms, part_at(chart, part, s, t), weight, rate)
                        terms += 1
                add_up(semiring, chart, in_plane(chart, operand, s, t), terms, mask)


@helper(allocates=False, inline=True)
def _add_split(
    semiring: Any, chart: TiledChart, jobs: np.ndarray, join: Any, s: int, split: int, t: int, out: int, ahead: int
) -> None:
    cells = chart.cells
    left, right = in_plane(chart, join[LEFT], s, split), in_plane(chart, join[RIGHT], split, t)
    first, second = (right, left) if join[INVERTED] else (left, right)
    for term in product_terms(chart):
        of_out, of_first, of_second = term_offsets(chart, term)
        multiply(
            semiring,
            jobs,
            advanced(cells, out + of_out),
            advanced(cells, first + of_first),
            advanced(cells, second + of_second),
            advanced(cells, ahead + of_out),
        )
