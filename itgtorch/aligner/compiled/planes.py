"""Planes, the one layout of these kernels: a float32 array with a row for each feature or unit.

A column is a word, a candidate link, or the cell (i, j) of a pair with m target words, at i * m + j. A row is padded by
at least a vector past its last column, so a loop may run over the end. What it leaves there is never used.
"""

from typing import Any

import numpy as np

from itgtorch._numba.arithmetic import log
from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import CACHE_LINE, LANES, address, advanced, load, splat, store

UNITS_AT_ONCE = 8  # enough sums side by side to hide the latency of a multiply-add


@helper(allocates=False, inline=True)
def row_length(columns: Any) -> Any:
    return (columns + 2 * LANES - 1) // LANES * LANES


@helper()
def empty_planes(rows: int, columns: int) -> np.ndarray:
    """They start on a cache line. Only the padding is cleared, since a denormal number there would be slow."""
    width = row_length(columns)
    memory = np.empty(rows * width + LANES, np.float32)
    start = -np.int64(memory.ctypes.data) % CACHE_LINE // 4
    planes = memory[start : start + rows * width].reshape(rows, width)
    for row in range(rows):
        for column in range(max(width - 2 * LANES, 0), width, LANES):
            put(planes, row, column, splat(planes, 0))
    return planes


@helper()
def zero_planes(rows: int, columns: int) -> np.ndarray:
    planes = empty_planes(rows, columns)
    for place in range(0, planes.size, LANES):
        put(planes, 0, place, splat(planes, 0))
    return planes


@helper(allocates=False, inline=True)
def vector(planes: np.ndarray, row: int, column: int) -> Any:
    return load(address(planes, 0), row * planes.shape[1] + column)


@helper(allocates=False, inline=True)
def put(planes: np.ndarray, row: int, column: int, values: Any) -> None:
    store(address(planes, 0), row * planes.shape[1] + column, values)


@helper(allocates=False, inline=True)
def soft_log(values: Any, floor: float) -> Any:
    return 0.2 * log(values * (1 / floor) + 1)


@helper()
def linear(weights: np.ndarray, planes: np.ndarray, columns: int) -> np.ndarray:
    """The planes of a layer's units. `weights` is [the first rows of `planes` and then the bias, unit]."""
    inputs, units = weights.shape[0] - 1, weights.shape[1]
    out, weight = empty_planes(units, columns), address(weights, 0)
    for column in range(0, columns, LANES):
        for unit in range(0, units, UNITS_AT_ONCE):
            a = b = c = d = e = f = g = h = splat(out, 0)
            for row in range(inputs):
                x, w = vector(planes, row, column), advanced(weight, row * units + unit)
                a, b, c, d = a + x * w[0], b + x * w[1], c + x * w[2], d + x * w[3]
                e, f, g, h = e + x * w[4], f + x * w[5], g + x * w[6], h + x * w[7]
            for place, total in enumerate((a, b, c, d, e, f, g, h)):
                put(out, unit + place, column, total + weight[inputs * units + unit + place])
    return out


@helper()
def word_layer(weights: np.ndarray, own: np.ndarray, planes: np.ndarray, frequent: np.ndarray, size: int) -> np.ndarray:
    """`linear`, plus the row of `own` that belongs to each word."""
    out = linear(weights, planes, size)
    for word in range(size):
        for unit in range(own.shape[1]):
            out[unit, word] += own[frequent[word], unit]
    return out
