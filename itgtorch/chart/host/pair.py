"""One sentence pair as the kernels see it: its scores, the nodes of its derivations, and their counts."""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper

NEVER = -np.inf

# A node is a kind and a box, source words [s, t) by target words [u, v), packed into one integer. 0 is no node.
# An edge joins a node to at most two children, in source order; the words of its box outside theirs are null.
TERMINAL, ANY, NOT_STRAIGHT, NOT_INVERTED, ROOT = range(5)
MAX_LENGTH = 2**15 - 1


class Batch(NamedTuple):
    """`Scores` as arrays."""

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: np.ndarray
    inverted: np.ndarray
    unlinked: np.ndarray
    source_lengths: np.ndarray
    target_lengths: np.ndarray
    shapes: np.ndarray  # [shape, 2]


class Tally(NamedTuple):
    """`Counts` as arrays, with or without leading dimensions."""

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    rules: np.ndarray  # straight, inverted


class Pair(NamedTuple):
    """Scores in float64, without padding."""

    n: int
    m: int
    terminals: np.ndarray
    source_run: np.ndarray  # [s, t]: the score of leaving words s to t - 1 null. Prefix sums could not hold -inf.
    target_run: np.ndarray
    straight: float
    inverted: float
    unlinked: float  # the score of the derivation with no terminal
    shapes: np.ndarray
    shape_index: np.ndarray  # [source words, target words]; -1 where there is no such terminal


@helper(allocates=False)
def chart_nanoseconds(n: Any, m: Any) -> Any:
    """A rough time for inside + outside. It decides where pairs are cut, so it follows no machine or release."""
    a_word, a_span = m * (100.0 + 2.8 * m), 140.0 + m * (8.0 + 1.15 * m)
    a_split = 60.0 + m * (8.0 + m * (0.9 + 0.014 * m))
    return 6000.0 + n * (a_word + (n + 1.0) * (a_span / 2 + (n - 1.0) * a_split / 6))


@helper()
def load_pair(batch: Batch, b: int) -> Pair:
    n, m, shapes = batch.source_lengths[b], batch.target_lengths[b], batch.shapes
    terminals = np.empty((len(shapes), n, m), np.float64)
    tallest = widest = 1
    for k in range(len(shapes)):
        tallest, widest = max(tallest, shapes[k, 0]), max(widest, shapes[k, 1])
        for i in range(n):
            for j in range(m):
                terminals[k, i, j] = batch.terminals[b, k, i, j]
    shape_index = np.empty((tallest + 1, widest + 1), np.int64)
    fill(shape_index, -1)
    for k in range(len(shapes)):
        shape_index[shapes[k, 0], shapes[k, 1]] = k
    source_run, target_run = _null_runs(batch.source_null[b], n), _null_runs(batch.target_null[b], m)
    straight, inverted = np.float64(batch.straight[b]), np.float64(batch.inverted[b])
    unlinked = batch.unlinked[b] + source_run[0, n] + target_run[0, m]
    return Pair(n, m, terminals, source_run, target_run, straight, inverted, unlinked, shapes, shape_index)


@helper(allocates=False)
def can_link(pair: Pair) -> bool:
    for score in pair.terminals.flat:  # noqa: SIM110 (Numba has no generator expressions)
        if score > NEVER:
            return True
    return False


@helper()
def _null_runs(null: np.ndarray, length: int) -> np.ndarray:
    runs = np.empty((length + 1, length + 1), np.float64)
    for start in range(length + 1):
        total = runs[start, start] = 0.0
        for end in range(start, length):
            total += null[end]
            runs[start, end + 1] = total
    return runs


@helper(allocates=False)
def fill(array: np.ndarray, value: float) -> None:
    """`array[...] = value`, which takes Numba several times longer to compile."""
    flat = array.flat
    for index in range(array.size):
        flat[index] = value


@helper(allocates=False, inline=True)
def pack(kind: int, s: int, t: int, u: int, v: int) -> int:
    return kind << 60 | s << 45 | t << 30 | u << 15 | v


@helper(allocates=False, inline=True)
def kind_of(node: int) -> int:
    return node >> 60


@helper(allocates=False, inline=True)
def box_of(node: int) -> tuple[int, int, int, int]:
    return node >> 45 & MAX_LENGTH, node >> 30 & MAX_LENGTH, node >> 15 & MAX_LENGTH, node & MAX_LENGTH


@helper(allocates=False, inline=True)
def terminal_score(pair: Pair, node: int) -> float:
    s, t, u, v = box_of(node)
    return pair.terminals[pair.shape_index[t - s, v - u], s, u]


@helper(allocates=False)
def credit(pair: Pair, tally: Tally, parent: int, left: int, right: int, amount: float) -> float:
    """Add `amount` to the counts of an edge's nulls, rule and terminal children, and return their total score."""
    s, t, u, v = box_of(parent)
    score, first, second = 0.0, left, right
    if right:
        inverted = box_of(right)[2] < box_of(left)[2]
        tally.rules[1 if inverted else 0] += amount
        score += pair.inverted if inverted else pair.straight
        if inverted:
            first, second = right, left
    for child in (left, right):
        if child:
            start, end, target_start, target_end = box_of(child)
            score += _credit_run(tally.source_null, pair.source_run, s, start, amount)
            s = end
            if kind_of(child) == TERMINAL:
                tally.terminals[pair.shape_index[end - start, target_end - target_start], start, target_start] += amount
                score += terminal_score(pair, child)
    for child in (first, second):
        if child:
            score += _credit_run(tally.target_null, pair.target_run, u, box_of(child)[2], amount)
            u = box_of(child)[3]
    score += _credit_run(tally.source_null, pair.source_run, s, t, amount)
    return score + _credit_run(tally.target_null, pair.target_run, u, v, amount)


@helper(allocates=False, inline=True)
def _credit_run(counts: np.ndarray, runs: np.ndarray, start: int, end: int, amount: float) -> float:
    for word in range(start, end):
        counts[word] += amount
    return runs[start, end]


@helper()
def new_tally(pair: Pair) -> Tally:
    """Zero counts in float64."""
    terminals = np.empty(pair.terminals.shape, np.float64)
    tally = Tally(terminals, np.empty(pair.n, np.float64), np.empty(pair.m, np.float64), np.empty(2, np.float64))
    clear_tally(tally)
    return tally


@helper(allocates=False)
def clear_tally(tally: Tally) -> None:
    fill(tally.terminals, 0.0)
    fill(tally.source_null, 0.0)
    fill(tally.target_null, 0.0)
    fill(tally.rules, 0.0)


@helper()
def tally_at(tallies: Tally, draw: int, b: int) -> Tally:
    terminals, source_null, target_null, rules = tallies
    return Tally(terminals[draw, b], source_null[draw, b], target_null[draw, b], rules[draw, b])


@helper(allocates=False)
def store_expectations(tally: Tally, out: Tally) -> None:
    """Copy into padded counts, taking off what rounding has added to a probability of 1."""
    shapes, n, m = tally.terminals.shape
    for k in range(shapes):
        for i in range(n):
            for j in range(m):
                out.terminals[k, i, j] = min(tally.terminals[k, i, j], 1.0)
    for i in range(n):
        out.source_null[i] = min(tally.source_null[i], 1.0)
    for j in range(m):
        out.target_null[j] = min(tally.target_null[j], 1.0)
    out.rules[0], out.rules[1] = tally.rules[0], tally.rules[1]
