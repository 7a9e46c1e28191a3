"""The pruned chart: cut each pair into nested pieces, and parse each piece with a whole chart, the innermost first.

The derivations kept are those in which no link leaves a piece. Each is kept once and with its own score, so the
total is a lower bound on Z, the counts are its gradient, and all questions see the same set.
"""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from itgtorch.chart.backends.on_arrays import Answer, ArrayBackend, Question
from itgtorch.chart.host.arrays import select
from itgtorch.chart.host.pair import ScoreArrays, Tally, chart_nanoseconds
from itgtorch.chart.memory import ChartTooLarge
from itgtorch.chart.pruning.assembly import Choices, Pieces, Usage, gather, merge_ranks, scatter
from itgtorch.chart.pruning.cuts import SLOWEST, Cuts, cut_to_keep_any, cut_with, terms_for, uncut
from itgtorch.chart.pruning.pieces import Terms, cut_likely, cut_monotone

FORBIDDEN = -1e3  # a null score this low stands in for -inf


class Pruned(ArrayBackend):
    """The host chooses the cuts, unless they are `fixed`, and `whole` parses the pieces."""

    def __init__(self, whole: ArrayBackend, beam: float, fixed: Tensor | None = None) -> None:
        self.whole, self.beam, self.fixed, self.name = whole, beam, fixed, whole.name

    def answer(self, question: Question, batch: ScoreArrays) -> Answer:
        cuts, underivable = self.cuts(batch)
        if cuts is None:
            return self.whole.answer(question, batch)
        result = self._assembled(question, batch, cuts.pieces())
        result.exact[underivable] = True
        return result

    def cuts(self, batch: ScoreArrays) -> tuple[Cuts | None, list[int]]:
        """None if no pair is cut. Also gives the cut pairs that are sure to have no derivation in any case."""
        if self.fixed is not None:
            given = Cuts.from_tensor(self.fixed) if self.fixed.shape[1] > 1 else None
            return given if given and given.counts.max() > 1 else None, []
        terms, slow = terms_for(batch, self.beam)
        cuts = cut_with(cut_likely, batch, terms, slow) if slow.any() else None
        if cuts is None or cuts.counts.max() == 1:
            return None, []
        strict = (cuts.counts > 1) & (np.minimum(batch.source_null.min(1), batch.target_null.min(1)) <= FORBIDDEN)
        return cuts, self._mend(cuts, batch, terms, strict) if strict.any() else []

    def _mend(self, cuts: Cuts, batch: ScoreArrays, terms: Terms, strict: np.ndarray) -> list[int]:
        """Where nulls are forbidden, a cut can leave words with no partner. Fall back on cuts that keep the best
        monotone derivation, then on the whole chart or, for a long pair, on cuts that keep any derivation."""
        totals, monotone = np.zeros(len(strict)), np.full(len(strict), -np.inf)

        def try_out(chosen: np.ndarray, others: Cuts) -> None:
            if chosen.any():
                cuts.table[chosen], cuts.counts[chosen] = own = others.of(chosen)
                totals[chosen] = self._assembled(Question("sums", 0), select(batch, chosen), own.pieces()).totals[0]

        try_out(strict, cuts)
        others = cut_with(cut_monotone, batch, terms, strict, monotone)
        try_out(totals < monotone + FORBIDDEN, others)
        stuck, others = (cuts.counts > 1) & (totals == -np.inf), uncut(batch)
        long = np.flatnonzero(stuck & (chart_nanoseconds(batch.source_lengths, batch.target_lengths) > SLOWEST))
        underivable = [b for b in long.tolist() if not cut_to_keep_any(batch, b, terms.slowest[b], others)]
        stuck[underivable] = False
        try:
            try_out(stuck, others)
        except ChartTooLarge as error:
            raise ChartTooLarge(
                "a pair forbids so much that no pruned chart with a derivation was found, and "
                f"{str(error).partition(':')[0]}: allow the nulls of one side, at a low score"
            ) from None
        return underivable

    def _assembled(self, question: Question, batch: ScoreArrays, pieces: Pieces) -> Answer:
        outermost, result, draws = pieces.starts[:-1], question.blank(batch), question.draws
        totals, mean_rates = np.zeros((len(pieces.table), len(result.totals))), np.zeros(len(pieces.table))
        ranks = np.tile(np.arange(draws), (len(totals), 1))
        choices, parsed = Choices(ranks.copy(), ranks.copy()), []
        for chosen in _rounds(pieces):
            part, offsets = _gathered(batch, pieces, chosen, totals[:, 0].copy())
            found, tangents = self.whole.answer(Question("sums", 1) if question.direction else question, part), None
            totals[chosen] = (found.totals + offsets).T
            if question.kind == "best" and draws > 1:
                merge_ranks(pieces, chosen, found.counts, totals, choices)
            if question.direction:  # an inner piece's total moves at the mean rate of its parts
                rates, offsets = _gathered(question.direction, pieces, chosen, mean_rates, are_rates=True)
                for rate, count in zip(rates[:6], (*found.counts, np.zeros(1)), strict=True):
                    rate[...] = np.where(count[0] != 0, rate, 0)
                    offsets += (rate * count[0]).reshape(len(chosen), -1).sum(1, np.float64)
                mean_rates[chosen] = offsets
                tangents = self.whole.answer(question._replace(direction=rates), part).counts
            parsed.append((chosen, found.counts, tangents))
        result.totals[:], result.exact[:] = totals[outermost].T, np.diff(pieces.starts) == 1
        if draws:
            usage = Usage(ranks, np.zeros(ranks.shape), np.zeros(ranks.shape))
            usage.linked[outermost] = totals[outermost] > -np.inf
            _hand_down(pieces, parsed[::-1], choices, usage, result.counts)
        return result


