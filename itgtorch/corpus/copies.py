"""Telling a side that was copied, and not translated, from a line that is rightly the same in both languages."""

from collections import Counter
from collections.abc import Callable

from itgtorch.corpus.alignment import SentencePair

SAME = 0.85  # of the words of each side


def is_ordinary(word: str) -> bool:
    """As opposed to a name, a number, a code or punctuation, as far as its spelling can tell."""
    return word[:1].isalpha() and not any(letter.isupper() or letter.isdigit() or letter in "/_@." for letter in word)


def is_copy(pair: SentencePair, needs_translating: Callable[[str], bool] = is_ordinary) -> bool:
    """Whether the sides have nearly the same words, of which enough are of a kind that a translator would change."""
    ours, theirs = ([word for word in side if any(map(str.isalnum, word))] for side in pair)
    shared = Counter(map(str.casefold, ours)) & Counter(map(str.casefold, theirs))
    if shared.total() < SAME * max(len(ours), len(theirs), 1):
        return False
    left = sum(needs_translating(word) for word in ours if word.casefold() in shared)
    return left >= min(3, len(ours) / 2)
