"""The rounds of sentence alignment: by length, then by a lexicon that is learned from the last round's sure pairs."""

import logging
import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit
from tqdm.auto import tqdm

from itgtorch.aligner.aligner import Aligner, default_model
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.sentence_vectors import has_sentence_vectors
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.groups import Group
from itgtorch.errors import InputError
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.evidence import SentenceGrid
from itgtorch.tools.documents.lattice import MOST, Band, GroupScores, Likely, likely_groups, score_table
from itgtorch.tools.documents.reordering import best_order
from itgtorch.tools.documents.route import clue_evidence, find_route, translations
from itgtorch.tools.documents.statistics import GroupStatistics, Searched
from itgtorch.tools.documents.timing import Clock
from itgtorch.tools.documents.vectors import Embedder, cosines_of_sums, vector_features
from itgtorch.tools.documents.weights import shipped_weights

ROUNDS, MANY_SENTENCES = 3, 20_000  # from so many, one round less will do
WIDE_NODES = (
    3e6  # that the search by length may take in a document, or else so many for each sentence as LEAST_REACH gives
)
LEAST_REACH, MOST_REACH, MARGIN = 10, 150, 2
SHORT_DOCUMENT = 150  # sentences a side, up to which every pair of them is scored
SURE = 0.5  # the least probability of a pair that the lexicon learns from
CHANCE_PAIRS = 200
WORTH_EMBEDDING = 0.01  # the least probability of a group, under halved weights, that is embedded as a whole
NEARBY_GROUPS, LEAST_LINKED = 25, 0.17  # so many groups of a translation have this share of words linked, over chance
LEAST_COSINE = 0.6  # or else this mean cosine of their sentence vectors

log = logging.getLogger("itgtorch")


class DocumentPair:
    """The state of the search in one document and its translation."""

    def __init__(self, source: DocumentSide, target: DocumentSide) -> None:
        self.source, self.target = source, target
        self.order = np.arange(len(self.target))
        self.likely, self.alone = Likely._make(np.zeros((5, 0), np.int64)), np.zeros((2, 2))
        self.chance = 0.0  # the share of words that are linked in sentences that do not belong together
        self.features: dict[str, np.ndarray] = {}  # each is [side, node, sentences - 1]
        self.clock: Clock | None = None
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
        doubts = [own.clip(0, 1) * self.is_related() for own in alone]
        found += [Group([i], [], float(doubts[0][i])) for i in np.flatnonzero(free[0]).tolist()]
        places = {j: group.source[0] for group in found for j in group.target}
        for j in np.flatnonzero(free[1]).tolist():
            places[j] = places.get(j - 1, -1)
            found.append(Group([], [j], float(doubts[1][j])))
        return sorted(found, key=lambda g: (g.source[0], -1) if g.source else (places[g.target[0]], g.target[0]))


