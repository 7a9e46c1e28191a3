"""A chart of log scores seen as a hypergraph, for the algorithms that walk down from the root.

A node is an operand, or ROOT, over a box. An edge is a *choice* and a box inside the node's:

    node       choice                        box
    operand    a join                        its left child's
    operand    joins + leaf · shapes + shape the terminal's; the other words are null
    ROOT       a root                        its operand's; likewise
    ROOT       UNLINKED                      empty
"""

import math
from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch.chart.backends.cpu.inside import join_row
from itgtorch.chart.backends.cpu.matrices import TiledChart, in_plane
from itgtorch.chart.backends.cpu.rules import RuleScores, rule_for, rule_place
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.host.pair import NEVER, CountArrays, Pair, pack, unpack
from itgtorch.chart.schedule.table import CLOSING_LEAF, INVERTED, LEFT, OPENING_LEAF, OPERAND, RIGHT, Table

ROOT = UNLINKED = -1


class Hypergraph(NamedTuple):
    """With room for the edges into one node. An edge's score includes its children's values."""

    chart: TiledChart
    table: Table
    pair: Pair
    rules: tuple[RuleScores, RuleScores]
    sums: bool  # whether the values are log sums, so that an edge scores all its ways together
    score: np.ndarray
    choice: np.ndarray
    box: np.ndarray


@helper()
def new_graph(
    chart: TiledChart, table: Table, pair: Pair, rules: tuple[RuleScores, RuleScores], sums: bool
) -> Hypergraph:
    n, m, (_, a, b, c, d) = pair.n, pair.m, table.ways.shape
    roots = len(table.roots) * min(a, n) * min(b, n) * min(c, m) * min(d, m)
    room = 2 + roots + table.members.shape[1] * (n * m + len(pair.shapes) * min(a, b, n) * min(c, d, m))
    edges = np.empty(room, np.float64), np.empty(room, np.int64), np.empty(room, np.int64)
    return Hypergraph(chart, table, pair, rules, sums, *edges)


@helper(allocates=False, inline=True)
def _add(graph: Hypergraph, count: int, score: float, ways: float, choice: int, box: int) -> int:
    graph.score[count] = score + math.log(ways) if graph.sums and ways != 1.0 else score
    graph.choice[count], graph.box[count] = choice, box
    return count + (score > NEVER and ways > 0.0)


@helper(allocates=False, inline=True)
def _nulls_between(pair: Pair, outer: int, inner: int) -> float:
    (s, t, u, v), (i, end, j, stop) = unpack(outer), unpack(inner)
    return pair.source_run[s, i] + pair.source_run[end, t] + pair.target_run[u, j] + pair.target_run[stop, v]


@helper(allocates=False)
def list_edges(graph: Hypergraph, operand: int, box: int) -> int:
    chart, table, pair = graph.chart, graph.table, graph.pair
    cells, ways, joins, (s, t, u, v) = chart.cells, table.ways, table.joins, unpack(box)
    if operand == ROOT:
        return _list_roots(graph, box)
    count = 0
    for part in range(joins, len(table.parts)):
        repeats = table.members[operand, part]
        for k in range(len(pair.shapes) if repeats else 0):
            height, width = pair.shapes[k, 0], pair.shapes[k, 1]
            for i in range(max(s, t - height + 1 - ways.shape[2]), min(t - height + 1, s + ways.shape[1])):
                for j in range(max(u, v - width + 1 - ways.shape[4]), min(v - width + 1, u + ways.shape[3])):
                    inner, own = (
                        pack(i, i + height, j, j + width),
                        ways[part - joins, i - s, t - height - i, j - u, v - width - j],
                    )
                    score = _nulls_between(pair, box, inner) + pair.terminals[k, i, j]
                    count = _add(
                        graph, count, score, own * repeats, joins + (part - joins) * len(pair.shapes) + k, inner
                    )
    for part in range(joins):
        repeats = table.members[operand, part]
        if repeats:
            join = join_row(table, part)
            rule, inverted = rule_for(graph.rules, join), join[INVERTED]
            own = np.float64(rule.values[rule_place(rule, join, pair.n, pair.m, s, t, u, v)])
            for split in range(s + 1, t):
                left, right = in_plane(chart, join[LEFT], s, split), in_plane(chart, join[RIGHT], split, t)
                first, second = (right, left) if inverted else (left, right)
                for cut in range(u + 1, v):
                    score = own + cells[first + place(u, cut)] + cells[second + place(cut, v)]
                    count = _add(
                        graph,
                        count,
                        score,
                        float(repeats),
                        part,
                        pack(s, split, cut, v) if inverted else pack(s, split, u, cut),
                    )
    return count


