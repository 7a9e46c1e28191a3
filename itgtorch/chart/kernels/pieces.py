"""Cutting a pair into pieces that are cheap to parse.

A *piece* is a box, some source words by some target words, that no link may leave. The piece around it sees the box
as one word on each side, and those two can link only to each other. So pieces nest, and can be reordered whole.
"""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.inside import chart_nanoseconds
from itgtorch.chart.kernels.jit import kernel
from itgtorch.chart.kernels.likely import best_monotone, link_probabilities
from itgtorch.chart.kernels.pair import Batch, fill, load_pair
from itgtorch.chart.kernels.simd import LANES, MaxPlus, SumProduct, address, load, multiply_add, plus, splat, store
from itgtorch.chart.kernels.workers import Queue, next_pair

# A pair's pieces are rows of a table, the outermost first. `box` is in the pair's own words: [side, start or end].
# `size` counts each inner piece as one word, and `height` is the depth of nesting inside.
PIECE = np.dtype([("parent", "i8"), ("height", "i8"), ("box", "i8", (2, 2)), ("size", "i8", 2)])

LEAST_LOSS = 0.05  # no estimate is trusted below this
INNER_PIECE = 64.0  # the loss that steers a cut away from parting an inner piece's two words


class Terms(NamedTuple):
    """When to cut. Which box is cut does not depend on these, so that easier terms give a subset of the chart."""

    patience: float  # the nanoseconds that a cut must save for each link that it is expected to lose
    slowest: np.ndarray  # by pair: a piece that would take longer is cut whatever it loses
    tune: np.ndarray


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


