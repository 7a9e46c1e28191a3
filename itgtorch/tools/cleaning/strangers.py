"""Finding other languages within one side of a corpus, with no list of languages.

The sentences with the fewest of the side's commonest words seed a cluster, which naive Bayes then grows or shrinks.
It counts as a language if it has common words of its own in the place of the side's. A mere topic has the side's.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from itgtorch.corpus.copies import is_ordinary

MOST_LANGUAGES, ROUNDS, SEED_SHARE = 4, 8, 0.03
FEWEST_WORDS, FEWEST_SENTENCES, COMMONEST = 4, 8, 25
SMOOTHING = 3000  # features, with the frequencies of the whole side, that a cluster is imagined to have
LEAST_LEAD = 0.1  # nats a feature, by which a stranger's cluster must explain it better than the rest does


def _features(word: str) -> list[str]:
    text = f" {word} "
    return [text, *(text[start : start + 3] for start in range(len(word)))]


class Strangers:
    def __init__(self, sentences: Sequence[Sequence[str]]) -> None:
        ordinary = list(dict.fromkeys(tuple(filter(is_ordinary, words)) for words in sentences))
        ordinary = [words for words in ordinary if len(set(words)) >= FEWEST_WORDS]
        self.numbers: dict[str, int] = {}
        self.leads: list[np.ndarray] = []  # for each language, each feature's log-odds against the side's own
        self._known = lru_cache(maxsize=1 << 17)(lambda w: [self.numbers[f] for f in _features(w) if f in self.numbers])
        types = dict.fromkeys(word for words in ordinary for word in words)
        by_word = {word: [self.numbers.setdefault(f, len(self.numbers)) for f in _features(word)] for word in types}
        rows = [[number for word in words for number in by_word[word]] for words in ordinary]
        cells = np.fromiter((number for row in rows for number in row), np.int32)
        counts = csr_array(
            (np.ones(len(cells)), cells, np.cumsum([0, *map(len, rows)])), (len(rows), len(self.numbers))
        )
        counts.sum_duplicates()
        native, untried = np.ones(len(rows), bool), np.ones(len(rows), bool)
        for _ in range(MOST_LANGUAGES if len(rows) > 10 * FEWEST_SENTENCES else 0):
            usual = Counter(word for k in np.flatnonzero(native) for word in ordinary[k])
            common = {word for word, _ in usual.most_common(COMMONEST)}
            rate = sum(usual[word] for word in common) / usual.total()
            lack = np.array(
                [(sum(w in common for w in words) - rate * len(words)) / len(words) ** 0.5 for words in ordinary]
            )
            seeds = np.argsort(np.where(native & untried, lack, np.inf))[
                : max(round(SEED_SHARE * len(rows)), FEWEST_SENTENCES)
            ]
            members, lead = _cluster(counts, native, seeds)
            if _is_a_language([ordinary[k] for k in np.flatnonzero(members)], usual):
                self.leads.append(lead)
                native &= ~members
            else:
                untried[seeds[: len(seeds) // 2]] = False

    def __contains__(self, words: Sequence[str]) -> bool:
        ordinary = list(filter(is_ordinary, words)) if self.leads else []
        known = [number for word in ordinary for number in self._known(word)]
        return (
            len(ordinary) >= FEWEST_WORDS - 1
            and bool(known)
            and any(lead[known].mean() > LEAST_LEAD for lead in self.leads)
        )


def _cluster(counts: csr_array, among: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its sentences, and each feature's log-odds. No sentence counts towards its own likelihood."""
    members, totals, sizes = np.isin(np.arange(len(among)), seeds), among @ counts, counts.sum(1)
    prior, rows = (
        SMOOTHING * (totals + 0.5) / (totals + 0.5).sum(),
        np.arange(len(among)).repeat(np.diff(counts.indptr)),
    )
    for _ in range(ROUNDS):
        leads, lead = np.zeros(len(among)), np.zeros(len(totals))
        for sign, group in ((1, members), (-1, among & ~members)):
            own = group @ counts + prior + 0.05
            seen = np.log(own[counts.indices] - counts.data * group[rows]) * counts.data
            leads += sign * (np.bincount(rows, seen, len(among)) / sizes - np.log(own.sum() - sizes * group))
            lead += sign * np.log(own / own.sum())
        members = among & (leads > LEAST_LEAD)
    return members, lead


def _is_a_language(sentences: list[tuple[str, ...]], everything: Counter[str]) -> bool:
    own = Counter(word for words in sentences for word in words)
    rest = everything - own
    if len(sentences) < FEWEST_SENTENCES or own.total() > rest.total() / 2 or len(own) < 15 * COMMONEST**0.5:
        return False

    def overlap(ours: Counter[str], theirs: Counter[str]) -> float:
        """How much of the rate of our commonest words they have."""
        rates = np.array([(n / ours.total(), theirs[word] / theirs.total()) for word, n in ours.most_common(COMMONEST)])
        return float(rates.min(1).sum() / rates[:, 0].sum())

    return overlap(rest, own) < 0.55 and overlap(own, rest) < 0.55
