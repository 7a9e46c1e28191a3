"""One sentence pair as the kernels see it: its scores, and their counts."""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper

NEVER = -np.inf

# A box is source words [s, t) by target words [u, v), packed into one integer.
MAX_LENGTH = 2**15 - 1


class ScoreArrays(NamedTuple):
    """`Scores` as arrays. A rule's are [batch, source span, target span], with size 1 where they do not vary.

    Span (s, t) is number s (N + 1) + t, for N source words with the padding, and likewise (u, v).
    """

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: np.ndarray
    inverted: np.ndarray
    unlinked: np.ndarray
    source_lengths: np.ndarray
    target_lengths: np.ndarray
    shapes: np.ndarray  # [shape, 2]


class CountArrays(NamedTuple):
    """`Counts` as arrays, in the shapes of `ScoreArrays`, after a dimension of draws or without that of the batch."""

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: np.ndarray
    inverted: np.ndarray


class Pair(NamedTuple):
    """Scores in float64, without padding. The rules' scores, which can be many, stay in the batch."""

    n: int
    m: int
    terminals: np.ndarray
    source_run: np.ndarray  # [s, t]: the score of leaving words s to t - 1 null. Prefix sums could not hold -inf.
    target_run: np.ndarray
    unlinked: float  # the score of a derivation with no terminal
    shapes: np.ndarray


@helper(allocates=False)
def chart_nanoseconds(n: Any, m: Any) -> Any:
    """A rough time for inside + outside. It decides where pairs are cut, so it follows no machine or release."""
    a_word, a_span = m * (100.0 + 2.8 * m), 140.0 + m * (8.0 + 1.15 * m)
    a_split = 60.0 + m * (8.0 + m * (0.9 + 0.014 * m))
    return 6000.0 + n * (a_word + (n + 1.0) * (a_span / 2 + (n - 1.0) * a_split / 6))


@helper()
def load_pair(batch: ScoreArrays, b: int) -> Pair:
    n, m, shapes = batch.source_lengths[b], batch.target_lengths[b], batch.shapes
    terminals = np.empty((len(shapes), n, m), np.float64)
    for k in range(len(shapes)):
        for i in range(n):
            for j in range(m):
                terminals[k, i, j] = batch.terminals[b, k, i, j]
    source_run, target_run = _null_runs(batch.source_null[b], n), _null_runs(batch.target_null[b], m)
    return Pair(
        n, m, terminals, source_run, target_run, batch.unlinked[b] + source_run[0, n] + target_run[0, m], shapes
    )


@helper(allocates=False)
def can_link(pair: Pair) -> bool:
    for score in pair.terminals.flat:  # noqa: SIM110 (Numba has no generator expressions)
        if score > NEVER:
            return True
    return False


@helper()
def _null_runs(null: np.ndarray, length: int) -> np.ndarray:
    runs = np.empty((length + 1, length + 1), np.float64)
    fill(runs, NEVER)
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
def pack(s: int, t: int, u: int, v: int) -> int:
    return s << 45 | t << 30 | u << 15 | v


@helper(allocates=False, inline=True)
def unpack(box: int) -> tuple[int, int, int, int]:
    return box >> 45, box >> 30 & MAX_LENGTH, box >> 15 & MAX_LENGTH, box & MAX_LENGTH


@helper()
def counts_at(counts: CountArrays, draw: int, b: int) -> CountArrays:
    terminals, source_null, target_null, straight, inverted = counts
    return CountArrays(
        terminals[draw, b], source_null[draw, b], target_null[draw, b], straight[draw, b], inverted[draw, b]
    )
