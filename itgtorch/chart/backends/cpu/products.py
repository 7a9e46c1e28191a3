"""A triangle's products within one triple of blocks, as unrolled Numba intrinsics that keep their sums in registers.

`triangles` has the layout. A tile is one vector, so the product of two tiles is four multiply-adds, each of a column
that is repeated across the vector and a row that is repeated down it. A *block* is a square of tiles. All three
products visit the triples of tiles u ≤ k ≤ v, and each sums over one of those indices.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from itgtorch._numba.simd import CACHE_LINE, LANES, build_multiply_add, vector_at
from itgtorch.chart.backends.cpu.tiles import SIDE

# Numba keys its cache on the CPU's features.
HAS_WIDE_VECTORS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
# Tiles a side in a block, by the bits of a float: as many as leave a block's sums in the registers.
BLOCK_SIDES = {32: 5, 64: 3} if HAS_WIDE_VECTORS else {32: 2, 64: 2}

# A *job* is a triple of blocks. Its fields are its shape, where the three blocks start in their matrices, and LANES
# times the numbers of the first tiles of k and of v, by which the columns of tiles lie further apart there.
SHAPE, LEFT_BLOCK, RIGHT_BLOCK, PARENT_BLOCK, K_STRIDE, V_STRIDE, JOB_FIELDS = range(7)
# A shape is the sum of these flags, and of WIDER for each tile of v after the first. Only the last block is narrow.
K_WITH_V, U_WITH_K, WIDER = 1, 2, 4

U, K, V = range(3)
_INDEX = ir.IntType(64)


@intrinsic
def block_side(_: Any, cells: Any) -> Any:
    return types.int64(cells), lambda *_: _INDEX(BLOCK_SIDES[cells.dtype.bitwidth])


class _Block:
    """Builds the instructions that read one block of a matrix. Each tile is loaded once."""

    def __init__(self, builder: Any, start: Any, stride: Any, is_diagonal: bool) -> None:
        self.builder, self.start, self.stride, self.is_diagonal = builder, start, stride, is_diagonal
        self.element, self.tile = start.type.pointee, cache(self._tile)

    def pointer(self, row: int, column: int, lane: int = 0) -> Any:
        first = self.builder.gep(self.start, [self.builder.mul(self.stride, _INDEX(column))])
        return self.builder.gep(first, [_INDEX(LANES * (column * (column + 1) // 2 + row) + lane)])

    def vector(self, row: int, column: int) -> Any:
        return vector_at(self.builder, self.pointer(row, column), _INDEX(0))

    def _tile(self, row: int, column: int) -> Any:
        if self.is_diagonal and row > column:  # only the gradients read there, and their zero is 0
            return ir.Constant(ir.VectorType(self.element, LANES), None)
        return self.builder.load(self.vector(row, column), align=4)

    def prefetch(self, row: int, column: int) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        to_read_soon, item_bytes = [flag(0), flag(3), flag(1)], 4 if self.element == ir.FloatType() else 8
        for lane in range(0, LANES, CACHE_LINE // item_bytes):
            self.builder.call(prefetch, [self.builder.bitcast(self.pointer(row, column, lane), byte), *to_read_soon])

    def _shuffled(self, first: Any, second: Any, lane: Callable[[int, int], int]) -> Any:
        """The tile whose element [i, j] is lane(i, j) of two vectors."""
        lanes = [lane(i, j) for i in range(SIDE) for j in range(SIDE)]
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))

    def column(self, row: int, column: int, step: int) -> Any:
        """Column `step` of a tile, in all four columns."""
        tile = self.tile(row, column)
        return self._shuffled(tile, tile, lambda i, _: SIDE * i + step)

    def row(self, row: int, column: int, step: int) -> Any:
        """Row `step` from the top of a tile, in all four rows."""
        kind = ir.VectorType(self.element, SIDE).as_pointer()
        values = self.builder.load(self.builder.bitcast(self.pointer(row, column, SIDE * step), kind), align=4)
        return self._shuffled(values, values, lambda _, j: j)

    def lower_column(self, row: int, column: int, step: int) -> Any:
        """Column `step` of the tile that starts one row lower, in all four rows."""
        return self._shuffled(self.tile(row, column), self.tile(row + 1, column), lambda _, j: SIDE * (j + 1) + step)

    def earlier_row(self, row: int, column: int, step: int) -> Any:
        """Row `step` of the tile that starts one column earlier, in all four columns."""
        tiles = self.tile(row, column), self.tile(row, column - 1)
        return self._shuffled(*tiles, lambda i, _: SIDE * step + (i - 1 if i else LANES + SIDE - 1))


def _terms(summed: int, shape: int, side: int) -> Iterator[tuple[int, int, int, int]]:
    """A job's multiply-adds as (u, k, v, step), less those that would meet only the zeros under a diagonal."""
    width, u_with_k, k_with_v = shape // WIDER + 1, shape & U_WITH_K, shape & K_WITH_V
    depth = width if k_with_v else side
    box = product(range(depth if u_with_k else side), range(depth), range(width))
    triples = [(u, k, v) for u, k, v in box if not (u_with_k and u > k) and not (k_with_v and k > v)]
    for index, step in product(range(side), range(SIDE)):
        for u, k, v in (triple for triple in triples if triple[summed] == index):
            on_diagonal = (u_with_k and u == k) if summed == U else (k_with_v and k == v)
            if not on_diagonal or step != (0 if summed == V else SIDE - 1):
                yield u, k, v, step


