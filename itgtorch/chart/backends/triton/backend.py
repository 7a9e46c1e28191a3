"""The `triton` back end: a folded schedule in fused kernels. Sums are redone more widely where they leave the range."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.balance import balanced, in_range
from itgtorch.chart.backends.buckets import Cost, in_buckets
from itgtorch.chart.backends.fallback import Fallback
from itgtorch.chart.backends.interface import Backend, Best, Draws, Sums
from itgtorch.chart.backends.triton.chart import DeviceChart, chart_tiles, planes_of
from itgtorch.chart.backends.triton.layout import CELLS
from itgtorch.chart.backends.triton.program import rows_of
from itgtorch.chart.links import covers, word_masks
from itgtorch.chart.schedule.folding import Folded
from itgtorch.chart.schedule.tables import rounded_size, tables_of
from itgtorch.chart.scores import Counts, Scores

Result = TypeVar("Result")

# Balanced scores give values of at most 1. They are lifted by so many nats a source word, and at most by so many.
LIFT_A_WORD, MOST_LIFT = 2.0, 72.0


class TritonBackend:
    name = "triton"

    def __init__(self, schedule: Folded, general: Backend) -> None:
        self.schedule, self.fallback = schedule, Fallback(self, general)

    def sums(self, scores: Scores, outside: bool) -> Sums:
        def parse(dtype: torch.dtype, both_passes: bool, bucket: Scores) -> Sums:
            chart = DeviceChart(self.schedule, bucket, dtype, sums=True, outside=both_passes)
            log_partition, counts = chart.outside() if both_passes else (chart.log_partition(_lift(bucket)), None)
            return Sums(log_partition, counts if outside else None)

        (weights, taken), dtype = _lifted(scores), scores.terminals.dtype
        both_passes = outside or self._is_unbounded(scores)
        attempts: list[Callable[..., Sums]] = self._attempts(
            parse, partial(Sums.blank, outside=outside), 0, dtype, both_passes
        )
        attempts.append(partial(self.fallback.sums, outside=outside))
        sums: Sums = in_range(attempts, weights)
        return Sums(sums.log_partition + taken, sums.counts and sums.counts.mapped(lambda count: count.to(dtype)))

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        def parse(dtype: torch.dtype, _: bool, bucket: Scores, rates: Scores) -> Sums:
            return Sums(*DeviceChart(self.schedule, bucket, dtype, sums=True, outside=True, rates=rates).outside())

        def fall_back(pairs: Scores, rates: Scores) -> Sums:
            return Sums(pairs.totals(), self.fallback.covariance(pairs, Counts(*rates.parts)))

        dtype = scores.terminals.dtype
        attempts = self._attempts(parse, partial(Sums.blank, outside=True), 0, dtype, both_passes=True)
        rates = _onto_terminals(scores.with_parts(direction).widened())
        return in_range([*attempts, fall_back], _lifted(scores)[0], rates).expected.mapped(
            lambda count: count.to(dtype)
        )

    def best(self, scores: Scores, k: int) -> Best:
        def parse(dtype: torch.dtype, _: bool, bucket: Scores) -> Best:
            return DeviceChart(self.schedule, bucket, dtype, sums=False, outside=False).best(k)

        return self._fitted(parse, partial(Best.blank, k=k), 1, scores.terminals.dtype, False, scores)

    def sample(self, scores: Scores, draws: int) -> Draws:
        def parse(dtype: torch.dtype, both_passes: bool, bucket: Scores) -> Draws:
            chart = DeviceChart(self.schedule, bucket, dtype, sums=True, outside=both_passes)
            log_partition = chart.outside()[0] if both_passes else chart.log_partition(_lift(bucket))
            return Draws(log_partition[None], chart.draw(log_partition, draws))

        weights, taken = _lifted(scores)
        attempts: list[Callable[..., Draws]] = self._attempts(
            parse, partial(Draws.blank, draws=draws), 1, torch.float64, self._is_unbounded(scores)
        )
        attempts.append(partial(self.fallback.sample, draws=draws))
        drawn: Draws = in_range(attempts, weights, batch_dim=1)
        return Draws(drawn.log_partition + taken, drawn.terminals.to(scores.terminals.dtype))

    def _is_unbounded(self, scores: Scores) -> bool:
        """Whether only an outside pass can tell how large the outside values are."""
        return scores.by_span or not tables_of(self.schedule, *rounded_size(*scores.terminals.shape[2:])).unambiguous

    def _attempts(
        self,
        parse: Callable[..., Result],
        blank: Callable[[Scores], Result],
        batch_dim: int,
        dtype: torch.dtype,
        both_passes: bool,
    ) -> list[Callable[..., Result]]:
        """An outside pass can vouch for more pairs than the bound does, and costs far less than float64."""
        ways = dict.fromkeys([(dtype, both_passes), (dtype, True), (torch.float64, True)])
        return [partial(self._fitted, parse, blank, batch_dim, *way) for way in ways]

    def _fitted(
        self,
        parse: Callable[..., Result],
        blank: Callable[[Scores], Result],
        batch_dim: int,
        dtype: torch.dtype,
        outside: bool,
        *scores: Scores,
    ) -> Result:
        """`parse`, on as many pairs at a time as fit. Beside its chart, a pair has a few copies of its scores."""
        _, shapes, n, m = scores[0].terminals.shape
        rules = max(rule[0].numel() for rule in scores[0].rules) * len(self.schedule.joins)
        beside = 32 * len(scores) * (shapes * n * m + 8 * (n + 1) ** 2 + (m + 1) ** 2 + rules)
        planes = planes_of(rows_of(self.schedule, len(scores) > 1), outside)

        def pair_bytes(n: Any, m: Any) -> Any:
            return chart_tiles(n, m, planes) * CELLS.value * dtype.itemsize + beside

        cost = Cost(pair_bytes, pays_for_padding=False)
        return in_buckets(partial(parse, dtype, outside), partial(blank, scores[0]), cost, *scores, batch_dim=batch_dim)


def _lift(scores: Scores) -> Float[Tensor, " batch"]:
    return (scores.source_lengths.double() * LIFT_A_WORD).clamp(max=MOST_LIFT)


def _lifted(scores: Scores) -> tuple[Scores, Float[Tensor, " batch"]]:
    """As `balanced`, and then raised so as to use the upper half of a float's range too."""
    (weights, taken), lift = balanced(scores), _lift(scores)
    share = (lift / scores.source_lengths.clamp(min=1))[:, None]
    heights = share.new_tensor([height for height, _ in scores.shapes])
    terminals = weights.terminals + (share * heights)[..., None, None]
    return weights._replace(
        terminals=terminals, source_null=weights.source_null + share * word_masks(scores)[0]
    ), taken - lift


def _onto_terminals(rates: Scores) -> Scores:
    """A direction with the same covariances that is 0 at the nulls. A word is a null just if no terminal covers it."""
    source, target = (
        (covers([shape[side] for shape in rates.shapes], null.shape[1], null.device) * null[:, None, None]).sum(-1)
        for side, null in enumerate((rates.source_null, rates.target_null))
    )
    terminals = rates.terminals - source[..., :, None] - target[..., None, :]
    return rates.with_parts([terminals, *map(torch.zeros_like, rates.parts[1:3]), *rates.rules])
