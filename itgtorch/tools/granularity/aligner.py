"""Align a corpus once by words and once by stems, and mix the two weighted matrices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.counts import pair_of
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.errors import InputError
from itgtorch.tools.granularity.mixing import Mix, tune_mix
from itgtorch.tools.granularity.stems import Stemmer

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner, Pairs

MATRICES = ("refined", "marginals", "nbest")
NBEST = 10


def weighted_matrices(aligner: Aligner, pairs: Sequence[SentencePair], kind: str = "refined") -> list[WeightedMatrix]:
    """From the aligner's final probabilities, from the ITG's marginals, or from its 10 best parses by equation 2."""
    if kind not in MATRICES:
        raise InputError(f"unknown kind of matrix {kind!r}; choose from {', '.join(MATRICES)}")
    if kind == "nbest":
        return list(map(WeightedMatrix.from_nbest, aligner.kbest(pairs, NBEST)))
    from itgtorch.aligner.aligner import warn_if_too_long
    from itgtorch.aligner.words import MAX_WORDS

    for index, pair in enumerate(pairs):
        warn_if_too_long(pair, f"pair {index}")
    fits = [max(map(len, pair)) <= MAX_WORDS for pair in pairs]
    found = iter(aligner.probabilities(list(compress(pairs, fits)), refined=kind == "refined"))
    return [
        WeightedMatrix.from_marginals(next(found), pair) if is_aligned else WeightedMatrix({}, pair)
        for pair, is_aligned in zip(pairs, fits, strict=True)
    ]


class MultiGranularity:
    """`aligner`'s model with a lexicon of words and one of stems, learned from `pairs`, a list or a `Corpus`.

    A lexicon that `aligner` already has serves for the words. Without a `stemmer` there is only the word level.
    """

    def __init__(
        self,
        aligner: Aligner,
        pairs: Pairs,
        stemmer: Stemmer | None,
        *,
        matrices: str = "refined",
        weight: float = 0.5,
        threshold: float | None = None,
    ) -> None:
        from itgtorch.aligner.aligner import Aligner

        self.stemmer, self.kind, self.weight = stemmer, matrices, weight
        self.threshold = aligner.model.settings.threshold if threshold is None else threshold
        self._words = Aligner(aligner.model).learn(pairs) if aligner.lexicon is None else aligner
        self._stems = Aligner(aligner.model).learn(map(stemmer, pairs)) if stemmer else self._words

    def matrices(self, pairs: Sequence[SentencePair]) -> tuple[list[WeightedMatrix], list[WeightedMatrix]]:
        """The word-level and the stem-level matrix of each pair."""
        words = weighted_matrices(self._words, pairs, self.kind)
        if self.stemmer is None:
            return words, words
        return words, weighted_matrices(self._stems, list(map(self.stemmer, pairs)), self.kind)

    def tune(self, gold: Sequence[Alignment], **fixed: Any) -> Mix:
        """Set `weight` and `threshold` by `tune_mix`, whose keywords this takes."""
        mix = tune_mix(gold, *self.matrices(list(map(pair_of, gold))), **fixed)
        self.weight, self.threshold = mix.weight, mix.threshold
        return mix

    def align(self, pairs: Iterable[SentencePair | Sequence[Sequence[str]]]) -> list[Alignment]:
        """Each pair's mixed matrix, pruned at `threshold`."""
        from itgtorch.aligner.words import as_pairs

        words, stems = self.matrices(list(as_pairs(pairs)))
        mixed = [word.interpolate(stem, self.weight) for word, stem in zip(words, stems, strict=True)]
        alignments = [matrix.prune(self.threshold) for matrix in mixed]
        for alignment, matrix in zip(alignments, mixed, strict=True):
            alignment.score = matrix.confidence()
        return alignments
