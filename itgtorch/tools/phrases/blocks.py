"""A corpus as blocks of integer arrays, and each block's phrase pairs as fixed-width records."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from itgtorch._numba.jit import kernel
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.counts import LinkCounts, pair_of
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.moses import escape
from itgtorch.tools.phrases.extraction import consistent_boxes, lexical_weight, orientations

END = "|||"  # follows a phrase in the table, so it pads a phrase's ids and gives the order of `LC_ALL=C sort`
_WORDS_IN_A_BLOCK = 10_000
MAX_WORDS = 10_000  # a side; extraction holds a number for each pair of words

log = logging.getLogger("itgtorch")


class Block(NamedTuple):
    """Some pairs: all their words, their (source, target, link) counts, and their links with weights."""

    source: np.ndarray
    target: np.ndarray
    sizes: np.ndarray
    links: np.ndarray
    weights: np.ndarray


class PairEncoder:
    """Numbers the escaped words of each side as they come, and counts the links."""

    def __init__(self) -> None:
        self.ids: tuple[dict[str, int], dict[str, int]] = ({}, {})
        self.counts = LinkCounts()

    def blocks(self, matrices: Iterable[WeightedMatrix]) -> Iterator[Block]:
        batch, words = [], 0
        for number, given in enumerate(matrices, 1):
            if given.weights and max(map(len, pair_of(given))) > MAX_WORDS:
                logging.getLogger("itgtorch").warning(
                    "pair %d is left out: it has over %d words a side", number, MAX_WORDS
                )
                continue
            source, target = (list(map(escape, side)) for side in pair_of(given))
            matrix = replace(given, pair=SentencePair(source, target))
            self.counts.add(matrix)
            if matrix.weights:
                batch.append(matrix)
                words += len(pair_of(matrix).source)
            if words >= _WORDS_IN_A_BLOCK:
                yield self._block(batch)
                batch, words = [], 0
        if batch:
            yield self._block(batch)

    def _block(self, batch: Sequence[WeightedMatrix]) -> Block:
        pairs = [pair_of(matrix) for matrix in batch]
        source, target = self.ids
        return Block(
            np.array([source.setdefault(word, len(source)) for pair in pairs for word in pair.source]),
            np.array([target.setdefault(word, len(target)) for pair in pairs for word in pair.target]),
            np.array(
                [
                    (len(pair.source), len(pair.target), len(each.weights))
                    for pair, each in zip(pairs, batch, strict=True)
                ]
            ),
            np.array([link for matrix in batch for link in matrix.weights], dtype=np.int64),
            np.array([weight for matrix in batch for weight in matrix.weights.values()], dtype=np.float64),
        )


class PhraseVocabulary:
    """One side's words in the table's order. `rank` maps the encoder's ids to it."""

    def __init__(self, ids: dict[str, int]) -> None:
        written = [*ids, END]
        order = sorted(range(len(written)), key=lambda k: written[k] + " ")
        self.words = np.array([written[k] if written[k] != END else "" for k in order], dtype=object)
        self.rank = np.argsort(order)
        self.end = int(self.rank[-1])


