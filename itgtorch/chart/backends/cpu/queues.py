"""The kernels that take pairs off a queue and parse them with the whole chart. Each thread runs one."""

import math

import numpy as np

from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import MaxPlus
from itgtorch._numba.workers import Queue, next_pair
from itgtorch.chart.backends.cpu.derivations import best_derivations, draw_derivations
from itgtorch.chart.backends.cpu.edges import list_edges, new_edges, root_of
from itgtorch.chart.backends.cpu.inside import fill_matrices, in_plane, inside, new_chart, viterbi_weights
from itgtorch.chart.backends.cpu.logspace import log_inside, log_outside
from itgtorch.chart.backends.cpu.probability import scaled_sum, take_logarithms
from itgtorch.chart.backends.cpu.weights import Range, rescale
from itgtorch.chart.host.pair import (
    ANY,
    NEVER,
    Batch,
    Tally,
    can_link,
    load_pair,
    new_tally,
    store_expectations,
    tally_at,
)


@kernel()
def sum_scaled(queue: Queue, memory: np.ndarray, batch: Batch, limits: Range, sums: np.ndarray, out: Tally) -> None:
    """Fill `sums`, and `out` unless it has no draws."""
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(batch, b)
        tally = new_tally(pair)
        if can_link(pair):
            total = scaled_sum(new_chart(pair, memory), rescale(pair, limits), limits, len(out.rules) > 0, tally)
        else:
            total = pair.unlinked
            for counts in (tally.source_null, tally.target_null):
                for word in range(len(counts)):
                    counts[word] = total > NEVER
        if not math.isnan(total):
            sums[b], queue.done[b] = total, True
            if len(out.rules):
                store_expectations(tally, tally_at(out, 0, b))


@kernel()
def sum_logs(queue: Queue, memory: np.ndarray, batch: Batch, sums: np.ndarray, out: Tally) -> None:
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        chart = new_chart(load_pair(batch, b), memory)
        inside(MaxPlus(NEVER, NEVER), chart, viterbi_weights(chart.pair))  # the quick way to learn of no derivation
        feasible = list_edges(chart, root_of(chart), new_edges(chart)) > 0
        sums[b], queue.done[b] = log_inside(chart) if feasible else NEVER, True
        if feasible and len(out.rules):
            tally = new_tally(chart.pair)
            log_outside(chart, tally)
            store_expectations(tally, tally_at(out, 0, b))


@kernel()
def best(queue: Queue, memory: np.ndarray, batch: Batch, scores: np.ndarray, out: Tally) -> None:
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        chart = new_chart(load_pair(batch, b), memory)
        inside(MaxPlus(NEVER, NEVER), chart, viterbi_weights(chart.pair))
        best_derivations(chart, scores, out, b)
        queue.done[b] = True


@kernel()
def draw(
    queue: Queue, memory: np.ndarray, batch: Batch, limits: Range, seeds: np.ndarray, sums: np.ndarray, out: Tally
) -> None:
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(batch, b)
        chart = new_chart(pair, memory)
        if can_link(pair):
            scaled = rescale(pair, limits)
            sums[b] = scaled_sum(chart, scaled, limits, np.bool_(False), new_tally(pair))
            if math.isnan(sums[b]):
                sums[b] = log_inside(chart)
            else:
                take_logarithms(chart, scaled)
        else:
            sums[b] = pair.unlinked
            fill_matrices(chart, in_plane(chart, ANY, 0, 1), pair.n * (pair.n + 1) // 2, NEVER)
        draw_derivations(chart, seeds[b : b + 1], out, b)
        queue.done[b] = True
