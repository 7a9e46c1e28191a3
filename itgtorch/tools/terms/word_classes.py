"""Telling function words from content words, by stop lists and by the links."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import regex
import stopwordsiso

FREQUENT_WORDS = 50  # by which a language is recognised
LEAST_LISTED = 10  # of those, that are in its stop list
SHORT = 3  # letters; a listed word of no more is a function word whatever it is linked to

_WORD = regex.compile(r"\p{L}[\p{L}\p{M}\p{Cf}]*(?:[-'’]?[\p{L}\p{M}\p{Cf}\d])*'?")


class AlignedPair(NamedTuple):
    """Each field but the links has the source's and the target's."""

    texts: tuple[str, str]
    words: tuple[Sequence[str], Sequence[str]]
    keys: tuple[list[str], list[str]]  # the words in lower case
    links: np.ndarray  # [link, side]

    def partners(self, side: int) -> list[list[int]]:
        """For each word of one side, the words of the other that it is linked to."""
        found: list[list[int]] = [[] for _ in self.words[side]]
        for link in self.links.tolist():
            found[link[side]].append(link[1 - side])
        return found


@lru_cache(maxsize=1 << 18)
def is_word(token: str) -> bool:
    """As opposed to punctuation, a number, a tag or an address."""
    return _WORD.fullmatch(token) is not None


def _frequent(pairs: Sequence[AlignedPair], side: int) -> set[str]:
    counts = Counter(key for pair in pairs for key in pair.keys[side] if is_word(key))
    return {key for key, _ in counts.most_common(FREQUENT_WORDS)}


def language_of(pairs: Sequence[AlignedPair], side: int) -> str | None:
    """The language whose stop list has the most of the frequent words, if any has enough."""
    frequent = _frequent(pairs, side)
    listed, language = max((len(frequent & stopwordsiso.stopwords(code)), code) for code in stopwordsiso.langs())
    return language if listed >= min(LEAST_LISTED, len(frequent) / 4) > 0 else None


def function_words(pairs: Sequence[AlignedPair], languages: Sequence[str | None]) -> list[set[str]]:
    """Each side's listed words that are mostly unlinked, or linked to listed words.

    Stop lists also hold nouns such as "system" and "page", but seldom do those of both languages. In a language that
    has no list every word counts as listed, and if neither has one, the source's frequent words make a list.
    """
    lists: list[Collection[str] | None] = [stopwordsiso.stopwords(code) if code else None for code in languages]
    if not any(lists):
        lists[0] = _frequent(pairs, 0)
    result = []
    for side, (own, other) in enumerate((lists, lists[::-1])):
        balance = Counter[str]()  # the occurrences that speak for a function word, less those against
        for pair in pairs:
            opposite = pair.keys[1 - side]
            for key, partners in zip(pair.keys[side], pair.partners(side), strict=True):
                if own is None or key.rstrip("'") in own:
                    has_content = other and any(opposite[j].rstrip("'") not in other for j in partners)
                    is_short = own and len(key.encode()) <= SHORT
                    balance[key] += -1 if has_content and not is_short else 1
        result.append({key for key, votes in balance.items() if votes > 0})
    return result
