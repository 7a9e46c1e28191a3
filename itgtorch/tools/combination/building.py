"""From the systems' translations to confusion networks (Rosti et al., 2007, as Karakos et al. use it)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from itgtorch._numba.jit import thread_map
from itgtorch.edit.search import EFFORT
from itgtorch.errors import InputError
from itgtorch.tools.combination.aligners import ALIGNERS
from itgtorch.tools.combination.network import ConfusionNetwork, Phrase
from itgtorch.tools.combination.surface import tokenize
from itgtorch.tools.combination.weights import Weights

RISK_SHARE = 0.1  # of the effort, for the many alignments that only rank the skeletons
BATCH = 32  # segments between two reports of progress


class Segment:
    """The systems' translations of one segment. It keeps its alignments, which no weight changes."""

    def __init__(self, hypotheses: Sequence[str], aligner: str, effort: float) -> None:
        self.tokens = [tokenize(text) for text in hypotheses]
        self.words = [tuple(token.word for token in tokens) for tokens in self.tokens]
        self._align, self._effort = ALIGNERS[aligner], effort
        self._ballots: dict[Phrase, list[tuple[Phrase, ...]]] = {}

    @cached_property
    def edits(self) -> NDArray[np.int64]:
        """[system, system]. Each pair is aligned once: invWER is symmetric, and TER nearly so."""
        distinct = list(dict.fromkeys(self.words))
        edits = np.zeros((len(distinct), len(distinct)), np.int64)
        for a, b in combinations(range(len(distinct)), 2):
            edits[a, b] = edits[b, a] = self._align(distinct[a], distinct[b], self._effort * RISK_SHARE).edits
        which = [distinct.index(words) for words in self.words]
        return edits[np.ix_(which, which)]

    def least_risk(self, weights: Weights) -> int:
        """The system with the lowest expected edit rate when the others, by their weights, are the references."""
        lengths = np.array([max(len(words), 1) for words in self.words])
        risks = self.edits @ (np.array(weights.systems) / lengths)
        return min(range(len(risks)), key=lambda system: (round(risks[system], 9), -weights.systems[system]))

    def _votes(self, words: Phrase, skeleton: Phrase) -> list[Phrase]:
        """What a hypothesis has before each skeleton word, at it, and after the last."""
        votes: list[Phrase] = [()] * (2 * len(skeleton) + 1)
        gap = 0
        for ours, theirs in self._align(words, skeleton, self._effort).columns:
            if ours is not None:
                votes[gap if theirs is None else gap + 1] += (words[ours],)
            if theirs is not None:
                gap += 2
        return votes

    def network(self, weights: Weights, skeleton: int | None) -> ConfusionNetwork:
        skeleton = self.least_risk(weights) if skeleton is None else skeleton
        anchor = self.words[skeleton]
        if anchor not in self._ballots:
            votes = {words: self._votes(words, anchor) for words in dict.fromkeys(self.words)}
            ballots = zip(*(votes[words] for words in self.words), strict=True)
            self._ballots[anchor] = [ballot for ballot in ballots if any(ballot)]
        return ConfusionNetwork(self._ballots[anchor], self.tokens, skeleton, weights)


def segments_of(systems: Sequence[Sequence[str]], skeleton: int | None, aligner: str, effort: float) -> list[Segment]:
    if not systems or any(isinstance(lines, str) for lines in systems):
        raise InputError("give a list that holds one list of lines for each system")
    for index, lines in enumerate(systems):
        if len(lines) != len(systems[0]):
            raise InputError(f"system 0 has {len(systems[0])} lines but system {index} has {len(lines)}")
    if skeleton is not None and skeleton not in range(len(systems)):
        raise InputError(f"the skeleton must be a system's index, from 0 to {len(systems) - 1}, not {skeleton!r}")
    if aligner not in ALIGNERS:
        raise InputError(f"unknown aligner {aligner!r}; choose from {', '.join(ALIGNERS)}")
    return [Segment(hypotheses, aligner, effort) for hypotheses in zip(*systems, strict=True)]


def checked_weights(weights: Weights | None, systems: int) -> Weights:
    if weights and len(weights.systems) != systems:
        raise InputError(f"there are {systems} systems but {len(weights.systems)} system weights")
    return weights or Weights([1.0] * systems)


def build(segments: Sequence[Segment], weights: Weights, skeleton: int | None) -> list[ConfusionNetwork]:
    networks: list[ConfusionNetwork] = []
    with tqdm(desc="aligning", total=len(segments), unit="segment", disable=None, delay=2, leave=False) as progress:
        for start in range(0, len(segments), BATCH):
            networks += thread_map(lambda segment: segment.network(weights, skeleton), segments[start : start + BATCH])
            progress.update(len(networks) - start)
    return networks


def combine(
    systems: Sequence[Sequence[str]],
    *,
    weights: Weights | None = None,
    skeleton: int | None = None,
    aligner: str = "itg",
    effort: float = EFFORT,
) -> list[ConfusionNetwork]:
    """A network for each segment, from one list of lines for each system.

    `skeleton` is the index of the system that sets the word order; by default each segment takes the one of minimum
    Bayes risk. `aligner` is "itg" or "ter". `effort` is as in `invwer`.

    >>> [network] = combine([["A cat sat."], ["The cat sits."], ["The dog sat."]])
    >>> network.consensus
    'The cat sat.'
    """
    segments = segments_of(systems, skeleton, aligner, effort)
    return build(segments, checked_weights(weights, len(systems)), skeleton)
