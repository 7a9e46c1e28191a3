"""The leaves of a chart, in two steps, and the counts of their terminals and nulls.

A *strip* holds the terminals of one height from one source word, with the target nulls around them. A leaf at a source
span is a weighted sum of strips, whose weights are the source nulls around them. Where a leaf takes any number of
source nulls before its terminal alike, it *carries*: all the terms that start with a null are the next shorter leaf.
"""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import address, multiply_add, times
from itgtorch.chart.backends.cpu.matrices import (
    TiledChart,
    in_column,
    lower_columns,
    start_sum,
)
from itgtorch.chart.backends.cpu.mixtures import (
    LEAF,
    add_magnitudes,
    mix,
    mixture_of,
    pass_down,
    set_weight,
)
from itgtorch.chart.backends.cpu.strips import Strips
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.host.pair import Pair


class Masses(NamedTuple):
    """Each weight times the derivative of Z by it. The first dimension is the components."""

    terminals: np.ndarray
    source_run: np.ndarray
    target_run: np.ndarray
    rules: np.ndarray  # [component, rule, s, t], of those that are weighed by the matrix


@helper(allocates=False, inline=True)
def _strip(chart: TiledChart, profile: int, height: int, i: int) -> int:
    return in_column(chart, profile * chart.layout.heights + height - 1, i)


@helper(allocates=False, inline=True)
def _leaf(chart: TiledChart, leaf: int, s: int) -> int:
    return in_column(chart, chart.layout.strips + leaf, s)


@helper(allocates=False, inline=True)
def _gradient_of(chart: TiledChart, strip_or_leaf: int) -> int:
    return strip_or_leaf + lower_columns(chart) * chart.n * chart.step


@helper(allocates=False, inline=True)
def _starts(strips: Strips, profile: int, n: int, height: int) -> range:
    return range(strips.margins[profile, 0], n - height - strips.margins[profile, 1] + 1)


@helper(allocates=False)
def fill_strips(semiring: Any, chart: TiledChart, strips: Strips, weights: Pair, rates: Pair) -> None:
    cells, step, m = chart.cells, chart.step, chart.m
    for strip in range(in_column(chart, 0, 0), _leaf(chart, 0, 0), step):
        start_sum(chart, strip)
    for profile in range(len(strips.profiles)):
        for k in range(len(weights.shapes)):
            height, width = weights.shapes[k, 0], weights.shapes[k, 1]
            starts = _starts(strips, profile, chart.n, height)
            for j in range(m - width + 1):
                terminals, column = address(weights.terminals, k * chart.n * m + j), _strip(chart, profile, height, 0)
                for v in range(j + width, min(j + width + strips.profiles.shape[1], m + 1)):
                    for u in range(max(j + 1 - strips.profiles.shape[2], 0), j + 1):
                        nulls, at = _nulls(semiring, strips, weights, profile, u, j, j + width, v), column + place(u, v)
                        for i in starts:
                            cells[at + i * step] = multiply_add(
                                semiring, nulls, terminals[i * m], np.float64(cells[at + i * step])
                            )
                        if chart.layout.components > 1:
                            rate = rates.target_run[u, j] + rates.target_run[j + width, v]
                            for i in starts:
                                cells[at + i * step + chart.size] += (
                                    nulls * terminals[i * m] * (rate + rates.terminals[k, i, j])
                                )


@helper(allocates=False)
def count_strips(semiring: Any, chart: TiledChart, strips: Strips, weights: Pair, rates: Pair, masses: Masses) -> None:
    """`fill_strips` backwards. The strips and their gradients count toward the error bound here."""
    cells, step, m = chart.cells, chart.step, chart.m
    for strip in range(in_column(chart, 0, 0), _leaf(chart, 0, 0), step):
        add_magnitudes(semiring, chart, strip)
        add_magnitudes(semiring, chart, _gradient_of(chart, strip))
    for profile in range(len(strips.profiles)):
        for k in range(len(weights.shapes)):
            height, width = weights.shapes[k, 0], weights.shapes[k, 1]
            starts, column = (
                _starts(strips, profile, chart.n, height),
                _gradient_of(chart, _strip(chart, profile, height, 0)),
            )
            for j in range(m - width + 1):
                terminals, own = (
                    address(weights.terminals, k * chart.n * m + j),
                    address(masses.terminals, k * chart.n * m + j),
                )
                for v in range(j + width, min(j + width + strips.profiles.shape[1], m + 1)):
                    for u in range(max(j + 1 - strips.profiles.shape[2], 0), j + 1):
                        nulls, at = (
                            _nulls(semiring, strips, weights, profile, u, j, j + width, v),
                            column + place(u, v),
                        )
                        total = 0.0
                        for i in starts:
                            mass = cells[at + i * step] * terminals[i * m] * nulls
                            own[i * m] += mass
                            total += mass
                        masses.target_run[0, u, j] += total
                        masses.target_run[0, j + width, v] += total
                        if chart.layout.components > 1:
                            rate, total = rates.target_run[u, j] + rates.target_run[j + width, v], 0.0
                            for i in starts:
                                above = (
                                    cells[at + i * step] * (rate + rates.terminals[k, i, j])
                                    + cells[at + i * step + chart.size]
                                )
                                masses.terminals[1, k, i, j] += above * terminals[i * m] * nulls
                                total += above * terminals[i * m] * nulls
                            masses.target_run[1, u, j] += total
                            masses.target_run[1, j + width, v] += total


