"""Cheap guesses at a pair's links, made without the chart, to tell where it can be cut."""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch.chart.host.pair import NEVER, Pair, fill, unpack
from itgtorch.chart.pruning.matching import Matching, match

DIAGONAL_REACH = 30.0  # words. It gives flat scores a shape, and barely touches a short pair or a confident link.


@helper(allocates=False, inline=True)
def _odds(regret: float) -> float:
    """About exp(-regret), in arithmetic that vectorises."""
    value = min(max(1.0 - regret / 32, 0.0), 1.0)
    for _ in range(5):
        value *= value
    return value


@helper()
def _surplus_sums(pair: Pair, matching: Matching) -> np.ndarray:
    """[t, v]: the positive surpluses before source boundary t and target boundary v."""
    sums = np.empty((pair.n + 1, pair.m + 1), np.float64)
    fill(sums, 0.0)
    for option in range(len(matching.terminals)):
        if matching.surplus[option] > 0.0:
            s, t, u, v = unpack(matching.terminals[option])
            for i in range(s, t):
                for j in range(u, v):
                    sums[i + 1, j + 1] += matching.surplus[option] / ((t - s) * (v - u))
    for i in range(pair.n):
        row = 0.0
        for j in range(pair.m):
            row += sums[i + 1, j + 1]
            sums[i + 1, j + 1] = sums[i, j + 1] + row
    return sums


@helper()
def link_probabilities(pair: Pair, rule: float, out: np.ndarray) -> None:
    """Guess each link's posterior, alone or in a block.

    A terminal's words could earn their prices and the positive surpluses that touch them. What its score falls short
    of that is its *regret*: how much worse the best matching gets by using it. Its odds are exp(-regret).
    """
    n, m, matching = pair.n, pair.m, match(pair, rule)
    both = _surplus_sums(pair, matching)
    source, target = np.empty(n + 1, np.float64), np.empty(m + 1, np.float64)
    source_total, target_total = np.empty(n, np.float64), np.empty(m, np.float64)
    source[0] = target[0] = 0.0
    for i in range(n):
        worth = matching.prices[i] + both[i + 1, m] - both[i, m]
        source[i + 1], source_total[i] = source[i] + worth, _odds(worth - pair.source_run[i, i + 1]) + 1e-9
    for j in range(m):
        worth = matching.prices[n + j] + both[n, j + 1] - both[n, j]
        target[j + 1], target_total[j] = target[j] + worth, _odds(worth - pair.target_run[j, j + 1])

    fill(out, 0.0)
    odds, slope = np.empty(m, np.float64), m / n
    for k in range(len(pair.shapes)):
        height, width = pair.shapes[k, 0], np.uint64(pair.shapes[k, 1])
        places = np.uint64(max(m - pair.shapes[k, 1] + 1, 0))
        for s in range(n - height + 1):
            t = np.uint64(s + height)
            worth = source[t] - source[s] - matching.bonus
            for u in range(places):
                twice = both[t, u + width] - both[t, u] - both[s, u + width] + both[s, u]
                regret = worth + target[u + width] - target[u] - twice - pair.terminals[k, s, u]
                odds[u] = _odds(regret)
            for i in range(s, s + height):
                for j in range(width):
                    for u in range(places):
                        out[np.uint64(i), u + j] += odds[u]
            total = 0.0
            for u in range(places):
                total += odds[u]
            for i in range(s, s + height):
                source_total[i] += total
            for j in range(width):
                for u in range(places):
                    target_total[u + j] += odds[u]
    for i in range(n):
        for j in range(m):
            distance = (j - i * slope) / DIAGONAL_REACH
            share = min(out[i, j] / max(source_total[i], target_total[j]), 1.0)
            out[i, j] = share / (1.0 + distance * distance * max(1.0 - 4.0 * share, 0.0))


@helper()
def best_monotone(pair: Pair, straight: float, out: np.ndarray, mark: float) -> float:
    """`mark` in `out` the links of the best derivation with no inverted rule, and return about its score."""
    n, m, shapes = pair.n, pair.m, pair.shapes
    best = np.empty((n + 1, m + 1), np.float64)
    last = np.empty((n + 1, m + 1), np.int8)  # a shape, or a null source word (-1) or target word (-2)
    for t in range(n + 1):
        for v in range(m + 1):
            score, step = 0.0 if t + v == 0 else NEVER, -2
            if t:
                score, step = best[t - 1, v] + pair.source_run[t - 1, t], -1
            if v and best[t, v - 1] + pair.target_run[v - 1, v] > score:
                score, step = best[t, v - 1] + pair.target_run[v - 1, v], -2
            for k in range(len(shapes)):
                s, u = t - shapes[k, 0], v - shapes[k, 1]
                if s >= 0 and u >= 0 and best[s, u] + pair.terminals[k, s, u] + straight > score:
                    score, step = best[s, u] + pair.terminals[k, s, u] + straight, k
            best[t, v], last[t, v] = score, step
    fill(out, 0.0)
    t, v = n, m
    while t and v:
        step = last[t, v]
        if step < 0:
            t, v = t - (step == -1), v - (step == -2)
        else:
            for i in range(t - shapes[step, 0], t):
                for j in range(v - shapes[step, 1], v):
                    out[i, j] = mark
            t, v = t - shapes[step, 0], v - shapes[step, 1]
    return best[n, m]
