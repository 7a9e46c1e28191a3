"""The pruned chart's expected counts in one kernel, which takes each pair from its cuts to its counts.

`pruned.answer` goes back to Python for each depth of pieces, so that any back end can parse them. For one short pair
that takes several times longer than the parsing. This gives the same answer from the same steps, for the common case:
the `cpu` back end, float32, and pieces of moderate size.
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.workers import borrowed_memory
from itgtorch.chart.backends.cpu.inside import chart_size, new_chart
from itgtorch.chart.backends.cpu.outside import OUTSIDE_PLANES
from itgtorch.chart.backends.cpu.probability import scaled_sum
from itgtorch.chart.backends.cpu.weights import FLOAT32, Range, rescale
from itgtorch.chart.host.arrays import zero_tally
from itgtorch.chart.host.pair import NEVER, Batch, Tally, can_link, load_pair, new_tally, store_expectations, tally_at
from itgtorch.chart.pruning.assembly import Choices, Pieces, Usage, gather_piece, scatter_piece
from itgtorch.chart.pruning.pieces import PIECE, Terms, cut_pair
from itgtorch.chart.pruning.pruned import FORBIDDEN, terms_for

CHART_BYTES = 48 << 20  # enough for a piece of about 55 words a side


class Counted(NamedTuple):
    counts: Tally  # with one draw
    exact: np.ndarray
    done: np.ndarray  # false for a pair that is left to `pruned.answer`


def expected_counts(batch: Batch, beam: float) -> Counted:
    """Of float32 scores with no empty side and no forbidden null, on the calling thread."""
    pairs = len(batch.straight)
    result = Counted(zero_tally(batch, 1), np.zeros(pairs, bool), np.zeros(pairs, bool))
    if min(batch.source_null.min(), batch.target_null.min()) > FORBIDDEN:
        with borrowed_memory(CHART_BYTES) as block:
            _count(batch, *terms_for(batch, beam), FLOAT32, block.view(np.float32), result)
    return result


@helper()
def _room_for(batch: Batch, b: int, table: np.ndarray) -> tuple[Batch, Tally]:
    """A batch that can hold any one of pair b's pieces, and the counts of them all."""
    n = m = 0
    for piece in range(len(table)):
        n, m = max(n, table[piece].size[0]), max(m, table[piece].size[1])
    pieces, shapes, real = len(table), len(batch.shapes), np.float32
    scores = np.zeros((1, shapes, n, m), real), np.zeros((1, n), real), np.zeros((1, m), real)
    rules = batch.straight[b : b + 1], batch.inverted[b : b + 1], np.zeros(1, real)
    counts = Tally(
        np.zeros((1, pieces, shapes, n, m), real),
        np.zeros((1, pieces, n), real),
        np.zeros((1, pieces, m), real),
        np.zeros((1, pieces, 2), real),
    )
    return Batch(*scores, *rules, np.zeros(1, np.int64), np.zeros(1, np.int64), batch.shapes), counts


@helper()
def _count_pair(batch: Batch, b: int, pieces: Pieces, limits: Range, memory: np.ndarray, out: Tally) -> bool:
    table, only = pieces.table, np.int64(0)
    (part, counts), totals = _room_for(batch, b, table), np.zeros(len(table), np.float64)
    for height in range(table[0].height + 1):
        for piece in range(len(table)):
            if table[piece].height == height:
                part.source_lengths[0], part.target_lengths[0] = table[piece].size[0], table[piece].size[1]
                part.unlinked[0] = NEVER if piece else batch.unlinked[b]
                offset = gather_piece(batch, pieces, piece, totals, part, only)
                pair = load_pair(part, only)
                if not can_link(pair) or chart_size(pair.n, pair.m, OUTSIDE_PLANES) > len(memory):
                    return False
                tally = new_tally(pair)
                total = scaled_sum(new_chart(pair, memory), rescale(pair, limits), limits, np.bool_(True), tally)
                if not total > NEVER:
                    return False
                totals[piece] = total + offset
                store_expectations(tally, tally_at(counts, only, piece))
    ranks = np.zeros((len(table), 1), np.int64)
    choices, usage = Choices(ranks, ranks), Usage(ranks, np.zeros(ranks.shape), np.zeros(ranks.shape))
    usage.linked[0, 0] = 1
    for height in range(table[0].height, -1, -1):
        for piece in range(len(table)):
            if table[piece].height == height:
                scatter_piece(pieces, piece, counts, piece, choices, usage, out)
    return True


@kernel()
def _count(batch: Batch, terms: Terms, slow: np.ndarray, limits: Range, memory: np.ndarray, out: Counted) -> None:
    starts = np.zeros(len(slow) + 1, np.int64)  # `pieces` holds one pair's at a time
    for b in range(len(slow)):
        table = np.empty(batch.source_lengths[b] + batch.target_lengths[b], PIECE)
        count = cut_pair(batch, b, terms, slow[b], table)
        starts[b], starts[b + 1] = 0, count
        pieces = Pieces(table[:count], np.full(count, b), starts)
        out.exact[b], out.done[b] = count == 1, _count_pair(batch, b, pieces, limits, memory, out.counts)
