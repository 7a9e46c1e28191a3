"""Sums over a dense chart in probability space, with the bound on their error that `engine.precision` checks.

Each sum starts from a small floor, so that nothing underflows: arithmetic on subnormal numbers is slow.
"""

import math

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import SumProduct, address
from itgtorch.chart.backends.cpu.inside import PairInputs, inside
from itgtorch.chart.backends.cpu.leaves import Masses
from itgtorch.chart.backends.cpu.matrices import TiledChart, in_plane, magnitude_sum
from itgtorch.chart.backends.cpu.outside import outside, sum_roots
from itgtorch.chart.backends.cpu.rules import RuleScores
from itgtorch.chart.backends.cpu.tiles import group_sum, load_group
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.host.pair import CountArrays, fill

FLOORS_A_CELL = 8  # for each word: no inside or outside value takes in more floors than this


@helper()
def sum_pair(
    semiring: SumProduct,
    chart: TiledChart,
    inputs: PairInputs,
    log_unlinked: float,
    safe_total: float,
    out: CountArrays,
    rules: tuple[RuleScores, RuleScores],
    b: int,
) -> tuple[float, float]:
    """log Z and its error. If that passes `safe_total`, the outside pass is left out.

    If `out` has a draw, pair b's counts go there, or their tangents if the chart has those. `rules` are its rules'.
    """
    program, weights, rates, rule_weights, _ = inputs
    n, m, floor, components, need_counts = (
        chart.n,
        chart.m,
        semiring.floor,
        chart.layout.components,
        len(out.terminals) > 0,
    )
    inside(semiring, chart, inputs)
    masses = Masses(
        np.empty((components, len(weights.shapes), n, m), np.float64),
        np.empty((components, n + 1, n + 1), np.float64),
        np.empty((components, m + 1, m + 1), np.float64),
        np.empty((components, 2, n + 1, n + 1), np.float64),
    )
    linked = tangent = 0.0
    for t in range(1, n + 1):
        root = sum_roots(chart, program, weights, rates, t, masses, np.bool_(False), 0.0)
        linked, tangent = linked + root[0], tangent + root[1]
    log_linked = math.log(linked)
    log_partition = max(log_linked, log_unlinked) + math.log1p(math.exp(-abs(log_linked - log_unlinked)))
    to_posterior, unlinked = math.exp(-log_partition), math.exp(log_unlinked - log_partition)
    if not abs(log_partition) + to_posterior < np.inf:
        return log_partition, np.inf
    if log_partition >= safe_total:
        return log_partition, 0.0

    mean_rate = 0.0
    if components > 1:
        mean_rate = tangent * to_posterior + unlinked * rates.unlinked
        unlinked *= rates.unlinked - mean_rate
    fill(masses.terminals, 0.0)
    fill(masses.source_run, 0.0)
    fill(masses.target_run, 0.0)
    fill(masses.rules, 0.0)
    floored = to_posterior * outside(semiring, chart, inputs, mean_rate, masses, rules, to_posterior * need_counts)
    noise = FLOORS_A_CELL * floor * (n + m) * to_posterior * group_sum(load_group(magnitude_sum(chart)))
    floored += _normalise(masses.terminals, weights.terminals, floor, to_posterior, noise)
    floored += _normalise(masses.source_run, weights.source_run, floor, to_posterior, noise)
    floored += _normalise(masses.target_run, weights.target_run, floor, to_posterior, noise)
    floored += _normalise(masses.rules, rule_weights.by_source, floor, to_posterior, noise)
    if need_counts:
        _store(masses, unlinked, noise, out, rules, b)
    return log_partition, noise + floored


@helper(allocates=False)
def _normalise(masses: np.ndarray, weights: np.ndarray, floor: float, factor: float, noise: float) -> float:
    """Scale the masses to posteriors, and zero those within `noise` of it, as an impossible part's are.

    Returns the posterior mass of the weights that were rounded up to the floor, all of which may be false.
    """
    floored, weight = 0.0, address(weights, 0)
    for component in range(len(masses)):
        mass = address(masses, component * weights.size)
        for index in range(weights.size):
            count = mass[index] * factor
            if count and not weight[index] > floor:
                floored += abs(count)
            mass[index] = count if abs(count) > noise and weight[index] > floor else 0.0
    return floored


@helper(allocates=False)
def _store(
    masses: Masses, unlinked: float, noise: float, out: CountArrays, rules: tuple[RuleScores, RuleScores], b: int
) -> None:
    """Copy the last component into padded counts, taking off what rounding has added to a probability of 1."""
    components, shapes, n, m = masses.terminals.shape
    last, most = components - 1, 1.0 if components == 1 else np.inf
    for k in range(shapes):
        for i in range(n):
            for j in range(m):
                out.terminals[0, b, k, i, j] = min(masses.terminals[last, k, i, j], most)
    for runs, nulls in ((masses.source_run, out.source_null), (masses.target_run, out.target_null)):
        words = runs.shape[1] - 1
        for start in range(words):  # runs[start, word] becomes the mass of all runs from `start` that cover `word`
            covering = 0.0
            for end in range(words, start, -1):
                runs[last, start, end] = covering = covering + runs[last, start, end]
        for word in range(words):
            total = unlinked
            for start in range(word + 1):
                total += runs[last, start, word + 1]
            nulls[0, b, word] = min(total, most)
    for which in range(2):
        rule = rules[which]
        for s in range(n if rule.t_step else 1):
            for t in range(n + 1 if rule.t_step else 1):
                first = s * rule.s_step + t * rule.t_step
                if not rule.v_step:
                    rule.values[first] = masses.rules[last, which, s, t]
                elif s < t:
                    for at in range(first, first + m * rule.u_step):
                        rule.values[at] = rule.values[at] if abs(rule.values[at]) > noise else 0.0


@helper(allocates=False)
def take_logarithms(chart: TiledChart) -> None:
    """Turn the operands' values into log inside sums."""
    for t in range(1, chart.n + 1):
        for s in range(t):
            for operand in range(chart.layout.operands):
                matrix = in_plane(chart, operand, s, t)
                for v in range(1, chart.m + 1):
                    for u in range(v):
                        chart.cells[matrix + place(u, v)] = math.log(chart.cells[matrix + place(u, v)])
