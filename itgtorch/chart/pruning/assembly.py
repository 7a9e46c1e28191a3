"""From pairs to a batch of their pieces, and from the pieces' results back to the pairs."""

import heapq
from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch.chart.host.pair import NEVER, CountArrays, ScoreArrays
from itgtorch.chart.pruning.pieces import list_words


class Pieces(NamedTuple):
    """The pieces of a batch, pair after pair. In `table`, and in a list of words, they are numbered within a pair."""

    table: np.ndarray
    pair: np.ndarray  # of each piece
    starts: np.ndarray  # of each pair's pieces


class Choices(NamedTuple):
    """[piece, r]: what a piece's r-th derivation, inner pieces included, is made of."""

    own: np.ndarray  # one of its own derivations
    for_parent: np.ndarray  # which of this piece's derivations goes into its parent's r-th


class Usage(NamedTuple):
    """[piece, draw]: how a piece takes part in each derivation, or distribution, of its pair."""

    rank: np.ndarray
    linked: np.ndarray  # the probability that it holds a link
    unlinked: np.ndarray  # kept apart, since 1 - linked would not be 0 where nulls are forbidden


@helper()
def _words_of(pieces: Pieces, piece: int) -> tuple[int, int, np.ndarray, np.ndarray]:
    b = pieces.pair[piece]
    first = pieces.starts[b]
    table = pieces.table[first : pieces.starts[b + 1]]
    return b, first, list_words(table, piece - first, 0), list_words(table, piece - first, 1)


@helper(allocates=False, inline=True)
def _plain(words: np.ndarray, start: int, length: int) -> bool:
    """Whether so many words from `start` exist, with no inner piece among them."""
    plain = start + length <= len(words)
    for index in range(start, min(start + length, len(words))):
        plain &= words[index] >= 0
    return plain


@helper()
def _gather_piece(
    batch: ScoreArrays, pieces: Pieces, piece: int, totals: np.ndarray, out: ScoreArrays, row: int, are_rates: bool
) -> float:
    """Fill in a piece's scores as a `row` of `out`, given the `totals` of those inside it, and return their offset.

    An inner piece is a link that scores its total, or else two nulls that score all its words'. The larger of the two
    goes to the offset, in float64, so that a long pair's scores are not rounded to float32. Where they
    `are_rates` of a direction, the larger may belong to what hardly ever happens, so nothing is taken off.
    """
    b, first, source, target = _words_of(pieces, piece)
    for j in range(len(target)):
        out.target_null[row, j] = batch.target_null[b, target[j]] if target[j] >= 0 else 0.0
    places = np.empty(len(target), np.int64)
    for k in range(len(batch.shapes)):
        for j in range(len(target)):
            places[j] = target[j] if _plain(target, j, batch.shapes[k, 1]) else -1
        for i in range(len(source)):
            plain = _plain(source, i, batch.shapes[k, 0])
            scores, copies = batch.terminals[b, k, max(source[i], 0)], out.terminals[row, k, i]
            for j in range(len(target)):
                copies[j] = scores[places[j]] if plain and places[j] >= 0 else NEVER
    taken = 0.0
    for i in range(len(source)):
        if source[i] >= 0:
            out.source_null[row, i] = batch.source_null[b, source[i]]
            continue
        inner, unlinked = first + ~source[i], 0.0
        box = pieces.table[inner].box
        for side, nulls in enumerate((batch.source_null[b], batch.target_null[b])):
            for word in range(box[side, 0], box[side, 1]):
                unlinked += nulls[word]
        offset = max(totals[inner], unlinked) if max(totals[inner], unlinked) > NEVER and not are_rates else 0.0
        taken += offset
        out.source_null[row, i] = unlinked - offset
        for j in range(len(target)):
            if target[j] == source[i]:
                out.terminals[row, 0, i, j] = totals[inner] - offset
    return taken


@kernel()
def gather(
    batch: ScoreArrays,
    pieces: Pieces,
    chosen: np.ndarray,
    totals: np.ndarray,
    out: ScoreArrays,
    offsets: np.ndarray,
    are_rates: bool,
) -> None:
    for row in range(len(chosen)):
        offsets[row] = _gather_piece(batch, pieces, chosen[row], totals, out, row, are_rates)


@kernel()
def merge_ranks(pieces: Pieces, chosen: np.ndarray, counts: CountArrays, scores: np.ndarray, choices: Choices) -> None:
    """Widen the `chosen` pieces' k best, which assume the best of each inner piece, to all its k best."""
    k = scores.shape[1]
    for row in range(len(chosen)):
        piece = chosen[row]
        _, first, source, _ = _words_of(pieces, piece)
        for i in range(len(source)):
            if source[i] >= 0:
                continue
            inner, before = first + ~source[i], scores[piece].copy()
            queue = [(-before[rank], rank, 0) for rank in range(k)]  # sorted, and so a heap
            origins = np.empty(k, np.int64)
            for rank in range(k):
                loss, origin, depth = heapq.heappop(queue)
                scores[piece, rank], origins[rank], choices.for_parent[inner, rank] = -loss, origin, depth
                linked = loss < np.inf and counts.source_null[choices.own[piece, origin], row, i] == 0
                if linked and depth + 1 < k:
                    heapq.heappush(
                        queue, (scores[inner, 0] - scores[inner, depth + 1] - before[origin], origin, depth + 1)
                    )
            _reorder(choices.own[piece], origins)
            for earlier in source[:i]:
                if earlier < 0:
                    _reorder(choices.for_parent[first + ~earlier], origins)


@helper()
def _reorder(values: np.ndarray, origins: np.ndarray) -> None:
    before = values.copy()
    for index in range(len(values)):
        values[index] = before[origins[index]]


@kernel()
def scatter(
    pieces: Pieces,
    chosen: np.ndarray,
    counts: CountArrays,
    choices: Choices,
    usage: Usage,
    inner_usage: Usage,
    out: CountArrays,
) -> None:
    """Add the `chosen` pieces' counts, times their `usage`, to their pairs' and to the usage of the pieces inside."""
    for row in range(len(chosen)):
        piece = chosen[row]
        b, first, source, target = _words_of(pieces, piece)
        for draw in range(len(out.terminals)):
            rank, linked, unlinked = usage.rank[piece, draw], usage.linked[piece, draw], usage.unlinked[piece, draw]
            own = choices.own[piece, rank]
            out.straight[draw, b, 0, 0] += linked * counts.straight[own, row, 0, 0]
            out.inverted[draw, b, 0, 0] += linked * counts.inverted[own, row, 0, 0]
            for j in range(len(target)):
                if target[j] >= 0:
                    out.target_null[draw, b, target[j]] += unlinked + linked * counts.target_null[own, row, j]
            for i in range(len(source)):
                null = unlinked + linked * counts.source_null[own, row, i]
                if source[i] >= 0:
                    out.source_null[draw, b, source[i]] += null
                    for k in range(out.terminals.shape[2]):
                        for j in range(len(target)):
                            if target[j] >= 0:
                                out.terminals[draw, b, k, source[i], target[j]] += (
                                    linked * counts.terminals[own, row, k, i, j]
                                )
                else:
                    inner = first + ~source[i]
                    inner_usage.rank[inner, draw] = choices.for_parent[inner, rank]
                    inner_usage.unlinked[inner, draw] += null
                    for j in range(len(target)):
                        if target[j] == source[i]:
                            inner_usage.linked[inner, draw] += linked * counts.terminals[own, row, 0, i, j]
