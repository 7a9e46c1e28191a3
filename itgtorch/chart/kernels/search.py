"""Beam search for a sub-forest of LGFN, from left to right over the source words.

A cell's box is tight: its first and last words on both sides are linked, and null words are scored by the edge
that steps over them. The outermost straight chain is built apart, as PREFIX cells that start at the origin and
compete only with each other, so that some of them survive however badly the scores fit the grammar.
"""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.agenda import Agenda, accept, add_edge, new_agenda, propose
from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.forest import Forest
from itgtorch.chart.kernels.pair import (
    INVERTED,
    NEVER,
    PREFIX,
    ROOT,
    STRAIGHT,
    Pair,
    box_of,
    kind_of,
    pack,
    terminal_score,
)
from itgtorch.chart.kernels.regret import (
    Bounds,
    Neighbours,
    inverted_context,
    make_bounds,
    make_neighbours,
    regret,
    straight_context,
)
from itgtorch.chart.kernels.shortlist import DROPPED, keep_lowest, make_shortlist

COMPLETE, PRUNED, ABANDONED = range(3)
EDGES_A_CELL, VERTICES_A_CELL = 24, 4  # the room at each source end, in units of the width

# A cell waiting for a right sibling. Its value includes the null source words since its end.
WAITING = np.dtype([("value", "f8"), ("vertex", "u4"), ("kind", "u2"), ("s", "u2"), ("u", "u4"), ("v", "u4")])
PROGRESS = np.dtype(
    [("lost", "?"), ("work", "i8"), ("best_prefix", "f8"), ("spine", "i8"), ("prefix_edges", "i8")], align=True
)


class Frontier(NamedTuple):
    """`cells[starts[t] : starts[t + 1]]` wait at source boundary t."""

    cells: np.ndarray
    starts: np.ndarray
    costs: np.ndarray  # of those at the newest boundary


class Search(NamedTuple):
    pair: Pair
    bounds: Bounds
    neighbours: Neighbours
    agenda: Agenda
    inner: Frontier
    prefixes: Frontier
    expected: np.ndarray  # [s]: the regret that a good cell from s to the current end would have
    progress: np.ndarray
    beam: float
    width: int
    tune: np.ndarray


@helper()
def _new_frontier(n: int, width: int) -> Frontier:
    spare = (VERTICES_A_CELL + 2) * width
    starts = np.empty(n + 2, np.int64)
    starts[0] = starts[1] = 0
    return Frontier(np.empty(n * width + spare, WAITING), starts, np.empty(spare, np.float64))


@helper(allocates=False, inline=True)
def _wait(
    frontier: Frontier, t: int, vertex: int, kind: int, s: int, u: int, v: int, value: float, cost: float
) -> None:
    end = frontier.starts[t + 1]
    cell = frontier.cells[end]
    cell.value, cell.vertex, cell.kind, cell.s, cell.u, cell.v = value, vertex, kind, s, u, v
    frontier.costs[end - frontier.starts[t]] = cost
    frontier.starts[t + 1] = end + 1


@helper()
def _narrow(frontier: Frontier, t: int, limit: float, room: int) -> bool:
    """Keep at most `room` of the cells at t, with costs up to `limit`. Says whether any was dropped."""
    first = end = frontier.starts[t]
    count = frontier.starts[t + 1] - first
    if count > room:
        keep_lowest(frontier.costs[:count], room)
    for index in range(count):
        frontier.cells[end] = frontier.cells[first + index]
        end += frontier.costs[index] <= limit
    frontier.starts[t + 1] = end
    return end - first < count


@helper(allocates=False, inline=True)
def _context(search: Search, kind: int, s: int, t: int, u: int, v: int) -> float:
    if kind == STRAIGHT:
        return straight_context(search.neighbours, s, t, u, v)
    return inverted_context(search.neighbours, s, t, u, v) if kind == INVERTED else 0.0


@helper(allocates=False, inline=True)
def _extend_prefixes(search: Search, right: int, on_spine: bool) -> None:
    pair, agenda, progress = search.pair, search.agenda, search.progress[0]
    split, t, cut, v = box_of(agenda.forest.nodes[right])
    right_value, bound = agenda.forest.values[right], regret(search.bounds, 0, t, 0, v, 0.0)
    beam = search.beam * search.tune[2]
    for index in range(search.prefixes.starts[split], search.prefixes.starts[split + 1]):
        left = search.prefixes.cells[np.uint64(index)]
        if left.v <= cut:
            value = left.value + pair.target_run[left.v, cut] + (pair.straight if left.vertex else 0.0) + right_value
            wanted = (
                bound - value <= progress.best_prefix + beam
                and progress.prefix_edges < EDGES_A_CELL * search.width // 2
            )
            if value > NEVER and (wanted or (on_spine and left.vertex == progress.spine)):
                progress.best_prefix = min(progress.best_prefix, bound - value)
                progress.prefix_edges += 1
                proposal = propose(agenda, pair.n, pack(PREFIX, 0, t, 0, v), value, bound - value)
                gap = pair.source_run[box_of(agenda.forest.nodes[left.vertex])[1], split] + pair.target_run[left.v, cut]
                if left.vertex:
                    add_edge(agenda, proposal, np.int64(left.vertex), right, gap + pair.straight)
                else:
                    add_edge(agenda, proposal, right, 0, gap)
            else:
                progress.lost |= value > NEVER


