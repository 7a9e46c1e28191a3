"""A chart of log scores seen as a hypergraph, for the kernels that walk down from the root.

A node is an operand, or ROOT, over a box. It is one int64, and 0 stands for none:

    | operand | s | t | u | v |      13 bits for each boundary

An edge leads to a box inside the node's. The edges of a node are numbered:

    operand   | (nothing)  | each join and split: its left child | each leaf, shape and place: its terminal |
    ROOT      | no link    |                                     | each root and place: its operand        |
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

from collections import namedtuple

import triton
import triton.language as tl

from itgtorch.chart.backends.triton.layout import (
    INVERTED,
    LEFT,
    MINUS_INF,
    OPERAND,
    ORIGIN,
    RIGHT,
    ROOT_COLUMNS,
    cell,
    log_ways,
    matrix,
    nulls_between,
    of_part,
    root_ways,
    rule_place,
)

ROOT = tl.constexpr(2047)
NO_EDGE = tl.constexpr(2**31 - 1)

# `choice` is the number of a part, or of a root. The box is (i, end, j, stop).
DecodedEdge = namedtuple("DecodedEdge", "is_join is_terminal is_root choice shape inverted i end j stop")


@triton.jit
def pack(operand, s, t, u, v):
    return (((operand.to(tl.int64) << 13 | s) << 13 | t) << 13 | u) << 13 | v


@triton.jit
def unpack(node):
    high, low = (node >> 26).to(tl.int32), node.to(tl.int32)
    return (node >> 52).to(tl.int32), high >> 13 & 8191, high & 8191, low >> 13 & 8191, low & 8191


@triton.jit
def _choices(words, before, after, at_root):
    """How many numbers of nulls an edge can choose before its box, and after it, on one side.

    A terminal's shape leaves only one of the two free. The root has the limits the other way round, for its sentinels.
    """
    free_before = tl.where(at_root, after, tl.where(before < after, before, 1))
    free_after = tl.where(at_root, before, tl.where(before < after, 1, after))
    return tl.maximum(tl.minimum(free_before, words), 1), tl.maximum(tl.minimum(free_after, words), 1)


@triton.jit
def _span(number, start, end, length, before, after, at_root):
    """One side of an edge's box, from the lowest digits of `number`, and the digits that are left."""
    befores, afters = _choices(end - start, before, after, at_root)
    first, last = start + number % befores, end - number // befores % afters
    first, last = tl.where(at_root | (before < after), first, last - length), last
    return first, tl.where(at_root, last, first + length), number // (befores * afters)


@triton.jit
def edge_count(view, node):
    sizes = view.sizes
    operand, s, t, u, v = unpack(node)
    a, b = _choices(t - s, sizes.source_before, sizes.source_after, operand == ROOT)
    c, d = _choices(v - u, sizes.target_before, sizes.target_after, operand == ROOT)
    below = sizes.joins * (t - s - 1) * (v - u - 1) + (sizes.parts - sizes.joins) * sizes.S * a * b * c * d
    return tl.where(node == 0, 0, 1 + tl.where(operand == ROOT, sizes.roots * a * b * c * d, below))


