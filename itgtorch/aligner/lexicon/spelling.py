"""Similarity of transliterated words, compiled."""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import count_bits
from itgtorch.aligner.words import Side


@helper(allocates=False, inline=True)
def bigram_overlap(shared: np.float32, source_bigrams: np.float32, target_bigrams: np.float32) -> np.float32:
    """Dice's coefficient of two words' sets of letter bigrams, from the sizes of the sets."""
    return (shared + shared) / (source_bigrams + target_bigrams)


@kernel()
def compare_spellings(source: Side, target: Side, pairs: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` [4, pair, source, target]: bigram overlap, then, for words that share a bigram, the longest common
    subsequence over the longer and over the shorter word, and the length of the common start."""
    places = np.zeros(256, np.int64)
    source_letters, target_letters = source.letters, target.letters
    for row, pair in enumerate(pairs):
        source_types = source.tokens[source.offsets[pair] : source.offsets[pair + 1]]
        target_types = target.tokens[target.offsets[pair] : target.offsets[pair + 1]]
        for i, word in enumerate(source_types):
            length, low, high = np.int64(source_letters[word, 0]), source.bigrams[word, 0], source.bigrams[word, 1]
            bigrams = np.float32(count_bits(low) + count_bits(high))
            for place in range(length):
                places[source_letters[word, 1 + place]] |= 1 << place
            for j in range(len(target_types)):
                other = target_types[j]
                other_low, other_high = target.bigrams[other, 0], target.bigrams[other, 1]
                shared = count_bits(low & other_low) + count_bits(high & other_high)
                if shared == 0:
                    continue
                other_length = np.int64(target_letters[other, 0])
                unmatched = np.int64(-1)  # the bit-parallel recurrence of Crochemore et al. (2001)
                for place in range(other_length):
                    matches = unmatched & places[target_letters[other, 1 + place]]
                    unmatched = (unmatched + matches) | (unmatched - matches)
                common = count_bits(~unmatched & ((1 << length) - 1))
                start, shorter = 0, min(length, other_length)
                while start < shorter and source_letters[word, 1 + start] == target_letters[other, 1 + start]:
                    start += 1
                other_bigrams = np.float32(count_bits(other_low) + count_bits(other_high))
                out[0, row, i, j] = bigram_overlap(np.float32(shared), bigrams, other_bigrams)
                out[1, row, i, j] = common / max(length, other_length)
                out[2, row, i, j] = common / (shorter + 2)
                out[3, row, i, j] = min(start, 6) / 6
            for place in range(length):
                places[source_letters[word, 1 + place]] = 0
