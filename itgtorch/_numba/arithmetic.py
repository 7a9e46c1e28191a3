"""Ordinary arithmetic on the float32 vectors of `simd`. Importing this gives them +, -, * and /, with numbers too."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, Vector, build_splat

FLOATS = Vector(types.float32)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_ROOT_OF_A_HALF = 0x3F3504F3  # as the bits of a float32
_MANTISSA_BITS = 23
_LOG_2 = math.log(2)


def larger(x: Any, y: Any) -> Any:
    return max(x, y)


def smaller(x: Any, y: Any) -> Any:
    return min(x, y)


def _define(function: Callable[..., Any], build: Callable[[Any, Any, Any], Any]) -> None:
    """Let `function` take a vector with a vector or with a number, lane by lane."""

    @type_callable(function)
    def typer(_context: Any) -> Any:
        return lambda x, y: FLOATS if FLOATS in (x, y) else None

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    @lower_builtin(function, types.Number, Vector)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = (
            value if kind == FLOATS else build_splat(builder, context.cast(builder, value, kind, types.float32))
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return build(builder, x, y)


_define(operator.add, lambda builder, x, y: builder.fadd(x, y, flags=["contract"]))
_define(operator.sub, lambda builder, x, y: builder.fsub(x, y))
_define(operator.mul, lambda builder, x, y: builder.fmul(x, y, flags=["contract"]))
_define(operator.truediv, lambda builder, x, y: builder.fdiv(x, y))
_define(larger, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
_define(smaller, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))


@intrinsic
def _mantissa_and_exponent(_: Any, x: Any) -> Any:
    """Of positive numbers, with the mantissa between the roots of a half and of two."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, shift = builder.bitcast(arguments[0], _INTEGERS), _INTEGERS([_MANTISSA_BITS] * LANES)
        exponent = builder.ashr(builder.sub(bits, _INTEGERS([_ROOT_OF_A_HALF] * LANES)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), arguments[0].type)
        return context.make_tuple(builder, signature.return_type, [mantissa, builder.sitofp(exponent, mantissa.type)])

    return types.UniTuple(x, 2)(x), build


@helper(allocates=False, inline=True)
def log(x: Any) -> Any:
    """Of positive numbers, by the series of 2 artanh((x - 1) / (x + 1))."""
    mantissa, exponent = _mantissa_and_exponent(x)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    return exponent * _LOG_2 + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@helper(allocates=False, inline=True)
def tanh(x: Any) -> Any:
    """Lambert's continued fraction at a quarter of x, and then the doubling formula twice."""
    quarter = smaller(larger(x, -9), 9) * 0.25
    square = quarter * quarter
    value = quarter * (945 + square * (105 + square)) / (945 + square * (420 + square * 15))
    value = 2 * value / (1 + value * value)
    return 2 * value / (1 + value * value)
