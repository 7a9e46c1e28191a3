"""The inside and outside passes of a schedule. A launch does one source width, with a program for each tile of a span.

    straight join(s,t) = rule · Σ_split left(s,split) @ right(split,t)
    inverted join(s,t) = rule · Σ_split right(split,t) @ left(s,split)
    leaf(s,t)[u,v]     = Σ ways · nulls · terminal
    operand(s,t)       = Σ its parts(s,t)

The chart holds probabilities if SUMS is set, and else Viterbi scores. All the other arguments are logarithms.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from itgtorch.chart.backends.triton.layout import (
    CELLS,
    FACTOR,
    INSIDE_SIZE,
    INVERTED,
    IS_SAFE,
    LEFT,
    MARKED,
    MARKED_ROOT,
    MEAN_RATE,
    MINUS_INF,
    OPERAND,
    ORIGIN,
    OUTSIDE_SIZE,
    PARTIAL_SUMS,
    RIGHT,
    ROOT_COLUMNS,
    SUMMARY,
    TANGENT,
    TILE,
    TOTAL,
    cell,
    log_ways,
    matrix,
    nulls_between,
    of_part,
    root_ways,
    rule_place,
    sizes_in,
    tile_cells,
    tile_start,
    view_of,
)


@triton.jit
def _place(sizes, width):
    """This program's pair, source start, and row and column of tiles, and its place among all [pair, s, t, tile]."""
    program, tiles, starts = tl.program_id(0), sizes.M // TILE + 1, sizes.N - width + 1
    span, tile = program // (tiles * tiles), program % (tiles * tiles)
    b, s = (span // starts).to(tl.int64), span % starts
    return (
        b,
        s,
        tile // tiles,
        tile % tiles,
        ((b * (sizes.N + 1) + s) * (sizes.N + 1) + s + width) * tiles * tiles + tile,
    )


@triton.jit
def _add_product(total, first, second, FIRST_TRANSPOSED: tl.constexpr, SECOND_TRANSPOSED: tl.constexpr):
    a, b = tl.load(first + tile_cells(FIRST_TRANSPOSED)), tl.load(second + tile_cells(SECOND_TRANSPOSED))
    return tl.dot(a, b, total, input_precision="ieee", out_dtype=total.dtype)


@triton.jit
def _max_product(total, first, second):
    """The terms lie along the first dimension, which stays within each thread's registers."""
    rows, columns = tl.arange(0, TILE)[None, :, None], tl.arange(0, TILE)[None, None, :]
    for start in range(0, TILE, 4):
        k = start + tl.arange(0, 4)[:, None, None]
        total = tl.maximum(total, tl.max(tl.load(first + rows * TILE + k) + tl.load(second + k * TILE + columns), 0))
    return total


@triton.jit
def _weighed(value, score):
    """value · exp(score), in two halves so that it underflows only where the product does."""
    half = tl.exp(score / 2)
    return value * half * half


@triton.jit
def _with_rule(value, view, join, s, t, u, v, real, SUMS: tl.constexpr):
    origin = of_part(view, join, ORIGIN)
    score = tl.load(view.rules + rule_place(view, origin, s, t, u, v), real, MINUS_INF)
    if SUMS:
        value = _weighed(value, score)
        if of_part(view, join, MARKED):
            value *= tl.load(view.rules + rule_place(view, origin + view.sizes.origins, s, t, u, v), real, 0)
    else:
        value += score
    return value


@triton.jit
def _leaf_term(view, leaf, shape, s, t, u, v, i, end, j, stop, real, SUMS: tl.constexpr):
    """The value of a leaf over the box (s, t, u, v) that has its terminal over (i, end, j, stop)."""
    sizes = view.sizes
    ways = log_ways(view, of_part(view, leaf, ORIGIN), i - s, t - end, j - u, v - stop, real)
    real, terminal = ways > MINUS_INF, view.terminals + (shape * sizes.N + i) * sizes.M + j
    value = tl.load(terminal, real, MINUS_INF) + nulls_between(view, s, t, u, v, i, end, j, stop, real)
    if SUMS:
        value = tl.exp(value + ways)
        if of_part(view, leaf, MARKED):
            value *= tl.load(terminal + sizes.S * sizes.N * sizes.M, real, 0)
    return value


@triton.jit
def _root_score(view, root, s, t, u, v, real):
    ways = root_ways(view, root, s, t, u, v, real)
    return ways + nulls_between(view, 0, view.n, 0, view.m, s, t, u, v, ways > MINUS_INF)


@triton.jit
def _can_be_root(view, s, t):
    return (s < view.sizes.source_after) & (view.n - t < view.sizes.source_before)


@triton.jit
def _leaf(zero, view, leaf, s, t, u, v, real, SUMS: tl.constexpr):
    """The loop over target nulls takes the side of the terminal on which the grammar allows fewer."""
    sizes, total = view.sizes, zero
    for shape in range(sizes.S):
        height, width = tl.load(view.shapes + 2 * shape), tl.load(view.shapes + 2 * shape + 1)
        first, last = (
            tl.maximum(s + height, t + 1 - sizes.source_after),
            tl.minimum(t, s + height + sizes.source_before - 1),
        )
        for end in range(first, last + 1):
            for nulls in range(tl.minimum(tl.minimum(sizes.target_before, sizes.target_after), view.m)):
                j = tl.where(sizes.target_after <= sizes.target_before, v - nulls - width, u + nulls)
                term = _leaf_term(view, leaf, shape, s, t, u, v, end - height, end, j, j + width, real, SUMS)
                total = total + term if SUMS else tl.maximum(total, term)
    return total


@triton.jit(do_not_specialize=["width"])
def inside(
    partial_sums, chart, terminals, source_runs, target_runs, rules, ways, table, pairs, width, SUMS: tl.constexpr
):
    sizes = sizes_in(table)
    b, s, row, column, place = _place(sizes, width)
    view, t = view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs), s + width
    if (t > view.n) | (column * TILE > view.m) | (row > column):
        return
    u, v = row * TILE + tl.arange(0, TILE)[:, None], column * TILE + tl.arange(0, TILE)[None, :]
    own, real = tile_start(row, column) + tile_cells(False), (u < v) & (v <= view.m)
    zero = tl.full((TILE, TILE), 0 if SUMS else MINUS_INF, chart.dtype.element_ty)
    size = tl.full((), 0, chart.dtype.element_ty)
    for join in range(sizes.joins):
        left, right, inverted = of_part(view, join, LEFT), of_part(view, join, RIGHT), of_part(view, join, INVERTED) > 0
        value = zero
        for split in range(s + 1, t):
            early, late = matrix(view, left, s, split), matrix(view, right, split, t)
            first, second = tl.where(inverted, late, early), tl.where(inverted, early, late)
            for k in range(row, column + 1):
                if SUMS:
                    value = _add_product(
                        value, first + tile_start(row, k), second + tile_start(k, column), False, False
                    )
                else:
                    value = _max_product(value, first + tile_start(row, k), second + tile_start(k, column))
        size += tl.sum(tl.abs(value))
        tl.store(matrix(view, sizes.operands + join, s, t) + own, _with_rule(value, view, join, s, t, u, v, real, SUMS))
    for leaf in range(sizes.joins, sizes.parts):
        tl.store(matrix(view, sizes.operands + leaf, s, t) + own, _leaf(zero, view, leaf, s, t, u, v, real, SUMS))
    tl.debug_barrier()  # other threads of the program may read what one has stored
    for operand in range(sizes.operands):
        value = zero
        for part in range(sizes.parts):
            repeats = tl.load(view.members + operand * sizes.parts + part)
            if repeats:
                term = tl.load(matrix(view, sizes.operands + part, s, t) + own)
                value = value + repeats * term if SUMS else tl.maximum(value, term)
        tl.store(matrix(view, operand, s, t) + own, value)
        size += tl.sum(tl.abs(value))
    if SUMS:
        tl.store(partial_sums + place * PARTIAL_SUMS + INSIDE_SIZE, size)
        tl.debug_barrier()
        total, tangent = tl.full((), 0, chart.dtype.element_ty), tl.full((), 0, chart.dtype.element_ty)
        for root in range(tl.where(_can_be_root(view, s, t), sizes.roots, 0)):
            value = tl.load(matrix(view, tl.load(view.roots + root * ROOT_COLUMNS + OPERAND), s, t) + own)
            share = tl.sum(_weighed(value, _root_score(view, root, s, t, u, v, real)))
            marked = tl.load(view.roots + root * ROOT_COLUMNS + MARKED_ROOT) > 0
            total, tangent = total + tl.where(marked, 0, share), tangent + tl.where(marked, share, 0)
        tl.store(partial_sums + place * PARTIAL_SUMS + TOTAL, total)
        tl.store(partial_sums + place * PARTIAL_SUMS + TANGENT, tangent)


