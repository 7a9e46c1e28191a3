"""A chart of log scores seen as a hypergraph, for the algorithms that walk down from the root."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.forest import Forest
from itgtorch.chart.kernels.inside import Chart, in_plane, place
from itgtorch.chart.kernels.pair import (
    ANY,
    NEVER,
    NOT_INVERTED,
    NOT_STRAIGHT,
    ROOT,
    TERMINAL,
    box_of,
    kind_of,
    pack,
)


class Edges(NamedTuple):
    """Room for the possible edges into one node. A score includes the children's values."""

    score: np.ndarray
    left: np.ndarray
    right: np.ndarray


@helper()
def new_edges(room: int) -> Edges:
    return Edges(np.empty(room, np.float64), np.empty(room, np.int64), np.empty(room, np.int64))


@helper(allocates=False, inline=True)
def _add(edges: Edges, count: int, score: float, left: int, right: int) -> int:
    edges.score[count], edges.left[count], edges.right[count] = score, left, right
    return count + (score > NEVER)


@helper(allocates=False)
def list_chart_edges(chart: Chart, node: int, edges: Edges) -> int:
    pair, kind = chart.pair, kind_of(node)
    s, t, u, v = box_of(node)
    count = 0
    if kind == ROOT:
        count = _add(edges, count, pair.source_run[0, t] + pair.target_run[0, v], 0, 0)
        for end in range(1, t + 1):
            prefixes = in_plane(chart, ANY, s, end)
            for cut in range(1, v + 1):
                score = prefixes[place(chart, u, cut)] + pair.source_run[end, t] + pair.target_run[cut, v]
                count = _add(edges, count, score, pack(ANY, s, end, u, cut), 0)
        return count

    for k in range(len(pair.shapes)):
        i, j = t - pair.shapes[k, 0], v - pair.shapes[k, 1]
        if i >= s and j >= u:
            score = pair.source_run[s, i] + pair.target_run[u, j] + pair.terminals[k, i, j]
            count = _add(edges, count, score, pack(TERMINAL, i, t, j, v), 0)
    for split in range(s + 1, t):
        left = in_plane(chart, ANY, s, split)
        if kind != NOT_STRAIGHT:
            right = in_plane(chart, NOT_STRAIGHT, split, t)
            for cut in range(u + 1, v):
                score = pair.straight + left[place(chart, u, cut)] + right[place(chart, cut, v)]
                count = _add(edges, count, score, pack(ANY, s, split, u, cut), pack(NOT_STRAIGHT, split, t, cut, v))
        if kind != NOT_INVERTED:
            right = in_plane(chart, NOT_INVERTED, split, t)
            for cut in range(u + 1, v):
                score = pair.inverted + left[place(chart, cut, v)] + right[place(chart, u, cut)]
                count = _add(edges, count, score, pack(ANY, s, split, cut, v), pack(NOT_INVERTED, split, t, u, cut))
    return count


@helper(allocates=False)
def _list_forest_edges(forest: Forest, vertex: int, edges: Edges) -> int:
    count = 0
    for edge in range(forest.starts[vertex], forest.starts[vertex + 1]):
        left, right = np.int64(forest.children[edge, 0]), np.int64(forest.children[edge, 1])
        count = _add(edges, count, forest.weights[edge] + forest.values[left] + forest.values[right], left, right)
    return count


def _by_graph(for_chart: Any, for_forest: Any) -> Any:
    """One name for two implementations, chosen at compile time by the type of the first argument."""

    def dispatch(graph: Any, *arguments: Any) -> Any:
        raise NotImplementedError("only compiled code can call this")

    @overload(dispatch, strict=False, jit_options={"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True})
    def choose(graph: Any, *arguments: Any) -> Any:
        return for_chart if graph.instance_class is Chart else for_forest

    return dispatch


# A vertex is a node itself in a chart, and a node's number in a forest. Vertex 0 is none in both.
list_edges = _by_graph(
    lambda graph, *arguments: list_chart_edges(graph, *arguments),
    lambda graph, *arguments: _list_forest_edges(graph, *arguments),
)
node_of = _by_graph(lambda graph, *vertex: vertex[0], lambda graph, *vertex: graph.nodes[vertex[0]])


@helper(allocates=False, inline=True)
def chart_root(chart: Chart) -> int:
    return pack(ROOT, 0, chart.pair.n, 0, chart.pair.m)


@helper()
def chart_edges(chart: Chart) -> Edges:
    return new_edges(2 * chart.pair.n * chart.pair.m + len(chart.pair.shapes) + 2)


@helper()
def forest_edges(forest: Forest) -> Edges:
    most = 0
    for vertex in range(len(forest.nodes)):
        most = max(most, forest.starts[vertex + 1] - forest.starts[vertex])
    return new_edges(most + 1)