@helper(allocates=False, inline=True)
def _extend_cells(search: Search, right: int) -> None:
    pair, agenda, progress = search.pair, search.agenda, search.progress[0]
    node, right_value = agenda.forest.nodes[right], agenda.forest.values[right]
    split, t, right_u, right_v = box_of(node)
    first, last = search.inner.starts[split], search.inner.starts[split + 1]
    if agenda.counts[0].edges - progress.prefix_edges + last - first > EDGES_A_CELL * search.width // 2:
        progress.lost = True
        return
    progress.work += last - first
    below = right_u if kind_of(node) != STRAIGHT else -1
    above = right_v if kind_of(node) != INVERTED else pair.m + 1
    lost = False
    for index in range(first, last):
        left = search.inner.cells[np.uint64(index)]
        s = np.int64(left.s)
        if left.v <= below:
            kind, u, v = STRAIGHT, np.int64(left.u), right_v
            weight, context = (
                pair.straight + pair.target_run[left.v, right_u],
                straight_context(search.neighbours, s, t, u, v),
            )
        elif left.u >= above:
            kind, u, v = INVERTED, right_u, np.int64(left.v)
            weight, context = (
                pair.inverted + pair.target_run[right_v, left.u],
                inverted_context(search.neighbours, s, t, u, v),
            )
        else:
            continue
        value = left.value + weight + right_value
        cost = regret(search.bounds, s, t, u, v, value)
        if cost + context <= search.expected[left.s] + search.beam:
            weight += pair.source_run[box_of(agenda.forest.nodes[left.vertex])[1], split]
            add_edge(
                agenda, propose(agenda, s, pack(kind, s, t, u, v), value, cost), np.int64(left.vertex), right, weight
            )
        else:
            lost |= cost + context < np.inf
    progress.lost |= lost


@helper(allocates=False)
def _finish_span(search: Search, s: int, t: int, spine: int, last_vertex: int) -> None:
    """Accept the good proposals over source words s to t - 1, and use each as a right child."""
    agenda, progress = search.agenda, search.progress[0]
    index = agenda.buckets[s]
    while index >= 0:
        search.expected[s] = min(search.expected[s], agenda.proposals[index].regret)
        index = agenda.proposals[index].previous
    index, agenda.buckets[s] = agenda.buckets[s], -1
    while index >= 0:
        proposal = agenda.proposals[index]
        kind, (_, _, u, v) = kind_of(proposal.node), box_of(proposal.node)
        cost = proposal.regret + _context(search, kind, s, t, u, v) - search.expected[s]
        if proposal.last_edge < 0 or (cost <= search.beam and agenda.counts[0].vertices < last_vertex):
            vertex = accept(agenda, index)
            _wait(search.inner, t, vertex, kind, s, u, v, proposal.value, cost)
            if kind != STRAIGHT:
                _extend_prefixes(search, vertex, proposal.node == spine)
            _extend_cells(search, vertex)
        else:
            progress.lost = True
        index = proposal.previous


