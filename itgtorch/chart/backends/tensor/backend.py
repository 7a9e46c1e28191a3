"""The `tensor` back end: the sweep in probability space, redone more widely for the pairs that leave its range."""

from collections.abc import Callable
from functools import partial
from math import inf, nan
from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.backends.balance import balanced, in_range
from itgtorch.chart.backends.buckets import Cost, in_buckets
from itgtorch.chart.backends.differentiation import gradient, recording
from itgtorch.chart.backends.forest import Forest
from itgtorch.chart.backends.interface import Best, Draws, Sums
from itgtorch.chart.backends.tensor.precision import full_precision
from itgtorch.chart.backends.tensor.probability import FirstOrderProbability, Probability
from itgtorch.chart.backends.tensor.sweep import Sweep
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.scores import Counts, Scores
from itgtorch.semirings import Expectation, Log, Max, Semiring

LOG_SPACE = None  # the last precision, after the dtypes of probability space
LIFT = 40.0  # nats, shared among a pair's source words: balanced weights alone would leave the upper exponents unused


class TensorBackend:
    name = "tensor"

    def __init__(self, grammar: Grammar) -> None:
        self.schedule = schedule_of(grammar)

    def sums(self, scores: Scores, outside: bool) -> Sums:
        """The outside pass runs in any case, since it is what vouches for probability space."""
        weights, taken = _in_range_of_floats(scores)
        log_partition, _, counts = self._differentiated(scores.terminals.dtype, weights)
        for probabilities in (counts.terminals, counts.source_null, counts.target_null):
            probabilities.clamp_(max=1)  # rounding
        return Sums(log_partition + taken, counts.mapped(lambda count: count.to(scores.terminals.dtype)))

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        along = scores.with_parts(direction)._replace(unlinked=torch.zeros_like(scores.unlinked))
        counts = self._along(scores.terminals.dtype, _in_range_of_floats(scores)[0], along)[2]
        return counts.mapped(lambda count: count.to(scores.terminals.dtype))

    def entropy(self, scores: Scores) -> Tensor:
        """The derivative of log Z along the scores themselves is the expected score."""
        weights, _ = _in_range_of_floats(scores)
        along = weights.mapped(lambda field: field.masked_fill(field == -inf, 0))
        log_partition, expected, _ = self._along(torch.float64, weights, along)
        return torch.where(log_partition > -inf, log_partition - expected, 0)

    def best(self, scores: Scores, k: int) -> Best:
        def parse(bucket: Scores) -> Best:
            sweep = Sweep(Max(), self.schedule, bucket, keep=True)
            sweep.inside()
            return self._forest(sweep, bucket, lambda row: row).best(k)

        cost = self._cost(scores.terminals.dtype.itemsize, keep=True)
        return in_buckets(parse, partial(Best.blank, scores, k), cost, scores.mapped(Tensor.detach), batch_dim=1)

    def sample(self, scores: Scores, draws: int) -> Draws:
        def parse(dtype: torch.dtype | None, bucket: Scores) -> Draws:
            sweep, (log_partition, _, _) = self._sweep_both_ways(dtype, bucket, keep=True)
            forest = self._forest(sweep, bucket, (lambda row: row) if dtype is LOG_SPACE else Tensor.log)
            return Draws(log_partition[None], forest.sample(draws).to(scores.terminals.dtype))

        def attempt(dtype: torch.dtype | None, pairs: Scores) -> Draws:
            cost = self._cost(8, outside=True, keep=True)
            return in_buckets(partial(parse, dtype), partial(Draws.blank, pairs, draws), cost, pairs, batch_dim=1)

        weights, taken = _in_range_of_floats(scores)
        drawn = in_range([partial(attempt, dtype) for dtype in _precisions(torch.float64)], weights, batch_dim=1)
        return Draws(drawn.log_partition + taken, drawn.terminals.to(scores.terminals.dtype))

    def evaluate(self, semiring: Semiring, *scores: Scores) -> Tensor:
        def parse(*bucket: Scores) -> Tensor:
            with full_precision(scores[0].terminals.device):
                return Sweep(semiring, self.schedule, *bucket, plain=recorded).inside()

        zero = semiring.convert(*(each.totals() for each in scores))
        given = [*(part for each in scores for part in each.parts), zero, semiring.sum(zero[..., None])]
        recorded = torch.is_grad_enabled() and any(part.requires_grad for part in given)
        return in_buckets(parse, zero.clone, self._cost(8 * len(zero), plain=recorded), *scores, batch_dim=1)

    def _along(self, dtype: torch.dtype, weights: Scores, direction: Scores) -> tuple[Tensor, Tensor, Counts]:
        """`_differentiated`, with the direction scaled to at most 1 meanwhile, to stay in range."""
        fields = [field.reshape(len(field), -1) for field in (*direction.widened().parts, direction.unlinked.double())]
        size = torch.cat(fields, 1).abs().amax(1)
        size = size.masked_fill(size == 0, 1)

        def per_pair(field: Tensor) -> Tensor:
            return size.view(-1, *[1] * (field.dim() - 1))

        unit = direction.mapped(lambda field: field.detach() / per_pair(field) if field.is_floating_point() else field)
        log_partition, derivative, counts = self._differentiated(dtype, weights, unit.widened())
        return log_partition, derivative * size, counts.mapped(lambda count: count * per_pair(count))

    def _differentiated(self, dtype: torch.dtype, *scores: Scores) -> tuple[Tensor, Tensor, Counts]:
        """log Z, a total, and that total's gradient. The total is log Z, or its derivative along a second `scores`."""

        def attempt(dtype: torch.dtype | None, *pairs: Scores) -> tuple[Tensor, Tensor, Counts]:
            cost = self._cost(len(pairs) * (dtype or torch.float64).itemsize, outside=True)
            return in_buckets(
                lambda *bucket: self._sweep_both_ways(dtype, *bucket)[1],
                lambda: (pairs[0].totals(), pairs[0].totals(), pairs[0].zero_counts()),
                cost,
                *pairs,
            )

        return in_range([partial(attempt, precision) for precision in _precisions(dtype)], *scores)

    def _sweep_both_ways(
        self, dtype: torch.dtype | None, weights: Scores, *direction: Scores, keep: bool = False
    ) -> tuple[Sweep, tuple[Tensor, Tensor, Counts]]:
        """The inside pass, and autograd back through it. log Z is NaN where `dtype` has not sufficed."""
        device = weights.terminals.device
        with recording(weights) as inputs, full_precision(device):
            others = [each.mapped(torch.clone) for each in direction]
            if dtype is LOG_SPACE:
                sweep = Sweep(Expectation() if others else Log(), self.schedule, inputs, *others, keep=keep)
                totals = sweep.inside()
                counts = gradient(totals[-1].masked_fill(totals[0] == -inf, -inf), inputs.parts)
                return sweep, (totals[0].detach(), totals[-1].detach(), Counts(*counts))
            semiring = (FirstOrderProbability if others else Probability)(dtype, len(weights.terminals), device)
            sweep = Sweep(semiring, self.schedule, inputs, *others, keep=keep)
            totals = semiring.logarithm(sweep.inside())
            gradients = gradient(totals[-1] * semiring.gradient_scale, [semiring.floors, *inputs.parts])
        floors, *counts = (each / semiring.gradient_scale for each in gradients)
        everything = sum(
            (count.reshape(len(count), -1).sum(1) for count in counts), totals.detach().clamp(min=0).sum(0)
        )
        log_partition = torch.where(semiring.is_accurate(floors) & everything.isfinite(), totals[0].detach(), nan)
        return sweep, (log_partition, totals[-1].detach(), Counts(*counts))

    def _forest(self, sweep: Sweep, scores: Scores, to_logs: Callable[[Tensor], Tensor]) -> Forest:
        rows = [{width: to_logs(row.detach()[0]) for width, row in own.items()} for own in sweep.rows]
        return Forest(scores, self.schedule.form, rows)

    def _cost(self, cell_bytes: int, outside: bool = False, keep: bool = False, plain: bool = False) -> Cost:
        """Memory is counted in matrices for each (s, t), with factors that the tests hold against the measured peak."""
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

        return Cost(pair_bytes)


def _precisions(dtype: torch.dtype) -> list[torch.dtype | None]:
    return [*dict.fromkeys([dtype, torch.float64]), LOG_SPACE]


def _in_range_of_floats(scores: Scores) -> tuple[Scores, Tensor]:
    """Balanced and lifted scores, and how much lower their log Z is."""
    weights, taken = balanced(scores)
    lift = LIFT / weights.source_lengths.clamp(min=1).double()
    heights = lift.new_tensor([a for a, _ in weights.shapes])
    words = torch.arange(weights.source_null.shape[1], device=lift.device) < weights.source_lengths[:, None]
    terminals = weights.terminals + (lift[:, None] * heights)[..., None, None]
    lifted = weights._replace(terminals=terminals, source_null=weights.source_null + lift[:, None] * words)
    return lifted, taken - lift * weights.source_lengths