@helper()
def _loss_sums(losses: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """[v, t]: the losses of the links before both boundaries. The rows run on for a vector past the last t."""
    sums = np.empty((len(target) + 1, len(source) + 1 + LANES), np.float32)
    fill(sums, 0.0)
    for j in range(len(target)):
        column = 0.0
        for i in range(len(source)):
            if source[i] >= 0 and target[j] >= 0:
                column += losses[source[i], target[j]]
            elif source[i] == target[j]:
                column += INNER_PIECE
            sums[j + 1, i + 1] = sums[j, i + 1] + column
    return sums


@helper(allocates=False)
def _best_target_span(sums: np.ndarray, n: int, s: int, t: int) -> tuple[float, int, int]:
    """The least loss of a box over source words s to t - 1, and its target span: a maximum-subarray problem."""
    best, best_u, best_v, lowest, lowest_at = -np.inf, 0, 0, 0.0, 0
    for v in range(1, len(sums)):
        gain = 2.0 * (sums[v, t] - sums[v, s]) - sums[v, n]  # kept inside, less cut off from the other rows
        if gain - lowest > best:
            best, best_u, best_v = gain - lowest, lowest_at, v
        if gain < lowest:
            lowest, lowest_at = gain, v
    return max(sums[-1, t] - sums[-1, s] - best, 0.0), best_u, best_v


@helper(allocates=False)
def _best_gains(sums: np.ndarray, n: int, s: int, first: int, out: np.ndarray) -> None:
    """The `best` of `_best_target_span` for LANES values of t at once."""
    real, tropical, cells = SumProduct(0.0, 0.0), MaxPlus(0.0, 0.0), address(sums, 0)
    two, minus, zero = splat(sums, 2.0), splat(sums, -1.0), splat(sums, 0.0)
    best, start = splat(sums, -np.inf), zero
    for v in range(1, len(sums)):
        row = v * sums.shape[1]
        gain = multiply_add(real, two, load(cells, row + first), splat(sums, -2 * cells[row + s] - cells[row + n]))
        best = multiply_add(tropical, gain, start, best)
        start = plus(tropical, start, multiply_add(real, minus, gain, zero))
    store(address(out, 0), 0, best)


@helper(allocates=False)
def _parts_a_piece(source: np.ndarray, target: np.ndarray, s: int, t: int, u: int, v: int) -> bool:
    for i in range(len(source)):
        if source[i] < 0:
            for j in range(len(target)):
                if source[i] == target[j] and (s <= i < t) != (u <= j < v):
                    return True
    return False


@helper()
def _best_box(
    losses: np.ndarray, source: np.ndarray, target: np.ndarray, tune: np.ndarray
) -> tuple[float, int, int, int, int]:
    """The loss and place of the box that loses least for how evenly it divides the words; an infinite loss if none."""
    n, m = len(source), len(target)
    sums, gains = _loss_sums(losses, source, target), np.empty(LANES, np.float32)
    best, box = np.inf, (np.inf, 0, 0, 0, 0)
    for narrowest in (max(n // 5, 1), 1):  # a narrow box is a last resort: many of them would take quartic time
        for s in range(n - narrowest + 1):
            last = min(s + n - narrowest, n)
            for first in range(s + narrowest, last + 1, LANES):
                _best_gains(sums, n, s, first, gains)
                for t in range(first, min(first + LANES, last + 1)):
                    evenness = min(t - s, n - t + s) / n
                    if sums[m, t] - sums[m, s] - gains[t - first] + tune[4] < best * evenness:
                        loss, u, v = _best_target_span(sums, n, s, t)
                        evenness = min(evenness, 0.25 * evenness + 0.75 * min(v - u, m - v + u) / m)
                        shrinks = t - s + v - u > 2
                        if (
                            loss + tune[4] < best * evenness
                            and shrinks
                            and not _parts_a_piece(source, target, s, t, u, v)
                        ):
                            best, box = (loss + tune[4]) / evenness, (loss, s, t, u, v)
        if best < np.inf:
            break
    return box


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
def _cut(
    losses: np.ndarray, patience: float, slowest: float, most_loss: float, pieces: np.ndarray, tune: np.ndarray
) -> int:
    whole = pieces[0]
    whole.parent, whole.box[0, 0], whole.box[1, 0] = -1, 0, 0
    whole.box[0, 1], whole.box[1, 1] = losses.shape
    piece, count = 0, 1
    while piece < count:
        source, target = list_words(pieces[:count], piece, 0), list_words(pieces[:count], piece, 1)
        n, m = len(source), len(target)
        time = chart_nanoseconds(n, m)
        if time > min(slowest, patience * LEAST_LOSS):
            loss, s, t, u, v = _best_box(losses, source, target, tune)
            saved = time - chart_nanoseconds(t - s, v - u) - chart_nanoseconds(n - t + s + 1, m - v + u + 1)
            if loss < most_loss and (time > slowest or saved > patience * max(loss ** tune[3], LEAST_LOSS)):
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
def cut_likely(queue: Queue, batch: Batch, terms: Terms, pieces: np.ndarray, counts: np.ndarray) -> None:
    """Cut each pair where few likely links cross, into `pieces[b, : counts[b]]`."""
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(batch, b)
        losses = np.empty((pair.n, pair.m), np.float64)
        link_probabilities(pair, losses, terms.tune)
        for i in range(pair.n):
            for j in range(pair.m):
                p = losses[i, j]
                losses[i, j] = p * p / (p + terms.tune[2]) / (1.0 - terms.tune[1] * p)
        counts[b] = _cut(losses, terms.patience, terms.slowest[b], np.inf, pieces[b], terms.tune)


@kernel()
def cut_monotone(
    queue: Queue, batch: Batch, terms: Terms, pieces: np.ndarray, counts: np.ndarray, scores: np.ndarray
) -> None:
    """Cut each pair so as to keep its best monotone derivation, whose score goes to `scores`."""
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(batch, b)
        losses = np.empty((pair.n, pair.m), np.float64)
        scores[b] = best_monotone(pair, losses)
        counts[b] = _cut(losses, np.inf, terms.slowest[b], 0.5, pieces[b], terms.tune)