def _build_job(builder: Any, semiring: Any, summed: int, shape: int, side: int, blocks: list[_Block]) -> None:
    """The left child's column j ends at the boundary where the right child's row j + 1 starts, hence the shifts."""
    left, right, parent, ahead = blocks
    once = cache(lambda make, *place: make(*place))

    def factors(u: int, k: int, v: int, step: int) -> tuple[Any, Any]:
        if summed == K:
            return once(left.column, u, k, step), once(right.row, k, v, step + 1)
        if summed == V:
            return once(parent.column, u, v, step), once(right.lower_column, k, v, step)
        return once(left.earlier_row, u, k, step), once(parent.row, u, v, step)

    out, terms = (right, parent, left)[summed], list(_terms(summed, shape, side))
    places = [(*term[:summed], *term[summed + 1 : -1]) for term in terms]
    last_term = dict(zip(places, terms, strict=True))
    sums: dict[tuple[int, ...], Any] = {}
    for term, place in zip(terms, places, strict=True):
        total = sums[place] if place in sums else out.tile(*place)
        sums[place] = build_multiply_add(builder, semiring, *factors(*term), total)
        u, k, v, step = term
        if shape & K_WITH_V and k == v and step == 1:  # which comes once for each tile of the matrix
            ahead.prefetch(u, v)
        if last_term[place] == term:
            builder.store(sums[place], out.vector(*place), align=4)


def _job_over(summed: int) -> Any:
    @intrinsic
    def run_job(_: Any, semiring: Any, job: Any, left: Any, right: Any, parent: Any, ahead: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            fields = [builder.load(builder.gep(arguments[1], [_INDEX(field)])) for field in range(JOB_FIELDS)]
            matrices = zip(arguments[2:], (LEFT_BLOCK, RIGHT_BLOCK, PARENT_BLOCK, PARENT_BLOCK), strict=True)
            starts = [builder.gep(matrix, [fields[field]]) for matrix, field in matrices]
            strides = fields[K_STRIDE], fields[V_STRIDE], fields[V_STRIDE], fields[V_STRIDE]
            side, end = BLOCK_SIDES[parent.dtype.bitwidth], builder.append_basic_block()
            switch = builder.switch(fields[SHAPE], end)
            for shape in range(WIDER * side):
                switch.add_case(_INDEX(shape), case := builder.append_basic_block())
                builder.position_at_end(case)
                diagonals = [shape & flags == flags for flags in (U_WITH_K, K_WITH_V, *[U_WITH_K | K_WITH_V] * 2)]
                blocks = [_Block(builder, *each) for each in zip(starts, strides, diagonals, strict=True)]
                _build_job(builder, semiring, summed, shape, side, blocks)
                builder.branch(end)
            builder.position_at_end(end)

        return types.void(semiring, job, left, right, parent, ahead), build

    return run_job


# Each takes (semiring, job, left, right, parent, ahead), adds to one of the first three, and prefetches the fourth.
add_to_right, add_to_parent, add_to_left = map(_job_over, (U, K, V))
