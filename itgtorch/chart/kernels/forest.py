"""A pruned chart as an explicit hypergraph, and inside and outside over it."""

import math
from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.pair import NEVER, Pair, Tally, credit, fill


class Forest(NamedTuple):
    """Vertices come after their children. Vertex 0 is none, with value 0, and the last is the root."""

    pair: Pair
    nodes: np.ndarray
    values: np.ndarray  # Viterbi scores, until `forest_inside` makes them log sums
    starts: np.ndarray  # of each vertex's edges; a terminal has none
    children: np.ndarray  # [edge, 2]
    weights: np.ndarray  # the score of an edge's rule and nulls


@helper()
def forest_inside(forest: Forest) -> np.ndarray:
    """Make the values log inside sums, and return each edge's share of its vertex, wherever the root reaches."""
    values, children = forest.values, forest.children
    shares = np.empty(len(forest.weights), np.float64)
    used = np.empty(len(values), np.bool_)
    fill(used, False)
    used[-1] = True
    for vertex in range(len(values) - 1, 0, -1):
        if used[vertex]:
            for edge in range(forest.starts[vertex], forest.starts[vertex + 1]):
                used[children[edge, 0]] = used[children[edge, 1]] = True
    for vertex in range(1, len(values)):
        if not used[vertex]:
            continue
        first, last = forest.starts[vertex], forest.starts[vertex + 1]
        best = NEVER
        for edge in range(first, last):
            shares[edge] = forest.weights[edge] + values[children[edge, 0]] + values[children[edge, 1]]
            best = max(best, shares[edge])
        if last - first == 1:
            values[vertex], shares[first] = best, 1.0
        elif last > first:
            total = 0.0
            for edge in range(first, last):
                shares[edge] = math.exp(shares[edge] - best)
                total += shares[edge]
            for edge in range(first, last):
                shares[edge] /= total
            values[vertex] = best + math.log(total)
    return shares


@helper(allocates=False)
def forest_outside(forest: Forest, shares: np.ndarray, tally: Tally) -> None:
    """Count the parts of the forest, whose values become posteriors."""
    nodes, posteriors = forest.nodes, forest.values
    fill(posteriors, 0.0)
    posteriors[-1] = 1.0
    for vertex in range(len(nodes) - 1, 0, -1):
        if posteriors[vertex] == 0.0:
            continue
        for edge in range(forest.starts[vertex], forest.starts[vertex + 1]):
            left, right, amount = forest.children[edge, 0], forest.children[edge, 1], posteriors[vertex] * shares[edge]
            posteriors[left] += amount
            posteriors[right] += amount
            credit(forest.pair, tally, nodes[vertex], nodes[left], nodes[right], amount)
