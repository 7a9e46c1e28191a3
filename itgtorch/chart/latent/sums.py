"""log Z and its derivatives, over buckets of pairs that fit the memory."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.functional import vjp

from itgtorch.chart.latent.parts import LatentParts, Lengths, as_index
from itgtorch.chart.latent.scaling import log_chart, scaled_chart
from itgtorch.chart.memory import free_bytes, require
from itgtorch.chart.schedule.schedule import Schedule
from itgtorch.semirings import Log

CPU_BUCKET = 2**28  # bytes; padding costs a CPU more than a launch does


def buckets(schedule: Schedule, scores: LatentParts, lengths: Lengths, order: int) -> Iterator[list[int]]:
    """Pairs of like size that fit the memory together, in a pass that takes derivatives of this `order`."""
    device, k, sizes = scores.link.device, scores.link.shape[-1], _join_sizes(schedule, scores)

    def size(n: int, m: int) -> float:
        kept = sum(n**3 / 3 * child + n**2 / 2 * product for child, product in sizes) * order**2
        transient = sum(3 * n**2 * child + 2 * n * product for child, product in sizes)
        rows = (n + 2) ** 2 * k * len(schedule.form.operands) * (1 + order) / 2
        return 8 * (m + 1) ** 2 * (kept + transient + rows)

    for own in sorted(lengths, key=lambda own: size(*own))[-1:]:
        require(size(*own), (1, *own), device, "use shorter pairs, fewer categories or a lower rank")
    budget = min(free_bytes(device) / 4, CPU_BUCKET if device.type == "cpu" else torch.inf)
    bucket: list[int] = []
    widest = 0
    for pair in sorted(range(len(lengths)), key=lengths.__getitem__):
        n, m = lengths[pair]
        if bucket and (len(bucket) + 1) * size(n, max(widest, m)) > budget:
            yield bucket
            bucket, widest = [], 0
        bucket, widest = [*bucket, pair], max(widest, m)
    if bucket:
        yield bucket


def _join_sizes(schedule: Schedule, scores: LatentParts) -> list[tuple[int, int]]:
    """For each scored join: the size of a child's vector, and that of the two children's product."""
    rules = [scores.rules[join.inverted] for join in schedule.form.joins if join.scored]
    return [(own.shape[1], own.shape[1] ** 2) if isinstance(own, Tensor) else (own[0].shape[2],) * 2 for own in rules]


def sums(
    schedule: Schedule, scores: LatentParts, lengths: Lengths, with_counts: bool, known: list[Tensor]
) -> list[Tensor]:
    """log Z, and then the tensors of the expected counts if they are asked for.

    `known` caches them without a graph, so that each use attaches them to the scores in its own grad mode.
    """
    wants_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in scores.tensors)
    with_counts = with_counts or wants_gradient

    def solve(own: LatentParts, own_lengths: Lengths, _: Tensor) -> tuple[Tensor, ...]:
        return _with_counts(schedule, own, own_lengths) if with_counts else (_total(schedule, own, own_lengths),)

    if len(known) < 1 + with_counts:
        with torch.inference_mode(False), torch.no_grad():
            like = [scores.root[:, 0], *(scores.tensors if with_counts else ())]
            known[:] = _in_buckets(solve, schedule, scores, lengths, int(with_counts), like)
    if wants_gradient:
        return list(_AttachedSums.apply((schedule, scores, lengths), known, *scores.tensors))
    return [known[0].clone(), *known[1:]]


def _total(schedule: Schedule, scores: LatentParts, lengths: Lengths, twice: bool = False) -> Float[Tensor, " batch"]:
    """log Z, by autograd. To be differentiated `twice`, a chart in log space must keep every term of its sums."""
    _, totals, failed = scaled_chart(schedule, scores, lengths, twice)
    if twice and failed:
        products = sum(product for _, product in _join_sizes(schedule, scores))
        terms = products * sum((lengths[pair][0] * lengths[pair][1]) ** 3 / 12 for pair in failed)
        remedy = "scores this far apart need log space, so scale them down or differentiate only log Z"
        require(40 * terms, (len(failed), *lengths[failed[-1]]), totals.device, remedy)
    for pair in failed:
        totals = totals.select_scatter(Log().sum(log_chart(schedule, scores, lengths, pair).tops[0]), 0, pair)
    return totals


def _with_counts(schedule: Schedule, scores: LatentParts, lengths: Lengths) -> tuple[Tensor, ...]:
    twice = torch.is_grad_enabled()

    def function(*tensors: Tensor) -> Tensor:
        return _total(schedule, scores.with_tensors(tensors), lengths, twice)

    total, counts = vjp(function, scores.tensors, torch.ones_like(scores.root[:, 0]), create_graph=twice)
    return total, *counts


def _in_buckets(
    solve: Callable[[LatentParts, Lengths, Tensor], tuple[Tensor, ...]],
    schedule: Schedule,
    scores: LatentParts,
    lengths: Lengths,
    order: int,
    like: list[Tensor],
) -> list[Tensor]:
    results = [each.new_zeros(each.shape) for each in like]
    for pairs in buckets(schedule, scores, lengths, order):
        index = as_index(pairs, scores.link.device)
        for result, own in zip(results, solve(scores.of(pairs), [lengths[pair] for pair in pairs], index), strict=True):
            result[index] = own
    return results


class _AttachedSums(torch.autograd.Function):
    """Attaches log Z and the counts to the scores, so that no chart is kept for backward.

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

        def hessian_product(own: LatentParts, own_lengths: Lengths, pairs: Tensor) -> tuple[Tensor, ...]:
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
