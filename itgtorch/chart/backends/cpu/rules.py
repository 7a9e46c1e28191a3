"""A rule's score at a span: as one weight for a whole matrix, or as one for each of its cells."""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import address, advanced, multiply_add
from itgtorch.chart.backends.cpu.matrices import TiledChart, magnitude_sum
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.backends.cpu.weights import to_weights
from itgtorch.chart.host.pair import ScoreArrays
from itgtorch.chart.schedule.table import CLOSES, INVERTED, OPENS


class RuleScores(NamedTuple):
    """One pair's scores of one rule, or their rates or counts. A step is 0 along a span on which they do not depend."""

    values: Any
    s_step: int
    t_step: int
    u_step: int
    v_step: int


@helper(allocates=False, inline=True)
def rules_of(batch: Any, b: int) -> tuple[RuleScores, RuleScores]:
    """Of `ScoreArrays`, or of a `CountArrays` whose first draw is meant."""
    n, m = batch.terminals.shape[-2:]
    return _rule(batch.straight, b, n, m), _rule(batch.inverted, b, n, m)


@helper(allocates=False)
def _rule(values: np.ndarray, b: int, n: int, m: int) -> RuleScores:
    sources, targets = values.shape[-2:]
    t_step, v_step = targets * (sources > 1), int(targets > 1)
    return RuleScores(address(values, b * sources * targets), (n + 1) * t_step, t_step, (m + 1) * v_step, v_step)


@helper(allocates=False, inline=True)
def rule_place(rule: RuleScores, join: Any, n: int, m: int, s: int, t: int, u: int, v: int) -> int:
    """`join` points at a row of `parts`. One that held a sentinel has the score of the span to that end."""
    start, end = s * rule.s_step + u * rule.u_step, t * rule.t_step + v * rule.v_step
    return (0 if join[OPENS] else start) + (n * rule.t_step + m * rule.v_step if join[CLOSES] else end)


@helper(allocates=False, inline=True)
def rule_for(rules: tuple[RuleScores, RuleScores], join: Any) -> RuleScores:
    return rules[1] if join[INVERTED] else rules[0]


class RuleWeights(NamedTuple):
    """What turns the rules' scores into weights."""

    scores: tuple[RuleScores, RuleScores]
    rates: tuple[RuleScores, RuleScores]  # read only for a second derivative
    by_source: np.ndarray  # [rule, s, t]: the weights of a rule that does not depend on the target span
    by_target: np.ndarray  # room for those of one source span, where it does


