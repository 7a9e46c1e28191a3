"""How likely each target span is to be the translation of a source span, from the links' probabilities.

The model is log-linear. A span scores the sum of a function of each of its words, plus a function of its first word and
of its last. No feature knows a language. `python -m benchmarks.projection tune` fits the weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WORD_WEIGHTS = {"inside": 1.5, "outside": -0.57, "log_inside": -0.35, "log_outside": -0.27, "best": 1.39, "word": 1.16}
EDGE_WEIGHTS = {
    "inside": 0.56,
    "log_inside": 1.12,
    "best": -0.89,
    "edge_to_edge": 0.52,
    "stray_punctuation": -0.98,
    "punctuation": -0.23,
    "stray_short_word": -3.72,
    "short_word": 0.88,
    "capital": 0.51,
    "cuts_a_run": -1.49,
}
LENGTH_WEIGHT = -2.43
SHORT_WORD = 3  # letters, in a script that has lower case
_FAINT = 0.01


class Shapes(NamedTuple):
    """What a sentence's words look like."""

    is_punctuation: np.ndarray
    is_short: np.ndarray  # as articles and prepositions are, which annotators often link with the word that they serve
    is_capital: np.ndarray
    ends: np.ndarray  # the share of the sentence's characters before each boundary

    @classmethod
    def of(cls, words: Sequence[str]) -> "Shapes":
        lengths = np.cumsum([0, *map(len, words)])
        return cls(
            np.array([not any(map(str.isalnum, word)) for word in words]),
            np.array(
                [
                    len(word) <= SHORT_WORD and word.isalpha() and (word if k else word[0].lower() + word[1:]).islower()
                    for k, word in enumerate(words)
                ]
            ),
            np.array([k > 0 and word[:1].isupper() for k, word in enumerate(words)]),
            lengths / max(lengths[-1], 1),
        )


class Features(NamedTuple):
    words: np.ndarray  # [feature, word]
    edges: np.ndarray  # [first or last, feature, word]
    length: np.ndarray  # [start, end]


def span_features(probabilities: np.ndarray, span: range, source: Shapes, target: Shapes) -> Features:
    own = probabilities[span.start : span.stop]
    inside = own.max(0)
    outside = np.delete(probabilities, span, 0).max(0, initial=0)
    # The likeliest partner of one of the span's words, as opposed to a word that is only attached to that partner.
    best = (own * (own / np.maximum(own.max(1, keepdims=True), _FAINT)) ** 4).max(0)
    log_inside, log_outside = np.log1p(inside / _FAINT), np.log1p(outside / _FAINT)
    words = {"inside": inside, "outside": outside, "log_inside": log_inside, "log_outside": log_outside, "best": best}
    words["word"] = np.ones_like(inside)
    edges = []
    for word, step in ((span[0], -1), (span[-1], 1)):
        has_punctuation, has_short = source.is_punctuation[[span[0], span[-1]]].any(), source.is_short[word]
        beyond = np.pad(own, ((0, 0), (1, 1)))[:, 1 + step :][:, : len(inside)]
        edge = words | {
            "edge_to_edge": probabilities[word],
            "stray_punctuation": target.is_punctuation * (not has_punctuation),
            "punctuation": target.is_punctuation * has_punctuation,
            "stray_short_word": target.is_short * (not has_short),
            "short_word": target.is_short * has_short,
            "capital": target.is_capital * source.is_capital[word],
            "cuts_a_run": np.minimum(own, beyond).max(0),
        }
        edges.append([edge[name] for name in EDGE_WEIGHTS])
    shares = np.maximum(target.ends - target.ends[:, None], 1e-3) / max(
        source.ends[span.stop] - source.ends[span.start], 1e-3
    )
    return Features(np.array([words[name] for name in WORD_WEIGHTS]), np.array(edges), np.abs(np.log(shares)))


def span_scores(features: Features) -> np.ndarray:
    """[start, end]: the log-probability of each target span; -inf where the end is not past the start."""
    before = np.concatenate([[0], (np.fromiter(WORD_WEIGHTS.values(), float) @ features.words).cumsum()])
    first, last = np.fromiter(EDGE_WEIGHTS.values(), float) @ features.edges
    scores = (
        before - before[:, None] + np.append(first, 0)[:, None] + np.append(0, last) + LENGTH_WEIGHT * features.length
    )
    scores[np.tril_indices(len(scores))] = -np.inf
    scores -= scores.max()
    return scores - np.log(np.exp(scores).sum())
