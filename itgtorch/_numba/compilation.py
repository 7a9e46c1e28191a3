"""Compiling the functions that only other kernels call."""

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable


def helper(allocates: bool = True, inline: bool = False, fused: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Make a function callable from kernels, whose cache then holds it. From Python it stays plain Python.

    It gets no wrapper for Python callers, which shortens compilation. One that neither `allocates` nor returns an
    array also goes without reference counting, which would cost two atomic operations for each array it is passed.
    `fused` allows multiply-add instructions.
    """
    fastmath = {"contract"} if fused else False
    return register_jitable(
        error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates, forceinline=inline, fastmath=fastmath
    )
