"""How a source span's triangle of target spans lies in memory, and its three products.

Target span (u, v) is element [u, v] of an upper-triangular matrix, of which the tiles that reach the triangle are
stored, column by column. Whatever else they hold is the semiring's zero. A gradient is held transposed, each tile in
its own place, which makes all three products plain ones. With u < k < v:

    multiply          out[u, v]     ⊕= left[u, k] ⊗ right[k, v]
    right_gradient    d_right[v, k] += d_out[v, u] · left[u, k]
    left_gradient     d_left[k, u]  += right[k, v] · d_out[v, u]

Both gradients leave rubbish outside the triangle.
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import address, advanced
from itgtorch.chart.backends.cpu.tiles import (
    ROOM_FOR_TWO,
    SIDE,
    TILE,
    add_diagonal_products,
    add_products,
    load_tile,
    prefetch_tile,
    store_tile,
)

# A job fills one tile of a product, or two neighbours in a row, whose sums then overlap in time. Its fields are the
# places of the two, those of the first left factor and of the two first right factors, the number of terms, and how far
# it is to the next tile of the left factor.
JOB_FIELDS = 7


class Jobs(NamedTuple):
    """Each product's jobs. Working out their places in its loops would take a tenth of the time."""

    multiply: np.ndarray
    right_gradient: np.ndarray
    left_gradient: np.ndarray


@helper(allocates=False, inline=True)
def tiles_a_side(m: Any) -> Any:
    return m // SIDE + 1


@helper(allocates=False, inline=True)
def matrix_size(m: Any) -> Any:
    return _tile_start(0, tiles_a_side(m))


@helper(allocates=False, inline=True)
def _tile_start(row: Any, column: Any) -> Any:
    return TILE // 2 * column * (column + 1) + TILE * row


@helper(allocates=False, inline=True)
def _of_row(i: int) -> int:
    return (i & -2) * SIDE + (i & 1)


@helper(allocates=False, inline=True)
def place(u: int, v: int) -> int:
    """Where target span (u, v) is in a matrix."""
    return _tile_start(0, v // SIDE) + v % SIDE * 2 + _of_row(u)


@helper(allocates=False, inline=True)
def gradient_place(u: int, v: int) -> int:
    return _tile_start(u // SIDE, v // SIDE) + u % SIDE * 2 + _of_row(v % SIDE)


@helper()
def make_jobs(m: int) -> Jobs:
    side, job = tiles_a_side(m), 0
    table = np.empty((3, side * (side + 1) // 2, JOB_FIELDS), np.int64)
    for row in range(side):
        for column in range(row, -1, -2 if ROOM_FOR_TWO else -1):
            before = max(column - 1, 0) if ROOM_FOR_TWO else column
            top = side - 1 - row  # the row of an upper triangle that is as long
            out = _tile_start(top, top + before), _tile_start(top, top + column)
            steps = min(m - SIDE * top, SIDE * (column + 1) - 1)
            _set(table[0, job], (*out, _tile_start(top, top), *out, steps, TILE * (top + 1)))
            out, steps = (_tile_start(before, row), _tile_start(column, row)), min(m, SIDE * (column + 1) - 1)
            factors = _tile_start(0, row), _tile_start(0, before), _tile_start(0, column)
            _set(table[1, job], (*out, *factors, steps, TILE))
            _set(table[2, job], (*out, _tile_start(row, row), *out, m + 1 - SIDE * row, TILE * (row + 1)))
            job += 1
    return Jobs(table[0, :job], table[1, :job], table[2, :job])


@helper(allocates=False, inline=True)
def _set(job: np.ndarray, fields: Any) -> None:
    for field in range(JOB_FIELDS):
        job[field] = fields[field]


@helper(allocates=False)
def multiply(semiring: Any, jobs: np.ndarray, out: Any, left: Any, right: Any, ahead: Any) -> None:
    _product(semiring, jobs, out, left, right, ahead, upper_left=True, upper_right=True)


@helper(allocates=False)
def right_gradient(semiring: Any, jobs: np.ndarray, d_right: Any, left: Any, d_out: Any, ahead: Any) -> None:
    _product(semiring, jobs, d_right, d_out, left, ahead, upper_left=False, upper_right=True)


@helper(allocates=False)
def left_gradient(semiring: Any, jobs: np.ndarray, d_left: Any, right: Any, d_out: Any, ahead: Any) -> None:
    _product(semiring, jobs, d_left, right, d_out, ahead, upper_left=True, upper_right=False)


@helper(allocates=False, inline=True)
def _product(
    semiring: Any, jobs: np.ndarray, out: Any, left: Any, right: Any, ahead: Any, upper_left: bool, upper_right: bool
) -> None:
    """Add the product of two triangles, each upper or lower, to `out`. Meanwhile prefetch the matrix `ahead`."""
    for index in range(len(jobs)):
        job = address(jobs, JOB_FIELDS * index)
        first, second = advanced(out, job[0]), advanced(out, job[1])
        both = ROOM_FOR_TWO and job[0] != job[1]
        at = _Term(advanced(left, job[2]), (advanced(right, job[3]), advanced(right, job[4])), job[5], job[6])
        prefetch_tile(advanced(ahead, job[1]))
        if both:
            prefetch_tile(advanced(ahead, job[0]))
            sums = load_tile(first), load_tile(second)
            if upper_left:
                sums = add_diagonal_products(semiring, sums, at.left, at.rights, at.steps)
                at = _next(at, upper_left, upper_right)
            while at.steps >= (SIDE if upper_right else 1):  # an upper factor has a tile more for the second
                sums = add_products(semiring, sums, at.left, at.rights, at.steps)
                at = _next(at, upper_left, upper_right)
            store_tile(first, sums[0])
            last = sums[1:]
        else:
            last = (load_tile(second),)
            if upper_left:
                last = add_diagonal_products(semiring, last, at.left, at.rights[1:], at.steps)
                at = _next(at, upper_left, upper_right)
        while at.steps > 0:
            last = add_products(semiring, last, at.left, at.rights[1:], at.steps)
            at = _next(at, upper_left, upper_right)
        store_tile(second, last[0])


class _Term(NamedTuple):
    """How far a job has come."""

    left: Any
    rights: tuple[Any, Any]
    steps: int
    stride: int


@helper(allocates=False, inline=True)
def _next(at: _Term, upper_left: bool, upper_right: bool) -> _Term:
    down = TILE if upper_right else at.stride
    rights = advanced(at.rights[0], down), advanced(at.rights[1], down)
    return _Term(advanced(at.left, at.stride), rights, at.steps - SIDE, at.stride + TILE * upper_left)
