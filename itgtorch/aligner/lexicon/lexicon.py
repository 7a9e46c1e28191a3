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
from itgtorch.errors import InputError

MODEL1_ITERATIONS = 3
PAIRS_A_JOB = 256
ONCE = np.zeros(0, np.int32)  # the `times` of a text whose pairs each count once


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
    tables = thread_map(lambda level: count_links(source, target, slots, counts.times, level, linked), range(LEVELS))
    return counts._replace(tables=(tables[0], tables[1], tables[2]), linked=linked, slots=slots)


def _without_repeats(
    source: Side, target: Side, weights: Sequence[int] | np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs to learn from, those that nearly repeat one, and for each of the latter its place among the former."""
    usable = np.diff(target.offsets) > 0
    if weights is not None:
        weights = np.asarray(weights)
        if weights.shape != usable.shape or (weights < 0).any() or (weights % 1).any():
            raise InputError(f"give a whole number, 0 or more, as the weight of each of the {len(usable)} pairs")
        usable &= weights > 0
    firsts = np.unique(fingerprints(source, target)[usable], return_index=True)[1]
    distinct = np.flatnonzero(usable)[np.sort(firsts)]
    original = originals(source.chosen(distinct), target.chosen(distinct))
    is_new = original == np.arange(len(original))
    return distinct[is_new], distinct[~is_new], (is_new.cumsum() - 1)[original[~is_new]]


def _first_counts(
    source: Side, target: Side, times: np.ndarray | None, sizes: tuple[int, int], shards: Shards
) -> Counts:
    """The words' counts and Model 1, with no links yet. `times` is each pair's weight."""
    occurrences = np.zeros((2, LEVELS, max(sizes)), np.int64)
    by_token = [None if times is None else times.repeat(np.diff(side.offsets)) for side in (source, target)]
    for which, side in enumerate((source, target)):
        frequency = np.bincount(side.tokens, by_token[which], len(side.ids)).astype(np.int64)
        for level in range(LEVELS):
            np.add.at(occurrences[which, level], side.ids[:, level], frequency)
    target_times, empty = ONCE if by_token[1] is None else by_token[1], np.zeros((16, 2), np.int64)
    return Counts(
        tables=(empty, empty, empty),
        occurrences=occurrences,
        linked=np.zeros_like(occurrences),
        tokens=occurrences[:, 0].sum(1),
        jumps=_first_jumps(),
        slots=np.zeros((len(target.tokens), SLOTS), np.uint16),
        model1=train_model1(source, target, target_times, sizes, MODEL1_ITERATIONS, shards),
        times=target_times,
    )


def _round(
    counts: Counts, source: Side, target: Side, known: np.ndarray, first: bool, agree: bool, shards: Shards
) -> Counts:
    """One round of EM for the HMMs. The first pairs keep their `known` slots."""
    start, end = shards.span(len(source.offsets) - 1)
    spans = [(place, min(place + PAIRS_A_JOB, end)) for place in range(start, end, PAIRS_A_JOB)]
    slots = np.zeros_like(counts.slots)
    expect = partial(inference.expect, counts, source, target, first=first, agree=agree, slots=slots)
    jumps = shards.sum(sum(thread_map(expect, spans), np.zeros(counts.jumps.shape, np.int64)))
    shards.sum(slots.view(np.int32))
    slots[: len(known)] = known
    smoothed = jumps / JUMP_UNIT + 50 * _first_jumps()
    counts = counts._replace(jumps=(smoothed / smoothed.sum(1, keepdims=True)).astype(np.float32))
    return _recount(counts, source, target, slots)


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
        weights: Sequence[int] | np.ndarray | None = None,
        agree: bool = True,
        shards: Shards = ALONE,
        progress: bool = False,
    ) -> "Lexicon":
        """Learn from one pass over `pairs`. The result does not depend on the number of threads or processes.

        Empty pairs, repeats and near repeats add nothing to it. `gold` holds the known links of the first pairs.
        `weights` says how often each pair counts; when a pair is scored, all of its weight is left out.
        Without `agree`, only the forward HMM is trained.
        """
        vocabularies = Vocabulary(), Vocabulary()
        source, target, _ = encode(as_pairs(pairs), vocabularies, grow=True)
        kept, near, original = _without_repeats(source, target, weights)
        copies, text = (source.chosen(near), target.chosen(near)), (source.chosen(kept), target.chosen(kept))
        del source, target
        times = None if weights is None else np.asarray(weights, np.int32)[kept]
        counts = _first_counts(*text, times, (len(vocabularies[0]), len(vocabularies[1])), shards)
        known = _gold_slots([gold[index] for index in kept[kept < len(gold)]], *text)
        rounds = range(_hmm_iterations(len(kept)))
        for number in tqdm(rounds, desc="lexicon", unit="round", disable=not progress):
            counts = _round(counts, *text, known, number == 0, agree, shards)

        # A near repeat gets slots after the others, with its original's links and weight, to be left out as its own.
        prints = np.concatenate([fingerprints(*text), fingerprints(*copies)])
        starts = np.concatenate([text[1].offsets[:-1], len(counts.slots) + copies[1].offsets[:-1]])
        slots = np.concatenate([counts.slots, borrowed_slots(copies, text, original, counts.slots)])
        if times is not None:
            counts = counts._replace(times=np.append(counts.times, times[original].repeat(np.diff(copies[1].offsets))))
        order = prints.argsort()
        return cls(vocabularies, counts._replace(slots=slots), prints[order], starts[order])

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
