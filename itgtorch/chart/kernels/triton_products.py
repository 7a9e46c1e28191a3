"""Triton kernels for the products that GEMM cannot do: max-plus with back-pointers, and log-space with its backward.

They take the sweep's factors as they lie, `first` [group, u, split, middle] and `second` [group, split, middle, v].
Only u < middle < v is not -inf, so a program visits only that range of its tile, and none below the diagonal.
"""

import triton
import triton.language as tl

MINUS_INF = tl.constexpr(float("-inf"))


@triton.jit
def _log_add(peak, total, terms):  # type: ignore[no-untyped-def]
    """Add exp(terms) to total · exp(peak), with one exponential."""
    rises = terms > peak
    lower, upper = tl.where(rises, peak, terms), tl.where(rises, terms, peak)
    ratio = tl.exp(lower - tl.where(upper == MINUS_INF, 0, upper))
    return upper, tl.where(rises, total * ratio + 1, total + ratio)


@triton.jit
def _log_total(peak, total):  # type: ignore[no-untyped-def]
    return peak + tl.log(tl.maximum(total, 1))


@triton.jit
def product(  # type: ignore[no-untyped-def]
    first,
    second,
    out,
    pointers,
    size,
    splits,
    first_group,
    first_row,
    second_group,
    MAX: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """out[u,v] = ⊕ first[u,split,middle] + second[split,middle,v]. With MAX, pointers = split · size + middle."""
    group = tl.program_id(0).to(tl.int64)
    top, left = tl.program_id(1) * BLOCK, tl.program_id(2) * BLOCK
    u, v = top + tl.arange(0, BLOCK), left + tl.arange(0, BLOCK)
    first += group * first_group + u * first_row
    second += group * second_group + v
    peak = tl.full((BLOCK, BLOCK), MINUS_INF, out.dtype.element_ty)
    total = tl.zeros((BLOCK, BLOCK), out.dtype.element_ty)
    best = tl.zeros((BLOCK, BLOCK), tl.int32)
    for split in range(splits):
        for middle in range(top + 1, tl.minimum(left + BLOCK, size) - 1):
            place = split * size + middle
            column = tl.load(first + place, u < size, MINUS_INF)
            row = tl.load(second + place * size, v < size, MINUS_INF)
            terms = column[:, None] + row[None, :]
            if MAX:
                best = tl.where(terms > peak, place, best)
                peak = tl.maximum(peak, terms)
            else:
                peak, total = _log_add(peak, total, terms)
    cells, inside = (group * size + u[:, None]) * size + v[None, :], (u[:, None] < size) & (v[None, :] < size)
    if MAX:
        tl.store(out + cells, peak, inside)
        tl.store(pointers + cells, best, inside)
    else:
        tl.store(out + cells, _log_total(peak, total), inside)


@triton.jit
def log_product_backward(  # type: ignore[no-untyped-def]
    first, second, outside, of_first, of_second, size, splits, first_group, first_row, second_group, BLOCK: tl.constexpr
):
    """The log outside values of both factors on and above the diagonal, one tile (i, j) of one split a program.

    of_first[i,split,j] = ⊕_{v>j} outside[i,v] + second[split,j,v]
    of_second[split,i,j] = ⊕_{u<i} first[u,split,i] + outside[u,j]
    """
    group, split = tl.program_id(0).to(tl.int64) // splits, tl.program_id(0) % splits
    top, left = tl.program_id(1) * BLOCK, tl.program_id(2) * BLOCK
    i, j = top + tl.arange(0, BLOCK), left + tl.arange(0, BLOCK)
    first += group * first_group + split * size + i
    second += group * second_group + (split * size + j) * size
    outside += group * size * size
    inside = (i[:, None] < size) & (j[None, :] < size)
    nothing = tl.full((BLOCK, BLOCK), MINUS_INF, outside.dtype.element_ty)
    zeros = tl.zeros((BLOCK, BLOCK), outside.dtype.element_ty)

    peak, total = nothing, zeros
    for v in range(left + 1, tl.where(top <= left, size, 0)):
        column, row = tl.load(outside + i * size + v, i < size, MINUS_INF), tl.load(second + v, j < size, MINUS_INF)
        peak, total = _log_add(peak, total, column[:, None] + row[None, :])
    cells = ((group * size + i[:, None]) * splits + split) * size + j[None, :]
    tl.store(of_first + cells, _log_total(peak, total), inside)

    peak, total = nothing, zeros
    for u in range(tl.where(top <= left, tl.minimum(top + BLOCK, size) - 1, 0)):
        column, row = (
            tl.load(first + u * first_row, i < size, MINUS_INF),
            tl.load(outside + u * size + j, j < size, MINUS_INF),
        )
        peak, total = _log_add(peak, total, column[:, None] + row[None, :])
    cells = ((group * splits + split) * size + i[:, None]) * size + j[None, :]
    tl.store(of_second + cells, _log_total(peak, total), inside)
