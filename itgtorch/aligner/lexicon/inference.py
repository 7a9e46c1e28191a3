"""The lexicon's statistics for a sentence pair, with leave-one-out counts if it was trained on that pair.

Leave-one-out keeps a rare word from confirming its own links, and makes a training pair look like a new one.

A translation probability is held as its lift, t(f | e) / p(f). It backs off from whole words to stems, to prefixes,
and last to spelling:

    lift[level](f | e) = (links(e, f) / p(f) + smoothing(e) * lift[level + 1](f | e)) / (links(e) + smoothing(e))

Most pairs of words have no links and unlike spellings. So each row of lifts starts as the back-off weight of the last
level, and the few other terms are added to it one by one.
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import count_bits
from itgtorch.aligner.lexicon.hmm import forward_backward, padded, work_size
from itgtorch.aligner.lexicon.links import CERTAIN, LEAST_POSTERIOR, SLOTS, WEIGHT_BITS, keep_if_likely, times_at
from itgtorch.aligner.lexicon.model1 import BACKWARD, FORWARD, TOGETHER, Model1Table
from itgtorch.aligner.lexicon.spelling import bigram_overlap
from itgtorch.aligner.lexicon.table import Matches, Table, look_up, look_up_all
from itgtorch.aligner.words import LEVELS, PREFIX, STEM, Side

# The planes that `describe` fills: for links, then for the words of either side.
LINK_PLANES = (
    *("word_links", "stem_links", "prefix_links", "lift_forward", "lift_backward", "hmm_forward", "hmm_backward"),
    *("model1_forward", "model1_backward", "dice"),
)
WORD_PLANES = ("word_count", "stem_count", "prefix_count", "word_linked", "stem_linked", "prefix_linked")
LIFT, HMM, MODEL1, DICE = map(LINK_PLANES.index, ("lift_forward", "hmm_forward", "model1_forward", "dice"))

SMOOTHING = (2.0, 2.0, 10.0)  # at each level; smoothing(e) is this plus the root of links(e)
NULL_PRIOR = 0.25
SPELLING_LIFT, SPELLING_FLOOR = 600.0, 0.35  # the lift of equal spellings, and the bigram overlap at which it begins


class LexiconCounts(NamedTuple):
    """Everything that inference reads. The first axis of an array is the side, or the direction from that side."""

    tables: tuple[Table, Table, Table]  # link weights, at each level
    occurrences: np.ndarray  # [side, level, form]
    linked: np.ndarray  # [side, level, form]: total link weight
    tokens: np.ndarray  # [side]
    jumps: np.ndarray  # [side, TAPS + 1]
    slots: np.ndarray  # [target token of the training text, SLOTS]
    model1: Model1Table
    times: np.ndarray  # [target token of the training text]: how often its pair counts; empty if each counts once


class _Sentence(NamedTuple):
    """Work arrays for one side of the current pair, as large as the longest pair needs."""

    forms: np.ndarray  # [level, word]
    firsts: np.ndarray  # [level, word]: the first word of the sentence with the same form
    planes: np.ndarray  # [WORD_PLANES, word]
    weights: np.ndarray  # [level, word]: each level's back-off weight given this word, and last that of spelling
    rarity: np.ndarray  # [level, word]: 1 / p(word)
    null: np.ndarray  # [word]: its lift given no word
    bigrams: np.ndarray  # [word, 2], as in `Side`
    bigram_counts: np.ndarray
    lifts: np.ndarray  # [word, the other side's word that generates it], `padded` with zeros
    posteriors: np.ndarray  # likewise

    @classmethod
    def empty(cls, size: int, other_size: int) -> "_Sentence":
        forms, firsts = np.empty((LEVELS, size), np.int32), np.empty((LEVELS, size), np.uint16)
        by_word = (np.empty((rows, size), np.float32) for rows in (len(WORD_PLANES), LEVELS + 1, LEVELS))
        null, bigram_counts = np.empty((2, size), np.float32)
        by_cell = np.empty((2, size, padded(other_size)), np.float32)
        return cls._make((forms, firsts, *by_word, null, np.empty((size, 2), np.uint64), bigram_counts, *by_cell))


class _Work(NamedTuple):
    """All the memory that the kernel needs, so that it allocates none for a pair."""

    source: _Sentence
    target: _Sentence
    matches: tuple[Matches, ...]  # for each level
    own_links: np.ndarray  # [source, target], with totals in the last row and column; zeros between uses
    places: np.ndarray  # [form]
    hmm: np.ndarray

    @classmethod
    def empty(cls, rows: int, columns: int, forms: int) -> "_Work":
        return cls(
            _Sentence.empty(rows, columns),
            _Sentence.empty(columns, rows),
            tuple(Matches.empty(rows * columns) for _ in range(LEVELS)),
            np.zeros((rows + 1, columns + 1), np.int32),
            np.empty(forms, np.uint16),
            np.empty(max(work_size(rows, columns), work_size(columns, rows)), np.float32),
        )


@helper(allocates=False)
def _look_up_words(
    occurrences: np.ndarray, side: Side, types: np.ndarray, times: int, places: np.ndarray, words: _Sentence
) -> None:
    """Fill in the forms, the bigrams and the counts of a sentence that has been counted so many `times`."""
    size, forms, firsts, planes = len(types), words.forms, words.firsts, words.planes
    for i in range(size):
        low, high = side.bigrams[types[i], 0], side.bigrams[types[i], 1]
        words.bigrams[i, 0], words.bigrams[i, 1] = low, high
        words.bigram_counts[i] = count_bits(low) + count_bits(high)
    for level in range(LEVELS):
        for i in range(size - 1, -1, -1):
            form = forms[level, i] = side.ids[types[i], level]
            places[form], planes[level, i], planes[LEVELS + level, i] = i, 0, 0
        for i in range(size):
            first = firsts[level, i] = places[forms[level, i]]
            planes[level, first] += times
        for i in range(size - 1, -1, -1):
            # A near-duplicate may have a word that was never counted.
            planes[level, i] = max(occurrences[level, forms[level, i]] - planes[level, firsts[level, i]], 0)


@helper(allocates=False)
def _add_own_links(slots: np.ndarray, level: int, times: int, work: _Work) -> None:
    """Add the pair's links so many `times` to `work.own_links`, each at the first words that have its two forms."""
    own_links = work.own_links
    for j in range(len(slots)):
        for slot in range(SLOTS):
            link = np.int64(slots[j, slot])
            row, column = work.source.firsts[level, link >> WEIGHT_BITS], work.target.firsts[level, j]
            weight = times * (link & CERTAIN)
            own_links[row, column] += weight
            own_links[row, -1] += weight
            own_links[-1, column] += weight


