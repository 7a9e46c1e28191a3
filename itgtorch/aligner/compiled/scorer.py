"""The first kernel: from a batch's evidence to the chart's scores, as `aligner/scorer.py` defines them.

It leaves each pair's features in a block of memory for the second kernel:

    | link features | room for the posterior's | the user's features | facts of each side's words |
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.arithmetic import larger
from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import LANES
from itgtorch.aligner.compiled.features import LINK_NAMES, WORD_FACTS, Evidence, describe_words, link_features
from itgtorch.aligner.compiled.planes import linear, new_planes, put, room, vector, word_layer
from itgtorch.aligner.compiled.weights import ScorerWeights
from itgtorch.aligner.refiner import POSTERIOR_FEATURES
from itgtorch.chart import ScoreArrays

LINK_FEATURES = len(LINK_NAMES)
CELL_PLANES = LINK_FEATURES + len(POSTERIOR_FEATURES)
OUTPUTS = 3
NULL, JOINS_NEXT, JOINS_PREVIOUS = range(OUTPUTS)


class Scored(NamedTuple):
    scores: ScoreArrays
    frequent: tuple[np.ndarray, np.ndarray]  # of each side's `WordArrays`
    memory: np.ndarray
    starts: np.ndarray  # of each pair's block
    extra: np.ndarray  # [plane, batch, source, target]: the features that the kernel lacks, which torch has made


def block_size(n: Any, m: Any, extra: int) -> Any:
    return (CELL_PLANES + extra) * room(n * m) + WORD_FACTS * (room(n) + room(m))


@helper()
def planes_in(scored: Scored, b: int, n: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    memory, start, planes = scored.memory, scored.starts[b], CELL_PLANES + len(scored.extra)
    source = start + planes * room(n * m)
    target = source + WORD_FACTS * room(n)
    return (
        memory[start:source].reshape(planes, room(n * m)),
        memory[source:target].reshape(WORD_FACTS, room(n)),
        memory[target : target + WORD_FACTS * room(m)].reshape(WORD_FACTS, room(m)),
    )


@helper()
def _outputs(out: np.ndarray, units: np.ndarray, source: np.ndarray, target: np.ndarray, n: int, m: int) -> np.ndarray:
    """The three planes of `Scorer.LINK_OUTPUTS`, with what the hidden layer adds."""
    planes = new_planes(OUTPUTS, n * m)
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
def score(weights: ScorerWeights, bias: np.ndarray, evidence: Evidence, scored: Scored) -> None:
    """Fill in the terminals and the nulls of `scored`, and its memory."""
    out, extra = scored.scores, scored.extra
    source_words, target_words = evidence.sides
    for b in range(len(scored.starts)):
        n, m = source_words.lengths[b], target_words.lengths[b]
        features, source_facts, target_facts = planes_in(scored, b, n, m)
        describe_words(source_words, b, m, source_facts)
        describe_words(target_words, b, n, target_facts)
        link_features(evidence, b, n, m, source_facts, target_facts, features)
        for row in range(LINK_FEATURES, len(features) if len(extra) else 0):  # the posterior's are read, times 0
            for i in range(n):
                for j in range(m):
                    features[row, i * m + j] = extra[row - CELL_PLANES, b, i, j] if row >= CELL_PLANES else 0.0
        rows, columns = source_words.frequent[b], target_words.frequent[b]
        source = word_layer(weights.sides[0], weights.own[0], source_facts, rows, n)
        target = word_layer(weights.sides[1], weights.own[1], target_facts, columns, m)
        planes = _outputs(weights.out, linear(weights.links, features, n * m), source, target, n, m)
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