@helper(allocates=False, inline=True)
def _nulls(semiring: Any, strips: Strips, weights: Pair, profile: int, u: int, j: int, stop: int, v: int) -> float:
    """The weight of the target nulls in (u, v) around a terminal over (j, stop)."""
    runs = times(semiring, weights.target_run[u, j], weights.target_run[stop, v])
    return times(semiring, runs, strips.profiles[profile, v - stop, j - u])


@helper(allocates=False, inline=True)
def _term(
    semiring: Any,
    chart: TiledChart,
    strips: Strips,
    weights: Pair,
    rates: Pair,
    leaf: int,
    s: int,
    i: int,
    end: int,
    t: int,
) -> tuple[int, float, float]:
    """The strip, weight and rate with which a leaf over (s, t) has the terminals over (i, end)."""
    weight = times(semiring, weights.source_run[s, i], weights.source_run[end, t])
    if weight != semiring.zero:
        weight = times(semiring, max(weight, semiring.floor), strips.scales[leaf, i - s, t - end])
    rate = rates.source_run[s, i] + rates.source_run[end, t] if chart.layout.components > 1 else 0.0
    return _strip(chart, strips.profile_of[leaf, i - s, t - end], end - i, i), weight, rate


@helper(allocates=False, inline=True)
def _ends(strips: Strips, leaf: int, s: int, t: int, height: int) -> range:
    """Where a terminal of this height can end in a leaf over (s, t), other than in the part that is carried."""
    most_before = 0 if strips.carries[leaf] else strips.scales.shape[1] - 1
    return range(max(s + height, t + 1 - strips.scales.shape[2]), min(t, s + height + most_before) + 1)


@helper(allocates=False, inline=True)
def _fill_leaf(
    semiring: Any, chart: TiledChart, strips: Strips, weights: Pair, rates: Pair, leaf: int, s: int, t: int
) -> None:
    """The leaf over (s + 1, t) must have been filled."""
    mixture, terms = mixture_of(chart, LEAF), 0
    if strips.carries[leaf] and s + 1 < t:
        mixture.sources[0] = _leaf(chart, leaf, s + 1)
        set_weight(mixture, 0, weights.source_run[s, s + 1], rates.source_run[s, s + 1])
        terms = 1
    for height in range(1, chart.layout.heights + 1):
        for end in _ends(strips, leaf, s, t, height):
            strip, weight, rate = _term(semiring, chart, strips, weights, rates, leaf, s, end - height, end, t)
            if weight != semiring.zero:
                mixture.sources[terms] = strip
                set_weight(mixture, terms, weight, rate)
                terms += 1
    mixture.targets[0] = _leaf(chart, leaf, s)
    mix(semiring, chart, mixture, 1, terms, 0)


@helper(allocates=False)
def fill_leaves(semiring: Any, chart: TiledChart, strips: Strips, weights: Pair, rates: Pair, t: int) -> None:
    """Of all the spans that end at t. The columns hold only those, so the outside pass fills them again."""
    for leaf in range(chart.layout.leaves):
        for s in range(t - 1, -1, -1):
            _fill_leaf(semiring, chart, strips, weights, rates, leaf, s, t)


@helper(allocates=False)
def count_leaves(
    semiring: Any, chart: TiledChart, strips: Strips, weights: Pair, rates: Pair, t: int, masses: Masses
) -> float:
    """`fill_leaves` backwards, from what the operands have sent. Returns the mass of the floored weights."""
    floored = 0.0
    fill_leaves(semiring, chart, strips, weights, rates, t)
    for leaf in range(chart.layout.leaves):
        for s in range(t):
            floored += _count_leaf(semiring, chart, strips, weights, rates, leaf, s, t, masses)
    return floored


@helper(allocates=False, inline=True)
def _count_leaf(
    semiring: Any,
    chart: TiledChart,
    strips: Strips,
    weights: Pair,
    rates: Pair,
    leaf: int,
    s: int,
    t: int,
    masses: Masses,
) -> float:
    floored, gradient = 0.0, _gradient_of(chart, _leaf(chart, leaf, s))
    add_magnitudes(semiring, chart, gradient)
    add_magnitudes(semiring, chart, _leaf(chart, leaf, s))
    if strips.carries[leaf] and s + 1 < t:
        shorter, weight, rate = _leaf(chart, leaf, s + 1), weights.source_run[s, s + 1], rates.source_run[s, s + 1]
        own = pass_down(semiring, chart, gradient, shorter, _gradient_of(chart, shorter), weight, rate)
        for component in range(chart.layout.components):
            masses.source_run[component, s, s + 1] += own[component]
    for height in range(1, chart.layout.heights + 1):
        for end in _ends(strips, leaf, s, t, height):
            i = end - height
            strip, weight, rate = _term(semiring, chart, strips, weights, rates, leaf, s, i, end, t)
            if weight != semiring.zero:
                own = pass_down(semiring, chart, gradient, strip, _gradient_of(chart, strip), weight, rate)
                is_floored = weights.source_run[s, i] * weights.source_run[end, t] <= semiring.floor
                for component in range(chart.layout.components):
                    masses.source_run[component, s, i] += own[component]
                    masses.source_run[component, end, t] += own[component]
                    floored += abs(own[component]) * is_floored
    return floored
