"""Attaching a parser's results to the scores, for autograd and for `torch.func`.

Expected counts are the gradient of log Z, and their covariance is its Hessian, so no chart is ever kept for backward.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from itgtorch.chart.scores import PART_NAMES, Counts, Scores, scores_from
from itgtorch.chart.tracing import is_traced

PARTS, SCORE_TENSORS = len(PART_NAMES), len(Scores._fields) - 1


class Derivatives(Protocol):
    def covariance(self, scores: Scores, direction: Counts) -> Counts: ...

    def plain_log_partition(self, scores: Scores) -> Tensor: ...


def wants_gradient(scores: Scores) -> bool:
    """Inside `torch.vmap`, a tensor does not say that it requires a gradient even where it does."""
    hidden = not torch.compiler.is_compiling() and is_traced()
    return torch.is_grad_enabled() and (hidden or any([part.requires_grad for part in scores.parts]))


def with_gradient(value: Tensor, scores: Scores, counts: Counts | None) -> Tensor:
    """A copy of `value`, of shape [*draw, batch], whose gradient is `counts`."""
    if counts is None or not wants_gradient(scores):
        return value.clone()
    if torch.compiler.is_compiling():  # which takes no second derivative, but would compute one of zeros
        counts = counts.mapped(Tensor.detach)
    return _Total.apply(value, *scores.parts, *counts)


def with_covariance(counts: Counts, scores: Scores, derivatives: Derivatives) -> Counts:
    """Expected `counts` whose own gradient is computed if backward asks for it."""
    if not wants_gradient(scores):
        return counts
    return Counts(*_Expectation.apply(derivatives, scores.shapes, *scores.tensors, *counts))


def corrected(value: Tensor, better: Tensor) -> Tensor:
    """`better`, with the gradient of `value`. It mends rounding, which must not cut the gradient off."""
    return better.detach() + (value - value.detach())


class _Total(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *parts_and_counts: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1 + PARTS :])
        ctx.draw_dims = output.dim() - 1

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = []
        for count in ctx.saved_tensors:
            weight = gradient.to(count.dtype).reshape(gradient.shape + (1,) * (count.dim() - gradient.dim()))
            # The gradient of an unused part is 0 whatever comes from above: a pair with no derivation sends NaN.
            terms = torch.where(count != 0, weight, 0) * count
            gradients.append(terms.sum(0) if ctx.draw_dims else terms)
        return None, *gradients, *[None] * PARTS


class _Expectation(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(derivatives: Derivatives, shapes: Any, *scores_and_counts: Tensor) -> tuple[Tensor, ...]:
        return tuple([count.clone() for count in scores_and_counts[SCORE_TENSORS:]])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.derivatives, ctx.shapes, *tensors = inputs
        ctx.save_for_backward(*tensors)
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, counts = ctx.saved_tensors[:SCORE_TENSORS], ctx.saved_tensors[SCORE_TENSORS:]
        if all([above is None for above in gradients]):
            return (None,) * (2 + SCORE_TENSORS + PARTS)
        # A part that is never used covaries with nothing, and log(marginals) sends an infinite gradient there.
        direction = [
            torch.zeros_like(count) if above is None else torch.where(count != 0, above, 0)
            for count, above in zip(counts, gradients, strict=True)
        ]
        if torch.compiler.is_compiling():
            product = ctx.derivatives.covariance(scores_from(list(tensors), ctx.shapes), Counts(*direction))
        else:
            product = _Covariance.apply(ctx.derivatives, ctx.shapes, *tensors, *direction)
        return None, None, *product, *[None] * SCORE_TENSORS


class _Covariance(torch.autograd.Function):
    """Its backward pass, the third derivative of log Z, runs on the plain recurrence."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivatives: Derivatives, shapes: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        scores = scores_from(list(tensors[:SCORE_TENSORS]), shapes)
        return tuple(derivatives.covariance(scores, Counts(*tensors[SCORE_TENSORS:])))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.derivatives, ctx.shapes, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        scores = scores_from(list(ctx.saved_tensors[:SCORE_TENSORS]), ctx.shapes)
        graph = torch.is_grad_enabled()

        def derivative(value: Tensor, inputs: list[Tensor], graph: bool = True) -> tuple[Tensor, ...]:
            anchor = sum(part.nan_to_num(neginf=0).sum() * 0 for part in inputs)  # keeps a constant differentiable
            return torch.autograd.grad(value.sum() + anchor, inputs, create_graph=graph, materialize_grads=True)

        with torch.enable_grad():
            inputs = [tensor.clone().requires_grad_() for tensor in (*scores.parts, *ctx.saved_tensors[SCORE_TENSORS:])]
            parts, direction = inputs[:PARTS], inputs[PARTS:]
            log_partition = ctx.derivatives.plain_log_partition(scores.with_parts(parts))
            counts = derivative(log_partition.masked_fill(log_partition == -torch.inf, 0), parts)
            product = derivative(_dot(counts, direction), parts)
            result = derivative(_dot(product, gradients), inputs, graph)
        return None, None, *result[:PARTS], *[None] * (SCORE_TENSORS - PARTS), *result[PARTS:]


def _dot(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> Tensor:
    return torch.stack([(a * b).sum() for a, b in zip(ours, theirs, strict=True)]).sum()
