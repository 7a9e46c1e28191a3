"""One language's side of a document, as words and numbers."""

import sys
from collections.abc import Sequence
from copy import copy
from enum import IntEnum
from unicodedata import east_asian_width, normalize

import numpy as np

from itgtorch.corpus.tokenizer import tokenize

LONGEST = 250  # words of a sentence that are read
ENDINGS = (".。।۔…", "?؟", "!", ":", ";؛", ",、،")  # after NFKC; any other ending is one more class
CLASSES = 2 * (len(ENDINGS) + 1)  # each of those within a paragraph, and at its end
CLOSERS = " \"'”’»«“›‹)]」』"


class Boundary(IntEnum):
    """What lies between a sentence and the next."""

    SENTENCE = 0
    PARAGRAPH = 1
    STANDALONE = 2  # the edge of a heading, a list item or a cell, which no group crosses


def _ending(sentence: str) -> int:
    last = normalize("NFKC", sentence[-8:]).rstrip(CLOSERS)[-1:]
    return next((kind for kind, marks in enumerate(ENDINGS) if last and last in marks), len(ENDINGS))


def _length(words: list[str]) -> int:
    text = "".join(words)
    return len(text) + (0 if text.isascii() else 2 * sum(east_asian_width(letter) == "W" for letter in text))


class DocumentSide:
    """Sentences that have no word are left out. `numbers` gives the place of each of the others among all."""

    def __init__(
        self,
        sentences: Sequence[str],
        boundaries: Sequence[Boundary] | None = None,
        times: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        numbers, lengths, endings = [], [], []
        self.total, self.words = len(sentences), list[list[str]]()
        for number, sentence in enumerate(sentences):
            if words := tokenize(sentence, by_dictionary=True)[0]:
                self.words.append(list(map(sys.intern, words[:LONGEST])))
                numbers.append(number)
                lengths.append(_length(words))
                endings.append(_ending(sentence.rstrip()))
        self.numbers, self.endings = np.array(numbers, np.int64), np.array(endings, np.int64)
        self.lengths = np.array(lengths, np.float64)  # in letters, of which an ideograph counts as three
        self.texts = [sentences[number] for number in numbers]
        self.sizes = np.array(list(map(len, self.words)), np.int64)
        self.times = None if times is None else np.array(times, np.float64).reshape(-1, 2)[self.numbers]
        # The firmest boundary before the next sentence that has a word.
        after = np.maximum.reduceat(np.array(boundaries or [Boundary.SENTENCE] * self.total, np.int64), self.numbers)
        self.is_closed = after == Boundary.STANDALONE
        self.endings += (len(ENDINGS) + 1) * (after > Boundary.SENTENCE)
        goes_on = np.array([*(words[0][0].islower() for words in self.words[1:]), False])[: len(numbers)]
        self.breaks = 2 * self.endings + goes_on  # the class of the break after each sentence

    def part(self, places: np.ndarray) -> "DocumentSide":
        """Some of the sentences, which keep their `numbers`. No group crosses a gap between them."""
        part = copy(self)
        part.words, part.texts = [self.words[k] for k in places], [self.texts[k] for k in places]
        part.numbers, part.lengths, part.sizes = self.numbers[places], self.lengths[places], self.sizes[places]
        part.endings, part.breaks = self.endings[places], self.breaks[places]
        part.is_closed = self.is_closed[places] | (np.diff(places, append=-1) != 1)
        part.times = None if self.times is None else self.times[places]
        return part

    def __len__(self) -> int:
        return len(self.words)
