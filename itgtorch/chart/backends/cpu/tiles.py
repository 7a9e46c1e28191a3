"""An 8 × 8 tile of a matrix in registers, as Numba intrinsics.

A tile is four vectors. Each holds two rows, interleaved, so element [i, j] is at 16 (i // 2) + 2 j + i % 2.
A vector of 2 × 8 wastes less on a triangle than one of 1 × 16, and a product still needs no arithmetic but its
multiply-adds: x86 can repeat two neighbouring numbers, or each second one, as it loads them.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from itgtorch._numba.simd import CACHE_LINE, LANES, Vector, build_multiply_add, build_splat, vector_at

SIDE = LANES // 2
ROW_PAIRS = SIDE // 2
TILE = SIDE * SIDE
# Whether two tiles of sums fit in the registers. Numba keys its cache on these features.
ROOM_FOR_TWO = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]

_INDEX = ir.IntType(64)


def _shuffled(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes)))


def _row_pairs(builder: Any, tile: Any) -> list[Any]:
    return [vector_at(builder, tile, _INDEX(pair * LANES)) for pair in range(ROW_PAIRS)]


@intrinsic
def load_tile(_: Any, pointer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [builder.load(rows, align=4) for rows in _row_pairs(builder, *arguments)])

    return types.UniTuple(Vector(pointer.dtype), ROW_PAIRS)(pointer), build


@intrinsic
def store_tile(_: Any, pointer: Any, tile: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for pair, rows in enumerate(_row_pairs(builder, arguments[0])):
            builder.store(builder.extract_value(arguments[1], pair), rows, align=4)

    return types.void(pointer, tile), build


@intrinsic
def filled_tile(_: Any, like: Any, value: Any) -> Any:
    """`value` everywhere, with the precision of the pointer `like`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [build_splat(builder, arguments[1])] * ROW_PAIRS)

    return types.UniTuple(Vector(like.dtype), ROW_PAIRS)(like, like.dtype), build


@intrinsic
def multiply_add_tiles(_: Any, semiring: Any, x: Any, y: Any, total: Any) -> Any:
    """x ⊗ y ⊕ total, element by element."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiles = (cgutils.unpack_tuple(builder, tile) for tile in arguments[1:])
        rows = [build_multiply_add(builder, semiring, *each) for each in zip(*tiles, strict=True)]
        return cgutils.pack_array(builder, rows)

    return total(semiring, total, total, total), build


@intrinsic
def magnitudes(_: Any, tile: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        kind, name = ir.FunctionType(rows[0].type, [rows[0].type]), f"llvm.fabs.v{LANES}f{tile.dtype.dtype.bitwidth}"
        absolute = cgutils.get_or_insert_function(builder.module, kind, name)
        return cgutils.pack_array(builder, [builder.call(absolute, [each]) for each in rows])

    return tile(tile), build


@intrinsic
def tile_sum(_: Any, tile: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        total, half = builder.fadd(builder.fadd(*rows[:2]), builder.fadd(*rows[2:])), LANES // 2
        while half:
            total = builder.fadd(total, _shuffled(builder, total, total, (lane ^ half for lane in range(LANES))))
            half //= 2
        return context.cast(builder, builder.extract_element(total, _INDEX(0)), tile.dtype.dtype, types.float64)

    return types.float64(tile), build


@intrinsic
def transposed(_: Any, tile: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        result = []
        for left in (0, SIDE):  # four columns of the upper four rows, and of the lower, and then two of all eight
            lanes = [*range(left, left + SIDE), *range(LANES + left, LANES + left + SIDE)]
            upper, lower = _shuffled(builder, rows[0], rows[1], lanes), _shuffled(builder, rows[2], rows[3], lanes)
            for first in (0, 2):
                places = (SIDE * (i // 2) + 2 * j + i % 2 for i in range(SIDE) for j in (first, first + 1))
                result.append(_shuffled(builder, upper, lower, places))
        return cgutils.pack_array(builder, result)

    return tile(tile), build


def _products(upper_left: bool) -> Any:
    @intrinsic
    def product(_: Any, semiring: Any, totals: Any, left: Any, rights: Any, steps: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            tiles = [cgutils.unpack_tuple(builder, tile) for tile in cgutils.unpack_tuple(builder, arguments[1])]
            sums = [[cgutils.alloca_once_value(builder, rows) for rows in tile] for tile in tiles]
            end = builder.append_basic_block()
            for k in range(int(upper_left), SIDE):
                if k % 2 == 0 or k == SIDE - 1:
                    step = builder.append_basic_block()
                    builder.cbranch(builder.icmp_signed(">", arguments[4], _INDEX(k)), step, end)
                    builder.position_at_end(step)
                rows = [_repeat_row(builder, right, k) for right in cgutils.unpack_tuple(builder, arguments[3])]
                for pair in range((k + 1) // 2 if upper_left else ROW_PAIRS):
                    column = _repeat_pair(builder, builder.gep(arguments[2], [_INDEX(pair * LANES + 2 * k)]))
                    for row, tile in zip(rows, sums, strict=True):
                        total = build_multiply_add(builder, semiring, column, row, builder.load(tile[pair]))
                        builder.store(total, tile[pair])
            builder.branch(end)
            builder.position_at_end(end)
            return cgutils.pack_array(builder, [cgutils.pack_array(builder, [*map(builder.load, s)]) for s in sums])

        return totals(semiring, totals, left, rights, types.int64), build

    return product


# (semiring, totals, left, rights, steps): each tile of `totals`, plus the tile at `left` times that at one of `rights`.
# Terms from k = `steps` on may be left out.
add_products = _products(upper_left=False)
add_diagonal_products = _products(upper_left=True)  # for a `left` that is zero on and under its diagonal


class _VolatileLoad(ir.LoadInstr):
    """LLVM would load a vector once for both its rows, and shuffle it on a port that the multiply-adds need."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("load", "load volatile", 1)


def _repeat_row(builder: Any, tile: Any, row: int) -> Any:
    """One row of the tile, in the places of both rows of a vector."""
    vector = _VolatileLoad(builder.block, vector_at(builder, tile, _INDEX(row // 2 * LANES)))
    vector.align = 4
    builder._insert(vector)
    return _shuffled(builder, vector, vector, (lane - lane % 2 + row % 2 for lane in range(LANES)))


def _repeat_pair(builder: Any, pointer: Any) -> Any:
    """The two numbers at `pointer`, in every column."""
    both = builder.load(builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, 2).as_pointer()), align=4)
    return _shuffled(builder, both, both, [0, 1] * SIDE)


@intrinsic
def prefetch_tile(_: Any, pointer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start, to_read_soon = builder.bitcast(arguments[0], byte), [flag(0), flag(3), flag(1)]
        for offset in range(0, TILE * pointer.dtype.bitwidth // 8, CACHE_LINE):
            builder.call(prefetch, [builder.gep(start, [_INDEX(offset)]), *to_read_soon])

    return types.void(pointer), build
