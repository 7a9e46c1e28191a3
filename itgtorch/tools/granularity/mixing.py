"""Choose λ, the share of the word-level matrix in its mix with the stem-level one."""

from collections.abc import Sequence
from typing import NamedTuple

from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.metrics import score_alignments

WEIGHTS = tuple(step / 10 for step in range(11))
THRESHOLDS = tuple(step / 20 for step in range(2, 19))


class Mix(NamedTuple):
    """λ, the threshold that prunes the mixed matrix, and their AER on the tuning set."""

    weight: float
    threshold: float
    aer: float


def weight_from_errors(word_aer: float, stem_aer: float, alpha: float = 20.0) -> float:
    """λ from each level's AER in per cent, by equation 7: the word level's share of 10 ** (alpha * (1 - AER)).

    >>> round(weight_from_errors(17.55, 15.75, alpha=20), 3)  # the paper's own figures
    0.304
    """
    return 1 / (1 + 10 ** min(alpha * (word_aer - stem_aer) / 100, 300))


def tune_mix(
    gold: Sequence[Alignment],
    words: Sequence[WeightedMatrix],
    stems: Sequence[WeightedMatrix],
    *,
    weight: float | None = None,
    threshold: float | None = None,
    alpha: float | None = None,
) -> Mix:
    """The mix with the lowest AER on `gold`. What is given stays fixed, and with `alpha` equation 7 sets λ."""
    if alpha is not None and weight is None:
        word_aer, stem_aer = (tune_mix(gold, words, stems, weight=each, threshold=threshold).aer for each in (1, 0))
        weight = weight_from_errors(word_aer, stem_aer, alpha)
    trials = []
    for share in WEIGHTS if weight is None else (weight,):
        mixed = [word.interpolate(stem, share) for word, stem in zip(words, stems, strict=True)]
        for limit in THRESHOLDS if threshold is None else (threshold,):
            trials.append(Mix(share, limit, score_alignments(gold, [each.prune(limit) for each in mixed]).aer))
    return min(trials, key=lambda mix: (mix.aer, abs(mix.weight - 0.5) + abs(mix.threshold - 0.5)))
