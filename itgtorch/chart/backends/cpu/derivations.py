"""The best derivations, and random ones, of a chart."""

import heapq
from typing import Any

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch.chart.backends.cpu.edges import Edges, list_edges, new_edges, root_of
from itgtorch.chart.backends.cpu.inside import Chart
from itgtorch.chart.backends.cpu.logspace import to_shares
from itgtorch.chart.host.pair import NEVER, TERMINAL, Tally, clear_tally, credit, kind_of, tally_at


@helper(allocates=False, inline=True)
def _most_steps(chart: Chart) -> int:
    return 2 * min(chart.pair.n, chart.pair.m) + 2


@helper(allocates=False, inline=True)
def _push_children(stack: np.ndarray, depth: int, left: int, right: int) -> int:
    for child in (right, left):
        if kind_of(child) != TERMINAL:
            stack[depth] = child
            depth += 1
    return depth


@helper(allocates=False)
def _next_best(edges: Edges, count: int, previous: int) -> int:
    """The edge that follows `previous` by falling score and then by position. -1 is before the first and the end."""
    ceiling = edges.score[previous] if previous >= 0 else np.inf
    best, best_score = -1, NEVER
    for edge in range(count):
        score = edges.score[edge]
        if score > best_score and (score < ceiling or (score == ceiling and edge > previous)):
            best, best_score = edge, score
    return best


@helper()
def best_derivations(chart: Chart, scores: np.ndarray, out: Tally, b: int) -> None:
    """Fill `scores[:, b]` and `out[:, b]` from a chart of Viterbi values (Lawler, 1972).

    A derivation is its edges in pre-order. Each one after the first copies an earlier one up to some step, takes
    the next best edge there and the best edges after it. No derivation is reached in two ways.
    """
    k, root, edges = len(scores), root_of(chart), new_edges(chart)
    children = np.empty((k, _most_steps(chart), 2), np.int64)
    stack = np.empty(_most_steps(chart), np.int64)
    # Each entry: the loss against the best, the derivation copied, and the step and edge where they part.
    queue: list[tuple[Any, ...]] = [(0.0, np.int64(0), np.int64(0), np.int64(-1))]
    for rank in range(k):
        if len(queue) == 0:
            return
        loss, copied, turn, turn_edge = heapq.heappop(queue)
        tally = tally_at(out, rank, b)
        stack[0], depth, step, total = root, 1, 0, 0.0
        while depth:
            depth -= 1
            node = stack[depth]
            if step < turn:
                left, right = children[copied, step, 0], children[copied, step, 1]
            else:
                count = list_edges(chart, node, edges)
                if count == 0:  # only a root can have no edge
                    return
                edge = turn_edge if rank and step == turn else _next_best(edges, count, np.int64(-1))
                left, right = edges.left[edge], edges.right[edge]
                rival = _next_best(edges, count, edge) if rank + 1 < k else -1
                if rival >= 0:
                    heapq.heappush(queue, (loss + (edges.score[edge] - edges.score[rival]), rank, step, rival))
            children[rank, step, 0], children[rank, step, 1] = left, right
            total += credit(chart.pair, tally, node, left, right, 1.0)
            depth = _push_children(stack, depth, left, right)
            step += 1
        scores[rank, b] = total


@helper(allocates=False)
def _uniform(state: np.ndarray) -> float:
    """SplitMix64, so that no generator of the caller's is disturbed."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ state[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53


@helper()
def draw_derivations(chart: Chart, state: np.ndarray, out: Tally, b: int) -> None:
    """Fill `out[:, b]` from a chart of log inside sums."""
    root, edges = root_of(chart), new_edges(chart)
    stack = np.empty(_most_steps(chart), np.int64)
    for draw in range(len(out.rules)):
        tally = tally_at(out, draw, b)
        stack[0], depth = root, 1
        while depth:
            depth -= 1
            node = stack[depth]
            count = list_edges(chart, node, edges)
            if count == 0:
                if node == root:
                    return
                clear_tally(tally)  # the cell held nothing but its floor, a chance under the tolerance: draw again
                stack[0], depth = root, 1
                continue
            to_shares(edges, count)
            chosen, remaining = 0, _uniform(state)
            for edge in range(count):
                if edges.score[edge] > 0.0 and remaining >= 0.0:
                    chosen, remaining = edge, remaining - edges.score[edge]
            left, right = edges.left[chosen], edges.right[chosen]
            credit(chart.pair, tally, node, left, right, 1.0)
            depth = _push_children(stack, depth, left, right)
