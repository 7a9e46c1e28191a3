"""Forcing the links of a glossary's terms in one sentence pair. Its tests have the plain twin.

An occurrence of a term is two numbers: its first word, and the one after its last.
"""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel

DECAY = 0.6  # of a link's weight as evidence for an occurrence, for each word between the two
REACH = 40  # words, beyond which that weight is under 1e-8
DIAGONAL = 0.1  # the cost of two occurrences at opposite ends of their sentences
TAKEN = 100.0  # the cost of an occurrence that another entry has linked elsewhere


@kernel()
def link_terms(
    probabilities: np.ndarray, forced: np.ndarray, entries: np.ndarray, occurrences: np.ndarray, threshold: float
) -> None:
    """Link each of `entries` in turn: set its links' `probabilities` to 1, and mark them in `forced`.

    An entry is four numbers: the range of `occurrences` that holds its source term, and the range for its target term.
    The occurrences are matched one to one. Every entry gets its best match, and the others unless they are taken.
    """
    forced_rows, forced_columns = np.zeros(forced.shape[0], np.bool_), np.zeros(forced.shape[1], np.bool_)
    for entry in entries:
        sources, targets = occurrences[entry[0] : entry[1]], occurrences[entry[2] : entry[3]]
        if len(sources) == len(targets) == 1:
            _link_box(probabilities, forced, forced_rows, forced_columns, sources[0], targets[0], threshold)
            continue
        costs = _costs(probabilities, sources, targets)
        is_taken = np.zeros(costs.shape, np.bool_)
        for row in range(len(sources)):
            for column in range(len(targets)):
                is_taken[row, column] = _is_taken(forced, forced_rows, forced_columns, sources[row], targets[column])
                costs[row, column] += TAKEN * is_taken[row, column]
        partners = _assignment(costs)
        for rank in range(min(len(sources), len(targets))):
            best = -1
            for row in range(len(sources)):
                if partners[row] >= 0 and (best < 0 or costs[row, partners[row]] < costs[best, partners[best]]):
                    best = row
            column, partners[best] = partners[best], -1
            if rank == 0 or not is_taken[best, column]:
                _link_box(probabilities, forced, forced_rows, forced_columns, sources[best], targets[column], threshold)


@helper()
def _costs(probabilities: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each two occurrences, minus the evidence that the links between them and around them give for their match."""
    n, m = probabilities.shape
    costs = np.zeros((len(sources), len(targets)))
    for row in range(len(sources)):
        top, bottom = sources[row, 0], sources[row, 1]
        nearby, weight = np.zeros(m), 1.0  # each target word's links to the words around this occurrence
        for distance in range(REACH):
            weight *= DECAY
            for i in (top - 1 - distance, bottom + distance):
                for j in range(m if 0 <= i < n else 0):
                    nearby[j] += weight * probabilities[i, j]
        for column in range(len(targets)):
            left, right = targets[column, 0], targets[column, 1]
            evidence, weight = 0.0, 1.0
            for i in range(top, bottom):
                for j in range(left, right):
                    evidence = probabilities[i, j] if probabilities[i, j] > evidence else evidence
            for distance in range(REACH):
                weight *= DECAY
                for j in (left - 1 - distance, right + distance):
                    evidence += weight * nearby[j] if 0 <= j < m else 0.0
            costs[row, column] = DIAGONAL * abs(top / n - left / m) - evidence
    return costs


@helper()
def _assignment(costs: np.ndarray) -> np.ndarray:
    """Each row's column, or -1, in the cheapest of the largest matchings: the Hungarian method by shortest paths."""
    is_turned = costs.shape[0] > costs.shape[1]
    n, m = (costs.shape[1], costs.shape[0]) if is_turned else costs.shape
    wide = np.zeros((n, m))
    for i in range(n):
        for j in range(m):
            wide[i, j] = costs[j, i] if is_turned else costs[i, j]
    row_potentials, column_potentials, distances = np.zeros(n), np.zeros(m), np.zeros(m)
    columns, rows = np.zeros(n, np.int64), np.zeros(m, np.int64)  # each row's partner, and each column's
    before, order = np.zeros(m, np.int64), np.zeros(m, np.int64)  # `order` has the unreached columns first
    columns[:] = rows[:] = -1
    for added in range(n):
        for j in range(m):
            distances[j], order[j], before[j] = np.inf, j, added
        row, column, unreached, distance = added, 0, m, 0.0
        while row >= 0:
            offset, nearest, distance = distance - row_potentials[row], 0, np.inf
            for place in range(unreached):
                k = np.uint64(order[place])
                if offset + wide[row, k] - column_potentials[k] < distances[k]:
                    distances[k], before[k] = offset + wide[row, k] - column_potentials[k], row
                if distances[k] < distance or (distances[k] == distance and rows[k] < 0):
                    nearest, distance = place, distances[k]
            column, unreached = order[nearest], unreached - 1
            order[nearest], order[unreached], row = order[unreached], column, rows[column]
        row_potentials[added] += distance
        for j in order[unreached + 1 :]:
            row_potentials[rows[j]] += distance - distances[j]
            column_potentials[j] -= distance - distances[j]
        while column >= 0:
            row = rows[column] = before[column]
            columns[row], column = column, columns[row]
    return rows if is_turned else columns


@helper(allocates=False)
def _is_taken(
    forced: np.ndarray, forced_rows: np.ndarray, forced_columns: np.ndarray, source: np.ndarray, target: np.ndarray
) -> bool:
    """Whether another entry has linked one of the two occurrences, and not to the other."""
    is_linked = False
    for i in range(source[0], source[1]):
        for j in range(target[0], target[1]):
            if forced[i, j]:
                return False
            is_linked |= forced_rows[i] | forced_columns[j]
    return is_linked


@helper()
def _link_box(
    probabilities: np.ndarray,
    forced: np.ndarray,
    forced_rows: np.ndarray,
    forced_columns: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    threshold: float,
) -> None:
    """Each word of either term gets a link to the other term. One that had none there loses its links elsewhere."""
    top, left, n, m = source[0], target[0], source[1] - source[0], target[1] - target[0]
    odds, had_row, had_column = np.zeros((n, m)), np.zeros(n, np.bool_), np.zeros(m, np.bool_)
    for i in range(n):
        for j in range(m):
            odds[i, j] = probabilities[top + i, left + j] - 1e-3 * abs((i + 0.5) / n - (j + 0.5) / m)
            if probabilities[top + i, left + j] > threshold:
                forced[top + i, left + j] = had_row[i] = had_column[j] = True
    for i in range(n):
        if not had_row[i]:
            best = 0
            for j in range(m):
                best = j if odds[i, j] > odds[i, best] else best
            forced[top + i, left + best] = True
    for j in range(m):
        best, has_link = 0, False
        for i in range(n):
            best = i if odds[i, j] > odds[best, j] else best
            has_link |= forced[top + i, left + j]
        forced[top + best, left + j] |= not has_link
    for i in range(n):
        forced_rows[top + i] = True
        for j in range(left, left + m) if had_row[i] else range(forced.shape[1]):
            if forced[top + i, j] or not had_row[i]:
                probabilities[top + i, j] = forced[top + i, j]
    for j in range(m):
        forced_columns[left + j] = True
        for i in range(0 if had_column[j] else forced.shape[0]):
            probabilities[i, left + j] = forced[i, left + j]
