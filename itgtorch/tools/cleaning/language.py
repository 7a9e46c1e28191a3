"""How the language of one side of a corpus is spelt, and which of its words follow which."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from itgtorch.corpus.copies import is_ordinary

Words = Sequence[str]

FOREIGN_SHARE = 0.08  # of the sentences, the strangest, which the spelling model does not learn from
COMMON = 4  # occurrences, from which a word is a class of its own
EDGE = ""


class _Spelling:
    """Trigrams of letters, which back off to pairs and to single letters."""

    def __init__(self, words: Counter[str]) -> None:
        self.counts: Counter[str] = Counter()
        for word, times in words.items():
            text = f"  {word} "
            for end in range(3, len(text) + 1):
                for size in (1, 2, 3):
                    self.counts[text[end - size : end]] += times
                    self.counts[text[end - size : end - 1] + "\0"] += times
        self.surprise = lru_cache(maxsize=1 << 17)(self._surprise)

    def _surprise(self, word: str) -> float:
        """In nats for each letter."""
        text, total = f"  {word} ", 0.0
        for end in range(3, len(text) + 1):
            chance = 1e-4
            for size in (1, 2, 3):
                gram = text[end - size : end]
                chance = (self.counts[gram] + 5 * chance) / (self.counts[gram[:-1] + "\0"] + 5)
            total += min(-math.log(chance), 8.0)
        return total / (len(word) + 1)

    def strangeness(self, words: Words) -> float:
        return sum(map(self.surprise, words)) / len(words) if words else 0.0


def _lettered(words: Words) -> list[str]:
    return [word.lower() for word in words if word[0].isalpha()]


class SideLanguage:
    def __init__(self, sentences: Sequence[Words]) -> None:
        self.written = Counter(word for words in sentences for word in words)
        lettered = native = list(map(_lettered, sentences))
        for _ in range(2):
            spelling = _Spelling(Counter(word for words in native for word in words))
            native = sorted(lettered, key=spelling.strangeness)[: math.ceil((1 - FOREIGN_SHARE) * len(lettered))]
        self.native = Counter(word for words in native for word in words)
        self.spelling, self.tokens = _Spelling(self.native), self.native.total() + 1
        self.commonest = {word for word, _ in self.native.most_common(40)}
        self._seen = {hash(tuple(words)) for words in sentences}
        self.classes = lru_cache(maxsize=1 << 17)(self._classes)
        self._pairs: Counter[tuple[str, str]] = Counter()
        self._singles: Counter[str] = Counter()
        for words in sentences:
            for chain in self._chains(words):
                self._pairs.update(pairwise(chain))
                self._singles.update(chain[1:])
        self._steps = self._singles.total() / 2

    def _classes(self, word: str) -> tuple[str, str]:
        """A fine one and a coarse one, by the word's ending unless it is common."""
        shape = "A" if word[0].isupper() else "0" if word[0].isdigit() else word[-1] if len(word) > 1 else "?"
        fine = word if self.written[word] >= COMMON else f" {shape}{word[-2:]}"
        return fine, "\t" + (word if self.written[word] * 400 > self.tokens else f" {shape}")

    def _chains(self, words: Words) -> list[tuple[str, ...]]:
        return list(zip((EDGE, "\t"), *map(self.classes, words), (EDGE, "\t"), strict=True))

    def fluency(self, words: Words) -> list[float]:
        """For each kind of class, how much oftener than by chance the neighbours have met: on average, in nats, and
        at the first word and at the last. A sentence that it has learned from does not vouch for itself."""
        own, pairs, singles, found = hash(tuple(words)) in self._seen, self._pairs, self._singles, []
        for chain in self._chains(words):
            lifts = [
                math.log((max(pairs[both] - own, 0) + 0.4) / (singles[both[0]] * singles[both[1]] / self._steps + 0.4))
                for both in pairwise(chain)
            ]
            found += [
                sum(lifts) / len(lifts),
                sum(min(lift, 0) for lift in lifts) / len(lifts) ** 0.5,
                lifts[0],
                lifts[-1],
            ]
        return found

    def nativeness(self, words: Words, other: "SideLanguage", beside: Words) -> list[float]:
        """How strange the words look, in this language and in the other. Those `beside` them too do not count."""
        shared = set(beside)
        lettered = _lettered([word for word in words if word not in shared])
        ordinary = [word for word in words if word not in shared and is_ordinary(word)]
        return [
            self.spelling.strangeness(lettered),
            self.spelling.strangeness(ordinary),
            other.spelling.strangeness(lettered) - self.spelling.strangeness(lettered),
            math.log1p(len(ordinary)),
            sum(word in self.commonest for word in lettered) / (len(lettered) + 1),
            sum(self.native[word] < 2 for word in ordinary) / (len(ordinary) + 1),
        ]

    def needs_translating(self, word: str, other: "SideLanguage") -> bool:
        """Whether it is an ordinary word that only one of the two languages has."""
        small = word.lower()
        rates = sorted(side.native[small] / side.tokens for side in (self, other))
        if self.written[small] + other.written[small] < COMMON or not is_ordinary(small):
            return is_ordinary(word)
        return rates[0] < 0.4 * rates[1]
