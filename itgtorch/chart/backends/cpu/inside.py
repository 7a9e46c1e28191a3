"""The inside pass of a folded schedule, in probabilities or Viterbi scores. Each name below is a matrix over [u, v].

straight join(s,t) = Σ_split left(s,split) @ right(split,t)
inverted join(s,t) = Σ_split right(split,t) @ left(s,split)
operand(s,t)       = Σ its joins' rule(s,t) · join(s,t)  +  its leaf(s,t)
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import address, advanced
from itgtorch.chart.backends.cpu.leaves import fill_leaves, fill_strips
from itgtorch.chart.backends.cpu.matrices import TiledChart, in_plane, part_at, start_sum
from itgtorch.chart.backends.cpu.mixtures import GRAMMAR, mix, mixture_of, set_weight
from itgtorch.chart.backends.cpu.rules import RuleWeights, matrix_weight, rule_for, weigh_cells
from itgtorch.chart.backends.cpu.strips import Strips
from itgtorch.chart.backends.cpu.triangles import multiply
from itgtorch.chart.host.pair import Pair
from itgtorch.chart.schedule.table import INVERTED, LEFT, PART_COLUMNS, RIGHT, Table


class Program(NamedTuple):
    """The grammar's table, and what these kernels derive from it."""

    table: Table
    strips: Strips
    gradient_planes: np.ndarray  # by operand; ~column for one that is never a left child, and so needs only a column


class PairInputs(NamedTuple):
    """All that the passes read of one pair."""

    program: Program
    weights: Pair
    rates: Pair  # read only for a second derivative
    rule_weights: RuleWeights
    jobs: np.ndarray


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
    mixture, operands, parts = mixture_of(chart, GRAMMAR), chart.layout.operands, chart.layout.parts
    planes = operands + chart.layout.sums
    by_span = rule_weights.scores[0].t_step or rule_weights.scores[1].t_step
    fill_strips(semiring, chart, strips, weights, rates)
    for t in range(1, chart.n + 1):
        fill_leaves(semiring, chart, strips, weights, rates, t)
        for operand in range(operands):
            mixture.targets[operand] = in_plane(chart, operand, 0, t)
        for part in range(parts):
            mixture.sources[part] = part_at(chart, part, 0, t)
        for s in range(t - 1, -1, -1):
            if chart.stop[0]:
                return
            for part in range(table.joins):
                mixture.sources[part] = part_at(chart, part, s, t) - s * chart.step
                start_sum(chart, part_at(chart, part, s, t))
            for split in range(s + 1, t):
                for part in range(table.joins):  # the first fetches the next left child, and the others the next span
                    join, out = join_row(table, part), mixture.sources[part] + s * chart.step
                    ahead = (
                        in_plane(chart, min(split - s, planes) - 1, s - 1, t)
                        if part
                        else in_plane(chart, join[LEFT], s, split + 1)
                    )
                    _add_split(semiring, chart, jobs, join, s, split, t, out, ahead)
            for part in range(table.joins if by_span else 0):
                if rule_for(rule_weights.scores, join_row(table, part)).v_step:
                    weigh_cells(semiring, chart, rule_weights, join_row(table, part), s, t, part_at(chart, part, s, t))
            if by_span or t == 1:
                _weigh_parts(semiring, chart, table, rule_weights, s, t)
            mix(semiring, chart, mixture, operands, parts, s)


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
            advanced(cells, first + of_first),
            advanced(cells, second + of_second),
            advanced(cells, out + of_out),
            advanced(cells, ahead + of_out),
        )


@helper(allocates=False, inline=True)
def _weigh_parts(semiring: Any, chart: TiledChart, table: Table, rule_weights: RuleWeights, s: int, t: int) -> None:
    """Set the weight with which each operand has each part."""
    for part in range(chart.layout.parts):
        weight, rate = semiring.one, 0.0
        if part < table.joins:
            weight, rate = matrix_weight(semiring, chart, rule_weights, join_row(table, part), s, t)
        for operand in range(chart.layout.operands):
            repeats = table.members[operand, part]
            own = weight * repeats if semiring.zero == 0 else weight if repeats else semiring.zero
            set_weight(mixture_of(chart, GRAMMAR), operand * chart.layout.parts + part, own, rate)