@helper(allocates=False)
def _leave_out(linked: np.ndarray, level: int, rows: int, columns: int, count: int, work: _Work) -> np.int64:
    """Take `work.own_links` off a level's matches and off its words' totals. Returns how many matches are left."""
    source, target, own_links, found = work.source, work.target, work.own_links, work.matches[level]
    for i in range(rows):
        total = linked[0, level, source.forms[level, i]] - own_links[source.firsts[level, i], -1]
        source.planes[LEVELS + level, i] = total / CERTAIN
    for j in range(columns):
        total = linked[1, level, target.forms[level, j]] - own_links[-1, target.firsts[level, j]]
        target.planes[LEVELS + level, j] = total / CERTAIN
    left = np.uint64(0)
    for match in range(count):
        i, j = found.cells[match, 0], found.cells[match, 1]
        weight = found.values[match] - own_links[source.firsts[level, i], target.firsts[level, j]]
        found.cells[left, 0], found.cells[left, 1], found.values[left] = i, j, weight
        left += np.uint64(weight > 0)
    return np.int64(left)


@helper(allocates=False)
def _look_up_links(counts: LexiconCounts, rows: int, columns: int, own: int, times: int, work: _Work) -> tuple:
    """Fill `work.matches` with leave-one-out link weights, and return the number of matches at each level.

    Two words have no link unless their stems have one, so each level looks only at the matches of the coarser one.
    """
    slots, sizes = counts.slots[own : own + columns * (own >= 0)], (0, 0, 0)
    for level in range(PREFIX, -1, -1):
        table, found = counts.tables[level], work.matches[level]
        source, target = work.source.forms[level, :rows], work.target.forms[level, :columns]
        if level == PREFIX:
            count = look_up_all(table, source, target, found)
        else:
            count = look_up(table, source, target, work.matches[level + 1].cells[: sizes[0]], found)
        _add_own_links(slots, level, times, work)
        sizes = _leave_out(counts.linked, level, rows, columns, count, work), sizes[0], sizes[1]
        _add_own_links(slots, level, -times, work)
    return sizes


@helper(allocates=False, inline=True)
def _link_count(weight: int) -> np.float32:
    return np.float32(weight) * np.float32(1 / CERTAIN)


@helper(allocates=False)
def _back_off(words: _Sentence, size: int, tokens: int) -> None:
    """Fill in a sentence's back-off weights, rarity and null lifts, from its planes."""
    planes = words.planes
    for i in range(size):
        left, unlinked = 1.0, 0.3
        for level in range(LEVELS):
            linked = planes[LEVELS + level, i]
            smoothing = SMOOTHING[level] + np.sqrt(linked)
            words.weights[level, i] = left / (linked + smoothing)
            left *= smoothing / (linked + smoothing)
            words.rarity[level, i] = (tokens + 1) / (planes[level, i] + 1)
        words.weights[LEVELS, i] = left
        for level in range(LEVELS - 1, -1, -1):
            unlinked = (max(planes[level, i] - planes[LEVELS + level, i], 0) + 2 * unlinked) / (planes[level, i] + 2)
        words.null[i] = NULL_PRIOR * (unlinked + 0.05)


