"""The groups within a band around a path: their probabilities, by the forward-backward algorithm.

Node (i, j) lies after i source sentences and j target sentences, and a group leads from one node to a later one. The
node also stands for the pair of sentences that comes next. A row's nodes are numbered together:

    j      0 1 2 3 4 5
    i = 0  0 1 2            low 0, high 2
    i = 1    3 4 5 6        low 1, high 4

A sentence with no counterpart is a step along one side. The first of a stretch of those costs more than the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel

MOST = 4  # sentences a side in a group
PAIRED, SOURCE_ALONE, TARGET_ALONE = range(3)  # what the last step was
FAINTEST = 1e-3  # a group that is less likely is not listed


class Band(NamedTuple):
    low: np.ndarray  # by row, the first j
    high: np.ndarray  # and the last
    starts: np.ndarray  # the number of each row's first node, and then of all nodes

    @classmethod
    def around(cls, rows: np.ndarray, columns: np.ndarray, reach: int, margin: int) -> "Band":
        """Along nodes that rise from (0, 0) to the last. Between two, it may stray `reach` from their line."""
        every = np.arange(rows[-1] + 1)
        before, after = (
            (rows.searchsorted(every) - 1).clip(0),
            rows.searchsorted(every, "right").clip(max=len(rows) - 1),
        )
        # A step of many target sentences within few rows may come in any of those rows.
        line = [np.interp(every + step * reach, rows + 1e-9 * np.arange(len(rows)), columns) for step in (-1, 1)]
        low = np.maximum(columns[before], line[0].astype(np.int64) - reach)
        high = np.minimum(columns[after], line[1].astype(np.int64) + reach)
        low, high = low[(every - margin).clip(0)] - margin, high[(every + margin).clip(max=rows[-1])] + margin
        low, high = low.clip(0), high.clip(max=columns[-1])
        low[0], high[-1] = 0, columns[-1]
        return cls(low, high, np.cumsum([0, *(high - low + 1)]))

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The i and the j of each."""
        rows = np.arange(len(self.low)).repeat(np.diff(self.starts))
        return rows, np.arange(len(rows)) - (self.starts[:-1] - self.low)[rows]

    def numbers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """-1 outside the band."""
        row = rows.clip(0, len(self.low) - 1)
        inside = (rows == row) & (self.low[row] <= columns) & (columns <= self.high[row])
        return np.where(inside, self.starts[row] + columns - self.low[row], -1)


class GroupScores(NamedTuple):
    """A group's score is the logarithm of how much likelier its sentences are together than apart."""

    shapes: np.ndarray  # [source sentences - 1, target sentences - 1]
    alone: np.ndarray  # [side, first or later]
    spans: tuple[np.ndarray, np.ndarray]  # each side's [first sentence, sentences - 1]; -inf for one that cannot be
    lengths: tuple[np.ndarray, np.ndarray]  # likewise: their logarithms, on one scale for both sides
    spread: np.ndarray  # [source sentence, sentences - 1]: of the difference of those
    length_weight: float
    endings: tuple[np.ndarray, np.ndarray]  # by sentence
    ending_pairs: np.ndarray
    evidence: np.ndarray  # [side, node, sentences - 1]: for that side's next sentence, given so many of the other's
    groups: np.ndarray  # [node, source sentences - 1, target sentences - 1], or empty: evidence for a group as a whole


@helper(allocates=False, inline=True)
def _node(band: Band, i: int, j: int) -> int:
    return band.starts[i] + j - band.low[i] if i < len(band.low) and band.low[i] <= j <= band.high[i] else -1


@helper(allocates=False, inline=True)
def _group_score(band: Band, scores: GroupScores, i: int, j: int, a: int, b: int) -> float:
    if _node(band, i + a, j + b) < 0 or _node(band, i, j + b - 1) < 0 or _node(band, i + a - 1, j) < 0:
        return -np.inf
    total = scores.shapes[a - 1, b - 1] + scores.spans[0][i, a - 1] + scores.spans[1][j, b - 1]
    total += scores.ending_pairs[scores.endings[0][i + a - 1], scores.endings[1][j + b - 1]]
    gap = (scores.lengths[0][i, a - 1] - scores.lengths[1][j, b - 1]) / scores.spread[i, a - 1]
    total -= scores.length_weight * 2.5 * math.log1p(gap * gap / 4)  # Student's t, with four degrees of freedom
    if len(scores.groups):
        total += scores.groups[_node(band, i, j), a - 1, b - 1]
    for k in range(a):
        total += scores.evidence[0, _node(band, i + k, j), b - 1]
    for k in range(b):
        total += scores.evidence[1, _node(band, i, j + k), a - 1]
    return total


@kernel()
def score_table(band: Band, scores: GroupScores) -> np.ndarray:
    """[i, j, source sentences - 1, target sentences - 1], for a band that holds every node."""
    table = np.empty((len(band.low) - 1, band.high[-1], MOST, MOST))
    for i, j, a, b in np.ndindex(table.shape):
        table[i, j, a, b] = _group_score(band, scores, i, j, a + 1, b + 1)
    return table


