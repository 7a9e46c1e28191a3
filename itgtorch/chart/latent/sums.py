"""log Z and its derivatives: over scaled probabilities in float64, and in log space for a pair that underflows."""

from collections.abc import Callable, Iterator
from math import inf, log
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.functional import vjp
from torch.nn.functional import pad

from itgtorch.chart.latent.inside import LatentChart
from itgtorch.chart.latent.parts import LatentParts, Lengths, Rules, factors_of
from itgtorch.chart.memory import ALWAYS_FITS, ChartTooLarge, free_bytes
from itgtorch.chart.schedule.schedule import Schedule
from itgtorch.semirings import Count, Log

LOG_TINY = log(torch.finfo(torch.float64).tiny)
MARGIN = 64  # nats: 37 for the digits of a float64, and the rest for the number of operations that may underflow


class Probability(Count):
    def convert(self, scores: Tensor) -> Tensor:
        return scores.exp()[None]

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.bmm(a, b)  # `@` would add five views to the graph


def scaled_chart(schedule: Schedule, scores: LatentParts, lengths: Lengths) -> tuple[LatentChart, Tensor, list[int]]:
    """A chart of probabilities, each pair's log Z by it, and the pairs that must be redone in log space.

    After scaling, the categories of a tree have a total weight of at most 1. So an underflow changes Z by at most the
    smallest float times the number of trees, which is at most (members of an operand) ^ (nodes of a tree).
    """
    scaled, unlinked, log_scale = _scaled(scores)
    chart = LatentChart(Probability(), schedule, scaled, lengths, unlinked)
    total = chart.tops.sum(1)
    members = max(2, *(len(own.leaves) + len(own.joins) for own in schedule.form.operands))
    lowest = total.new_tensor([LOG_TINY + MARGIN + 2 * (n + m + 2) * log(members) for n, m in lengths])
    passed = total.log() > lowest
    total = total.where(passed, 1)
    # The second derivative of log(total) would be 1 / total², which can overflow.
    log_partition = ((total / total.detach()).log() + total.detach().log() + log_scale).where(passed, -inf)
    failed = [] if total.is_meta else (~passed).nonzero()[:, 0].tolist()
    if failed:  # Counting is quick, and spares the slow chart for the pairs that have no derivation.
        own = scores.mapped(Tensor.detach).of(failed), [lengths[pair] for pair in failed], 0 * unlinked[failed]
        counts = LatentChart(Count(), schedule, *own).tops.sum(1)
        failed = [pair for pair, count in zip(failed, counts.tolist(), strict=True) if count != 0]
    return chart, log_partition, failed


def log_chart(schedule: Schedule, scores: LatentParts, lengths: Lengths, pair: int) -> LatentChart:
    return LatentChart(Log(), schedule, scores.of([pair]), [lengths[pair]], scores.root.new_zeros(1))


def log_partition(schedule: Schedule, scores: LatentParts, lengths: Lengths) -> Float[Tensor, " batch"]:
    _, totals, failed = scaled_chart(schedule, scores, lengths)
    for pair in failed:
        totals = totals.select_scatter(Log().sum(log_chart(schedule, scores, lengths, pair).tops[0]), 0, pair)
    return totals


def _scaled(scores: LatentParts) -> tuple[LatentParts, Tensor, Tensor]:
    """Scores of at most 0 with the same distribution, that of having no link, and what they take off log Z.

    A derivation covers each word once, so a price for each word cancels out. It has one link more than it has rules,
    so a shift of all rules can move to the links and the root.
    """
    (straight, straight_total), (inverted, inverted_total) = map(_normalised, scores.rules)
    shift = _finite(torch.maximum(straight_total, inverted_total))
    link, source_null, target_null = (each.detach() for each in (scores.link, scores.source_null, scores.target_null))
    best = pad(link.amax(3), (0, 1, 0, 1), value=-inf) + shift[:, None, None]
    target = _finite(torch.maximum(target_null, best.amax(1)[:, :-1] / 2))
    source = _finite(torch.maximum(source_null, (best - pad(target, (0, 1))[:, None]).amax(2)[:, :-1]))
    target = _finite(torch.maximum(target_null, (best - pad(source, (0, 1))[..., None]).amax(1)[:, :-1]))
    top = (scores.root.detach().logsumexp(1) - shift).clamp(min=0)

    def lowered(rules: Rules) -> Rules:
        if isinstance(rules, Tensor):
            return rules - shift[:, None, None, None]
        return rules[0] - shift[:, None, None], *rules[1:]

    scaled = LatentParts(
        scores.link + (shift[:, None, None] - source[..., None] - target[:, None])[..., None],
        lowered(straight),
        lowered(inverted),
        scores.root - (shift + top)[:, None],
        scores.source_null - source,
        scores.target_null - target,
    )
    return scaled, -top, source.sum(1) + target.sum(1) + top


def _normalised(rules: Rules) -> tuple[Rules, Float[Tensor, " batch"]]:
    """The same rules, with children's factors that sum to 1, and the log of the highest total of a parent's rules."""
    if not isinstance(rules, Tensor):
        left, right = (factor.detach().logsumexp(1, keepdim=True) for factor in rules[1:])
        rules = rules[0] + left + right, rules[1] - _finite(left), rules[2] - _finite(right)
    return rules, factors_of(rules)[0].detach().flatten(2).logsumexp(2).amax(1)


