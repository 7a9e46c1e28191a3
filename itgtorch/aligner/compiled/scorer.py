"""The first kernel: from a batch to the chart's scores, as `aligner/scorer.py` defines them.

It leaves a block of memory for each pair, which the second kernel reads:

    | the link features' part of the refiner's gate | the values of the source words | those of the target words |
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.arithmetic import larger
from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import LANES
from itgtorch.aligner.compiled.features import WORD_VALUES, BatchArrays, describe_words, features_of_all_cells
from itgtorch.aligner.compiled.planes import empty_planes, linear, put, row_length, vector, word_layer
from itgtorch.aligner.compiled.weights import ScorerWeights
from itgtorch.chart import ScoreArrays

OUTPUTS = 3
NULL, JOINS_NEXT, JOINS_PREVIOUS = range(OUTPUTS)


class Scored(NamedTuple):
    scores: ScoreArrays
    batch: BatchArrays
    memory: np.ndarray
    starts: np.ndarray  # of each pair's block


def block_size(n: Any, m: Any) -> Any:
    return row_length(n * m) + WORD_VALUES * (row_length(n) + row_length(m))


@helper()
def planes_in(memory: np.ndarray, start: int, n: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    source = start + row_length(n * m)
    target = source + WORD_VALUES * row_length(n)
    return (
        memory[start:source].reshape(1, row_length(n * m)),
        memory[source:target].reshape(WORD_VALUES, row_length(n)),
        memory[target : target + WORD_VALUES * row_length(m)].reshape(WORD_VALUES, row_length(m)),
    )


@helper()
def _outputs(out: np.ndarray, units: np.ndarray, source: np.ndarray, target: np.ndarray, n: int, m: int) -> np.ndarray:
    """The three planes of `Scorer.LINK_OUTPUTS`, with what the hidden layer adds."""
    planes = empty_planes(OUTPUTS, n * m)
    for i in range(n):
        for j in range(0, m, LANES):
            at = i * m + j
            a, b, c = vector(units, 0, at), vector(units, 1, at), vector(units, 2, at)
            for unit in range(len(out)):
                row = OUTPUTS + unit
                hidden = larger(vector(units, row, at) + source[row, i] + vector(target, row, j), 0)
                a, b, c = a + hidden * out[unit, 0], b + hidden * out[unit, 1], c + hidden * out[unit, 2]
            for row, values in enumerate((a, b, c)):
                put(planes, row, at, values)
    return planes


@helper(allocates=False)
def _score_blocks(
    members: np.ndarray, words: np.ndarray, bias: float, shape: np.ndarray, n: int, m: int, out: np.ndarray
) -> None:
    """`words` is the side on which a block of this shape has several."""
    height, width = shape[0], shape[1]
    step, size = (1 if width > 1 else m), max(height, width)
    for i in range(n - height + 1):
        for j in range(m - width + 1):
            first, total = (j if width > 1 else i), np.float32(bias) + members[i * m + j]
            for k in range(1, size):
                joined = words[JOINS_NEXT, np.uint64(first + k - 1)] + words[JOINS_PREVIOUS, np.uint64(first + k)]
                total += members[np.uint64(i * m + j + k * step)] + joined
            out[i, j] = total


@kernel()
def score(weights: ScorerWeights, bias: np.ndarray, scored: Scored) -> None:
    """Fill in the terminals and the nulls of `scored`, and its memory."""
    out, batch = scored.scores, scored.batch
    source_words, target_words = batch.sides
    for b in range(len(scored.starts)):
        n, m = source_words.lengths[b], target_words.lengths[b]
        gate, source_values, target_values = planes_in(scored.memory, scored.starts[b], n, m)
        describe_words(source_words, b, m, source_values)
        describe_words(target_words, b, n, target_values)
        units = linear(weights.links, features_of_all_cells(batch, b, n, m, source_values, target_values), n * m)
        for start in range(0, gate.size, LANES):
            put(gate, 0, start, vector(units, OUTPUTS + len(weights.out), start))
        rows, columns = source_words.frequent[b], target_words.frequent[b]
        source = word_layer(weights.sides[0], weights.own[0], source_values, rows, n)
        target = word_layer(weights.sides[1], weights.own[1], target_values, columns, m)
        planes = _outputs(weights.out, units, source, target, n, m)
        for j in range(m):
            out.target_null[b, j] = target[NULL, j]
        for i in range(n):
            out.source_null[b, i] = source[NULL, i]
            for j in range(m):
                cell = np.uint64(i * m + j)
                link = out.terminals[b, 0, i, j] = planes[0, cell] + bias[0] + weights.word_pairs[rows[i], columns[j]]
                planes[1, cell] += link
                planes[2, cell] += link
        for k in range(1, len(out.shapes)):
            members, words = (planes[2], target) if out.shapes[k, 1] > 1 else (planes[1], source)
            _score_blocks(members, words, bias[2 + k], out.shapes[k], n, m, out.terminals[b, k])
