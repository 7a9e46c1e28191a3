"""The steps of training a lexicon."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from itgtorch._numba.jit import thread_map
from itgtorch.aligner.lexicon import inference
from itgtorch.aligner.lexicon.earlier import Earlier
from itgtorch.aligner.lexicon.hmm import JUMP_UNIT, REACH, TAPS
from itgtorch.aligner.lexicon.inference import LexiconCounts
from itgtorch.aligner.lexicon.links import SLOTS, count_links, fingerprints, keep_likeliest
from itgtorch.aligner.lexicon.model1 import train_model1
from itgtorch.aligner.lexicon.repeats import originals
from itgtorch.aligner.lexicon.table import Table, build_table
from itgtorch.aligner.shards import Shards
from itgtorch.aligner.words import LEVELS, Side
from itgtorch.corpus.alignment import Alignment
from itgtorch.errors import InputError

LARGE_CORPUS = 20_000  # pairs, from which EM converges in fewer rounds
MODEL1_ITERATIONS = 3
PAIRS_A_JOB = 256
ONCE = np.zeros(0, np.int32)  # the `times` of a text whose pairs each count once


def hmm_iterations(pairs: int) -> int:
    return 10 if pairs < LARGE_CORPUS else 5


def _first_jumps() -> np.ndarray:
    near = 0.6 ** np.abs(np.arange(TAPS) - REACH - 1)
    return np.tile(np.append(0.7 * near / near.sum(), 0.3), (2, 1)).astype(np.float32)


def recount(counts: LexiconCounts, source: Side, target: Side, slots: np.ndarray, earlier: Earlier) -> LexiconCounts:
    def count(level: int) -> Table:
        return count_links(source, target, slots, counts.times, level, linked, earlier.tables[level])

    linked = earlier.linked.copy()
    tables = thread_map(count, range(LEVELS))
    return counts._replace(tables=(tables[0], tables[1], tables[2]), linked=linked, slots=slots)


def without_repeats(
    source: Side, target: Side, weights: Sequence[int] | np.ndarray | None, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs to learn from, the near-duplicates of those, and for each of the latter its place among the former.

    Those whose fingerprints are `known`, in rising order, are in neither list.
    """
    prints = fingerprints(source, target)
    usable = (np.diff(target.offsets) > 0) & (known.searchsorted(prints) == known.searchsorted(prints, "right"))
    if weights is not None:
        weights = np.asarray(weights)
        if weights.shape != usable.shape or (weights < 0).any() or (weights % 1).any():
            raise InputError(f"give a whole number, 0 or more, as the weight of each of the {len(usable)} pairs")
        usable &= weights > 0
    firsts = np.unique(prints[usable], return_index=True)[1]
    distinct = np.flatnonzero(usable)[np.sort(firsts)]
    original = originals(source.chosen(distinct), target.chosen(distinct))
    is_new = original == np.arange(len(original))
    return distinct[is_new], distinct[~is_new], (is_new.cumsum() - 1)[original[~is_new]]


def first_counts(
    source: Side, target: Side, times: np.ndarray | None, sizes: tuple[int, int], shards: Shards
) -> LexiconCounts:
    """The words' counts and Model 1, with no links yet. `times` is each pair's weight."""
    occurrences = np.zeros((2, LEVELS, max(sizes)), np.int64)
    by_token = [None if times is None else times.repeat(np.diff(side.offsets)) for side in (source, target)]
    for which, side in enumerate((source, target)):
        frequency = np.bincount(side.tokens, by_token[which], len(side.ids)).astype(np.int64)
        for level in range(LEVELS):
            np.add.at(occurrences[which, level], side.ids[:, level], frequency)
    target_times = ONCE if by_token[1] is None else by_token[1]
    empty = build_table(np.zeros(0), np.zeros(0))
    return LexiconCounts(
        tables=(empty, empty, empty),
        occurrences=occurrences,
        linked=np.zeros_like(occurrences),
        tokens=occurrences[:, 0].sum(1),
        jumps=_first_jumps(),
        slots=np.zeros((len(target.tokens), SLOTS), np.uint16),
        model1=train_model1(source, target, target_times, sizes, MODEL1_ITERATIONS, shards),
        times=target_times,
    )


def hmm_round(
    counts: LexiconCounts,
    source: Side,
    target: Side,
    known: np.ndarray,
    earlier: Earlier,
    first: bool,
    agree: bool,
    shards: Shards,
) -> LexiconCounts:
    """One round of EM for the HMMs. The first pairs keep their `known` slots."""
    start, end = shards.span(len(source.offsets) - 1)
    spans = [(place, min(place + PAIRS_A_JOB, end)) for place in range(start, end, PAIRS_A_JOB)]
    slots = np.zeros_like(counts.slots)
    expect = partial(inference.expect, counts, source, target, first=first, agree=agree, slots=slots)
    jumps = shards.sum(sum(thread_map(expect, spans), np.zeros(counts.jumps.shape, np.int64)))
    shards.sum(slots.view(np.int32))
    slots[: len(known)] = known
    smoothed = jumps / JUMP_UNIT + earlier.jumps + 50 * _first_jumps()
    counts = counts._replace(jumps=(smoothed / smoothed.sum(1, keepdims=True)).astype(np.float32))
    return recount(counts, source, target, slots, earlier)


def slots_of(posteriors: Iterable[np.ndarray], target: Side) -> np.ndarray:
    """The slots of the first pairs, from their link posteriors [source, target]. A word's links share its weight."""
    slots, end = np.zeros((len(target.tokens), SLOTS), np.uint16), 0
    for posterior in posteriors:
        start, end = end, end + posterior.shape[1]
        fertility = np.maximum(posterior.sum(0, keepdims=True), posterior.sum(1, keepdims=True))
        shares = np.ascontiguousarray((posterior / np.sqrt(np.maximum(fertility, 1))).T, np.float32)
        keep_likeliest(shares, slots[start:end])
    return slots[:end]


def as_posteriors(gold: Iterable[Alignment], source: Side, target: Side) -> Iterator[np.ndarray]:
    for links, rows, columns in zip(gold, np.diff(source.offsets), np.diff(target.offsets), strict=False):
        posterior = np.zeros((rows, columns), np.float32)
        for link in links:
            posterior[link] = 1
        yield posterior