@helper()
def _finish_word(search: Search, t: int, spine: int) -> None:
    """Accept the good prefixes that end at t, and settle which cells wait there."""
    pair, agenda, progress, prefixes = search.pair, search.agenda, search.progress[0], search.prefixes
    null, beam = pair.source_run[t - 1, t], search.beam * search.tune[2]
    if null > NEVER:
        for index in range(search.inner.starts[t - 1], search.inner.starts[t]):
            cell = search.inner.cells[index]
            kind, s, u, v = np.int64(cell.kind), np.int64(cell.s), np.int64(cell.u), np.int64(cell.v)
            cost = regret(search.bounds, s, t, u, v, cell.value + null) + _context(search, kind, s, t, u, v)
            if cost < np.inf:
                _wait(
                    search.inner, t, np.int64(cell.vertex), kind, s, u, v, cell.value + null, cost - search.expected[s]
                )
    progress.lost |= _narrow(search.inner, t, search.beam, search.width)

    # A new prefix waits under its proposal's number, marked by the kind ROOT, until it is known to survive.
    index, agenda.buckets[pair.n] = agenda.buckets[pair.n], -1
    while index >= 0:
        proposal = agenda.proposals[index]
        v = box_of(proposal.node)[3]
        _wait(prefixes, t, index, ROOT, 0, 0, v, proposal.value, NEVER if v == box_of(spine)[3] else proposal.regret)
        index = proposal.previous
    progress.lost |= _narrow(prefixes, t, progress.best_prefix + beam, search.width // 2)
    for index in range(prefixes.starts[t], prefixes.starts[t + 1]):
        cell = prefixes.cells[index]
        if cell.kind == ROOT:
            cell.vertex, cell.kind = accept(agenda, np.int64(cell.vertex)), PREFIX
            if cell.v == box_of(spine)[3]:
                progress.spine = cell.vertex


@helper(allocates=False)
def _start_word(search: Search, t: int) -> None:
    progress, prefixes, null = search.progress[0], search.prefixes, search.pair.source_run[t - 1, t]
    search.agenda.counts[0].proposals = search.agenda.counts[0].edges = progress.prefix_edges = 0
    search.inner.starts[t + 1], prefixes.starts[t + 1] = search.inner.starts[t], prefixes.starts[t]
    search.expected[t - 1] = search.expected[t] = 0.0
    for s in range(t):
        search.expected[s] += search.beam * search.tune[3]
    progress.best_prefix = np.inf
    if null > NEVER:
        for index in range(prefixes.starts[t - 1], prefixes.starts[t]):
            cell = prefixes.cells[index]
            v, value = np.int64(cell.v), cell.value + null
            cost = regret(search.bounds, 0, t, 0, v, value) + (0.0 if cell.vertex else search.bounds.bonus)
            progress.best_prefix = min(progress.best_prefix, cost)
            _wait(
                prefixes,
                t,
                np.int64(cell.vertex),
                PREFIX,
                0,
                0,
                v,
                value,
                NEVER if cell.vertex == progress.spine else cost,
            )


@helper()
def _add_root(search: Search) -> Forest:
    pair, forest = search.pair, search.agenda.forest
    root = search.agenda.counts[0].vertices
    end, best = forest.starts[root], NEVER
    for index in range(search.prefixes.starts[pair.n], search.prefixes.starts[pair.n + 1]):
        cell = search.prefixes.cells[index]
        weight = pair.source_run[box_of(forest.nodes[cell.vertex])[1], pair.n] + pair.target_run[cell.v, pair.m]
        if weight > NEVER:
            forest.children[end, 0], forest.children[end, 1], forest.weights[end] = cell.vertex, 0, weight
            end, best = end + 1, max(best, weight + forest.values[cell.vertex])
    forest.nodes[root], forest.values[root], forest.starts[root + 1] = pack(ROOT, 0, pair.n, 0, pair.m), best, end
    nodes, values = forest.nodes[: root + 1], forest.values[: root + 1]
    return Forest(pair, nodes, values, forest.starts[: root + 2], forest.children[:end], forest.weights[:end])


@helper()
def search_forest(pair: Pair, beam: float, width: int, patience: float, tune: np.ndarray) -> tuple[Forest, int]:
    """A forest of the cells within `beam`, of which at most `width` wait at any source boundary.

    The search is ABANDONED, with no forest to speak of, once its work passes `patience`.
    """
    n, bounds = pair.n, make_bounds(pair)
    shortlist = make_shortlist(pair, bounds, beam, width // 8, tune)
    neighbours = make_neighbours(pair, bounds, shortlist.terminals, shortlist.regrets)
    agenda = new_agenda(pair, EDGES_A_CELL * width + 1, (VERTICES_A_CELL + 1) * width)
    inner, prefixes = _new_frontier(n, width), _new_frontier(n + pair.m // width + 1, width)
    prefixes = Frontier(prefixes.cells, prefixes.starts, np.empty(width + pair.m, np.float64))
    search = Search(
        pair,
        bounds,
        neighbours,
        agenda,
        inner,
        prefixes,
        np.empty(n + 1, np.float64),
        np.empty(1, PROGRESS),
        beam,
        width,
        tune,
    )
    progress = search.progress[0]
    progress.lost, progress.work, progress.spine = shortlist.lost, 0, 0
    _wait(prefixes, 0, 0, PREFIX, 0, 0, 0, 0.0, 0.0)

    listed = 0
    for t in range(1, n + 1):
        _start_word(search, t)
        while listed < len(shortlist.terminals) and box_of(shortlist.terminals[listed])[1] == t:
            node = shortlist.terminals[listed]
            propose(agenda, box_of(node)[0], node, terminal_score(pair, node), shortlist.regrets[listed])
            listed += 1
        last_vertex = agenda.counts[0].vertices + VERTICES_A_CELL * width
        for s in range(t - 1, -1, -1):
            search.expected[s] = min(search.expected[s], search.expected[s + 1] + beam * tune[3])
            if agenda.buckets[s] >= 0:
                _finish_span(search, s, t, shortlist.spine[t], last_vertex)
        _finish_word(search, t, shortlist.spine[t])
        progress.work += 8 * agenda.counts[0].edges
        if progress.work > patience:
            return agenda.forest, ABANDONED
    tune[8] += progress.work
    tune[9] += len(shortlist.terminals)
    tune[10] += agenda.counts[0].vertices
    tune[11] += agenda.forest.starts[agenda.counts[0].vertices]
    return _add_root(search), PRUNED if progress.lost else COMPLETE


def search_bytes(n: np.ndarray, m: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The most that a search and the passes over its forest hold at once."""
    edges, vertices = (EDGES_A_CELL + VERTICES_A_CELL + 1) * 24, (VERTICES_A_CELL + 1) * 25
    tables = 8.0 * ((n + 1) ** 2 + (m + 1) ** 2 + (n + 1) * (m + 1) * (5 + 9 * 5))
    return tables + (n + 4.0) * width * (edges + vertices + 2 * WAITING.itemsize)
