"""Cutting a pair into pieces that are cheap to parse.

A *piece* is a box, some source words by some target words, that no link may leave. The piece around it sees the box
as one word on each side, and those two can link only to each other. So pieces nest, and can be reordered whole.
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.workers import Queue, next_pair
from itgtorch.chart.host.pair import ScoreArrays, chart_nanoseconds, load_pair
from itgtorch.chart.pruning.boxes import INNER_PIECE, best_box
from itgtorch.chart.pruning.likely import best_monotone, link_probabilities

# A pair's pieces are rows of a table, the outermost first. `box` is in the pair's own words: [side, start or end].
# `size` counts each inner piece as one word, and `height` is the depth of nesting inside.
PIECE = np.dtype([("parent", "i8"), ("height", "i8"), ("box", "i8", (2, 2)), ("size", "i8", 2)])

LEAST_LOSS = 0.1  # no estimate is trusted below this
FAINT = 0.05  # links less likely than this hardly move the others, and count for less than their probability
HEAVY_LOSS = 1.5  # past this, a cut takes away the likeliest structure and not only a few links


class Thresholds(NamedTuple):
    """When to cut. Which box is cut does not depend on these, so lower ones keep a subset of what higher ones do."""

    budget: float  # the nanoseconds that a cut must save for each link that it is expected to lose
    slowest: np.ndarray  # by pair: a piece that would take longer is cut whatever it loses


@helper()
def list_words(pieces: np.ndarray, piece: int, side: int) -> np.ndarray:
    """A piece's words on one side: a position in the pair, or ~number for an inner piece."""
    start, end = pieces[piece].box[side, 0], pieces[piece].box[side, 1]
    words = np.empty(end - start, np.int64)
    for position in range(start, end):
        words[position - start] = position
    for inner in range(len(pieces)):
        if pieces[inner].parent == piece:
            words[pieces[inner].box[side, 0] - start] = ~inner
    count, position = 0, start
    while position < end:
        word = words[count] = words[position - start]
        count, position = count + 1, position + 1 if word >= 0 else pieces[~word].box[side, 1]
    return words[:count]


@helper(allocates=False)
def _enclose(pieces: np.ndarray, piece: int, side: int, words: np.ndarray) -> None:
    """Make `words`, some that are adjacent, one side of a new piece."""
    box = pieces[piece].box
    box[side, 0] = words[0] if words[0] >= 0 else pieces[~words[0]].box[side, 0]
    box[side, 1] = words[-1] + 1 if words[-1] >= 0 else pieces[~words[-1]].box[side, 1]
    for word in words:
        if word < 0:
            pieces[~word].parent = piece


@helper()
def _cut(losses: np.ndarray, budget: float, slowest: float, most_loss: float, pieces: np.ndarray) -> int:
    """Cut a box out of each piece for as long as that pays, and return the number of pieces."""
    whole = pieces[0]
    whole.parent, whole.box[0, 0], whole.box[1, 0] = -1, 0, 0
    whole.box[0, 1], whole.box[1, 1] = losses.shape
    piece, count = 0, 1
    while piece < count:
        source, target = list_words(pieces[:count], piece, 0), list_words(pieces[:count], piece, 1)
        n, m = len(source), len(target)
        time = chart_nanoseconds(n, m)
        if time > min(slowest, budget * LEAST_LOSS):
            loss, s, t, u, v = best_box(losses, source, target)
            saved = time - chart_nanoseconds(t - s, v - u) - chart_nanoseconds(n - t + s + 1, m - v + u + 1)
            price = budget * max(loss * (1 + (loss / HEAVY_LOSS) ** 2), LEAST_LOSS)
            if loss < most_loss and (time > slowest or saved > price):
                pieces[count].parent = piece
                _enclose(pieces, count, 0, source[s:t])
                _enclose(pieces, count, 1, target[u:v])
                count += 1
                continue
        pieces[piece].size[0], pieces[piece].size[1], pieces[piece].height = n, m, 0
        piece += 1
    for piece in range(count):
        outer, height = pieces[piece].parent, 1
        while outer >= 0:
            pieces[outer].height = max(pieces[outer].height, height)
            outer, height = pieces[outer].parent, height + 1
    return count


@kernel()
def cut_likely(
    queue: Queue, batch: ScoreArrays, thresholds: Thresholds, pieces: np.ndarray, counts: np.ndarray
) -> None:
    """Cut each pair where few likely links cross, into `pieces[b, : counts[b]]`."""
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(batch, b)
        losses = np.empty((pair.n, pair.m), np.float64)
        link_probabilities(pair, np.float64(max(batch.straight[b, 0, 0], batch.inverted[b, 0, 0])), losses)
        for i in range(pair.n):
            for j in range(pair.m):
                likely = losses[i, j]
                losses[i, j] = likely / (1.0 - 0.9 * likely) * likely / (likely + FAINT)  # odds, up to 10
        counts[b] = _cut(losses, thresholds.budget, thresholds.slowest[b], np.inf, pieces[b])


@kernel()
def cut_monotone(
    queue: Queue, batch: ScoreArrays, thresholds: Thresholds, pieces: np.ndarray, counts: np.ndarray, scores: np.ndarray
) -> None:
    """Cut each pair so as to keep its best monotone derivation, whose score goes to `scores`."""
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(batch, b)
        losses = np.empty((pair.n, pair.m), np.float64)
        scores[b] = best_monotone(pair, np.float64(batch.straight[b, 0, 0]), losses, INNER_PIECE)
        counts[b] = _cut(losses, np.inf, thresholds.slowest[b], 0.5, pieces[b])


@kernel()
def cut_along(links: np.ndarray, slowest: float, pieces: np.ndarray) -> int:
    """Cut one pair so as to keep a derivation with these links, and return the number of pieces."""
    return _cut(links * INNER_PIECE, np.inf, slowest, 0.5, pieces)
