"""The second kernel: from the chart's posteriors to the final logits, as `aligner/refiner.py` defines them."""

import numpy as np

from itgtorch._numba.arithmetic import larger, tanh
from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import LANES
from itgtorch.aligner.compiled.features import BEST, FERTILITY, WORD_FEATURES
from itgtorch.aligner.compiled.planes import linear, new_planes, put, soft_log, vector, word_layer
from itgtorch.aligner.compiled.scorer import LINK_FEATURES, Scored, planes_in
from itgtorch.aligner.compiled.weights import RefinerWeights
from itgtorch.aligner.refiner import MAX_CANDIDATES, MESSAGE, NEAR
from itgtorch.chart import ScoreArrays

MARGIN = 2  # around a grid of cells, so that every cell has all those NEAR it
HEARD = len(NEAR) + 6


@helper()
def _posterior_features(batch: ScoreArrays, counts: np.ndarray, b: int, planes: tuple) -> None:
    """Fill in the POSTERIOR_FEATURES, and each word's fertility and best link."""
    (features, source, target), n, m = planes, batch.source_lengths[b], batch.target_lengths[b]
    grid = new_planes(n + 2 * MARGIN, m + 2 * MARGIN)
    for k in range(len(batch.shapes)):
        height, width = batch.shapes[k, 0], batch.shapes[k, 1]
        for down in range(height):
            for right in range(width):
                for i in range(n - height + 1):
                    for j in range(m - width + 1):
                        grid[i + down + MARGIN, np.uint64(j + right + MARGIN)] += counts[b, k, i, j]
    for i in range(n):
        fertility = best = np.float32(0)
        for j in range(m):
            posterior = grid[i + MARGIN, j + MARGIN]
            fertility, best = fertility + posterior, max(best, posterior)
            features[LINK_FEATURES + 2, i * m + j] = 0.2 * min(max(batch.terminals[b, 0, i, j], -15.0), 15.0)
        source[FERTILITY, i], source[BEST, i] = fertility, best
        for j in range(0, m, LANES):
            at, own = i * m + j, vector(grid, i + MARGIN, j + MARGIN)
            put(target, FERTILITY, j, vector(target, FERTILITY, j) + own)
            put(target, BEST, j, larger(vector(target, BEST, j), own))
            put(features, LINK_FEATURES, at, own)
            put(features, LINK_FEATURES + 1, at, soft_log(own, 1e-3))
            for k in range(len(NEAR)):
                near = vector(grid, i + MARGIN + NEAR[k][0], j + MARGIN + NEAR[k][1])
                put(features, LINK_FEATURES + 3 + k, at, near)


@helper()
def _word_units(weights: RefinerWeights, side: int, facts: np.ndarray, frequent: np.ndarray, size: int) -> np.ndarray:
    """From the features of each word and of the two beside it. The column after the last word holds zeros."""
    context = new_planes(3 * WORD_FEATURES, size + 1)
    for row in range(WORD_FEATURES):
        for word in range(0, size, LANES):
            put(context, row, word + 1, vector(facts, row, word))
            put(context, WORD_FEATURES + row, word, vector(facts, row, word))
            put(context, 2 * WORD_FEATURES + row, word, vector(facts, row, word + 1))
        context[2 * WORD_FEATURES + row, size - 1] = 0
    return word_layer(weights.sides[side], weights.own[side], context, frequent, size)


@helper()
def _candidates(gate: np.ndarray, lowest: float, n: int, m: int) -> np.ndarray:
    """[candidate, side]: the cells over `lowest`, and of those the best MAX_CANDIDATES of a source word."""
    chosen, count = np.zeros((n * min(m, MAX_CANDIDATES), 2), np.int64), 0
    for i in range(n):
        first = count
        for j in range(m):
            if gate[i, j] > lowest and count - first < MAX_CANDIDATES:
                chosen[count, 0], chosen[count, 1] = i, j
                count += 1
            elif gate[i, j] > lowest:
                worst = first
                for other in range(first, count):
                    worst = other if gate[i, chosen[other, 1]] < gate[i, chosen[worst, 1]] else worst
                if gate[i, j] > gate[i, chosen[worst, 1]]:
                    chosen[worst, 1] = j
    return chosen[:count]


