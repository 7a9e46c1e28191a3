"""The `cpu` back end: LGFN with blocks on compiled kernels, wherever the scores are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from itgtorch._numba.workers import Queue, borrowed_memory, run, thread_count
from itgtorch.chart import memory
from itgtorch.chart.backends.buckets import REMEDY
from itgtorch.chart.backends.cpu import queues
from itgtorch.chart.backends.cpu.inside import INSIDE_PLANES, chart_size
from itgtorch.chart.backends.cpu.logspace import LOG_SPACE_PLANES
from itgtorch.chart.backends.cpu.outside import OUTSIDE_PLANES
from itgtorch.chart.backends.cpu.weights import FLOAT32, FLOAT64
from itgtorch.chart.backends.interface import Best, Draws, Sums
from itgtorch.chart.host.arrays import as_batch, as_counts, zero_tally
from itgtorch.chart.host.pair import Batch, Tally, chart_nanoseconds
from itgtorch.chart.scores import Scores

IN_FLOAT32, IN_FLOAT64, IN_LOG_SPACE = range(3)


class Summed(NamedTuple):
    log_partition: np.ndarray
    counts: Tally  # with one draw after an outside pass, and otherwise none
    precision: np.ndarray  # what each pair needed: IN_FLOAT32, IN_FLOAT64 or IN_LOG_SPACE


class CpuBackend:
    name = "cpu"

    def sums(self, scores: Scores, outside: bool) -> Sums:
        summed, device = sum_batch(_admitted(scores), outside), scores.terminals.device
        counts = as_counts(Tally(*(part[0] for part in summed.counts)), device) if outside else None
        return Sums(torch.from_numpy(summed.log_partition).to(device), counts)

    def best(self, scores: Scores, k: int) -> Best:
        batch, device = _admitted(scores), scores.terminals.device
        done = np.zeros(len(batch.straight), bool)
        totals, counts = np.full((k, len(done)), -np.inf), zero_tally(batch, k)
        _run(queues.best, batch, done, INSIDE_PLANES, batch.terminals.dtype, totals, counts)
        # The scores were added up afresh in float64, which can reorder what the chart's rounding had made ties.
        for b in np.flatnonzero((totals[1:] > totals[:-1]).any(0)):
            order = np.argsort(-totals[:, b], kind="stable")
            moved = np.flatnonzero(order != np.arange(k))
            for part in (totals, *counts):
                part[moved, b] = part[order[moved], b]
        return Best(torch.from_numpy(totals).to(device), as_counts(counts, device))

    def sample(self, scores: Scores, draws: int) -> Draws:
        batch, device = _admitted(scores), scores.terminals.device
        done = np.zeros(len(batch.straight), bool)
        totals, counts = np.full(len(done), -np.inf), zero_tally(batch, draws)
        generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        seeds = generator.integers(2**64, size=len(done), dtype=np.uint64)
        _run(queues.draw, batch, done, OUTSIDE_PLANES, np.float64, FLOAT64, seeds, totals, counts)
        return Draws(torch.from_numpy(totals[None]).to(device), torch.from_numpy(counts.terminals).to(device))


def sum_batch(batch: Batch, outside: bool) -> Summed:
    """Each pair goes on to a wider chart until one can vouch for it."""
    done = np.zeros(len(batch.straight), bool)
    totals, counts, precision = (
        np.full(len(done), -np.inf),
        zero_tally(batch, int(outside)),
        np.full(len(done), IN_FLOAT32),
    )
    if batch.terminals.dtype == np.float32:
        _run(queues.sum_scaled, batch, done, OUTSIDE_PLANES, np.float32, FLOAT32, totals, counts)
    if not done.all():
        precision[~done] = IN_FLOAT64
        _run(queues.sum_scaled, batch, done, OUTSIDE_PLANES, np.float64, FLOAT64, totals, counts)
        precision[~done] = IN_LOG_SPACE
        _run(queues.sum_logs, batch, done, LOG_SPACE_PLANES, np.float64, totals, counts)
    return Summed(totals, counts, precision)


def pair_bytes(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The largest chart that a pair can come to need."""
    return 8 * chart_size(n, m, LOG_SPACE_PLANES)


def _admitted(scores: Scores) -> Batch:
    """Threads take one pair each, and large pairs get fewer threads. So only the largest pair can be refused."""
    batch = as_batch(scores)
    sizes = pair_bytes(batch.source_lengths, batch.target_lengths)
    if (size := sizes.max(initial=0)) > memory.ALWAYS_FITS:
        b = int(sizes.argmax())
        largest = scores.mapped(lambda field: field[b : b + 1].cpu())
        largest = largest.cropped(batch.source_lengths[b], batch.target_lengths[b])
        memory.require(size * thread_count(len(sizes), size), largest, REMEDY)
    return batch


def _run(kernel: Callable[..., None], batch: Batch, done: np.ndarray, planes: int, dtype: Any, *arguments: Any) -> None:
    """Try the pairs not yet `done` on a chart of so many planes."""
    pairs = np.flatnonzero(~done)
    if not len(pairs):
        return
    n, m = batch.source_lengths[pairs], batch.target_lengths[pairs]
    size = int(chart_size(n, m, planes).max()) * np.dtype(dtype).itemsize

    def work(queue: Queue) -> None:
        with borrowed_memory(size) as block:
            kernel(queue, block.view(dtype), batch, *arguments)

    run(work, pairs, chart_nanoseconds(n, m), done, size)
