"""The `triton` back end: a grammar's table in fused kernels on a GPU."""

from typing import Any

from itgtorch.chart.backends.interface import PairBytes
from itgtorch.chart.backends.triton.chart import DeviceChart, chart_tiles, planes_of
from itgtorch.chart.backends.triton.layout import CELLS
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.table import Table, Tables, with_tangents
from itgtorch.chart.scores import Scores


class TritonBackend:
    name, in_log_space, pads = "triton", False, False

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    def answer(self, question: Question, scores: Scores) -> Answer:
        chart = DeviceChart(self._table(question, *scores.terminals.shape[2:]), question, scores)
        if question.kind == "best":
            return chart.best(question.size)
        answer = chart.outside(with_counts=question.size > 0 and question.kind != "sample")
        return answer._replace(counts=chart.draw(answer, question.size)) if question.kind == "sample" else answer

    def pair_bytes(self, question: Question, scores: Scores) -> PairBytes:
        """Beside its chart, a pair has a few copies of its scores."""
        (_, shapes, n, m), table = scores.terminals.shape, self._table(question, 1, 1)
        rules = max(rule.shape[1:].numel() for rule in scores.rules) * table.joins
        beside = 32 * (shapes * n * m + 8 * (n + 1) ** 2 + (m + 1) ** 2 + rules)
        planes, tile_bytes = planes_of(table, question), CELLS.value * scores.terminals.element_size()

        def pair_bytes(n: Any, m: Any) -> Any:
            return chart_tiles(n, m, planes) * tile_bytes + beside

        return pair_bytes

    def _table(self, question: Question, n: int, m: int) -> Table:
        table = self.tables.up_to(n, m)
        return table if question.direction is None else with_tangents(table)
