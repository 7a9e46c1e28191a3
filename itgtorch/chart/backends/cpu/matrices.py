"""Where a pair's matrices lie in a thread's memory.

    header
    constants
    columns, of a matrix for each source word: strips and leaves, and the gradients of those, of the joins and of the
        other operands
    planes, of a matrix for each source span: operands, the joins' sums, and the gradients of the left operands

A plane holds the spans that end at one boundary side by side, by their starts, just as a column does. So in both, the
matrix of span (s, t) lies s steps after that of (0, t). A search needs nothing past the operands.

For a second derivative each matrix has two *components*, one after the other: its values, and their tangents.
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import address, advanced
from itgtorch.chart.backends.cpu.tiles import GROUP, filled_group, load_group, store_group
from itgtorch.chart.backends.cpu.triangles import matrix_size, place

# Each is the semiring's zero outside the triangle. Inside, every sum starts from FLOORS, and a mask is its one.
FLOORS, MASK, CONSTANTS = range(3)
HEADER_TERMS = 4  # the header has so many numbers for each term: see `mixtures`


class ChartLayout(NamedTuple):
    """How many of each thing a batch's charts have."""

    components: int
    terms: int  # the most in one mixture
    parts: int
    heights: int  # of the terminals, in source words
    strips: int  # for each source word: one for each profile and height
    leaves: int
    operands: int
    sums: int  # the planes that keep the joins' sums, or 0 if no outside pass can follow
    gradients: int  # the planes of the operands that are left children. A column is enough for any other's gradients.


class TiledChart(NamedTuple):
    """Pointers and numbers only, so that it is cheap to hand on. Matrices are named by their offsets in `cells`."""

    cells: Any
    n: int
    m: int
    size: int  # of one component of a matrix
    step: int  # from one matrix to the next
    columns: int  # where the first one starts
    planes: int
    plane_size: int
    layout: ChartLayout
    offsets: Any  # the header's integers
    stop: Any


@helper(allocates=False, inline=True)
def _header(layout: ChartLayout) -> int:
    return (HEADER_TERMS * layout.terms // GROUP + 2) * GROUP


@helper(allocates=False, inline=True)
def _column_count(layout: ChartLayout) -> int:
    return 2 * layout.strips + layout.leaves + layout.parts + layout.operands - layout.gradients


def chart_size(layout: ChartLayout, n: Any, m: Any) -> Any:
    """The numbers that a pair takes, as floats since a chart that is to be refused may pass 2^63."""
    planes = layout.operands + layout.sums + layout.gradients
    matrices = CONSTANTS + n * (_column_count(layout) + planes / 2 * (n + 1))
    return _header(layout) + layout.components * matrix_size(m) * matrices


@helper(allocates=False)
def new_chart(
    semiring: Any, memory: np.ndarray, offsets: np.ndarray, stop: np.ndarray, layout: ChartLayout, n: int, m: int
) -> TiledChart:
    cells, size = address(memory, 0), matrix_size(m)
    step = layout.components * size
    columns = _header(layout) + CONSTANTS * step
    planes = columns + _column_count(layout) * n * step
    places = size, step, columns, planes, n * (n + 1) // 2 * step
    chart = TiledChart(cells, n, m, *places, layout, address(offsets, 0), address(stop, 0))
    fill_matrices(chart, constant(chart, FLOORS), np.int64(CONSTANTS), semiring.zero)
    for v in range(1, m + 1):
        for u in range(v):
            cells[constant(chart, FLOORS) + place(u, v)] = semiring.floor
            cells[constant(chart, FLOORS) + step - size + place(u, v)] = semiring.floor
            cells[constant(chart, MASK) + place(u, v)] = semiring.one
    store_group(magnitude_sum(chart), filled_group(cells, 0.0))
    return chart


@helper(allocates=False, inline=True)
def magnitude_sum(chart: TiledChart) -> Any:
    """A group that adds up the magnitudes of the inside and outside values, for the bound on the error."""
    return advanced(chart.cells, constant(chart, 0) - GROUP)


@helper(allocates=False, inline=True)
def constant(chart: TiledChart, which: int) -> int:
    return chart.columns + (which - CONSTANTS) * chart.step


@helper(allocates=False, inline=True)
def in_column(chart: TiledChart, column: int, s: int) -> int:
    return chart.columns + (column * chart.n + s) * chart.step


@helper(allocates=False, inline=True)
def lower_columns(chart: TiledChart) -> int:
    """How many hold strips and leaves. As many more hold their gradients."""
    return chart.layout.strips + chart.layout.leaves


@helper(allocates=False, inline=True)
def in_plane(chart: TiledChart, plane: int, s: int, t: int) -> int:
    return chart.planes + ((t * (t - 1) >> 1) + s) * chart.step + plane * chart.plane_size


@helper(allocates=False, inline=True)
def part_at(chart: TiledChart, part: int, s: int, t: int) -> int:
    """A join's sum over the splits of span (s, t), or a leaf there."""
    if part >= chart.layout.parts - chart.layout.leaves:
        return in_column(chart, lower_columns(chart) + part - chart.layout.parts, s)
    if part < chart.layout.sums:
        return in_plane(chart, chart.layout.operands + part, s, t)
    return part_gradient_at(chart, part, 0)  # a search keeps no sums, so one matrix serves each span in turn


@helper(allocates=False, inline=True)
def part_gradient_at(chart: TiledChart, part: int, s: int) -> int:
    """Those of the leaves end the lower columns' gradients, and those of the joins follow."""
    joins = chart.layout.parts - chart.layout.leaves
    return in_column(chart, 2 * lower_columns(chart) + (part if part < joins else part - chart.layout.parts), s)


@helper(allocates=False, inline=True)
def gradient_at(chart: TiledChart, plane: int, s: int, t: int) -> int:
    """`plane` is the operand's entry in `gradient_planes`."""
    if plane < 0:
        return in_column(chart, 2 * lower_columns(chart) + chart.layout.parts - chart.layout.leaves + ~plane, s)
    return in_plane(chart, chart.layout.operands + chart.layout.sums + plane, s, t)


@helper(allocates=False, inline=True)
def fill_matrices(chart: TiledChart, first: int, count: int, value: float) -> None:
    group = filled_group(chart.cells, value)
    for at in range(first, first + count * chart.step, GROUP):
        store_group(advanced(chart.cells, at), group)


@helper(allocates=False, inline=True)
def start_sum(chart: TiledChart, matrix: int) -> None:
    for at in range(0, chart.step, GROUP):
        store_group(advanced(chart.cells, matrix + at), load_group(advanced(chart.cells, constant(chart, FLOORS) + at)))
