"""Finding the duplicates and near-duplicates of earlier pairs. The lexicon counts only the first of each group.

A pair's own counts are left out when it is scored, so that a rare word cannot confirm its own links. A near-duplicate
would confirm them all the same. So it is not counted, and it reuses its original's counts for leave-one-out.
"""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch.aligner.lexicon.links import CERTAIN, SLOTS, WEIGHT_BITS
from itgtorch.aligner.words import TRAITS, WORD, Side

SHARED = 0.75  # of the longer sentence's words, on both sides, not counting numbers and punctuation
RARE_WORDS = 2  # on each side: a pair is compared with the last original that had each of its rarest words


def originals(source: Side, target: Side) -> np.ndarray:
    """For each of these distinct pairs, the earlier one of which it is a near-duplicate, or else itself."""
    sides, first_id = [], 1
    for side in (source, target):
        is_word = ~side.traits[:, [TRAITS.index("punctuation"), TRAITS.index("digit")]].any(1)
        sides.append((np.where(is_word, side.ids[:, WORD] + first_id, 0).astype(np.int32)[side.tokens], side.offsets))
        first_id += side.ids[:, WORD].max(initial=0)
    frequency = sum(np.bincount(words, minlength=first_id + 1) for words, _ in sides)
    codes = np.append(0, np.random.default_rng(0).integers(2**40, size=first_id))
    _, firsts, bags = np.unique(_sums(tuple(sides), codes), return_index=True, return_inverse=True)
    return _originals(tuple(sides), frequency, firsts[bags])


@kernel()
def _sums(sides: tuple, codes: np.ndarray) -> np.ndarray:
    """The sum of the codes of each pair's words, which is equal for pairs that have the same words."""
    sums = np.zeros(len(sides[0][1]) - 1, np.int64)
    for words, offsets in sides:
        for pair in range(len(sums)):
            for word in words[offsets[pair] : offsets[pair + 1]]:
                sums[pair] += codes[word]
    return sums


@kernel()
def _originals(sides: tuple, frequency: np.ndarray, same_words: np.ndarray) -> np.ndarray:
    """Each side is its tokens' word numbers, with 0 for what is no word, and its offsets. `same_words` gives,
    for each pair, the first one with the same bag of words."""
    found = np.arange(len(sides[0][1]) - 1)
    last_pair, counts = np.full(len(frequency), -1), np.zeros(len(frequency), np.int32)
    rarest = np.zeros((2, RARE_WORDS), np.int64)
    for pair, first in enumerate(same_words):
        if first < pair and _is_similar(sides[0], pair, first, counts) and _is_similar(sides[1], pair, first, counts):
            found[pair] = found[first]
        for which in range(2):
            words, offsets = sides[which]
            for rank in range(RARE_WORDS):  # a word that occurs once is in no other pair
                rare = 0
                for word in words[offsets[pair] : offsets[pair + 1]]:
                    is_usable = word > 0 and frequency[word] > 1 and (rank == 0 or word != rarest[which, 0])
                    if is_usable and (rare == 0 or frequency[word] < frequency[rare]):
                        rare = word
                rarest[which, rank] = rare
                other = last_pair[rare] if rare and found[pair] == pair else -1
                if (
                    other >= 0
                    and _is_similar(sides[0], pair, other, counts)
                    and _is_similar(sides[1], pair, other, counts)
                ):
                    found[pair] = other
        for words, offsets in sides:
            for word in words[offsets[pair] : offsets[pair + 1] * (found[pair] == pair)]:
                last_pair[word] = pair
    return found


@helper()
def _is_similar(side: tuple, one: int, other: int, counts: np.ndarray) -> bool:
    """`counts` is zeros, before and after."""
    words, offsets = side
    ones = others = shared = 0
    for token in range(offsets[one], offsets[one + 1]):
        counts[words[token]] += words[token] > 0
        ones += words[token] > 0
    for token in range(offsets[other], offsets[other + 1]):
        others += words[token] > 0
        if counts[words[token]] > 0:
            counts[words[token]] -= 1
            shared += 1
    for token in range(offsets[one], offsets[one + 1]):
        counts[words[token]] = 0
    return shared >= SHARED * max(ones, others, 1)


def slots_of_copies(
    copies: tuple[Side, Side], trained: tuple[Side, Side], rows: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    """For each of the `copies`, the links of pair `rows[copy]` of `trained` between words that both pairs have."""
    result = np.zeros((len(copies[1].tokens), SLOTS), np.uint16)
    words = [(side.ids[:, WORD][side.tokens], side.offsets) for side in (*copies, *trained)]
    _copy_slots(*words, rows, slots, result)
    return result


@kernel()
def _copy_slots(
    source: tuple,
    target: tuple,
    old_source: tuple,
    old_target: tuple,
    rows: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    for copy, row in enumerate(rows):
        taken = np.zeros(target[1][copy + 1] - target[1][copy], np.bool_)
        for old in range(old_target[1][row], old_target[1][row + 1]):
            for j in range(len(taken)):
                if not taken[j] and target[0][target[1][copy] + j] == old_target[0][old]:
                    taken[j] = True
                    for slot in range(SLOTS):
                        link = np.int64(slots[old, slot])
                        for i in range(source[1][copy + 1] - source[1][copy]):
                            if (
                                source[0][source[1][copy] + i]
                                == old_source[0][old_source[1][row] + (link >> WEIGHT_BITS)]
                            ):
                                out[target[1][copy] + j, slot] = i << WEIGHT_BITS | link & CERTAIN
                    break
