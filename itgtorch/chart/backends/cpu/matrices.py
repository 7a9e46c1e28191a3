"""Where a pair's matrices lie in a thread's memory, and the weighted sums of them that both passes are made of.

    | terms | sum | 2 masks | parts | strips, leaves | their gradients | others' | operands | joins' sums | gradients |
                                     | columns: a matrix for each source word     | planes: one for each source span   |

The search needs nothing past the operands. For a second derivative each matrix has two *components*, one after the
other: its values, and their tangents. A weight's tangent is the weight times its *rate*.
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, address, advanced, splat, store
from itgtorch.chart.backends.cpu.tiles import (
    TILE,
    filled_tile,
    load_tile,
    magnitudes,
    multiply_add_tiles,
    store_tile,
    tile_sum,
    transposed,
)
from itgtorch.chart.backends.cpu.triangles import gradient_place, matrix_size, place

MASK, GRADIENT_MASK, PARTS = range(3)  # a mask is the semiring's one inside the triangle, and its zero outside


class ChartLayout(NamedTuple):
    """How many of each thing a batch's charts have."""

    components: int
    terms: int  # the most in one weighted sum
    parts: int
    heights: int  # of the terminals, in source words
    strips: int  # for each source word: one for each profile and height
    leaves: int
    operands: int
    sums: int  # the planes that keep the joins' sums, or 0 if no outside pass can follow
    gradients: int


class TiledChart(NamedTuple):
    """Pointers and numbers only, so that it is cheap to hand on. Matrices are named by their offsets in `cells`."""

    cells: Any
    n: int
    m: int
    size: int  # of one component of a matrix
    layout: ChartLayout
    offsets: Any  # of the terms that wait for `add_up`; their weights and tangents are at the start of `cells`
    stop: Any


