"""The likeliest links of each training pair, and the counts that follow from them.

Each target word has SLOTS slots for its likeliest source words. A slot is a uint16: the position, then the link's
posterior in WEIGHT_BITS. The counts are the sums of these weights, so leave-one-out is an exact subtraction.
"""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch.aligner.lexicon.table import Table, add, build_table, pair_key
from itgtorch.aligner.words import MAX_WORDS, WORD, Side

SLOTS = 2
WEIGHT_BITS = 6
CERTAIN = (1 << WEIGHT_BITS) - 1  # the weight of a link of probability 1
LEAST_POSTERIOR = 0.5 / CERTAIN  # a lower one rounds to a weight of 0


@helper(allocates=False, inline=True)
def times_at(times: np.ndarray, place: int) -> np.int64:
    """How often a pair counts. An empty array stands for all ones."""
    return np.int64(times[place]) if len(times) else np.int64(1)


@helper(allocates=False)
def keep_if_likely(slots: np.ndarray, i: int, j: int, posterior: float) -> None:
    """Put the link in `slots[j]`, which stay in falling order of weight, if it is among that word's likeliest."""
    link = (i << WEIGHT_BITS) | min(int(posterior * CERTAIN + 0.5), CERTAIN)
    for slot in range(SLOTS):
        if link & CERTAIN > np.int64(slots[j, slot]) & CERTAIN:
            slots[j, slot], link = link, int(np.int64(slots[j, slot]))


@kernel()
def keep_likeliest(posteriors: np.ndarray, slots: np.ndarray) -> None:
    """Fill `slots` [target, SLOTS], which hold zeros, from `posteriors` [target, source]."""
    for j in range(posteriors.shape[0]):
        for i in range(posteriors.shape[1]):
            if posteriors[j, i] >= LEAST_POSTERIOR:
                keep_if_likely(slots, i, j, posteriors[j, i])


def count_links(
    source: Side, target: Side, slots: np.ndarray, times: np.ndarray, level: int, linked: np.ndarray, start: Table
) -> Table:
    """A copy of `start` with the link weights at one level added. Each form's total is added to `linked`."""
    table, pair = start.copy(), 0
    while (pair := _count_while_there_is_space(source, target, slots, times, level, linked, table, pair)) >= 0:
        table = build_table(table.rows[:, 0], table.rows[:, 1], SLOTS * MAX_WORDS)
    return table


@kernel(_nrt=False)
def _count_while_there_is_space(
    source: Side,
    target: Side,
    slots: np.ndarray,
    times: np.ndarray,
    level: int,
    linked: np.ndarray,
    table: Table,
    first: int,
) -> int:
    """Count from pair `first` on. Returns the pair that could make the table over half full, or -1 at the end."""
    used = 0
    for row in range(len(table.rows)):
        used += table.rows[row, 0] != 0
    for pair in range(first, len(source.offsets) - 1):
        start, end = target.offsets[pair], target.offsets[pair + 1]
        if 2 * (used + SLOTS * (end - start)) > len(table.rows):
            return pair
        for token in range(start, end):
            target_form = target.ids[target.tokens[token], level]
            for slot in range(SLOTS):
                link = np.int64(slots[token, slot])
                weight = times_at(times, token) * (link & CERTAIN)
                if weight:
                    source_form = source.ids[source.tokens[source.offsets[pair] + (link >> WEIGHT_BITS)], level]
                    used += add(table, pair_key(source_form, target_form), weight)
                    linked[0, level, source_form] += weight
                    linked[1, level, target_form] += weight
    return -1


@kernel()
def _mix(side: Side, prints: np.ndarray) -> None:
    for pair in range(len(prints)):
        mixed = prints[pair] + np.uint64(side.offsets[pair + 1] - side.offsets[pair])
        for token in range(side.offsets[pair], side.offsets[pair + 1]):
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            mixed += np.uint64(side.ids[side.tokens[token], WORD])
        prints[pair] = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)


def fingerprints(source: Side, target: Side) -> np.ndarray:
    """A 64-bit hash of each pair's words, by which the lexicon knows a pair that it was trained on."""
    prints = np.ones(len(source.offsets) - 1, np.uint64)
    _mix(source, prints)
    _mix(target, prints)
    return prints.view(np.int64)