@helper()
def rule_weights_of(semiring: Any, batch: ScoreArrays, direction: ScoreArrays, b: int) -> RuleWeights:
    n, m, scores = batch.source_lengths[b], batch.target_lengths[b], rules_of(batch, b)
    weights = np.empty(2 * (n + 1) * (n + 1), np.float64)
    for which in range(2):
        rule = scores[which]
        own = weights[which * (n + 1) * (n + 1) :][: (n + 1) * (n + 1) if rule.t_step else 1]
        for at in range(len(own)):
            own[at] = rule.values[at // (n + 1) * rule.s_step + at % (n + 1) * rule.t_step]
        _lift(semiring, own)
    by_target = np.empty(m * (m + 1) // 2, np.float64)
    return RuleWeights(scores, rules_of(direction, b), weights.reshape((2, n + 1, n + 1)), by_target)


@helper(allocates=False, inline=True)
def _lift(semiring: Any, scores: np.ndarray) -> None:
    if semiring.zero == 0.0:
        to_weights(scores, semiring.floor)


@helper(allocates=False, inline=True)
def source_span(rule: RuleScores, join: Any, n: int, s: int, t: int) -> tuple[int, int]:
    """Where a rule that is weighed by the matrix has its weight in `by_source`, and its mass."""
    return (0 if join[OPENS] or not rule.t_step else s), (0 if not rule.t_step else n if join[CLOSES] else t)


@helper(allocates=False, inline=True)
def matrix_weight(
    semiring: Any, chart: TiledChart, rule_weights: RuleWeights, join: Any, s: int, t: int
) -> tuple[float, float]:
    """A join's weight and rate at a source span: one and 0 if its cells are weighed one by one."""
    rule, rates = rule_for(rule_weights.scores, join), rule_for(rule_weights.rates, join)
    if rule.v_step:
        return semiring.one, 0.0
    start, end = source_span(rule, join, chart.n, s, t)
    rate = rates.values[start * rates.s_step + end * rates.t_step] if chart.layout.components > 1 else 0.0
    return rule_weights.by_source[join[INVERTED], start, end], np.float64(rate)


@helper(allocates=False)
def _cell_weights(semiring: Any, chart: TiledChart, rule_weights: RuleWeights, join: Any, s: int, t: int) -> Any:
    """In the order of u and then v."""
    rule, weights, cell = rule_for(rule_weights.scores, join), address(rule_weights.by_target, 0), 0
    for u in range(chart.m):
        row = advanced(rule.values, rule_place(rule, join, chart.n, chart.m, s, t, u, u + 1))
        for v in range(chart.m - u):
            weights[cell + v] = row[0 if join[CLOSES] else v]
        cell += chart.m - u
    _lift(semiring, rule_weights.by_target)
    return weights


@helper(allocates=False)
def weigh_cells(
    semiring: Any, chart: TiledChart, rule_weights: RuleWeights, join: Any, s: int, t: int, matrix: int
) -> None:
    """Multiply a join's sum by its weights, in place."""
    weights, rates = _cell_weights(semiring, chart, rule_weights, join, s, t), rule_for(rule_weights.rates, join)
    values, size, cell, sizes = advanced(chart.cells, matrix), chart.size, 0, 0.0
    for u in range(chart.m):
        for v in range(u + 1, chart.m + 1):
            at, weight, cell = place(u, v), weights[cell], cell + 1
            value = np.float64(values[at])
            values[at], sizes = multiply_add(semiring, weight, value, semiring.floor), sizes + value
            if chart.layout.components > 1:
                rate, tangent = rates.values[rule_place(rates, join, chart.n, chart.m, s, t, u, v)], values[at + size]
                values[at + size], sizes = weight * (tangent + rate * value) + semiring.floor, sizes + abs(tangent)
    magnitude_sum(chart)[0] += sizes


@helper(allocates=False)
def count_cells(
    semiring: Any,
    chart: TiledChart,
    rule_weights: RuleWeights,
    join: Any,
    s: int,
    t: int,
    matrix: int,
    gradient: int,
    out: RuleScores,
    factor: float,
) -> float:
    """Add each cell's mass times `factor` to `out`, and turn the weighted sum's gradient into the plain sum's.

    Returns the mass of the weights that were rounded up to the floor.
    """
    weights, rates = _cell_weights(semiring, chart, rule_weights, join, s, t), rule_for(rule_weights.rates, join)
    values, gradients = advanced(chart.cells, matrix), advanced(chart.cells, gradient)
    size, floor, cell, sizes, floored = chart.size, semiring.floor, 0, 0.0, 0.0
    for u in range(chart.m):
        first = rule_place(rates, join, chart.n, chart.m, s, t, u, 0)
        for v in range(u + 1, chart.m + 1):
            at, weight, cell = place(u, v), weights[cell], cell + 1
            above, where = np.float64(gradients[at]), first if join[CLOSES] else first + v
            count = mass = above * values[at]
            gradients[at], sizes = weight * above + floor, sizes + weight * above
            if chart.layout.components > 1:
                count = above * values[at + size] + np.float64(gradients[at + size]) * values[at]
                tangent = weight * (gradients[at + size] + rates.values[where] * above)
                gradients[at + size], sizes = tangent + floor, sizes + abs(tangent)
            if weight <= floor:
                floored += mass + abs(count) if weight else 0.0
            elif factor:
                out.values[where] += count * factor
    magnitude_sum(chart)[0] += sizes
    return floored
