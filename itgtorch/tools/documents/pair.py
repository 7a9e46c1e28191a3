"""One document with its translation: the band that is searched, its evidence, and the groups that are found."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import binary_opening, uniform_filter1d
from scipy.special import expit

from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.groups import Group
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.evidence import SentenceGrid
from itgtorch.tools.documents.lattice import MOST, Band, GroupScores, Likely, likely_groups, score_table
from itgtorch.tools.documents.reordering import best_order
from itgtorch.tools.documents.route import clue_evidence, find_route
from itgtorch.tools.documents.statistics import GroupStatistics, Searched
from itgtorch.tools.documents.timing import Clock
from itgtorch.tools.documents.vectors import Embedder, cosines_of_sums, vector_features

WIDE_NODES = 3e6  # that a wide search may take in a document, unless LEAST_REACH gives more
LEAST_REACH, MOST_REACH, MARGIN = 10, 150, 2
SHORT_DOCUMENT = 150  # sentences a side, up to which every pair of them is scored
SURE = 0.5  # the least probability of a pair that the lexicon learns from
SURE_IF_MOVED = 0.8  # the least confidence of a group among the leftovers
WORTH_EMBEDDING = 0.01  # the least probability of a group, under halved weights, that is embedded as a whole
NEARBY_GROUPS, LEAST_LINKED = 25, 0.17  # so many groups of a translation have this share of words linked, over chance
LEAST_COSINE = 0.6  # or else this mean cosine of their sentence vectors


class DocumentPair:
    """The state of the search in one document and its translation."""

    def __init__(self, source: DocumentSide, target: DocumentSide) -> None:
        self.source, self.target = source, target
        self.order = np.arange(len(self.target))
        self.likely, self.alone = Likely._make(np.zeros((5, 0), np.int64)), np.zeros((2, 2))
        self.chance = 0.0  # the share of words that are linked in sentences that do not belong together
        self.features: dict[str, np.ndarray] = {}  # each is [side, node, sentences - 1]
        self.clock: Clock | None = None
        self.leftovers: DocumentPair | None = None
        self.vectors: tuple[np.ndarray, np.ndarray] | None = None  # of each side's sentences
        self.cosines: np.ndarray | None = None  # [node, source sentences - 1, target sentences - 1]

    def searched(self) -> Searched:
        return Searched(self.source, self.target, self.order, self.likely, self.alone)

    def find_order(self, known: dict[str, list[str]], statistics: GroupStatistics, weights: dict[str, float]) -> None:
        """Put the target's parts in the source's order, and take a wide band."""
        n, m = len(self.source), len(self.target)
        if max(n, m) > SHORT_DOCUMENT:
            self.follow_anchors(known)
            return
        evidence, self.order = clue_evidence(self.source, self.target, known), np.arange(m)
        self.band = Band.around(np.array([0, n]), np.array([0, m]), n + m, 0)
        self.features = {"clues": evidence.reshape(2, -1, MOST)}
        self.compare_vectors()
        scores = self.scores(statistics, weights)
        self.order = best_order(score_table(self.band, scores), scores.alone)
        self.features = {"clues": evidence[:, :, np.append(self.order, m)].reshape(2, -1, MOST)}
        self.compare_vectors()

    def compare_vectors(self) -> None:
        if self.vectors is not None:
            vectors = self.vectors[0], self.vectors[1][self.order]
            lengths = self.source.lengths, self.target.lengths[self.order]
            self.cosines = cosines_of_sums(self.band, vectors, lengths)

    def large_groups(self) -> tuple[Likely, list[str], list[str]]:
        """The likely ones of more than two sentences, with their source texts and their target texts."""
        large = self.likely.where((self.likely.a * self.likely.b > 1) & (self.likely.probability > WORTH_EMBEDDING))
        targets = [self.target.texts[j] for j in self.order]
        return (
            large,
            [" ".join(self.source.texts[i : i + a]) for i, a in zip(large.i, large.a, strict=True)],
            [" ".join(targets[j : j + b]) for j, b in zip(large.j, large.b, strict=True)],
        )

    def compare_whole_texts(self, embedder: Embedder) -> None:
        (i, j, a, b, _), sources, targets = self.large_groups()
        if sources and self.cosines is not None:
            self.cosines[self.band.numbers(i, j), a - 1, b - 1] = (embedder(sources) * embedder(targets)).sum(1)

    def follow_anchors(self, known: dict[str, list[str]]) -> None:
        """Take a wide band around a new route, with the anchors as the only evidence."""
        self.order, sources, places, gains = find_route(self.source, self.target, known)
        n, m = len(self.source), len(self.order)
        reach = int(np.clip(WIDE_NODES / 4 / max(n, m), LEAST_REACH, MOST_REACH))
        self.band = Band.around(np.array([0, *sources, n]), np.array([0, *places, m]), reach, MOST)
        evidence = np.zeros((2, self.band.starts[-1], MOST), np.float32)
        for before in range(MOST):
            nodes = self.band.numbers(sources, places - before)
            evidence[0, nodes[nodes >= 0], before:] += gains[nodes >= 0, None]
        self.features, self.cosines = {"anchors": evidence}, None

    def narrow(self) -> SentenceGrid:
        """Take a band around the groups that were found."""
        i, j, a, b, _ = self.likely.best()
        ends = ((i, a, len(self.source)), (j, b, len(self.order)))
        rows, columns = (np.array([0, *np.stack([at, at + size], 1).ravel(), last]) for at, size, last in ends)
        self.band = Band.around(rows, columns, MOST, MARGIN)
        self.compare_vectors()
        return SentenceGrid(self.source, self.target, self.order, self.band)

    def set_clock(self) -> None:
        """Of subtitles, by the groups that were found."""
        i, j, *_ = self.likely.where((self.likely.a > 0) & (self.likely.b > 0) & (self.likely.probability > SURE))
        if self.source.times is not None and self.target.times is not None and len(i):
            self.clock = Clock.fitted(self.source.times, self.target.times, i, self.order[j])

    def scores(self, statistics: GroupStatistics, weights: dict[str, float]) -> GroupScores:
        def weighted(features: dict[str, np.ndarray]) -> np.ndarray:
            return np.ascontiguousarray(sum(np.float32(weights[name]) * values for name, values in features.items()))

        whole = {} if self.cosines is None else vector_features(self.cosines)
        whole |= {"times": self.clock.scores(self.band, self.order)} if self.clock else {}
        groups = weighted(whole) if whole else np.zeros((0, MOST, MOST), np.float32)
        return statistics.scores(self.source, self.target, self.order, weighted(self.features), groups, weights)

    def search(self, statistics: GroupStatistics, weights: dict[str, float]) -> None:
        self.likely, self.alone = likely_groups(self.band, self.scores(statistics, weights))

    def likely_nodes(self) -> np.ndarray:
        """Those whose two sentences are together in some likely group."""
        i, j, a, b, _ = self.likely
        nodes = [self.band.numbers(i + k, j + l)[(k < a) & (l < b)] for k, l in np.ndindex(MOST, MOST)]  # noqa: E741
        return np.setdiff1d(np.concatenate(nodes), -1)

    def sure_pairs(self) -> Iterator[SentencePair]:
        i, j, a, b, probability = self.likely
        chosen = (a == 1) & (b == 1) & (probability > SURE)
        for source, target in zip(i[chosen].tolist(), self.order[j[chosen]].tolist(), strict=True):
            yield SentencePair(self.source.words[source], self.target.words[target])

    def trust(self, best: Likely) -> np.ndarray:
        """For each group, the chance that the text around it is a translation at all: the search finds its best groups
        in unrelated text too, but those have hardly more links than any two sentences."""
        if not len(best.i):
            return np.zeros(0)
        counts = np.zeros((2, len(best.i)))  # of linked words, and of all
        for side, k in np.ndindex(2, MOST):
            nodes = self.band.numbers(best.i + k * (1 - side), best.j + k * side)
            own, others = (best.b, best.a) if side else (best.a, best.b)
            counts[0] += self.features["linked"][side, nodes, others - 1] * (k < own)
            counts[1] += self.features["words"][side, nodes, 0] * (k < own)
        linked, words = uniform_filter1d(counts, NEARBY_GROUPS, mode="reflect")
        trust = expit((linked / words - self.chance - LEAST_LINKED) / 0.012)
        if self.cosines is not None:
            cosines = self.cosines[self.band.numbers(best.i, best.j), best.a - 1, best.b - 1]
            trust = np.maximum(trust, expit((uniform_filter1d(cosines, NEARBY_GROUPS) - LEAST_COSINE) / 0.02))
        return trust * ((trust > 0.5).sum() >= min(NEARBY_GROUPS, len(trust) / 2))  # a short stretch is a fluke

    def is_related(self) -> bool:
        return bool((self.trust(self.likely.best()) > 0.5).any())

    def set_leftovers(self) -> None:
        """The stretches that stay unpaired on both sides may have moved a little, as a PDF's floating tables do."""
        places = []
        if self.is_related() and self.clock is None:
            groups = self.groups()
            for number, side in enumerate((self.source, self.target)):
                alone = [k for group in groups if not (group.source and group.target) for k in group[:2][number]]
                places.append(np.flatnonzero(binary_opening(np.isin(side.numbers, alone), np.ones(2))))
        if places and all(map(len, places)):
            self.leftovers = DocumentPair(self.source.part(places[0]), self.target.part(places[1]))

    def groups(self) -> list[Group]:
        """In the source's order. A target sentence that has no counterpart follows the group of the one before it."""
        sides, found = (self.source, self.target), list[Group]()
        free, alone = [np.ones(side.total, bool) for side in sides], [np.ones(side.total) for side in sides]
        for i, j, a, b, probability in zip(*(field.tolist() for field in self.likely), strict=True):
            if a and b:
                alone[0][self.source.numbers[i : i + a]] -= probability
                alone[1][self.target.numbers[self.order[j : j + b]]] -= probability
        best = self.likely.best()
        trust = self.trust(best)
        best = best._replace(probability=best.probability.clip(max=1) * trust).where(trust > 0.05)
        # Where a target sentence has stood beside two runs, the likelier group keeps it.
        for i, j, a, b, probability in zip(*best.where(np.argsort(-best.probability, kind="stable")), strict=True):
            source, target = self.source.numbers[i : i + a], self.target.numbers[self.order[j : j + b]]
            if free[1][target].all():
                free[0][source] = free[1][target] = False
                found.append(Group(source.tolist(), target.tolist(), float(probability)))
        for group in self.leftovers.groups() if self.leftovers else ():
            if group.source and group.target and group.confidence > SURE_IF_MOVED:
                free[0][group.source] = free[1][group.target] = False
                found.append(group)
        doubts = [own.clip(0, 1) * self.is_related() for own in alone]
        found += [Group([i], [], float(doubts[0][i])) for i in np.flatnonzero(free[0]).tolist()]
        places = {j: group.source[0] for group in found for j in group.target}
        for j in np.flatnonzero(free[1]).tolist():
            places[j] = places.get(j - 1, -1)
            found.append(Group([], [j], float(doubts[1][j])))
        return sorted(found, key=lambda g: (g.source[0], -1) if g.source else (places[g.target[0]], g.target[0]))
