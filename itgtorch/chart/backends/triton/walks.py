"""Walking a finished chart of log scores from the root down: the k best derivations, and samples.

A program takes `LANES` walkers, each a pair or a draw, and scores `EDGES` edges of each at a time. A walker visits its
derivation's nodes breadth first, through its own `steps` places of `queue`. A node is one int64:

    | kind | s | t | u | v |      15 bits for each boundary; the kind is a plane, or ROOT

The edges of a node are numbered: first a terminal of each of the S shapes, then the straight splits, then the inverted
ones. The root has the derivation with no link as its edge 0, and then each place where the last terminal can end.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from itgtorch.chart.backends.triton.layout import ANY, MINUS_INF, NOT_INVERTED, NOT_STRAIGHT, matrix

ROOT = tl.constexpr(3)
NO_EDGE = tl.constexpr(2**31 - 1)
SIZES = ["S", "N", "M", "planes", "batch", "walkers", "steps", "k", "rank"]


@triton.jit
def _pack(kind, s, t, u, v):
    return (((kind.to(tl.int64) << 15 | s) << 15 | t) << 15 | u) << 15 | v


@triton.jit
def _unpack(node):
    high, low = (node >> 30).to(tl.int32), node.to(tl.int32)
    return (node >> 60).to(tl.int32), high >> 15 & 32767, high & 32767, low >> 15 & 32767, low & 32767


@triton.jit
def _edge_count(node, S):
    """0 for the node 0, which stands for none."""
    kind, s, t, u, v = _unpack(node)
    return tl.where(kind == ROOT, S + t * v, tl.where(node == 0, 0, S + 2 * (t - s - 1) * (v - u - 1)))


@triton.jit
def _decode(node, edge, shapes, S):
    """Whether an edge is inverted, and the source and target boundary at which it splits or its terminal starts."""
    kind, s, t, u, v = _unpack(node)
    heights, widths = tl.maximum(t - s - (kind != ROOT), 1), tl.maximum(v - u - (kind != ROOT), 1)
    split, leaf = tl.maximum(edge - S, 0), (edge >= 0) & (edge < S)
    middle = tl.where(leaf, t - tl.load(shapes + 2 * edge, leaf, 0), s + 1 + split // widths % heights)
    cut = tl.where(leaf, v - tl.load(shapes + 2 * edge + 1, leaf, 0), u + 1 + split % widths)
    return split >= heights * widths, middle, cut


@triton.jit
def _edge_scores(
    node, edge, count, b, m, chart, terminals, source_runs, target_runs, rules, unlinked, shapes, S, N, M, planes
):  # fmt: skip
    """Each edge's score, with the values of its children."""
    kind, s, t, u, v = _unpack(node)
    inverted, middle, cut = _decode(node, edge, shapes, S)
    real, root = edge < count, kind == ROOT
    leaf = real & (edge < S) & (kind != ROOT) & (middle >= s) & (cut >= u)
    ending = real & (edge >= S) & root
    join = real & (edge >= S) & (kind != ROOT) & (kind != tl.where(inverted, NOT_INVERTED, NOT_STRAIGHT))
    early, late, split = u * (m + 1) + cut, cut * (m + 1) + v, middle.to(tl.int64)
    score = tl.load(matrix(chart, planes, m, ANY, s, split) + tl.where(inverted, late, early), join | ending, 0)
    right = matrix(chart, planes, m, tl.where(inverted, NOT_INVERTED, NOT_STRAIGHT), split, t.to(tl.int64))
    score += tl.load(right + tl.where(inverted, early, late), join, 0)
    score += tl.load(rules + 2 * b + inverted.to(tl.int32), join, 0)
    score += tl.load(terminals + ((b * S + edge) * N + middle) * M + cut, leaf, 0)
    source = tl.where(root, middle * (N + 1) + t, s * (N + 1) + middle)
    score += tl.load(source_runs + b * (N + 1) * (N + 1) + source, leaf | ending, 0)
    target = tl.where(root, cut * (M + 1) + v, u * (M + 1) + cut)
    score += tl.load(target_runs + b * (M + 1) * (M + 1) + target, leaf | ending, 0)
    no_link = real & root & (edge == 0)
    return tl.where(leaf | ending | join, score, tl.load(unlinked + b + 0 * edge, no_link, MINUS_INF))


