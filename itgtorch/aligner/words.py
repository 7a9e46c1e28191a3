"""The features of a word's spelling, and sentences as arrays of word types."""

import re
import unicodedata
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from anyascii import anyascii

from itgtorch.corpus.alignment import SentencePair
from itgtorch.errors import InputError

MAX_WORDS = 1000  # a side; a longer pair is not aligned
STEM_WIDTH, PREFIX_WIDTH = 5, 3
LEVELS = 3  # a word is counted whole, by its stem and by its prefix
WORD, STEM, PREFIX = range(LEVELS)
MAX_LETTERS = 23  # of the transliteration that spelling similarity compares
TRAITS = ("length", "punctuation", "digit", "capital")
ENDING_WIDTH = 2
BLOCK_TOKENS = 1 << 14
# Consonants that names and loan words often swap. There are seven groups, so with a word's edge there are 64 pairs.
SOUNDS = {letter: sound for sound, group in enumerate(b"bpfvw cgkq dt szj l mn r".split(), 1) for letter in group}
_SOUND_OF = bytes(SOUNDS.get(letter, 0) for letter in range(256))
_SILENT = bytes(letter for letter in range(256) if letter not in SOUNDS)
_IDEOGRAPH = re.compile("[\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]")
_BIGRAM_BIT = np.array([[zlib.crc32(bytes((a, b))) % 128 for b in range(128)] for a in range(128)], np.uint8)
_SOFT = re.compile(rb"c(?=[eiyh])|ts")


class SpelledWord(NamedTuple):
    forms: tuple[str, str, str]  # at each level
    letters: bytes  # of its transliteration
    sounds: int
    ending: int
    traits: tuple[float, ...]  # TRAITS, and then whether it is written in ideographs


def fold(word: str) -> str:
    """The form under which a word is counted: composed, caseless, and without invisible formatting characters."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word)
        if not word.isprintable():
            word = "".join(character for character in word if unicodedata.category(character) != "Cf")
    return word.casefold()


def _start(word: str, width: int) -> str:
    """The first `width` letters. An ideograph, kana or Hangul syllable counts as three."""
    if word.isascii():
        return word[:width]
    for end, character in enumerate(word):
        if width <= 0:
            return word[:end]
        width -= 3 if unicodedata.east_asian_width(character) == "W" else 1
    return word


def _sounds(letters: bytes) -> int:
    """The set of the pairs of consecutive consonants, as 64 bits. Some scripts write no vowels, and others add some."""
    pairs = previous = size = 0
    for sound in _SOFT.sub(b"s", letters).replace(b"x", b"ks").translate(_SOUND_OF, _SILENT):
        if sound != previous:
            pairs, previous, size = pairs | 1 << (8 * previous + sound), sound, size + 1
    return pairs | 1 << (8 * previous) if size > 1 else 0


def _ending(folded: str) -> int:
    """A code for the last letters. A word that is hardly longer than those has codes of its own."""
    ending = _start(folded[::-1], ENDING_WIDTH) + " " * (len(folded) <= ENDING_WIDTH + 1)
    return zlib.crc32(ending.encode(errors="replace"))


@lru_cache(maxsize=1 << 18)
def spell(word: str) -> SpelledWord:
    folded = fold(word)
    letters = anyascii(folded).lower().encode()[:MAX_LETTERS]
    traits = (
        min(len(letters), 16) / 8,
        float(not any(map(str.isalnum, folded))),
        float(any(map(str.isdigit, folded))),
        float(word[:1].isupper()),
        float(_IDEOGRAPH.search(folded) is not None),
    )
    forms = folded, _start(folded, STEM_WIDTH), _start(folded, PREFIX_WIDTH)
    return SpelledWord(forms, letters, _sounds(letters), _ending(folded), traits)


def _letters_and_bigrams(words: Sequence[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """As `Side` holds them. The bigrams of "^word$" are hashed into a set of 128 bits."""
    lengths = np.fromiter(map(len, words), np.uint8, len(words))
    padded = np.zeros((len(words), MAX_LETTERS + 2), np.uint8)
    padded[:, 1:-1] = np.array(words, f"S{MAX_LETTERS}").view(np.uint8).reshape(-1, MAX_LETTERS)
    letters = np.concatenate([lengths[:, None], padded[:, 1:-1]], 1)
    padded[:, 0], padded[np.arange(len(words)), lengths + 1] = b"^$"
    word, start = np.nonzero(np.arange(MAX_LETTERS + 1) < (lengths + (lengths > 0))[:, None])
    bits = np.zeros((len(words), 128), bool)
    bits[word, _BIGRAM_BIT[padded[word, start], padded[word, start + 1]]] = True
    return letters, np.packbits(bits, 1, bitorder="little").view(np.uint64)


class Side(NamedTuple):
    """One language's sentences. Sentence `n` is `tokens[offsets[n]:offsets[n + 1]]`; a token is a row of the rest."""

    tokens: np.ndarray
    offsets: np.ndarray
    ids: np.ndarray  # [type, level] in the vocabulary; 0 where it lacks the form
    letters: np.ndarray  # [type, 1 + MAX_LETTERS]: the length, then the letters
    bigrams: np.ndarray  # [type, 2] of uint64
    traits: np.ndarray  # [type, trait]
    sounds: np.ndarray  # [type]
    endings: np.ndarray  # [type]

    def longest(self, sentences: np.ndarray) -> int:
        return int((self.offsets[sentences + 1] - self.offsets[sentences]).max())

    def chosen(self, sentences: np.ndarray) -> "Side":
        """Only these sentences, which are given in rising order."""
        lengths, kept = np.diff(self.offsets), np.zeros(len(self.offsets) - 1, bool)
        kept[sentences] = True
        offsets = np.concatenate([[0], lengths[kept].cumsum()])
        return self._replace(tokens=self.tokens[kept.repeat(lengths)], offsets=offsets)


