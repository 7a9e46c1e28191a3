"""The rounds of sentence alignment: by length, then by a lexicon that is learned from the last round's sure pairs."""

import logging
import random
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from tqdm.auto import tqdm

from itgtorch.aligner.aligner import Aligner, default_model
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.sentence_vectors import has_sentence_vectors
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.groups import Group
from itgtorch.errors import InputError
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.pair import DocumentPair
from itgtorch.tools.documents.route import translations
from itgtorch.tools.documents.statistics import GroupStatistics
from itgtorch.tools.documents.vectors import Embedder
from itgtorch.tools.documents.weights import shipped_weights

ROUNDS, MANY_SENTENCES = 3, 20_000  # from so many, one round less will do
CHANCE_PAIRS = 200
# The weights with vectors are fitted on two documents, and do better on others when mixed with those without.
VECTORS_SHARE = 0.35

log = logging.getLogger("itgtorch")


def search_documents(
    documents: Sequence[DocumentPair], aligner: Aligner, progress: bool = False
) -> tuple[Aligner, GroupStatistics]:
    """Returns `aligner`, or its model with the lexicon that was learned."""
    documents = [each for each in documents if len(each.source) and len(each.target)]
    statistics = GroupStatistics.first([(each.source, each.target) for each in documents])
    rounds = ROUNDS - (sum(len(each.source) for each in documents) > MANY_SENTENCES)
    embedder = (
        Embedder(aligner.model.device, progress) if has_sentence_vectors(aligner.model.settings.encoder) else None
    )
    if documents:
        aligner, statistics = _search(documents, aligner, embedder, statistics, rounds, progress)
    for document in documents:
        document.set_leftovers()
    if leftovers := [each.leftovers for each in documents if each.leftovers]:
        _search(leftovers, aligner, embedder, statistics, 1, False)
    return aligner, statistics


def _search(
    documents: Sequence[DocumentPair],
    aligner: Aligner,
    embedder: Embedder | None,
    statistics: GroupStatistics,
    rounds: int,
    progress: bool,
) -> tuple[Aligner, GroupStatistics]:
    linker, lexicon = aligner.model, aligner.lexicon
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

    if embedder:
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
        plain, fitted = shipped_weights()["links"], shipped_weights()["vectors"]
        search({name: VECTORS_SHARE * own + (1 - VECTORS_SHARE) * plain.get(name, 0) for name, own in fitted.items()})
    else:
        search(weights["links"])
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
