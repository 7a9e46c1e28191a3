"""The pruned chart: cut each pair into nested pieces, and parse each piece with a whole chart, the innermost first.

The derivations kept are those in which no link leaves a piece. Each is kept once and with its own score, so the
total is a lower bound on Z, the counts are its gradient, and all three queries see the same set.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.workers import run
from itgtorch.chart.host.arrays import select
from itgtorch.chart.host.pair import Batch, chart_nanoseconds
from itgtorch.chart.memory import ChartTooLarge
from itgtorch.chart.pruning import feasible
from itgtorch.chart.pruning.assembly import Choices, Pieces, Usage, gather, merge_ranks, scatter
from itgtorch.chart.pruning.pieces import LEAST_LOSS, PIECE, Terms, cut_along, cut_likely, cut_monotone
from itgtorch.chart.pruning.queries import Answer, Query

PATIENCE = 60.0  # nanoseconds a link, at a beam of 0
SLOWEST_PAIR, SLOWEST_PIECE = 100.0, 5.0  # in units of the patience: a pair left whole, and a piece of a longer one
QUICKEST_CUT = 50_000.0  # nanoseconds: a pair that takes less is parsed sooner than it is cut
SLOWEST = 2.5e9  # nanoseconds, which is about 90 words a side and keeps a chart on `cpu` under 1.6 GB
FORBIDDEN = -1e3  # a null score this low stands in for -inf


class Cuts(NamedTuple):
    """Pair b has the pieces `table[b, : counts[b]]`."""

    table: np.ndarray
    counts: np.ndarray

    def of(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(self.table[chosen], self.counts[chosen])

    def pieces(self) -> Pieces:
        pair, piece = np.nonzero(np.arange(self.counts.max()) < self.counts[:, None])
        return Pieces(self.table[pair, piece], pair.copy(), np.concatenate([[0], self.counts.cumsum()]))


def terms_for(batch: Batch, beam: float) -> tuple[Terms, np.ndarray]:
    """Also gives the pairs that are slow enough to look for cuts in."""
    time = chart_nanoseconds(batch.source_lengths, batch.target_lengths)
    patience = PATIENCE * math.exp(min(beam, 100.0))
    whole, piece = (min(max(patience * most, QUICKEST_CUT), SLOWEST) for most in (SLOWEST_PAIR, SLOWEST_PIECE))
    slowest = np.where(time > SLOWEST_PAIR * patience, piece, whole)
    slow = time > np.minimum(slowest, max(patience * LEAST_LOSS, QUICKEST_CUT))
    return Terms(patience, slowest), slow & (batch.source_lengths > 1) & (batch.target_lengths > 0)


def answer(query: Query, batch: Batch, beam: float) -> tuple[Answer, Cuts | None]:
    """Also gives the cuts, unless every pair is too short for any."""
    terms, slow = terms_for(batch, beam)
    if not slow.any():
        return query.answer(batch), None
    cuts = _cut(cut_likely, batch, terms, slow)
    result = _parse(query, batch, cuts.pieces())

    def redo(chosen: np.ndarray, others: Cuts) -> None:
        if chosen.any():
            cuts.table[chosen], cuts.counts[chosen] = others.of(chosen)
            _replace(result, chosen, _parse(query, select(batch, chosen), others.of(chosen).pieces()))

    # Where nulls are forbidden, a cut can leave words with no partner. Fall back on cuts that keep the best monotone
    # derivation, then on the whole chart or, for a long pair, on cuts that keep any derivation.
    strict = ~result.exact & ((batch.source_null <= FORBIDDEN).any(1) | (batch.target_null <= FORBIDDEN).any(1))
    if strict.any():
        time = chart_nanoseconds(batch.source_lengths, batch.target_lengths)
        monotone = np.full(len(time), -np.inf)
        others = _cut(cut_monotone, batch, terms, strict, monotone)
        redo(result.totals[0] < monotone + FORBIDDEN, others)
        stuck, others = ~result.exact & (result.totals[0] == -np.inf), _uncut(batch)
        for b in np.flatnonzero(stuck & (time > SLOWEST)).tolist():
            stuck[b] = _cut_to_keep_any(batch, b, terms.slowest[b], others)
            result.exact[b] = not stuck[b]
        try:
            redo(stuck, others)
        except ChartTooLarge as error:
            raise ChartTooLarge(
                "a pair forbids so much that no pruned chart with a derivation was found, and "
                f"{str(error).partition(':')[0]}: allow the nulls of one side, at a low score"
            ) from None
    return result, cuts


def guide_bytes(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The memory of the tables that guide a pair's cuts."""
    return 8.0 * (n**2 + m**2 + 48 * n * m)


