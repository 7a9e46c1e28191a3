"""Sums over a dense chart in probability space, with a proof that the range of the floats sufficed.

Once the scores are scaled, a value seldom overflows, and one that does shows in the result. Nothing underflows,
because each sum starts from a small floor. That makes the computed Z a polynomial in the floor with non-negative
coefficients and the true Z as its constant term, so the excess is at most floor · dZ/dfloor: the floor times the sum
of the outside values. In the same way the floors of the outside pass add to a count at most the floor times the sum
of the inside values. A pair is accepted only if both are below the rounding error.
"""

import math

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import SumProduct, address
from itgtorch.chart.backends.cpu.inside import PairInputs, inside
from itgtorch.chart.backends.cpu.leaves import Masses
from itgtorch.chart.backends.cpu.matrices import TiledChart, in_plane, seen
from itgtorch.chart.backends.cpu.outside import outside, sum_roots
from itgtorch.chart.backends.cpu.rules import RuleScores
from itgtorch.chart.backends.cpu.tiles import load_tile, tile_sum
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.backends.cpu.weights import Range, Scaled
from itgtorch.chart.host.pair import Tally, fill

FLOORS_A_CELL = 8  # for each word: no inside or outside value takes in more floors than this


@helper()
def scaled_sum(
    chart: TiledChart,
    inputs: PairInputs,
    scaled: Scaled,
    log_unlinked: float,
    limits: Range,
    out: Tally,
    rules: tuple[RuleScores, RuleScores],
    b: int,
) -> float:
    """log Z, or NaN if `limits` are too narrow to be sure of it.

    If `out` has a draw, pair b's counts go there, or their tangents if the chart has those. `rules` are its rules'.
    """
    program, _, weights, rates, weighing, _ = inputs
    n, m, floor, components = chart.n, chart.m, limits.floor, chart.room.components
    semiring, need_counts = SumProduct(floor, 0.0, 1.0), len(out.terminals) > 0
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
    log_unit = scaled.source_scale[n] - scaled.source_scale[0] + scaled.target_scale[m] - scaled.bonus
    log_linked = math.log(linked) + log_unit
    log_partition = max(log_linked, log_unlinked) + math.log1p(math.exp(-abs(log_linked - log_unlinked)))
    to_posterior, unlinked = math.exp(log_unit - log_partition), math.exp(log_unlinked - log_partition)
    if not abs(log_partition) + to_posterior < np.inf:
        return np.nan

    # Where the ceiling bounds every outside value, that mostly settles the matter without an outside pass.
    floors = FLOORS_A_CELL * floor * (n + m) * to_posterior
    bounded = program.unambiguous and not (weighing.scores[0].t_step or weighing.scores[1].t_step)
    if bounded and not need_counts and floors * math.exp(limits.log_ceiling) * (n * m) ** 2 <= limits.tolerance:
        return log_partition

    mean_rate = 0.0
    if components > 1:
        mean_rate = tangent * to_posterior + unlinked * rates.unlinked
        unlinked *= rates.unlinked - mean_rate
    fill(masses.terminals, 0.0)
    fill(masses.source_run, 0.0)
    fill(masses.target_run, 0.0)
    fill(masses.rules, 0.0)
    doubtful = to_posterior * outside(semiring, chart, inputs, mean_rate, masses, rules, to_posterior * need_counts)
    noise = floors * tile_sum(load_tile(seen(chart)))
    doubtful += _normalise(masses.terminals, weights.terminals, floor, to_posterior, noise)
    doubtful += _normalise(masses.source_run, weights.source_run, floor, to_posterior, noise)
    doubtful += _normalise(masses.target_run, weights.target_run, floor, to_posterior, noise)
    doubtful += _normalise(masses.rules, weighing.by_source, floor, to_posterior, noise)
    if not noise + doubtful <= limits.tolerance:
        return np.nan
    if need_counts:
        _store(masses, unlinked, noise, out, rules, b)
    return log_partition


@helper(allocates=False)
def _normalise(masses: np.ndarray, weights: np.ndarray, floor: float, factor: float, noise: float) -> float:
    """Scale the masses to posteriors, and zero those within `noise` of it, as an impossible part's are.

    Returns the posterior mass of the weights that were rounded up to the floor, all of which may be false.
    """
    doubtful, weight = 0.0, address(weights, 0)
    for component in range(len(masses)):
        mass = address(masses, component * weights.size)
        for index in range(weights.size):
            count = mass[index] * factor
            if count and not weight[index] > floor:
                doubtful += abs(count)
            mass[index] = count if abs(count) > noise and weight[index] > floor else 0.0
    return doubtful


@helper(allocates=False)
def _store(
    masses: Masses, unlinked: float, noise: float, out: Tally, rules: tuple[RuleScores, RuleScores], b: int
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
def take_logarithms(chart: TiledChart, scaled: Scaled) -> None:
    """Turn the operands' values into log inside sums."""
    for t in range(1, chart.n + 1):
        for s in range(t):
            source = scaled.source_scale[t] - scaled.source_scale[s] - scaled.bonus
            for operand in range(chart.room.operands):
                matrix = in_plane(chart, operand, s, t)
                for v in range(1, chart.m + 1):
                    for u in range(v):
                        at, scale = matrix + place(u, v), source + scaled.target_scale[v] - scaled.target_scale[u]
                        chart.cells[at] = math.log(chart.cells[at]) + scale
