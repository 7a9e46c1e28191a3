"""The order of a short document's parts, from the scores of all its groups.

A short document has too few rare words for anchors, but every pair of its sentences can be scored. A search that may
jump within the target proposes parts. Each proposal is then scored as an order of the whole target, less a cost for
each cut, and the best one is kept. An order is given as its parts: rows of (first target sentence, one past the last).
"""

import math

import numpy as np

from itgtorch._numba.jit import kernel
from itgtorch.tools.documents.lattice import MOST

JUMP_COSTS = (2.0, 5.0, 10.0)  # in nats; each gives one proposal
CUT_COST = 3.0  # in nats, beside the logarithm of the number of places for a cut
CUT_REACH = 4  # sentences by which a proposed cut may move at a time
MOST_PARTS = 8
UNPAIRED = -2.5  # the score of a sentence with no counterpart, while jumps are allowed


@kernel()
def _path_with_jumps(table: np.ndarray, cost: float) -> np.ndarray:
    """The best path's groups as rows of (i, j, a, b), last first. A jump costs half for each cut that it makes."""
    n, m = table.shape[:2]
    best, came_from = np.full((n + 1, m + 1), -np.inf), np.zeros((n + 1, m + 1, 2), np.int64)
    best[0, 0] = 0.0
    for i in range(n + 1):
        for j in range(m + 1):
            for a in range(min(i, MOST) + 1):
                for b in range(min(j, MOST) + 1):
                    score = table[i - a, j - b, a - 1, b - 1] if a and b else UNPAIRED if a + b == 1 else -np.inf
                    if best[i - a, j - b] + score > best[i, j]:
                        best[i, j] = best[i - a, j - b] + score
                        came_from[i, j, 0], came_from[i, j, 1] = i - a, j - b
        leaving = best[i] - cost / 2
        leaving[0], leaving[m] = best[i, 0], best[i, m]
        origin = leaving.argmax()
        for j in range(m + 1):
            landed = leaving[origin] - (0.0 if j == 0 or j == m else cost / 2)
            if landed > best[i, j]:
                best[i, j], came_from[i, j, 0], came_from[i, j, 1] = landed, i, origin
    groups, count, i, j = np.zeros((n, 4), np.int64), 0, n, m
    while i:
        row, column = came_from[i, j, 0], came_from[i, j, 1]
        if row < i and column < j:
            groups[count, 0], groups[count, 1], groups[count, 2], groups[count, 3] = row, column, i - row, j - column
            count += 1
        i, j = row, column
    return groups[:count]


@kernel()
def _best_score(table: np.ndarray, alone: np.ndarray, parts: np.ndarray) -> float:
    """Of any monotone path, with the target in the order of `parts`. The states are those of the lattice."""
    n, m = table.shape[:2]
    best, place = np.full((m + 1, n + 1), -np.inf), 0
    source_alone, target_alone = -np.inf, np.full(n + 1, -np.inf)
    best[0, 0] = 0.0
    for i in range(1, n + 1):
        best[0, i] = alone[0, 0] + alone[0, 1] * (i - 1)
    for part in range(len(parts)):
        for j in range(parts[part, 0] + 1, parts[part, 1] + 1):
            place, source_alone = place + 1, -np.inf
            for i in range(n + 1):
                target_alone[i] = score = max(best[place - 1, i] + alone[1, 0], target_alone[i] + alone[1, 1])
                if i:
                    source_alone = max(best[place, i - 1] + alone[0, 0], source_alone + alone[0, 1])
                for a in range(1, min(i, MOST) + 1):
                    for b in range(1, min(j - parts[part, 0], MOST) + 1):
                        score = max(score, best[place - b, i - a] + table[i - a, j - b, a - 1, b - 1])
                best[place, i] = max(score, source_alone)
    return float(best[m, n])


def _proposal(table: np.ndarray, cost: float) -> list[int]:
    """The first target sentences of the parts, in the source's order. Of two that overlap, the stronger is kept."""
    i, j, a, b = _path_with_jumps(table, cost)[::-1].T
    gains, steps = table[i, j, a - 1, b - 1], j[1:] - (j + b)[:-1]
    runs = np.split(np.arange(len(i)), np.flatnonzero((steps < 0) | (steps > 1)) + 1)
    free, starts = np.ones(table.shape[1], bool), {}
    for run in sorted(runs, key=lambda run: -gains[run].sum())[:MOST_PARTS]:
        if 2 * len(own := run[free[j[run]]]) > len(run):
            starts[own[0]] = int(j[own[0]])
            free[j[own[0]] : (j + b)[own[-1]]] = False
    first = min(starts.values(), default=0)
    return [starts[group] * (starts[group] > first) for group in sorted(starts)] or [0]


def _parts(starts: list[int], size: int) -> np.ndarray:
    """Two that follow one another on both sides become one."""
    ends, parts = dict(zip(sorted(starts), [*sorted(starts)[1:], size], strict=True)), list[list[int]]()
    for start in starts:
        if parts and parts[-1][1] == start:
            parts[-1][1] = ends[start]
        else:
            parts.append([start, ends[start]])
    return np.array(parts)


def _neighbours(starts: list[int], size: int) -> list[list[int]]:
    """The orders in which one cut has moved, or one part is gone."""
    found = []
    for k, start in enumerate(starts if len(starts) > 1 else ()):
        rest = starts[:k] + starts[k + 1 :]
        found.append([each * (each > min(rest)) for each in rest])
        places = range(max(start - CUT_REACH, 1), min(start + CUT_REACH + 1, size)) if start else ()
        found += [[*rest[:k], place, *rest[k:]] for place in places if place not in starts]
    return found


def best_order(table: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """The target's sentences in the source's order. `table` is [i, j, a - 1, b - 1]; `alone` is as in the lattice."""
    size, known = table.shape[1], dict[bytes, float]()

    def score(starts: list[int]) -> float:
        parts = _parts(starts, size)
        if (key := parts.tobytes()) not in known:
            known[key] = _best_score(table, alone, parts) - (len(parts) - 1) * (CUT_COST + math.log(size))
        return known[key]

    found = [[0]]
    for cost in JUMP_COSTS:
        starts = _parts(_proposal(table, cost), size)[:, 0].tolist()
        while (better := max([starts, *_neighbours(starts, size)], key=score)) is not starts:
            starts = _parts(better, size)[:, 0].tolist()
        found.append(starts)
    return np.concatenate([np.arange(*part) for part in _parts(max(found, key=score), size)])
