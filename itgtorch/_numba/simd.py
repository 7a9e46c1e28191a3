"""Pointers, and vectors of floats or of unsigned bytes, as Numba intrinsics. Nothing here checks bounds.

They are plain LLVM vectors, so each CPU gets its own instructions, and one that is wider than the machine's is split.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16  # of floats
BYTE_LANES = 32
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
    def __init__(self, dtype: types.Number) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _vector_of(manager.lookup(vector.dtype).get_value_type()))


def _vector_of(element: Any) -> Any:
    return ir.VectorType(element, BYTE_LANES if element == ir.IntType(8) else LANES)


def vector_at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _vector_of(pointer.type.pointee).as_pointer())


def build_splat(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(_vector_of(value.type), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), blank.type.count), None))


def _plus(builder: Any, semiring: Any, x: Any, y: Any) -> Any:
    if semiring.instance_class is MaxPlus:
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)
    return builder.fadd(x, y)


def build_multiply_add(builder: Any, semiring: Any, x: Any, y: Any, total: Any) -> Any:
    if semiring.instance_class is MaxPlus:
        return _plus(builder, semiring, total, builder.fadd(x, y))
    return builder.fadd(builder.fmul(x, y, flags=["contract"]), total, flags=["contract"])


def _start(context: Any, builder: Any, kind: Any, memory: Any) -> Any:
    """Of a pointer, or of a flat array."""
    return context.make_array(kind)(context, builder, memory).data if isinstance(kind, types.Array) else memory


@intrinsic
def address(_: Any, array: Any, offset: Any) -> Any:
    """A pointer to `array[offset]`. It does not keep the array alive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(_start(context, builder, array, arguments[0]), [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), build


@intrinsic
def unowned(_: Any, value: Any) -> Any:
    """The same arrays, in tuples of any depth, without reference counts. Something else must keep them alive.

    A function that allocates otherwise makes two atomic operations for each array that it is passed.
    """

    def strip(context: Any, builder: Any, kind: Any, each: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, each)
            array.meminfo = cgutils.get_null_value(array.meminfo.type)
            return array._getvalue()
        for index, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            each = builder.insert_value(
                each, strip(context, builder, member, builder.extract_value(each, index)), index
            )
        return each

    return value(value), lambda context, builder, _signature, arguments: strip(context, builder, value, *arguments)


@intrinsic
def advanced(_: Any, pointer: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.intp), build


@intrinsic
def load(_: Any, memory: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(vector_at(builder, _start(context, builder, memory, arguments[0]), arguments[1]), align=1)

    return Vector(memory.dtype)(memory, types.intp), build


@intrinsic
def store(_: Any, memory: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = _start(context, builder, memory, arguments[0])
        builder.store(arguments[2], vector_at(builder, start, arguments[1]), align=1)

    return types.void(memory, types.intp, vector), build


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the type of the array or pointer `like`."""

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


def _of_two_byte_vectors(result: Any, build: Callable[[Any, Any, Any], Any]) -> Any:
    def operation(_: Any, x: Any, y: Any) -> Any:
        return result(_BYTES, _BYTES), lambda _context, builder, _signature, arguments: build(builder, *arguments)

    return intrinsic(operation)


def _saturating_add(builder: Any, x: Any, y: Any) -> Any:
    kind = ir.FunctionType(x.type, [x.type, x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.uadd.sat.v{BYTE_LANES}i8"), [x, y])


def _less_bits(builder: Any, x: Any, y: Any) -> Any:
    return builder.zext(builder.bitcast(builder.icmp_unsigned("<", x, y), ir.IntType(BYTE_LANES)), ir.IntType(64))


_BYTES = Vector(types.uint8)
saturating_add = _of_two_byte_vectors(_BYTES, _saturating_add)
minimum = _of_two_byte_vectors(_BYTES, lambda builder, x, y: builder.select(builder.icmp_unsigned("<", x, y), x, y))
# Where x < y in lane k, `less` has 255 in that lane and `less_bits` has bit k set. The others are 0.
less = _of_two_byte_vectors(_BYTES, lambda builder, x, y: builder.sext(builder.icmp_unsigned("<", x, y), x.type))
less_bits = _of_two_byte_vectors(types.int64, _less_bits)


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
        data = _start(context, builder, counter, arguments[0])
        return builder.atomic_rmw("add", data, data.type.pointee(1), "monotonic")

    return counter.dtype(counter), build
