"""Triton kernels for the products that GEMM cannot do: max-plus with back-pointers, and log-space with its backward.

They take the sweep's factors as they lie, `first` [span, split, middle, u] and `second` [span, split, middle, v].
Only u < middle < v is not -inf, so a program visits only that range of its tile, and none below the diagonal.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

MINUS_INF = tl.constexpr(float("-inf"))


@triton.jit
def _log_add(peak, total, terms):
    """Add exp(terms) to total · exp(peak), with one exponential."""
    rises = terms > peak
    lower, upper = tl.where(rises, peak, terms), tl.where(rises, terms, peak)
    ratio = tl.exp(lower - tl.where(upper == MINUS_INF, 0, upper))
    return upper, tl.where(rises, total * ratio + 1, total + ratio)


@triton.jit
def _log_total(peak, total):
    return peak + tl.log(tl.maximum(total, 1))


@triton.jit
def product(first, second, out, pointers, size, splits, stride, MAX: tl.constexpr, BLOCK: tl.constexpr):
    """out[u,v] = ⊕ first[split,middle,u] + second[split,middle,v]. With MAX, pointers = split · size + middle."""
    span = tl.program_id(0).to(tl.int64)
    top, left = tl.program_id(1) * BLOCK, tl.program_id(2) * BLOCK
    u, v = top + tl.arange(0, BLOCK), left + tl.arange(0, BLOCK)
    first += span * stride + u
    second += span * stride + v
    peak = tl.full((BLOCK, BLOCK), MINUS_INF, out.dtype.element_ty)
    total = tl.full((BLOCK, BLOCK), 0, out.dtype.element_ty)
    best = tl.full((BLOCK, BLOCK), 0, tl.int32)
    for split in range(splits):
        for middle in range(top + 1, tl.minimum(left + BLOCK, size) - 1):
            place = split * size + middle
            column = tl.load(first + place * size, u < size, MINUS_INF)
            row = tl.load(second + place * size, v < size, MINUS_INF)
            terms = column[:, None] + row[None, :]
            if MAX:
                best = tl.where(terms > peak, place, best)
                peak = tl.maximum(peak, terms)
            else:
                peak, total = _log_add(peak, total, terms)
    cells, inside = (span * size + u[:, None]) * size + v[None, :], (u[:, None] < size) & (v[None, :] < size)
    if MAX:
        tl.store(out + cells, peak, inside)
        tl.store(pointers + cells, best, inside)
    else:
        tl.store(out + cells, _log_total(peak, total), inside)


@triton.jit
def log_product_backward(other, outside, totals, size, splits, stride, OF_FIRST: tl.constexpr, BLOCK: tl.constexpr):
    """Add to the log outside values of one factor where i < j, one tile (i, j) of one split a program.

    Of the first:  totals[split,j,i] ⊕= ⊕_{v>j} outside[i,v] + other[split,j,v]
    Of the second: totals[split,i,j] ⊕= ⊕_{u<i} other[split,i,u] + outside[u,j]
    """
    matrix = tl.program_id(0).to(tl.int64)
    span, split = matrix // splits, matrix % splits
    top, left = tl.program_id(1) * BLOCK, tl.program_id(2) * BLOCK
    i, j = top + tl.arange(0, BLOCK), left + tl.arange(0, BLOCK)
    other += span * stride + split * size * size
    outside += span * size * size
    if OF_FIRST:
        columns, rows, step = outside + i * size, other + j * size, 1
        start, stop = left + 1, size
        totals += (matrix * size + j[None, :]) * size + i[:, None]
    else:
        columns, rows, step = other + i * size, outside + j, size
        start, stop = 0, tl.minimum(top + BLOCK, size) - 1
        totals += (matrix * size + i[:, None]) * size + j[None, :]
    inside = (i[:, None] < size) & (j[None, :] < size)
    peak = tl.load(totals, inside, MINUS_INF)
    total = tl.full((BLOCK, BLOCK), 1, outside.dtype.element_ty)
    for k in range(start, tl.where(top <= left, stop, 0)):
        column = tl.load(columns + k, i < size, MINUS_INF)
        row = tl.load(rows + k * step, j < size, MINUS_INF)
        peak, total = _log_add(peak, total, column[:, None] + row[None, :])
    tl.store(totals, _log_total(peak, total), inside)
