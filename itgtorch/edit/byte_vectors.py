"""Vectors of unsigned bytes for Numba. They are plain LLVM vectors, so each CPU gets its own instructions.

Addition saturates, so `FAR` behaves as infinity. Loads and stores take a flat uint8 array and check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.cpython.unsafe import numbers
from numba.extending import models, register_model

LANES = 32
FAR = 255

# Any, since callers do not pass the typing context that Numba's annotations demand.
intrinsic: Any = extending.intrinsic
trailing_zeros: Any = numbers.trailing_zeros

_BYTE = ir.IntType(8)
_VECTOR = ir.VectorType(_BYTE, LANES)


class ByteVector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"ByteVector{LANES}")


@register_model(ByteVector)
class _ByteVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = ByteVector()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return _vector(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value`, from 0 to `FAR`, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blank = ir.Constant(_VECTOR, ir.Undefined)
        first = builder.insert_element(blank, builder.trunc(args[0], _BYTE), ir.IntType(32)(0))
        return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))

    return _vector(types.intp), generate


def _binary(returns: Any, emit: Callable[[Any, Any, Any], Any]) -> Any:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        return returns(_vector, _vector), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(operation)


def _add(builder: Any, left: Any, right: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.uadd.sat.v{LANES}i8"), [left, right]
    )


def _minimum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_unsigned("<", left, right), left, right)


def _less(builder: Any, left: Any, right: Any) -> Any:
    return builder.sext(builder.icmp_unsigned("<", left, right), _VECTOR)


def _less_bits(builder: Any, left: Any, right: Any) -> Any:
    return builder.zext(builder.bitcast(builder.icmp_unsigned("<", left, right), ir.IntType(LANES)), ir.IntType(64))


add = _binary(_vector, _add)
minimum = _binary(_vector, _minimum)
less = _binary(_vector, _less)  # FAR in the lanes where left < right, else 0
less_bits = _binary(types.int64, _less_bits)  # bit k is set where left < right in lane k
