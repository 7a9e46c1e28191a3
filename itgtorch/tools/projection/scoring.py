"""How likely each target span is to be the translation of a source span, from the links' probabilities.

The model is log-linear. A span scores the sum of a function of each of its words, a function of its first word and
of its last, and one of its length. Having no counterpart is one more outcome. No feature knows a language.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from itgtorch.tools.projection.weights import WEIGHTS

GROUPS = ("span_words", "span_edges", "span_length", "no_span")  # of `WEIGHTS`, for the fields of `Features`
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
    lengths: np.ndarray  # [feature, start, end]
    nothing: np.ndarray  # [feature]


def _beyond(values: np.ndarray, step: int) -> np.ndarray:
    """The values of the word before each (`step` -1) or after it (+1), and 0 past the ends."""
    moved = np.roll(values, -step, -1)
    moved[..., 0 if step < 0 else -1] = 0
    return moved


def span_features(probabilities: np.ndarray, span: range, source: Shapes, target: Shapes) -> Features:
    own = probabilities[span.start : span.stop]
    inside = own.max(0)
    outside = np.delete(probabilities, span, 0).max(0, initial=0)
    # The likeliest partner of one of the span's words, as opposed to a word that is only attached to that partner.
    best = (own * (own / np.maximum(own.max(1, keepdims=True), _FAINT)) ** 4).max(0)
    log_inside, log_outside = np.log1p(inside / _FAINT), np.log1p(outside / _FAINT)
    words = {"inside": inside, "outside": outside, "log_inside": log_inside, "log_outside": log_outside, "best": best}
    words |= {"word": np.ones_like(inside), "doubt": np.log(1.001 - inside.clip(max=1)) / 5}
    is_likeliest = (own >= np.maximum(own.max(1, keepdims=True), _FAINT)).any(0)
    edges = []
    for word, step in ((span[0], -1), (span[-1], 1)):
        has_punctuation, has_short = source.is_punctuation[[span[0], span[-1]]].any(), source.is_short[word]
        beyond = _beyond(own, step)
        edge = words | {
            "edge_to_edge": probabilities[word],
            "stray_punctuation": target.is_punctuation * (not has_punctuation),
            "punctuation": target.is_punctuation * has_punctuation,
            "stray_short_word": target.is_short * (not has_short),
            "short_word": target.is_short * has_short,
            "capital": target.is_capital * source.is_capital[word],
            "cuts_a_run": np.minimum(own, beyond).max(0),
            "any_capital": target.is_capital,
            "lost_capital": ~target.is_capital * source.is_capital[word],
            "cuts_a_name": target.is_capital * _beyond(target.is_capital * (1 - outside), step),
            "inside_beyond": beyond.max(0),
            "likeliest": is_likeliest,
            "beside_a_sure_word": ~is_likeliest * own.max(1).min() ** 8,
            "beside_a_capital": ~target.is_capital * (inside * target.is_capital).max(),
        }
        edges.append(edge)
    letters = np.maximum(target.ends - target.ends[:, None], 1e-3)
    letters /= max(source.ends[span.stop] - source.ends[span.start], 1e-3)
    boundaries = np.arange(len(target.ends))
    counts = np.maximum(boundaries - boundaries[:, None], 1) / len(span)
    lengths = {
        "letter_ratio": np.abs(np.log(letters)),
        "word_ratio": np.abs(np.log(counts)),
        "equally_many": counts == 1,
    }
    nothing = {"bias": 1, "best": own.max(), "log_best": np.log(own.max() + _FAINT), "several_words": len(span) > 1}
    return Features(
        _stacked(words, "span_words"),
        np.array([_stacked(edge, "span_edges") for edge in edges]),
        _stacked(lengths, "span_length"),
        _stacked(nothing, "no_span"),
    )


def _stacked(features: Mapping[str, Any], group: str) -> np.ndarray:
    """In the order of the group's weights."""
    return np.array([features[name] for name in WEIGHTS[group]])


def _weighed(group: str, features: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.tensordot(list(WEIGHTS[group].values()), features, (0, axis))


def span_scores(features: Features) -> tuple[np.ndarray, float]:
    """The log-probability of each target span [start, end], -inf where the end is not past the start, and of none."""
    before = np.concatenate([[0], _weighed("span_words", features.words).cumsum()])
    first, last = _weighed("span_edges", features.edges, 1)
    scores = before - before[:, None] + np.append(first, 0)[:, None] + np.append(0, last)
    scores += _weighed("span_length", features.lengths)
    scores[np.tril_indices(len(scores))] = -np.inf
    nothing = float(_weighed("no_span", features.nothing))
    highest = max(scores.max(), nothing)
    total = highest + np.log(np.exp(scores - highest).sum() + np.exp(nothing - highest))
    return scores - total, nothing - total