@triton.jit
def _take(node, edge, queue, length, used, shapes, S, N, M):
    """Mark the edge's terminal in `used`, or put its children in the queue. Gives the queue's new length."""
    kind, s, t, u, v = _unpack(node)
    inverted, middle, cut = _decode(node, edge, shapes, S)
    splits = (edge >= S) & (edge != NO_EDGE)
    tl.store(used + (edge.to(tl.int64) * N + middle) * M + cut, 1, (edge >= 0) & (edge < S) & (kind != ROOT))
    left = _pack(0 * kind + ANY, s, middle, tl.where(inverted, cut, u), tl.where(inverted, v, cut))
    right = _pack(
        tl.where(inverted, NOT_INVERTED, NOT_STRAIGHT),
        middle,
        t,
        tl.where(inverted, u, cut),
        tl.where(inverted, cut, v),
    )
    tl.store(queue + length, left, splits)
    tl.store(queue + length + 1, right, splits & (kind != ROOT))
    tl.debug_barrier()  # other threads of the program read what one has stored
    return length + tl.where(splits, tl.where(kind == ROOT, 1, 2), 0)


@triton.jit(do_not_specialize=SIZES)
def draw(
    used, queue, uniforms, totals, chart, terminals, source_runs, target_runs, rules, unlinked, shapes, pairs,
    S, N, M, planes, batch, walkers, steps, LANES: tl.constexpr, EDGES: tl.constexpr,
):  # fmt: skip
    """Fill `used[draw, b]`. A node takes the edge at which its shares, added up, pass `uniforms[draw, b, step]`."""
    walker = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    b = walker % batch
    n, m = tl.load(pairs + 3 * b).to(tl.int32), tl.load(pairs + 3 * b + 1).to(tl.int32)
    chart += tl.load(pairs + 3 * b + 2)
    queue += walker * steps
    used += walker * S * N * M
    total = tl.load(totals + b)
    node = tl.where((walker < walkers) & (total > MINUS_INF), _pack(0 * n + ROOT, 0, n, 0, m), 0)
    length, step = (node != 0).to(tl.int32), 0
    while step < tl.max(length):
        threshold, count = tl.load(uniforms + walker * steps + step, node != 0, 0), _edge_count(node, S)
        passed, chosen = tl.full((LANES, 1), 0, tl.float64), tl.full((LANES, 1), -1, tl.int32)
        for first in range(0, tl.max(count), EDGES):
            edge = first + tl.arange(0, EDGES)[None, :]
            scores = _edge_scores(
                node, edge, count, b, m,
                chart, terminals, source_runs, target_runs, rules, unlinked, shapes, S, N, M, planes,
            )  # fmt: skip
            share = tl.exp(scores - tl.where(node != 0, total, 0))
            reached = (share > 0) & (passed + (tl.cumsum(share, 1) - share) <= threshold)
            chosen = tl.maximum(chosen, tl.max(tl.where(reached, edge, -1), 1, keep_dims=True))
            passed += tl.sum(share, 1, keep_dims=True)
        length = _take(node, chosen, queue, length, used, shapes, S, N, M)
        step += 1
        node = tl.load(queue + step, step < length, 0)
        kind, s, t, u, v = _unpack(node)
        total = tl.load(matrix(chart, planes, m, kind, s, t.to(tl.int64)) + u * (m + 1) + v, node != 0, 0)


@triton.jit
def _next_edge(
    node, bound, after, b, m, chart, terminals, source_runs, target_runs, rules, unlinked, shapes, S, N, M, planes,
    LANES: tl.constexpr, EDGES: tl.constexpr,
):  # fmt: skip
    """The best edge that ranks behind edge `after`, whose score is `bound`, and its score. Ties rank by number."""
    count = _edge_count(node, S)
    best, chosen = tl.full((LANES, EDGES), MINUS_INF, bound.dtype), tl.full((LANES, EDGES), NO_EDGE, tl.int32)
    for first in range(0, tl.max(count), EDGES):
        edge = first + tl.arange(0, EDGES)[None, :]
        scores = _edge_scores(
            node, edge, count, b, m,
            chart, terminals, source_runs, target_runs, rules, unlinked, shapes, S, N, M, planes,
        )  # fmt: skip
        better = (scores > best) & ((scores < bound) | ((scores == bound) & (edge > after)))
        best, chosen = tl.where(better, scores, best), tl.where(better, edge, chosen)
    score = tl.max(best, 1, keep_dims=True)
    return tl.min(tl.where(best == score, chosen, NO_EDGE), 1, keep_dims=True), score


