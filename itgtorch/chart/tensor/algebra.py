"""Semirings of matrices, for the sweep.

A value has a leading dimension of components: one, or a value and its derivative along some direction.
`lift` comes from log space and `lower` returns there. In log space a derivative is that of the logarithm.
"""

from collections.abc import Iterator
from math import frexp, inf, log

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.tensor.stack import Factor

Matrices = Float[Tensor, "component span u v"]


class Log:
    """Log-sums. Products go through broadcasting, a chunk of the group at a time."""

    components = 1
    log_unit = 0.0  # chart values are held times exp(log_unit)
    skips_triangle = False  # whether `product` does so itself, or the sweep must cut the matrices into tiles

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def lift(self, logs: Tensor) -> Tensor:
        return logs.to(self.dtype)

    def lower(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.logaddexp(a, b)

    def add_to(self, total: Tensor, term: Tensor) -> None:
        total.copy_(self.plus(total, term))

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.logsumexp(dim)

    def flushed(self, values: Tensor) -> Tensor:
        return values

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        budget = 2**18 if a.device.type == "cpu" else 2**26  # a CPU wants its cache, a GPU few launches
        chunk = max(1, budget // (a.shape[-2] * a.shape[-1] * b.shape[-1]))
        pieces = zip(a.split(chunk, 1), b.split(chunk, 1), strict=True)
        return torch.cat([self.sum(self.times(x[..., None], y[:, :, None]), -2) for x, y in pieces], 1)

    def product(self, first: Factor, second: Factor) -> Matrices:
        return self.matmul(first.mT, second)

    def product_backward(self, first: Factor, second: Factor, outside: Matrices) -> Iterator[Factor]:
        """The outside values of both factors, from that of their product."""
        yield self.matmul(second, outside.mT)
        yield self.matmul(first, outside)


class Max(Log):
    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(a, b)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.amax(dim)


class Probability(Log):
    """Weights of at most 1, held times a large unit, so that the exponents above zero serve too."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__(dtype)
        # Two units multiply within range, with 2¹⁶ to spare for sums of counts and derivatives.
        self.log_unit = (frexp(torch.finfo(dtype).max)[1] - 16) // 2 * log(2)

    def lift(self, logs: Tensor) -> Tensor:
        return self.flushed(logs.exp().to(self.dtype))

    def lower(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype).log()

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def add_to(self, total: Tensor, term: Tensor) -> None:
        total.add_(term)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim)

    def flushed(self, values: Tensor) -> Tensor:
        """Without denormals, which are slow."""
        return torch.threshold_(values, torch.finfo(self.dtype).tiny, 0)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.bmm(a[0], b[0])[None]


class Counting(Probability):
    """Whole numbers, unscaled so that they stay exact."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def lift(self, logs: Tensor) -> Tensor:
        return super().lift(logs).round_()


class FirstOrderLog(Log):
    """The expectation semiring (Li and Eisner, 2009) in log space."""

    components = 2

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(torch.stack(torch.broadcast_tensors(a, b), -1), -1)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        peak = values[:1].amax(dim, keepdim=True)
        weights = (values[:1] - peak.masked_fill(peak == -inf, 0)).exp_()
        total = weights.sum(dim).clamp_(min=1)
        return torch.cat([peak.squeeze(dim) + total.log(), (weights * values[1:]).sum(dim) / total])


class FirstOrderProbability(Probability):
    """The expectation semiring in probability space: dual numbers."""

    components = 2

    def lift(self, logs: Tensor) -> Tensor:
        weights = logs[0].exp()
        return self.flushed(torch.stack([weights, weights * logs[1]]).to(self.dtype))

    def lower(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        weights, derivatives = values.to(dtype)
        return torch.stack([weights.log(), torch.where(weights > 0, derivatives / weights, 0)])

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        product = a * b[0]
        product[1].addcmul_(a[0], b[1])
        return product

    def flushed(self, values: Tensor) -> Tensor:
        return torch.nn.functional.hardshrink(values, torch.finfo(self.dtype).tiny)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.stack([torch.bmm(a[0], b[0]), torch.bmm(a[1], b[0]).baddbmm_(a[0], b[1])])