@helper(allocates=False, inline=True)
def _plus(x: float, y: float) -> float:
    return max(x, y) + (math.log1p(math.exp(-abs(x - y))) if abs(x - y) < 20 else 0.0)


@helper(allocates=False, inline=True)
def _alone(scores: GroupScores, last: int, step: int) -> float:
    """Where both sides have such a stretch, the source's comes first, so that each way of grouping counts once."""
    return scores.alone[step - 1, int(last == step)] - 5.0 * (last > step)


@kernel()
def _backward(band: Band, scores: GroupScores) -> np.ndarray:
    """[node, last step]: the logarithm of the weight of all the ways on from there."""
    onward = np.full((band.starts[-1], 3), -np.inf)
    onward[-1] = 0.0
    for i in range(len(band.low) - 1, -1, -1):
        for j in range(band.high[i], band.low[i] - 1, -1):
            node, paired = _node(band, i, j), -np.inf
            for a in range(1, MOST + 1):
                for b in range(1, MOST + 1):
                    score = _group_score(band, scores, i, j, a, b)
                    if score > -np.inf:
                        paired = _plus(paired, score + onward[_node(band, i + a, j + b), PAIRED])
            for last in range(3):
                total = _plus(onward[node, last], paired)
                for step in range(SOURCE_ALONE, TARGET_ALONE + 1):
                    end = _node(band, i + (step == SOURCE_ALONE), j + (step == TARGET_ALONE))
                    if end >= 0:
                        total = _plus(total, _alone(scores, last, step) + onward[end, step])
                onward[node, last] = total
    return onward


@kernel()
def _forward(band: Band, scores: GroupScores, onward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (i, j, a, b, probability), and the expected steps alone by [side, first or later]."""
    reached, alone, found = np.zeros(onward.shape), np.zeros((2, 2)), [(0.0, 0.0, 0.0, 0.0, 0.0)]
    reached[0, PAIRED] = 1.0
    for i in range(len(band.low)):
        for j in range(band.low[i], band.high[i] + 1):
            node = _node(band, i, j)
            if reached[node, 0] + reached[node, 1] + reached[node, 2] < 1e-9:
                continue
            for a in range(MOST + 1):
                for b in range(MOST + 1):
                    end, step = _node(band, i + a, j + b), PAIRED if a and b else SOURCE_ALONE if a else TARGET_ALONE
                    if end < 0 or (step != PAIRED and a + b != 1):
                        continue
                    score, total = _group_score(band, scores, i, j, a, b) if step == PAIRED else 0.0, 0.0
                    for last in range(3):
                        if reached[node, last] > 0:
                            own = score if step == PAIRED else _alone(scores, last, step)
                            share = reached[node, last] * math.exp(own + onward[end, step] - onward[node, last])
                            total += share
                            if step != PAIRED:
                                alone[step - 1, int(last == step)] += share
                    reached[end, step] += total
                    if total > FAINTEST:
                        found.append((float(i), float(j), float(a), float(b), total))
    return np.array(found)[1:], alone


class Likely(NamedTuple):
    """Groups in the order of their first nodes."""

    i: np.ndarray
    j: np.ndarray
    a: np.ndarray
    b: np.ndarray
    probability: np.ndarray

    def where(self, chosen: np.ndarray) -> "Likely":
        return Likely._make(field[chosen] for field in self)

    def best(self) -> "Likely":
        """The groups with two sides that follow one another and have the largest expected number of right ones."""
        paired = self.where((self.a > 0) & (self.b > 0))
        return paired.where(_best_sequence(*paired))


@kernel()
def _best_sequence(i: np.ndarray, j: np.ndarray, a: np.ndarray, b: np.ndarray, probability: np.ndarray) -> np.ndarray:
    totals, before = np.zeros(len(i) + 1), np.full(len(i) + 1, -1)
    leader, settled = -1, 0  # the best of the groups that are far enough back for any later one to follow
    for group in range(len(i)):
        while i[settled] + 12 * MOST < i[group]:
            leader, settled = settled if totals[settled] > totals[leader] else leader, settled + 1
        for other in range(settled - 1, group):
            own = leader if other < settled else other
            follows = own >= 0 and i[own] + a[own] <= i[group] and j[own] + b[own] <= j[group]
            if follows and totals[own] > totals[before[group]]:
                before[group] = own
        totals[group] = totals[before[group]] + probability[group] - 0.1
    chosen, group = np.zeros(len(i), np.bool_), int(totals.argmax()) if totals.max() > 0 else -1
    while group >= 0:
        chosen[group], group = True, before[group]
    return chosen


def likely_groups(band: Band, scores: GroupScores) -> tuple[Likely, np.ndarray]:
    """Also gives the expected steps alone, by [side, first or later]."""
    rows, alone = _forward(band, scores, _backward(band, scores))
    return Likely._make((*rows[:, :4].T.astype(np.int64), rows[:, 4].copy())), alone