@helper(allocates=False)
def _spelling_lifts(source: _Sentence, target: _Sentence, rows: int, columns: int) -> None:
    """Start both sides' lifts with the last term of the back-off."""
    for words, size, given, given_size in ((source, rows, target, columns), (target, columns, source, rows)):
        for word in range(size):
            for other in range(given_size):
                words.lifts[word, other] = given.weights[LEVELS, other]
    for i in range(rows):
        low, high, count = source.bigrams[i, 0], source.bigrams[i, 1], source.bigram_counts[i]
        for j in range(columns):
            shared = np.float32(
                np.int32(count_bits(low & target.bigrams[j, 0]) + count_bits(high & target.bigrams[j, 1]))
            )
            if shared > np.float32(SPELLING_FLOOR / 2) * (count + target.bigram_counts[j]):
                excess = bigram_overlap(shared, count, target.bigram_counts[j]) - np.float32(SPELLING_FLOOR)
                lift = np.float32(1) + np.float32(SPELLING_LIFT / (1 - SPELLING_FLOOR) ** 2) * excess * excess
                source.lifts[i, j] *= lift
                target.lifts[j, i] *= lift


@helper(allocates=False)
def _add_link_lifts(sizes: tuple, work: _Work) -> None:
    source, target = work.source, work.target
    for level in range(LEVELS):
        found = work.matches[level]
        for match in range(sizes[level]):
            i, j, links = found.cells[match, 0], found.cells[match, 1], _link_count(found.values[match])
            target.lifts[j, i] += links * source.weights[level, i] * target.rarity[level, j]
            source.lifts[i, j] += links * target.weights[level, j] * source.rarity[level, i]


@helper(allocates=False)
def _look_up_model1(model: Model1Table, rows: int, columns: int, work: _Work) -> int:
    """Fill `work.matches[STEM]` with rows of `model.values`, and return their number."""
    source, target = work.source.forms[STEM, :rows], work.target.forms[STEM, :columns]
    return look_up_all(model.table, source, target, work.matches[STEM])


@helper(allocates=False)
def _add_model1_lifts(model: Model1Table, rows: int, columns: int, work: _Work) -> None:
    source, target, found = work.source, work.target, work.matches[STEM]
    for match in range(_look_up_model1(model, rows, columns, work)):
        i, j, entry = found.cells[match, 0], found.cells[match, 1], found.values[match]
        target.lifts[j, i] += model.values[entry, FORWARD] * target.rarity[STEM, j]
        source.lifts[i, j] += model.values[entry, BACKWARD] * source.rarity[STEM, i]


@helper(allocates=False)
def _keep_links(rows: int, agree: bool, work: _Work, slots: np.ndarray) -> None:
    forward, backward = work.target.posteriors, work.source.posteriors
    for j in range(len(slots)):
        for i in range(rows):
            if forward[j, i] >= LEAST_POSTERIOR:
                keep_if_likely(slots, i, j, forward[j, i] * backward[i, j] if agree else forward[j, i])


@helper(allocates=False)
def _write_planes(
    model: Model1Table, rows: int, columns: int, sizes: tuple, seen: bool, work: _Work, out: tuple, row: int
) -> None:
    """Write one pair to `row` of `out`, which holds zeros. A pair that was `seen` is left out of Dice's coefficient."""
    (planes, source_planes, target_planes), source, target = out, work.source, work.target
    for i in range(rows):
        for j in range(columns):
            planes[LIFT, row, i, j], planes[LIFT + 1, row, i, j] = target.lifts[j, i], source.lifts[i, j]
            planes[HMM, row, i, j], planes[HMM + 1, row, i, j] = target.posteriors[j, i], source.posteriors[i, j]
    for level in range(LEVELS):
        found = work.matches[level]
        for match in range(sizes[level]):
            planes[level, row, found.cells[match, 0], found.cells[match, 1]] = _link_count(found.values[match])
    found = work.matches[STEM]
    for match in range(_look_up_model1(model, rows, columns, work)):
        i, j, entry = found.cells[match, 0], found.cells[match, 1], found.values[match]
        planes[MODEL1, row, i, j] = model.values[entry, FORWARD]
        planes[MODEL1 + 1, row, i, j] = model.values[entry, BACKWARD]
        together = max(model.values[entry, TOGETHER] - np.float32(seen), np.float32(0))
        with_source = np.float32(max(model.source_sentences[source.forms[STEM, i]] - seen, 1))
        with_target = np.float32(max(model.target_sentences[target.forms[STEM, j]] - seen, 0))
        planes[DICE, row, i, j] = (together + together) / (with_source + with_target)
    for plane in range(2 * LEVELS):
        for i in range(rows):
            source_planes[plane, row, i] = source.planes[plane, i]
        for j in range(columns):
            target_planes[plane, row, j] = target.planes[plane, j]