class Vocabulary:
    """Numbers from 1 for one language's forms, at each level."""

    def __init__(self, words: Iterable[str] = ()) -> None:
        self.levels: list[dict[str, int]] = [{} for _ in range(LEVELS)]
        for word in words:
            self.add((word, _start(word, STEM_WIDTH), _start(word, PREFIX_WIDTH)))

    def __len__(self) -> int:
        """One more than the largest id at any level."""
        return len(self.levels[WORD]) + 1

    def __deepcopy__(self, _: object) -> "Vocabulary":
        other = Vocabulary()
        other.levels = [level.copy() for level in self.levels]
        return other

    def add(self, forms: Sequence[str]) -> list[int]:
        return [level.setdefault(form, len(level) + 1) for level, form in zip(self.levels, forms, strict=True)]

    def find(self, forms: Sequence[str]) -> list[int]:
        return [level.get(form, 0) for level, form in zip(self.levels, forms, strict=True)]


class _SideBuilder:
    def __init__(self) -> None:
        self.types: defaultdict[str, int] = defaultdict(count().__next__)
        self.tokens: list[int] = []  # a list grows several times as fast as an array, but takes twice the memory
        self.blocks = [np.zeros(0, np.int32)]  # the earlier tokens
        self.offsets = array("q", [0])

    def append(self, words: Sequence[str]) -> None:
        self.tokens += map(self.types.__getitem__, words)
        self.offsets.append(self.offsets[-1] + len(words))
        if len(self.tokens) > BLOCK_TOKENS:
            self._end_block()

    def _end_block(self) -> None:
        self.blocks.append(np.fromiter(self.tokens, np.int32, len(self.tokens)))
        self.tokens = []

    def build(self, vocabulary: Vocabulary, grow: bool) -> Side:
        self._end_block()
        spellings = [spell(word) for word in self.types]
        number = vocabulary.add if grow else vocabulary.find
        letters, bigrams = _letters_and_bigrams([s.letters for s in spellings])
        return Side(
            np.concatenate(self.blocks),
            np.array(self.offsets, np.int64),
            np.array([number(s.forms) for s in spellings], np.int32).reshape(-1, LEVELS),
            letters,
            bigrams,
            np.array([s.traits for s in spellings], np.float32).reshape(-1, len(TRAITS) + 1),
            np.array([s.sounds for s in spellings], np.uint64).view(np.int64),
            np.array([s.ending for s in spellings], np.int64),
        )


def alignable(pair: SentencePair) -> bool:
    return 0 < len(pair.source) <= MAX_WORDS and 0 < len(pair.target) <= MAX_WORDS


class NotAPairError(InputError, TypeError):
    """What was given for a sentence pair is not two lists of words."""


def as_pair(pair: Any, place: str = "") -> SentencePair:
    """Accept `(source_words, target_words)`. A string would pass for a list of letters, so it is refused."""
    if type(pair) is SentencePair and type(pair.source) is type(pair.target) is list:
        with suppress(TypeError):  # of a word that is not a string, which is reported below
            "".join(pair.source), "".join(pair.target)
            return pair
    sides = [] if isinstance(pair, str | Mapping) or not isinstance(pair, Iterable) else list(pair)
    if len(sides) != 2:
        raise NotAPairError(f"{place}expected (source_words, target_words), got {pair!r:.80}")
    for which, (name, side) in enumerate(zip(("source", "target"), sides, strict=True)):
        if isinstance(side, str):
            raise NotAPairError(f"{place}each side of a pair is a list of words, not a string: split {pair!r:.80}")
        if not isinstance(side, Iterable):
            raise NotAPairError(
                f"{place}the {name} is {side!r:.40}, not a list of words; give [] for a missing sentence"
            )
        if not isinstance(side, list | tuple):
            side = sides[which] = side.tolist() if hasattr(side, "tolist") else list(side)
        try:
            "".join(side)
        except TypeError:
            word = next(word for word in side if not isinstance(word, str))
            cause = f"the {name} has {word!r:.40} as a word, and words are strings; for token ids, give str(id)"
            raise NotAPairError(place + cause) from None
    if not isinstance(pair, SentencePair):
        return SentencePair(*sides)
    return (
        pair if sides[0] is pair.source and sides[1] is pair.target else replace(pair, source=sides[0], target=sides[1])
    )


def as_pairs(pairs: Iterable[Any]) -> Iterator[SentencePair]:
    """`as_pair` for each, with its index in any error."""
    if hasattr(pairs, "itertuples"):
        pairs = pairs.itertuples(index=False)  # a pandas table would give the names of its columns
    return (as_pair(pair, f"pair {index}: ") for index, pair in enumerate(pairs))


def encode(
    pairs: Iterable[SentencePair], vocabularies: tuple[Vocabulary, Vocabulary], grow: bool = False
) -> tuple[Side, Side, tuple[list[str], list[str]]]:
    """Both sides as arrays, and their word types. A pair that cannot be aligned keeps its place, with no words."""
    source, target = _SideBuilder(), _SideBuilder()
    for pair in pairs:
        keep = alignable(pair)
        source.append(pair.source if keep else ())
        target.append(pair.target if keep else ())
    types = list(source.types), list(target.types)
    return source.build(vocabularies[0], grow), target.build(vocabularies[1], grow), types
