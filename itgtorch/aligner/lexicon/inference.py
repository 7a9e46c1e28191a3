"""What the lexicon says of a sentence pair, leaving out what it learned from that very pair.

Leaving out keeps a rare word from confirming its own links, and makes a training pair look like a new one.

A translation probability is held as its lift, t(f | e) / p(f). It backs off from whole words to stems, to prefixes,
and last to spelling:

    lift[level](f | e) = (links(e, f) / p(f) + spare(e) * lift[level + 1](f | e)) / (links(e) + spare(e))
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch.aligner.lexicon.hmm import forward_backward, padded
from itgtorch.aligner.lexicon.links import CERTAIN, SLOTS, WEIGHT_BITS, remember, times_at
from itgtorch.aligner.lexicon.model1 import BACKWARD, FORWARD, TOGETHER, Model1Table
from itgtorch.aligner.lexicon.spelling import bigram_overlap
from itgtorch.aligner.lexicon.table import look_up, look_up_grid, pair_key
from itgtorch.aligner.words import LEVELS, STEM, Side

# The planes that `describe` fills: for links, then for the words of either side.
LINK_PLANES = (
    *("word_links", "stem_links", "prefix_links", "lift_forward", "lift_backward", "hmm_forward", "hmm_backward"),
    *("model1_forward", "model1_backward", "dice"),
)
WORD_PLANES = ("word_count", "stem_count", "prefix_count", "word_linked", "stem_linked", "prefix_linked")

SPARE = (2.0, 2.0, 10.0)  # at each level; spare(e) is this plus the root of links(e)
NULL_PRIOR = 0.25
SPELLING_LIFT, SPELLING_FLOOR = 600.0, 0.35  # the lift of equal spellings, and the bigram overlap at which it begins


class LexiconCounts(NamedTuple):
    """Everything that inference reads. The first axis of an array is the side, or the direction from that side."""

    tables: tuple[np.ndarray, np.ndarray, np.ndarray]  # link weights, at each level
    occurrences: np.ndarray  # [side, level, form]
    linked: np.ndarray  # [side, level, form]: total link weight
    tokens: np.ndarray  # [side]
    jumps: np.ndarray  # [side, TAPS + 1]
    slots: np.ndarray  # [target token of the training text, SLOTS]
    model1: Model1Table
    times: np.ndarray  # [target token of the training text]: how often its pair counts; empty if each counts once


@helper()
def _look_up_words(occurrences: np.ndarray, ids: np.ndarray, types: np.ndarray, times: int) -> tuple:
    """Each word's forms [level, word], the first word of the sentence with the same form, and its WORD_PLANES.

    The sentence has been counted so many `times`.
    """
    size = len(types)
    forms, firsts = np.empty((LEVELS, size), np.int32), np.empty((LEVELS, size), np.int32)
    planes = np.zeros((2 * LEVELS, size), np.float32)
    for level in range(LEVELS):
        for i in range(size):
            form = forms[level, i] = ids[types[i], level]
            first = 0
            while forms[level, first] != form:
                first += 1
            firsts[level, i] = first
            planes[level, first] += times
        for i in range(size - 1, -1, -1):
            # A near repeat may have a word that was never counted.
            planes[level, i] = max(occurrences[level, forms[level, i]] - planes[level, firsts[level, i]], 0)
    return forms, firsts, planes


@helper()
def _look_up_links(counts: LexiconCounts, source: tuple, target: tuple, own: int, times: int) -> np.ndarray:
    """Link counts [level, source, target] less the pair's own, whose slots start at `own`. Fills in words' totals."""
    (source_forms, source_firsts, source_planes), (target_forms, target_firsts, target_planes) = source, target
    rows, columns = source_forms.shape[1], target_forms.shape[1]
    links = np.zeros((LEVELS, rows, columns), np.float32)
    keys, cells = np.empty(rows * columns, np.int64), np.empty((rows * columns, 2), np.uint16)
    wanted = 0
    for i in range(rows):
        for j in range(columns):
            cells[wanted, 0], cells[wanted, 1] = i, j
            wanted += 1
    for level in range(LEVELS - 1, -1, -1):
        own_links = np.zeros((rows + 1, columns + 1), np.int32)  # with totals in the last row and column
        for j in range(columns if own >= 0 else 0):
            for slot in range(SLOTS):
                link = np.int64(counts.slots[own + j, slot])
                row, column = source_firsts[level, link >> WEIGHT_BITS], target_firsts[level, j]
                weight = times * (link & CERTAIN)
                own_links[row, column] += weight
                own_links[row, columns] += weight
                own_links[rows, column] += weight
        for j in range(columns):
            total = counts.linked[1, level, target_forms[level, j]] - own_links[rows, target_firsts[level, j]]
            target_planes[LEVELS + level, j] = total / CERTAIN
        for i in range(rows):
            total = counts.linked[0, level, source_forms[level, i]] - own_links[source_firsts[level, i], columns]
            source_planes[LEVELS + level, i] = total / CERTAIN
        for cell in range(wanted):
            keys[cell] = pair_key(source_forms[level, cells[cell, 0]], target_forms[level, cells[cell, 1]])
        weights = look_up(counts.tables[level], keys[:wanted])
        wanted = 0  # two words have no link unless their stems have one, so only those cells go on
        for cell in range(len(weights)):
            row, column = cells[cell, 0], cells[cell, 1]
            weight = weights[cell] - own_links[source_firsts[level, row], target_firsts[level, column]]
            links[level, row, column] = np.float32(weight) * np.float32(1 / CERTAIN)
            cells[wanted, 0], cells[wanted, 1] = row, column
            wanted += weight > 0
    return links


@helper()
def _look_up_model1(model: Model1Table, source_stems: np.ndarray, target_stems: np.ndarray, seen: bool) -> np.ndarray:
    """Model 1 in both directions and Dice's coefficient, [3, source, target]."""
    planes = np.empty((3, len(source_stems), len(target_stems)), np.float32)
    found, values = look_up_grid(model.rows, source_stems, target_stems).view(np.uint64), model.values
    sentences = np.empty(len(target_stems), np.float32)
    for j in range(len(target_stems)):
        sentences[j] = max(model.target_sentences[target_stems[j]] - seen, 0)
    for i in range(len(source_stems)):
        own = np.float32(max(model.source_sentences[source_stems[i]] - seen, 1))
        for j in range(len(target_stems)):
            entry = found[i, j]
            planes[0, i, j], planes[1, i, j] = values[entry, FORWARD], values[entry, BACKWARD]
            together = max(values[entry, TOGETHER] - np.float32(seen), np.float32(0))
            planes[2, i, j] = (together + together) / (own + sentences[j])
    return planes


