"""What the lexicon and the word aligner say of a sentence, given some sentences of the other side.

Each pair of sentences in the band is read once, and leaves a number for each of its words. A sentence's evidence for
a longer group pools its words' numbers over that group's pairs.
"""

from collections.abc import Callable, Iterator

import numpy as np

from itgtorch._numba.jit import thread_map
from itgtorch.aligner.aligner import Aligner
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.inference import LINK_PLANES
from itgtorch.corpus.alignment import SentencePair
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.lattice import MOST, Band

PAIRS_AT_ONCE, PAIRS_A_BATCH = 20_000, 64
UNEXPLAINED = 0.4  # the share of a translation's words that the other side does not account for
FORWARD, BACKWARD = LINK_PLANES.index("lift_forward"), LINK_PLANES.index("lift_backward")

Progress = Callable[[int], object]


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each range(start, start + size), one after the other."""
    return np.arange(sizes.sum()) + (starts - sizes.cumsum() + sizes).repeat(sizes)


class SentenceGrid:
    """The pairs of sentences in a band. A side's *values* are a number for each word of each node's sentence."""

    def __init__(self, source: DocumentSide, target: DocumentSide, order: np.ndarray, band: Band) -> None:
        self.band, self.words = band, (source.words, [target.words[j] for j in order.tolist()])
        self.places = i, j = band.nodes()
        self.real = (i < len(source)) & (j < len(order))
        self.sizes = [np.append(own, 0)[at] * self.real for own, at in ((source.sizes, i), (target.sizes[order], j))]
        self.starts = [sizes.cumsum() - sizes for sizes in self.sizes]

    def _chunks(self, nodes: np.ndarray, progress: Progress) -> Iterator[tuple[np.ndarray, list[SentencePair]]]:
        for start in range(0, len(nodes), PAIRS_AT_ONCE):
            some = nodes[start : start + PAIRS_AT_ONCE]
            some = some[np.lexsort((self.sizes[1][some], self.sizes[0][some] // 4))]
            sides = ([words[k] for k in at[some].tolist()] for words, at in zip(self.words, self.places, strict=True))
            yield some, list(map(SentencePair, *sides))
            progress(len(some))

    def lifts(self, lexicon: Lexicon, progress: Progress) -> list[np.ndarray]:
        """For each word, the sum over the other sentence's words of how much likelier each of them makes it."""
        values = [np.zeros(sizes.sum(), np.float32) for sizes in self.sizes]
        for nodes, pairs in self._chunks(np.flatnonzero(self.real), progress):

            def read(rows: np.ndarray, nodes: np.ndarray = nodes, text: tuple = lexicon.encode(pairs)) -> None:
                planes, own = lexicon.describe(text, rows)[0], nodes[rows]  # type: ignore[arg-type]
                for side, sums in enumerate((planes[BACKWARD].sum(2), planes[FORWARD].sum(1))):
                    sizes = self.sizes[side][own]
                    values[side][_ranges(self.starts[side][own], sizes)] = sums[
                        np.arange(sums.shape[1]) < sizes[:, None]
                    ]

            thread_map(read, np.split(np.arange(len(nodes)), range(PAIRS_A_BATCH, len(nodes), PAIRS_A_BATCH)))
        return values

    def links(self, aligner: Aligner, nodes: np.ndarray, progress: Progress) -> list[np.ndarray]:
        """For each word, the probability of its likeliest link. Those of the other nodes are 0."""
        values = [np.zeros(sizes.sum(), np.float32) for sizes in self.sizes]
        for some, pairs in self._chunks(nodes, progress):
            matrices = aligner.probabilities(pairs)
            for side in (0, 1):
                places = _ranges(self.starts[side][some], self.sizes[side][some])
                values[side][places] = np.concatenate([matrix.max(1 - side) for matrix in matrices])
        return values

    def lexicon_features(self, lifts: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Each is [side, node, sentences - 1]. The likelihood is IBM Model 1's, over that of the sentence alone."""
        return {
            "likelihood": self._pooled(
                lifts, np.add, lambda sums, n: np.log(UNEXPLAINED + (1 - UNEXPLAINED) * sums / n)
            ),
            "sure": self._pooled(lifts, np.maximum, lambda sums, _: sums / (sums + 200)),
            "words": np.stack(self.sizes)[..., None].astype(np.float32),
        }

    def link_features(self, links: list[np.ndarray]) -> dict[str, np.ndarray]:
        """How many of a sentence's words are expected to have a link, and which share of them."""
        linked = self._pooled(links, np.maximum, lambda likeliest, _: likeliest)
        share = linked / np.stack(self.sizes)[..., None].clip(1).astype(np.float32)
        return {"linked": linked, "share": share}

    def _pooled(self, values: list[np.ndarray], pool: np.ufunc, score: Callable[..., np.ndarray]) -> np.ndarray:
        result, real = np.zeros((2, len(self.real), MOST), np.float32), np.flatnonzero(self.real)
        for start in range(0, len(real), PAIRS_AT_ONCE):
            nodes = real[start : start + PAIRS_AT_ONCE]
            i, j = (places[nodes] for places in self.places)
            for side in (0, 1):
                sizes = self.sizes[side][nodes]
                pooled, others = np.zeros(sizes.sum(), np.float32), np.zeros(len(nodes), np.float32)
                for more in range(MOST):
                    further = self.band.numbers(i + more * side, j + more * (1 - side))
                    known = (further >= 0) & self.real[further]
                    own = values[side][_ranges(self.starts[side][np.where(known, further, nodes)], sizes)]
                    pooled, others = (
                        pool(pooled, own * known.repeat(sizes)),
                        others + self.sizes[1 - side][further] * known,
                    )
                    result[side, nodes, more] = np.add.reduceat(
                        score(pooled, others.repeat(sizes)), sizes.cumsum() - sizes
                    )
        return result
