"""Training a lexicon, and asking it about sentence pairs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from itgtorch._numba.jit import thread_map
from itgtorch.aligner.lexicon import inference
from itgtorch.aligner.lexicon.hmm import JUMP_UNIT, REACH, TAPS
from itgtorch.aligner.lexicon.inference import LINK_PLANES, WORD_PLANES, Counts
from itgtorch.aligner.lexicon.links import SLOTS, count_links, fingerprints, remember
from itgtorch.aligner.lexicon.model1 import train_model1
from itgtorch.aligner.lexicon.repeats import borrowed_slots, originals
from itgtorch.aligner.shards import ALONE, Shards
from itgtorch.aligner.words import LEVELS, Side, Vocabulary, as_pairs, encode
from itgtorch.corpus.alignment import Alignment, SentencePair

MODEL1_ITERATIONS = 3
PAIRS_A_JOB = 256


class Text(NamedTuple):
    """Sentence pairs in a lexicon's numbers."""

    source: Side
    target: Side
    types: tuple[list[str], list[str]]  # the words that tokens stand for
    owns: np.ndarray  # where a pair's slots start, or -1 if the lexicon was not trained on it


def _hmm_iterations(pairs: int) -> int:
    """Counts settle sooner in a large corpus."""
    return 10 if pairs < 20_000 else 5


def _first_jumps() -> np.ndarray:
    near = 0.6 ** np.abs(np.arange(TAPS) - REACH - 1)
    return np.tile(np.append(0.7 * near / near.sum(), 0.3), (2, 1)).astype(np.float32)


def _recount(counts: Counts, source: Side, target: Side, slots: np.ndarray) -> Counts:
    linked = np.zeros_like(counts.linked)
    tables = thread_map(lambda level: count_links(source, target, slots, level, *linked[:, level]), range(LEVELS))
    return counts._replace(tables=(tables[0], tables[1], tables[2]), linked=linked, slots=slots)


def _gold_slots(gold: Sequence[Alignment], source: Side, target: Side) -> np.ndarray:
    slots = np.zeros((target.offsets[len(gold)], SLOTS), np.uint16)
    for pair, links in enumerate(gold):
        start, end = target.offsets[pair : pair + 2]
        if start < end:
            belief = np.zeros((end - start, source.offsets[pair + 1] - source.offsets[pair]), np.float32)
            for i, j in links:
                belief[j, i] = 1
            fertility = np.maximum(belief.sum(0, keepdims=True), belief.sum(1, keepdims=True))
            remember(belief / np.sqrt(np.maximum(fertility, 1)), slots[start:end])
    return slots