@helper()
def _back_off(words: np.ndarray, tokens: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a side's WORD_PLANES: each level's share [word, level] of a lift, with spelling's last, when the word is
    given; 1 / p(word) at each level, for when it is made; and its lift from no word."""
    size = words.shape[1]
    shares, rarity = np.empty((size, LEVELS + 1), np.float32), np.empty((size, LEVELS), np.float32)
    null = np.empty(size, np.float32)
    for i in range(size):
        left, unlinked = 1.0, 0.3
        for level in range(LEVELS):
            linked = words[LEVELS + level, i]
            spare = SPARE[level] + np.sqrt(linked)
            shares[i, level] = left / (linked + spare)
            left *= spare / (linked + spare)
            rarity[i, level] = (tokens + 1) / (words[level, i] + 1)
        shares[i, LEVELS] = left
        for level in range(LEVELS - 1, -1, -1):
            unlinked = (max(words[level, i] - words[LEVELS + level, i], 0) + 2 * unlinked) / (words[level, i] + 2)
        null[i] = NULL_PRIOR * (unlinked + 0.05)
    return shares, rarity, null


@helper()
def _infer(
    counts: LexiconCounts, source: Side, target: Side, pair: int, own: int, first: bool, jumps: np.ndarray
) -> tuple:
    """Run both HMMs on one pair. Forward arrays are [target, source], backward ones [source, target], both padded."""
    source_types = source.tokens[source.offsets[pair] : source.offsets[pair + 1]]
    target_types = target.tokens[target.offsets[pair] : target.offsets[pair + 1]]
    rows, columns = len(source_types), len(target_types)
    times = int(times_at(counts.times, own)) if own >= 0 else 0
    source_words = _look_up_words(counts.occurrences[0], source.ids, source_types, times)
    target_words = _look_up_words(counts.occurrences[1], target.ids, target_types, times)
    if first:  # there are no links yet, and Model 1 stands in for those of the stems
        links = _look_up_model1(counts.model1, source_words[0][STEM], target_words[0][STEM], own >= 0)
    else:
        links = _look_up_links(counts, source_words, target_words, own, times)
    overlap = bigram_overlap(source, target, source_types, target_types)
    source_shares, source_rarity, back_null = _back_off(source_words[2], counts.tokens[0])
    target_shares, target_rarity, null = _back_off(target_words[2], counts.tokens[1])
    lift, back_lift = np.zeros((columns, padded(rows)), np.float32), np.zeros((rows, padded(columns)), np.float32)
    for i in range(rows):
        for j in range(columns):
            excess = max(overlap[i, j] - np.float32(SPELLING_FLOOR), np.float32(0))
            spelling = np.float32(1) + np.float32(SPELLING_LIFT / (1 - SPELLING_FLOOR) ** 2) * excess * excess
            ahead, back = spelling * source_shares[i, LEVELS], spelling * target_shares[j, LEVELS]
            if first:
                ahead += links[0, i, j] * target_rarity[j, STEM]
                back += links[1, i, j] * source_rarity[i, STEM]
            else:
                for level in range(LEVELS):
                    ahead += links[level, i, j] * source_shares[i, level] * target_rarity[j, level]
                    back += links[level, i, j] * target_shares[j, level] * source_rarity[i, level]
            lift[j, i], back_lift[i, j] = ahead, back
    forward = forward_backward(lift, null, rows, counts.jumps[0], jumps[0])
    backward = forward_backward(back_lift, back_null, columns, counts.jumps[1], jumps[1])
    return source_words, target_words, links, lift, back_lift, forward, backward


class Round(NamedTuple):
    """What a round of training asks for. The `first` reads Model 1. With `agree`, a belief joins both directions
    (Liang et al., 2006)."""

    first: bool
    agree: bool
    slots: np.ndarray  # for the new beliefs
    jumps: np.ndarray  # to which the expected ones are added


_NO_ROUND = Round(False, False, np.zeros((0, SLOTS), np.uint16), np.zeros((2, 0), np.int64))
_NO_PLANES = np.zeros((0, 0, 0, 0), np.float32), np.zeros((0, 0, 0), np.float32), np.zeros((0, 0, 0), np.float32)


def expect(
    counts: LexiconCounts, source: Side, target: Side, span: tuple, first: bool, agree: bool, slots: np.ndarray
) -> np.ndarray:
    """Write the new beliefs about the training pairs in `span` to `slots`, and return the expected jumps."""
    training = Round(first, agree, slots, np.zeros(counts.jumps.shape, np.int64))
    _infer_each(counts, source, target, np.arange(*span), target.offsets, training, _NO_PLANES)
    return training.jumps


def describe(
    counts: LexiconCounts, source: Side, target: Side, pairs: np.ndarray, owns: np.ndarray, out: tuple
) -> None:
    """Fill `out`: LINK_PLANES [plane, pair, source, target], and each side's WORD_PLANES [plane, pair, word]."""
    _infer_each(counts, source, target, pairs, owns, _NO_ROUND, out)


@kernel()
def _infer_each(
    counts: LexiconCounts, source: Side, target: Side, pairs: np.ndarray, owns: np.ndarray, training: Round, out: tuple
) -> None:
    """One kernel serves both, so that `_infer` is compiled once."""
    planes, source_planes, target_planes = out
    for row, pair in enumerate(pairs):
        if source.offsets[pair] == source.offsets[pair + 1]:
            continue
        source_words, target_words, links, lift, back_lift, forward, backward = _infer(
            counts, source, target, pair, owns[pair], training.first, training.jumps
        )
        rows, columns = len(backward), len(forward)
        if len(training.slots):
            for j in range(columns if training.agree else 0):
                for i in range(rows):
                    forward[j, i] *= backward[i, j]
            remember(forward, training.slots[owns[pair] : owns[pair] + columns])
            continue
        model1 = _look_up_model1(counts.model1, source_words[0][STEM], target_words[0][STEM], owns[pair] >= 0)
        for i in range(rows):
            for plane in range(3):
                for j in range(columns):
                    planes[plane, row, i, j] = links[plane, i, j]
                    planes[7 + plane, row, i, j] = model1[plane, i, j]
            for j in range(columns):
                planes[3, row, i, j], planes[4, row, i, j] = lift[j, i], back_lift[i, j]
                planes[5, row, i, j], planes[6, row, i, j] = forward[j, i], backward[i, j]
        for plane in range(2 * LEVELS):
            for i in range(rows):
                source_planes[plane, row, i] = source_words[2][plane, i]
            for j in range(columns):
                target_planes[plane, row, j] = target_words[2][plane, j]
