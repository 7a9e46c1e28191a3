"""Co-occurrence counts and IBM Model 1 (Brown et al., 1993), over stems.

Only stems that co-occur in two sentence pairs or more, and more often than by chance, get an entry. That keeps the
table small, and keeps a rare word from collecting every word of its one sentence.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from itgtorch._numba.jit import kernel, thread_map
from itgtorch.aligner.lexicon.links import times_at
from itgtorch.aligner.lexicon.table import Matches, Table, build_table, look_up_all, pair_key
from itgtorch.aligner.shards import Shards
from itgtorch.aligner.words import STEM, Side

UNIT = 1 << 20  # counts are fixed-point, so that their sum is the same in any order
MIN_COOCCURRENCES = 2
MIN_LIFT = 1.5
MIN_PROBABILITY = 2e-3  # in either direction, for an entry to be kept
COUNT_BYTES = 1 << 30
TOGETHER, FORWARD, BACKWARD = range(3)


class Model1Table(NamedTuple):
    table: Table  # from a pair of stems to its row in `values`
    values: np.ndarray  # [entry, 3]: sentence pairs in common, t(target | source), t(source | target); row 0 is zeros
    source_sentences: np.ndarray  # [stem]: sentences that hold it
    target_sentences: np.ndarray


@kernel()
def _distinct(stems: np.ndarray, offsets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each sentence's distinct stems with their offsets, and each stem's number of sentences."""
    kept, starts = np.empty_like(stems), np.zeros_like(offsets)
    last_seen, sentences = np.zeros(size, np.int64), np.zeros(size, np.int64)
    end = 0
    for sentence in range(1, len(offsets)):
        for stem in stems[offsets[sentence - 1] : offsets[sentence]]:
            if last_seen[stem] != sentence:
                last_seen[stem] = sentence
                sentences[stem] += 1
                kept[end] = stem
                end += 1
        starts[sentence] = end
    return kept, starts, sentences


