"""The fewest insertions, deletions, substitutions and nested swaps that turn a lattice's path into a string."""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import BYTE_LANES
from itgtorch.edit.cost_chart import ROW_WORK, Chart, fill, span_of
from itgtorch.edit.lattice import (
    DROP,
    FAR,
    INSERT,
    LINK,
    SWAP,
    Ints,
    Problem,
    free_reordering,
    levenshtein,
    write_step,
)
from itgtorch.errors import InputError

EFFORT = 30.0  # millions of vector operations for one pass over the chart
NARROW = (10, 32)  # the widest swap, in nodes, of the cheap passes that lower the ceiling for the full one
MOST_BYTES = 2**31 - 1  # rows are found by 32-bit offsets
MOST_WORDS = 2**15 - 1  # lists hold 16-bit positions


class Derivation(NamedTuple):
    edits: int
    floor: int  # no derivation has fewer edits
    steps: Ints  # see edit_lattice

    @property
    def exact(self) -> bool:
        return self.edits == self.floor


def fewest_edits(problem: Problem, effort: float = EFFORT) -> Derivation:
    """Search with ever wider swaps until the bounds meet, or a pass would take more than `effort`."""
    if not effort >= 0:
        raise InputError(f"effort must be 0 or more, not {effort}")
    edits, steps = levenshtein(problem)
    floor, last = free_reordering(problem), len(problem.leaving) - 2
    for widest in (*(widest for widest in NARROW if 3 * widest < last), last):
        ceiling = min(edits, FAR) - 1
        chart = parse(problem, widest, ceiling, int(min(effort * 1e6, 2**60))) if floor <= ceiling else None
        if chart is None:
            break
        best = _cost(chart, 0, last, 0, len(problem.target))
        if best <= ceiling:
            edits, steps = best, trace(problem, chart)
        if widest == last:
            floor = min(best, ceiling + 1)
    return Derivation(edits, floor, steps)


def parse(problem: Problem, widest: int, ceiling: int, effort: int) -> Chart | None:
    """The filled chart, or None if it takes more than `effort` vector operations."""
    nodes, length = len(problem.leaving) - 1, len(problem.target)
    spans, width = nodes * (widest + 2), (length // BYTE_LANES + 1) * BYTE_LANES
    area = (length + 1) * width
    # Merely visiting the spans takes this much, so a hopeless pass ends before it takes any memory.
    if spans // 4 * length > effort or length > MOST_WORDS:
        return None
    chart = Chart(
        widest,
        np.zeros((spans, length + 1), np.int32),
        np.empty(min(min(spans * area, effort * BYTE_LANES // ROW_WORK) + 3 * area, MOST_BYTES), np.uint8),
        np.empty((2, min(spans * (length + 1) ** 2 // 4, effort // 8, MOST_BYTES // 32) + 2 * area, 3), np.int16),
        np.zeros((2, spans, 2), np.int32),
    )
    return chart if fill(problem, chart, ceiling, effort) else None


@kernel()
def _cost(chart: Chart, p: int, q: int, u: int, v: int) -> int | np.int64:
    if q - p > chart.widest and q < len(chart.rows) // (chart.widest + 2) - 1:
        return FAR
    return np.int64(chart.pool[chart.rows[span_of(chart.widest, p, q), u] + v])


@kernel()
def _first_edit(problem: Problem, chart: Chart, p: int, q: int, u: int, v: int) -> tuple[int, int]:
    """The kind and edge of a single edit with which the item can begin, or SWAP if there is none."""
    cost = _cost(chart, p, q, u, v)
    for kind in (LINK, DROP):
        for edge in range(problem.leaving[p], problem.leaving[p + 1]):
            if problem.head[edge] <= q and (kind == DROP or u < v):
                first = problem.drop[edge] if kind == DROP else np.int64(problem.link[edge, u])
                if first + _cost(chart, problem.head[edge], q, u + (kind == LINK), v) <= cost:
                    return kind, edge
    return (INSERT if u < v and 1 + _cost(chart, p, q, u + 1, v) <= cost else SWAP), 0


@kernel()
def _split(chart: Chart, p: int, q: int, u: int, v: int) -> tuple[bool, int, int]:
    """Whether the item is a swap, and its source and target split. Straight is preferred, which keeps swaps small."""
    cost = _cost(chart, p, q, u, v)
    for r in range(p + 1, q):
        for w in range(u, v + 1):
            if _cost(chart, p, r, u, w) + _cost(chart, r, q, w, v) <= cost:
                return False, r, w
    for w in range(u + 1, v):
        if _cost(chart, p, q, u, w) + _cost(chart, q, q, w, v) <= cost:
            return False, q, w
    for r in range(p + 1, q):
        for w in range(u + 1, v):
            if _cost(chart, r, q, u, w) + _cost(chart, p, r, w, v) < cost:
                return True, r, w
    raise AssertionError("a stored cost has no derivation")


@kernel()
def trace(problem: Problem, chart: Chart) -> Ints:
    """The steps of a derivation of the whole chart's cost."""
    last, length, zero = len(problem.leaving) - 2, len(problem.target), np.int64(0)
    steps = np.empty((2 * last + length, 5), np.int64)
    count = zero
    waiting = [(zero, last, zero, length)]
    while waiting:
        p, q, u, v = waiting.pop()
        if p == q and u == v:
            continue
        kind, edge = _first_edit(problem, chart, p, q, u, v)
        if kind != SWAP:
            write_step(steps, count, kind, edge, zero, zero, u)
            count += 1
            waiting.append((p if kind == INSERT else problem.head[edge], q, u + (kind != DROP), v))
            continue
        swapped, r, w = _split(chart, p, q, u, v)
        if swapped:
            write_step(steps, count, kind, p, r, q, u)
            count += 1
        waiting.append((p, r, w, v) if swapped else (r, q, w, v))
        waiting.append((r, q, u, w) if swapped else (p, r, u, w))
    return steps[:count]
