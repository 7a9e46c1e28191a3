"""Raw text as words with their places, so that a tag can go back between the characters."""

import html
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple
from unicodedata import normalize

from itgtorch.corpus.tokenizer import grapheme_boundaries, tokenize

Place = tuple[int, int]

ENTITY = re.compile(r"&(?:[A-Za-z]\w*|#\d+|#[xX][0-9A-Fa-f]+);")
_SPACED = re.compile(r"[^ \t\r\n]+")
_PART = re.compile(r"[^-\u2010\u2011]+")
_COMPOUND = re.compile(r"[^-\u2010\u2011/.@]+(?:[-\u2010\u2011][^-\u2010\u2011/.@]+)+")  # but no address


def _parts(text: str, start: int, end: int) -> list[Place]:
    """The parts of a word with hyphens, as of "EU-Delegation": a span may be only one of them."""
    if _COMPOUND.fullmatch(text, start, end):
        return [match.span() for match in _PART.finditer(text, start, end)]
    return [(start, end)]


def _uncut(text: str, found: Iterable[Place], tags: Sequence[Place], merge: bool) -> list[Place]:
    """No word starts or ends within a grapheme, an entity or a tag. Without `merge`, the words keep their numbers."""
    whole = [*tags, *(match.span() for match in ENTITY.finditer(text))]
    within, boundaries = {place for start, end in whole for place in range(start + 1, end)}, grapheme_boundaries(text)

    def moved(place: int, step: int) -> int:
        while place in within or place not in boundaries:
            place += step
        return place

    words: list[Place] = []
    for start, end in found:
        start, end = moved(start, -1), moved(end, 1)
        if words and start < words[-1][1]:
            start = words.pop()[0] if merge else words[-1][1]
        words.append((start, end))
    return words


class Sentence(NamedTuple):
    words: Sequence[str]
    starts: Sequence[int]
    ends: Sequence[int]
    text: str | Sequence[str]

    @classmethod
    def of(cls, text: str | Sequence[str], breaks: Iterable[int] = (), tags: Sequence[Place] = ()) -> "Sentence":
        """A list of words has a place for each word. In a string, `breaks` and hyphens part words, each of the `tags`
        is a word, and a dictionary finds the words of scripts that have no spaces."""
        if not isinstance(text, str):
            return cls(list(text), range(len(text)), range(1, len(text) + 1), text)
        pieces = pairwise(sorted({0, *breaks, *(place for tag in tags for place in tag), len(text)}))
        found = [
            (at + start, at + end) for at, stop in pieces for start, end in tokenize(text[at:stop], True)[1].offsets
        ]
        return cls._at(text, _uncut(text, (part for word in found for part in _parts(text, *word)), tags, merge=True))

    @classmethod
    def numbered(cls, text: str | Sequence[str], at_spaces: bool, tags: Sequence[Place] = ()) -> "Sentence":
        """The words that a user's links number: those between spaces, or the tokeniser's. `tags` are no words."""
        if not isinstance(text, str):
            return cls.of(text)
        bare = text
        for start, end in tags:
            bare = bare[:start] + "\0" * (end - start) + bare[end:]
        found = [match.span() for match in _SPACED.finditer(bare)] if at_spaces else tokenize(bare)[1].offsets
        return cls._at(
            text, _uncut(text, (word for word in found if bare[slice(*word)].strip("\0")), tags, merge=False)
        )

    @classmethod
    def _at(cls, text: str, places: list[Place]) -> "Sentence":
        words = (text[start:end] for start, end in places)
        decoded = [normalize("NFC", html.unescape(word) if ENTITY.fullmatch(word) else word) for word in words]
        return cls(decoded, [start for start, _ in places], [end for _, end in places], text)

    def outside(self, places: Sequence[Place]) -> list[int]:
        """The numbers of the words that do not lie within any of these."""
        inside = {k for a, b in places for k in self.words_in(a, b) if a <= self.starts[k] and self.ends[k] <= b}
        return [k for k in range(len(self.words)) if k not in inside]

    def only(self, numbers: Sequence[int]) -> "Sentence":
        starts, ends = [self.starts[k] for k in numbers], [self.ends[k] for k in numbers]
        return Sentence([self.words[k] for k in numbers], starts, ends, self.text)

    def words_in(self, start: int, end: int) -> range:
        """Those that have a character from `start` to `end`. With none, the range is empty at that boundary."""
        first = bisect_right(self.ends, start)
        return range(first, max(bisect_left(self.starts, end), first) if end > start else first)

    def places_of(self, words: range) -> Place:
        return self.starts[words.start], self.ends[words.stop - 1]