@helper(allocates=False, inline=True)
def _header(layout: ChartLayout) -> int:
    return (2 * layout.terms // TILE + 2) * TILE


def chart_size(layout: ChartLayout, n: Any, m: Any) -> Any:
    """The numbers that a pair takes, as floats since a chart that is to be refused may pass 2^63."""
    columns, planes = (
        2 * (layout.strips + layout.leaves) + layout.operands,
        layout.operands + layout.sums + layout.gradients,
    )
    return _header(layout) + layout.components * matrix_size(m) * (
        PARTS + layout.parts + n * (columns + planes / 2 * (n + 1))
    )


@helper(allocates=False)
def new_chart(
    semiring: Any, memory: np.ndarray, offsets: np.ndarray, stop: np.ndarray, layout: ChartLayout, n: int, m: int
) -> TiledChart:
    chart = TiledChart(address(memory, 0), n, m, matrix_size(m), layout, address(offsets, 0), address(stop, 0))
    fill_matrices(chart, scratch(chart, MASK), np.int64(PARTS), semiring.zero)
    for v in range(1, m + 1):
        for u in range(v):
            chart.cells[scratch(chart, MASK) + place(u, v)] = semiring.one
            chart.cells[scratch(chart, GRADIENT_MASK) + gradient_place(u, v)] = semiring.one
    store_tile(magnitude_sum(chart), filled_tile(chart.cells, 0.0))
    return chart


@helper(allocates=False, inline=True)
def magnitude_sum(chart: TiledChart) -> Any:
    """A tile that adds up the size of every value and gradient, for `probability`'s proof."""
    return advanced(chart.cells, _header(chart.layout) - TILE)


@helper(allocates=False, inline=True)
def scratch(chart: TiledChart, index: int) -> int:
    return _header(chart.layout) + index * chart.layout.components * chart.size


@helper(allocates=False, inline=True)
def in_column(chart: TiledChart, column: int, s: int) -> int:
    return scratch(chart, PARTS + chart.layout.parts + column * chart.n + s)


@helper(allocates=False, inline=True)
def lower_columns(chart: TiledChart) -> int:
    """How many hold strips and leaves. As many more hold their gradients, which are laid out as values are."""
    return chart.layout.strips + chart.layout.leaves


@helper(allocates=False, inline=True)
def in_plane(chart: TiledChart, plane: int, s: int, t: int) -> int:
    n, columns = chart.n, 2 * lower_columns(chart) + chart.layout.operands
    return in_column(chart, columns, plane * (n * (n + 1) >> 1) + (t * (t - 1) >> 1) + s)


@helper(allocates=False, inline=True)
def part_at(chart: TiledChart, part: int, s: int, t: int) -> int:
    """A join's sum over the splits of span (s, t), or a leaf there."""
    if part >= chart.layout.parts - chart.layout.leaves:
        return in_column(chart, lower_columns(chart) + part - chart.layout.parts, s)
    if part < chart.layout.sums:
        return in_plane(chart, chart.layout.operands + part, s, t)
    return scratch(chart, PARTS + part)


@helper(allocates=False, inline=True)
def gradient_at(chart: TiledChart, operand: int, plane: int, s: int, t: int) -> int:
    """`plane` is the operand's entry in `gradient_planes`."""
    if plane < 0:
        return in_column(chart, 2 * lower_columns(chart) + operand, s)
    return in_plane(chart, chart.layout.operands + chart.layout.sums + plane, s, t)


@helper(allocates=False, inline=True)
def fill_matrices(chart: TiledChart, first: int, count: int, value: float) -> None:
    vector = splat(chart.cells, value)
    for at in range(first, first + count * chart.layout.components * chart.size, LANES):
        store(chart.cells, at, vector)


@helper(allocates=False, inline=True)
def set_term(chart: TiledChart, term: int, matrix: int, weight: float, rate: float) -> None:
    chart.offsets[term], chart.cells[2 * term], chart.cells[2 * term + 1] = matrix, weight, weight * rate


@helper(allocates=False, inline=True)
def add_up(semiring: Any, chart: TiledChart, out: int, terms: int, mask: int) -> None:
    """Set the matrix `out` to the floor plus the first so many terms, inside the matrix `mask`.

    In probabilities, it also adds the sizes of the terms and of their sum to `magnitude_sum`.
    """
    for component in range(chart.layout.components):
        _add_up(
            semiring,
            chart.cells,
            chart.offsets,
            chart.size,
            out,
            terms,
            mask,
            component * chart.size,
            magnitude_sum(chart),
        )


@helper(allocates=False)
def _add_up(
    semiring: Any, cells: Any, offsets: Any, size: int, out: int, terms: int, mask: int, component: int, sizes: Any
) -> None:
    one, zero, is_sum = filled_tile(cells, 1.0), filled_tile(cells, semiring.zero), semiring.zero == 0
    for tile in range(0, size, TILE):
        total, own = filled_tile(cells, semiring.floor), zero
        for term in range(terms):
            values = load_tile(advanced(cells, offsets[term] + component + tile))
            total = multiply_add_tiles(semiring, filled_tile(cells, cells[2 * term]), values, total)
            if is_sum:
                own = multiply_add_tiles(semiring, one, magnitudes(values), own)
        for term in range(terms if component else 0):
            values = load_tile(advanced(cells, offsets[term] + tile))
            total = multiply_add_tiles(semiring, filled_tile(cells, cells[2 * term + 1]), values, total)
        kept = load_tile(advanced(cells, mask + tile))
        store_tile(advanced(cells, out + component + tile), multiply_add_tiles(semiring, kept, total, zero))
        if is_sum:
            own = multiply_add_tiles(semiring, one, magnitudes(total), own)
            store_tile(sizes, multiply_add_tiles(semiring, kept, own, load_tile(sizes)))


@helper(allocates=False, inline=True)
def add_magnitudes(semiring: Any, chart: TiledChart, matrix: int) -> None:
    """Add the sizes of a matrix that is laid out as values are to `magnitude_sum`."""
    cells, mask, sizes = chart.cells, scratch(chart, MASK), load_tile(magnitude_sum(chart))
    for component in range(matrix, matrix + chart.layout.components * chart.size, chart.size):
        for tile in range(0, chart.size, TILE):
            values = magnitudes(load_tile(advanced(cells, component + tile)))
            sizes = multiply_add_tiles(semiring, load_tile(advanced(cells, mask + tile)), values, sizes)
    store_tile(magnitude_sum(chart), sizes)


@helper(allocates=False, inline=True)
def add_transposed(semiring: Any, chart: TiledChart, gradient: int, out: int) -> None:
    """Add a gradient to one that is laid out as values are."""
    cells = chart.cells
    for tile in range(0, chart.layout.components * chart.size, TILE):
        turned, below = transposed(load_tile(advanced(cells, gradient + tile))), advanced(cells, out + tile)
        store_tile(below, multiply_add_tiles(semiring, filled_tile(cells, 1.0), turned, load_tile(below)))


@helper(allocates=False, inline=True)
def pass_down(
    semiring: Any, chart: TiledChart, gradient: int, values: int, out: int, weight: float, rate: float
) -> tuple[float, float]:
    """Add `gradient` times `weight` to `out`. Returns weight · Σ gradient · values, and its tangent."""
    cells, size, tangent = chart.cells, chart.size, 0.0
    mass = _pass_down(semiring, cells, size, gradient, values, out, weight)
    if chart.layout.components > 1:
        tangent = rate * mass + _pass_down(semiring, cells, size, gradient + size, values, out + size, weight)
        tangent += _pass_down(semiring, cells, size, gradient, values + size, out + size, weight * rate)
    return weight * mass, weight * tangent


@helper(allocates=False)
def _pass_down(semiring: Any, cells: Any, size: int, gradient: int, values: int, out: int, weight: float) -> float:
    total, weights = filled_tile(cells, semiring.floor), filled_tile(cells, weight)
    for tile in range(0, size, TILE):
        above, below = load_tile(advanced(cells, gradient + tile)), advanced(cells, out + tile)
        total = multiply_add_tiles(semiring, above, load_tile(advanced(cells, values + tile)), total)
        store_tile(below, multiply_add_tiles(semiring, weights, above, load_tile(below)))
    return tile_sum(total) - TILE * semiring.floor


@helper(allocates=False)
def _dot(semiring: Any, gradient: Any, values: Any, size: int) -> float:
    total = filled_tile(values, semiring.floor)  # a sum that underflows is slow
    for tile in range(0, size, TILE):
        turned = transposed(load_tile(advanced(gradient, tile)))
        total = multiply_add_tiles(semiring, turned, load_tile(advanced(values, tile)), total)
    return tile_sum(total) - TILE * semiring.floor


@helper(allocates=False, inline=True)
def mass_of(semiring: Any, chart: TiledChart, gradient: int, values: int) -> tuple[float, float]:
    """Σ gradient · values, and its tangent."""
    first, second, size = advanced(chart.cells, gradient), advanced(chart.cells, values), chart.size
    mass, tangent = _dot(semiring, first, second, size), 0.0
    if chart.layout.components > 1:
        tangent = _dot(semiring, advanced(first, size), second, size) + _dot(
            semiring, first, advanced(second, size), size
        )
    return mass, tangent
