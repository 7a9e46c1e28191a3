"""The terminals that a pruned chart is built from."""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.pair import NEVER, TERMINAL, Pair, box_of, pack, terminal_score
from itgtorch.chart.kernels.regret import Bounds, regret

DROPPED = np.inf


class Shortlist(NamedTuple):
    terminals: np.ndarray  # by source end
    regrets: np.ndarray
    spine: np.ndarray  # by source end: the terminals of the best monotone derivation, which is never pruned
    lost: bool


@helper()
def keep_lowest(costs: np.ndarray, room: int) -> None:
    """Set all but the `room` lowest costs to DROPPED. The earlier wins a tie."""
    pool, low, high = costs.copy(), 0, len(costs) - 1
    while low < high:  # Hoare's selection
        pivot, up, down = pool[room - 1], low, high
        while up <= down:
            while pool[up] < pivot:
                up += 1
            while pool[down] > pivot:
                down -= 1
            if up <= down:
                pool[up], pool[down] = pool[down], pool[up]
                up, down = up + 1, down - 1
        low, high = up if down < room - 1 else low, down if room - 1 < up else high
    cutoff, ties = pool[room - 1], room
    for cost in costs:
        ties -= cost < cutoff
    for index in range(len(costs)):
        ties -= costs[index] == cutoff
        if costs[index] > cutoff or (costs[index] == cutoff and ties < 0):
            costs[index] = DROPPED


@helper()
def best_monotone(pair: Pair, bonus: float) -> np.ndarray:
    """The terminal that ends at each source boundary, or 0, in the best derivation with no inverted rule."""
    n, m, shapes = pair.n, pair.m, pair.shapes
    rule = max(pair.straight, -1e30)
    best = np.empty((n + 1, m + 1), np.float64)
    for v in range(m + 1):
        best[0, v] = pair.target_run[0, v]
    for t in range(1, n + 1):
        for v in range(m + 1):
            best[t, v] = best[t - 1, v] + pair.source_run[t - 1, t]
        for k in range(len(shapes)):
            s, width = t - shapes[k, 0], shapes[k, 1]
            if s >= 0:
                row = best[t, width:]
                for u in range(len(row)):
                    row[u] = max(row[u], best[s, u] + (pair.terminals[k, s, u] + rule))
        for v in range(m):
            best[t, v + 1] = max(best[t, v + 1], best[t, v] + pair.target_run[v, v + 1])

    spine = np.empty(n + 1, np.int64)
    for t in range(n + 1):
        spine[t] = 0
    t, v = n, m
    while t and v and best[t, v] > NEVER:
        s, u = (t - 1, v) if best[t, v] == best[t - 1, v] + pair.source_run[t - 1, t] else (t, v - 1)
        for k in range(len(shapes) - 1, -1, -1):
            i, j = t - shapes[k, 0], v - shapes[k, 1]
            if i >= 0 and j >= 0 and best[t, v] == best[i, j] + (pair.terminals[k, i, j] + rule):
                s, u, spine[t] = i, j, pack(TERMINAL, i, t, j, v)
        t, v = s, u
    return spine


@helper()
def make_shortlist(pair: Pair, bounds: Bounds, beam: float, room: int, tune: np.ndarray) -> Shortlist:
    """For each source end, up to `room` terminals within `beam` of the best matching."""
    n, m, shapes = pair.n, pair.m, pair.shapes
    spine = best_monotone(pair, bounds.bonus)
    size = n * (room + 1) + len(shapes) * m
    terminals, regrets = np.empty(size, np.int64), np.empty(size, np.float64)
    count, lost = 0, False
    for t in range(1, n + 1):
        first = count
        for k in range(len(shapes)):
            s, width = t - shapes[k, 0], shapes[k, 1]
            for u in range(m - width + 1 if s >= 0 else 0):
                score = pair.terminals[k, s, u]
                cost = regret(bounds, s, t, u, u + width, score)
                if cost <= beam * tune[0] or (
                    cost <= beam * tune[1]
                    and score + bounds.bonus > pair.source_run[s, t] + pair.target_run[u, u + width]
                ):
                    # Among equals, those nearest the diagonal are the likeliest to fit together.
                    terminals[count], regrets[count] = (
                        pack(TERMINAL, s, t, u, u + width),
                        cost + 1e-9 * abs(u - s * m / n),
                    )
                    count += 1
                else:
                    lost |= score > NEVER
        if count - first > room:
            keep_lowest(regrets[first:count], room)
            lost = True
        last, count = count, first
        for index in range(first, last):
            if regrets[index] != DROPPED and terminals[index] != spine[t]:
                terminals[count], regrets[count] = terminals[index], regrets[index]
                count += 1
        if spine[t]:
            s, _, u, v = box_of(spine[t])
            terminals[count], regrets[count] = spine[t], regret(bounds, s, t, u, v, terminal_score(pair, spine[t]))
            count += 1
    return Shortlist(terminals[:count], regrets[:count], spine, lost)
