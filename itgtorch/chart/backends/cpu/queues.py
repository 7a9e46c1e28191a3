"""The kernels that take pairs off a queue and parse them with the whole chart. Each thread runs one."""

import math
from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import MaxPlus, SumProduct, unowned
from itgtorch._numba.workers import Queue, next_pair
from itgtorch.chart.backends.cpu.derivations import best_derivations, draw_derivations
from itgtorch.chart.backends.cpu.edges import new_graph
from itgtorch.chart.backends.cpu.inside import PairInputs, Program, inside
from itgtorch.chart.backends.cpu.matrices import ChartLayout, TiledChart, fill_matrices, in_plane, new_chart
from itgtorch.chart.backends.cpu.probability import sum_pair, take_logarithms
from itgtorch.chart.backends.cpu.rules import rule_weights_of, rules_of
from itgtorch.chart.backends.cpu.triangles import make_jobs
from itgtorch.chart.backends.cpu.weights import weights_of
from itgtorch.chart.host.pair import NEVER, CountArrays, Pair, ScoreArrays, can_link, load_pair


class Task(NamedTuple):
    """What the threads share."""

    batch: ScoreArrays
    direction: ScoreArrays  # read only if `layout` has two components
    program: Program
    layout: ChartLayout
    floor: float
    safe_totals: np.ndarray
    totals: np.ndarray  # [rank, batch]
    errors: np.ndarray
    out: CountArrays


@helper()
def _sum_pair(task: Task, b: int, pair: Pair, chart: TiledChart, out: CountArrays) -> None:
    semiring = SumProduct(task.floor, 0.0, 1.0)
    rule_weights = rule_weights_of(semiring, task.batch, task.direction, b)
    rates = load_pair(task.direction, b) if task.layout.components > 1 else pair
    inputs = PairInputs(task.program, weights_of(pair, task.floor), rates, rule_weights, make_jobs(chart.cells, pair.m))
    unlinked, rules = pair.unlinked + math.log(task.program.table.unlinked[pair.n, pair.m]), rules_of(out, b)
    task.totals[0, b], task.errors[b] = sum_pair(semiring, chart, inputs, unlinked, task.safe_totals[b], out, rules, b)


@kernel()
def sums(queue: Queue, memory: np.ndarray, offsets: np.ndarray, task: Task) -> None:
    """Fill `totals`, and `out` unless it has no draws."""
    task = unowned(task)
    out, semiring = task.out, SumProduct(task.floor, 0.0, 1.0)
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(task.batch, b)
        if can_link(pair):
            _sum_pair(task, b, pair, new_chart(semiring, memory, offsets, queue.stop, task.layout, pair.n, pair.m), out)
            continue
        task.totals[0, b] = pair.unlinked + math.log(task.program.table.unlinked[pair.n, pair.m])
        if len(out.terminals) and task.layout.components == 1:
            for nulls, words in ((out.source_null, pair.n), (out.target_null, pair.m)):
                for word in range(words):
                    nulls[0, b, word] = task.totals[0, b] > NEVER


@kernel()
def best(queue: Queue, memory: np.ndarray, offsets: np.ndarray, task: Task) -> None:
    task = unowned(task)
    batch, semiring = task.batch, MaxPlus(NEVER, NEVER, 0.0)
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair, rule_weights = load_pair(batch, b), rule_weights_of(semiring, batch, batch, b)
        chart = new_chart(semiring, memory, offsets, queue.stop, task.layout, pair.n, pair.m)
        inside(semiring, chart, PairInputs(task.program, pair, pair, rule_weights, make_jobs(chart.cells, pair.m)))
        best_derivations(
            new_graph(chart, task.program.table, pair, rule_weights.scores, np.bool_(False)), task.totals, task.out, b
        )


@kernel()
def sample(
    seeds: np.ndarray, no_counts: CountArrays, queue: Queue, memory: np.ndarray, offsets: np.ndarray, task: Task
) -> None:
    semiring = SumProduct(task.floor, 0.0, 1.0)
    while True:
        b = next_pair(queue)
        if b < 0:
            return
        pair = load_pair(task.batch, b)
        chart = new_chart(semiring, memory, offsets, queue.stop, task.layout, pair.n, pair.m)
        if can_link(pair):
            _sum_pair(task, b, pair, chart, no_counts)
            take_logarithms(chart)
        else:
            task.totals[0, b] = pair.unlinked + math.log(task.program.table.unlinked[pair.n, pair.m])
            fill_matrices(chart, in_plane(chart, 0, 0, 1), task.layout.operands * pair.n * (pair.n + 1) // 2, NEVER)
        if task.errors[b] < 1e-3:  # in a chart of little but floors, a walk would start again for ever
            graph = new_graph(chart, task.program.table, pair, rules_of(task.batch, b), np.bool_(True))
            draw_derivations(graph, seeds[b : b + 1], task.out, b)
