"""Find stems without a grammar, for a suffixing language that has no stemmer.

Where a word goes on in more than one way in the vocabulary, and its ending also follows another such beginning,
the ending is taken for a suffix (after Harris, 1955). A word loses the longest run of suffixes that leaves a stem.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

MIN_STEM = 4
MIN_STEMS_FOR_A_SUFFIX = 2
MAX_SUFFIX = 8
MAX_WORD = 60


def _is_spelled(word: str) -> bool:
    return word[:1].isalpha() and len(word) <= MAX_WORD and not any(map(str.isdigit, word))


class Segmenter:
    """Suffixes learned from a vocabulary. Numbers and punctuation stay whole.

    >>> verbs = [stem + end for stem in ("walk", "jump", "paint") for end in ("", "ed", "ing")]
    >>> Segmenter(verbs).stem("Painting")
    'paint'
    """

    def __init__(self, words: Iterable[str]) -> None:
        vocabulary = {word.lower() for word in set(words) if _is_spelled(word)}
        following: dict[str, set[str]] = defaultdict(set)
        for word in vocabulary:
            for cut in range(MIN_STEM, len(word) + 1):
                following[word[:cut]].add(word[cut : cut + 1])
        self._forks = {start for start, letters in following.items() if len(letters) > 1}
        endings = Counter(
            word[cut:] for word in vocabulary for cut in range(len(word))[-MAX_SUFFIX:] if word[:cut] in self._forks
        )
        self._suffixes = {ending for ending, stems in endings.items() if stems >= MIN_STEMS_FOR_A_SUFFIX}

    def stem(self, word: str) -> str:
        word = word.lower()
        cuts = [len(word)]  # where a run of suffixes to the end of the word can start
        for cut in range(len(word) - 1, MIN_STEM - 1, -1) if _is_spelled(word) else ():
            if any(word[cut:later] in self._suffixes for later in cuts[-MAX_SUFFIX:]):
                cuts.append(cut)
        return next((word[:cut] for cut in reversed(cuts) if word[:cut] in self._forks), word)
