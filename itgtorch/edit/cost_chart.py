"""The unit-cost ITG chart: Viterbi in bytes, pruned only where no best derivation can pass.

An item (p, q, u, v) turns a source path from node p to node q into target words u to v. A row holds the items of one
(p, q, u) as a byte vector over v. Each rule joins the child that comes first in the target, taken from a short list,
to a whole row of the other child. Every stored cost is that of a real derivation. If the minimum is at most `ceiling`,
every item of a best derivation gets its true cost, by induction on its size:

1. Its cost plus the free-reordering bound on the words outside it is at most `ceiling`, so it is not pruned.
2. If it has a best straight split, take the one with the smallest first child. That child has no best straight split
   itself, or regrouping would give a smaller one. So it is a single edit, or a `PRIME`: an item that is strictly
   cheaper as a swap. (A prime followed by insertions alone is a swap whose other child takes them.)
3. Otherwise it is a swap <A B>; take the one with the smallest B. B is not as cheap as a swap <B1 B2>, or
   <<A B1> B2> would have a smaller one. Nor does it as cheaply begin or end with an unlinked word, which could move
   into A, or out of the swap against the premise. Such a B is `MOVABLE`.

The tests for both lists compare a true cost with stored ones, which are never too low, so they miss no member.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import BYTE_LANES, less, less_bits, load, minimum, saturating_add, splat, store
from itgtorch.edit.lattice import FAR, Problem, supply

PRIME, MOVABLE = 0, 1
STRAIGHT, INVERTED, PADDED = 0, 1, 2  # PADDED: by an unlinked word at either end
ROW_WORK = 4  # finishing a vector of a row takes about as long as this many joins

BORROWING = {"_nrt": False}  # for kernels that allocate nothing, and so need not count references to their arrays

Bytes = NDArray[np.uint8]
Counts = NDArray[np.int32]


class Chart(NamedTuple):
    """Spans of at most `widest` nodes, and wider ones that reach the last node, which are only joined straight."""

    widest: int
    rows: NDArray[np.int32]  # [span, u]: item v is pool[rows[span, u] + v]; 0 for a row with nothing left in it
    pool: Bytes  # starts with a row of FAR; a stored row lacks the vectors that lie wholly before v = u
    items: NDArray[np.int16]  # [list, index, (u, v, cost)]
    listed: NDArray[np.int32]  # [list, span, (first index, end index)]


class _Desk(NamedTuple):
    """The span in hand. Its matrices are flat, with rows `width` bytes apart."""

    width: int
    offered: Bytes  # [u, way, v]: the least cost so far by each way of building an item
    touched: Bytes  # [u]: whether anything has been offered
    unmatched: Bytes  # [u, v]: target words outside the item that the source outside it cannot supply
    ramp: Bytes  # [k]: max(0, k - twice the target's length)
    filled: NDArray[np.int64]  # entries in each list, then bytes in the pool


@kernel(inline="always")
def span_of(widest: int, p: int, q: int) -> int:
    return p * (widest + 2) + min(q - p, widest + 1)


@kernel()
def _count_repeats(target: NDArray[np.int64], width: int) -> tuple[NDArray[np.int64], Bytes]:
    """How often word j occurs up to j; and, at [j * width + v], one more than how often it occurs from v > j on."""
    rank, later = np.zeros(len(target), np.int64), np.zeros(len(target) * width, np.uint8)
    for j in range(len(target)):
        count = 1
        for v in range(len(target), -1, -1):
            if v < len(target) and target[v] == target[j]:
                count += 1
                rank[j] += v <= j
            later[j * width + v] = min(count, FAR)
    return rank, later


@kernel(inline="always")
def _offer(offered: Bytes, width: int, way: int, u: int, cost: int, pool: Bytes, row: int, start: int) -> int:
    """Offer row u `cost` more than the stored row that starts at v = `start`. Returns the work done."""
    out, extra, chunk = (3 * u + way) * width, splat(pool, cost), start & -BYTE_LANES
    while chunk < width:
        store(offered, out + chunk, minimum(load(offered, out + chunk), saturating_add(extra, load(pool, row + chunk))))
        chunk += BYTE_LANES
    return width // BYTE_LANES - start // BYTE_LANES


@kernel(**BORROWING)
def _join(chart: Chart, desk: _Desk, p: int, q: int) -> int:
    """Offer [prime, anything] and <anything, movable> for every source split."""
    widest, rows, pool, items, listed = chart
    work = 0
    for kind in range(2 if q - p <= widest else 1):  # a list's number is also its way, and its rule's cost
        for r in range(p + 1, min(q, p + widest + 1)):
            left, right = span_of(widest, p, r), span_of(widest, r, q)
            first, second = (left, right) if kind == PRIME else (right, left)
            for index in range(listed[kind, first, 0], listed[kind, first, 1]):
                at = np.uint64(index)  # unsigned, to spare Numba's test for a negative index
                u, split, cost = items[kind, at, 0], items[kind, at, 1], items[kind, at, 2]
                row = rows[np.uint64(second), np.uint64(split)]
                work += 1
                if row:
                    desk.touched[np.uint64(u)] = 1
                    work += _offer(desk.offered, desk.width, kind, u, cost + kind, pool, row, split)
    return work


@kernel(**BORROWING)
def _extend(problem: Problem, chart: Chart, desk: _Desk, p: int, q: int) -> int:
    """Offer the items that link or drop their first edge, or drop their last."""
    widest, rows, pool = chart.widest, chart.rows, chart.pool
    width, offered, touched = desk.width, desk.offered, desk.touched
    starts, ends = problem.leaving[p + 1] - problem.leaving[p], problem.entering[q + 1] - problem.entering[q]
    work = 0
    for index in range(starts + ends if q - p <= widest else starts):
        at_start = index < starts
        edge = problem.leaving[p] + index if at_start else problem.by_head[problem.entering[q] + index - starts]
        if problem.tail[edge] < p or problem.head[edge] > q:
            continue
        rest = span_of(widest, problem.head[edge], q) if at_start else span_of(widest, p, problem.tail[edge])
        drop = problem.drop[edge]
        for u in range(len(touched)):
            row = rows[np.uint64(rest), u]
            if row:
                touched[u] = 1
                work += _offer(offered, width, PADDED, u, drop, pool, row, u)
                if at_start and u:
                    touched[u - 1] = 1
                    work += _offer(offered, width, STRAIGHT, u - 1, problem.link[np.uint64(edge), u - 1], pool, row, u)
    return work


@kernel(**BORROWING)
def _bound_outside(desk: _Desk, before: Counts, after: Counts, rank: NDArray[np.int64], later: Bytes, end: int) -> None:
    """Fill the rows of `desk.unmatched` below `end`, each from the one above by moving one more word outside."""
    width, unmatched, length = desk.width, desk.unmatched, len(rank)
    missing = unmatched[length] = 0
    for j in range(length - 1, -1, -1):
        missing += later[j * width + j] > before[j] + after[j] + 1
        unmatched[j] = min(missing, FAR)
    for j in range(end - 1):
        spare = splat(later, min(max(before[j] + after[j] - rank[j] + 1, 0), FAR))
        for chunk in range((j + 1) & -BYTE_LANES, width, BYTE_LANES):
            lacking = minimum(less(spare, load(later, j * width + chunk)), splat(later, 1))
            store(unmatched, (j + 1) * width + chunk, saturating_add(load(unmatched, j * width + chunk), lacking))


@kernel(**BORROWING)
def _finish(chart: Chart, desk: _Desk, span: int, end: int, outside: int, ceiling: int, listing: bool) -> int:
    """Prune, store and list the best offers to the rows below `end`, and clear the desk.

    `outside` is the fewest source words outside the span.
    """
    _, rows, pool, items, listed = chart
    width, offered, touched, unmatched, ramp, filled = desk
    far, limit, surplus = splat(pool, FAR), splat(pool, ceiling), outside + len(touched) - 1
    listed[PRIME, span, 0], listed[MOVABLE, span, 0] = filled[PRIME], filled[MOVABLE]
    work, used = 0, filled[2]
    for u in range(end - 1, -1, -1):
        if not touched[u]:
            continue
        touched[u] = alive = 0
        row = used - (u & -BYTE_LANES)
        for chunk in range(u & -BYTE_LANES, width, BYTE_LANES):
            at = 3 * u * width + chunk
            padded, inverted = load(offered, at + PADDED * width), load(offered, at + INVERTED * width)
            straight = minimum(load(offered, at), padded)
            for way in range(3):
                store(offered, at + way * width, far)
            best = minimum(straight, inverted)
            bound = saturating_add(
                best, saturating_add(load(unmatched, u * width + chunk), load(ramp, surplus - u + chunk))
            )
            best = saturating_add(best, less(limit, bound))
            store(pool, row + chunk, best)
            alive |= less_bits(best, far)
            work += ROW_WORK
            # A movable item still has its swap to pay for, which the bound leaves out.
            movables = less_bits(straight, inverted) & less_bits(bound, limit)
            members = (less_bits(inverted, straight) | movables) & less_bits(best, padded) if listing else 0
            while members:
                lane = trailing_zeros(members)
                members &= members - 1
                v = chunk + lane
                if v > u and pool[row + v] <= pool[row + v - 1]:
                    kind = (movables >> lane) & 1
                    index = filled[kind]
                    items[kind, index, 0], items[kind, index, 1], items[kind, index, 2] = u, v, pool[row + v]
                    filled[kind] += 1
        if alive:
            rows[span, u], used = row, row + width
            if u:  # an insertion before the row
                touched[u - 1] = 1
                _offer(offered, width, PADDED, u - 1, 1, pool, row, u)
    listed[PRIME, span, 1], listed[MOVABLE, span, 1], filled[2] = filled[PRIME], filled[MOVABLE], used
    return work


@kernel()
def fill(problem: Problem, chart: Chart, ceiling: int, effort: int) -> bool:
    """Fill the chart with the items that may lie on a derivation of at most `ceiling` < FAR edits.

    Returns false if that takes more than `effort` vector operations, or more room than the chart has.
    """
    last, length = len(problem.leaving) - 2, len(problem.target)
    width = (length // BYTE_LANES + 1) * BYTE_LANES
    area = (length + 1) * width
    before, after = supply(problem)
    rank, later = _count_repeats(problem.target, width)
    ramp, filled = np.zeros(2 * length + last + width, np.uint8), np.zeros(3, np.int64)
    for k in range(2 * length, len(ramp)):
        ramp[k] = min(k - 2 * length, FAR)
    offered, unmatched = np.full(3 * area, FAR, np.uint8), np.full(area, FAR, np.uint8)
    desk = _Desk(width, offered, np.zeros(length + 1, np.uint8), unmatched, ramp, filled)
    for chunk in range(0, width, BYTE_LANES):
        store(chart.pool, chunk, splat(chart.pool, FAR))
    filled[2] = width
    for p in range(last, -1, -1):
        for q in range(p, last + 1):
            narrow = q - p <= chart.widest
            if not narrow and q < last:
                continue
            if (
                effort < 0
                or filled[2] + area > len(chart.pool)
                or max(filled[0], filled[1]) + area > chart.items.shape[1]
            ):
                return False
            if p == q:
                for u in range(length + 1):
                    offered[3 * u * width + u], desk.touched[u] = 0, 1
            effort -= length + _join(chart, desk, p, q) + _extend(problem, chart, desk, p, q)
            end = length + 1
            while end and not desk.touched[end - 1]:
                end -= 1
            if end:
                _bound_outside(desk, before[p], after[q], rank, later, end)
                span, outside = span_of(chart.widest, p, q), before[p, length] + after[q, length]
                effort -= _finish(chart, desk, span, end, outside, ceiling, narrow and p < q)
    return True
