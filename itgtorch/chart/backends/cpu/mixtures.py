"""The weighted sums of whole matrices that both passes make at each source span, beside their products.

A weight's tangent is the weight times its *rate*. A *mass* is a weight times the derivative of Z by it.
"""

from typing import Any, NamedTuple

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import advanced
from itgtorch.chart.backends.cpu.matrices import FLOORS, MASK, TiledChart, constant, magnitude_sum
from itgtorch.chart.backends.cpu.tiles import (
    GROUP,
    filled_group,
    group_sum,
    load_group,
    magnitudes,
    multiply_add_groups,
    store_group,
)

LEAF, GRAMMAR = range(2)  # the two mixtures in a chart's header: of strips into a leaf, and between parts and operands


class Mixture(NamedTuple):
    """Matrix targets[row] = floors + Σ weights[row, column] ⊗ matrix sources[column]."""

    targets: Any
    sources: Any
    weights: Any
    tangents: Any  # of the weights


@helper(allocates=False, inline=True)
def mixture_of(chart: TiledChart, which: int) -> Mixture:
    terms = chart.layout.terms
    offsets, weights = advanced(chart.offsets, 2 * which * terms), advanced(chart.cells, 2 * which * terms)
    return Mixture(offsets, advanced(offsets, terms), weights, advanced(weights, terms))


@helper(allocates=False, inline=True)
def set_weight(mixture: Mixture, term: int, weight: float, rate: float) -> None:
    mixture.weights[term], mixture.tangents[term] = weight, weight * rate


@helper(allocates=False, inline=True)
def mix(semiring: Any, chart: TiledChart, mixture: Mixture, rows: int, columns: int, s: int) -> None:
    """For the matrices that lie `s` steps after those that the mixture names."""
    cells, floors = advanced(chart.cells, s * chart.step), advanced(chart.cells, constant(chart, FLOORS))
    for row in range(rows):
        out, weights = advanced(cells, mixture.targets[row]), advanced(mixture.weights, row * columns)
        for group in range(0, chart.step, GROUP):
            total = _plus_terms(
                semiring, load_group(advanced(floors, group)), advanced(cells, group), mixture, weights, columns
            )
            if group >= chart.size:
                tangents = advanced(mixture.tangents, row * columns)
                total = _plus_terms(semiring, total, advanced(cells, group - chart.size), mixture, tangents, columns)
            store_group(advanced(out, group), total)


@helper(allocates=False, inline=True)
def _plus_terms(semiring: Any, total: Any, cells: Any, mixture: Mixture, weights: Any, columns: int) -> Any:
    for column in range(columns):
        values = load_group(advanced(cells, mixture.sources[column]))
        total = multiply_add_groups(semiring, filled_group(cells, weights[column]), values, total)
    return total


@helper(allocates=False, inline=True)
def add_magnitudes(semiring: Any, chart: TiledChart, matrix: int) -> None:
    """Add those of a matrix to `magnitude_sum`."""
    cells, mask, sizes = chart.cells, constant(chart, MASK), load_group(magnitude_sum(chart))
    for component in range(matrix, matrix + chart.step, chart.size):
        for group in range(0, chart.size, GROUP):
            values = magnitudes(load_group(advanced(cells, component + group)))
            sizes = multiply_add_groups(semiring, load_group(advanced(cells, mask + group)), values, sizes)
    store_group(magnitude_sum(chart), sizes)


@helper(allocates=False, inline=True)
def through_weight(
    semiring: Any, chart: TiledChart, gradient: int, values: int, weight: float, rate: float
) -> tuple[float, float]:
    """Turn the `gradient` of `weight` times `values` into that of `values`. Returns the weight's mass and its tangent.

    The magnitudes of both go to `magnitude_sum`, with and without the weight. That covers the operands' too, whose
    values and gradients are sums of those.
    """
    cells, size, mask = chart.cells, chart.size, constant(chart, MASK)
    one, zero, floor = filled_group(cells, 1.0), filled_group(cells, 0.0), filled_group(cells, semiring.floor)
    mass, tangent, sizes = floor, floor, zero  # a sum that underflows is slow
    for group in range(0, size, GROUP):
        kept, at = load_group(advanced(cells, mask + group)), advanced(cells, gradient + group)
        above, own = load_group(at), load_group(advanced(cells, values + group))
        mass = multiply_add_groups(semiring, above, own, mass)
        sizes = multiply_add_groups(semiring, kept, multiply_add_groups(semiring, one, above, own), sizes)
        below = multiply_add_groups(semiring, filled_group(cells, weight), above, floor)
        store_group(at, multiply_add_groups(semiring, kept, below, zero))
        if chart.layout.components > 1:
            d_above, d_own = load_group(advanced(at, size)), load_group(advanced(cells, values + size + group))
            d_above = multiply_add_groups(semiring, filled_group(cells, rate), above, d_above)
            tangent = multiply_add_groups(semiring, d_above, own, multiply_add_groups(semiring, above, d_own, tangent))
            both = multiply_add_groups(semiring, one, magnitudes(d_above), magnitudes(d_own))
            sizes = multiply_add_groups(semiring, kept, both, sizes)
            below = multiply_add_groups(semiring, filled_group(cells, weight), d_above, floor)
            store_group(advanced(at, size), multiply_add_groups(semiring, kept, below, zero))
    scale, total = filled_group(cells, 1 + weight + weight * abs(rate)), magnitude_sum(chart)
    store_group(total, multiply_add_groups(semiring, scale, sizes, load_group(total)))
    return weight * _less_floors(semiring, mass), weight * _less_floors(semiring, tangent) if size < chart.step else 0.0


@helper(allocates=False, inline=True)
def pass_down(
    semiring: Any, chart: TiledChart, gradient: int, values: int, out: int, weight: float, rate: float
) -> tuple[float, float]:
    """Add `gradient` times `weight` to `out`. Returns weight · Σ gradient · values, and its tangent."""
    cells, size, tangent = chart.cells, chart.size, 0.0
    mass = _pass_down(semiring, cells, size, gradient, values, out, weight)
    if chart.layout.components > 1:
        tangent = rate * mass + _pass_down(semiring, cells, size, gradient + size, values, out + size, weight)
        tangent += _pass_down(semiring, cells, size, gradient, values + size, out + size, weight * rate)
    return weight * mass, weight * tangent


@helper(allocates=False)
def _pass_down(semiring: Any, cells: Any, size: int, gradient: int, values: int, out: int, weight: float) -> float:
    total, weights = filled_group(cells, semiring.floor), filled_group(cells, weight)
    for group in range(0, size, GROUP):
        above, below = load_group(advanced(cells, gradient + group)), advanced(cells, out + group)
        total = multiply_add_groups(semiring, above, load_group(advanced(cells, values + group)), total)
        store_group(below, multiply_add_groups(semiring, weights, above, load_group(below)))
    return _less_floors(semiring, total)


@helper(allocates=False, inline=True)
def _less_floors(semiring: Any, group: Any) -> float:
    return group_sum(group) - GROUP * semiring.floor
