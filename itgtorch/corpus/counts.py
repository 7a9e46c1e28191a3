"""How often words are linked to each other, and the translation probabilities that follow."""

from collections import defaultdict
from collections.abc import Iterable

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.errors import InputError

WordPair = tuple[str | None, str | None]


def pair_of(links: Alignment | WeightedMatrix) -> SentencePair:
    if links.pair is None:
        raise InputError("these links need their sentences: read them together with the text")
    return links.pair


def as_matrix(links: Alignment | WeightedMatrix) -> WeightedMatrix:
    """A matrix as it is, and an alignment as its links with probability 1."""
    return (
        links if isinstance(links, WeightedMatrix) else WeightedMatrix(dict.fromkeys(links.all_links, 1.0), links.pair)
    )


class LinkCounts:
    """Expected counts of (source word, target word), where None stands opposite an unaligned word, as in Moses."""

    def __init__(self, corpus: Iterable[Alignment | WeightedMatrix] = ()) -> None:
        self.counts: dict[WordPair, float] = defaultdict(float)
        for links in corpus:
            self.add(as_matrix(links))

    def add(self, matrix: WeightedMatrix) -> None:
        source, target = pair_of(matrix)
        if not source or not target:
            return
        counts, source_free, target_free = self.counts, [1.0] * len(source), [1.0] * len(target)
        for (i, j), weight in matrix.weights.items():
            if not (0 <= i < len(source) and 0 <= j < len(target)):
                raise InputError(f"link {i}-{j} is outside a pair of {len(source)} and {len(target)} words")
            if weight:
                counts[source[i], target[j]] += weight
                source_free[i] *= 1 - weight
                target_free[j] *= 1 - weight
        for word, free in zip(source, source_free, strict=True):
            if free:
                counts[word, None] += free
        for word, free in zip(target, target_free, strict=True):
            if free:
                counts[None, word] += free

    def totals(self, side: int) -> dict[str | None, float]:
        """The summed counts of each word of the source (0) or of the target (1)."""
        totals: dict[str | None, float] = defaultdict(float)
        for words, count in self.counts.items():
            totals[words[side]] += count
        return totals
