"""The `cpu` back end: a folded schedule on compiled kernels, wherever the scores are."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from itgtorch._numba.workers import Queue, borrowed_memory, run, thread_count
from itgtorch.chart import memory
from itgtorch.chart.backends.buckets import REMEDY
from itgtorch.chart.backends.cpu import queues
from itgtorch.chart.backends.cpu.matrices import Room, chart_size
from itgtorch.chart.backends.cpu.program import Program, Strips, program_of, strips_of
from itgtorch.chart.backends.cpu.weights import FLOAT32, FLOAT64
from itgtorch.chart.backends.fallback import Fallback
from itgtorch.chart.backends.interface import Backend
from itgtorch.chart.backends.on_arrays import Answer, ArrayBackend, Question, ThroughTensors
from itgtorch.chart.host.arrays import as_scores, select, zero_tally
from itgtorch.chart.host.pair import ScoreArrays, chart_nanoseconds
from itgtorch.chart.schedule.folding import Folded
from itgtorch.chart.schedule.tables import rounded_size, tables_of

CPU = torch.device("cpu")


class CpuBackend(ArrayBackend):
    name = "cpu"

    def __init__(self, schedule: Folded, general: Backend) -> None:
        self.schedule, self.fallback = schedule, ThroughTensors(Fallback(self, general), CPU)
        self._programs = lru_cache(maxsize=16)(self._program)

    def answer(self, question: Question, batch: ScoreArrays) -> Answer:
        """Each pair goes on to a wider chart until one can vouch for it: float32, float64, and then the fallback."""
        is_narrow = batch.terminals.dtype == np.float32
        if question.kind == "sample" and is_narrow:  # a long walk multiplies the rounding errors of its shares
            result = question.blank(batch)
            result.totals[:] = np.nan
        else:
            result = self.attempt(question, batch)
        again = np.isnan(result.totals[0])
        if again.any():
            direction = question.direction and select(question.direction, again, np.float64)
            wider = self if is_narrow else self.fallback
            result.replace_pairs(
                again, wider.answer(question._replace(direction=direction), select(batch, again, np.float64))
            )
        return result

    def attempt(self, question: Question, batch: ScoreArrays) -> Answer:
        """In the precision of the scores. The total of a pair that needs more is NaN."""
        n, m, searches = batch.source_lengths, batch.target_lengths, question.kind == "best"
        _admit(batch, self._room(question, batch, 1))  # before the tables, which grow with the lengths too
        program, for_sums, for_maxima = self._programs(*rounded_size(int(n.max()), int(m.max())))
        room, result = self._room(question, batch, len(for_sums.profiles)), question.blank(batch)
        limits = FLOAT32 if batch.terminals.dtype == np.float32 else FLOAT64
        strips = for_maxima if searches else for_sums
        task = queues.Task(
            batch, question.direction or batch, program, strips, room, limits, result.totals, result.counts
        )
        if searches:
            _run(queues.best, task, question.draws)
            _sort(result)
        elif question.kind == "sample":
            generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
            seeds = generator.integers(2**64, size=len(n), dtype=np.uint64)
            _run(queues.sample, task, question.draws, seeds, zero_tally(batch, 0))
        else:
            _run(queues.sums, task, 0)
        return result

    def _program(self, n: int, m: int) -> tuple[Program, Strips, Strips]:
        tables = tables_of(self.schedule, n, m)
        return program_of(tables), *strips_of(tables)

    def _room(self, question: Question, batch: ScoreArrays, profiles: int) -> Room:
        joins, leaves, operands = self.schedule.joins, self.schedule.leaves, self.schedule.operands
        parts, heights = len(joins) + sum([leaf.linked for leaf in leaves]), int(batch.shapes[:, 0].max())
        terms = heights * batch.terminals.shape[2] + sum(map(len, operands)) + 2
        outside = (0, 0) if question.kind == "best" else (len(joins), len({join.left for join in joins}))
        lower = heights, heights * profiles, parts - len(joins)
        return Room(1 + (question.direction is not None), terms, parts, *lower, len(operands), *outside)


def _admit(batch: ScoreArrays, room: Room) -> int:
    """The bytes that a thread needs. Large pairs get fewer threads, so only the largest pair can be refused."""
    sizes = chart_size(room, batch.source_lengths, batch.target_lengths) * batch.terminals.itemsize
    if (size := sizes.max()) > memory.ALWAYS_FITS:
        b = int(sizes.argmax())
        largest = as_scores(batch, CPU).mapped(lambda field: field[b : b + 1])
        largest = largest.cropped(batch.source_lengths[b], batch.target_lengths[b])
        memory.require(size * thread_count(len(sizes), size), largest, REMEDY)
    return int(size)


def _run(kernel: Callable[..., None], task: queues.Task, walks: int, *arguments: Any) -> None:
    n, m, size = task.batch.source_lengths, task.batch.target_lengths, _admit(task.batch, task.room)

    def work(queue: Queue) -> None:
        with borrowed_memory(size) as block:
            kernel(queue, block.view(task.batch.terminals.dtype), np.empty(task.room.terms, np.int64), task, *arguments)

    run(work, np.arange(len(n)), task.room.components**2 * chart_nanoseconds(n, m) + 20.0 * walks * n * m, size)


def _sort(best: Answer) -> None:
    """The scores were added up afresh in float64, which can reorder what the chart's rounding had made ties."""
    for b in np.flatnonzero((best.totals[1:] > best.totals[:-1]).any(0)):
        order = np.argsort(-best.totals[:, b], kind="stable")
        moved = np.flatnonzero(order != np.arange(len(order)))
        for part in (best.totals, *best.counts):
            part[moved, b] = part[order[moved], b]
