"""Pointers and vectors, as Numba intrinsics. LLVM splits a vector that is wider than the machine's."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16
CACHE_LINE = 64


class SumProduct(NamedTuple):
    """Probabilities. Every sum starts from `floor` instead of 0, so that none underflows."""

    floor: float
    zero: float = 0.0
    one: float = 1.0


class MaxPlus(NamedTuple):
    """Viterbi scores."""

    floor: float = float("-inf")
    zero: float = float("-inf")
    one: float = 0.0


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def vector_at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), ir.VectorType(pointer.type.pointee, LANES).as_pointer())


def build_splat(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _plus(builder: Any, semiring: Any, x: Any, y: Any) -> Any:
    if semiring.instance_class is MaxPlus:
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)
    return builder.fadd(x, y)


def build_multiply_add(builder: Any, semiring: Any, x: Any, y: Any, total: Any) -> Any:
    if semiring.instance_class is MaxPlus:
        return _plus(builder, semiring, total, builder.fadd(x, y))
    return builder.fadd(builder.fmul(x, y, flags=["contract"]), total, flags=["contract"])


@intrinsic
def address(_: Any, array: Any, offset: Any) -> Any:
    """A pointer to `array[offset]`. It does not keep the array alive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), build


@intrinsic
def advanced(_: Any, pointer: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.intp), build


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(vector_at(builder, *arguments), align=4)

    return Vector(pointer.dtype)(pointer, types.intp), build


@intrinsic
def store(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], vector_at(builder, *arguments[:2]), align=4)

    return types.void(pointer, types.intp, vector), build


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the precision of the array or pointer `like`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build_splat(builder, arguments[1])

    return Vector(like.dtype)(like, like.dtype), build


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        while len(lanes) > 1:
            half = len(lanes) // 2
            lanes = [builder.fadd(x, y) for x, y in zip(lanes[:half], lanes[half:], strict=True)]
        return context.cast(builder, lanes[0], vector.dtype, types.float64)

    return types.float64(vector), build


@intrinsic
def plus(_: Any, semiring: Any, x: Any, y: Any) -> Any:
    """x ⊕ y, of two numbers or two vectors."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _plus(builder, semiring, *arguments[1:])

    return x(semiring, x, x), build


@intrinsic
def times(_: Any, semiring: Any, x: Any, y: Any) -> Any:
    """x ⊗ y, of two numbers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return (builder.fadd if semiring.instance_class is MaxPlus else builder.fmul)(*arguments[1:])

    return types.float64(semiring, types.float64, types.float64), build


@intrinsic
def multiply_add(_: Any, semiring: Any, x: Any, y: Any, total: Any) -> Any:
    """x ⊗ y ⊕ total, of three numbers or three vectors."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build_multiply_add(builder, semiring, *arguments[1:])

    return total(semiring, total, total, total), build


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2.0 ** exponent, for an integer from -1022 to 1023, without a library call."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = arguments[0].type
        return builder.bitcast(builder.shl(builder.add(arguments[0], integer(1023)), integer(52)), ir.DoubleType())

    return types.float64(types.int64), build


@intrinsic
def count_bits(_: Any, integer: Any) -> Any:
    return integer(integer), lambda _context, builder, _signature, values: builder.ctpop(values[0])


@intrinsic
def take_ticket(_: Any, counter: Any) -> Any:
    """`counter[0]++`, atomically."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, data.type.pointee(1), "monotonic")

    return counter.dtype(counter), build
