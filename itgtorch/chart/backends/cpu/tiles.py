"""Elementwise arithmetic on a *group* of four tiles in registers, as Numba intrinsics.

A tile is 4 × 4 numbers of a matrix, row by row, in one vector. Taking four at a time spreads the cost of a loop.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from itgtorch._numba.simd import LANES, Vector, build_multiply_add, build_splat, vector_at

SIDE = 4
TILES = 4
GROUP = TILES * LANES

_INDEX = ir.IntType(64)


def _tiles_at(builder: Any, group: Any) -> list[Any]:
    return [vector_at(builder, group, _INDEX(tile * LANES)) for tile in range(TILES)]


@intrinsic
def load_group(_: Any, pointer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [builder.load(tile, align=4) for tile in _tiles_at(builder, *arguments)])

    return types.UniTuple(Vector(pointer.dtype), TILES)(pointer), build


@intrinsic
def store_group(_: Any, pointer: Any, group: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for index, tile in enumerate(_tiles_at(builder, arguments[0])):
            builder.store(builder.extract_value(arguments[1], index), tile, align=4)

    return types.void(pointer, group), build


@intrinsic
def filled_group(_: Any, like: Any, value: Any) -> Any:
    """`value` everywhere, with the precision of the pointer `like`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [build_splat(builder, arguments[1])] * TILES)

    return types.UniTuple(Vector(like.dtype), TILES)(like, like.dtype), build


@intrinsic
def multiply_add_groups(_: Any, semiring: Any, x: Any, y: Any, total: Any) -> Any:
    """x ⊗ y ⊕ total, element by element."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        groups = (cgutils.unpack_tuple(builder, group) for group in arguments[1:])
        tiles = [build_multiply_add(builder, semiring, *each) for each in zip(*groups, strict=True)]
        return cgutils.pack_array(builder, tiles)

    return total(semiring, total, total, total), build


@intrinsic
def magnitudes(_: Any, group: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiles = cgutils.unpack_tuple(builder, arguments[0])
        kind, name = ir.FunctionType(tiles[0].type, [tiles[0].type]), f"llvm.fabs.v{LANES}f{group.dtype.dtype.bitwidth}"
        absolute = cgutils.get_or_insert_function(builder.module, kind, name)
        return cgutils.pack_array(builder, [builder.call(absolute, [each]) for each in tiles])

    return group(group), build


@intrinsic
def group_sum(_: Any, group: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiles = cgutils.unpack_tuple(builder, arguments[0])
        total, half = builder.fadd(builder.fadd(*tiles[:2]), builder.fadd(*tiles[2:])), LANES // 2
        while half:
            lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [lane ^ half for lane in range(LANES)])
            total, half = builder.fadd(total, builder.shuffle_vector(total, total, lanes)), half // 2
        return context.cast(builder, builder.extract_element(total, _INDEX(0)), group.dtype.dtype, types.float64)

    return types.float64(group), build