@triton.jit(do_not_specialize=SIZES)
def next_best(
    used, totals, queue, taken, waiting, rivals, rival_scores,
    chart, terminals, source_runs, target_runs, rules, unlinked, shapes, pairs,
    S, N, M, planes, batch, steps, k, rank, LANES: tl.constexpr, EDGES: tl.constexpr,
):  # fmt: skip
    """Fill `used[rank]` and `totals[rank]` from a chart of maxima (Lawler, 1972).

    A derivation after the first copies the edges `taken` by an earlier one up to some step, takes the next best edge
    there, and the best edges after it. For each [b, rank, step], that edge is in `rivals`, its own score is in
    `rival_scores`, and the score of the derivation that it leads to is in `waiting` until that has had its turn.
    """
    walker = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    live, b = walker < batch, walker % batch
    n, m = tl.load(pairs + 3 * b).to(tl.int32), tl.load(pairs + 3 * b + 1).to(tl.int32)
    chart += tl.load(pairs + 3 * b + 2)
    queue += b * steps
    used += (rank * batch + b) * S * N * M
    own = b * k * steps

    total, origin = tl.full((LANES, 1), MINUS_INF, tl.float64), tl.full((LANES, 1), 0, tl.int32)
    for first in range(0, rank * steps, EDGES):
        place = first + tl.arange(0, EDGES)[None, :]
        scores = tl.load(waiting + own + place, live & (place < rank * steps), MINUS_INF)
        highest = tl.max(scores, 1, keep_dims=True)
        origin = tl.where(
            highest > total, tl.min(tl.where(scores == highest, place, NO_EDGE), 1, keep_dims=True), origin
        )
        total = tl.maximum(total, highest)
    found = total > MINUS_INF
    tl.debug_barrier()
    tl.store(waiting + own + origin, MINUS_INF, found)
    turn = tl.where(found, origin % steps, -1)
    turning_edge, turning_score = (
        tl.load(rivals + own + origin, found, 0),
        tl.load(rival_scores + own + origin, found, 0),
    )

    node = tl.where(tl.where(rank == 0, live, found), _pack(0 * n + ROOT, 0, n, 0, m), 0)
    length, step = (node != 0).to(tl.int32), 0
    while step < tl.max(length):
        edge, score = _next_edge(
            tl.where(step > turn, node, 0), tl.full((LANES, 1), float("inf"), turning_score.dtype), -1,
            b, m, chart, terminals, source_runs, target_runs, rules, unlinked, shapes, S, N, M, planes, LANES, EDGES,
        )  # fmt: skip
        edge = tl.where(step < turn, tl.load(taken + own + origin - turn + step, step < turn, 0), edge)
        edge, score = tl.where(step == turn, turning_edge, edge), tl.where(step == turn, turning_score, score)
        total = tl.where((step > turn) & (step == 0), score.to(tl.float64), total)
        if rank + 1 < k:
            rival, rival_score = _next_edge(
                tl.where(step >= turn, node, 0), score, edge,
                b, m, chart, terminals, source_runs, target_runs, rules, unlinked, shapes, S, N, M, planes,
                LANES, EDGES,
            )  # fmt: skip
            here, exists = own + rank * steps + step, rival != NO_EDGE
            tl.store(taken + here, edge, node != 0)
            tl.store(rivals + here, rival, exists)
            tl.store(rival_scores + here, rival_score, exists)
            tl.store(waiting + here, total + (rival_score.to(tl.float64) - tl.where(exists, score, 0)), exists)
        length = _take(node, edge, queue, length, used, shapes, S, N, M)
        step += 1
        node = tl.load(queue + step, step < length, 0)
    tl.store(totals + rank * batch + b, total, live)
