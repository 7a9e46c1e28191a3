"""Probability space, in which a product is a GEMM, with a proof for each pair that the range of the floats sufficed.

Nothing underflows: every value that is not zero gets a floor added, so large that two floors multiply to a normal
float. The computed Z is then a polynomial in the floor, with no negative coefficient and with the true Z as its
constant term. So it is too high by at most floor · dZ/dfloor, which autograd gives along with the counts, and so is Z
times any count. An overflow shows as a result that is not finite. Zero stays a true zero.
"""

from math import inf, sqrt

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.semirings import Semiring


class Probability(Semiring):
    """The exponentials of the scores, in `dtype`. Values end in the dimensions [batch, u, v]."""

    matmul_is_fused = True
    components = 1

    def __init__(self, dtype: torch.dtype, pairs: int, device: torch.device) -> None:
        self.dtype, self.least = dtype, sqrt(torch.finfo(dtype).tiny)
        self.floors = torch.zeros(self.components, pairs, dtype=dtype, device=device)
        self.floors[0] = self.least
        self.floors.requires_grad_()
        # The gradients are held times this, so that one which underflows is too small to change any count.
        self.gradient_scale = self.least**-0.75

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

    def is_accurate(self, floor_gradient: Float[Tensor, "component batch"]) -> Tensor:
        """From the gradient that the last component of the total's `logarithm` gives to `floors`."""
        return floor_gradient[-1] * self.least <= torch.finfo(self.dtype).eps / 8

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
