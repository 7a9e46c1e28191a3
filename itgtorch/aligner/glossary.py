"""A user's pairs of terms, which are linked wherever both occur."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from itgtorch.aligner.words import fold, spell
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.text import split_words
from itgtorch.errors import InputError

Entries = tuple[tuple[str, str], ...]
Place = tuple[int, int]  # of a term: its first word, and the one after its last

NEIGHBOURS_DECAY = 0.6  # for each word between a link and the term whose copy it vouches for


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


def _key(term: str) -> str:
    """Without its spaces, so that a term is found however a script that has none has been split."""
    return fold(term).replace(" ", "")


def _find(keys: list[str], words: Sequence[str]) -> dict[str, list[Place]]:
    """Where each of the sorted `keys` stands in a sentence."""
    forms, found = [spell(word).forms[0].replace(" ", "") for word in words], defaultdict(list)
    for start, first in enumerate(forms):
        text = ""
        for end in range(start, len(forms) if first else 0):
            text += forms[end]
            place = bisect_left(keys, text)
            if place == len(keys) or not keys[place].startswith(text):
                break
            if keys[place] == text and forms[end]:
                found[text].append((start, end + 1))
    return found


class Glossary:
    def __init__(self, entries: Entries) -> None:
        self.pairs = [SentencePair(split_words(source), split_words(target)) for source, target in entries]
        self._targets: dict[str, set[str]] = defaultdict(set)
        for source, target in entries:
            self._targets[_key(source)].add(_key(target))
        self._keys = sorted(self._targets), sorted(set().union(*self._targets.values()))

    def occurs_in(self, pair: SentencePair) -> bool:
        targets = _find(self._keys[1], pair.target)
        return any(self._targets[source] & targets.keys() for source in _find(self._keys[0], pair.source))

    def link(self, pair: SentencePair, probabilities: np.ndarray, threshold: float) -> np.ndarray:
        """Set the `probabilities` of the terms' links to 1, and return which those are. Longer terms choose first."""
        from scipy.optimize import linear_sum_assignment  # here, since it is slow to import

        forced = np.zeros(probabilities.shape, bool)
        sources = _find(self._keys[0], pair.source)
        targets = _find(self._keys[1], pair.target) if sources else {}
        entries = [(source, target) for source in sources for target in self._targets[source] if target in targets]
        for source, target in sorted(entries, key=lambda entry: (-len("".join(entry)), entry)):
            boxes = [[(slice(*rows), slice(*columns)) for columns in targets[target]] for rows in sources[source]]
            is_taken = np.array([[_is_taken(forced, *box) for box in row] for row in boxes])
            support = np.array([[_support(probabilities, *box) for box in row] for row in boxes]) - 100 * is_taken
            chosen = sorted(zip(*linear_sum_assignment(-support), strict=True), key=lambda place: -support[place])
            for rank, (row, column) in enumerate(chosen):
                if rank == 0 or not is_taken[row, column]:
                    own_rows, own_columns = boxes[row][column]
                    _link_box(probabilities, forced, own_rows, own_columns, threshold)
        return forced


@lru_cache(maxsize=4)
def glossary_of(entries: Entries) -> Glossary:
    return Glossary(entries)


def _is_taken(forced: np.ndarray, rows: slice, columns: slice) -> bool:
    """Whether another entry has linked one of the two terms elsewhere."""
    return bool((forced[rows].any() or forced[:, columns].any()) and not forced[rows, columns].any())


def _support(probabilities: np.ndarray, rows: slice, columns: slice) -> float:
    """How far the links between these two copies, and those around them, speak for their belonging together."""

    def nearness(words: slice, size: int) -> np.ndarray:
        distance = np.maximum(words.start - np.arange(size), np.arange(size) - words.stop + 1)
        return np.where(distance > 0, NEIGHBOURS_DECAY ** distance.clip(0), 0)

    n, m = probabilities.shape
    around = nearness(rows, n) @ probabilities @ nearness(columns, m)
    return float(probabilities[rows, columns].max() + around - 0.1 * abs(rows.start / n - columns.start / m))


def _link_box(probabilities: np.ndarray, forced: np.ndarray, rows: slice, columns: slice, threshold: float) -> None:
    """Each word of either term gets a link to the other. One that had none there loses its links elsewhere."""
    box = probabilities[rows, columns]
    links, (n, m) = box > threshold, box.shape
    odds = box - 1e-3 * np.abs((np.arange(n)[:, None] + 0.5) / n - (np.arange(m) + 0.5) / m)
    lonely_rows, lonely_columns = np.flatnonzero(~links.any(1)), np.flatnonzero(~links.any(0))
    links[lonely_rows, odds[lonely_rows].argmax(1)] = True
    links[odds[:, lonely_columns].argmax(0), lonely_columns] |= ~links[:, lonely_columns].any(0)
    forced[rows, columns] |= links
    probabilities[rows.start + lonely_rows] = probabilities[:, columns.start + lonely_columns] = 0
    probabilities[forced] = 1
