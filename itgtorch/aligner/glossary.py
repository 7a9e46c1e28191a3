"""A user's pairs of terms, which are linked wherever both occur."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from itgtorch.aligner.term_links import link_terms
from itgtorch.aligner.words import fold
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.text import split_words
from itgtorch.errors import InputError

Entries = tuple[tuple[str, str], ...]

MOST_REMEMBERED = 1 << 18  # texts, of which it is known whether they start a term


def checked_entries(given: Iterable[Any]) -> Entries:
    """A term is a string, or a list of words. No-break spaces part words too. An empty entry is passed over."""
    entries = []
    for index, entry in enumerate(given.items() if isinstance(given, dict) else given):
        try:
            source, target = (" ".join(term.split() if isinstance(term, str) else term) for term in entry)
        except (TypeError, ValueError):
            source, target = "?", ""
        if isinstance(entry, str) or bool(source) != bool(target):
            raise InputError(f"glossary entry {index}: expected (source_term, target_term), got {entry!r:.80}")
        entries += [(source, target)] * bool(source)
    return tuple(dict.fromkeys(entries))


@lru_cache(maxsize=MOST_REMEMBERED)
def _key(term: str) -> str:
    """Without its spaces, so that a term is found however a script that has none has been split."""
    return fold(term).replace(" ", "")


class _TermFinder:
    """Finds the terms of one language, given as keys."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._keys = set(keys)
        ordered = sorted(self._keys)

        @lru_cache(maxsize=MOST_REMEMBERED)
        def starts_a_key(text: str) -> bool:
            place = bisect_left(ordered, text)
            return place < len(ordered) and ordered[place].startswith(text)

        self._starts_a_key = starts_a_key

    def __call__(self, words: Sequence[str]) -> dict[str, list[int]]:
        """For each key in the sentence, the first word and the end of each occurrence, one after another."""
        forms, found = list(map(_key, words)), defaultdict[str, list[int]](list)
        for start, text in enumerate(forms):
            end = start + 1
            while text and self._starts_a_key(text):
                if text in self._keys and forms[end - 1]:
                    found[text] += start, end
                if end == len(forms):
                    break
                text, end = text + forms[end], end + 1
        return found


class Glossary:
    def __init__(self, entries: Entries) -> None:
        self.pairs = [SentencePair(split_words(source), split_words(target)) for source, target in entries]
        self._translations: dict[str, set[str]] = defaultdict(set)
        for source, target in entries:
            self._translations[_key(source)].add(_key(target))
        self._find_sources = _TermFinder(self._translations)
        self._find_targets = _TermFinder(chain.from_iterable(self._translations.values()))

    def _matches(self, pair: SentencePair) -> list[tuple[list[int], list[int]]]:
        """The occurrences of both terms of each entry that is in the pair. Longer entries come first."""
        sources = self._find_sources(pair.source)
        targets = self._find_targets(pair.target) if sources else {}
        present = set(targets)
        entries = [
            (-len(source) - len(target), source, target)
            for source in sources
            for target in self._translations[source] & present
        ]
        return [(sources[source], targets[target]) for _, source, target in sorted(entries)]

    def occurs_in(self, pair: SentencePair) -> bool:
        return bool(self._matches(pair))

    def link(self, pair: SentencePair, probabilities: np.ndarray, threshold: float) -> np.ndarray:
        """Set the `probabilities` of the terms' links to 1, and return which those are. Longer terms choose first."""
        forced, ranges, occurrences = np.zeros(probabilities.shape, bool), [], list[int]()
        for own in chain.from_iterable(self._matches(pair)):
            ranges += [len(occurrences) // 2, (len(occurrences) + len(own)) // 2]
            occurrences += own
        if ranges:
            matrix = np.array(probabilities, np.float32, order="C")
            entries, places = np.array(ranges).reshape(-1, 4), np.array(occurrences).reshape(-1, 2)
            link_terms(matrix, forced, entries, places, np.float32(threshold))
            probabilities[:] = matrix
        return forced


@lru_cache(maxsize=4)
def glossary_of(entries: Entries) -> Glossary:
    return Glossary(entries)
