"""Attaching a back end's results to the scores, for autograd.

Expected counts are the gradient of log Z, and their covariance is its Hessian, so no chart is ever kept for backward.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.backends.interface import Backend
from itgtorch.chart.scores import Counts, Scores


def wants_gradient(scores: Scores) -> bool:
    return torch.is_grad_enabled() and any(part.requires_grad for part in scores[:5])


def with_gradient(value: Tensor, scores: Scores, counts: Callable[[], Counts]) -> Tensor:
    """A copy of `value`, of shape [*draw, batch], whose gradient is `counts()`."""
    return _Total.apply(value, counts, *scores[:5]) if wants_gradient(scores) else value.clone()


def with_covariance(counts: Counts, scores: Scores, backend: Backend) -> Counts:
    """Expected `counts` whose own gradient `backend` computes if backward asks for it."""
    if not wants_gradient(scores):
        return counts
    return Counts(*_Expectation.apply(counts, scores, backend, *scores[:5]))


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, counts: Callable[[], Counts], *parts: Tensor) -> Tensor:
        ctx.counts, ctx.shapes = counts, [part.shape for part in parts]
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = []
        for count, shape in zip(ctx.counts(), ctx.shapes, strict=True):
            weight = gradient.to(count.dtype).reshape(gradient.shape + (1,) * (count.dim() - gradient.dim()))
            # The gradient of an unused part is 0 whatever comes from above: a pair with no derivation sends NaN.
            gradients.append((torch.where(count != 0, weight, 0) * count).sum_to_size(shape))
        return None, None, *gradients


class _Expectation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, counts: Counts, scores: Scores, backend: Backend, *parts: Tensor) -> tuple[Tensor, ...]:
        ctx.counts, ctx.scores, ctx.backend = counts, scores, backend
        return tuple(count.clone() for count in counts)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        # A part that is never used covaries with nothing, and log(marginals) sends an infinite gradient there.
        direction = [torch.where(count != 0, above, 0) for count, above in zip(ctx.counts, gradients, strict=True)]
        return None, None, None, *ctx.backend.covariance(ctx.scores, Counts(*direction))
