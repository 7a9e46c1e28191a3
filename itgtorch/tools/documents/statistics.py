"""What groups look like in the documents in hand: their shapes, their lengths, and how their sentences end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from itgtorch.tools.documents.document import CLASSES, DocumentSide
from itgtorch.tools.documents.lattice import MOST, GroupScores, Likely

SHORTEST = 8.0  # letters that are added to each length, since a short sentence's says little
USUAL = 80.0  # letters, at which lengths differ by `spread`
_SIZES = np.arange(MOST)
# Before anything is learned, so many groups are imagined, with these shapes.
IMAGINED, FIRST_SHAPES = 30.0, 0.12 ** np.maximum(_SIZES, _SIZES[:, None]) * 0.3 ** np.minimum(_SIZES, _SIZES[:, None])


class Searched(NamedTuple):
    """A document, with its target in the `order` of a route, and what the last search has found in it."""

    source: DocumentSide
    target: DocumentSide
    order: np.ndarray
    likely: Likely
    alone: np.ndarray


def _span_sums(values: np.ndarray) -> np.ndarray:
    """[first sentence, sentences - 1]"""
    sums = np.cumsum(np.pad(values, (1, MOST)))
    return np.stack([sums[size + 1 :][: len(values)] - sums[: len(values)] for size in range(MOST)], 1)


class GroupStatistics(NamedTuple):
    shapes: np.ndarray
    alone: np.ndarray  # [side, first or later]: the probability of a sentence with no counterpart
    ratio: float  # of the target's letters to the source's
    spread: float
    joins: np.ndarray  # [side, class of break]: the log-odds, over the usual ones, that a group goes on past it
    ending_pairs: np.ndarray

    @classmethod
    def first(cls, documents: Sequence[tuple[DocumentSide, DocumentSide]]) -> "GroupStatistics":
        """A missing chapter would upset the ratio of the totals, and joined sentences that of the means, so it takes a
        ratio between those."""
        letters = [sum(pair[side].lengths.sum() for pair in documents) + 1 for side in (0, 1)]
        sentences = [sum(len(pair[side]) for pair in documents) + 1 for side in (0, 1)]
        ratio = letters[1] / letters[0] / (sentences[1] / sentences[0]) ** 0.5
        blank = np.zeros((2, 2 * CLASSES)), np.zeros((CLASSES, CLASSES))
        return cls(FIRST_SHAPES / FIRST_SHAPES.sum(), np.array([[0.01, 0.7]] * 2), float(ratio), 0.2, *blank)

    def learned(self, documents: Sequence[Searched]) -> "GroupStatistics":
        shapes, endings = IMAGINED * FIRST_SHAPES / FIRST_SHAPES.sum(), np.zeros((CLASSES, CLASSES))
        joined, breaks, lengths = np.zeros((2, 2 * CLASSES)), np.zeros((2, 2 * CLASSES)), []
        for source, target, order, likely, _ in documents:
            i, j, a, b, probability = likely.where((likely.a > 0) & (likely.b > 0))
            np.add.at(shapes, (a - 1, b - 1), probability)
            np.add.at(endings, (source.endings[i + a - 1], target.endings[order[j + b - 1]]), probability)
            for side, (classes, first, size) in enumerate(((source.breaks, i, a), (target.breaks[order], j, b))):
                for k in range(MOST):
                    np.add.at(breaks[side], classes[first[k < size] + k], probability[k < size])
                    np.add.at(joined[side], classes[first[k + 1 < size] + k], probability[k + 1 < size])
            spans = _span_sums(source.lengths)[i, a - 1], _span_sums(target.lengths[order])[j, b - 1]
            lengths.append(np.stack([*spans, probability]))
        ours, theirs, weights = np.concatenate(lengths, 1)
        ratio = (weights @ theirs + USUAL * self.ratio) / (weights @ ours + USUAL)
        gaps = np.abs(np.log((theirs / ratio + SHORTEST) / (ours + SHORTEST))) / _widening(ours)
        first, later = sum(each.alone for each in documents).T  # type: ignore[union-attr]
        usual = ((joined.sum(1) + 1) / (breaks.sum(1) + 8))[:, None]
        rates = (joined + 10 * usual) / (breaks + 10)
        chance = endings.sum(1, keepdims=True) * endings.sum(0) / max(endings.sum(), 1)
        return GroupStatistics(
            shapes / shapes.sum(),
            np.stack(
                [((first + 0.5) / shapes.sum()).clip(max=0.1), ((later + 7) / (first + later + 10)).clip(max=0.8)], 1
            ),
            float(ratio),
            float((weights @ gaps + 2.0) / (weights.sum() + 10)),
            np.log(rates / (1 - rates) / usual * (1 - usual)),
            np.log((endings + 3) / (chance + 3)),
        )

    def scores(
        self,
        source: DocumentSide,
        target: DocumentSide,
        order: np.ndarray,
        evidence: np.ndarray,
        groups: np.ndarray,
        w: dict[str, float],
    ) -> GroupScores:
        """`w` weighs each kind of statistic but the rates of the shapes, which count in full as they were learned."""
        letters = source.lengths, target.lengths[order] / self.ratio
        lengths = [np.log(_span_sums(own) + SHORTEST) for own in letters]
        spread = self.spread * _widening(_span_sums(letters[0]))
        seams = source.is_closed, target.is_closed[order] | (np.diff(order, append=-1) != 1)
        spans = []
        for side, classes in enumerate((source.breaks, target.breaks[order])):
            joins = np.where(seams[side], -1e4, w["joins"] * self.joins[side, classes])
            own = np.pad(_span_sums(joins)[:, :-1], ((0, 0), (1, 0)))
            # Two lengths that agree say more where such a length is rare.
            mean, deviation = lengths[side].mean(0), lengths[side].std(0) + 0.1
            surprise = np.log(deviation) + (((lengths[side] - mean) / deviation) ** 2 / 2).clip(max=4)
            spans.append(np.where(own < -1e3, -np.inf, own + w["surprise"] * surprise / 2))
        spans[0] -= w["length"] * np.log(spread)
        return GroupScores(
            np.log(self.shapes),
            np.log(self.alone),
            (spans[0], spans[1]),
            (lengths[0], lengths[1]),
            spread,
            float(w["length"]),
            (source.endings, target.endings[order]),
            w["endings"] * self.ending_pairs,
            evidence,
            groups,
        )


def _widening(letters: np.ndarray) -> np.ndarray:
    """The lengths of long groups differ by a smaller share."""
    return ((USUAL + 30) / (letters + 30)) ** 0.4
