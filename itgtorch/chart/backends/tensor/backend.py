"""The `tensor` back end: the sweep in any semiring, with autograd back through it as the outside pass."""

from math import inf, nan
from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.backends.differentiation import gradient, recording
from itgtorch.chart.backends.forest import Forest
from itgtorch.chart.backends.interface import PairBytes
from itgtorch.chart.backends.tensor.precision import full_precision
from itgtorch.chart.backends.tensor.probability import FirstOrderProbability, Probability
from itgtorch.chart.backends.tensor.sweep import Sweep
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.scores import Counts, Scores
from itgtorch.semirings import Expectation, Log, Max


class TensorBackend:
    name, pads = "tensor", True

    def __init__(self, grammar: Grammar, in_log_space: bool) -> None:
        self.schedule, self.in_log_space = schedule_of(grammar), in_log_space

    def answer(self, question: Question, scores: Scores) -> Answer:
        scores = scores.with_lengths_beside()
        with full_precision(scores.terminals.device):
            if question.semiring is not None:
                operands, plain = question.operands(scores), question.is_recorded(scores)
                totals = Sweep(question.semiring, self.schedule, *operands, plain=plain).inside()
                return Answer(totals, scores.zero_counts(0))
            if question.kind == "best":
                sweep = Sweep(Max(), self.schedule, scores, keep=True)
                sweep.inside()
                return self._forest(sweep, scores, take_logs=False).best(question.size)
            sweep, answer = self._sums(question, scores)
        if question.kind != "sample":
            return answer
        forest = self._forest(sweep, scores.widened(), take_logs=not self.in_log_space)
        return forest.sample(question.size, answer.totals)._replace(error=answer.error)

    def _sums(self, question: Question, scores: Scores) -> tuple[Sweep, Answer]:
        """The outside pass runs even where no counts are wanted, since it is what bounds the error.

        It gives the gradient of the last component of the total: log Z, or its derivative along the direction.
        """
        keep, error, size = question.kind == "sample", None, _size_of(question.direction, scores)
        with recording(scores) as inputs:
            rates = [_divided(each, size) for each in question.operands(inputs)[1:]]
            if self.in_log_space:
                sweep = Sweep(Expectation() if rates else Log(), self.schedule, inputs, *rates, keep=keep)
                totals = sweep.inside()
                counts = gradient(totals[-1].masked_fill(totals[0] == -inf, -inf), inputs.parts)
            else:
                semiring = (FirstOrderProbability if rates else Probability)(scores.terminals)
                sweep = Sweep(semiring, self.schedule, inputs, *rates, keep=keep)
                totals = semiring.logarithm(sweep.inside())
                lifted = gradient(totals[-1] * semiring.gradient_scale, [semiring.floors, *inputs.parts])
                floors, *counts = (each / semiring.gradient_scale for each in lifted)
                everything = [totals.detach().clamp(min=0).T, *(count.reshape(len(count), -1) for count in counts)]
                error = torch.where(torch.cat(everything, 1).sum(1).isfinite(), floors[-1] * semiring.floor, nan)
        if rates:
            counts = [count * size.view(-1, *[1] * (count.dim() - 1)) for count in counts]
        else:
            counts[:3] = [probabilities.clamp(max=1) for probabilities in counts[:3]]  # rounding
        return sweep, Answer(totals.detach()[:1], Counts(*[count[None][: question.size] for count in counts]), error)

    def _forest(self, sweep: Sweep, scores: Scores, take_logs: bool) -> Forest:
        rows = [{width: row.detach()[0] for width, row in own.items()} for own in sweep.rows]
        rows = [{width: row.log() for width, row in own.items()} for own in rows] if take_logs else rows
        return Forest(scores, self.schedule.form, rows)

    def pair_bytes(self, question: Question, scores: Scores) -> PairBytes:
        """Memory is counted in matrices for each (s, t), with factors that the tests hold against the measured peak."""
        keep, plain = question.kind in ("best", "sample"), question.is_recorded(scores)
        outside = question.kind in ("sums", "covariance", "sample")
        components = len(question.blank(scores).totals) if question.semiring else 1 + (question.direction is not None)
        cell_bytes = components * (8 if self.in_log_space else scores.terminals.element_size())
        form = self.schedule.form
        operands = [form.operands[operand] for group in self.schedule.groups for operand in group]
        everywhere = [own for own in operands if own.is_wide and not (own.opens or own.closes)]
        joins = {form.joins[join] for own in everywhere for join in own.joins}
        stacks = 0.8 * len(joins & self.schedule.wide_joins) + 0.1 * len(self.schedule.wide_joins - joins)
        matrices = stacks + outside * (stacks + 1.2 * len(joins)) + keep * 1.6 * len(everywhere)

        def pair_bytes(n: Any, m: Any) -> Any:
            n, m = n + form.before + form.after + 1, m + form.before + form.after + 1
            copies = plain * (len(joins) * 2 + len(self.schedule.wide_joins) * n / 3)
            leaves = 8 * (4 + 16 * outside) + 4 * cell_bytes * len(operands)
            return m * m * n * (cell_bytes * n * (matrices + copies) + leaves)

        return pair_bytes


def _size_of(direction: Counts | None, scores: Scores) -> Tensor:
    """Each pair's largest rate. The direction is divided by it meanwhile, so that the tangents stay in range."""
    if direction is None:
        return scores.unlinked.new_empty(0)
    size = torch.cat([rate.reshape(len(rate), -1) for rate in direction], 1).abs().amax(1).double()
    return size.masked_fill(size == 0, 1)


def _divided(rates: Scores, size: Tensor) -> Scores:
    return rates.with_parts([rate / size.clone().view(-1, *[1] * (rate.dim() - 1)) for rate in rates.parts])
