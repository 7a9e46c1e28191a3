"""Find phrase pairs and their fractional counts (Liu, Xia, Xiao and Liu, 2009).

A box of source and target words counts by the chance that it is consistent, with the links taken as independent:
that some link lies inside it, and that none joins one of its words to a word outside. With weights of 0 and 1 this is
the extraction of Koehn, Och and Marcu (2003).
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.counts import as_matrix
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.errors import InputError

# Stands for log(1 - 1). Sums of it are exact, and 1 - exp of it rounds to 1, so plain links give whole counts.
_LOG_ZERO = -64.0


class PhrasePair(NamedTuple):
    """The positions of a phrase pair's words, and its count: 1 in a plain alignment."""

    source: range
    target: range
    weight: float


def check_limits(max_length: int, threshold: float) -> None:
    if max_length < 1 or not 1e-9 <= threshold <= 1:
        raise InputError(
            f"max_length must be at least 1 and threshold from 1e-9 to 1, not {max_length} and {threshold}"
        )


@kernel()
def consistent_boxes(weights: np.ndarray, max_length: int, threshold: float) -> list[tuple[int, int, int, int, float]]:
    """Each (s, t, u, v, count) for source words s..t-1 and target words u..v-1 whose count reaches `threshold`."""
    n, m = weights.shape
    # no_link[i, j] is the log-probability of no link among the first i rows and j columns.
    no_link = np.zeros((n + 1, m + 1))
    for i in range(n):
        row = 0.0
        for j in range(m):
            if weights[i, j] > 0:
                row += np.log1p(-weights[i, j]) if weights[i, j] < 1 else _LOG_ZERO
            no_link[i + 1, j + 1] = no_link[i, j + 1] + row
    least = threshold * (1 - 1e-9)
    log_least = np.log(least)
    boxes = []
    for s in range(n):
        for t in range(s + 1, min(s + max_length, n) + 1):
            rows = no_link[t, m] - no_link[s, m]
            for u in range(m):
                before = no_link[t, u] - no_link[s, u]
                if before < log_least:  # the rows' links to the left only add up as u grows
                    break
                for v in range(u + 1, min(u + max_length, m) + 1):
                    inside = no_link[t, v] - no_link[s, v] - before
                    outside = rows + (no_link[n, v] - no_link[n, u]) - 2 * inside
                    if outside >= log_least:
                        count = -np.expm1(inside) * np.exp(min(outside, 0.0))
                        if count >= least:
                            boxes.append((s, t, u, v, count))
    return boxes


@kernel()
def lexical_weight(weights: np.ndarray, translation: np.ndarray, from_null: np.ndarray) -> float:
    """Koehn's lexical weight of a box's column words given its row words, in expectation over the links.

    A word is unaligned with the chance that all its links fail, and otherwise takes their weighted mean.
    """
    product = 1.0
    for j in range(weights.shape[1]):
        free, mass, mean = 1.0, 0.0, 0.0
        for i in range(weights.shape[0]):
            free *= 1 - weights[i, j]
            mass += weights[i, j]
            mean += weights[i, j] * translation[i, j]
        product *= free * from_null[j] + ((1 - free) * mean / mass if mass > 0 else 0.0)
    return product


@helper(allocates=False)
def _linked(weights: np.ndarray, i: int, j: int) -> float:
    """The sentences' starts count as linked, and so do their ends."""
    n, m = weights.shape
    if 0 <= i < n and 0 <= j < m:
        return weights[i, j]
    return 1.0 if (i == -1 and j == -1) or (i == n and j == m) else 0.0


@helper(allocates=False)
def _msd(in_order: float, swapped: float) -> tuple[float, float, float]:
    monotone, swap = in_order * (1 - swapped), swapped * (1 - in_order)
    return monotone, swap, 1 - monotone - swap


@helper(allocates=False)
def orientations(weights: np.ndarray, s: int, t: int, u: int, v: int) -> tuple[float, ...]:
    """The chances that a box is monotone, swapped or discontinuous with the target word before it, and then the same
    with the word after it. As in Moses's word-based model, the links at the box's corners decide."""
    before = _msd(_linked(weights, s - 1, u - 1), _linked(weights, t, u - 1))
    return before + _msd(_linked(weights, t, v), _linked(weights, s - 1, v))


def extract_phrases(links: Alignment | WeightedMatrix, max_length: int = 7, threshold: float = 0.1) -> list[PhrasePair]:
    """The phrase pairs of one sentence pair with up to `max_length` words a side and a count of `threshold` or more."""
    check_limits(max_length, threshold)
    boxes = consistent_boxes(as_matrix(links).dense(), max_length, float(threshold))
    return [PhrasePair(range(s, t), range(u, v), count) for s, t, u, v, count in boxes]