def _uncut(batch: Batch) -> Cuts:
    n, m = batch.source_lengths, batch.target_lengths
    table = np.empty((len(n), (n + m).max()), PIECE)
    outermost = table[:, 0]
    outermost["parent"], outermost["height"], outermost["box"] = -1, 0, 0
    outermost["size"] = outermost["box"][:, :, 1] = np.stack([n, m], 1)
    return Cuts(table, np.ones(len(n), np.int64))


def _cut(kernel: Callable[..., None], batch: Batch, terms: Terms, chosen: np.ndarray, *arguments: Any) -> Cuts:
    """Cut the `chosen` pairs, and leave each of the others in one piece."""
    cuts, pairs = _uncut(batch), np.flatnonzero(chosen)
    cells = (batch.source_lengths * batch.target_lengths)[pairs]
    run(lambda queue: kernel(queue, batch, terms, *cuts, *arguments), pairs, 50.0 * cells, chosen, 400.0 * cells.max())
    return cuts


def _cut_to_keep_any(batch: Batch, b: int, slowest: float, cuts: Cuts) -> bool:
    """Cut pair b along some derivation, or leave it whole if none is found. False if it is sure to have none."""
    n, m = batch.source_lengths[b], batch.target_lengths[b]
    allowed = batch.terminals[b, :, :n, :m] > -np.inf
    nulls = batch.source_null[b, :n] > -np.inf, batch.target_null[b, :m] > -np.inf
    straight, inverted = batch.straight[b] > -np.inf, batch.inverted[b] > -np.inf
    if straight and not inverted:  # a monotone derivation would have been found already
        return False
    if not feasible.words_add_up(allowed, batch.shapes, *nulls):
        return False
    links = feasible.some_links(allowed, batch.shapes, *nulls) if straight else None  # the search needs both rules
    if links is not None:
        cuts.counts[b] = cut_along(np.ascontiguousarray(links), slowest, cuts.table[b])
    elif straight and feasible.search_is_complete(allowed, *nulls):
        return False
    return True


def _rounds(pieces: Pieces) -> Iterator[np.ndarray]:
    """Groups of pieces, each after those inside it, and alike enough in size to be padded together."""
    size_class = np.frexp(pieces.table["size"] // 64)[1]
    keys = (pieces.table["height"] * 16 + size_class[:, 0]) * 16 + size_class[:, 1]
    return (np.flatnonzero(keys == key) for key in np.unique(keys))


def _parse(query: Query, batch: Batch, pieces: Pieces) -> Answer:
    outermost = pieces.starts[:-1]
    if len(pieces.table) == len(outermost):
        return query.answer(batch)
    result = query.blank(batch)
    result.exact[:] = np.diff(pieces.starts) == 1
    draws = len(result.counts.rules)
    totals = np.empty((len(pieces.table), len(result.totals)))
    ranks = np.tile(np.arange(draws), (len(totals), 1))
    choices, parsed = Choices(ranks.copy(), ranks.copy()), []
    for chosen in _rounds(pieces):
        part, offsets = _blank_pieces(batch, pieces, chosen), np.empty(len(chosen))
        gather(batch, pieces, chosen, totals[:, 0].copy(), part, offsets)
        found = query.answer(part)
        totals[chosen] = (found.totals + offsets).T
        if query.kind == "best" and query.draws > 1:
            merge_ranks(pieces, chosen, found.counts, totals, choices)
        parsed.append((chosen, found.counts))
    result.totals[:] = totals[outermost].T
    if draws:
        usage = Usage(ranks, np.zeros(ranks.shape), np.zeros(ranks.shape))
        usage.linked[outermost] = totals[outermost] > -np.inf
        for chosen, counts in reversed(parsed):
            scatter(pieces, chosen, counts, choices, usage, result.counts)
    return result


def _blank_pieces(batch: Batch, pieces: Pieces, chosen: np.ndarray) -> Batch:
    table, pairs = pieces.table[chosen], pieces.pair[chosen]
    n, m = table["size"].T.copy()
    shapes = ((len(batch.shapes), n.max(), m.max()), (n.max(),), (m.max(),))
    padding = -np.inf, 0, 0
    scores = (
        np.full((len(chosen), *s), value, batch.terminals.dtype) for s, value in zip(shapes, padding, strict=True)
    )
    unlinked = np.where(table["parent"] >= 0, -np.inf, batch.unlinked[pairs])  # the piece around it has that derivation
    return Batch._make((*scores, batch.straight[pairs], batch.inverted[pairs], unlinked, n, m, batch.shapes))


def _replace(result: Answer, chosen: np.ndarray, better: Answer) -> None:
    for old, new in zip((result.totals, *result.counts), (better.totals, *better.counts), strict=True):
        old[:, chosen] = new
    result.exact[chosen] = better.exact
