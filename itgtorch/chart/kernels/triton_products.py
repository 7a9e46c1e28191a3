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
def log_product_backward(first, second, outside, of_first, of_second, size, splits, stride, BLOCK: tl.constexpr):
    """The log outside values of both factors where i < j, one tile (i, j) of one split a program.

    of_first[split,j,i] = ⊕_{v>j} outside[i,v] + second[split,j,v]
    of_second[split,i,j] = ⊕_{u<i} first[split,i,u] + outside[u,j]
    """
    matrix = tl.program_id(0).to(tl.int64)
    span, split = matrix // splits, matrix % splits
    top, left = tl.program_id(1) * BLOCK, tl.program_id(2) * BLOCK
    i, j = top + tl.arange(0, BLOCK), left + tl.arange(0, BLOCK)
    first += span * stride + (split * size + i) * size
    second += span * stride + (split * size + j) * size
    outside += span * size * size
    inside = (i[:, None] < size) & (j[None, :] < size)
    nothing = tl.full((BLOCK, BLOCK), MINUS_INF, outside.dtype.element_ty)
    zeros = tl.full((BLOCK, BLOCK), 0, outside.dtype.element_ty)

    peak, total = nothing, zeros
    for v in range(left + 1, tl.where(top <= left, size, 0)):
        column = tl.load(outside + i * size + v, i < size, MINUS_INF)
        row = tl.load(second + v, j < size, MINUS_INF)
        peak, total = _log_add(peak, total, column[:, None] + row[None, :])
    tl.store(of_first + (matrix * size + j[None, :]) * size + i[:, None], _log_total(peak, total), inside)

    peak, total = nothing, zeros
    for u in range(tl.where(top <= left, tl.minimum(top + BLOCK, size) - 1, 0)):
        column = tl.load(first + u, i < size, MINUS_INF)
        row = tl.load(outside + u * size + j, j < size, MINUS_INF)
        peak, total = _log_add(peak, total, column[:, None] + row[None, :])
    tl.store(of_second + (matrix * size + i[:, None]) * size + j[None, :], _log_total(peak, total), inside)
