"""The kernels that take pairs off a queue and parse them with the whole chart. Each thread runs one."""

import math
from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import MaxPlus, SumProduct
from itgtorch._numba.workers import Queue, next_pair
from itgtorch.chart.backends.cpu.derivations import best_derivations, draw_derivations
from itgtorch.chart.backends.cpu.edges import new_graph
from itgtorch.chart.backends.cpu.inside import PairInputs, inside
from itgtorch.chart.backends.cpu.matrices import Room, TiledChart, fill_matrices, in_plane, new_chart
from itgtorch.chart.backends.cpu.probability import scaled_sum, take_logarithms
from itgtorch.chart.backends.cpu.program import Program, Strips
from itgtorch.chart.backends.cpu.rules import new_weighing, rules_of, typical_score
from itgtorch.chart.backends.cpu.triangles import make_jobs
from itgtorch.chart.backends.cpu.weights import FLOAT32, Range, Scaled, rescale
from itgtorch.chart.host.pair import NEVER, Pair, ScoreArrays, Tally, can_link, load_pair


class Task(NamedTuple):
    """What the threads share."""

    batch: ScoreArrays
    direction: ScoreArrays  # read only if `room` has two components
    program: Program
    strips: Strips
    room: Room
    limits: Range
    totals: np.ndarray  # [draw, batch]; NaN for a pair whose sums `limits` are too narrow for
    out: Tally


@helper()
def _sum_pair(task: Task, b: int, pair: Pair, chart: TiledChart, out: Tally) -> Scaled:
    batch, limits, n, m = task.batch, task.limits, pair.n, pair.m
    rules, thorough = rules_of(batch, b), limits.floor < FLOAT32.floor
    scaled = rescale(
        pair, max(typical_score(rules[0], n, m, thorough), typical_score(rules[1], n, m, thorough)), limits
    )
    weighing = new_weighing(SumProduct(limits.floor, 0.0, 1.0), batch, task.direction, b, scaled.bonus)
    rates = load_pair(task.direction, b) if task.room.components > 1 else pair
    inputs = PairInputs(task.program, task.strips, scaled.weights, rates, weighing, make_jobs(m))
    unlinked = pair.unlinked + math.log(task.program.unlinked[n, m])
    task.totals[0, b] = scaled_sum(chart, inputs, scaled, unlinked, limits, out, rules_of(out, b), b)
    return scaled


@kernel()
def sums(queue: Queue, memory: np.ndarray, offsets: np.ndarray, task: Task) -> None:
    """Fill `totals`, and `out` unless it has no draws."""
    out, semiring = task.out, SumProduct(task.limits.floor, 0.0, 1.0)
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(task.batch, b)
        if can_link(pair):
            _sum_pair(task, b, pair, new_chart(semiring, memory, offsets, queue.stop, task.room, pair.n, pair.m), out)
            continue
        task.totals[0, b] = pair.unlinked + math.log(task.program.unlinked[pair.n, pair.m])
        if len(out.terminals) and task.room.components == 1:
            for nulls, words in ((out.source_null, pair.n), (out.target_null, pair.m)):
                for word in range(words):
                    nulls[0, b, word] = task.totals[0, b] > NEVER


@kernel()
def best(queue: Queue, memory: np.ndarray, offsets: np.ndarray, task: Task) -> None:
    batch, semiring = task.batch, MaxPlus(NEVER, NEVER, 0.0)
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair, weighing = load_pair(batch, b), new_weighing(semiring, batch, batch, b, 0.0)
        chart = new_chart(semiring, memory, offsets, queue.stop, task.room, pair.n, pair.m)
        inside(semiring, chart, PairInputs(task.program, task.strips, pair, pair, weighing, make_jobs(pair.m)))
        best_derivations(
            new_graph(chart, task.program, pair, weighing.scores, np.bool_(False)), task.totals, task.out, b
        )


@kernel()
def sample(
    queue: Queue, memory: np.ndarray, offsets: np.ndarray, task: Task, seeds: np.ndarray, no_counts: Tally
) -> None:
    semiring = SumProduct(task.limits.floor, 0.0, 1.0)
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(task.batch, b)
        chart = new_chart(semiring, memory, offsets, queue.stop, task.room, pair.n, pair.m)
        if can_link(pair):
            take_logarithms(chart, _sum_pair(task, b, pair, chart, no_counts))
        else:
            task.totals[0, b] = pair.unlinked + math.log(task.program.unlinked[pair.n, pair.m])
            fill_matrices(chart, in_plane(chart, 0, 0, 1), task.room.operands * pair.n * (pair.n + 1) // 2, NEVER)
        if not math.isnan(task.totals[0, b]):
            graph = new_graph(chart, task.program, pair, rules_of(task.batch, b), np.bool_(True))
            draw_derivations(graph, seeds[b : b + 1], task.out, b)
