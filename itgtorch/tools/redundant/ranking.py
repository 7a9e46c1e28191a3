"""Score source words by how little they correspond to anything in the target language."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.counts import LinkCounts, pair_of
from itgtorch.errors import InputError

FEATURES = ("entropy", "null", "translations", "pruned")
WEIGHTS = (0.0, 0.4, 0.6, 0.0)  # chosen on XL-WA dev data, as is TOP
TOP = 10
_MIN_TRANSLATIONS = 3
# A rare word's features are mostly noise. In a corpus too small for 20 occurrences, a share of its links serves.
_MIN_COUNT, _MIN_SHARE = 20, 0.001
_SHARE_OF_BEST = 0.7


class Candidate(NamedTuple):
    """A lower-cased source word with its four features, each scaled to [0, 1] over all the candidates.

    `constraints` are its true translations: the word stays in a pair whose target has one of them.
    """

    word: str
    features: tuple[float, ...]
    constraints: frozenset[str]

    def score(self, weights: Sequence[float] = WEIGHTS) -> float:
        """Equation 1, with the weights scaled to sum to 1."""
        return sum(weight * feature for weight, feature in zip(weights, self.features, strict=True)) / sum(weights)


def _lowered(alignment: Alignment) -> Alignment:
    source, target = ([word.lower() for word in words] for words in pair_of(alignment))
    return Alignment(alignment.all_links, pair=SentencePair(source, target))


def _constraints(translations: dict[str, float]) -> frozenset[str]:
    """Equation 4: the translations that reach both the median and 0.7 of the best."""
    least = max(median(translations.values()), _SHARE_OF_BEST * max(translations.values()))
    return frozenset(word for word, count in translations.items() if count >= least)


def find_candidates(alignments: Iterable[Alignment]) -> list[Candidate]:
    """The frequent source words that were linked to more than two target words. Each alignment needs its `pair`."""
    translations: dict[str, dict[str, float]] = defaultdict(dict)
    unaligned: dict[str, float] = defaultdict(float)
    vocabulary = set()
    for (source, target), count in LinkCounts(map(_lowered, alignments)).counts.items():
        if target is not None:
            vocabulary.add(target)
            if source is not None:
                translations[source][target] = count
        elif source is not None:
            unaligned[source] = count
    totals = {word: sum(counts.values()) + unaligned[word] for word, counts in translations.items()}
    raw, least = [], min(_MIN_COUNT, _MIN_SHARE * sum(totals.values()))
    for word, counts in sorted(translations.items()):
        if len(counts) >= _MIN_TRANSLATIONS and totals[word] >= least:
            linked, constraints = sum(counts.values()), _constraints(counts)
            entropy = -math.fsum(count / linked * math.log(count / linked) for count in counts.values())
            null = unaligned[word] / totals[word]
            features = (entropy, null, len(counts) / len(vocabulary), 1 - len(constraints) / len(counts))
            raw.append(Candidate(word, features, constraints))
    ranges = [(min(column), max(column)) for column in zip(*(each.features for each in raw), strict=True)]

    def scaled(features: tuple[float, ...]) -> tuple[float, ...]:
        return tuple((value - low) / (high - low or 1) for value, (low, high) in zip(features, ranges, strict=True))

    return [each._replace(features=scaled(each.features)) for each in raw]


def rank(candidates: Iterable[Candidate], weights: Sequence[float] = WEIGHTS) -> list[Candidate]:
    """The most redundant first."""
    if len(weights) != len(FEATURES) or min(weights) < 0 or not sum(weights) > 0:
        raise InputError(f"give {len(FEATURES)} weights, none negative and not all 0, not {tuple(weights)}")
    return sorted(candidates, key=lambda each: (-each.score(weights), each.word))