@triton.jit
def _pull(gradient, view, parent, sibling, row, column, is_first):
    """Add to a factor's gradient what one product of it with `sibling` gives, whose own gradient is `parent`."""
    if is_first:
        for k in range(column, (view.m >> 4) + 1):
            gradient = _add_product(gradient, parent + tile_start(row, k), sibling + tile_start(column, k), False, True)
    else:
        for k in range(row + 1):
            gradient = _add_product(gradient, sibling + tile_start(k, row), parent + tile_start(k, column), True, False)
    return gradient


@triton.jit(do_not_specialize=["width"])
def outside(
    partial_sums, uses, summary, scratch, chart, terminals, source_runs, target_runs, rules, ways, table, pairs, width
):
    """Fill the parts' gradients from those of wider spans. A join's is that of its sum before the rule's weight.

    With tangents, the mean rate is taken off them at the root, so that they are those of the gradients of log Z.
    Each join's count goes to `uses[b, s, t, tile, join]`, or to `uses[b, s, t, u, v, join]` if the rules vary so.
    """
    sizes = sizes_in(table)
    b, s, row, column, place = _place(sizes, width)
    view, t = view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs), s + width
    if (t > view.n) | (column * TILE > view.m) | (row > column) | (tl.load(summary + b * SUMMARY + IS_SAFE) > 0):
        return
    u, v = row * TILE + tl.arange(0, TILE)[:, None], column * TILE + tl.arange(0, TILE)[None, :]
    own, real = tile_start(row, column) + tile_cells(False), (u < v) & (v <= view.m)
    zero, gradients = tl.full((TILE, TILE), 0, chart.dtype.element_ty), sizes.operands + sizes.parts
    waiting = scratch + tl.program_id(0).to(tl.int64) * sizes.operands * CELLS + tile_cells(False)
    for operand in range(sizes.operands):
        gradient = zero
        for join in range(sizes.joins):
            left, right, inverted = (
                of_part(view, join, LEFT),
                of_part(view, join, RIGHT),
                of_part(view, join, INVERTED) > 0,
            )
            for end in range(t + 1, tl.where(left == operand, view.n + 1, 0)):
                parent, sibling = matrix(view, gradients + join, s, end), matrix(view, right, t, end)
                gradient = _pull(gradient, view, parent, sibling, row, column, not inverted)
            for start in range(tl.where(right == operand, s, 0)):
                parent, sibling = matrix(view, gradients + join, start, t), matrix(view, left, start, s)
                gradient = _pull(gradient, view, parent, sibling, row, column, inverted)
        for root in range(tl.where(_can_be_root(view, s, t), sizes.roots, 0)):
            if tl.load(view.roots + root * ROOT_COLUMNS + OPERAND) == operand:
                is_plain = (sizes.copies == 1) | (tl.load(view.roots + root * ROOT_COLUMNS + MARKED_ROOT) > 0)
                seed = tl.where(is_plain, 1, -tl.load(summary + b * SUMMARY + MEAN_RATE)).to(zero.dtype)
                gradient += seed * tl.exp(_root_score(view, root, s, t, u, v, real))
        tl.store(waiting + operand * CELLS, tl.where(real, gradient, 0))
    tl.debug_barrier()
    size = tl.full((), 0, chart.dtype.element_ty)
    for part in range(sizes.parts):
        gradient = zero
        for operand in range(sizes.operands):
            repeats = tl.load(view.members + operand * sizes.parts + part)
            if repeats:
                gradient += repeats * tl.load(waiting + operand * CELLS)
        size += tl.sum(tl.abs(gradient))
        if part < sizes.joins:
            mass = gradient * tl.load(matrix(view, sizes.operands + part, s, t) + own)
            mass *= tl.load(summary + b * SUMMARY + FACTOR).to(zero.dtype)
            if sizes.target_spans > 1:
                span = (b * (sizes.N + 1) + s) * (sizes.N + 1) + t
                tl.store(uses + (span * sizes.target_spans + u * (sizes.M + 1) + v) * sizes.joins + part, mass, real)
            else:
                tl.store(uses + place * sizes.joins + part, tl.sum(mass))
            gradient = _with_rule(gradient, view, part, s, t, u, v, real, True)
            size += tl.sum(tl.abs(gradient))
        tl.store(matrix(view, gradients + part, s, t) + own, gradient)
    tl.store(partial_sums + place * PARTIAL_SUMS + OUTSIDE_SIZE, size)