@triton.jit
def _decode(view, node, edge):
    sizes = view.sizes
    operand, s, t, u, v = unpack(node)
    at_root, real = operand == ROOT, (edge > 0) & (edge < edge_count(view, node))
    number, heights, widths = tl.where(real, edge - 1, 0), tl.maximum(t - s - 1, 1), tl.maximum(v - u - 1, 1)
    rest = number - tl.where(at_root, 0, sizes.joins * (t - s - 1) * (v - u - 1))
    is_join, rest = real & (rest < 0), tl.maximum(rest, 0)
    shapes = tl.where(at_root, 1, sizes.S)
    shape = rest % shapes
    height, width = tl.load(view.shapes + 2 * shape), tl.load(view.shapes + 2 * shape + 1)
    i, end, rest = _span(rest // shapes, s, t, height, sizes.source_before, sizes.source_after, at_root)
    j, stop, rest = _span(rest, u, v, width, sizes.target_before, sizes.target_after, at_root)
    fits = real & ~is_join & (s <= i) & (i < end) & (end <= t) & (u <= j) & (j < stop) & (stop <= v)
    choice = tl.where(
        is_join, number // (heights * widths), tl.where(fits, rest + tl.where(at_root, 0, sizes.joins), 0)
    )
    inverted, cut = of_part(view, tl.where(is_join, choice, 0), INVERTED) > 0, u + 1 + number % widths
    i, end = tl.where(is_join, s, i), tl.where(is_join, s + 1 + number // widths % heights, end)
    j, stop = tl.where(is_join, tl.where(inverted, cut, u), j), tl.where(is_join, tl.where(inverted, v, cut), stop)
    return DecodedEdge(is_join, fits & ~at_root, fits & at_root, choice, shape, inverted, i, end, j, stop)


@triton.jit
def _children(view, node, edge):
    """The operand over the edge's box, and a join's right child with its target span."""
    _, _, _, u, v = unpack(node)
    join = tl.where(edge.is_join, edge.choice, 0)
    below_root = tl.load(view.roots + edge.choice * ROOT_COLUMNS + OPERAND, edge.is_root, 0)
    left = tl.where(edge.is_join, of_part(view, join, LEFT), below_root)
    return left, of_part(view, join, RIGHT), tl.where(edge.inverted, u, edge.stop), tl.where(edge.inverted, edge.j, v)


@triton.jit
def edge_scores(view, unlinked, node, number):
    """Each edge's score with its children's values, and the log of the number of ways in which the grammar has it.

    `unlinked` points at those two for the derivation with no link.
    """
    sizes, edge = view.sizes, _decode(view, node, number)
    operand, s, t, u, v = unpack(node)
    i, end, j, stop, is_part = edge.i, edge.end, edge.j, edge.stop, edge.is_join | edge.is_terminal
    left, right, right_u, right_v = _children(view, node, edge)
    origin = of_part(view, tl.where(is_part, edge.choice, 0), ORIGIN)
    score = tl.load(matrix(view, left, i, end) + cell(j, stop), edge.is_join | edge.is_root, 0)
    score += tl.load(matrix(view, right, end, t) + cell(right_u, right_v), edge.is_join, 0)
    score += tl.load(view.rules + rule_place(view, origin, s, t, u, v), edge.is_join, 0)
    score += tl.load(view.terminals + (edge.shape * sizes.N + i) * sizes.M + j, edge.is_terminal, 0)
    score += nulls_between(view, s, t, u, v, i, end, j, stop, edge.is_terminal | edge.is_root)
    repeats = tl.load(view.members + operand * sizes.parts + edge.choice, is_part, 0).to(score.dtype)
    of_leaf = log_ways(view, origin, i - s, t - end, j - u, v - stop, edge.is_terminal)
    of_root = root_ways(view, tl.where(edge.is_root, edge.choice, 0), i, end, j, stop, edge.is_root)
    ways = tl.where(edge.is_root, of_root, tl.log(repeats) + tl.where(edge.is_join, 0, of_leaf))
    no_link = (operand == ROOT) & (number == 0)
    score += tl.load(unlinked + 0 * number, no_link, 0)
    ways = tl.where(no_link, tl.load(unlinked + 1 + 0 * number, no_link, 0), ways)
    return tl.where(ways > MINUS_INF, score, MINUS_INF), ways


@triton.jit
def take(view, node, number, queue, length, used, uses):
    """Mark the edge's terminal in `used`, or its join in `uses[s, t, target span, join]` unless that is None.

    Puts its children in the queue, and gives the queue's new length.
    """
    sizes, edge = view.sizes, _decode(view, node, number)
    _, s, t, u, v = unpack(node)
    left, right, right_u, right_v = _children(view, node, edge)
    tl.store(used + (edge.shape * sizes.N + edge.i) * sizes.M + edge.j, 1, edge.is_terminal)
    if uses is not None:
        target = tl.where(sizes.target_spans > 1, u * (sizes.M + 1) + v, 0)
        place = (s * (sizes.N + 1) + t).to(tl.int64) * sizes.target_spans + target
        tl.store(uses + place * sizes.joins + edge.choice, 1, edge.is_join)
    tl.store(queue + length, pack(left, edge.i, edge.end, edge.j, edge.stop), edge.is_join | edge.is_root)
    tl.store(queue + length + 1, pack(right, edge.end, t, right_u, right_v), edge.is_join)
    tl.debug_barrier()  # other threads of the program read what one has stored
    return length + tl.where(edge.is_join, 2, tl.where(edge.is_root, 1, 0))