@helper(allocates=False)
def _list_roots(graph: Hypergraph, box: int) -> int:
    chart, table, pair = graph.chart, graph.table, graph.pair
    n, m, ways = pair.n, pair.m, table.ways
    count = _add(graph, np.int64(0), pair.unlinked, table.unlinked[n, m], np.int64(UNLINKED), np.int64(0))
    for root in range(len(table.roots)):
        for s in range(min(n, ways.shape[2])):
            for u in range(min(m, ways.shape[4])):
                opening = ways[table.roots[root, OPENING_LEAF], 0, s, 0, u]
                for t in range(max(s + 1, n + 1 - ways.shape[1]) if opening else n + 1, n + 1):
                    values = in_plane(chart, table.roots[root, OPERAND], s, t)
                    for v in range(max(u + 1, m + 1 - ways.shape[3]), m + 1):
                        inner, own = (
                            pack(s, t, u, v),
                            opening * ways[table.roots[root, CLOSING_LEAF], n - t, 0, m - v, 0],
                        )
                        score = chart.cells[values + place(u, v)] + _nulls_between(pair, box, inner)
                        count = _add(graph, count, score, own, root, inner)
    return count


@helper(allocates=False)
def take_edge(
    graph: Hypergraph, stack: np.ndarray, depth: int, choice: int, inner: int, counts: CountArrays
) -> tuple[int, float, float]:
    """Replace the node at `stack[depth]` by an edge's children, and count the edge's own parts.

    Returns the stack's new depth, the score of those parts, and the number of ways in which the grammar has them.
    """
    table, pair, operand, box = graph.table, graph.pair, stack[depth, 0], stack[depth, 1]
    (s, t, u, v), (i, end, j, stop), joins = unpack(box), unpack(inner), table.joins
    if operand != ROOT and choice < joins:
        join = join_row(table, choice)
        rule = rule_for(graph.rules, join)
        at = rule_place(rule, join, pair.n, pair.m, s, t, u, v)
        (counts.inverted if join[INVERTED] else counts.straight).flat[at] += 1
        stack[depth, 0], stack[depth, 1] = join[RIGHT], pack(end, t, u, j) if join[INVERTED] else pack(end, t, stop, v)
        stack[depth + 1, 0], stack[depth + 1, 1] = join[LEFT], inner
        return depth + 2, np.float64(rule.values[at]), float(table.members[operand, choice])
    for word in range(s, t):
        counts.source_null[word] += not i <= word < end
    for word in range(u, v):
        counts.target_null[word] += not j <= word < stop
    if choice == UNLINKED:
        return depth, pair.unlinked, table.unlinked[t, v]
    nulls = _nulls_between(pair, box, inner)
    if operand == ROOT:
        stack[depth, 0], stack[depth, 1] = table.roots[choice, OPERAND], inner
        opening, closing = table.roots[choice, OPENING_LEAF], table.roots[choice, CLOSING_LEAF]
        return depth + 1, nulls, table.ways[opening, 0, i, 0, j] * table.ways[closing, t - end, 0, v - stop, 0]
    leaf, k = (choice - joins) // len(pair.shapes), (choice - joins) % len(pair.shapes)
    counts.terminals[k, i, j] += 1
    ways = table.members[operand, joins + leaf] * table.ways[leaf, i - s, t - end, j - u, v - stop]
    return depth, nulls + pair.terminals[k, i, j], ways
