"""Raw text as words with their places, so that a tag can go back between the characters."""

import html
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple
from unicodedata import normalize

from itgtorch.corpus.tokenizer import tokenize

ENTITY = re.compile(r"&(?:[A-Za-z]\w*|#\d+|#[xX][0-9A-Fa-f]+);")
_SPACED = re.compile(r"[^ \t\r\n]+")
_PART = re.compile(r"[^-\u2010\u2011]+")
_COMPOUND = re.compile(r"[^-\u2010\u2011/.@]+(?:[-\u2010\u2011][^-\u2010\u2011/.@]+)+")  # but no address


def _parts(text: str, start: int, end: int) -> list[tuple[int, int]]:
    """The parts of a word with hyphens, as of "EU-Delegation": a span may be only one of them."""
    if _COMPOUND.fullmatch(text, start, end):
        return [match.span() for match in _PART.finditer(text, start, end)]
    return [(start, end)]


class Sentence(NamedTuple):
    words: Sequence[str]
    starts: Sequence[int]
    ends: Sequence[int]
    length: int

    @classmethod
    def of(cls, text: str | Sequence[str], breaks: Iterable[int] | None = (), at_spaces: bool = False) -> "Sentence":
        """A list of words has a place for each word. In a string, `breaks` and hyphens part words, and no entity is
        cut. With `breaks=None`, the words are just the tokeniser's."""
        if not isinstance(text, str):
            return cls(list(text), range(len(text)), range(1, len(text) + 1), len(text))
        if at_spaces:
            found = [match.span() for match in _SPACED.finditer(text)]
        else:
            pieces = pairwise(sorted({0, *(breaks or ()), len(text)}))
            found = [(at + start, at + end) for at, stop in pieces for start, end in tokenize(text[at:stop])[1].offsets]
            found = found if breaks is None else [part for word in found for part in _parts(text, *word)]
        within_entities = {place for match in ENTITY.finditer(text) for place in range(match.start() + 1, match.end())}
        starts = [start for start, _ in found if start not in within_entities]
        ends = [end for _, end in found if end not in within_entities]
        words = (text[start:end] for start, end in zip(starts, ends, strict=True))
        decoded = [normalize("NFC", html.unescape(word) if ENTITY.fullmatch(word) else word) for word in words]
        return cls(decoded, starts, ends, len(text))

    def words_in(self, start: int, end: int) -> range:
        """Those that have a character from `start` to `end`. With none, the range is empty at that boundary."""
        first = bisect_right(self.ends, start)
        return range(first, max(bisect_left(self.starts, end), first) if end > start else first)

    def places_of(self, words: range) -> tuple[int, int]:
        return self.starts[words.start], self.ends[words.stop - 1]
