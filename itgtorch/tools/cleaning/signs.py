"""The numbers by which a pair is judged. Each side has the same ones, since either may be the spoiled one."""

import math
from collections.abc import Sequence

import numpy as np

from itgtorch.corpus.alignment import SentencePair
from itgtorch.tools.cleaning.language import SideLanguage, Words

STOPS = frozenset(".!?。！？।؟")


def _gaps(shortfalls: Sequence[float]) -> list[float]:
    """The largest sum over any stretch of words, over one at the start, and over one at the end."""
    anywhere = at_the_start = running = total = 0.0
    for shortfall in shortfalls:
        running, total = max(running + shortfall, 0.0), total + shortfall
        anywhere, at_the_start = max(anywhere, running), max(at_the_start, total)
    return [math.log1p(size) for size in (anywhere, at_the_start, running)]


def _of_links(matrix: np.ndarray) -> list[float]:
    """Of the side that the rows stand for."""
    best, partners, (n, m) = matrix.max(1).tolist(), matrix.argmax(1).tolist(), matrix.shape
    linked = [(i, j) for i, (j, probability) in enumerate(zip(partners, best, strict=True)) if probability > 0.3]
    jumps = [abs(j - before) for (_, before), (_, j) in zip(linked, linked[1:], strict=False)]  # noqa: RUF007
    places = [(j + 0.5) / m - (i + 0.5) / n for i, j in linked]
    third, mean = max(n // 3, 1), sum(best) / n
    return [
        *(mean, sum(best[:third]) / third, sum(best[-third:]) / third, best[0], best[-1], sum(best[-3:]) / 3),
        sum(probability > 0.8 for probability in best) / n,
        *_gaps([0.35 - probability for probability in best]),
        *_gaps([mean - probability for probability in best]),
        sum(jump <= 2 for jump in jumps) / (len(jumps) + 1),
        sum(map(math.log1p, jumps)) / (len(jumps) + 1),
        sum(places) / (len(places) + 1),
        sum(map(abs, places)) / (len(places) + 1),
    ]


def _of_text(words: Words, beside: Words, own: SideLanguage, other: SideLanguage) -> list[float]:
    shared, run, longest, left = set(beside), 0, 0, 0
    for word in words:
        run = run + 1 if word in shared else 0
        longest, left = max(longest, run), left + (run > 0 and own.needs_translating(word, other))
    return [
        *(
            math.log(len(words)),
            math.log(sum(map(len, words))),
            math.log1p(longest),
            math.log1p(left),
            left / len(words),
        ),
        *(
            words[-1] in STOPS,
            words[-1][0].isalnum(),
            words[0][0].islower(),
            min(sum(w in STOPS for w in words[:-1]), 3),
        ),
        *own.fluency(words),
        *own.nativeness(words, other, beside),
    ]


def signs_of(pair: SentencePair, matrix: np.ndarray, languages: Sequence[SideLanguage]) -> list[float]:
    """`matrix` holds the probabilities of the links."""
    source, target = pair
    letters = math.log((sum(map(len, source)) + 4) / (sum(map(len, target)) + 4))
    return [
        *(letters, math.log(len(source) / len(target))),
        *(*_of_links(matrix), *_of_text(source, target, *languages)),
        *(*_of_links(matrix.T), *_of_text(target, source, *languages[::-1])),
    ]