def _finite(values: Tensor) -> Tensor:
    return values.where(values > -inf, 0)


def buckets(schedule: Schedule, scores: LatentParts, lengths: Lengths, order: int) -> Iterator[list[int]]:
    """Pairs of like size that fit the memory together, in a pass that takes derivatives of this `order`."""
    device, k, form = scores.link.device, scores.link.shape[-1], schedule.form
    rules = [scores.rules[join.inverted] for join in form.joins if join.scored]
    # For each scored join: the size of a child's vector, and that of the two children's product.
    sizes = [(k, k * k) if isinstance(own, Tensor) else (own[0].shape[-1],) * 2 for own in rules]

    def size(n: int, m: int) -> float:
        kept = sum(n**3 / 3 * child + n**2 / 2 * product for child, product in sizes) * order**2
        transient = sum(n**2 * child + 2 * n * product for child, product in sizes)
        return 8 * (m + 1) ** 2 * (kept + transient + (n + 2) ** 2 * k * len(form.operands) * (1 + order) / 2)

    free = free_bytes(device)
    budget = ALWAYS_FITS if device.type == "cpu" else free / 4  # padding costs a CPU more than launches do
    bucket: list[int] = []
    for n, m in lengths:
        if size(n, m) > max(free, ALWAYS_FITS):
            raise ChartTooLarge(
                f"the chart for a pair of {n} × {m} words with {k} categories needs {size(n, m) / 1e9:,.1f} GB, and "
                f"{free / 1e9:,.1f} GB are free on {device}: use shorter pairs, fewer categories or a lower rank"
            )
    widest = 0
    for pair in sorted(range(len(lengths)), key=lengths.__getitem__):
        n, m = lengths[pair]
        if bucket and (len(bucket) + 1) * size(n, max(widest, m)) > budget:
            yield bucket
            bucket, widest = [], 0
        bucket, widest = [*bucket, pair], max(widest, m)
    if bucket:
        yield bucket


def sums(schedule: Schedule, scores: LatentParts, lengths: Lengths, with_counts: bool) -> list[Tensor]:
    """log Z, and then the tensors of the expected counts. They have no graph."""

    def solve(own: LatentParts, own_lengths: Lengths, _: list[int]) -> tuple[Tensor, ...]:
        return _with_counts(schedule, own, own_lengths) if with_counts else (log_partition(schedule, own, own_lengths),)

    with torch.inference_mode(False), torch.no_grad():
        like = [scores.root[:, 0], *scores.tensors[: None if with_counts else 0]]
        return _in_buckets(solve, schedule, scores, lengths, int(with_counts), like)


def _with_counts(schedule: Schedule, scores: LatentParts, lengths: Lengths) -> tuple[Tensor, ...]:
    def function(*tensors: Tensor) -> Tensor:
        return log_partition(schedule, scores.with_tensors(tensors), lengths)

    total, counts = vjp(function, scores.tensors, torch.ones_like(scores.root[:, 0]), torch.is_grad_enabled())
    return total, *counts


def _in_buckets(
    solve: Callable[[LatentParts, Lengths, list[int]], tuple[Tensor, ...]],
    schedule: Schedule,
    scores: LatentParts,
    lengths: Lengths,
    order: int,
    like: list[Tensor],
) -> list[Tensor]:
    results = [each.new_zeros(each.shape) for each in like]
    for pairs in buckets(schedule, scores, lengths, order):
        for result, own in zip(results, solve(scores.of(pairs), [lengths[pair] for pair in pairs], pairs), strict=True):
            result[pairs] = own
    return results


class AttachedSums(torch.autograd.Function):
    """Attaches the results of `sums` to the scores, so that no chart is kept for backward.

    The gradient of log Z is the counts. That of the counts is a product with the Hessian, which fills the chart again.
    """

    @staticmethod
    def forward(ctx: Any, problem: tuple[Schedule, LatentParts, Lengths], known: list[Tensor], *tensors: Tensor) -> Any:
        results = tuple(each.clone() for each in known)
        ctx.problem = problem
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, *results[1:])
        return results

    @staticmethod
    def backward(ctx: Any, of_total: Tensor | None, *of_counts: Tensor | None) -> Any:
        (schedule, scores, lengths), saved = ctx.problem, ctx.saved_tensors
        scores, counts = scores.with_tensors(saved), saved[len(of_counts) :]
        gradients = [torch.zeros_like(count) for count in counts]
        direction = [zero if own is None else own for own, zero in zip(of_counts, gradients, strict=True)]

        def hessian_product(own: LatentParts, own_lengths: Lengths, pairs: list[int]) -> tuple[Tensor, ...]:
            def function(*tensors: Tensor) -> tuple[Tensor, ...]:
                return _with_counts(schedule, own.with_tensors(tensors), own_lengths)[1:]

            return vjp(function, own.tensors, tuple(each[pairs] for each in direction), torch.is_grad_enabled())[1]

        if any(own is not None for own in of_counts):
            gradients = _in_buckets(hessian_product, schedule, scores, lengths, 2, gradients)
        if of_total is not None:
            gradients = [
                own + (count.movedim(0, -1) * of_total).movedim(-1, 0)
                for own, count in zip(gradients, counts, strict=True)
            ]
        return None, None, *gradients