@helper()
def _who_is_heard(chosen: np.ndarray, n: int, m: int) -> np.ndarray:
    """`Graph.heard` [HEARD, candidate], as columns of the table that `Graph` draws."""
    count = len(chosen)
    heard, numbers = np.zeros((HEARD, count), np.int64), np.zeros((n + 2 * MARGIN, m + 2 * MARGIN), np.int64)
    for own in range(count):
        numbers[chosen[own, 0] + MARGIN, chosen[own, 1] + MARGIN] = own + 1
    for own in range(count):
        for k in range(len(NEAR)):
            heard[k, own] = numbers[chosen[own, 0] + MARGIN + NEAR[k][0], chosen[own, 1] + MARGIN + NEAR[k][1]]
        start = 1 + count
        for side in range(2):
            row, word, size = len(NEAR) + 3 * side, start + chosen[own, side] + 1, (m if side else n) + 2
            heard[row, own], heard[row + 1, own], heard[row + 2, own] = word - 1, start + size + own, word + 1
            start += size + count
    return heard


@helper()
def _exchange(send: np.ndarray, receive: np.ndarray, heard: np.ndarray, words: int, planes: np.ndarray) -> None:
    """One `Exchange`. The first `planes` are the state, and the rest are room for what is heard."""
    count, units, nothing = heard.shape[1], len(send) - 1, np.float32(0)
    sent, end = linear(send, planes, count), 1 + 3 * count + words + 4
    table = new_planes(MESSAGE, end)
    for row in range(MESSAGE):
        for own in range(count):
            table[row, 1 + own] = max(sent[row, own], nothing)
        for side in range(2):
            before = len(NEAR) + 3 * side
            for own in range(count):
                message = max(sent[(side + 1) * MESSAGE + row, own], nothing)
                table[row, heard[before, own] + 1] += message
                table[row, heard[before + 1, own]] = message
            for own in range(count):
                rivals = heard[before + 1, own]
                table[row, rivals] = table[row, heard[before, own] + 1] - table[row, rivals]
        for column in range(1 + count, end, LANES):
            put(table, row, column, tanh(vector(table, row, column)))
        for k in range(HEARD):
            for own in range(count):
                planes[units + k * MESSAGE + row, own] = table[row, np.uint64(heard[k, own])]
    received = linear(receive, planes, count)
    for unit in range(units):
        for own in range(0, count, LANES):
            put(planes, unit, own, vector(planes, unit, own) + larger(vector(received, unit, own), 0))


@kernel()
def refine(weights: RefinerWeights, scored: Scored, counts: np.ndarray, logits: np.ndarray) -> None:
    """Fill in each pair's `logits`, given the expected `counts` of its terminals."""
    batch, frequent, units = scored.scores, scored.frequent, weights.send.shape[1] - 1
    for b in range(len(scored.starts)):
        n, m, out = batch.source_lengths[b], batch.target_lengths[b], logits[b]
        features, source_facts, target_facts = planes = planes_in(scored, b, n, m)
        _posterior_features(batch, counts, b, planes)
        source = _word_units(weights, np.int64(0), source_facts, frequent[0][b], n)
        target = _word_units(weights, np.int64(1), target_facts, frequent[1][b], m)
        gate = linear(weights.gate, features, n * m)
        for i in range(n):
            for j in range(m):
                out[i, j] = gate[0, np.uint64(i * m + j)] + source[0, i] + target[0, j]

        chosen = _candidates(out, weights.lowest_gate, n, m)
        count = len(chosen)
        inputs, state = new_planes(len(features), count), new_planes(units + HEARD * MESSAGE, count)
        for own in range(count):
            cell = np.uint64(chosen[own, 0] * m + chosen[own, 1])
            for row in range(len(features)):
                inputs[row, own] = features[row, cell]
        of_links = linear(weights.links, inputs, count)
        for own in range(count):
            i, j = chosen[own, 0], chosen[own, 1]
            for unit in range(units):
                state[unit, own] = max(of_links[unit, own] + source[1 + unit, i] + target[1 + unit, j], np.float32(0))
        heard = _who_is_heard(chosen, n, m)
        for turn in range(len(weights.send)):
            _exchange(weights.send[turn], weights.receive[turn], heard, n + m, state)
        change = linear(weights.out, state, count)
        for own in range(count):
            out[chosen[own, 0], chosen[own, 1]] += change[0, own]
