"""The lexicon's belief about each training pair, and the counts that follow from it.

Each target word remembers its SLOTS likeliest source words, a uint16 each: the position, then the link's weight in
WEIGHT_BITS. The counts are the sums of these weights, so a pair's own share can be taken out of them exactly.
"""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch.aligner.lexicon.table import build_table, pair_key, row_of
from itgtorch.aligner.words import WORD, Side

SLOTS = 2
WEIGHT_BITS = 6
CERTAIN = (1 << WEIGHT_BITS) - 1  # the weight of a link of probability 1


@helper(allocates=False, inline=True)
def times_at(times: np.ndarray, place: int) -> np.int64:
    """How often a pair counts. An empty array stands for all ones."""
    return np.int64(times[place]) if len(times) else np.int64(1)


@kernel()
def remember(belief: np.ndarray, slots: np.ndarray) -> None:
    """Keep the strongest links of `belief` [target, source] in `slots` [target, SLOTS], strongest first."""
    for j in range(belief.shape[0]):
        for slot in range(SLOTS):
            slots[j, slot] = 0
        for i in range(belief.shape[1]):
            if belief[j, i] >= 0.5 / CERTAIN:
                link = (i << WEIGHT_BITS) | min(int(belief[j, i] * CERTAIN + 0.5), CERTAIN)
                for slot in range(SLOTS):
                    if link & CERTAIN > np.int64(slots[j, slot]) & CERTAIN:
                        slots[j, slot], link = link, int(np.int64(slots[j, slot]))


@kernel()
def count_links(
    source: Side, target: Side, slots: np.ndarray, times: np.ndarray, level: int, linked: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """`table`, or a larger one, with the link weights at one level added. Each form's total is added to `linked`."""
    used = 0
    for entry in range(len(table)):
        used += table[entry, 0] != 0
    for pair in range(len(source.offsets) - 1):
        start, end = target.offsets[pair], target.offsets[pair + 1]
        if 2 * (used + SLOTS * (end - start)) > len(table):
            table = build_table(table[:, 0].copy(), table[:, 1].copy(), used + SLOTS * (end - start))
        for token in range(start, end):
            made = target.ids[target.tokens[token], level]
            for slot in range(SLOTS):
                weight = times_at(times, token) * (np.int64(slots[token, slot]) & CERTAIN)
                if weight:
                    given = source.ids[
                        source.tokens[source.offsets[pair] + (np.int64(slots[token, slot]) >> WEIGHT_BITS)], level
                    ]
                    row = row_of(table, pair_key(given, made))
                    used += table[row, 0] == 0
                    table[row, 0] = pair_key(given, made)
                    table[row, 1] += weight
                    linked[0, level, given] += weight
                    linked[1, level, made] += weight
    return table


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