@triton.jit
def count_terminals(counts, summary, chart, terminals, source_runs, target_runs, rules, ways, table, pairs):
    """Each terminal's count, over all the nulls around it. A program takes a pair, a shape, an i and some j."""
    sizes = sizes_in(table)
    tiles = sizes.M // TILE + 1
    line, left = tl.program_id(0) // tiles, tl.program_id(0) % tiles * TILE
    b, shape, i = (line // sizes.N // sizes.S).to(tl.int64), line // sizes.N % sizes.S, line % sizes.N
    view = view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs)
    j, end = left + tl.arange(0, TILE)[None, :], i + tl.load(view.shapes + 2 * shape)
    stop, total = j + tl.load(view.shapes + 2 * shape + 1), tl.full((TILE, TILE), 0, chart.dtype.element_ty)
    fewer_after = sizes.target_after <= sizes.target_before
    fewer = tl.minimum(tl.minimum(sizes.target_before, sizes.target_after), view.m)
    for leaf in range(sizes.joins, sizes.parts):
        for s in range(tl.maximum(i + 1 - sizes.source_before, 0), i + 1):
            for t in range(end, tl.minimum(end + sizes.source_after, view.n + 1)):
                gradients = matrix(view, sizes.operands + sizes.parts + leaf, s, t)
                for few in range(fewer):
                    for first in range(0, tl.where(fewer_after, left + TILE, view.m - left), TILE):
                        many = first + tl.arange(0, TILE)[:, None]
                        u, v = j - tl.where(fewer_after, many, few), stop + tl.where(fewer_after, few, many)
                        real = (u >= 0) & (v <= view.m)
                        term = _leaf_term(view, leaf, shape, s, t, u, v, i, end, j + 0 * u, stop + 0 * u, real, True)
                        total += term * tl.load(gradients + cell(u, v), real, 0)
    count = tl.sum(total, 0, keep_dims=True) * tl.load(summary + b * SUMMARY + FACTOR)
    count = tl.where(sizes.copies > 1, count, tl.minimum(count, 1))  # rounding
    tl.store(counts + line.to(tl.int64) * sizes.M + j, count, j < sizes.M)