class Round(NamedTuple):
    """The options and outputs of an E-step. The `first` has no links to count yet, and reads Model 1 in their place.
    With `agree`, a link's posterior is the product of both directions' (Liang et al., 2006)."""

    first: bool
    agree: bool
    slots: np.ndarray  # zeros, which get each target word's likeliest links
    jumps: np.ndarray  # to which the expected ones are added


_NO_ROUND = Round(False, False, np.zeros((0, SLOTS), np.uint16), np.zeros((2, 0), np.int64))
_NO_PLANES = np.zeros((0, 0, 0, 0), np.float32), np.zeros((0, 0, 0), np.float32), np.zeros((0, 0, 0), np.float32)


@helper(allocates=False)
def _infer(counts: LexiconCounts, sides: tuple, pair: int, own: int, training: Round, work: _Work) -> tuple:
    """Run both HMMs on one pair, whose slots start at `own`. Returns the number of link matches at each level."""
    source_types = sides[0].tokens[sides[0].offsets[pair] : sides[0].offsets[pair + 1]]
    target_types = sides[1].tokens[sides[1].offsets[pair] : sides[1].offsets[pair + 1]]
    source, target, rows, columns = work.source, work.target, len(source_types), len(target_types)
    times = times_at(counts.times, own) if own >= 0 else np.int64(0)
    _look_up_words(counts.occurrences[0], sides[0], source_types, times, work.places, source)
    _look_up_words(counts.occurrences[1], sides[1], target_types, times, work.places, target)
    sizes = (0, 0, 0) if training.first else _look_up_links(counts, rows, columns, own, times, work)
    _back_off(source, rows, counts.tokens[0])
    _back_off(target, columns, counts.tokens[1])
    _spelling_lifts(source, target, rows, columns)
    if training.first:
        _add_model1_lifts(counts.model1, rows, columns, work)
    else:
        _add_link_lifts(sizes, work)
    for way, (words, steps, size) in enumerate(((target, columns, rows), (source, rows, columns))):
        jumps, expected = counts.jumps[way], training.jumps[way]
        forward_backward(words.lifts, words.null[:steps], size, jumps, work.hmm, words.posteriors, expected)
    return sizes


@kernel(_nrt=False)  # it allocates nothing, and so needs no reference counting
def _infer_each(
    counts: LexiconCounts, sides: tuple, pairs: np.ndarray, owns: np.ndarray, training: Round, work: _Work, out: tuple
) -> None:
    """One kernel serves `expect` and `describe`, so that `_infer` is compiled once."""
    for row in range(len(pairs)):
        pair = pairs[row]
        rows = sides[0].offsets[pair + 1] - sides[0].offsets[pair]
        columns, own = sides[1].offsets[pair + 1] - sides[1].offsets[pair], owns[pair]
        if rows == 0:
            continue
        sizes = _infer(counts, sides, pair, own, training, work)
        if len(training.slots):
            _keep_links(rows, training.agree, work, training.slots[own : own + columns])
        else:
            _write_planes(counts.model1, rows, columns, sizes, own >= 0, work, out, row)


def _run(counts: LexiconCounts, sides: tuple, pairs: np.ndarray, owns: np.ndarray, training: Round, out: tuple) -> None:
    rows, columns = (side.longest(pairs) for side in sides)
    _infer_each(counts, sides, pairs, owns, training, _Work.empty(rows, columns, counts.occurrences.shape[2]), out)


def expect(
    counts: LexiconCounts, source: Side, target: Side, span: tuple, first: bool, agree: bool, slots: np.ndarray
) -> np.ndarray:
    """The E-step for the training pairs in `span`: write their links to `slots`, and return the expected jumps."""
    training = Round(first, agree, slots, np.zeros(counts.jumps.shape, np.int64))
    _run(counts, (source, target), np.arange(*span), target.offsets, training, _NO_PLANES)
    return training.jumps


def describe(
    counts: LexiconCounts, source: Side, target: Side, pairs: np.ndarray, owns: np.ndarray, out: tuple
) -> None:
    """Fill `out`, which holds zeros: LINK_PLANES [plane, pair, source, target], and each side's WORD_PLANES."""
    _run(counts, (source, target), pairs, owns, _NO_ROUND, out)
