"""The `cpu` back end: a grammar's table on compiled kernels on the host, with a thread for each pair."""

from functools import lru_cache, partial

import numpy as np
import torch

from itgtorch._numba.workers import Queue, borrowed_memory, run
from itgtorch.chart.backends.cpu import queues
from itgtorch.chart.backends.cpu.matrices import HEADER_TERMS, ChartLayout, chart_size
from itgtorch.chart.backends.cpu.strips import strips_of
from itgtorch.chart.backends.interface import PairBytes
from itgtorch.chart.host.arrays import as_answer, as_arrays, zero_counts
from itgtorch.chart.host.pair import CountArrays, chart_nanoseconds
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.table import LEFT, Tables, rounded_size
from itgtorch.chart.scores import Scores

FLOORS = {torch.float32: 2.0**-124, torch.float64: 2.0**-1000}


class CpuBackend:
    name, in_log_space, pads = "cpu", False, False

    def __init__(self, tables: Tables) -> None:
        self.tables, self._strips = tables, lru_cache(maxsize=16)(lambda *size: strips_of(tables.up_to(*size)))
        table = tables.smallest
        is_left = np.isin(np.arange(len(table.members)), table.parts[: table.joins, LEFT])
        self.gradient_planes = np.where(is_left, is_left.cumsum() - 1, -(~is_left).cumsum())
        self.left_operands = int(is_left.sum())

    def pair_bytes(self, question: Question, scores: Scores) -> PairBytes:
        """The table grows with the lengths too, so this does without the one for a pair that may be refused."""
        layout = self._layout(question, scores, len(self._strips(1, 1)[0].profiles))
        return lambda n, m: chart_size(layout, n, m) * scores.terminals.element_size()

    def answer(self, question: Question, scores: Scores) -> Answer:
        batch, *direction = map(as_arrays, question.operands(scores))
        n, m, searches = batch.source_lengths, batch.target_lengths, question.kind == "best"
        size = rounded_size(int(n.max()), int(m.max()))
        strips = self._strips(*size)[searches]
        layout, counts = self._layout(question, scores, len(strips.profiles)), zero_counts(batch, question.size)
        totals, errors = np.full((question.size if searches else 1, len(n)), -np.inf), np.zeros(len(n))
        safe_totals = np.full(len(n), np.inf) if question.safe_totals is None else question.safe_totals
        program = queues.Program(self.tables.up_to(*size), strips, self.gradient_planes)
        floor = FLOORS[scores.terminals.dtype]
        task = queues.Task(
            batch, (direction or [batch])[0], program, layout, floor, safe_totals, totals, errors, counts
        )
        kernel = queues.best if searches else queues.sums
        if question.kind == "sample":
            generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
            seeds = generator.integers(2**64, size=len(n), dtype=np.uint64)
            kernel = partial(queues.sample, seeds, zero_counts(batch, 0))
        chart_bytes = int(chart_size(layout, n, m).max()) * batch.terminals.itemsize

        def work(queue: Queue) -> None:
            with borrowed_memory(chart_bytes) as block:
                kernel(queue, block.view(batch.terminals.dtype), np.empty(HEADER_TERMS * layout.terms, np.int64), task)

        nanoseconds = layout.components**2 * chart_nanoseconds(n, m) + 20.0 * question.size * n * m
        run(work, np.arange(len(n)), nanoseconds, chart_bytes)
        if len(totals) > 1:
            _sort(totals, counts)
        return as_answer(totals, counts, scores)._replace(error=None if searches else torch.from_numpy(errors))

    def _layout(self, question: Question, scores: Scores, profiles: int) -> ChartLayout:
        table, heights = self.tables.smallest, max(height for height, _ in scores.shapes)
        operands, parts = table.members.shape
        terms = heights * scores.terminals.shape[2] + (operands + 1) * (parts + 1)
        outside = (0, 0) if question.kind == "best" else (table.joins, self.left_operands)
        lower = heights, heights * profiles, parts - table.joins
        return ChartLayout(1 + (question.direction is not None), terms, parts, *lower, operands, *outside)


def _sort(totals: np.ndarray, counts: CountArrays) -> None:
    """The scores were added up afresh in float64, which can reorder what the chart's rounding had made ties."""
    for b in np.flatnonzero((totals[1:] > totals[:-1]).any(0)):
        order = np.argsort(-totals[:, b], kind="stable")
        moved = np.flatnonzero(order != np.arange(len(order)))
        for part in (totals, *counts):
            part[moved, b] = part[order[moved], b]
