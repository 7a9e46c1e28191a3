"""Choosing all of a sentence's target spans together, so that they nest and keep apart as the source spans do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from itgtorch.tools.projection.scoring import Shapes, span_features, span_scores

LEAST_LINK = 0.005  # a target span needs a word with a link this likely from the source span
LAST_RESORT = -25.0  # the least log-probability of giving a span up, for when the others leave it no likelier place
KEPT, TRIED = 6, 4  # partial choices, and places for the next span in each


class Wanted(NamedTuple):
    words: range
    inside: frozenset[int] = frozenset()  # the earlier spans that hold this one
    apart: frozenset[int] = frozenset()  # the earlier spans that it must not touch
    insists: bool = False  # whether any place is better than none, as for a tag, which has to go somewhere


class Found(NamedTuple):
    words: range
    confidence: float


def choose_spans(
    probabilities: np.ndarray,
    spans: Sequence[Wanted],
    source: Sequence[str],
    target: Sequence[str],
    possible: np.ndarray | None = None,
) -> list[Found | None]:
    """A beam search over the spans in turn. None is for a span that has no counterpart.

    `possible` says which target spans [start, end] may be chosen at all.
    """
    shapes = Shapes.of(source), Shapes.of(target)
    choices: list[tuple[float, list[Found | None]]] = [(0.0, [])]
    for span in spans:
        scores, nothing = _scores(probabilities, span.words, *shapes)
        scores = scores if possible is None else np.where(possible, scores, -np.inf)
        nothing = LAST_RESORT if span.insists else max(nothing, LAST_RESORT)
        longer: list[tuple[float, list[Found | None]]] = []
        for total, chosen in choices:
            allowed = _allowed(scores, span, chosen).ravel()
            best = (
                np.argsort(-allowed, kind="stable")[:TRIED]
                if len(allowed) < 4096
                else np.argpartition(-allowed, TRIED)[:TRIED]
            )
            for place in best[allowed[best] > LAST_RESORT]:
                found = Found(range(*divmod(int(place), len(scores))), float(np.exp(allowed[place])))
                longer.append((total + allowed[place], [*chosen, found]))
            longer.append((total + nothing, [*chosen, None]))
        choices = sorted(longer, key=lambda choice: -choice[0])[:KEPT]
    return choices[0][1]


def _scores(probabilities: np.ndarray, span: range, source: Shapes, target: Shapes) -> tuple[np.ndarray, float]:
    n, m = probabilities.shape
    scores, nothing = np.full((m + 1, m + 1), -np.inf), -np.inf
    if len(span) == n and n and m:  # the whole sentence is the whole translation
        scores[0, m] = 0
    elif span and m:
        scores, nothing = span_scores(span_features(probabilities, span, source, target))
        linked = np.concatenate([[0], (probabilities[span.start : span.stop].max(0) >= LEAST_LINK).cumsum()])
        scores[linked <= linked[:, None]] = -np.inf
    return scores, nothing


def _allowed(scores: np.ndarray, span: Wanted, chosen: list[Found | None]) -> np.ndarray:
    scores = scores.copy()
    for other in span.inside:
        outer = words.words if (words := chosen[other]) else range(0)
        scores[: outer.start] = scores[:, outer.stop + 1 :] = -np.inf
    for other in span.apart:
        if found := chosen[other]:
            scores[: found.words.stop, found.words.start + 1 :] = -np.inf
    return scores