@kernel()
def _cooccurrences(source: tuple, target: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The keys and counts of the associated pairs of stems, found one source stem at a time."""
    source_stems, source_starts, source_sentences = source
    target_stems, target_starts, target_sentences = target
    total = len(source_starts) - 1
    ends = np.zeros(len(source_sentences), np.int64)
    for stem in range(1, len(ends)):
        ends[stem] = ends[stem - 1] + source_sentences[stem - 1]
    postings = np.empty(source_starts[-1], np.int32)
    for sentence in range(total):
        for stem in source_stems[source_starts[sentence] : source_starts[sentence + 1]]:
            postings[ends[stem]] = sentence
            ends[stem] += 1
    keys, counts = [np.int64(0)], [np.int64(0)]
    together, touched = np.zeros(len(target_sentences), np.int64), np.empty(len(target_sentences) + 1, np.int64)
    for stem in range(len(ends)):
        found = 0
        for sentence in postings[ends[stem] - source_sentences[stem] : ends[stem]]:
            for token in range(target_starts[sentence], target_starts[sentence + 1]):
                touched[found] = other = target_stems[token]
                found += together[other] == 0
                together[other] += 1
        for other in touched[:found]:
            chance = source_sentences[stem] * target_sentences[other] / total
            # Stems that are in most sentences cannot exceed chance by much, so half of the way to always will do.
            enough = min(MIN_LIFT * chance, (chance + min(source_sentences[stem], target_sentences[other])) / 2)
            if together[other] >= max(MIN_COOCCURRENCES, enough):
                keys.append(pair_key(stem, other))
                counts.append(together[other])
            together[other] = 0
    return np.array(keys), np.array(counts)


@kernel(_nrt=False)
def _add_expected_counts(
    model: Model1Table, source: tuple, target: tuple, times: np.ndarray, span: tuple, work: tuple, counts: np.ndarray
) -> None:
    (source_stems, source_offsets, source_null), (target_stems, target_offsets, target_null) = source, target
    values, (found, row_scale, column_scale) = model.values, work
    for pair in range(span[0], span[1]):
        rows = source_stems[source_offsets[pair] : source_offsets[pair + 1]]
        columns = target_stems[target_offsets[pair] : target_offsets[pair + 1]]
        matches = look_up_all(model.table, rows, columns, found)
        for i in range(len(rows)):
            row_scale[i] = source_null[rows[i]]
        for j in range(len(columns)):
            column_scale[j] = target_null[columns[j]]
        for match in range(matches):
            row_scale[found.cells[match, 0]] += values[found.values[match], BACKWARD]
            column_scale[found.cells[match, 1]] += values[found.values[match], FORWARD]
        unit = UNIT * times_at(times, target_offsets[pair])
        for i in range(len(rows)):
            row_scale[i] = unit / row_scale[i]
        for j in range(len(columns)):
            column_scale[j] = unit / column_scale[j]
        for match in range(matches):
            entry = np.uint64(found.values[match])
            counts[entry, 0] += np.int64(values[entry, FORWARD] * column_scale[found.cells[match, 1]])
            counts[entry, 1] += np.int64(values[entry, BACKWARD] * row_scale[found.cells[match, 0]])


def _expect(model: Model1Table, source: tuple, target: tuple, times: np.ndarray, span: tuple) -> np.ndarray:
    """Expected counts [entry, direction], where each word is generated by one word of the other side or by none."""
    rows, columns = (int(np.diff(offsets).max(initial=0)) for _, offsets, _ in (source, target))
    work = Matches.empty(rows * columns), np.empty(rows, np.float32), np.empty(columns, np.float32)
    counts = np.zeros((len(model.values), 2), np.int64)
    _add_expected_counts(model, source, target, times, span, work, counts)
    return counts


def assemble(
    keys: np.ndarray, values: np.ndarray, source_sentences: np.ndarray, target_sentences: np.ndarray
) -> Model1Table:
    """Row 0 of `keys` and `values` is the zero entry."""
    return Model1Table(build_table(keys, np.arange(len(keys))), values, source_sentences, target_sentences)


def keys_of(model: Model1Table) -> np.ndarray:
    """The key of each row of `values`."""
    keys = np.zeros(len(model.values), np.int64)
    table_keys, entries = model.table.rows.T
    keys[entries] = table_keys
    return keys


def train_model1(
    source: Side, target: Side, times: np.ndarray, sizes: tuple[int, int], iterations: int, shards: Shards
) -> Model1Table:
    """`times` weighs the expected counts. Co-occurrences ignore it, so that a pair cannot make its own entries."""
    text = [(side.ids[:, STEM][side.tokens], side.offsets) for side in (source, target)]
    distinct = [_distinct(*side, size) for side, size in zip(text, sizes, strict=True)]
    keys, together = _cooccurrences(*distinct)
    sentences = distinct[0][2], distinct[1][2]
    del distinct
    values = np.zeros((len(keys), 3), np.float32)
    values[:, TOGETHER] = together
    # The null word generates each stem at its overall rate, and counts as two words of the sentence.
    source_text, target_text = (
        (stems, offsets, (2 * np.bincount(stems, minlength=size) / max(len(stems), 1)).astype(np.float32))
        for (stems, offsets), size in zip(text, sizes, strict=True)
    )
    # Each thread has counts of its own, so their number is held to what fits in COUNT_BYTES.
    threads = max(min(torch.get_num_threads(), COUNT_BYTES // (16 * len(keys))), 1)
    bounds = np.linspace(*shards.span(len(source.offsets) - 1), threads + 1).astype(int).tolist()
    counts = np.stack([together * UNIT] * 2, 1)
    for iteration in range(iterations + 1):
        for given, stems in enumerate((keys >> 32, keys & 0xFFFFFFFF)):
            # One spare count for each stem stands for the partners that have no entry.
            totals = np.bincount(stems, counts[:, given], sizes[given]) + UNIT
            values[:, FORWARD + given] = counts[:, given] / totals[stems]
        if iteration:
            keep = values[:, FORWARD:].max(1) >= MIN_PROBABILITY
            keep[0] = True
            keys, values = keys[keep], values[keep]
        model = assemble(keys, values, *sentences)
        if iteration < iterations:
            parts = thread_map(partial(_expect, model, source_text, target_text, times), pairwise(bounds))
            counts = shards.sum(sum(parts[1:], parts[0]))
    return model
