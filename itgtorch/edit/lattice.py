"""What the edit kernels read and write, and the two bounds on invWER: Levenshtein above, free reordering below."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from itgtorch._numba.jit import kernel

FAR = 255  # costs are bytes whose addition saturates, so this behaves as infinity

# A derivation is an array of steps (kind, a, b, c, u), in target order, each swap before what it contains.
# When a step is taken, u target words have been written.
LINK = 0  # edge a is read as target word u
DROP = 1  # edge a is passed, and writes nothing
INSERT = 2  # target word u comes from nowhere
SWAP = 3  # the paths from node a to b and from b to c change places

Ints = NDArray[np.int64]


class Problem(NamedTuple):
    """A source lattice against a target string. A source string is a lattice with one path.

    Nodes are numbered so that edges lead upward, and each lies on a path from 0 to the last. All the arcs between
    two nodes make one edge.
    """

    tail: Ints  # [edge], ascending
    head: Ints  # [edge]
    leaving: Ints  # [node + 1]: the edges from node p are leaving[p] to leaving[p + 1]
    by_head: Ints  # [edge]: the edges in order of their heads
    entering: Ints  # [node + 1]: as `leaving`, into `by_head`
    drop: Ints  # [edge]: 0 where the edge has a NULL, else 1
    link: NDArray[np.uint8]  # [edge, target]: 0 where it has that word, 1 where it has another, else FAR
    target: Ints  # [target]


def _numbered(source: Iterable[Hashable], target: Sequence[Hashable]) -> tuple[Ints, Ints]:
    """Equal symbols get equal numbers, and a source symbol that the target lacks gets -1."""
    ids = {symbol: j for j, symbol in enumerate(target)}
    return np.array([ids.get(each, -1) for each in source], np.int64), np.array(
        [ids[each] for each in target], np.int64
    )


def string_problem(source: Sequence[Hashable], target: Sequence[Hashable]) -> Problem:
    """Edge i is source word i."""
    words, wanted = _numbered(source, target)
    nodes = np.arange(-1, len(words) + 2)
    edges, offsets = nodes[1:-2], nodes.clip(0, len(words))
    link = (words[:, None] != wanted).view(np.uint8)
    return Problem(edges, edges + 1, offsets[1:], edges, offsets[:-1], np.ones_like(edges), link, wanted)


def lattice_problem(arcs: Sequence[tuple[int, int, Hashable]], target: Sequence[Hashable]) -> Problem:
    """`arcs` are (tail, head, symbol), with the symbol None for a NULL."""
    words, wanted = _numbered([arc[2] for arc in arcs], target)
    ends = np.array([arc[:2] for arc in arcs], np.int64).reshape(-1, 2)
    edges, edge_of = np.unique(ends, axis=0, return_inverse=True)
    tail, head = edges.T.copy()
    drop, link = np.ones_like(tail), np.full((len(edges), len(wanted)), FAR, np.uint8)
    for edge, word, arc in zip(edge_of.ravel(), words, arcs, strict=True):
        if arc[2] is None:
            drop[edge] = 0
        else:
            link[edge] = np.minimum(link[edge], wanted != word)
    nodes, by_head = np.arange(head.max(initial=0) + 2), np.argsort(head, kind="stable")
    leaving, entering = np.searchsorted(tail, nodes), np.searchsorted(head[by_head], nodes)
    return Problem(tail, head, leaving, by_head, entering, drop, link, wanted)


@kernel()
def write_step(steps: Ints, index: int, kind: int, a: int, b: int, c: int, u: int) -> None:
    steps[index, 0], steps[index, 1], steps[index, 2], steps[index, 3], steps[index, 4] = kind, a, b, c, u


@kernel()
def levenshtein(problem: Problem) -> tuple[int, Ints]:
    """The fewest edits without a swap, and their derivation."""
    last, length = len(problem.leaving) - 2, len(problem.target)
    rest = np.empty((last + 1, length + 1), np.int32)  # the cost from node p and target word u to the end
    for p in range(last, -1, -1):
        for u in range(length, -1, -1):
            best = 0 if p == last and u == length else last + length
            if u < length:
                best = min(best, rest[p, u + 1] + 1)
            for edge in range(problem.leaving[p], problem.leaving[p + 1]):
                best = min(best, rest[problem.head[edge], u] + problem.drop[edge])
                if u < length and problem.link[edge, u] != FAR:
                    best = min(best, rest[problem.head[edge], u + 1] + problem.link[edge, u])
            rest[p, u] = best
    steps = np.empty((last + length, 5), np.int64)
    count = p = u = 0
    while p < last or u < length:
        kind, taken = INSERT, 0
        for edge in range(problem.leaving[p], problem.leaving[p + 1]):
            head = problem.head[edge]
            if u < length and problem.link[edge, u] != FAR and rest[head, u + 1] + problem.link[edge, u] == rest[p, u]:
                kind, taken = LINK, edge
                break
            if rest[head, u] + problem.drop[edge] == rest[p, u]:
                kind, taken = DROP, edge
        write_step(steps, count, kind, taken, np.int64(0), np.int64(0), u)
        count += 1
        if kind != INSERT:
            p = problem.head[taken]
        if kind != DROP:
            u += 1
    return rest[0, 0], steps[:count]


@kernel()
def supply(problem: Problem) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """What the paths before and after each node can offer, as two arrays [node, target + 1].

    Column j is the most times that one path holds target word j. The last column is the fewest words on a path.
    """
    last, length = len(problem.leaving) - 2, len(problem.target)
    offers = np.zeros((2, last + 1, length + 1), np.int32)
    for node in range(last):
        offers[0, node + 1, length] = offers[1, node, length] = last
    for side in range(2):
        for index in range(len(problem.tail)):
            edge = len(problem.tail) - 1 - index if side else index
            known, new = problem.tail[edge], problem.head[edge]
            if side:
                known, new = new, known
            for j in range(length):
                offers[side, new, j] = max(offers[side, new, j], offers[side, known, j] + (problem.link[edge, j] == 0))
            offers[side, new, length] = min(offers[side, new, length], offers[side, known, length] + problem.drop[edge])
    return offers[0], offers[1]


@kernel()
def free_reordering(problem: Problem) -> int:
    """A lower bound: target words that no path can supply, plus the words by which every path is too long."""
    offered, target = supply(problem)[1][0], problem.target
    edits = max(offered[len(target)] - len(target), 0)
    for j in range(len(target)):
        rank = 0
        for earlier in range(j + 1):
            rank += target[earlier] == target[j]
        edits += rank > offered[j]
    return edits
