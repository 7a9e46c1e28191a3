"""What pruning at a high threshold gives besides links: a dictionary, and a test of whether a pair is a translation."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from itgtorch.aligner.settings import Settings
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.copies import is_copy
from itgtorch.corpus.counts import pair_of
from itgtorch.corpus.matrix import WeightedMatrix

DICTIONARY_THRESHOLD = 0.9
RIVAL_THRESHOLD = 0.1  # a second link that is so likely shows that a word translates only a part of the other
LONGEST_ENDING = 4  # letters; a word that is longer still than another, and holds it, is a compound
FILTER_THRESHOLD = 0.8


class Entry(NamedTuple):
    """Two words, their number of confident links, and Dice's coefficient of that number."""

    source: str
    target: str
    links: int
    dice: float


def _confident(links: Alignment | WeightedMatrix, threshold: float) -> Alignment:
    return (links if isinstance(links, WeightedMatrix) else WeightedMatrix.from_alignment(links)).prune(threshold)


class Dictionary:
    """Lower-cased pairs of words that are linked with a probability of at least `threshold`, and to nothing else."""

    def __init__(
        self, corpus: Iterable[Alignment | WeightedMatrix] = (), threshold: float = DICTIONARY_THRESHOLD
    ) -> None:
        self.threshold = threshold
        self._counts: Counter[tuple[str, str]] = Counter()
        for links in corpus:
            self.add(links)

    def add(self, links: Alignment | WeightedMatrix) -> None:
        source, target = pair_of(links)
        confident = _confident(links, self.threshold).all_links
        possible = _confident(links, min(self.threshold, RIVAL_THRESHOLD)).all_links
        rows, columns = Counter(i for i, _ in possible), Counter(j for _, j in possible)
        self._counts.update((source[i].lower(), target[j].lower()) for i, j in confident if rows[i] == columns[j] == 1)

    def entries(self, min_links: int = 1) -> list[Entry]:
        """The most often linked first. Numbers, punctuation and compounds of the usual translation are left out."""
        sources: Counter[str] = Counter()
        targets: Counter[str] = Counter()
        usual: dict[tuple[int, str], str] = {}  # by side and word
        for (source, target), links in self._counts.most_common():
            sources[source] += links
            targets[target] += links
            if source != target:
                usual.setdefault((0, source), target)
                usual.setdefault((1, target), source)

        def is_whole(side: int, word: str, translation: str) -> bool:
            part = usual.get((side, word), translation)
            return part not in translation or len(translation) - len(part) <= LONGEST_ENDING

        entries = [
            Entry(source, target, links, 2 * links / (sources[source] + targets[target]))
            for (source, target), links in self._counts.items()
            if links >= min_links and any(map(str.isalpha, source)) and any(map(str.isalpha, target))
            if is_whole(0, source, target) and is_whole(1, target, source)
        ]
        return sorted(entries, key=lambda entry: (-entry.links, entry.source, entry.target))


def coverage(links: Alignment | WeightedMatrix, threshold: float = FILTER_THRESHOLD) -> float:
    """The share of a pair's words, on both sides, that keep a link when it is pruned at `threshold`."""
    source, target = pair_of(links)
    confident = _confident(links, threshold).all_links
    return (len({i for i, _ in confident}) + len({j for _, j in confident})) / max(len(source) + len(target), 1)


def is_translation(
    links: Alignment | WeightedMatrix, min_coverage: float = Settings.min_coverage, threshold: float = FILTER_THRESHOLD
) -> bool:
    """Whether the coverage exceeds `min_coverage`, and one side is no copy of the other.

    The default is the shipped models' limit. At 0 this is the paper's test: that any link survives.
    """
    return coverage(links, threshold) > min_coverage and not is_copy(pair_of(links))
