"""A confusion network: slots of competing phrases, its best paths and its file formats."""

import heapq
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress, islice
from typing import NamedTuple

from itgtorch._svg import save_svg
from itgtorch.corpus.moses import Edge, format_plf
from itgtorch.corpus.streams import PathLike
from itgtorch.tools.combination.drawing import draw_slots
from itgtorch.tools.combination.surface import Restorer, Token
from itgtorch.tools.combination.weights import Weights

Phrase = tuple[str, ...]  # empty for NULL

FST_EPSILON = "<eps>"  # it cannot be a word, since marks are split off


class Arc(NamedTuple):
    words: Phrase
    probability: float
    systems: tuple[int, ...]  # those that voted for it


class Path(NamedTuple):
    text: str
    words: Phrase
    score: float  # log-probability less the penalties


class ConfusionNetwork:
    """One segment's `slots`, each a tuple of arcs, likeliest first. `combine` makes these.

    A slot stands for a word of system `skeleton`, or for a gap where other systems insert a phrase.
    """

    def __init__(
        self,
        ballots: Sequence[Sequence[Phrase]],
        hypotheses: Sequence[Sequence[Token]],
        skeleton: int,
        weights: Weights,
    ) -> None:
        self.skeleton, self.weights, self._hypotheses = skeleton, weights, hypotheses
        self.slots = tuple(self._count(ballot) for ballot in ballots)

    def _count(self, ballot: Sequence[Phrase]) -> tuple[Arc, ...]:
        voters: dict[Phrase, list[int]] = {ballot[self.skeleton]: []}  # first, so that the skeleton wins a tie
        for system, phrase in enumerate(ballot):
            voters.setdefault(phrase, []).append(system)
        votes, total = self.weights.systems, math.fsum(self.weights.systems)
        arcs = [
            Arc(words, math.fsum(votes[k] for k in systems) / total, tuple(systems))
            for words, systems in voters.items()
        ]
        return tuple(sorted((arc for arc in arcs if arc.probability), key=lambda arc: -arc.probability))

    def _score(self, arc: Arc) -> float:
        return math.log(arc.probability) - (
            len(arc.words) * self.weights.word_penalty if arc.words else self.weights.null_penalty
        )

    @cached_property
    def restore(self) -> Restorer:
        """`restore(words)` is text, with the case and spacing that the systems gave these words."""
        return Restorer(list(compress(self._hypotheses, self.weights.systems)))

    @property
    def consensus(self) -> str:
        return self.nbest(1)[0].text

    def nbest(self, n: int) -> list[Path]:
        """The n best word sequences, each with the score of its best path; fewer if the network has no more."""
        return list(islice(self._paths(), n))

    def _paths(self) -> Iterator[Path]:
        """A* over (slots read, words written), with the exact score of the rest. A repeated prefix is dropped."""
        ranked = [sorted(slot, key=self._score, reverse=True) for slot in self.slots]
        losses = [[self._score(slot[0]) - self._score(arc) for arc in slot] for slot in ranked]
        best = sum(self._score(slot[0]) for slot in ranked)
        seen: set[tuple[int, Phrase]] = set()
        heap: list[tuple[float, int, int, Phrase]] = [(0.0, 0, 0, ())]  # among equals: deepest, then by rank
        while heap:
            loss, negative_depth, _, words = heapq.heappop(heap)
            if (depth := -negative_depth, words) in seen:
                continue
            seen.add((depth, words))
            if depth == len(ranked):
                yield Path(self.restore(words), words, best - loss)
                continue
            for rank, arc in enumerate(ranked[depth]):
                heapq.heappush(heap, (loss + losses[depth][rank], -depth - 1, rank, words + arc.words))

    def edges(self) -> list[Edge]:
        """The network as a lattice of single words, from node 0 to the highest, in order of their tails.

        The first word of a phrase carries its probability.
        """
        edges, start = [], 0
        for slot in self.slots:
            end = start + 1 + sum(max(len(arc.words) - 1, 0) for arc in slot)
            free = start + 1
            for arc in slot:
                inner = range(free, free + max(len(arc.words) - 1, 0))
                free, nodes = inner.stop, [start, *inner, end]
                for index, word in enumerate(arc.words or (None,)):
                    edges.append(Edge(nodes[index], nodes[index + 1], word, 1.0 if index else arc.probability))
            start = end
        return sorted(edges, key=lambda edge: edge.tail)

    def to_plf(self) -> str:
        """One line of Moses's Python Lattice Format. A NULL's probability moves to the words around it."""
        return format_plf(self.edges())

    def to_fst(self) -> str:
        """OpenFst's text format, with the word on both tapes and negative log-probabilities as weights."""
        edges = self.edges()
        lines = [
            f"{tail}\t{head}\t{word or FST_EPSILON}\t{word or FST_EPSILON}\t{abs(math.log(probability)):.6g}\n"
            for tail, head, word, probability in edges
        ]
        return "".join(lines) + f"{max((edge.head for edge in edges), default=0)}\n"

    def save_svg(self, path: PathLike) -> None:
        save_svg(self._repr_svg_(), path)

    def _repr_svg_(self) -> str:
        winners = [max(slot, key=self._score) for slot in self.slots]
        return draw_slots(
            [
                [(" ".join(arc.words), arc.probability, arc is winner) for arc in slot]
                for slot, winner in zip(self.slots, winners, strict=True)
            ]
        )

    def __repr__(self) -> str:
        return f"<ConfusionNetwork of {len(self.slots)} slots: {self.consensus}>"


def fst_symbols(networks: Sequence[ConfusionNetwork]) -> str:
    """One OpenFst symbol table for all the networks."""
    words = sorted({word for network in networks for slot in network.slots for arc in slot for word in arc.words})
    return "".join(f"{word}\t{index}\n" for index, word in enumerate([FST_EPSILON, *words]))
