"""A compiled chart for any grammar in normal form: maxima or counts, in time that follows the cells in use."""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.jit import kernel


class Rules(NamedTuple):
    joins: np.ndarray  # [join, 4]: left operand, right operand, inverted, scored
    members: np.ndarray  # [operand, member]: a join's number, or -1 - the kind of a terminal
    sizes: np.ndarray  # [operand]: how many members it has


class MaskedPair(NamedTuple):
    """One pair with its sentinels, as log scores, or as 0 and 1 for counting."""

    leaves: np.ndarray  # [leaf, s, u]
    leaf_of: np.ndarray  # [kind, source width, target width]: a row of `leaves`, or -1
    rule_scores: np.ndarray  # straight, inverted
    n: int
    m: int


class MaskedChart(NamedTuple):
    """Operand o over source words s..t-1 and target words u..v-1 is cells[slots[o, s, t], rows[u] + v].

    A slot is -1 for a source span with no derivation. Only the rows that are `filled` are ever written or read.
    """

    slots: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
    filled: np.ndarray  # [slot, u]


@kernel(inline="always")
def terminal(pair: MaskedPair, kind: int, s: int, t: int, u: int, v: int, zero: float) -> float:
    if t - s >= pair.leaf_of.shape[1] or v - u >= pair.leaf_of.shape[2] or pair.leaf_of[kind, t - s, v - u] < 0:
        return zero
    return pair.leaves[pair.leaf_of[kind, t - s, v - u], s, u]


@kernel(inline="always")
def _add_row(sums: np.ndarray, weight: float, values: np.ndarray, counting: bool) -> None:
    if counting:
        for v in range(len(sums)):
            sums[v] += weight * values[v]
    else:
        for v in range(len(sums)):
            score = weight + values[v]
            sums[v] = score if score > sums[v] else sums[v]


@kernel()
def _multiply(
    chart: MaskedChart, first: int, second: int, sums: np.ndarray, touched: np.ndarray, counting: bool
) -> None:
    """Add the product of two finished source spans to `sums`."""
    _, rows, cells, filled = chart
    size, zero = len(rows), 0.0 if counting else -np.inf
    for u in range(size):
        if filled[first, u]:
            for cut in range(u, size):
                weight = cells[first, rows[u] + cut]
                if weight != zero and filled[second, cut]:
                    touched[u] = True
                    values = cells[second, rows[cut] + cut : rows[cut] + size]
                    _add_row(sums[rows[u] + cut : rows[u] + size], weight, values, counting)


@kernel()
def _widen(
    joins: np.ndarray,
    chart: MaskedChart,
    operand: int,
    u: int,
    v: int,
    value: float,
    sums: np.ndarray,
    touched: np.ndarray,
    counting: bool,
) -> None:
    """Join a finished cell with every sibling that has no source word, which gives wider cells of the same span."""
    slots, rows, cells, filled = chart
    size = len(rows)
    for join in range(len(joins)):
        for side in range(2):
            sibling = slots[joins[join, 1 - side], 0, 0]
            if joins[join, side] != operand or sibling < 0:
                continue
            if side != joins[join, 2]:  # the sibling comes first in the target
                for start in range(u):
                    if filled[sibling, start]:
                        weight, place = cells[sibling, rows[start] + u], rows[start] + v
                        known = sums[join, place]
                        sums[join, place] = known + weight * value if counting else max(known, weight + value)
                        touched[start] |= sums[join, place] != known
            elif filled[sibling, v]:
                values = cells[sibling, rows[v] + v : rows[v] + size]
                _add_row(sums[join, rows[u] + v : rows[u] + size], value, values, counting)


@kernel()
def _finish(
    rules: Rules,
    pair: MaskedPair,
    chart: MaskedChart,
    s: int,
    t: int,
    sums: np.ndarray,
    touched: np.ndarray,
    used: int,
    counting: bool,
) -> int:
    """Write a source span's operands from its terminals and `sums`, and clear those. Returns the slots now used."""
    (joins, members, sizes), (slots, rows, cells, filled) = rules, chart
    leaves, leaf_of, rule_scores = pair.leaves, pair.leaf_of, pair.rule_scores
    size, zero, longest = len(rows), 0.0 if counting else -np.inf, leaf_of.shape[1] - 1
    for u in range(size - 1, -1, -1):  # `_widen` adds only to cells that come later in this order
        if not touched[u] and t - s > longest:
            continue
        for v in range(u, size):
            short, joined = t - s <= longest and v - u <= longest, False
            for join in range(len(joins)):
                joined |= sums[join, rows[u] + v] != zero
            for operand in range(len(slots) if short or joined else 0):
                value = zero
                for place in range(sizes[operand]):
                    member, term = members[operand, place], zero
                    if member >= 0:
                        term = sums[member, rows[u] + v]
                        if joins[member, 3]:
                            rule = rule_scores[joins[member, 2]]
                            term = term * rule if counting else term + rule
                    elif short and leaf_of[-1 - member, t - s, v - u] >= 0:
                        term = leaves[leaf_of[-1 - member, t - s, v - u], s, u]
                    value = value + term if counting else max(value, term)
                if value == zero:
                    continue
                if slots[operand, s, t] < 0:
                    slots[operand, s, t] = used
                    used += 1
                slot = slots[operand, s, t]
                if not filled[slot, u]:
                    filled[slot, u] = True
                    cells[slot, rows[u] + u : rows[u] + size] = zero
                cells[slot, rows[u] + v] = value
                _widen(joins, chart, operand, u, v, value, sums, touched, counting)
        touched[u] = False
        sums[:, rows[u] + u : rows[u] + size] = zero
    return used


@kernel()
def fill_chart(rules: Rules, pair: MaskedPair, chart: MaskedChart, counting: bool) -> None:
    joins, slots = rules.joins, chart.slots
    # Each join over the source span at hand, and the rows in which any of them has a value.
    sums = np.full((len(joins), chart.cells.shape[1]), 0.0 if counting else -np.inf)
    touched = np.zeros(pair.m + 1, np.bool_)
    start = np.int64(0)  # a literal would compile `_finish` twice
    used = _finish(rules, pair, chart, start, start, sums, touched, start, counting)
    for s in range(1, pair.n + 1):  # spans with no source word are the same everywhere
        for operand in range(len(slots)):
            slots[operand, s, s] = slots[operand, 0, 0]
    for width in range(1, pair.n + 1):
        for s in range(pair.n - width + 1):
            t = s + width
            for join in range(len(joins)):
                for middle in range(s + 1, t):
                    left, right = slots[joins[join, 0], s, middle], slots[joins[join, 1], middle, t]
                    if left >= 0 and right >= 0:
                        first, second = (right, left) if joins[join, 2] else (left, right)
                        _multiply(chart, first, second, sums[join], touched, counting)
            used = _finish(rules, pair, chart, s, t, sums, touched, used, counting)


@kernel(inline="always")
def cell(chart: MaskedChart, operand: int, s: int, t: int, u: int, v: int, zero: float) -> float:
    slot = chart.slots[operand, s, t]
    return chart.cells[slot, chart.rows[u] + v] if slot >= 0 and chart.filled[slot, u] else zero
