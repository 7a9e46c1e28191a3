"""The pruned chart: cut each pair into nested pieces, and parse each piece with a whole chart, the innermost first.

The derivations kept are those in which no link leaves a piece. Each is kept once and with its own score, so the
total is a lower bound on Z, the counts are its gradient, and all questions see the same set.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.host.arrays import as_answer, as_arrays, as_count_arrays, as_scores, select, zero_counts
from itgtorch.chart.host.pair import CountArrays, ScoreArrays, chart_nanoseconds
from itgtorch.chart.memory import ChartTooLarge
from itgtorch.chart.pruning import fixed
from itgtorch.chart.pruning.assembly import Choices, Pieces, Usage, gather, merge_ranks, scatter
from itgtorch.chart.pruning.cuts import SLOWEST, Cuts, cut_to_keep_any, cut_with, thresholds_for, uncut
from itgtorch.chart.pruning.pieces import Thresholds, cut_likely, cut_monotone
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.scores import Counts, Scores

FORBIDDEN = -1e3  # a null score this low stands in for -inf
CELLS_A_ROUND = 60_000  # of padding take as long to gather and scale as one more call of the engine does


class Pruned:
    """It works on the host. `parse` answers for whole pieces, and is told about how long one thread would take."""

    def __init__(self, parse: Callable[[Question, Scores, float], Answer], beam: float) -> None:
        self.parse, self.beam = parse, beam

    def may_cut(self, scores: Scores) -> bool:
        """False where that shows without reading a score."""
        if scores.cuts is not None:
            return scores.cuts.shape[1] > 1 and bool(fixed.is_cut(scores.cuts).any())
        return bool(thresholds_for(scores.source_lengths.numpy(), scores.target_lengths.numpy(), self.beam)[1].any())

    def answer(self, question: Question, scores: Scores) -> Answer:
        batch = as_arrays(scores)
        cuts, underivable = self._chosen_cuts(batch) if scores.cuts is None else (Cuts.from_tensor(scores.cuts), [])
        if cuts is None:
            return self.parse(question, scores, _nanoseconds(batch))
        direction = as_arrays(question.operands(scores)[1]) if question.direction else None
        exact = cuts.counts == 1
        exact[underivable] = True
        totals, counts = self._assembled(question, batch, cuts.pieces(), direction)
        return as_answer(totals, counts, scores)._replace(exact=torch.from_numpy(exact))

    def cuts(self, scores: Scores) -> Tensor:
        """In the form of `fixed`."""
        cuts = self._chosen_cuts(as_arrays(scores))[0]
        return fixed.whole(scores) if cuts is None else cuts.as_tensor()

    def _chosen_cuts(self, batch: ScoreArrays) -> tuple[Cuts | None, list[int]]:
        """None if no pair is cut. Also gives the cut pairs that are sure to have no derivation in any case."""
        thresholds, slow = thresholds_for(batch.source_lengths, batch.target_lengths, self.beam)
        cuts = cut_with(cut_likely, batch, thresholds, slow)
        if cuts.counts.max() == 1:
            return None, []
        strict = (cuts.counts > 1) & (np.minimum(batch.source_null.min(1), batch.target_null.min(1)) <= FORBIDDEN)
        return cuts, self._keep_derivable(cuts, batch, thresholds, strict) if strict.any() else []

    def _keep_derivable(self, cuts: Cuts, batch: ScoreArrays, thresholds: Thresholds, strict: np.ndarray) -> list[int]:
        """Where nulls are forbidden, a cut can leave words with no partner. Fall back on cuts that keep the best
        monotone derivation, then on the whole chart or, for a long pair, on cuts that keep any derivation."""
        totals, monotone = np.zeros(len(strict)), np.full(len(strict), -np.inf)

        def try_out(chosen: np.ndarray, others: Cuts) -> None:
            if chosen.any():
                cuts.table[chosen], cuts.counts[chosen] = own = others.of(chosen)
                totals[chosen] = self._assembled(Question("sums"), select(batch, chosen), own.pieces())[0][0]

        try_out(strict, cuts)
        others = cut_with(cut_monotone, batch, thresholds, strict, monotone)
        try_out(totals < monotone + FORBIDDEN, others)
        stuck, others = (cuts.counts > 1) & (totals == -np.inf), uncut(batch)
        long = np.flatnonzero(stuck & (chart_nanoseconds(batch.source_lengths, batch.target_lengths) > SLOWEST))
        underivable = [b for b in long.tolist() if not cut_to_keep_any(batch, b, thresholds.slowest[b], others)]
        stuck[underivable] = False
        try:
            try_out(stuck, others)
        except ChartTooLarge as error:
            raise ChartTooLarge(
                "a pair forbids so much that no pruned chart with a derivation was found, and "
                f"{str(error).partition(':')[0]}: allow the nulls of one side, at a low score"
            ) from None
        return underivable

    def _assembled(
        self, question: Question, batch: ScoreArrays, pieces: Pieces, direction: ScoreArrays | None = None
    ) -> tuple[np.ndarray, CountArrays]:
        """The totals and the counts of the pairs, from those of their pieces."""
        outermost, draws = pieces.starts[:-1], question.size
        totals = np.zeros((len(pieces.table), draws if question.kind == "best" else 1))
        ranks, mean_rates = np.tile(np.arange(draws), (len(totals), 1)), np.zeros(len(totals))
        choices, parsed = Choices(ranks.copy(), ranks.copy()), []
        for chosen in _rounds(pieces, len(batch.shapes)):
            part, offsets = _gathered(batch, pieces, chosen, totals[:, 0].copy())
            own, counts = self._parsed(Question("sums", 1) if direction else question, part)
            totals[chosen], tangents = (own + offsets).T, None
            if question.kind == "best" and draws > 1:
                merge_ranks(pieces, chosen, counts, totals, choices)
            if direction:  # an inner piece's total moves at the mean rate of its parts
                rates, offsets = _gathered(direction, pieces, chosen, mean_rates, are_rates=True)
                for rate, count in zip(rates[:5], counts, strict=True):
                    rate[...] = np.where(count[0] != 0, rate, 0)
                    offsets += (rate * count[0]).reshape(len(chosen), -1).sum(1, np.float64)
                mean_rates[chosen] = offsets
                tangents = self._parsed(question._replace(direction=Counts(*as_scores(rates).parts)), part)[1]
            parsed.append((chosen, counts, tangents))
        result = zero_counts(batch, draws)
        if draws:
            usage = Usage(ranks, np.zeros(ranks.shape), np.zeros(ranks.shape))
            usage.linked[outermost] = totals[outermost] > -np.inf
            _propagate(pieces, parsed[::-1], choices, usage, result)
        return np.ascontiguousarray(totals[outermost].T), result

    def _parsed(self, question: Question, batch: ScoreArrays) -> tuple[np.ndarray, CountArrays]:
        answer = self.parse(question, as_scores(batch), _nanoseconds(batch))
        return answer.totals.numpy(), as_count_arrays(answer.counts, batch)


def _nanoseconds(batch: ScoreArrays) -> float:
    return chart_nanoseconds(batch.source_lengths, batch.target_lengths).sum()


def _propagate(
    pieces: Pieces,
    parsed: list[tuple[np.ndarray, CountArrays, CountArrays | None]],
    choices: Choices,
    usage: Usage,
    out: CountArrays,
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


def _rounds(pieces: Pieces, shapes: int) -> Iterator[np.ndarray]:
    """Groups of pieces, each after those inside it, and alike enough in size to be padded together."""
    heights, sizes = pieces.table["height"], pieces.table["size"]
    order = np.lexsort((sizes.max(1), heights))
    waiting = np.split(order, np.flatnonzero(np.diff(heights[order])) + 1)
    while waiting:
        group = waiting.pop(0)
        cells, members = shapes * np.maximum.accumulate(sizes[group]).prod(1), np.arange(1, len(group) + 1)
        saved = (cells[-1] - cells) * members  # by padding only so far those that come up to each piece
        if saved.max() > CELLS_A_ROUND:
            waiting[:0] = np.split(group, [saved.argmax() + 1])
        else:
            yield group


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
