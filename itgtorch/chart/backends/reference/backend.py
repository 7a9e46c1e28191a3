"""The `reference` back end: the plain recurrence in float64, with autograd for an outside pass."""

from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.backends.differentiation import gradient, recording
from itgtorch.chart.backends.forest import Forest
from itgtorch.chart.backends.interface import PairBytes
from itgtorch.chart.backends.reference.recurrence import inside
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.links import total_score
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.normal_form import normal_form
from itgtorch.chart.scores import Counts, Scores
from itgtorch.semirings import Log, Max


class ReferenceBackend:
    name, in_log_space = "reference", True
    pads = False  # it does, but its batches stay whole, so that it shares no splitting with what it checks

    def __init__(self, grammar: Grammar) -> None:
        self.form = normal_form(grammar)

    def log_partition(self, scores: Scores) -> Tensor:
        """In plain torch operations, so that it is differentiable to any order."""
        return inside(Log(), self.form, scores.widened().with_lengths_beside())[0][0]

    def answer(self, question: Question, scores: Scores) -> Answer:
        scores = scores.widened().with_lengths_beside()
        if question.semiring is not None:
            return Answer(inside(question.semiring, self.form, *question.operands(scores))[0], scores.zero_counts(0))
        if question.kind in ("best", "sample"):
            total, spans = inside(Max() if question.kind == "best" else Log(), self.form, scores)
            rows = [{width: row[0].transpose(0, 1) for width, row in operand.items()} for operand in spans]
            forest = Forest(scores, self.form, rows)
            return forest.best(question.size) if question.kind == "best" else forest.sample(question.size, total)
        if not question.size:
            return Answer(self.log_partition(scores)[None], scores.zero_counts(0))
        with recording(scores) as inputs:
            log_partition = self.log_partition(inputs)
            counts = gradient(log_partition, inputs.parts, graph=question.direction is not None)
            if question.direction is not None:
                counts = gradient(total_score(question.direction.mapped(torch.clone), counts), inputs.parts)
        return Answer(log_partition.detach()[None], Counts(*[count[None] for count in counts]))

    def pair_bytes(self, question: Question, scores: Scores) -> PairBytes:
        operands, components = self.form.operands, 3 if question.kind == "covariance" else 1
        wide = sum(operands[join.left].is_wide and operands[join.right].is_wide for join in self.form.joins)
        recorded = question.kind in ("sums", "covariance") and question.size > 0
        if question.semiring is not None:
            components, recorded = len(question.blank(scores).totals), question.is_recorded(scores)

        def pair_bytes(n: Any, m: Any) -> Any:
            cells = (n + 3) ** 2 * (m + 3) ** 2 * (len(operands) + wide)
            kept_for_autograd = wide * (n + 4) ** 3 * (m + 4) ** 3 / 12 * recorded
            return 8 * components * (cells + kept_for_autograd)

        return pair_bytes
