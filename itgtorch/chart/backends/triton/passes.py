"""LGFN's inside and outside passes. One launch does a whole source width, with a program for each (pair, span, tile).

    C(s,t)[u,v] = Σ_shapes nulls(s..i-1) · nulls(u..j-1) · terminal(i..t-1, j..v-1)
    A(s,t) = straight · Σ_S X(s,S) @ (B + C)(S,t)
    B(s,t) = inverted · Σ_S (A + C)(S,t) @ X(s,S)
    X = A + B + C

`N` and `M` are the padded lengths of the weights. `source_runs[b, s, t]` weighs leaving words s..t-1 unaligned.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from itgtorch.chart.backends.triton.layout import (
    ANY,
    D_INVERTED,
    D_LEAVES,
    D_STRAIGHT,
    NOT_INVERTED,
    NOT_STRAIGHT,
    PROBABILITY,
    TILE,
    add_product,
    cells,
    matrix,
    plus,
    times,
)

SIZES = ["S", "N", "M", "planes", "width"]  # Triton would compile anew for 1 and for multiples of 16


@triton.jit
def _place(pairs, N, M, width):
    """This program's pair with its lengths and chart, its source start, and its tile's top row and left column."""
    program, tiles, starts = tl.program_id(0).to(tl.int64), M // TILE + 1, N - width + 1
    span = program // (tiles * tiles)
    b = span // starts
    n, m, offset = tl.load(pairs + 3 * b), tl.load(pairs + 3 * b + 1), tl.load(pairs + 3 * b + 2)
    top, left = (program // tiles % tiles * TILE).to(tl.int32), (program % tiles * TILE).to(tl.int32)
    return b, n, m.to(tl.int32), offset, span % starts, top, left


@triton.jit
def _leaves(terminals, source_runs, target_runs, shapes, S, N, M, b, shape, s, t, u, v, m, SEMIRING, ZERO):
    """The terms of C(s,t)[u,v] for one shape of terminal."""
    i, j = t - tl.load(shapes + 2 * shape), v - tl.load(shapes + 2 * shape + 1)
    source = tl.load(source_runs + (b * (N + 1) + s) * (N + 1) + i, i >= s, ZERO)
    target = tl.load(target_runs + (b * (M + 1) + u) * (M + 1) + j, (j >= u) & (v <= m), ZERO)
    terminal = tl.load(terminals + ((b * S + shape) * N + i) * M + j, (tl.minimum(j, i - s) >= 0) & (v <= m), ZERO)
    return times(times(terminal, source, SEMIRING), target, SEMIRING)


@triton.jit(do_not_specialize=SIZES)
def inside(
    chart, prefixes, terminals, source_runs, target_runs, rules, shapes, pairs, S, N, M, planes, width,
    SEMIRING: tl.constexpr, ZERO: tl.constexpr,
):  # fmt: skip
    """Fill the three inside planes. `prefixes[b, t, v]` gets X(0,t)[0,v], which the root reads."""
    b, n, m, offset, s, top, left = _place(pairs, N, M, width)
    t = s + width
    if (t > n) | (left > m) | (top > left):
        return
    chart += offset
    u, v = top + tl.arange(0, TILE)[:, None], left + tl.arange(0, TILE)[None, :]
    a = tl.full((TILE, TILE), ZERO, chart.dtype.element_ty)
    inverted, c, stop = a, a, tl.minimum(left + TILE, m)
    for split in range(s + 1, t):
        x = matrix(chart, planes, m, ANY, s, split)
        right = matrix(chart, planes, m, NOT_STRAIGHT, split, t)
        a = add_product(a, x, right, m, top, left, top, stop, False, False, SEMIRING, ZERO)
        right = matrix(chart, planes, m, NOT_INVERTED, split, t)
        inverted = add_product(inverted, right, x, m, top, left, top, stop, False, False, SEMIRING, ZERO)
    for shape in range(S):
        leaves = _leaves(terminals, source_runs, target_runs, shapes, S, N, M, b, shape, s, t, u, v, m, SEMIRING, ZERO)
        c = plus(c, leaves, SEMIRING)
    a = times(a, tl.load(rules + 2 * b), SEMIRING)
    not_straight = plus(times(inverted, tl.load(rules + 2 * b + 1), SEMIRING), c, SEMIRING)
    any_node = plus(a, not_straight, SEMIRING)
    place, real = u * (m + 1) + v, (u < v) & (v <= m)
    tl.store(matrix(chart, planes, m, ANY, s, t) + place, any_node, real)
    tl.store(matrix(chart, planes, m, NOT_STRAIGHT, s, t) + place, not_straight, real)
    tl.store(matrix(chart, planes, m, NOT_INVERTED, s, t) + place, plus(a, c, SEMIRING), real)
    tl.store(prefixes + (b * (N + 1) + t) * (M + 1) + place, any_node, real & (u + s == 0))


@triton.jit
def _posteriors(inside_values, outside_values, SEMIRING: tl.constexpr):
    return inside_values * outside_values if SEMIRING == PROBABILITY else tl.exp(inside_values + outside_values)


@triton.jit(do_not_specialize=SIZES)
def outside(chart, seeds, uses, rules, pairs, N, M, planes, width, SEMIRING: tl.constexpr, ZERO: tl.constexpr):
    """Fill the three outside planes from the wider spans'. `seeds[b, t, v]` is what the root gives X(0,t)[0,v], over Z.

    A straight rule has one B + C child and an inverted rule one A + C child, so their posteriors count the rules. They
    are added to `uses[b, s, tile]`, which no other program of a launch touches.
    """
    b, n, m, offset, s, top, left = _place(pairs, N, M, width)
    t = s + width
    if (t > n) | (left > m) | (top > left):
        return
    chart += offset
    u, v = top + tl.arange(0, TILE)[:, None], left + tl.arange(0, TILE)[None, :]
    place, real = u * (m + 1) + v, (u < v) & (v <= m)
    d_not_straight = tl.full((TILE, TILE), ZERO, chart.dtype.element_ty)
    d_not_inverted, rows_above = d_not_straight, tl.minimum(top + TILE, m)
    for start in range(s):  # as the right child of (start, t)
        x = matrix(chart, planes, m, ANY, start, s)
        parent = matrix(chart, planes, m, D_STRAIGHT, start, t)
        d_not_straight = add_product(
            d_not_straight, x, parent, m, top, left, 0, rows_above, True, False, SEMIRING, ZERO
        )
        parent = matrix(chart, planes, m, D_INVERTED, start, t)
        d_not_inverted = add_product(d_not_inverted, parent, x, m, top, left, left, m + 1, False, True, SEMIRING, ZERO)
    tiles = M // TILE + 1
    uses += 2 * (((b * N + s) * tiles + top // TILE) * tiles + left // TILE)
    own = cells(matrix(chart, planes, m, NOT_STRAIGHT, s, t), m, u, v, ZERO)
    tl.store(uses, tl.load(uses) + tl.sum(_posteriors(own, d_not_straight, SEMIRING)))
    own = cells(matrix(chart, planes, m, NOT_INVERTED, s, t), m, u, v, ZERO)
    tl.store(uses + 1, tl.load(uses + 1) + tl.sum(_posteriors(own, d_not_inverted, SEMIRING)))

    d_any = tl.load(seeds + (b * (N + 1) + t) * (M + 1) + place, real & (u + s == 0), ZERO)
    for end in range(t + 1, n + 1):  # as the left child of (s, end)
        parent, sibling = matrix(chart, planes, m, D_STRAIGHT, s, end), matrix(chart, planes, m, NOT_STRAIGHT, t, end)
        d_any = add_product(d_any, parent, sibling, m, top, left, left, m + 1, False, True, SEMIRING, ZERO)
        parent, sibling = matrix(chart, planes, m, D_INVERTED, s, end), matrix(chart, planes, m, NOT_INVERTED, t, end)
        d_any = add_product(d_any, sibling, parent, m, top, left, 0, rows_above, True, False, SEMIRING, ZERO)
    d_a, d_b = plus(d_any, d_not_inverted, SEMIRING), plus(d_any, d_not_straight, SEMIRING)
    tl.store(matrix(chart, planes, m, D_STRAIGHT, s, t) + place, times(d_a, tl.load(rules + 2 * b), SEMIRING), real)
    tl.store(matrix(chart, planes, m, D_INVERTED, s, t) + place, times(d_b, tl.load(rules + 2 * b + 1), SEMIRING), real)
    tl.store(matrix(chart, planes, m, D_LEAVES, s, t) + place, plus(d_a, d_not_straight, SEMIRING), real)


@triton.jit(do_not_specialize=SIZES)
def count_terminals(
    counts, chart, terminals, source_runs, target_runs, shapes, pairs, S, N, M, planes,
    SEMIRING: tl.constexpr, ZERO: tl.constexpr,
):  # fmt: skip
    """Each terminal's posterior, over all the nulls before it. A program takes a pair, an end t and some ends v."""
    program, tiles = tl.program_id(0).to(tl.int64), M // TILE + 1
    b, t, left = program // tiles // N, program // tiles % N + 1, (program % tiles * TILE).to(tl.int32)
    n, m = tl.load(pairs + 3 * b), tl.load(pairs + 3 * b + 1).to(tl.int32)
    if (t > n) | (left > m):
        return
    chart += tl.load(pairs + 3 * b + 2)
    ends = left + tl.arange(0, TILE)
    for shape in range(S):
        i, j = t - tl.load(shapes + 2 * shape), ends - tl.load(shapes + 2 * shape + 1)
        total = tl.full((TILE, TILE), 0, chart.dtype.element_ty)
        for s in range(i + 1):
            for top in range(0, left + 1, TILE):
                u, v = top + tl.arange(0, TILE)[:, None], ends[None, :]
                leaves = _leaves(
                    terminals, source_runs, target_runs, shapes, S, N, M, b, shape, s, t, u, v, m, SEMIRING, ZERO
                )
                total += _posteriors(leaves, cells(matrix(chart, planes, m, D_LEAVES, s, t), m, u, v, ZERO), SEMIRING)
        tl.store(counts + ((b * S + shape) * N + i) * M + j, tl.sum(total, 0), (tl.minimum(i, j) >= 0) & (ends <= m))
