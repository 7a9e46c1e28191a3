"""Similarity of transliterated words, compiled."""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import count_bits
from itgtorch.aligner.words import Side


@helper()
def bigram_overlap(source: Side, target: Side, source_types: np.ndarray, target_types: np.ndarray) -> np.ndarray:
    """Dice's coefficient [source, target] of the words' sets of letter bigrams."""
    size = len(target_types)
    low, high, bits = np.empty(size, np.uint64), np.empty(size, np.uint64), np.empty(size, np.float32)
    for j in range(size):
        low[j], high[j] = target.bigrams[target_types[j], 0], target.bigrams[target_types[j], 1]
        bits[j] = count_bits(low[j]) + count_bits(high[j])
    overlap = np.empty((len(source_types), size), np.float32)
    for i in range(len(source_types)):
        own_low, own_high = source.bigrams[source_types[i], 0], source.bigrams[source_types[i], 1]
        own_bits = np.float32(max(count_bits(own_low) + count_bits(own_high), 1))
        for j in range(size):
            shared = np.float32(np.int32(count_bits(own_low & low[j]) + count_bits(own_high & high[j])))
            overlap[i, j] = (shared + shared) / (own_bits + bits[j])
    return overlap


@kernel()
def compare_spellings(source: Side, target: Side, pairs: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` [4, pair, source, target]: bigram overlap, then, for words that share a bigram, the longest common
    subsequence over the longer and over the shorter word, and the length of the common start."""
    places = np.zeros(256, np.int64)
    source_letters, target_letters = source.letters, target.letters
    for row, pair in enumerate(pairs):
        source_types = source.tokens[source.offsets[pair] : source.offsets[pair + 1]]
        target_types = target.tokens[target.offsets[pair] : target.offsets[pair + 1]]
        overlap = bigram_overlap(source, target, source_types, target_types)
        for i, word in enumerate(source_types):
            length = np.int64(source_letters[word, 0])
            for place in range(length):
                places[source_letters[word, 1 + place]] |= 1 << place
            for j in range(len(target_types)):
                if overlap[i, j] == 0:
                    continue
                other = target_types[j]
                other_length = np.int64(target_letters[other, 0])
                unmatched = np.int64(-1)  # the bit-parallel recurrence of Crochemore et al. (2001)
                for place in range(other_length):
                    matches = unmatched & places[target_letters[other, 1 + place]]
                    unmatched = (unmatched + matches) | (unmatched - matches)
                common = count_bits(~unmatched & ((1 << length) - 1))
                start, shorter = 0, min(length, other_length)
                while start < shorter and source_letters[word, 1 + start] == target_letters[other, 1 + start]:
                    start += 1
                out[0, row, i, j] = overlap[i, j]
                out[1, row, i, j] = common / max(length, other_length)
                out[2, row, i, j] = common / (shorter + 2)
                out[3, row, i, j] = min(start, 6) / 6
            for place in range(length):
                places[source_letters[word, 1 + place]] = 0