def _hand_down(
    pieces: Pieces, parsed: list[tuple[np.ndarray, Tally, Tally | None]], choices: Choices, usage: Usage, out: Tally
) -> None:
    """A pair's counts are its pieces' counts times their usage, so their tangents follow by the product rule."""
    tangent = Usage(usage.rank, np.zeros_like(usage.linked), np.zeros_like(usage.linked))
    for chosen, counts, _ in parsed:
        scatter(pieces, chosen, counts, choices, usage, usage, out)
    if parsed[0][2] is None:
        for probabilities in out[:3]:
            np.minimum(probabilities, 1, out=probabilities)  # rounding
        return
    usage.unlinked.fill(0)
    for part in out:
        part.fill(0)
    for chosen, counts, tangents in parsed:
        scatter(pieces, chosen, counts, choices, tangent, tangent, out)
        scatter(pieces, chosen, tangents, choices, usage, tangent, out)


def _rounds(pieces: Pieces) -> Iterator[np.ndarray]:
    """Groups of pieces, each after those inside it, and alike enough in size to be padded together."""
    size_class = np.frexp(pieces.table["size"] // 64)[1]
    keys = (pieces.table["height"] * 16 + size_class[:, 0]) * 16 + size_class[:, 1]
    return (np.flatnonzero(keys == key) for key in np.unique(keys))


def _gathered(
    batch: ScoreArrays, pieces: Pieces, chosen: np.ndarray, totals: np.ndarray, are_rates: bool = False
) -> tuple[ScoreArrays, np.ndarray]:
    """The `chosen` pieces as a batch, and what has been taken off each one's total."""
    table, pairs = pieces.table[chosen], pieces.pair[chosen]
    n, m = table["size"].T.copy()
    shapes = ((len(batch.shapes), n.max(), m.max()), (n.max(),), (m.max(),))
    padding = -np.inf, 0, 0
    scores = (
        np.full((len(chosen), *s), value, batch.terminals.dtype) for s, value in zip(shapes, padding, strict=True)
    )
    unlinked = np.where(table["parent"] >= 0, -np.inf, batch.unlinked[pairs])  # the piece around it has that derivation
    part = ScoreArrays._make((*scores, batch.straight[pairs], batch.inverted[pairs], unlinked, n, m, batch.shapes))
    offsets = np.empty(len(chosen))
    gather(batch, pieces, chosen, totals, part, offsets, are_rates)
    return part, offsets
