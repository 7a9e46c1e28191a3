"""The three questions that a batch can be asked, answered from each pair's whole chart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.workers import Queue, borrowed_memory, run
from itgtorch.chart.backends.cpu import dense
from itgtorch.chart.backends.cpu.inside import INSIDE_PLANES, chart_nanoseconds, chart_size
from itgtorch.chart.backends.cpu.logspace import LOG_SPACE_PLANES
from itgtorch.chart.backends.cpu.outside import OUTSIDE_PLANES
from itgtorch.chart.backends.cpu.scaling import FLOAT32, FLOAT64
from itgtorch.chart.host.pair import Batch, Tally

IN_FLOAT32, IN_FLOAT64, IN_LOG_SPACE = range(3)


class Result(NamedTuple):
    totals: np.ndarray  # [1, batch] log Z, or [k, batch] scores
    counts: Tally  # [draw, batch, ...]
    exact: np.ndarray
    precision: np.ndarray


class Sum(NamedTuple):
    outside: bool

    def blank(self, batch: Batch) -> Result:
        return _blank(batch, 1, int(self.outside))

    def answer(self, batch: Batch) -> Result:
        result, done = self.blank(batch), np.zeros(len(batch.straight), bool)
        if batch.terminals.dtype == np.float32:
            _run(dense.sum_scaled, batch, done, OUTSIDE_PLANES, np.float32, FLOAT32, result.totals[0], result.counts)
        if not done.all():
            result.precision[~done] = IN_FLOAT64
            _run(dense.sum_scaled, batch, done, OUTSIDE_PLANES, np.float64, FLOAT64, result.totals[0], result.counts)
            result.precision[~done] = IN_LOG_SPACE
            _run(dense.sum_logs, batch, done, LOG_SPACE_PLANES, np.float64, result.totals[0], result.counts)
        return result


class Rank(NamedTuple):
    k: int

    def blank(self, batch: Batch) -> Result:
        return _blank(batch, self.k, self.k)

    def answer(self, batch: Batch) -> Result:
        result, done = self.blank(batch), np.zeros(len(batch.straight), bool)
        scores = result.totals
        _run(dense.best, batch, done, INSIDE_PLANES, batch.terminals.dtype, scores, result.counts)
        # The scores were added up afresh in float64, which can reorder what the chart's rounding had made ties.
        for b in np.flatnonzero((scores[1:] > scores[:-1]).any(0)):
            order = np.argsort(-scores[:, b], kind="stable")
            moved = np.flatnonzero(order != np.arange(self.k))
            for part in (scores, *result.counts):
                part[moved, b] = part[order[moved], b]
        return result


class Draw(NamedTuple):
    draws: int
    generator: np.random.Generator

    def blank(self, batch: Batch) -> Result:
        return _blank(batch, 1, self.draws)

    def answer(self, batch: Batch) -> Result:
        result, done = self.blank(batch), np.zeros(len(batch.straight), bool)
        seeds = self.generator.integers(2**64, size=len(done), dtype=np.uint64)
        _run(dense.draw, batch, done, OUTSIDE_PLANES, np.float64, FLOAT64, seeds, result.totals[0], result.counts)
        return result


Query = Sum | Rank | Draw


def pair_bytes(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The largest chart that a pair can come to need."""
    return 8 * chart_size(n, m, LOG_SPACE_PLANES)


def _blank(batch: Batch, totals: int, draws: int) -> Result:
    pairs = len(batch.straight)
    shapes = (batch.terminals.shape, batch.source_null.shape, batch.target_null.shape, (pairs, 2))
    counts = Tally(*(np.zeros((draws, *shape), batch.terminals.dtype) for shape in shapes))
    return Result(np.full((totals, pairs), -np.inf), counts, np.ones(pairs, bool), np.full(pairs, IN_FLOAT32))


def _run(kernel: Callable[..., None], batch: Batch, done: np.ndarray, planes: int, dtype: Any, *arguments: Any) -> None:
    """Try the pairs not yet `done` on a chart of so many planes."""
    pairs = np.flatnonzero(~done)
    if not len(pairs):
        return
    n, m = batch.source_lengths[pairs], batch.target_lengths[pairs]
    size = int(chart_size(n, m, planes).max()) * np.dtype(dtype).itemsize

    def work(queue: Queue) -> None:
        with borrowed_memory(size) as memory:
            kernel(queue, memory.view(dtype), batch, *arguments)

    run(work, pairs, chart_nanoseconds(n, m), done, size)
