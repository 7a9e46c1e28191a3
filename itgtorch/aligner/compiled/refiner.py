"""The second kernel: from the chart's posteriors to the final logits, as `aligner/refiner.py` defines them."""

import numpy as np

from itgtorch._numba.arithmetic import larger, tanh
from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import LANES
from itgtorch.aligner.compiled.features import BEST, FERTILITY, WORD_FEATURES, features_of_some_cells
from itgtorch.aligner.compiled.planes import empty_planes, linear, put, soft_log, vector, word_layer, zero_planes
from itgtorch.aligner.compiled.scorer import Scored, planes_in
from itgtorch.aligner.compiled.weights import RefinerWeights
from itgtorch.aligner.refiner import MAX_CANDIDATES, MESSAGE, NEAR, POSTERIOR_FEATURES

MARGIN = 2  # around a grid of cells, so that every cell has all those NEAR it
SENDERS = len(NEAR) + 6
POSTERIOR, POSTERIOR_LOG, LINK_SCORE, FIRST_NEAR = range(4)  # rows of the POSTERIOR_FEATURES
POSTERIOR_ROWS = len(POSTERIOR_FEATURES)


@helper()
def _posteriors(
    shapes: np.ndarray, counts: np.ndarray, n: int, m: int, source: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """A pair's link posteriors on a grid with a MARGIN. Also fills in each word's fertility and best link."""
    grid = zero_planes(n + 2 * MARGIN, m + 2 * MARGIN)
    for k in range(len(shapes)):
        height, width = shapes[k, 0], shapes[k, 1]
        for down in range(height):
            for right in range(width):
                for i in range(n - height + 1):
                    for j in range(m - width + 1):
                        grid[i + down + MARGIN, np.uint64(j + right + MARGIN)] += counts[k, i, j]
    for i in range(n):
        fertility = best = np.float32(0)
        for j in range(m):
            posterior = grid[i + MARGIN, j + MARGIN]
            fertility, best = fertility + posterior, max(best, posterior)
        source[FERTILITY, i], source[BEST, i] = fertility, best
        for j in range(0, m, LANES):
            own = vector(grid, i + MARGIN, j + MARGIN)
            put(target, FERTILITY, j, vector(target, FERTILITY, j) + own)
            put(target, BEST, j, larger(vector(target, BEST, j), own))
    return grid


@helper(allocates=False, inline=True)
def _link_score(score: np.float32) -> np.float32:
    return np.float32(0.2) * min(max(score, np.float32(-15)), np.float32(15))


@helper()
def _gate(
    weights: np.ndarray,
    of_links: np.ndarray,
    grid: np.ndarray,
    links: np.ndarray,
    words: tuple,
    m: int,
    out: np.ndarray,
) -> None:
    """Fill `out` with the gate's logits. `weights` are those of the POSTERIOR_FEATURES, and then the bias."""
    (source, target), row = words, empty_planes(1, m)
    for i in range(len(grid) - 2 * MARGIN):
        for j in range(0, m, LANES):
            own = vector(grid, i + MARGIN, j + MARGIN)
            total = (
                vector(of_links, 0, i * m + j) + own * weights[POSTERIOR] + soft_log(own, 1e-3) * weights[POSTERIOR_LOG]
            )
            for k in range(len(NEAR)):
                total = total + vector(grid, i + MARGIN + NEAR[k][0], j + MARGIN + NEAR[k][1]) * weights[FIRST_NEAR + k]
            put(row, 0, j, total + (weights[-1] + source[0, i]) + vector(target, 0, j))
        for j in range(m):
            out[i, j] = row[0, j] + weights[LINK_SCORE] * _link_score(links[i, j])


@helper(allocates=False)
def _posterior_features(grid: np.ndarray, links: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Fill the last planes of `out` with the POSTERIOR_FEATURES of the `chosen` cells."""
    first = len(out) - POSTERIOR_ROWS
    for own in range(len(chosen)):
        i, j = chosen[own, 0], chosen[own, 1]
        out[first + POSTERIOR, own], out[first + LINK_SCORE, own] = (
            grid[i + MARGIN, j + MARGIN],
            _link_score(links[i, j]),
        )
        for k in range(len(NEAR)):
            out[first + FIRST_NEAR + k, own] = grid[i + MARGIN + NEAR[k][0], j + MARGIN + NEAR[k][1]]
    for own in range(0, len(chosen), LANES):
        put(out, first + POSTERIOR_LOG, own, soft_log(vector(out, first + POSTERIOR, own), 1e-3))


@helper()
def _word_units(
    weights: np.ndarray, own: np.ndarray, values: np.ndarray, frequent: np.ndarray, size: int
) -> np.ndarray:
    """From the features of each word and of the two beside it. The column after the last word holds zeros."""
    context = zero_planes(3 * WORD_FEATURES, size + 1)
    for row in range(WORD_FEATURES):
        for word in range(0, size, LANES):
            put(context, row, word + 1, vector(values, row, word))
            put(context, WORD_FEATURES + row, word, vector(values, row, word))
            put(context, 2 * WORD_FEATURES + row, word, vector(values, row, word + 1))
        context[2 * WORD_FEATURES + row, size - 1] = 0
    return word_layer(weights, own, context, frequent, size)


@helper()
def _candidates(gate: np.ndarray, lowest: float, n: int, m: int) -> np.ndarray:
    """[candidate, side]: the cells over `lowest`, and of those the best MAX_CANDIDATES of a source word."""
    chosen, count = np.empty((n * min(m, MAX_CANDIDATES), 2), np.int64), 0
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
def _senders(chosen: np.ndarray, n: int, m: int) -> np.ndarray:
    """`Graph.senders` [SENDERS, candidate], as columns of the table that `Graph` describes."""
    count = len(chosen)
    senders, numbers = np.zeros((SENDERS, count), np.int64), np.zeros((n + 2 * MARGIN, m + 2 * MARGIN), np.int64)
    for own in range(count):
        numbers[chosen[own, 0] + MARGIN, chosen[own, 1] + MARGIN] = own + 1
    for own in range(count):
        for k in range(len(NEAR)):
            senders[k, own] = numbers[chosen[own, 0] + MARGIN + NEAR[k][0], chosen[own, 1] + MARGIN + NEAR[k][1]]
        start = 1 + count
        for side in range(2):
            row, word, size = len(NEAR) + 3 * side, start + chosen[own, side] + 1, (m if side else n) + 2
            senders[row, own], senders[row + 1, own], senders[row + 2, own] = word - 1, start + size + own, word + 1
            start += size + count
    return senders


@helper()
def _exchange(send: np.ndarray, receive: np.ndarray, senders: np.ndarray, words: int, planes: np.ndarray) -> None:
    """One `Exchange`. The first `planes` are the state, and the rest get the messages."""
    count, units, zero = senders.shape[1], len(send) - 1, np.float32(0)
    sent, end = linear(send, planes, count), 1 + 3 * count + words + 4
    table = zero_planes(MESSAGE, end)
    for row in range(MESSAGE):
        for own in range(count):
            table[row, 1 + own] = max(sent[row, own], zero)
        for side in range(2):
            before = len(NEAR) + 3 * side
            for own in range(count):
                message = max(sent[(side + 1) * MESSAGE + row, own], zero)
                table[row, senders[before, own] + 1] += message
                table[row, senders[before + 1, own]] = message
            for own in range(count):
                others = senders[before + 1, own]
                table[row, others] = table[row, senders[before, own] + 1] - table[row, others]
        for column in range(1 + count, end, LANES):
            put(table, row, column, tanh(vector(table, row, column)))
        for k in range(SENDERS):
            for own in range(count):
                planes[units + k * MESSAGE + row, own] = table[row, np.uint64(senders[k, own])]
    received = linear(receive, planes, count)
    for unit in range(units):
        for own in range(0, count, LANES):
            put(planes, unit, own, vector(planes, unit, own) + larger(vector(received, unit, own), 0))


@kernel()
def refine(weights: RefinerWeights, scored: Scored, counts: np.ndarray, logits: np.ndarray) -> None:
    """Fill in each pair's `logits`, given the expected `counts` of its terminals."""
    scores, batch, units = scored.scores, scored.batch, weights.send.shape[1] - 1
    for b in range(len(scored.starts)):
        n, m, links, out = scores.source_lengths[b], scores.target_lengths[b], scores.terminals[b, 0], logits[b]
        gate, source_values, target_values = planes_in(scored.memory, scored.starts[b], n, m)
        grid = _posteriors(scores.shapes, counts[b], n, m, source_values, target_values)
        source = _word_units(weights.sides[0], weights.own[0], source_values, batch.sides[0].frequent[b], n)
        target = _word_units(weights.sides[1], weights.own[1], target_values, batch.sides[1].frequent[b], m)
        _gate(weights.gate, gate, grid, links, (source, target), m, out)

        chosen = _candidates(out, weights.lowest_gate, n, m)
        count = len(chosen)
        inputs, state = empty_planes(len(weights.links) - 1, count), empty_planes(units + SENDERS * MESSAGE, count)
        features_of_some_cells(batch, b, chosen, source_values, target_values, inputs)
        _posterior_features(grid, links, chosen, inputs)
        of_links = linear(weights.links, inputs, count)
        for own in range(count):
            i, j = chosen[own, 0], chosen[own, 1]
            for unit in range(units):
                state[unit, own] = max(of_links[unit, own] + source[1 + unit, i] + target[1 + unit, j], np.float32(0))
        senders = _senders(chosen, n, m)
        for number in range(len(weights.send)):
            _exchange(weights.send[number], weights.receive[number], senders, n + m, state)
        change = linear(weights.out, state, count)
        for own in range(count):
            out[chosen[own, 0], chosen[own, 1]] += change[0, own]
