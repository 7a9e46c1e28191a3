"""Alignment error rate, precision, recall and F1, from statistics kept for each pair (Och and Ney, 2003)."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from itgtorch.corpus.alignment import Alignment, Link
from itgtorch.corpus.notation import parse_pharaoh
from itgtorch.errors import InputError


class Statistics(NamedTuple):
    """Counts of links for one pair or summed over many, and the scores that follow from them, in per cent."""

    predicted: int = 0
    sure: int = 0
    found: int = 0  # sure links that were predicted
    acceptable: int = 0  # predicted links that are sure or possible

    @property
    def precision(self) -> float:
        return 100 * self.acceptable / self.predicted if self.predicted else 0.0

    @property
    def recall(self) -> float:
        return 100 * self.found / self.sure if self.sure else 0.0

    @property
    def f1(self) -> float:
        return 2 * self.precision * self.recall / (self.precision + self.recall or 1)

    @property
    def aer(self) -> float:
        total = self.predicted + self.sure
        return 100 * (total - self.found - self.acceptable) / total if total else 0.0

    def as_dict(self) -> dict[str, float]:
        return {"aer": self.aer, "precision": self.precision, "recall": self.recall, "f1": self.f1}


def total(statistics: Iterable[Statistics]) -> Statistics:
    return Statistics(*map(sum, zip(*statistics, strict=True)))


def _as_alignment(links: Collection[Link]) -> Alignment:
    if isinstance(links, str):
        try:
            return parse_pharaoh(links)
        except ValueError as cause:
            raise InputError(str(cause)) from None
    return links if isinstance(links, Alignment) else Alignment(links)


def pair_statistics(gold: Collection[Link], hypothesis: Collection[Link]) -> Statistics:
    """One pair's counts. Links that a hypothesis marks as possible count as predicted."""
    truth, predicted = _as_alignment(gold), _as_alignment(hypothesis).all_links
    acceptable = predicted & truth.all_links
    return Statistics(len(predicted), len(truth), len(acceptable - truth.possible), len(acceptable))


def corpus_statistics(gold: Sequence[Collection[Link]], hypotheses: Sequence[Collection[Link]]) -> list[Statistics]:
    if isinstance(gold, str | Alignment) or isinstance(hypotheses, str | Alignment):
        raise InputError("give a list with one alignment for each pair, as in score_alignments([gold], [hypothesis])")
    if len(gold) != len(hypotheses):
        raise InputError(f"there are {len(gold)} gold alignments but {len(hypotheses)} hypotheses")
    return list(map(pair_statistics, gold, hypotheses))


def score_alignments(gold: Sequence[Collection[Link]], hypotheses: Sequence[Collection[Link]]) -> Statistics:
    """The corpus's `aer`, `precision`, `recall` and `f1`. A pair's links may be a Pharaoh string.

    >>> score_alignments([Alignment([(0, 0), (1, 1)])], [{(0, 0), (1, 0)}]).aer
    50.0
    """
    return total(corpus_statistics(gold, hypotheses))


def units(links: Iterable[Link]) -> list[frozenset[Link]]:
    """The groups of links that are joined through shared words. A single-word link is a group of one."""
    waiting, by_word, groups = list(links), defaultdict(list), []
    for link in waiting:
        for word in enumerate(link):  # its side and its position
            by_word[word].append(link)
    for first in waiting:
        words, group = list(enumerate(first)), set[Link]()
        for word in words:
            for link in by_word.pop(word, ()):
                group.add(link)
                words += enumerate(link)
        groups += [frozenset(group)] * bool(group)
    return groups


def score_by_unit(gold: Sequence[Alignment], hypotheses: Sequence[Alignment]) -> tuple[Statistics, Statistics]:
    """Scores of single-word and of multi-word links, where a unit counts once and only whole (Wu and Wang, 2005).

    Gold units are made of sure links. A predicted unit is right if it has no wrong link and splits no gold unit.
    """
    parts: tuple[list[Statistics], list[Statistics]] = ([], [])
    for truth, guess in zip(map(_as_alignment, gold), map(_as_alignment, hypotheses), strict=True):
        wanted, allowed, right = units(truth), truth.all_links, set[Link]()
        gold_unit = {link: unit for unit in wanted for link in unit}
        for unit in units(guess.all_links):
            is_right = unit <= allowed and all(gold_unit[link] <= unit for link in unit if link in gold_unit)
            right |= unit if is_right else set()
            parts[len(unit) > 1].append(Statistics(predicted=1, acceptable=is_right))
        for unit in wanted:
            parts[len(unit) > 1].append(Statistics(sure=1, found=unit <= right))
    return total(parts[0]), total(parts[1])
