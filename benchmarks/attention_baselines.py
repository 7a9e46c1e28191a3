"""The usual ways to read links out of a matrix, each with the settings to try on dev data."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.attention_matrices import Matrix

Links = dict[tuple[object, ...], np.ndarray]  # for each setting, a boolean matrix
THRESHOLDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5)


def itermax(scores: np.ndarray, logits: list[np.ndarray]) -> Links:
    """As in SimAlign: mutual best matches, and then again with the linked words' scores discounted."""

    def mutual(scores: np.ndarray) -> np.ndarray:
        return (scores == scores.max(0)) & (scores == scores.max(1, keepdims=True)) & (scores > 0)

    found: Links = {}
    for discount in (0.5, 0.7, 0.8, 0.9, 0.95, 1.0):
        links = found[discount, 1] = mutual(scores)
        for turn in (2, 3):
            free = 1 - links.any(1, keepdims=True), 1 - links.any(0)
            links = found[discount, turn] = links | mutual(scores * np.minimum(discount * sum(free), 1))
    return found


def hungarian(scores: np.ndarray, logits: list[np.ndarray]) -> Links:
    """The best matching, where a link must beat a threshold."""
    found: Links = {}
    for threshold in np.arange(0, 0.8, 0.05):
        links = np.zeros(scores.shape, bool)
        links[linear_sum_assignment(np.maximum(scores - threshold, 0), maximize=True)] = True
        found[(threshold,)] = links & (scores > threshold)
    return found


def sinkhorn(scores: np.ndarray, logits: list[np.ndarray]) -> Links:
    found: Links = {}
    for number, own in enumerate(logits):
        plan = np.exp(own - own.max())
        for turn in range(1, 31):
            plan /= plan.sum(0)
            plan /= plan.sum(1, keepdims=True)
            if turn in (1, 3, 10, 30):
                found |= {(number, turn, t): plan > t for t in THRESHOLDS[4:]}
                found |= {(number, turn, t, "by target"): plan > t * plan.sum(0) for t in THRESHOLDS[4:]}
    return found


def two_softmaxes(scores: np.ndarray, logits: list[np.ndarray]) -> Links:
    """As in awesome-align, both probabilities must beat a threshold; or else their product must."""
    found: Links = {}
    for number, own in enumerate(logits):
        weights = np.exp(own - own.max())
        a, b = weights / weights.sum(0), weights / weights.sum(1, keepdims=True)
        for (name, both), t in product((("least", np.minimum(a, b)), ("product", a * b)), THRESHOLDS):
            found[number, name, t] = both > t
    return found


METHODS: dict[str, Callable[[np.ndarray, list[np.ndarray]], Links]] = {
    "Itermax": itermax,
    "Hungarian": hungarian,
    "Sinkhorn": sinkhorn,
    "Two softmaxes": two_softmaxes,
}


def every_setting(matrix: Matrix, kind: str) -> Iterator[tuple[str, np.ndarray]]:
    """For each method, links [setting, source word, target word].

    Scores are pooled into words by their mean or maximum, or else two words are linked if any of their subwords are.
    """
    source, target = matrix.source_words.numpy(), matrix.target_words.numpy()
    scores = matrix.scores.double().numpy()[source >= 0][:, target >= 0]
    sides = zip((source, target), matrix.gold.pair, strict=True)
    rows, columns = (np.float32(words[words >= 0] == np.arange(len(side))[:, None]) for words, side in sides)
    pooled = {
        "subwords": scores,
        "mean": rows @ scores @ columns.T / np.maximum(np.outer(rows.sum(1), columns.sum(1)), 1),
        "max": ((rows[..., None] * scores).max(1)[:, None] * columns).max(2),
    }
    for name, method in METHODS.items():
        found = []
        for pooling, own in pooled.items():
            base = 20 * own if kind == "cosines" else np.log(own + 1e-30)
            links = np.stack(list(method(own, [scale * base for scale in (0.5, 1, 1.5, 2.5, 5)]).values()))
            found.append(rows @ links @ columns.T > 0 if pooling == "subwords" else links)
        yield name, np.concatenate(found)
