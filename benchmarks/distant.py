"""Making a language of the free gold look distant, while its links stay true.

A `Language` changes the target side of every pair of a set in one way, so that a lexicon can still be learned from it.
It knows no particular language: a *function word* is just one of the commonest.
"""

import random
import string
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from anyascii import anyascii

from itgtorch import Alignment, SentencePair

FUNCTION_WORDS = 30
FIRST_IDEOGRAPH, IDEOGRAPHS = 0x4E00, 2500


class Word(NamedTuple):
    text: str  # what the lexicon sees
    meant: str  # what an encoder sees
    sure: frozenset[int]  # source positions
    possible: frozenset[int]


class Example(NamedTuple):
    gold: Alignment
    meant: SentencePair  # the same words, in a spelling that an encoder knows

    def transposed(self) -> "Example":
        return Example(self.gold.transposed(), self.meant.transposed())


def function_words(sentences: Sequence[Sequence[str]], count: int = FUNCTION_WORDS) -> list[str]:
    counts = Counter(word.lower() for words in sentences for word in words if word.isalpha())
    return [word for word, _ in counts.most_common(count)]


@dataclass
class Language:
    """Each share is of word types, which are chosen by a hash, unless it says otherwise."""

    seed: int = 0
    dropped: float = 0.0  # function words that the language lacks, such as articles
    omitted: float = 0.0  # the chance that any other function word is left out
    attached: float = 1.0  # the chance that a function word with no counterpart is linked with its phrase's head
    fused: float = 0.0  # function words that become endings of the next word
    particles: float = 0.0  # the chance that a phrase ends in a particle, which has no counterpart
    head_final: float = 0.0  # the chance that a clause has its phrases reversed, and its function words last
    moved: float = 0.0  # the chance that a phrase changes places with the one before it
    split: float = 0.0  # words that are cut into several
    script: str = "own"  # or "letters", which hides the spelling, or "ideographs"
    unknown: float = 0.0  # words whose spelling is hidden from an encoder too
    common: set[str] = field(default_factory=set)

    def translate(self, gold: Sequence[Alignment]) -> list[Example]:
        self.common, rng = set(function_words([each.pair.target for each in gold])), random.Random(self.seed)
        self.letters = str.maketrans(string.ascii_lowercase, "".join(rng.sample(string.ascii_lowercase, 26)))
        return [self._example(each, rng) for each in gold]

    def _chosen(self, word: str, share: float, purpose: str) -> bool:
        return self._hash(word.lower(), purpose) % 1000 < 1000 * share

    def _hash(self, text: str, purpose: str) -> int:
        return zlib.crc32(f"{self.seed} {purpose} {text}".encode()) * 2654435761 >> 16

    def _example(self, gold: Alignment, rng: random.Random) -> Example:
        words = [
            Word(text, text, *(frozenset(i for i, k in links if k == j) for links in (gold, gold.possible)))
            for j, text in enumerate(gold.pair.target)
        ]
        clauses: list[list[list[Word]]] = [[]]  # of phrases, each some function words and then a few others
        for word in words:
            if not any(map(str.isalnum, word.text)):
                clauses += [[[word]], []]
                continue
            last = clauses[-1][-1] if clauses[-1] else None
            if last is None or (not self._is_common(last[-1]) and (self._is_common(word) or rng.random() < 0.35)):
                clauses[-1].append([])
            clauses[-1][-1].append(word)
        changed = [piece for clause in clauses for word in self._clause(clause, rng) for piece in self._spelled(word)]
        changed = changed or words
        sure, possible = ([(i, j) for j, word in enumerate(changed) for i in word[kind]] for kind in (2, 3))
        pair, meant = (SentencePair(gold.pair.source, [word[kind] for word in changed]) for kind in (0, 1))
        return Example(Alignment(sure, possible=possible, pair=pair), meant)

    def _is_common(self, word: Word) -> bool:
        return word.text.lower() in self.common

    def _clause(self, phrases: list[list[Word]], rng: random.Random) -> list[Word]:
        head_final = rng.random() < self.head_final
        phrases = [self._phrase(phrase, head_final, rng) for phrase in phrases]
        if head_final:
            subject = rng.randint(0, 1)
            phrases = phrases[:subject] + phrases[subject:][::-1]
        for place in range(1, len(phrases)):
            if rng.random() < self.moved:
                phrases[place - 1], phrases[place] = phrases[place], phrases[place - 1]
        return [word for phrase in phrases for word in phrase]

    def _phrase(self, words: list[Word], head_final: bool, rng: random.Random) -> list[Word]:
        content = [word for word in words if not self._is_common(word)]
        free = []
        for word in words:
            if not self._is_common(word):
                continue
            if self._chosen(word.text, self.dropped, "drop") or rng.random() < self.omitted:
                if content and rng.random() < self.attached:
                    content[-1] = content[-1]._replace(sure=content[-1].sure | word.sure)
            elif content and self._chosen(word.text, self.fused, "fuse"):
                host = content[-1]
                content[-1] = Word(
                    host.text + word.text.lower(),
                    f"{host.meant} {word.meant}",
                    host.sure | word.sure,
                    host.possible | word.possible,
                )
            else:
                free.append(word)
        phrase = content + free[::-1] if head_final else free + content
        if content and content[0].text.isalpha() and rng.random() < self.particles:
            particle = sorted(self.common)[min(int(rng.expovariate(0.4)), len(self.common) - 1)]
            phrase.append(Word(particle, particle, frozenset(), frozenset()))
        return phrase

    def _spelled(self, word: Word) -> list[Word]:
        if not word.text.isalpha():
            return [word]
        plain, hidden = word.text, anyascii(word.text).lower().translate(self.letters) or word.text
        size = 3 + self._hash(plain.lower(), "size") % 3 if self._chosen(plain, self.split, "split") else len(plain)
        starts = range(0, max(min(len(plain) - 1, 3 * size + 1), 1), size)
        cuts = list(zip(starts, [*starts[1:], None], strict=True))
        meant = hidden if self._chosen(plain, self.unknown, "unknown") else word.meant
        pieces = []
        for start, end in cuts:
            text = plain[start:end]
            # Even a distant language keeps a few names as they are.
            if self.script != "own" and not (plain.istitle() and self._chosen(plain, 0.1, "name")):
                text = hidden[start:end] or hidden
                if self.script == "ideographs":
                    syllables = [text[:5]] if len(cuts) > 1 or len(text) < 5 else [text[:3], text[3:6]]
                    text = "".join(chr(FIRST_IDEOGRAPH + self._hash(each, "sign") % IDEOGRAPHS) for each in syllables)
            pieces.append(word._replace(text=text, meant=meant[start:end] or meant))
        return pieces
