"""Probability space, in which a product is a GEMM.

Every value that is not zero gets a floor added, so large that two floors multiply to a normal float. Zero stays a true
zero. The gradient of log Z by the floor is the sum of the outside values over Z, which `engine.precision` needs.
"""

from math import inf, sqrt

import torch
from torch import Tensor

from itgtorch.semirings import Semiring


class Probability(Semiring):
    """The exponentials of the scores, in the dtype of `like`. Values end in the dimensions [batch, u, v]."""

    matmul_is_fused = True
    components = 1

    def __init__(self, like: Tensor) -> None:
        """`like` has a row for each pair."""
        self.dtype, self.floor = like.dtype, sqrt(torch.finfo(like.dtype).tiny)
        self.floors = like.new_zeros(self.components, len(like))
        self.floors[0].fill_(self.floor)
        self.floors.requires_grad_()
        # The gradients are held times this, so that one which underflows is too small to change any count.
        self.gradient_scale = self.floor**-0.75

    def convert(self, scores: Tensor) -> Tensor:
        return self._floored(scores.exp().to(self.dtype)[None], scores > -inf)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def sum(self, values: Tensor) -> Tensor:
        return values.sum(-1)

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def factor_gradient(self, other: Tensor, outside: Tensor) -> Tensor:
        """The gradient of one factor of a product, from the `other` factor and the gradient of the product."""
        return other @ outside

    def logarithm(self, values: Tensor) -> Tensor:
        """In float64, with a gradient of 0 at zero."""
        weights = values[:1].double()
        return weights.masked_fill(weights == 0, 1).log().masked_fill(weights == 0, -inf)

    def _settled(self, values: Tensor) -> Tensor:
        return self._floored(values, values[:1].detach().sign())

    def _floored(self, values: Tensor, nonzero: Tensor) -> Tensor:
        return torch.addcmul(values, nonzero, self.floors.view(self.components, *[1] * (values.dim() - 4), -1, 1, 1))


class FirstOrderProbability(Probability):
    """`Expectation` in probability space: each weight with its derivative along a second set of scores."""

    components = 2

    def convert(self, scores: Tensor, direction: Tensor) -> Tensor:  # type: ignore[override]
        weights, allowed = scores.exp(), scores > -inf
        return self._floored(
            torch.stack([weights, weights * torch.where(allowed, direction, 0)]).to(self.dtype), allowed
        )

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        (a0, a1), (b0, b1) = a.unbind(), b.unbind()
        return torch.stack([a0 * b0, torch.addcmul(a0 * b1, a1, b0)])

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        (a0, a1), (b0, b1) = a.unbind(), b.unbind()
        return torch.stack([a0 @ b0, a0 @ b1 + a1 @ b0])

    def factor_gradient(self, other: Tensor, outside: Tensor) -> Tensor:
        gradient = other[0] @ outside
        gradient[0].add_(other[1] @ outside[1])
        return gradient

    def logarithm(self, values: Tensor) -> Tensor:
        weights, derivatives = values.double()
        return torch.cat([super().logarithm(values), (derivatives / weights.masked_fill(weights == 0, 1))[None]])