def search_documents(
    documents: Sequence[DocumentPair], aligner: Aligner, progress: bool = False
) -> tuple[Aligner, GroupStatistics]:
    """Returns `aligner`, or its model with the lexicon that was learned."""
    documents = [each for each in documents if len(each.source) and len(each.target)]
    statistics = GroupStatistics.first([(each.source, each.target) for each in documents])
    rounds, lexicon = ROUNDS - (sum(len(each.source) for each in documents) > MANY_SENTENCES), aligner.lexicon
    # Until the groups are embedded as whole texts, their vectors count half.
    halved = {name: weight / 2 for name, weight in shipped_weights()["vectors"].items()}
    weights = {stage: halved | own for stage, own in shipped_weights().items()}

    def search(own: dict[str, float]) -> None:
        for document in documents:
            document.search(statistics, own)

    def search_widely() -> None:
        known = {} if lexicon is None else translations(lexicon)
        for document in documents:
            document.find_order(known, statistics, weights["length"])
            document.search(statistics, weights["length"])
            document.features = {}

    def learn() -> None:
        nonlocal statistics
        statistics = statistics.learned([each.searched() for each in documents])
        for document in documents:
            document.set_clock()

    def bar(name: str, total: int) -> tqdm:
        return tqdm(total=total, desc=name, unit="pair", disable=not progress)

    if not documents:
        return aligner, statistics
    linker, embedder = aligner.model, None
    if has_sentence_vectors(aligner.model.settings.encoder):
        embedder = Embedder(aligner.model.device, progress)
        embedder.prepare(text for each in documents for text in chain(each.source.texts, each.target.texts))
        for document in documents:
            document.vectors = embedder(document.source.texts), embedder(document.target.texts)
        linker = default_model(None)  # its links need no second pass of the encoder over each sentence
    search_widely()
    for number in range(1, rounds + 1):
        learn()
        if aligner.lexicon is None:
            pairs = chain.from_iterable(each.sure_pairs() for each in documents)
            learner = Aligner(linker, compiled=aligner.compiled)
            lexicon = learner.learn(pairs).lexicon if number == rounds else Lexicon.train(pairs)
        assert lexicon is not None
        search_widely()
        grids = [each.narrow() for each in documents]
        with bar(f"round {number} of {rounds + 1}", sum(int(grid.real.sum()) for grid in grids)) as shown:
            for document, grid in zip(documents, grids, strict=True):
                document.features = grid.lexicon_features(grid.lifts(lexicon, shown.update))
        search(weights["lexicon"])
    linking, nodes = Aligner(linker, lexicon, compiled=aligner.compiled), [d.likely_nodes() for d in documents]
    chance = _linked_by_chance(linking, documents)
    with bar(f"round {rounds + 1} of {rounds + 1}", sum(map(len, nodes))) as shown:
        for document, grid, own in zip(documents, grids, nodes, strict=True):
            document.chance = chance
            document.features |= grid.link_features(grid.links(linking, own, shown.update))
    learn()
    if embedder:
        search(halved)
        embedder.prepare(text for each in documents for side in each.large_groups()[1:] for text in side)
        for document in documents:
            document.compare_whole_texts(embedder)
    search(weights["vectors" if embedder else "links"])
    return Aligner(aligner.model, lexicon, compiled=aligner.compiled), statistics


def groups_of(document: DocumentPair, name: str) -> list[Group]:
    if not document.is_related() and len(document.source) + len(document.target):
        log.warning("%s: the two sides seem unrelated, or are too short to learn from, so no group is confident", name)
    return document.groups()


def _linked_by_chance(aligner: Aligner, documents: Sequence[DocumentPair]) -> float:
    rng, pairs = random.Random(0), []
    for each in rng.choices(documents, [len(each.source) for each in documents], k=CHANCE_PAIRS):
        pairs.append(SentencePair(rng.choice(each.source.words), rng.choice(each.target.words)))
    return float(np.quantile([matrix.max(1).mean() for matrix in aligner.probabilities(pairs)], 0.4))


def _checked(document: Iterable[Iterable[str]], number: int) -> list[list[str]]:
    sides = [] if isinstance(document, str) or not isinstance(document, Iterable) else list(document)
    lists = [list(side) for side in sides if isinstance(side, Iterable) and not isinstance(side, str)]
    if len(sides) != 2 or len(lists) != 2 or not all(isinstance(sentence, str) for sentence in chain(*lists)):
        raise InputError(f"document {number}: expected (source_sentences, target_sentences), each a list of strings")
    return lists


def align_documents(
    documents: Iterable[tuple[Sequence[str], Sequence[str]]], *, aligner: Aligner | None = None
) -> list[list[Group]]:
    """For each `(source_sentences, target_sentences)` of raw strings, the groups that translate each other.

    Every sentence is in exactly one group, which has up to four a side, or none on one side. Unless `aligner` has a
    lexicon, one is learned from all the documents, so give them all at once.

    >>> english, german = ["Anna lives in Berlin.", "She is 34."], ["Anna wohnt in Berlin.", "Sie ist 34."]
    >>> [(group.source, group.target) for group in align_documents([(english, german)])[0]]
    [([0], [0]), ([1], [1])]
    """
    pairs = [DocumentPair(*map(DocumentSide, _checked(document, number))) for number, document in enumerate(documents)]
    search_documents(pairs, aligner or Aligner.load())
    return [groups_of(pair, f"document {number}") for number, pair in enumerate(pairs)]
