"""Walking a finished chart of log scores from the root down: the k best derivations, and samples.

A program takes `LANES` walkers, each a pair or a draw, and scores `EDGES` edges of each at a time. A walker visits its
derivation's nodes breadth first, through its own `steps` places of `queue`.
"""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from itgtorch.chart.backends.triton.edges import NO_EDGE, ROOT, edge_count, edge_scores, pack, take, unpack
from itgtorch.chart.backends.triton.layout import MINUS_INF, cell, matrix, sizes_in, view_of

SIZES = ["batch", "walkers", "steps", "k", "rank"]  # Triton would compile anew for 1 and for multiples of 16


@triton.jit
def _root(view, exists):
    return tl.where(exists, pack(0 * view.n + ROOT, 0, view.n, 0, view.m), 0)


@triton.jit(do_not_specialize=SIZES)
def draw(
    used, queue, uniforms, totals, unlinked, chart, terminals, source_runs, target_runs, rules, ways, table, pairs,
    batch, walkers, steps, LANES: tl.constexpr, EDGES: tl.constexpr,
):  # fmt: skip
    """Fill `used[draw, b]`. A node takes the edge at which its shares, added up, pass `uniforms[draw, b, step]`."""
    walker = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    b, sizes = walker % batch, sizes_in(table)
    view = view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs)
    queue += walker * steps
    used += walker * sizes.S * sizes.N * sizes.M
    total = tl.load(totals + b)
    node = _root(view, (walker < walkers) & (total > MINUS_INF))
    length, step = (node != 0).to(tl.int32), 0
    while step < tl.max(length):
        threshold = tl.load(uniforms + walker * steps + step, node != 0, 0)
        passed, chosen = tl.full((LANES, 1), 0, tl.float64), tl.full((LANES, 1), -1, tl.int32)
        for first in range(0, tl.max(edge_count(view, node)), EDGES):
            edge = first + tl.arange(0, EDGES)[None, :]
            scores, repeats = edge_scores(view, unlinked + 2 * b, node, edge)
            share = tl.exp(scores + repeats - tl.where(node != 0, total, 0))
            reached = (share > 0) & (passed + (tl.cumsum(share, 1) - share) <= threshold)
            chosen = tl.maximum(chosen, tl.max(tl.where(reached, edge, -1), 1, keep_dims=True))
            passed += tl.sum(share, 1, keep_dims=True)
        length = take(view, node, chosen, queue, length, used, None)
        step += 1
        node = tl.load(queue + step, step < length, 0)
        operand, s, t, u, v = unpack(node)
        total = tl.load(matrix(view, operand, s, t) + cell(u, v), node != 0, 0)


@triton.jit
def _next_edge(view, unlinked, node, bound, after, LANES: tl.constexpr, EDGES: tl.constexpr):
    """The best edge that ranks behind edge `after`, whose score is `bound`, and its score. Ties rank by number."""
    best, chosen = tl.full((LANES, EDGES), MINUS_INF, bound.dtype), tl.full((LANES, EDGES), NO_EDGE, tl.int32)
    for first in range(0, tl.max(edge_count(view, node)), EDGES):
        edge = first + tl.arange(0, EDGES)[None, :]
        scores, _ = edge_scores(view, unlinked, node, edge)
        better = (scores > best) & ((scores < bound) | ((scores == bound) & (edge > after)))
        best, chosen = tl.where(better, scores, best), tl.where(better, edge, chosen)
    score = tl.max(best, 1, keep_dims=True)
    return tl.min(tl.where(best == score, chosen, NO_EDGE), 1, keep_dims=True), score


@triton.jit(do_not_specialize=SIZES)
def next_best(
    used, uses, totals, repeats, queue, taken, waiting, rivals, rival_scores,
    unlinked, chart, terminals, source_runs, target_runs, rules, ways, table, pairs,
    batch, steps, k, rank, LANES: tl.constexpr, EDGES: tl.constexpr,
):  # fmt: skip
    """Fill `used`, `uses`, `totals` and `repeats` at `rank` from a chart of maxima (Lawler, 1972).

    `repeats` is the log of the number of derivations that differ from this one only in how they attach its nulls.

    A derivation after the first copies the edges `taken` by an earlier one up to some step, takes the next best edge
    there, and the best edges after it. For each [b, rank, step], that edge is in `rivals`, its own score is in
    `rival_scores`, and the score of the derivation that it leads to is in `waiting` until that has had its turn.
    """
    walker = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    live, b, sizes = walker < batch, walker % batch, sizes_in(table)
    view = view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs)
    queue += b * steps
    unlinked += 2 * b
    used += (rank * batch + b) * sizes.S * sizes.N * sizes.M
    uses += (rank * batch + b) * (sizes.N + 1) * (sizes.N + 1) * sizes.target_spans * sizes.joins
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

    node, all_ways = _root(view, tl.where(rank == 0, live, found)), tl.full((LANES, 1), 0, tl.float64)
    length, step = (node != 0).to(tl.int32), 0
    while step < tl.max(length):
        no_bound = tl.full((LANES, 1), float("inf"), turning_score.dtype)
        edge, score = _next_edge(view, unlinked, tl.where(step > turn, node, 0), no_bound, -1, LANES, EDGES)
        edge = tl.where(step < turn, tl.load(taken + own + origin - turn + step, step < turn, 0), edge)
        edge, score = tl.where(step == turn, turning_edge, edge), tl.where(step == turn, turning_score, score)
        total = tl.where((step > turn) & (step == 0), score.to(tl.float64), total)
        if k > 1:
            _, own_ways = edge_scores(view, unlinked, node, edge)
            all_ways += tl.where(own_ways > MINUS_INF, own_ways, 0)
        if rank + 1 < k:
            rival, rival_score = _next_edge(view, unlinked, tl.where(step >= turn, node, 0), score, edge, LANES, EDGES)
            here, exists = own + rank * steps + step, rival != NO_EDGE
            tl.store(taken + here, edge, node != 0)
            tl.store(rivals + here, rival, exists)
            tl.store(rival_scores + here, rival_score, exists)
            tl.store(waiting + here, total + (rival_score.to(tl.float64) - tl.where(exists, score, 0)), exists)
        length = take(view, node, edge, queue, length, used, uses)
        step += 1
        node = tl.load(queue + step, step < length, 0)
    tl.store(totals + rank * batch + b, total, live)
    tl.store(repeats + rank * batch + b, all_ways, live)
