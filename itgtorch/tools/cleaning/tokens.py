"""One side of many pairs as flat arrays with an entry for each token, and sums over those arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from itgtorch.corpus.copies import is_ordinary

PUNCTUATION, NUMBER, ORDINARY, CAPITALISED, CODE = range(5)  # a word's shape
STEM_LETTERS = 5
_PRIME = 1_000_003


class BestLinks(NamedTuple):
    """For each word of a sentence, its likeliest partner and the probability of that link."""

    probability: np.ndarray
    partner: np.ndarray

    @classmethod
    def of_rows(cls, matrix: np.ndarray) -> "BestLinks":
        return cls(matrix.max(1), matrix.argmax(1))


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A hash of two arrays of keys."""
    return first * _PRIME + second


def group_sums(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each entry, the sum of the values of all the entries that have its key."""
    groups = np.unique(keys, return_inverse=True)[1]
    return np.bincount(groups, values)[groups]


def sums_at(wanted: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each wanted key, the sum of the values of the entries that have it."""
    return group_sums(np.append(wanted, keys), np.append(np.zeros(len(wanted)), values))[: len(wanted)]


def _shape(word: str) -> int:
    if not word[0].isalpha():
        return NUMBER if word[0].isalnum() else PUNCTUATION
    return ORDINARY if is_ordinary(word) else CAPITALISED if word.istitle() and word.isalpha() else CODE


def _letters(word: str) -> int:
    """An ideograph, kana or Hangul syllable says about as much as three letters."""
    return len(word) if word.isascii() else len(word) + 2 * sum(letter >= "\u2e80" for letter in word)


class Tokens:
    """No sentence is empty. Only the sentences that are `counted` go into the statistics of the corpus."""

    def __init__(
        self,
        sentences: Sequence[Sequence[str]],
        translations: Sequence[Sequence[str]],
        links: Sequence[BestLinks],
        counted: np.ndarray,
    ) -> None:
        self.lengths = np.array([len(words) for words in sentences])
        self.last = self.lengths.cumsum() - 1
        self.first = self.last + 1 - self.lengths
        self.sentence = np.arange(len(sentences)).repeat(self.lengths)
        self.counted = counted[self.sentence]

        numbers: dict[str, int] = {}
        self.type = np.array([numbers.setdefault(word, len(numbers)) for words in sentences for word in words])
        self.types = list(numbers)
        self.word = self.each(lambda word: hash(word.casefold()))
        self.stem = self.each(lambda word: hash(word.casefold()[:STEM_LETTERS]))
        self.shape, self.letters = self.each(_shape), self.each(_letters)
        self.is_word = self.shape >= ORDINARY

        beside = (set(map(str.casefold, words)) for words in translations)
        self.copied = np.array(
            [word.casefold() in other for words, other in zip(sentences, beside, strict=True) for word in words]
        )
        self.is_own = self.is_word & ~self.copied  # a word that is on both sides is mostly a name, of no language
        self.linked = np.concatenate([each.probability for each in links]).astype(float)
        self.partner = np.concatenate([each.partner for each in links])

    def each(self, function: Callable[[str], Any]) -> np.ndarray:
        """The function's value for each token. It is called once for each distinct word."""
        return np.array([function(word) for word in self.types])[self.type]

    def sum(self, values: np.ndarray) -> np.ndarray:
        """For each sentence."""
        return np.bincount(self.sentence, values)

    def mean(self, values: np.ndarray, weights: np.ndarray, smoothing: float) -> np.ndarray:
        """For each sentence, as if it had a further token with the value 0 and the weight `smoothing`."""
        return self.sum(values * weights) / (self.sum(weights) + smoothing)

    def max(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.first)

    def best_runs(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sentence's largest sum over a run of tokens at its start or its end, and over a run anywhere."""
        prefix = values.cumsum()
        prefix -= (prefix - values)[self.first][self.sentence]
        drop = self.sentence * (2 * np.abs(prefix).max() + 1)  # keeps the running minimum within a sentence
        ending_here = prefix - np.minimum(np.minimum.accumulate(prefix - drop) + drop, 0)
        return np.maximum(self.max(prefix), ending_here[self.last]), self.max(ending_here)

    def elsewhere(self, keys: np.ndarray, values: np.ndarray | float = 1.0) -> np.ndarray:
        """For each token, the sum over the tokens with its key in the other counted sentences (leave-one-out)."""
        counted = values * self.counted
        return np.maximum(group_sums(keys, counted) - group_sums(joined(keys, self.sentence), counted), 0)

    def corpus_mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        return float((values * weights)[self.counted].sum() / (weights[self.counted].sum() + 1e-9))
