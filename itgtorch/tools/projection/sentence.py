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


class Sentence(NamedTuple):
    words: Sequence[str]
    starts: Sequence[int]
    ends: Sequence[int]
    length: int

    @classmethod
    def of(cls, text: str | Sequence[str], breaks: Iterable[int] = (), at_spaces: bool = False) -> "Sentence":
        """A list of words has a place for each word. In a string, `breaks` part words, and no entity is cut."""
        if not isinstance(text, str):
            return cls(list(text), range(len(text)), range(1, len(text) + 1), len(text))
        if at_spaces:
            found = [match.span() for match in _SPACED.finditer(text)]
        else:
            pieces = pairwise(sorted({0, *breaks, len(text)}))
            found = [(at + start, at + end) for at, stop in pieces for start, end in tokenize(text[at:stop])[1].offsets]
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