class Extractor:
    """Turns blocks into records. A phrase is its words' ranks in big-endian bytes, so bytes sort as the text does."""

    def __init__(self, encoder: PairEncoder, max_length: int, threshold: float, reordering: bool) -> None:
        self.max_length, self.threshold, self.reordering = max_length, threshold, reordering
        self.source, self.target = map(PhraseVocabulary, encoder.ids)
        phrase, links = f"S{4 * max_length}", f"S{(max_length**2 + 7) // 8}"
        numbers = [(name, "f8") for name in ("count", "target_count", "source_weight", "target_weight")]
        turns = [("orientations", "f4", (2, 3))] * reordering
        self.dtype = np.dtype([("source", phrase), ("target", phrase), ("links", links), *numbers, *turns])
        # The last id of each side is the null word.
        self._nulls = source_null, target_null = [len(ids) for ids in encoder.ids]
        source_totals, target_totals = encoder.counts.totals(0), encoder.counts.totals(1)
        source_ids, target_ids = ({None: len(ids), **ids} for ids in encoder.ids)
        rows = [
            (source_ids[e] * (target_null + 1) + target_ids[f], count / target_totals[f], count / source_totals[e])
            for (e, f), count in encoder.counts.counts.items()
            if e in source_ids and f in target_ids
        ]
        table = np.array(rows, dtype=[("key", "i8"), ("source", "f8"), ("target", "f8")])
        self._table = table[np.argsort(table["key"])]
        self._keys = self._table["key"].copy()
        self._source_from_null = self._look_up(np.arange(source_null), np.array(target_null))["source"]
        self._target_from_null = self._look_up(np.array(source_null), np.arange(target_null))["target"]

    def _look_up(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        keys = source * (self._nulls[1] + 1) + target
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        found = self._table[places]
        found[found["key"] != keys] = 0
        return found

    def records(self, block: Block) -> np.ndarray:
        starts = np.repeat(np.cumsum(block.sizes, axis=0) - block.sizes, block.sizes[:, 2], axis=0)
        found = self._look_up(
            block.source[starts[:, 0] + block.links[:, 0]], block.target[starts[:, 1] + block.links[:, 1]]
        )
        values = np.stack([block.weights, found["source"], found["target"]], axis=1)
        from_null = self._source_from_null[block.source], self._target_from_null[block.target]
        spans, numbers, inner = _extract(block.sizes, block.links, values, *from_null, self.max_length, self.threshold)
        records = np.zeros(len(spans), self.dtype)
        for name, vocabulary, words, (start, stop) in (
            ("source", self.source, block.source, spans[:, :2].T),
            ("target", self.target, block.target, spans[:, 2:].T),
        ):
            places = start[:, None] + np.arange(self.max_length)
            ranks = np.where(places < stop[:, None], vocabulary.rank[words].take(places, mode="clip"), vocabulary.end)
            records[name] = ranks.astype(">u4").view(self.dtype[name])[:, 0]
        records["links"] = inner.view(self.dtype["links"])[:, 0]
        records["count"], records["source_weight"], records["target_weight"] = numbers[:, :3].T
        if self.reordering:
            records["orientations"] = (numbers[:, :1] * numbers[:, 3:]).reshape(-1, 2, 3)
        return records


@kernel()
def _extract(
    sizes: np.ndarray,
    links: np.ndarray,
    values: np.ndarray,
    source_from_null: np.ndarray,
    target_from_null: np.ndarray,
    max_length: int,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each phrase pair: its span in the block; its count, lexical weights and orientations; its links as bits."""
    spans: list[tuple[int, int, int, int]] = []
    numbers, bits = [], []
    source = target = first = 0
    for pair in range(len(sizes)):
        dense = np.zeros((3, sizes[pair, 0], sizes[pair, 1]))
        for k in range(first, first + sizes[pair, 2]):
            for plane in range(3):
                dense[plane, links[k, 0], links[k, 1]] = values[k, plane]
        for s, t, u, v, count in consistent_boxes(dense[0], max_length, threshold):
            box = dense[0, s:t, u:v]
            source_weight = lexical_weight(box.T, dense[1, s:t, u:v].T, source_from_null[source + s : source + t])
            target_weight = lexical_weight(box, dense[2, s:t, u:v], target_from_null[target + u : target + v])
            likely = 0.0  # Moses wants at least one link, so the strongest always counts
            for i in range(t - s):
                for j in range(v - u):
                    likely = max(likely, min(0.5, box[i, j]))
            for i in range(t - s):
                for j in range(v - u):
                    if box[i, j] >= likely:
                        bits.append((len(spans), i * max_length + j))
            spans.append((source + s, source + t, target + u, target + v))
            numbers.append((count, source_weight, target_weight, *orientations(dense[0], s, t, u, v)))
        source, target, first = source + sizes[pair, 0], target + sizes[pair, 1], first + sizes[pair, 2]
    span_array, number_array = np.empty((len(spans), 4), np.int64), np.empty((len(spans), 9))
    inner = np.zeros((len(spans), (max_length**2 + 7) // 8), np.uint8)
    for k in range(len(spans)):
        for column in range(4):
            span_array[k, column] = spans[k][column]
        for column in range(9):
            number_array[k, column] = numbers[k][column]
    for k, bit in bits:
        inner[k, bit // 8] |= 128 >> (bit % 8)
    return span_array, number_array, inner
