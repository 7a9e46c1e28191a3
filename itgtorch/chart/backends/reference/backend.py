"""The `reference` back end: the plain recurrence in float64, with autograd for an outside pass."""

from functools import partial
from math import inf
from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.backends.buckets import Cost, in_buckets
from itgtorch.chart.backends.differentiation import gradient, hessian_product, recording
from itgtorch.chart.backends.forest import Forest
from itgtorch.chart.backends.interface import Best, Draws, Sums
from itgtorch.chart.backends.reference.recurrence import inside
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.schedule.normal_form import normal_form
from itgtorch.chart.scores import Counts, Scores
from itgtorch.semirings import Expectation, Log, Max, Semiring


class ReferenceBackend:
    name = "reference"

    def __init__(self, grammar: Grammar) -> None:
        self.form = normal_form(grammar)

    def log_partition(self, scores: Scores) -> Tensor:
        """In plain torch operations, so that it is differentiable to any order."""
        return inside(Log(), self.form, scores.widened())[0][0]

    def sums(self, scores: Scores, outside: bool) -> Sums:
        def parse(bucket: Scores) -> Sums:
            if not outside:
                return Sums(self.log_partition(bucket.mapped(Tensor.detach)), None)
            with recording(bucket) as inputs:
                log_partition = self.log_partition(inputs)
                counts = Counts(*gradient(log_partition, inputs.parts))
            return Sums(log_partition.detach(), counts.mapped(lambda count: count.to(scores.terminals.dtype)))

        return in_buckets(parse, partial(Sums.blank, scores, outside), self._cost(1, outside), scores)

    def best(self, scores: Scores, k: int) -> Best:
        def parse(bucket: Scores) -> Best:
            best = self._forest(Max(), bucket)[1].best(k)
            return best._replace(counts=best.counts.mapped(lambda count: count.to(scores.terminals.dtype)))

        return in_buckets(parse, partial(Best.blank, scores, k), self._cost(1), scores, batch_dim=1)

    def sample(self, scores: Scores, draws: int) -> Draws:
        def parse(bucket: Scores) -> Draws:
            log_partition, forest = self._forest(Log(), bucket)
            return Draws(log_partition, forest.sample(draws).to(scores.terminals.dtype))

        return in_buckets(parse, partial(Draws.blank, scores, draws), self._cost(1), scores, batch_dim=1)

    def evaluate(self, semiring: Semiring, *scores: Scores) -> Tensor:
        def parse(*bucket: Scores) -> Tensor:
            return inside(semiring, self.form, *bucket)[0]

        zero = semiring.convert(*(each.totals() for each in scores))
        cost = self._cost(len(zero), torch.is_grad_enabled() and any(part.requires_grad for part in scores[0].parts))
        return in_buckets(parse, zero.clone, cost, *scores, batch_dim=1)

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        def parse(bucket: Scores, along: Scores) -> Counts:
            return hessian_product(self.log_partition, bucket, Counts(*along.parts))

        return in_buckets(parse, scores.zero_counts, self._cost(3, True), scores, scores.with_parts(direction))

    def entropy(self, scores: Scores) -> Tensor:
        log_partition, expected = self.evaluate(Expectation(), scores.mapped(Tensor.detach).widened())
        return torch.where(log_partition > -inf, log_partition - expected, 0)

    def _forest(self, semiring: Semiring, scores: Scores) -> tuple[Tensor, Forest]:
        wide = scores.mapped(Tensor.detach).widened()
        total, spans = inside(semiring, self.form, wide)
        rows = [{width: row[0].transpose(0, 1) for width, row in operand.items()} for operand in spans]
        return total, Forest(wide, self.form, rows)

    def _cost(self, components: int, recorded: bool = False) -> Cost:
        operands = self.form.operands
        wide = sum(operands[join.left].is_wide and operands[join.right].is_wide for join in self.form.joins)

        def pair_bytes(n: Any, m: Any) -> Any:
            cells = (n + 3) ** 2 * (m + 3) ** 2 * (len(operands) + wide)
            kept_for_autograd = wide * (n + 4) ** 3 * (m + 4) ** 3 / 12 * recorded
            return 8 * components * (cells + kept_for_autograd)

        return Cost(pair_bytes, pays_for_padding=False)  # it does pay, but stays plain
