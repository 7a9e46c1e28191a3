"""A chart of log scores seen as a hypergraph, for the algorithms that walk down from the root."""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch.chart.backends.cpu.inside import Chart, in_plane
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.host.pair import (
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
def new_edges(chart: Chart) -> Edges:
    room = 2 * chart.pair.n * chart.pair.m + len(chart.pair.shapes) + 2
    return Edges(np.empty(room, np.float64), np.empty(room, np.int64), np.empty(room, np.int64))


@helper(allocates=False, inline=True)
def _add(edges: Edges, count: int, score: float, left: int, right: int) -> int:
    edges.score[count], edges.left[count], edges.right[count] = score, left, right
    return count + (score > NEVER)


@helper(allocates=False)
def list_edges(chart: Chart, node: int, edges: Edges) -> int:
    pair, kind = chart.pair, kind_of(node)
    s, t, u, v = box_of(node)
    count = 0
    if kind == ROOT:
        count = _add(edges, count, pair.unlinked, 0, 0)
        for end in range(1, t + 1):
            prefixes = in_plane(chart, ANY, s, end)
            for cut in range(1, v + 1):
                score = prefixes[place(u, cut)] + pair.source_run[end, t] + pair.target_run[cut, v]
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
                score = pair.straight + left[place(u, cut)] + right[place(cut, v)]
                count = _add(edges, count, score, pack(ANY, s, split, u, cut), pack(NOT_STRAIGHT, split, t, cut, v))
        if kind != NOT_INVERTED:
            right = in_plane(chart, NOT_INVERTED, split, t)
            for cut in range(u + 1, v):
                score = pair.inverted + left[place(cut, v)] + right[place(u, cut)]
                count = _add(edges, count, score, pack(ANY, s, split, cut, v), pack(NOT_INVERTED, split, t, u, cut))
    return count


@helper(allocates=False, inline=True)
def root_of(chart: Chart) -> int:
    return pack(ROOT, 0, chart.pair.n, 0, chart.pair.m)
