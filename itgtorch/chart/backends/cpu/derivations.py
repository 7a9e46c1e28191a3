"""The best derivations, and random ones, of a chart."""

import heapq
import math
from typing import Any

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch.chart.backends.cpu.edges import ROOT, Hypergraph, list_edges, take_edge
from itgtorch.chart.host.pair import NEVER, CountArrays, counts_at, fill, pack

NEGLIGIBLE = 60.0  # nats below the best edge, where even a million edges stay under float64's rounding


@helper(allocates=False, inline=True)
def _most_steps(graph: Hypergraph) -> int:
    return 2 * min(graph.pair.n, graph.pair.m) + 2


@helper(allocates=False, inline=True)
def _start(graph: Hypergraph, stack: np.ndarray) -> Any:
    stack[0, 0], stack[0, 1] = ROOT, pack(0, graph.pair.n, 0, graph.pair.m)
    return np.int64(1)


@helper(allocates=False)
def _next_best(scores: np.ndarray, count: int, previous: int) -> int:
    """The edge that follows `previous` by falling score and then by position. -1 is before the first and the end."""
    ceiling = scores[previous] if previous >= 0 else np.inf
    best, best_score = -1, NEVER
    for edge in range(count):
        score = scores[edge]
        if score > best_score and (score < ceiling or (score == ceiling and edge > previous)):
            best, best_score = edge, score
    return best


@helper()
def best_derivations(graph: Hypergraph, scores: np.ndarray, out: CountArrays, b: int) -> None:
    """Fill `scores[:, b]` and `out[:, b]` from a chart of Viterbi values (Lawler, 1972).

    A derivation is its edges in pre-order. Each one after the first copies an earlier one up to some step, takes
    the next best edge there and the best edges after it. No derivation is reached in two ways. One whose nulls the
    grammar attaches in several ways is copied whole for each further way.
    """
    k, steps = len(scores), _most_steps(graph)
    taken, stack = np.empty((k, steps, 2), np.int64), np.empty((steps, 2), np.int64)
    # Each entry: the loss against the best, the derivation copied, and the step and edge where they part.
    queue: list[tuple[Any, ...]] = [(0.0, np.int64(0), np.int64(0), np.int64(-1))]
    for rank in range(k):
        if len(queue) == 0 or graph.chart.stop[0]:
            return
        loss, copied, turn, turn_edge = heapq.heappop(queue)
        counts, depth, step, total, ways = counts_at(out, rank, b), _start(graph, stack), 0, 0.0, 1.0
        while depth:
            depth -= 1
            if step < turn:
                choice, box = taken[copied, step, 0], taken[copied, step, 1]
            else:
                count = list_edges(graph, stack[depth, 0], stack[depth, 1])
                if count == 0:  # only a root can have no edge
                    return
                edge = turn_edge if rank and step == turn else _next_best(graph.score, count, np.int64(-1))
                choice, box = graph.choice[edge], graph.box[edge]
                rival = _next_best(graph.score, count, edge) if rank + 1 < k else -1
                if rival >= 0:
                    heapq.heappush(queue, (loss + (graph.score[edge] - graph.score[rival]), rank, step, rival))
            taken[rank, step, 0], taken[rank, step, 1] = choice, box
            depth, score, own_ways = take_edge(graph, stack, depth, choice, box, counts)
            total, ways, step = total + score, ways * own_ways, step + 1
        scores[rank, b] = total
        for _ in range(int(min(ways, k - rank)) - 1 if turn < steps else 0):
            heapq.heappush(queue, (loss, rank, steps, np.int64(-1)))


@helper(allocates=False)
def _uniform(state: np.ndarray) -> float:
    """SplitMix64, so that no generator of the caller's is disturbed."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ state[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53


@helper(allocates=False)
def _draw_edge(scores: np.ndarray, count: int, uniform: float) -> int:
    best, total = NEVER, 0.0
    for edge in range(count):
        best = max(best, scores[edge])
    for edge in range(count):
        behind = best - scores[edge]
        scores[edge] = math.exp(-behind) if behind < NEGLIGIBLE else 0.0
        total += scores[edge]
    chosen, remaining = 0, uniform * total
    for edge in range(count):
        if scores[edge] > 0.0 and remaining >= 0.0:
            chosen, remaining = edge, remaining - scores[edge]
    return chosen


@helper()
def draw_derivations(graph: Hypergraph, state: np.ndarray, out: CountArrays, b: int) -> None:
    """Fill `out[:, b]` from a chart of log inside sums."""
    stack = np.empty((_most_steps(graph), 2), np.int64)
    for draw in range(len(out.terminals)):
        counts, depth = counts_at(out, draw, b), _start(graph, stack)
        while depth and not graph.chart.stop[0]:
            depth -= 1
            count = list_edges(graph, stack[depth, 0], stack[depth, 1])
            if count:
                edge = _draw_edge(graph.score, count, _uniform(state))
                depth = take_edge(graph, stack, depth, graph.choice[edge], graph.box[edge], counts)[0]
            elif stack[depth, 0] == ROOT:
                return
            else:  # the cell held nothing but its floor, a chance under the tolerance: draw again
                fill(counts.terminals, 0.0)
                fill(counts.source_null, 0.0)
                fill(counts.target_null, 0.0)
                depth = _start(graph, stack)
