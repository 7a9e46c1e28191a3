"""Planes, the one layout of these kernels: a float32 array with a row for each feature or unit.

A column is a word, a candidate link, or the cell (i, j) of a pair with m target words, at i * m + j. A row has room for
a whole vector past its last column, so a loop may run over the end. What it leaves there is never used.
"""

from typing import Any

import numpy as np

from itgtorch._numba.arithmetic import log
from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, address, advanced, load, splat, store

UNITS_AT_ONCE = 8  # enough sums side by side to hide the latency of a multiply-add


@helper(allocates=False, inline=True)
def room(columns: Any) -> Any:
    return (columns + 2 * LANES - 1) // LANES * LANES


@helper()
def new_planes(rows: int, columns: int) -> np.ndarray:
    return np.zeros((rows, room(columns)), np.float32)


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
    out, weight = new_planes(units, columns), address(weights, 0)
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
