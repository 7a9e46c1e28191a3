"""Scoring the pairs of a corpus, with a lexicon and statistics that are learned from the corpus itself."""

import logging
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logit
from tqdm.auto import tqdm

from itgtorch.aligner.aligner import Aligner, lexicon_for
from itgtorch.aligner.words import alignable
from itgtorch.corpus.alignment import SentencePair
from itgtorch.tools.cleaning.classifier import Classifier, chances, inputs_of
from itgtorch.tools.cleaning.features import PairFeatures, pair_features
from itgtorch.tools.cleaning.reasons import FAULTS
from itgtorch.tools.cleaning.tokens import BestLinks

SAMPLE, FEW = 5000, 100  # pairs
CELLS_AT_ONCE, ENCODER_CELLS_AT_ONCE = 1 << 22, 1 << 18  # of the matrices of link probabilities
PRIOR_RUNS = 2  # pairs between two bad ones that are assumed to be no worse than any other
LINKED, LEAST_GAP = 0.4, 2.0  # a word counts as 1 in a gap if it has no link, and against it from that probability on

Links = tuple[BestLinks, BestLinks]  # of the source and of the target
SentenceVectors = Callable[[list[str]], np.ndarray]


class Verdict(NamedTuple):
    """`score` is the chance that the pair is a translation. If it is none, `faults` are the likeliest causes."""

    score: float
    faults: list[str]
    links: Links | None = None


def gaps_in(best: np.ndarray) -> list[range]:
    """The stretches of words with no counterpart, from each word's likeliest link. Each has at least three words."""
    gaps, start, end, total, peak = [], 0, 0, 0.0, 0.0
    for place, probability in enumerate([*best.tolist(), np.inf]):
        total += 1 - probability / LINKED
        if total > peak:
            end, peak = place + 1, total
        if total <= 0 or total < peak - LEAST_GAP:
            gaps += [range(start, end)] * (peak > LEAST_GAP)
            start, total, peak = place + 1, 0.0, 0.0
    return gaps


def with_runs(log_odds: np.ndarray) -> np.ndarray:
    """Where one file has lost a line, all the following pairs are unrelated, though some may look alike by chance.

    So a pair between two bad ones is likelier to be unrelated, by as much as bad pairs stand together among these.
    """
    is_bad, is_enclosed = chances(log_odds)[:, 0] < 0.5, np.zeros(len(log_odds), bool)
    is_enclosed[1:-1] = is_bad[:-2] & is_bad[2:]
    overall = (is_bad.sum() + 1) / (len(is_bad) + 2)
    enclosed = ((is_bad & is_enclosed).sum() + PRIOR_RUNS * overall) / (is_enclosed.sum() + PRIOR_RUNS)
    return log_odds + max(logit(enclosed) - logit(overall), 0) * np.outer(is_enclosed, np.isin(FAULTS, "unrelated"))


class Rereadable(Protocol):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[SentencePair]: ...


def _words(pair: SentencePair) -> SentencePair:
    """The pair as a key."""
    return SentencePair(tuple(pair.source), tuple(pair.target))


def _groups(pairs: list[SentencePair], most_cells: int) -> Iterator[list[SentencePair]]:
    ends = np.cumsum([len(source) * len(target) for source, target in pairs]) // most_cells
    for places in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(ends)) + 1) if pairs else ():
        yield pairs[places[0] : places[-1] + 1]


class Judge:
    """Each pair is compared with one random sample of the corpus. Pairs are given in the order of the corpus."""

    def __init__(
        self, aligner: Aligner, pairs: Rereadable, vectors: SentenceVectors | None = None, progress: bool = False
    ) -> None:
        if aligner.lexicon is None:
            aligner = Aligner(aligner.model, lexicon_for(aligner, pairs, progress=progress), compiled=aligner.compiled)
        self.aligner, self.vectors, self.progress = aligner, vectors, progress
        chosen = set(random.Random(0).sample(range(len(pairs)), min(len(pairs), SAMPLE)))
        sample = {_words(pair): None for place, pair in enumerate(pairs) if place in chosen and alignable(pair)}
        self.sample = dict(zip(sample, self._links(list(sample)), strict=True))
        if 0 < len(sample) < FEW:
            message = "%d distinct pairs are few to learn from, so the scores are rough"
            logging.getLogger("itgtorch").warning(message, len(sample))

    def _links(self, pairs: list[SentencePair]) -> Iterator[Links]:
        groups = list(_groups(pairs, CELLS_AT_ONCE if self.aligner.model.encoder is None else ENCODER_CELLS_AT_ONCE))
        for group in tqdm(groups, "aligning", leave=False, disable=not self.progress):
            for matrix in self.aligner.probabilities(group):
                yield BestLinks.of_rows(matrix), BestLinks.of_rows(matrix.T)

    def features(self, pairs: Sequence[SentencePair]) -> tuple[PairFeatures, PairFeatures, list[Links]]:
        """The features of the sample, and the features and the links of some pairs that can all be aligned."""
        keys = list(map(_words, pairs))
        new = [key for key in dict.fromkeys(keys) if key not in self.sample]
        links = self.sample | dict(zip(new, self._links(new), strict=True))
        places = {key: place for place, key in enumerate(links)}
        features = pair_features(list(links), list(links.values()), len(self.sample))
        own = features.chosen([places[key] for key in keys])
        return features.chosen(slice(len(self.sample))), own, [links[key] for key in keys]

    def __call__(self, pairs: Sequence[SentencePair], classifier: Classifier) -> list[Verdict]:
        verdicts = self._verdicts([pair for pair in pairs if alignable(pair)], classifier)
        return [
            next(verdicts) if alignable(pair) else Verdict(0.0, ["too long" if all(pair) else "empty"])
            for pair in pairs
        ]

    def _verdicts(self, pairs: list[SentencePair], classifier: Classifier) -> Iterator[Verdict]:
        sample, features, links = self.features(pairs)
        is_judged = ~features.is_copy
        log_odds = adapted_log_odds(classifier, sample, features)[is_judged]
        if self.vectors:
            log_odds = classifier.revised(log_odds, cosines_of(list(compress(pairs, is_judged)), self.vectors))
        rows = iter(chances(with_runs(log_odds)).tolist())
        for is_copy, needs_translating, own in zip(features.is_copy, features.needs_translating, links, strict=True):
            if is_copy:
                yield Verdict(0.0 if needs_translating else 1.0, ["copy"], own)
                continue
            score, *by_fault = next(rows)
            ranked = sorted(zip(by_fault, FAULTS, strict=True), reverse=True)
            yield Verdict(score, [fault for chance, fault in ranked if chance >= ranked[0][0] / 3], own)


def adapted_log_odds(classifier: Classifier, sample: PairFeatures, features: PairFeatures) -> np.ndarray:
    """With the priors of the corpus that `sample` was drawn from."""
    usual, own = (classifier.log_odds(inputs_of(each.names, each.values)) for each in (sample, features))
    return own + classifier.prior_shift(usual[~sample.is_copy])


def cosines_of(pairs: Sequence[SentencePair], vectors: SentenceVectors) -> np.ndarray:
    """Of the two sides' vectors. An encoder reads a side as it was written, where that is known."""
    sides = ([span.text for span in pair.spans] if pair.spans else map(" ".join, pair) for pair in pairs)
    both = vectors([text for texts in sides for text in texts])
    return (both[0::2] * both[1::2]).sum(1)