@dataclass(frozen=True, eq=False)
class Lexicon:
    """Word translation statistics of one language pair."""

    vocabularies: tuple[Vocabulary, Vocabulary]
    counts: Counts
    prints: np.ndarray  # the training pairs' fingerprints, in order of value
    starts: np.ndarray  # where each of those pairs' slots start

    def __len__(self) -> int:
        """The number of distinct pairs that it was trained on."""
        return len(self.prints)

    @classmethod
    def train(
        cls,
        pairs: Iterable[SentencePair | Sequence[Sequence[str]]],
        *,
        gold: Sequence[Alignment] = (),
        agree: bool = True,
        shards: Shards = ALONE,
        progress: bool = False,
    ) -> "Lexicon":
        """Learn from one pass over `pairs`. The result does not depend on the number of threads or processes.

        Empty pairs, repeats and near repeats add nothing to it. `gold` holds the known links of the first pairs.
        Without `agree`, only the forward HMM is trained.
        """
        vocabularies = Vocabulary(), Vocabulary()
        source, target, _ = encode(as_pairs(pairs), vocabularies, grow=True)
        distinct = np.sort(np.unique(fingerprints(source, target), return_index=True)[1])
        distinct = distinct[np.diff(target.offsets)[distinct] > 0]
        original = originals(source.chosen(distinct), target.chosen(distinct))
        is_new = original == np.arange(len(original))
        copies = source.chosen(distinct[~is_new]), target.chosen(distinct[~is_new])
        source, target = source.chosen(distinct[is_new]), target.chosen(distinct[is_new])
        gold = [gold[index] for index in distinct[is_new & (distinct < len(gold))]]
        total, sizes = len(source.offsets) - 1, (len(vocabularies[0]), len(vocabularies[1]))
        iterations = _hmm_iterations(total)
        with tqdm(total=iterations + 1, desc="lexicon", unit="round", disable=not progress) as bar:
            occurrences = np.zeros((2, LEVELS, max(sizes)), np.int64)
            for which, side in enumerate((source, target)):
                frequency = np.bincount(side.tokens, minlength=len(side.ids))
                for level in range(LEVELS):
                    np.add.at(occurrences[which, level], side.ids[:, level], frequency)
            empty = np.zeros((16, 2), np.int64)
            counts = Counts(
                tables=(empty, empty, empty),
                occurrences=occurrences,
                linked=np.zeros_like(occurrences),
                tokens=np.array([len(source.tokens), len(target.tokens)]),
                jumps=_first_jumps(),
                slots=np.zeros((len(target.tokens), SLOTS), np.uint16),
                model1=train_model1(source, target, sizes, MODEL1_ITERATIONS, shards),
            )
            bar.update()
            known = _gold_slots(gold, source, target)
            start, end = shards.span(total)
            spans = [(first, min(first + PAIRS_A_JOB, end)) for first in range(start, end, PAIRS_A_JOB)]
            for iteration in range(iterations):
                slots = np.zeros_like(counts.slots)
                expect = partial(
                    inference.expect, counts, source, target, first=iteration == 0, agree=agree, slots=slots
                )
                jumps = shards.sum(sum(thread_map(expect, spans), np.zeros(counts.jumps.shape, np.int64)))
                shards.sum(slots.view(np.int32))
                slots[: len(known)] = known
                smoothed = jumps / JUMP_UNIT + 50 * _first_jumps()
                counts = counts._replace(jumps=(smoothed / smoothed.sum(1, keepdims=True)).astype(np.float32))
                counts = _recount(counts, source, target, slots)
                bar.update()
        borrowed = borrowed_slots(copies, (source, target), (is_new.cumsum() - 1)[original[~is_new]], counts.slots)
        prints = np.concatenate([fingerprints(source, target), fingerprints(*copies)])
        starts, order = (
            np.concatenate([target.offsets[:-1], len(counts.slots) + copies[1].offsets[:-1]]),
            prints.argsort(),
        )
        return cls(
            vocabularies, counts._replace(slots=np.concatenate([counts.slots, borrowed])), prints[order], starts[order]
        )

    def encode(self, pairs: Iterable[SentencePair]) -> Text:
        source, target, types = encode(pairs, self.vocabularies)
        prints = fingerprints(source, target)
        places = np.searchsorted(self.prints, prints)
        seen = places < len(self.prints)
        seen[seen] = self.prints[places[seen]] == prints[seen]
        owns = np.full(len(prints), -1)
        owns[seen] = self.starts[places[seen]]
        return Text(source, target, types, owns)

    def describe(self, text: Text, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """LINK_PLANES [plane, pair, source, target] and each side's WORD_PLANES of some pairs, padded with zeros."""
        rows, columns = (int((side.offsets[pairs + 1] - side.offsets[pairs]).max()) for side in text[:2])
        out = (
            np.zeros((len(LINK_PLANES), len(pairs), rows, columns), np.float32),
            np.zeros((len(WORD_PLANES), len(pairs), rows), np.float32),
            np.zeros((len(WORD_PLANES), len(pairs), columns), np.float32),
        )
        inference.describe(self.counts, text.source, text.target, pairs, text.owns, out)
        return out

    def posteriors(self, pairs: Iterable[SentencePair | Sequence[Sequence[str]]]) -> list[np.ndarray]:
        """For each pair, the HMMs' link posteriors [2, source, target].

        In the first, the forward model, each target word picks at most one source word; in the second the reverse.
        A pair that cannot be aligned gets an array with no cells.
        """
        text = self.encode(as_pairs(pairs))
        first = LINK_PLANES.index("hmm_forward")
        return [self.describe(text, np.array([pair]))[0][first : first + 2, 0].copy() for pair in range(len(text.owns))]
