"""How a source span's triangle of target spans lies in memory, and its three products.

Target span (u, v) is element [u, v - 1] of an upper-triangular matrix with a row and a column for each word. The tiles
that reach the triangle are stored, column by column. Whatever else they hold is the semiring's zero. With u < k < v:

    multiply          parent(u, v)  ⊕= left(u, k) ⊗ right(k, v)
    right_gradient    d_right(k, v) += left(u, k) · d_parent(u, v)
    left_gradient     d_left(u, k)  += d_parent(u, v) · right(k, v)

Both gradients leave rubbish outside the triangle.
"""

from typing import Any

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, address
from itgtorch.chart.backends.cpu.products import (
    JOB_FIELDS,
    K_WITH_V,
    U_WITH_K,
    WIDER,
    add_to_left,
    add_to_parent,
    add_to_right,
    block_side,
)
from itgtorch.chart.backends.cpu.tiles import GROUP, SIDE


@helper(allocates=False, inline=True)
def _tiles_a_side(m: Any) -> Any:
    return (m + SIDE - 1) // SIDE


@helper(allocates=False, inline=True)
def _tile_start(row: Any, column: Any) -> Any:
    return LANES // 2 * column * (column + 1) + LANES * row


@helper(allocates=False, inline=True)
def matrix_size(m: Any) -> Any:
    """In whole groups, and at least one."""
    return (_tile_start(0, _tiles_a_side(m + (m == 0))) + GROUP - 1) // GROUP * GROUP


@helper(allocates=False, inline=True)
def place(u: int, v: int) -> int:
    """Where target span (u, v) is in a matrix."""
    return _tile_start(0, (v - 1) // SIDE) + SIDE * u + (v - 1) % SIDE


@helper()
def make_jobs(cells: Any, m: int) -> np.ndarray:
    """The triples of blocks in a product, as `products` reads them for a chart that lies at `cells`."""
    side, block, count = _tiles_a_side(m), block_side(cells), 0
    blocks = (side + block - 1) // block
    jobs = np.empty((blocks * (blocks + 1) * (blocks + 2) // 6, JOB_FIELDS), np.int64)
    for v in range(0, side, block):
        for k in range(0, v + 1, block):
            for u in range(0, k + 1, block):
                shape = WIDER * (min(side - v, block) - 1) + U_WITH_K * (u == k) + K_WITH_V * (k == v)
                fields = shape, _tile_start(u, k), _tile_start(k, v), _tile_start(u, v), LANES * k, LANES * v
                for field in range(JOB_FIELDS):
                    jobs[count, field] = fields[field]
                count += 1
    return jobs


# Each prefetches the matrix `ahead` while it works.


@helper(allocates=False, inline=True)
def multiply(semiring: Any, jobs: np.ndarray, left: Any, right: Any, parent: Any, ahead: Any) -> None:
    for job in range(len(jobs)):
        add_to_parent(semiring, address(jobs, JOB_FIELDS * job), left, right, parent, ahead)


@helper(allocates=False, inline=True)
def right_gradient(semiring: Any, jobs: np.ndarray, left: Any, d_right: Any, d_parent: Any, ahead: Any) -> None:
    for job in range(len(jobs)):
        add_to_right(semiring, address(jobs, JOB_FIELDS * job), left, d_right, d_parent, ahead)


@helper(allocates=False, inline=True)
def left_gradient(semiring: Any, jobs: np.ndarray, d_left: Any, right: Any, d_parent: Any, ahead: Any) -> None:
    for job in range(len(jobs)):
        add_to_left(semiring, address(jobs, JOB_FIELDS * job), d_left, right, d_parent, ahead)
