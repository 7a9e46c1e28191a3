"""How a source span's triangle of target spans lies in memory, and the tiles of its three products.

Target span (u, v) is element [u, v - 1] of an upper-triangular matrix. The columns are cut into panels of LANES,
counted from the right so that the tall panels are full, and a panel stores only the rows that reach it, one vector
a row. Whatever else a panel holds is the semiring's zero, so a tile may run over the diagonal.

With i ≤ k < c, the product and its two gradients are

    multiply          out[i, c]        ⊕= left[i, k] ⊗ right[k + 1, c]
    right_gradient    d_right[k + 1, c] += left[i, k] · d_out[i, c]
    left_gradient     d_left[i, k]      += right[k + 1, c] · d_out[i, c]

The last would sum along a vector. It therefore takes `d_out` and gives `d_left` *flipped* about the anti-diagonal,
which makes it the mirror image of the second. Both gradients leave rubbish under the diagonal.
"""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.simd import LANES, TILE_ROWS, tiled_product

multiply = tiled_product(LANES)
right_gradient = tiled_product(1)
left_gradient = tiled_product(-LANES)

# A gradient's top tile may start above its matrix, where it adds zeros. The first matrix needs room for that.
MARGIN = TILE_ROWS * LANES


class Layout(NamedTuple):
    size: int  # of one matrix
    column: np.ndarray  # element [u, c] is at column[c] + u * LANES
    offsets: np.ndarray  # `column`, the same reversed, and the rows' offsets: what the tiles step through
    multiply_tiles: np.ndarray
    right_tiles: np.ndarray
    left_tiles: np.ndarray
    places: np.ndarray  # [element, 2]: where each element is, and where it is when flipped


def matrix_size(length: np.ndarray) -> np.ndarray:
    """`Layout.size` for each target length."""
    panels = -(-length // LANES)
    first = length - (panels - 1) * LANES
    rows = np.maximum(-(-first // TILE_ROWS) * TILE_ROWS, first + 1)
    return LANES * (panels * rows + LANES * panels * (panels - 1) // 2)


@helper()
def make_layout(length: int) -> Layout:
    panels = (length + LANES - 1) // LANES
    padding = panels * LANES - length
    offsets = np.empty(3 * length, np.int64)
    most = panels * (length // TILE_ROWS + 1)
    tiles = np.empty((3, most, 5), np.int64)
    size = count = 0
    for panel in range(panels):
        height = (panel + 1) * LANES - padding
        for c in range(max(height - LANES, 0), height):
            offsets[c] = offsets[2 * length - 1 - c] = size + (c + padding) % LANES
            offsets[2 * length + c] = c * LANES
        for top in range(0, height, TILE_ROWS):
            _set_tile(tiles[0, count], size + top * LANES, top * LANES, size + (top + 1) * LANES, top, height - 1 - top)
            bottom = height - top  # the gradients' tiles are counted from below, to keep their scalars in one panel
            out, steps = size + (bottom - TILE_ROWS + 1) * LANES, min(bottom, height - 1)
            _set_tile(tiles[1, count], out, offsets[bottom - 1] - TILE_ROWS + 1, size, 2 * length, steps)
            _set_tile(tiles[2, count], out, (length - bottom + TILE_ROWS - 1) * LANES, size, length, steps)
            count += 1
        size += LANES * max((height + TILE_ROWS - 1) // TILE_ROWS * TILE_ROWS, height + 1)

    places = np.empty((length * (length + 1) // 2, 2), np.uint32)
    element = 0
    for u in range(length):
        for c in range(u, length):
            places[element, 0] = offsets[c] + u * LANES
            places[element, 1] = offsets[length - 1 - u] + (length - 1 - c) * LANES
            element += 1
    return Layout(size, offsets[:length], offsets, tiles[0, :count], tiles[1, :count], tiles[2, :count], places)


@helper(allocates=False)
def _set_tile(tile: np.ndarray, out: int, scalars: int, vectors: int, first: int, steps: int) -> None:
    tile[0], tile[1], tile[2], tile[3], tile[4] = out, scalars, vectors, first, steps
