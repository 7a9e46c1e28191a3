"""The kernels that take pairs off a queue and parse them with a pruned chart. Each thread runs one."""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.derivations import best_derivations, draw_derivations
from itgtorch.chart.kernels.edges import forest_edges
from itgtorch.chart.kernels.forest import Forest, forest_inside, forest_outside
from itgtorch.chart.kernels.jit import kernel
from itgtorch.chart.kernels.pair import NEVER, Batch, Tally, load_pair, new_tally, store_expectations, tally_at
from itgtorch.chart.kernels.search import ABANDONED, COMPLETE, search_forest
from itgtorch.chart.kernels.workers import Queue, next_pair


class Beam(NamedTuple):
    """How to search each pair of a batch."""

    nats: float
    widths: np.ndarray
    patience: np.ndarray  # the work after which the whole chart would have been cheaper
    last_resort: bool  # whether to settle for a forest with no derivation
    exact: np.ndarray  # the result: whether nothing was pruned
    tune: np.ndarray


@helper()
def _search(queue: Queue, batch: Batch, beam: Beam, b: int) -> Forest:
    """The forest of pair `b`, which is of use only if this marks the pair done."""
    forest, outcome = search_forest(load_pair(batch, b), beam.nats, beam.widths[b], beam.patience[b], beam.tune)
    if outcome == COMPLETE or (outcome != ABANDONED and (beam.last_resort or forest.values[-1] > NEVER)):
        queue.done[b], beam.exact[b] = True, outcome == COMPLETE
    return forest


@kernel()
def sum_forests(queue: Queue, batch: Batch, beam: Beam, sums: np.ndarray, out: Tally) -> None:
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        forest = _search(queue, batch, beam, b)
        if queue.done[b]:
            shares = forest_inside(forest)
            sums[b] = forest.values[-1]
            if len(out.rules):
                tally = new_tally(forest.pair)
                forest_outside(forest, shares, tally)
                store_expectations(tally, tally_at(out, 0, b))


@kernel()
def best(queue: Queue, batch: Batch, beam: Beam, scores: np.ndarray, out: Tally) -> None:
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        forest = _search(queue, batch, beam, b)
        if queue.done[b]:
            best_derivations(forest, len(forest.nodes) - 1, forest_edges(forest), scores, out, b)


@kernel()
def draw(queue: Queue, batch: Batch, beam: Beam, seeds: np.ndarray, out: Tally) -> None:
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        forest = _search(queue, batch, beam, b)
        if queue.done[b]:
            forest_inside(forest)
            draw_derivations(forest, len(forest.nodes) - 1, forest_edges(forest), seeds[b : b + 1], out, b)
