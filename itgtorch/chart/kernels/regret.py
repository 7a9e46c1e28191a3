"""The figure of merit of the pruned chart: how much worse than the best matching a cell forces a derivation to be.

The words of a box can earn at most their prices, and the positive surpluses of the terminals that touch the box,
whether the box holds or cuts them. A cell's *regret* is that bound less its Viterbi score.
"""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.matching import match
from itgtorch.chart.kernels.pair import Pair, box_of, fill


class Bounds(NamedTuple):
    """Sums over the words before each boundary."""

    source: np.ndarray  # prices and surpluses
    target: np.ndarray
    both: np.ndarray  # [t, v]: surpluses, which the other two both count
    bonus: float


class Neighbours(NamedTuple):
    """The least regret of a terminal beside a cell's corner that would let a derivation use the cell.

    LGFN chains to the left, so a straight cell is of use only if the chain that it starts ends as the child of an
    inverted rule: the last linked word before it, on one side, must link past it on the other. Most straight cells
    of real text fail this, which keeps the number of cells about linear. Inverted cells are the mirror image.
    """

    source_before_links_after: np.ndarray  # [s, v]
    target_before_links_after: np.ndarray  # [u, t]
    source_before_links_before: np.ndarray  # [s, u]
    target_after_links_after: np.ndarray  # [v, t]


@helper()
def make_bounds(pair: Pair) -> Bounds:
    n, m, matching = pair.n, pair.m, match(pair)
    source, target, both = (
        np.empty(n + 1, np.float64),
        np.empty(m + 1, np.float64),
        np.empty((n + 1, m + 1), np.float64),
    )
    fill(both, 0.0)
    for option in range(len(matching.terminals)):
        if matching.surplus[option] > 0.0:
            s, t, u, v = box_of(matching.terminals[option])
            for i in range(s, t):
                for j in range(u, v):
                    both[i + 1, j + 1] += matching.surplus[option] / ((t - s) * (v - u))
    source[0] = target[0] = 0.0
    for i in range(n):
        row = 0.0
        for j in range(m):
            row += both[i + 1, j + 1]
            both[i + 1, j + 1] = both[i, j + 1] + row
        source[i + 1] = source[i] + matching.prices[i] + row
    for j in range(m):
        target[j + 1] = target[j] + matching.prices[n + j] + both[n, j + 1] - both[n, j]
    return Bounds(source, target, both, matching.bonus)


@helper(allocates=False, inline=True)
def regret(bounds: Bounds, s: int, t: int, u: int, v: int, score: float) -> float:
    s, t, u, v = np.uint64(s), np.uint64(t), np.uint64(u), np.uint64(v)  # no check for negative indices
    source, target, both = bounds.source, bounds.target, bounds.both
    twice = both[t, v] - both[t, u] - both[s, v] + both[s, u]
    return source[t] - source[s] + target[v] - target[u] - twice - bounds.bonus - score


@helper(allocates=False, inline=True)
def straight_context(neighbours: Neighbours, s: int, t: int, u: int, v: int) -> float:
    s, t, u, v = np.uint64(s), np.uint64(t), np.uint64(u), np.uint64(v)
    return min(neighbours.source_before_links_after[s, v], neighbours.target_before_links_after[u, t])


@helper(allocates=False, inline=True)
def inverted_context(neighbours: Neighbours, s: int, t: int, u: int, v: int) -> float:
    s, t, u, v = np.uint64(s), np.uint64(t), np.uint64(u), np.uint64(v)
    return min(neighbours.source_before_links_before[s, u], neighbours.target_after_links_after[v, t])


@helper()
def make_neighbours(pair: Pair, bounds: Bounds, terminals: np.ndarray, regrets: np.ndarray) -> Neighbours:
    n, m = pair.n, pair.m
    by_source, by_target = np.empty((2, n + 1, m + 1), np.float64), np.empty((2, m + 1, n + 1), np.float64)
    fill(by_source, np.inf)
    fill(by_target, np.inf)
    source_after, source_before, target_before, target_after = by_source[0], by_source[1], by_target[0], by_target[1]
    for index in range(len(terminals)):
        s, t, u, v = box_of(terminals[index])
        cost = max(regrets[index], 0.0)
        _lower(source_after, t, 0, u + 1, cost)
        _lower(source_before, t, v, m + 1, cost)
        _lower(target_before, v, 0, s + 1, cost)
        _lower(target_after, u, 0, s + 1, cost)
    _lower(source_before, 0, 0, m + 1, 0.0)  # the first part of a derivation needs nothing before it
    for i in range(n):
        null = bounds.source[i + 1] - bounds.source[i] - pair.source_run[i, i + 1]
        _skip_word(source_after, i, i + 1, null)
        _skip_word(source_before, i, i + 1, null)
    for j in range(m):
        _skip_word(target_before, j, j + 1, bounds.target[j + 1] - bounds.target[j] - pair.target_run[j, j + 1])
    for j in range(m - 1, -1, -1):
        _skip_word(target_after, j + 1, j, bounds.target[j + 1] - bounds.target[j] - pair.target_run[j, j + 1])
    return Neighbours(source_after, target_before, source_before, target_after)


@helper(allocates=False)
def _lower(table: np.ndarray, row: int, start: int, end: int, cost: float) -> None:
    for column in range(np.uint64(start), np.uint64(end)):
        table[row, column] = min(table[row, column], cost)


@helper(allocates=False)
def _skip_word(table: np.ndarray, before: int, after: int, cost: float) -> None:
    for column in range(table.shape[1]):
        table[after, column] = min(table[after, column], table[before, column] + cost)
