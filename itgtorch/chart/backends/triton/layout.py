"""What the Triton kernels share: where things lie in memory, and the scores of a rule, a leaf and a root.

Each pair's chart has the pair's own size, so padding costs neither memory nor work. The charts lie end to end:

    chart    | pair 0 | pair 1 | ...                        `pairs[b]` is (n, m, the tiles before its chart)
    pair     | span (0,1) | (0,2) | (1,2) | (0,3) | ...     span (s, t) is number t (t - 1) / 2 + s
    span     | operands | parts | the parts' gradients |    a matrix for each; gradients only for an outside pass
    matrix   | tile (0,0) | (0,1) | (1,1) | (0,2) | ...     the 16 × 16 tiles that reach the triangle of cells u < v
    table    | TableSizes | parts | members | roots | shapes[shape, 2] |     as in `schedule.table`

A tile holds the semiring's zero outside that triangle, so it is read and written whole.
Every offset into the chart is an int64, and neither a length nor the grammar is a compile-time constant.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

from collections import namedtuple

import triton
import triton.language as tl

from itgtorch.chart.schedule import table as columns

MINUS_INF = tl.constexpr(float("-inf"))
TILE = tl.constexpr(16)
CELLS = tl.constexpr(TILE.value**2)

LEFT, RIGHT, INVERTED = map(tl.constexpr, (columns.LEFT, columns.RIGHT, columns.INVERTED))
ORIGIN, MARKED, PART_COLUMNS = map(tl.constexpr, (columns.ORIGIN, columns.MARKED, columns.PART_COLUMNS))
OPENING_LEAF, OPERAND, CLOSING_LEAF = map(tl.constexpr, (columns.OPENING_LEAF, columns.OPERAND, columns.CLOSING_LEAF))
MARKED_ROOT, ROOT_COLUMNS = map(tl.constexpr, (columns.MARKED_ROOT, columns.ROOT_COLUMNS))

# A program's `partial_sums`: its share of Z and of Z's tangent, and the magnitudes of its inside and outside values.
TOTAL, TANGENT, INSIDE_SIZE, OUTSIDE_SIZE, PARTIAL_SUMS = map(tl.constexpr, range(5))
# A pair's `summary`. FACTOR is 1 / Z, and SENSITIVITY is those magnitudes over Z.
SAFE_TOTAL, IS_SAFE, LOG_PARTITION, FACTOR, MEAN_RATE, SENSITIVITY, SUMMARY = map(tl.constexpr, range(7))

# S shapes of terminal and N × M words, with the padding. Befores and afters are the sizes of `ways`. A rule's scores
# have `source_spans` × `target_spans` places, each 1 if they do not vary. `copies` is 2 where rates follow the scores.
TableSizes = namedtuple(
    "TableSizes",
    "S N M joins parts operands roots planes source_before source_after target_before target_after "
    "origins source_spans target_spans copies",
)
# One pair: its lengths, and pointers to its own share of the arguments and to the sections of `table`.
View = namedtuple("View", "sizes n m chart terminals source_runs target_runs rules ways parts members roots shapes")


@triton.jit
def sizes_in(table):
    return TableSizes(
        tl.load(table), tl.load(table + 1), tl.load(table + 2), tl.load(table + 3),
        tl.load(table + 4), tl.load(table + 5), tl.load(table + 6), tl.load(table + 7),
        tl.load(table + 8), tl.load(table + 9), tl.load(table + 10), tl.load(table + 11),
        tl.load(table + 12), tl.load(table + 13), tl.load(table + 14), tl.load(table + 15),
    )  # fmt: skip


@triton.jit
def view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs):
    members = table + 16 + sizes.parts * PART_COLUMNS
    roots = members + sizes.operands * sizes.parts
    return View(
        sizes,
        tl.load(pairs + 3 * b).to(tl.int32),
        tl.load(pairs + 3 * b + 1).to(tl.int32),
        chart + tl.load(pairs + 3 * b + 2) * CELLS,
        terminals + b * sizes.copies * sizes.S * sizes.N * sizes.M,
        source_runs + b * (sizes.N + 1) * (sizes.N + 1),
        target_runs + b * (sizes.M + 1) * (sizes.M + 1),
        rules + b * sizes.copies * sizes.origins * sizes.source_spans * sizes.target_spans,
        ways,
        table + 16,
        members,
        roots,
        roots + sizes.roots * ROOT_COLUMNS,
    )


@triton.jit
def tile_start(row, column):
    return ((column * (column + 1) >> 1) + row) * CELLS


@triton.jit
def matrix(view, plane, s, t):
    side = (view.m >> 4) + 1
    number = ((t * (t - 1) >> 1) + s) * view.sizes.planes + plane
    return view.chart + number.to(tl.int64) * (side * (side + 1) >> 1) * CELLS


@triton.jit
def cell(u, v):
    """Where target span (u, v) is in a matrix."""
    return tile_start(u >> 4, v >> 4) + (u & 15) * TILE + (v & 15)


@triton.jit
def tile_cells(TRANSPOSED: tl.constexpr):
    rows, columns = tl.arange(0, TILE)[:, None], tl.arange(0, TILE)[None, :]
    return columns * TILE + rows if TRANSPOSED else rows * TILE + columns


@triton.jit
def of_part(view, part, COLUMN: tl.constexpr):
    return tl.load(view.parts + part * PART_COLUMNS + COLUMN)


@triton.jit
def rule_place(view, origin, s, t, u, v):
    """Where the score of a join at a box is in `view.rules`. Its rate is `origins` joins further on."""
    sizes = view.sizes
    source = origin.to(tl.int64) * sizes.source_spans + tl.where(sizes.source_spans > 1, s * (sizes.N + 1) + t, 0)
    return source * sizes.target_spans + tl.where(sizes.target_spans > 1, u * (sizes.M + 1) + v, 0)


@triton.jit
def _slack(index, size):
    """Negative for an index out of range."""
    return tl.minimum(index, size - 1 - index)


@triton.jit
def log_ways(view, leaf, source_before, source_after, target_before, target_after, real):
    """Of the number of ways in which a leaf takes in so many nulls."""
    sizes = view.sizes
    source = tl.minimum(_slack(source_before, sizes.source_before), _slack(source_after, sizes.source_after))
    target = tl.minimum(_slack(target_before, sizes.target_before), _slack(target_after, sizes.target_after))
    place = (leaf * sizes.source_before + source_before) * sizes.source_after + source_after
    place = (place * sizes.target_before + target_before) * sizes.target_after + target_after
    return tl.load(view.ways + place, real & (tl.minimum(source, target) >= 0), MINUS_INF)


@triton.jit
def root_ways(view, root, s, t, u, v, real):
    """As `log_ways`, for the nulls around a root's operand over this box."""
    row, none = view.roots + root * ROOT_COLUMNS, 0 * s
    opening = log_ways(view, tl.load(row + OPENING_LEAF), none, s, none, u, real)
    return opening + log_ways(view, tl.load(row + CLOSING_LEAF), view.n - t, none, view.m - v, none, real)


@triton.jit
def nulls_around(runs, words, start, inner_start, inner_end, end, real):
    """The score of leaving unaligned the words of one side that are in a span, but not in a span inside it."""
    runs, real = tl.broadcast(runs, real)
    before = tl.load(runs + start * (words + 1) + inner_start, real, 0)
    return before + tl.load(runs + inner_end * (words + 1) + end, real, 0)


@triton.jit
def nulls_between(view, s, t, u, v, i, end, j, stop, real):
    source = nulls_around(view.source_runs, view.sizes.N, s, i, end, t, real)
    return source + nulls_around(view.target_runs, view.sizes.M, u, j, stop, v, real)
