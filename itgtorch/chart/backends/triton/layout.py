"""What the Triton kernels share: the chart's layout in memory, and the three semirings.

Each pair's chart has the pair's own size, so padding costs neither memory nor work. The charts lie end to end:

    chart    | pair 0 | pair 1 | ...                          `pairs[b]` is (n, m, where its chart starts)
    pair     | span (0,1) | (0,2) | (1,2) | (0,3) | ...       span (s, t) is number t (t - 1) / 2 + s
    span     | plane 0 | plane 1 | ...                        three planes, or six with the outside pass
    plane    (m + 1) × (m + 1) cells [u, v], by rows          only u < v is ever written or read

Every offset is an int64, and no length is a compile-time constant.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

MINUS_INF = tl.constexpr(float("-inf"))
TILE = tl.constexpr(16)

# Semirings
PROBABILITY, MAX, LOG = (tl.constexpr(number) for number in range(3))

# Planes: LGFN's X = A + B + C, B + C and A + C; then the outside values of the sums of A and of B, and of C.
ANY, NOT_STRAIGHT, NOT_INVERTED, D_STRAIGHT, D_INVERTED, D_LEAVES = (tl.constexpr(number) for number in range(6))
INSIDE_PLANES, OUTSIDE_PLANES = 3, 6


@triton.jit
def matrix(chart, planes, m, plane, s, t):
    """`chart` points at a pair's own chart."""
    return chart + ((t * (t - 1) // 2 + s) * planes + plane) * (m + 1) * (m + 1)


@triton.jit
def cells(matrix, m, u, v, ZERO: tl.constexpr):
    return tl.load(matrix + (u * (m + 1) + v), (u < v) & (v <= m), ZERO)


@triton.jit
def times(a, b, SEMIRING: tl.constexpr):
    return a * b if SEMIRING == PROBABILITY else a + b


@triton.jit
def plus(a, b, SEMIRING: tl.constexpr):
    if SEMIRING == PROBABILITY:
        total = a + b
    else:
        total = tl.maximum(a, b)
        if SEMIRING == LOG:
            total += tl.log(1 + tl.exp(tl.minimum(a, b) - tl.where(total == MINUS_INF, 0, total)))
    return total


@triton.jit
def add_product(
    total, first, second, m, top, left, start, stop,
    FIRST_TRANSPOSED: tl.constexpr, SECOND_TRANSPOSED: tl.constexpr, SEMIRING: tl.constexpr, ZERO: tl.constexpr,
):  # fmt: skip
    """`total` plus the tile at (`top`, `left`) of `first @ second`, for the inner indices from `start` to `stop`."""
    STEP: tl.constexpr = TILE if SEMIRING == PROBABILITY else 4
    u, v = top + tl.arange(0, TILE), left + tl.arange(0, TILE)
    for base in range(start, stop, STEP):
        k = base + tl.arange(0, STEP)
        if SEMIRING == PROBABILITY:
            rows, inner_of_first, inner_of_second, columns = u[:, None], k[None, :], k[:, None], v[None, :]
        else:  # the terms lie along the first dimension, which stays within each thread's registers
            rows, columns = u[None, :, None], v[None, None, :]
            inner_of_first, inner_of_second = k[:, None, None], k[:, None, None]
        if FIRST_TRANSPOSED:
            a = cells(first, m, inner_of_first, rows, ZERO)
        else:
            a = cells(first, m, rows, inner_of_first, ZERO)
        if SECOND_TRANSPOSED:
            b = cells(second, m, columns, inner_of_second, ZERO)
        else:
            b = cells(second, m, inner_of_second, columns, ZERO)
        if SEMIRING == PROBABILITY:
            total = tl.dot(a, b, total, input_precision="ieee", out_dtype=total.dtype)
        else:
            peak = tl.maximum(total, tl.max(a + b, 0))
            if SEMIRING == LOG:
                level = tl.where(peak == MINUS_INF, 0, peak)
                peak += tl.log(tl.maximum(tl.exp(total - level) + tl.sum(tl.exp(a + b - level[None]), 0), 1))
            total = peak
    return total
